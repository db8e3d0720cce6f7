"""What each MCS-51 instruction does to registers and memory, for the analysis."""

from __future__ import annotations

import re
from functools import cache, partial

from spanfit.model.effects import Operand
from spanfit.plugin import (
    STACK_POINTER,
    Action,
    Constant,
    Effect,
    Indexed,
    InstructionSet,
    Memory,
    Pair,
    Step,
)
from spanfit.targets.mcs51 import branches
from spanfit.targets.mcs51.decoding import SIZES, TARGET_SIZES, branch_target, opcode_table
from spanfit.targets.mcs51.opcodes import MOV_DIRECT_DIRECT, RET

DPTR = Pair("dph", "dpl")
_REGISTERS = {0x81: STACK_POINTER, 0x82: "dpl", 0x83: "dph", 0xE0: "a", 0xF0: "b"}
_REGISTERS |= {number: f"r{number}" for number in range(8)}
_PSW, _BANK_BITS, _BIT_BYTES = 0xD0, (0xD3, 0xD4), 0x20
_FIRST_SFR = 0x80
_PUSHES = {"push": 1, "pop": -1}
_ONE, _ZERO, _SPARE = Constant(1), Constant(0), "spare"
_TOP = Memory("idata", STACK_POINTER)

_OPERANDS: dict[str, Operand] = {
    "dptr": DPTR,
    "@dptr": Memory("xdata", DPTR),
    "@a+dptr": Memory("code", Indexed(DPTR, "a")),
    "@a+pc": Memory("code", Indexed(Constant(0, relative=True), "a")),
    **{f"@r{number}": Memory("idata", f"r{number}") for number in range(2)},
}
_ACTIONS = {
    **dict.fromkeys(("mov", "movc", "movx"), Action.COPY),
    **dict.fromkeys(("anl", "orl", "xrl", "xchd"), Action.MIX),
    "add": Action.ADD,
    "addc": Action.ADD_HIGH,
    "subb": Action.SUBTRACT,
    "cjne": Action.COMPARE,
}
_COUNTS = {"inc": Action.ADD, "dec": Action.SUBTRACT, "djnz": Action.SUBTRACT}
_FIXED = {
    "ret": (Step(Action.JUMP, "", Pair(_TOP, Memory("idata", Indexed(STACK_POINTER, _ONE, -1)))),),
    "jmp": (Step(Action.JUMP, "", Indexed(DPTR, "a")),),
    "mul": (Step(Action.MIX, "a", "b"), Step(Action.MIX, "b", "a")),
}
_FIXED |= {"reti": _FIXED["ret"], "div": _FIXED["mul"]}


def _decode(code: bytes) -> Effect | None:
    opcode = opcode_table().get(code[0]) if code else None
    return _effect(code[: opcode.size]) if opcode and len(code) >= opcode.size else None


@cache
def _shape(opcode: int) -> tuple[str, list[tuple[str, int]]]:
    """The mnemonic, and each operand with the offset of its field."""
    mnemonic, *words = re.split("[ ,]", opcode_table()[opcode].shape)
    offsets = [1 + sum(SIZES.get(word, 0) for word in words[:n]) for n in range(len(words))]
    return mnemonic, list(zip(words, offsets[::-1] if opcode == MOV_DIRECT_DIRECT else offsets))


