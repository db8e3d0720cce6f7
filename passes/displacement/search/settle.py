"""Quick layouts that use every form: a fixed point, and then better ones near it.

A fixed point keeps each branch that was ever out of reach long, although the code has moved since.
So every form is picked afresh at the final addresses, and the layout grows to a new fixed point.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate, islice, pairwise

from spanfit.model.classes import NamedTuple, replace
from spanfit.model.layout import AlignTo, Layout, Problem
from spanfit.model.target import SamePage
from spanfit.passes.displacement import cerco
from spanfit.passes.displacement.common.fixed_point import all_steps, finish, stretches
from spanfit.passes.displacement.dickson import drain

_PATIENT_ROUNDS, _MOST_ROUNDS = 12, 40
_FOLDS, _REPICKS = 3, 12


class Rank(NamedTuple):
    """Orders layouts, the best first."""

    unreached: int
    excess: int
    size: int

    @property
    def fits(self) -> bool:
        return not (self.unreached or self.excess)


class Ranked(NamedTuple):
    rank: Rank
    layout: Layout


def ranked(problem: Problem, layout: Layout) -> Ranked:
    unreached = len(problem.out_of_reach(layout.choice, layout.shift))
    return Ranked(Rank(unreached, problem.excess(layout.shift), problem.size(layout.shift)), layout)


def better(old: Ranked, new: Ranked) -> Ranked:
    return new if new.rank < old.rank else old


def grow(problem: Problem, choice: list[int]) -> Ranked:
    """Lengthen what is out of reach until nothing is, in a bounded number of rounds."""
    forms = problem.forms
    for rounds in range(_MOST_ROUNDS):
        layout = problem.layout(choice, rounds)
        shift = layout.shift
        unreached = problem.out_of_reach(choice, shift)
        if not unreached:
            return Ranked(Rank(0, problem.excess(shift), problem.size(shift)), layout)
        cramped = [site for site in unreached if choice[site] < len(forms[site]) - 1]
        if not cramped:
            return ranked(problem, finish(problem, choice, rounds))
        for site in cramped:
            choice[site] = _first_in_reach(problem, site, choice[site] + 1, shift)
        # This is a cascade. The queue follows it, at first as far as is likely, and then as far
        # as any padding could carry it.
        if rounds >= _PATIENT_ROUNDS // 2:
            spaced = (
                _spaced(problem, choice) if rounds >= _PATIENT_ROUNDS else problem.place(choice)
            )
            drain(problem, all_steps(problem), choice, spaced)
    return ranked(problem, finish(problem, [len(each) - 1 for each in forms], _MOST_ROUNDS))


def fold(problem: Problem, choice: list[int]) -> Ranked:
    """Like `grow`, but starts with the CerCo fold, which judges pages at the newest addresses."""
    *earlier, sigma = islice(cerco.iterate(problem, choice), _FOLDS + 1)
    rank, layout = grow(problem, sigma.choice)
    return Ranked(rank, replace(layout, rounds=layout.rounds + len(earlier)))


def hopeful(problem: Problem, layout: Layout, closer: int) -> list[int]:
    """The choice in which each branch takes a page form if its target ahead need only be `closer`.

    Many calls to a label just past the end of their page bring it in, if all are short at once.
    """
    choice, shift = list(layout.choice), layout.shift
    for site, (forms, anchor) in enumerate(zip(problem.forms, problem.anchors)):
        if choice[site] and anchor > site:
            address = problem.offsets[site] + shift[site]
            target = problem.deltas[site] + shift[anchor] - closer
            for index, form in enumerate(forms[: choice[site]]):
                paged = isinstance(form.reach, SamePage)
                if paged and form.reaches(address, max(target, address + form.size)):
                    choice[site] = index
                    break
    return choice


def repick(problem: Problem, start: Ranked) -> Ranked:
    """The best of a few rounds, each of which starts from the addresses of the one before."""
    best, layout, stretch = start, start.layout, stretches(problem)
    seen = {layout.choice}
    for _ in range(_REPICKS):
        choice = [
            _smallest(problem, site, layout, stretch) if chosen else 0
            for site, chosen in enumerate(layout.choice)
        ]
        found = grow(problem, choice)
        rounds = layout.rounds + found.layout.rounds + 1
        layout = replace(found.layout, rounds=rounds)
        if layout.choice in seen:
            break
        seen.add(layout.choice)
        best = better(best, Ranked(found.rank, layout))
    return best


def prefer_first(problem: Problem, layout: Layout) -> Layout:
    """Of the forms of one size that reach, give each branch the first. No address changes."""
    tied = {forms for forms in problem.kinds if len({form.size for form in forms}) < len(forms)}
    if not tied:
        return layout
    choice = list(layout.choice)
    for site, (forms, chosen) in enumerate(zip(problem.forms, layout.choice)):
        if forms in tied:
            alike = (i for i, form in enumerate(forms) if form.size == forms[chosen].size)
            choice[site] = next(
                (i for i in alike if problem.reaches(site, i, layout.shift)), chosen
            )
    return replace(layout, choice=tuple(choice))


def _first_in_reach(problem: Problem, site: int, first: int, shift: Sequence[int]) -> int:
    last = len(problem.forms[site]) - 1
    while first < last and not problem.reaches(site, first, shift):
        first += 1
    return first


def _smallest(problem: Problem, site: int, layout: Layout, stretch: list[int]) -> int:
    """The first form that would reach, given that a target ahead follows the branch's end."""
    forms, anchor, chosen = problem.forms[site], problem.anchors[site], layout.choice[site]
    address = problem.offsets[site] + layout.shift[site]
    target = problem.deltas[site] + layout.shift[anchor]
    follows = anchor > site and stretch[anchor] == stretch[site]
    for index in range(chosen):
        if forms[index].reaches(
            address, target - follows * (forms[chosen].size - forms[index].size)
        ):
            return index
    return chosen


def _spaced(problem: Problem, choice: Sequence[int]) -> list[int]:
    """Shifts as if every alignment took all that it may."""
    shift = problem.place(choice)
    sizes = [after - before for before, after in pairwise(shift)]
    for site, pad in problem.pads.items():
        if isinstance(pad, AlignTo):
            sizes[site] = min(pad.max_skip, pad.boundary - 1)
    return list(accumulate(sizes, initial=0))
