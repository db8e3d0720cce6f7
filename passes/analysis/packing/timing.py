"""Code that may count cycles keeps its instructions. It is known by these signs.

- A function has a NOP, as one does that bangs bits.
- A routine only calls and returns, so it does nothing but take time.
- A loop has no call in it, and so may be a delay.
- Two accesses to peripherals are close together, as in a timed sequence that unlocks a register.
"""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from functools import cache, cached_property
from itertools import accumulate

from spanfit.passes.analysis.packing.flow import ControlFlow, closure
from spanfit.passes.analysis.packing.pieces import Pieces
from spanfit.passes.analysis.statements import Holds

_CALL_LEVELS, _HOTTEST = 6, 4
_MOST_BETWEEN = 8
"""The instructions between two accesses that may still be one timed sequence."""


def hold_functions_with_nops(flow: ControlFlow, pieces: Pieces) -> None:
    statements = flow.graph.statements
    nops = (number for number, it in enumerate(statements) if it.effect and it.effect.is_nop)
    pieces.hold_timed(flow.in_functions_of(nops), "its function has a NOP")


def hold_idle_routines(flow: ControlFlow, pieces: Pieces) -> None:
    steps = flow.steps
    busy = (
        number
        for number, step in enumerate(steps)
        if step.flow != "return" and (step.flow != "call" or step.target is None)
    )
    working = closure(busy, lambda each: (*flow.predecessors[each], *flow.callers.get(each, ())))
    idle = closure(flow.callers.keys() - working, lambda each: steps[each].successors)
    calling = (each for each in idle if steps[each].flow == "call")
    numbers = (steps[it].number for each in calling for it in (each, *steps[each].successors))
    pieces.hold_timed(numbers, "its routine does nothing but take time")


def hold_delay_loops(flow: ControlFlow, pieces: Pieces) -> None:
    """Each backward branch closes a loop, whose body is found in two ways.

    It is the code between the branch and its target, without the ways out of the loop. It is also
    all that leads to the branch after its target, wherever that lies.
    """
    steps, why = flow.steps, "it is in a loop that has no call"
    for nest in flow.loop_nests:
        members, held = set(nest), set[int]()
        inside = sorted({steps[each].number for each in nest})
        calls = sorted(steps[each].number for each in nest if steps[each].flow == "call")
        for first, last in flow.loops_in(nest) if calls else ():
            low, high = steps[first].number, steps[last].number
            if bisect_left(calls, low) == bisect_right(calls, high):
                held.update(inside[bisect_left(inside, low) : bisect_right(inside, high)])
            else:
                held.update(steps[it].number for it in _plain_body(flow, members, first, last))
        pieces.hold_timed(held if calls else inside, why)


def _plain_body(flow: ControlFlow, nest: set[int], first: int, last: int) -> set[int]:
    """The natural loop of a backward branch. It is empty if it has a call."""
    body, pending = {first, last}, [last] * (last != first)
    while pending:
        number = pending.pop()
        if "call" in (flow.steps[number].flow, flow.steps[first].flow):
            return set()
        fresh = [each for each in flow.predecessors[number] if each in nest and each not in body]
        body.update(fresh)
        pending += fresh
    return body


def heat(flow: ControlFlow) -> list[int]:
    """For each statement, the loops that it is in, and those around the calls of its function.

    A loop with no way out does not count, as it is there to run the whole program.
    """
    steps, functions, changes = flow.steps, flow.functions, [0] * (len(flow.functions) + 1)
    for nest in flow.loop_nests:
        loops = dict(sorted((steps[a].number, steps[b].number) for a, b in flow.loops_in(nest)))
        members = set(nest)
        if all(members.issuperset(steps[each].successors) for each in nest):
            loops.pop(min(loops, default=0), None)
        for first, last in loops.items():
            changes[first] += 1
            changes[last + 1] -= 1
    own, around = list(accumulate(changes)), dict.fromkeys(functions, 0)
    ways = ((it.number, steps[it.target].number) for it in steps if it.target is not None)
    calls = [(site, functions[goal]) for site, goal in ways if functions[site] != functions[goal]]
    for _ in range(_CALL_LEVELS):
        for site, callee in calls:
            around[callee] = max(around[callee], min(own[site] + around[functions[site]], _HOTTEST))
    return [depth + around[function] for depth, function in zip(own, functions)]


