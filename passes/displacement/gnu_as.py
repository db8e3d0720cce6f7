"""The forms that the relaxation of GNU as arrives at, for `auto` to compare its own with.

GNU as relaxes each section by itself. It starts with every branch short, and passes over the
section until no size changes. The *stretch* is how far the pass has moved the site that it is at.

- A target behind the branch has its new address already.
- A target ahead is taken to move by the stretch if it is in the branch's *region*, which ends at
  the next alignment or fill. Beyond that it is taken to stay where the last pass left it.
- A branch that does not reach by this estimate becomes long, for good.

Among alignments, the result depends on which branch grows in which pass, so the passes here are the
same ones. They visit only the *stale* sites: the branches whose span has changed, and the pads
that the stretch can resize. A cascade takes a pass for each jump, but each of those is short.
"""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from itertools import accumulate

from spanfit.model.layout import AlignTo, FillTo, Fixed, Origin, Pad, Problem, distances
from spanfit.model.target import Form

_WIDE_SPAN = 256
"""Over more sites than this, a distance comes from a table of addresses, and not from a sum."""


class Relaxation:
    """Relaxes a section when its forms are first asked for."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._starts = [site for site, pad in problem.pads.items() if _starts_section(pad)]
        self._starts.append(len(problem))
        self._reach = {forms: distances(forms[0]) for forms in problem.kinds if _relaxes(forms)}
        self._choice = [0] * len(problem)
        self._done: set[int] = set()

    def choice(self, sites: range) -> list[int]:
        starts = self._starts
        for number in range(bisect_right(starts, sites.start) - 1, bisect_left(starts, sites.stop)):
            if number not in self._done:
                self._done.add(number)
                first, end = starts[number : number + 2]
                for site in _Section(self._problem, first, end, self._reach).relax():
                    self._choice[first + site] = len(self._problem.forms[first + site]) - 1
        return self._choice[sites.start : sites.stop]


def _starts_section(pad: Pad) -> bool:
    return isinstance(pad, Origin | AlignTo) and not pad.emitted


def _relaxes(forms: tuple[Form, ...]) -> bool:
    """GNU as widens an instruction's displacement, but never adds instructions after it."""
    field = forms[-1].field
    return len(forms) > 1 and (field is None or forms[-1].size - field.size <= forms[0].size)


