"""What must stay together if code is to move, beyond what is frozen in size.

A branch to a label ties nothing. Nearly every other use of a label says something about what lies
around it, and here doubt is cheap, so these rules ask for less proof than those for sizes do.
"""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from itertools import pairwise

from spanfit.model.authorship import Authorship
from spanfit.model.constraints import Cause, Reason
from spanfit.model.diagnostics import BadInput, Where
from spanfit.model.effects import Action
from spanfit.model.evaluate import Evaluator
from spanfit.model.expr import Symbol, Value, signed
from spanfit.model.sites import Align, Space
from spanfit.model.stream import Place, Section, place_of
from spanfit.passes.analysis.escapes import BYTE_INDEX
from spanfit.passes.analysis.origins import Base, Origin
from spanfit.passes.analysis.recorder import Recorder
from spanfit.passes.analysis.references import Kind, Reference
from spanfit.passes.analysis.stack import follows_a_push
from spanfit.passes.analysis.statements import Holds, runs_off_its_end

_PAGE = 256
_WHOLE_ADDRESS = 32
"""A field of so many bits holds an address, or a distance, on any processor."""
_FALLS = Cause(Reason.ORDER, "it runs into the code after it")
_UNLABELLED = Cause(Reason.ORDER, "it may be found by its distance from the code before it")
_NEIGHBOUR = Cause(Reason.ORDER, "a branch there keeps its size for the sake of its neighbours")


def keep_order(recorder: Recorder, origins: Sequence[Origin]) -> None:
    rules = _Rules(recorder)
    rules.keep_fall_throughs()
    rules.keep_distances(origins)
    rules.keep_unlabelled()


def keep_for_packing(recorder: Recorder, origins: Sequence[Origin]) -> None:
    """Packing follows fall-through by itself, and has its own rules for code with no label."""
    _Rules(recorder).keep_distances(origins)


def relies(where: Where) -> Cause:
    return Cause(Reason.ORDER, "this line may rely on where it is", where)


