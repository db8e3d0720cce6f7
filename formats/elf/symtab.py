"""The symbol table of an object or an executable."""

from __future__ import annotations

import struct
from collections.abc import Iterable, Mapping, Sequence
from itertools import count

from spanfit.formats.elf import constants as elf
from spanfit.formats.elf.container import Header, machine_of, string_table
from spanfit.host.job import Job
from spanfit.model.classes import NamedTuple
from spanfit.model.diagnostics import BadInput, Diagnostics
from spanfit.model.evaluate import Sum
from spanfit.model.expr import Linkage, Symbol
from spanfit.model.stream import Section

_PLAIN = Linkage()
_ENTRY = {bits: struct.Struct(f"<{fields}") for bits, fields in elf.SYMBOL.items()}


_Row = tuple[str, int, int, int, int, int]


class _Entry(NamedTuple):
    name: str
    st_value: int
    st_size: int
    st_info: int
    st_other: int
    st_shndx: int


class SymbolTable:
    """Holds the named symbols, and each of `needed`: a symbol, or a section for its own symbol.

    `numbers` gives each section's index in the file.
    """

    def __init__(
        self,
        job: Job,
        numbers: Mapping[Section, int],
        needed: Iterable[Symbol | Section],
        diagnostics: Diagnostics,
    ) -> None:
        self._job, self._numbers, self._evaluate = job, numbers, job.evaluator()
        self._machine = machine_of(job)
        self._starts = {each: job.span(each)[0] * job.format.relocatable for each in numbers}
        self._thread_local = {number for each, number in numbers.items() if "T" in each.flags}
        wanted = dict.fromkeys(needed)
        named: list[Symbol | Section] = []
        labels: dict[Section | None, list[Symbol]] = {section: [] for section in numbers}
        for symbol in job.unit.symbols:
            if symbol.name[:2] in ("", ".L") and symbol.binding == "local":
                continue
            if symbol.linkage is None and symbol.section in labels and symbol not in wanted:
                labels[symbol.section].append(symbol)
            else:
                named.append(symbol)
        entries = self._entries_of(dict.fromkeys([*named, *wanted]), diagnostics)
        local = [item for item, entry in entries.items() if entry.st_info >> 4 == 0]
        shared = [item for item, entry in entries.items() if entry.st_info >> 4 != 0]
        self._entries: list[_Row] = [entries[item] for item in local]
        for section in numbers:
            self._entries += self._plain_labels(section, labels[section])
        self._first_shared = 1 + len(self._entries)
        self._entries += [entries[item] for item in shared]
        self.index = dict([*zip(local, count(1)), *zip(shared, count(self._first_shared))])
        """The number of each of `needed`."""
        self.uses_gnu_extensions = any(
            entry.st_info >> 4 == elf.BINDINGS["unique"]
            or entry.st_info & 15 == elf.SYMBOL_TYPES["ifunc"]
            for entry in entries.values()
        )

    def headers(self, number: int) -> list[Header]:
        """.symtab, which gets the index `number`, then .strtab, and .symtab_shndx if needed."""
        bits = self._machine.bits
        layout, mask = _ENTRY[bits], (1 << bits) - 1
        names, st_value, st_size, st_info, st_other, homes = zip(
            ("", 0, 0, 0, 0, 0), *self._entries
        )
        short = {it: abs(it) if it < elf.SHN_LORESERVE else elf.SHN_XINDEX for it in set(homes)}
        rest = st_info, st_other, map(short.get, homes)
        strings, st_name = string_table(names)
        numbers = [
            column if min(column) >= 0 and max(column) <= mask else map(mask.__and__, column)
            for column in (st_value, st_size)
        ]
        columns = (*rest, *numbers) if bits == 64 else (*numbers, *rest)
        data = b"".join(map(layout.pack, st_name, *columns))
        table = Header(".symtab", elf.SHT_SYMTAB, data, sh_link=number + 1)
        table.sh_info, table.sh_addralign = self._first_shared, bits // 8
        table.sh_entsize = layout.size
        headers = [table, Header(".strtab", elf.SHT_STRTAB, strings)]
        if max(short) >= elf.SHN_LORESERVE:
            headers.append(_extended_indices(homes, number))
        return headers

    def _entries_of(
        self, items: Iterable[Symbol | Section], diagnostics: Diagnostics
    ) -> dict[Symbol | Section, _Entry]:
        entries: dict[Symbol | Section, _Entry] = {}
        for item in items:
            if isinstance(item, Section):
                entries[item] = _Entry("", 0, 0, elf.STT_SECTION, 0, self._numbers[item])
                continue
            try:
                if entry := self._describe(item):
                    entries[item] = entry
            except BadInput as fault:
                diagnostics.report(item.where, fault)
        return entries

    def _plain_labels(self, section: Section, labels: list[Symbol]) -> list[_Row]:
        """A short cut for those of which nothing is said, and which may be very many."""
        placed, shift = self._job.placed[section], self._job.shift
        first, base = placed.first, placed.base - self._starts[section]
        st_info = elf.SYMBOL_TYPES["tls" if "T" in section.flags else "notype"]
        st_shndx = self._numbers[section]
        return [
            (each.name, base + each.offset + shift[first + each.index], 0, st_info, 0, st_shndx)
            for each in labels
        ]

    def _describe(self, symbol: Symbol) -> _Entry | None:
        linkage = symbol.linkage or _PLAIN
        place = self._place(symbol, linkage)
        if place is None:
            return None
        size = self._evaluate(linkage.size)
        if not isinstance(size, int):
            raise BadInput(f"the size of '{symbol.name}' is not a distance within one section")
        kind = "tls" if place[1] in self._thread_local else linkage.type
        st_info = elf.BINDINGS[linkage.binding] << 4 | elf.SYMBOL_TYPES[kind]
        visibility = elf.VISIBILITIES[linkage.visibility]
        return _Entry(symbol.name or ".L", place[0], size, st_info, visibility, place[1])

    def _place(self, symbol: Symbol, linkage: Linkage) -> tuple[int, int] | None:
        """`st_value` and `st_shndx`, or None for a symbol that is left out."""
        job, shared = self._job, linkage.binding != "local"
        if symbol.section is not None:
            return self._label(symbol, 0)
        if symbol.value is None:
            if not (shared and job.format.relocatable):
                return None
            return (linkage.common, elf.COMMON) if linkage.common else (0, elf.SHN_UNDEF)
        value = self._evaluate(symbol)
        if isinstance(value, int):
            return value, elf.ABSOLUTE
        if isinstance(value, Sum) and (label := value.single()) and label.section:
            return self._label(label, value.constant)
        if shared and not self._machine.own_linker:
            raise BadInput(
                f"'{symbol.name}' cannot be exported: it is neither a place nor a number"
            )
        return None

    def _label(self, label: Symbol, addend: int) -> tuple[int, int] | None:
        job, section = self._job, label.section
        if section is None or section not in self._numbers:
            return None
        return job.locate(label)[1] + addend - self._starts[section], self._numbers[section]


def _extended_indices(homes: Sequence[int], symtab: int) -> Header:
    """For each symbol, the number of its section if `st_shndx` cannot hold that, or else 0."""
    words = (home if home >= elf.SHN_LORESERVE else 0 for home in homes)
    data = struct.pack(f"<{len(homes)}I", *words)
    return Header(
        ".symtab_shndx", elf.SHT_SYMTAB_SHNDX, data, sh_link=symtab, sh_addralign=4, sh_entsize=4
    )
