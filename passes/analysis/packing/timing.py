"""Code that may count cycles keeps its instructions. It is known by three signs.

- A function has a NOP, as one does that bangs bits.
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


def hold_delay_loops(flow: ControlFlow, pieces: Pieces) -> None:
    """A loop runs from the target of a backward branch to that branch.

    A call on a way out of the loop is not in it.
    """
    steps, why = flow.steps, "it is in a loop that has no call"
    for nest in flow.loop_nests:
        inside = sorted({steps[each].number for each in nest})
        calls = sorted(steps[each].number for each in nest if steps[each].flow == "call")
        done = 0
        for first, last in sorted(flow.loops_in(nest)):
            if bisect_left(calls, first) == bisect_right(calls, last):
                stop = bisect_right(inside, last)
                pieces.hold_timed(inside[max(bisect_left(inside, first), done) : stop], why)
                done = max(done, stop)


def heat(flow: ControlFlow) -> list[int]:
    """For each statement, the loops that it is in, and those around the calls of its function.

    A loop with no way out does not count, as it is there to run the whole program.
    """
    steps, functions, changes = flow.steps, flow.functions, [0] * (len(flow.functions) + 1)
    for nest in flow.loop_nests:
        loops = dict(sorted(flow.loops_in(nest)))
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
    pieces.hold_timed((flow.steps[each].number for each in search.on_the_way), why)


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
        for step in flow.steps:
            if step.target is not None:
                function = flow.functions[flow.steps[step.target].number]
                if step.flow != "call":
                    sources.setdefault(function, set()).add(flow.functions[step.number])
                elif step.onward is not None:
                    returns.setdefault(function, []).append(step.onward)
        return sources, returns
