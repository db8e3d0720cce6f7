"""A finished job, row by row: what each statement became, and how many cycles it takes.

Cycles come from decoding the final bytes with the target's `Timing`, so they are right for
whatever made those bytes: a source, `Program.raw`, a branch's form, or an object.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Hashable, Iterator
from itertools import pairwise
from typing import Literal

from spanfit.host.job import Job
from spanfit.model.classes import NamedTuple
from spanfit.model.diagnostics import Error, Where
from spanfit.model.expr import Symbol
from spanfit.model.sites import Align, Branch
from spanfit.model.stream import BLOCK, Section
from spanfit.model.target import Instruction, Timing

LONGEST_INSTRUCTION = 16

Kind = Literal["code", "branch", "data", "padding", "gap", "block"]
"""Padding is safe to execute, a gap has no bytes, and a block may be code or data."""


class Row(NamedTuple):
    """One row. Where the target has a timing, a row of code is one instruction."""

    address: int
    size: int
    kind: Kind
    where: Where
    site: int | None = None
    """Its index in the section, if its size depends on layout."""
    cycles: int | None = None
    taken: int | None = None
    """The cycles if it branches. They differ from `cycles` only for a conditional."""
    instructions: tuple[Instruction, ...] = ()
    in_block: bool = False
    """No source says what is here."""


class _Origin(NamedTuple):
    kind: Kind
    where: Where
    in_block: bool


def was_placed(job: Job, label: Symbol) -> bool:
    """False for a label of another program, or for one added since this was assembled."""
    placed = job.placed.get(label.section) if label.section else None
    return placed is not None and label.offset <= placed.bytes and label.index <= placed.sites


def locate(job: Job, label: Symbol) -> tuple[Hashable, int]:
    """As `Job.locate`, but a label that was not placed is in a group of its own."""
    label = job.copies.get(label, label)
    return job.locate(label) if was_placed(job, label) else (label, 0)


def input_of(job: Job, where: Where) -> str:
    """The file that was given to the linker, even for a line that it includes."""
    sources = job.diagnostics.sources
    source = sources.source(sources.ancestry(where)[-1])
    name = source.name.rpartition("(")[0] if source.is_binary else source.name
    return name or "(the linker)"


def saving(job: Job, section: Section, index: int) -> int:
    """The bytes that a site takes less than it would with an assembler that does not relax.

    That one gives a branch the form written, or else the mnemonic's usual form. Where those are
    too small, or there is neither, only the longest form is sure to reach.
    """
    branch = section.sites[index]
    if not isinstance(branch, Branch) or (section, index) in job.pins:
        return 0
    size = job.form(job.placed[section].first + index).size
    rivals = (branch.written, branch.kind.assumed, branch.kind.forms[-1])
    return next(form.size for form in rivals if form and form.size >= size) - size


def saved(job: Job) -> int:
    sites = ((each, index) for each, placed in job.placed.items() for index in range(placed.sites))
    return sum(saving(job, section, index) for section, index in sites)


def cycles_of(timing: Timing, instruction: Instruction) -> tuple[int, int]:
    """Not taken, and taken."""
    figures = timing.cycles.get(instruction.name)
    if figures is None:
        raise Error(f"the timing '{timing.name}' has no cycles for '{instruction.name}'")
    return (figures, figures) if isinstance(figures, int) else figures


def rows_of(job: Job, section: Section) -> Iterator[Row]:
    """In ascending order, and covering every byte. Blocks are not decoded."""
    rows = _cut(job, section)
    timing = job.target.timing
    return _Timer(job, section, timing).rows(rows) if timing and section.has_bytes else rows


def _cut(job: Job, section: Section) -> Iterator[Row]:
    """A row ends at the next mark, site, named label, or part of another input."""
    first, base, _, size, sites = job.placed[section]
    shift = job.shift[first : first + sites + 1]
    end = job.span(section)[1]
    unmarked: Kind = "block" if "x" in section.flags else "data"
    kinds: dict[int, Kind] = {0: "code", 1: "data", BLOCK: "block"}
    origins = {base + shift[0]: _Origin(unmarked, section.where, True)}
    origins |= {job.locate(part)[1]: _Origin(unmarked, part.where, True) for part in section.parts}
    for offset, index, where, is_data in section.marks():
        if offset <= size and index <= sites:
            origins[base + offset + shift[index]] = _Origin(kinds[is_data], where, is_data == BLOCK)
    spans = {
        base + offset + before: (index, after - before)
        for index, (offset, before, after) in enumerate(zip(section.site_offsets, shift, shift[1:]))
        if after > before
    }
    edges = {end, *origins, *spans, *(start + length for start, (_, length) in spans.items())}
    edges.update(job.locate(s)[1] for s in section.labels if s.name and was_placed(job, s))
    origin = origins[base + shift[0]]
    for low, high in pairwise(sorted(edges)):
        kind, where, in_block = origin = origins.get(low, origin)
        site = spans[low][0] if low in spans else None
        if site is not None:
            kind, where = _kind_of(job, section, site), section.site_wheres[site] or where
        yield Row(low, high - low, kind, where, site, in_block=in_block)


def _kind_of(job: Job, section: Section, index: int) -> Kind:
    site = section.sites[index]
    if isinstance(site, Branch):
        return "branch"
    if not job.problem.pads[job.placed[section].first + index].emitted:
        return "gap"
    return "padding" if isinstance(site, Align) and callable(site.fill) else "data"


class _Timer:
    def __init__(self, job: Job, section: Section, timing: Timing) -> None:
        self._timing = timing
        self._code = bytes(job.contents[section])
        self._start, end = job.span(section)
        placed = job.placed[section]
        stops = [job.locate(label)[1] for label in section.labels if was_placed(job, label)]
        offsets = enumerate(section.site_offsets[: placed.sites])
        stops += [job.address(section, offset, index) for index, offset in offsets]
        self._stops = sorted({*stops, end})

    def rows(self, rows: Iterator[Row]) -> Iterator[Row]:
        """An instruction may go on past its row, as when `data` gives its operand, but not past
        a label or a site."""
        done = self._start
        for row in rows:
            end = row.address + row.size
            done = max(done, row.address)
            while row.kind == "code" and done < end:
                step = self._instruction(row, done, end)
                yield step
                done += step.size
            if row.kind in ("branch", "padding"):
                yield self._sequence(row)
            elif done < end:
                yield row._replace(address=done, size=end - done)

    def _decode(self, address: int, stop: int) -> Instruction | None:
        stop = min(stop, address + LONGEST_INSTRUCTION)
        return self._timing.decode(self._code[address - self._start : stop - self._start], address)

    def _instruction(self, row: Row, address: int, end: int) -> Row:
        """What does not decode is data, up to the row's end."""
        found = self._decode(address, self._stops[bisect_left(self._stops, end)])
        if found is None:
            return Row(address, end - address, "data", row.where)
        cycles = cycles_of(self._timing, found)
        return Row(address, found.size, "code", row.where, None, *cycles, (found,))

    def _sequence(self, row: Row) -> Row:
        """A form's last instruction goes to the target. The others only lead to it, or past it."""
        address, end = row.address, row.address + row.size
        spent, steps, taken = {address: 0}, [], 0
        while address < end:
            step = self._decode(address, end)
            if step is None:
                return row
            steps.append(step)
            onward, away = (spent.get(address, 0) + each for each in cycles_of(self._timing, step))
            address += step.size
            if step.flow != "jump":
                spent[address] = onward
            if address == end:
                taken = away
            elif step.target is not None:
                spent[step.target] = away
        return row._replace(cycles=spent.get(end, taken), taken=taken, instructions=tuple(steps))
