"""Improves code by looking at a few instructions at a time."""

from __future__ import annotations

from collections.abc import Iterator

from spanfit.targets.mcs51.llvm import flow
from spanfit.targets.mcs51.llvm.abi import CARRY, REGISTERS, A, Cell
from spanfit.targets.mcs51.llvm.code import Direct, Op, Operand

_LOGIC = ("anl", "orl", "xrl")
_COMMUTATIVE = ("add", "addc", *_LOGIC)


def before_allocation(ops: list[Op]) -> list[Op]:
    ops = flow.without_dead(flow.straightened(ops))
    return flow.without_dead(list(_reusing_a(ops, allocated=False)))


def after_allocation(ops: list[Op]) -> list[Op]:
    ops = [op for op in ops if op.mnemonic != "mov" or op.operands[0] is not op.operands[1]]
    ops = _in_place(flow.straightened(ops))
    ops = list(_reusing_a(_doubled(ops), allocated=True))
    return flow.straightened(flow.without_dead(ops))


def _doubled(ops: list[Op]) -> list[Op]:
    """To shift a register left, add it to itself, for which the carry need not be cleared."""
    kept: list[Op] = []
    for op in ops:
        if op.mnemonic == "rlc" and [each.mnemonic for each in kept[-2:]] == ["clr", "mov"]:
            clear, load = kept[-2:]
            if clear.operands[0] is CARRY and load.operands[0] is A:
                if load.operands[1] in REGISTERS:
                    del kept[-2]
                    op = op.but("add", *load.operands)
        kept.append(op)
    return kept


def _reusing_a(ops: list[Op], allocated: bool) -> Iterator[Op]:
    """Follow what A is equal to, and do not load that again."""
    same: set[Operand] = set()
    pending = ops[::-1]
    while pending:
        op = pending.pop()
        if op.mnemonic == "mov" and op.operands[0] is A:
            source, after = op.operands[1], pending[-1]
            if source in same:
                continue
            if after.mnemonic in _COMMUTATIVE and after.operands[0] is A:
                if after.operands[1] in same:
                    pending[-1] = after.but(after.mnemonic, A, source)
                    continue
            same = set() if isinstance(source, Direct) else {source}
        elif op.mnemonic == "mov" and isinstance(cell := op.operands[0], Cell):
            if op.operands[1] is A or op.operands[1] in same:
                if cell in same:
                    continue
                same.add(cell)
                op = op.but("mov", cell, A) if allocated else op
            else:
                same.discard(cell)
        elif op.mnemonic == "label" or A in op.writes:
            same = set()
        else:
            if op.mnemonic == "cjne" and not isinstance(op.operands[1], Cell):
                register = next((each for each in REGISTERS if each in same), None)
                if register and op.operands[0] is A:
                    op = op.but("cjne", register, op.operands[1])
            same.difference_update(op.writes)
        yield op


def _in_place(ops: list[Op]) -> list[Op]:
    """Where a byte is loaded, changed and stored back, change it where it is.

    For a port that is more than a saving: only so does the 8051 read its latch, and not its pins.
    """
    kept: list[Op] = []
    # For each of `kept`, whether A is read after it, and whether the carry is.
    reads: list[tuple[bool, bool]] = []
    for op, live in flow.backwards(ops):
        kept.append(op)
        reads.append((A in live, CARRY in live))
        if len(kept) < 3 or not _round_trip(op, kept[-3]):
            continue
        place, change = op.operands[1], kept[-2]
        count, better = 3, None if reads[-3][0] else _change_in_place(place, change)
        if len(kept) > 3 and (change.mnemonic, kept[-4].mnemonic) == ("dec", "jnz"):
            if change.operands[0] is A and isinstance(place, Cell) and not any(reads[-4]):
                count, better = 4, [kept[-4].but("djnz", place)]
        if better:
            kept[-count:] = better[::-1]
            reads[-count:] = [(True, True)] * len(better)
    return kept[::-1]


def _round_trip(load: Op, store: Op) -> bool:
    if load.mnemonic != "mov" or store.mnemonic != "mov":
        return False
    return load.operands[0] is A is store.operands[1] and load.operands[1] == store.operands[0]


def _change_in_place(place: Operand, change: Op) -> list[Op] | None:
    if not change.operands or change.operands[0] is not A:
        return None
    if change.mnemonic in ("inc", "dec"):
        return [change.but(change.mnemonic, place)]
    if change.mnemonic == "cpl" and place not in REGISTERS:
        return [change.but("xrl", place, 0xFF)]
    if change.mnemonic not in _LOGIC:
        return None
    other = change.operands[1]
    if isinstance(other, (Cell, Direct)):
        return [change.but("mov", A, other), change.but(change.mnemonic, place, A)]
    return [change.but(change.mnemonic, place, other)]
