"""What packing saved, dropped, shared and added to the stack. Every report shows this summary."""

from __future__ import annotations

from bisect import bisect_right
from weakref import WeakKeyDictionary

from spanfit.host.job import Job
from spanfit.model.classes import NamedTuple
from spanfit.model.expr import Symbol
from spanfit.results.changes import Changes
from spanfit.results.functions import pieces
from spanfit.results.rows import saved


class DroppedInfo(NamedTuple):
    """Code or data that nothing uses. `name` and `file` may be empty, and `line` may be 0."""

    name: str
    size: int
    file: str
    line: int


class CallerInfo(NamedTuple):
    """A call of a shared routine, or another routine's final jump to it."""

    function: str
    address: int
    file: str
    line: int


class RoutineInfo(NamedTuple):
    """A shared routine. Its size counts up to its return or its final jump."""

    name: str
    address: int
    size: int
    callers: tuple[CallerInfo, ...]


class PackingInfo(NamedTuple):
    sizing: int
    """The bytes that branch sizing saves without packing."""
    passes: dict[str, int]
    """The bytes that each pass saved on top of that, in the order in which they ran."""
    dropped: tuple[DroppedInfo, ...]
    routines: tuple[RoutineInfo, ...]
    added_stack: int
    """In bytes, for the main program."""
    added_interrupt_stack: int
    """In bytes, for each level of interrupts."""

    @property
    def saved(self) -> int:
        return self.sizing + sum(self.passes.values())


_ROUTINES: WeakKeyDictionary[Job, tuple[RoutineInfo, ...]] = WeakKeyDictionary()
"""Finding them reads every row of a job, and the image and each report ask for them."""


def summarise(job: Job) -> PackingInfo | None:
    """None if it was not packed."""
    packing, place = job.packing, job.diagnostics.sources.file_and_line
    if packing is None:
        return None
    if packing.routines and job not in _ROUTINES:
        _ROUTINES[job] = _routines(job)
    return PackingInfo(
        packing.sizing,
        dict(packing.saved),
        tuple(DroppedInfo(name, size, *place(where)) for name, size, where in packing.dropped),
        _ROUTINES.get(job, ()),
        packing.added_stack,
        packing.added_interrupt_stack,
    )


def total_saved(job: Job) -> int:
    """The bytes that it takes less than with an assembler that neither relaxes nor packs."""
    packing = job.packing
    return packing.sizing + sum(size for _, size in packing.saved) if packing else saved(job)


def _routines(job: Job) -> tuple[RoutineInfo, ...]:
    changes, place = Changes(job), job.diagnostics.sources.file_and_line
    callers: dict[Symbol, list[CallerInfo]] = {body.label: [] for body in changes.routines}
    for section, own in pieces(job, changes).items():
        for index, label in enumerate(section.site_values):
            if isinstance(label, Symbol) and label in callers:
                address = job.address(section, section.site_offsets[index], index)
                head = own[bisect_right(own, address, key=lambda each: each.address) - 1].head
                where = section.site_wheres[index]
                callers[label].append(CallerInfo(head.name, address, *place(where)))
    return tuple(
        RoutineInfo(label.name, address, size, tuple(callers[label]))
        for label, _, address, size in changes.routines
    )
