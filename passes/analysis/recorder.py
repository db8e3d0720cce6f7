"""Collects constraints, in the terms that the rules find them in: statements and addresses."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cache, cached_property
from types import MappingProxyType

from spanfit.model.classes import NamedTuple
from spanfit.model.constraints import (
    Cause,
    Constraints,
    Finding,
    KeepAddress,
    KeepSize,
    KeepTogether,
    Root,
)
from spanfit.model.diagnostics import Where
from spanfit.model.idioms import Idioms
from spanfit.model.sites import Align, Branch
from spanfit.model.stream import Place, Section, Start, Unit
from spanfit.model.target import Form
from spanfit.passes.analysis.counted import CountedLayout
from spanfit.passes.analysis.graph import Graph
from spanfit.passes.analysis.references import References


class Table(NamedTuple):
    entries: list[int]
    """The statements of the rows that are alike."""
    last: int
    """The last statement at which a row could start."""


class Recorder:
    """The layout and the graph are made when a rule first asks for them."""

    def __init__(self, unit: Unit, starts: Sequence[Start], in_detail: bool = False) -> None:
        self.unit, self.starts, self._in_detail = unit, starts, in_detail
        self.idioms: Idioms = unit.target.idioms() if unit.target.idioms else Idioms()
        self.references = References(unit, self.idioms)
        self.sizes: dict[tuple[Section, int], KeepSize] = {}
        self.openings: tuple[Place, ...] | None = None
        self.tables: dict[int, Table] = {}
        """By each jump but the last, the tables that have been kept."""
        self.together: list[tuple[int, int, Cause]] = []
        """The first and the last statement of each stretch that stays in one piece."""
        self._addresses: dict[Place, KeepAddress] = {}
        self._kept_up_to: dict[tuple[int, bool], int] = {}
        """How far `keep_address` has come in each run, with generic branches and without."""
        self._first_recounted = cache(self._find_recounted)
        self.roots: dict[int, Cause] = {}
        self._findings: list[Finding] = []
        self._rigid: dict[Where, str] = {}

    @cached_property
    def layout(self) -> CountedLayout:
        return CountedLayout(self.starts)

    @cached_property
    def graph(self) -> Graph:
        tables = self.layout, self.references.all, self.idioms
        return Graph(self.unit, self.starts, *tables, self._in_detail)

    def error(self, where: Where, message: str) -> None:
        self._findings.append(Finding(True, where, message))

    def warning(self, where: Where, message: str) -> None:
        self._findings.append(Finding(False, where, message))

    # Sizes

    def keep_size(self, section: Section, index: int, cause: Cause, form: Form | None) -> None:
        """Keep a branch at the size of `form`, or at its counted size. The first cause stands."""
        branch = section.sites[index]
        if isinstance(branch, Branch) and len(branch.kind.forms) > 1:
            if (section, index) not in self.sizes:
                form = form or branch.written or self.layout.forms[section][index]
                alike = tuple(each for each in branch.kind.forms if each.size == form.size)
                self.sizes[section, index] = KeepSize((form,) if branch.written else alike, cause)

    def keep_sizes(self, numbers: Iterable[int], cause: Cause, generic: bool = True) -> None:
        """Without `generic`, only the branches whose form is written."""
        for number in numbers:
            section, first, _ = self.graph.statements[number].place
            for index in range(max(first, 0), self.graph.end_of(number).index):
                site = section.sites[index]
                if isinstance(site, Branch) and (generic or site.written):
                    self.keep_size(section, index, cause, None)

    def freeze(self, number: int, low: int, high: int, cause: Cause) -> None:
        """Keep the distances between the addresses `low..high`, in the run of a statement."""
        graph = self.graph
        first, last = graph.nearest(number, low), graph.nearest(number, high)
        if self._frozen.find(0, first, last + (graph.statements[last].address < high)) < 0:
            return
        low = self._aligned_start(first, last, low)
        while first <= last:
            section = graph.statements[first].place.section
            for index in self.layout.sites_in(section, low, high):
                self.keep_size(section, index, cause, None)
            first = graph.numbers[section].stop if section in graph.numbers else first + 1
        first = graph.nearest(number, low)
        self.keep_together(first, last, cause)
        inside = first + (graph.statements[first].address < low)
        self._frozen[inside:last] = b"\1" * (last - inside)

    def freeze_decoded(self, number: int, cause: Cause) -> None:
        """If a statement was decoded from an object, freeze all that was decoded with it.

        Behind data that was taken for code, even the starts of instructions may be wrong.
        """
        statement = self.graph.statements[number]
        decoded = self.graph.authorship.decoded(statement.where)
        if decoded and decoded.part not in self._rigid:
            self._rigid[decoded.part] = cause.text
            low, high = map(self.layout.address, self.layout.part(statement.place))
            self.freeze(number, low, high - 1, cause)
            self.keep_sizes([self.graph.nearest(number, high - 1)], cause)

    @cached_property
    def _frozen(self) -> bytearray:
        """Set for each statement that is frozen whole, and is kept with the next."""
        return bytearray(len(self.graph.statements))

    def _aligned_start(self, first: int, last: int, low: int) -> int:
        """The size of an alignment depends on all the code since the last one that is as wide."""
        graph = self.graph
        section, index, _ = place = graph.statements[first].place
        stop = graph.end_of(last).index if last in graph.numbers.get(section, ()) else None
        inside = (each for each in section.sites[max(index, 0) : stop] if isinstance(each, Align))
        widest = max((each.boundary for each in inside), default=1)
        if widest == 1:
            return low
        start = self.layout.part(place)[0]
        for before in reversed(range(start.index, index)):
            site = section.sites[before]
            if isinstance(site, Align) and site.boundary >= widest and site.max_skip is None:
                start = Place(section, before + 1, section.site_offsets[before])
                break
        return min(low, self.layout.address(start))

    # Places

    def keep_together(self, one: int, other: int, cause: Cause) -> None:
        """Keep two statements, and all between them, together and in order."""
        if one != other:
            self.together.append((min(one, other), max(one, other), cause))

    def keep_as_far_as(self, number: int, address: int, cause: Cause) -> None:
        """Keep a statement together with the byte at `address`, or else with its run's edge."""
        self.keep_together(number, self.graph.nearest(number, address), cause)

    def keep_behind_all(self, number: int, cause: Cause) -> None:
        """Keep a statement behind all that comes before it in its run, which may still shrink."""
        self.keep_together(self.graph.run_of(number).start, number, cause)

    def keep_address(self, number: int, address: int, cause: Cause, generic: bool = True) -> None:
        """Keep a statement at an address, by keeping the size of all before it in its run."""
        start = self.graph.run_of(number).start
        done = self._kept_up_to.get((start, generic), start)
        self.keep_sizes(range(done, number), cause, generic)
        self._kept_up_to[start, generic] = max(done, number)
        self.keep_behind_all(number, cause)
        self.keep_alive(number, cause)
        if generic and (self.unit.origins or number <= self._first_recounted(start)):
            place = self.graph.statements[number].place
            self._addresses.setdefault(place, KeepAddress(place, address, cause))

    def _find_recounted(self, start: int) -> int:
        """The first branch of a run that a literal offset shows was counted in another form."""
        run = self.graph.run_of(start)
        for number in run:
            statement = self.graph.statements[number]
            size = self.sizes.get(statement.place[:2]) if statement.branch else None
            if size and size.forms[0].size != statement.size:
                return number
        return run.stop

    def keep_alive(self, number: int, cause: Cause) -> None:
        self.roots.setdefault(number, cause)

    def finish(self) -> Constraints:
        roots = (Root(self.graph.statements[n].place, cause) for n, cause in self.roots.items())
        tables = tuple(self._spans()), tuple(self._addresses.values()), tuple(roots)
        sizes, rigid = MappingProxyType(self.sizes), MappingProxyType(self._rigid)
        return Constraints(sizes, *tables, tuple(self._findings), (), self.openings, rigid)

    def _spans(self) -> Iterable[KeepTogether]:
        before: dict[Section, tuple[int, int]] = {}
        size = sites = 0
        for start in self.starts:
            before[start.section] = size, sites
            size, sites = size + len(start.section.data), sites + len(start.section.sites)

        def position(place: Place) -> tuple[int, int]:
            size, sites = before[place.section]
            return size + place.offset, sites + max(place.index, 0)

        for first, last, cause in dict.fromkeys(self.together):
            run, statements = self.graph.run_of(first), self.graph.statements
            low = statements[first].place
            high = statements[last].place if last in run else self.graph.end_of(run[-1])
            (low_size, low_sites), (high_size, high_sites) = position(low), position(high)
            extent = high_size - low_size, high_sites - low_sites
            yield KeepTogether(low, high if last in run else None, cause, extent)
