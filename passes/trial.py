"""Tries a changed program with the real passes, the chosen strategy and the verifier.

A pass that changes the program works on estimates. It keeps its result only if a trial shows that
it is better, so the result is never larger, and a program that linked still links.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from spanfit.host.job import Job
from spanfit.model.classes import NamedTuple, replace
from spanfit.model.constraints import Constraints
from spanfit.model.diagnostics import Error
from spanfit.model.evaluate import Evaluator
from spanfit.model.layout import Layout, Problem
from spanfit.model.stream import Start, Unit
from spanfit.passes import encode, labels, placement
from spanfit.passes.displacement import solve
from spanfit.verify import check_shape, verify


class Trial(NamedTuple):
    job: Job
    faults: int
    sizes: tuple[int, int, int]
    """The bytes emitted, those with the gaps inside sections, and the end of the image."""

    @property
    def size(self) -> int:
        return self.sizes[0]

    def beats(self, other: Trial) -> bool:
        if self.faults != other.faults:
            return self.faults < other.faults and (not self.faults or self.sizes < other.sizes)
        return self.sizes < other.sizes and all(map(int.__le__, self.sizes, other.sizes))


def starts_of(job: Job) -> list[Start] | None:
    """Where the sections go. None if the program has a fault, which the later passes report."""
    scratch = Job(job.unit, job.session, job.request)
    try:
        labels.check_names(scratch, Evaluator())
        starts = placement.arrange(scratch)
        scratch.diagnostics.check()
    except Error:
        return None
    return starts


def attempt(job: Job, unit: Unit, constraints: Constraints | None) -> Trial | None:
    """None if the program has a fault that no layout can mend."""
    trial = Job(unit, job.session, job.request)
    trial.constraints, trial.strategy = constraints, job.strategy
    try:
        labels.run(trial)
        trial.diagnostics.check()
    except Error:
        return None
    solve.run(trial)
    assert trial.layout is not None and trial.constraints is not None
    check_shape(trial.problem, trial.layout, trial.strategy.name)
    try:
        verify(trial, trial.constraints)
        encode.run(trial)
    except Error:
        trial.diagnostics.errors += 1
    spans = [trial.span(each) for each in trial.placed if each.space == "code" and each.loaded]
    extent = sum(end - start for start, end in spans)
    top = max((each.end for each in trial.extents()), default=0)
    # Only the layout is of further use, and a trial may be kept for long.
    trial.contents, trial.unresolved = {}, []
    return Trial(trial, trial.diagnostics.errors, (trial.problem.size(trial.shift), extent, top))


def remember(job: Job, trial: Trial) -> None:
    """A strategy with a time limit need not answer twice alike, and it is the trial that won."""
    strategy = job.session.strategy(job.target.name, job.request.strategy)
    solved, layout = trial.job.problem, trial.job.layout

    def run(problem: Problem, options: Mapping[str, Any]) -> Layout:
        if layout and len(problem) == len(solved) and _outline(problem) == _outline(solved):
            return layout
        return strategy.run(problem, options)

    job.strategy = replace(strategy, run=run)


def _outline(problem: Problem) -> tuple[object, ...]:
    names = [[form.name for form in forms] for forms in problem.forms]
    tables = problem.offsets, problem.anchors, problem.deltas, problem.limits
    return names, tables, dict(problem.pads)
