"""Packs headers and section contents into a little-endian ELF file of either class."""

from __future__ import annotations

import struct
from collections.abc import Sequence
from itertools import accumulate, count
from operator import add, mul

from spanfit.formats.elf import constants as elf
from spanfit.host import files
from spanfit.host.job import Job
from spanfit.model.classes import NamedTuple, dataclass
from spanfit.model.diagnostics import Error
from spanfit.model.stream import Section
from spanfit.model.target import ElfMachine

_HEADER = {32: struct.Struct("<16sHHIIIIIHHHHHH"), 64: struct.Struct("<16sHHIQQQIHHHHHH")}
_SECTION = {bits: struct.Struct(f"<{fields}") for bits, fields in elf.SECTION_HEADER.items()}
_SEGMENT = {32: struct.Struct("<IIIIIIII"), 64: struct.Struct("<IIQQQQQQ")}
_LARGEST_FILE_ALIGNMENT = 64
_ELFOSABI_GNU = 3


@dataclass
class Header:
    """A section header, and the bytes behind it. `pack` sets `sh_offset` unless it is set."""

    name: str
    sh_type: int
    data: bytes | bytearray = b""
    sh_flags: int = 0
    sh_addr: int = 0
    sh_size: int | None = None
    sh_link: int = 0
    sh_info: int = 0
    sh_addralign: int = 1
    sh_entsize: int = 0
    sh_offset: int | None = None


class Segment(NamedTuple):
    p_type: int
    p_flags: int
    p_offset: int = 0
    p_vaddr: int = 0
    p_filesz: int = 0
    p_memsz: int = 0
    p_align: int = 16


def string_table(names: Sequence[str]) -> tuple[bytes, list[int]]:
    """The table, and each name's offset in it. The first name is the empty one."""
    table = files.encode("\0".join(names)) + b"\0"
    if table.count(0) != len(names):
        name = next(name for name in names if "\0" in name)
        raise Error(f"ELF cannot hold the name {name!r}: it has a NUL")
    # Tools show a section's symbol by the section's name only if its own is at offset 0.
    lengths = map(len, names if table.isascii() else table.split(b"\0"))
    offsets = map(add, accumulate(lengths, initial=0), count())
    return table, list(map(mul, map(bool, names), offsets))


def machine_of(job: Job) -> ElfMachine:
    if job.target.elf is None:
        raise Error(f"the target '{job.target.name}' has no ELF format; write bin or ihex")
    if job.target.byteorder == "big" and not job.target.elf.own_linker:
        raise Error("big-endian ELF is not supported, unless only spanfit is to link it")
    return job.target.elf


def header_for(job: Job, section: Section) -> Header:
    start, end = job.span(section)
    flags = sum(bit for letter, bit in elf.SECTION_FLAGS.items() if letter in section.flags)
    return Header(
        section.name,
        elf.SECTION_TYPES[section.type],
        job.contents[section],
        sh_flags=flags & ~elf.SHF_GROUP,
        sh_addr=start,
        sh_size=end - start,
        sh_addralign=section.alignment,
        sh_entsize=section.entry_size,
    )


def pack(
    machine: ElfMachine,
    e_type: int,
    sections: Sequence[Header],
    segments: Sequence[Segment] = (),
    e_entry: int = 0,
    gnu: bool = False,
) -> bytearray:
    """`sections` are numbered from 1. `gnu` says that the file uses GNU's extensions."""
    names, (_, *sh_names) = string_table(["", *(each.name for each in sections), ".shstrtab"])
    bits, headers = machine.bits, [*sections, Header(".shstrtab", elf.SHT_STRTAB, names)]

    out = bytearray(_HEADER[bits].size)
    for segment in segments:
        out += _pack_segment(bits, segment)
    for header in sorted(headers, key=lambda each: (each.sh_offset is None, each.sh_offset)):
        if header.sh_offset is None:
            boundary = min(header.sh_addralign, _LARGEST_FILE_ALIGNMENT)
            header.sh_offset = len(out) + -len(out) % boundary
        if header.sh_type != elf.SHT_NOBITS:
            out += bytes(max(header.sh_offset - len(out), 0))
            out += header.data
    out += bytes(-len(out) % 8)
    e_shoff = len(out)
    # A count or an index that is too large for the file header goes in the header of section 0.
    e_shnum, sh_size = _extended(len(headers) + 1, elf.SHN_LORESERVE, 0)
    e_shstrndx, sh_link = _extended(len(headers), elf.SHN_LORESERVE, elf.SHN_XINDEX)
    e_phnum, sh_info = _extended(len(segments), elf.PN_XNUM, elf.PN_XNUM)
    out += _SECTION[bits].pack(0, 0, 0, 0, 0, sh_size, sh_link, sh_info, 0, 0)
    for sh_name, h in zip(sh_names, headers):
        size = len(h.data) if h.sh_size is None else h.sh_size
        if size >> bits:
            raise Error(f"the section '{h.name}' is too large for a {bits}-bit ELF file")
        out += _SECTION[bits].pack(
            sh_name, h.sh_type, h.sh_flags, h.sh_addr, h.sh_offset, size,
            h.sh_link, h.sh_info, h.sh_addralign, h.sh_entsize,
        )  # fmt: skip

    e_ident = elf.MAGIC + bytes([bits // 32, 1, 1, _ELFOSABI_GNU if gnu else 0])
    e_phoff, e_phentsize = (_HEADER[bits].size, _SEGMENT[bits].size) if segments else (0, 0)
    _HEADER[bits].pack_into(
        out, 0, e_ident, e_type, machine.number, 1, e_entry, e_phoff, e_shoff, machine.flags,
        _HEADER[bits].size, e_phentsize, e_phnum, _SECTION[bits].size, e_shnum, e_shstrndx,
    )  # fmt: skip
    return out


def _extended(number: int, limit: int, escape: int) -> tuple[int, int]:
    """What the file header holds of a number, and what section 0 does."""
    return (number, 0) if number < limit else (escape, number)


def _pack_segment(bits: int, segment: Segment) -> bytes:
    p_type, p_flags, p_offset, p_vaddr, p_filesz, p_memsz, p_align = segment
    place = (p_offset, p_vaddr, p_vaddr, p_filesz, p_memsz)
    fields = (p_flags, *place) if bits == 64 else (*place, p_flags)
    return _SEGMENT[bits].pack(p_type, *fields, p_align)
