"""The default: nearly always the optimum, in near-linear time and with no solver.

1. Dickson's queue, with all padding left out, finds the *floor*: the forms below which no branch
   can go. Where only distances matter the floor fits, and is the optimum.
2. Otherwise the problem is reduced to the branches that are still in doubt, and cut into parts.
3. Each part grows to a fixed point. Bounds often prove that nothing is smaller. If not, `sweep`
   searches, and finds the places where one longer branch lets others be short.
4. If the search of a part had to be cut short, the forms that GNU as and the papers' strategies
   give that part are tried too. So each section of an object is no larger than with any of them.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import islice
from math import isqrt
from operator import add, getitem, sub
from typing import TYPE_CHECKING, Any

from spanfit.model.classes import NamedTuple, replace
from spanfit.model.layout import AlignTo, Layout, Problem, distances
from spanfit.model.target import Form, SamePage
from spanfit.passes.displacement import dickson
from spanfit.passes.displacement.common.fixed_point import all_steps, finish
from spanfit.passes.displacement.search import settle, sweep
from spanfit.passes.displacement.search.bounds import Bounds, is_monotone, loose
from spanfit.passes.displacement.search.parts import Part, split
from spanfit.passes.displacement.search.reduce import reduce, tighten, twin
from spanfit.passes.displacement.search.settle import Rank, Ranked, better, ranked

if TYPE_CHECKING:
    from spanfit.passes.displacement.gnu_as import Relaxation

_SMALL_PART = 64
"""Up to so many sites, a part gets the wide beam, which is nearly always exact."""
_WIDE, _NARROW = sweep.Beam(bytes=256, states=32), sweep.Beam(bytes=20, states=3)
_HOPES = (160, 48)
"""How many bytes past the end of a page a label may be, for its callers to try to bring it in."""
_BELOW, _ABOVE, _LARGEST_STEP, _CORRIDORS = 6, 12, 16, 4
"""How far a search in a large paged part may move an address, and how often it is repeated."""
_RIVAL_SITES, _RIVAL_STEPS, _RIVAL_ROUNDS = 10_000, 200_000, 16
"""A rival gets so many steps, which are sites times rounds, but at least so many rounds."""


class Result(NamedTuple):
    """If it is `proven`, no layout that fits is better."""

    best: Ranked
    proven: bool


class _Rivals:
    """The layouts of other algorithms. Each is worked out only if a part needs it."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    def choices(self, sites: range) -> Iterator[tuple[Sequence[int], int]]:
        """Each rival's forms for some sites, and the rounds that it took."""
        for layout in self._papers:
            yield layout.choice[sites.start : sites.stop], layout.rounds
        if self._gnu_as:
            yield self._gnu_as.choice(sites), 1

    @cached_property
    def _papers(self) -> list[Layout]:
        problem = self._problem
        return list(_papers(problem)) if len(problem) <= _RIVAL_SITES or _is_paged(problem) else []

    @cached_property
    def _gnu_as(self) -> Relaxation | None:
        from spanfit.passes.displacement.gnu_as import Relaxation

        return None if _is_paged(self._problem) else Relaxation(self._problem)


def run(problem: Problem, options: Mapping[str, Any]) -> Layout:
    # The smallest layout nearly always keeps the limits. If none does, the smallest is still
    # the one to report: it says by how much the program is too large.
    rivals = _Rivals(problem)
    best = _solve(replace(problem, limits=()), rivals).best
    if excess := problem.excess(best.layout.shift):
        within = _solve(problem, rivals).best
        best = better(Ranked(best.rank._replace(excess=excess), best.layout), within)
    return settle.prefer_first(problem, best.layout)


def floor(problem: Problem) -> list[int]:
    """For each site, a form such that none before it reaches in any layout."""
    choice = [0] * len(problem)
    dickson.drain(problem, all_steps(problem), choice)
    return choice


def above(problem: Problem, lowest: Layout) -> Problem:
    """The problem without the forms before those of `lowest`. Add these to a choice for it.

    A form that reaches further than the program extends, like x86's near jump, needs no check.
    """
    growth = len(problem) * max(forms[-1].size for forms in problem.kinds)
    growth += sum(pad.boundary for pad in problem.pads.values() if type(pad) is AlignTo)
    extent = sum(max(max(table), -min(table)) for table in (problem.offsets, problem.deltas))
    extent += max(lowest.shift) - min(lowest.shift) + 2 * growth

    def plain(form: Form) -> Form:
        low, high = distances(form)
        return twin(form) if low <= -extent <= extent <= high else form

    kinds = {forms: tuple(map(plain, forms)) for forms in problem.kinds}
    tails = {old: [new[i:] for i in range(len(new))] for old, new in kinds.items()}
    left = map(getitem, map(tails.__getitem__, problem.forms), lowest.choice)
    return replace(problem, forms=tuple(left))


def _solve(problem: Problem, rivals: _Rivals) -> Result:
    least = tuple(floor(problem))
    layout = problem.layout(least, rounds=int(any(least)))
    cramped = [] if _only_distances(problem) else problem.out_of_reach(least, layout.shift)
    # A part in which the floor fits is as small as it can be.
    wanted = cramped if not problem.excess(layout.shift) and is_monotone(problem) else None
    if wanted == []:
        return Result(Ranked(Rank(0, 0, problem.size(layout.shift)), layout), proven=True)
    parts = split(above(problem, layout), wanted)
    return _join(problem, layout, ((part, _contest(part, least, rivals)) for part in parts))


