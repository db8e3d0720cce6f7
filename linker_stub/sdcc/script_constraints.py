"""Declares the constraints that follow from sdld's placement, and that the code does not show.

They concern fixed areas, blocks that lie on top of each other, and areas whose pieces must keep
their order. This runs after symbols are resolved and before pieces are joined.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

from spanfit.model import editor
from spanfit.model.constraints import Cause, KeepAddress, KeepTogether, Reason
from spanfit.model.diagnostics import BadInput, Where
from spanfit.model.evaluate import Evaluator, Sum
from spanfit.model.expr import Symbol
from spanfit.model.sites import Align, Branch
from spanfit.model.stream import GAP, Place, Section, Unit, place_of
from spanfit.model.target import Anywhere, SamePage
from spanfit.passes.analysis.statements import runs_off_its_end
from spanfit.targets.mcs51.effects import INSTRUCTIONS
from spanfit.targets.mcs51.sdas import placement
from spanfit.targets.mcs51.sdas.areas import Area, Counter, Piece, pin

_VECTORS = "HOME"
_UNORDERED = ("CSEG", "CONST")
"""In any other area, the pieces may be the rows of one table."""


class Original(NamedTuple):
    """sdld's layout."""

    areas: Sequence[Area]
    pieces: Sequence[Piece]
    """In the order of the link, which is that in which sdld writes their bytes."""
    addresses: Mapping[Piece, int]
    runs: Sequence[placement.Run]


class _Block(NamedTuple):
    low: int
    high: int
    order: int
    area: Area
    piece: Piece


