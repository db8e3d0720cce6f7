"""The directives for the line table, and the C preprocessor's line markers.

.file [NUMBER ["FOLDER"]] "NAME" [md5 SUM]
.loc FILE LINE [COLUMN] (FLAG | "is_stmt" 0 | "is_stmt" 1 | "isa" N | "discriminator" N | "view" V)*

A `.loc` is for the next instruction. One with a view is for its own place, and the view's name
then stands for the number of earlier rows at the same address.
"""

from __future__ import annotations

import re
from array import array
from bisect import bisect_right
from collections.abc import Callable, Iterable
from itertools import compress, takewhile

from spanfit.host.hooks import Input
from spanfit.model import limits
from spanfit.model.diagnostics import BadInput, Where
from spanfit.model.editor import label_at
from spanfit.model.expr import Op, Symbol, Value
from spanfit.model.line_rows import (
    BASIC_BLOCK,
    EPILOGUE_BEGIN,
    IS_STMT,
    ISA_UNIT,
    PROLOGUE_END,
    WIDTH,
)
from spanfit.model.line_table import File, LineTable
from spanfit.model.patterns import regex
from spanfit.model.sites import Branch
from spanfit.model.stream import Place, Section, Unit
from spanfit.targets.x86.gnu import grammar, lexer
from spanfit.targets.x86.gnu.actions import Directive
from spanfit.targets.x86.gnu.sections import Sections
from spanfit.targets.x86.gnu.values import Values

_FILE = regex(rf"(\w+)\s*(?:({lexer.STRING})\s*)?({lexer.STRING})\s*(?:md5\s+(\w+))?").fullmatch
_USUAL_LOC = regex(
    r"([1-9]\d{0,5}) ([1-9]\d{0,8}) (0|[1-9]\d{0,8})(?: is_stmt ([01]))?"
    r"(?: discriminator ([1-9]\d{0,8}))?(?: view (\.L\w+|-?0))?",
    re.ASCII,
).fullmatch
_MARKER = regex(rf"#(?:line)?\s*(\d{{1,9}})\s+({lexer.STRING})[\s\d]*").fullmatch
_HAS_MARKER = regex(rb'#(?:line)? *\d+ +"').search
_FLAGS = {
    "basic_block": BASIC_BLOCK,
    "prologue_end": PROLOGUE_END,
    "epilogue_begin": EPILOGUE_BEGIN,
}
_LARGEST = (1 << 32) - 1


