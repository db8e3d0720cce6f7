"""The control flow between single instructions, also inside objects that have no source.

A step has the number of its statement. The instructions that control can reach in an object, and
the junction between a function's computed jumps and its cases, get further numbers.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from spanfit.model.authorship import Authorship
from spanfit.model.effects import Effect
from spanfit.model.stream import place_of
from spanfit.model.target import Flow
from spanfit.passes.analysis.graph import Graph
from spanfit.passes.analysis.references import Kind
from spanfit.passes.analysis.stack import follows_a_push
from spanfit.passes.analysis.statements import Holds, Statement


@dataclass(slots=True)
class Step:
    number: int
    """The statement that it is in."""
    flow: Flow = "next"
    effect: Effect | None = None
    is_known: bool = True
    """False for data, and for bytes that could not be decoded."""
    onward: int | None = None
    target: int | None = None
    successors: list[int] = field(default_factory=list)
    """Where control goes in the same routine. A call is taken to return."""

    @property
    def is_computed(self) -> bool:
        return self.flow in ("jump", "call") and self.effect is not None and not self.effect.target


class ControlFlow:
    def __init__(self, graph: Graph, passes: Sequence[bool]) -> None:
        assert graph.instructions is not None
        self.graph, self._isa, self._passes = graph, graph.instructions, passes
        self.steps = [Step(number) for number in range(len(graph.statements))]
        self._inside: dict[tuple[int, int], int] = {}
        self._undecoded: list[tuple[int, int]] = []
        for run in graph.runs:
            for number in run:
                self._describe(number, passes[number] and number + 1 in run)
        while self._undecoded:
            self._decode(*self._undecoded.pop())
        for step in self.steps:
            ways = (step.onward, None if step.flow == "call" else step.target)
            step.successors = [each for each in ways if each is not None]
        self.entries = self._entries()
        """The statements at which a function starts."""
        self.functions = self._functions()
        """For each statement, one that stands for its function."""
        self._add_cases()

    def _describe(self, number: int, passes: bool) -> None:
        statement, step = self.graph.statements[number], self.steps[number]
        step.onward = number + 1 if passes else None
        if statement.holds is Holds.OPAQUE:
            step.onward = self._in_object(number, 0)
        elif statement.branch:
            step.flow, step.effect = statement.flow, self._effect_of_branch(statement)
            section, index, _ = statement.place
            step.target = self._at(self.graph.layout.value(section.site_values[index]))
        elif statement.holds is not Holds.PADDING:
            step.flow, step.effect = statement.flow, statement.effect
            step.is_known = statement.effect is not None
            step.target = self.graph.target(number) if statement.flow != "next" else None

    def _effect_of_branch(self, statement: Statement) -> Effect | None:
        assert statement.branch is not None
        operands = statement.branch.operands
        if fixup := self.graph.fixup(statement, 1):
            operands = bytes([(self.graph.layout.value(fixup.value) or 0) % 256, *operands[1:]])
        return self._isa.decode(statement.branch.kind.forms[0].encode(operands, 0, 0))

    def _at(self, address: int | None) -> int | None:
        number = None if address is None else self.graph.at(address)
        if address is None or number is None:
            return None
        statement = self.graph.statements[number]
        if statement.holds is Holds.OPAQUE and address > statement.address:
            return self._in_object(number, address - statement.address)
        return number

    def _in_object(self, number: int, offset: int) -> int:
        if (number, offset) not in self._inside:
            self._inside[number, offset] = len(self.steps)
            self.steps.append(Step(number, is_known=False))
            self._undecoded.append((number, offset))
        return self._inside[number, offset]

    def _decode(self, number: int, offset: int) -> None:
        graph, step = self.graph, self.steps[self._inside[number, offset]]
        statement, end = graph.statements[number], graph.end_of(number)
        section, index, start = statement.place
        code = bytes(
            section.data[start + offset : min(start + offset + self._isa.longest, end.offset)]
        )
        effect = self._isa.decode(code) if index == end.index else None
        if effect is None:
            return
        step.flow, step.effect, step.is_known = effect.flow, effect, True
        after = offset + effect.size
        if effect.flow not in ("jump", "return"):
            if after < statement.size:
                step.onward = self._in_object(number, after)
            elif number + 1 in graph.run_of(number):
                step.onward = number + 1
        if effect.target:
            fixups = (graph.fixup(statement, each) for each in reversed(range(offset, after)))
            fixup = next(
                (it for it in fixups if it and (it.field.relative or it.field.size > 1)), None
            )
            address = effect.target(statement.address + offset)
            step.target = self._at(graph.layout.value(fixup.value) if fixup else address)

    def _entries(self) -> set[int]:
        graph, authorship = self.graph, Authorship(self.graph.unit)
        called = (step.target for step in self.steps if step.flow == "call")
        entries = {self.steps[each].number for each in called if each is not None}
        for section, numbers in graph.numbers.items():
            typed = (it for it in section.labels if it.linkage and it.linkage.type == "func")
            entries.update(map(graph.find_label, (*typed, *section.parts)), numbers[:1])
            lines: range | None = None
            for number in numbers:
                statement = graph.statements[number]
                if not (statement.is_compiled and lines and statement.where in lines):
                    before = lines
                    lines = authorship.around(statement.where)[0] if statement.is_compiled else None
                    if lines != before:
                        entries.add(number)
        return entries | {graph.find(place_of(each)) for each in graph.exported}

    def _functions(self) -> list[int]:
        """A function has all up to the next entry, and all else that it runs or branches into."""
        statements, leaders = self.graph.statements, list(range(len(self.graph.statements)))

        def leader(number: int) -> int:
            while leaders[number] != number:
                leaders[number] = number = leaders[leaders[number]]
            return number

        for number, (statement, step) in enumerate(zip(statements, self.steps)):
            runs_on = self._passes[number] and statement.holds is not Holds.PADDING
            if number + 1 < len(leaders) and (runs_on or number + 1 not in self.entries):
                leaders[leader(number + 1)] = leader(number)
            if step.target is not None and self.steps[step.target].number not in self.entries:
                leaders[leader(self.steps[step.target].number)] = leader(number)
        return [leader(number) for number in range(len(leaders))]

    def _add_cases(self) -> None:
        """A computed jump may go to any code of its function that is taken, or is a table's row."""
        graph, junctions = self.graph, dict[int, Step]()
        jumps = [each for each in self.steps[: len(graph.statements)] if each.is_computed]
        for step in jumps:
            junctions.setdefault(self.functions[step.number], Step(step.number))
        for number, statement in enumerate(graph.statements if junctions else ()):
            junction = junctions.get(self.functions[number])
            if junction and statement.holds is Holds.CODE and number not in self.entries:
                is_row = not self._passes[number - 1] and statement.place not in graph.entries
                if is_row or statement.place in graph.taken:
                    junction.successors.append(number)
        numbers = {function: len(self.steps) + n for n, function in enumerate(junctions)}
        self.steps += junctions.values()
        for step in jumps:
            if step.flow == "jump" and junctions[self.functions[step.number]].successors:
                step.successors.append(numbers[self.functions[step.number]])

    @cached_property
    def predecessors(self) -> list[list[int]]:
        found: list[list[int]] = [[] for _ in self.steps]
        for number, step in enumerate(self.steps):
            for successor in step.successors:
                found[successor].append(number)
        return found

    @cached_property
    def callers(self) -> dict[int, list[int]]:
        found: dict[int, list[int]] = {}
        for number, step in enumerate(self.steps):
            if step.flow == "call" and step.target is not None:
                found.setdefault(step.target, []).append(number)
        return found

    def is_indirect(self, number: int) -> bool:
        """Whether a step may go to any routine whose address is taken."""
        step = self.steps[number]
        if step.flow == "return":
            return number == step.number and follows_a_push(self.graph, number)
        is_switch = bool(step.successors) and self.graph.statements[step.number].is_compiled
        return step.is_computed and not is_switch

    @cached_property
    def taken(self) -> dict[int, list[int]]:
        """By statement, those whose addresses it takes."""
        graph, found = self.graph, dict[int, list[int]]()
        for each in graph.references:
            if each.kind in (Kind.ADDRESS, Kind.DIFFERENCE) and each.place:
                if each.place.section in graph.numbers:
                    used = (graph.find_label(use.label) for use in each.uses)
                    found.setdefault(graph.find(each.place), []).extend(used)
        return found

    @cached_property
    def pointed_to(self) -> list[int]:
        """The routines that an indirect step may go to. A compiler's cases are not among them."""
        statements = self.graph.statements
        taken = sorted({number for numbers in self.taken.values() for number in numbers})
        code = (each for each in taken if statements[each].holds in (Holds.CODE, Holds.OPAQUE))
        return [each for each in code if each in self.entries or not statements[each].is_compiled]

    @cached_property
    def loop_nests(self) -> list[list[int]]:
        """The largest sets of steps in which each leads to every other."""
        return list(_cycles(range(len(self.steps)), lambda each: self.steps[each].successors))

    def loops_in(self, nest: list[int]) -> Iterator[tuple[int, int]]:
        """The step at the target of each backward branch, and that of the branch."""
        steps, members = self.steps, set(nest)
        for last in (each for each in nest if steps[each].flow != "next"):
            goals = [each for each in steps[last].successors if each in members]
            if steps[last].is_computed:
                goals = [case for each in goals for case in steps[each].successors]
            inside = (each for each in goals if each in members)
            first = min(inside, key=lambda each: steps[each].number, default=None)
            if first is not None and steps[first].number <= steps[last].number:
                yield first, last

    def in_functions_of(self, numbers: Iterable[int]) -> list[int]:
        """Every statement of the functions that these steps are in."""
        wanted = {self.functions[self.steps[number].number] for number in numbers}
        return [number for number, function in enumerate(self.functions) if function in wanted]


