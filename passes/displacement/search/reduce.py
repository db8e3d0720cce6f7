"""Makes a problem smaller, given bounds on its addresses.

Within the bounds, a form reaches never, sometimes or always. One that never does is dropped. One
that always does is replaced by a twin that reaches anywhere, and stands for all forms of its size.
A branch left with only such twins is *free*: it has no target any more, and matters only because
a longer form of it can push other code. A free branch with one form becomes fixed bytes.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import accumulate, compress, count
from operator import getitem, gt

from spanfit.model.classes import NamedTuple, replace
from spanfit.model.layout import FillTo, Fixed, Limit, Pad, Problem, distances
from spanfit.model.target import Anywhere, Form, SamePage
from spanfit.passes.displacement.search.bounds import Bounds, size_sums, tight
from spanfit.passes.displacement.search.crossings import narrowed

_NEVER, _SOMETIMES, _ALWAYS = range(3)
_QUICK_ROUNDS, _THOROUGH_ROUNDS = 2, 40


class _Menu(NamedTuple):
    """The forms left to a site, and the index that each had."""

    forms: tuple[Form, ...]
    indices: tuple[int, ...]
    free: bool
    stays: bool


class Reduced(NamedTuple):
    """A layout of `problem` within `bounds` expands to one of the original, of the same size."""

    problem: Problem
    bounds: Bounds
    kept: list[int]
    menus: list[_Menu]
    earlier: Reduced | None = None

    def expand(self, choice: Sequence[int]) -> list[int]:
        whole = [menu.indices[0] for menu in self.menus]
        for site, chosen in compress(zip(self.kept, choice), choice):
            whole[site] = self.menus[site].indices[chosen]
        return self.earlier.expand(whole) if self.earlier else whole


def is_free(forms: tuple[Form, ...]) -> bool:
    return all(isinstance(form.reach, Anywhere) for form in forms)


@lru_cache(maxsize=1024)
def twin(form: Form) -> Form:
    """The same form, for a branch that is known to reach with it."""
    return replace(form, reach=Anywhere())


def tighten(
    problem: Problem, ceiling: int | None, has_time: Callable[[], bool] = lambda: False
) -> Reduced | None:
    """Reduce for layouts that fit in `ceiling` bytes. None means that there is no such layout.

    A dropped form narrows the bounds, which drops more. While it `has_time`, that goes on for as
    long as it helps, and counts what the edges of pages cost.
    """
    reduced, bounds = None, tight(problem, ceiling)
    for rounds in range(1, _THOROUGH_ROUNDS + 1):
        if bounds is None:
            return None
        thorough = has_time()
        narrower = narrowed(problem, bounds) if thorough else bounds
        if any(map(gt, *narrower)) or (step := reduce(problem, bounds, narrower)) is None:
            return None
        problem, reduced = step.problem, step._replace(earlier=reduced)
        bounds = tight(problem, ceiling)
        if bounds == step.bounds or (rounds >= _QUICK_ROUNDS and not thorough):
            break
    return reduced._replace(bounds=bounds) if reduced and bounds else None


def reduce(problem: Problem, bounds: Bounds, narrower: Bounds | None = None) -> Reduced | None:
    """None means that some branch has no form that can reach.

    `narrower` bounds may assume that all branches reach. So they can show that a form never does,
    but not that it always does.
    """
    judges = {forms: _judge(forms) for forms in problem.kinds}
    keys = _verdicts(problem, bounds, judges)
    if narrower and narrower != bounds:
        keys = map(_less_never, keys, _verdicts(problem, narrower, judges))
    menus = list(map(getitem, map(judges.__getitem__, problem.forms), keys))
    if not all(menu.forms for menu in menus):
        return None
    stays = [menu.stays for menu in menus]
    folded = [0 if menu.stays else menu.forms[0].size for menu in menus]
    gaps = 0
    for site, pad in problem.pads.items():
        if isinstance(pad, Fixed):
            folded[site] = pad.bytes
            gaps += 0 if pad.emitted else pad.bytes
        else:
            stays[site] = True
    kept = list(compress(count(), stays))
    number, moved = list(accumulate(stays, initial=0)), list(accumulate(folded, initial=0))

    def carry(pad: Pad) -> Pad:
        if isinstance(pad, FillTo):
            return FillTo(number[pad.anchor], pad.delta + moved[pad.anchor], pad.emitted)
        return pad

    anchors = [0 if menus[site].free else problem.anchors[site] for site in kept]
    smaller = Problem(
        tuple([problem.offsets[site] + moved[site] for site in kept]),
        tuple([menus[site].forms for site in kept]),
        tuple([number[anchor] for anchor in anchors]),
        tuple([problem.deltas[site] + moved[anchor] for site, anchor in zip(kept, anchors)]),
        {number[site]: carry(pad) for site, pad in problem.pads.items() if stays[site]},
        tuple(
            Limit(number[index], offset + moved[index], number[anchor], delta + moved[anchor])
            for index, offset, anchor, delta in problem.limits
        ),
        problem.fixed_bytes + moved[-1] - gaps,
    )
    edges = [*kept, len(problem)]
    low, high = ([side[site] - moved[site] for site in edges] for side in bounds)
    return Reduced(smaller, Bounds(low, high), kept, menus)


def _verdicts(
    problem: Problem, bounds: Bounds, judges: Mapping[tuple[Form, ...], _Judge]
) -> Iterator[int]:
    (low, high), (least, most) = bounds, size_sums(problem, bounds)
    rows = zip(map(judges.__getitem__, problem.forms), problem.offsets, problem.anchors)
    for site, (judge, offset, anchor), delta in zip(count(), rows, problem.deltas):
        if judge.settled:
            yield judge.settled
            continue
        # The distance to the target, leaving out the branch's own bytes.
        ahead = anchor > site
        if ahead:
            near = max(least[anchor] - least[site + 1], low[anchor] - high[site + 1])
            far = min(most[anchor] - most[site + 1], high[anchor] - low[site + 1])
        else:
            near = max(most[anchor] - most[site], low[anchor] - high[site])
            far = min(least[anchor] - least[site], high[anchor] - low[site])
        near, far = near + delta - offset, far + delta - offset
        key = 0
        for form, first, last, paged in judge.spans[ahead]:
            if far < first or near > last:
                verdict = _NEVER
            elif paged:
                address = offset + low[site], offset + high[site]
                verdict = _page_verdict(form, address, (delta + low[anchor], delta + high[anchor]))
            else:
                verdict = _ALWAYS if first <= near and far <= last else _SOMETIMES
            key = key * 3 + verdict
        yield key


def _page_verdict(form: Form, address: tuple[int, int], target: tuple[int, int]) -> int:
    assert isinstance(form.reach, SamePage)
    bits, point = form.reach.bits, form.size - form.back
    first, last = (address[0] + point - form.reach.margin) >> bits, (address[1] + point) >> bits
    if target[1] >> bits < first or target[0] >> bits > last:
        return _NEVER
    return _ALWAYS if first == last == target[0] >> bits == target[1] >> bits else _SOMETIMES


@lru_cache(maxsize=1024)
def _less_never(key: int, other: int) -> int:
    """The verdicts of `key`, but "never" wherever `other` says so."""
    return key and _less_never(key // 3, other // 3) * 3 + (key % 3 if other % 3 else _NEVER)


class _Judge(dict[int, _Menu]):
    """The menus of one kind of branch, by its forms' verdicts as a number in base 3."""

    def __init__(self, forms: tuple[Form, ...]) -> None:
        self._forms = forms
        self.spans = [[_span(form, ahead) for form in forms] for ahead in (False, True)]
        self.settled = 3 ** len(forms) - 1 if is_free(forms) else None

    def __missing__(self, key: int) -> _Menu:
        forms = self._forms
        verdicts = [key // 3**power % 3 for power in reversed(range(len(forms)))]
        sure: dict[int, int] = {}
        for index, form in enumerate(forms):
            if verdicts[index] == _ALWAYS:
                sure.setdefault(form.size, index)
        left = tuple(
            i for i, form in enumerate(forms) if verdicts[i] and sure.get(form.size, i) == i
        )
        offered = tuple(twin(forms[i]) if verdicts[i] == _ALWAYS else forms[i] for i in left)
        free = len(sure) == len(left)
        self[key] = _Menu(offered, left, free, stays=len(left) > 1 or not free)
        return self[key]


_judge = lru_cache(maxsize=1024)(_Judge)


def _span(form: Form, ahead: bool) -> tuple[Form, int, int, bool]:
    """The distances outside which a form cannot reach, and whether it needs a page as well."""
    own = form.size if ahead else 0
    if isinstance(form.reach, SamePage):
        point, most = form.size - form.back - own, (1 << form.reach.bits) - 1
        return form, point - most, point + most, True
    first, last = distances(form)
    return form, first - own, last - own, False
