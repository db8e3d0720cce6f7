"""Turns nodes back into a stream, with the constraints that the later passes need."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from operator import attrgetter
from types import MappingProxyType
from typing import NamedTuple

from spanfit.model import editor
from spanfit.model.constraints import Cause, Constraints, KeepTogether, Reason
from spanfit.model.copying import Copy, Tables
from spanfit.model.expr import Expr, Symbol, Value, can_be_replaced
from spanfit.model.stream import Place, Unit
from spanfit.passes.analysis.packing.run import Analysis
from spanfit.passes.analysis.statements import Holds
from spanfit.passes.pack.code import EDGE, WHOLE, Code, Node

_FALLS = Cause(Reason.ORDER, "it runs into the code after it")


class Stretch(NamedTuple):
    """Nodes that follow each other as they did at their origins, or else a single one."""

    nodes: list[Node]
    place: Place
    """That of the first, in the new stream."""

    def shift(self) -> tuple[int, int]:
        """By how many sites and fixed bytes they have moved. A new node counts from zero."""
        _, index, offset = self.nodes[0].origin or (None, 0, 0)
        return self.place.index - index, self.place.offset - offset


class Written(NamedTuple):
    unit: Unit
    constraints: Constraints
    copies: dict[Symbol, Symbol]
    stretches: list[Stretch]


def write(code: Code, analysis: Analysis) -> Written:
    return _Writer(code, analysis).write()


def _is_in_place(node: Node) -> bool:
    return node.text is not None and node.text[0] == node.origin


def _is_own(label: Symbol, node: Node) -> bool:
    """Whether a label comes with the node's slice of the old program."""
    if node.text is None:
        return False
    (low, high), place = node.text, (label.section, label.index, label.offset)
    if low != node.origin or label.section is not low.section:
        return False
    return low == place or low < place < high


def _is_at_start(label: Symbol, node: Node) -> bool:
    return (label.section, label.index, label.offset) == node.origin or not _is_own(label, node)


