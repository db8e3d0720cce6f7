"""The CerCo cost map: the cycles of each pseudo-instruction, and the total between cost labels.

A cost label is passed whenever execution reaches its address. Its *block* is all that can run
from there until the next cost label, or until the function returns. A call is taken to return: it
adds what the callee runs before its own first cost label, and the block goes on after it. So the
cycles of a run are the sum of the blocks of the labels that it passed.

The walk follows the final machine code, so it sees the inside of a long conditional, the NOPs of
an alignment, and library code that has no source.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterable, Iterator
from functools import cache, cached_property, partial
from heapq import heappop, heappush
from itertools import count, pairwise, takewhile
from typing import TypeGuard

from spanfit.host.job import Job
from spanfit.model.classes import NamedTuple
from spanfit.model.constraints import Reason
from spanfit.model.evaluate import Evaluator, Sum
from spanfit.model.sites import Branch
from spanfit.model.stream import Section
from spanfit.model.target import Instruction, Timing
from spanfit.results.rows import (
    LONGEST_INSTRUCTION,
    Row,
    cycles_of,
    locate,
    rows_of,
    was_placed,
)

Address = tuple[Hashable, int]
"""A group, as in `spanfit.model.evaluate`, and an address in it."""


class CostPath(NamedTuple):
    """The cycles from a cost label to the label `to`, or to a return if that is None."""

    to: str | None
    least: int
    most: int | None


class Cost(NamedTuple):
    """The cycles of a cost label's block. If `most` is None, `unbounded` says why."""

    address: int
    least: int
    most: int | None
    paths: tuple[CostPath, ...]
    unbounded: str


class _Edge(NamedTuple):
    """`to` is a place, None for a return, or the reason why the walk cannot go on."""

    to: Address | str | None
    cycles: int
    callee: Address | str | None = None


class CostMap:
    """With no timing there are rows, but no cycles and no costs."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._rows = {each: list(rows_of(job, each)) for each in job.placed}
        self._code = _Code(job, job.target.timing, self._rows) if job.target.timing else None

    @cached_property
    def rows(self) -> dict[Section, list[Row]]:
        """By section. In a block, whatever other code leads to is decoded."""
        blocks = (row for rows in self._rows.values() for row in rows if row.kind == "block")
        if self._code is None or not any(blocks):
            return self._rows
        reached = self._code.reached()
        return {
            section: [part for row in rows for part in self._code.split(section, row, reached)]
            for section, rows in self._rows.items()
        }

    @cached_property
    def costs(self) -> dict[str, Cost]:
        """In the order of their definitions."""
        job, labels = self._job, self._job.unit.cost_labels.items()
        places = {name: job.locate(label) for name, label in labels if was_placed(job, label)}
        return _Blocks(self._code, places).costs() if self._code else {}


class _Code:
    """The program as a graph of machine instructions."""

    def __init__(self, job: Job, timing: Timing, rows: dict[Section, list[Row]]) -> None:
        self._job, self._timing, self._rows = job, timing, rows
        self._edges: dict[Address, list[_Edge]] = {}
        self._bytes: dict[Address, int] = {}
        self._targets: dict[Address, Address | str] = {}
        """By the place of an instruction's last byte, where that does not say where it goes."""
        self._entries: dict[Address, int] = {}
        """The size of each entry of a jump table."""
        for left in job.unresolved:
            last = job.span(left.section)[0] + left.offset + left.field.size - 1
            self._targets[self._group(left.section), last] = "code that a linker has yet to supply"
        self._evaluate = Evaluator(partial(locate, job))
        for section in sorted(rows, key=lambda section: section.overwrites):
            if section.has_bytes and section.space == "code":
                self._load(section)

    def edges(self, place: Address) -> list[_Edge]:
        if place not in self._edges:
            self._edges[place] = self._follow(place)
        return self._edges[place]

    def reached(self) -> set[Address]:
        """Every place that some statement of code leads to."""
        seen = {
            (self._group(section), row.address)
            for section, rows in self._rows.items()
            for row in rows
            if row.kind in ("code", "branch")
        }
        pending = list(seen)
        while pending:
            for edge in self.edges(pending.pop()):
                for place in (edge.to, edge.callee):
                    if isinstance(place, tuple) and place not in seen:
                        seen.add(place)
                        pending.append(place)
        return seen

    def split(self, section: Section, row: Row, reached: set[Address]) -> Iterator[Row]:
        """A block as its instructions and the bytes between them. Any other row as it is."""
        group, end = self._group(section), row.address + row.size
        done = row.address
        for address in range(done, end) if row.kind == "block" else ():
            is_new = address >= done and (group, address) in reached
            step = self._decode((group, address)) if is_new else None
            if step and address + step.size <= end:
                if done < address:
                    yield row._replace(address=done, size=address - done)
                cycles = cycles_of(self._timing, step)
                yield Row(address, step.size, "code", row.where, None, *cycles, (step,), True)
                done = address + step.size
        if done < end:
            yield row._replace(address=done, size=end - done)

    def _group(self, section: Section) -> Hashable:
        return section if self._job.placed[section].floating else None

    def _load(self, section: Section) -> None:
        job, group = self._job, self._group(section)
        code, start = job.contents[section], job.span(section)[0]
        for row in self._rows[section]:
            addresses = range(row.address, row.address + row.size * (row.kind != "gap"))
            self._bytes.update(((group, at), code[at - start]) for at in addresses)
            if row.site is None or not isinstance(section.sites[row.site], Branch):
                continue
            pin = job.pins.get((section, row.site))
            if pin and pin.cause.reason is Reason.TABLE:
                self._entries[group, row.address] = row.size
            if (group, addresses[-1]) in self._targets:
                if target := self._own_target(section, row.site):
                    self._targets[group, addresses[-1]] = target

    def _own_target(self, section: Section, index: int) -> Address | None:
        """In an object, a branch whose field is blank may well go to the same object."""
        result = self._evaluate(section.site_values[index])
        if isinstance(result, Sum) and (label := result.single()) and was_placed(self._job, label):
            group, address = self._job.locate(label)
            return group, address + result.constant
        return None

    def _decode(self, place: Address) -> Instruction | None:
        group, address = place
        places = ((group, address + offset) for offset in range(LONGEST_INSTRUCTION))
        code = bytes(map(self._bytes.__getitem__, takewhile(self._bytes.__contains__, places)))
        return self._timing.decode(code, address) if code else None

    def _follow(self, place: Address) -> list[_Edge]:
        group, address = place
        step = self._decode(place)
        if step is None:
            return [_Edge(f"{address:#x}, where there is no instruction", 0)]
        onward, away = cycles_of(self._timing, step)
        following = group, address + step.size
        if step.flow in ("next", "return"):
            return [_Edge(following if step.flow == "next" else None, onward)]
        if step.target is None and step.flow == "jump" and following in self._entries:
            return [_Edge(entry, away) for entry in self._table(following)]
        target: Address | str = f"a computed {step.flow} at {address:#x}"
        if step.target is not None:
            target = self._targets.get((group, address + step.size - 1), (group, step.target))
        if step.flow == "call":
            return [_Edge(following, away, target)]
        return [_Edge(target, away), *[_Edge(following, onward)] * (step.flow == "test")]

    def _table(self, place: Address) -> Iterator[Address]:
        while place in self._entries:
            yield place
            place = place[0], place[1] + self._entries[place]


