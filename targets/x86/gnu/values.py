"""What names and expressions mean at this point of the source: labels, `1f`, `.` and `.set`."""

from __future__ import annotations

import re

from spanfit.frontends.expression import parse
from spanfit.model.diagnostics import NOWHERE, BadInput, Where
from spanfit.model.expr import Op, Symbol, Value, combine, symbols_in
from spanfit.model.patterns import regex
from spanfit.model.stream import Section, Unit
from spanfit.targets.x86.batch import Mode
from spanfit.targets.x86.folding import Folder
from spanfit.targets.x86.gnu import grammar, lexer

_NAME = regex(lexer.NAME).fullmatch
_USUAL = regex(
    rf"({lexer.NAME})(?:-({lexer.NAME}))?|(0x[0-9a-f]{{1,15}}|[1-9][0-9]{{0,17}})"
).fullmatch
"""A name, a difference of two, or a number."""
_NUMERIC_LABEL = regex(r"([0-9]{1,20})([bf])").fullmatch
_MODIFIER = regex(rf"{lexer.STRING}|@\s*(\w*)")
_BRACKETS = regex(rf"{lexer.STRING}|[][]")
_UNKNOWN = Symbol()


def label_at(section: Section, offset: int, index: int, symbol: Symbol | None = None) -> Symbol:
    """A label for a place that the reader has passed."""
    symbol = symbol or Symbol()
    symbol.section, symbol.offset, symbol.index, symbol.value = section, offset, index, None
    section.labels.append(symbol)
    return symbol


def split_modifier(text: str) -> tuple[str, str]:
    """`x@GOTOFF+4` is `x+4` and "gotoff". Wherever it stands, it applies to the whole."""
    if "@" in text:
        for found in _MODIFIER.finditer(text):
            if found[1]:
                return text[: found.start()] + text[found.end() :], found[1].lower()
    return text, ""