class _Writer:
    def __init__(self, code: Code, analysis: Analysis) -> None:
        self._code, self._analysis, self._nodes = code, analysis, list(code)
        starts = analysis.recorder.starts
        code.tables = code.tables or {start.section: Tables(start.section) for start in starts}
        self._copy = Copy(analysis.recorder.unit, starts, code.tables)
        self._stretches: list[Stretch] = []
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
            self._add_section(nodes, section.end)
        dropped = self._dropped()
        unit = self._copy.finish(dropped, keeps_order=True)
        copies = self._copy.symbols
        unit.symbols += [copies[each] for each in self._code.routines if each in copies]
        retired = self._code.dead | self._analysis.unwinding.empty_frames
        dead = {copies[each] for each in retired if each in copies}
        for section in unit.sections if dead else ():
            editor.retire_frames(section, dead.__contains__)
        return Written(unit, self._constraints(), copies, self._stretches)

    def _add_section(self, nodes: Iterator[Node], end: Place) -> None:
        unchanged, following = self._unchanged, None
        for node in nodes:
            text = node.text
            follows = text and text[0] is node.origin is following
            if follows and not node.labels and (not node.branch or self._is_as_read(node)):
                unchanged.append(node)  # Most nodes only make the slice before them longer.
            else:
                self._add(node)
            following = text[1] if text and unchanged else None
            if node.kind is EDGE and node.origin == end:
                break
        self._flush(with_end=True)

    def _label_of(self, node: Node, old: Value) -> Symbol:
        """A label at the start of a node: the one that the branch has, or else any that will do."""
        if isinstance(old, Symbol) and old in node.labels and _is_at_start(old, node):
            return old
        usable = [it for it in node.labels if _is_at_start(it, node)]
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
        inherited = [label for label in node.labels if not _is_own(label, node)]
        is_same = _is_in_place(node) and (not node.branch or self._is_as_read(node))
        if not (is_same and not inherited and unchanged and unchanged[-1].text[1] == node.origin):  # type: ignore[index]
            self._flush(with_end=False)
        for label in inherited:
            copy.label(label)
        if is_same:
            return unchanged.append(node)
        self._stretches.append(Stretch([node], copy.here()))
        value = self._values.get(node, node.value)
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

    def _is_as_read(self, node: Node) -> bool:
        assert node.origin is not None
        (section, index, _), value = node.origin, self._values.get(node, node.value)
        return section.sites[index] is node.branch and section.site_values[index] is value

    def _flush(self, with_end: bool) -> None:
        if not self._unchanged:
            return
        low, last = self._unchanged[0].origin, self._unchanged[-1].text
        assert low is not None and last is not None
        self._copy.take(low, last[1], with_end)
        section, index, offset = self._copy.here()
        index, offset = index - last[1].index, offset - last[1].offset
        place = Place(section, low.index + index, low.offset + offset)
        self._stretches.append(Stretch(self._unchanged.copy(), place))
        self._unchanged.clear()

    def _dropped(self) -> set[Symbol]:
        """The labels of what is gone, and the equates that depend on them."""
        recorder = self._analysis.recorder
        dropped = {label for section in recorder.graph.numbers for label in section.labels}
        dropped.difference_update(chain.from_iterable(map(attrgetter("labels"), self._nodes)))
        dropped |= self._code.dead
        equates = (each for each in recorder.unit.symbols if isinstance(each.value, Expr))
        labels_in = recorder.references.labels_in
        return dropped | {each for each in equates if not dropped.isdisjoint(labels_in(each))}

    def _constraints(self) -> Constraints:
        old = self._analysis.constraints
        kept = {node.origin for node in self._nodes if node.kind is WHOLE}
        whole = tuple(each for each in old.whole if each.low in kept)
        sites = {(it.low.section, n) for it in whole for n in range(it.low.index, it.high.index)}
        sizes = MappingProxyType({key: size for key, size in old.sizes.items() if key in sites})
        carried = self._copy.carry(replace(old, sizes=sizes, whole=whole))
        borders = self._borders()
        falls, openings = tuple(self._falls(borders)), tuple(self._openings(borders))
        return replace(carried, together=falls, openings=openings)

    def _borders(self) -> dict[Node, Place]:
        """The new places of the edges of sections, and of the nodes that nothing runs into."""
        found = {}
        for stretch in self._stretches:
            for node in stretch.nodes:
                if node.kind is EDGE or not node.before.passes:
                    sites, more = stretch.shift()
                    _, index, offset = node.origin or (None, 0, 0)
                    found[node] = Place(stretch.place.section, index + sites, offset + more)
        return found

    def _falls(self, borders: dict[Node, Place]) -> Iterator[KeepTogether]:
        """Each section's end that is run into stays right before whatever follows it."""
        for node, end in borders.items():
            if node.kind is EDGE and end.index >= 0 and node.before.passes:
                if node.passes:
                    yield KeepTogether(end, borders[node.after], _FALLS)
                elif self._ends_its_run(node):
                    yield KeepTogether(end, None, _FALLS)

    def _ends_its_run(self, end: Node) -> bool:
        assert end.origin is not None
        graph = self._analysis.graph
        last = graph.numbers[end.origin.section][-1]
        return last == graph.run_of(last)[-1]

    def _openings(self, borders: dict[Node, Place]) -> Iterator[Place]:
        """Data stays behind data, and a person's jump behind a jump, as the rows of a table do."""
        for node, place in borders.items():
            if node.kind is not EDGE:
                if not (self._may_be_a_row(node) and self._may_be_a_row(node.before)):
                    yield place

    def _may_be_a_row(self, node: Node) -> bool:
        if not node.origin or not _is_in_place(node):
            return False
        statement = self._analysis.graph.statements[self._analysis.graph.find(node.origin)]
        return statement.holds is Holds.DATA or (statement.is_jump and statement.is_handwritten)
