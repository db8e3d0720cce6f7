"""What an order of the blocks costs.

The problem of the order given is cut where the blocks are, and its pieces are put together again.
That needs no copy of the program, and a strategy's quick layout then gives the size.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise
from operator import add
from typing import NamedTuple

from spanfit.model.layout import AlignTo, FillTo, Limit, Problem, distances
from spanfit.model.target import Anywhere, Form, Relative, SamePage
from spanfit.passes.displacement import auto
from spanfit.passes.displacement.search import settle

_OUT_OF_REACH = 12
"""What the searches charge for a branch that no form of its own can make."""


class Costs(NamedTuple):
    """A branch's size when its target is `low..high` from its first byte, else when the target is
    in the page of the place `point` bytes on, and else."""

    low: int
    high: int
    near: int
    point: int
    paged: int
    far: int


class Edge(NamedTuple):
    """A branch whose size an order can change. Each end is so many bytes into a block."""

    source: int
    start: int
    target: int
    end: int
    costs: Costs
    size: int


@dataclass
class Measured:
    """An order with its layout. The tables are by block, and have one more entry: a block of no
    size at address 0, into which every branch to a number goes."""

    order: list[int]
    rank: settle.Rank
    starts: list[int]
    sizes: list[int]
    edges: list[Edge]


@cache
def _costs(forms: tuple[Form, ...]) -> Costs:
    far = forms[-1].size + _OUT_OF_REACH * (not isinstance(forms[-1].reach, Anywhere))
    near = next((form for form in forms if isinstance(form.reach, Relative)), None)
    page = next((form for form in forms if isinstance(form.reach, SamePage)), None)
    low, high = distances(near) if near else (1, 0)
    paged = (page.size - page.back, page.size) if page else (0, far)
    return Costs(low, high, near.size if near else far, *paged, far)


class Model:
    def __init__(
        self, problem: Problem, cuts: Sequence[tuple[int, int]], owners: Sequence[int]
    ) -> None:
        """A cut is the site and the offset at which a block starts. `owners` has the block that
        each site's target is in, which for a number is the one past the last."""
        self._problem, self._owners = problem, owners
        self._cuts = [*cuts, (len(problem), problem.fixed_bytes)]
        self._homes = [
            block
            for block, ((first, _), (stop, _)) in enumerate(pairwise(self._cuts))
            for _ in range(first, stop)
        ]
        self._variable = [
            (site, self._homes[site], owners[site], _costs(forms))
            for site, forms in enumerate(problem.forms)
            if len(forms) > 1 or not isinstance(forms[0].reach, Anywhere)
        ]
        reaches = (form.reach for forms in problem.kinds for form in forms)
        self.page_bits = min((r.bits for r in reaches if isinstance(r, SamePage)), default=None)
        aligns = (pad for pad in problem.pads.values() if isinstance(pad, AlignTo))
        self.has_padding = any(pad.emitted and pad.boundary > 2 for pad in aligns)

    def __len__(self) -> int:
        """The sites, which is what the time to measure an order goes with."""
        return len(self._problem)

    def measure(self, order: Sequence[int]) -> Measured:
        cuts = self._cuts
        site_moves, byte_moves = self._moves(order)
        problem = self._permute(order, site_moves, byte_moves)
        rank, layout = settle.repick(problem, settle.grow(problem, auto.floor(problem)))
        shift = layout.shift
        starts, sizes = [0] * len(cuts), [0] * len(cuts)
        for block, ((first, low), (stop, high)) in enumerate(pairwise(cuts)):
            before, after = shift[first + site_moves[block]], shift[stop + site_moves[block]]
            starts[block] = low + byte_moves[block] + before
            sizes[block] = high - low + after - before
        edges, offsets, anchors, deltas = [], problem.offsets, problem.anchors, problem.deltas
        for site, source, target, costs in self._variable:
            moved = site + site_moves[source]
            start = offsets[moved] + shift[moved] - starts[source]
            end = deltas[moved] + shift[anchors[moved]] - starts[target]
            if source != target or not costs.low <= end - start <= costs.high:
                size = shift[moved + 1] - shift[moved]
                edges.append(Edge(source, start, target, end, costs, size))
        return Measured(list(order), rank, starts, sizes, edges)

    def _moves(self, order: Sequence[int]) -> tuple[list[int], list[int]]:
        """By how many sites, and by how many fixed bytes, each block moves."""
        site_moves, byte_moves = [0] * len(self._cuts), [0] * len(self._cuts)
        sites = offset = 0
        for block in order:
            (first, low), (stop, high) = self._cuts[block : block + 2]
            site_moves[block], byte_moves[block] = sites - first, offset - low
            sites, offset = sites + stop - first, offset + high - low
        return site_moves, byte_moves

    def _permute(
        self, order: Sequence[int], site_moves: list[int], byte_moves: list[int]
    ) -> Problem:
        """A limit on a run stays as it is: the run still ends after as many sites and bytes."""
        old, cuts, homes, owners = self._problem, self._cuts, self._homes, self._owners
        sites = [site for block in order for site in range(cuts[block][0], cuts[block + 1][0])]
        pads = {}
        for site, pad in old.pads.items():
            more, bytes_more = site_moves[homes[site]], byte_moves[homes[site]]
            if isinstance(pad, FillTo) and pad.anchor:
                pad = replace(pad, anchor=pad.anchor + more, delta=pad.delta + bytes_more)
            pads[site + more] = pad
        limits = [
            Limit(*map(add, limit, (site_moves[home], byte_moves[home]) * 2))
            if limit.anchor
            else limit
            for limit in old.limits
            for home in [homes[min(limit.index, len(old) - 1)]]
        ]
        return Problem(
            tuple([old.offsets[site] + byte_moves[homes[site]] for site in sites]),
            tuple([old.forms[site] for site in sites]),
            tuple([old.anchors[site] + site_moves[owners[site]] for site in sites]),
            tuple([old.deltas[site] + byte_moves[owners[site]] for site in sites]),
            dict(sorted(pads.items())),
            tuple(limits),
            old.fixed_bytes,
        )
