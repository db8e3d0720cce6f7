"""The pass itself: tries the order given, searches for a better one, and tries that.

The search works on a model, and a trial decides.
"""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Sequence

from spanfit.host.job import Job
from spanfit.model.constraints import Constraints
from spanfit.model.copying import Copy
from spanfit.model.diagnostics import NOWHERE, BadInput, Error
from spanfit.model.evaluate import Evaluator, Sum
from spanfit.model.stream import place_of
from spanfit.passes.analysis.run import analyse_for_moving
from spanfit.passes.reorder.blocks import Block, cut
from spanfit.passes.reorder.model import Model
from spanfit.passes.reorder.search import search
from spanfit.passes.trial import attempt, remember, starts_of

_WORTH_A_WARNING = 2048


def run(job: Job) -> None:
    starts = starts_of(job) if _applies(job) else None
    if starts is None:
        return
    if not (job.packing and job.packing.original and job.constraints):
        job.constraints = analyse_for_moving(job.unit, starts, job.request.pin)
    constraints = job.constraints
    given = attempt(job, job.unit, constraints)
    if given is None:
        return
    openings = constraints.openings or ()
    if job.request.only_members:
        openings = tuple({*openings} & {*map(place_of, job.unit.members)})
    else:
        _warn_if_tied_up(job, given.job, constraints)
    best, blocks = given, cut(job.unit, starts, constraints, openings)
    for order in search(_model(given.job, blocks), [each.zone for each in blocks]):
        copy = Copy(job.unit, starts)
        for low, high in (each for block in order for each in blocks[block].slices):
            copy.take(low, high)
        trial = attempt(job, copy.finish(), copy.carry(constraints))
        if trial and trial.beats(given):
            best, job.unit, job.constraints = trial, trial.job.unit, trial.job.constraints
            earlier = job.copies.items()
            job.copies = copy.symbols | {old: copy.symbols.get(new, new) for old, new in earlier}
            break
    remember(job, best)
    if job.packing:
        job.packing = job.packing.after("reorder", given.size - best.size)


def _applies(job: Job) -> bool:
    if job.placed:
        raise Error("the pass 'reorder' must come before 'labels' in the config's `passes`")
    if not (job.target.idioms and job.target.idioms().can_move_code):
        raise Error(
            f"reordering is not supported for the target '{job.target.name}', "
            "which does not say where its code may be cut"
        )
    if job.format.arrange:
        message = f"reordering needs final addresses, and the format '{job.format.name}' has none"
        if job.request.reorder:
            raise Error(f"{message}; give --reorder to the link that writes the image")
        if not job.request.pack:  # Packing is for objects too, and their link can reorder them.
            job.diagnostics.warning(NOWHERE, f"{message}, so the code stays in order")
    return not job.format.arrange and not job.diagnostics.errors


def _warn_if_tied_up(job: Job, given: Job, constraints: Constraints) -> None:
    """One line can cost nearly all that there is to save, and its author may not know."""
    addresses, where = range(0), NOWHERE
    for first, last, cause, _ in constraints.together:
        if last and cause.where:
            low, high = (place_of(each) for each in (first, last))
            ends = (given.address(at.section, at.offset, max(at.index, 0)) for at in (low, high))
            addresses, where = max((addresses, where), (range(*ends), cause.where), key=_length)
    if len(addresses) > max(given.problem.size(given.shift) // 2, _WORTH_A_WARNING):
        job.diagnostics.warning(
            where,
            f"the code in {addresses[0]:#x}..{addresses[-1]:#x} keeps its order, "
            "since this line may rely on where it is",
        )


def _length(stretch: tuple[range, int]) -> int:
    return len(stretch[0])


def _model(job: Job, blocks: Sequence[Block]) -> Model:
    cuts = []
    for block in blocks:
        section, index, offset = block.slices[0][0]
        cuts.append((job.placed[section].first + index, job.placed[section].base + offset))
    owners = [len(blocks)] * len(job.problem)
    evaluate = Evaluator()
    for section, placed in job.placed.items():
        for site, value in enumerate(section.site_values, placed.first):
            try:
                result = evaluate(value) if job.problem.anchors[site] else None
            except BadInput:
                continue
            if isinstance(result, Sum) and (label := result.single()) and label.section:
                home = job.placed[label.section]
                place = home.first + label.index, home.base + label.offset
                if place_of(label) == label.section.end:
                    place = place[0], place[1] - 1  # Not the start of the next section.
                owners[site] = bisect_right(cuts, place) - 1
    return Model(job.problem, cuts, owners)