class _Total(NamedTuple):
    least: int
    most: int | None
    unbounded: str = ""


_Node = Address | str | None
_Graph = dict[Address, list[_Edge]]


class _Blocks:
    def __init__(self, code: _Code, places: dict[str, Address]) -> None:
        self._code, self._places = code, places
        self._edges = cache(self._run_from)
        self._names: dict[_Node, list[str]] = {}
        for name, place in places.items():
            self._names.setdefault(place, []).append(name)
        self._callees: dict[_Node, _Total] = dict.fromkeys(self._names, _Total(0, 0))
        """What a call runs before the callee's first cost label, or else before it returns."""

    def costs(self) -> dict[str, Cost]:
        found = {}
        for names in self._names.values():
            place = self._places[names[0]]
            # Of several labels at one place, each leads straight to the next.
            for name, following in pairwise(names):
                found[name] = Cost(place[1], 0, 0, (CostPath(following, 0, 0),), "")
            found[names[-1]] = self._cost(place)
        return {name: found[name] for name in self._places}

    def _cost(self, place: Address) -> Cost:
        graph = self._explore(place)
        self._settle_callees(graph)
        total, ends = self._measure(place, graph)
        paths = tuple(
            CostPath(None if end is None else self._names[end][0], least, most)
            for end, (least, most, _) in ends.items()
            if not isinstance(end, str)
        )
        return Cost(place[1], total.least, total.most, paths, total.unbounded)

    def _is_inside(self, node: _Node) -> TypeGuard[Address]:
        return isinstance(node, tuple) and node not in self._names

    def _run_from(self, place: Address) -> list[_Edge]:
        """The edges at the end of a stretch with no choice in it, each with the whole's cycles."""
        spent, edges = 0, self._code.edges(place)
        # Ends: each step is to a higher address of the same group.
        while len(edges) == 1 and not edges[0].callee and self._is_inside(onward := edges[0].to):
            if onward[0] != place[0] or onward[1] <= place[1]:
                break
            spent, place, edges = spent + edges[0].cycles, onward, self._code.edges(onward)
        return [edge._replace(cycles=spent + edge.cycles) for edge in edges]

    def _explore(self, start: Address) -> _Graph:
        graph, pending = {start: self._edges(start)}, [start]
        while pending:
            for edge in graph[pending.pop()]:
                if self._is_inside(edge.to) and edge.to not in graph:
                    graph[edge.to] = self._edges(edge.to)
                    pending.append(edge.to)
        return graph

    def _settle_callees(self, graph: _Graph) -> None:
        """Depth first, with a stack of its own: calls may nest deeper than Python's do."""
        stack: list[tuple[Address | None, _Graph, Iterator[Address]]] = [
            (None, graph, _calls(graph))
        ]
        # Ends: a callee is pushed only once.
        while stack:
            entry, body, calls = stack[-1]
            if callee := next((each for each in calls if each not in self._callees), None):
                why = f"a recursive call to {callee[1]:#x} that passes no cost label"
                self._callees[callee] = _Total(0, None, why)
                stack.append((callee, inner := self._explore(callee), _calls(inner)))
            else:
                stack.pop()
                if entry:
                    self._callees[entry] = self._measure(entry, body)[0]

    def _weight(self, edge: _Edge) -> _Total:
        if edge.callee is None:
            return _Total(edge.cycles, edge.cycles)
        least, most, why = self._callees.get(edge.callee) or (0, None, str(edge.callee))
        return _Total(edge.cycles + least, None if most is None else edge.cycles + most, why)

    def _measure(self, start: Address, graph: _Graph) -> tuple[_Total, dict[_Node, _Total]]:
        """The whole block, and each way out of it."""
        ordered = self._in_order(start, graph)
        least, most = self._shortest(start, graph), self._longest(start, graph, ordered)
        ends = {end: _Total(cycles, most.get(end)) for end, cycles in least.items()}
        reasons = [end for end in ends if isinstance(end, str)]
        reasons += (self._weight(edge).unbounded for edges in graph.values() for edge in edges)
        why = next(filter(None, reasons), "")
        if loop := self._loop(graph, set(ordered)):
            why = f"a loop at {loop[1]:#x} that passes no cost label"
        largest = None if why else max(most[end] or 0 for end in ends)
        return _Total(min(least.values(), default=0), largest, why), ends

    def _shortest(self, start: Address, graph: _Graph) -> dict[_Node, int]:
        """To each way out, nearest first, by Dijkstra's method."""
        ends: dict[_Node, int] = {}
        order, done = count(), set[_Node]()
        heap: list[tuple[int, int, _Node, bool]] = [(0, next(order), start, False)]
        while heap:
            spent, _, node, is_end = heappop(heap)
            if is_end:
                ends.setdefault(node, spent)
            elif isinstance(node, tuple) and node not in done:
                done.add(node)
                for edge in graph[node]:
                    total = spent + self._weight(edge).least
                    heappush(heap, (total, next(order), edge.to, not self._is_inside(edge.to)))
        return ends

    def _in_order(self, start: Address, graph: _Graph) -> list[Address]:
        """Each place after all that lead to it. What is in a loop, or after one, is left out."""
        edges = (edge for each in graph.values() for edge in each)
        waiting = Counter(edge.to for edge in edges if self._is_inside(edge.to))
        ordered = [] if waiting[start] else [start]
        for place in ordered:
            for edge in graph[place]:
                if self._is_inside(edge.to):
                    waiting[edge.to] -= 1
                    ordered += [] if waiting[edge.to] else [edge.to]
        return ordered

    def _longest(
        self, start: Address, graph: _Graph, ordered: list[Address]
    ) -> dict[_Node, int | None]:
        """To each way out. None where there is no bound."""
        inside: dict[_Node, int | None] = {start: 0}
        ends: dict[_Node, int | None] = {}
        for place in ordered:
            for edge in graph[place]:
                table = inside if self._is_inside(edge.to) else ends
                spent, step, known = inside[place], self._weight(edge).most, table.get(edge.to, 0)
                if spent is None or step is None or known is None:
                    table[edge.to] = None
                else:
                    table[edge.to] = max(known, spent + step)
        for place in graph.keys() - ordered:
            ends.update((edge.to, None) for edge in graph[place] if not self._is_inside(edge.to))
        return ends

    def _loop(self, graph: _Graph, ordered: set[Address]) -> Address | None:
        """The lowest place of some loop, if there is one."""
        left = [place for place in graph if place not in ordered]
        if not left:
            return None
        before = {to: at for at in left for to, _, _ in graph[at] if self._is_inside(to)}
        # Ends: each place that is left has one before it, so going back must come round.
        trail, place = dict[Address, int](), left[0]
        while place not in trail:
            trail[place], place = len(trail), before[place]
        return min(list(trail)[trail[place] :], key=lambda each: each[1])


def _calls(graph: _Graph) -> Iterator[Address]:
    callees: Iterable[_Node] = (edge.callee for edges in graph.values() for edge in edges)
    return (callee for callee in callees if isinstance(callee, tuple))
