"""Freezes the code that could be indexed from an address which escapes.

An address escapes when an operand or data takes it, or when a routine reads its return address.
In hand-written code, `pointers.py` finds how much may be added to each, and so much is frozen
around it. An address that cannot be followed to its uses may have anything added to it.

Compiled code counts no bytes. Its addresses are free, unless hand-written code adds to them.
"""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterable
from functools import cache

from spanfit.model.constraints import Cause, Reason
from spanfit.model.diagnostics import Where
from spanfit.model.effects import STACK_POINTER, Effect, InstructionSet
from spanfit.model.expr import Symbol
from spanfit.model.stream import place_of
from spanfit.passes.analysis import numbers, tables
from spanfit.passes.analysis.graph import Graph
from spanfit.passes.analysis.origins import FAR, Base, Origin, Origins
from spanfit.passes.analysis.pointers import Follower
from spanfit.passes.analysis.recorder import Recorder
from spanfit.passes.analysis.slots import Tracker
from spanfit.passes.analysis.stack import Stack, starts_with_its_return_address
from spanfit.passes.analysis.statements import Holds

BYTE_INDEX = 255
"""How far a byte indexes. A routine is not expected to step its return address any further."""


def keep_sizes(recorder: Recorder) -> list[Origin]:
    """Return the origins, with what was learnt of each."""
    graph = recorder.graph
    isa = graph.instructions if graph.instructions and graph.instructions.register_bits else None
    if isa:
        _keep_after_foreign_calls(recorder, isa)
    if not _may_hold_addresses(graph):
        return []
    if isa:
        origins = _follow(recorder, isa)
    else:
        origins = Origins(graph).all
        for origin in origins:
            origin.is_lost = True
    _lose_contents(origins)
    for origin in origins:
        _freeze(recorder, origin)
    return origins


def _may_hold_addresses(graph: Graph) -> bool:
    written = [each for n in graph.notable if not (each := graph.statements[n]).is_compiled]
    return bool(written and graph.taken) or any(_may_compute(each.effect) for each in written)


def _may_compute(effect: Effect | None) -> bool:
    """Whether an instruction can come by a code address with no label."""
    if effect is None or effect.flow == "return":
        return False
    return effect.uses_stack or effect.reads_code or (effect.flow != "next" and not effect.target)


def _follow(recorder: Recorder, isa: InstructionSet) -> list[Origin]:
    graph = recorder.graph
    stack, origins = Stack(graph, isa), Origins(graph)
    at_risk: set[int] = set()
    for calls, number in _strays(graph, stack).items():
        _keep_after(recorder, calls - at_risk, graph.statements[number].where, skip_compiled=True)
        at_risk |= calls
    touched = set(filter(None, map(stack.returns_at, stack.slots)))
    jumps = any(stack.is_computed(each.statements[-1]) for each in graph.blocks.values())
    notable = map(graph.statements.__getitem__, graph.notable)
    reads = any(each.effect and each.effect.reads_code and each.is_handwritten for each in notable)
    if not (origins.all or touched or jumps or reads):
        return []
    follower = Follower(graph, isa, stack, origins)
    is_done = follower.follow()
    if is_done and follower.unexplained:  # Such a jump may go to code that is written as data.
        origins = Origins(graph, with_all_data=True)
        follower = Follower(graph, isa, stack, origins)
        is_done = follower.follow()
    origins.share_findings()
    if not is_done:
        origins.returns(frozenset().union(*touched))
        for origin in origins.all:
            origin.is_lost = origin.is_understood = True

    has_foreign = bool(graph.foreign) or graph.switches_modes
    for origin in (each for each in origins.all if each.base is Base.CODE):
        if not origin.is_understood and (has_foreign or (jumps and isa.register_bits > 8)):
            origin.is_lost = True
        elif not origin.is_understood and jumps:
            origin.high = max(origin.high, BYTE_INDEX)
        for low, high in set(follower.unexplained.values()):
            if graph.statements[origin.places[0][0]].is_handwritten:
                origin.low, origin.high = min(origin.low, low), max(origin.high, high)
    return origins.all


