"""Dickson's queue: the least fixed point in linear time.

When a branch grows, only the short branches that span it are affected. They are within one short
reach of it, and only so many branches fit there, so each growth costs a bounded scan.

The paper scans 128 bytes either way, which forgets that reach is measured from the jump's end.
Here the window is derived from the forms, and spanning is decided by site number.

The queue knows only distances. It takes pads to keep their size, and ignores branches that leave
their run. So the layout is placed again after it, and the queue restarts if anything is still out
of reach. A program with no alignment or origin needs just the one round.
"""

from __future__ import annotations

from array import array
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import accumulate, count
from operator import add, attrgetter, getitem
from typing import Any

from spanfit.model.classes import NamedTuple
from spanfit.model.layout import Layout, Problem, distances
from spanfit.model.target import Form, Relative
from spanfit.passes.displacement.common.fixed_point import Steps, converge, unpaged_steps

_BULK = 6
_SIZE = attrgetter("size")
_Spans = tuple[tuple[int, int] | None, ...]
"""For each form that is relative and not the last, the distances that it reaches."""


class _Slacks(NamedTuple):
    packed: Sequence[int]
    """The shifts if pads were empty."""
    slack: list[int | None]
    """How much further each target may move away. None if the queue does not watch the branch."""
    too_far: list[int]


def run(problem: Problem, options: Mapping[str, Any]) -> Layout:
    return converge(problem, iterate(problem))


def iterate(problem: Problem) -> Iterator[list[int]]:
    """The choice at the start, and after each time that the queue runs dry."""
    steps = unpaged_steps(problem)
    choice = [own[0] for own in steps]
    # Ends: each round lengthens a branch, none shortens, and the forms are finite.
    while True:
        yield choice
        shift = problem.place(choice)
        cramped = [i for i in problem.out_of_reach(choice, shift) if choice[i] != steps[i][-1]]
        if not cramped:
            return
        drain(problem, steps, choice, shift, cramped)


def window(problem: Problem) -> tuple[int, int]:
    """How far before a site, and how far after it, a short branch that spans it can start."""
    short = (form for forms in problem.kinds for form in forms[:-1])
    spans = [distances(form) for form in short if isinstance(form.reach, Relative)]
    before = max((high for _, high in spans), default=0)
    return before, max((-low for low, _ in spans), default=0)


def drain(
    problem: Problem,
    steps: Sequence[Steps],
    choice: list[int],
    shift: Sequence[int] | None = None,
    cramped: Iterable[int] = (),
) -> None:
    """Lengthen what is `cramped` or too far from its target, and all that this pushes too far.

    With no `shift`, pads are taken to be empty. Then no layout has a smaller form anywhere.
    """
    forms, anchors, sites = problem.forms, problem.anchors, len(problem)
    packed, slack, queue = _measure(problem, choice, shift)
    # Ends: each pass lengthens branches. For so many, measuring again is quicker than their scans.
    while shift is None and len(queue) * _BULK > sites:
        for site in queue:
            choice[site] = steps[site][steps[site].index(choice[site]) + 1]
        del packed, slack
        packed, slack, queue = _measure(problem, choice, shift)
    spans = {kind: _spans(kind) for kind in problem.kinds}
    for site in cramped:
        if (slack[site] or 0) >= 0:
            slack[site] = None
            queue.append(site)
    addresses, (before, after) = array("q", map(add, problem.offsets, packed)), window(problem)

    # Ends: a branch enters the queue once for each form that it can grow to.
    for grown in queue:
        own, kind, old = steps[grown], forms[grown], choice[grown]
        new = choice[grown] = own[own.index(old) + 1]
        growth = kind[new].size - kind[old].size
        left, slack[grown] = slack[grown], None
        if left is not None and new != own[-1] and (span := spans[kind][new]):
            (low, high), ahead = distances(kind[old]), anchors[grown] > grown
            left = slack[grown] = left + (span[1] - high - growth if ahead else low - span[0])
            queue += [grown] * (left < 0)

        edge, site = addresses[grown] - before, grown - 1
        while site >= 0 and addresses[site] >= edge:
            if anchors[site] > grown and (left := slack[site]) is not None:
                slack[site] = left - growth
                if 0 <= left < growth:
                    queue.append(site)
            site -= 1
        edge, site = addresses[grown] + after, grown + 1
        while site < sites and addresses[site] <= edge:
            if anchors[site] <= grown and (left := slack[site]) is not None:
                slack[site] = left - growth
                if 0 <= left < growth:
                    queue.append(site)
            site += 1


def _spans(forms: tuple[Form, ...]) -> _Spans:
    short = (distances(form) if isinstance(form.reach, Relative) else None for form in forms[:-1])
    return (*short, None)


def _measure(problem: Problem, choice: Sequence[int], shift: Sequence[int] | None) -> _Slacks:
    spans = {kind: _spans(kind) for kind in problem.kinds}
    # For a million branches, a list here would set the peak of memory.
    packed = array("q", accumulate(map(_SIZE, map(getitem, problem.forms, choice)), initial=0))
    shift, runs = shift or packed, problem.runs
    chosen = map(getitem, map(spans.__getitem__, problem.forms), choice)
    rows = zip(count(), chosen, problem.offsets, shift, problem.anchors, problem.deltas)
    slack = [
        None
        if span is None or runs[anchor] != runs[site]
        else span[1] + offset + moved - delta - shift[anchor]
        if anchor > site
        else delta + shift[anchor] - offset - moved - span[0]
        for site, span, offset, moved, anchor, delta in rows
    ]
    return _Slacks(packed, slack, [site for site, left in enumerate(slack) if left and left < 0])
