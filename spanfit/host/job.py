"""One run of the pipeline over a unit: what was asked for, and what the passes have found.

Passes write here and leave the unit alone, so that a unit can be assembled many times.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

from spanfit.model.classes import NamedTuple, dataclass, replace
from spanfit.model.constraints import Constraints, KeepSize
from spanfit.model.diagnostics import Where, count
from spanfit.model.evaluate import Evaluator, Result
from spanfit.model.expr import Symbol, Value
from spanfit.model.layout import Layout, Problem
from spanfit.model.line_rows import END_SEQUENCE, LineRows
from spanfit.model.packing import Packing
from spanfit.model.stream import Section, Unit
from spanfit.model.target import Field, Form

if TYPE_CHECKING:
    from spanfit.host.hooks import Format
    from spanfit.host.session import Session


@dataclass(frozen=True)
class Request:
    """The caller's choices. None leaves one to the config, or to the source."""

    format: str = "bin"
    strategy: str | None = None
    origin: int | None = None
    explicit: str | None = None
    pin: tuple[str, ...] = ()
    entry: str | None = None
    code_size: int | None = None
    reorder: bool = False
    pack: bool = False
    to_fit: bool = False
    """Pack only as far as the program needs to fit."""
    keep: tuple[str, ...] = ()
    only_members: bool = False
    """Reordering may move only the members of libraries, each as a whole."""
    xdata_size: int | None = None

    def packed(self, pack: bool, keep: str | Iterable[str], to_fit: bool = False) -> Request:
        kept = (keep,) if isinstance(keep, str) else tuple(keep)
        return replace(self, pack=pack or to_fit, to_fit=to_fit, keep=kept)


class Placed(NamedTuple):
    """A section's part of the problem: its site `i` is the problem's site `first + i`.

    `base` counts the fixed bytes of the sections before it. `bytes` and `sites` count its own,
    as they were: a `Program` may grow after it has been assembled.
    """

    first: int
    base: int
    floating: bool
    bytes: int
    sites: int


class Unresolved(NamedTuple):
    """A field of an object that is left to a linker. `offset` is from the section's start."""

    section: Section
    offset: int
    field: Field
    value: Result
    addend: int
    where: Where


class Extent(NamedTuple):
    """A run of emitted bytes."""

    start: int
    end: int
    section: Section


class Job:
    problem: Problem
    """Set by the pass "labels", along with `placed` and `deferred`."""

    def __init__(self, unit: Unit, session: Session, request: Request) -> None:
        self.unit = unit
        self.session = session
        self.request = request
        self.target = unit.target
        self.diagnostics = unit.diagnostics.copy()
        self.format: Format = session.plugins.formats.get(request.format)
        self.strategy = session.strategy(self.target.name, request.strategy)

        self.copies: dict[Symbol, Symbol] = {}
        """If a pass has replaced `unit` with a copy, the copy of each of the caller's symbols."""
        self.constraints: Constraints | None = None
        """Set by the pass "labels", or by an earlier one that has changed the program."""
        self.packing: Packing | None = None
        self.draft: object = None
        """The program as the packing passes hand it on to each other."""
        self.wanted: int | None = None
        """The bytes after which a packing pass may stop."""
        self.excess = 0
        """If the program does not fit, by how many bytes."""
        self.placed: dict[Section, Placed] = {}
        self.deferred: dict[int, Form] = {}
        """The sites whose target the problem cannot express, each with the form that it takes."""
        self.computed: dict[int, tuple[Section, int]] = {}
        """The pads whose size is an expression, and where each is in the stream."""
        self.layout: Layout | None = None
        """Set by the pass "displacement"."""
        self.contents: dict[Section, bytearray] = {}
        self.unresolved: list[Unresolved] = []
        """Both set by the pass "encode"."""
        self.seconds: dict[str, float] = {}
        """By pass."""
        self._line_programs: dict[LineRows, tuple[Sequence[int], bytes]] = {}

    def fork(self) -> Job:
        """Another job that goes on from here. This one must not have been laid out yet."""
        other = Job(self.unit, self.session, self.request)
        other.diagnostics, other.strategy = self.diagnostics.copy(), self.strategy
        other.copies, other.constraints, other.packing = self.copies, self.constraints, self.packing
        other.seconds = dict(self.seconds)
        return other

    def overflow(self, size: int) -> str:
        """Note that something takes so many bytes too much, and return that for a message."""
        self.excess = max(self.excess, size)
        return count(size, "byte")

    @property
    def pins(self) -> Mapping[tuple[Section, int], KeepSize]:
        """The branches that keep their size, by section and index."""
        assert self.constraints is not None
        return self.constraints.sizes

    @property
    def shift(self) -> Sequence[int]:
        assert self.layout is not None
        return self.layout.shift

    def address(self, section: Section, offset: int, index: int) -> int:
        """The papers' sigma: the address of a place in the stream."""
        placed = self.placed[section]
        return placed.base + offset + self.shift[placed.first + index]

    def span(self, section: Section) -> tuple[int, int]:
        placed = self.placed[section]
        return self.address(section, 0, 0), self.address(section, placed.bytes, placed.sites)

    def locate(self, label: Symbol) -> tuple[Hashable, int]:
        """See `spanfit.model.evaluate`."""
        section = label.section
        assert section is not None
        first, base, floating, _, _ = self.placed[section]
        return section if floating else None, base + label.offset + self.shift[first + label.index]

    def evaluator(self) -> Evaluator:
        """Good for as long as the layout stays as it is."""
        shift = self.shift
        homes = {
            it: (it if at.floating else None, at.base, at.first) for it, at in self.placed.items()
        }

        def locate(label: Symbol) -> tuple[Hashable, int]:
            group, base, first = homes[label.section]  # type: ignore[index]
            return group, base + label.offset + shift[first + label.index]

        return Evaluator(locate)

    def line_program(self, rows: LineRows, anchor: Value) -> bytes:
        """The bytes of some rows in the current layout. A linker may have dropped their code."""
        if not isinstance(anchor, Symbol) or anchor.section not in self.placed:
            return END_SEQUENCE
        first = self.placed[anchor.section].first + anchor.index
        shifts = self.shift[first : first + rows.sites + 1]
        known = self._line_programs.get(rows)
        if known is None or known[0] != shifts:
            known = self._line_programs[rows] = shifts, rows.encode(shifts)
        return known[1]

    def site_in_stream(self, site: int) -> tuple[Section, int]:
        """The section and index of one of the problem's sites."""
        section = next(each for each in reversed(self.placed) if self.placed[each].first <= site)
        return section, site - self.placed[section].first

    def form(self, site: int) -> Form:
        assert self.layout is not None
        return self.deferred.get(site) or self.problem.forms[site][self.layout.choice[site]]

    def extents(self) -> Iterator[Extent]:
        """What a loader puts in code memory: the placed sections, less their gaps."""
        pads = self.problem.pads
        gaps = iter([site for site, pad in pads.items() if not pad.emitted])
        gap = next(gaps, None)
        for section, (first, _, floating, _, sites) in self.placed.items():
            start, end = self.span(section)
            edges = [start]
            while gap is not None and gap < first + sites:
                if gap >= first:
                    offset = self.problem.offsets[gap]
                    edges += (offset + self.shift[gap], offset + self.shift[gap + 1])
                gap = next(gaps, None)
            edges.append(end)
            if section.has_bytes and section.space == "code" and not floating:
                runs = zip(edges[::2], edges[1::2])
                yield from (Extent(low, high, section) for low, high in runs if high > low)
