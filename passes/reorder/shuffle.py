"""Improves an order of clusters at its true addresses, by exchanging short runs of them.

An exchange shifts all that lies between the two runs, but only what that carries over the edge of
a page can matter. So a move looks at the runs themselves, and at a few bytes around each edge.
"""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from itertools import accumulate
from math import floor, log
from random import Random

from spanfit.passes.reorder.graph import Graph

_OVERHEAD = 40
"""What a move costs beside the ends that it looks at, counted in ends."""

_Move = tuple[int, int, int, int]
"""The clusters in `i:j` change places with those in `k:l`. Either run may be empty."""


def shuffle(graph: Graph, heat: float, work: int, rng: Random) -> list[int]:
    """The best order of the blocks that is met while `work` ends are looked at."""
    row = _Row(graph)
    best, least, cost = row.order, 0, 0
    while row.work < work:
        move = row.propose(rng)
        changes = row.changes(move)
        lost = row.lost(changes)
        if lost <= 0 or lost <= -heat * log(1 - rng.random()):
            row.make(move, changes)
            cost += lost
            if cost <= least:
                best, least = row.order, cost
    return graph.blocks(best)


class _Row:
    def __init__(self, graph: Graph) -> None:
        self._graph, self._pages = graph, list(graph.pages)
        self.order = list(range(len(graph.sizes)))
        self._starts = list(accumulate(graph.sizes, initial=graph.places[0]))
        self._ends = [[end[:2] for end in ends] for ends in graph.ends]
        """The number and the offset of each."""
        self.work = 0

    def propose(self, rng: Random) -> _Move:
        random, order, starts, bits = rng.random, self.order, self._starts, self._graph.bits
        count = len(order)
        low = floor(random() * count)
        high = min(low + 1 + floor(random() ** 4 * 6), count)
        ends, kind = self._graph.ends[order[low]], random()
        if kind < 0.25:
            goal = max(min(low + int((random() - 0.5) * 12), count), 0)
        elif kind < 0.75 and ends:
            page = self._pages[ends[floor(random() * len(ends))][0] ^ 1]
            goal = min(bisect_left(starts, (page + random()) * (1 << bits)), count)
        else:
            goal = floor(random() * (count + 1))
        stop = goal
        if random() < 0.8:  # Take as many bytes from there, so that little else moves.
            wanted = starts[goal] + starts[high] - starts[low]
            stop = min(bisect_left(starts, wanted, goal), count)
            stop -= stop > goal and starts[stop] - wanted > wanted - starts[stop - 1]
        if goal >= high:
            return low, high, goal, stop
        return min(goal, low), min(stop, low), low, high

    def changes(self, move: _Move) -> dict[int, int]:
        """The new page of each end that would get one."""
        i, j, k, m = move
        order, starts, pages = self.order, self._starts, self._pages
        bits, ends = self._graph.bits, self._ends
        between = starts[m] - starts[k] - starts[j] + starts[i]
        runs = [(i, j, starts[m] - starts[j]), (k, m, starts[i] - starts[k])]
        if between and j < k:
            behind, ahead = (between, 0) if between > 0 else (0, -between)
            done = j
            for page in range((starts[j] - ahead >> bits) + 1, (starts[k] + behind >> bits) + 1):
                first = max(bisect_right(starts, (page << bits) - behind, j, k) - 1, done)
                done = bisect_left(starts, (page << bits) + ahead, first, k)
                runs.append((first, done, between))
        changes, work = {}, _OVERHEAD
        for first, stop, distance in runs:
            for position in range(first, stop):
                place, its_ends = starts[position] + distance, ends[order[position]]
                work += 2 + len(its_ends)
                for number, offset in its_ends:
                    if place + offset >> bits != pages[number]:
                        changes[number] = place + offset >> bits
        self.work += work
        return changes

    def lost(self, changes: dict[int, int]) -> int:
        pages, weights, lost = self._pages, self._graph.weights, 0
        for number, page in changes.items():
            mate = number ^ 1
            if mate not in changes:
                if page == pages[mate]:
                    lost -= weights[number]
                elif pages[number] == pages[mate]:
                    lost += weights[number]
            elif number & 1:
                lost += weights[number] * ((pages[number] == pages[mate]) - (page == changes[mate]))
        return lost

    def make(self, move: _Move, changes: dict[int, int]) -> None:
        i, j, k, m = move
        old, starts = self.order, self._starts
        moved = old[k:m] + old[j:k] + old[i:j]
        self.order = old[:i] + moved + old[m:]
        starts[i : m + 1] = accumulate(map(self._graph.sizes.__getitem__, moved), initial=starts[i])
        for number, page in changes.items():
            self._pages[number] = page
        self.work += (m - i) // 4
