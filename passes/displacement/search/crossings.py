"""Narrows the bounds of dense code by what the edges of its pages must cost.

While an edge may fall anywhere among many branches, none of them is sure to cross it, and so no
form can be dropped. But wherever it falls, some do cross. The fewest bytes that this can cost push
all later code up, and leave all earlier code less room under the ceiling.

Places are given here as if every branch had its smallest form. Growth keeps them in order, so an
edge falls at one such place, and cuts off exactly the branches that span it.
"""

from __future__ import annotations

from bisect import bisect, bisect_left
from collections import Counter
from collections.abc import Iterator
from itertools import accumulate, pairwise

from spanfit.model.classes import NamedTuple
from spanfit.model.layout import Problem
from spanfit.model.target import SamePage
from spanfit.passes.displacement.search.bounds import Bounds, size_sums

_PASSES = 3


class _Span(NamedTuple):
    """A branch that grows by `cost` bytes if a page starts in `first + 1 .. last`."""

    first: int
    last: int
    cost: int
    site: int


def narrowed(problem: Problem, bounds: Bounds) -> Bounds:
    """Bounds that hold only for layouts in which every branch reaches. `bounds` are `tight`."""
    reaches = (form.reach for forms in problem.kinds for form in forms)
    sizes = {reach.bits for reach in reaches if isinstance(reach, SamePage)}
    if len(sizes) != 1:
        return bounds
    page, most = 1 << sizes.pop(), size_sums(problem, bounds).high
    result = Bounds(list(bounds.low), list(bounds.high))
    for pad, end in pairwise([*problem.pads, len(problem)]):
        sites = range(pad + 1, end)
        if spans := sorted(_spans(problem, sites, page, bounds.low, most)):
            for _ in range(_PASSES):
                costs = list(_edge_costs(problem, sites, page, spans, bounds.low, result))
                _apply(sites, costs, bounds.low, bounds.high[end], result)
    return result


def _spans(
    problem: Problem, sites: range, page: int, low: list[int], most: list[int]
) -> Iterator[_Span]:
    """The branches whose smallest form needs a page, if they are too short to cross two edges."""
    offsets = problem.offsets
    for site in sites:
        (form, *others), anchor = problem.forms[site], problem.anchors[site]
        if not (isinstance(form.reach, SamePage) and others and sites.start < anchor < sites.stop):
            continue
        delta, point = problem.deltas[site], offsets[site] + low[site] + form.size - form.back
        if offsets[anchor - 1] <= delta <= offsets[anchor] and 0 <= form.back <= form.size:
            first, last = sorted((point, delta + low[anchor]))
            start, end = min(site, anchor), max(site + 1, anchor)
            if last - first + most[end] - most[start] - (low[end] - low[start]) < page:
                yield _Span(first, last, others[0].size - form.size, site)


def _edge_costs(
    problem: Problem, sites: range, page: int, spans: list[_Span], least: list[int], bounds: Bounds
) -> Iterator[tuple[int, int, int]]:
    """For each edge, its least cost, and the first and the last site that may bear it."""
    places, lowest, highest = (
        [problem.offsets[site] + shift[site] for site in sites] for shift in (least, *bounds)
    )
    steps: Counter[int] = Counter({places[0] - 1: 0})
    for first, last, cost, _ in spans:
        steps[first + 1] += cost
        steps[last + 1] -= cost
    marks = sorted(steps)
    totals = list(accumulate(map(steps.__getitem__, marks)))
    # Only an edge that is within a page of a branch can cost anything.
    for edge in sorted({(address // page + 1) * page for address in lowest}):
        before, after = bisect_left(highest, edge) - 1, bisect_left(lowest, edge)
        if 0 <= before < after < len(sites):
            first, last = places[before] + 1, places[after]
            if cost := min(totals[bisect(marks, first) - 1 : bisect(marks, last)]):
                near = spans[bisect_left(spans, (first - page,)) : bisect_left(spans, (last,))]
                bearers = [span.site for span in near if span.last >= first]
                yield cost, min(bearers), max(bearers)


def _apply(
    sites: range, costs: list[tuple[int, int, int]], least: list[int], top: int, bounds: Bounds
) -> None:
    paid, owed = Counter[int](), Counter[int]()
    for cost, first, last in costs:
        paid[last + 1] += cost
        owed[first] += cost
    behind, ahead = 0, sum(owed.values())
    for site in range(sites.start, sites.stop + 1):
        behind += paid[site]
        bounds.low[site] = max(bounds.low[site], least[site] + behind)
        bounds.high[site] = min(bounds.high[site], top - (least[sites.stop] - least[site]) - ahead)
        ahead -= owed[site]
