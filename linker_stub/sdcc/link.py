"""Relinks a program: joins its code areas, and runs the passes.

Which hole between absolute blocks a piece goes in depends on its size, and its size on where it
is. So there may be several plans, from the one that expects every branch to be short to sdld's
own, and the first that links wins. Most programs have no holes, and so only one plan.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import reduce
from itertools import groupby
from operator import add
from typing import NamedTuple

from spanfit.host import pipeline
from spanfit.host.job import Job, Request
from spanfit.host.session import Session
from spanfit.linker_stub.sdcc import script as scripts
from spanfit.linker_stub.sdcc.program import Program, load
from spanfit.linker_stub.sections import join
from spanfit.model import editor
from spanfit.model.diagnostics import NOWHERE, Diagnostics, Error
from spanfit.model.editor import label_at
from spanfit.model.expr import Value
from spanfit.model.packing import NotEquivalent
from spanfit.model.sites import Align, Branch, counted_size
from spanfit.model.stream import Section, Start, Unit
from spanfit.targets.mcs51.sdas import placement
from spanfit.targets.mcs51.sdas.areas import Area, Attribute, Piece

_MEMORY = 0x10000
_STEPS = 8


class Relinked(NamedTuple):
    """The sizes are as sdld's `.mem` counts them: of every code area, with the gaps inside it."""

    job: Job
    size: int
    sdld_size: int
    program: Program


def relink(path: str, data: bytes, session: Session, request: Request) -> Relinked:
    """Raises `Error`."""
    diagnostics = Diagnostics()
    script = scripts.read(path, data, diagnostics)
    limit = script.sizes.get("C") if request.code_size is None else None
    code_size = limit.number if limit else request.code_size or _MEMORY
    program = load(script, session.target("mcs51"), diagnostics, code_size, request.keep)
    pinned, kept = (
        tuple(_label_for(program.unit, name) for name in names)
        for names in (request.pin, request.keep)
    )
    request = replace(request, pin=pinned, keep=kept)
    code = [area for area in program.original.areas if area.flags & Attribute.CODE]
    sdld_size = sum(size_of_area(area) for area in code)

    def check_size(job: Job) -> None:
        if limit and (size := _size_of(job, code)) > limit.number:
            message = (
                f"the code takes {size:,} bytes ({sdld_size:,} with sdld), which is "
                f"{job.overflow(size - limit.number)} over the limit of {limit.number:,}"
            )
            hint = (
                "--pack may save more"
                if request.reorder
                else "--reorder may save more, and --pack much more"
            )
            job.diagnostics.error(
                limit.where, message, notes=[] if request.pack else [(NOWHERE, hint)]
            )
            job.diagnostics.check()

    job = _Linker(program, session, request, check_size if request.to_fit else None).link()
    check_size(job)
    return Relinked(job, _size_of(job, code), sdld_size, program)


def _size_of(job: Job, areas: list[Area]) -> int:
    movable = {area.name for area in areas if area.movable}
    size = sum(size_of_area(area) for area in areas if not area.movable)
    return size + sum(len(range(*job.span(each))) for each in job.placed if each.name in movable)


def size_of_area(area: Area) -> int:
    """An absolute overlay's own count starts at address 0."""
    if area.flags & Attribute.OVR and area.flags & Attribute.ABS:
        return sum(len(section.data) for piece in area.pieces for section in piece.sections)
    return (max if area.flags & Attribute.OVR else sum)(piece.size for piece in area.pieces)


def _label_for(unit: Unit, name: str) -> str:
    """A C function may be named as in C."""
    return f"_{name}" if name not in unit.names and f"_{name}" in unit.names else name


