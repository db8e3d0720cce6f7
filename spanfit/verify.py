"""The verifier, which the driver runs on every layout. No config can switch it off.

It takes linear time, and does its own arithmetic: it calls none of the methods that strategies
use to place sites or to test a reach. It tells two kinds of failure apart. A layout that is
malformed, or has a branch out of reach where another form would do, is the strategy's fault.
A program that does not fit is the program's.

It then checks every constraint of the analysis on the final addresses, whoever chose those.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from spanfit.forms import check_forms
from spanfit.host.job import Extent, Job
from spanfit.model import limits
from spanfit.model.constraints import Cause, Constraints
from spanfit.model.diagnostics import NOWHERE, Error, Where, count
from spanfit.model.expr import Symbol, symbols_in
from spanfit.model.layout import AlignTo, FillTo, Layout, Origin, Pad, Problem
from spanfit.model.sites import Branch
from spanfit.model.stream import Place, Section, place_of
from spanfit.model.target import Anywhere, Form, Relative, SamePage


def verify(job: Job, constraints: Constraints) -> None:
    assert job.layout is not None
    check_shape(job.problem, job.layout, job.strategy.name)
    check_forms(job)
    _check_reach(job, job.layout)
    _check_fills(job)
    _check_memory(job)
    _check_overlaps(job)
    if job.request.code_size is not None:
        _check_code_size(job, job.request.code_size)
    if not job.diagnostics.errors:
        for where, broken, cause in _broken(job, constraints):
            note = (cause.where, "this is the line that relies on it") if cause.where else None
            notes = [note] if note and cause.where != where else []
            job.diagnostics.error(where, f"{broken}, because {cause.text}", notes=notes)


def _broken(job: Job, constraints: Constraints) -> Iterator[tuple[Where, str, Cause]]:
    """Each constraint that the final addresses break: where, what was needed, and why."""
    for (section, index), (forms, cause) in constraints.sizes.items():
        if section in job.placed:
            site, size = job.placed[section].first + index, forms[0].size
            if (taken := job.shift[site + 1] - job.shift[site]) != size:
                broken = f"this branch takes {count(taken, 'byte')}, and must take {size}"
                yield section.site_wheres[index], broken, cause
    for anchor, address, cause in constraints.addresses:
        section, index, offset = place_of(anchor)
        if section not in job.placed or job.address(section, offset, max(index, 0)) != address:
            yield cause.where or section.where, f"this code must stay at {address:#x}", cause
    for (section, _, offset), cause in constraints.roots:
        if section not in job.placed or offset > job.placed[section].bytes:
            yield cause.where or section.where, "this code must stay in the program", cause
    order = _Order(job)
    for first, last, cause, extent in constraints.together:
        low = place_of(first)
        if order.between(low, place_of(last) if last else None) != extent:
            yield cause.where or low.section.where, "this code must stay in one piece", cause


class _Order:
    """Counts the fixed bytes and the sites between two places of the finished program."""

    def __init__(self, job: Job) -> None:
        self._starts: dict[Section, tuple[int, int, int]] = {}
        self._ends: list[tuple[int, int]] = []
        size = sites = 0
        for section, placed in job.placed.items():
            if isinstance(job.problem.pads.get(placed.first - 1), Origin) or not self._ends:
                self._ends.append((size, sites))
            self._starts[section] = len(self._ends) - 1, size, sites
            size, sites = self._ends[-1] = size + placed.bytes, sites + placed.sites

    def between(self, low: Place, high: Place | None) -> tuple[int, int] | None:
        """With no `high`, up to the end of the run. None if they are not in one run."""
        if low.section not in self._starts or (high and high.section not in self._starts):
            return None
        run, size, sites = self._position(low)
        other, *end = self._position(high) if high else (run, *self._ends[run])
        return (end[0] - size, end[1] - sites) if other == run else None

    def _position(self, place: Place) -> tuple[int, int, int]:
        run, size, sites = self._starts[place.section]
        return run, size + place.offset, sites + max(place.index, 0)


def check_shape(problem: Problem, layout: Layout, strategy: str) -> None:
    """Each site has one of its forms, and starts where the one before it ends."""
    if fault := _malformed(problem, layout):
        raise Error(f"the strategy '{strategy}' gave a wrong layout: {fault}")


def _malformed(problem: Problem, layout: Layout) -> str | None:
    if not isinstance(layout, Layout):
        return f"it returned {type(layout).__name__}, not a Layout"
    choice, shift, pads = layout.choice, layout.shift, problem.pads
    packed = type(shift) is memoryview and shift.readonly and (shift.format, shift.ndim) == ("q", 1)
    tables = (choice,) if packed else (choice, shift)
    if not all(type(table) is tuple and {*map(type, table)} <= {int} for table in tables):
        return "`choice` and `shift` must be tuples of integers"
    if len(choice) != len(problem) or len(shift) != len(problem) + 1:
        return f"it has {len(choice)} choices and {len(shift)} shifts for {len(problem)} sites"
    total = 0
    for site, (forms, chosen, moved) in enumerate(zip(problem.forms, choice, shift)):
        if moved != total:
            return f"site {site} is {count(moved - total, 'byte')} from its place"
        if not 0 <= chosen < len(forms):
            return f"site {site} has no form number {chosen}"
        total += forms[chosen].size
        if site in pads:
            total += _padding(pads[site], problem.offsets[site] + moved, shift)
    return None if shift[-1] == total else "the program does not end where its last site does"


def _padding(pad: Pad, address: int, shift: Sequence[int]) -> int:
    if isinstance(pad, Origin):
        return pad.address - address
    if isinstance(pad, AlignTo):
        needed = (address + pad.boundary - 1) // pad.boundary * pad.boundary - address
        return 0 if needed > pad.max_skip else needed
    if isinstance(pad, FillTo):
        return max(pad.delta + shift[pad.anchor], address) - address
    return pad.bytes


def in_reach(form: Form, address: int, target: int) -> bool:
    reach, point = form.reach, address + form.size - form.back
    if isinstance(reach, Relative):
        return point + reach.low <= target <= point + reach.high
    if isinstance(reach, SamePage):
        page, within = divmod(point, 1 << reach.bits)
        return within >= reach.margin and target // (1 << reach.bits) == page
    return True


def _check_reach(job: Job, layout: Layout) -> None:
    problem, shift = job.problem, layout.shift
    rows = zip(
        problem.forms, layout.choice, problem.offsets, shift, problem.anchors, problem.deltas
    )
    memory, low_bits = 1 << job.target.address_bits, job.target.code_alignment - 1
    for site, (forms, chosen, offset, moved, anchor, delta) in enumerate(rows):
        form, address, target = forms[chosen], offset + moved, delta + shift[anchor]
        if type(reach := form.reach) is Relative:  # The commonest case, without a call.
            reaches = reach.low <= target - address - form.size + form.back <= reach.high
        else:
            reaches = type(reach) is Anywhere or in_reach(form, address, target)
        if not (reaches and 0 <= target < memory):
            report_reach(job, site, address, target)
        elif low_bits and (address | target) & low_bits and site not in problem.pads:
            section, index = job.site_in_stream(site)
            check_alignment(job, section.site_wheres[index], address, target)


def check_alignment(job: Job, where: Where, address: int, target: int) -> None:
    step = job.target.code_alignment
    for what, number in (("is at", address), ("goes to", target)):
        if number % step:
            rule = f"an instruction starts at a multiple of {step}"
            job.diagnostics.error(where, f"this branch {what} {number:#x}, and {rule}")


def report_reach(job: Job, site: int, address: int, target: int) -> None:
    """Say why a branch does not reach, whose fault that is, and the way out."""
    section, index = job.site_in_stream(site)
    branch, value = section.sites[index], section.site_values[index]
    assert isinstance(branch, Branch)
    form, where = job.form(site), section.site_wheres[index]
    named = isinstance(value, Symbol) and value.name
    goal = f"'{named}'" if named else f"{target:#x}"
    if job.placed[section].floating:
        if in_reach(form, address, target):
            return
    elif not 0 <= target < 1 << job.target.address_bits:
        # Past the end of a program that overflows, every label would say the same.
        if isinstance(value, int) or not any(_overflows(job)):
            job.diagnostics.error(where, f"the target {target:#x} is outside code memory")
        return

    message = f"{form.name} cannot reach {goal}: {_miss(form, address, target)}"
    notes = [(each.where, f"'{each.name}' is here") for each in symbols_in(value) if each.name][:1]
    if site not in job.deferred and any(
        in_reach(other, address, target) for other in job.problem.forms[site]
    ):
        message = f"the strategy '{job.strategy.name}' gave a wrong layout: {message}"
    elif (pin := job.pins.get((section, index))) and (
        branch.pin or not branch.stands(job.request.explicit)
    ):
        notes.append((where, f"this branch keeps its size because {pin.cause.text}"))
    elif branch.written and len(branch.kind.forms) > 1:
        notes.append((where, f"write '{branch.kind.name}' and spanfit picks a form that reaches"))
    job.diagnostics.error(where, message, notes=[*notes, *_strategy_note(job, where)])


def _miss(form: Form, address: int, target: int) -> str:
    reach, point = form.reach, address + form.size - form.back
    if isinstance(reach, Relative):
        way = "ahead" if target >= point else "behind"
        distance = count(abs(target - point), "byte")
        return f"it is {distance} {way}, and {form.name} reaches {reach.low}..{reach.high}"
    assert isinstance(reach, SamePage)
    low = point >> reach.bits << reach.bits
    if point - low < reach.margin:
        return f"the target's options rule out {form.name} at the end of a page, as at {address:#x}"
    high = low + (1 << reach.bits) - 1
    return f"it is at {target:#x}, and from {address:#x} {form.name} reaches {low:#x}..{high:#x}"


def _strategy_note(job: Job, where: Where) -> list[tuple[Where, str]]:
    assert job.layout is not None
    if job.strategy.name in ("auto", "optimal") or not any(job.layout.choice):
        return []
    return [(where, f"this is the layout of the strategy '{job.strategy.name}'; try 'auto'")]


def _check_fills(job: Job) -> None:
    for site, pad in job.problem.pads.items():
        if isinstance(pad, FillTo):
            over = job.problem.offsets[site] + job.shift[site] - pad.delta - job.shift[pad.anchor]
            if over > 0:
                section, index = job.site_in_stream(site)
                where = section.site_wheres[index]
                message = f"cannot fill up to here: what comes before is {job.overflow(over)} over"
                job.diagnostics.error(where, message, notes=_strategy_note(job, where))


def _overflows(job: Job) -> Iterator[tuple[Section, int]]:
    """The first section of each run that passes the end of its memory, and the run's end."""
    runs: dict[int, tuple[Section, int]] = {}
    for section, placed in job.placed.items():
        end = job.span(section)[1]
        if end > job.target.space(section.space).stop:
            run = job.problem.runs[placed.first]
            runs[run] = runs.get(run, (section,))[0], end
    return iter(runs.values())


