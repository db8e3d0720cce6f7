"""Which statements of a packed program are not as the source has them.

A statement that packing makes has the source position of the one that it replaces. So the finished
program is compared with the original, position by position.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from itertools import pairwise

from spanfit.host.job import Job
from spanfit.model.classes import NamedTuple
from spanfit.model.diagnostics import Where
from spanfit.model.expr import Symbol, Value
from spanfit.model.sites import Branch
from spanfit.model.stream import Mark, Section, Unit
from spanfit.results.rows import Row, locate, rows_of


class Body(NamedTuple):
    """A shared routine, up to its return or its final jump. It may run into another one."""

    label: Symbol
    section: Section
    address: int
    size: int


class _Statement(NamedTuple):
    where: Where
    code: bytearray
    """Its fixed bytes."""
    labels: list[Symbol]


class Changes:
    """All of it is empty if packing has changed nothing. A row is named by section and address."""

    def __init__(self, job: Job) -> None:
        self.made: set[tuple[Section, int]] = set()
        """The new branches and returns, and the branches with another test or another target."""
        self.copied: set[tuple[Section, int]] = set()
        """The rows whose source position is elsewhere: new routines, and jumps turned returns."""
        self.removed: set[Where] = set()
        """The positions whose code has been dropped, replaced, or moved to a shared routine."""
        self.routines: list[Body] = []
        if job.packing and job.packing.original:
            self._job = job
            self._read(job.packing.original.unit)
            self._compare({job.copies.get(each, each) for each in job.packing.routines})

    def _read(self, unit: Unit) -> None:
        job, sections = self._job, [each for each in unit.sections if each.space == "code"]
        isa = job.target.idioms().instructions if job.target.idioms else None
        assert isa is not None
        self._return: bytes = isa.return_code
        self._labels = {job.copies.get(label) for each in sections for label in each.labels}
        self._branches = {
            (where, site, _label(job.copies.get(value) if isinstance(value, Symbol) else None))
            for each in sections
            for site, value, where in zip(each.sites, each.site_values, each.site_wheres)
            if isinstance(site, Branch)
        }
        statements = [statement for each in sections for statement in _statements(each)]
        self._returns = {each.where for each in statements if self._return in each.code}
        counts = Counter(each.where for each in statements)
        self._labelled_returns = {
            where: [job.copies.get(label, label) for label in labels]
            for where, code, labels in statements
            if labels and code == self._return and counts[where] == 1
        }
        self.removed = set(counts)
        self.removed -= {mark.where for section in job.placed for mark in section.marks()}

    def _compare(self, routines: set[Symbol]) -> None:
        kept: set[Where] = set()
        for section in (each for each in self._job.placed if each.space == "code"):
            rows = list(rows_of(self._job, section))
            self._find_routines(section, rows, routines)
            for row in rows:
                if self._was_a_jump(row):
                    self.copied.add((section, row.address))
                    self.made.add((section, row.address))
                elif self._is_made(section, row):
                    self.made.add((section, row.address))
                is_new = (section, row.address) in self.made or (
                    section,
                    row.address,
                ) in self.copied
                (self.removed if is_new else kept).add(row.where)
        self.removed -= kept

    def _was_a_jump(self, row: Row) -> bool:
        """A jump to a return becomes a copy of it, and only the return itself has its labels."""
        labels = self._labelled_returns.get(row.where, ()) if row.kind == "code" else ()
        return bool(labels) and all(locate(self._job, it)[1] != row.address for it in labels)

    def _is_made(self, section: Section, row: Row) -> bool:
        if row.kind == "branch" and row.site is not None:
            site, value = section.sites[row.site], section.site_values[row.site]
            return (row.where, site, _label(value)) not in self._branches
        return (
            (section, row.address) in self.copied
            and self._is_return(section, row)
            and row.where not in self._returns
        )

    def _find_routines(self, section: Section, rows: list[Row], routines: set[Symbol]) -> None:
        """Code that stood there already has a label of the original, or is run into."""
        addresses = {label: self._job.locate(label)[1] for label in section.labels}
        entries = {at: label for label, at in addresses.items() if label in routines}
        labelled = {at for label, at in addresses.items() if label in self._labels}
        is_run_into, is_copy, begun = False, False, list[int]()
        for row in rows:
            if row.address in entries:
                begun.append(row.address)
                is_copy = is_copy or not is_run_into
            is_copy = is_copy and row.address not in labelled
            if is_copy:
                self.copied.add((section, row.address))
            is_run_into = self._passes(section, row)
            if not is_run_into:
                end = row.address + row.size
                self.routines += (Body(entries[at], section, at, end - at) for at in begun)
                is_copy, begun = False, []

    def _passes(self, section: Section, row: Row) -> bool:
        site = None if row.site is None else section.sites[row.site]
        if isinstance(site, Branch):
            return site.kind.name != "jmp"
        if row.kind == "code" and row.instructions:
            return row.instructions[-1].flow not in ("jump", "return")
        return row.kind in ("code", "padding") and not self._is_return(section, row)

    def _is_return(self, section: Section, row: Row) -> bool:
        offset = row.address - self._job.span(section)[0]
        return self._job.contents[section][offset : offset + row.size] == self._return


def _label(value: Value | None) -> Symbol | None:
    """Packing changes no target but a plain label."""
    return value if isinstance(value, Symbol) else None


def _statements(section: Section) -> Iterator[_Statement]:
    """Those that emit something."""
    labels: dict[tuple[int, int], list[Symbol]] = {}
    for label in section.labels:
        labels.setdefault((label.offset, label.index), []).append(label)
    end = Mark(len(section.data), len(section.sites), section.where, False)
    for mark, following in pairwise([*section.marks(), end]):
        if mark[:2] != following[:2]:
            code = section.data[mark.offset : following.offset]
            yield _Statement(mark.where, code, labels.get(mark[:2], []))
