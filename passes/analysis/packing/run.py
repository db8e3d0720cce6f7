"""Runs the whole analysis for packing, and gathers its results."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from spanfit.model.constraints import Constraints, KeepWhole, Reason
from spanfit.model.stream import Start, Unit
from spanfit.passes.analysis import order
from spanfit.passes.analysis.graph import Graph
from spanfit.passes.analysis.packing import roots, timing
from spanfit.passes.analysis.packing.flow import ControlFlow
from spanfit.passes.analysis.packing.handlers import Handlers
from spanfit.passes.analysis.packing.pieces import Piece, Pieces
from spanfit.passes.analysis.packing.stack_use import StackUse
from spanfit.passes.analysis.packing.unwinding import Unwinding
from spanfit.passes.analysis.recorder import Recorder
from spanfit.passes.analysis.run import keep_sizes


@dataclass
class Calls:
    """Where calls may be added and taken away. The sets have the numbers of statements."""

    barred: set[int] = field(default_factory=set)
    """Those that may not go into a shared routine."""
    final: set[int] = field(default_factory=set)
    """The calls that may end a shared routine, as jumps."""
    tail: set[int] = field(default_factory=set)
    """The calls that may become jumps if a return follows them."""
    heat: list[int] = field(default_factory=list)
    """For each statement, about how many loops it runs in."""
    has_handlers: bool = False
    has_room: bool = False
    """Whether the stack can take the return address of a shared routine."""


@dataclass
class Analysis:
    recorder: Recorder
    constraints: Constraints
    pieces: list[Piece]
    unwinding: Unwinding
    calls: Calls

    @property
    def graph(self) -> Graph:
        return self.recorder.graph


def analyse_for_packing(
    unit: Unit, starts: Sequence[Start], entrances: roots.Entrances
) -> Analysis:
    recorder = Recorder(unit, starts, in_detail=True)
    origins = keep_sizes(recorder, entrances.pinned, with_graph=True, as_counted=False)
    order.keep_for_packing(recorder, origins)
    graph, pieces = recorder.graph, Pieces(recorder)
    roots.keep_roots(recorder, pieces, entrances)
    pieces.hold_what_is_not_understood()
    pieces.hold_what_is_pointed_into()
    unwinding, calls = Unwinding(recorder, pieces), Calls()
    if recorder.idioms.can_share_code:
        flow = ControlFlow(graph, pieces.passes)
        timing.hold_functions_with_nops(flow, pieces)
        timing.hold_idle_routines(flow, pieces)
        timing.hold_delay_loops(flow, pieces)
        timing.hold_timed_sequences(flow, pieces)
        calls = _calls(recorder, flow, pieces, entrances)
    pieces.hold_tight_spans()
    found = pieces.cut()
    whole = tuple(
        KeepWhole(graph.statements[numbers[0]].place, graph.end_of(numbers[-1]), passes, cause)
        for numbers, cause, passes, _ in found
        if cause
    )
    constraints = replace(recorder.finish(), together=(), whole=whole)
    return Analysis(recorder, constraints, found, unwinding, calls)


def _calls(
    recorder: Recorder, flow: ControlFlow, pieces: Pieces, entrances: roots.Entrances
) -> Calls:
    graph = recorder.graph
    assert graph.instructions is not None
    pins = (each for each in recorder.together if each[2].reason is Reason.REQUEST)
    stack = StackUse(flow, {n for first, last, _ in pins for n in range(first, last + 1)})
    handlers = Handlers(flow, pieces.ties())
    placed = [run[0] for run in graph.runs if len(run) > 1 and run[0] in recorder.roots]
    reset = min(placed, key=lambda number: graph.statements[number].address, default=None)
    barred = handlers.only_theirs(recorder.roots) | stack.without_room(reset)

    push, has_room = graph.instructions.call_push, True
    room = recorder.idioms.stack_room(graph)
    if room is not None and (stack.sets_the_stack or not entrances.is_object):
        # There are two levels of priority, and each may be in a shared routine.
        levels = sorted(2 * push + stack.deepest([each], push) for each in handlers.entries)[-2:]
        starts = (root for root in recorder.roots if root not in handlers.entries)
        has_room = stack.deepest(starts, push) + push + sum(levels) <= room
    final, tail = stack.calls_of_plain_routines(), stack.calls_that_may_be_tail_calls()
    return Calls(barred, final, tail, timing.heat(flow), bool(handlers.entries), has_room)
