"""What the tables that describe code need of it: call frames, exceptions and symbols' sizes.

Such a table names places, and says something about the code between them. So the labels stay
where they are, and two instructions can stand in for each other only between the same two labels.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterator
from itertools import accumulate

from spanfit.model.constraints import Cause, Reason
from spanfit.model.expr import Op, Symbol, Value
from spanfit.model.sites import Align, Branch
from spanfit.model.stream import Place, Section, place_of
from spanfit.passes.analysis.packing.pieces import Pieces
from spanfit.passes.analysis.recorder import Recorder

_FRAMES = (".eh_frame", ".debug_frame")
_DEBUGGING = (".debug", ".zdebug", ".stab")
_ADVANCE = Cause(Reason.COUNTED, "its call frame information counts its bytes")
_WRITTEN_OUT = Cause(Reason.COUNTED, "its call frame information is not from '.cfi' directives")
_SIZED = Cause(Reason.COUNTED, "the size of its function is given as a number")


class Unwinding:
    def __init__(self, recorder: Recorder, pieces: Pieces) -> None:
        self._recorder, self._graph, self._pieces = recorder, recorder.graph, pieces
        self.labels: set[Symbol] = set()
        """All that describe the code around them, and not just the instruction that they are at."""
        self.frames: list[list[int]] = []
        """For each frame, its first statement and the others that its rows need. They are kept
        if any code is, up to the last in the list, which is only the end."""
        self.empty_frames: set[Symbol] = set()
        """The starts of those with no code. They have to go, since one may come to share its
        address with the next function, and lld then keeps only the first of the two."""
        self._borders: set[Place] = set()
        for section in recorder.unit.sections:
            if section.describes_code:
                self._read(section)
        for symbol in recorder.unit.symbols:
            if symbol.linkage:
                self.labels.update(recorder.references.labels_in(symbol.linkage.size))
                if symbol.linkage.type == "func" and isinstance(symbol.linkage.size, int):
                    self._hold_sized(symbol, symbol.linkage.size)

    def regions(self) -> list[int]:
        """For each statement, a number that it shares with those that are unwound as it is."""
        count = len(self._graph.statements)
        starts, inside = [0] * (count + 1), [0] * (count + 1)
        for place in self._borders:
            starts[self._first_from(place)] = 1
        for first, *_, stop in self.frames:
            inside[first] += 1
            inside[stop] -= 1
        return [n if depth else 0 for n, depth in zip(accumulate(starts), accumulate(inside))]

    def _first_from(self, place: Place) -> int:
        number = self._graph.find(place)
        return number + (self._graph.statements[number].place < place)

    def _read(self, section: Section) -> None:
        labels_in = self._recorder.references.labels_in
        values = [*section.site_values, *(fixup.value for fixup in section.fixups)]
        labels = {label for value in values for label in labels_in(value)}
        self.labels |= labels
        if section.name in _FRAMES:
            self._borders.update(map(place_of, labels))
            labels -= self._read_frames(section)
            self._hold_unexplained_frames(labels, _WRITTEN_OUT._replace(where=section.where))
        elif section.name.startswith(_DEBUGGING):
            return
        # A landing pad, a probe, or a table that an assembler has not explained.
        cause = Cause(Reason.ADDRESS, f"'{section.name}' refers to it", section.where)
        for label in sorted(labels, key=self._graph.find_label):
            self._borders.add(place_of(label))
            self._pieces.hold([self._graph.find_label(label)], cause)
            self._recorder.keep_alive(self._graph.find_label(label), cause)

    def _read_frames(self, section: Section) -> set[Symbol]:
        """Return the labels that are now explained.

        An advance over a branch is a difference of labels. Any other is a constant, so the code
        under it keeps its size: from the last label on, as far as it has no branch.
        """
        graph = self._graph
        values = [fixup.value for fixup in section.fixups]
        starts = {each for each in values if isinstance(each, Symbol) and not each.name}
        extents = [(low, high) for low, high in self._differences(values) if low in starts]
        advances = list(self._differences(section.site_values))
        # Those of a function that an earlier packing dropped are empty, at the next one's start.
        befores = {place_of(low) for low, high in advances if place_of(low) != place_of(high)}
        rows = sorted((graph.find_label(high), place_of(high)) for _, high in advances)
        numbers = [number for number, _ in rows]
        for low, high in extents:
            if place_of(low) == place_of(high):
                self.empty_frames.add(low)
                continue
            first, stop = graph.find_label(low), self._first_from(place_of(high))
            later = rows[bisect_left(numbers, first + 1) : bisect_left(numbers, stop)]
            counted = [it for it, place in [(first, place_of(low)), *later] if place not in befores]
            for number in counted:
                self._hold_up_to_a_branch(number, stop, befores)
            self.frames.append([first, *counted, stop])
        return {label for pair in (*extents, *advances) for label in pair}

    def _hold_unexplained_frames(self, labels: set[Symbol], cause: Cause) -> None:
        """A table that was written as data may count any bytes from a label to its module's end."""
        firsts: dict[Place, Place] = {}
        for place in map(place_of, labels):
            if "x" in place.section.flags:
                end = self._graph.layout.part(place)[1]
                firsts[end] = min(place, firsts.get(end, place))
        for first, stop in sorted(
            (self._graph.find(place), self._first_from(end)) for end, place in firsts.items()
        ):
            self._hold(range(first, stop), cause)

    def _hold_sized(self, function: Symbol, size: int) -> None:
        graph = self._graph
        if size > 0 and function.section in graph.numbers:
            first = graph.find_label(function)
            last = graph.nearest(first, graph.layout.address(function) + size - 1)
            self._hold(range(first, last + 1), _SIZED._replace(where=function.where))

    def _hold(self, numbers: range, cause: Cause) -> None:
        """Keep the statements, and the bytes that they take."""
        if numbers:
            self._pieces.hold(numbers[:1], cause)
            self._recorder.keep_together(numbers[0], numbers[-1], cause)
            self._recorder.keep_sizes(numbers, cause)

    def _differences(self, values: list[Value]) -> Iterator[tuple[Symbol, Symbol]]:
        for value in values:
            if isinstance(value, Op) and value.operator == "-":
                high, low = value.left, value.right
                if isinstance(low, Symbol) and isinstance(high, Symbol):
                    if low.section in self._graph.numbers and low.section is high.section:
                        yield low, high

    def _hold_up_to_a_branch(self, first: int, stop: int, befores: set[Place]) -> None:
        last = first
        while (
            last < stop
            and not self._varies(last)
            and self._graph.statements[last].place not in befores
        ):
            last += 1
        where = self._graph.statements[first].where
        self._hold(range(first, last), _ADVANCE._replace(where=where))

    def _varies(self, number: int) -> bool:
        statement = self._graph.statements[number]
        if statement.effect:
            return False
        section, index, _ = statement.place
        sites = section.sites[index : self._graph.end_of(number).index]
        return any(
            isinstance(site, Align) or (isinstance(site, Branch) and len(site.kind.forms) > 1)
            for site in sites
        )
