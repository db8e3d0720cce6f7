"""The rows of a DWARF line table for one run of code, as a site.

A row says which source line the code from some place on is for. The *line program* that encodes
the rows holds the distances between those places, so its bytes depend on layout. The site's value
is a label, the *anchor*, and the places count from there. They therefore stay true when a linker
joins the section to others.
"""

from __future__ import annotations

from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import accumulate, chain
from operator import le, sub

from spanfit.model.classes import NamedTuple, dataclass

IS_STMT, BASIC_BLOCK, PROLOGUE_END, EPILOGUE_BEGIN, ISA_UNIT = 1, 2, 4, 8, 16
"""A row's flags. Its instruction set is counted in the bits above them."""
LINE_BASE, LINE_RANGE, OPCODE_BASE = -5, 14, 13
END_SEQUENCE = b"\0\1\1"

_ADVANCE_PC, _ADVANCE_LINE, _SET_FILE, _SET_COLUMN, _NEGATE_STMT = (bytes([n]) for n in range(2, 7))
_CONST_ADD_PC, _SET_ISA, _SET_DISCRIMINATOR = b"\x08", b"\x0c", b"\x04"
_FLAG_OPCODES = {BASIC_BLOCK: b"\x07", PROLOGUE_END: b"\x0a", EPILOGUE_BEGIN: b"\x0b"}
_CONST_ADVANCE = (255 - OPCODE_BASE) // LINE_RANGE

Point = tuple[int, int]
"""So many sites and so many fixed bytes."""


class Row(NamedTuple):
    sites: int
    offset: int
    file: int
    line: int
    column: int = 0
    flags: int = IS_STMT
    discriminator: int = 0


WIDTH = len(Row._fields)


class Slice(NamedTuple):
    """The code in `low..high` was copied to a place so many sites and bytes further on.

    An empty slice is that of an instruction which another has replaced.
    """

    low: Sequence[int]
    high: Sequence[int]
    sites: int
    offset: int


@dataclass(frozen=True, slots=True, eq=False)
class LineRows:
    numbers: array[int]
    """The fields of each `Row`, one after the other."""
    end: Point

    def __len__(self) -> int:
        return len(self.numbers) // WIDTH

    @property
    def sites(self) -> int:
        return self.end[0]

    def encode(self, shifts: Sequence[int]) -> bytes:
        """`shifts` has the running size of the sites, from the anchor on."""
        parts: list[bytes] = []
        add, numbers = parts.append, iter(self.numbers)
        address, last_file, last_line, last_column, last_flags = shifts[0], 1, 1, 0, IS_STMT
        for sites, offset, file, line, column, flags, discriminator in zip(*[numbers] * WIDTH):
            if file != last_file:
                add(_SET_FILE + uleb(last_file := file))
            if column != last_column:
                add(_SET_COLUMN + uleb(last_column := column))
            if flags != last_flags:
                add(_flags(last_flags, flags))
                last_flags = flags & ~(BASIC_BLOCK | PROLOGUE_END | EPILOGUE_BEGIN)
            if discriminator:
                add(b"\0" + uleb(1 + len(it := uleb(discriminator))) + _SET_DISCRIMINATOR + it)
            before, address = address, offset + shifts[sites]
            add(_next_row(line - last_line, address - before))
            last_line = line
        if rest := self.end[1] + shifts[self.end[0]] - address:
            add(_ADVANCE_PC + uleb(rest))
        return b"".join(parts) + END_SEQUENCE

    def moved(self, old: Sequence[int], new: Point, slices: Sequence[Slice]) -> LineRows:
        """The rows for a copy of the code, whose anchor was at `old` and is at `new`.

        A row goes with the first of its instructions that is left, and is dropped if none is.
        """
        rows = list(self._rows())
        points = [(row.sites + old[0], row.offset + old[1]) for row in rows]
        stop = self.end[0] + old[0], self.end[1] + old[1]
        kept, latest, end = array("q"), -1, (0, 0)
        for low, high, sites, offset in slices:
            is_empty, low, high = low == high, max(tuple(low), tuple(old)), tuple(high)
            if low >= stop or high < low or (high == low and not is_empty):
                continue
            first = bisect_left(points, low)
            after = max(bisect_right(points, low), bisect_left(points, high))
            first -= first == len(points) or points[first] != low
            sites, offset = sites - new[0], offset - new[1]
            first = latest + 1 if first <= latest < after else max(first, 0)
            for latest in range(first, after):
                point = max(points[latest], low)
                kept.extend((point[0] + sites, point[1] + offset, *rows[latest][2:]))
            last = min(high, stop)
            end = last[0] + sites, last[1] + offset
        return LineRows(kept, end)

    def columns(self) -> dict[str, list[int]]:
        """For an object's records. Each number is the change from the row before."""
        columns = {name: self.numbers[n::WIDTH] for n, name in enumerate(Row._fields)}
        changes = {name: list(map(sub, it, chain([0], it))) for name, it in columns.items()}
        return {**changes, "end": list(self.end)}

    @staticmethod
    def from_columns(changes: Mapping[str, list[int]]) -> LineRows:
        """Raises `ValueError` and its like for what `columns` could not have returned."""
        end_sites, end_offset = array("q", changes["end"])
        columns = [array("q", accumulate(changes[name])) for name in Row._fields]
        for column, end in zip(columns, (end_sites, end_offset)):
            if not all(map(le, chain([0], column), chain(column, [end]))):
                raise ValueError
        numbers = array("q", chain.from_iterable(zip(*columns, strict=True)))
        if min(numbers, default=0) < 0:
            raise ValueError
        return LineRows(numbers, (end_sites, end_offset))

    def _rows(self) -> Iterator[Row]:
        return map(Row, *[iter(self.numbers)] * WIDTH)


@lru_cache(1024)
def uleb(value: int) -> bytes:
    return leb128(value, (value.bit_length() + 6) // 7 or 1)


def sleb(value: int) -> bytes:
    return leb128(value, max(value, ~value).bit_length() // 7 + 1)


@lru_cache(1 << 12)
def leb128(value: int, width: int) -> bytes:
    return bytes(value >> 7 * i & 0x7F | (0x80 if i < width - 1 else 0) for i in range(width))


@lru_cache(256)
def _flags(before: int, flags: int) -> bytes:
    code = _NEGATE_STMT * ((before ^ flags) & IS_STMT)
    if before // ISA_UNIT != flags // ISA_UNIT:
        code += _SET_ISA + uleb(flags // ISA_UNIT)
    return code + b"".join(opcode for flag, opcode in _FLAG_OPCODES.items() if flags & flag)


@lru_cache(8192)
def _next_row(lines: int, distance: int) -> bytes:
    """One byte, a *special opcode*, adds a row that is a few lines and bytes further on."""
    code = b""
    if not 0 <= lines - LINE_BASE < LINE_RANGE:
        code, lines = _ADVANCE_LINE + sleb(lines), 0
    special = OPCODE_BASE + lines - LINE_BASE
    for prefix, covered in ((b"", 0), (_CONST_ADD_PC, _CONST_ADVANCE)):
        if special <= (opcode := special + (distance - covered) * LINE_RANGE) <= 255:
            return code + prefix + bytes([opcode])
    return code + _ADVANCE_PC + uleb(distance) + bytes([special])
