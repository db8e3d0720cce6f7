"""Clusters of blocks, and the branches between them that are shorter within a page."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from spanfit.passes.reorder.model import Measured
from spanfit.passes.reorder.nearby import is_near

End = tuple[int, int, int, int]
"""One end of a branch: its number, its offset, the cluster of the other end, and its weight.

The source has an even number, and its target the next. A cluster of -1 is code that does not move.
It is a plain tuple because the searches unpack millions, and a named one is much slower at that.
"""


class Graph:
    """Addresses count from the start of the page in which the first cluster starts."""

    def __init__(self, measured: Measured, clusters: Sequence[list[int]], bits: int) -> None:
        """The clusters follow each other in the measured order."""
        self.bits, self._clusters = bits, clusters
        base = measured.starts[clusters[0][0]] >> bits << bits
        self.places = [measured.starts[cluster[0]] - base for cluster in clusters]
        self.sizes = [sum(measured.sizes[block] for block in each) or 1 for each in clusters]
        self.count = (self.places[0] + sum(self.sizes) - 1 >> bits) + 1
        """Of pages."""
        self.longest = list(self.sizes)
        """The sizes with every branch in question out of its page."""
        self.ends: list[list[End]] = [[] for _ in clusters]
        self.pages: list[int] = []
        """Of each end, by its number."""
        self.weights: list[int] = []
        self._read_edges(measured, base)

    def blocks(self, order: Iterable[int]) -> list[int]:
        return [block for cluster in order for block in self._clusters[cluster]]

    def has_more_to_save(self) -> bool:
        return self.pages[::2] != self.pages[1::2]

    def _read_edges(self, measured: Measured, base: int) -> None:
        homes = {block: number for number, each in enumerate(self._clusters) for block in each}
        starts, places, sizes, pages = measured.starts, self.places, self.sizes, self.pages
        for edge in measured.edges:
            source, target = homes.get(edge.source, -1), homes.get(edge.target, -1)
            costs = edge.costs
            weight = costs.far - costs.paged
            if not weight or (source == target and (source < 0 or is_near(edge, starts))):
                continue
            point = starts[edge.source] + edge.start + costs.point - base
            goal = starts[edge.target] + edge.end - base
            for cluster, address, other in ((source, point, target), (target, goal, source)):
                if cluster >= 0:
                    offset = address - places[cluster]
                    if not 0 <= offset < sizes[cluster]:
                        offset = 0 if offset < 0 else sizes[cluster] - 1
                    self.ends[cluster].append((len(pages), offset, other, weight))
                pages.append(address >> self.bits)
            self.weights += weight, weight
            if source >= 0:
                self.longest[source] += 1 + costs.paged - edge.size
