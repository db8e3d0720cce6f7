"""Instructions that work on cells, each with what it reads and what it writes."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from spanfit.model import limits
from spanfit.model.diagnostics import NOWHERE, LimitExceeded, Where
from spanfit.model.expr import Symbol, Value
from spanfit.targets.mcs51.llvm.abi import (
    CARRY,
    DESTROYED,
    DPH,
    DPL,
    SCRATCH,
    TOP,
    A,
    B,
    Cell,
)


class Direct(NamedTuple):
    """A special function register. No access to one is dropped."""

    address: Value


Byte = Cell | Value
Bytes = Sequence[Byte]
"""A value, lowest byte first. Once it is complete, nothing writes to its cells."""
Operand = Byte | Direct | str
"""A number is an immediate. A string is one of `_CELLS_OF`."""

_CELLS_OF: dict[str, tuple[Cell, ...]] = {
    "ab": (A, B),
    "dptr": (DPL, DPH),
    "@dptr": (DPL, DPH),
    "@a+dptr": (A, DPL, DPH),
}
_OVERWRITES = {"mov", "movx", "movc", "clr", "setb", "pop"}
_ONLY_READS = {"cjne", "push", "jmp"}
_IMPLIED = {"jz": A, "jnz": A} | dict.fromkeys(("jc", "jnc", "addc", "subb", "rlc", "rrc"), CARRY)
_SETS_CARRY = {"add", "addc", "subb", "rlc", "rrc", "mul", "div", "cjne", "djnz"}
ENDS = frozenset(["jmp", "ret", "switch"])
"""The next instruction does not follow from these."""


class Op:
    """An instruction, or else a "label", or a "switch" to the A'th of its `labels`.

    Unless it is `needed`, it is dropped when nothing reads what it writes.
    """

    __slots__ = ("labels", "mnemonic", "needed", "operands", "reads", "where", "writes")

    def __init__(
        self,
        mnemonic: str,
        operands: Sequence[Operand] = (),
        labels: Sequence[Symbol] = (),
        where: Where = NOWHERE,
    ) -> None:
        self.mnemonic, self.operands, self.labels, self.where = mnemonic, operands, labels, where
        self.reads: set[Cell] = {_IMPLIED[mnemonic]} if mnemonic in _IMPLIED else set()
        self.writes: set[Cell] = {CARRY} if mnemonic in _SETS_CARRY else set()
        self.needed = bool(labels)
        written = mnemonic not in _ONLY_READS
        for operand in operands:
            if isinstance(operand, Cell):
                self._touch((operand,), written)
            elif isinstance(operand, str):
                self._touch(_CELLS_OF.get(operand, ()), written and operand[0] != "@")
            elif isinstance(operand, Direct):
                self.needed = True
            written = False
        self.needed |= not self.writes or not self.writes.isdisjoint(TOP)

    def _touch(self, cells: tuple[Cell, ...], written: bool) -> None:
        if written:
            self.writes.update(cells)
        if not written or self.mnemonic not in _OVERWRITES:
            self.reads.update(cells)

    def but(self, mnemonic: str, *operands: Operand) -> Op:
        """Another instruction for the same place in the source, and to the same labels."""
        return Op(mnemonic, operands, self.labels, self.where)

    @property
    def jumps(self) -> bool:
        """Whether it may go to its labels, and not come back."""
        return bool(self.labels) and self.mnemonic not in ("label", "call")


class Callee(NamedTuple):
    """What a caller knows of a function. The defaults are right for any."""

    symbol: Symbol
    destroys: frozenset[Cell] = DESTROYED
    is_closed: bool = False
    """All that it may call is known, and none of that is recursive."""
    stack: int = 0
    """If it is closed, the bytes of the processor's stack that a call takes."""
    locals_end: int = 0
    """If it is closed, the bytes of XDATA at fixed addresses that it and its callees use."""
    frames: int = 0
    """The bytes of the stack in XDATA that it and its known callees take, recursion aside."""
    is_pure: bool = False
    first: int = 0
    """The scratch byte at which its arguments and its result start."""


class Code:
    """The instructions of one function so far."""

    def __init__(self, where: Where) -> None:
        self.ops: list[Op] = []
        self.where = where
        self.epoch = 0
        """Changes wherever DPTR may have: at each label and each call."""

    def emit(self, mnemonic: str, *operands: Operand, to: Symbol | None = None) -> Op:
        if len(self.ops) >= limits.LLVM_FUNCTION_INSTRUCTIONS:
            raise LimitExceeded(
                f"the function takes more than {limits.LLVM_FUNCTION_INSTRUCTIONS:,} instructions"
            )
        self.ops.append(Op(mnemonic, operands, (to,) if to else (), self.where))
        return self.ops[-1]

    def label(self, label: Symbol | None = None) -> Symbol:
        self.epoch += 1
        return self.emit("label", to=label or Symbol()).labels[0]

    def jump(self, label: Symbol) -> None:
        self.emit("jmp", to=label)

    def halt(self) -> None:
        self.jump(self.label())

    def from_a(self) -> Cell:
        self.emit("mov", cell := Cell(), A)
        return cell

    def move(self, cells: Iterable[Cell], value: Bytes) -> None:
        for cell, byte in zip(cells, value):
            self.emit("mov", cell, byte)

    def copy(self, value: Bytes) -> list[Cell]:
        self.move(cells := [Cell() for _ in value], value)
        return cells

    def sign_to_carry(self, byte: Byte) -> None:
        """This destroys A."""
        self.emit("mov", A, byte)
        self.emit("rlc", A).reads = {A}

    def call(
        self,
        callee: Callee,
        arguments: Bytes,
        results: int = 0,
        through: Bytes = (),
        cells: Sequence[Cell] = (),
    ) -> list[Cell]:
        """Return so many bytes of the result.

        `through` goes in DPTR. The arguments go in `cells`, or else in the callee's usual ones.
        """
        usual = SCRATCH[callee.first :]
        cells = cells or usual[: len(arguments)]
        self.move(cells, arguments)
        self.move((DPL, DPH), through)
        op = self.emit("call", to=callee.symbol)
        op.reads = {*cells, *(DPL, DPH)[: len(through)]}
        op.writes, op.needed = {*callee.destroys, *usual[:results]}, not callee.is_pure
        self.epoch += 1
        return self.copy(usual[:results])


def size_of(bits: int) -> int:
    return (bits + 7) // 8


def split(value: Value, size: int) -> list[Byte]:
    return [(value >> 8 * index if index else value) & 0xFF for index in range(size)]


def known(value: Bytes) -> int | None:
    """The number, if every byte is one."""
    numbers = [byte for byte in value if isinstance(byte, int)]
    return int.from_bytes(numbers, "little") if len(numbers) == len(value) else None


def resized(value: Bytes, size: int) -> list[Byte]:
    return [*value[:size], *[0] * (size - len(value))]


def trimmed(value: Bytes) -> list[Byte]:
    """Without the high bytes that are known to be zero, but with one byte at least."""
    size = max((index for index, byte in enumerate(value) if byte != 0), default=0) + 1
    return list(value[:size])
