"""The pass "merge-tails": blocks that end alike share one ending.

    a: x; y; z; ret                 a: x; b1: y; z; ret
    b: w; y; z; ret    becomes      b: w; jmp b1

A *tail* is the last nodes before a jump or a return, as far back as each has a twin. The longest
tails are looked at first, and stay. Each later one gives way to twins that have stayed, from the
node at which that saves most. An equal function is a tail that reaches back to its entry.
"""

from __future__ import annotations

from bisect import bisect_left, insort
from collections.abc import Iterator
from operator import attrgetter

from spanfit.passes.pack import thread, twins
from spanfit.passes.pack.code import Code, Node

_address = attrgetter("address")


def merge_tails(code: Code, wanted: int | None) -> None:
    """Stop once about `wanted` bytes have been saved."""
    _Merger(code).run(wanted)


class _Merger:
    def __init__(self, code: Code) -> None:
        self._code, self._classes = code, twins.classes(code)
        self._staying: dict[int, list[Node]] = {}
        """By class, in the order of their addresses."""
        self._limits: dict[int, tuple[bool, int]] = {}

    def run(self, wanted: int | None) -> None:
        code, saved = self._code, 0.0
        tails = sorted(self._tails(), key=lambda tail: -sum(node.size for node in tail))
        in_tails = {node for tail in tails for node in tail}
        self._keep([node for node in self._classes if node not in in_tails])
        for tail in tails:
            gain, count, needs_jump = self._best_cut(tail)
            if count and (wanted is None or saved < wanted):
                saved += gain
                self._replace(tail[:count], needs_jump)
            self._keep([node for node in tail if not (node.is_removed or node.is_jump)])
        for number, (is_shareable, heat) in self._limits.items():
            for node in self._staying[number]:
                node.is_shareable, node.heat = (
                    node.is_shareable and is_shareable,
                    max(node.heat, heat),
                )
        code.sweep()
        thread.tidy(code)

    def _tails(self) -> Iterator[list[Node]]:
        """Each from its last node backwards."""
        for last in self._code:
            if not last.passes and (last.is_jump or last in self._classes):
                tail = [last]
                while (
                    tail[-1].before.passes
                    and tail[-1].before in self._classes
                    and not tail[-1].is_entered
                ):
                    tail.append(tail[-1].before)
                yield tail

    def _keep(self, nodes: list[Node]) -> None:
        for node in nodes:
            insort(self._staying.setdefault(self._classes[node], []), node, key=_address)

    def _twin(self, node: Node, near: Node) -> Node | None:
        """The node that can stand in for one, and is nearest to another."""
        if node.is_jump:
            return node.target
        staying = self._staying.get(self._classes[node], [])
        after = bisect_left(staying, near.address, key=_address)
        around = staying[max(after - 1, 0) : after + 1]
        return min(around, key=lambda each: abs(each.address - near.address), default=None)

    def _best_cut(self, tail: list[Node]) -> tuple[float, int, bool]:
        """The bytes saved, the number of nodes that go, and whether a jump takes their place."""
        code, best = self._code, (0.0, 0, False)
        saved, inside, growth = 0.0, set[Node](), dict[Node, float]()
        for count, node in enumerate(tail, 1):
            twin = self._twin(node, node)
            if twin is None or twin is node:
                break
            inside.add(node)
            saved += node.size + growth.pop(node, 0)
            options = [(saved - code.cost(code.jump, node, twin), count, True)]
            for source in (each for each in node.sources if each not in inside):
                growth[source] = self._growth(source, node)
                saved -= growth[source]
            if node.is_only_branched_to:
                options.append((saved, count, False))
            if not node.is_jump:
                best = max(best, *options, key=lambda option: option[0])
        return best

    def _growth(self, source: Node, node: Node) -> float:
        twin = self._twin(node, source)
        assert twin is not None
        return min(self._code.cost_of_retargeting(source, twin), self._code.top)

    def _replace(self, nodes: list[Node], needs_jump: bool) -> None:
        """They are in reverse order. If there is to be a jump, the last of them becomes that."""
        code = self._code
        for node in nodes:
            if not node.is_jump:
                self._restrict(node)
            twin = self._twin(node, node)
            if needs_jump and node is nodes[-1]:
                code.make_branch(node, code.jump, twin)
            else:
                for source in list(node.sources):
                    code.retarget(source, self._twin(node, source))
                code.remove(node, twin)

    def _restrict(self, gone: Node) -> None:
        """Any of its twins may now run in the place of a node, and so may do only what it may."""
        number = self._classes[gone]
        is_shareable, heat = self._limits.get(number, (True, 0))
        self._limits[number] = is_shareable and gone.is_shareable, max(heat, gone.heat)
