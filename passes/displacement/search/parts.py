"""Cuts a problem into parts whose forms can be chosen apart.

A cut follows a pad that only free branches span, and that hides the code before it from the
code after. Either the address after the pad is the same in every layout, or it is a multiple of
all that the code after it can sense. Compilers align their functions, so each is a part.
"""

from __future__ import annotations

from bisect import bisect, bisect_left
from collections.abc import Iterator, Sequence
from itertools import accumulate, compress, count
from math import lcm

from spanfit.model.classes import NamedTuple
from spanfit.model.layout import NO_FORM, AlignTo, FillTo, Limit, Origin, Pad, Problem
from spanfit.model.target import SamePage
from spanfit.passes.displacement.search.bounds import Bounds, guaranteed_boundary, loose
from spanfit.passes.displacement.search.reduce import is_free


class Part(NamedTuple):
    """Its sites after the first, which is an origin, are the whole's from `start` on.

    The parts' sizes and the whole's fixed bytes add up to the whole's size.
    """

    start: int
    problem: Problem


_Tie = tuple[int, int, bool]
"""Two anchors, in order, with a condition on their shifts. False if only the difference counts."""


def split(problem: Problem, wanted: Sequence[int] | None = None) -> Iterator[Part]:
    """The parts, or only those that hold one of the sites `wanted`."""
    bounds = low, high = loose(problem)
    limits = sorted(
        limit
        for limit in problem.limits
        if limit.offset + high[limit.index] > limit.delta + low[limit.anchor]
    )
    cuts = sorted({1, len(problem), *_cuts(problem, bounds, limits)})
    numbers = range(1, len(cuts)) if wanted is None else {bisect(cuts, site) for site in wanted}
    pads, ends = list(problem.pads), [limit.index for limit in limits]
    for number in sorted(numbers):
        start, end = cuts[number - 1 : number + 1]
        own_pads = pads[bisect_left(pads, start) : bisect_left(pads, end)]
        own_limits = limits[bisect(ends, start) if start > 1 else 0 : bisect(ends, end)]
        yield Part(start, _extract(problem, low, range(start, end), own_pads, own_limits))


def _ties(problem: Problem, bounds: Bounds, limits: list[Limit]) -> Iterator[_Tie]:
    (low, high), runs, anchors = bounds, problem.runs, problem.anchors

    def absolute(first: int, last: int, anchor: int) -> _Tie:
        known = low[anchor] == high[anchor]
        return (first, last, True) if known else (min(first, anchor), max(last, anchor), True)

    paged = {
        forms: any(isinstance(form.reach, SamePage) for form in forms)
        for forms in problem.kinds
        if not is_free(forms)
    }
    for site in compress(count(), map(paged.__contains__, problem.forms)):
        anchor = anchors[site]
        if paged[problem.forms[site]] or runs[anchor] != runs[site]:
            yield absolute(site, site + 1, anchor)
        else:
            yield (site, anchor, False) if anchor > site else (anchor, site + 1, False)
    for site, pad in problem.pads.items():
        if type(pad) is FillTo:
            yield absolute(site, site + 1, pad.anchor)
    for limit in limits:
        yield absolute(max(limit.index - 1, 0), limit.index, limit.anchor)


def _cuts(problem: Problem, bounds: Bounds, limits: list[Limit]) -> Iterator[int]:
    opened, absolute = [0] * (len(problem) + 2), [0] * (len(problem) + 1)
    for first, last, is_absolute in _ties(problem, bounds, limits):
        if first < last:
            opened[first + 1] += 1
            opened[last] -= 1
        absolute[last] += is_absolute
    spanning, absolutes = list(accumulate(opened)), list(accumulate(absolute))
    # From the end backwards. The code since the last cut senses addresses modulo `period`.
    period, end = 1, len(problem)
    for site, pad in reversed([*problem.pads.items()]):
        cut = site + 1
        if not spanning[cut] and (
            bounds.low[cut] == bounds.high[cut]
            or (absolutes[cut] == absolutes[end] and guaranteed_boundary(pad) % period == 0)
        ):
            yield cut
            period, end = 1, cut
            if not pad.emitted:
                continue
        if isinstance(pad, AlignTo):
            period = lcm(period, pad.boundary)


def _extract(
    whole: Problem, low: list[int], sites: range, pads: list[int], limits: list[Limit]
) -> Problem:
    start, end, before = sites.start, sites.stop, sites.start - 1

    def point(anchor: int, delta: int) -> tuple[int, int]:
        """An anchor outside the part is one whose shift is known."""
        return (anchor - before, delta) if start <= anchor <= end else (0, delta + low[anchor])

    def carry(pad: Pad) -> Pad:
        return (
            FillTo(*point(pad.anchor, pad.delta), pad.emitted) if isinstance(pad, FillTo) else pad
        )

    anchors, deltas = zip((0, 0), *map(point, whole.anchors[start:end], whole.deltas[start:end]))
    origin = Origin(whole.offsets[before] + low[start])
    return Problem(
        whole.offsets[before:end],
        ((NO_FORM,), *whole.forms[start:end]),
        anchors,
        deltas,
        {0: origin, **{site - before: carry(whole.pads[site]) for site in pads}},
        tuple(Limit(*point(*limit[:2]), *point(*limit[2:])) for limit in limits),
        fixed_bytes=0,
    )