class Values:
    def __init__(self, unit: Unit) -> None:
        self.mode = Mode(unit.target.address_bits)
        self.lookups = 0
        """Counts uses of names. What was worked out with none is the same every time."""
        self._unit = unit
        self._where = NOWHERE
        self._literals: dict[str, int] = {}
        self._behind: dict[int, Symbol] = {}
        self._ahead: dict[int, tuple[Symbol, Where]] = {}
        self._reassigned: set[str] = set()
        self._frozen: set[str] = set()
        self._size_words: dict[str, tuple[int, Where]] = {}
        self._folder = Folder(unit)

    def value(self, text: str, where: Where, fold: bool = True) -> Value:
        """The expression. With `fold`, a distance that no layout can change is a number."""
        known = self._literals.get(text)
        if known is not None:
            return known
        self._where, lookups = where, self.lookups
        if found := _USUAL(text):
            name, other, number = found.groups()
            if number:
                return int(number, 0)
            word = self._word if self.mode.intel else self._named
            return self._difference(word(name), word(other), fold) if other else word(name)
        plain = _BRACKETS.sub(_parenthesis, text) if "[" in text else text
        value = parse(plain, grammar.INTEL if self.mode.intel else grammar.ATT, self._atom)
        if isinstance(value, int) and lookups == self.lookups:
            self._literals[text] = value
        return self._folder.fold(value, self._where) if fold and isinstance(value, Op) else value

    def literal_or_unknown(self, text: str) -> Value:
        """The number, if the expression has no names. This leaves the unit alone."""
        if _NAME(text):
            return _UNKNOWN
        syntax = grammar.INTEL if self.mode.intel else grammar.ATT
        return parse(text, syntax, lambda token: _literal(token) if _is_number(token) else _UNKNOWN)

    def alias(self, symbol: Symbol) -> Value:
        """What a name that has been given a value stands for here."""
        assert symbol.value is not None
        if type(symbol.value) is int:
            return symbol.value
        value = self._folder.fold(symbol.value, self._where)
        # A counter such as `p = p + 4` would otherwise be a chain as long as the loop.
        return value if isinstance(value, int) or symbol.name in self._reassigned else symbol

    def number(self, text: str, where: Where) -> int:
        value = self.value(text, where)
        if isinstance(value, int):
            return value
        if missing := next((each for each in symbols_in(value) if not each.defined), None):
            raise BadInput(f"'{missing.name}' must be defined before this line", missing.name)
        raise BadInput("a constant is needed here, and this depends on addresses", text)

    def label(self, text: str, where: Where) -> None:
        unit = self._unit
        if not "0" <= text[0] <= "9":
            return unit.label(unit.symbol(lexer.name(text)), where)
        if len(text) > 20:
            raise BadInput("the number of this label is too large")
        waiting = self._ahead.pop(int(text), None)
        symbol = self._behind[int(text)] = waiting[0] if waiting else Symbol()
        symbol.name = ""
        unit.label(symbol, where)

    def assign(self, name: str, text: str, where: Where) -> None:
        """Earlier uses keep the value that the name had, so a new value is a new symbol."""
        unit, value = self._unit, self.value(text, where)
        symbol = unit.symbol(name)
        if name in self._frozen:
            raise BadInput(f"'{name}' cannot change: an '.eqv' depends on it", name)
        self._folder.will_equate(symbol, value)
        if symbol.value is None:
            return unit.equate(symbol, value, where)
        if name not in self._reassigned or not isinstance(symbol.value, int):
            self._reassigned.add(name)
            del unit.names[name]
            old, symbol = symbol, unit.symbol(name)
            symbol.linkage, old.linkage, old.name = old.linkage, None, ""
        symbol.value, symbol.where = value, where

    def freeze(self, text: str) -> None:
        """`.eqv` is worked out anew at each use. That is `.equiv`, while nothing in it changes."""
        tokens = grammar.ATT.token.findall(text)
        if "." in tokens:
            raise BadInput("'.eqv' of the current place is not supported; use '.set' or a macro")
        self._frozen.update(tokens)

    def is_defined(self, name: str) -> bool:
        symbol = self._unit.names.get(name)
        return symbol is not None and (
            symbol.defined or bool(symbol.linkage and symbol.linkage.common)
        )

    def finish(self) -> None:
        for number, (symbol, where) in self._ahead.items():
            message = f"there is no label '{number}:' after this"
            self._unit.diagnostics.error(where, message, symbol.name)
            self._unit.label(symbol, where)
        self._ahead.clear()
        for word, (size, where) in self._size_words.items():
            if word in self._unit.names:
                message = f"'{word}' is the number {size} here, as in GNU as, and not the symbol"
                self._unit.diagnostics.warning(where, f'{message}; write "{word}" for that', word)
        self._size_words.clear()

    def _difference(self, end: Value, start: Value, fold: bool) -> Value:
        """A short cut for the entries of jump tables, and the sizes of functions."""
        if type(end) is type(start) is Symbol and end.value is start.value is None:
            difference = Op("-", end, start)
            if fold and end.section is start.section:
                return self._folder.fold_distance(difference, end, start, self._where)
            return difference
        value = grammar.wrap(combine("-", end, start))
        return self._folder.fold(value, self._where) if fold else value

    def _atom(self, token: str) -> Value:
        if _is_number(token):
            return _literal(token)
        if found := _NUMERIC_LABEL(token):
            return self._numeric(int(found[1]), found[2] == "f")
        if token[0] == '"':
            return self._named(lexer.name(token))
        if not _NAME(token):
            raise BadInput(f"'{token}' is not expected here", token)
        return self._word(token)

    def _word(self, word: str) -> Value:
        """A name that is not in quotes. A compiler never writes a size for its number."""
        mode = self.mode
        if mode.intel and not mode.compiled and (size := grammar.size_word(word, mode.bits)):
            self.lookups += 1
            self._size_words.setdefault(word, (size, self._where))
            return size
        return self._named(word)

    def _named(self, name: str) -> Value:
        self.lookups += 1
        if name == "." or (name == "$" and self.mode.intel):
            return self._unit.here(self._where)
        symbol = self._unit.names.get(name) or self._unit.symbol(name)
        return symbol if symbol.value is None else self.alias(symbol)

    def _numeric(self, number: int, ahead: bool) -> Symbol:
        self.lookups += 1
        if ahead:
            if number not in self._ahead:
                self._ahead[number] = Symbol(f"{number}f"), self._where
            return self._ahead[number][0]
        if number not in self._behind:
            raise BadInput(f"there is no label '{number}:' before this", f"{number}b")
        return self._behind[number]


def _is_number(token: str) -> bool:
    return "0" <= token[0] <= "9" and not _NUMERIC_LABEL(token)


def _literal(token: str) -> Value:
    value = grammar.literal(token)
    if value >> 64:
        raise BadInput(f"{token} is wider than 64 bits", token)
    return grammar.wrap(value)


def _parenthesis(found: re.Match[str]) -> str:
    return {"[": "(", "]": ")"}.get(found[0], found[0])
