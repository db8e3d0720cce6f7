"""The pass "displacement": runs the strategy, and settles the pads that are computed.

A strategy sees a LEB128, a line program, or a space with a non-linear size, as a pad of fixed size.
Here those sizes are brought into line with the layout. If that moves code, the strategy runs again.
"""

from __future__ import annotations

from types import MappingProxyType

from spanfit.host.job import Job
from spanfit.host.pipeline import require
from spanfit.host.registry import BUILT_IN, blaming
from spanfit.model.classes import replace
from spanfit.model.diagnostics import BadInput
from spanfit.model.layout import Fixed, Layout, Problem
from spanfit.model.line_rows import LineRows
from spanfit.model.sites import Branch, Space, Varint
from spanfit.verify import check_shape

_ATTEMPTS = 8
_SETTLING_ROUNDS = 64


def run(job: Job) -> None:
    require(bool(job.placed), "displacement", "labels")
    valid: tuple[Problem, Layout] | None = None
    for _ in range(_ATTEMPTS):
        layout = job.layout = _solve(job)
        if not job.computed:
            return
        if job.session.plugins.strategies.provider.get(job.strategy.name) not in BUILT_IN:
            # Settling would trip over a malformed layout, before the verifier could say so.
            check_shape(job.problem, layout, job.strategy.name)
        if not _settle(job):
            break
        if _fits(job):
            valid = job.problem, job.layout
    if valid and not _fits(job):
        job.problem, job.layout = valid


def _solve(job: Job) -> Layout:
    strategy = job.strategy
    shielded = replace(job.problem, pads=MappingProxyType(job.problem.pads))
    with blaming(f"the strategy '{strategy.name}'"):
        layout = strategy.run(shielded, dict(job.session.strategy_options[strategy.name]))
    if not isinstance(layout, Layout):
        check_shape(job.problem, layout, strategy.name)
    return layout


def _fits(job: Job) -> bool:
    assert job.layout is not None
    return job.problem.fits(job.layout)


def _settle(job: Job) -> bool:
    """Resize the computed pads, keeping the forms. Return whether that can have moved a branch.

    Varints only widen, so they settle. A space need not: the pass "encode" reports one that is
    still wrong after the last round.
    """
    resized: set[int] = set()
    rounds = 0
    while rounds < _SETTLING_ROUNDS and (pads := _wrong_sizes(job)):
        problem, layout = job.problem, job.layout
        assert layout is not None
        job.problem = replace(problem, pads={**problem.pads, **pads})
        job.layout = job.problem.layout(layout.choice, layout.rounds)
        if layout.lower_bound is not None:
            growth = job.problem.size(job.shift) - problem.size(layout.shift)
            job.layout = replace(job.layout, lower_bound=layout.lower_bound + growth)
        resized.update(pads)
        owners = (job.computed[site] for site in pads)
        rounds += any(isinstance(section.sites[i], Space) for section, i in owners)

    sections = {job.computed[site][0] for site in resized}
    moved = any(
        not job.placed[section].floating or any(isinstance(s, Branch) for s in section.sites)
        for section in sections
    )
    if moved and min(resized) >= _end_of_branches(job.problem):
        moved = not _fits(job)
    if moved and job.layout:
        job.layout = replace(job.layout, lower_bound=None)
    return moved


def _end_of_branches(problem: Problem) -> int:
    """The first site whose size moves no branch and no target, as in the tables after the code."""
    last = next((site for site in reversed(range(len(problem))) if site not in problem.pads), 0)
    return max(last, max(problem.anchors))


def _wrong_sizes(job: Job) -> dict[int, Fixed]:
    evaluate, shift, wrong = job.evaluator(), job.shift, {}
    for number, (section, index) in job.computed.items():
        site, size = section.sites[index], shift[number + 1] - shift[number]
        try:
            given = section.site_values[index]
            known = len(job.line_program(site, given)) if isinstance(site, LineRows) else given
            value = evaluate(known)
        except BadInput:
            continue
        if isinstance(value, int):
            wanted = max(size, site.width(value)) if isinstance(site, Varint) else max(value, 0)
            if wanted != size:
                wrong[number] = Fixed(wanted, job.problem.pads[number].emitted)
    return wrong
