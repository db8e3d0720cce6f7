"""Says where in a listing the lines go that emit nothing, such as comments.

A listing runs in the order of addresses, which `org`, linking and reordering make another than
that of the source. A line with an address, be it a statement, a label, or the call or include that
leads to one, is an *anchor*. Any other line goes before the next anchor of its file, or else after
the last.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

from spanfit.host.job import Job
from spanfit.model.diagnostics import Where
from spanfit.model.expr import Symbol
from spanfit.model.stream import Section
from spanfit.results.rows import Row, input_of, was_placed


class Quote(NamedTuple):
    number: str
    text: str
    address: int | None = None


class SourceLines:
    def __init__(
        self, job: Job, statements: Mapping[Section, Sequence[Row]], removed: Collection[Where]
    ) -> None:
        self.file: str | None = None
        """The one that was last named."""
        self._job, self._sources = job, job.diagnostics.sources
        self._emitting = {r.where for rows in statements.values() for r in rows if not r.in_block}
        labels = (each for section in job.placed for each in section.labels)
        defining = {each.where for each in labels if was_placed(job, each) and self.shows(each)}
        lines = (at for where in self._emitting | defining for at in self._sources.ancestry(where))
        self._anchors = {at for at in lines if self._sources.text(at)}
        outer = {at for where in removed for at in self._sources.ancestry(where)}
        self._removed = {*removed, *(outer - self._anchors)}
        self._waiting = set(self._anchors)
        last = {id(self._sources.source(at)): at for at in sorted(self._anchors)}
        self._last = set(last.values())

    def shows(self, label: Symbol) -> bool:
        """Whether a source line starts with it."""
        return bool(label.name) and self._sources.text(label.where).lstrip().startswith(label.name)

    def number(self, where: Where) -> str:
        """A line of a macro or an include has a plus, and one that packing removed a minus."""
        source, line = self._sources.source(where), self._sources.line(where)
        sign = "-" if where in self._removed else "+" if source.parent else " "
        return "" if source.is_binary or not line else f"{line}{sign}"

    def enter(self, row: Row) -> Iterator[Quote]:
        """The name of an object, when a statement is the first of a run from it."""
        if row.in_block or not self._sources.source(row.where).lines:
            yield from self._name(input_of(self._job, row.where))

    def before(self, row: Row) -> Iterator[Quote]:
        if not row.in_block and self._sources.source(row.where).lines:
            yield from self._up_to(row.where)

    def label(self, label: Symbol, address: int, following: Where) -> Iterator[Quote]:
        """Its line, unless that comes with a statement."""
        where = label.where
        if where in self._waiting and where not in self._emitting:
            yield from self._up_to(where)
            yield Quote(self.number(where), self._sources.text(where), address)
            yield from self.after(where, following)

    def after(self, where: Where, following: Where) -> Iterator[Quote]:
        """The rest of each source that `where` is the last anchor of, and `following` leaves."""
        for at in self._sources.ancestry(where):
            if at in self._last and at not in self._sources.ancestry(following):
                self._last.remove(at)
                source = self._sources.source(at)
                left = len(source.lines) - (self._sources.line(at) - source.first_line + 1)
                yield from self._lines(range(at + 1, at + 1 + left - (not source.lines[-1])))

    def _up_to(self, where: Where) -> Iterator[Quote]:
        """What comes before an anchor, with the calls and includes that lead to it."""
        for at in reversed(self._sources.ancestry(where)):
            if at in self._waiting:
                self._waiting.remove(at)
                first = at
                # Ends: an anchor is a line of its source, and line 0 comes before the first.
                while self._sources.line(first - 1) and first - 1 not in self._anchors:
                    first -= 1
                yield from self._lines(range(first, at + (at != where)))
        yield from self._name(self._sources.source(where).name)

    def _lines(self, wheres: range) -> Iterator[Quote]:
        for where in wheres:
            yield from self._name(self._sources.source(where).name)
            yield Quote(self.number(where), self._sources.text(where))

    def _name(self, file: str) -> Iterator[Quote]:
        if file != self.file:
            self.file = file
            yield Quote("", f"; ==== {file}")
