"""A module from its `.rel` alone.

Each piece of code that can be disassembled, and that encodes back to the object, becomes
instructions. Any other piece is *rigid*: one block of bytes, which can move but not change.
"""

from __future__ import annotations

from collections.abc import Mapping
from itertools import pairwise

from spanfit.linker_stub.sdcc import holds, rel
from spanfit.linker_stub.sdcc.decoded import DecodedPiece
from spanfit.linker_stub.sdcc.disassembly import Disassembly, Unexplained
from spanfit.model.constraints import Cause, Reason
from spanfit.model.diagnostics import Diagnostics, Where
from spanfit.model.editor import label_at, move_label, replace_site
from spanfit.model.expr import Symbol, Value, signed
from spanfit.model.sites import Branch
from spanfit.model.stream import BLOCK, Fixup, Place, Section, Unit
from spanfit.model.target import SectionKind, Target
from spanfit.targets.mcs51.branches import ACALL
from spanfit.targets.mcs51.fields import BIT, BYTE, REL8, WORD
from spanfit.targets.mcs51.sdas import conditionals, placement
from spanfit.targets.mcs51.sdas.areas import DEBUG_SYMBOL, Attribute, Counter, Piece
from spanfit.targets.mcs51.sdas.terms import bit_address

_SHIFTS = {kind: shift for shift, kind in rel.BYTES.items()}
_NO_SOURCE = Cause(Reason.COUNTED, "it is in an object that has no source")


def build(
    target: Target,
    diagnostics: Diagnostics,
    module: rel.Object,
    movable: Mapping[Piece, int],
    entries: holds.Entries,
    vectors: Piece | None = None,
) -> Unit:
    """Give the object's pieces their sections. `movable` has sdld's address for each that moves."""
    rigid = {vectors: "it holds the vectors"} if vectors in module.pieces else {}
    # Ends: each round but the last makes another piece rigid.
    while True:
        builder = _Builder(Unit(target, diagnostics), module, movable, entries, rigid)
        if builder.build():
            return builder.unit