def _strays(graph: Graph, stack: Stack) -> dict[frozenset[int], int]:
    """A compiler leaves pointers into its frames in registers, and means nothing by them."""

    @cache
    def handwritten(calls: frozenset[int]) -> frozenset[int]:
        return frozenset(each for each in calls if not graph.is_generated(each))

    strays = stack.strays()
    return {handwritten(calls) if graph.is_generated(n) else calls: n for n, calls in strays}


def _lose_contents(origins: list[Origin]) -> None:
    """Code that gets the address of a table can read the addresses in it."""
    pending, seen = [each for each in origins if each.is_lost], set[int]()
    while pending:
        contents = pending.pop().contents
        for origin, _ in contents if id(contents) not in seen else ():
            if not origin.is_lost:
                origin.is_lost = True
                pending.append(origin)
        seen.add(id(contents))


def _freeze(recorder: Recorder, origin: Origin) -> None:
    graph = recorder.graph
    _doubt_decoding(recorder, origin)
    if origin.base is Base.RETURN:
        return _freeze_returns(recorder, origin)
    ((number, address),) = origin.places
    if origin.base is Base.NUMBER and origin.is_understood:
        text = f"the program uses the address {origin.number:#x}, which follows it"
        numbers.keep_number(recorder, origin.number, text, origin.where)
    if origin.base is not Base.CODE and not origin.is_jumped_to:
        return None
    if origin.is_halved and origin.base is not Base.NUMBER:
        text = f"the program takes only one byte of the address of '{origin.name}'"
        cause = Cause(Reason.ADDRESS, text, origin.where)
        if graph.layout.has_address(graph.statements[number].place.section):
            numbers.keep(recorder, number, address, graph.number_for(number, address), cause)
    low, high = origin.low, origin.high
    if origin.is_lost and not graph.statements[number].is_foreign:
        low, high = -FAR, FAR
    named = f"'{origin.name}'" if origin.name else "an address near it"
    cause = Cause(Reason.INDEX, f"an index may be added to {named}", origin.where)
    return _freeze_around(recorder, number, address, low, high, cause)


def _doubt_decoding(recorder: Recorder, origin: Origin) -> None:
    """Only a jump to an address shows that what was decoded there is code."""
    is_used = origin.is_read or origin.is_lost
    if origin.base is Base.CODE:
        named = f"'{origin.name}'" if origin.name else "a place in it"
        cause = Cause(
            Reason.INDEX, f"the address of {named} may be used for more than a jump", origin.where
        )
        is_used |= not origin.is_jumped_to
    elif origin.base is Base.RETURN:
        cause = Cause(Reason.INDEX, "a routine may read what follows a call in it", origin.where)
    else:
        cause = Cause(Reason.ADDRESS, "the program reads it by its address", origin.where)
        is_used = origin.is_read and origin.base is Base.NUMBER
    for number, _ in origin.places if is_used else ():
        recorder.freeze_decoded(number, cause)


def _freeze_returns(recorder: Recorder, origin: Origin) -> None:
    graph, cause = recorder.graph, _past_a_call(origin.where)
    if origin.is_lost:
        calls = (number - 1 for number, _ in origin.places)
        _keep_after(recorder, calls, origin.where, skip_compiled=True)
    reader = graph.authorship.decoded(origin.where)
    if origin.is_compiled and reader and reader.is_generated and origin.high - origin.low >= FAR:
        return  # As in `setjmp`, it was stored away, and has mixed with the library's numbers.
    for number, address in origin.places:
        _freeze_around(recorder, number, address, origin.low, origin.high, cause)
        if origin.past_data > 1:
            code = _after_data(graph, number)
            _freeze_around(
                recorder, code, graph.statements[code].address, 0, origin.past_data - 1, cause
            )


