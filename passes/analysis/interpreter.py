"""Runs the steps of instructions on values that may be code addresses, for `pointers.py`."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterator
from functools import cached_property

from spanfit.model.effects import (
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
from spanfit.model.stream import Place
from spanfit.passes.analysis.graph import Graph
from spanfit.passes.analysis.origins import (
    FAR,
    PLAIN,
    Base,
    Origin,
    Origins,
    Pointers,
    Tag,
    gathered,
    merged,
    retagged,
)
from spanfit.passes.analysis.slots import Access, is_adrift
from spanfit.passes.analysis.stack import Stack
from spanfit.passes.analysis.statements import Holds, Statement

_Value = tuple[int | None, Pointers]
"""The number that it is, if that is known, and the addresses that it may be."""
State = dict[str | int, Pointers]
"""By register or by slot."""

NOTHING: Pointers = {}
ARGUMENTS, _UNKNOWN_SLOT = "arguments", "unknown slot"
PATIENCE = 8
"""After so many changes to one place, an offset that still grows is taken to have no bound."""
_PAGE = 256
_COPY, _COMPARE, _JUMP, _HIDE = Action.COPY, Action.COMPARE, Action.JUMP, Action.HIDE
"""Every step is tested for these, and a member of an enum is slow to look up."""
_STRUCTURE = 16
"""A pointer is expected to reach so many words past the variable that it is set to."""


class Variables:
    """The addresses that have been stored anywhere, and the blocks that read them."""

    def __init__(self, pending: dict[int, None]) -> None:
        self._held: dict[Hashable, Pointers] = {}
        self._readers: dict[Hashable, dict[int, None]] = {}
        self._changes: Counter[Hashable] = Counter()
        self._pending = pending

    def load(self, key: Hashable, block: int) -> Pointers:
        self._readers.setdefault(key, {})[block] = None
        return self._held.get(key, NOTHING)

    def store(self, key: Hashable, pointers: Pointers) -> None:
        old = self._held.get(key, NOTHING)
        if (new := merged(old, retagged(pointers, drop=Tag.PASSED))) is not old and new:
            self._changes[key] += 1
            self._held[key] = widened(old, new) if self._changes[key] > PATIENCE else new
            self._pending.update(self._readers.get(key, ()))


def widened(old: Pointers, new: Pointers) -> Pointers:
    return {
        key: (-FAR if low < was[0] else low, FAR if high > was[1] else high)
        for key, (low, high) in new.items()
        for was in [old.get(key, (low, high))]
    }


def lose(state: State, isa: InstructionSet, is_foreign: bool = False) -> None:
    """Compiled code may add anything to an address. Other code adds what a register holds."""
    for origin in {origin for pointers in state.values() for origin, _ in pointers}:
        if origin.base is Base.CODE and isa.register_bits == 8 and not is_foreign:
            origin.high = max(origin.high, _PAGE - 1)
        elif origin.base is not Base.DATA or is_foreign:
            origin.is_lost = True


class Interpreter:
    """Runs the steps of one block on its state."""

    def __init__(
        self,
        graph: Graph,
        isa: InstructionSet,
        stack: Stack,
        origins: Origins,
        memory: Variables,
        unexplained: dict[int, tuple[int, int]],
    ) -> None:
        self._graph, self._isa, self._stack, self._origins = graph, isa, stack, origins
        self._memory, self._unexplained = memory, unexplained
        self.jump_bytes: dict[int, tuple[Pointers, Pointers]] = {}
        """For each jump to a pair of bytes, what its high and its low byte may be."""
        self._explained: set[int] = set()
        self._has_bytes = isa.register_bits == 8
        self._high_byte = isa.data_pointer.high if isa.data_pointer else None

    def run(self, block: int, numbers: range, state: State) -> None:
        self._block, self._state, self._has_named_an_address = block, state, False
        self.destinations: set[Origin] = set()
        """The origins that the block ends by jumping to."""
        self._numbers: dict[str | int, int | None] = {}
        for self._number in numbers:
            self._statement = statement = self._graph.statements[self._number]
            if effect := self._effect(statement):
                for self._position, step in enumerate(effect.steps):
                    self._step(step)
            elif statement.holds is Holds.CODE and not statement.branch:
                lose(state, self._isa)
                self._numbers.clear()
        # A number that was put in the data pointer by the byte may be an address for later blocks.
        is_plain = self._has_named_an_address or self._graph.is_generated(self._number)
        pair = None if is_plain else self._isa.data_pointer
        if pair and (value := self._read(pair))[0] and not value[1]:
            self._write(pair, (value[0], self._as_address(value[0])))
        for slot in [key for key in state if isinstance(key, int)]:
            if self._stack.is_popped(block, slot):
                del state[slot]
            elif is_adrift(slot):
                self._memory.store(_UNKNOWN_SLOT, state.pop(slot))

    def _effect(self, statement: Statement) -> Effect | None:
        """A conditional branch may compare or count, too."""
        branch = statement.branch
        if branch and statement.flow == "test" and self._has_bytes:
            return self._isa.decode(branch.kind.forms[0].encode(branch.operands, 0, 0))
        return statement.effect

    def _step(self, step: Step) -> None:
        action, target, source = step
        if action is _HIDE:
            return lose(self._state, self._isa)
        if action is _JUMP:
            return self._jump(source)
        value = self._read(source)
        if action is _COMPARE:
            for origin, _ in (*value[1], *self._read(target)[1]):
                origin.is_understood = True
            return None
        if action is not _COPY:
            value = self._calculate(action, self._read(target), value)
        elif isinstance(source, Constant) and not value[1]:
            if (isinstance(target, Pair) or not self._has_bytes) and self._is_literal(source):
                value = value[0], self._as_address(value[0])
        return self._write(target, value)

    def _is_literal(self, constant: Constant) -> bool:
        """Whether it is a number in the source, and not the address of a variable.

        A compiler passes any number in the data pointer, so there one counts only where it is used.
        """
        field = constant.field
        fixup = None if field is None else self._graph.fixup(self._statement, field)
        if decoded := self._graph.authorship.decoded(self._statement.where):
            return fixup is None and not decoded.is_generated
        return fixup is None or self._origins.is_number(fixup.value)

    def _as_address(self, number: int | None) -> Pointers:
        origin = None if number is None else self._origins.number(number, self._statement.where)
        return {(origin, PLAIN): (0, 0)} if origin else NOTHING

    def _jump(self, source: Operand) -> None:
        number, pointers = self._read(source)
        if not pointers:
            pointers = self._as_address(number)
        self._use(pointers)
        if isinstance(pair := source.base if isinstance(source, Indexed) else source, Pair):
            self.jump_bytes[self._number] = self._read(pair.high)[1], self._read(pair.low)[1]
        for origin, _ in pointers:
            origin.is_jumped_to = True
            self.destinations.add(origin)
        if pointers or number is not None:
            self._explained.add(self._number)
            self._unexplained.pop(self._number, None)
        elif self._number not in self._explained and self._stack.is_computed(self._number):
            added = self._range(self._read(source.index)) if isinstance(source, Indexed) else (0, 0)
            self._unexplained[self._number] = added

    def _use(self, pointers: Pointers) -> None:
        for origin, _ in pointers:
            origin.is_understood = True
        self._note(pointers, used=True)

    def _note(self, pointers: Pointers, used: bool = False) -> Pointers:
        """What is added to a sure code address counts even if the sum is lost sight of."""
        for (origin, tag), (low, high) in pointers.items():
            if tag & Tag.PAST_DATA:
                origin.past_data = max(origin.past_data, high)
            elif used or origin.base in (Base.CODE, Base.RETURN):
                origin.low, origin.high = min(origin.low, low), max(origin.high, high)
        return pointers

    # Arithmetic

    def _range(self, value: _Value) -> tuple[int, int]:
        if value[0] is not None:
            return value[0], value[0]
        return (0, _PAGE - 1) if self._has_bytes else (-FAR, FAR)

    def _calculate(self, action: Action, left: _Value, right: _Value) -> _Value:
        (one, ours), (other, theirs) = left, right
        number = None
        if one is not None and other is not None and action in (Action.ADD, Action.SUBTRACT):
            number = one + other if action is Action.ADD else one - other
        if ours and theirs:  # Beside an address, a number is an index.
            ours, theirs = _without_numbers(ours, theirs), _without_numbers(theirs, ours)
        if not ours and not theirs:
            return number, NOTHING
        if action is Action.MIX:
            plain = {key: span for key, span in (ours | theirs).items() if ~key[1] & Tag.RELATIVE}
            reach = _PAGE - 1 if self._has_bytes else FAR
            return None, self._note(self._shifted(plain, -reach, reach))
        if action is Action.SUBTRACT:
            # The distance to an address is no address.
            self._use(dict.fromkeys(theirs, (0, 0)))
            low, high = self._signed(right)
            return number, self._note(self._shifted(ours, -high, -low))
        is_high = action is Action.ADD_HIGH
        return number, self._note(
            merged(self._added(ours, right, is_high), self._added(theirs, left, is_high))
        )

    def _signed(self, value: _Value) -> tuple[int, int]:
        """A byte from 128 up may be meant as a negative number."""
        low, high = self._range(value)
        if self._has_bytes and value[0] is not None:
            high = low = value[0] % _PAGE
            low -= _PAGE * (high >= _PAGE // 2)
        return low, high

    def _added(self, pointers: Pointers, value: _Value, is_high: bool) -> Pointers:
        if is_high and self._has_bytes:
            pointers = retagged(pointers, Tag.HIGH)
        shifted = self._shifted(pointers, *self._signed(value))
        if is_high and value[0] == 0:  # One byte more shows that a carry has been added.
            shifted = {key: (low, max(high, 1)) for key, (low, high) in shifted.items()}
        if value[1]:  # A distance from some data, added to that data's address, is whole again.
            for (origin, tag), span in pointers.items():
                if tag & Tag.RELATIVE:
                    del shifted[origin, tag]
                    shifted[origin, tag & ~Tag.RELATIVE] = span
        return shifted

    def _shifted(self, pointers: Pointers, low: int, high: int) -> Pointers:
        if self._has_bytes and high == _PAGE - 1 and low == -1:
            high_span = (-_PAGE, 0)  # It is the sign of a negative index.
        else:
            high_span = (-FAR, FAR) if high - low > 1 else (low * _PAGE, high * _PAGE)
        return {
            key: (max(least + down, -FAR), min(most + up, FAR))
            for key, (least, most) in pointers.items()
            for down, up in [high_span if key[1] & Tag.HIGH else (low, high)]
        }

    # Operands

    def _read(self, operand: Operand) -> _Value:
        if isinstance(operand, str):
            pointers = self._state.get(operand, NOTHING)
            if pointers and operand == self._high_byte:
                pointers = retagged(pointers, Tag.HIGH)
            return self._numbers.get(operand), pointers
        if isinstance(operand, Constant):
            return self._constant(operand)
        if isinstance(operand, Memory):
            return self._load(operand)
        if isinstance(operand, Pair):
            (high, upper), (low, lower) = self._read(operand.high), self._read(operand.low)
            upper = retagged(upper, drop=Tag.HIGH)
            is_known = high is not None and low is not None
            return (high or 0) << 8 | (low or 0) if is_known else None, merged(lower, upper)
        return self._indexed(operand)

    def _constant(self, constant: Constant) -> _Value:
        graph, statement = self._graph, self._statement
        if constant.field is not None and (fixup := graph.fixup(statement, constant.field)):
            place = Place(statement.place.section, fixup.sites, fixup.offset)
            if not self._has_named_an_address:
                self._has_named_an_address = not self._origins.is_number(fixup.value)
            number = None if place in self._origins.distances else graph.layout.value(fixup.value)
            return number, self._origins.in_fields.get(place, NOTHING)
        if constant.relative:
            address = statement.address + statement.size + constant.number
            return address, {(self._origins.here(self._number, address), PLAIN): (0, 0)}
        return constant.number, NOTHING

    def _indexed(self, operand: Indexed) -> _Value:
        base, (index, indexing) = self._read(operand.base), self._read(operand.index)
        index = None if index is None else index * operand.scale
        number = None if base[0] is None or index is None else base[0] + index
        if self._has_bytes:  # Here the index has no sign.
            pointers = merged(self._shifted(base[1], *self._range((index, indexing))), indexing)
            return number, self._note(pointers)
        return number, self._calculate(Action.ADD, base, (index, indexing))[1]

    def _load(self, operand: Memory) -> _Value:
        access, load = (self._number, self._position, operand), self._memory.load
        if access in self._stack.slots:
            return self._load_slot(Access(*access))
        address, through = self._read(operand.address)
        found = NOTHING
        if operand.space == "code":
            if self._has_bytes and not (through or self._has_named_an_address):
                through = self._as_address(address)  # It was put together by the byte.
            self._read_through(operand, through)
            if address is not None:
                found = self._in_data(address)
            for origin, _ in through if address is None else ():
                found = merged(found, self._seen_here(origin.contents))
        if address is not None:
            found = merged(found, load((operand.space, address), self._block))
        if address is None or self._is_exposed(address):
            found = merged(found, self._seen_here(load(operand.space, self._block)))
        return None, found

    def _seen_here(self, pointers: Pointers) -> Pointers:
        """Of the addresses that a read through any pointer may give, those that matter.

        A library reads all kinds of data so, to copy it or to do its sums on it. Like a compiled
        source, it is trusted to add nothing to the pointers that compiled code has made.
        """
        if not pointers or not self._graph.authorship.decoded(self._statement.where):
            return pointers
        for origin, _ in pointers:
            origin.is_understood |= origin.is_compiled
        return {key: span for key, span in pointers.items() if not key[0].is_compiled}

    def _in_data(self, address: int) -> Pointers:
        """On a machine of bytes, this may be the second byte of a field."""
        in_data = self._origins.in_data
        before = in_data.get(address - 1, NOTHING) if self._has_bytes else NOTHING
        return in_data.get(address, before)

    def _load_slot(self, access: Access) -> _Value:
        slot, load = self._stack.slots[access], self._memory.load
        if slot is None:
            found = load(_UNKNOWN_SLOT, self._block)
            for key, held in self._state.items():
                found = merged(found, held) if isinstance(key, int) else found
        elif slot in self._state or slot in self._numbers:
            return self._numbers.get(slot), self._state.get(slot, NOTHING)
        else:
            found = load(ARGUMENTS, self._block) if self._stack.is_callers(slot) else NOTHING
        if calls := self._stack.returns_at(access):
            is_high = self._has_bytes and slot is not None and slot % 2 == 0
            origins = self._origins.returns(calls)
            for origin in origins:
                origin.where = origin.where or self._statement.where
            found = merged(
                found, {(each, Tag.HIGH if is_high else PLAIN): (0, 0) for each in origins}
            )
        return None, found

    def _read_through(self, operand: Memory, through: Pointers) -> None:
        """A routine that reads its arguments after its call is, at each read, still in them."""
        statements, inside = self._graph.statements, set()
        for origin, _ in through:
            origin.is_read = True
            if origin.base is Base.RETURN and statements[origin.places[0][0]].holds is Holds.DATA:
                inside.add(origin)
        self._use({key: span for key, span in through.items() if key[0] not in inside})
        if not inside:
            return
        address = operand.address
        index = self._read(address.index)[0] if isinstance(address, Indexed) else 0
        for name in _registers(address):
            held = self._state.get(name, NOTHING)
            kept = {key: span for key, span in held.items() if key[0] not in inside}
            for origin, tag in held:
                if origin in inside:
                    kept[origin, tag | Tag.PAST_DATA] = -(index or 0), -(index or 0)
            if kept:
                self._state[name] = kept

    def _write(self, operand: Operand, value: _Value) -> None:
        number, pointers = value
        if isinstance(operand, Pair):
            self._set(operand.high, None if number is None else number >> 8, pointers)
            return self._set(operand.low, number, pointers)
        if isinstance(operand, str):
            if pointers and operand == self._high_byte:
                pointers = self._note(_as_high_byte(pointers))
            return self._set(operand, number, pointers)
        assert isinstance(operand, Memory)
        access = Access(self._number, self._position, operand)
        if access in self._stack.slots:
            slot = self._stack.slots[access]
            if slot is None or self._stack.is_callers(slot):
                self._memory.store(_UNKNOWN_SLOT if slot is None else ARGUMENTS, pointers)
            return None if slot is None else self._set(slot, number, pointers)
        if pointers:
            address = self._read(operand.address)[0]
            if address is not None:
                self._memory.store((operand.space, address), pointers)
            if address is None or self._is_exposed(address):
                self._memory.store(operand.space, pointers)
        return None

    def _set(self, key: Operand | int, number: int | None, pointers: Pointers) -> None:
        assert isinstance(key, (str, int))
        self._numbers[key] = number % _PAGE if number is not None and self._has_bytes else number
        if pointers:
            self._state[key] = pointers
        else:
            self._state.pop(key, None)

    def _is_exposed(self, address: int) -> bool:
        """Whether a variable may also be reached through a pointer."""
        near = range(address - 1, address + 2)
        below = range(address - _STRUCTURE * self._isa.register_bits // 8, address)
        values, pointers = self._immediates
        return not (values.isdisjoint(near) and pointers.isdisjoint(below))

    @cached_property
    def _immediates(self) -> tuple[set[int | None], set[int | None]]:
        """The constants that are copied, and those that are copied to an address register."""
        graph, copied, addressing = self._graph, dict[Operand, set[int | None]](), set[Operand]()
        for statement in (each for each in graph.statements if each.is_handwritten):
            for action, target, source in statement.effect.steps if statement.effect else ():
                for operand in (target, source):
                    if isinstance(operand, Memory):
                        addressing.add(operand.address)
                if action is _COPY and isinstance(source, Constant):
                    fixup = None if source.field is None else graph.fixup(statement, source.field)
                    value = graph.layout.value(fixup.value) if fixup else source.number
                    copied.setdefault(target, set()).add(value)
        pointers = (values for target, values in copied.items() if target in addressing)
        return set().union(*copied.values()), set().union(*pointers)


def _without_numbers(pointers: Pointers, other: Pointers) -> Pointers:
    if all(origin.base is Base.NUMBER for origin, _ in other):
        return pointers
    return {key: span for key, span in pointers.items() if key[0].base is not Base.NUMBER}


def _as_high_byte(pointers: Pointers) -> Pointers:
    """A byte that was not known to be the high one has had pages added to it, and not bytes."""
    return gathered(
        ((origin, tag | Tag.HIGH), (max(low * scale, -FAR), min(high * scale, FAR)))
        for (origin, tag), (low, high) in pointers.items()
        for scale in [1 if tag & Tag.HIGH else _PAGE]
    )


def _registers(operand: Operand) -> Iterator[str]:
    if isinstance(operand, str):
        yield operand
    elif isinstance(operand, Pair):
        yield from (*_registers(operand.high), *_registers(operand.low))
    elif isinstance(operand, Indexed):
        yield from _registers(operand.base)
