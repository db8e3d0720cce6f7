"""What is asked for outright: by a front end or a linker, and by the user with `--pin`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from spanfit.model.constraints import Cause, KeepAddress, Reason
from spanfit.model.diagnostics import NOWHERE, suggestion
from spanfit.model.evaluate import Evaluator, Sum
from spanfit.model.expr import Symbol
from spanfit.model.sites import Branch
from spanfit.model.stream import Place, Unit, place_of
from spanfit.passes.analysis import numbers
from spanfit.passes.analysis.recorder import Recorder


def keep_declared_sizes(recorder: Recorder) -> None:
    for section in recorder.unit.sections:
        if any(isinstance(site, Branch) and site.pin for site in set(section.sites)):
            for index, site in enumerate(section.sites):
                if isinstance(site, Branch) and site.pin:
                    recorder.keep_size(section, index, site.pin, site.held)


def keep_declared_places(recorder: Recorder) -> None:
    graph = recorder.graph
    for each in recorder.unit.declared:
        if isinstance(each, KeepAddress):
            place = place_of(each.place)
            counted = recorder.layout.address(place)
            numbers.keep(recorder, graph.find(place), counted, each.address, each.cause)
        else:
            assert each.last is not None
            first, last = graph.find(place_of(each.first)), graph.find(place_of(each.last))
            recorder.keep_together(first, last, each.cause)


def keep_pinned_sizes(recorder: Recorder, names: Sequence[str]) -> None:
    """Each branch of such a function stays as the source's own assembler would make it."""
    for low, high, cause in pinned(recorder, names):
        for index in range(low.index, high.index):
            recorder.keep_size(low.section, index, cause, None)


def keep_pinned_whole(recorder: Recorder, names: Sequence[str]) -> None:
    graph = recorder.graph
    for low, high, cause in pinned(recorder, names):
        if low.section in graph.numbers:
            last = graph.find(Place(low.section, high.index, len(low.section.data)))
            recorder.keep_together(graph.find(low), last, cause)
            recorder.keep_alive(graph.find(low), cause)


def pinned(recorder: Recorder, names: Sequence[str]) -> Iterator[tuple[Place, Place, Cause]]:
    unit = recorder.unit
    for name in names:
        found = labels_named(unit, name)
        if not found:
            hint = suggestion(name, (key for key, each in unit.names.items() if each.section))
            recorder.error(NOWHERE, f"cannot pin '{name}': there is no such label{hint}")
        cause = Cause(Reason.REQUEST, f"'{name}' is pinned")
        for start in found:
            if start.section and start.section.loaded:
                yield place_of(start), _function_end(unit, start), cause


def labels_named(unit: Unit, name: str) -> list[Symbol]:
    """A linked program may have a local label of that name in each of its modules."""
    symbol, evaluate = unit.find(name), Evaluator()
    results = [evaluate(each) for each in unit.symbols if symbol and each.name == symbol.name]
    singles = (result.single() for result in results if isinstance(result, Sum))
    return [label for label in singles if label and label.section]


def _function_end(unit: Unit, start: Symbol) -> Place:
    """A function ends at the next label that is exported, or that is called from outside it.

    A helper that only the function calls is thus a part of it, which errs on the safe side.
    """
    section, begin = place_of(start).section, place_of(start)
    entries = [each for each in unit.symbols if each.binding != "local"]
    for caller in unit.sections:
        for index, (site, value) in enumerate(zip(caller.sites, caller.site_values)):
            if isinstance(site, Branch) and site.kind.name == "call" and isinstance(value, Symbol):
                if caller is not section or not start.index <= index < value.index:
                    entries.append(value)
    places = (place_of(each) for each in entries if each.section is section)
    return min((each for each in places if each > begin), default=section.end)
