"""The branch displacement problem, as strategies see it, and an answer to it.

All sections are joined into one sequence of sites, numbered from 0. `shift[i]` is the total size
of the sites before site `i`, so site `i` is at `offsets[i] + shift[i]`, and a branch's target is
at `deltas[i] + shift[anchors[i]]`. `shift[0]` is 0: anchor 0 makes a target an absolute address.

A site that is no branch is a *pad*. Its size follows from the sites before it, and its one form
is `NO_FORM`, so a loop over all sites need not tell it apart. Site 0 is always an `Origin`.
"""

from __future__ import annotations

from array import array
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import accumulate, count
from operator import add, attrgetter, getitem

from spanfit.model.classes import NamedTuple, dataclass
from spanfit.model.target import Anywhere, Form, Relative

NO_FORM = Form("", 0, Anywhere(), lambda operands, address, target: b"")
_SIZE = attrgetter("size")
HUGE = 300_000
"""From so many sites on, tables are arrays. A tuple is quicker, but takes five times the memory."""
_FAR = 1 << 512


@dataclass(frozen=True, slots=True)
class Origin:
    """What follows is at `address`, whatever came before. Its size may be negative."""

    address: int
    emitted: bool = False

    def size(self, address: int, shift: Sequence[int]) -> int:
        return self.address - address


@dataclass(frozen=True, slots=True)
class AlignTo:
    """Pads to a multiple of `boundary`, or not at all if that takes more than `max_skip`."""

    boundary: int
    max_skip: int
    emitted: bool

    def size(self, address: int, shift: Sequence[int]) -> int:
        padding = -address % self.boundary
        return padding if padding <= self.max_skip else 0


@dataclass(frozen=True, slots=True)
class FillTo:
    """Pads up to `delta + shift[anchor]`. The anchor is no later than the pad."""

    anchor: int
    delta: int
    emitted: bool

    def size(self, address: int, shift: Sequence[int]) -> int:
        return max(0, self.delta + shift[self.anchor] - address)


@dataclass(frozen=True, slots=True)
class Fixed:
    """Takes `bytes` bytes wherever it is."""

    bytes: int
    emitted: bool

    def size(self, address: int, shift: Sequence[int]) -> int:
        return self.bytes


Pad = Origin | AlignTo | FillTo | Fixed


class Limit(NamedTuple):
    """The program fits only if `offset + shift[index] <= delta + shift[anchor]`."""

    index: int  # type: ignore[assignment]
    offset: int
    anchor: int
    delta: int


def distances(form: Form) -> tuple[int, int]:
    """The least and the greatest distance from its first byte that a form reaches wherever it is.

    For a form that needs a page there is none, and the range is empty.
    """
    if isinstance(form.reach, Relative):
        point = form.size - form.back
        return point + form.reach.low, point + form.reach.high
    return (-_FAR, _FAR) if isinstance(form.reach, Anywhere) else (1, 0)


@dataclass(frozen=True)
class Layout:
    """`choice[i]` indexes `Problem.forms[i]`. Make one with `Problem.layout`."""

    choice: tuple[int, ...]
    shift: Sequence[int]
    rounds: int = 0
    """How many rounds of the strategy changed something."""
    lower_bound: int | None = None
    """A size that no layout can beat, if the strategy proved one."""


@dataclass(frozen=True)
class Problem:
    offsets: Sequence[int]
    forms: tuple[tuple[Form, ...], ...]
    """The forms that each site may take, from smallest to largest."""
    anchors: Sequence[int]
    deltas: tuple[int, ...]
    pads: Mapping[int, Pad]
    """By site, in ascending order."""
    limits: tuple[Limit, ...]
    fixed_bytes: int

    def __len__(self) -> int:
        return len(self.offsets)

    @cached_property
    def runs(self) -> tuple[int, ...]:
        """For each anchor, how many origins come before it.

        Growth moves only what is in the same run. Site `i` is in `runs[i]`.
        """
        origins = [site for site, pad in self.pads.items() if type(pad) is Origin]
        runs: list[int] = []
        for run, end in enumerate([*origins, len(self)]):
            runs += [run] * (end + 1 - len(runs))
        return tuple(runs)

    @cached_property
    def kinds(self) -> frozenset[tuple[Form, ...]]:
        """The distinct entries of `forms`."""
        return frozenset(self.forms)

    def place(self, choice: Sequence[int]) -> list[int]:
        """The `shift` table for a choice of forms."""
        return list(self._shifts(choice))

    def _shifts(self, choice: Sequence[int]) -> Iterator[int]:
        sizes = list(map(_SIZE, map(getitem, self.forms, choice)))
        offsets, shift, done, total = self.offsets, [0], 0, 0
        for site, pad in self.pads.items():
            if type(pad) is Fixed:
                sizes[site] = pad.bytes
                continue
            if site > done:
                total += sum(sizes[done:site])
            if type(pad) is AlignTo:  # The commonest case, without a call.
                size = -(offsets[site] + total) % pad.boundary
                size = sizes[site] = size if size <= pad.max_skip else 0
            else:
                if type(pad) is FillTo:
                    shift += accumulate(sizes[len(shift) - 1 : site], initial=shift.pop())
                size = sizes[site] = pad.size(offsets[site] + total, shift)
            done, total = site + 1, total + size
        return accumulate(sizes, initial=0)

    def layout(
        self, choice: Iterable[int], rounds: int = 0, lower_bound: int | None = None
    ) -> Layout:
        chosen = tuple(choice)
        if len(chosen) >= HUGE:
            with suppress(OverflowError):
                shift = memoryview(array("q", self._shifts(chosen))).toreadonly()
                return Layout(chosen, shift, rounds, lower_bound)
        return Layout(chosen, tuple(self._shifts(chosen)), rounds, lower_bound)

    def reaches(self, site: int, form: int, shift: Sequence[int]) -> bool:
        """Whether that form would reach, were no address to change."""
        target = self.deltas[site] + shift[self.anchors[site]]
        return self.forms[site][form].reaches(self.offsets[site] + shift[site], target)

    def out_of_reach(self, choice: Sequence[int], shift: Sequence[int]) -> list[int]:
        """The sites whose chosen form does not reach, in ascending order."""
        sure = {form: distances(form) for forms in self.kinds for form in forms}
        chosen = map(getitem, self.forms, choice)
        rows = zip(count(), chosen, map(add, self.offsets, shift), self.anchors, self.deltas)
        return [
            site
            for site, form, address, anchor, delta in rows
            for low, high in [sure[form]]
            if not low <= delta + shift[anchor] - address <= high
            and not form.reaches(address, delta + shift[anchor])
        ]

    def excess(self, shift: Sequence[int]) -> int:
        """By how many bytes the program overruns its limits, in all."""
        return sum(
            max(0, offset + shift[index] - delta - shift[anchor])
            for index, offset, anchor, delta in self.limits
        )

    def fits(self, layout: Layout) -> bool:
        """Whether every branch reaches and every limit holds."""
        return not (self.excess(layout.shift) or self.out_of_reach(layout.choice, layout.shift))

    def size(self, shift: Sequence[int]) -> int:
        """Bytes emitted. Alignment padding counts, and gaps do not."""
        gaps = sum(shift[i + 1] - shift[i] for i, pad in self.pads.items() if not pad.emitted)
        return self.fixed_bytes + shift[-1] - gaps