class _Rules:
    def __init__(self, recorder: Recorder) -> None:
        self._recorder, self._graph = recorder, recorder.graph
        self._statements = recorder.graph.statements
        self._memory = 1 << min(recorder.unit.target.address_bits, _WHOLE_ADDRESS)
        self._moves = recorder.idioms.can_move_code
        """If not, the code can only shrink, as it does when its branches do."""
        self._is_compiled = Authorship(recorder.unit).is_compiled
        self._runs = [run for run in self._graph.runs if self._is_code(run.start)]
        self._falls: set[int] = set()
        """The statements that the one before runs into."""
        self._takers: dict[Symbol, list[Reference]] = {}
        for each in self._graph.references:
            if (
                each.kind is Kind.ADDRESS
                and each.place
                and each.place.section in self._graph.numbers
                and (self._moves or not self._is_compiled(each.where))
            ):
                self._takers.setdefault(each.uses[0].label, []).append(each)

    def keep_distances(self, origins: Sequence[Origin]) -> None:
        self.keep_expressions()
        self.keep_near_addresses(origins)
        self.keep_neighbours_of_pins()
        self.keep_padding()
        self.keep_bounds()
        self.keep_partial_addresses()
        self._recorder.idioms.keep_order(self._recorder)

    def _is_code(self, number: int) -> bool:
        return self._statements[number].place.section in self._graph.numbers

    def _is_data(self, number: int) -> bool:
        return self._statements[number].holds is Holds.DATA

    def _user(self, reference: Reference) -> int:
        assert reference.place is not None
        return self._graph.find(reference.place)

    def keep_fall_throughs(self) -> None:
        """Control passes through data, which after a call is that call's arguments."""
        for run in self._runs:
            first, flows = run.start, True
            for number in run:
                statement = self._statements[number]
                if statement.holds is Holds.CODE:
                    # SDCC goes on right behind the `ret` with which it calls through a pointer.
                    is_call = statement.flow == "return" and follows_a_push(self._graph, number)
                    flows = statement.passes or is_call
                elif statement.holds is Holds.OPAQUE:
                    flows = self._runs_off(number)
                else:
                    flows = flows or statement.place in self._graph.entries
                if flows:
                    self._falls.add(number + 1)
                else:
                    self._recorder.keep_together(first, number, _FALLS)
                    first = number + 1
            self._recorder.keep_together(first, run.stop, _FALLS)

    def _runs_off(self, number: int) -> bool:
        low, isa = self._statements[number].place, self._graph.instructions
        return isa is None or runs_off_its_end(low.section, low, self._graph.end_of(number), isa)

    def keep_expressions(self) -> None:
        """Keep what lies between the labels of an expression, and within its literal offsets."""
        recorder, graph = self._recorder, self._graph
        for reference in graph.references:
            cause, numbers = relies(reference.where), []
            for label, _, offsets, _ in reference.uses:
                numbers.append(number := graph.find_label(label))
                for offset in filter(None, set(offsets)):
                    nearest = signed(offset, recorder.unit.target.address_bits)
                    recorder.keep_as_far_as(number, graph.layout.address(label) + nearest, cause)
            place = reference.place
            user = self._user(reference) if place and place.section in graph.numbers else None
            if not self._moves:
                numbers = numbers if self._measures(reference) else []
            elif user is not None and reference.kind is Kind.SIZE:
                numbers.append(user + 1)
                if sum(use.factor for use in reference.uses):
                    recorder.keep_behind_all(user, cause)
            elif user is not None and reference.is_relative:
                numbers.append(user)
            elif reference.kind is Kind.CHECK and self._needs_its_address(reference.value):
                recorder.keep_behind_all(max(numbers), cause)
            if numbers:
                self._keep_all(numbers, cause)
        for place in graph.led_to:
            if place == place.section.end:
                last = graph.numbers[place.section][-1]
                recorder.keep_together(last, last + 1, relies(self._statements[last].where))

    def _measures(self, reference: Reference) -> bool:
        """Whether a person, or a front end, may have measured the code between two labels."""
        if reference.kind is Kind.SIZE or len({use.label.section for use in reference.uses}) > 1:
            return False
        return reference.kind is Kind.CHECK or not self._is_compiled(reference.where)

    def _keep_all(self, numbers: list[int], cause: Cause) -> None:
        """Between two runs, the end of the first and the start of the second stay as they are."""
        first, last = min(numbers), max(numbers)
        for run in self._graph.runs:
            if run.start <= last and first < run.stop and self._is_code(run.start):
                self._recorder.keep_together(max(first, run.start), min(last, run.stop), cause)

    def _needs_its_address(self, check: Value) -> bool:
        """A check that would fail a byte higher and a byte lower is about addresses."""

        def fails(distance: int) -> bool:
            def moved(label: Symbol) -> tuple[Hashable, int]:
                group, address = self._graph.layout.locate(label)
                return group, address + distance * (label.section in self._graph.numbers)

            try:
                return Evaluator(moved)(check) == 0
            except BadInput:
                return True

        return fails(1) and fails(-1)

    def keep_near_addresses(self, origins: Sequence[Origin]) -> None:
        """Hand-written code stays whole for as far as a byte could index it, even if none does."""
        loaded = {self._graph.find_label(label) for label in self._takers if self._is_loaded(label)}
        for origin in origins:
            for number, address in origin.places:
                is_own = self._statements[number].is_handwritten
                if origin.base is Base.RETURN or (is_own and number in loaded):
                    reach = address + self._statements[number].size + BYTE_INDEX
                    self._recorder.keep_as_far_as(number, reach, relies(origin.where))
                elif origin.base is Base.NUMBER and origin.is_understood:
                    reach = address + min(origin.high, BYTE_INDEX)
                    self._recorder.keep_as_far_as(number, reach, relies(origin.where))

    def _is_loaded(self, label: Symbol) -> bool:
        """Whether an instruction takes its address, and not only data."""
        users = map(self._user, self._takers[label])
        return any(self._statements[user].holds is Holds.CODE for user in users)

    def keep_neighbours_of_pins(self) -> None:
        for section, index in list(self._recorder.sizes):
            if section in self._graph.numbers:
                number = self._graph.find(Place(section, index, section.site_offsets[index]))
                if self._statements[number].holds is not Holds.OPAQUE:
                    self._recorder.keep_together(number - 1, number + 1, _NEIGHBOUR)

    def keep_padding(self) -> None:
        """Code may count on sharing an aligned block, and a gap with no name is there to place
        what follows it."""
        recorder, graph = self._recorder, self._graph
        for number, statement in enumerate(self._statements):
            if statement.holds is Holds.CODE or not self._is_code(number):
                continue
            if not self._moves and (statement.is_compiled or statement.place.index < 0):
                continue
            section, end = statement.place.section, statement.address + statement.size
            cause = relies(statement.where)
            if statement.place == section.lead and _starts_aligned(section):
                recorder.keep_as_far_as(number, end + section.alignment - 1, cause)
            for site in section.sites[max(statement.place.index, 0) : graph.end_of(number).index]:
                if isinstance(site, Align):
                    extent = site.boundary if site.max_skip is None else site.max_skip + 1
                    recorder.keep_as_far_as(number, end + extent - 1, cause)
                elif isinstance(site, Space) and not graph.is_led_to(number):
                    recorder.keep_together(number, number + 1, cause)

    def keep_bounds(self) -> None:
        """A label may mark the end of what comes before it, for a loop that copies or sums that.

        The start is then an address that is taken too: the nearest before it, in its module.
        """
        graph = self._graph
        named = (label for section in graph.numbers for label in section.labels if label.name)
        names = Counter(map(place_of, named))
        starts = sorted(set(map(graph.find_label, self._takers)))
        loaded = sorted({graph.find_label(each) for each in self._takers if self._is_routine(each)})
        for label, takers in self._takers.items():
            number = graph.find_label(label)
            statement = self._statements[number]
            if statement.place != place_of(label):
                continue
            if (
                names[statement.place] > 1
                or statement.holds is Holds.PADDING
                or (self._is_data(number - 1) and not self._is_data(number))
                or any(self._compares(self._user(each)) for each in takers)
            ):
                self._keep_from_start(number, starts, takers[0].where)
            elif self._is_routine(label):
                self._keep_from_start(number, loaded, takers[0].where)

    def _is_routine(self, label: Symbol) -> bool:
        """Whether it is hand-written code, but no jump table, whose address is loaded."""
        statement = self._statements[self._graph.find_label(label)]
        is_pinned = statement.branch and statement.place[:2] in self._recorder.sizes
        return statement.is_handwritten and not is_pinned and self._is_loaded(label)

    def _compares(self, number: int) -> bool:
        statement = self._statements[number]
        steps = statement.effect.steps if statement.effect else ()
        comparing = (Action.COMPARE, Action.SUBTRACT, Action.MIX)
        return statement.flow == "test" or any(step.action in comparing for step in steps)

    def _keep_from_start(self, number: int, starts: list[int], where: Where) -> None:
        graph, position = self._graph, bisect_left(starts, number)
        module = graph.find(graph.layout.part(self._statements[number - 1].place)[0])
        in_module = position and starts[position - 1] >= module
        first = starts[position - 1] if in_module else number - 1
        self._recorder.keep_together(first, number, relies(where))

    def keep_partial_addresses(self) -> None:
        """A program that takes only one byte of an address knows the other."""
        for label, takers in self._takers.items():
            bits = 0
            for use in (use for each in takers for use in each.uses if use.factor == 1):
                bits |= use.bits
            if ~bits & self._memory - 1:
                first = number = self._graph.find_label(label)
                start, cause = self._graph.run_of(number).start, relies(takers[0].where)
                while first > start and not self._starts_page(first):
                    first -= 1
                self._recorder.keep_together(first, number, cause)
                if not bits & _PAGE - 1:
                    end = self._statements[number].address | _PAGE - 1
                    self._recorder.keep_as_far_as(number, end, cause)

    def _starts_page(self, number: int) -> bool:
        section, index, _ = self._statements[number].place
        sites = section.sites[max(index, 0) : self._graph.end_of(number).index]
        pads = (site for site in sites if isinstance(site, Align))
        return any(each.boundary >= _PAGE and each.max_skip is None for each in pads)

    def keep_unlabelled(self) -> None:
        """What no label leads to stays behind its neighbour, and is a root if it starts a section.

        It is dead, or it is found by its distance from something else.
        """
        graph, recorder = self._graph, self._recorder
        cuts = [
            number
            for run in self._runs
            for number in run
            if number not in self._falls and self._is_code(number) and self._opens(number)
        ]
        unreached = self._unreached(sorted({*cuts, *(run.start for run in graph.runs)}))
        opens = set(cuts) - unreached
        recorder.openings = tuple(self._statements[number].place for number in sorted(opens))
        for numbers in graph.numbers.values():
            if numbers.start not in opens and numbers.start not in self._falls:
                recorder.keep_alive(numbers.start, _UNLABELLED)
            firsts = [numbers.start, *(n for n in numbers[1:] if n in opens), numbers.stop]
            for first, stop in pairwise(firsts):
                if not self._falls.issuperset(range(first + 1, stop)):
                    recorder.keep_together(first, stop - 1, _UNLABELLED)

    def _opens(self, number: int) -> bool:
        """Whether a block can start here, for what the statements themselves say.

        A jump may be the next entry of a table, and data after data more of the same table.
        """
        statements, first = self._statements, number
        is_lead = statements[number].place.index < 0
        if statements[number - 1].holds is Holds.PADDING and not is_lead:
            return False
        while first + 1 < len(statements) and statements[first].holds is Holds.PADDING:
            first += 1
        if not self._graph.is_led_to(first) or statements[first].is_jump:
            return False
        return not (self._is_data(first) and self._is_data(number - 1))

    def _unreached(self, cuts: list[int]) -> set[int]:
        """The blocks that only they themselves, or what they lead to, have a label for."""
        leads: dict[int | None, list[int]] = {}
        for user, label in self._uses():
            source = None if user is None else cuts[bisect_right(cuts, user) - 1]
            used = self._graph.find_label(label)
            leads.setdefault(source, []).append(cuts[bisect_right(cuts, used) - 1])
        roots, reached = set(), set()
        for root in (None, *(run.start for run in self._graph.runs), *cuts):
            if root not in reached:
                roots.add(root)
                pending = [root]
                while pending:
                    reached.add(block := pending.pop())
                    pending += leads.pop(block, ())
        return {cut for cut in cuts if cut in roots}

    def _uses(self) -> Iterator[tuple[int | None, Symbol]]:
        """Each label that is used, with the statement that uses it, or None for an export."""
        graph = self._graph
        yield from ((None, label) for label in graph.exported)
        yield from ((graph.find(place), label) for place, label in graph.branches())
        for each in graph.references:
            if each.kind in (Kind.ADDRESS, Kind.DIFFERENCE) and each.place:
                user = self._user(each) if each.place.section in graph.numbers else None
                yield from ((user, use.label) for use in each.uses)


def _starts_aligned(section: Section) -> bool:
    """Whether its alignment is its own, and not only that of something in its first part."""
    stop = min((part.index for part in section.parts if part.offset), default=len(section.sites))
    inner = (site.boundary for site in section.sites[:stop] if isinstance(site, Align))
    return section.alignment > max(inner, default=1)