class _Linker:
    def __init__(
        self, program: Program, session: Session, request: Request, check: pipeline.Check | None
    ) -> None:
        self._program, self._session, self._request = program, session, request
        self._check = check
        self._pieces = [piece for run in program.original.runs for _, piece in run.members]
        for piece in self._pieces:
            (section,) = piece.sections
            if piece.size:
                part = editor.begin_part(section, piece.where)
                program.unit.origins[part] = program.original.addresses[piece]
                if piece in program.from_libraries and piece.name == "CSEG":
                    program.unit.members.append(part)

    def link(self) -> Job:
        """An AJMP or ACALL that may not grow can lose its page when the code before it shrinks.

        If the strategy finds no way round that, both of its ends stay where sdld put them.
        """
        if self._request.to_fit:  # Any plan that fits as it is comes before one that is packed.
            with suppress(Error):
                return self._first_that_links(self._request.packed(False, self._request.keep))
        try:
            return self._first_that_links(self._request)
        except NotEquivalent:
            raise
        except Error:
            if not self._program.constraints.keep_inflexible(self._request.explicit):
                raise
        return self._first_that_links(self._request)

    def _first_that_links(self, request: Request) -> Job:
        """If none does, the fault is that of sdld's own plan."""
        original = self._program.original.runs
        faults = []
        for plan in self._plans():
            try:
                with editor.undone_on_failure(piece.sections[0] for piece in self._pieces):
                    self._join(plan)
                    job = pipeline.run(self._program.unit, self._session, request, self._check_fit)
                return job
            except NotEquivalent:
                raise
            except Error as fault:
                faults += [fault] * (plan == original)
        raise faults[0]

    def _check_fit(self, job: Job) -> None:
        self._check_room(job)
        if self._check:
            self._check(job)

    def _check_room(self, job: Job) -> None:
        """The verifier knows only of bytes, and a block may be reserved and hold none."""
        areas = {
            area.name: area
            for area in self._program.original.areas
            if area.flags & Attribute.CODE and not area.flags & Attribute.OVR
        }
        spans = [(job.span(each), each) for each in job.placed if each.name in areas]
        end, last = 0, None
        for (low, high), section in sorted(spans, key=lambda span: span[0]):
            if (
                last
                and low < min(end, high)
                and any(areas[s.name].movable for s in (last, section))
            ):
                message = f"the area '{last.name}' runs into '{section.name}', at {low:#x}"
                job.diagnostics.error(section.where, message)
                job.overflow(end - low)
            if high > end:
                end, last = high, section
        job.diagnostics.check()

    def _plans(self) -> Iterator[list[placement.Run]]:
        original, constraints = self._program.original, self._program.constraints
        if constraints.is_settled:
            yield list(original.runs)
            return
        slack = {piece: self._slack(piece.sections[0]) for piece in self._pieces}
        hopeful = [
            self._plan({p: p.size - slack[p][0] * step // _STEPS for p in self._pieces})
            for step in range(_STEPS, 0, -1)
            if any(shrinks for shrinks, _ in slack.values())
        ]
        grown = self._plan({piece: piece.size + slack[piece][1] for piece in self._pieces})
        seen = []
        for plan in (*hopeful, list(original.runs), grown):
            firsts = (next((p for _, p in run.members if p.size), None) for run in plan)
            if plan not in seen and (plan == list(original.runs) or constraints.may_start(firsts)):
                seen.append(plan)
                yield plan

    def _plan(self, sizes: dict[Piece, int]) -> list[placement.Run]:
        areas = self._program.original.areas
        return placement.runs(areas, sizes, placement.place_code(areas, sizes, tight=True))

    def _slack(self, section: Section) -> tuple[int, int]:
        """By how much it may shrink, and by how much it may grow."""
        shrinks = grows = 0
        for site in section.sites:
            if isinstance(site, Branch) and not site.pin:
                forms, size = site.allowed(self._request.explicit), counted_size(site, 0)
                shrinks, grows = shrinks + size - forms[0].size, grows + forms[-1].size - size
        return shrinks, grows

    def _join(self, plan: list[placement.Run]) -> None:
        """Make one section of each area in each run."""
        unit = self._program.unit
        starts, by_area = [], dict[Area, list[Section]]()
        for run in plan:
            address: int | None = run.address
            for area, members in groupby(run.members, key=lambda member: member[0]):
                parts = [part for _, piece in members for part in self._parts(piece)]
                joined = join(unit.target, parts)
                joined.name, joined.address = area.name, address
                joined.overwrites = any(part.overwrites for part in parts)
                by_area.setdefault(area, []).append(joined)
                starts.append(Start(joined, address))
                address = None
        starts += [Start(section, section.address) for section in self._program.fixed]
        unit.sections = [start.section for start in starts]
        unit.arrange = lambda origin, diagnostics: starts
        for area, (start, length) in self._program.extents.items():
            sections = [each for each in by_area[area] if not each.empty] or by_area[area]
            if start:
                start.value = label_at(sections[0].start)
            if length:
                lengths: list[Value] = [
                    label_at(each.end) - label_at(each.start) for each in sections
                ]
                length.value = reduce(add, lengths)

    def _parts(self, piece: Piece) -> Iterator[Section]:
        """The piece, after any padding that it needs. Code may run into that, so it is NOPs."""
        (section,) = piece.sections
        if section.alignment > 1:
            padding = Section(section.name, where=piece.where)
            padding.mark(piece.where, is_data=True)
            padding.add_site(
                Align(section.alignment, self._program.unit.target.nops), 0, piece.where
            )
            yield padding
        yield section
