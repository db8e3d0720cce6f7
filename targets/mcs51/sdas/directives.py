"""The directives of sdas8051. Each takes the rest of its line, and its place."""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import partial
from itertools import count

from spanfit.frontends.lines import Lines
from spanfit.frontends.macros.engine import Macros
from spanfit.host import files
from spanfit.model import limits
from spanfit.model.diagnostics import BadInput, LimitExceeded, Where, unknown
from spanfit.model.sites import Align
from spanfit.model.stream import Section, Unit
from spanfit.model.target import Field, SectionKind
from spanfit.targets.mcs51.fields import BYTE, WORD
from spanfit.targets.mcs51.sdas import syntax
from spanfit.targets.mcs51.sdas.areas import (
    DEFAULT_AREA,
    Attribute,
    Counter,
    Piece,
    holds_bytes,
    pin,
)
from spanfit.targets.mcs51.sdas.macro_syntax import MacroDirectives
from spanfit.targets.mcs51.sdas.scope import Scope

Handler = Callable[[str, Where], None]

_AREA = re.compile(r"([^\s(]*)\s*(?:\((.*)\))?")
_ATTRIBUTES = {name: int(flag) for name, flag in Attribute.__members__.items()}
_ATTRIBUTES |= dict.fromkeys(("CON", "REL", "NOPAG", "DATA"), 0)
_RADICES = {"b": 2, "o": 8, "q": 8, "@": 8, "d": 10, "": 10, "h": 16, "x": 16}
_MEMORY = 0x10000
_VECTOR_PAGE = 0x100


