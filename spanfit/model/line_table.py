"""Writes a DWARF line table to a unit, and the compilation unit by which a debugger finds it.

A compiler writes its own `.debug_info`, and leaves only `.debug_line` to the assembler. For any
other source this adds a compilation unit that has the code's addresses and its functions.
"""

from __future__ import annotations

import os
from array import array
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress

from spanfit.model.classes import NamedTuple
from spanfit.model.diagnostics import NOWHERE, Where
from spanfit.model.editor import label_at
from spanfit.model.expr import Op, Symbol, Value
from spanfit.model.line_rows import (
    IS_STMT,
    LINE_BASE,
    LINE_RANGE,
    OPCODE_BASE,
    LineRows,
    uleb,
)
from spanfit.model.stream import Place, Section, Unit, place_of
from spanfit.model.target import SectionKind, data_field

_OPERAND_COUNTS = bytes([0, 1, 1, 1, 1, 0, 0, 0, 1, 0, 0, 1])
_SET_ADDRESS, _UT_COMPILE, _RLE_START_END = 2, 1, 6
_LNCT_PATH, _LNCT_DIRECTORY_INDEX, _LNCT_MD5 = 1, 2, 5
_FORM_ADDR, _FORM_DATA2, _FORM_DATA4, _FORM_STRING, _FORM_FLAG = 0x01, 0x05, 0x06, 0x08, 0x0C
_FORM_UDATA, _FORM_SEC_OFFSET, _FORM_DATA16 = 0x0F, 0x17, 0x1E
_AT_NAME, _AT_STMT_LIST, _AT_LOW_PC, _AT_HIGH_PC, _AT_LANGUAGE = 0x03, 0x10, 0x11, 0x12, 0x13
_AT_COMP_DIR, _AT_PRODUCER, _AT_EXTERNAL, _AT_RANGES = 0x1B, 0x25, 0x3F, 0x55
_TAG_COMPILE_UNIT, _TAG_SUBPROGRAM = 0x11, 0x2E
_ASSEMBLY = b"\x01\x80"
"""DW_LANG_Mips_Assembler, which assemblers give for every processor."""


class File(NamedTuple):
    name: str
    folder: str = ""
    md5: bytes | None = None


