"""The half of the editor that passes use: it builds a changed copy, and leaves the unit alone."""

from __future__ import annotations

from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Collection, Iterable, Mapping
from copy import copy
from itertools import chain
from operator import attrgetter, itemgetter
from types import MappingProxyType

from spanfit.model.classes import replace
from spanfit.model.constraints import Constraints, KeepWhole
from spanfit.model.diagnostics import Where
from spanfit.model.editor import label_at, move_label
from spanfit.model.expr import Symbol, Value, substitute, symbols_in
from spanfit.model.line_rows import LineRows, Slice
from spanfit.model.sites import Align, Branch
from spanfit.model.stream import Anchor, Fixup, Place, Section, Start, Unit, counts, place_of

_SITE = 1 << 40
"""A place is searched for by one number, in which a site counts as so many bytes."""


_Move = tuple[int, Section, int, int]
"""The key of a slice's start, its new section, and by how many sites and bytes it has moved."""
_old_start = itemgetter(0)


def _key(anchor: Anchor) -> int:
    return anchor.index * _SITE + anchor.offset


class Tables:
    """A section's tables, sorted so that a slice of each is quick to find."""

    def __init__(self, section: Section) -> None:
        self.labels = sorted(section.labels, key=_key)
        self.parts = sorted(section.parts, key=_key)
        self.fixups = sorted(section.fixups, key=attrgetter("sites", "offset"))
        self.marks = section.raw_marks
        if section.packed_marks or section.implied_marks:
            self.marks = counts(chain.from_iterable(section.marks()))
        self.label_keys = list(map(_key, self.labels))
        self.part_keys = list(map(_key, self.parts))
        self.fixup_keys = [fixup.sites * _SITE + fixup.offset for fixup in self.fixups]
        marks = zip(self.marks[::4], self.marks[1::4])
        self.mark_keys = [sites * _SITE + offset for offset, sites in marks]
        self.end = _key(section.end)

    def span(self, low: Place, high: Place, with_end: bool) -> tuple[int, int]:
        """The keys of `low..high`. With `with_end`, one that ends the section has all the rest."""
        stop = _key(high)
        return _key(low), (stop + _SITE * _SITE if with_end and stop == self.end else stop)


def _within(keys: list[int], low: int, high: int) -> slice:
    return slice(bisect_left(keys, low), bisect_left(keys, high))


def _shifted(numbers: array[int], by: int) -> array[int]:
    return counts([each + by for each in numbers]) if by else numbers


def _past_padding(low: Place, high: Place) -> Place:
    section, index, offset = low
    while index < high.index and section.site_offsets[index] == offset:
        if not isinstance(section.sites[index], Align):
            break
        index += 1
    return Place(section, index, offset)


def discard(unit: Unit) -> None:
    """Empty a copy that nothing will read again, so that the next one can have its memory.

    Labels and sections refer to each other, and a command runs with no garbage collection.
    """
    for section in unit.sections:
        section.labels, section.parts, section.fixups, section.site_values = [], [], [], []
        section.data, section.raw_marks = bytearray(), counts()


