"""The fold of the CerCo assembler (Boender, Mulligan and Sacerdoti Coen).

It is a least fixed point over short < absolute < long. One round walks the program and builds a
new sigma. A backward target is read from the new sigma. A forward one is read from the old, plus
`added`, the bytes by which the program has grown so far in this round.

An absolute jump does not reach all that a short one does, so "take the larger of the old and the
new length" is unsafe when the old is absolute and the new is short. Such a jump is *forced long*.
No length ever decreases, so n branches take at most 2n rounds.

The paper's figure reads `old_length` and `old_size` from the wrong components of sigma. This
follows its prose. The paper has one origin; here, `added` stops at another, and at a fill.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from spanfit.model.classes import NamedTuple
from spanfit.model.layout import Layout, Problem
from spanfit.model.target import SamePage
from spanfit.passes.displacement.common.fixed_point import converge, stretches


class Sigma(NamedTuple):
    """Each site's length, the addresses that follow, and the paper's forced-long flags."""

    choice: list[int]
    shift: list[int]
    forced_long: frozenset[int]


def run(problem: Problem, options: Mapping[str, Any]) -> Layout:
    return converge(problem, (sigma.choice for sigma in iterate(problem)))


def iterate(problem: Problem, start: list[int] | None = None) -> Iterator[Sigma]:
    """Each sigma up to the fixed point. In the first, every branch is short, or as in `start`."""
    choice, stretch = start or [0] * len(problem), stretches(problem)
    old = Sigma(choice, problem.place(choice), frozenset())
    yield old
    # Ends: a round that does not end it lengthens a branch, and none ever shortens.
    while (new := _fold(problem, stretch, old)).choice != old.choice:
        yield new
        old = new


def _fold(problem: Problem, stretch: list[int], old: Sigma) -> Sigma:
    pads = problem.pads
    choice, shift, forced_long = list(old.choice), [0], set(old.forced_long)
    rows = zip(problem.offsets, problem.forms, problem.anchors, problem.deltas, old.choice)
    for site, (offset, forms, anchor, delta, old_length) in enumerate(rows):
        pc, long = offset + shift[site], len(forms) - 1
        if site in pads:
            shift.append(shift[site] + pads[site].size(pc, shift))
            continue
        if old_length < long:
            if anchor <= site:
                target = delta + shift[anchor]
            else:
                added = shift[site] - old.shift[site] if stretch[anchor] == stretch[site] else 0
                target = delta + old.shift[anchor] + added
            length = 0
            while length < long and not forms[length].reaches(pc, target):
                length += 1
            if length < old_length and isinstance(forms[old_length].reach, SamePage):
                forced_long.add(site)
                length = long
            elif length < old_length and not forms[old_length].reaches(pc, target):
                length = old_length + 1
            choice[site] = max(old_length, length)
        shift.append(shift[site] + forms[choice[site]].size)
    return Sigma(choice, shift, frozenset(forced_long))
