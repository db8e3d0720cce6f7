"""The format "elf": an object that any linker takes, and that spanfit's can relax again.

The file has, in this order: COMDAT groups, the program's sections, their relocations, the stack
note, the relaxation records, and the symbol and string tables.
"""

from __future__ import annotations

import struct

from spanfit.formats.elf import constants as elf
from spanfit.formats.elf import relocations
from spanfit.formats.elf.container import Header, header_for, machine_of, pack
from spanfit.formats.elf.relocations import Relocation
from spanfit.formats.elf.symtab import SymbolTable
from spanfit.formats.records import envelope, save
from spanfit.host.job import Job
from spanfit.model.diagnostics import NOWHERE, BadInput, Diagnostics, Where
from spanfit.model.expr import Symbol, symbols_in
from spanfit.model.stream import Section, Start

_PATCH_SITES = "__patchable_function_entries"


def arrange(job: Job) -> list[Start]:
    machine = machine_of(job)
    if job.request.origin is not None:
        job.diagnostics.error(NOWHERE, "an object has no origin; give it when you link")
    for section in job.unit.sections:
        if section.address is not None and not machine.own_linker:
            message = f"an object for {job.target.name} cannot hold a block at a fixed address"
            job.diagnostics.error(section.where, message)
    return [
        Start(each, each.address or 0, floating=each.address is None) for each in job.unit.sections
    ]


def write(job: Job) -> bytes:
    return _Writer(job).write()


class _Writer:
    def __init__(self, job: Job) -> None:
        self._job = job
        self._machine = machine_of(job)
        self._diagnostics = Diagnostics(job.diagnostics.sources)
        self._groups: dict[str, list[Section]] = {}
        for section in job.placed:
            if section.group:
                self._groups.setdefault(section.group, []).append(section)
        first = 1 + len(self._groups)
        self._numbers = {section: number for number, section in enumerate(job.placed, first)}
        self._relocations: dict[Section, list[tuple[Relocation, Where]]] = {}

    def write(self) -> bytes:
        job, machine = self._job, self._machine
        # The records come first, so that the tables below can use their memory again.
        body = envelope.wrap(save.describe(job, self._numbers))
        self._relocations = self._find_relocations()
        signatures = [self._signature(name, members) for name, members in self._groups.items()]
        entries = (entry for each in self._relocations.values() for entry, _ in each)
        needed = [*signatures, *(entry.against for entry in entries if entry.against)]
        symbols = SymbolTable(job, self._numbers, needed, self._diagnostics)
        self._diagnostics.check()

        own = {section: self._header(section) for section in job.placed}
        tables = {each: self._table(each, own[each], symbols) for each in self._relocations}
        self._diagnostics.check()
        first_table = 1 + len(self._groups) + len(own)
        table_numbers = {section: number for number, section in enumerate(tables, first_table)}
        groups = [
            self._group(members, table_numbers, symbols.index[signature])
            for members, signature in zip(self._groups.values(), signatures)
        ]
        records = Header(envelope.SECTION, elf.SHT_PROGBITS, body, sh_flags=elf.SHF_EXCLUDE)
        headers = [*groups, *own.values(), *tables.values(), *self._stack_note(), records]
        for header in (*groups, *tables.values()):
            header.sh_link = len(headers) + 1
        headers += symbols.headers(len(headers) + 1)

        gnu = symbols.uses_gnu_extensions or any("R" in section.flags for section in own)
        out = pack(machine, elf.ET_REL, headers, gnu=gnu)
        assert records.sh_offset is not None
        envelope.seal(out, records.sh_offset)
        return bytes(out)

    def _find_relocations(self) -> dict[Section, list[tuple[Relocation, Where]]]:
        found: dict[Section, list[tuple[Relocation, Where]]] = {}
        job = self._job
        linked = {
            (section, job.address(section, each.offset, each.sites), each.field.name): each.value
            for section in job.placed
            for each in section.fixups
            if each.field.linked
        }
        for left in job.unresolved:
            written = linked.get((left.section, left.offset, left.field.name))
            try:
                entry = relocations.relocation(job, self._machine, left, written)
                found.setdefault(left.section, []).append((entry, left.where))
            except BadInput as fault:
                self._diagnostics.report(left.where, fault)
        for entries in found.values():
            # Linkers match TLS sequences, and split .eh_frame, by relocations in address order.
            entries.sort(key=lambda each: each[0].r_offset)
        return found

    def _signature(self, name: str, members: list[Section]) -> Symbol:
        """The symbol that names a group: the program's own, or else one made for the purpose."""
        symbol = self._job.unit.names.get(name)
        if symbol is None or not (
            symbol.section or (symbol.binding != "local" and not symbol.value)
        ):
            symbol = Symbol(name)
            symbol.section = members[0]
        return symbol

    def _header(self, section: Section) -> Header:
        header = header_for(self._job, section)
        header.sh_flags |= elf.SHF_GROUP if section.group else 0
        header.sh_flags |= elf.SHF_FIXED if section.address is not None else 0
        if section.name == _PATCH_SITES:
            # GNU ld collects no garbage unless a section of this name is tied to code.
            homes = (each.section for it in section.fixups for each in symbols_in(it.value))
            if code := next((each for each in homes if each and each.group == section.group), None):
                header.sh_flags |= elf.SHF_LINK_ORDER
                header.sh_link = self._numbers[code]
        return header

    def _table(self, section: Section, own: Header, symbols: SymbolTable) -> Header:
        machine, data = self._machine, bytearray()
        contents = own.data = bytearray(own.data)
        for entry, where in self._relocations[section]:
            r_sym = symbols.index[entry.against] if entry.against else 0
            try:
                data += relocations.pack(machine, entry, r_sym, contents)
            except BadInput as fault:
                self._diagnostics.report(where, fault)
        return Header(
            (".rela" if machine.rela else ".rel") + section.name,
            elf.SHT_RELA if machine.rela else elf.SHT_REL,
            data,
            sh_flags=elf.SHF_INFO_LINK | own.sh_flags & elf.SHF_GROUP,
            sh_info=self._numbers[section],
            sh_addralign=machine.bits // 8,
            sh_entsize=relocations.ENTRY[machine.bits, machine.rela].size,
        )

    def _group(self, members: list[Section], tables: dict[Section, int], signature: int) -> Header:
        numbers = [self._numbers[each] for each in members]
        numbers += [tables[each] for each in members if each in tables]
        data = struct.pack(f"<{1 + len(numbers)}I", elf.GRP_COMDAT, *numbers)
        return Header(
            ".group", elf.SHT_GROUP, data, sh_info=signature, sh_addralign=4, sh_entsize=4
        )

    def _stack_note(self) -> list[Header]:
        """Without it, GNU ld makes the stack executable."""
        if self._machine.own_linker or any(each.name == elf.STACK_NOTE for each in self._numbers):
            return []
        return [Header(elf.STACK_NOTE, elf.SHT_PROGBITS)]