def _past_a_call(where: Where) -> Cause:
    return Cause(Reason.INDEX, "a call near it may return to another place than usual", where)


def _after_data(graph: Graph, number: int) -> int:
    run = graph.run_of(number)
    code = (n for n in range(number, run.stop) if graph.statements[n].holds is not Holds.DATA)
    return next(code, run[-1])


def _keep_after(
    recorder: Recorder, calls: Iterable[int], where: Where, skip_compiled: bool = False
) -> None:
    graph = recorder.graph
    for number in sorted(calls):
        call = graph.statements[number]
        if number + 1 in graph.run_of(number) and not (skip_compiled and call.is_compiled):
            end = call.address + call.size
            _freeze_around(recorder, number + 1, end, 0, BYTE_INDEX, _past_a_call(where))


def _keep_after_foreign_calls(recorder: Recorder, isa: InstructionSet) -> None:
    """A routine with no source, or with inline assembly that is not marked, may skip too."""
    graph, callers = recorder.graph, dict[Symbol, list[int]]()
    for number in graph.notable:
        statement = graph.statements[number]
        if statement.flow == "call" and statement.branch:
            callee = statement.place.section.site_values[statement.place.index]
            if isinstance(callee, Symbol) and callee.section in graph.numbers:
                callers.setdefault(callee, []).append(number)
    tracker = Tracker(isa)
    for callee, calls in callers.items():
        entry = graph.statements[graph.find_label(callee)]
        if entry.is_foreign and starts_with_its_return_address(graph, tracker, place_of(callee)):
            risky = (each for each in calls if not _fetches_its_address(recorder, each, callee))
            _keep_after(recorder, risky, callee.where)


def _fetches_its_address(recorder: Recorder, call: int, callee: Symbol) -> bool:
    """Position-independent code calls the next instruction, or a routine that is one load."""
    statements, entry = recorder.graph.statements, recorder.graph.find_label(callee)
    effect = statements[entry].effect
    if recorder.idioms.reads_compiled_code or not (effect and statements[call].is_compiled):
        return False
    loads = all(isinstance(it.target, str) and it.target != STACK_POINTER for it in effect.steps)
    returns = [each.flow for each in statements[entry : entry + 2]] == ["next", "return"]
    return entry == call + 1 or (loads and returns)


def _freeze_around(
    recorder: Recorder, number: int, address: int, low: int, high: int, cause: Cause
) -> None:
    """The program may go to `address` plus anything in `low..high`."""
    graph = recorder.graph
    if not (low or high):
        return
    first, stop = address + low, address + high
    if table := tables.keep_from(recorder, number, cause.where):
        top = graph.statements[table.last].address
        stop = min(stop, top) if high >= BYTE_INDEX else stop
        if low == -FAR and not tables.follows_a_jump(graph, number):
            first = address
    else:
        recorder.freeze_decoded(number, cause)
    if high - low >= BYTE_INDEX:  # The index is unknown, so it is meant for code nearby.
        bottom, top = _stretch(recorder, number)
        first, stop = max(first, min(bottom, address)), min(stop, max(top, address))
    recorder.freeze(number, first, stop, cause)


def _stretch(recorder: Recorder, number: int) -> tuple[int, int]:
    """The addresses of the first and the last statement around one that its author could count."""
    graph = recorder.graph
    own = graph.statements[number]
    section = own.place.section
    if section not in graph.numbers:
        return own.address, own.address
    first, last = graph.numbers[section][0], graph.numbers[section][-1]
    if section.name in recorder.idioms.main_sections:
        low, high = graph.layout.part(own.place)
        first, last = graph.find(low), graph.find(high) - (high != section.end)
    if not own.is_foreign:
        after = bisect_right(graph.foreign, number)
        first = max([first, *(each + 1 for each in graph.foreign[max(after - 1, 0) : after])])
        last = min([last, *(each - 1 for each in graph.foreign[after : after + 1])])
    return graph.statements[first].address, graph.statements[last].address
