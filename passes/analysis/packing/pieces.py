"""Cuts the program into the pieces that packing works on.

A piece is one instruction that is free to change, or else a stretch that stays whole. Data is
always whole, and so is all that any constraint ties together or keeps at its size.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import accumulate
from typing import NamedTuple

from spanfit.model.constraints import Cause, Reason
from spanfit.model.stream import Place, place_of
from spanfit.model.target import Relative
from spanfit.passes.analysis.recorder import Recorder
from spanfit.passes.analysis.stack import follows_a_push
from spanfit.passes.analysis.statements import CODE, PADDING, Holds, runs_off_its_end

_SLACK = 16
_NO_INSTRUCTION = Cause(Reason.ORDER, "it is not known to be instructions")


class Piece(NamedTuple):
    """It lies in one section. `cause` is set if it stays whole."""

    numbers: range
    cause: Cause | None
    passes: bool
    is_tied: bool
    """Whether it stays right before the next piece, which is in another section."""


class Pieces:
    def __init__(self, recorder: Recorder) -> None:
        self._recorder, self._graph = recorder, recorder.graph
        self.passes = list(self._passes())
        """For each statement, whether control that comes to it may go on to the next."""
        self._held: dict[int, Cause] = {}

    def _passes(self) -> Iterator[bool]:
        """Control passes through data only if it can come there, as it does after a call."""
        graph, isa = self._graph, self._graph.instructions
        assert isa is not None
        for run in graph.runs:
            flows = "x" in graph.statements[run.start].place.section.flags
            for number in run:
                statement = graph.statements[number]
                place, holds = statement.place, statement.holds
                if holds is CODE:
                    flows = statement.passes
                elif holds is Holds.OPAQUE:
                    flows = runs_off_its_end(place.section, place, graph.end_of(number), isa)
                elif holds is Holds.DATA:
                    is_idle = statement.is_compiled and graph.is_led_to(number)
                    is_idle &= graph.statements[number - 1].holds is not Holds.CODE
                    flows = (flows and not is_idle) or place in graph.entries
                yield flows or holds is PADDING

    def hold(self, numbers: Iterable[int], cause: Cause) -> None:
        """Keep statements as they are. Those that run into each other also stay together."""
        for number in numbers:
            self._held.setdefault(number, cause)

    def hold_timed(self, numbers: Iterable[int], why: str) -> None:
        """A test that reaches also keeps its form, since a longer one has a jump in it."""
        cause, layout = Cause(Reason.TIMING, why), self._graph.layout
        for number in numbers:
            self._held.setdefault(number, cause)
            statement = self._graph.statements[number]
            if statement.branch and statement.flow == "test":
                section, index, _ = statement.place
                goal, form = layout.value(section.site_values[index]), layout.forms[section][index]
                is_short = form is statement.branch.kind.forms[0]
                if is_short and goal is not None and form.reaches(statement.address, goal):
                    self._recorder.keep_size(section, index, cause, form)

    def hold_what_is_not_understood(self) -> None:
        """What is no plain instruction stays as it is, and with the code that runs through it."""
        graph, recorder = self._graph, self._recorder
        for numbers in graph.numbers.values():
            for number in numbers:
                statement = graph.statements[number]
                if statement.holds is PADDING or statement.branch:
                    continue
                if statement.effect is None or self._is_anchored(number):
                    self.hold([number], _NO_INSTRUCTION._replace(where=statement.where))
                    if statement.holds is not Holds.OPAQUE and self.passes[number]:
                        before = number - self.passes[number - 1]
                        recorder.keep_together(before, number + 1, self._held[number])
                elif statement.flow == "return" and follows_a_push(graph, number):
                    if number + 1 in numbers and not graph.is_led_to(number + 1):
                        text = "a call through the stack may come back behind it"
                        cause = Cause(Reason.ORDER, text, statement.where)
                        recorder.keep_together(number, number + 1, cause)

    def _is_anchored(self, number: int) -> bool:
        statement = self._graph.statements[number]
        assert statement.effect is not None
        if statement.effect.target:  # A branch that is bytes, or an operand that counts from here.
            return statement.flow != "next" or not self._graph.has_fixup(statement)
        if statement.effect.reads_code and statement.flow != "next":
            return not self._graph.has_fixup(statement)
        return statement.effect.is_anchored

    def hold_what_is_pointed_into(self) -> None:
        """A program may read or patch code whose address a person takes, or that has an offset."""
        graph, statements = self._graph, self._graph.statements
        for section, index in self._recorder.sizes:
            if section in graph.numbers:
                number = graph.find(Place(section, index, section.site_offsets[index]))
                self.hold([number], self._recorder.sizes[section, index].cause)
        for reference in graph.references:
            cause = Cause(Reason.INDEX, "its address is taken", reference.where)
            for label, _, offsets, _ in reference.uses:
                number = graph.find_label(label)
                is_taken = place_of(label) in graph.taken
                if any(offsets) or (is_taken and statements[number].is_handwritten):
                    self.hold([number], cause)
                elif is_taken and statements[number - 1].flow == "call":  # A return address.
                    self._recorder.keep_together(number - 1, number, cause)
        for section in graph.numbers:
            for label in section.labels:
                number, place = graph.find_label(label), (section, label.index, label.offset)
                if place != statements[number].place and place != section.end:
                    self.hold([number], _NO_INSTRUCTION._replace(where=label.where))
        for label in graph.unit.cost_labels.values():
            if label.section in graph.numbers and place_of(label) != label.section.end:
                cause = Cause(Reason.TIMING, "it has a cost label", label.where)
                self.hold([graph.find_label(label)], cause)

    def hold_tight_spans(self) -> None:
        """A branch that keeps its size and barely reaches cannot let the code under it grow."""
        graph = self._graph
        for (section, index), (forms, cause) in self._recorder.sizes.items():
            if section in graph.numbers and all(isinstance(it.reach, Relative) for it in forms):
                number = graph.find(Place(section, index, section.site_offsets[index]))
                start, goal = graph.statements[number].address, graph.target(number)
                if goal is not None and goal in graph.run_of(number):
                    end = graph.statements[goal].address
                    if not forms[0].reaches(start, end + (_SLACK if end > start else -_SLACK)):
                        self._recorder.keep_together(min(number, goal), max(number, goal), cause)

    def ties(self) -> list[bool]:
        """For each statement, whether it stays right before the next."""
        changes = [0] * (len(self.passes) + 1)
        for first, last, _ in self._recorder.together:
            changes[max(first, 0)] += 1
            changes[min(last, len(self.passes))] -= 1
        return [depth > 0 for depth in accumulate(changes)]

    def cut(self) -> list[Piece]:
        """Those of code memory, in order. The lead of a section is always a piece of its own."""
        graph, held, tied = self._graph, dict(self._held), self.ties()
        covered = -1
        for first, last, cause in sorted(self._recorder.together, key=lambda each: each[:2]):
            for number in range(max(first, covered + 1), last + 1):
                held.setdefault(number, cause)
            covered = max(covered, last)
        pieces = []
        for numbers in graph.numbers.values():
            lead, first = numbers[0], numbers[0] + 1
            pieces.append(Piece(range(lead, first), None, True, tied[lead]))
            for number in numbers[1:]:
                passes, is_tied = self.passes[number], tied[number]
                joins = is_tied or (passes and number in held and number + 1 in held)
                if not joins or number == numbers[-1]:
                    whole = range(first, number + 1)
                    pieces.append(Piece(whole, held.get(first), passes or is_tied, is_tied))
                    first = number + 1
        return pieces
