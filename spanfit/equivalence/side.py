"""One of the two programs, read instruction by instruction from its stream."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Container, Iterable, Sequence
from functools import cache
from typing import NamedTuple

from spanfit.model.constraints import KeepWhole
from spanfit.model.diagnostics import BadInput, Where
from spanfit.model.effects import Effect, InstructionSet
from spanfit.model.evaluate import Evaluator
from spanfit.model.expr import Symbol, Value, can_be_replaced
from spanfit.model.sites import Align, Branch
from spanfit.model.stream import Fixup, Place, Section, place_of

_LONGEST_RUN = 1024
"""A longer run of plain bytes is read in parts, so that the search for its end is short."""


class Item(NamedTuple):
    """A branch to `value`, or else an instruction that is `code`."""

    place: Place
    after: Place
    fixups: list[Fixup]
    branch: Branch | None = None
    value: Value = 0
    code: bytes = b""
    effect: Effect | None = None

    @property
    def name(self) -> str:
        return self.branch.kind.name if self.branch else ""


class Side:
    def __init__(
        self,
        runs: Iterable[Sequence[Section]],
        whole: Iterable[KeepWhole],
        isa: InstructionSet,
        is_object: bool,
    ) -> None:
        """Each of the `runs` has the sections that follow each other from one address."""
        self._isa, self._is_object = isa, is_object
        self._next: dict[Section, Section | None] = {}
        for run in runs:
            self._next.update(zip(run, [*run[1:], None]))
        self._homes = set(filter(_holds_code, self._next))
        self._whole: dict[Section, list[KeepWhole]] = {section: [] for section in self._next}
        for each in whole:
            self._whole[each.low.section].append(each)
        for stretches in self._whole.values():
            stretches.sort(key=lambda each: each.low)
        self._lows = {key: [each.low for each in its] for key, its in self._whole.items()}
        self._fixups = {
            key: sorted(key.fixups, key=lambda it: (it.sites, it.offset)) for key in self._next
        }
        self._fields = {
            key: [(it.sites, it.offset) for it in its] for key, its in self._fixups.items()
        }
        self._masks = cache(self._find_masks)
        self._arrivals: dict[Place, Place | None] = {}
        self._evaluate = Evaluator(lambda label: (label, 0))

    def has(self, label: Symbol) -> bool:
        """Whether a label is in the program's code memory."""
        return label.section in self._homes

    def is_beyond_code(self, place: Place) -> bool:
        """Whether control that comes to a place has run off the end of the program."""
        return place == place.section.end or not _holds_code(place.section)

    def whole_at(self, place: Place) -> KeepWhole | None:
        lows = self._lows[place.section]
        after = bisect_right(lows, place) if lows else 0
        found = self._whole[place.section][after - 1] if after else None
        return found if found and place < found.high else None

    def fixups_in(self, low: Place, high: Place) -> list[Fixup]:
        fields = self._fields[low.section]
        first = bisect_left(fields, low[1:])
        if first == len(fields) or fields[first] >= high[1:]:
            return []
        return self._fixups[low.section][first : bisect_left(fields, high[1:], first)]

    def plain_bytes(self, place: Place) -> bytes:
        """Those from a place up to the next site, field, label, or stretch that stays whole."""
        section, index, offset = place
        stop = section.site_offsets[index] if 0 <= index < len(section.sites) else len(section.data)
        if index < 0 or offset == stop:
            return b""
        special, labelled = self._masks(section)
        stop = min(stop, offset + _LONGEST_RUN)
        if (found := special.find(1, offset, stop)) >= 0:
            stop = found
        if (found := labelled.find(1, offset + 1, stop)) >= 0:
            stop = found
        return bytes(section.data[offset:stop])

    def _find_masks(self, section: Section) -> tuple[bytearray, bytearray]:
        """For each fixed byte, whether it starts a field or stays whole, and if it has a label."""
        size = len(section.data)
        special, labelled = bytearray(size + 1), bytearray(size + 1)
        for whole in self._whole[section]:
            low, high = whole.low.offset, whole.high.offset
            special[low:high] = b"\1" * (high - low)
        for fixup in section.fixups:
            special[min(fixup.offset, size)] = 1
        for label in section.labels:
            labelled[min(label.offset, size)] = 1
        return special, labelled

    def is_at_a_call(self, place: Place, labels: Container[Value]) -> bool:
        section, index, offset = place
        if not 0 <= index < len(section.sites) or section.site_offsets[index] != offset:
            return False
        site, value = section.sites[index], section.site_values[index]
        return isinstance(site, Branch) and site.kind.name == "call" and value in labels

    def may_return(self, place: Place) -> bool:
        """A quick test, of the bytes alone."""
        return place.section.data.startswith(self._isa.return_code, place.offset)

    def goal(self, item: Item) -> Place | None:
        """Where a branch is sure to go."""
        return self._goal(item.branch, item.value) if item.branch else None

    def _goal(self, branch: Branch, label: Value) -> Place | None:
        if not (isinstance(label, Symbol) and label.section in self._homes):
            return None
        is_open = self._is_object and can_be_replaced(label, branch.field is not None)
        return None if is_open else place_of(label)

    def arrive(self, place: Place, only: Container[Value] | None = None) -> Place | None:
        """Go on to where something is done, past alignments, the ends of sections, and jumps.

        Return None for an endless loop of jumps. With `only`, follow just the jumps to those.
        """
        if self._idle_step(place, only) is None:
            return place
        known, path = self._arrivals if only is None else {}, dict[Place, None]()
        while place not in known and place not in path:
            following = self._idle_step(place, only)
            if following is None:
                break
            path[place], place = None, following
        found = None if place in path else known.get(place, place)
        known.update(dict.fromkeys(path, found))
        return found

    def _idle_step(self, place: Place, only: Container[Value] | None) -> Place | None:
        section, index, offset = place
        if index < 0:
            return section.start
        if index == len(section.sites):
            following = self._next[section] if offset == len(section.data) else None
            return following.start if following else None
        if section.site_offsets[index] != offset:
            return None
        site = section.sites[index]
        if isinstance(site, Branch):
            value = section.site_values[index]
            is_followed = site.kind.name == "jmp" and (only is None or value in only)
            return self._goal(site, value) if is_followed and not self.whole_at(place) else None
        is_padding = isinstance(site, Align) and not self.whole_at(place)
        return Place(section, index + 1, offset) if is_padding else None

    def read(self, place: Place) -> Item | None:
        """None where there is no instruction."""
        section, index, offset = place
        stop = section.site_offsets[index] if index < len(section.sites) else len(section.data)
        if offset == stop:
            site = section.sites[index] if index < len(section.sites) else None
            if not isinstance(site, Branch):
                return None
            after = Place(section, index + 1, offset)
            return Item(
                place, after, self.fixups_in(place, after), site, section.site_values[index]
            )
        code = bytes(section.data[offset : min(offset + self._isa.longest, stop)])
        effect = self._isa.decode(code)
        if effect is None:
            return None
        after = Place(section, index, offset + effect.size)
        code, fixups = code[: effect.size], self.fixups_in(place, after)
        if fixups:
            effect = self._isa.decode(self._filled_in(code, offset, fixups)) or effect
        return Item(place, after, fixups, None, 0, code, effect)

    def _filled_in(self, code: bytes, start: int, fixups: list[Fixup]) -> bytes:
        """An operand that is a name may stand for a register, such as the stack pointer."""
        filled = bytearray(code)
        for each in fixups:
            if each.field.size == 1 and (number := self.number(each.value)) is not None:
                filled[each.offset - start] = (number + each.addend) % 256
        return bytes(filled)

    def number(self, value: Value) -> int | None:
        """What a value is, if no layout can change that."""
        if isinstance(value, Symbol) and value.value is None:
            return None
        try:
            result = self._evaluate(value)
        except BadInput:
            return None
        return result if isinstance(result, int) else None


def _holds_code(section: Section) -> bool:
    return section.space == "code" and section.loaded and section.has_bytes


def line_of(place: Place) -> Where:
    marks = (it for it in place.section.marks() if (it.sites, it.offset) <= place[1:])
    return max(marks, key=lambda mark: (mark.sites, mark.offset), default=place.section).where
