"""Deals clusters of blocks out to pages, so that most branches stay within one.

This is graph partitioning, by simulated annealing. The order within a page does not matter, so a
move costs a look-up in a table of how strongly each cluster is drawn to each page. A cluster may
also lie across the edge of a page, and then each end of a branch is counted where it falls.

No byte may be left empty, so every page must come out exactly full. A page that is not pays the
square of its error, at a rate that rises as the search cools, and each page has a price per byte
that follows its demand. Every state can be read as an order, so an error costs only a few branches.
"""

from __future__ import annotations

from collections.abc import Callable
from math import floor, log
from operator import eq
from random import Random

from spanfit.passes.reorder.graph import Graph

_FEWEST_STEPS, _MOST_STEPS, _RECOUNTED_ENDS = 12, 60, 300_000
"""The heat falls in steps, and each step recounts every branch."""
_COLD = 0.22
"""The heat at the end. It is the loss in bytes that is commonly accepted."""
_LOOSE, _TIGHT = 300, 8
"""The error in bytes that a page commonly has: at first, for a heat of 1, and at the end."""
_PRICE_GAIN = 0.6
_ACROSS = 0.06
"""The share of moves that lay a cluster across an edge."""
_CLASH = 3.0
"""What two clusters pay for lying across one edge, when the heat is 1."""