class LineTable:
    def __init__(self, unit: Unit, version: int = 4) -> None:
        self.version = version
        self.files: dict[int, File] = {}
        """By number. Only version 5 has a file 0, which is the main one."""
        self.rows: dict[Section, array[int]] = {}
        """The fields of each `Row`, with places that count from the start of the section."""
        self.prefix_map: Sequence[tuple[str, str]] = ()
        self._unit = unit
        self._address = data_field(max(unit.target.address_bits, 32) // 8)

    def add_instructions(
        self, place: Callable[[Where], tuple[str, int]], done: Mapping[Section, Place]
    ) -> None:
        """Add a row wherever the line changes, from the places up to which that is `done`.

        `place` gives a file and a line, which is 0 for code that has none.
        """
        numbers: dict[str, int] = {}
        for section in (each for each in self._unit.sections if "x" in each.flags):
            rows, first = array("q"), done.get(section, section.start)[1:]
            last, last_where = ("", 0), NOWHERE
            for offset, sites, where, is_data in section.marks():
                if is_data or where == last_where or (sites, offset) < first:
                    continue
                last_where = where
                if (now := place(where)) != last:
                    name, line = last = now
                    file = numbers.setdefault(name, len(numbers) + 1) if line else 1
                    rows.extend((sites, offset, file, line, 0, IS_STMT, 0))
            if rows:
                self.rows[section] = rows
        self.files = {number: File(self._mapped(name)) for name, number in numbers.items()}

    def describe_source(self) -> None:
        """Add rows for the lines that were read. What a macro makes is on the line of its call."""
        sources = self._unit.diagnostics.sources
        self.add_instructions(lambda at: sources.file_and_line(sources.outside_macros(at)), {})

    def write(self) -> None:
        """With no rows, there is a table only if the source has a compilation unit to need one."""
        info = self._find(".debug_info")
        has_info, lines = _is_from_source(info), self._find(".debug_line")
        if _is_from_source(lines) and lines and self.rows:
            message = "the source writes this table by itself, so it cannot have rows added"
            self._unit.diagnostics.error(lines.where, message)
        elif self.rows or (has_info and (lines is None or lines.empty)):
            table = self._write_lines()
            if not has_info:
                self._write_compilation_unit(table)

    def _find(self, name: str) -> Section | None:
        return next((it for it in self._unit.sections if it.name == name and not it.group), None)

    @contextmanager
    def _appending(self, name: str) -> Iterator[Symbol]:
        """Give a label for the place at which the new contents start."""
        unit, current = self._unit, self._unit.section
        unit.section = self._find(name) or unit.add_section(name, SectionKind(flags=""))
        unit.section.mark(unit.section.where, is_data=True)
        yield unit.here()
        unit.section = current

    @contextmanager
    def _counted(self) -> Iterator[None]:
        """What is written inside comes after its own length."""
        start, end = Symbol(), Symbol()
        self._offset(Op("-", end, start))
        self._unit.label(start, NOWHERE)
        yield
        self._unit.label(end, NOWHERE)

    def _offset(self, value: Value) -> None:
        self._unit.field(data_field(4), value, NOWHERE)

    def _addresses(self, *values: Value) -> None:
        for value in values:
            self._unit.field(self._address, value, NOWHERE)

    def _head(self) -> bytes:
        """The version, and from version 5 on the sizes of an address and of a segment."""
        sizes = [self._address.size, 0] if self.version >= 5 else []
        return bytes([self.version, 0, *sizes])

    def _write_lines(self) -> Symbol:
        unit = self._unit
        with self._appending(".debug_line") as start, self._counted():
            unit.emit(self._head())
            with self._counted():
                # An instruction is a byte or more, and one operation. A row is a statement.
                unit.emit(b"\1" * (3 if self.version >= 4 else 2))
                unit.emit(bytes([LINE_BASE & 0xFF, LINE_RANGE, OPCODE_BASE]) + _OPERAND_COUNTS)
                unit.emit(self._file_table())
            for section, rows in self.rows.items():
                anchor = label_at(section.start)
                unit.emit(bytes([0, 1 + self._address.size, _SET_ADDRESS]))
                self._addresses(anchor)
                unit.site(LineRows(rows, (len(section.sites), len(section.data))), anchor, NOWHERE)
        return start

    def _main_file(self) -> File:
        return self.files[min(self.files)] if self.files else File("<unknown>")

    def _main_folder(self) -> str:
        with suppress(OSError):
            return (0 in self.files and self.files[0].folder) or self._mapped(os.getcwd())
        return "."

    def _mapped(self, path: str) -> str:
        """The last entry that fits holds."""
        fitting = (it for it in reversed(self.prefix_map) if path.startswith(it[0]))
        return next((new + path.removeprefix(old) for old, new in fitting), path)

    def _file_table(self) -> bytes:
        main, last = self._main_file(), max(self.files, default=0)
        folders = {self._main_folder(): 0}
        files = [self.files.get(number, main) for number in range(last + 1)]
        has_sums = self.version >= 5 and all(file.md5 for file in files)
        entries = []
        for file in files if self.version >= 5 else files[1:]:
            folder, name = os.path.split(os.path.join(file.folder, file.name))
            number = folders.setdefault(folder, len(folders)) if folder else 0
            rest = b"\0\0" if self.version < 5 else (file.md5 or b"") * has_sums
            entries.append(_string(name or "?") + uleb(number) + rest)
        names = list(map(_string, folders))
        if self.version < 5:
            return b"".join([*names[1:], b"\0", *entries, b"\0"])
        columns = [_LNCT_PATH, _FORM_STRING, _LNCT_DIRECTORY_INDEX, _FORM_UDATA]
        columns += [_LNCT_MD5, _FORM_DATA16] * has_sums
        parts = bytes([1, _LNCT_PATH, _FORM_STRING]), uleb(len(names)), *names
        return b"".join(
            [*parts, bytes([len(columns) // 2, *columns]), uleb(len(entries)), *entries]
        )

    def _write_compilation_unit(self, table: Symbol) -> None:
        unit, main = self._unit, self._main_file()
        spans = [
            (label_at(Place(section, *rows[:2])), label_at(section.end))
            for section, rows in self.rows.items()
        ]
        ranges = self._write_ranges(spans) if len(spans) > 1 else None
        abbreviations = self._write_abbreviations(ranges is not None)
        with self._appending(".debug_info"), self._counted():
            unit.emit(bytes([self.version, 0]))
            if self.version >= 5:
                unit.emit(bytes([_UT_COMPILE, self._address.size]))
            self._offset(abbreviations)
            unit.emit(bytes([self._address.size] * (self.version < 5) + [1]))
            self._offset(table)
            if ranges:
                self._addresses(0)
                self._offset(ranges)
            else:
                self._addresses(*spans[0])
            texts = os.path.join(main.folder, main.name), self._main_folder(), "spanfit"
            unit.emit(b"".join(map(_string, texts)) + _ASSEMBLY)
            for function in self._functions():
                unit.emit(b"\2" + _string(function.name) + bytes([function.binding != "local"]))
                start = label_at(place_of(function))
                self._addresses(start, start + function.link().size)
            unit.emit(b"\0")

    def _functions(self) -> Iterator[Symbol]:
        for section, rows in self.rows.items():
            for label in list(section.labels):
                if label.linkage and label.linkage.type == "func" and label.linkage.size != 0:
                    if label.name and (label.index, label.offset) >= tuple(rows[:2]):
                        yield label

    def _write_ranges(self, spans: list[tuple[Symbol, Symbol]]) -> Symbol:
        unit = self._unit
        if self.version < 5:
            with self._appending(".debug_ranges") as start:
                self._addresses(*(label for span in spans for label in span), 0, 0)
            return start
        with self._appending(".debug_rnglists"), self._counted():
            unit.emit(self._head() + bytes(4))
            start = unit.here()
            for span in spans:
                unit.emit(bytes([_RLE_START_END]))
                self._addresses(*span)
            unit.emit(b"\0")
        return start

    def _write_abbreviations(self, has_ranges: bool) -> Symbol:
        offset = _FORM_SEC_OFFSET if self.version >= 4 else _FORM_DATA4
        bounds = _AT_LOW_PC, _FORM_ADDR, _AT_HIGH_PC, _FORM_ADDR
        extent = (_AT_LOW_PC, _FORM_ADDR, _AT_RANGES, offset) if has_ranges else bounds
        name = _AT_NAME, _FORM_STRING
        texts = *name, _AT_COMP_DIR, _FORM_STRING, _AT_PRODUCER, _FORM_STRING
        unit = _AT_STMT_LIST, offset, *extent, *texts, _AT_LANGUAGE, _FORM_DATA2
        function = *name, _AT_EXTERNAL, _FORM_FLAG, *bounds
        with self._appending(".debug_abbrev") as start:
            self._unit.emit(bytes([1, _TAG_COMPILE_UNIT, True, *unit, 0, 0]))
            self._unit.emit(bytes([2, _TAG_SUBPROGRAM, False, *function, 0, 0, 0]))
        return start


def _is_from_source(section: Section | None) -> bool:
    """Those that are added here have no line in a source."""
    return section is not None and not section.empty and section.where != NOWHERE


def _string(text: str) -> bytes:
    return text.encode("utf-8", "surrogateescape").replace(b"\0", b"?") + b"\0"
