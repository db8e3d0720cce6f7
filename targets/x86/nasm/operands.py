"""Operands in NASM's syntax.

operand := WORD* (REGISTER | "[" (WORD | SEGMENT ":")* sum "]" | value [":" value]) DECORATION*
value   := expression ["wrt" SPECIAL]

A WORD is a size, or `strict`, `short`, `near`, `far`, `to`, `rel`, `abs` or `nosplit`. A name that
is in no brackets is its address.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import lru_cache
from typing import Any

from spanfit.frontends.expression import Binary, Grammar, Unary, parse
from spanfit.model.classes import NamedTuple
from spanfit.model.diagnostics import BadInput
from spanfit.model.patterns import regex
from spanfit.targets.x86.batch import Mode
from spanfit.targets.x86.gnu import registers
from spanfit.targets.x86.gnu.operands import SEGMENTS, split_decorations
from spanfit.targets.x86.nasm import lexer
from spanfit.targets.x86.nasm.values import GRAMMAR, TOKEN, literal

SIZES = {"byte": 8, "word": 16, "dword": 32, "long": 32, "qword": 64, "tword": 80}
SIZES |= {"oword": 128, "yword": 256, "zword": 512}
REGISTERS = {
    name: name
    for name in registers.names(Mode(64))
    if name not in ("rip", "eip", "st") and not name.startswith("db")
} | {f"st{number}": f"st({number})" for number in range(8)}
"""By NASM's name, the encoder's."""

_FLAGS = re.IGNORECASE | re.ASCII
_END = rf"(?!{lexer.NAME_CHARACTER})\s*"
_OUTER_WORD = regex(rf"({'|'.join(SIZES)}|strict|short|near|far|to){_END}(?=\S)", _FLAGS).match
_INNER_WORD = regex(
    rf"(?:({'|'.join(SIZES)}|rel|abs|nosplit|a16|a32|a64){_END}(?=\S)|([c-gs]s)\s*:\s*)", _FLAGS
).match
_SEGMENT_FIRST = regex(r"([c-gs]s)\s*:\s*\[(.*)", _FLAGS).fullmatch
_WRT = regex(rf"(?<!{lexer.NAME_CHARACTER})wrt\s+(\S+?)(?![\w.])", _FLAGS).search
_MASM = regex(r"(ptr|offset)\s+[\w\[]", _FLAGS).match
_USUAL_ADDRESS = regex(r"(\w+)\s*(?:([-+])\s*(-?\d+))?", re.ASCII).fullmatch
_COLON = regex(rf"{lexer.STRING}|(:)")


class Operand(NamedTuple):
    kind: str  # register, immediate, memory or decoration
    register: str = ""
    value: str = ""
    """The text of the immediate, or of the displacement."""
    wrt: str = ""
    size: int = 0
    words: frozenset[str] = frozenset()
    segment: str = ""
    """In an address a register, and in a far branch the text of a value."""
    base: str = ""
    index: str = ""  # type: ignore[assignment]
    scale: int = 1
    displacement_size: int = 0
    decorations: str = ""


class Known(NamedTuple):
    """What is known of a name by now."""

    number: int | None = None
    offset: int | None = None
    """The number, or what NASM adds to the name's section or to an `extern` symbol."""


Constants = Callable[[str], Known]
"""Only a scale, and the choice of the base among two registers, need to ask."""


class NeedsConstants(Exception):
    """The encoding depends on a name, so the operand cannot be remembered by its text."""


def _no_constants(name: str) -> Known:
    return Known()