def _contest(part: Part, least: Sequence[int], rivals: _Rivals) -> Result:
    """Solve a part of the problem above the floor `least`, and keep any rival that does better."""
    start, problem = part
    best, proven = _reduce_and_solve(problem)
    if not (proven and best.rank.fits):
        sites = range(start, start + len(problem) - 1)
        for choice, rounds in rivals.choices(sites):
            own = (0, *map(sub, choice, least[sites.start : sites.stop]))
            if min(own) >= 0 and own != best.layout.choice:
                best = better(best, ranked(problem, problem.layout(own, rounds)))
    return Result(best, proven)


def _only_distances(problem: Problem) -> bool:
    """Then the queue has seen all there is: each branch reaches, or has no form that would."""
    plain = all(
        low <= 0 and form.size <= high
        for forms in problem.kinds
        for form in forms
        for low, high in [distances(form)]
    )
    # The one pad is the origin, and only it has the anchor of an absolute address.
    return plain and len(problem.pads) == 1 and 0 not in islice(problem.anchors, 1, None)


def _join(problem: Problem, base: Layout, solved: Iterable[tuple[Part, Result]]) -> Result:
    """Add each part's choice to that of `base`."""
    choice, proven, unreached, rounds = list(base.choice), True, 0, 0
    for (start, part), ((rank, layout), exact) in solved:
        sites = slice(start, start + len(part) - 1)
        choice[sites] = map(add, choice[sites], layout.choice[1:])
        proven, unreached = proven and exact, unreached + rank.unreached
        rounds = max(rounds, layout.rounds)
    layout = problem.layout(choice, base.rounds + rounds)
    rank = Rank(unreached, problem.excess(layout.shift), problem.size(layout.shift))
    return Result(Ranked(rank, layout), proven)


def _reduce_and_solve(part: Problem) -> Result:
    grown = settle.grow(part, [0] * len(part))
    # In compiled code, the padding after a function often takes up all that it has to grow.
    if grown.rank == Rank(0, 0, part.size(part.place([0] * len(part)))) and is_monotone(part):
        return Result(grown, proven=True)
    reduced = reduce(part, loose(part))
    if reduced is None:
        return Result(settle.repick(part, grown), proven=True)
    rest = reduced.problem
    solved = ((each, _solve_part(each.problem)) for each in split(rest))
    (rank, layout), proven = _join(rest, rest.layout([0] * len(rest)), solved)
    return Result(Ranked(rank, part.layout(reduced.expand(layout.choice), layout.rounds)), proven)


def _solve_part(part: Problem) -> Result:
    paged = _is_paged(part)
    best = (settle.fold if paged else settle.grow)(part, [0] * len(part))
    if best.rank.fits and not best.layout.rounds and is_monotone(part):
        return Result(best, proven=True)
    if paged:
        best = settle.repick(part, best)
        if len(part) > _SMALL_PART:
            for closer in _HOPES:
                hope = settle.fold(part, settle.hopeful(part, best.layout, closer))
                best = better(best, settle.repick(part, hope))
            return Result(_improve_nearby(part, best), proven=False)
    reduced = tighten(part, best.rank.size - 1 if best.rank.fits else None)
    if reduced is None:
        return Result(best, proven=True)
    beam = _WIDE if len(reduced.problem) <= _SMALL_PART else _NARROW
    choice, exact = sweep.search(reduced.problem, reduced.bounds, beam)
    if choice:
        best = better(
            best, ranked(part, part.layout(reduced.expand(choice), best.layout.rounds + 1))
        )
    return Result(best, exact)


def _improve_nearby(part: Problem, best: Ranked) -> Ranked:
    """Search the layouts whose addresses are all close to the best one's, and again from there.

    Only the branches with an end close to the edge of a page or of their reach are then in doubt.
    """
    low, high = loose(part)
    # Past an alignment, addresses move in steps of its boundary.
    step = max((pad.boundary for pad in part.pads.values() if type(pad) is AlignTo), default=0)
    below, above = (side + min(step, _LARGEST_STEP) for side in (_BELOW, _ABOVE))
    beam = sweep.Beam(below + above, states=4)
    for _ in range(_CORRIDORS):
        shift = best.layout.shift
        corridor = Bounds(
            [max(least, here - below) for least, here in zip(low, shift)],
            [min(most, here + above) for most, here in zip(high, shift)],
        )
        reduced = reduce(part, corridor)
        choice = reduced and sweep.search(reduced.problem, reduced.bounds, beam).choice
        if not (reduced and choice):
            break
        rank, layout = settle.grow(part, reduced.expand(choice))
        if rank >= best.rank:
            break
        best = Ranked(rank, replace(layout, rounds=best.layout.rounds + 1))
    return best


def _is_paged(problem: Problem) -> bool:
    return any(isinstance(form.reach, SamePage) for forms in problem.kinds for form in forms)


def _papers(problem: Problem) -> Iterator[Layout]:
    """The layouts of the papers' strategies, but for any that a cascade keeps busy too long."""
    from spanfit.passes.displacement import cerco, grow, shrink

    most = max(_RIVAL_STEPS // len(problem), _RIVAL_ROUNDS)
    sigmas = (sigma.choice for sigma in cerco.iterate(problem))
    for choices in (sigmas, dickson.iterate(problem), grow.iterate(problem)):
        rounds, choice = deque(enumerate(islice(choices, most + 1)), maxlen=1)[0]
        if rounds < most:
            yield finish(problem, choice, rounds)
    layouts = shrink.iterate(problem, patience=isqrt(most))
    yield next(layouts)
    yield from deque(islice(layouts, most // 2), maxlen=1)