def closure(seeds: Iterable[int], neighbours: Callable[[int], Iterable[int]]) -> set[int]:
    found = set(seeds)
    pending = list(found)
    while pending:
        for each in neighbours(pending.pop()):
            if each not in found:
                found.add(each)
                pending.append(each)
    return found


def _cycles(
    numbers: Iterable[int], successors: Callable[[int], Iterable[int]]
) -> Iterator[list[int]]:
    """The strongly connected components that have a cycle, by Tarjan's method."""
    order: dict[int, int] = {}
    lowest: dict[int, int] = {}
    open_nodes: list[int] = []
    for root in numbers:
        path: list[tuple[int, Iterator[int], int]] = []
        node = None if root in order else root
        while node is not None or path:
            if node is not None:
                order[node] = lowest[node] = len(order)
                path.append((node, iter(successors(node)), len(open_nodes)))
                open_nodes.append(node)
            top, rest, position = path[-1]
            node = next((each for each in rest if each not in order), None)
            if node is None:
                path.pop()
                lowest[top] = min(
                    [lowest[top], *(lowest[it] for it in successors(top) if it in lowest)]
                )
                if lowest[top] == order[top]:
                    members = open_nodes[position:]
                    del open_nodes[position:]
                    for each in members:
                        del lowest[each]
                    if len(members) > 1 or top in successors(top):
                        yield members