def hold_timed_sequences(flow: ControlFlow, pieces: Pieces) -> None:
    search = _Search(flow)
    for number, step in enumerate(flow.steps):
        if step.effect and step.effect.is_io:
            search.leads_to_an_access(number, (), _MOST_BETWEEN)
    why = "it may be in a timed sequence of accesses to peripherals"
    found = search.on_the_way
    held = (each for each in found if not _extends_a_test(flow, each, found))
    pieces.hold_timed((flow.steps[each].number for each in held), why)


def _extends_a_test(flow: ControlFlow, number: int, held: set[int]) -> bool:
    """Whether it is the jump that a compiler puts behind a test, in place of the opposite test.

    Such a jump may go. Nothing can come in its place, as the test and the target both stay whole.
    """
    jump, statements = flow.steps[number], flow.graph.statements
    if jump.flow != "jump" or jump.target not in held or not statements[jump.number].is_compiled:
        return False
    tests = [flow.steps[each] for each in flow.predecessors[number]]
    if len(tests) != 1 or tests[0].flow != "test" or tests[0].onward != number:
        return False
    return jump.target != tests[0].target == number + 1


class _Search:
    """Follows every short path from an access, into the routines that it calls and back out."""

    def __init__(self, flow: ControlFlow) -> None:
        self.on_the_way: set[int] = set()
        self._flow = flow
        self.leads_to_an_access = cache(self._search)
        self._return_places = cache(self._find_return_places)

    def _search(self, number: int, returns: tuple[int | None, ...], left: int) -> bool:
        """`returns` has the places that the calls on the path will come back to."""
        flow, step, found = self._flow, self._flow.steps[number], False
        following = step.successors
        if step.flow == "call" and step.target is not None:
            following, returns = [step.target], (*returns, step.onward)
        elif flow.is_indirect(number):
            following = [*following, *flow.pointed_to]
        elif step.flow == "return" and returns:
            following, returns = [each for each in returns[-1:] if each is not None], returns[:-1]
        elif step.flow == "return" and not (step.effect and step.effect.ends_interrupt):
            following = self._return_places(flow.functions[step.number])
        for each in map(self._instruction_from, following):
            effect = flow.steps[each].effect
            if (effect and effect.is_io) or (
                left and self.leads_to_an_access(each, returns, left - 1)
            ):
                self.on_the_way |= {number, each}
                found = True
        return found

    def _instruction_from(self, number: int) -> int:
        """The start of a section or of an object is a step that takes no time."""
        step = self._flow.steps[number]
        while step.effect is None and step.onward is not None:
            if self._flow.graph.statements[step.number].holds is Holds.CODE:
                break
            number, step = step.onward, self._flow.steps[step.onward]
        return number

    def _find_return_places(self, function: int) -> list[int]:
        """Behind each call of a function, and of those that jump to it."""
        sources, returns = self._links
        functions = closure([function], lambda each: sources.get(each, ()))
        return [place for each in functions for place in returns.get(each, ())]

    @cached_property
    def _links(self) -> tuple[dict[int, set[int]], dict[int, list[int]]]:
        flow, sources, returns = self._flow, dict[int, set[int]](), dict[int, list[int]]()
        indirect = {
            flow.functions[it.number] for n, it in enumerate(flow.steps) if flow.is_indirect(n)
        }
        sources.update((flow.functions[each], set(indirect)) for each in flow.pointed_to)
        for step in flow.steps:
            if step.target is not None:
                function = flow.functions[flow.steps[step.target].number]
                if step.flow != "call":
                    sources.setdefault(function, set()).add(flow.functions[step.number])
                elif step.onward is not None:
                    returns.setdefault(function, []).append(step.onward)
        return sources, returns
