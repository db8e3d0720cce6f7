"""What packing has done to a program, for the equivalence checker and for the reports."""

from __future__ import annotations

from collections.abc import Sequence

from spanfit.model.classes import NamedTuple, dataclass, replace
from spanfit.model.constraints import Constraints
from spanfit.model.diagnostics import Error, Where
from spanfit.model.expr import Symbol
from spanfit.model.stream import Start, Unit

SHARED = "__spanfit_shared_"
"""A shared routine has this name, and a number."""


class NotEquivalent(Error):
    """The packed program is not the one that was given. That is never the program's fault."""


class Dropped(NamedTuple):
    """Code or data that no root reaches. The name is empty if it had no label of its own."""

    name: str
    size: int
    where: Where


class Original(NamedTuple):
    """The program before it was packed."""

    unit: Unit
    starts: Sequence[Start]
    constraints: Constraints


@dataclass(frozen=True)
class Packing:
    size: int
    """The bytes that the program takes without packing."""
    floor: int
    """What it would take if every branch had its shortest form."""
    sizing: int
    """The bytes that choosing the branches saves without packing."""
    saved: tuple[tuple[str, int], ...] = ()
    """By pass, the difference between the finished layouts before it and after it."""
    original: Original | None = None
    """None as long as nothing has changed."""
    dropped: tuple[Dropped, ...] = ()
    routines: tuple[Symbol, ...] = ()
    """The entries of the shared routines. `Job.copies` has each one's label in the program."""
    added_stack: int = 0
    """For the main program."""
    added_interrupt_stack: int = 0
    """For each level of interrupts."""

    def after(self, stage: str, saved: int) -> Packing:
        totals = dict(self.saved)
        totals[stage] = totals.get(stage, 0) + saved
        return replace(self, saved=tuple(totals.items()))
