"""SDCC's object files (`.rel`). They are text, and each line starts with a letter.

XH3                                hexadecimal, big-endian, addresses of three bytes
O -mmcs51 --model-small            the compiler's options
S _main Def00005B                  a symbol: in the area above it, or absolute before them all
A CSEG size 36A flags 20 addr 0    this module's piece of an area
T 00 00 03 02 00 5B                an offset, and bytes
R 00 00 00 0E 00 04 00 17          their piece, then each field's mode, position and base

In a T line a field is as wide as its addend, which may be wider than what it becomes.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from spanfit.linker_stub.sdcc.script import text_lines
from spanfit.model.diagnostics import NOWHERE, BadInput, Diagnostics, Source, Where
from spanfit.targets.mcs51.sdas.areas import Attribute, Piece

ABSOLUTE = ".__.ABS."
"""The symbol whose value is 0."""

WORD, PAGE, RELATIVE, BIT = "word", "page", "relative", "bit"
BYTES = {0: "low", 8: "high", 16: "bank"}
"""The kinds of field that take one byte of a value, by the bits that they shift out."""

_BYTE, _SYMBOL, _PC, _WIDE, _PAGED, _MSB = 0x01, 0x02, 0x04, 0x08, 0x40, 0x80
_THREE_BYTES, _THIRD, _BIT_OF = 0x100, 0x200, 0x400
_RESERVED = ".__."
_ESCAPE, _NO_BASE = 0xF0, 0xFFFF
_MEMORY = 0x10000
_FORMAT = re.compile(r"XH([234]?)")
_AREA = re.compile(r"A (\S+) size ([0-9A-F]{1,8}) flags ([0-9A-F]{1,4})(?: addr ([0-9A-F]{1,8}))?")
_SYMBOL_LINE = re.compile(r"S (\S+) (Def|Ref)([0-9A-F]{1,8})")


class Relocation(NamedTuple):
    """A field that holds `base + addend`. The base is a piece's number, a name, or nothing."""

    kind: str
    base: int | str | None
    addend: int
    """Modulo 65536, except in a field of the kind "bank"."""
    bit: int = 0


def relocation(kind: str, base: int | str | None, addend: int, bit: int = 0) -> Relocation:
    """In the one spelling that lets two be compared."""
    mask = 0xFFFFFF if kind == BYTES[16] else 0xFFFF
    return Relocation(kind, None if base == ABSOLUTE else base, addend & mask, bit)


@dataclass
class Contents:
    """A piece's bytes by their offsets, with zeros for what a relocation supplies."""

    runs: list[tuple[int, bytearray]] = field(default_factory=list)
    relocations: dict[int, Relocation] = field(default_factory=dict)
    wheres: dict[int, Where] = field(default_factory=dict, compare=False)
    """Of each relocation."""
    last_gap: int = field(default=-1, compare=False)
    """The highest offset of a line with no bytes, which sdas8051 writes where it reserves some."""

    @property
    def end(self) -> int:
        return self.runs[-1][0] + len(self.runs[-1][1]) if self.runs else 0

    def add(self, offset: int, data: bytes | bytearray) -> None:
        if self.runs and self.runs[-1][0] + len(self.runs[-1][1]) == offset:
            self.runs[-1][1].extend(data)
        elif data:
            self.runs.append((offset, bytearray(data)))


class Definition(NamedTuple):
    piece: int | None
    value: int
    where: Where


@dataclass
class Object:
    name: str
    where: Where
    options: str = ""
    options_where: Where = NOWHERE
    pieces: list[Piece] = field(default_factory=list)
    contents: list[Contents] = field(default_factory=list)
    names: list[str] = field(default_factory=list)
    """Of the symbols that it defines or uses, in the order of the file."""
    definitions: dict[str, Definition] = field(default_factory=dict)
    references: dict[str, Where] = field(default_factory=dict)
    has_other_attributes: bool = False
    """One of its pieces has had to take the attributes that another module gave the area."""

    @property
    def stem(self) -> str:
        """The name of its file or of its member, without folder and suffix."""
        return re.split(r"[/\\(]", self.name)[-1].removesuffix(")").removesuffix(".rel")

    @property
    def is_compiled(self) -> bool:
        """SDCC gives its options, and declares these areas even if they are empty."""
        return bool(self.options) and {"CONST", "XINIT"} <= {each.name for each in self.pieces}


def read(name: str, data: bytes, diagnostics: Diagnostics) -> Object:
    """Raises `BadInput` if it is no text, and `Error` for a fault in a line."""
    lines = text_lines(name, data)
    reader = _Reader(Object(name, diagnostics.sources.add(Source(name, lines))))
    where = reader.result.where
    try:
        for where, line in enumerate(lines, reader.result.where):
            reader.line(line.strip(), where)
        where = reader.result.where
        reader.finish()
    except BadInput as fault:
        diagnostics.report(where, fault)
        diagnostics.check()
    return reader.result


