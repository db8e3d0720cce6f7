"""What MCS-51 programs assume because of their processor, or because of their compiler.

- Interrupts enter at 3, 11, 19 ... bytes into the first page, whether a label is there or not.
- `jmp @a+dptr` has a table of jumps, which SDCC puts right behind it.
- `movc a,@a+pc` counts the bytes up to its constants.
- SDCC does not always mark inline assembly, so a function that does what SDCC never does is
  treated as hand-written.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterator
from itertools import takewhile

from spanfit.model.constraints import TABLE_ENTRY, Cause, Reason
from spanfit.model.diagnostics import Where
from spanfit.model.expr import Symbol
from spanfit.model.patterns import regex
from spanfit.model.stream import BLOCK, Fixup, Place, Section, place_of
from spanfit.passes.analysis import numbers, tables
from spanfit.passes.analysis.graph import Graph
from spanfit.passes.analysis.recorder import Recorder
from spanfit.passes.analysis.references import Kind, Reference
from spanfit.passes.analysis.statements import Holds
from spanfit.plugin import Idioms, Memory
from spanfit.targets.mcs51 import vectors
from spanfit.targets.mcs51.branches import LCALL, LJMP
from spanfit.targets.mcs51.effects import INSTRUCTIONS
from spanfit.targets.mcs51.opcodes import JMP_INDIRECT, OPCODES

_MOV_A, _MOV_DPTR = OPCODES["mov a,#data"], OPCODES["mov dptr,#data16"]
_MOVC_PC, _MOVC_DPTR = OPCODES["movc a,@a+pc"], OPCODES["movc a,@a+dptr"]
_PUSH, _ADD, _CLEAR_A = OPCODES["push direct"], OPCODES["add a,#data"], OPCODES["clr a"]
_START_UP = ("HOME", "XINIT", "GSFINAL", "code.reset", "code.init")
_START_UP_AREA = regex(r"GSINIT\d*").fullmatch
_CONSTANTS = ("CSEG", "CONST", "code.text", "code.const", "code.runtime")
_INDEX = 256
"""How far the accumulator reaches as an index."""
_LOAD_TO_USE = 16
"""So many statements may lie between the load of DPTR and the jump or the read through it."""


class Mcs51Idioms(Idioms):
    instructions = INSTRUCTIONS
    can_move_code = can_share_code = reads_compiled_code = True
    main_sections = ("code", "CSEG")

    def is_branch_field(self, section: Section, fixup: Fixup) -> bool:
        if fixup.field.relative:
            return True
        if fixup.field.size != 2 or not fixup.offset:
            return False
        return section.data[fixup.offset - 1] in (LJMP, LCALL) and _is_in_object(section, fixup)

    def may_count_bytes(self, section: Section) -> bool:
        return True

    def keep_sizes(self, recorder: Recorder) -> None:
        graph = recorder.graph
        dispatches = _with_opcode(graph, JMP_INDIRECT)
        switches = {_keep_table(recorder, number) for number in dispatches}
        _doubt_compiled_code(graph, switches)
        measured = {place_of(use.label) for each in _differences(graph) for use in each.uses}
        for number in _with_opcode(graph, _MOVC_PC):
            _keep_before_constants(recorder, number, measured)
        for number in (*dispatches, *_with_opcode(graph, _MOVC_DPTR)):
            if graph.statements[number].is_compiled:
                _keep_number_in_dptr(recorder, number)
        vectors.keep_sizes(recorder)
        _keep_before_unreached(recorder)

    def keep_order(self, recorder: Recorder) -> None:
        graph = recorder.graph
        vectors.keep_order(recorder)
        # An instruction that adds the distance to a table has tied the table to it already.
        places = (each.place for each in _differences(graph) if each.place)
        adding = {graph.find(place) for place in places if place.section in graph.numbers}
        for number in (*_with_opcode(graph, _MOVC_PC), *_with_opcode(graph, JMP_INDIRECT)):
            statement, before = graph.statements[number], _opcode(graph, number - 1)
            if _opcode(graph, number) == _MOVC_PC:
                is_free = before == _ADD and number - 1 in adding
            else:
                is_free = before == _CLEAR_A or statement.is_compiled
            if not is_free:
                cause = Cause(Reason.ORDER, "an index counts from here", statement.where)
                recorder.keep_as_far_as(number, statement.address + _INDEX, cause)

    def may_pack(self, section: Section) -> bool:
        return section.name not in _START_UP and not _START_UP_AREA(section.name)

    def has_separate_constants(self, section: Section) -> bool:
        return section.name in _CONSTANTS

    def stack_room(self, graph: Graph) -> int | None:
        from spanfit.targets.mcs51.stack_room import stack_room

        return stack_room(graph)


def _is_in_object(section: Section, fixup: Fixup) -> bool:
    """The marks are in order, and an object's bytes have one to themselves."""
    marks = section.raw_marks
    starts = range(0, len(marks), 4)
    after = bisect_left(starts, fixup.offset, key=marks.__getitem__)
    return bool(starts) and marks[starts[max(after - 1, 0)] + 3] == BLOCK