class ScriptConstraints:
    def __init__(self, program: Unit, original: Original) -> None:
        self.is_settled = False
        """Set if no piece may go into another hole than sdld's."""
        self._program, self._original = program, original
        self._counter = Counter()
        self._evaluate = Evaluator()
        self._owners = {section: piece for piece in original.pieces for section in piece.sections}
        self._movable = {piece for run in original.runs for _, piece in run.members}
        self._bound: set[Piece] = set()
        """The pieces that must directly follow the one before, because of their area."""
        self._before: dict[Piece, Piece] = {}
        """For each of the others, the piece of code that may run into it."""

    def declare(self) -> None:
        fixed = Cause(Reason.ADDRESS, "it is at a fixed address")
        for piece in self._original.pieces:
            for section in piece.sections:
                if piece not in self._movable:
                    editor.pin(
                        section, range(len(section.sites)), fixed._replace(where=piece.where)
                    )
                elif self._original.addresses[piece] % section.alignment:
                    self._keep_padding(section)
        self._keep_overlaps()
        for run in self._original.runs:
            self._keep_order(run)

    def may_start(self, pieces: Iterable[Piece | None]) -> bool:
        """Whether each of these pieces may be parted from the one that sdld put before it."""
        return not any(
            piece in self._bound or (piece in self._before and falls_through(self._before[piece]))
            for piece in pieces
        )

    def _keep_padding(self, section: Section) -> None:
        """`.even` counts from the start of its piece, which sdld has not aligned."""
        sizes = [len(self._counter.site(section, index)) for index in range(len(section.sites))]
        for index, site in enumerate(section.sites):
            if isinstance(site, Align):
                editor.replace_site(section, index, GAP, sizes[index])
        pin(section, range(len(sizes)), "the padding in its module counts its bytes")
        section.alignment = 1

    def _keep_address(self, address: int, text: str, where: Where) -> None:
        """Keep the byte at `address` there, and so all that comes before it in its run."""
        for piece in self._movable:
            inside = address - self._original.addresses[piece]
            if 0 <= inside < piece.size:
                label = self._label(piece, inside)
                kept = address - inside + self._counter.label(label)
                self._program.declared.append(
                    KeepAddress(label, kept, Cause(Reason.ADDRESS, text, where))
                )

    def _label(self, piece: Piece, counted: int) -> Symbol:
        (section,) = piece.sections
        offset, index = self._counter.place(section, counted)
        return editor.label_at(Place(section, index, offset))

    def _keep_overlaps(self) -> None:
        """Where blocks overlap, a loader ends up with the bytes that sdld wrote last."""
        blocks = sorted(self._blocks(), key=lambda block: block[:3])
        for position, block in enumerate(blocks):
            for other in blocks[position + 1 :]:
                if other.low >= block.high:
                    break
                if not (block.area.movable and other.area.movable):
                    self._overlap(*sorted((block, other), key=lambda each: each.order))

    def _blocks(self) -> Iterator[_Block]:
        order = {piece: position for position, piece in enumerate(self._original.pieces)}
        for area in self._original.areas:
            for piece in area.pieces:
                for section in piece.sections if piece.has_bytes else ():
                    low, high = section.address or 0, self._counter.end(section)
                    base = self._original.addresses[piece]
                    if low < high:
                        yield _Block(base + low, base + high, order[piece], area, piece)

    def _overlap(self, under: _Block, over: _Block) -> None:
        for section in over.piece.sections:
            section.overwrites = True
        moving, fixed = (under, over) if under.area.movable else (over, under)
        if moving.area.movable:
            end = moving.high if moving is over else min(moving.high, fixed.high)
            reason = f"it overlaps the area '{fixed.area.name}', at {fixed.low:#x}"
            self._keep_address(end - 1, reason, fixed.piece.where)
            self.is_settled |= moving.area.name != _VECTORS or fixed.high > moving.high

    def _keep_order(self, run: placement.Run) -> None:
        members = [(area, piece) for area, piece in run.members if piece.size]
        for area, piece in members:
            if area.name in (_VECTORS, "XINIT") or area.name.startswith(placement.STARTUP):
                self._keep_together(piece, 0, piece, piece.size - 1, area)
        for (area, piece), (next_area, following) in pairwise(members):
            if area is next_area:
                is_bound = area.name not in _UNORDERED
            else:
                is_bound = all(a.name.startswith(placement.STARTUP) for a in (area, next_area))
            if is_bound:
                self._bound.add(following)
                self._keep_together(piece, piece.size - 1, following, 0, area)
            elif area.name not in placement.CONSTANTS:
                self._before[following] = piece
        for area, piece in members[:1]:
            if area.base == run.address:
                text = f"the area '{area.name}' starts there"
                self._keep_address(run.address, text, piece.where)

    def _keep_together(self, one: Piece, low: int, other: Piece, high: int, area: Area) -> None:
        """From `low` bytes into one piece to `high` bytes into the other."""
        cause = Cause(Reason.ORDER, f"the area '{area.name}' keeps its order")
        first, last = self._label(one, low), self._label(other, high)
        self._program.declared.append(KeepTogether(first, last, cause))

    def keep_inflexible(self, explicit: str | None) -> bool:
        """Keep both ends of each branch that has one form, which may miss once code has moved.

        Return whether there is such a branch.
        """
        ends = sorted(
            (address, section.site_wheres[index])
            for piece in self._original.pieces
            for section in piece.sections
            for index, site in enumerate(section.sites)
            if isinstance(site, Branch) and self._may_miss(piece, site, explicit)
            for address in self._ends(piece, section, index)
        )
        for run in self._original.runs:
            stop = run.address + sum(piece.size for _, piece in run.members)
            for address, where in [end for end in ends if run.address <= end[0] < stop][-1:]:
                self._keep_address(address, "a branch that keeps its form needs its place", where)
        return bool(ends)

    def _may_miss(self, piece: Piece, branch: Branch, explicit: str | None) -> bool:
        if branch.written is None or not (branch.pin or branch.stands(explicit)):
            return False
        reach = branch.written.reach
        return isinstance(reach, SamePage) or not (
            piece in self._movable or isinstance(reach, Anywhere)
        )

    def _ends(self, piece: Piece, section: Section, index: int) -> Iterator[int]:
        addresses = self._original.addresses
        yield addresses[piece] + self._counter.site(section, index).start
        try:
            target = self._evaluate(section.site_values[index])
        except BadInput:
            return
        if isinstance(target, Sum) and (label := target.single()) and label.section:
            owner = self._owners[label.section]
            yield addresses[owner] + self._counter.label(label) + target.constant


def falls_through(piece: Piece) -> bool:
    (section,) = piece.sections
    if any(label.name and place_of(label) == section.end for label in section.labels):
        return True
    *_, (offset, index, _, is_data) = section.marks() if section.raw_marks else [(0, 0, 0, True)]
    last = Place(section, index, offset)
    return is_data != 1 and runs_off_its_end(section, last, section.end, INSTRUCTIONS)
