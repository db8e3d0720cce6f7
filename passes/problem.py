"""Joins a unit's sections into the one `Problem` that a strategy solves.

A branch whose target is not one label or one address, or is out of this object's sight, is
*deferred*: it takes its widest form, and the pass "encode" works out the target or leaves it to a
linker. A pad whose size is not a plain "fill up to there" is *computed*: see `displacement.solve`.
"""

from __future__ import annotations

from array import array
from bisect import bisect_left
from collections.abc import Sequence
from functools import cache

from spanfit.host.job import Job, Placed
from spanfit.model.classes import replace
from spanfit.model.diagnostics import BadInput, count
from spanfit.model.evaluate import Evaluator, Result, Sum
from spanfit.model.expr import Symbol, Value, can_be_replaced
from spanfit.model.layout import HUGE, NO_FORM, AlignTo, FillTo, Fixed, Limit, Origin, Pad, Problem
from spanfit.model.line_rows import LineRows
from spanfit.model.sites import Align, Branch, Site, Space, Varint
from spanfit.model.stream import Section, Start, counts
from spanfit.model.target import Anywhere, Form, SamePage

Forms = tuple[Form, ...]
Point = tuple[int, int]
"""An anchor and a delta."""

_PAD_FORMS: Forms = (NO_FORM,)


def build(job: Job, starts: list[Start], evaluate: Evaluator) -> None:
    """Set `job.placed`, `job.problem`, `job.deferred` and `job.computed`."""
    first = base = 0
    for start in starts:
        section = start.section
        first += 1  # The pad that leads to the section's start.
        placed = Placed(first, base, start.floating, len(section.data), len(section.sites))
        job.placed[section] = placed
        first, base = first + placed.sites, base + placed.bytes
    builder = _Builder(job, evaluate)
    for start in starts:
        builder.add(start)
    job.problem = builder.finish(starts)


