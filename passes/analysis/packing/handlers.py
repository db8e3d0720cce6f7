"""Finds the interrupt handlers and what only they call, where a call would add to the latency."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property, partial

from spanfit.passes.analysis.packing.flow import ControlFlow, closure
from spanfit.passes.analysis.references import Kind
from spanfit.passes.analysis.stack import follows_a_push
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
        has_pointers = any(map(self._is_indirect, reached))
        if has_pointers:
            taken = (each for numbers in self._taken.values() for each in numbers)
            reached = closure((*reached, *taken), partial(self._leads_to, True))
        starts = (root for root in roots if root not in self._own)
        shared = closure(starts, partial(self._leads_to, not has_pointers))
        return {flow.steps[number].number for number in (reached - shared) | self._own}

    def _leads_to(self, with_addresses: bool, number: int) -> Iterator[int]:
        step = self._flow.steps[number]
        yield from step.successors
        if step.target is not None:
            yield step.target
        if with_addresses:
            yield from self._taken.get(step.number, ())
            is_data = self._flow.graph.statements[step.number].holds is Holds.DATA
            if is_data and self._tied[step.number] and number + 1 < len(self._flow.functions):
                yield number + 1
        elif step.flow == "return" and self._is_indirect(number):
            # SDCC goes on right behind the `ret` with which it calls through a pointer.
            yield from [step.number + 1] * (step.number + 1 not in self._flow.entries)

    def _is_indirect(self, number: int) -> bool:
        """Whether a step may go to any function whose address is taken."""
        step, graph = self._flow.steps[number], self._flow.graph
        if step.flow == "return":
            return number == step.number and follows_a_push(graph, number)
        is_switch = bool(step.successors) and graph.statements[step.number].is_compiled
        return step.is_computed and not is_switch

    @cached_property
    def _taken(self) -> dict[int, list[int]]:
        """By statement, those whose addresses it takes."""
        graph, found = self._flow.graph, dict[int, list[int]]()
        for each in graph.references:
            if each.kind in (Kind.ADDRESS, Kind.DIFFERENCE) and each.place:
                if each.place.section in graph.numbers:
                    used = (graph.find_label(use.label) for use in each.uses)
                    found.setdefault(graph.find(each.place), []).extend(used)
        return found
