"""Addresses, loads and stores, and room for the locals that have to be in memory."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from spanfit.frontends.llvm.layout import round_up
from spanfit.model.diagnostics import BadInput
from spanfit.model.expr import Expr, Op, Symbol, Value
from spanfit.targets.mcs51.llvm import abi
from spanfit.targets.mcs51.llvm.abi import DPH, DPL, A
from spanfit.targets.mcs51.llvm.arithmetic import Arithmetic
from spanfit.targets.mcs51.llvm.code import Byte, Bytes, Code, Direct, known, split
from spanfit.targets.mcs51.llvm.constants import Constants
from spanfit.targets.mcs51.llvm.runtime import SFRS, Runtime

# The most `inc dptr` that are shorter than loading DPTR with a constant, and with a sum.
_STEPS_FOR_CONSTANT, _STEPS_FOR_SUM = 2, 5


class Address(NamedTuple):
    """`base + offset`. The base is two bytes, or an expression, or nothing."""

    base: tuple[Byte, ...] | Expr | None
    offset: int = 0

    @classmethod
    def of_bytes(cls, value: Bytes) -> Address:
        number = known(value)
        return cls(tuple(value)) if number is None else cls(None, number)

    @classmethod
    def of_constant(cls, value: Value) -> Address:
        if isinstance(value, Op) and value.operator == "+" and isinstance(value.right, int):
            return cls.of_constant(value.left).plus(value.right)
        return cls(None, value % abi.MEMORY_BYTES) if isinstance(value, int) else cls(value)

    def plus(self, offset: int) -> Address:
        low = 0 if self.base is None else -0x8000
        return Address(self.base, (self.offset + offset - low) % abi.MEMORY_BYTES + low)

    @property
    def constant(self) -> Value | None:
        if isinstance(self.base, tuple):
            return None
        return self.offset if self.base is None else self.base + self.offset


class Memory:
    """A function that is never active twice has its locals at `fixed`. Others use a frame."""

    def __init__(
        self,
        code: Code,
        arithmetic: Arithmetic,
        runtime: Runtime,
        constants: Constants,
        fixed: Symbol | None,
        start: int,
    ) -> None:
        self._code, self._emit, self._constants = code, code.emit, constants
        self._arithmetic, self._runtime, self._fixed = arithmetic, runtime, fixed
        self._dptr = -1, Address(None)
        """Where it points, and in which epoch."""
        self._elements: dict[object, tuple[Address, Byte]] = {}
        """For each base that is a constant address plus one byte, those two."""
        self.end = start
        """Of the locals so far."""
        self.alignment = 0
        """The strictest of theirs, or 0 while there are none."""
        self.grows = False
        """Whether the function takes more of the stack as it runs."""

    # Locals

    def reserve(self, size: int, alignment: int) -> Address:
        """Room that is the same each time that this place is reached."""
        start = round_up(self.end, alignment)
        abi.check_fits_xdata(start + size, "the locals take")
        if not self._fixed and alignment > abi.FRAME_ALIGNMENT:
            room = self.reserve(size + alignment - 1, 1)
            return Address.of_bytes(self.aligned(self.bytes(room), alignment))
        self.end, self.alignment = start + size, max(self.alignment, alignment)
        return Address(self._fixed or tuple(abi.FRAME)).plus(start)

    def take(self, size: Bytes, alignment: int) -> Address:
        """Room from the top of the stack, which lasts until the function returns."""
        start: Bytes = self._code.copy(abi.TOP)
        if alignment > abi.FRAME_ALIGNMENT:
            start = self.aligned(start, alignment)
        self.set_top(self.aligned(self._arithmetic.add(start, size), abi.FRAME_ALIGNMENT))
        return Address.of_bytes(start)

    def set_top(self, top: Bytes) -> None:
        self.grows = True
        self._code.move(abi.TOP, top)

    def aligned(self, value: Bytes, alignment: int) -> Bytes:
        raised = self._arithmetic.add(value, split(alignment - 1, 2))
        return self._arithmetic.logic("anl", raised, split(-alignment, 2))

    # Access

    def bytes(self, address: Address) -> Bytes:
        if isinstance(address.base, tuple):
            return self._arithmetic.add(address.base, split(address.offset, 2))
        assert address.constant is not None
        return split(address.constant, 2)

    def element(self, table: Address, offset: Bytes) -> Address:
        """A constant address, plus an offset that is not."""
        address = Address.of_bytes(self._arithmetic.add(offset, self.bytes(table)))
        # From address 0 the base is the offset itself, which may be used in other ways.
        if offset[1] == 0 and table.base is not None:
            self._elements[address.base] = table, offset[0]
        return address

    def load(self, space: int, address: Address, offsets: Sequence[int], volatile: bool) -> Bytes:
        """The bytes at these offsets. They are read from the lowest address up."""
        read = {at: self._read(space, address.plus(at), volatile) for at in sorted(offsets)}
        return [read[offset] for offset in offsets]

    def store(self, space: int, address: Address, offsets: Sequence[int], value: Bytes) -> None:
        if space == abi.CODE:
            raise BadInput("code memory cannot be written")
        for offset, byte in sorted(zip(offsets, value), key=lambda pair: pair[0]):
            if space == abi.SFR:
                self._write_sfr(address.plus(offset), byte)
            else:
                self._point(address.plus(offset))
                self._emit("mov", A, byte)
                self._emit("movx", "@dptr", A)

    def _read(self, space: int, address: Address, volatile: bool) -> Byte:
        if space == abi.SFR and address.constant is None:
            return self._code.call(self._runtime.helper("read_sfr"), self.bytes(address)[:1], 1)[0]
        if space == abi.SFR:
            self._emit("mov", A, _register(address))
        elif space == abi.CODE:
            if (byte := self._constants.byte_at(*address)) is not None:
                return byte
            index: Byte = 0
            if address.base in self._elements:
                table, index = self._elements[address.base]
                address = table.plus(address.offset)
            self._point(address)
            self._emit("mov", A, index)
            self._emit("movc", A, "@a+dptr")
        else:
            self._point(address)
            self._emit("movx", A, "@dptr").needed = volatile
        return self._code.from_a()

    def _write_sfr(self, address: Address, byte: Byte) -> None:
        if address.constant is None:
            self._code.call(self._runtime.helper("write_sfr"), [self.bytes(address)[0], byte])
        elif isinstance(byte, abi.Cell):
            self._emit("mov", A, byte)
            self._emit("mov", _register(address), A)
        else:
            self._emit("mov", _register(address), byte)

    def _point(self, address: Address) -> None:
        (epoch, now), constant = self._dptr, address.constant
        steps = address.offset - now.offset
        most = _STEPS_FOR_SUM if constant is None else _STEPS_FOR_CONSTANT
        if epoch != self._code.epoch or now.base != address.base or not 0 <= steps <= most:
            steps = address.offset if constant is None and 0 <= address.offset <= most else 0
            if constant is None:
                self._code.move((DPL, DPH), self.bytes(address.plus(-steps)))
            else:
                self._emit("mov", "dptr", constant)
        for _ in range(steps):
            self._emit("inc", "dptr")
        self._dptr = self._code.epoch, address


def _register(address: Address) -> Direct:
    if address.base is None and address.offset not in SFRS:
        raise BadInput(f"{address.offset:#x} is not the address of an SFR: they are 0x80..0xff")
    assert address.constant is not None
    return Direct(address.constant)