@lru_cache(1 << 14)
def operand(text: str, constants: Constants = _no_constants) -> Operand:
    if register := REGISTERS.get(text.lower()):
        return Operand("register", register)
    text, decorations = split_decorations(text)
    decorations = decorations.replace("{k", "{%k")
    if not text:
        if not decorations:
            raise BadInput("an operand is missing")
        return Operand("decoration", decorations=decorations)
    words, size = set(), 0
    while found := _OUTER_WORD(text):
        word, text = found[1].lower(), text[found.end() :]
        size = size or SIZES.get(word, 0)
        words.add(word)
    it = Operand("", size=size, words=frozenset(words - SIZES.keys()), decorations=decorations)
    if found := _MASM(text):
        raise BadInput(f"NASM has no '{found[1]}'; leave it out", found[1])
    if register := REGISTERS.get(text.lower()):
        return it._replace(kind="register", register=register)
    if found := _SEGMENT_FIRST(text):
        text = f"[{found[1]}:{found[2]}"
    if text.startswith("["):
        if not text.endswith("]"):
            raise BadInput("an address has to end with its ']'", "[")
        return _memory(it._replace(kind="memory"), text[1:-1].strip(), constants)
    if colon := next((each for each in _COLON.finditer(text) if each[1]), None):
        it, text = it._replace(segment=text[: colon.start()].strip()), text[colon.end() :].strip()
        if found := _OUTER_WORD(text):
            it, text = it._replace(size=SIZES.get(found[1].lower(), 0)), text[found.end() :]
    if stray := next((each for each in TOKEN.findall(text) if each.lower() in REGISTERS), None):
        raise BadInput("a register can be added to only inside '[' and ']'", stray)
    value, wrt = split_wrt(text)
    return it._replace(kind="immediate", value=value, wrt=wrt)


def split_wrt(text: str) -> tuple[str, str]:
    found = _WRT(text) if text[:1] not in "'\"`" else None
    if found is None:
        return text, ""
    return (text[: found.start()] + text[found.end() :]).strip(), found[1].lower()


def _memory(it: Operand, text: str, constants: Constants) -> Operand:
    while found := _INNER_WORD(text):
        word, text = (found[1] or found[2]).lower(), text[found.end() :]
        if word in SEGMENTS:
            it = it._replace(segment=word)
        else:
            size = SIZES.get(word, it.displacement_size)
            it = it._replace(words=it.words | {word} - SIZES.keys(), displacement_size=size)
    zero = "0" * bool(it.displacement_size)
    if (found := _USUAL_ADDRESS(text)) and found[1].lower() in REGISTERS and found[1][1:3] != "mm":
        return it._replace(base=found[1].lower(), value=found[2] + found[3] if found[2] else zero)
    text, wrt = split_wrt(text)
    if REGISTERS.keys().isdisjoint(TOKEN.findall(text.lower())):
        return it._replace(value=text or _missing(), wrt=wrt)
    address = _Sums(constants).read(text)
    base, index, scale = roles = _roles(address, "nosplit" in it.words)
    if address.is_summed and address.offset is None and constants is _no_constants:
        if roles != _roles(address._replace(is_summed=False), "nosplit" in it.words):
            raise NeedsConstants
    return it._replace(value=address.rest or zero, wrt=wrt, base=base, index=index, scale=scale)


def _missing() -> str:
    raise BadInput("there is no address in these brackets", "[")


class _Sum(NamedTuple):
    """Registers with their factors, plus the expression `rest`, whose value may be known."""

    factors: dict[str, int]
    rest: str = ""
    number: int | None = 0
    offset: int | None = 0
    base: str = ""
    """The register that was written first. It is to be the base, unless it is multiplied."""
    avoids_base: bool = False
    is_summed: bool = False
    """Two like terms have been added up. NASM then forgets which register came first."""
    is_cancelled: bool = False
    """The terms of `rest` have added up to 0, and so count as none."""


