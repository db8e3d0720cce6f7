"""Reads a relocatable ELF object, and trusts no number in it.

pyelftools reads the file header. The tables are unpacked here, since an object may have a hundred
thousand sections, and pyelftools parses several headers again for each one that it is asked for.
"""

from __future__ import annotations

import io
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

from elftools.elf.elffile import ELFFile
from elftools.elf.enums import ENUM_E_MACHINE, ENUM_SH_TYPE_BASE

from spanfit.formats.elf import constants as elf
from spanfit.model import limits
from spanfit.model.classes import NamedTuple
from spanfit.model.diagnostics import BadInput

_TYPES = {number: name for name, number in ENUM_SH_TYPE_BASE.items() if isinstance(number, int)}
_TYPES |= {number: name for name, number in elf.SECTION_TYPES.items()}
_BINDINGS = {number: name for name, number in elf.BINDINGS.items()}
_STT_COMMON = 5
_SYMBOL_TYPES = {number: name for name, number in elf.SYMBOL_TYPES.items()}
_SYMBOL_TYPES |= {elf.STT_SECTION: "section", _STT_COMMON: "object"}
_VISIBILITIES = {number: name for name, number in elf.VISIBILITIES.items()}
_SHN_X86_64_LCOMMON = 0xFF02
_RESERVED = {elf.SHN_ABS: elf.ABSOLUTE, elf.SHN_COMMON: elf.COMMON, _SHN_X86_64_LCOMMON: elf.COMMON}
_NOT_OBJECTS = {
    "ET_DYN": "this is a shared library or a PIE, and dynamic linking is not supported; "
    "link your objects with -f elf, and give the result to gcc",
    "ET_EXEC": "this is an executable, and only relocatable objects can be linked",
}


class SectionHeader(NamedTuple):
    """`type` is as in `stream.Section`, or else pyelftools's name or number."""

    name: str
    type: str
    sh_flags: int
    sh_addr: int
    sh_offset: int
    sh_size: int
    sh_link: int
    sh_info: int
    sh_addralign: int
    sh_entsize: int

    @property
    def flags(self) -> str:
        return "".join(key for key, bit in elf.SECTION_FLAGS.items() if self.sh_flags & bit)


class SymbolEntry(NamedTuple):
    name: str
    binding: str
    type: str
    visibility: str
    st_shndx: int
    """The number of a section, however large, or `SHN_UNDEF`, `ABSOLUTE` or `COMMON`."""
    st_value: int
    st_size: int


class RelocationEntry(NamedTuple):
    r_offset: int
    r_type: int
    r_sym: int
    r_addend: int | None
    """None if it is in the field itself."""


def corrupt(detail: str) -> BadInput:
    return BadInput(f"this object is truncated or corrupt: {detail}")


@contextmanager
def _parsing(part: str) -> Iterator[None]:
    """A damaged file raises exceptions of many kinds, above all in pyelftools."""
    try:
        yield
    except BadInput:
        raise
    except Exception as fault:
        raise corrupt(f"cannot read its {part}") from fault


