"""Finds the roots: what has to stay although no code of the program leads to it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from spanfit.model.constraints import TABLE_ENTRY, Cause, Reason
from spanfit.model.diagnostics import NOWHERE, suggestion
from spanfit.model.expr import Symbol
from spanfit.model.stream import Section, place_of
from spanfit.passes.analysis import requests, tables
from spanfit.passes.analysis.graph import Graph
from spanfit.passes.analysis.packing.pieces import Pieces
from spanfit.passes.analysis.recorder import Recorder
from spanfit.passes.analysis.references import Kind
from spanfit.passes.analysis.statements import CODE, PADDING, Holds

_BY_ADDRESS = Cause(Reason.ADDRESS, "it may be found by its address")
_SAME_OBJECT = Cause(Reason.ORDER, "it may be a part of what comes before it")
_BYTE_INDEX = 256


class Entrances(NamedTuple):
    """How the program can be entered from outside."""

    is_object: bool
    """Other modules can use its global symbols."""
    has_addresses: bool
    """It is, or it may become, an image in which hardware or another image knows an address."""
    entry: str | None
    kept: Sequence[str]
    pinned: Sequence[str]


def keep_roots(recorder: Recorder, pieces: Pieces, entrances: Entrances) -> None:
    graph, unit = recorder.graph, recorder.unit
    for label, cause in _named(recorder, entrances):
        if label.section in graph.numbers:
            recorder.keep_alive(graph.find_label(label), cause)
    for low, high, cause in requests.pinned(recorder, entrances.pinned):
        if low.section in graph.numbers:
            first, last = graph.find(low), graph.find(high) - (high != high.section.end)
            _keep_whole(recorder, pieces, range(first, max(first, last) + 1), cause)
    for start in recorder.starts:
        section, numbers = start.section, graph.numbers.get(start.section)
        if numbers is None:
            continue
        if _is_reserved(recorder, section):
            cause = Cause(Reason.ADDRESS, f"it is in '{section.name}'", section.where)
            _keep_whole(recorder, pieces, numbers, cause)
        elif start.address is not None and not start.floating and entrances.has_addresses:
            recorder.keep_alive(numbers[0], _BY_ADDRESS._replace(where=section.where))
        if section.name in unit.retained:
            cause = Cause(Reason.ADDRESS, f"'{section.name}' has an address", section.where)
            for number in numbers:
                if not pieces.passes[number - 1]:
                    recorder.keep_alive(number, cause)
        _keep_unlabelled(recorder, pieces, section, entrances.has_addresses and unit.has_source)
    if entrances.is_object and entrances.has_addresses:
        _keep_after_calls_out(recorder)
    if entrances.is_object:
        _keep_open_tables(recorder)
        _keep_slots(recorder, pieces)


def _keep_whole(recorder: Recorder, pieces: Pieces, numbers: range, cause: Cause) -> None:
    pieces.hold(numbers, cause)
    recorder.keep_together(numbers[0], numbers[-1], cause)
    recorder.keep_alive(numbers[0], cause)


def _named(recorder: Recorder, entrances: Entrances) -> Iterator[tuple[Symbol, Cause]]:
    unit, graph = recorder.unit, recorder.graph
    for name in entrances.kept:
        symbol = unit.find(name)
        if symbol is None or not symbol.defined:
            hint = suggestion(name, (key for key, each in unit.names.items() if each.section))
            recorder.error(NOWHERE, f"cannot keep '{name}': there is no such symbol{hint}")
    for name in filter(None, (entrances.entry, *entrances.kept)):
        cause = Cause(Reason.REQUEST, f"'{name}' is asked for")
        yield from ((label, cause) for label in requests.labels_named(unit, name))
    if entrances.is_object:
        cause = Cause(Reason.ADDRESS, "another module may use it")
        yield from ((label, cause) for label in graph.exported)
        for each in graph.references:
            if each.kind is Kind.EQUATE and isinstance(each.value, Symbol):
                if each.value.binding != "local":
                    yield from ((use.label, cause) for use in each.uses)


def _is_reserved(recorder: Recorder, section: Section) -> bool:
    """Whether all of a section stays as it is. A program may walk from one end to the other."""
    if section.overwrites or {"w", "R"} & {*section.flags}:
        return True
    if section.name in recorder.unit.retained and section.name not in recorder.idioms.main_sections:
        return True
    is_bounded = {section.start, section.end} <= recorder.graph.taken
    return is_bounded or not recorder.idioms.may_pack(section)


def _keep_unlabelled(recorder: Recorder, pieces: Pieces, section: Section, counts: bool) -> None:
    """A compiler reaches each object by its own label. A person may count from a neighbour.

    With `counts`, hand-written code that nothing leads to may be entered by its address.
    """
    graph, statements = recorder.graph, recorder.graph.statements
    named = {place_of(label) for label in section.labels if label.name}
    has_objects = recorder.idioms.has_separate_constants(section)
    numbers = graph.numbers[section]
    before, first = None, numbers[0]
    for number in numbers:
        statement = statements[number]
        if statement.holds is PADDING:
            continue
        if statement.holds is CODE and before is not None and pieces.passes[before]:
            before, first = number, number + 1
            continue
        places = [each.place for each in statements[first : number + 1]]
        is_led_to = any(place in graph.led_to for place in places)
        has_label = is_led_to or not named.isdisjoint(places)
        is_data = statement.holds is Holds.DATA
        after_data = before is not None and statements[before].holds is Holds.DATA
        if is_data and statement.is_compiled:
            is_tied, is_root = not has_label, not has_objects or (before is None and not has_label)
        elif is_data:
            is_tied = after_data or not has_label
            is_root = not has_label and (not after_data or _is_room(recorder, number))
        elif before is not None and pieces.passes[before]:
            is_tied = is_root = False
        else:
            is_found = not has_label or (statement.is_jump and not is_led_to)
            is_tied = is_root = is_found and counts and statement.is_handwritten
            is_root |= before is None and not has_label and statement.holds is Holds.CODE
        if is_tied and before is not None:
            start = (
                before if statement.is_compiled else _fixed_bytes_before(recorder, before, number)
            )
            recorder.keep_together(start, number, _SAME_OBJECT._replace(where=statement.where))
        if is_root:
            recorder.keep_alive(number, _BY_ADDRESS._replace(where=statement.where))
        before, first = number, number + 1


def _is_room(recorder: Recorder, number: int) -> bool:
    """Whether a statement is a gap or a fill, which puts what follows it in its place."""
    return recorder.graph.end_of(number).index > recorder.graph.statements[number].place.index


def _fixed_bytes_before(recorder: Recorder, before: int, number: int) -> int:
    """The size of padding may have been worked out from the code since the last branch."""
    statements = recorder.graph.statements
    section, index, _ = statements[number].place
    if statements[number].holds is Holds.DATA and statements[before].holds is Holds.CODE:
        while statements[before - 1].place[:2] == (section, index):
            before -= 1
    return before


def _calls_out(graph: Graph) -> Iterator[int]:
    """The calls from hand-written code to another module."""
    for number in graph.notable:
        statement = graph.statements[number]
        if statement.flow == "call" and statement.is_handwritten and graph.target(number) is None:
            yield number


def _keep_after_calls_out(recorder: Recorder) -> None:
    """A routine in another module may skip some bytes when it returns to hand-written code."""
    text = "a call near it goes to another module, and may return to another place"
    for number in _calls_out(recorder.graph):
        statement = recorder.graph.statements[number]
        end = statement.address + statement.size + _BYTE_INDEX
        recorder.keep_as_far_as(number, end, Cause(Reason.INDEX, text, statement.where))


def _keep_open_tables(recorder: Recorder) -> None:
    """Another module may index a table that it knows by name, or by a return address."""
    graph = recorder.graph
    named = (graph.find_label(each) for each in graph.exported if each.section in graph.numbers)
    behind = (call + 1 for call in _calls_out(graph) if call + 1 in graph.run_of(call))
    for first in (*named, *behind):
        statement = graph.statements[first]
        if statement.is_handwritten and (
            table := tables.keep_from(recorder, first, statement.where)
        ):
            rest = range(table.last, graph.run_of(first).stop)
            last = next((n for n in rest if not graph.statements[n].passes), table.last)
            recorder.keep_together(first, last, TABLE_ENTRY._replace(where=statement.where))


def _keep_slots(recorder: Recorder, pieces: Pieces) -> None:
    """No compiler pads before dead code. It is a slot, which is found from a global label."""
    graph, statements = recorder.graph, recorder.graph.statements
    exported = set(map(place_of, graph.exported))
    for numbers in graph.numbers.values():
        first, is_dead = numbers[0], False
        for number in numbers[1:]:
            statement = statements[number]
            first = number if statement.place in exported else first
            if not statement.is_filler:
                is_padded = is_dead and statements[number - 1].is_filler
                if is_padded and statement.is_handwritten and not graph.is_led_to(number):
                    cause = _BY_ADDRESS._replace(where=statement.where)
                    recorder.freeze(first, statements[first].address, statement.address, cause)
                is_dead = not pieces.passes[number]
