"""Lays out call frame information: a CIE for each kind of frame, and an FDE for each frame."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import lru_cache

from spanfit.model.classes import NamedTuple, dataclass, field
from spanfit.model.diagnostics import BadInput, Where
from spanfit.model.expr import Op, Symbol, Value
from spanfit.model.line_rows import sleb, uleb
from spanfit.model.sites import CFA_ADVANCE, Align
from spanfit.model.stream import Fixup, Unit
from spanfit.model.target import Field
from spanfit.targets.x86.gnu.fields import DATA
from spanfit.targets.x86.relocations import I386, X86_64

OMIT = 0xFF
_PCREL, _INDIRECT, _SDATA4 = 0x10, 0x80, 0x0B
_PADDING = {size: Align(size, b"\0") for size in (4, 8)}


class Abi(NamedTuple):
    word: int
    stack_pointer: int
    return_column: int
    registers: Mapping[str, int]
    relative: Mapping[int, Field]
    """The PC-relative fields, by size."""


def _numbered(runs: Mapping[int, str]) -> dict[str, int]:
    return {name: n for first, names in runs.items() for n, name in enumerate(names.split(), first)}


def _bank(name: str, numbers: range) -> str:
    return " ".join(name.format(number) for number in numbers)


_X87, _MMX = _bank("st({})", range(8)), _bank("mm{}", range(8))
_REGISTERS_32 = {
    0: "eax ecx edx ebx esp ebp esi edi eip eflags",
    11: _X87,
    21: f"{_bank('xmm{}', range(8))} {_MMX}",
    40: "es cs ss ds fs gs",
}
_REGISTERS_64 = {
    0: f"rax rdx rcx rbx rsi rdi rbp rsp {_bank('r{}', range(8, 16))} rip",
    17: f"{_bank('xmm{}', range(16))} {_X87} {_MMX} rflags es cs ss ds fs gs",
    67: _bank("xmm{}", range(16, 32)),
}
ABIS = {
    32: Abi(4, 4, 8, _numbered(_REGISTERS_32), {4: I386.relocations[2]}),
    64: Abi(
        8, 7, 16, _numbered(_REGISTERS_64), {4: X86_64.relocations[2], 8: X86_64.relocations[24]}
    ),
}


class Pointer(NamedTuple):
    encoding: int
    field: Field
    value: Value


@dataclass(slots=True)
class Frame:
    where: Where
    start: Symbol
    end: Symbol
    return_column: int
    simple: bool
    signal: bool = False
    personality: Pointer | None = None
    lsda: Pointer | None = None
    program: bytearray = field(default_factory=bytearray)
    advances: list[tuple[int, Value]] = field(default_factory=list)
    """The distances that depend on layout, each with its place in `program`."""


@lru_cache(1024)
def advance(distance: int) -> bytes:
    return CFA_ADVANCE.encode(distance, CFA_ADVANCE.width(distance))


def pointer_field(encoding: int, abi: Abi) -> Field:
    """The field for a DW_EH_PE encoding."""
    size = {0: abi.word, 2: 2, 3: 4, 4: 8}.get(encoding & 7, 0)
    fields = {0: DATA, _PCREL: abi.relative}.get(encoding & ~(_INDIRECT | 0xF), {})
    if size not in fields:
        raise BadInput(f"the pointer encoding {encoding:#x} is not supported")
    return fields[size]


def write(unit: Unit, abi: Abi, frames: Sequence[Frame]) -> None:
    """Append the frames to the current section, which is .eh_frame or .debug_frame."""
    writer = _Writer(unit, abi, unit.section.name == ".eh_frame")
    unit.section.mark(frames[0].where, is_data=True)
    unit.align(_PADDING[abi.word], frames[0].where)
    for frame in frames:
        # A linker pads between objects with zeros, which would end the table.
        writer.fde(frame, 4 if writer.for_unwinding and frame is not frames[-1] else abi.word)


class _Writer:
    def __init__(self, unit: Unit, abi: Abi, for_unwinding: bool) -> None:
        self._unit, self._abi, self.for_unwinding = unit, abi, for_unwinding
        self._cies: dict[object, Symbol] = {}

    def fde(self, frame: Frame, boundary: int) -> None:
        unit, abi, where = self._unit, self._abi, frame.where
        lsda = frame.lsda
        key = frame.personality, lsda and lsda.encoding, frame.signal, frame.simple
        cie = self._cies.get((key, frame.return_column))
        if cie is None:
            cie = self._cies[key, frame.return_column] = self._cie(frame)
        section = unit.section
        start, extent = len(section.data), Op("-", frame.end, frame.start)
        section.data += bytes(4)
        body = unit.here(where)
        if self.for_unwinding:
            unit.field(DATA[4], Op("-", body, cie), where)
            unit.field(abi.relative[4], frame.start, where)
            unit.field(DATA[4], extent, where)
            section.data += uleb(lsda.field.size if lsda else 0)
            if lsda:
                unit.field(lsda.field, lsda.value, where)
        else:
            unit.field(DATA[4], cie, where)
            unit.field(DATA[abi.word], frame.start, where)
            unit.field(DATA[abi.word], extent, where)
        done = 0
        for offset, distance in frame.advances:
            section.data += frame.program[done:offset]
            section.add_site(CFA_ADVANCE, distance, where)
            done = offset
        section.data += frame.program[done:]
        self._finish(start, body, boundary, where)

    def _cie(self, frame: Frame) -> Symbol:
        unit, abi, where = self._unit, self._abi, frame.where
        start = unit.here(where)
        unit.emit(bytes(4))
        body = unit.here(where)
        factors = b"\0" + uleb(1) + sleb(-abi.word) + bytes([frame.return_column])
        if self.for_unwinding:
            personality, lsda = frame.personality, frame.lsda
            letters = "z" + "P" * bool(personality) + "L" * bool(lsda) + "R" + "S" * frame.signal
            size = (1 + personality.field.size if personality else 0) + bool(lsda) + 1
            unit.emit(b"\0\0\0\0\1" + letters.encode() + factors + uleb(size))
            if personality:
                unit.emit(bytes([personality.encoding]))
                unit.field(personality.field, personality.value, where)
            unit.emit(bytes([lsda.encoding] if lsda else []) + bytes([_PCREL | _SDATA4]))
        else:
            unit.emit(b"\xff\xff\xff\xff\1" + b"S" * frame.signal + factors)
        if not frame.simple:
            # On entry the CFA is one word above the stack pointer, just past the return address.
            unit.emit(bytes([0x0C, abi.stack_pointer, abi.word, 0x80 | abi.return_column, 1]))
        self._finish(start.offset, body, 4 if self.for_unwinding else abi.word, where)
        return start

    def _finish(self, start: int, body: Symbol, boundary: int, where: Where) -> None:
        """Pad the entry that began at `start`, and put its length there."""
        section = self._unit.section
        if body.index == len(section.sites) and boundary == 4:
            section.data += bytes((start - len(section.data)) % 4)
            length = len(section.data) - body.offset
            section.data[start : start + 4] = length.to_bytes(4, "little")
        else:
            self._unit.align(_PADDING[boundary], where)
            end = self._unit.here(where)
            section.fixups.append(Fixup(start, body.index, DATA[4], Op("-", end, body), where))
