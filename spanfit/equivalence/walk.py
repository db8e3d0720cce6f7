"""Walks the old and the new program side by side, from every root.

At each pair of places both sides follow their jumps, and the new one steps into shared routines.
They must then do the same: the same instruction with the same operands, the same test or its
opposite, or a call. Every way on from there is another pair, and so is every address that the
instruction takes. A stretch that was to stay whole must be the same byte for byte.

A pair is looked at once, so the time is linear. If no pair fails, then by induction every run of
the two programs executes the same instructions, apart from jumps, calls and returns.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple, NoReturn

from spanfit.equivalence.operands import Mismatch, Operands
from spanfit.equivalence.side import Item, Side, line_of
from spanfit.host.job import Job
from spanfit.model.constraints import KeepWhole
from spanfit.model.diagnostics import NOWHERE, Diagnostics
from spanfit.model.effects import InstructionSet
from spanfit.model.expr import Value
from spanfit.model.layout import Origin
from spanfit.model.packing import NotEquivalent, Original
from spanfit.model.sites import Branch, Site
from spanfit.model.stream import Place, Section, place_of

_DEEPEST = 256


class _Pair(NamedTuple):
    old: Place
    new: Place | None
    """None stands for a return that has no instruction, since a call has become a jump."""
    resume: Place | None = None
    """In a shared routine, where the new program goes on afterwards."""
    depth: int | None = None
    """After a call that has become a jump, the bytes that the routine has pushed."""


def check_equivalence(original: Original, job: Job) -> None:
    """The job's sections have been placed. Raises `NotEquivalent`."""
    _Walk(original, job).run()


def _runs(sections: list[tuple[Section, bool]]) -> list[list[Section]]:
    runs: list[list[Section]] = [[]]
    for section, has_origin in sections:
        runs += [[]] * has_origin
        runs[-1].append(section)
    return [run for run in runs if run]


