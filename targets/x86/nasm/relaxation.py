"""The sizes that NASM gives the jumps, for a program that has counted on them.

NASM passes over a section until no label moves. The first pass takes every jump ahead to be short.
Each later one measures to where the last pass left the target, and may also shorten a jump again.
That is usually the smallest layout. But a jump that is near can stay so by its own extra bytes.
"""

from __future__ import annotations

from collections.abc import Hashable
from contextlib import suppress

from spanfit.model import editor
from spanfit.model.diagnostics import BadInput
from spanfit.model.evaluate import Evaluator, Sum
from spanfit.model.expr import Symbol, Value
from spanfit.model.sites import Align, Branch, Space
from spanfit.model.stream import Section, Unit

_LEAST_PASSES, _WORK = 64, 200_000
"""A cascade takes a pass for each jump. NASM gives up on a long one, and so does this."""


def hold_jumps(unit: Unit) -> None:
    """Say of each jump which form it has from NASM, unless that goes without saying."""
    for section in unit.sections:
        passes = _Passes(section)
        near = passes.near_jumps(may_shorten=True) if passes.goals else None
        if near is None or (not passes.pads and near == passes.near_jumps(may_shorten=False)):
            continue
        editor.hold(section, {index: -1 if index in near else 0 for index in passes.goals})


class _Passes:
    def __init__(self, section: Section) -> None:
        self._section, self._evaluate = section, Evaluator()
        self._sizes = [0] * len(section.sites)
        self._shifts: list[int] = []
        self.goals: dict[int, tuple[int, int, int]] = {}
        """For each jump with a choice: the sites before its target, the fixed bytes from its short
        form's end to there, and its size if it is near."""
        self.pads: set[int] = set()
        for index, site in enumerate(section.sites):
            if not isinstance(site, Branch):
                self.pads.add(index)
            elif site.written or len(site.kind.forms) == 1:
                self._sizes[index] = (site.written or site.kind.forms[0]).size
            elif goal := self._goal(section.site_values[index]):
                short, near = site.kind.forms[0].size, site.kind.forms[-1].size
                self._sizes[index] = short
                self.goals[index] = goal[0], goal[1] - section.site_offsets[index] - short, near
            else:
                self._sizes[index] = site.kind.forms[-1].size

    def near_jumps(self, may_shorten: bool) -> set[int] | None:
        """None if the passes do not settle."""
        goals, pads, near = self.goals, self.pads, set[int]()
        shifts = self._shifts = [0] * (len(self._sizes) + 1)
        rows = [(index, size, goals.get(index)) for index, size in enumerate(self._sizes)]
        for number in range(max(_LEAST_PASSES, _WORK // len(shifts))):
            before, total = shifts[:], 0
            for index, size, goal in rows:
                if goal:
                    anchor, distance, long = goal
                    is_unknown = anchor > index and not (number and may_shorten)
                    # To find the smallest layout, both ends are measured in the last pass.
                    span = before[anchor] - before[index] if is_unknown else shifts[anchor] - total
                    fits = -128 <= distance + span <= 127 or (is_unknown and not number)
                    if fits and (may_shorten or index not in near):
                        near.discard(index)
                    else:
                        near.add(index)
                        size = long
                elif not size and index in pads:
                    size = self._padding(index, total)
                total = shifts[index + 1] = total + size
            if number and shifts == before:
                return near
        return None

    def _goal(self, value: Value) -> tuple[int, int] | None:
        label, constant = value if isinstance(value, Symbol) else None, 0
        if label is None or label.section is None:
            with suppress(BadInput):
                if isinstance(result := self._evaluate(value), Sum):
                    label, constant = result.single(), result.constant
        is_here = label is not None and label.section is self._section
        return (label.index, label.offset + constant) if label and is_here else None

    def _padding(self, index: int, shift: int) -> int:
        site = self._section.sites[index]
        if isinstance(site, Align):
            return -(self._section.site_offsets[index] + shift) % site.boundary
        size: object = 0
        if isinstance(site, Space):
            with suppress(BadInput):
                size = Evaluator(self._locate)(self._section.site_values[index])
        return max(size, 0) if isinstance(size, int) else 0

    def _locate(self, label: Symbol) -> tuple[Hashable, int]:
        if label.section is not self._section:
            return label, 0
        return self._section, label.offset + self._shifts[label.index]