def _check_memory(job: Job) -> None:
    for section, end in _overflows(job):
        stop = job.target.space(section.space).stop
        where = _statement_at(job, section, stop)
        job.diagnostics.error(
            where,
            f"the program overflows {section.space} memory by {job.overflow(end - stop)}: "
            f"it runs to {end - 1:#x}, and the last address is {stop - 1:#x}",
            notes=_strategy_note(job, where),
        )
    total = 0
    for section in job.placed:
        start, end = job.span(section)
        total += (end - start) * section.has_bytes
        if total > limits.OUTPUT_BYTES:
            job.diagnostics.error(
                _statement_at(job, section, end - (total - limits.OUTPUT_BYTES)),
                f"this makes {total:,} bytes of output, and the limit is {limits.OUTPUT_BYTES:,}",
            )
            job.diagnostics.check()


def _check_code_size(job: Job, limit: int) -> None:
    """A flat image has to fit its ROM, gaps and all. In other formats only the code counts."""
    if job.format.arrange:
        size = sum(len(range(*job.span(each))) for each in job.placed if "x" in each.flags)
    else:
        extents = list(job.extents())
        start = min((extent.start for extent in extents), default=0)
        size = max((extent.end for extent in extents), default=0) - start
    if size > limit:
        job.diagnostics.error(
            NOWHERE,
            f"the code takes {size:,} bytes, which is {job.overflow(size - limit)} over "
            f"the limit of {limit:,}",
        )


def _check_overlaps(job: Job) -> None:
    order = {section: position for position, section in enumerate(job.unit.sections)}
    extents = [extent for extent in job.extents() if not extent.section.overwrites]
    furthest: Extent | None = None
    for extent in sorted(extents, key=lambda extent: extent[:2]):
        if furthest and extent.start < furthest.end:
            earlier, later = sorted((furthest.section, extent.section), key=order.__getitem__)
            size = min(furthest.end, extent.end) - extent.start
            where = _statement_at(job, later, extent.start)
            other = (_statement_at(job, earlier, extent.start), f"{extent.start:#x} is taken here")
            job.diagnostics.error(
                where,
                f"this overlaps other code by {job.overflow(size)}, from {extent.start:#x}",
                notes=[other, *_strategy_note(job, where)],
            )
        if furthest is None or extent.end > furthest.end:
            furthest = extent


def _statement_at(job: Job, section: Section, address: int) -> Where:
    """The statement that puts a byte at `address`, or else the nearest before it."""
    where = section.where
    for mark in section.marks():
        if where and job.address(section, mark.offset, mark.sites) > address:
            break
        where = mark.where
    return where
