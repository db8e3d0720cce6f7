"""The pass "outline": a run of instructions that is repeated becomes one shared routine.

    x; y; z; ...  x; y; z; ...     becomes    call s; ...  call s; ...    s: x; y; z; ret
    x; y; call f; ...  x; y; call f; ...      call s; ...  call s; ...    s: x; y; jmp f

A routine calls nothing and leaves the stack alone, so it adds one return address to the stack,
and never more. Code that is there already serves as the routine if it ends in the right way.

`repeats.py` finds the candidates. Taking one spoils those that overlap it, and makes new ones that
end in the new call. So each round takes only the best, and then looks again.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Hashable, Iterator
from dataclasses import replace
from heapq import heapify, heappop, heappush
from itertools import accumulate
from typing import NamedTuple

from spanfit.host import progress
from spanfit.passes.pack.code import SHORT_REACH, Code, Kind, Node
from spanfit.passes.pack.repeats import repeats

_LONGEST = 64
_SHARE_OF_THE_BEST = 0.5
"""A round takes the candidates that save at least this share of what its best one saves."""
_LEAST_GAIN = 0.5
_BYTES_FOR_A_LOOP = 0.25
"""What a new call has to save for each loop that it is in."""


class _Plan(NamedTuple):
    gain: float
    length: int
    sites: list[int]
    body: int | None
    """The position of code that can serve as the routine."""


def outline(code: Code, wanted: int | None) -> None:
    """Stop once about `wanted` bytes have been saved."""
    homes, saved = _Homes(code), 0.0
    # Ends: each round saves bytes.
    while gain := _Round(code, homes).run(None if wanted is None else wanted - saved):
        saved += gain
        progress.show(f"packing: about {saved:,.0f} bytes saved by shared routines so far")


class _Round:
    def __init__(self, code: Code, homes: _Homes) -> None:
        self._code, self._homes = code, homes
        self._nodes: list[Node] = []
        self._tokens: list[int] = []
        self._stops: list[int] = []
        """For each position, the one before which any run from there has to end."""
        numbers: dict[Hashable, int] = {}
        for run in self._runs():
            self._nodes += run
            self._tokens += [numbers.setdefault(self._token(it), len(numbers)) for it in run]
            self._stops += [len(self._nodes)] * len(run)
        self._call_size = code.cost_between(code.call, 0, None)
        sizes = (self._call_size if node.branch else node.size for node in self._nodes)
        self._sizes = list(accumulate(sizes, initial=0.0))
        self._is_taken = bytearray(len(self._nodes))

    def _runs(self) -> Iterator[list[Node]]:
        """The longest stretches that are entered only at their start. A branch ends one."""
        run: list[Node] = []
        for node in self._code:
            is_plain = (
                node.is_shareable
                or node.is_shared
                or (bool(run) and node.flow == "jump" and node.branch is not None)
            )
            is_plain = is_plain and node.group in self._homes.spots
            if run and (
                not is_plain
                or run[-1].branch
                or node.is_entered
                or (node.sources and not node.is_shared)
            ):
                yield run
                run = []
            if is_plain:
                run.append(node)
        yield run

    def _token(self, node: Node) -> Hashable:
        """A jump counts as the call that it can stand for at the end of a routine.

        Code may be both a function and a shared routine, and a call is of one or of the other.
        """
        if not node.branch:
            return node.group, node.key
        return node.group, node.target or node.value, node.value in self._code.routines

    def run(self, wanted: float | None) -> float:
        """Each candidate waits under the most that it could save, until it comes to the top."""
        sizes, found = self._sizes, repeats(self._tokens, self._stops, _LONGEST)
        heap = [
            (-each * (len(starts) - 1), number, length, starts)
            for number, (length, starts) in enumerate(found)
            if (each := sizes[starts[0] + length] - sizes[starts[0]] - self._call_size) > 0
        ]
        heapify(heap)
        saved, least = 0.0, _LEAST_GAIN
        while heap and -heap[0][0] >= least and (wanted is None or saved < wanted):
            rank, number, length, starts = heappop(heap)
            plan = self._plan(length, starts)
            if plan.gain < -rank:
                heappush(heap, (-plan.gain, number, length, starts))
            else:
                self._apply(plan)
                least = max(least, plan.gain * _SHARE_OF_THE_BEST)
                saved += plan.gain
        return saved

    def _plan(self, length: int, starts: list[int]) -> _Plan:
        nodes, first = self._nodes, starts[0]
        size = self._sizes[first + length] - self._sizes[first]
        each = size - self._call_size
        starts = [it for it in starts if self._is_taken.find(1, it, it + length) < 0]
        bodies = [it for it in starts if self._ends_a_routine(nodes[it + length - 1])]
        body = max(bodies, key=lambda it: nodes[it].is_shared, default=None)
        sites, free = [], 0
        for start in starts:
            is_apart = start >= free and (body is None or abs(start - body) >= length)
            if (
                is_apart
                and all(it.is_shareable for it in nodes[start : start + length])
                and each > _BYTES_FOR_A_LOOP * nodes[start].heat
            ):
                sites.append(start)
                free = start + length
        ending = 0 if nodes[first + length - 1].branch else len(self._code.isa.return_code)
        return _Plan(
            each * len(sites) - (size + ending if body is None else 0), length, sites, body
        )

    def _ends_a_routine(self, last: Node) -> bool:
        if last.branch:
            return last.flow == "jump"
        return last.after.key == (self._code.isa.return_code, ())

    def _apply(self, plan: _Plan) -> None:
        code, nodes, length = self._code, self._nodes, plan.length
        if plan.body is None:
            body = self._new_routine(plan)
        else:
            body = nodes[plan.body : plan.body + length]
            self._is_taken[plan.body : plan.body + length] = b"\1" * length
        for node in body:
            node.is_shareable, node.is_shared = False, node.flow != "jump"
        entry = code.entry_of_routine(body[0])
        for start in plan.sites:
            self._is_taken[start : start + length] = b"\1" * length
            for node in nodes[start + 1 : start + length]:
                code.remove(node)
            code.make_branch(nodes[start], code.call, body[0], entry)
            nodes[start].is_shareable = True

    def _new_routine(self, plan: _Plan) -> list[Node]:
        code, model = self._code, self._nodes[plan.sites[0] : plan.sites[0] + plan.length]
        last = model[-1]
        body = [
            replace(
                it, origin=None, labels=(), sources={}, target=None, is_entered=False, is_root=False
            )
            for it in model
        ]
        goal = last.target
        if goal and goal.is_shared and not goal.before.passes:
            del body[-1]
            spot = goal.before
        else:
            spot = self._homes.near(self._nodes[plan.sites[len(plan.sites) // 2]])
            if last.branch:
                code.make_branch(body[-1], code.jump, goal, last.value)
            else:
                key = code.isa.return_code, ()
                body.append(
                    Node(
                        Kind.INSTRUCTION,
                        last.where,
                        last.group,
                        flow="return",
                        passes=False,
                        key=key,
                        size=len(key[0]),
                    )
                )
        for node in reversed(body):
            node.address = spot.address
            code.insert(node, spot)
        return [node for node in body if node.flow != "return"]


class _Homes:
    """The places where a routine can go: behind code that does not run on, between functions."""

    def __init__(self, code: Code) -> None:
        nodes = list(code)
        positions, spans = {node: n for n, node in enumerate(nodes)}, [0] * (len(nodes) + 1)
        for node in nodes:
            for goal in (node.target if node.flow != "call" else None, *node.close):
                if goal and abs(goal.address - node.address) < 2 * SHORT_REACH + node.size:
                    spans[min(positions[node], positions[goal])] += 1
                    spans[max(positions[node], positions[goal])] -= 1
        ends = [
            (node, depth)
            for node, depth in zip(nodes, accumulate(spans))
            if not node.passes and node.kind is not Kind.EDGE
        ]
        least: dict[Hashable, int] = {}
        for node, depth in ends:
            least[node.group] = min(least.get(node.group, depth), depth)
        self.spots: dict[Hashable, list[Node]] = {}
        for node, depth in sorted(ends, key=lambda end: end[0].address):
            if depth == least[node.group]:
                self.spots.setdefault(node.group, []).append(node)

    def near(self, caller: Node) -> Node:
        spots = self.spots[caller.group]
        after = bisect_left(spots, caller.address, key=lambda spot: spot.address)
        return min(
            spots[max(after - 1, 0) : after + 1], key=lambda it: abs(it.address - caller.address)
        )
