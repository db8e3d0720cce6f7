"""The text that asks an assembler for many separate instructions, and how to read its answer.

A marker follows each instruction. It is longer than any instruction and does not overlap itself,
so splitting the code at it cannot go wrong. An operand that is not known yet is written as a
placeholder, `S0` or `S1`, and comes back as a relocation.
"""

from __future__ import annotations

import re
import struct
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from itertools import accumulate

from spanfit.formats.elf.constants import SHT_REL, SHT_RELA, SHT_SYMTAB
from spanfit.model.classes import NamedTuple
from spanfit.model.patterns import regex
from spanfit.model.target import Field
from spanfit.targets.x86.relocations import I386, X86_64

_MARKER = b"<spanfit: next >"
_SEPARATOR = f"\n.octa {int.from_bytes(_MARKER, 'little'):#x}\n"
_HEAD_LINES = 2
_MESSAGE = regex(
    r"^(error: )?(?:<inline asm>|<stdin>|\{standard input\}):(\d+):(?:\d+:)? (error: )?(.*)",
    re.MULTILINE | re.IGNORECASE,
)


class Mode(NamedTuple):
    """All that an instruction's encoding depends on beside its text."""

    bits: int
    intel: bool = False
    wide_stack: bool = False
    """`.code16gcc`: calls, returns and pushes are 32 bits wide."""
    naked_registers: bool = False
    """`noprefix`: a register needs no `%`."""
    index_registers: bool = False
    """`.allow_index_reg`: there are the registers `eiz` and `riz`."""
    compiled: bool = False
    """A compiler wrote the text, and did not keep its names apart from the reserved words."""

    @property
    def for_encoder(self) -> Mode:
        """Without what is settled before the encoder sees an instruction."""
        return Mode(self.bits, self.intel)

    @property
    def elf_class(self) -> int:
        return max(self.bits, 32)


class Hole(NamedTuple):
    """A field of an instruction, to hold the placeholder number `slot` plus `addend`."""

    offset: int
    field: Field
    slot: int
    addend: int


def placeholder(slot: int) -> str:
    return f"S{slot}"


def source(mode: Mode, texts: Sequence[str]) -> str:
    syntax = ".intel_syntax noprefix" if mode.intel else ".att_syntax"
    return f"{syntax}\n.code{mode.bits}\n{_SEPARATOR.join(texts)}{_SEPARATOR}"


def errors(messages: str) -> dict[int, str]:
    """The first error of each instruction that has one, by its index in the batch."""
    found: dict[int, str] = {}
    for before, line, after, message in _MESSAGE.findall(messages):
        if (before or after) and int(line) > _HEAD_LINES:
            found.setdefault((int(line) - _HEAD_LINES - 1) // 2, message.strip())
    return found


def read(elf: bytes, mode: Mode) -> tuple[list[bytes], dict[int, list[Hole]]]:
    """Each instruction's bytes, and the holes of those that have any.

    Raises KeyError for a relocation type that spanfit does not know, and ValueError for a
    symbol that is no placeholder.
    """
    sections = _Sections(elf, mode.elf_class)
    code = sections.named(b".text")
    codes = code.split(_MARKER)[:-1]
    starts = list(accumulate((len(each) + len(_MARKER) for each in codes), initial=0))
    fields = (X86_64 if mode.bits == 64 else I386).relocations
    holes: dict[int, list[Hole]] = {}
    for r_offset, r_type, name, r_addend in sections.relocations():
        index, field = bisect_right(starts, r_offset) - 1, fields[r_type]
        if r_addend is None:
            r_addend = int.from_bytes(code[r_offset : r_offset + field.size], "little", signed=True)
        hole = Hole(r_offset - starts[index], field, int(name.removeprefix(b"S")), r_addend)
        holes.setdefault(index, []).append(hole)
    return codes, holes


class _Sections:
    """Just enough ELF for a batch. Importing pyelftools would take longer than encoding one."""

    def __init__(self, elf: bytes, bits: int) -> None:
        self._bits = bits
        layout = "<40xQ12xHH" if bits == 64 else "<32xI12xHH"
        e_shoff, e_shnum, e_shstrndx = struct.unpack_from(layout, elf)
        header = struct.Struct("<II16xQQI20x" if bits == 64 else "<II8xIII12x")
        rows = header.iter_unpack(elf[e_shoff : e_shoff + e_shnum * header.size])
        self._rows = [
            (name, kind, elf[at : at + size], link) for name, kind, at, size, link in rows
        ]
        self._names: bytes = self._rows[e_shstrndx][2]

    def named(self, wanted: bytes) -> bytes:
        return next(data for name, _, data, _ in self._rows if _at(self._names, name) == wanted)

    def relocations(self) -> Iterator[tuple[int, int, bytes, int | None]]:
        """The offset, type, symbol's name and addend of each."""
        for _, sh_type, data, _ in self._rows:
            if sh_type == SHT_RELA:
                for r_offset, r_type, r_sym, r_addend in struct.iter_unpack("<QIIq", data):
                    yield r_offset, r_type, self._symbol(r_sym), r_addend
            elif sh_type == SHT_REL:
                for r_offset, r_info in struct.iter_unpack("<II", data):
                    yield r_offset, r_info & 0xFF, self._symbol(r_info >> 8), None

    def _symbol(self, number: int) -> bytes:
        table, sh_link = next(row[2:] for row in self._rows if row[1] == SHT_SYMTAB)
        (st_name,) = struct.unpack_from("<I", table, number * (24 if self._bits == 64 else 16))
        return _at(self._rows[sh_link][2], st_name)


def _at(strings: bytes, offset: int) -> bytes:
    return strings[offset : strings.index(0, offset)]
