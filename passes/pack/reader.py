"""Turns the analysis of a program into nodes."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from functools import cached_property
from typing import Any

from spanfit.host.job import Job
from spanfit.model.diagnostics import BadInput
from spanfit.model.evaluate import Evaluator
from spanfit.model.expr import Default, Op, Symbol, Value, can_be_replaced, symbols_in
from spanfit.model.packing import SHARED
from spanfit.model.stream import Fixup, Place, Section
from spanfit.passes.analysis.packing.pieces import Piece
from spanfit.passes.analysis.packing.run import Analysis
from spanfit.passes.analysis.references import Kind as Use
from spanfit.passes.analysis.statements import PADDING
from spanfit.passes.pack.code import EDGE, FREE, INSTRUCTION, WHOLE, Code, Kind, Node

_NO_NODE: Any = None


def read(job: Job, analysis: Analysis) -> Code:
    return _Reader(job, analysis).read()


class _Reader:
    def __init__(self, job: Job, analysis: Analysis) -> None:
        self._analysis, self._graph = analysis, analysis.graph
        self._is_object = job.format.relocatable
        assert self._graph.instructions is not None
        self._code = Code(job.target, self._graph.instructions, job.request.explicit)
        self._nodes: list[Node] = [_NO_NODE] * (len(self._graph.statements) + 1)
        """By the number of each statement of code memory."""
        self._ends: dict[Section, Node] = {}
        self._regions = analysis.unwinding.regions()
        self._evaluate = Evaluator(lambda label: (label, 0))
        self._fixups: dict[Node, list[Fixup]] = {}

    def read(self) -> Code:
        code, graph = self._code, self._graph
        self._add_pieces()
        for section in graph.numbers:
            for label in section.labels:
                self._node_of(label).labels += (label,)
            for fixup in section.fixups:
                node = self._nodes[graph.find(Place(section, fixup.sites, fixup.offset))]
                self._fixups.setdefault(node, []).append(fixup)
        for node in code:
            if node.key is None or node in self._fixups:
                self._connect(node)
        self._mark_entries()
        self._join_frames()
        self._protect_shared_routines()
        code.describing = self._analysis.unwinding.labels
        code.unused = code.unreached()
        return code

    def _add_pieces(self) -> None:
        """An instruction gets the key that it has if there is no field in it."""
        graph, calls, nodes = self._graph, self._analysis.calls, self._nodes
        statements, regions, keys = graph.statements, self._regions, dict[bytes, Hashable]()
        for piece in self._analysis.pieces:
            numbers, cause, passes, _ = piece
            number, stop = numbers.start, numbers.stop
            statement = statements[number]
            section, index, offset = low = statement.place
            if index < 0:
                group, data = self._group_of(section, number), bytes(section.data)
                kind, last = EDGE, graph.numbers[section].stop
            elif cause:
                kind = WHOLE
            elif statement.holds is PADDING:
                kind = Kind.ALIGNMENT
            else:
                kind = Kind.BRANCH if statement.branch else INSTRUCTION
            high = section.end if stop == last else statements[stop].place
            node = Node(kind, statement.where, group, low, (low, high), "next", passes)
            if kind in FREE:
                flow, effect = statement.flow, statement.effect
                node.flow, node.branch, node.region = flow, statement.branch, regions[number]
                is_plain = effect and flow == "next" and effect.pushes == 0
                is_barred = number in calls.barred
                node.is_shareable = (is_plain or number in calls.final) and not is_barred
                node.may_be_tail_call = number in calls.tail
                node.heat = calls.heat[number] if calls.heat else 0
                if kind is INSTRUCTION and high.index == index:
                    code = data[offset : high.offset]
                    node.key = keys.get(code) or keys.setdefault(code, (code, ()))
            self._code.append(node)
            nodes[number:stop] = [node] * (stop - number)
            if stop == last:
                self._add_end(section, piece)

    def _add_end(self, section: Section, last: Piece) -> None:
        graph, stop = self._graph, last.numbers.stop
        goes_on = (
            stop in graph.run_of(stop - 1) and graph.statements[stop].place.section in graph.numbers
        )
        text = section.end, section.end
        self._ends[section] = Node(
            Kind.EDGE, section.where, None, section.end, text, passes=goes_on
        )
        self._code.append(self._ends[section])

    def _group_of(self, section: Section, lead: int) -> Hashable:
        """A link script lays one area around the blocks at fixed addresses."""
        return section.name if self._graph.unit.origins else self._graph.run_of(lead).start

    def _node_of(self, label: Symbol) -> Node:
        section = label.section
        assert section is not None
        if label.index == len(section.sites) and label.offset == len(section.data):
            return self._ends[section]
        return self._nodes[self._graph.find_label(label)]

    def _connect(self, node: Node) -> None:
        assert node.text is not None
        (section, first, start), (_, stop, end) = node.text
        fixups = self._fixups.get(node, [])
        values = section.site_values[max(first, 0) : stop]
        fields: tuple[Hashable, ...] = ()
        if fixups:
            values += [each.value for each in fixups]
        if fixups and node.is_free:
            fields = tuple(
                (it.offset - start, it.field, it.addend, self._key(it.value)) for it in fixups
            )
        if node.branch:
            node.value = values[0]
            self._code.retarget(node, self._target(section, node.value))
            outside = None if node.target else (self._key(node.value), node.branch.field)
            node.key = node.branch.kind, node.branch.operands, fields, outside
            values = values[node.target is not None :]
        elif node.is_free:
            node.key = bytes(section.data[start:end]), fields
        elif node.kind is Kind.WHOLE:
            node.close = tuple(self._close_targets(section, range(first, stop)))
        if values and not section.describes_code:  # `Unwinding` says what such a table needs.
            labels_in = self._analysis.recorder.references.labels_in
            used = (self._node_of(label) for each in values for label in labels_in(each))
            node.needs += tuple(dict.fromkeys(used))
            for other in node.needs:
                other.is_entered = True

    def _close_targets(self, section: Section, sites: range) -> Iterator[Node]:
        for index in sites:
            if (section, index) in self._analysis.constraints.sizes:
                labels = self._analysis.recorder.references.labels_in(section.site_values[index])
                yield from (self._node_of(label) for label in labels)

    def _target(self, section: Section, value: Value) -> Node | None:
        """The node that a branch is sure to go to, whatever a later linker does."""
        if not isinstance(value, Symbol) or value.section not in self._graph.numbers:
            return None
        if self._is_object and (value.section is not section or value in self._replaceable):
            return None
        node = self._node_of(value)
        return node if node.origin == (value.section, value.index, value.offset) else None

    @cached_property
    def _replaceable(self) -> set[Symbol]:
        """The labels that a linker may bind to another definition, for some branch to them."""
        branches = (
            (getattr(site, "field", None), value)
            for section in self._graph.numbers
            for site, value in zip(section.sites, section.site_values)
        )
        return {
            value
            for field, value in branches
            if isinstance(value, Symbol) and can_be_replaced(value, field is not None)
        }

    def _key(self, value: Value) -> Hashable:
        """Operands are equal if they are the same number, or the same expression."""
        if isinstance(value, Symbol) and value.value is None:
            return value
        if not (self._is_object and any(can_be_replaced(it, False) for it in symbols_in(value))):
            try:
                if isinstance(number := self._evaluate(value), int):
                    return number
            except BadInput:
                pass  # It is reported when the field is filled in.
        return _shape(value)

    def _mark_entries(self) -> None:
        analysis = self._analysis
        for number in analysis.recorder.roots:
            self._nodes[number].is_root = self._nodes[number].is_entered = True
        checks = (each for each in self._graph.references if each.kind is Use.CHECK)
        sized = (label for label in analysis.unwinding.labels if label.linkage)
        for label in (*(use.label for each in checks for use in each.uses), *sized):
            self._node_of(label).is_entered = True
        for piece in analysis.pieces:
            if piece.is_tied and (following := self._nodes[piece.numbers.stop]):
                following.needs += (self._nodes[piece.numbers[0]],)
                following.after.needs += (following,) * (following.kind is Kind.EDGE)

    def _join_frames(self) -> None:
        for *rows, stop in self._analysis.unwinding.frames:
            head = self._nodes[rows[0]]
            needs = (head,)
            for node in dict.fromkeys(self._nodes[rows[0] : stop]):
                node.needs += needs
            head.needs += tuple(self._nodes[number] for number in rows)
            head.is_entered = True

    def _protect_shared_routines(self) -> None:
        """Those of an object that has been packed before must not come to call others."""
        for symbol in self._graph.unit.symbols:
            if symbol.name.startswith(SHARED) and symbol.section in self._graph.numbers:
                node = self._node_of(symbol)
                while node.passes and node.is_free:
                    node.is_shareable, node = False, node.after


def _shape(value: Value) -> Hashable:
    if isinstance(value, Op):
        return value.operator, _shape(value.left), _shape(value.right)
    return _shape(value.meaning()) if isinstance(value, Default) else value
