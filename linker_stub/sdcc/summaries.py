"""Brings sdld's map (`.map`) and its summary of memory (`.mem`) up to date with a relinked image.

They are edited and not written afresh, so they keep the form that the user's version of sdld gave
them. The map has a block of pages for each area, with the symbols in order of their addresses:

    CSEG                                0000008F    00002C58 =       11352. bytes (REL,CON,CODE)
    C:   0000008F  _putchar                           libc
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import groupby, pairwise
from typing import NamedTuple

from spanfit.api.image import Image
from spanfit.host import files
from spanfit.linker_stub.sdcc.link import Relinked, size_of_area
from spanfit.model.diagnostics import Diagnostic, Error
from spanfit.targets.mcs51.sdas.areas import Attribute

_NAME_WIDTH = 32
_ROWS_ON_A_PAGE = 51
_RADIXES = {"Hexadecimal": (16, "X"), "Decimal": (10, "d"), "Octal": (8, "o")}
_PAGE = re.compile(
    r"(?P<top>.*page )\d+(?P<middle>\.\n(?P<radix>\w+) .*\n(?:.*\n){3})"
    r"(?P<area>.{32})(?P<gap> +)(?P<start>\w+)(?P<space> +)(?P<size>\w+) =(?P<bytes> +\d+)"
    r"(?P<bottom>\. bytes .*\n(?:.*\n){3})(?P<rows>(?s:.*))"
)
_ROW = re.compile(r"(?m)^(.. *)([0-9A-F]+)  (.{32})(.*)$")
_ROM = re.compile(r"(?m)^( +ROM/EPROM/FLASH +)0x(\w+) +0x\w+ {3}.{9}")
_OVERFLOW = re.compile(r"(?m)^\*\*\* ERROR: Insufficient ROM/EPROM/FLASH memory\.\n")


class _Row(NamedTuple):
    address: int
    name: str
    before: str
    digits: int
    after: str


def update_map(path: str, data: bytes, result: Relinked) -> bytes:
    """What is not in the new program is left out. Raises `Error`."""
    text, newline = _text(data)
    head, *pages = text.split("\f")
    found = [match for page in pages if (match := _PAGE.fullmatch(page))]
    if not found or found[0]["radix"] not in _RADIXES:
        raise _unknown_form(path)
    addresses = _Addresses(path, result, *_RADIXES[found[0]["radix"]])
    blocks = (list(its) for _, its in groupby(found, key=lambda page: page["area"]))
    new = [page for block in blocks for page in addresses.pages(block)] + pages[len(found) :]
    numbered = (re.sub(r"page \d+", f"page {n}", page, count=1) for n, page in enumerate(new, 1))
    return files.encode("\f".join([head, *numbered]).replace("\n", newline))


def update_mem(path: str, data: bytes, result: Relinked) -> bytes:
    """Raises `Error`."""
    text, newline = _text(data)
    if not (row := _ROM.search(text)):
        raise _unknown_form(path)
    spans = [span for its in _spans(result).values() for span in its]
    # To sdld, an absolute area has all of its bytes in one run, at its base.
    areas = (it for it in result.program.original.areas if it.flags & Attribute.CODE)
    ends = [(it.base or 0) + size_of_area(it) for it in areas if not it.movable]
    start = min([int(row[2], 16), *(span.start for span in spans)])
    end = max([start + 1, *ends, *(span.stop for span in spans)])
    figures = (f"{start:#06x}", f"{end - 1:#06x}", f"{result.size:5}")
    text = text.replace(row[0], row[1] + "".join(f"{each:8} " for each in figures))
    return files.encode(_OVERFLOW.sub("", text).replace("\n", newline))


def _text(data: bytes) -> tuple[str, str]:
    """With plain newlines, and the newline that the file has."""
    text = data.decode("utf-8", "surrogateescape")
    return text.replace("\r\n", "\n"), "\r\n" if "\r\n" in text else "\n"


def _unknown_form(path: str) -> Error:
    message = "sdld wrote this in a form that is not supported, so it cannot be brought up to date"
    return Error([Diagnostic("error", message, path)])


def _spans(result: Relinked) -> dict[str, list[range]]:
    """For each movable area, the runs of addresses that it takes."""
    areas, job = result.program.original.areas, result.job
    spans: dict[str, list[range]] = {area.name: [] for area in areas if area.movable}
    for section in job.placed:
        if section.name in spans and (span := range(*job.span(section))):
            spans[section.name].append(span)
    return spans


class _Addresses:
    def __init__(self, path: str, result: Relinked, base: int, spelling: str) -> None:
        self._path, self._base, self._spelling = path, base, spelling
        self._extents = self._movable_extents(result)
        original, new = result.program.original, Image(result.job).symbols
        self._new: dict[tuple[str, int | None], int | None] = {}
        """By a name as the map has it, and by sdld's address if that is known."""
        for name, symbol in result.job.unit.names.items():
            if symbol.binding != "local" and not symbol.section:
                self._new[name[:_NAME_WIDTH], None] = new.get(name)
        for name, (start, size) in self._extents.items():
            self._new[f"s_{name}"[:_NAME_WIDTH], None] = start
            self._new[f"l_{name}"[:_NAME_WIDTH], None] = size
        moves = {piece for area in original.areas if area.movable for piece in area.pieces}
        for made in result.program.objects:
            for name, (number, value, _) in made.definitions.items():
                piece = None if number is None else made.pieces[number]
                old = value + (original.addresses[piece] if piece else 0)
                self._new[name[:_NAME_WIDTH], old] = new.get(name) if piece in moves else old

    @staticmethod
    def _movable_extents(result: Relinked) -> dict[str, tuple[int, int]]:
        """An area that is empty starts where the one before it ends."""
        extents, spans, end = {}, _spans(result), 0
        for area in (each for each in result.program.original.areas if each.movable):
            used = spans[area.name]
            start = used[0].start if used else end if area.base is None else area.base
            extents[area.name] = start, sum(map(len, used))
            end = used[-1].stop if used else start
        return extents

    def pages(self, old: list[re.Match[str]]) -> Iterator[str]:
        """The pages of one area."""
        first = old[0]
        rows = sorted(row for page in old for row in self._rows(page["rows"]))
        lines = [
            f"{row.before}{self._spell(row.address, row.digits)}  {row.name:32}{row.after}\n"
            for row in rows
        ]
        was = int(first["start"], self._base), int(first["size"], self._base)
        start, size = self._extents.get(first["area"].rstrip(), was)
        head = (
            f"{first['top']}0{first['middle']}{first['area']}{first['gap']}"
            f"{self._spell(start, len(first['start']))}{first['space']}"
            f"{self._spell(size, len(first['size']))} ={size:{len(first['bytes'])}}"
            f"{first['bottom']}"
        )
        # The first page has a row less. An empty line follows rows that are not even in threes.
        cuts = [0, *range(_ROWS_ON_A_PAGE - 1, len(lines), _ROWS_ON_A_PAGE), len(lines)]
        for low, high in pairwise(cuts):
            yield head + "".join(lines[low:high]) + "\n" * (high == len(lines) and high % 3 > 0)

    def _rows(self, text: str) -> Iterator[_Row]:
        for before, digits, padded, after in _ROW.findall(text):
            name, old = padded.rstrip(), int(digits, self._base)
            keys = [key for key in ((name, old), (name, None)) if key in self._new]
            if after.strip() and not keys and not name.startswith(".__."):
                message = (
                    f"sdld put '{name}' at {old:#x}, and spanfit would not; "
                    "this version of SDCC is not supported"
                )
                raise Error([Diagnostic("error", message, self._path)])
            address = self._new[keys[0]] if keys else old
            if address is not None:
                yield _Row(address, name, before, len(digits), after)

    def _spell(self, number: int, digits: int) -> str:
        return f"{number & 0xFFFFFFFF:0{digits}{self._spelling}}"
