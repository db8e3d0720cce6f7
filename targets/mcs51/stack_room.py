"""How much internal RAM a hand-written program has left for its stack.

The stack grows upwards from the value of SP, which is 7 after a reset. Nothing declares where it
has to stop, so the first variable above it is taken to be its end.
"""

from __future__ import annotations

from collections.abc import Iterator

from spanfit.model.effects import STACK_POINTER, Action, Constant, Effect, Memory
from spanfit.model.expr import symbols_in
from spanfit.passes.analysis.graph import Graph
from spanfit.passes.analysis.packing.stack_use import stack_set_by
from spanfit.passes.analysis.statements import Statement

_AFTER_RESET = 7
_C_STACK = "__start__stack"
_ENDS_OF_RAM = (0x80, 0x100)
_BANKS = (0x08, 0x10, 0x18)
_PSW = Memory("idata", Constant(0xD0, 1))
_POINTERS = ("r0", "r1")


def stack_room(graph: Graph) -> int | None:
    """None if a compiler or its library sets up the stack, above all of the variables."""
    own = [each for each in graph.statements if each.is_handwritten and each.effect]
    start_up = [each for each in own if _starts_the_c_stack(graph, each)]
    written = {each.effect for each in own if each.effect and each not in start_up}
    bases = {base.number for effect in written if (base := stack_set_by(effect))}
    if not bases and (start_up or any(each.is_foreign for each in graph.statements)):
        return None
    if not bases and any(effect.pushes is None and _writes_sp(effect) for effect in written):
        return 0  # The stack is at a place that the program computes.
    effects = {each.effect for each in graph.statements if each.effect}
    tests = (each.branch for each in graph.statements if each.branch)
    codes = {branch.kind.forms[0].encode(branch.operands, 0, 0) for branch in tests}
    effects.update(
        filter(None, map(graph.instructions.decode, codes)) if graph.instructions else ()
    )
    used = {*_ENDS_OF_RAM, *_addresses(effects)}
    if _pops_other_flags(effects):
        used.update(_BANKS)
    return min(min(it for it in used if it > base) - base - 1 for base in bases or [_AFTER_RESET])


def _starts_the_c_stack(graph: Graph, statement: Statement) -> bool:
    fixup = graph.fixup(statement, 2) if stack_set_by(statement.effect) else None
    return fixup is not None and any(it.name == _C_STACK for it in symbols_in(fixup.value))


def _writes_sp(effect: Effect) -> bool:
    return any(it.action is Action.COPY and it.target == STACK_POINTER for it in effect.steps)


def _pops_other_flags(effects: set[Effect]) -> bool:
    """Whether PSW gets a value that was not saved from it, which may choose any register bank."""
    steps = [(effect.pushes, step) for effect in effects for step in effect.steps]
    is_saved = any(pushes and step.source == _PSW for pushes, step in steps)
    return any(step.target == _PSW and not (pushes and is_saved) for pushes, step in steps)


def _addresses(effects: set[Effect]) -> Iterator[int]:
    steps = [step for effect in effects for step in effect.steps]
    operands = [each for step in steps for each in (step.target, step.source)]
    places = [it.address for it in operands if isinstance(it, Memory) and it.space == "idata"]
    yield from (place.number for place in places if isinstance(place, Constant))
    pointers = {place for place in places if place in _POINTERS}
    for action, target, source in steps:
        if action is Action.HIDE:
            yield from _BANKS
        elif action is Action.COPY and target in pointers and isinstance(source, Constant):
            yield source.number
