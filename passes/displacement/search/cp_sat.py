"""A reduced problem as a model for OR-Tools' CP-SAT. Importing this loads OR-Tools.

There is a variable for the shift at each anchor that something depends on, counted from its lower
bound so that the numbers stay small in any address space. A branch has a literal for each form,
which implies that the form reaches. The free branches between two such anchors share one variable:
the bytes by which they grow.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from itertools import pairwise

from ortools.sat.python import cp_model

from spanfit.model.classes import NamedTuple
from spanfit.model.layout import AlignTo, FillTo, Origin, Pad, Problem, distances
from spanfit.model.target import Form, Relative, SamePage
from spanfit.passes.displacement.search.bounds import Bounds, least_size
from spanfit.passes.displacement.search.reduce import is_free

_Linear = cp_model.LinearExpr | int
_TICK_SECONDS = 0.1


class Outcome(NamedTuple):
    """The best choice found, if any, and a size that no layout of the model can beat.

    That bound is None if the model has no layout at all.
    """

    choice: list[int] | None
    lower_bound: int | None


def solve(
    problem: Problem,
    bounds: Bounds,
    ceiling: int | None,
    seconds: float,
    tick: Callable[[], object],
) -> Outcome:
    """Find the smallest layout within the bounds and `ceiling`. Calls `tick` while it works."""
    model = _Model(problem, bounds, ceiling)
    solver = cp_model.CpSolver()
    solver.parameters.max_time_in_seconds = seconds
    # One worker takes the same path on every run, and so finds the same one of several optima.
    solver.parameters.num_workers = 1
    solver.parameters.catch_sigint_signal = False
    status = _interruptibly(solver, model.cp, tick)
    least = least_size(problem, bounds)
    if status == cp_model.INFEASIBLE:
        return Outcome(None, None)
    if status == cp_model.MODEL_INVALID:
        raise ValueError(f"OR-Tools refuses the model: {model.cp.validate()}")
    bound = round(solver.best_objective_bound)
    if status == cp_model.UNKNOWN:
        # A solver that was stopped before it had any bound says 0.
        return Outcome(None, max(least, model.base_size + bound) if bound else least)
    return Outcome(model.choice(solver), max(least, model.base_size + bound))


def _interruptibly(
    solver: cp_model.CpSolver, model: cp_model.CpModel, tick: Callable[[], object]
) -> cp_model.CpSolverStatus:
    """Python sees Ctrl-C only in its own code, so the solver gets another thread."""
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(solver.solve, model)
        try:
            while not wait([running], _TICK_SECONDS).done:
                tick()
        finally:
            # A stop that comes before the search has begun is lost, so it is repeated.
            while not running.done():
                solver.stop_search()
                wait([running], _TICK_SECONDS)
        return running.result()


class _Model:
    def __init__(self, problem: Problem, bounds: Bounds, ceiling: int | None) -> None:
        self.cp = cp_model.CpModel()
        self._problem, self._low = problem, bounds.low
        self._room = [high - low for low, high in zip(*bounds)]
        self._literals: dict[int, list[cp_model.IntVar]] = {}
        self._free_runs: list[tuple[range, cp_model.IntVar]] = []
        self._thresholds: dict[tuple[int, int], cp_model.IntVar] = {}
        free = {forms for forms in problem.kinds if is_free(forms)}
        tied = [site for site, forms in enumerate(problem.forms) if forms not in free]
        anchors = self._anchors(tied)
        self._extra = {at: self.cp.new_int_var(0, self._room[at], "") for at in anchors}
        """How far each shift is above its lower bound."""

        for site in tied:
            self._branch(site)
        for start, end in pairwise(anchors):
            if start in problem.pads:
                self._pad(start, problem.pads[start])
            elif start not in self._literals:
                self._free_run(range(start, end))
        for index, offset, anchor, delta in problem.limits:
            self._difference(index, anchor, None, delta - offset)

        gaps = (self._growth(i, i + 1) for i, pad in problem.pads.items() if not pad.emitted)
        above = self._extra[len(problem)] - sum(gaps)
        self.base_size = problem.size(bounds.low)
        if ceiling is not None:
            self.cp.add(above <= ceiling - self.base_size)
        self.cp.minimize(above)

    def choice(self, solver: cp_model.CpSolver) -> list[int]:
        forms, choice = self._problem.forms, [0] * len(self._problem)
        for site, literals in self._literals.items():
            choice[site] = [solver.value(literal) for literal in literals].index(1)
        for sites, variable in self._free_runs:
            left = solver.value(variable)
            totals = self._totals(sites)
            for site, before in zip(reversed(sites), reversed(totals[:-1])):
                steps = [form.size - forms[site][0].size for form in forms[site]]
                choice[site] = next(i for i, by in enumerate(steps) if before << by >> left & 1)
                left -= steps[choice[site]]
        return choice

    def _anchors(self, tied: list[int]) -> list[int]:
        problem = self._problem
        anchors = {0, len(problem), *(problem.anchors[site] for site in tied)}
        anchors.update(at for site in (*tied, *problem.pads) for at in (site, site + 1))
        anchors.update(pad.anchor for pad in problem.pads.values() if isinstance(pad, FillTo))
        anchors.update(at for limit in problem.limits for at in (limit.index, limit.anchor))
        return sorted(anchors)

    def _growth(self, start: int, end: int) -> _Linear:
        return self._extra[end] - self._extra[start]

    def _difference(
        self, anchor: int, other: int, low: int | None, high: int
    ) -> cp_model.Constraint:
        """Require `low <= shift[anchor] - shift[other] <= high`."""
        base = self._low[anchor] - self._low[other]
        least, most = -self._room[other], self._room[anchor]
        first, last = least if low is None else max(low - base, least), min(high - base, most)
        if first > last:
            return self.cp.add_bool_or([])
        return self.cp.add_linear_constraint(self._growth(other, anchor), first, last)

    # Branches

    def _branch(self, site: int) -> None:
        problem, forms = self._problem, self._problem.forms[site]
        literals = self._literals[site] = [self.cp.new_bool_var("") for _ in forms]
        self.cp.add_exactly_one(literals)
        steps = (literal * (form.size - forms[0].size) for literal, form in zip(literals, forms))
        self.cp.add(self._growth(site, site + 1) == sum(steps))
        for form, literal in zip(forms, literals):
            if isinstance(form.reach, Relative):
                fixed = problem.deltas[site] - problem.offsets[site]
                low, high = (distance - fixed for distance in distances(form))
                self._difference(problem.anchors[site], site, low, high).only_enforce_if(literal)
            elif isinstance(form.reach, SamePage):
                self._same_page(site, form, form.reach, literal)

    def _same_page(self, site: int, form: Form, reach: SamePage, literal: cp_model.IntVar) -> None:
        problem = self._problem
        point = problem.offsets[site] + form.size - form.back
        first, goal = self._page(problem.anchors[site], problem.deltas[site], reach.bits)
        for offset in {point, point - reach.margin}:
            other, page = self._page(site, offset, reach.bits)
            self.cp.add(page + (other - first) == goal).only_enforce_if(literal)

    def _page(self, anchor: int, offset: int, bits: int) -> tuple[int, _Linear]:
        """The first page that a point can be in, and how many pages later it is."""
        size, extra, room = 1 << bits, self._extra[anchor], self._room[anchor]
        first, within = divmod(offset + self._low[anchor], size)
        if within + room < size:
            return first, 0
        if within + room >= 2 * size:
            later = self.cp.new_int_var(0, (within + room) // size, "")
            self.cp.add_linear_constraint(extra + within - later * size, 0, size - 1)
            return first, later
        key = anchor, size - within
        if key not in self._thresholds:
            crossed = self._thresholds[key] = self.cp.new_bool_var("")
            self.cp.add(extra >= size - within).only_enforce_if(crossed)
            self.cp.add(extra < size - within).only_enforce_if(~crossed)
        return first, self._thresholds[key]

    def _free_run(self, sites: range) -> None:
        digits = reversed(bin(self._totals(sites)[-1]))
        values = cp_model.Domain.from_values(
            [total for total, digit in enumerate(digits) if digit == "1"]
        )
        growth = self.cp.new_int_var_from_domain(values, "")
        self.cp.add(self._growth(sites.start, sites.stop) == growth)
        self._free_runs.append((sites, growth))

    def _totals(self, sites: range) -> Sequence[int]:
        """For each prefix of some free branches, the growths that it can have, as a set of bits."""
        totals, mask = [1], (2 << min(self._room[sites.stop], 1 << 24)) - 1
        for forms in self._problem.forms[sites.start : sites.stop]:
            bits = 0
            for form in forms:
                bits |= totals[-1] << form.size - forms[0].size
            totals.append(bits & mask)
        return totals

    # Pads

    def _pad(self, site: int, pad: Pad) -> None:
        cp, low, offset = self.cp, self._low, self._problem.offsets[site]
        if isinstance(pad, AlignTo):
            size = self._growth(site, site + 1) + (low[site + 1] - low[site])
            needed = cp.new_int_var(0, pad.boundary - 1, "")
            within = (offset + low[site]) % pad.boundary
            blocks = cp.new_int_var(0, (within + self._room[site]) // pad.boundary + 1, "")
            cp.add(self._extra[site] + within + needed == blocks * pad.boundary)
            if pad.max_skip >= pad.boundary - 1:
                cp.add(size == needed)
                return
            pads = cp.new_bool_var("")
            cp.add(needed <= pad.max_skip).only_enforce_if(pads)
            cp.add(size == needed).only_enforce_if(pads)
            cp.add(needed > pad.max_skip).only_enforce_if(~pads)
            cp.add(size == 0).only_enforce_if(~pads)
        elif isinstance(pad, FillTo):
            end = pad.delta + low[pad.anchor] - offset - low[site + 1]
            ends = [self._extra[pad.anchor] + end, self._extra[site] + (low[site] - low[site + 1])]
            cp.add_max_equality(self._extra[site + 1], ends)
        else:
            assert isinstance(pad, Origin), "a reduced problem has no fixed pads"
