"""Splits a section into statements: single instructions, data, padding, and code with no source.

A mark says where a line's output starts, but not that it is one instruction: `Program.raw` and
x86 objects have several, and `db` may be run. So the bytes are decoded.
"""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Container
from enum import Enum, auto
from itertools import pairwise
from operator import itemgetter

from spanfit.model.authorship import Authorship
from spanfit.model.classes import dataclass
from spanfit.model.diagnostics import Where
from spanfit.model.effects import Effect, InstructionSet
from spanfit.model.idioms import Idioms
from spanfit.model.sites import Align, Branch
from spanfit.model.stream import BLOCK, Place, Section, Unit, place_of
from spanfit.model.target import Flow
from spanfit.passes.analysis.counted import CountedLayout

_FLOWS: dict[str, Flow] = {"jmp": "jump", "call": "call"}
_STOPS = ("jump", "return")
_NO_REGISTER = 0x7F
"""Stands in for an address that a linker has yet to give."""


_new_tuple = tuple.__new__
"""It makes a named tuple in half the time."""


class Holds(Enum):
    CODE = auto()
    DATA = auto()
    PADDING = auto()
    """An alignment, or the room that leads to a section. It belongs to what follows it."""
    OPAQUE = auto()
    """Code whose instructions are not known, perhaps with data in it."""


# Loops over all the statements use these, since a member of an enum is slow to look up.
CODE, DATA, PADDING, OPAQUE = Holds


@dataclass(slots=True)
class Statement:
    """Its address and its size are those of the counted layout."""

    place: Place
    holds: Holds
    address: int
    size: int
    where: Where
    is_compiled: bool = False
    flow: Flow = "next"
    passes: bool = True
    """Whether control that comes to it may go on to the next statement."""
    effect: Effect | None = None
    """That of an instruction which is bytes. It is None if they could not be decoded."""
    branch: Branch | None = None

    @property
    def is_handwritten(self) -> bool:
        return self.holds is CODE and not self.is_compiled

    @property
    def is_foreign(self) -> bool:
        """Whether it is code through which addresses are not followed."""
        return self.holds is OPAQUE or (self.is_compiled and self.holds is CODE)

    @property
    def is_jump(self) -> bool:
        return self.branch is not None and self.flow == "jump"

    @property
    def is_filler(self) -> bool:
        """Whether it may be there only to take up room."""
        if self.holds is CODE:
            return self.effect is not None and self.effect.is_nop
        return self.holds is not OPAQUE


def runs_off_its_end(section: Section, low: Place, high: Place, isa: InstructionSet) -> bool:
    """Whether control may pass the end of `low..high`, if all of that is instructions."""
    offset = low.offset
    if high.index > low.index:
        site, offset = section.sites[high.index - 1], section.site_offsets[high.index - 1]
        if offset == high.offset:
            return not (isinstance(site, Branch) and site.kind.name == "jmp")
    effect = None
    while offset < high.offset:
        effect = isa.decode(bytes(section.data[offset : min(offset + isa.longest, high.offset)]))
        offset += effect.size if effect else 1
    return effect is None or effect.flow not in _STOPS