@cache
def _effect(code: bytes) -> Effect:
    mnemonic, fields = _shape(code[0])
    operands: list[Operand | None] = []
    target, is_relative, switches_bank = None, False, False
    for word, offset in fields:
        number = int.from_bytes(code[offset : offset + SIZES.get(word, 0)])
        if word in TARGET_SIZES:
            target, is_relative = partial(_target, word, code, number), word == "rel"
        else:
            if not operands and mnemonic in ("mov", "anl", "orl", "xrl", "setb", "clr", "cpl"):
                switches_bank = number in {"direct": (_PSW,), "bit": _BANK_BITS}.get(word, ())
            operands.append(_operand(mnemonic, word, offset, number))
    steps = (Step(Action.HIDE),) if switches_bank else _steps(mnemonic, operands)
    if not steps and fields[:1] == [("bit", 1)] and mnemonic not in ("jb", "jnb"):
        steps = (Step(Action.MIX, _byte_with(code[1]), _ZERO),)
    uses_stack = mnemonic in ("push", "pop", "ret", "reti") or STACK_POINTER in operands
    flow, traits = opcode_table()[code[0]].flow, (mnemonic == "nop", uses_stack, mnemonic == "movc")
    effect = Effect(len(code), flow, steps, target, is_relative, *traits)
    return effect._replace(
        pushes=None if STACK_POINTER in operands else _PUSHES.get(mnemonic, 0),
        is_io=any(_is_peripheral(word, code[offset:]) for word, offset in fields),
        ends_interrupt=mnemonic == "reti",
        is_anchored=_OPERANDS["@a+pc"] in operands,
    )


def _is_peripheral(word: str, field: bytes) -> bool:
    """Whether an operand is a special function register that is not part of the core."""
    if word not in ("direct", "bit", "/bit") or field[0] < _FIRST_SFR:
        return False
    return (field[0] if word == "direct" else field[0] & 0xF8) not in (*_REGISTERS, _PSW)


def _byte_with(bit: int) -> Operand:
    address = bit & 0xF8 if bit >= 0x80 else _BIT_BYTES + bit // 8
    return _REGISTERS.get(address) or Memory("idata", Constant(address))


def _target(word: str, code: bytes, number: int, address: int) -> int:
    if word == "rel":  # It does not wrap, since the address may be that of no memory yet.
        return address + len(code) + (number ^ 0x80) - 0x80
    return branch_target(word, code[0], number, address + len(code))


def _operand(mnemonic: str, word: str, offset: int, number: int) -> Operand | None:
    """None for a bit. A field with a fixup holds 0 until it is filled in."""
    if word in ("c", "bit", "/bit"):
        return None
    if word.startswith("#"):
        return Constant(number, offset)
    if word == "direct":
        return _REGISTERS.get(number) or Memory("idata", Constant(number, offset))
    if mnemonic == "movx" and word.startswith("@r"):
        return Memory("xdata", Pair("p2", word[1:]))
    return _OPERANDS.get(word, word)


def _steps(mnemonic: str, operands: list[Operand | None]) -> tuple[Step, ...]:
    if mnemonic in _FIXED:
        return _FIXED[mnemonic]
    first, last = (operands[0], operands[-1]) if operands else (None, None)
    if first is None or last is None:
        return ()
    if mnemonic in _ACTIONS:
        return (Step(_ACTIONS[mnemonic], first, last),)
    if mnemonic in _COUNTS:
        return (Step(_COUNTS[mnemonic], first, _ONE),)
    if mnemonic == "clr":
        return (Step(Action.COPY, first, _ZERO),)
    if mnemonic == "push":
        return Step(Action.ADD, STACK_POINTER, _ONE), Step(Action.COPY, _TOP, first)
    if mnemonic == "pop":
        return Step(Action.COPY, first, _TOP), Step(Action.SUBTRACT, STACK_POINTER, _ONE)
    if mnemonic == "xch":
        moves = (_SPARE, first), (first, last), (last, _SPARE), (_SPARE, _ZERO)
        return tuple(Step(Action.COPY, *move) for move in moves)
    return (Step(Action.MIX, first, _ZERO),)  # A rotation, `swap`, `cpl` or `da`.


INSTRUCTIONS = InstructionSet(
    _decode,
    longest=3,
    register_bits=8,
    call_push=2,
    return_address=range(-1, 1),
    data_pointer=DPTR,
    return_code=bytes([RET]),
    inverses=branches.inverses(),
)
