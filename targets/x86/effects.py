"""What each x86 instruction does to the general registers and to memory, for the analysis.

iced-x86 decodes. A register is known by the name of its widest form, whatever part is used.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache, lru_cache, partial
from operator import add

from iced_x86 import (
    Decoder,
    FlowControl,
    Instruction,
    InstructionInfoFactory,
    Mnemonic,
    OpAccess,
    OpKind,
    Register,
    RegisterExt,
)

from spanfit.model.effects import Operand
from spanfit.model.expr import signed
from spanfit.model.target import Flow
from spanfit.plugin import (
    STACK_POINTER,
    Action,
    Constant,
    Effect,
    Indexed,
    InstructionSet,
    Memory,
    Step,
)
from spanfit.targets.x86 import branches
from spanfit.targets.x86.shortening import shorten

_FLOWS: dict[int, Flow] = {
    FlowControl.UNCONDITIONAL_BRANCH: "jump",
    FlowControl.INDIRECT_BRANCH: "jump",
    FlowControl.CONDITIONAL_BRANCH: "test",
    FlowControl.CALL: "call",
    FlowControl.INDIRECT_CALL: "call",
    FlowControl.RETURN: "return",
}
_ACTIONS = {
    **dict.fromkeys((Mnemonic.MOV, Mnemonic.MOVZX, Mnemonic.MOVSX, Mnemonic.MOVSXD), Action.COPY),
    **dict.fromkeys((Mnemonic.ADD, Mnemonic.ADC), Action.ADD),
    **dict.fromkeys((Mnemonic.SUB, Mnemonic.SBB), Action.SUBTRACT),
    **dict.fromkeys((Mnemonic.CMP, Mnemonic.TEST), Action.COMPARE),
}
_COUNTS = {Mnemonic.INC: Action.ADD, Mnemonic.DEC: Action.SUBTRACT}
_LOADS = (Mnemonic.LODSB, Mnemonic.LODSW, Mnemonic.LODSD, Mnemonic.LODSQ)
_LOAD_SIZES = dict(zip(_LOADS, (1, 2, 4, 8)))
_SYSTEM_CALLS = (Mnemonic.SYSCALL, Mnemonic.SYSENTER)
_ANCHORED = (Mnemonic.ENDBR32, Mnemonic.ENDBR64, Mnemonic.STI)
_RET = b"\xc3"
_NEAR = (OpKind.NEAR_BRANCH16, OpKind.NEAR_BRANCH32, OpKind.NEAR_BRANCH64)
_READS = (OpAccess.READ, OpAccess.COND_READ, OpAccess.READ_WRITE, OpAccess.READ_COND_WRITE)
_SPARE, _UNKNOWN, _ZERO = "spare", "unknown", Constant(0)
"""No instruction writes the second, so it holds no address and no known number."""
_TOP = Memory("code", STACK_POINTER)
_ORIGIN = 0x8000
"""Instructions are decoded as if they were here, so that no short distance wraps."""
_LONGEST = 15
_FACTORY = InstructionInfoFactory()


@cache
def instruction_set(bits: int) -> InstructionSet:
    word = bits // 8
    decode = lru_cache(1 << 16)(partial(_decode, bits))
    facts = InstructionSet(decode, _LONGEST, bits, -word, range(word), has_frames=True)
    shorter = partial(shorten, bits=bits)
    return facts._replace(return_code=_RET, inverses=branches.inverses(bits), shorten=shorter)


def _decode(bits: int, code: bytes) -> Effect | None:
    instruction = Decoder(bits, code).decode()
    return None if instruction.is_invalid else _effect(bits, code[: instruction.len])


@lru_cache(1 << 16)
def _effect(bits: int, code: bytes) -> Effect:
    decoder = Decoder(bits, code, ip=_ORIGIN)
    instruction = decoder.decode()
    fields = decoder.get_constant_offsets(instruction)
    reader = _Reader(instruction, bits, fields.displacement_offset, fields.immediate_offset)
    flow = _FLOWS.get(instruction.flow_control, "next")
    distance = None
    if instruction.mnemonic in _SYSTEM_CALLS:
        flow = "next"
    elif instruction.op_count and instruction.op0_kind in _NEAR:
        distance = signed(instruction.near_branch_target - _ORIGIN, bits)
    elif instruction.is_ip_rel_memory_operand and flow == "next":
        distance = signed(instruction.ip_rel_memory_address - _ORIGIN, bits)
    steps = () if distance is not None and flow != "next" else tuple(reader.steps(flow))
    target = None if distance is None else partial(add, distance)
    is_nop = instruction.mnemonic in (Mnemonic.NOP, Mnemonic.INT3)
    uses_stack = _names_the_stack_pointer(steps)
    # A load of SS, like STI, holds off interrupts for just one more instruction.
    is_anchored = instruction.mnemonic in _ANCHORED or (
        instruction.op0_kind == OpKind.REGISTER and instruction.op0_register == Register.SS
    )
    traits = target is not None, is_nop, uses_stack, instruction.is_ip_rel_memory_operand
    pushes = None if uses_stack else 0
    return Effect(len(code), flow, steps, target, *traits, pushes, is_anchored=is_anchored)


def _names_the_stack_pointer(parts: tuple[object, ...]) -> bool:
    """Steps and operands are tuples, nested down to the names of registers."""
    pending = list(parts)
    for part in pending:
        if isinstance(part, tuple):
            pending += part
    return STACK_POINTER in pending


@cache
def _name(register: int) -> str:
    """Any vector register may carry an address too, so all of them have names."""
    whole = RegisterExt.full_register(register)  # type: ignore[arg-type]
    return STACK_POINTER if whole == Register.RSP else f"r{whole}"


_RAX, _RSI, _RBP = _name(Register.RAX), _name(Register.RSI), _name(Register.RBP)


class _Reader:
    def __init__(self, instruction: Instruction, bits: int, displacement: int, immediate: int):
        """The last two are the offsets of those fields."""
        self._it, self._bits = instruction, bits
        self._displacement, self._immediate = displacement, immediate

    def steps(self, flow: Flow) -> Iterator[Step]:
        it, mnemonic = self._it, self._it.mnemonic
        operands = [self._operand(number) for number in range(it.op_count)]
        first, last = (operands[0], operands[-1]) if operands else (_UNKNOWN, _UNKNOWN)
        pushed = Constant(it.stack_pointer_increment)
        if flow != "next":
            yield Step(Action.JUMP, "", _TOP if flow == "return" else first)
        elif mnemonic in (Mnemonic.XOR, Mnemonic.SUB) and first == last:
            yield Step(Action.COPY, first, _ZERO)
        elif mnemonic in _ACTIONS:
            yield Step(_ACTIONS[mnemonic], first, last)
        elif mnemonic in _COUNTS:
            yield Step(_COUNTS[mnemonic], first, Constant(1))
        elif mnemonic == Mnemonic.LEA and isinstance(last, Memory):
            yield Step(Action.COPY, first, last.address)
        elif mnemonic == Mnemonic.XCHG:
            moves = (_SPARE, last), (last, first), (first, _SPARE), (_SPARE, _ZERO)
            yield from (Step(Action.COPY, *move) for move in moves)
        elif mnemonic == Mnemonic.PUSH:
            yield Step(Action.COPY, Memory("code", Indexed(STACK_POINTER, pushed)), first)
            yield Step(Action.ADD, STACK_POINTER, pushed)
        elif mnemonic == Mnemonic.POP:
            yield from (Step(Action.COPY, first, _TOP), Step(Action.ADD, STACK_POINTER, pushed))
        elif mnemonic == Mnemonic.LEAVE:
            yield from (Step(Action.COPY, STACK_POINTER, _RBP), Step(Action.COPY, _RBP, _TOP))
            yield Step(Action.ADD, STACK_POINTER, Constant(self._bits // 8))
        elif mnemonic in _LOADS:
            yield Step(Action.COPY, _RAX, Memory("code", _RSI))
            yield Step(Action.ADD, _RSI, Constant(_LOAD_SIZES[mnemonic]))
        elif mnemonic != Mnemonic.NOP:
            yield from self._any_other(operands)
            if pushed.number:
                yield Step(Action.ADD, STACK_POINTER, pushed)

    def _any_other(self, operands: list[Operand]) -> Iterator[Step]:
        """Each thing that it writes gets a mixture of all that it reads."""
        info = _FACTORY.info(self._it)
        named = [(each, info.op_access(number)) for number, each in enumerate(operands)]
        addressing = {_name(self._it.memory_base), _name(self._it.memory_index), STACK_POINTER}
        implied = [(_name(each.register), each.access) for each in info.used_registers()]
        used = named + [each for each in implied if each[0] not in (*addressing, *operands)]
        yield Step(Action.COPY, _SPARE, _UNKNOWN)
        yield from (Step(Action.MIX, _SPARE, each) for each, access in used if access in _READS)
        for operand, access in used:
            if access not in (*_READS[:2], OpAccess.NONE, OpAccess.NO_MEM_ACCESS):
                is_whole = access in (OpAccess.WRITE, OpAccess.READ_WRITE)
                yield Step(Action.COPY if is_whole else Action.MIX, operand, _SPARE)
        yield Step(Action.COPY, _SPARE, _ZERO)

    def _operand(self, number: int) -> Operand:
        it, kind = self._it, self._it.op_kind(number)
        if kind == OpKind.REGISTER:
            return _name(it.op_register(number))
        if kind == OpKind.MEMORY:
            return Memory("code", self._address())
        if OpKind.IMMEDIATE8 <= kind <= OpKind.IMMEDIATE32TO64:
            return Constant(signed(it.immediate(number), self._bits), self._immediate)
        return Memory("code", _UNKNOWN) if kind > OpKind.IMMEDIATE32TO64 else _UNKNOWN

    def _address(self) -> Operand:
        it, field = self._it, self._displacement or None
        if it.is_ip_rel_memory_operand:
            distance = signed(it.ip_rel_memory_address - _ORIGIN - it.len, self._bits)
            return Constant(distance, field, relative=True)
        address: Operand = Constant(signed(it.memory_displacement, self._bits), field)
        if it.memory_base:
            address = Indexed(_name(it.memory_base), address) if field else _name(it.memory_base)
        if it.memory_index:
            address = Indexed(address, _name(it.memory_index), it.memory_index_scale)
        return address
