"""Reads an object without relaxation records: each section is a block whose bytes cannot move.

Its relocations become fixups. They may name labels of modules that do shrink.
"""

from __future__ import annotations

from functools import cache, partial

from spanfit.formats.elf import constants as elf
from spanfit.formats.elf.reader import Object, RelocationEntry, SectionHeader, SymbolEntry, corrupt
from spanfit.formats.elf.sections import add_section, where_in, whole_file
from spanfit.formats.records import envelope
from spanfit.model import editor, limits
from spanfit.model.classes import replace
from spanfit.model.diagnostics import BadInput
from spanfit.model.expr import Linkage, Symbol, Value
from spanfit.model.stream import BLOCK, Fixup, Place, Section, Unit
from spanfit.model.target import Field

_TABLES = (
    "SHT_NULL", "SHT_SYMTAB", "SHT_SYMTAB_SHNDX", "SHT_STRTAB", "SHT_REL", "SHT_RELA", "SHT_GROUP",
)  # fmt: skip
# They speak of symbols by their numbers in this one file, and are only hints.
_HINTS = (envelope.SECTION, ".llvm_addrsig", ".llvm.call-graph-profile")
_SHF_COMPRESSED = 0x800
_LONGEST_IMMEDIATE = 4


def load(unit: Unit, file: Object) -> None:
    """Fill an empty unit. Raises `BadInput`."""
    _Loader(unit, file).load()


class _Loader:
    def __init__(self, unit: Unit, file: Object) -> None:
        assert unit.target.elf is not None
        self._unit, self._file, self._machine = unit, file, unit.target.elf
        self._where = whole_file(unit, file)
        self._sections: dict[int, Section] = {}
        self._sizes: dict[Section, int] = {}

    def load(self) -> None:
        unit, file = self._unit, self._file
        unit.sections.clear()
        groups = file.groups()
        for number, header in enumerate(file.sections):
            if header.type not in _TABLES and header.name not in _HINTS:
                section = self._sections[number] = self._section(header)
                section.group = groups.get(number, "")
                if header.sh_flags & elf.SHF_LINK_ORDER:
                    # It is to be kept as long as another section is. Keeping it always is safe.
                    section.group = section.group or groups.get(header.sh_link, "")
                    section.flags += "R" * section.loaded
        self._symbols = [self._symbol(entry) for entry in file.symbols]
        for number, entries in file.relocations():
            if number in self._sections:
                for entry in entries:
                    self._relocate(self._sections[number], entry)
            elif number >= len(file.sections) or file.sections[number].name not in _HINTS:
                raise corrupt("it has relocations for a section that is not there")
        for section, size in self._sizes.items():
            if not section.has_bytes:
                editor.reserve(section, size, partial(where_in, section))

    def _section(self, header: SectionHeader) -> Section:
        name = header.name
        if header.type not in elf.SECTION_TYPES:
            raise BadInput(
                f"the section '{name}' has the type {header.type}, which is not supported"
            )
        if header.sh_flags & _SHF_COMPRESSED:
            raise BadInput(f"compressed sections such as '{name}' are not supported; drop -gz")
        if name.startswith(".gnu.lto_"):
            raise BadInput("link-time optimisation is not supported; compile without -flto")
        if header.sh_size >> 62:
            raise corrupt(f"the section '{name}' has {header.sh_size:,} bytes")
        kind = self._unit.target.section_kind(name)
        section = add_section(self._unit, self._file, header, kind.space if kind else "code")
        section.raw_marks.extend((0, 0, section.where, BLOCK))
        section.data += self._file.contents(header)
        self._sizes[section] = header.sh_size
        return section

    def _symbol(self, entry: SymbolEntry) -> Value:
        if entry.type == "file" or (entry.binding == "local" and entry.st_shndx == elf.SHN_UNDEF):
            return 0
        if entry.binding != "local" and not entry.name:
            raise corrupt("a global symbol has no name")
        symbol = Symbol("" if entry.type == "section" else entry.name)
        symbol.where = self._where
        if entry.st_shndx in self._sections:
            self._place(symbol, self._sections[entry.st_shndx], entry.st_value)
        elif entry.st_shndx == elf.ABSOLUTE:
            symbol.value = entry.st_value - (entry.st_value >> 63 << 64)
        elif entry.binding == "local" and 0 < entry.st_shndx < len(self._file.sections):
            return 0  # It names a table, as the signature of a group may.
        elif entry.st_shndx not in (elf.SHN_UNDEF, elf.COMMON):
            raise corrupt(f"'{entry.name}' is in a section that is not there")
        if entry.type != "section":
            common = max(entry.st_value, 1) if entry.st_shndx == elf.COMMON else 0
            if common & common - 1 or common > limits.OUTPUT_BYTES or entry.st_size >> 62:
                raise corrupt(f"'{entry.name}' has an absurd size or alignment")
            symbol.linkage = Linkage(*entry[1:4], entry.st_size, common)
            self._unit.symbols.append(symbol)
        return symbol

    def _place(self, symbol: Symbol, section: Section, offset: int) -> Symbol:
        if not 0 <= offset <= self._sizes[section]:
            symbol.value = self._place(Symbol(), section, 0) + offset
        else:
            symbol.section, symbol.offset = section, offset
            symbol.where = where_in(section, offset)
            section.labels.append(symbol)
        return symbol

    def _relocate(self, section: Section, entry: RelocationEntry) -> None:
        offset, r_type, r_sym, addend = entry
        if r_type == 0:
            return
        field, where = self._field(r_type), where_in(section, offset)
        if offset + field.size > len(section.data):
            raise corrupt(f"a relocation lies outside '{section.name}'")
        if addend is None:
            addend = int.from_bytes(
                section.data[offset : offset + field.size], "little", signed=True
            )
        value, addend = self._split(self._file.symbols[r_sym], self._symbols[r_sym], field, addend)
        if split := self._machine.split_fields.get(field):
            return split(self._unit, Place(section, 0, offset), value + addend, where)
        if r_type in self._machine.bytes_of:
            value, addend = value + addend >> self._machine.bytes_of[r_type] & 0xFF, 0
        section.fixups.append(Fixup(offset, 0, field, value, where, addend))

    def _field(self, r_type: int) -> Field:
        if r_type == self._machine.recorded:
            raise BadInput("it has a value that only its relaxation records could express")
        if r_type not in self._machine.relocations:
            raise BadInput(f"the relocation type {r_type} is not supported")
        field = self._machine.relocations[r_type]
        return (
            _wrapping(field) if 8 * field.size == self._machine.bits and not field.insert else field
        )

    def _split(
        self, entry: SymbolEntry, symbol: Value, field: Field, addend: int
    ) -> tuple[Value, int]:
        """Tell an offset from the symbol, which pins what it spans, from the encoding's own."""
        home = symbol.section if isinstance(symbol, Symbol) else None
        if entry.type == "section" and home and "M" in home.flags:
            # A later linker may merge the section, and then the addend says which piece is meant.
            return self._place(Symbol(), home, addend), 0
        if entry.binding == "local" or field.linked:
            return symbol, addend
        if field.insert or not field.relative:
            return symbol + addend, 0
        if addend == 0 or 0 <= -addend - field.size <= _LONGEST_IMMEDIATE:
            return symbol, addend
        return symbol + (addend + field.size), -field.size


@cache
def _wrapping(field: Field) -> Field:
    """The object has an addend only modulo the size of memory, and so the sum is, too."""
    memory = 1 << 8 * field.size
    return replace(field, low=-2 * memory, high=2 * memory)