def _opcode(graph: Graph, number: int) -> int | None:
    statement = graph.statements[number]
    return statement.place.section.data[statement.place.offset] if statement.effect else None


def _with_opcode(graph: Graph, opcode: int) -> list[int]:
    """For an instruction of one byte that jumps or reads the program."""
    wanted = INSTRUCTIONS.decode(bytes([opcode]))
    return [number for number in graph.notable if graph.statements[number].effect is wanted]


def _load_of_dptr(graph: Graph, number: int) -> int | None:
    """The `mov dptr,#...` that comes shortly before a statement, in code that runs into it."""
    earlier = range(number - 1, max(number - _LOAD_TO_USE, graph.run_of(number).start), -1)
    straight = takewhile(lambda each: graph.statements[each].flow in ("next", "test"), earlier)
    return next((each for each in straight if _opcode(graph, each) == _MOV_DPTR), None)


def _keep_table(recorder: Recorder, dispatch: int) -> int | None:
    """Keep the jumps at the label that was last put in DPTR, or else those behind the dispatch.

    Return the first of them.
    """
    graph, load = recorder.graph, _load_of_dptr(recorder.graph, dispatch)
    fixup = None if load is None else graph.fixup(graph.statements[load], 1)
    first = dispatch + 1
    if fixup and isinstance(fixup.value, Symbol) and fixup.value.section in graph.numbers:
        first = graph.find_label(fixup.value)
    elif first not in graph.run_of(dispatch) or (
        graph.is_led_to(first) and graph.statements[first].place not in graph.taken
    ):
        return None
    jumps = tables.jumps_from(graph, first)
    generic = [n for n in jumps if (branch := graph.statements[n].branch) and not branch.written]
    # The size of the last entry moves no other, so it alone may be generic.
    if generic and generic[0] != jumps[-1]:
        recorder.error(
            graph.statements[generic[0]].where,
            "these jumps form a table for 'jmp @a+dptr', but a generic jmp has no fixed size, "
            "so the table has no known stride; write ljmp, ajmp or sjmp, or use "
            "Program.jump_table",
        )
    cause = TABLE_ENTRY._replace(where=graph.statements[dispatch].where)
    recorder.keep_sizes(jumps, cause, generic=False)
    if jumps:
        recorder.keep_together(jumps[0], jumps[-1], cause)
    return first if jumps else None


def _doubt_compiled_code(graph: Graph, switches: set[int | None]) -> None:
    """A compiler's instructions take the addresses of functions, tables and places to return to."""
    for each in graph.references:
        if each.kind is Kind.ADDRESS and each.place and each.place.section in graph.numbers:
            label, taker = each.uses[0].label, graph.find(each.place)
            number = graph.find_label(label)
            statement = graph.statements[number]
            if statement.is_compiled and statement.holds is Holds.CODE and _opcode(graph, taker):
                is_pushed = (_opcode(graph, taker), _opcode(graph, taker + 1)) == (_MOV_A, _PUSH)
                if not (_is_function(label) or number in switches or is_pushed):
                    for inside in _function_around(graph, number):
                        graph.statements[inside].is_compiled = False


