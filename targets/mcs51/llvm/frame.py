"""Adds what a function needs of the stack in XDATA: a prologue, epilogues, and spill code.

    return address | caller's FRAME | caller's KEPT bytes | locals | spilled cells | later allocas
                                                          ^ FRAME                              TOP ^

A function with a frame keeps its return address there, so recursion takes nothing from the
processor's own small stack.
"""

from __future__ import annotations

from collections.abc import Iterator

from spanfit.frontends.llvm.layout import round_up
from spanfit.model.diagnostics import Where
from spanfit.targets.mcs51.llvm import abi
from spanfit.targets.mcs51.llvm.abi import R0, R1, SPILLED, Cell
from spanfit.targets.mcs51.llvm.code import Op
from spanfit.targets.mcs51.llvm.runtime import Runtime


class Frame:
    """`locals_size` bytes of it are taken already."""

    def __init__(self, ops: list[Op], locals_size: int, runtime: Runtime) -> None:
        self._ops, self._locals_size, self._runtime = ops, locals_size, runtime
        cells = {it for op in ops for it in op.operands if isinstance(it, Cell)}
        kept = max((cell.offset + 1 for cell in cells.intersection(abi.KEPT)), default=0)
        spilled = max((cell.offset + 1 for cell in cells if cell.home == SPILLED), default=0)
        self._saved = round_up(max(kept, len(abi.FRAME)), abi.FRAME_ALIGNMENT)
        self._size = round_up(locals_size + spilled, abi.FRAME_ALIGNMENT)
        self.is_empty = not kept and not self._size
        self.size = abi.RETURN_ADDRESS + self._saved + self._size
        """All that it takes of the stack, before any later alloca."""
        abi.check_fits_xdata(self._size, "the locals take")

    def around_code(self, where: Where) -> Iterator[Op]:
        yield from self._with_r1(self._saved, "call", where, "enter")
        if self._size:
            yield Op("mov", ("dptr", self._size), (), where)
            yield Op("call", (), [self._runtime.helper("reserve").symbol], where)
        for op in self._ops:
            if op.mnemonic == "ret":
                yield from self._with_r1(self._saved, "jmp", op.where, "leave")
            elif any(map(_is_spilled, op.operands)):
                yield from self._through_r0(op)
            else:
                yield op

    def _through_r0(self, op: Op) -> Iterator[Op]:
        """Only a mov has two cells beside A, and it reads one and writes the other."""
        for cell in filter(_is_spilled, op.reads):
            yield from self._access("reload", cell, op.where)
        operands = [R0 if _is_spilled(each) else each for each in op.operands]
        if op.mnemonic == "djnz":
            yield Op("dec", [R0], (), op.where)
        elif operands != [R0, R0]:
            yield op.but(op.mnemonic, *operands)
        for cell in filter(_is_spilled, op.writes):
            yield from self._access("spill", cell, op.where)
        if op.mnemonic == "djnz":
            yield op.but("cjne", R0, 0)

    def _access(self, helper: str, cell: Cell, where: Where) -> list[Op]:
        page, offset = divmod(self._locals_size + cell.offset, 256)
        return self._with_r1(offset, "call", where, helper, page)

    def _with_r1(self, r1: int, mnemonic: str, where: Where, helper: str, *page: int) -> list[Op]:
        symbol = self._runtime.helper(helper, *page).symbol
        return [Op("mov", (R1, r1), (), where), Op(mnemonic, (), [symbol], where)]


def frameless(ops: list[Op]) -> Iterator[Op]:
    """With nothing to undo, a call just before a return can be a jump."""
    for before, op, after in zip([None, *ops], ops, [*ops[1:], None]):
        if op.mnemonic == "call" and after and after.mnemonic == "ret":
            yield op.but("jmp")
        elif op.mnemonic != "ret" or not before or before.mnemonic != "call":
            yield op


def _is_spilled(operand: object) -> bool:
    return isinstance(operand, Cell) and operand.home == SPILLED