class _Builder:
    def __init__(
        self,
        unit: Unit,
        module: rel.Object,
        movable: Mapping[Piece, int],
        entries: holds.Entries,
        rigid: dict[Piece, str],
    ) -> None:
        self.unit = unit
        self._module, self._movable, self._entries = module, movable, entries
        self._rigid = rigid
        """For each piece of code that is known to stay rigid, why."""
        self._counter = Counter()
        self._starts: list[Symbol] = []
        self._decoded: dict[int, DecodedPiece] = {}
        self._definitions = {
            name: definition
            for name, definition in module.definitions.items()
            if name in entries.wanted or not DEBUG_SYMBOL.match(name)
        }

    def build(self) -> bool:
        """Return whether every piece that was decoded encodes back."""
        unit, module = self.unit, self._module
        unit.sections.clear()
        labelled: dict[int | None, set[int]] = {}
        for definition in self._definitions.values():
            labelled.setdefault(definition.piece, set()).add(definition.value)
        for number in range(len(module.pieces)):
            self._lay_out(number, labelled.get(number, set()))
        for name, where in module.references.items():
            self._global(name).where = where
        for name, definition in self._definitions.items():
            self._define(self._global(name), definition)
        for number, contents in enumerate(module.contents):
            (section,), decoded = module.pieces[number].sections, self._decoded.get(number)
            for offset, relocation in contents.relocations.items():
                where = decoded.where(offset) if decoded else contents.wheres[offset]
                self._relocate(section, offset, relocation, where)
        for number, decoded in self._decoded.items():
            try:
                decoded.check()
            except Unexplained as why:
                self._rigid[module.pieces[number]] = str(why)
                return False
        unit.rigid = {piece.where: why for piece, why in self._rigid.items()}
        if module.is_compiled:
            conditionals.fuse(unit)
        return True

    def _global(self, name: str) -> Symbol:
        symbol = self.unit.symbol(name)
        symbol.link().binding = "global"
        return symbol

    def _lay_out(self, number: int, labelled: set[int]) -> None:
        unit, piece, runs = (
            self.unit,
            self._module.pieces[number],
            self._module.contents[number].runs,
        )
        absolute = piece.flags & Attribute.ABS
        low = piece.origin if absolute else 0
        high = low + piece.size
        if absolute and runs:
            # An absolute overlay counts its size from 0, wherever its bytes are.
            low = runs[0][0] if piece.flags & Attribute.OVR else min(low, runs[0][0])
        section = unit.add_section(
            piece.name, SectionKind(), low if absolute else None, piece.where
        )
        unit.section, piece.sections = section, [section]
        self._starts.append(label_at(section.start))
        if runs and piece in self._movable:
            if self._decode(number):
                return
            # What pads the piece is not a part of it, unless a symbol is there.
            end = self._module.contents[number].end
            high = end if high == end + 1 and max(labelled, default=0) < end else high
        if runs:
            section.mark(piece.where, is_data=BLOCK)
        for offset, data in runs:
            self._gaps(low, offset, labelled)
            self._bytes(offset, data, self._module.contents[number])
            low = offset + len(data)
        self._gaps(low, high, labelled)

    def _decode(self, number: int) -> bool:
        piece, contents = self._module.pieces[number], self._module.contents[number]
        is_even = self._movable[piece] % 2 == 0
        if piece.name in placement.CONSTANTS:
            return False
        try:
            if piece not in self._rigid:
                code = Disassembly(self._module, number)
                is_entered = piece.name.startswith(placement.STARTUP)
                held = holds.find(code, self._entries, piece.name, is_entered)
                self._decoded[number] = DecodedPiece(self.unit, self._module, code)
                self._decoded[number].write(held, keeps_parity=is_even)
                return True
        except Unexplained as why:
            self._rigid[piece] = str(why)
        if is_even and holds.may_count_cycles(contents):
            self.unit.section.alignment = 2
        return False

    def _gaps(self, low: int, high: int, labelled: set[int]) -> None:
        """A label cannot be inside a gap, so each one starts a new gap."""
        if low < high:
            for start, end in pairwise([low, *sorted(x for x in labelled if low < x < high), high]):
                self.unit.space(end - start, None, self.unit.section.where)

    def _bytes(self, offset: int, data: bytearray, contents: rel.Contents) -> None:
        """An AJMP or ACALL is a site, for the strategies to see that it needs its page."""
        unit, done = self.unit, 0
        pages = (at for at, each in contents.relocations.items() if each.kind == rel.PAGE)
        for at in sorted(at for at in pages if 0 <= at - offset < len(data)):
            is_call = data[at - offset] == ACALL
            kind = unit.target.branches["call" if is_call else "jmp"]
            form = kind.form("acall" if is_call else "ajmp")
            unit.emit(bytes(data[done : at - offset]))
            unit.site(Branch(kind, b"", form, pin=_NO_SOURCE), 0, contents.wheres[at])
            done = at - offset + 2
        unit.emit(bytes(data[done:]))

    def _define(self, symbol: Symbol, definition: rel.Definition) -> None:
        number, value, symbol.where = definition
        if number is None:
            symbol.value = value
            return
        section = self._starts[number].section
        assert section is not None
        offset, index = self._counter.place(section, value)
        if self._counter.offset(section, offset, index) == value:
            move_label(symbol, Place(section, index, offset))
        else:
            symbol.value = self._in_piece(number, signed(value & 0xFFFFFF, 24))

    def _in_piece(self, number: int, offset: int) -> Value:
        if number in self._decoded and offset in self._decoded[number].labels:
            return self._decoded[number].labels[offset]
        start = self._starts[number]
        return start + (offset - self._counter.label(start))

    def _value(self, relocation: rel.Relocation) -> Value:
        kind, base, addend, _ = relocation
        if base is None:
            return addend
        near = signed(addend, 24 if kind == rel.BYTES[16] else 16)
        if isinstance(base, str):
            return self._global(base) + near
        piece = self._module.pieces[base]
        inside = piece.flags & Attribute.ABS or addend <= piece.size
        return self._in_piece(base, addend if inside else near)

    def _relocate(
        self, section: Section, counted: int, relocation: rel.Relocation, where: Where
    ) -> None:
        offset, index = self._counter.place(section, counted)
        kind, value = relocation.kind, self._value(relocation)
        span = self._counter.site(section, index) if index < len(section.sites) else range(0)
        if counted in span:
            if kind in (rel.PAGE, rel.WORD, rel.RELATIVE):
                return replace_site(section, index, section.sites[index], value)
            offset += counted - span.start
        if kind == rel.WORD:
            fixup = Fixup(offset, index, WORD, value & 0xFFFF, where)
        elif kind == rel.RELATIVE:
            fixup = Fixup(offset, index, REL8, value, where, -1)
        elif kind == rel.BIT:
            address = bit_address(self.unit, value, relocation.bit, where)
            fixup = Fixup(offset, index, BIT, address, where)
        else:
            byte = value >> _SHIFTS[kind] if _SHIFTS[kind] else value
            fixup = Fixup(offset, index, BYTE, byte & 0xFF, where)
        section.fixups.append(fixup)
