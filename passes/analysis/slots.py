"""Runs the steps of instructions on pointers into the stack, for `stack.py`.

A *slot* is a place on the stack, counted from the stack pointer at the routine's entry. The state
of a block says which registers and variables point at which slots. If two paths disagree, the slot
is unknown, which is written None. A block that starts at an unknown depth still matches its own
pushes and pops: it counts its slots from `ADRIFT`.
"""

from __future__ import annotations

from typing import TypeGuard

from spanfit.model.classes import NamedTuple
from spanfit.model.effects import (
    STACK_POINTER,
    Action,
    Constant,
    Effect,
    Indexed,
    InstructionSet,
    Memory,
    Operand,
    Pair,
    Step,
)
from spanfit.model.expr import signed

Slot = int | None
State = dict[str | Memory, Slot]
ENTRY: State = {STACK_POINTER: 0}
ADRIFT = 1 << 80
IN_A_VARIABLE = -ADRIFT
"""Somewhere in an array on the stack. Such a pointer is like any other to memory."""
_SAVED = 8
"""The bytes that a routine may push before it looks for its return address."""


class Access(NamedTuple):
    """An operand in memory, of one step of a statement."""

    statement: int
    step: int
    operand: Memory


class Tracker:
    """Runs steps on a state, and notes the operands that are on the stack."""

    def __init__(self, isa: InstructionSet) -> None:
        self.slots: dict[Access, Slot] = {}
        self.strays: dict[tuple[int, Slot], None] = {}
        """The statements after which a pointer into the stack can no longer be followed."""
        self._isa = isa

    def run(self, number: int, effect: Effect, state: State, before: Effect | None = None) -> None:
        """`before` is the instruction that always comes just before this one."""
        for position, step in enumerate(effect.steps):
            for operand in (*_in_memory(step.source), *_in_memory(step.target)):
                pointed = self._pointer(operand.address, state)
                if pointed and pointed[0] != IN_A_VARIABLE:
                    self.slots[Access(number, position, operand)] = self._own(pointed[0])
            if step.action is Action.ADD and (constant := _loaded(before, step.target)):
                # `mov a,#-2` / `add a,sp` is the same as `mov a,sp` / `add a,#-2`.
                self._write(number, Step(Action.COPY, step.target, step.source), state)
                self._write(number, Step(Action.ADD, step.target, constant), state)
            elif step.action not in (Action.COMPARE, Action.JUMP, Action.HIDE):
                self._write(number, step, state)

    def _own(self, slot: Slot) -> Slot:
        """Of the slots of a block that is adrift, only those that it has pushed are known."""
        if slot is not None and is_adrift(slot) and (slot - ADRIFT) * self._isa.call_push <= 0:
            return None
        return slot

    def _pointer(self, operand: Operand, state: State) -> tuple[Slot] | None:
        """The slot that an operand points at, in a tuple, or None if it is no such pointer."""
        if _is_followed(operand):
            return (state[operand],) if operand in state else None
        if isinstance(operand, Indexed):
            if base := self._pointer(operand.base, state):
                return (self._moved(base[0], operand.index, operand.scale, state),)
            if index := self._pointer(operand.index, state):
                return (self.blurred(index[0], state),)
        return None

    def is_local(self, slot: Slot, state: State) -> bool:
        """Whether a pointer to a slot is one to a variable, and no way to a return address."""
        if slot is None or _is_top(slot, state):
            return False
        return slot == IN_A_VARIABLE or is_adrift(slot) or slot * self._isa.call_push > 0

    def blurred(self, slot: Slot, state: State) -> Slot:
        """A slot with an unknown amount added. A return address is sought from the top."""
        if slot is None or _is_top(slot, state) or slot in self._isa.return_address:
            return None
        return IN_A_VARIABLE

    def _moved(self, slot: Slot, by: Operand, factor: int, state: State) -> Slot:
        if slot is None or slot == IN_A_VARIABLE or not isinstance(by, Constant):
            return self.blurred(slot, state)
        return slot + signed(by.number, self._isa.register_bits) * factor

    def _write(self, number: int, step: Step, state: State) -> None:
        action, target, source = step.action, _plain(step.target), _plain(step.source)
        pointed = self._pointer(source, state)
        if not _is_followed(target):
            if pointed and not self.is_local(pointed[0], state):
                self.strays[number, anchored(pointed[0])] = None
        elif action is Action.COPY and pointed:
            if target == STACK_POINTER and isinstance(source, str) and not self._isa.has_frames:
                del state[source]  # It only served to move the stack pointer.
            state[target] = pointed[0]
        elif action is Action.COPY and target != STACK_POINTER:
            state.pop(target, None)
        elif target in state and action in (Action.ADD, Action.SUBTRACT):
            factor = 1 if action is Action.ADD else -1
            state[target] = self._moved(state[target], source, factor, state)
        elif target in state:
            state[target] = self.blurred(state[target], state)
        elif pointed:
            state[target] = self.blurred(pointed[0], state)
        if state[STACK_POINTER] == IN_A_VARIABLE:
            state[STACK_POINTER] = None


def _loaded(effect: Effect | None, register: Operand) -> Constant | None:
    """The constant, if the instruction does nothing but put one in the register."""
    if effect is None or len(effect.steps) != 1 or register == STACK_POINTER:
        return None
    action, target, source = effect.steps[0]
    is_load = action is Action.COPY and target == register and isinstance(target, str)
    return source if is_load and isinstance(source, Constant) and not source.relative else None


def _plain(operand: Operand) -> Operand:
    """A variable is the same wherever in an instruction its address is."""
    if isinstance(operand, Memory) and isinstance(address := operand.address, Constant):
        return operand if address.relative else Memory(operand.space, Constant(address.number))
    return operand


def _is_followed(operand: Operand) -> TypeGuard[str | Memory]:
    """A frame pointer may be a variable, as SDCC's `_bp` is."""
    if isinstance(operand, Memory):
        return isinstance(operand.address, Constant) and not operand.address.relative
    return isinstance(operand, str)


def _is_top(slot: Slot, state: State) -> bool:
    """Whether a slot is the stack's top, with no more than some saved registers under it."""
    if slot is None or slot != state[STACK_POINTER]:
        return False
    return abs(slot) <= _SAVED or is_adrift(slot)


def is_adrift(slot: Slot) -> bool:
    return slot is not None and slot > ADRIFT // 2


def anchored(slot: Slot) -> Slot:
    return None if is_adrift(slot) else slot


def _in_memory(operand: Operand) -> tuple[Memory, ...]:
    if isinstance(operand, Pair):
        return (*_in_memory(operand.high), *_in_memory(operand.low))
    return (operand,) if isinstance(operand, Memory) else ()
