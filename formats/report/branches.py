"""Each branch as it was encoded, and why it has no smaller form."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from functools import partial
from typing import Literal, NamedTuple

from spanfit.host.job import Job
from spanfit.model import constraints
from spanfit.model.diagnostics import Where, count
from spanfit.model.evaluate import Evaluator, Sum
from spanfit.model.expr import Symbol
from spanfit.model.layout import FillTo
from spanfit.model.sites import Branch
from spanfit.model.stream import Section
from spanfit.model.target import Form, Relative, SamePage
from spanfit.results.rows import locate, saving

Reason = Literal["smallest", "reach", "strategy", "written", "pinned", "unresolved"]

# By then a movement has been absorbed, or has become a multiple of the boundaries that it meets.
_PADS_FOLLOWED = 32
_RELEASES = {
    constraints.Reason.COUNTED: "use a label in place of the count",
    constraints.Reason.TABLE: "write the entries in a shorter form, and index them by that stride",
    constraints.Reason.INDEX: "write its short form, or move it to a section that nothing indexes",
    constraints.Reason.ADDRESS: "give the code at that address an origin of its own",
    constraints.Reason.REQUEST: "leave out --pin",
    constraints.Reason.ORDER: "move it away from its neighbours",
    constraints.Reason.TIMING: "link its module from its source",
}


class Miss(NamedTuple):
    """A smaller form, and the bytes by which it fails to reach. None if no distance would do."""

    form: Form
    by: int | None
    text: str


class Choice(NamedTuple):
    section: Section
    site: int
    address: int
    branch: Branch
    form: Form
    saved: int
    symbol: str
    target: int | None
    where: Where
    reason: Reason
    why: str
    misses: tuple[Miss, ...]
    advice: str
    """For a pinned branch: the line that pins it, and how to release it."""


def choices(job: Job) -> Iterator[Choice]:
    """Section by section, in ascending order."""
    explainer = _Explainer(job)
    for section, placed in job.placed.items():
        for index, site in enumerate(section.sites[: placed.sites]):
            if isinstance(site, Branch):
                yield explainer.explain(section, index, site)


class _Explainer:
    def __init__(self, job: Job) -> None:
        self._job, self._problem, self._shift = job, job.problem, job.shift
        self._evaluate = Evaluator(partial(locate, job))
        self._pads = list(job.problem.pads)

    def explain(self, section: Section, index: int, branch: Branch) -> Choice:
        job, problem = self._job, self._problem
        site = job.placed[section].first + index
        form, address = job.form(site), problem.offsets[site] + self._shift[site]
        symbol, target = self._target(section, index, site)
        smaller = [each for each in branch.kind.forms if each.size < form.size]
        misses: tuple[Miss, ...] = ()
        if site not in job.deferred:
            misses = tuple(self._miss(section, site, address, form, each) for each in smaller)
        reason, why = self._why(section, index, branch, bool(smaller), misses)
        return Choice(
            *(section, index, address, branch, form, saving(job, section, index), symbol, target),
            *(section.site_wheres[index], reason, why, misses, self._advice(section, index)),
        )

    def _advice(self, section: Section, index: int) -> str:
        pin = self._job.pins.get((section, index))
        if pin is None:
            return ""
        file, line = self._job.diagnostics.sources.file_and_line(pin.cause.where)
        by = f"frozen by {file}{f':{line}' * bool(line)}; " if pin.cause.where else ""
        return f"{by}to release it, {_RELEASES[pin.cause.reason]}"

    def _target(self, section: Section, index: int, site: int) -> tuple[str, int | None]:
        value = section.site_values[index]
        name = value.name if isinstance(value, Symbol) else ""
        if site not in self._job.deferred:
            return name, self._problem.deltas[site] + self._shift[self._problem.anchors[site]]
        result = self._evaluate(value)
        if not name and isinstance(result, Sum) and (symbol := result.single()) and symbol.name:
            name = f"{symbol.name}{result.constant:+}".removesuffix("+0")
        return name, result if isinstance(result, int) else None

    def _why(
        self, section: Section, index: int, branch: Branch, is_long: bool, misses: tuple[Miss, ...]
    ) -> tuple[Reason, str]:
        job = self._job
        if pin := job.pins.get((section, index)):
            return "pinned", f"pinned: {pin.cause.text}"
        if not is_long:
            return "smallest", ""
        reaching = next((miss.form for miss in misses if miss.by == 0), None)
        if branch.written and branch.stands(job.request.explicit):
            hint = f"; {reaching.name} would reach (--explicit relax)" if reaching else ""
            return "written", f"kept as written{hint}"
        if not misses:
            known = "a linker has seen it" if job.format.relocatable else "the layout is done"
            return "unresolved", f"the distance is not known until {known}"
        if reaching:
            culprit = f"the strategy '{job.strategy.name}'"
            return "strategy", f"{reaching.name} would reach, but {culprit} passed it over"
        return "reach", "; ".join(miss.text for miss in misses)

    def _miss(self, section: Section, site: int, address: int, taken: Form, form: Form) -> Miss:
        """How `form` would fare if this branch alone took it."""
        problem, reach = self._problem, form.reach
        anchor, point = problem.anchors[site], address + form.size - form.back
        target = problem.deltas[site] + self._shift[anchor]
        target -= self._pull(site, anchor, taken.size - form.size)
        if isinstance(reach, SamePage) and self._job.placed[section].floating:
            return Miss(form, None, f"{form.name} needs the address that a linker will give")
        if reach.holds(point, target):
            return Miss(form, 0, f"{form.name} would reach")
        if isinstance(reach, Relative):
            by = max(target - point - reach.high, reach.low - (target - point))
            way = "near" if abs(target - point) < max(reach.low, -reach.high) else "far"
            return Miss(form, by, f"{count(by, 'byte')} too {way} for {form.name}")
        assert isinstance(reach, SamePage)
        low = point >> reach.bits << reach.bits
        if point - low < reach.margin:
            return Miss(form, None, f"the target's options rule out {form.name} at a page's end")
        by = max(low - target, target - (low + (1 << reach.bits) - 1))
        return Miss(form, by, f"{count(by, 'byte')} outside the page of {form.name}")

    def _pull(self, site: int, anchor: int, shrinks: int) -> int:
        """How much nearer a target comes when a site shrinks. Padding may absorb that, or add."""
        problem, shift = self._problem, self._shift
        if anchor <= site or problem.runs[anchor] != problem.runs[site]:
            return 0
        low, high = bisect_right(self._pads, site), bisect_left(self._pads, anchor)
        for number in self._pads[low : min(high, low + _PADS_FOLLOWED)]:
            pad = problem.pads[number]
            if not (isinstance(pad, FillTo) and pad.anchor > site):
                size = pad.size(problem.offsets[number] + shift[number] - shrinks, shift)
                shrinks -= size - (shift[number + 1] - shift[number])
        return shrinks