class Object:
    """Anything here may raise `BadInput`."""

    def __init__(self, name: str, data: bytes) -> None:
        self.name, self.data = name, data
        if not data.startswith(elf.MAGIC):
            raise BadInput("this is not an ELF object")
        with _parsing("header"):
            self._file: Any = ELFFile(io.BytesIO(data))
            kind, machine = self._file["e_type"], self._file["e_machine"]
        if kind != "ET_REL":
            raise BadInput(_NOT_OBJECTS.get(kind, "this ELF file is not a relocatable object"))
        self.machine_name = str(machine)
        self.machine: int = machine if isinstance(machine, int) else ENUM_E_MACHINE[machine]
        self.bits: int = self._file.elfclass
        self.little_endian: bool = self._file.little_endian
        self._order = "<" if self.little_endian else ">"

    @cached_property
    def sections(self) -> list[SectionHeader]:
        with _parsing("section headers"):
            rows = self._section_rows()
            if not rows:
                raise corrupt("it has no sections")
            first, number = SectionHeader(*rows[0]), self._file["e_shstrndx"]
            table = SectionHeader(*rows[first.sh_link if number == elf.SHN_XINDEX else number])
            names = self.contents(table)
            return [self._header(_string(names, row[0]), row) for row in rows]

    def contents(self, header: SectionHeader) -> bytes:
        size = 0 if header.type == "nobits" else header.sh_size
        return self.data[header.sh_offset : header.sh_offset + size]

    @cached_property
    def symbols(self) -> list[SymbolEntry]:
        tables = self._numbers("SHT_SYMTAB")
        if len(tables) > 1:
            raise corrupt("it has two symbol tables")
        if not tables:
            return []
        with _parsing("symbols"):
            table = self.sections[tables[0]]
            names, extended = self._strings(table.sh_link), self._extended_indices(tables[0])
            rows = self._rows(table, elf.SYMBOL[self.bits])
            if self.bits == 32:
                rows = ((row[0], *row[3:], *row[1:3]) for row in rows)
            return [
                SymbolEntry(
                    _string(names, st_name),
                    _BINDINGS[st_info >> 4],
                    _SYMBOL_TYPES[st_info & 15],
                    _VISIBILITIES[st_other & 3],
                    extended[number] if st_shndx == elf.SHN_XINDEX else _home(st_shndx),
                    st_value,
                    st_size,
                )
                for number, (st_name, st_info, st_other, st_shndx, st_value, st_size) in enumerate(
                    rows
                )
            ]

    def relocations(self) -> Iterator[tuple[int, list[RelocationEntry]]]:
        """The number of each section that has relocations, with those."""
        word, type_bits = ("I", 8) if self.bits == 32 else ("Q", 32)
        for header in map(self.sections.__getitem__, self._numbers("SHT_REL", "SHT_RELA")):
            fields = 2 * word + word.lower() * (header.type == "SHT_RELA")
            with _parsing("relocations"):
                entries = [
                    RelocationEntry(r_offset, r_type, r_sym, addend[0] if addend else None)
                    for r_offset, r_info, *addend in self._rows(header, fields)
                    for r_sym, r_type in [divmod(r_info, 1 << type_bits)]
                ]
            if any(entry.r_sym >= len(self.symbols) for entry in entries):
                raise corrupt("a relocation names a symbol that is not there")
            yield header.sh_info, entries

    def groups(self) -> dict[int, str]:
        """For each section that is in a COMDAT group, the group's signature."""
        found: dict[int, str] = {}
        for header in map(self.sections.__getitem__, self._numbers("SHT_GROUP")):
            with _parsing("groups"):
                flags, *members = struct.unpack(f"<{header.sh_size // 4}I", self.contents(header))
                symbol = self.symbols[header.sh_info]
                signature = symbol.name or self.sections[max(symbol.st_shndx, 0)].name
            if flags & elf.GRP_COMDAT:
                found |= dict.fromkeys(members, signature)
        return found

    def _numbers(self, *types: str) -> list[int]:
        return [number for number, each in enumerate(self.sections) if each.type in types]

    def _section_rows(self) -> list[tuple[Any, ...]]:
        """If `e_shnum` is 0, the number of sections is the size of section 0."""
        layout = struct.Struct(self._order + elf.SECTION_HEADER[self.bits])
        start, step = self._file["e_shoff"], self._file["e_shentsize"]
        if not start:
            return []
        count = (
            self._file["e_shnum"] or SectionHeader(*layout.unpack_from(self.data, start)).sh_size
        )
        if step < layout.size or start + count * step > len(self.data):
            raise corrupt("cannot read its section headers")
        return [layout.unpack_from(self.data, start + number * step) for number in range(count)]

    def _rows(self, table: SectionHeader, fields: str) -> Iterator[tuple[int, ...]]:
        layout = struct.Struct(self._order + fields)
        if table.sh_entsize != layout.size:
            raise corrupt(f"the entries of '{table.name}' have {table.sh_entsize:,} bytes")
        return layout.iter_unpack(self.contents(table))

    def _strings(self, number: int) -> bytes:
        if self.sections[number].type != "SHT_STRTAB":
            raise corrupt("its symbols have no string table")
        return self.contents(self.sections[number])

    def _extended_indices(self, symtab: int) -> list[int]:
        """The section of each symbol whose `st_shndx` is `SHN_XINDEX`."""
        tables = map(self.sections.__getitem__, self._numbers("SHT_SYMTAB_SHNDX"))
        own = (table for table in tables if table.sh_link == symtab)
        return [number for table in own for (number,) in self._rows(table, "I")]

    def _header(self, name: str, row: tuple[int, ...]) -> SectionHeader:
        kind = _TYPES.get(row[1]) or str(row[1])
        header = SectionHeader(name, kind, *row[2:])
        has_bytes = kind not in ("nobits", "SHT_NULL")
        if has_bytes and header.sh_offset + header.sh_size > len(self.data):
            raise corrupt(f"the section '{header.name}' runs past the end of the file")
        boundary = header.sh_addralign
        if boundary & boundary - 1 or boundary > limits.OUTPUT_BYTES:
            raise corrupt(f"the section '{header.name}' is aligned to {boundary}")
        return header


def _string(table: bytes, offset: int) -> str:
    return table[offset : table.index(0, offset)].decode(errors="surrogateescape") if offset else ""


def _home(st_shndx: int) -> int:
    if st_shndx < elf.SHN_LORESERVE:
        return st_shndx
    if st_shndx not in _RESERVED:
        raise BadInput(
            f"a symbol has the reserved section index {st_shndx:#x}, which is not supported"
        )
    return _RESERVED[st_shndx]