class _Section:
    """Its sites are numbered from 0, which is the pad that leads to its start."""

    def __init__(
        self, problem: Problem, first: int, end: int, reach: dict[tuple[Form, ...], tuple[int, int]]
    ) -> None:
        self._forms = problem.forms[first:end]
        self._sizes = [forms[0].size for forms in self._forms]
        self._long: list[int] = []
        self._short: dict[int, tuple[int, int, int]] = {}
        """Each short branch's anchor, and the least and greatest difference of shifts in reach."""
        for site, forms in enumerate(self._forms, first):
            if forms in reach:
                anchor, fixed = problem.anchors[site], problem.deltas[site] - problem.offsets[site]
                if first < anchor <= end:
                    low, high = reach[forms]
                    self._short[site - first] = anchor - first, low - fixed, high - fixed
                else:
                    self._long.append(site - first)
                    self._sizes[site - first] = forms[-1].size
        self._index_spans()
        self._place_pads(problem, first)
        self._stale = bytearray([1]) * (end - first)

    def relax(self) -> list[int]:
        """The branches that end up long."""
        stale = range(1, len(self._sizes))
        # Ends: only growth starts a stretch, a pass with none leaves nothing stale but for the
        # fills of the first, and a branch grows only once.
        while stale and self._short:
            stale = self._pass(stale)
        return self._long

    def _index_spans(self) -> None:
        """Make the tables that say which short branches span a site.

        They leave out a branch that is too far even with no padding. It is stale until it grows.
        """
        count = len(self._sizes)
        packed = list(accumulate(self._sizes, initial=0))
        ahead, behind = [0] * count, [count] * count
        self._too_far_back = set()
        for site, (anchor, low, high) in self._short.items():
            if anchor > site:
                if packed[anchor] - packed[site] <= high:
                    ahead[site] = anchor
            elif packed[anchor] - packed[site] >= low:
                behind[site] = anchor
            else:
                self._too_far_back.add(site)
        self._furthest_ahead = list(accumulate(ahead, max))
        self._furthest_behind = list(accumulate(reversed(behind), min))[::-1]
        self._span_ends = sorted((max(site, it[0]), site) for site, it in self._short.items())

    def _place_pads(self, problem: Problem, first: int) -> None:
        """The layout before the first pass, in which alignments are padded and fills are empty."""
        sizes, opener = self._sizes, problem.pads[first]
        self._pads: dict[int, AlignTo | FillTo] = {}
        self._room: dict[int, int] = {}
        """How far it is from a pad to the end of its fill, or to some multiple of its boundary."""
        self._by_boundary: dict[int, list[int]] = {}
        """The pads, with the fills under 0."""
        self._regions = [0, 0]
        shift = [0, (opener.address if isinstance(opener, Origin) else 0) - problem.offsets[first]]
        for site in range(1, len(sizes)):
            pad, address = problem.pads.get(first + site), problem.offsets[first + site] + shift[-1]
            if isinstance(pad, AlignTo):
                if pad.boundary > 1:
                    self._pads[site], self._room[site] = pad, -address
                    self._by_boundary.setdefault(pad.boundary, []).append(site)
                    sizes[site] = pad.size(address, ())
            elif isinstance(pad, FillTo):
                anchor = max(pad.anchor - first, 0)
                self._pads[site] = FillTo(anchor, pad.delta, pad.emitted)
                self._room[site] = pad.delta + shift[anchor] - address
                self._by_boundary.setdefault(0, []).append(site)
            elif isinstance(pad, Fixed):
                sizes[site] = pad.bytes
            shift.append(shift[-1] + sizes[site])
            self._regions.append(len(self._pads))

    def _pass(self, sites: range) -> range:
        """Visit the stale sites, which are all among `sites`. Return where those now are."""
        stale, sizes, short, pads = self._stale, self._sizes, self._short, self._pads
        site, stop, horizon = sites.start - 1, sites.stop, self._horizon()
        again_from, again_to, stretch = len(sizes), 0, 0
        changed, stretches = [0], [0]
        self._old_shift: list[int] = []
        while (site := stale.find(1, site + 1, stop)) > 0:
            stale[site] = 0
            if site in short:
                size = self._branch_size(site, stretch)
                if stale[site]:
                    again_from, again_to = min(again_from, site), site + 1
                if size == sizes[site]:
                    continue
            elif pad := pads.get(site):
                self._room[site] -= stretch
                if isinstance(pad, FillTo):
                    self._room[site] += stretches[max(bisect_left(changed, pad.anchor) - 1, 0)]
                    size = max(self._room[site], 0)
                else:
                    size = pad.size(-self._room[site], ())
            else:
                continue
            if size != sizes[site]:
                stretch, sizes[site] = stretch + size - sizes[site], size
                changed.append(site)
                stretches.append(stretch)
                low = min(bisect_right(self._furthest_ahead, site), site)
                high = max(bisect_right(self._furthest_behind, site), site + 1)
                stale[low:high] = b"\1" * (high - low)
                stale[site] = 0
                again_from, again_to, stop = min(again_from, low), site, max(stop, high)
            if (following := self._next_pad(site, stretch)) < horizon:
                stale[following], stop = 1, max(stop, following + 1)
        return range(again_from, again_to)

    def _horizon(self) -> int:
        """The site from which on no size matters to a branch that is still short."""
        while self._span_ends[-1][1] not in self._short:
            self._span_ends.pop()
        return self._span_ends[-1][0]

    def _next_pad(self, site: int, stretch: int) -> int:
        """The first pad after a site whose size the stretch can change."""
        nearest = len(self._sizes)
        for boundary, pads in self._by_boundary.items():
            if pads[-1] > site and (not boundary or stretch % boundary):
                nearest = min(nearest, pads[bisect_right(pads, site)])
        return nearest

    def _branch_size(self, site: int, stretch: int) -> int:
        """Lengthen the branch if it seems too far. It stays stale if only the estimate saves it."""
        sizes, (anchor, low, high) = self._sizes, self._short[site]
        if anchor <= site:
            reaches = site not in self._too_far_back and low <= -sum(sizes[anchor:site]) <= high
        else:
            if anchor - site <= _WIDE_SPAN:
                span = sum(sizes[site:anchor])
            else:
                # The sizes ahead are those of the last pass, so one table serves all of this one.
                self._old_shift = self._old_shift or list(accumulate(sizes, initial=0))
                span = self._old_shift[anchor] - self._old_shift[site]
            reaches = low <= span <= high
            if not reaches and stretch > 0 and self._regions[anchor] != self._regions[site]:
                reaches = self._stale[site] = span - stretch <= high
        if reaches:
            return sizes[site]
        del self._short[site]
        self._long.append(site)
        return self._forms[site][-1].size
