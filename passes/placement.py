"""Where sections go when the output is one flat image.

A section with an address stays there, and the program's first section is at the origin. Each of
the others goes in the first hole between those that is sure to hold it, right behind what is
there already, so that it moves down as the code before it shrinks.
"""

from __future__ import annotations

from spanfit.host.job import Job
from spanfit.model.classes import dataclass
from spanfit.model.diagnostics import NOWHERE, BadInput
from spanfit.model.evaluate import Evaluator
from spanfit.model.sites import Align, Branch, Space
from spanfit.model.stream import Section, Start
from spanfit.model.target import Overlay

_LONGEST_VARINT = 10


def arrange(job: Job) -> list[Start]:
    """The format has the first say, and then a link script."""
    if job.format.arrange:
        return job.format.arrange(job)
    if job.unit.arrange:
        return job.unit.arrange(job.request.origin or 0, job.diagnostics)
    return flat(job)


def flat(job: Job) -> list[Start]:
    loaded = [section for section in job.unit.sections if section.loaded]
    code = [section for section in loaded if section.space == "code"]
    variables = [section for section in loaded if section.space != "code"]
    unloaded = [Start(each, 0, floating=True) for each in job.unit.sections if not each.loaded]
    return _place_code(job, code) + _place_variables(job, variables) + unloaded


def size_bounds(job: Job, section: Section) -> tuple[int, int]:
    """The least and the most that a section can take. A size that layout decides counts as 0."""
    least = most = len(section.data)
    for site, value in zip(section.sites, section.site_values):
        if isinstance(site, Branch):
            forms = site.allowed(job.request.explicit)
            least, most = least + forms[0].size, most + forms[-1].size
        elif isinstance(site, Align):
            most += site.boundary - 1
        elif isinstance(site, Space):
            try:
                size = Evaluator()(value)
            except BadInput:
                continue
            if isinstance(size, int):
                least, most = least + size, most + size
        else:
            least, most = least + 1, most + _LONGEST_VARINT
    return least, most


@dataclass
class _Run:
    """Sections that follow each other, with the range in which the last may end."""

    starts: list[Start]
    least: int
    most: int
    stop: int = 0


def _end(section: Section, after: int, size: int) -> int:
    return after + -after % section.alignment + size


def _place_code(job: Job, sections: list[Section]) -> list[Start]:
    origin, memory = job.request.origin or 0, job.target.space("code")
    if origin not in memory:
        message = f"the origin {origin:#x} is outside code memory, 0..{memory.stop - 1:#x}"
        job.diagnostics.error(NOWHERE, message)
        job.diagnostics.check()
    fixed = [Start(each, each.address) for each in sections if each.address is not None]
    free = [each for each in sections if each.address is None]
    if free and free[0] is sections[0]:
        fixed.insert(0, Start(free.pop(0), origin))
    # Sections that only reserve space go last, so that they add nothing to the file.
    free.sort(key=lambda section: not section.has_bytes)
    if len(fixed) <= 1 or not free:
        return fixed + [_following(section) for section in free]

    runs = _runs(job, fixed, memory.stop)
    holes = sorted((run for run in runs if run.stop > origin), key=lambda run: run.least)
    for section in free:
        least, most = size_bounds(job, section)
        sure = (run for run in holes if _end(section, run.most, most) <= run.stop)
        run = next(sure, None) or max(holes or runs, key=lambda run: run.stop - run.least)
        run.starts.append(_following(section))
        run.least = _end(section, run.least, least)
        run.most = _end(section, run.most, most)
    return [start for run in runs for start in run.starts]


def _following(section: Section) -> Start:
    return Start(section, None, 1 if section.empty else section.alignment)


def _runs(job: Job, fixed: list[Start], memory: int) -> list[_Run]:
    """A run for each fixed section, with the address at which the hole behind it stops."""
    runs = []
    for start in fixed:
        assert start.address is not None
        least, most = size_bounds(job, start.section)
        runs.append(_Run([start], start.address + least, start.address + most))
    ordered = sorted(runs, key=lambda run: (run.starts[0].address, run.most))
    covered = 0
    for run, after in zip(ordered, [*ordered[1:], None]):
        if run.most >= covered:
            run.stop = (after.starts[0].address or 0) if after else memory
        covered = max(covered, run.most)
    return runs


def _place_variables(job: Job, sections: list[Section]) -> list[Start]:
    """Their sizes are constants, so each gets an address. A stack goes above all that it can."""
    target = job.target
    order = list(target.spaces)
    taken: dict[str, list[tuple[int, int]]] = {}
    starts = []
    for section in sorted(
        sections,
        key=lambda s: (s.address is None, "stack" in s.name.lower(), order.index(s.space)),
    ):
        view = target.overlays.get(section.space, Overlay(section.space))
        # Everything is counted in bits of the host, the finest unit that any view has.
        unit, base = 8 // view.per_byte, 8 * view.base
        used, size = taken.setdefault(view.host, []), size_bounds(job, section)[1]
        address = section.address
        if address is None:
            address = target.space(section.space).start
            on_top = any(each.host == section.space for each in target.overlays.values())
            on_top = on_top or "stack" in section.name.lower()
            for low, high in sorted(used):
                address += -address % section.alignment
                if on_top or low < base + (address + size) * unit:
                    address = max(address, -((base - high) // unit))
            address += -address % section.alignment
        if size:
            used.append((base + address * unit, base + (address + size) * unit))
        starts.append(Start(section, address))
    return starts