def _is_function(label: Symbol) -> bool:
    return label.name.startswith("_") or bool(label.linkage and label.linkage.type == "func")


def _function_around(graph: Graph, number: int) -> Iterator[int]:
    def line(statement: int) -> Where:
        return graph.unit.diagnostics.sources.outermost(graph.statements[statement].where)

    lines = next(each for each in graph.unit.compiled if line(number) in each)
    section = graph.numbers[graph.statements[number].place.section]
    for way in (range(number, section.start, -1), range(number, section.stop)):
        yield from takewhile(lambda each: line(each) in lines, way)


def _differences(graph: Graph) -> list[Reference]:
    return [each for each in graph.references if each.kind is Kind.DIFFERENCE]


def _keep_before_constants(recorder: Recorder, movc: int, measured: set[Place]) -> None:
    """Keep the code up to the next data, unless the program computes the distance to that."""
    graph, start = recorder.graph, recorder.graph.statements[movc]
    for number in range(movc, graph.nearest(movc, start.address + _INDEX) + 1):
        statement = graph.statements[number]
        if statement.holds is Holds.DATA:
            if statement.place not in measured:
                cause = Cause(Reason.COUNTED, "'movc a,@a+pc' counts its bytes", start.where)
                recorder.freeze(movc, start.address, statement.address, cause)
            return


def _keep_number_in_dptr(recorder: Recorder, use: int) -> None:
    """C may cast a number to a pointer into code memory."""
    graph, load = recorder.graph, _load_of_dptr(recorder.graph, use)
    if load is None or graph.has_fixup(statement := graph.statements[load]):
        return
    between = (graph.statements[each].effect for each in range(load + 1, use))
    steps = [step for effect in between if effect for step in effect.steps]
    operands = (each for step in steps for each in (step.target, step.source))
    is_variable = any(isinstance(each, Memory) and each.space == "xdata" for each in operands)
    if not is_variable and not any(step.target in ("dpl", "dph") for step in steps):
        section, _, offset = statement.place
        address = int.from_bytes(section.data[offset + 1 : offset + 3])
        text = f"the program uses the address {address:#x}, which follows it"
        numbers.keep_number(recorder, address, text, statement.where)


def _keep_before_unreached(recorder: Recorder) -> None:
    """Code after a jump that nothing leads to is reached by its address, if at all.

    This holds only jumps whose form is written, since only then can the author have been sure.
    """
    graph, entry = recorder.graph, None
    for number in graph.notable:
        statement = graph.statements[number]
        if statement.flow != "jump" or not statement.branch or not statement.branch.written:
            continue
        stop = graph.numbers[statement.place.section].stop
        unreached = takewhile(lambda n: not graph.is_led_to(n), range(number + 1, stop))
        has_no_label = number + 1 < stop and not graph.is_led_to(number + 1)
        after = next((n for n in unreached if not graph.statements[n].is_filler), None)
        is_entry = after is not None and graph.statements[after].flow in ("jump", "call", "return")
        if is_entry or (has_no_label and _may_have_a_header(graph, number)):
            text = "what follows it has no label, so it may be reached by its address"
            recorder.keep_sizes([number], Cause(Reason.ADDRESS, text, statement.where))
        elif number == entry:
            text = "it may be the last entry of a jump table"
            recorder.keep_sizes([number], Cause(Reason.TABLE, text, statement.where))
        entry = after


def _may_have_a_header(graph: Graph, jump: int) -> bool:
    """Anything may follow a compiler's jump. A person's may start a block, before data."""
    statement, after = graph.statements[jump : jump + 2]
    section, index, offset = after.place
    is_gap = offset in section.site_offsets[index : index + 1]
    is_first = statement.place == section.start and section.address is not None
    assert statement.branch is not None
    return not statement.branch.keep or (is_first and after.holds is Holds.DATA and not is_gap)