class Splitter:
    def __init__(
        self,
        unit: Unit,
        idioms: Idioms,
        layout: CountedLayout,
        entries: Container[Place],
        taken: Container[Place],
        in_detail: bool = False,
    ) -> None:
        """Branches go to `entries`, and the addresses of `taken` are taken.

        With `in_detail`, compiled code is decoded on any target, and data is split at its labels.
        """
        self._in_detail, self._reads_compiled = in_detail, in_detail or idioms.reads_compiled_code
        self._fills_compiled = in_detail and idioms.reads_compiled_code
        self._isa, self._layout = idioms.instructions, layout
        self._entries, self._taken = entries, taken
        self._byteorder = unit.target.byteorder
        self._author_of = Authorship(unit).around
        self._plain: dict[bytes, Effect] = {}
        """By their bytes, the instructions so far that neither branch nor stop."""
        self._labelled: list[int] | None = None
        """The offsets of the section's labels, once they are needed."""

    def split(self, section: Section) -> list[Statement]:
        """The first is the section's lead."""
        self._section, self._labelled = section, None
        self._base, self._shifts = self._layout.addresses(section)
        self._data = self._filled_in(section)
        self._doubt = 0
        """An instruction runs on to this offset, past the end of its own line."""
        found = self._found = [Statement(section.lead, Holds.PADDING, self._base, 0, section.where)]
        reads_compiled, author_of = self._reads_compiled, self._author_of
        data, base, shifts, plain = self._data, self._base, self._shifts, self._plain
        lines, compiled = range(0), False
        for (index, offset, where, is_data), (stop, end, _, _) in pairwise(self._marks()):
            if where not in lines:
                lines, compiled = author_of(where)
            if stop == index and not is_data and (effect := plain.get(data[offset:end])):
                # Most lines are an instruction that has been seen before, and that goes on.
                if reads_compiled or not compiled:
                    place = _new_tuple(Place, (section, index, offset))
                    address, size = base + offset + shifts[index], end - offset
                    found.append(
                        Statement(place, CODE, address, size, where, compiled, "next", True, effect)
                    )
                    continue
            if stop == index + 1 and end == offset and not is_data:
                if (reads_compiled or not compiled) and isinstance(section.sites[index], Branch):
                    self._add_branch(index, compiled)
                    continue
            if (index, offset) < (stop, end):
                low, high = Place(section, index, offset), Place(section, stop, end)
                self._add_line(low, high, where, is_data, compiled)
        return found

    def _add_line(self, low: Place, high: Place, where: Where, kind: int, compiled: bool) -> None:
        if kind == BLOCK or (compiled and not self._reads_compiled and not kind):
            self._add_opaque(low, high, where, compiled)
        elif not kind:
            self._add_code(low, high, where, compiled)
        elif self._isa and low.offset < high.offset and self._is_run(low):
            first = len(self._found)
            self._add_code(low, high, where, compiled)
            for statement in self._found[first:] if low not in self._entries else ():
                statement.passes = True
        else:
            sites = low.section.sites[low.index : high.index]
            pads = low.offset == high.offset and all(isinstance(each, Align) for each in sites)
            self._add(low, high, Holds.PADDING if pads else Holds.DATA, where, compiled)

    def _filled_in(self, section: Section) -> bytes:
        """The fixed bytes, with the operands of hand-written code that are names filled in."""
        data, order = bytearray(section.data), self._byteorder
        lines, compiled = range(0), False
        for offset, sites, field, value, where, addend in section.fixups:
            if where not in lines:
                lines, compiled = self._author_of(where)
            if (compiled and not self._fills_compiled) or field.relative:
                continue
            if sites == len(section.sites) or offset < section.site_offsets[sites]:
                number = self._layout.value(value)
                if number is None or number >> 64 > 0:
                    number, addend = _NO_REGISTER, 0
                number = (number + addend) % (1 << 8 * field.size)
                data[offset : offset + field.size] = number.to_bytes(field.size, order)
        return bytes(data)

    def _marks(self) -> list[tuple[int, int, Where, int]]:
        """An index, an offset, a position and a kind. Of several at one place, the last counts."""
        section, raw = self._section, self._section.raw_marks
        is_data = "x" not in section.flags
        starts = [(part.index, part.offset, part.where, is_data) for part in section.parts]
        marks: list[tuple[int, int, Where, int]] = [(0, 0, section.where, is_data), *starts]
        if not is_data and (section.packed_marks or section.implied_marks):
            marks += [(it.sites, it.offset, it.where, it.is_data) for it in section.marks()]
        elif not is_data:
            marks += zip(raw[1::4], raw[::4], raw[2::4], raw[3::4])
        if is_data and self._in_detail:
            starts += self._objects()
            marks = [*marks[:1], *starts]
        if starts:
            marks.sort(key=itemgetter(0, 1))
        return [*marks, (len(section.sites), len(section.data), section.where, True)]

    def _objects(self) -> list[tuple[int, int, Where, bool]]:
        """Where each labelled object of a section of data starts, and each alignment."""
        section = self._section
        found = [
            (each.index, each.offset, each.where, True) for each in section.labels if each.name
        ]
        for index, site in enumerate(section.sites):
            if isinstance(site, Align):
                found.append((index, section.site_offsets[index], section.site_wheres[index], True))
        return found

    def _is_run(self, place: Place) -> bool:
        """Whether data is a way to write instructions. After a call, it is arguments."""
        if place in self._entries:
            return "x" in self._section.flags
        before = self._found[-1]
        is_fallen_into = before.holds is Holds.CODE and before.passes and before.flow != "call"
        return is_fallen_into and not before.is_filler and place not in self._taken

    def _address(self, place: Place) -> int:
        return self._base + place.offset + self._shifts[place.index]

    def _add(self, low: Place, high: Place, holds: Holds, where: Where, compiled: bool) -> None:
        address = self._address(low)
        size = self._address(high) - address
        self._found.append(Statement(low, holds, address, size, where, compiled))

    def _add_opaque(self, low: Place, high: Place, where: Where, compiled: bool) -> None:
        last = self._found[-1]
        if compiled and last.is_compiled and last.holds is Holds.OPAQUE:
            last.size = self._address(high) - last.address
        else:
            self._add(low, high, Holds.OPAQUE, where, compiled)

    def _add_code(self, low: Place, high: Place, where: Where, compiled: bool) -> None:
        section, index, done = low
        for index in range(low.index, high.index):
            offset, site = section.site_offsets[index], section.sites[index]
            if done < offset:
                self._add_bytes(index, done, offset, where, compiled)
            place, done = Place(section, index, offset), offset
            if isinstance(site, Branch):
                self._add_branch(index, compiled)
            else:
                holds = Holds.PADDING if isinstance(site, Align) else Holds.DATA
                self._add(place, Place(section, index + 1, offset), holds, where, compiled)
        if done < high.offset:
            self._add_bytes(high.index, done, high.offset, where, compiled)

    def _add_branch(self, index: int, compiled: bool) -> None:
        section, shift = self._section, self._shifts[index]
        offset, site, where = (
            section.site_offsets[index],
            section.sites[index],
            section.site_wheres[index],
        )
        assert isinstance(site, Branch)
        place, flow = (
            _new_tuple(Place, (section, index, offset)),
            _FLOWS.get(site.kind.name, "test"),
        )
        address, size = self._base + offset + shift, self._shifts[index + 1] - shift
        self._found.append(
            Statement(place, CODE, address, size, where, compiled, flow, flow != "jump", None, site)
        )

    def _add_bytes(self, index: int, offset: int, end: int, where: Where, compiled: bool) -> None:
        section, isa, base = self._section, self._isa, self._base + self._shifts[index]
        while offset < end:
            place, effect = Place(section, index, offset), None
            if isa:
                effect = isa.decode(self._data[offset : min(offset + isa.longest, end)])
            size = effect.size if effect else 1 if isa else end - offset
            if isa and (effect is None or size < end - offset):
                effect, size = self._within_labels(isa, place, end, effect)
            statement = Statement(place, Holds.CODE, base + offset, size, where, compiled)
            if effect:
                statement.effect, statement.flow = effect, effect.flow
                if effect.flow == "next":
                    self._plain[self._data[offset : offset + size]] = effect
                statement.passes = effect.flow not in _STOPS or offset < self._doubt
            self._found.append(statement)
            offset += size

    def _within_labels(
        self, isa: InstructionSet, place: Place, end: int, effect: Effect | None
    ) -> tuple[Effect | None, int]:
        """Decoding starts afresh at each label and each line, even inside an instruction."""
        section, _, offset = place
        if self._labelled is None:
            self._labelled = sorted({place_of(label).offset for label in section.labels})
        after = bisect_right(self._labelled, offset)
        room = min([end, *self._labelled[after : after + 1]]) - offset
        if effect and effect.size <= room:
            return effect, effect.size
        whole = isa.decode(self._data[offset : offset + isa.longest])
        self._doubt = max(self._doubt, offset + (whole.size if whole else 0))
        return None, min(whole.size if whole else 1, room)