class Copy:
    """Builds a new unit from slices of an old one, in any order, and from new branches.

    A label belongs to its section, so the copy has symbols of its own, and every expression is
    rewritten to name those. Slices of one section that end up apart become sections of their own.
    """

    def __init__(
        self, unit: Unit, starts: Iterable[Start], tables: Mapping[Section, Tables] | None = None
    ) -> None:
        """Whoever makes several copies of one unit can hand each the same `tables`."""
        self.symbols: dict[Symbol, Symbol] = {}
        """The copy of each of the old unit's symbols."""
        self._unit = unit
        self._given = {start.section: start for start in starts}
        self._tables = tables or {section: Tables(section) for section in self._given}
        self._starts: list[Start] = []
        self._pieces: dict[Section, list[Section]] = {section: [] for section in self._given}
        self._moves: dict[Section, list[_Move]] = {each: [] for each in self._given}
        self._slices: dict[Section, list[Slice]] = {each: [] for each in self._given}
        self._source: Section | None = None
        self._part: Symbol | None = None
        self._unfinished: list[Symbol] = []

    def take(self, low: Place, high: Place, with_end: bool = True) -> None:
        """Append the slice `low..high` of a section.

        A slice from the section's `lead` starts as the section did, at its address or boundary.
        One that goes up to the section's end takes the labels there, if `with_end` is set.
        """
        section, is_lead = low.section, low.index < 0
        if is_lead or section is not self._source:
            self._open(self._given[section] if is_lead else Start(section))
        new, tables = self._starts[-1].section, self._tables[section]
        begin = section.start if is_lead else low
        sites, offset = len(new.sites) - begin.index, len(new.data) - begin.offset
        self._moves[section].append((_key(low), new, sites, offset))
        # Padding is nobody's, so it does not keep the line of dropped code alive.
        code = _past_padding(begin, high)
        if code < high or begin == high:
            self._slices[section].append(Slice(code[1:], high[1:], sites, offset))
        span = tables.span(low, high, with_end)
        if tables.parts:
            self._continue_part(new, tables, _key(begin))
            for self._part in tables.parts[_within(tables.part_keys, *span)]:
                new.parts.append(self._copy(self._part))
        for label in tables.labels[_within(tables.label_keys, *span)]:
            move_label(self._copy(label), Place(new, label.index + sites, label.offset + offset))
        if begin != high:
            self.repeat(begin, high)

    def repeat(self, low: Place, high: Place) -> None:
        """Append the statements in `low..high` of any section, without their labels."""
        section, first, start = low
        _, stop, end = high
        new, tables = self._starts[-1].section, self._tables[section]
        sites, offset = len(new.sites) - first, len(new.data) - start
        span = tables.span(low, high, low < high)
        fixups = tables.fixups[_within(tables.fixup_keys, *span)]
        for at, index, field, value, where, addend in fixups:
            new.fixups.append(
                Fixup(at + offset, index + sites, field, self._value(value), where, addend)
            )
        marked = _within(tables.mark_keys, *span)
        marks = tables.marks[4 * marked.start : 4 * marked.stop]
        marks[::4], marks[1::4] = _shifted(marks[::4], offset), _shifted(marks[1::4], sites)
        new.raw_marks += marks
        new.data += section.data[start:end]
        if first < stop:
            new.sites += section.sites[first:stop]
            new.site_offsets += _shifted(section.site_offsets[first:stop], offset)
            new.site_values += map(self._value, section.site_values[first:stop])
            new.site_wheres += section.site_wheres[first:stop]

    def label(self, symbol: Symbol) -> None:
        """Define the copy of a symbol here. It may be one that the old unit does not have."""
        move_label(self._copy(symbol), self.here())

    def emit(self, code: bytes, where: Where) -> None:
        new = self._starts[-1].section
        new.mark(where)
        new.data += code

    def branch(self, site: Branch, value: Value, where: Where) -> None:
        new = self._starts[-1].section
        new.mark(where)
        new.add_site(site, self._value(value), where)

    def change_branch(self, site: Branch, value: Value) -> None:
        """Change the last site, and keep its operands' fields."""
        new = self._starts[-1].section
        new.sites[-1], new.site_values[-1] = site, self._value(value)

    def here(self) -> Place:
        return self._starts[-1].section.end

    def finish(self, dropped: Collection[Symbol] = (), keeps_order: bool = False) -> Unit:
        """The `dropped` symbols lose their names, and the checks that need them go too."""
        old, starts = self._unit, self._starts
        unit = copy(old)
        unit.sections = [new for section in old.sections for new in self._pieces.get(section, ())]
        unit.section = unit.sections[0]
        known, copied = self.symbols.get, self._copy
        unit.symbols = [known(it) or copied(it) for it in old.symbols if it not in dropped]
        names = old.names.items()
        unit.names = {key: known(it) or copied(it) for key, it in names if it not in dropped}
        unit.checks = [
            check._replace(value=self._value(check.value))
            for check in old.checks
            if not dropped or not any(each in dropped for each in symbols_in(check.value))
        ]
        unit.exports = [(self._copy(it), where) for it, where in old.exports if it not in dropped]
        labels = old.cost_labels.items()
        unit.cost_labels = {name: self._copy(it) for name, it in labels if it not in dropped}
        unit.declared, unit.origins, unit.members = [], {}, []
        unit.arrange = lambda origin, diagnostics: starts
        # Ends: a symbol is queued once, and a chain of equates may outrun Python's stack.
        for symbol in self._unfinished:
            new = self.symbols[symbol]
            if symbol.value is not None:
                new.value = self._value(symbol.value)
            if symbol in dropped:
                new.name = ""
            elif symbol.linkage:
                # A function may now be in pieces, and a flat image has no use for its size.
                size = symbol.linkage.size
                size = self._value(size) if keeps_order or isinstance(size, int) else 0
                new.linkage = replace(symbol.linkage, size=size)
        for moves in self._moves.values():
            moves.sort(key=_old_start)
        self._move_line_rows(unit)
        return unit

    def _move_line_rows(self, unit: Unit) -> None:
        """Only code that keeps its order has any."""
        tables = [each for each in unit.sections if each.describes_code]
        if not any(LineRows in map(type, section.sites) for section in tables):
            return
        anchors = {new: old for old, new in self.symbols.items() if old.section in self._slices}
        for section in tables:
            for index, (site, new) in enumerate(zip(section.sites, section.site_values)):
                if isinstance(site, LineRows) and isinstance(new, Symbol) and new in anchors:
                    old = place_of(anchors[new])
                    slices = self._slices[old.section]
                    section.sites[index] = site.moved(old[1:], (new.index, new.offset), slices)

    def carry(self, constraints: Constraints) -> Constraints:
        """The same constraints, on the finished copy."""
        sizes = {}
        for (section, index), size in constraints.sizes.items():
            place = self._moved(Place(section, index, section.site_offsets[index]))
            sizes[place.section, place.index] = size
        moved = self._moved
        together = (
            each._replace(first=moved(each.first), last=each.last and moved(each.last))
            for each in constraints.together
        )
        addresses = (each._replace(place=moved(each.place)) for each in constraints.addresses)
        roots = (root._replace(place=self._moved(root.place)) for root in constraints.roots)
        tables = tuple(together), tuple(addresses), tuple(roots)
        whole = tuple(map(self._moved_whole, constraints.whole))
        findings, rigid = constraints.findings, constraints.rigid
        return Constraints(MappingProxyType(sizes), *tables, findings, whole, rigid=rigid)

    def _moved_whole(self, whole: KeepWhole) -> KeepWhole:
        old, new = whole.low, self._moved(whole.low)
        index, offset = whole.high.index - old.index, whole.high.offset - old.offset
        high = Place(new.section, new.index + index, new.offset + offset)
        return whole._replace(low=new, high=high)

    def _moved(self, anchor: Anchor) -> Place:
        assert anchor.section is not None
        moves = self._moves[anchor.section]
        _, new, sites, offset = moves[bisect_right(moves, _key(anchor), key=_old_start) - 1]
        return Place(new, anchor.index + sites, anchor.offset + offset)

    def _open(self, start: Start) -> None:
        section = start.section
        new = replace(
            section,
            data=bytearray(),
            sites=[],
            site_offsets=counts(),
            site_values=[],
            site_wheres=counts(),
            labels=[],
            parts=[],
            fixups=[],
            raw_marks=counts(),
            packed_marks=[],
        )
        self._starts.append(start._replace(section=new))
        self._pieces[section].append(new)
        self._source, self._part = section, None

    def _continue_part(self, new: Section, tables: Tables, key: int) -> None:
        """The map is to say which input a slice is from, wherever in that input it starts."""
        position = bisect_right(tables.part_keys, key) - 1
        if position >= 0 and tables.part_keys[position] != key:
            if tables.parts[position] is not self._part:
                self._part = tables.parts[position]
                new.parts.append(label_at(new.end, self._part.where))

    def _copy(self, symbol: Symbol) -> Symbol:
        new = self.symbols.get(symbol)
        if new is None:
            new = self.symbols[symbol] = Symbol(symbol.name)
            new.where = symbol.where
            self._unfinished.append(symbol)
        return new

    def _value(self, value: Value) -> Value:
        if type(value) is Symbol:
            return self.symbols.get(value) or self._copy(value)
        return value if type(value) is int else substitute(value, self._copy)