class _Builder:
    def __init__(self, job: Job, evaluate: Evaluator) -> None:
        self._job = job
        self._evaluate = evaluate
        self._offsets = counts()
        self._forms: list[Forms] = []
        self._anchors = counts()
        self._deltas: list[int] = []
        self._pads: dict[int, Pad] = {}
        self._limits: list[Limit] = []
        self._unchecked = cache(lambda form: (replace(form, reach=Anywhere()),))

    def add(self, start: Start) -> None:
        job, section = self._job, start.section
        first, base, floating, _, _ = job.placed[section]
        self._offsets.append(base)
        self._offsets.extend(map(base.__add__, section.site_offsets))
        if start.address is None:
            self._add_pad(AlignTo(start.boundary, start.boundary, emitted=False))
        else:
            self._add_pad(Origin(start.address))

        free = {site: self._usable(self._allowed(site), floating) for site in set(section.sites)}
        pinned = {index for owner, index in job.pins if owner is section} if job.pins else ()
        forms, anchors, deltas = self._forms, self._anchors, self._deltas
        earlier: dict[tuple[Site, Value], int] = {}
        diagnostics = job.diagnostics
        for index, (site, value) in enumerate(zip(section.sites, section.site_values)):
            usable = free[site]
            if (
                usable
                and isinstance(value, Symbol)
                and value.section is section
                and value.linkage is None
                and index not in pinned
            ):
                # Nearly every site is a free branch to a label of its own section.
                forms.append(usable)
                anchors.append(first + value.index)
                # With no base, the label's own integer is shared: that saves 32 bytes a branch.
                deltas.append(base + value.offset if base else value.offset)
            elif isinstance(site, Branch):
                # Each branch to a name that is at fault needs a message of its own.
                plain = isinstance(value, Symbol) and index not in pinned and not diagnostics.errors
                same = earlier.setdefault((site, value), len(forms)) if plain else len(forms)
                if same < len(forms):
                    self._repeat(same)
                else:
                    self._add_branch(section, index, site)
            else:
                self._add_pad(self._pad(section, index, site))

    def finish(self, starts: list[Start]) -> Problem:
        fixed = sum(len(start.section.data) for start in starts)
        offsets, anchors = _frozen(self._offsets), _frozen(self._anchors)
        tables = offsets, tuple(self._forms), anchors, tuple(self._deltas)
        problem = Problem(*tables, self._pads, (), fixed)
        return replace(problem, limits=(*self._limits, *_room(self._job, problem, starts)))

    def _allowed(self, site: Site) -> Forms:
        return site.allowed(self._job.request.explicit) if isinstance(site, Branch) else ()

    def _usable(self, forms: Forms, floating: bool) -> Forms:
        """A section with no address yet has no pages either."""
        return tuple(form for form in forms if not (floating and isinstance(form.reach, SamePage)))

    def _append(self, forms: Forms, target: Point) -> None:
        self._forms.append(forms)
        self._anchors.append(target[0])
        self._deltas.append(target[1])

    def _repeat(self, site: int) -> None:
        """Add a branch of the same kind as an earlier one, and to the same name."""
        if site in self._job.deferred:
            self._job.deferred[len(self._forms)] = self._job.deferred[site]
        self._append(self._forms[site], (self._anchors[site], self._deltas[site]))

    def _add_pad(self, pad: Pad) -> None:
        self._pads[len(self._forms)] = pad
        self._append(_PAD_FORMS, (0, 0))

    def _add_branch(self, section: Section, index: int, branch: Branch) -> None:
        job = self._job
        pin = job.pins.get((section, index))
        allowed = pin.forms if pin else self._allowed(branch)
        usable = self._usable(allowed, job.placed[section].floating)
        result = self._result(section, index)
        target = self._point(section, result)
        symbol = result.single() if isinstance(result, Sum) else None
        if symbol and symbol.section and symbol.section.space != "code":
            message = f"'{symbol.name}' is in {symbol.section.space} memory, where no code can run"
            job.diagnostics.error(section.site_wheres[index], message, symbol.name)
            target = None
        if symbol and job.format.relocatable and can_be_replaced(symbol, bool(branch.field)):
            target = None
        if usable and target:
            return self._append(usable, target)
        # A name that is simply missing must not make other branches fail by taking up room.
        missing = symbol and not symbol.defined and not job.format.relocatable
        form = job.deferred[len(self._forms)] = allowed[0 if missing else -1]
        self._append(self._unchecked(form), (0, 0))

    def _result(self, section: Section, index: int) -> Result | None:
        try:
            return self._evaluate(section.site_values[index])
        except BadInput:
            return None  # The pass "encode" meets it again, and reports it.

    def _point(self, viewer: Section, result: Result | None) -> Point | None:
        """The result as a point of the problem, if its distance from `viewer` will be known."""
        placed = self._job.placed
        if isinstance(result, int):
            return None if placed[viewer].floating else (0, result)
        if isinstance(result, Sum) and (label := result.single()) and label.section:
            home = placed[label.section]
            if label.section is viewer or not (home.floating or placed[viewer].floating):
                return home.first + label.index, home.base + label.offset + result.constant
        return None

    def _pad(self, section: Section, index: int, site: Align | Space | Varint | LineRows) -> Pad:
        if isinstance(site, Align):
            max_skip = site.boundary if site.max_skip is None else site.max_skip
            return AlignTo(site.boundary, max_skip, site.fill is not None)
        emitted = isinstance(site, Varint | LineRows) or site.fill is not None
        if isinstance(site, Space):
            size = self._result(section, index)
            if isinstance(size, int):
                if size < 0:
                    over = f"what comes before is {count(-size, 'byte')} over"
                    where = section.site_wheres[index]
                    self._job.diagnostics.error(where, f"cannot fill up to here: {over}")
                return Fixed(max(size, 0), emitted)
            if isinstance(size, Sum) and (end := self._fill_end(section, index, size)):
                here = len(self._forms)
                self._limits.append(Limit(here, self._offsets[here], *end))
                return FillTo(*end, emitted)
        self._job.computed[len(self._forms)] = section, index
        return Fixed(isinstance(site, Varint), emitted)

    def _fill_end(self, section: Section, index: int, size: Sum) -> Point | None:
        """Where a space ends, if its size is "an earlier place, less this one"."""
        for here, factor in size.terms.items():
            if factor == -1 and here.section is section and here.index == index:
                constant = size.constant + section.site_offsets[index] - here.offset
                rest = {symbol: times for symbol, times in size.terms.items() if symbol is not here}
                end = self._point(section, Sum(constant, rest) if rest else constant)
                return end if end and end[0] <= len(self._forms) else None
        return None


def _frozen(table: array[int]) -> Sequence[int]:
    return tuple(table) if len(table) < HUGE else memoryview(table).toreadonly()


def _room(job: Job, problem: Problem, starts: list[Start]) -> list[Limit]:
    """For each run of code, the address at which it would meet the next, or the end of memory.

    A run that passes another's origin even at its smallest has a gap there, or a true overlap.
    No strategy can change either, so its limit is the origin after that.
    """
    runs: list[list[Section]] = []
    for start in starts:
        if start.address is not None:
            runs.append([])
        if start.section.space == "code" and not start.floating:
            runs[-1].append(start.section)
    runs = [run for run in runs if run]
    stop = job.target.space("code").stop
    smallest = problem.place([0] * len(problem)) if len(runs) > 1 else None
    origins = [stop]
    for run in runs:
        pad = problem.pads[job.placed[run[0]].first - 1]
        if isinstance(pad, Origin) and not all(each.empty for each in run):
            origins += [] if run[0].overwrites else [pad.address]
    origins.sort()

    limits = []
    for run in runs:
        last = job.placed[run[-1]]
        index, offset = last.first + last.sites, last.base + last.bytes
        after = bisect_left(origins, offset + smallest[index]) if smallest else len(origins)
        limits.append(Limit(index, offset, 0, origins[min(after, len(origins) - 1)]))
    return limits
