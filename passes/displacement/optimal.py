"""The exact minimum, by OR-Tools' CP-SAT.

The solver gets little to do. `auto` gives a layout, so only smaller ones are of interest, and that
holds every address close to its lower bound. Most forms then reach always or never. The problem is
cut into parts, and for each the solver finds a smaller layout or proves that there is none.
"""

from __future__ import annotations

import importlib
from collections.abc import Mapping, Sequence
from operator import add, getitem
from time import monotonic
from typing import Any

from spanfit.host import progress
from spanfit.model.classes import NamedTuple
from spanfit.model.diagnostics import Error, count
from spanfit.model.layout import Layout, Problem
from spanfit.model.target import Anywhere, Form
from spanfit.passes.displacement import auto
from spanfit.passes.displacement.search import settle
from spanfit.passes.displacement.search.bounds import least_size, loose
from spanfit.passes.displacement.search.parts import split
from spanfit.passes.displacement.search.reduce import reduce, tighten


class _Answer(NamedTuple):
    """A choice that fits, and a size that none can beat."""

    choice: Sequence[int]
    lower_bound: int


def run(problem: Problem, options: Mapping[str, Any]) -> Layout:
    load_solver()
    deadline = monotonic() + options["time_limit"]
    try:
        progress.show("optimal: finding a first layout")
        return improve(problem, auto.run(problem, {}), deadline)
    finally:
        progress.show("")


def load_solver() -> None:
    try:
        importlib.import_module("spanfit.passes.displacement.search.cp_sat")
    except ImportError as fault:
        # An extension module that Ctrl-C catches as it loads reports that it failed to load.
        if isinstance(fault.__context__, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise Error(
            "the strategy 'optimal' needs OR-Tools; where that has a wheel, "
            "install it with: pip install 'spanfit[optimal]'"
        ) from None


def improve(problem: Problem, start: Layout, deadline: float) -> Layout:
    """The optimum, or the best by the deadline. If no layout is found that fits, `start`."""
    least = auto.floor(problem)
    rest = auto.above(problem, problem.layout(least))
    reduced = reduce(rest, loose(rest))
    if reduced is None:
        return start
    fits, rest = problem.fits(start), reduced.problem
    choice, lower_bound = [0] * len(rest), rest.fixed_bytes
    if fits:
        taken = list(map(getitem, problem.forms, start.choice))
        choice = [_index(forms, taken[site]) for forms, site in zip(rest.forms, reduced.kept)]
    # The small parts come first, so that a hard one uses up no time that they need.
    parts = sorted(split(rest), key=lambda part: len(part.problem))
    for number, (first, part) in enumerate(parts, 1):
        sites = slice(first, first + len(part) - 1)
        known = settle.grow(part, [0, *choice[sites]])
        answer = _solve(part, known, deadline, f"part {number} of {len(parts)}")
        if answer is None:
            return start
        choice[sites] = answer.choice[1:]
        lower_bound += answer.lower_bound
    best = problem.layout(map(add, least, reduced.expand(choice)), start.rounds + 1)
    if fits and problem.size(best.shift) >= problem.size(start.shift):
        best = start
    return settle.prefer_first(problem, Layout(best.choice, best.shift, best.rounds, lower_bound))


def _index(forms: tuple[Form, ...], taken: Form) -> int:
    """Where a form is among reduced ones: itself, or the twin that stands for its size."""
    alike = (i for i, form in enumerate(forms) if form.size == taken.size)
    return next(i for i in alike if forms[i] is taken or isinstance(forms[i].reach, Anywhere))


def _solve(part: Problem, known: settle.Ranked, deadline: float, name: str) -> _Answer | None:
    from spanfit.passes.displacement.search import cp_sat

    size = known.rank.size
    fallback = _Answer(known.layout.choice, size) if known.rank.fits else None
    ceiling = size - 1 if fallback else None

    def tick(task: str) -> float:
        """Show what is going on, and return the seconds that are left."""
        left = max(deadline - monotonic(), 0)
        progress.show(f"optimal: {name}, {task}, {left:.0f} s left")
        return left

    reduced = tighten(part, ceiling, lambda: tick("narrowing the bounds") > 0)
    if reduced is None:
        return fallback
    least = least_size(reduced.problem, reduced.bounds)
    task = f"at most {count(size - least, 'byte')} to gain" if fallback else "looking for a fit"
    outcome = cp_sat.Outcome(None, least)
    if seconds := tick(task):
        outcome = cp_sat.solve(
            reduced.problem, reduced.bounds, ceiling, seconds, lambda: tick(task)
        )
    if outcome.lower_bound is None:
        return fallback
    if outcome.choice is not None:
        return _Answer(reduced.expand(outcome.choice), outcome.lower_bound)
    return fallback and fallback._replace(lower_bound=min(size, outcome.lower_bound))
