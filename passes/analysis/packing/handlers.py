"""Finds the interrupt handlers and what only they call, where a call would add to the latency."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from functools import partial

from spanfit.passes.analysis.packing.flow import ControlFlow, closure
from spanfit.passes.analysis.statements import Holds


class Handlers:
    def __init__(self, flow: ControlFlow, tied: Sequence[bool]) -> None:
        self._flow, self._tied = flow, tied
        ends = (
            n for n, step in enumerate(flow.steps) if step.effect and step.effect.ends_interrupt
        )
        leading = closure(ends, flow.predecessors.__getitem__)
        self.entries = [number for number in sorted(leading) if not flow.predecessors[number]]
        self._own = closure(leading, lambda number: flow.steps[number].successors)

    def only_theirs(self, roots: Iterable[int]) -> set[int]:
        """The statements that run in an interrupt, and are not known to run outside one too."""
        flow = self._flow
        reached = closure(self._own, partial(self._leads_to, True))
        has_pointers = any(map(flow.is_indirect, reached))
        if has_pointers:
            taken = (each for numbers in flow.taken.values() for each in numbers)
            reached = closure((*reached, *taken), partial(self._leads_to, True))

        def outside(numbers: Iterable[int]) -> Iterator[int]:
            return (number for number in numbers if number not in self._own)

        shared = closure(outside(roots), lambda it: outside(self._leads_to(not has_pointers, it)))
        return {flow.steps[number].number for number in (reached - shared) | self._own}

    def _leads_to(self, with_addresses: bool, number: int) -> Iterator[int]:
        step = self._flow.steps[number]
        yield from step.successors
        if step.target is not None:
            yield step.target
        if with_addresses:
            yield from self._flow.taken.get(step.number, ())
            is_data = self._flow.graph.statements[step.number].holds is Holds.DATA
            if is_data and self._tied[step.number] and number + 1 < len(self._flow.functions):
                yield number + 1
        elif step.flow == "return" and self._flow.is_indirect(number):
            # SDCC goes on right behind the `ret` with which it calls through a pointer.
            yield from [step.number + 1] * (step.number + 1 not in self._flow.entries)
