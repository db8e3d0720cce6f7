"""Turns nodes back into a stream, with the constraints that the later passes need."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from types import MappingProxyType
from typing import NamedTuple

from spanfit.model import editor
from spanfit.model.constraints import Cause, Constraints, KeepTogether, Reason
from spanfit.model.copying import Copy
from spanfit.model.expr import Symbol, Value, can_be_replaced
from spanfit.model.stream import Place, Unit, place_of
from spanfit.passes.analysis.packing.run import Analysis
from spanfit.passes.analysis.statements import Holds
from spanfit.passes.pack.code import Code, Kind, Node

_FALLS = Cause(Reason.ORDER, "it runs into the code after it")


class Written(NamedTuple):
    unit: Unit
    constraints: Constraints
    copies: dict[Symbol, Symbol]
    places: dict[Node, Place]


def write(code: Code, analysis: Analysis) -> Written:
    return _Writer(code, analysis).write()


def _is_in_place(node: Node) -> bool:
    return node.text is not None and node.text[0] == node.origin


def _is_own(label: Symbol, node: Node) -> bool:
    """Whether a label comes with the node's slice of the old program."""
    if node.text is None or not _is_in_place(node) or label.section is not node.text[0].section:
        return False
    return node.text[0] == place_of(label) or node.text[0] < place_of(label) < node.text[1]


class _Writer:
    def __init__(self, code: Code, analysis: Analysis) -> None:
        self._code, self._analysis, self._nodes = code, analysis, list(code)
        self._copy = Copy(analysis.recorder.unit, analysis.recorder.starts)
        self._places: dict[Node, Place] = {}
        self._unchanged: list[Node] = []
        """These follow each other as they did, and are copied in one go."""
        self._values = {
            node: self._label_of(node.target, node.value) for node in self._nodes if node.target
        }

    def write(self) -> Written:
        recorder, nodes = self._analysis.recorder, iter(self._nodes)
        for start in recorder.starts:
            section = start.section
            if section not in self._analysis.graph.numbers:
                self._copy.take(section.lead, section.end)
                continue
            for node in nodes:
                self._add(node)
                if node.kind is Kind.EDGE and node.origin == section.end:
                    break
            self._flush(with_end=True)
        dropped = self._dropped()
        unit = self._copy.finish(dropped, keeps_order=True)
        copies = self._copy.symbols
        unit.symbols += [copies[each] for each in self._code.routines if each in copies]
        retired = self._code.dead | self._analysis.unwinding.empty_frames
        dead = {copies[each] for each in retired if each in copies}
        for section in unit.sections if dead else ():
            editor.retire_frames(section, dead.__contains__)
        return Written(unit, self._constraints(), copies, self._places)

    def _label_of(self, node: Node, old: Value) -> Symbol:
        """A label at the start of a node: the one that the branch has, or else any that will do."""
        usable = [it for it in node.labels if not _is_own(it, node) or place_of(it) == node.origin]
        if isinstance(old, Symbol) and old in usable:
            return old
        usable = [it for it in usable if it.binding == "local" and not can_be_replaced(it, True)]
        usable = [
            it for it in usable if it not in self._code.routines and it not in self._code.dead
        ]
        if not usable:
            usable.append(Symbol())
            node.labels += (usable[0],)
        return max(usable, key=lambda label: bool(label.name))

    def _add(self, node: Node) -> None:
        copy, unchanged = self._copy, self._unchanged
        value = self._values.get(node, node.value)
        inherited = [label for label in node.labels if not _is_own(label, node)]
        is_same = _is_in_place(node) and (not node.branch or self._is_as_read(node, value))
        if not (is_same and not inherited and unchanged and unchanged[-1].text[1] == node.origin):  # type: ignore[index]
            self._flush(with_end=False)
        for label in inherited:
            copy.label(label)
        if is_same:
            return unchanged.append(node)
        self._places[node] = copy.here()
        if node.origin:
            copy.take(
                node.origin,
                node.text[1] if node.text and _is_in_place(node) else node.origin,
                False,
            )
        if node.text and not _is_in_place(node):
            copy.repeat(*node.text)
        if node.branch and node.text:
            copy.change_branch(node.branch, value)
        elif node.branch:
            copy.branch(node.branch, value, node.where)
        elif not node.text:
            copy.emit(node.code or self._code.isa.return_code, node.where)

    def _is_as_read(self, node: Node, value: Value) -> bool:
        assert node.origin is not None
        section, index, _ = node.origin
        return section.sites[index] is node.branch and section.site_values[index] is value

    def _flush(self, with_end: bool) -> None:
        if not self._unchanged:
            return
        low, last = self._unchanged[0].origin, self._unchanged[-1].text
        assert low is not None and last is not None
        self._copy.take(low, last[1], with_end)
        section, index, offset = self._copy.here()
        index, offset = index - last[1].index, offset - last[1].offset
        for node in self._unchanged:
            assert node.origin is not None
            self._places[node] = Place(
                section, node.origin.index + index, node.origin.offset + offset
            )
        self._unchanged.clear()

    def _dropped(self) -> set[Symbol]:
        """The labels of what is gone, and the equates that depend on them."""
        recorder = self._analysis.recorder
        dropped = {label for section in recorder.graph.numbers for label in section.labels}
        dropped.difference_update(label for node in self._nodes for label in node.labels)
        dropped |= self._code.dead
        equates = (each for each in recorder.unit.symbols if not isinstance(each.value, int | None))
        labels_in = recorder.references.labels_in
        return dropped | {each for each in equates if not dropped.isdisjoint(labels_in(each))}

    def _constraints(self) -> Constraints:
        old = self._analysis.constraints
        kept = {node.origin for node in self._nodes if node.kind is Kind.WHOLE}
        whole = tuple(each for each in old.whole if each.low in kept)
        sites = {(it.low.section, n) for it in whole for n in range(it.low.index, it.high.index)}
        sizes = MappingProxyType({key: size for key, size in old.sizes.items() if key in sites})
        carried = self._copy.carry(replace(old, sizes=sizes, whole=whole))
        return replace(carried, together=tuple(self._falls()), openings=tuple(self._openings()))

    def _falls(self) -> Iterator[KeepTogether]:
        """Each section's end that is run into stays right before whatever follows it."""
        for node in self._nodes:
            end = self._places[node]
            if node.kind is Kind.EDGE and end.index >= 0 and node.before.passes:
                if node.passes:
                    yield KeepTogether(end, self._places[node.after], _FALLS)
                elif self._ends_its_run(node):
                    yield KeepTogether(end, None, _FALLS)

    def _ends_its_run(self, end: Node) -> bool:
        assert end.origin is not None
        graph = self._analysis.graph
        last = graph.numbers[end.origin.section][-1]
        return last == graph.run_of(last)[-1]

    def _openings(self) -> Iterator[Place]:
        """Data stays behind data, and a person's jump behind a jump, as the rows of a table do."""
        for node in self._nodes:
            if node.kind is not Kind.EDGE and not node.before.passes:
                if not (self._may_be_a_row(node) and self._may_be_a_row(node.before)):
                    yield self._places[node]

    def _may_be_a_row(self, node: Node) -> bool:
        if not node.origin or not _is_in_place(node):
            return False
        statement = self._analysis.graph.statements[self._analysis.graph.find(node.origin)]
        return statement.holds is Holds.DATA or (statement.is_jump and statement.is_handwritten)