class LineDirectives:
    def __init__(self, unit: Unit, values: Values, sections: Sections) -> None:
        self._unit, self._values, self._sections = unit, values, sections
        self._table = LineTable(unit)
        self._describes_itself = False
        self._column, self._flags = 0, IS_STMT
        """These hold until a later `.loc` changes them."""
        self._starts: dict[Section, Symbol] = {}
        self._waiting: dict[Section, list[int]] = {}
        """Where the rows are that have no view, and so belong to the next instruction."""
        self._views: dict[Section, Value] = {}
        """That of the last row."""
        self._last: tuple[Section, Where] | None = None
        """Of the last `.loc`, if it is waiting."""
        self.directives: dict[str, Directive] = {".file": self._file, ".loc": self._loc}

    def configure(self, source: Input) -> None:
        self._describes_itself = source.debug
        self._table.version = source.dwarf or self._table.version
        self._table.prefix_map = source.prefix_map

    def follow_markers(self, data: bytes, first: Where) -> None:
        """`# 12 "main.S"` says which line the next one is. An empty name ends that."""
        sources = self._unit.diagnostics.sources
        source = sources.source(first)
        for row, text in enumerate(source.lines if _HAS_MARKER(data) else (), 1):
            if text[:1] == "#" and (found := _MARKER(text)):
                name = lexer.string(found[2]).decode("utf-8", "surrogateescape")
                place = (name, int(found[1])) if name else (source.name, row + 1)
                sources.renumber(first + row, *place)

    def finish(self) -> None:
        """Subsections have been joined by now."""
        table = self._table
        self._settle_last(None)
        for section, waiting in self._waiting.items():
            _slide_past_data(section, table.rows[section], waiting)
        self._join_subsections()
        if self._describes_itself and not (table.files or self._writes_its_own()):
            table.describe_source()
        table.write()
        table.rows, self._starts, self._waiting, self._views = {}, {}, {}, {}

    def _writes_its_own(self) -> bool:
        return any(it.name == ".debug_line" and not it.empty for it in self._unit.sections)

    def _file(self, text: str, where: Where) -> None:
        if not text[:1].isdigit():
            if name := lexer.string_text(text):
                symbol = self._unit.private_symbol(name)
                symbol.value, symbol.where = 0, where
                symbol.link().type = "file"
            return
        found = _FILE(text)
        if found is None:
            raise BadInput("this is written as in '.file 1 \"main.c\"'", text)
        number, table = grammar.literal(found[1]), self._table
        if number > limits.SOURCE_FILES:
            raise BadInput(f"the number of a file can be {limits.SOURCE_FILES:,} at most", found[1])
        md5 = (grammar.literal(found[4]) % (1 << 128)).to_bytes(16, "big") if found[4] else None
        file = File(lexer.string_text(found[3]), lexer.string_text(found[2] or '""'), md5)
        if table.files.setdefault(number, file)[:2] != file[:2]:
            raise BadInput(f"the file {number} is '{table.files[number].name}' already", found[1])
        if number == 0:
            table.version = 5

    def _loc(self, text: str, where: Where) -> None:
        if found := _USUAL_LOC(text):
            file, line, column, is_stmt, number, view = found.groups()
            self._column = int(column)
            if is_stmt:
                self._flags = self._flags & ~IS_STMT | int(is_stmt)
            return self._add(int(file), int(line), self._flags, int(number or 0), view, where)
        words, flags, discriminator, view = text.split()[::-1], 0, 0, None
        file, line = self._number(words, where), self._number(words, where)
        if words and words[-1][0].isdigit():
            self._column = self._number(words, where)
        while words:
            word = words.pop()
            if word in _FLAGS:
                flags |= _FLAGS[word]
            elif word == "is_stmt":
                self._flags = self._flags & ~IS_STMT | self._number(words, where, 1)
            elif word == "isa":
                self._flags = self._flags & IS_STMT | self._number(words, where) * ISA_UNIT
            elif word == "discriminator":
                discriminator = self._number(words, where)
            elif word == "view" and words:
                view = words.pop()
                view = view if view in ("0", "-0") else lexer.name(view)
            else:
                raise BadInput(f"'{word}' is not expected in '.loc'", word)
        return self._add(file, line, flags | self._flags, discriminator, view, where)

    def _number(self, words: list[str], where: Where, most: int = _LARGEST) -> int:
        if not words:
            raise BadInput("a number is missing")
        number = self._values.number(word := words.pop(), where)
        if not 0 <= number <= most:
            raise BadInput(f"{number} is not in 0..{most:,}", word)
        return number

    def _add(
        self, file: int, line: int, flags: int, discriminator: int, view: str | None, where: Where
    ) -> None:
        unit, section = self._unit, self._unit.section
        if file not in self._table.files:
            raise BadInput(f"there is no '.file {file}' before this", str(file))
        if self._last:
            self._settle_last(section)
        count: Value = 0
        # GNU as has no rows for line 0, which says that no line is meant.
        if line and "x" in section.flags:
            rows = self._rows_of(section)
            sites, offset = len(section.sites), len(section.data)
            if rows and rows[1 - WIDTH] == offset:
                count = self._next_view(section, rows[-WIDTH])
            self._views[section] = count
            if view is None:
                self._waiting.setdefault(section, []).append(len(rows))
                self._last = section, where
            rows.fromlist([sites, offset, file, line, self._column, flags, discriminator])
        if view and view not in ("0", "-0"):
            unit.equate(unit.symbol(view), count, where)

    def _rows_of(self, section: Section) -> array[int]:
        if section not in self._starts:
            self._starts[section], self._table.rows[section] = label_at(section.start), array("q")
        return self._table.rows[section]

    def _next_view(self, section: Section, first: int) -> Value:
        """For a row with no fixed bytes since the last, whose place had `first` sites before it."""
        view, between = self._views[section] + 1, section.sites[first:]
        if not between:
            return view
        if any(isinstance(site, Branch) for site in between):
            return 0
        last = label_at(Place(section, first, len(section.data)))
        return Op("*", Op("==", Op("-", label_at(section.end), last), 0), view)

    def _settle_last(self, current: Section | None) -> None:
        """If no instruction has followed the last `.loc` in its section, it is for another."""
        if self._last is None:
            return
        (section, where), self._last = self._last, None
        if section is current:
            return
        rows = self._table.rows[section]
        # A subsection that has been joined may come after what was read later.
        select = takewhile if current else filter
        if _first_instruction(section, where, select):
            return
        self._waiting[section].pop()
        row = rows[-WIDTH:]
        del rows[-WIDTH:]
        other = current or self._unit.section
        place = _first_instruction(other, where, select)
        if "x" in other.flags and (place or current):
            self._rows_of(other).extend((*(place or other.end[1:]), *row[2:]))
            self._views[other] = 0

    def _join_subsections(self) -> None:
        """The label at the start of each has gone with its code."""
        apart, self._table.rows = self._table.rows, {}
        for part in sorted(apart, key=lambda it: (self._starts[it].index, self._starts[it].offset)):
            start, rows = self._starts[part], apart[part]
            assert start.section is not None
            for column, distance in enumerate((start.index, start.offset)):
                if distance:
                    rows[column::WIDTH] = array("q", map(distance.__add__, rows[column::WIDTH]))
            if rows:
                self._table.rows.setdefault(start.section, array("q")).extend(rows)


def _first_instruction(
    section: Section, since: Where, select: Callable[..., Iterable[int]]
) -> tuple[int, int] | None:
    """The place of the first instruction that was read at or after a line."""
    raw = section.raw_marks
    recent = select(lambda at: raw[at + 2] >= since, range(len(raw) - 4, -1, -4))
    return min(((raw[at + 1], raw[at]) for at in recent if not raw[at + 3]), default=None)


def _slide_past_data(section: Section, rows: array[int], waiting: list[int]) -> None:
    """Move each waiting row on to the next instruction, but not past the next row."""
    raw = section.raw_marks
    data = set(compress(zip(raw[1::4], raw[::4]), raw[3::4]))
    stuck = [at for at in waiting if (rows[at], rows[at + 1]) in data] if data else []
    code = [(mark.sites, mark.offset) for mark in section.marks() if stuck and not mark.is_data]
    for at in stuck:
        place = rows[at], rows[at + 1]
        after = bisect_right(code, place)
        if not (after and code[after - 1] == place):
            following = tuple(rows[at + WIDTH : at + WIDTH + 2]) or section.end[1:]
            rows[at], rows[at + 1] = min([following, *code[after : after + 1]])
