"""Which calls may become jumps, and where the stack can take one more return address.

A routine is *plain* if it uses the stack only to push and to pop its own bytes. Any other may read
its return address or its arguments there, so a call of it has to stay as it is.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable
from functools import cached_property

from spanfit.model.effects import STACK_POINTER, Action, Constant, Effect
from spanfit.passes.analysis.packing.flow import ControlFlow, Step, closure


def stack_set_by(effect: Effect | None) -> Constant | None:
    """The constant that an instruction puts in the stack pointer, if it does."""
    for action, target, source in effect.steps if effect and effect.pushes is None else ():
        if action is Action.COPY and target == STACK_POINTER and isinstance(source, Constant):
            return source
    return None


class StackUse:
    def __init__(self, flow: ControlFlow, pinned: Collection[int]) -> None:
        """Nothing is taken for granted about the `pinned` statements."""
        self._flow, self._steps = flow, flow.steps
        self._depths: dict[int, int] = {}
        """The bytes that each step's routine has pushed before it."""
        self._unbalanced: set[int] = set()
        self._follow(sorted(flow.callers))
        self._follow(range(len(flow.steps)))
        self._odd = self._unbalanced | {
            number
            for number, step in enumerate(flow.steps)
            if _is_odd(step) or step.number in pinned
        }

    def _follow(self, entries: Iterable[int]) -> None:
        steps, depths = self._steps, self._depths
        for entry in entries:
            pending = [] if entry in depths and entry not in self._flow.callers else [(entry, 0)]
            while pending:
                number, depth = pending.pop()
                step = steps[number]
                if number in depths:
                    self._unbalanced.update([number] * (depths[number] != depth))
                    continue
                depths[number] = depth
                depth += (step.effect.pushes or 0) if step.effect else 0
                if depth < 0 or (depth and step.flow == "return"):
                    self._unbalanced.add(number)
                depth = 0 if stack_set_by(step.effect) else depth
                pending += ((each, depth) for each in step.successors)

    def _is_compiled(self, number: int) -> bool:
        return self._flow.graph.statements[self._steps[number].number].is_compiled

    def calls_of_plain_routines(self) -> set[int]:
        return self._calls_outside(closure(self._odd, self._flow.predecessors.__getitem__))

    def calls_that_may_be_tail_calls(self) -> set[int]:
        """Hand-written code may also look at the return addresses of its callers' callers."""
        flow, steps = self._flow, self._steps
        unknown = [n for n, step in enumerate(steps) if step.flow == "call" and step.target is None]
        curious = [number for number in self._odd if not self._is_compiled(number)]
        above = closure(
            curious + unknown, lambda each: (*flow.predecessors[each], *flow.callers.get(each, ()))
        )
        return self._calls_outside(above) & self.calls_of_plain_routines()

    def _calls_outside(self, routines: set[int]) -> set[int]:
        callers = self._flow.callers.items()
        return {call for callee, calls in callers if callee not in routines for call in calls}

    def without_room(self, reset: int | None) -> set[int]:
        """The statements at which a call might overwrite something.

        They run before the program has set up its stack, or are in hand-written code that moves
        the stack pointer, and so may keep values above it.
        """
        steps = self._steps
        moving = [
            number
            for number, step in enumerate(steps)
            if step.effect and step.effect.pushes is None and not stack_set_by(step.effect)
        ]
        written = (each for each in (*moving, *self._unbalanced) if not self._is_compiled(each))
        is_generated = self._flow.graph.is_generated
        own = (each for each in written if not is_generated(steps[each].number))
        found = set(self._flow.in_functions_of(own))
        if reset is not None and self.sets_the_stack:
            early = closure([reset], self._until_the_stack_is_set)
            found.update(steps[number].number for number in early)
        return found

    @cached_property
    def sets_the_stack(self) -> bool:
        return any(stack_set_by(step.effect) for step in self._steps)

    def _until_the_stack_is_set(self, number: int) -> Iterable[int]:
        step = self._steps[number]
        if step.effect and step.effect.pushes is None:
            return ()
        return step.successors if step.target is None else (*step.successors, step.target)

    def deepest(self, entries: Iterable[int], call_push: int) -> int:
        """The most bytes that the code from some entries puts on the stack.

        A recursive call counts once. One through a pointer may go to any routine that is taken.
        """
        flow, most = self._flow, dict[int, int]()
        pending: list[tuple[int, set[int] | None]] = [(each, None) for each in entries]
        starts = [entry for entry, _ in pending]
        # Ends: a routine is opened only once.
        while pending:
            entry, body = pending.pop()
            if body is not None:
                most[entry] = max(self._height(number, most, call_push) for number in body)
            elif entry not in most:
                most[entry], body = 0, closure([entry], lambda each: flow.steps[each].successors)
                callees = {callee for number in body for callee in self._callees(number)}
                pending += [(entry, body), *((callee, None) for callee in sorted(callees))]
        return max((most[entry] for entry in starts), default=0)

    def _callees(self, number: int) -> list[int]:
        step = self._steps[number]
        if step.flow == "call" and step.target is not None:
            return [step.target]
        return self._flow.pointed_to if self._flow.is_indirect(number) else []

    def _height(self, number: int, most: dict[int, int], call_push: int) -> int:
        below = max((most[callee] for callee in self._callees(number)), default=0)
        return self._depths[number] + call_push * (self._steps[number].flow == "call") + below


def _is_odd(step: Step) -> bool:
    """Whether a plain routine cannot have this step."""
    effect = step.effect
    if not step.is_known or (effect and (effect.pushes is None or effect.ends_interrupt)):
        return True
    if step.flow in ("jump", "test"):
        return step.target is None
    return step.flow != "return" and not step.successors
