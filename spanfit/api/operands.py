"""Lets assembly text use any value of a `Program`, whatever its syntax can spell.

While the text is read, the value has one more name, which is a plain word in every syntax.
"""

from __future__ import annotations

from collections.abc import Iterable

from spanfit.model.expr import Op, Symbol, Value
from spanfit.model.stream import Unit


class Operands:
    def __init__(self, unit: Unit) -> None:
        self._unit = unit
        self._words: dict[Symbol, str] = {}

    def spell(self, value: Value) -> str:
        if isinstance(value, int):
            return str(int(value))
        if not isinstance(value, Symbol):
            value, expression = self._unit.private_symbol(""), value
            value.value = expression
        word = self._words.setdefault(value, f"__spanfit_operand_{len(self._words)}")
        self._unit.names[word] = value
        return word

    def fill(self, pieces: list[str], values: Iterable[Value]) -> tuple[str, str]:
        """The pieces with the values between them: for the reader, and for a listing."""
        read = shown = pieces[0]
        for value, piece in zip(values, pieces[1:]):
            read += self.spell(value) + piece
            shown += _shown(value) + piece
        return read, shown

    def withdraw(self) -> None:
        """All the text so far has been read."""
        for word in self._words.values():
            self._unit.names.pop(word, None)


def _shown(value: Value) -> str:
    if isinstance(value, Op):
        return f"({_shown(value.left)} {value.operator} {_shown(value.right)})"
    return (value.name or "here()") if isinstance(value, Symbol) else str(value)