def deal(graph: Graph, hot: float, moves: int, rng: Random) -> list[int]:
    """A new order for the graph's blocks. The lower `hot` is, the more of the old one stays."""
    pages = _Pages(graph)
    steps = min(max(_RECOUNTED_ENDS // (len(graph.pages) + 1), _FEWEST_STEPS), _MOST_STEPS)
    for step in range(steps):
        progress = step / (steps - 1)
        heat = hot * (_COLD / hot) ** progress
        error = _LOOSE * hot * (_TIGHT / _LOOSE / hot) ** progress
        if step:
            pages.resize()
        pages.recount(heat / (2 * error * error))
        pages.anneal(moves // steps, heat, rng)
    return graph.blocks(pages.order())


class _Pages:
    def __init__(self, graph: Graph) -> None:
        self._bits, self._ends, self._longest = graph.bits, graph.ends, graph.longest
        self._places = list(graph.places)
        """Of a cluster that lies within a page, only the page counts."""
        self._sizes, self._end_pages = list(graph.sizes), list(graph.pages)
        self._start, self._count = graph.places[0], graph.count
        self._weights = [sum(weight for *_, weight in ends) for ends in graph.ends]
        self._sources = [[end[0] >> 1 for end in ends if not end[0] & 1] for ends in graph.ends]
        """The branches that start in each cluster."""
        self._given_sizes = graph.sizes
        """The offsets of the ends lie within these."""
        self._prices = [0.0] * self._count
        self._rate = 0.0
        self._fit()
        for ends, place, size in zip(self._ends, self._places, self._sizes):
            for number, offset, _, _ in ends:
                self._end_pages[number] = place + min(offset, size - 1) >> self._bits
        self._count_pulls()

    def recount(self, rate: float) -> None:
        """Work out afresh what each page holds, and what that costs."""
        self._homes = [-1] * len(self._sizes)
        """The page that holds all of a cluster, if one does."""
        self._members: list[list[int]] = [[] for _ in range(self._count)]
        self._crossings = [0] * self._count
        """How many clusters lie across the start of each page."""
        self._errors = [-float(1 << self._bits)] * self._count
        """The bytes too many in each page, plus as many as would cost its price."""
        for cluster in range(len(self._sizes)):
            self._occupy(cluster, 1)
        self._errors[0] += self._start
        self._errors[-1] -= sum(self._errors)  # The last page gets what is left.
        for page, error in enumerate(self._errors):
            self._prices[page] += self._rate * error * _PRICE_GAIN
            self._errors[page] += self._prices[page] / (2 * rate)
        self._rate = rate

    def resize(self) -> None:
        """Give the clusters the sizes that they have where they now are."""
        for cluster in self._fit():
            self._move_ends(cluster)

    def _fit(self) -> list[int]:
        """Return the clusters that are not, or were not, within one and the same page."""
        bits, pages, room = self._bits, self._end_pages, self._count << self._bits
        is_short = list(map(eq, pages[::2], pages[1::2])).__getitem__
        places, sizes, moved = self._places, self._sizes, []
        for cluster, longest in enumerate(self._longest):
            place = places[cluster]
            first, last = place >> bits, place + sizes[cluster] - 1 >> bits
            size = longest - sum(map(is_short, self._sources[cluster]))
            size = sizes[cluster] = min(max(size, 1), room)
            place = places[cluster] = min(first << bits if first == last else place, room - size)
            if not first == last == place >> bits == place + size - 1 >> bits:
                moved.append(cluster)
        return moved

    def _count_pulls(self) -> None:
        self._pulls = [[0] * self._count for _ in self._sizes]
        """What a cluster would save in each page, on branches to and from others."""
        self._outer_ends: list[list[tuple[int, int, int]]] = [[] for _ in self._sizes]
        """The ends of those branches: each one's offset, its other end, and its weight."""
        self._inner = [0] * len(self._sizes)
        """What it saves within itself, unless it lies across an edge."""
        self._inner_ends: list[list[tuple[int, int, int]]] = [[] for _ in self._sizes]
        """The two offsets and the weight of each of those branches."""
        for cluster, ends in enumerate(self._ends):
            before = 0
            for number, offset, other, weight in ends:
                if other != cluster:
                    self._outer_ends[cluster].append((offset, number ^ 1, weight))
                    if 0 <= (page := self._end_pages[number ^ 1]) < self._count:
                        self._pulls[cluster][page] += weight
                elif number & 1:
                    self._inner_ends[cluster].append((before, offset, weight))
                    self._inner[cluster] += weight
                before = offset

    def _occupy(self, cluster: int, sign: int) -> None:
        """Put a cluster in its place, or with -1 take it away."""
        place, size = self._places[cluster], self._sizes[cluster]
        first, last = place >> self._bits, place + size - 1 >> self._bits
        if first == last:
            self._errors[first] += sign * size
            (self._members[first].append if sign > 0 else self._members[first].remove)(cluster)
        else:
            for page, share in self._shares(place, size).items():
                self._errors[page] += sign * share
                self._crossings[page] += sign * (page > first)
        self._homes[cluster] = first if first == last else -1

    def _shares(self, place: int, size: int) -> dict[int, int]:
        """The bytes that a cluster has in each page, in order."""
        page, shares = place >> self._bits, {}
        while size > (share := (page + 1 << self._bits) - place):
            shares[page] = share
            page, place, size = page + 1, place + share, size - share
        shares[page] = size
        return shares

    def _move(self, cluster: int, place: int) -> None:
        self._occupy(cluster, -1)
        self._places[cluster] = place
        self._occupy(cluster, 1)
        self._move_ends(cluster)

    def _move_ends(self, cluster: int) -> None:
        bits, pages, pulls = self._bits, self._end_pages, self._pulls
        place, top = self._places[cluster], self._sizes[cluster] - 1
        for number, offset, other, weight in self._ends[cluster]:
            old, new = pages[number], place + (offset if offset < top else top) >> bits
            if old != new:
                pages[number] = new
                if other != cluster and other >= 0:
                    pull = pulls[other]
                    pull[old] -= weight
                    pull[new] += weight

    def anneal(self, moves: int, heat: float, rng: Random) -> None:
        """The common move, of a whole cluster to another page or for one there, is written out."""
        random, bits, count, rate = rng.random, self._bits, self._count, 2 * self._rate
        homes, sizes, pulls, errors = self._homes, self._sizes, self._pulls, self._errors
        all_ends, pages, members = self._ends, self._end_pages, self._members
        clusters, cold = float(len(sizes)), -heat
        for _ in range(moves):
            cluster, kind = floor(random() * clusters), random()
            home = homes[cluster]
            if home < 0 or kind < _ACROSS:
                self._try_anywhere(cluster, heat, random)
                continue
            chance, ends = random(), all_ends[cluster]
            if kind < 0.6 and ends:
                page = pages[ends[floor(random() * len(ends))][0] ^ 1]
            else:
                page = floor(chance * count)
            if page == home or not 0 <= page < count:
                continue
            pull, size = pulls[cluster], sizes[cluster]
            lost: float = pull[home] - pull[page]
            allowed = cold * log(1.0 - random())
            gap = errors[page] - errors[home]
            if lost + rate * size * (gap + size) <= allowed:
                self._move(cluster, page << bits)
            elif lost <= allowed + 1.0 and (there := members[page]):
                other = there[floor(random() * len(there))]
                pull, size = pulls[other], size - sizes[other]
                lost += pull[page] - pull[home] + rate * size * (gap + size)
                if lost <= allowed:
                    lost += 2 * sum([end[3] for end in ends if end[2] == other])
                    if lost <= allowed:
                        self._move(cluster, page << bits)
                        self._move(other, home << bits)

    def _try_anywhere(self, cluster: int, heat: float, random: Callable[[], float]) -> None:
        """A move from or to an edge. Most fail on a bound, before any end is looked at."""
        old, size, bits = self._places[cluster], self._sizes[cluster], self._bits
        place = self._propose(cluster, random)
        if place < 0 or place + size > self._count << bits:
            return
        changes, errors = self._shares(place, size), self._errors
        for page, share in self._shares(old, size).items():
            changes[page] = changes.get(page, 0) - share
        squares = [more * (2 * errors[page] + more) for page, more in changes.items()]
        allowed = -heat * log(1.0 - random())
        lost = self._rate * sum(squares) + self._clashes(old, place, size) * _CLASH / heat
        if lost - self._weights[cluster] > allowed:
            return
        lost += self._saved(cluster, old)
        last = place + max(size, self._given_sizes[cluster]) - 1 >> bits
        if last < self._count:
            most = sum(self._pulls[cluster][place >> bits : last + 1]) + self._inner[cluster]
            if lost - most > allowed:
                return
        if lost - self._saved(cluster, place) <= allowed:
            self._move(cluster, place)

    def _clashes(self, old: int, new: int, size: int) -> int:
        """How many more edges would have several clusters across them."""
        bits, crossings, more = self._bits, self._crossings, 0
        left = range((old >> bits) + 1, (old + size - 1 >> bits) + 1)
        for edge in range((new >> bits) + 1, (new + size - 1 >> bits) + 1):
            more += crossings[edge] > (edge in left)
        for edge in left:
            more -= crossings[edge] > 1
        return more

    def _propose(self, cluster: int, random: Callable[[], float]) -> int:
        bits, size = self._bits, self._sizes[cluster]
        old, kind = self._places[cluster], random()
        if self._homes[cluster] < 0 and kind < 0.5:
            return old + int((random() - 0.5) * random() ** 2 * 2 * size)
        if self._homes[cluster] < 0 and kind < 0.7:
            return floor(random() * self._count) << bits
        edge = (old >> bits) + (kind < 0.5) if random() < 0.6 else floor(random() * self._count)
        return (edge << bits) - 1 - floor(random() * (size - 1))

    def _saved(self, cluster: int, place: int) -> int:
        bits, pages, saved = self._bits, self._end_pages, 0
        if place >> bits == place + self._sizes[cluster] - 1 >> bits:
            return self._pulls[cluster][place >> bits] + self._inner[cluster]
        for offset, mate, weight in self._outer_ends[cluster]:
            if place + offset >> bits == pages[mate]:
                saved += weight
        for source, target, weight in self._inner_ends[cluster]:
            if place + source >> bits == place + target >> bits:
                saved += weight
        return saved

    def order(self) -> list[int]:
        """An edge will miss its place by a few bytes, so what has most to lose goes mid-page."""
        rows = []
        for page, members in enumerate(self._members):
            row = sorted(
                members, key=lambda each: (self._pulls[each][page] / self._sizes[each], each)
            )
            rows.append(row[1::2] + row[::2][::-1])
        across = [cluster for cluster, home in enumerate(self._homes) if home < 0]
        for cluster in sorted(across, key=self._places.__getitem__):
            rows[self._places[cluster] >> self._bits].append(cluster)
        return [cluster for row in rows for cluster in row]