class _Walk:
    def __init__(self, original: Original, job: Job) -> None:
        assert job.target.idioms and job.constraints and job.packing
        self._original, self._job, self._constraints = original, job, job.constraints
        self._isa: InstructionSet = job.target.idioms().instructions
        pads, is_object = job.problem.pads, job.format.relocatable
        old = [(start.section, start.address is not None) for start in original.starts]
        new = [(it, isinstance(pads[at.first - 1], Origin)) for it, at in job.placed.items()]
        self._old = Side(_runs(old), original.constraints.whole, self._isa, is_object)
        self._new = Side(_runs(new), job.constraints.whole, self._isa, is_object)
        self._operands = Operands(self._old, self._new, job.copies)
        self._routines = {job.copies.get(each, each) for each in job.packing.routines}
        self._pending: list[_Pair] = []
        self._started: set[_Pair] = set()
        self._depths: dict[tuple[object, ...], int | None] = {}
        self._compared: set[tuple[Place, Place]] = set()
        self._followed: set[tuple[Place, int]] = set()

    def run(self) -> None:
        place = None
        try:
            self._start_at_roots()
            while self._pending or self._operands.reached:
                if self._operands.reached:
                    self._pending += (_Pair(*each) for each in self._operands.reached)
                    self._operands.reached.clear()
                pair = self._pending.pop()
                if pair not in self._started:
                    self._started.add(pair)
                    pair = self._past_plain_code(pair)
                    place = pair.old
                    self._visit(pair)
        except Mismatch as fault:
            self._fail(place, str(fault))

    def _fail(self, place: Place | None, what: str) -> NoReturn:
        diagnostics = Diagnostics(self._job.diagnostics.sources)
        note = "this is a fault in a pass; --pin keeps a function out of packing"
        message = f"packing has changed the program: {what}"
        diagnostics.error(line_of(place) if place else NOWHERE, message, notes=[(NOWHERE, note)])
        raise NotEquivalent(diagnostics.all())

    def _start_at_roots(self) -> None:
        old, new = self._original.constraints.roots, self._constraints.roots
        if len(old) != len(new):
            raise Mismatch("a root has been dropped")
        self._pending += (_Pair(one.place, other.place) for one, other in zip(old, new))
        places = {root.place for root in old}
        for symbol in self._original.unit.symbols:
            if symbol.section and place_of(symbol) in places and symbol.binding != "local":
                self._operands.compare(symbol, self._job.copies.get(symbol, symbol), is_taken=True)

    def _past_plain_code(self, pair: _Pair) -> _Pair:
        """Compare the instructions that have no field and only go on, which are most of them.

        This stops at anything else, and at any difference, and leaves that to `_visit`. It also
        stops at each label, so code with many ways in is not compared again for each.
        """
        old, new, resume, depth = pair
        if new is None or depth is not None:
            return pair
        ones = self._old.plain_bytes(old)
        others = ones and self._new.plain_bytes(new)
        if not others:
            return pair
        decode, longest, done, its_done = self._isa.decode, self._isa.longest, 0, 0
        while done < len(ones):
            effect = decode(ones[done : done + longest])
            if effect is None or effect.flow != "next" or (resume and effect.pushes != 0):
                break
            code = ones[done : done + effect.size]
            if not others.startswith(code, its_done):
                code = self._isa.shorten(code) or b""
                if not (code and others.startswith(code, its_done)):
                    break
                shorter = decode(others[its_done : its_done + longest])
                if shorter is None or shorter.size != len(code):
                    break
            done += effect.size
            its_done += len(code)
        if not done:
            return pair
        old = Place(old.section, old.index, old.offset + done)
        return _Pair(old, Place(new.section, new.index, new.offset + its_done), resume)

    def _visit(self, pair: _Pair) -> None:
        old, (new, resume) = self._old.arrive(pair.old), self._arrive(pair.new, pair.resume)
        is_return = pair.new is None
        key = old, new, resume, is_return, pair.depth is None
        if key in self._depths:
            if self._depths[key] != pair.depth:
                raise Mismatch("a call has become a jump to code whose use of the stack varies")
            return
        self._depths[key] = pair.depth
        if old is None or (new is None and not is_return):
            if old is not None or new is not None or is_return:
                raise Mismatch("only one of the two is in an endless loop")
            return
        pair = _Pair(old, new, resume, pair.depth)
        whole, its_whole = self._old.whole_at(old), new and self._new.whole_at(new)
        one = None if whole else self._old.read(old)
        other = None if its_whole or new is None else self._new.read(new)
        if one and one.name == "call":
            self._call(pair, one, other)
        elif whole and its_whole and new and not resume:
            self._same_stretch(old, whole, new, its_whole)
            if pair.depth is not None:
                self._follow_the_stack(old, pair.depth)
        elif one and is_return and one.code == self._isa.return_code:
            pass
        elif one and other:
            self._same_item(pair, one, other)
        elif (
            not new
            or resume
            or not (self._old.is_beyond_code(old) and self._new.is_beyond_code(new))
        ):
            raise Mismatch("other code is in the place of this")

    def _arrive(
        self, place: Place | None, resume: Place | None
    ) -> tuple[Place | None, Place | None]:
        """As `Side.arrive`, but also out of one shared routine and into the next."""
        side = self._new
        if place and resume:
            place = side.arrive(place, self._routines)
            is_wanted = place and side.may_return(place) and not side.whole_at(place)
            item = side.read(place) if place and is_wanted else None
            if not item or item.code != self._isa.return_code:
                return place, resume
            place = resume
        place = place and side.arrive(place)
        if place and side.is_at_a_call(place, self._routines) and not side.whole_at(place):
            item = side.read(place)
            if item and (goal := side.goal(item)):
                return side.arrive(goal, self._routines), item.after
        return place, None

    def _call(self, pair: _Pair, one: Item, other: Item | None) -> None:
        if other and pair.resume and other.name == "jmp":  # The last call of a shared routine.
            self._same_target(one, other, None, None)
            self._pending.append(_Pair(one.after, pair.resume, None, pair.depth))
        elif other and other.name == "call" and not pair.resume:
            self._same_target(one, other, None, None)
            self._pending.append(_Pair(one.after, other.after, None, pair.depth))
        else:  # It has become a jump, so a return has to follow it.
            self._pending.append(_Pair(one.after, None))
            if goal := self._old.goal(one):
                self._pending.append(_Pair(goal, pair.new, pair.resume, 0))
            elif other and other.name == "jmp":
                self._operands.compare(one.value, other.value)
            else:
                raise Mismatch("this call is gone")

    def _same_item(self, pair: _Pair, one: Item, other: Item) -> None:
        if one.fixups or other.fixups:
            self._operands.compare_fields(one.fixups, one.place, other.fixups, other.place)
        resume, depth = pair.resume, pair.depth
        is_same = one.code == other.code
        if one.effect and (
            is_same or (not one.fixups and self._isa.shorten(one.code) == other.code)
        ):
            if resume and (one.effect.pushes != 0 or one.effect.flow != "next"):
                raise Mismatch("a shared routine uses the stack, or does not return")
            if depth is not None:
                depth = self._depth_after(one, depth)
            if one.effect.flow not in ("jump", "return"):
                self._pending.append(_Pair(one.after, other.after, resume, depth))
        elif not (one.branch and other.branch and one.branch.operands == other.branch.operands):
            raise Mismatch("another instruction is in the place of this")
        elif resume:
            raise Mismatch("a shared routine has a branch in it")
        elif one.branch.kind is other.branch.kind:
            self._same_target(one, other, resume, depth)
            if one.name != "jmp":
                self._pending.append(_Pair(one.after, other.after, resume, depth))
        else:
            self._opposite_tests(one, other, depth)

    def _depth_after(self, item: Item, depth: int) -> int:
        assert item.effect is not None
        pushes = item.effect.pushes
        if pushes is None or depth + pushes < 0 or (item.effect.flow == "return" and depth):
            raise Mismatch("a call has become a jump, and this looks at the stack")
        return depth + pushes

    def _follow_the_stack(self, entry: Place, depth: int) -> None:
        """A stretch that stays whole is not walked, so its use of the stack is checked here."""
        pending = [(entry, depth)]
        while pending:
            place, depth = pending.pop()
            found = self._old.arrive(place)
            item = self._old.read(found) if found else None
            if item is None or (item.place, depth) in self._followed:
                continue
            self._followed.add((item.place, depth))
            depth = self._depth_after(item, depth) if item.effect else depth
            if depth > _DEEPEST:
                raise Mismatch("a call has become a jump to code whose use of the stack varies")
            if item.name != "call" and (goal := self._old.goal(item)):
                pending.append((goal, depth))
            if item.name != "jmp" and not (item.effect and item.effect.flow in ("jump", "return")):
                pending.append((item.after, depth))

    def _same_target(self, one: Item, other: Item, resume: Place | None, depth: int | None) -> None:
        goal, its_goal = self._old.goal(one), self._new.goal(other)
        if goal and its_goal:
            self._pending.append(_Pair(goal, its_goal, resume, depth))
        else:
            self._operands.compare(one.value, other.value)

    def _opposite_tests(self, one: Item, other: Item, depth: int | None) -> None:
        goal, its_goal = self._old.goal(one), self._new.goal(other)
        assert one.branch and other.branch
        if self._isa.inverses.get(one.branch.kind) is not other.branch.kind or not (
            goal and its_goal
        ):
            raise Mismatch("another branch is in the place of this")
        self._pending += [
            _Pair(goal, other.after, None, depth),
            _Pair(one.after, its_goal, None, depth),
        ]

    def _same_stretch(self, old: Place, one: KeepWhole, new: Place, other: KeepWhole) -> None:
        def within(place: Place, whole: KeepWhole) -> tuple[int, int]:
            return place.index - whole.low.index, place.offset - whole.low.offset

        if within(old, one) != within(new, other) or within(one.high, one) != within(
            other.high, other
        ):
            raise Mismatch(f"this was to stay as it is, because {one.cause.text}")
        if (one.low, other.low) in self._compared:
            return
        self._compared.add((one.low, other.low))
        if old.section.name == ".eh_frame":  # It leads to no code, and loses the dropped frames.
            return
        if _contents(one) != _contents(other):
            raise Mismatch(f"this was to stay as it is, because {one.cause.text}")
        for (site, value), (_, its_value) in zip(_sites(one), _sites(other)):
            self._operands.compare(value, its_value, is_taken=not isinstance(site, Branch))
        fields = self._old.fixups_in(one.low, one.high), self._new.fixups_in(other.low, other.high)
        self._operands.compare_fields(fields[0], one.low, fields[1], other.low)
        if one.passes:
            self._pending.append(_Pair(one.high, other.high))


def _sites(whole: KeepWhole) -> Iterator[tuple[Site, Value]]:
    section, indices = whole.low.section, slice(whole.low.index, whole.high.index)
    return zip(section.sites[indices], section.site_values[indices])


def _contents(whole: KeepWhole) -> tuple[object, ...]:
    (section, first, start), (_, stop, end) = whole.low, whole.high
    offsets = [offset - start for offset in section.site_offsets[first:stop]]
    return section.data[start:end], section.sites[first:stop], offsets