class _Reader:
    def __init__(self, result: Object) -> None:
        self.result = result
        self._width = 0
        self._text: bytes | None = None
        self._counts: tuple[int, ...] | None = None

    def line(self, line: str, where: Where) -> None:
        letter = line[:1]
        if letter in ("", ";"):
            return
        if not self._width:
            found = _FORMAT.fullmatch(line)
            if found is None:
                raise BadInput("this is not an object of sdas8051, which would start with 'XH3'")
            self._width = int(found[1] or 2)
        elif letter == "T" and self._text is None:
            self._text = _bytes(line)
        elif letter == "R" and self._text is not None:
            self._relocate(self._text, _bytes(line), where)
            self._text = None
        elif found := _SYMBOL_LINE.fullmatch(line):
            self._symbol(found[1], found[2] == "Def", int(found[3], 16), where)
        elif found := _AREA.fullmatch(line):
            size, flags, origin = (int(each or "0", 16) for each in found.groups()[1:])
            self._area(Piece(found[1], flags, where, size, origin))
        elif found := re.fullmatch(r"H ([0-9A-F]{1,8}) areas ([0-9A-F]{1,8}) global symbols", line):
            self._counts = int(found[1], 16), int(found[2], 16)
        elif letter == "O":
            self.result.options, self.result.options_where = line[1:].strip(), where
        elif letter != "M":
            raise BadInput("this line is corrupt, or is not one that sdas8051 writes")

    def finish(self) -> None:
        result = self.result
        if self._text is not None or self._counts != (len(result.pieces), len(result.names)):
            raise BadInput("this object is truncated or corrupt: it lacks what its header counts")
        for piece, contents in zip(result.pieces, result.contents):
            runs, contents.runs = sorted(contents.runs), []
            end = 0
            for offset, data in runs:
                if offset < end:
                    raise BadInput(
                        f"the area '{piece.name}' has two sets of bytes for the offset "
                        f"{offset:#x}, which is not supported"
                    )
                contents.add(offset, data)
                end = offset + len(data)

    def _symbol(self, name: str, defined: bool, value: int, where: Where) -> None:
        result = self.result
        result.names.append(name)
        if name.startswith(_RESERVED):
            return
        if defined:
            piece = len(result.pieces) - 1 if result.pieces else None
            result.definitions[name] = Definition(piece, value, where)
        else:
            result.references[name] = where

    def _area(self, piece: Piece) -> None:
        if piece.origin + piece.size > _MEMORY:
            raise BadInput(
                f"the area '{piece.name}' runs to {piece.origin + piece.size - 1:#x}; "
                "banked builds, with addresses past 0xffff, are not supported"
            )
        self.result.pieces.append(piece)
        self.result.contents.append(Contents())

    def _relocate(self, text: bytes, record: bytes, where: Where) -> None:
        number, done = int.from_bytes(record[2:4], "big"), self._width
        if len(record) < 4 or any(record[:2]) or number >= len(self.result.pieces):
            raise BadInput("this line is corrupt: it names no area of this object")
        offset, data = int.from_bytes(text[:done], "big"), bytearray()
        piece, contents = self.result.pieces[number], self.result.contents[number]
        if len(text) == done and len(record) == 4:
            contents.last_gap = max(contents.last_gap, offset)
            return
        for mode, position, index in _entries(record):
            kind, width = _field(mode, self._width)
            if not done <= position <= len(text) - width:
                raise BadInput("this line is corrupt: a field is outside its bytes")
            data += text[done:position]
            done, at = position + width, offset + len(data)
            addend, bit = int.from_bytes(text[position:done], "big"), 0
            if kind == PAGE:
                if addend & 0xEF != 0x01:
                    raise BadInput("this line is corrupt: a field is of no ajmp or acall")
                data += bytes((addend & 0xFF, 0))
                addend >>= 8
            else:
                data += bytes(2 if kind == WORD else 1)
            if kind == BIT:
                addend, bit = addend & 0xFF, addend >> 8 & 7
            base = self._base(mode, index, kind)
            contents.relocations[at], contents.wheres[at] = (
                relocation(kind, base, addend, bit),
                where,
            )
        data += text[done:]
        if offset + len(data) > (_MEMORY if piece.flags & Attribute.ABS else piece.size):
            raise BadInput(f"this line is corrupt: its bytes are outside the area '{piece.name}'")
        contents.add(offset, data)

    def _base(self, mode: int, index: int, kind: str) -> int | str | None:
        if mode & _SYMBOL and index < len(self.result.names):
            return self.result.names[index]
        if not mode & _SYMBOL and index < len(self.result.pieces):
            return index
        if (kind, index) == (PAGE, _NO_BASE):
            return None
        raise BadInput("this line is corrupt: a field names no symbol or area of this object")


def _bytes(line: str) -> bytes:
    try:
        return bytes.fromhex(line[1:])
    except ValueError:
        raise BadInput("this line is corrupt: it should be bytes in hexadecimal") from None


def _entries(record: bytes) -> Iterator[tuple[int, int, int]]:
    position = 4
    while position < len(record):
        mode, size = record[position], 4
        if mode & _ESCAPE == _ESCAPE:
            mode, size = int.from_bytes(record[position : position + 2], "big") & 0xFFF, 5
        position += size
        if position > len(record):
            raise BadInput("this line is corrupt: it ends in the middle of a field")
        yield mode, record[position - 3], record[position - 2] << 8 | record[position - 1]


def _field(mode: int, address_width: int) -> tuple[str, int]:
    """Its kind, and its width in a T line."""
    if mode & _PAGED or (not mode & _BYTE and mode & (_MSB | _PC)):
        raise BadInput(f"the relocation mode {mode:#x} is not supported: no 8051 code needs it")
    if not mode & _BYTE:
        return (PAGE, 3) if mode & _WIDE else (WORD, 2)
    width = 3 if mode & _THREE_BYTES else address_width if mode & _WIDE else 1
    if mode & (_PC | _BIT_OF):
        return RELATIVE if mode & _PC else BIT, width
    return BYTES[16 if mode & _THIRD else 8 if mode & _MSB else 0], width
