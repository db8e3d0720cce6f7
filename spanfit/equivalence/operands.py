"""Compares the operands of the two programs, and collects the addresses that they take."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from spanfit.equivalence.side import Side
from spanfit.model.expr import Default, Op, Symbol, Value
from spanfit.model.stream import Fixup, Place, place_of


class Mismatch(Exception):
    """The two programs differ. The text says how."""


def _shapes(fixups: Sequence[Fixup], start: Place) -> list[tuple[object, ...]]:
    _, index, offset = start
    return [(it.sites - index, it.offset - offset, it.field, it.addend) for it in fixups]


class Operands:
    def __init__(self, old: Side, new: Side, copies: Mapping[Symbol, Symbol]) -> None:
        self.reached: list[tuple[Place, Place]] = []
        """The places of the labels that have been met, for the walk to go on from."""
        self._old, self._new, self._copies = old, new, copies
        self._seen: set[tuple[Symbol, bool]] = set()
        self._taken: dict[Place, Place] = {}
        """For each address that the new program takes, what it stood for in the old."""

    def compare_fields(
        self, old: Sequence[Fixup], at: Place, new: Sequence[Fixup], its: Place
    ) -> None:
        if _shapes(old, at) != _shapes(new, its):
            raise Mismatch("this has other operands")
        for one, other in zip(old, new):
            self.compare(one.value, other.value, is_taken=True)

    def compare(self, old: Value, new: Value, is_taken: bool = False) -> None:
        """They must be the same number, or the same expression over the same symbols."""
        if (number := self._old.number(old)) is not None and number == self._new.number(new):
            return
        pending = [(old, new)]
        while pending:
            one, other = pending.pop()
            one = one.meaning() if isinstance(one, Default) else one
            if isinstance(one, Op) and isinstance(other, Op) and one.operator == other.operator:
                pending += [(one.left, other.left), (one.right, other.right)]
            elif (
                isinstance(one, Symbol)
                and isinstance(other, Symbol)
                and self._copies.get(one) is other
            ):
                if (one, is_taken) not in self._seen:
                    self._seen.add((one, is_taken))
                    self._symbol(one, other, is_taken)
                    pending += [(one.value or 0, other.value or 0)]
            elif not isinstance(one, int) or one != other:
                raise Mismatch("this has another operand")

    def _symbol(self, old: Symbol, new: Symbol, is_taken: bool) -> None:
        if old.defined != new.defined or self._old.has(old) != self._new.has(new):
            raise Mismatch(f"this refers to '{old.name or 'a label'}', which has been dropped")
        if self._old.has(old):
            self.reached.append((place_of(old), place_of(new)))
            if is_taken and self._taken.setdefault(place_of(new), place_of(old)) != place_of(old):
                raise Mismatch(f"'{old.name}' now has the address of something else")
