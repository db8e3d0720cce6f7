"""The operators and numbers of GNU as, whose arithmetic is 64 bits wide and whose truth is -1."""

from __future__ import annotations

from collections.abc import Callable

from spanfit.frontends.expression import Binary, Grammar, Unary, number
from spanfit.model.diagnostics import BadInput
from spanfit.model.expr import Value, combine
from spanfit.model.patterns import regex
from spanfit.targets.x86.gnu.lexer import SYMBOL

_WORD = 1 << 64
_TOKEN = regex(rf"[0-9]\w*|{SYMBOL}|<<|>>|<=|>=|<>|==|!=|!!|&&|\|\||\S")
_UNARY = 9


def wrap(value: Value) -> Value:
    return (value + _WORD // 2) % _WORD - _WORD // 2 if isinstance(value, int) else value


def literal(token: str) -> int:
    """A number of any width: 10, 012, 0xa or 0b1010, perhaps with C's U and L after it."""
    text = token.lower()
    if text.endswith("h") and not text.startswith("0x"):
        raise BadInput(f"'{token}' is not a number; a hexadecimal one starts with '0x'", token)
    text = text.rstrip("ul")
    if text.startswith(("0x", "0b")):
        return number(text[2:], 16 if text[1] == "x" else 2, token)
    return number(text, 8 if text.startswith("0") else 10, token)


def _arithmetic(operator: str) -> Callable[[Value, Value], Value]:
    return lambda left, right: wrap(combine(operator, left, right))


def _comparison(operator: str) -> Binary:
    return Binary(4, lambda left, right: combine("-", 0, combine(operator, left, right)))


def _logical(operator: str) -> Callable[[Value, Value], Value]:
    return lambda left, right: combine(operator, combine("!=", left, 0), combine("!=", right, 0))


def _shift_right(left: Value, right: Value) -> Value:
    """Zeros come in at the top."""
    return left if right == 0 else combine(">>", combine("wrap", left, _WORD), right)


def _invert(value: Value) -> Value:
    return combine("-", -1, value)


_BINARY = {
    **{operator: Binary(8, _arithmetic(operator)) for operator in ("*", "/", "%", "<<")},
    ">>": Binary(8, _shift_right),
    **{operator: Binary(7, _arithmetic(operator)) for operator in "|&^"},
    "!": Binary(7, lambda left, right: combine("|", left, _invert(right))),
    "!!": Binary(7, _arithmetic("^")),
    **{operator: Binary(5, _arithmetic(operator)) for operator in "+-"},
    **{operator: _comparison(operator) for operator in ("==", "!=", "<", "<=", ">", ">=")},
    "<>": _comparison("!="),
    "&&": Binary(3, _logical("&")),
    "||": Binary(2, _logical("|")),
}
_PREFIXES = {
    "!!": Unary(_UNARY, lambda value: combine("!=", value, 0)),
    "+": Unary(_UNARY, lambda value: value),
    "-": Unary(_UNARY, lambda value: wrap(combine("-", 0, value))),
    "~": Unary(_UNARY, _invert),
    "!": Unary(_UNARY, lambda value: combine("==", value, 0)),
}
_INTEL_WORDS = {
    "MOD": "%", "SHL": "<<", "SHR": ">>", "AND": "&", "OR": "|", "XOR": "^",
    "EQ": "==", "NE": "!=", "LT": "<", "LE": "<=", "GT": ">", "GE": ">=",
}  # fmt: skip
SIZE_WORDS = {
    "byte": 1, "word": 2, "dword": 4, "fword": 6, "qword": 8, "mmword": 8, "tbyte": 10,
    "oword": 16, "xmmword": 16, "ymmword": 32, "zmmword": 64, "near": 0, "far": 0,
}  # fmt: skip
_DISTANCES = {"near": {16: 2, 32: 4, 64: 8}, "far": {16: 5, 32: 6, 64: 6}}


def size_word(word: str, bits: int) -> int | None:
    """The number that a size stands for in Intel syntax, where no `ptr` follows it."""
    word = word.lower()
    return 0xFF00 + _DISTANCES[word][bits] if word in _DISTANCES else SIZE_WORDS.get(word)


ATT = Grammar(_TOKEN, _BINARY, _PREFIXES)
INTEL = Grammar(
    _TOKEN,
    _BINARY | {word: _BINARY[operator] for word, operator in _INTEL_WORDS.items()},
    _PREFIXES | {"NOT": _PREFIXES["~"]} | dict.fromkeys(("OFFSET", "SHORT"), _PREFIXES["+"]),
)
