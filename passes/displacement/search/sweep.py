"""A dynamic program over the sites, from first to last: the search behind `auto`.

A *state* is a way to lay out the sites so far. Beside its shift, all that matters to the rest is
which shifts it permits at a few later anchors:

- a forward branch that took a short form permits only the shifts at which its label is in reach;
- a label permits a short form to a later branch only at the shifts from which that reaches it.

Each such *window* is a field of bits, one bit to a shift, and all of a state's are in one integer.
Of two states with one shift, one that permits all that the other does makes the other needless.
That leaves few. If it leaves too many, only the most promising go on: the search stays linear,
and is no longer exact.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable

from spanfit.model.classes import NamedTuple
from spanfit.model.layout import FillTo, Limit, Pad, Problem, distances
from spanfit.model.target import Anywhere, Form, SamePage
from spanfit.passes.displacement.search.bounds import Bounds, size_sums
from spanfit.passes.displacement.search.reduce import is_free

_WIDEST_WINDOW = 1 << 13

_Picks = tuple[tuple[int, int], ...]
"""Sites, each with a form other than its first."""
_Trail = tuple[_Picks, "_Trail"] | None
_State = tuple[int, int, int, _Trail]
"""The bytes of gaps so far, the windows, the number of picks, and the picks."""
_States = dict[int, list[_State]]
"""By shift."""


class Beam(NamedTuple):
    """Keeps states within `bytes` of the smallest, and at most `states` for each shift."""

    bytes: int
    states: int


class Found(NamedTuple):
    """The best choice seen, if any. If the search was `exact`, none within the bounds is better."""

    choice: list[int] | None
    exact: bool


class _Window(NamedTuple):
    """Bit `position` stands for the shift `first`, and so on up to `last`."""

    position: int
    first: int
    last: int

    def bits(self, low: int, high: int) -> int:
        low, high = max(low, self.first), min(high, self.last)
        return (2 << high - low) - 1 << self.position + low - self.first if low <= high else 0

    @property
    def all(self) -> int:
        return self.bits(self.first, self.last)


class _TooWide(Exception):
    """Some address varies so much that a window on it would be a burden."""


def search(problem: Problem, bounds: Bounds, beam: Beam) -> Found:
    try:
        return _Sweep(problem, bounds, beam).run()
    except _TooWide:
        return Found(None, exact=False)


class _Sweep:
    def __init__(self, problem: Problem, bounds: Bounds, beam: Beam) -> None:
        self._problem, self._bounds, self._beam = problem, bounds, beam
        self._sums = size_sums(problem, bounds)
        self._states: _States = {0: [(0, 0, 0, None)]}
        self._exact = True
        self._windows: dict[Hashable, _Window] = {}
        """By the anchor that they constrain, or by the site and form that they serve."""
        self._free = {forms for forms in problem.kinds if is_free(forms)}
        self._limits: dict[int, list[Limit]] = defaultdict(list)
        self._users: dict[int, list[int]] = defaultdict(list)
        """By anchor, the later sites that refer to it."""
        for limit in problem.limits:
            self._limits[limit.anchor].append(limit)
        for site, (forms, anchor) in enumerate(zip(problem.forms, problem.anchors)):
            if isinstance(pad := problem.pads.get(site), FillTo):
                self._users[pad.anchor].append(site)
            elif forms not in self._free and anchor <= site:
                self._users[anchor].append(site)
        self._users.pop(0, None)

    def run(self) -> Found:
        problem, site = self._problem, 0
        # Ends: each pass moves past at least one site.
        while self._at_anchor(site) and site < len(problem):
            end = site + 1
            if site in problem.pads:
                self._pad(site, problem.pads[site])
            elif problem.forms[site] in self._free:
                while end < len(problem) and self._is_quiet(end):
                    end += 1
                self._free_run(site, end)
            else:
                self._branch(site)
            site = end
        return Found(self._best() if self._states else None, self._exact)

    def _is_quiet(self, site: int) -> bool:
        """Whether it is a free branch, and nothing depends on its address."""
        problem = self._problem
        named = site in self._windows or site in self._users or site in self._limits
        return not named and site not in problem.pads and problem.forms[site] in self._free

    def _best(self) -> list[int]:
        ends = ((shift, state) for shift, states in self._states.items() for state in states)
        _, (_, _, _, trail) = min(ends, key=lambda end: (end[0] - end[1][0], end[1][2]))
        choice = [0] * len(self._problem)
        while trail:
            picks, trail = trail
            for site, form in picks:
                choice[site] = form
        return choice

    # Anchors

    def _at_anchor(self, anchor: int) -> bool:
        """Open and close the windows here. Return whether any state is left."""
        for index, offset, _, delta in self._limits.get(anchor, ()) if self._states else ():
            window = self._promise(anchor, index)
            for shift in self._states:
                self._mask(shift, ~window.all | window.bits(window.first, delta + shift - offset))
        if window_here := self._windows.get(anchor):
            self._states = {
                shift: permitted
                for shift, states in self._states.items()
                for bit in [window_here.bits(shift, shift)]
                if (permitted := [state for state in states if state[1] & bit])
            }
            self._close(anchor)
        for site in self._users.get(anchor, ()) if self._states else ():
            self._remember(anchor, site)
        return bool(self._states)

    def _remember(self, anchor: int, site: int) -> None:
        """Open the windows that a later site will consult."""
        problem = self._problem
        if site in problem.pads:
            window = self._open((site, 0), anchor, anchor)
            for shift in self._states:
                self._mask(shift, ~window.all | window.bits(shift, shift))
            return
        offset, delta = problem.offsets[site], problem.deltas[site]
        for index, form in enumerate(problem.forms[site]):
            if not isinstance(form.reach, Anywhere):
                window = self._open((site, index), anchor, site)
                others = ~window.all
                for shift in self._states:
                    low, high = _sources(form, delta + shift)
                    self._mask(shift, others | window.bits(low - offset, high - offset))

    def _promise(self, here: int, anchor: int) -> _Window:
        return self._windows.get(anchor) or self._open(anchor, here, anchor)

    def _open(self, key: Hashable, here: int, anchor: int) -> _Window:
        """A window on the shifts that `anchor` can have, which at first permits them all."""
        (low, high), (least, most) = self._bounds, self._sums
        first = max(low[anchor], min(self._states) + least[anchor] - least[here])
        last = max(first, min(high[anchor], max(self._states) + most[anchor] - most[here]))
        if last - first > _WIDEST_WINDOW:
            raise _TooWide
        position = 0
        for other in sorted(self._windows.values()):
            if position + last - first < other.position:
                break
            position = other.position + other.last - other.first + 1
        window = self._windows[key] = _Window(position, first, last)
        bits = window.all
        for states in self._states.values():
            states[:] = [(gaps, mask | bits, picks, trail) for gaps, mask, picks, trail in states]
        return window

    def _close(self, key: Hashable) -> None:
        others = ~self._windows.pop(key).all
        for shift in self._states:
            self._mask(shift, others)

    def _mask(self, shift: int, keep: int) -> None:
        states = self._states[shift]
        states[:] = [(gaps, mask & keep, picks, trail) for gaps, mask, picks, trail in states]

    # Sites

    def _pad(self, site: int, pad: Pad) -> None:
        offset, after = self._problem.offsets[site], defaultdict(list)
        window = self._windows.pop((site, 0), None)
        for shift, states in self._states.items():
            size = 0 if window else pad.size(offset + shift, (0,))
            for gaps, mask, picks, trail in states:
                if window and isinstance(pad, FillTo):
                    then = window.first + (mask & window.all).bit_length() - 1 - window.position
                    size, mask = max(0, pad.delta + then - offset - shift), mask & ~window.all
                after[shift + size].append(
                    (gaps if pad.emitted else gaps + size, mask, picks, trail)
                )
        self._advance(site + 1, after)

    def _free_run(self, start: int, end: int) -> None:
        """Of the many ways for free branches to grow by so many bytes, one is enough."""
        forms, (least, _) = self._problem.forms, self._sums
        base, highest = least[end] - least[start], self._bounds.high[end]
        room = highest - base - min(self._states)
        if room > self._beam.bytes + self._spread():
            room = self._beam.bytes + self._spread()
            self._exact &= sum(forms[i][-1].size for i in range(start, end)) - base <= room
        ways: dict[int, _Picks] = {0: ()}
        for site in reversed(range(start, end)):
            if len(ways) > room:
                break
            for growth, picked in list(ways.items()):
                for index, form in enumerate(forms[site]):
                    if (more := growth + form.size - forms[site][0].size) <= room:
                        ways.setdefault(more, (*picked, (site, index)))
        after: _States = defaultdict(list)
        for growth, picked in ways.items():
            for shift, states in self._states.items():
                if shift + base + growth <= highest:
                    after[shift + base + growth] += _extended(states, picked, -1)
        self._advance(end, after)

    def _spread(self) -> int:
        return min(max(self._states) - min(self._states), self._beam.bytes)

    def _branch(self, site: int) -> None:
        problem, (least, most) = self._problem, self._sums
        after: _States = defaultdict(list)
        offset, anchor, delta = problem.offsets[site], problem.anchors[site], problem.deltas[site]
        ahead = self._promise(site, anchor) if anchor > site else None
        behind = [self._windows.pop((site, i), None) for i in range(len(problem.forms[site]))]
        others = ~sum(window.all for window in behind if window)
        for index, (form, window) in enumerate(zip(problem.forms[site], behind)):
            picked = ((site, index),) if index else ()
            for shift, states in self._states.items():
                keep, end = others, shift + form.size
                if isinstance(form.reach, Anywhere):
                    pass
                elif ahead:
                    low, high = _targets(form, offset + shift)
                    bits = ahead.bits(low - delta, high - delta)
                    soonest, latest = (end + s[anchor] - s[site + 1] for s in (least, most))
                    needed, keep = bits & ahead.bits(soonest, latest), ~ahead.all | bits
                    states = [state for state in states if state[1] & needed]
                elif window:
                    needed = window.bits(shift, shift)
                    states = [state for state in states if state[1] & needed]
                elif not form.reaches(offset + shift, delta):
                    continue
                if states:
                    after[end] += _extended(states, picked, keep)
        self._advance(site + 1, after)

    def _advance(self, anchor: int, states: _States) -> None:
        low, high = self._bounds.low[anchor], self._bounds.high[anchor]
        shifts = [shift for shift in states if low <= shift <= high]
        edge = min(shifts, default=0) + self._beam.bytes
        self._exact &= max(shifts, default=0) <= edge
        self._states = {
            shift: states[shift] if len(states[shift]) == 1 else self._undominated(states[shift])
            for shift in shifts
            if shift <= edge
        }

    def _undominated(self, states: list[_State]) -> list[_State]:
        kept: list[_State] = []
        states.sort(key=lambda state: (-state[0], -state[1].bit_count(), state[2]))
        for state in states:
            mask = state[1]
            for other in kept:
                if other[1] & mask == mask:
                    break
            else:
                if len(kept) == self._beam.states:
                    self._exact = False
                    break
                kept.append(state)
        return kept


def _extended(states: list[_State], picked: _Picks, keep: int) -> list[_State]:
    if not picked:
        return [(gaps, mask & keep, picks, trail) for gaps, mask, picks, trail in states]
    more = len(picked)
    return [
        (gaps, mask & keep, picks + more, (picked, trail)) for gaps, mask, picks, trail in states
    ]


def _targets(form: Form, address: int) -> tuple[int, int]:
    """The first and the last target that a form reaches from `address`."""
    if isinstance(reach := form.reach, SamePage):
        page, within = divmod(address + form.size - form.back, 1 << reach.bits)
        first = page << reach.bits
        return (first, first + (1 << reach.bits) - 1) if within >= reach.margin else (1, 0)
    low, high = distances(form)
    return address + low, address + high


def _sources(form: Form, target: int) -> tuple[int, int]:
    """The first and the last address from which a form reaches `target`."""
    if isinstance(reach := form.reach, SamePage):
        first = (target >> reach.bits << reach.bits) - form.size + form.back
        return first + reach.margin, first + (1 << reach.bits) - 1
    low, high = distances(form)
    return target - high, target - low
