"""Bounds on every address, and on the size, that hold whichever forms are chosen.

They rest on one fact: each kind of pad is monotone. If it starts later, it ends no earlier. So the
smallest forms give every address its least value, and the largest forms its greatest. A limit, or
a ceiling on the size, then pulls the greatest values down, from the end of the program backwards.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import accumulate
from operator import gt

from spanfit.model.classes import NamedTuple
from spanfit.model.layout import AlignTo, FillTo, Fixed, Origin, Pad, Problem


class Bounds(NamedTuple):
    """`low[i] <= shift[i] <= high[i]`."""

    low: list[int]
    high: list[int]


class _Segment(NamedTuple):
    """The sites from one gap of varying size to the next.

    It is `steady` if its size is least when its forms are, wherever the gap before it ends.
    """

    start: int
    end: int
    steady: bool


def loose(problem: Problem) -> Bounds:
    """The bounds on all layouts, even those that do not fit."""
    return Bounds(problem.place([0] * len(problem)), problem.place([-1] * len(problem)))


def tight(problem: Problem, ceiling: int | None) -> Bounds | None:
    """The bounds on layouts within the limits and of size `ceiling` at most. None if none is."""
    bounds = low, high = loose(problem)
    if ceiling is not None:
        spare = ceiling - least_size(problem, bounds)
        if spare < 0:
            return None
        for segment, least in list(_least_sizes(problem, bounds)):
            high[segment.end] = min(high[segment.end], high[segment.start] + least + spare)
    for index, offset, anchor, delta in problem.limits:
        high[index] = min(high[index], delta + high[anchor] - offset)
    pads, forms = problem.pads, problem.forms
    for site in reversed(range(len(problem))):
        if site not in pads:
            high[site] = min(high[site], high[site + 1] - forms[site][0].size)
        elif not isinstance(pad := pads[site], Origin):
            offset = problem.offsets[site]
            high[site] = min(high[site], _latest_start(pad, offset + high[site + 1]) - offset)
    return None if any(map(gt, low, high)) else bounds


def least_size(problem: Problem, bounds: Bounds) -> int:
    gaps = (p.bytes for p in problem.pads.values() if isinstance(p, Fixed) and not p.emitted)
    return problem.fixed_bytes + sum(size for _, size in _least_sizes(problem, bounds)) - sum(gaps)


def is_monotone(problem: Problem) -> bool:
    """Whether a larger form can never make the program smaller, by turning padding into a gap."""
    return all(segment.steady for segment in _segments(problem))


def size_sums(problem: Problem, bounds: Bounds) -> Bounds:
    """Running totals of each site's least and greatest size.

    A difference of these bounds a distance better than the addresses do, far from an origin.
    """
    low, high = bounds
    least = [forms[0].size for forms in problem.forms]
    most = [forms[-1].size for forms in problem.forms]
    for site, pad in problem.pads.items():
        least[site], most[site] = low[site + 1] - high[site], high[site + 1] - low[site]
        if isinstance(pad, Fixed):
            least[site] = most[site] = pad.bytes
        elif not isinstance(pad, Origin):
            least[site] = max(least[site], 0)
            if isinstance(pad, AlignTo):
                most[site] = min(most[site], pad.max_skip, pad.boundary - 1)
    return Bounds(list(accumulate(least, initial=0)), list(accumulate(most, initial=0)))


def guaranteed_boundary(pad: Pad) -> int:
    """What the address after a pad is always a multiple of."""
    return pad.boundary if isinstance(pad, AlignTo) and pad.max_skip >= pad.boundary - 1 else 1


def _latest_start(pad: AlignTo | FillTo | Fixed, end: int) -> int:
    """The last address from which a pad ends no later than `end`."""
    if isinstance(pad, Fixed):
        return end - pad.bytes
    if isinstance(pad, AlignTo) and pad.size(end, ()):
        below = end - end % pad.boundary
        return max(below, below + pad.boundary - pad.max_skip - 1)
    return end


def _segments(problem: Problem) -> Iterator[_Segment]:
    start, steady, opener = 0, True, problem.pads[0]
    for site, pad in problem.pads.items():
        if isinstance(pad, Fixed):
            continue
        if not pad.emitted:
            yield _Segment(start, site, steady)
            start, steady, opener = site + 1, True, pad
        elif not isinstance(opener, Origin):
            steady &= isinstance(pad, AlignTo) and guaranteed_boundary(opener) % pad.boundary == 0
    yield _Segment(start, len(problem), steady)


def _least_sizes(problem: Problem, bounds: Bounds) -> Iterator[tuple[_Segment, int]]:
    low, high = bounds
    sums: list[int] = []
    for segment in _segments(problem):
        start, end, steady = segment
        if steady:
            yield segment, low[end] - low[start]
        else:
            sums = sums or size_sums(problem, bounds).low
            yield segment, max(sums[end] - sums[start], low[end] - high[start])