class _Sums:
    """Reads an address with the grammar of expressions, in which a register is a term too."""

    def __init__(self, constants: Constants) -> None:
        self._constants = constants

    def read(self, text: str) -> _Sum:
        binary = {word: self._binary(word, rule) for word, rule in GRAMMAR.binary.items()}
        unary = {word: self._unary(word, rule) for word, rule in GRAMMAR.unary.items()}
        found: Any = parse(text, Grammar(TOKEN, binary, unary), self._atom)
        return found  # type: ignore[no-any-return]

    def _atom(self, token: str) -> Any:
        if (name := token.lower()) in REGISTERS:
            return _Sum({name: 1}, base=name)
        number = literal(token)
        return _Sum({}, token, *(self._constants(token) if number is None else (number, number)))

    def _unary(self, word: str, rule: Unary) -> Unary:
        def build(it: Any) -> Any:
            if word == "+":
                return it
            if it.factors:
                return self._product(it, _Sum({}, "-1", -1, -1)) if word == "-" else _refuse(word)
            number: Any = None if it.number is None else rule.build(it.number)
            return _Sum({}, f"({word} {it.rest})", number, number)

        return Unary(rule.precedence, build)

    def _binary(self, word: str, rule: Binary) -> Binary:
        def build(left: Any, right: Any) -> Any:
            known = None not in (left.number, right.number)
            if word not in "+-" and (left.factors or right.factors):
                return self._product(left, right) if word == "*" else _refuse(word)
            number: Any = rule.build(left.number, right.number) if known else None
            if word in "+-":
                return _added(left, word, right, number)
            is_summed = left.is_summed or right.is_summed
            rest = f"({left.rest} {word} {right.rest})"
            return _Sum({}, rest, number, number, is_summed=is_summed)

        return Binary(rule.precedence, build)

    def _product(self, left: _Sum, right: _Sum) -> _Sum:
        it, factor = (left, right) if left.factors else (right, left)
        if factor.factors:
            raise BadInput("registers cannot be multiplied by each other", "*")
        if factor.number is None and self._constants is _no_constants:
            raise NeedsConstants
        if factor.number is None:
            raise BadInput("a scale has to be a constant that is defined before this line", "*")
        return it._replace(
            factors={name: times * factor.number for name, times in it.factors.items()},
            rest=it.rest and f"({it.rest}*{factor.rest})",
            number=None if it.number is None else it.number * factor.number,
            offset=None if it.offset is None else it.offset * factor.number,
            avoids_base=True,
            is_summed=it.is_summed or factor.is_summed,
        )


def _refuse(word: str) -> Any:
    raise BadInput(f"'{word}' cannot be applied to a register", word)


def _added(left: _Sum, sign: str, right: _Sum, number: Any) -> _Sum:
    factors = dict(left.factors)
    for name, times in right.factors.items():
        factors[name] = factors.get(name, 0) + (times if sign == "+" else -times)
    offset = None
    if left.offset is not None and right.offset is not None:
        offset = left.offset + (right.offset if sign == "+" else -right.offset)
    terms = sum(bool(each.rest) and not each.is_cancelled for each in (left, right))
    has_like_terms, is_cancelled = terms == 2 and offset != 0, terms != 1 and offset == 0
    has_like_terms |= any(factors[name] for name in left.factors.keys() & right.factors.keys())
    first = left if left.base else right
    rest = f"({left.rest}{sign}{right.rest})" if right.rest else left.rest
    is_summed = left.is_summed or right.is_summed or has_like_terms
    return _Sum(
        factors, rest, number, offset, first.base, first.avoids_base, is_summed, is_cancelled
    )


def _roles(it: _Sum, may_not_split: bool) -> tuple[str, str, int]:
    """The base, the index and the scale, as NASM chooses them."""
    terms = sorted((name, times) for name, times in it.factors.items() if times)
    if not terms:
        return "", "", 1
    plain = [name for name, times in terms if times == 1 and not registers.is_vector(name)]
    if len(terms) > 2 or (len(terms) == 2 and not plain):
        raise BadInput("an address has one base register and one index at most", terms[-1][0])
    hint = "" if it.is_summed else it.base
    base = plain[0] if plain else ""
    index, scale = next((term for term in terms if term[0] != base), ("", 1))
    if len(plain) == 2:
        if hint == (base if it.avoids_base else index):
            base, index = index, base
        if index in ("esp", "rsp", "bx", "bp"):  # These cannot be an index.
            base, index = index, base
    elif not index and may_not_split and hint and it.avoids_base and base not in ("esp", "rsp"):
        base, index = "", base
    elif not base and not registers.is_vector(index):
        # With no base there is a displacement of 32 bits, so `[eax+eax]` beats `[eax*2]`.
        if scale in (3, 5, 9) or (scale == 2 and (it.is_summed or not may_not_split)):
            base, scale = index, scale - 1
    if scale not in (1, 2, 4, 8):
        raise BadInput(f"an index can be multiplied by 1, 2, 4 or 8, and not by {scale}", index)
    return base, index, scale
