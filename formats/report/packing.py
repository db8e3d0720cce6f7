"""The summary of packing as text, for the command line, the listing and the map."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from spanfit.model.diagnostics import count
from spanfit.results.packing import CallerInfo, DroppedInfo, PackingInfo, RoutineInfo

UNNAMED = "(no label)"


def savings(packing: PackingInfo) -> dict[str, int]:
    """They add up to `packing.saved`."""
    return {"branch sizing": packing.sizing, **packing.passes}


def totals(packing: PackingInfo, gaps: int = 0) -> Iterator[str]:
    """`gaps` is a further saving, for a size that counts reserved bytes too."""
    parts = savings(packing) | ({"gaps": gaps} if gaps else {})
    yield "bytes saved: " + ", ".join(f"{name} {size:,}" for name, size in parts.items())
    size = count(sum(each.size for each in packing.dropped), "byte")
    dropped = f"{size} in {count(len(packing.dropped), 'place')}"
    yield f"dropped: {dropped if packing.dropped else 'nothing'}"
    calls = count(sum(len(each.callers) for each in packing.routines), "call")
    shared = f"{len(packing.routines):,}, with {calls}"
    yield f"shared routines: {shared if packing.routines else 'none'}"
    yield f"added stack: {stack(packing)}"


def stack(packing: PackingInfo) -> str:
    if not (packing.added_stack or packing.added_interrupt_stack):
        return "none"
    return (
        f"{count(packing.added_stack, 'byte')} for the main program, "
        f"{packing.added_interrupt_stack:,} for each interrupt level"
    )


def details(packing: PackingInfo, show: Callable[[int], str]) -> Iterator[str]:
    """The totals, all that was dropped, and every routine. `show` writes an address."""
    yield from ("", "packing", *(f"  {line}" for line in totals(packing)))
    if packing.dropped:
        yield from ("", "dropped")
    for each in packing.dropped:
        yield f"{count(each.size, 'byte'):>14}  {each.name or UNNAMED}  {place(each)}"
    if packing.routines:
        yield from ("", "shared routines")
    for routine in packing.routines:
        yield f"  {routine.name} at {show(routine.address)}: {about(routine)}"
        for caller in routine.callers:
            yield f"    from {show(caller.address)} in {caller.function}  {place(caller)}"


def about(routine: RoutineInfo) -> str:
    calls = count(len(routine.callers), "call") if routine.callers else "only run into"
    return f"{count(routine.size, 'byte')}, {calls}"


def place(item: CallerInfo | DroppedInfo) -> str:
    return item.file + f":{item.line}" * bool(item.line)
