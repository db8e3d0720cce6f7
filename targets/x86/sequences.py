"""What linkers, run-time libraries and hardware expect of x86 code, beyond what it does.

Packing keeps each of these stretches as it is.
"""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterator

from spanfit.model.constraints import Cause, Reason
from spanfit.model.expr import Symbol
from spanfit.model.patterns import regex
from spanfit.model.stream import Place, Section, place_of
from spanfit.passes.analysis.graph import Graph
from spanfit.passes.analysis.recorder import Recorder
from spanfit.passes.analysis.statements import Holds

Stretches = Iterator[tuple[int, int]]
"""The first and the last statement of each."""

_IN_A_SEQUENCE = regex(r"gotpc(?!rel)|tls").search
_SEQUENCE = 4
"""The statements that such a sequence may have on either side of its field."""
_ORDINARY = (".rodata.", ".data.", ".tdata.", ".ldata.", ".lrodata.")
# IN and OUT, a move to a control register, and LMSW.
_NEEDS_A_PAUSE = regex(rb"\x66?[\xe4-\xe7\xec-\xef]|\x44?\x0f(?:\x22|\x01[\xf0-\xf7])").match


def keep_all(recorder: Recorder) -> None:
    graph = recorder.graph
    for find, text in (
        (rewritten_by_linkers, "it is one sequence to a linker"),
        (patched_functions, "a table lists a place in its function, which may be patched"),
        (type_prefixes, "a call through a pointer reads it, in front of its function"),
        (split_stack_calls, "'__morestack' goes on behind the return that follows its call"),
        (pauses, "its jump gives the hardware time, or empties the prefetch queue"),
        (constant_pools, "it has its alignment from the constant before it"),
    ):
        for first, last in find(graph):
            numbers = graph.numbers[graph.statements[first].place.section]
            first, last = max(first, numbers[0] + 1), min(last, numbers[-1])
            if first < last:
                cause = Cause(Reason.ORDER, text, graph.statements[first].where)
                recorder.keep_together(first, last, cause)


def _code(graph: Graph) -> Iterator[tuple[Section, range]]:
    return (each for each in graph.numbers.items() if "x" in each[0].flags)


def _is_function(label: Symbol) -> bool:
    return label.linkage is not None and label.linkage.type in ("func", "ifunc")


def _is_ordinary(section: Section) -> bool:
    """Whether the code addresses in a section are there only to be called or jumped to."""
    is_known = "x" in section.flags or section.type.endswith("_array")
    return is_known or f"{section.name}.".startswith(_ORDINARY)


def rewritten_by_linkers(graph: Graph) -> Stretches:
    """The sequences that find the GOT, and those for thread-local storage."""
    for section, numbers in _code(graph):
        for fixup in section.fixups:
            if _IN_A_SEQUENCE(fixup.field.name):
                first = last = graph.find(Place(section, fixup.sites, fixup.offset))
                for _ in range(_SEQUENCE):
                    first -= first > numbers[0] and graph.statements[first - 1].passes
                    last += last < numbers[-1] and graph.statements[last].passes
                yield first, last


def patched_functions(graph: Graph) -> Stretches:
    """A section such as `__patchable_function_entries` says where to change code as it runs.

    It does not say how much. The NOPs may start before a function's label, and go on after it.
    """
    listed: dict[Section, set[int]] = {}
    for each in graph.references:
        table = each.place.section if each.place else None
        if table and not _is_ordinary(table):
            for label in (use.label for use in each.uses):
                if label.section and "x" in label.section.flags and not _is_function(label):
                    listed.setdefault(label.section, set()).add(graph.find_label(label))
    for section, places in listed.items():
        numbers = graph.numbers[section]
        functions = sorted(map(graph.find_label, filter(_is_function, section.labels)))
        for first in sorted(places):
            last = first
            while last < numbers[-1] and graph.statements[last].is_filler:
                last += 1
            after = bisect_right(functions, last)
            yield first, (functions[after] if after < len(functions) else numbers.stop) - 1


def type_prefixes(graph: Graph) -> Stretches:
    """With `-fsanitize=kcfi`, `__cfi_f` is never run. It holds the type of `f`."""
    for section, _ in _code(graph):
        labels = {label.name: label for label in section.labels}
        for name, label in labels.items():
            if name.startswith("__cfi_") and (function := labels.get(name.removeprefix("__cfi_"))):
                yield graph.find_label(label), graph.find_label(function)


def split_stack_calls(graph: Graph) -> Stretches:
    """`call __morestack; ret; jmp body`. In the large model the routine is called indirectly."""
    if any(each.name.startswith("__morestack") for each in graph.unit.symbols):
        for number in graph.notable:
            if graph.statements[number].flow == "return":
                if graph.statements[number - 1].flow == "call":
                    yield number - 1, number + 2  # A MOV may restore the static chain first.


def pauses(graph: Graph) -> Stretches:
    """Jumps to the next instruction, behind an access to a port or a change of mode."""
    statements = graph.statements
    for first in (number - 1 for number in graph.notable if statements[number].is_jump):
        section, _, offset = statements[first].place
        if statements[first].effect and _NEEDS_A_PAUSE(section.data, offset):
            last, stop = first, graph.numbers[section].stop
            while last + 1 < stop and statements[last + 1].is_jump:
                if graph.target(last + 1) != last + 2:
                    break
                last += 1
            yield first, last


def constant_pools(graph: Graph) -> Stretches:
    """LLVM aligns only the first of a function's constants, and pads between the others."""
    for section in graph.numbers:
        for label in section.labels:
            if label.name.startswith(".LCPI") and place_of(label) != section.end:
                number = graph.find_label(label)
                if graph.statements[number - 1].holds is Holds.DATA:
                    yield number - 1, number
