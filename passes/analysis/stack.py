"""Follows the stack pointer through hand-written code, to find who touches a return address."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache, cached_property

from spanfit.model.effects import (
    STACK_POINTER,
    Action,
    Constant,
    Effect,
    InstructionSet,
    Memory,
    Operand,
)
from spanfit.model.stream import Place
from spanfit.passes.analysis.graph import Graph
from spanfit.passes.analysis.slots import (
    ADRIFT,
    ENTRY,
    IN_A_VARIABLE,
    Access,
    Slot,
    State,
    Tracker,
    anchored,
    constant_loaded,
    is_adrift,
)
from spanfit.passes.analysis.statements import Holds, Statement

_LEVELS = 4
"""How many calls up a routine may reach for a return address."""
_LEAST_WORK, _WORK_FOR_A_BLOCK = 200_000, 20
"""Once the search for callers has taken so many steps, any call is taken to be one."""
_PROLOGUE = 16
"""The instructions at the start of a routine in which it would fetch its return address."""


class Stack:
    def __init__(self, graph: Graph, isa: InstructionSet) -> None:
        self._graph, self._isa = graph, isa
        self._tracker = Tracker(isa)
        self.slots = self._tracker.slots
        self.depths: dict[int, Slot] = {}
        """The stack pointer at each call and each return."""
        self._blocks = {
            first: block
            for first, block in graph.blocks.items()
            if not graph.statements[first].is_foreign
        }
        self._ends: dict[int, Slot] = {}
        self._block_of: dict[int, int] = {}
        self._known_callers: dict[int, frozenset[int]] = {}
        self._returns_among = cache(self._returns_beyond)
        self._budget = _LEAST_WORK + _WORK_FOR_A_BLOCK * len(self._blocks)
        self._follow()
        if not isa.has_frames:
            self._find_absolute_accesses()

    def _find_absolute_accesses(self) -> None:
        """A program that puts its stack at a known address may name the first return addresses."""
        statements = self._graph.statements
        notable = (statements[number].effect for number in self._graph.notable)
        firsts = {
            step.source.number + above
            for effect in notable
            for step in (effect.steps if effect else ())
            if step.action is Action.COPY and step.target == STACK_POINTER
            if isinstance(step.source, Constant)
            for above in range(1, 1 + 2 * self._isa.call_push)
        }
        for first, block in self._blocks.items() if firsts else ():
            for number in block.statements:
                for step in effect.steps if (effect := statements[number].effect) else ():
                    address = step.target.address if isinstance(step.target, Memory) else None
                    if isinstance(address, Constant) and address.number in firsts:
                        self._block_of[number] = first
                        self._tracker.strays[number, None] = None

    def _follow(self) -> None:
        graph, states = self._graph, dict[int, State]()
        called = [first for first in self._blocks if first in graph.calls]
        states.update((first, dict(ENTRY)) for first in called)
        pending = called[::-1]
        unreached = iter(self._blocks)
        # Ends: a block is run again only when one of its registers has become unknown.
        while pending or (pending := _first_not_in(unreached, states)):
            first = pending.pop()
            state = self._run(first, states.setdefault(first, ENTRY.copy()).copy())
            statements, onward, target = self._blocks[first]
            is_call = graph.statements[statements[-1]].flow == "call"
            for successor in (onward, None if is_call else target):
                if successor in self._blocks and self._join(states, successor, state):
                    pending.append(successor)

    def _join(self, states: dict[int, State], block: int, state: State) -> bool:
        """Return whether the block's state has changed."""
        old = states.get(block)
        if old is None:
            states[block] = dict(state)
            return True
        if old == state:
            return False
        changes = {name: slot for name, slot in state.items() if name not in old}
        for name, slot in state.items():
            if name in old and old[name] not in (slot, None):
                both = self._tracker.blurred(old[name], old), self._tracker.blurred(slot, state)
                if (joined := None if None in both else IN_A_VARIABLE) != old[name]:
                    changes[name] = joined
        old.update(changes)
        return bool(changes)

    def _run(self, first: int, state: State) -> State:
        tracker, statements = self._tracker, self._graph.statements
        block_of, has_frames = self._block_of, self._isa.has_frames

        def loaded(number: int, register: Operand) -> Constant | None:
            last = statements[number - 1]
            constant = None if number == first else constant_loaded(last.effect, register)
            return None if constant is None or self._graph.has_fixup(last) else constant

        if state[STACK_POINTER] is None:
            state[STACK_POINTER] = ADRIFT
        for number in self._blocks[first].statements:
            statement = statements[number]
            effect, flow = statement.effect, statement.flow
            if flow in ("call", "return"):
                self.depths[number] = anchored(state[STACK_POINTER])
                block_of[number] = first
            if effect and (len(state) > 1 or effect.uses_stack):
                block_of[number] = first
                effect = effect if has_frames else self._with_addresses(statement, effect)
                tracker.run(number, effect, state, loaded)
            if flow == "call":
                for slot in self._handed_over(state):
                    tracker.strays[number, anchored(slot)] = None
        self._ends[first] = state[STACK_POINTER]
        for name, slot in state.items():
            if is_adrift(slot):
                state[name] = None
        return state

    def _with_addresses(self, statement: Statement, effect: Effect) -> Effect:
        """Until they are filled in, the addresses of all variables look alike."""
        graph, (section, _, offset) = self._graph, statement.place
        if not graph.has_fixup(statement):
            return effect
        code = section.data[offset : offset + effect.size]
        for at in range(len(code)):
            fixup = graph.fixup(statement, at)
            if fixup and fixup.field.size == 1:
                code[at] = (graph.layout.value(fixup.value) or 0) & 0xFF
        return self._isa.decode(bytes(code)) or effect

    def _handed_over(self, state: State) -> Iterator[Slot]:
        """The slots that a callee may reach a return address from. Others are variables."""
        for name, slot in state.items():
            is_frame = not isinstance(name, str) and bool(slot) and not self.is_callers(slot)
            if name != STACK_POINTER and not is_frame and not self._tracker.is_local(slot, state):
                yield slot

    def is_popped(self, block: int, slot: int) -> bool:
        """Whether a slot is off the stack at the end of a block. A frame may reach past the top."""
        top = self._ends.get(block)
        if top is None or self._isa.has_frames or is_adrift(top) != is_adrift(slot):
            return False
        return (slot - top) * self._isa.call_push > 0

    # Return addresses

    def returns_at(self, access: Access) -> frozenset[int]:
        """The calls whose return addresses an operand may read or change."""
        slot, block = self.slots[access], self._block_of[access.statement]
        if self._graph.statements[access.statement].flow == "return" or is_adrift(slot):
            return frozenset()
        if slot is not None:
            return self._returns_in(block, slot, _LEVELS)
        # Where the depth is unknown, as after a loop of pushes, a pop is still nearly always
        # paired with a push. It is doubted only in code that goes on to a computed jump.
        is_pop = access.operand.address == STACK_POINTER
        if is_pop or self._isa.has_frames:
            return self.callers(block) if is_pop and block in self._dispatching else frozenset()
        return self._returns_above(block)

    def strays(self) -> Iterator[tuple[int, frozenset[int]]]:
        """Each statement that lets go of a pointer into the stack, and the calls at risk.

        A pointer to an argument, or to a variable in a frame, is taken to be just that.
        """
        for number, slot in self._tracker.strays:
            block = self._block_of[number]
            if slot is not None and (self._isa.has_frames or self.is_callers(slot)):
                yield number, self._returns_in(block, slot, _LEVELS)
            elif not self._isa.has_frames:
                yield number, self._returns_above(block)

    def is_callers(self, slot: Slot) -> bool:
        """Whether a slot lies beyond the routine's return address, among its caller's."""
        address = self._isa.return_address
        if slot is None or is_adrift(slot):
            return False
        return slot < address.start if self._isa.call_push > 0 else slot >= address.stop

    def _returns_in(self, block: int, slot: int, levels: int) -> frozenset[int]:
        if slot in self._isa.return_address:
            return self.callers(block)
        if levels and self.is_callers(slot):
            return self._returns_among(self.callers(block), slot, levels)
        return frozenset()

    def _returns_beyond(self, calls: frozenset[int], slot: int, levels: int) -> frozenset[int]:
        """For a slot that belongs to whoever made one of these calls."""
        found: set[frozenset[int]] = set()
        for call in calls if self._spend(len(calls)) else ():
            if (depth := self.depths.get(call)) is not None:
                above = slot + depth + self._isa.call_push
                found.add(self._returns_in(self._block_of[call], above, levels - 1))
        return self._union(found)

    def _returns_above(self, block: int) -> frozenset[int]:
        calls = self.callers(block)
        inside = (self._block_of.get(call) for call in calls if self._spend(1))
        return self._union({calls, *(self.callers(each) for each in inside if each is not None)})

    def callers(self, block: int) -> frozenset[int]:
        """The calls from which control may come to a block with no return in between."""
        if block not in self._known_callers:
            self._known_callers[block] = self._search([block], is_open=False)
        return self._known_callers[block]

    def _search(self, pending: list[int], is_open: bool) -> frozenset[int]:
        """Walk back from some blocks. With `is_open`, they are those that end in computed jumps."""
        graph, seen, found = self._graph, set(pending), set[frozenset[int]]()
        while pending and self._spend(1):
            first = pending.pop()
            if first in self._known_callers:
                found.add(self._known_callers[first])
                continue
            found.add(frozenset(graph.calls.get(first, ())))
            sources = self._predecessors.get(first, ())
            is_hidden = not (sources or graph.is_led_to(first) or self._is_padding(first))
            if (is_hidden or graph.statements[first].place in graph.taken) and not is_open:
                found.add(self._indirect_callers)
            pending += (each for each in sources if each not in seen)
            seen.update(sources)
        return self._union(found)

    def _is_padding(self, block: int) -> bool:
        statements = map(self._graph.statements.__getitem__, self._graph.blocks[block].statements)
        return all(each.holds is Holds.PADDING for each in statements)

    @cached_property
    def _indirect_callers(self) -> frozenset[int]:
        """Those of any block whose address is taken, or that can be found only by counting."""
        jumps, calls = self._computed
        return self._union({frozenset(calls), self._search(list(jumps), is_open=True)})

    def _union(self, parts: set[frozenset[int]]) -> frozenset[int]:
        parts.discard(frozenset())
        if not self._spend(sum(map(len, parts)) // 16 if len(parts) > 1 else 0):
            return self._all_calls
        return parts.pop() if len(parts) == 1 else frozenset().union(*parts)

    def _spend(self, work: int) -> bool:
        self._budget -= work
        return self._budget > 0

    @cached_property
    def _all_calls(self) -> frozenset[int]:
        graph = self._graph
        return frozenset(n for n in graph.notable if graph.statements[n].flow == "call")

    @cached_property
    def _predecessors(self) -> dict[int, list[int]]:
        found: dict[int, list[int]] = {}
        for first, (statements, onward, target) in self._graph.blocks.items():
            is_call = self._graph.statements[statements[-1]].flow == "call"
            for successor in (onward, None if is_call else target):
                if successor is not None:
                    found.setdefault(successor, []).append(first)
        return found

    @cached_property
    def _computed(self) -> tuple[list[int], list[int]]:
        """The blocks that end in a computed jump, and the statements that are computed calls."""
        jumps, calls = [], []
        for first, block in self._blocks.items():
            last = block.statements[-1]
            if self.is_computed(last):
                is_call = self._graph.statements[last].flow == "call"
                calls += [last] * is_call
                jumps += [first] * (not is_call)
        return jumps, calls

    @cached_property
    def _dispatching(self) -> set[int]:
        pending = list(self._computed[0])
        found = set(pending)
        while pending:
            fresh = set(self._predecessors.get(pending.pop(), ())) - found
            found |= fresh
            pending += fresh
        return found

    def is_computed(self, number: int) -> bool:
        """Whether a statement goes to an address that the program has worked out."""
        statements = self._graph.statements
        effect = statements[number].effect
        if effect is None or effect.target or effect.flow in ("next", "test"):
            return False
        if effect.flow != "return":
            return True
        depth = self.depths.get(number, 0)
        return follows_a_push(self._graph, number) if depth is None else depth != 0


def follows_a_push(graph: Graph, number: int) -> bool:
    """A return after a push is a jump or a call."""
    before = graph.statements[number - 1].effect
    steps = before.steps if before and before.uses_stack and before.flow == "next" else ()
    return any(isinstance(s.target, Memory) and s.target.address == STACK_POINTER for s in steps)


def _first_not_in(candidates: Iterator[int], known: dict[int, State]) -> list[int]:
    return next(([each] for each in candidates if each not in known), [])


def starts_with_its_return_address(graph: Graph, tracker: Tracker, entry: Place) -> bool:
    """Whether the first instructions of a routine touch its return address.

    This is for code that the graph does not follow, so it decodes the bytes itself.
    """
    (section, index, offset), isa = entry, tracker.isa
    if graph.statements[graph.find(entry)].holds not in (Holds.CODE, Holds.OPAQUE):
        return False
    end = section.site_offsets[index] if index < len(section.sites) else len(section.data)
    state = dict(ENTRY)
    tracker.slots.clear()
    for _ in range(_PROLOGUE):
        effect = isa.decode(bytes(section.data[offset : min(offset + isa.longest, end)]))
        if effect is None or effect.flow != "next":
            break
        if effect.uses_stack or len(state) > 1:
            tracker.run(offset, effect, state)
        offset += effect.size
    return any(slot in isa.return_address for slot in tracker.slots.values())
