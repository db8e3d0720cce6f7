"""What the packing passes have in common.

The first of them analyses the program and reads it into nodes. Each then edits the nodes, writes
them out, and tries the result. The job gets that result only if it is better than what it has.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import groupby
from operator import attrgetter

from spanfit.host import progress
from spanfit.host.job import Job
from spanfit.model.copying import discard
from spanfit.model.diagnostics import NOWHERE, Error
from spanfit.model.packing import Original, Packing
from spanfit.model.stream import Unit
from spanfit.passes.analysis.packing.roots import Entrances
from spanfit.passes.analysis.packing.run import Analysis, analyse_for_packing
from spanfit.passes.pack import reader, writer
from spanfit.passes.pack.code import EDGE, Code
from spanfit.passes.pack.merge_tails import merge_tails
from spanfit.passes.pack.outline import outline
from spanfit.passes.pack.prune import prune
from spanfit.passes.pack.shorten import shorten
from spanfit.passes.pack.thread import thread
from spanfit.passes.trial import Trial, attempt, remember, starts_of
from spanfit.results.rows import saved

EDITS: dict[str, Callable[[Code, int | None], None]] = {
    "prune": prune,
    "shorten": shorten,
    "thread": thread,
    "merge-tails": merge_tails,
    "outline": outline,
}
_USUAL_ENTRY = "_start"
_WORTH_A_WARNING = 2048
_NO_DRAFT = "there is nothing to pack"


@dataclass
class _Draft:
    analysis: Analysis
    code: Code
    best: Trial
    unit: Unit
    """The one that the job was left with."""


def run(name: str, job: Job) -> None:
    _check_applies(name, job)
    progress.show(f"packing: {name}")
    job.draft = draft = job.draft or _open(job) or _NO_DRAFT
    if not isinstance(draft, _Draft):
        return
    if draft.unit is not job.unit:
        raise Error(f"the pass '{name}' must come before any other pass that changes the program")
    assert job.packing is not None
    if name != "outline" and "outline" in dict(job.packing.saved):
        raise Error(f"the pass '{name}' must come before 'outline' in the config's `pack`")
    job.packing = job.packing.after(name, 0)
    if name == "outline" and not draft.analysis.calls.has_room:
        message = "no code is shared, since the stack may have no room for another return address"
        job.diagnostics.warning(NOWHERE, message)
        return
    edits, undo = draft.code.edits, draft.code.checkpoint()
    EDITS[name](draft.code, job.wanted)
    if draft.code.edits != edits:
        written, before = writer.write(draft.code, draft.analysis), draft.unit
        _try(name, job, draft, written, undo)
        spent = before if draft.unit is written.unit else written.unit
        if spent is not draft.analysis.recorder.unit:
            discard(spent)


def _check_applies(name: str, job: Job) -> None:
    if job.placed:
        raise Error(f"the pass '{name}' must come before 'labels' in the config's `passes`")
    idioms = job.target.idioms() if job.target.idioms else None
    if idioms is None or idioms.instructions is None:
        raise Error(
            f"packing is not supported for the target '{job.target.name}', "
            "which does not say what its instructions do"
        )
    if name == "outline" and not idioms.can_share_code:
        raise Error(f"the pass 'outline' is not supported for the target '{job.target.name}'")


def _open(job: Job) -> _Draft | None:
    """None if the program cannot be packed. If it has a fault, the later passes report that."""
    starts = None if job.diagnostics.errors else starts_of(job)
    given = attempt(job, job.unit, job.constraints) if starts else None
    if starts is None or given is None:
        return None
    problem = given.job.problem
    floor = problem.size(problem.place([0] * len(problem)))
    job.packing = Packing(given.size, floor, saved(given.job))
    remember(job, given)
    analysis = analyse_for_packing(job.unit, starts, _entrances(job))
    for is_error, where, message in analysis.constraints.findings:
        if is_error:
            job.diagnostics.error(where, message)
    job.diagnostics.check()
    if job.unit.switches_modes or analysis.graph.switches_modes:
        job.diagnostics.warning(NOWHERE, "nothing is packed, since the code is for several modes")
        return None
    code = reader.read(job, analysis)
    analysis.pieces.clear()  # The nodes take their place, and can use the memory.
    _measure(code, given.job, _as_read(code))
    _warn_if_tied_up(job, analysis, given)
    return _Draft(analysis, code, given, job.unit)


def _entrances(job: Job) -> Entrances:
    format, request, elf = job.format, job.request, job.target.elf
    has_addresses = not format.arrange or bool(elf and elf.own_linker)
    entry = request.entry or (_USUAL_ENTRY if format.executable else None)
    return Entrances(format.relocatable, has_addresses, entry, request.keep, request.pin)


def _as_read(code: Code) -> Iterator[writer.Stretch]:
    for _, members in groupby(code, attrgetter("origin.section")):
        nodes = list(members)
        assert nodes[0].origin is not None
        yield writer.Stretch(nodes, nodes[0].origin)


def _measure(code: Code, trial: Job, stretches: Iterable[writer.Stretch]) -> None:
    """Give the nodes their addresses and sizes. The stretches have all of them, in order."""
    shifts, top, last = trial.shift, 0, None
    for stretch in stretches:
        placed, (sites, offset) = trial.placed[stretch.place.section], stretch.shift()
        first, base = placed.first, placed.base + offset
        for node in stretch.nodes:
            _, index, at = node.origin or (None, 0, 0)
            index += sites
            node.address = address = base + at + shifts[first + index if index > 0 else first]
            if last:
                last.size = address - last.address
                if last.size and last.address > top:
                    top = last.address
            last = None if node.kind is EDGE else node
    code.top = top


def _try(
    name: str, job: Job, draft: _Draft, written: writer.Written, undo: Callable[[], None]
) -> None:
    """Edits that gain nothing yet stay in the draft, as a later pass may gain by them."""
    code, analysis = draft.code, draft.analysis
    trial = attempt(job, written.unit, written.constraints)
    if trial is None or trial.faults > draft.best.faults:
        _warn_of_fault(name, job, trial)
        return undo()
    if trial.faults == draft.best.faults and trial.size > draft.best.size:
        return undo()
    _measure(code, trial.job, written.stretches)
    if not trial.beats(draft.best):
        return
    assert job.packing is not None
    routines = tuple(each for each in code.routines if each not in code.dead)
    stack = code.isa.call_push * bool(routines)
    job.packing = replace(
        job.packing.after(name, draft.best.size - trial.size),
        original=Original(analysis.recorder.unit, analysis.recorder.starts, analysis.constraints),
        dropped=tuple(code.dropped),
        routines=routines,
        added_stack=stack,
        added_interrupt_stack=stack * analysis.calls.has_handlers,
    )
    job.unit, job.constraints, job.copies = written.unit, written.constraints, written.copies
    draft.unit, draft.best = job.unit, trial
    remember(job, trial)


def _warn_of_fault(name: str, job: Job, trial: Trial | None) -> None:
    faults = (
        (each for each in trial.job.diagnostics.all() if each.severity == "error")
        if trial
        else iter(())
    )
    fault = next(faults, None)
    why = f": {fault.file}:{fault.line}: {fault.message}" if fault else ""
    job.diagnostics.warning(
        NOWHERE, f"the result of '{name}' is not used, since it has a fault{why}"
    )


def _warn_if_tied_up(job: Job, analysis: Analysis, given: Trial) -> None:
    """One line can cost nearly all that there is to save, and its author may not know."""
    for low, high, _, cause in analysis.constraints.whole:
        start, end = (given.job.address(at.section, at.offset, at.index) for at in (low, high))
        has_branches = high.index > low.index and "x" in low.section.flags
        if has_branches and end - start > max(given.size // 2, _WORTH_A_WARNING):
            message = f"the code in {start:#x}..{end - 1:#x} is not packed, because {cause.text}"
            job.diagnostics.warning(cause.where, message)