class Directives:
    def __init__(
        self,
        unit: Unit,
        scope: Scope,
        counter: Counter,
        lines: Lines,
        macros: Macros,
        on_change: Callable[[], None],
    ) -> None:
        """`on_change` is as for `Scope`."""
        self._unit = unit
        self._scope = scope
        self._counter = counter
        self._lines = lines
        self._macros = MacroDirectives(macros, self._number)
        self._on_change = on_change
        unit.section.name = DEFAULT_AREA
        self._area = Piece(DEFAULT_AREA, 0, sections=[unit.section])
        self._pieces = {DEFAULT_AREA: self._area}
        self._origins = count()
        self._reserved = 0
        spellings = self._spellings().items()
        self.table = {name: handler for names, handler in spellings for name in names.split()}

    def _spellings(self) -> dict[str, Handler]:
        macros = self._macros
        return {
            ".module .optsdcc .title .sbttl .page .list .nlist": lambda text, where: None,
            ".area": self._enter_area,
            ".org": self._org,
            ".globl": partial(self._bind, "global"),
            ".local": partial(self._bind, "local"),
            ".equ": partial(self._equate, ""),
            ".gblequ": partial(self._equate, "global"),
            ".lclequ": partial(self._equate, "local"),
            ".db .byte .fcb": partial(self._data, BYTE),
            ".dw .word .fdb": partial(self._data, WORD),
            ".ds .blkb .rmb .rs": lambda text, where: self._gap(self._number(text), where),
            ".blkw": lambda text, where: self._gap(2 * self._number(text), where),
            ".ascii .str .fcc": lambda text, where: self._bytes(syntax.string(text), where),
            ".asciz .strz": lambda text, where: self._bytes(syntax.string(text) + b"\0", where),
            ".ascis .strs": self._string_with_top_bit,
            ".even": lambda text, where: self._align(2, 0, where),
            ".odd": lambda text, where: self._align(2, 1, where),
            ".bndry": lambda text, where: self._align(self._number(text), 0, where),
            ".radix": self._radix,
            ".include": lambda text, where: self._lines.include(_file_name(text)[0], where),
            ".incbin": self._incbin,
            **macros.table,
            ".narg": partial(self._measure, lambda text: macros.argument_count()),
            ".nchr": partial(self._measure, lambda text: len(syntax.string(_undelimit(text)))),
            ".ntyp": partial(self._measure, self._is_address),
            ".nval": partial(self._measure, self._offset),
        }

    def finish(self) -> list[Piece]:
        """The pieces, with their sizes as a `.rel` would give them."""
        for piece in self._pieces.values():
            ends = [self._counter.end(section) for section in piece.sections]
            if piece.flags & Attribute.OVR:
                piece.size = max(ends)
            else:
                starts = [section.address or 0 for section in piece.sections]
                piece.size, piece.origin = sum(ends) - sum(starts), starts[-1]
        return list(self._pieces.values())

    def assign(self, name: str, text: str, binding: str) -> None:
        scope, section = self._scope, self._unit.section
        if name != ".":
            return scope.assign(name, scope.parse(syntax.uncommented(text)), binding)
        term = scope.term_now(syntax.uncommented(text))
        if term.base is not section:
            raise BadInput("'.' can only be set to a place in this area; use '.org' for an address")
        if term.counted < (here := self._counter.end(section)):
            raise BadInput("'.' cannot be moved backwards")
        scope.pin_between(term.labels | {self._unit.here()}, "'.' is set to a place after it")
        self._gap(term.counted - here, scope.where)

    def _number(self, text: str) -> int:
        return self._scope.number_now(syntax.uncommented(text))

    def _enter_area(self, text: str, where: Where) -> None:
        found = _AREA.fullmatch(syntax.uncommented(text))
        if found is None:
            raise BadInput("an area is written as in '.area CSEG (REL,CODE)'")
        name, flags = syntax.name(found[1]), 0
        for word in map(str.strip, found[2].split(",")) if found[2] is not None else ():
            if word.upper() not in _ATTRIBUTES:
                raise BadInput(unknown("attribute", word, _ATTRIBUTES), word)
            flags |= _ATTRIBUTES[word.upper()]
        piece = self._area = self._pieces.setdefault(name, Piece(name, flags, where))
        if found[2] is not None and flags != piece.flags:
            raise BadInput(f"the area '{name}' was declared with other attributes", name)
        if piece.sections and not piece.flags & (Attribute.ABS | Attribute.OVR):
            self._unit.section = piece.sections[0]
        else:
            self._open(piece, 0 if piece.flags & Attribute.ABS else None, where)

    def _org(self, text: str, where: Where) -> None:
        area = self._area
        if not area.flags & Attribute.ABS:
            raise BadInput(
                f"'.org' needs an absolute area, and '{area.name}' is relocatable; "
                "declare one, as in '.area BOOT (ABS,CODE)'"
            )
        address, name = self._number(text), f"{area.name}{next(self._origins):x}"
        piece = Piece(name, area.flags, where)
        self._open(piece, address, where)
        self._pieces[name if name not in self._pieces else f"{name} "] = piece

    def _open(self, piece: Piece, address: int | None, where: Where) -> None:
        section = self._unit.add_section(self._area.name, SectionKind(), address, where)
        self._unit.section = section
        piece.sections.append(section)

    def _bind(self, binding: str, text: str, where: Where) -> None:
        for name in syntax.operands(text) or [""]:
            self._scope.bind(name, binding)

    def _equate(self, binding: str, text: str, where: Where) -> None:
        name, _, value = text.partition(",")
        self.assign(name.strip(), value, binding)

    def _data(self, field: Field, text: str, where: Where) -> None:
        values = [self._scope.parse(each) for each in syntax.operands(text) or [""]]
        self._unit.section.mark(where, is_data=True)
        for value in values:
            self._unit.field(field, value & field.high if isinstance(value, int) else value, where)

    def _bytes(self, data: bytes, where: Where) -> None:
        self._unit.section.mark(where, is_data=True)
        self._unit.emit(data)

    def _string_with_top_bit(self, text: str, where: Where) -> None:
        data = syntax.string(text)
        self._bytes(data[:-1] + bytes(last | 0x80 for last in data[-1:]), where)

    def _incbin(self, text: str, where: Where) -> None:
        name, rest = _file_name(text)
        numbers = [self._number(each) for each in syntax.operands(rest.strip().removeprefix(","))]
        if len(numbers) > 2 or any(each < 0 for each in numbers):
            raise BadInput("'.incbin' takes a file, and then perhaps an offset and a count")
        start, size = [*numbers, None, None][:2]
        self._bytes(files.read(self._lines.find(name, where))[start:][:size], where)

    def _gap(self, size: int, where: Where) -> None:
        """Near the start of an area, space after code is taken to pad a vector to its slot."""
        section = self._unit.section
        if size > _MEMORY:
            raise BadInput(f"cannot reserve {size:,} bytes: no memory has more than {_MEMORY:,}")
        self._reserved += max(size, 0)
        if self._reserved > limits.SMALL_SOURCE_BYTES:
            raise LimitExceeded(
                f"this reserves more than the limit of {limits.SMALL_SOURCE_BYTES:,} bytes"
            )
        if size:
            if self._counter.end(section) - (section.address or 0) + size <= _VECTOR_PAGE:
                pin(section, range(len(section.sites)), "the space after it pads it to a set size")
            section.mark(where, is_data=True)
            self._unit.space(size, None, where)

    def _align(self, boundary: int, remainder: int, where: Where) -> None:
        if not 0 < boundary <= _MEMORY:
            raise BadInput(f"cannot align to {boundary}: the boundary must be 1..{_MEMORY:,}")
        section = self._unit.section
        if remainder or boundary & boundary - 1:
            pin(section, range(len(section.sites)), "the padding after it counts its bytes")
            section.alignment = max(section.alignment, boundary & -boundary)
            self._gap((remainder - self._counter.end(section)) % boundary, where)
        else:
            # sdas8051 leaves a gap. Where it needs none, code may run through, and must still.
            is_idle = holds_bytes(section) and self._counter.end(section) % boundary == 0
            section.mark(where, is_data=True)
            self._unit.align(Align(boundary, self._unit.target.nops if is_idle else None), where)

    def _radix(self, text: str, where: Where) -> None:
        letter = syntax.uncommented(text)
        if letter.lower() not in _RADICES:
            raise BadInput(f"'{letter}' is not a radix; write b, o, d or h", letter)
        self._scope.radix = _RADICES[letter.lower()]
        self._on_change()

    def _measure(self, measure: Callable[[str], int], text: str, where: Where) -> None:
        """Assign to the first operand some fact about the second."""
        name, rest = [*re.split(r"\s*,\s*|\s+|(?=;)", text, maxsplit=1), ""][:2]
        self._scope.assign(name, measure(rest))

    def _is_address(self, text: str) -> int:
        return int(self._scope.term_now(syntax.uncommented(text)).base is not None)

    def _offset(self, text: str) -> int:
        term = self._scope.term_now(syntax.uncommented(text))
        if isinstance(term.base, Section):
            before = self._counter.sites_in(term.base, 0, term.counted)
            pin(term.base, before, "'.nval' counts its bytes")
            return term.counted
        return self._number(text)


def _undelimit(text: str) -> str:
    return text.lstrip().removeprefix("^")


def _file_name(text: str) -> tuple[str, str]:
    return syntax.delimited(_undelimit(text))
