"""Runs the steps of instructions on pointers into the stack, for `stack.py`.

A *slot* is a place on the stack, counted from the stack pointer at the routine's entry. The state
of a block says which registers and variables point at which slots. If two paths disagree, the slot
is unknown, which is written None. A block that starts at an unknown depth still matches its own
pushes and pops: it counts its slots from `ADRIFT`.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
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
)
from spanfit.model.expr import signed

Slot = int | None
State = dict[str | Memory, Slot]
Loaded = Callable[[int, Operand], Constant | None]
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


_Step = tuple[int, tuple[Memory, ...], Action, Operand, Operand]
"""Its position, its operands in memory, its action, and its plain target and source."""
_Outcome = tuple[State | None, list[tuple[int, Memory, Slot]], list[Slot]]
"""The new state if it changes, the operands that are on the stack, and the stray pointers."""
_Prepared = tuple[Effect, set[Operand], list[_Step], list[Operand], dict[Hashable, _Outcome]]
"""An effect, all that it names, its steps, the registers that it adds to, and its outcomes."""
_SMALL_STATE = 6
_COPY, _ADD, _SUBTRACT = Action.COPY, Action.ADD, Action.SUBTRACT
_READ_ONLY = (Action.COMPARE, Action.JUMP, Action.HIDE)


class Tracker:
    """Runs steps on a state, and notes the operands that are on the stack."""

    def __init__(self, isa: InstructionSet) -> None:
        self.slots: dict[Access, Slot] = {}
        self.strays: dict[tuple[int, Slot], None] = {}
        """The statements after which a pointer into the stack can no longer be followed."""
        self.isa = isa
        self._prepared: dict[int, _Prepared] = {}
        """By the identity of each effect, which is slow to hash."""
        self._found: list[tuple[int, Memory, Slot]] = []
        self._lost: list[Slot] = []
        """What the instruction at hand adds to `slots` and to `strays`."""

    def run(
        self, number: int, effect: Effect, state: State, loaded: Loaded = lambda *_: None
    ) -> None:
        """`loaded` gives any constant that is always in a register just before a statement.

        A large program runs the same few instructions on the same few states over and over, so
        what each does to a small state is remembered.
        """
        prepared = self._prepared.get(id(effect)) or self._prepare(effect)
        _, named, steps, added_to, outcomes = prepared
        if named.isdisjoint(state) and state[STACK_POINTER] != IN_A_VARIABLE:
            return
        constants = tuple([loaded(number, each) for each in added_to]) if added_to else ()
        key = (constants, *state.items()) if len(state) <= _SMALL_STATE else None
        if outcome := outcomes.get(key):
            after, found, lost = outcome
            if after is not None:
                state.clear()
                state.update(after)
        else:
            found, lost = self._found, self._lost = [], []
            self._run_steps(steps, state, iter(constants))
            if key:
                is_same = key == (constants, *state.items())
                outcomes[key] = None if is_same else state.copy(), found, lost
        for position, operand, slot in found:
            self.slots[Access(number, position, operand)] = slot
        for slot in lost:
            self.strays[number, slot] = None

    def _run_steps(
        self, steps: list[_Step], state: State, constants: Iterator[Constant | None]
    ) -> None:
        for position, in_memory, action, target, source in steps:
            for operand in in_memory:
                pointed = self._pointer(operand.address, state)
                if pointed and pointed[0] != IN_A_VARIABLE:
                    self._found.append((position, operand, self._own(pointed[0])))
            if _adds_to_a_register(action, target) and (constant := next(constants)):
                # `mov a,#-2` / `add a,sp` is the same as `mov a,sp` / `add a,#-2`.
                self._write(_COPY, target, source, state)
                self._write(_ADD, target, constant, state)
            elif action not in _READ_ONLY:
                self._write(action, target, source, state)

    def _prepare(self, effect: Effect) -> _Prepared:
        named: set[Operand] = set()
        steps: list[_Step] = []
        for position, (action, target, source) in enumerate(effect.steps):
            in_memory = *_in_memory(source), *_in_memory(target)
            steps.append((position, in_memory, action, _plain(target), _plain(source)))
            _add_names(named, target)
            _add_names(named, source)
        added_to = [to for action, to, _ in effect.steps if _adds_to_a_register(action, to)]
        return self._prepared.setdefault(id(effect), (effect, named, steps, added_to, {}))

    def _own(self, slot: Slot) -> Slot:
        """Of the slots of a block that is adrift, only those that it has pushed are known."""
        if slot is not None and is_adrift(slot) and (slot - ADRIFT) * self.isa.call_push <= 0:
            return None
        return slot

    def _pointer(self, operand: Operand, state: State) -> tuple[Slot] | None:
        """The slot that an operand points at, in a tuple, or None if it is no such pointer."""
        if type(operand) is str or _is_followed(operand):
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
        return slot == IN_A_VARIABLE or is_adrift(slot) or slot * self.isa.call_push > 0

    def blurred(self, slot: Slot, state: State) -> Slot:
        """A slot with an unknown amount added. A return address is sought from the top."""
        if slot is None or _is_top(slot, state) or slot in self.isa.return_address:
            return None
        return IN_A_VARIABLE

    def _moved(self, slot: Slot, by: Operand, factor: int, state: State) -> Slot:
        if slot is None or slot == IN_A_VARIABLE or not isinstance(by, Constant):
            return self.blurred(slot, state)
        return slot + signed(by.number, self.isa.register_bits) * factor

    def _write(self, action: Action, target: Operand, source: Operand, state: State) -> None:
        pointed = self._pointer(source, state)
        if type(target) is not str and not _is_followed(target):
            if pointed and not self.is_local(pointed[0], state):
                self._lost.append(anchored(pointed[0]))
        elif action is _COPY and pointed:
            if target == STACK_POINTER and isinstance(source, str) and not self.isa.has_frames:
                del state[source]  # It only served to move the stack pointer.
            state[target] = pointed[0]
        elif action is _COPY and target != STACK_POINTER:
            state.pop(target, None)
        elif target in state and action in (_ADD, _SUBTRACT):
            factor = 1 if action is _ADD else -1
            state[target] = self._moved(state[target], source, factor, state)
        elif target in state:
            state[target] = self.blurred(state[target], state)
        elif pointed:
            state[target] = self.blurred(pointed[0], state)
        if state[STACK_POINTER] == IN_A_VARIABLE:
            state[STACK_POINTER] = None


def _adds_to_a_register(action: Action, target: Operand) -> bool:
    return action is _ADD and isinstance(target, str) and target != STACK_POINTER


def constant_loaded(effect: Effect | None, register: Operand) -> Constant | None:
    """The constant, if the instruction does nothing but put one in the register."""
    if effect is None or len(effect.steps) != 1:
        return None
    action, target, source = effect.steps[0]
    is_load = action is Action.COPY and target == register and isinstance(target, str)
    return source if is_load and isinstance(source, Constant) and not source.relative else None


def _add_names(named: set[Operand], operand: Operand) -> None:
    """Add the registers and the variables in an operand, as a state would have them."""
    if isinstance(operand, str):
        named.add(operand)
    elif isinstance(operand, Memory):
        if _is_followed(operand):
            named.update((operand, _plain(operand)))
        _add_names(named, operand.address)
    elif not isinstance(operand, Constant):
        _add_names(named, operand[0])
        _add_names(named, operand[1])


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
