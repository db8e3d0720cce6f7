"""What names and expressions mean at this point of the source.

Arithmetic is 64 bits wide, and truth is 1. A name that starts with one "." belongs to the last
label that does not.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

from spanfit.frontends.expression import Binary, Grammar, Unary, parse
from spanfit.model import editor
from spanfit.model.constraints import Cause, Reason
from spanfit.model.diagnostics import NOWHERE, BadInput, Where
from spanfit.model.editor import label_at
from spanfit.model.expr import Op, Symbol, Value, combine, signed, symbols_in
from spanfit.model.patterns import regex
from spanfit.model.stream import Section, Unit
from spanfit.targets.x86.folding import Folder
from spanfit.targets.x86.nasm import lexer
from spanfit.targets.x86.nasm.estimates import Estimates, is_constant

_WORD = 1 << 64
_UNARY = 20
_DEPENDS_ON_ADDRESSES = "a constant is needed here, and this depends on addresses"
TOKEN = regex(
    rf"{lexer.STRING}|{lexer.NUMBER}|\$?{lexer.NAME}|\$\$|<=>|<<<|>>>"
    r"|<<|>>|<=|>=|<>|==|!=|&&|\|\||\^\^|//|%%|\S"
)
_FLOAT_FUNCTION = regex(r"__\??float(16|32|64)\??__\s*\(([^()]*)\)")
_UNSUPPORTED = regex(
    r"seg|wrt|__\??(?:utf|float|ilog|date|time|utc_|posix_|pass)\w*\??_*", re.IGNORECASE
).fullmatch


def _wrap(value: Value) -> Value:
    return signed(value, 64) if isinstance(value, int) else value


def _arithmetic(operator: str) -> Callable[[Value, Value], Value]:
    return lambda left, right: _wrap(combine(operator, left, right))


def _unsigned(operator: str) -> Callable[[Value, Value], Value]:
    def build(left: Value, right: Value) -> Value:
        return _wrap(combine(operator, combine("wrap", left, _WORD), combine("wrap", right, _WORD)))

    return build


def _shift(build: Callable[[Value, Value], Value]) -> Binary:
    return Binary(9, lambda left, right: build(left, right & 63))


def _logical(operator: str) -> Callable[[Value, Value], Value]:
    return lambda left, right: combine(operator, combine("!=", left, 0), combine("!=", right, 0))


def _logarithm(rounding: str) -> Unary:
    """To the base 2. It is Exact, or rounded to the Floor or the Ceiling."""

    def build(value: Value) -> Value:
        if not isinstance(value, int):
            raise BadInput("'ilog2' needs a constant that is defined before this line")
        number = value % _WORD
        if rounding == "E" and number.bit_count() != 1:
            raise BadInput(f"'ilog2' needs a power of two, and not {value}")
        return max(number - 1 if rounding == "C" else number >> 1, 0).bit_length()

    return Unary(_UNARY, build)


_COMPARISONS = {"=": "==", "<>": "!=", **{it: it for it in ("==", "!=", "<", "<=", ">", ">=")}}
GRAMMAR = Grammar(
    TOKEN,
    {
        **{word * 2: Binary(level, _logical(word)) for level, word in enumerate("|^&", 2)},
        **{word: Binary(5, _arithmetic(meaning)) for word, meaning in _COMPARISONS.items()},
        "<=>": Binary(5, lambda a, b: combine(">", a, b) - combine("<", a, b)),
        **{word: Binary(level, _arithmetic(word)) for level, word in enumerate("|^&", 6)},
        **dict.fromkeys(("<<", "<<<"), _shift(_arithmetic("<<"))),
        ">>": _shift(_unsigned(">>")),
        ">>>": _shift(_arithmetic(">>")),
        **{word: Binary(10, _arithmetic(word)) for word in "+-"},
        "*": Binary(11, _arithmetic("*")),
        **{word: Binary(11, _unsigned(word)) for word in "/%"},
        **{word * 2: Binary(11, _arithmetic(word)) for word in "/%"},
    },
    {
        "+": Unary(_UNARY, lambda value: value),
        "-": Unary(_UNARY, lambda value: _wrap(combine("-", 0, value))),
        "~": Unary(_UNARY, lambda value: combine("-", -1, value)),
        "!": Unary(_UNARY, lambda value: combine("==", value, 0)),
        **{f"__{mark}ILOG2{it}{mark}__": _logarithm(it) for it in "EFC" for mark in ("", "?")},
    },
)


def literal(token: str) -> int | None:
    """A number, or up to eight characters with the first in the low byte."""
    if lexer.is_number(token):
        if (number := lexer.integer(token)) >> 64:
            raise BadInput(f"{token} is wider than 64 bits", token)
        return signed(number, 64)
    if token[0] not in "'\"`":
        return None
    if len(data := lexer.string(token)) > 8:
        raise BadInput("a number can hold eight characters at most", token)
    return signed(int.from_bytes(data, "little"), 64)


class Values:
    def __init__(self, unit: Unit, literals: dict[str, int], estimates: Estimates) -> None:
        """`literals` remembers the expressions that have no names, from one pass to the next."""
        self.base = ""
        """The label that local ones belong to."""
        self.relative_uses = 0
        """Counts the uses of `$`, `$$` and local labels, which mean other things elsewhere."""
        self.counter: Value | None = None
        """In a `struc`, and after `absolute`, the value of `$`."""
        self.line_start: Value | None = None
        """In a line that `times` repeats, the value of `$`."""
        self.virtual_starts: dict[Section, int] = {}
        """Where a section's labels count from, if it is to be copied there before it runs."""
        self.folder = Folder(unit)
        self._unit, self._literals, self._estimates = unit, literals, estimates
        self._where, self._names_used = NOWHERE, 0
        self._starts: dict[Section, Symbol] = {}
        self._counts: list[tuple[Value, int, Where]] = []

    def value(self, text: str, where: Where) -> Value:
        """A distance that no layout can change is a number."""
        known = self._literals.get(text)
        if known is not None:
            return known
        self._where, names_used = where, self._names_used
        plain = _FLOAT_FUNCTION.sub(_float_bits, text) if "float" in text else text
        value = parse(plain, GRAMMAR, self._atom)
        if isinstance(value, int) and names_used == self._names_used:
            self._literals[text] = value
        return self.folder.fold(value, where) if isinstance(value, Op) else value

    def number(self, text: str, where: Where) -> int:
        value = self.value(text, where)
        if isinstance(value, int):
            return value
        if missing := next((each for each in symbols_in(value) if not each.defined), None):
            raise BadInput(f"'{missing.name}' must be defined before this line", missing.name)
        if (number := self._estimates.counted(value, where)) is None:
            raise BadInput(_DEPENDS_ON_ADDRESSES, text)
        self._freeze(value, number, where)
        return number

    def count(self, text: str, where: Where) -> int:
        """A number that may depend on what comes later. The passes settle it."""
        value = self.value(text, where)
        if not all(each.defined for each in symbols_in(value)):
            if (number := self._estimates.ahead(value, where)) is not None:
                self._counts.append((value, number, where))
                return number
        return self.number(text, where)

    def finish(self) -> None:
        for value, number, where in self._counts:
            try:
                self._confirm(value, number, where)
            except BadInput as fault:
                self._unit.diagnostics.report(where, fault)
        self._counts.clear()

    def _confirm(self, value: Value, number: int, where: Where) -> None:
        """The passes end only when a count is what it was taken for. It has to stay so."""
        if missing := next((each for each in symbols_in(value) if not each.defined), None):
            raise BadInput(f"'{missing.name}' is not defined, and a count needs it", missing.name)
        if not is_constant(value):
            raise BadInput(_DEPENDS_ON_ADDRESSES)
        self._freeze(value, number, where)

    def _freeze(self, value: Value, number: int, where: Where) -> None:
        """What is read next depends on the size of some code, so that code has to keep it."""
        labels, pending = list[Symbol](), list(symbols_in(value))
        while pending:
            symbol = pending.pop()
            labels += [symbol] * bool(symbol.section)
            pending += symbols_in(symbol.value)
        cause = Cause(Reason.COUNTED, "the source calculates with the size of this code", where)
        for section in {label.section for label in labels if label.section}:
            indices = [label.index for label in labels if label.section is section]
            editor.pin(section, range(min(indices), max(indices)), cause)
        self.folder.keep_distance(value, number, where)

    def symbol(self, name: str) -> Symbol:
        """A "$" in front lets a name be that of a register or an instruction."""
        name = name.removeprefix("$")
        if name[0] == "." and name[1:2] != ".":
            self.relative_uses += 1
            name = self.base + name
        return self._unit.symbol(name)

    def define(self, name: str, value: Value, where: Where) -> None:
        """The same number may be given again."""
        symbol = self.symbol(name)
        if not (isinstance(value, int) and symbol.value == value):
            self.folder.will_equate(symbol, value)
            self._unit.equate(symbol, value, where)

    def here(self, where: Where) -> Value:
        if self.counter is not None:
            return self.counter
        if self.line_start is not None:
            return self.line_start
        return self._unit.here(where) + self.displacement()

    def displacement(self) -> Value:
        """How far the labels of the current section are from where its bytes are."""
        virtual_start = self.virtual_starts.get(self._unit.section)
        return 0 if virtual_start is None else virtual_start - self.start()

    def start(self) -> Symbol:
        section = self._unit.section
        if section not in self._starts:
            self._starts[section] = label_at(section.start)
        return self._starts[section]

    def stand_in_for(self, section: Section) -> None:
        """The current section is one for a trial, in which `$$` is still that of `section`."""
        self._starts[self._unit.section] = self._starts[section]
        if section in self.virtual_starts:
            self.virtual_starts[self._unit.section] = self.virtual_starts[section]

    def _atom(self, token: str) -> Any:
        if (number := literal(token)) is not None:
            return number
        self._names_used += 1
        if token in ("$", "$$"):
            self.relative_uses += 1
            if token == "$":
                return self.here(self._where)
            return self.start() + self.displacement() if self.counter is None else 0
        if not lexer.is_name(token):
            raise BadInput(f"'{token}' is not expected here", token)
        if token == "?" or _UNSUPPORTED(token):
            raise BadInput(f"'{token}' is not supported here", token)
        symbol = self.symbol(token)
        if symbol.value is None:
            return symbol
        value = self.folder.fold(symbol.value, self._where)
        return value if isinstance(value, int) else symbol


def _float_bits(found: re.Match[str]) -> str:
    from spanfit.targets.x86.nasm import floats

    return str(int.from_bytes(floats.encode(found[2].strip(), int(found[1]) // 8), "little"))
