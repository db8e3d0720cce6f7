"""The program as one row of statements, in the order in which they are placed, and its blocks.

Statements are known by their numbers in that row. A *run* is the sections that follow each other
from one address.
"""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from functools import cache, cached_property
from itertools import accumulate, compress, count, pairwise, repeat
from operator import itemgetter

from spanfit.model.authorship import Authorship
from spanfit.model.classes import NamedTuple
from spanfit.model.expr import Symbol
from spanfit.model.idioms import Idioms
from spanfit.model.sites import Branch, Space
from spanfit.model.stream import Fixup, Place, Section, Start, Unit, place_of
from spanfit.passes.analysis.counted import CountedLayout
from spanfit.passes.analysis.references import Kind, Reference, holds_code
from spanfit.passes.analysis.statements import OPAQUE, Holds, Splitter, Statement

_TAKING = (Kind.ADDRESS, Kind.DIFFERENCE)
_OVERLAID = 64
"""So many blocks may lie on top of another, or in its gaps, before one address."""


class Block(NamedTuple):
    """A basic block. Blocks are known by the numbers of their first statements."""

    statements: range
    onward: int | None
    """The block that it falls into, or that its call returns to."""
    target: int | None
    """The block that its last statement branches to or calls, if that is known."""


class Graph:
    def __init__(
        self,
        unit: Unit,
        starts: Sequence[Start],
        layout: CountedLayout,
        references: Sequence[Reference],
        idioms: Idioms,
        in_detail: bool = False,
    ) -> None:
        self.unit, self.layout, self.references = unit, layout, references
        self.instructions, self.authorship = idioms.instructions, Authorship(unit)
        self.statements: list[Statement] = []
        self.numbers: dict[Section, range] = {}
        """The statements of each section of code memory. Any other section is one statement."""
        self.runs: list[range] = []

        self.entries = {place_of(label) for _, label in self.branches()}
        """The places that a branch leads to."""
        self.taken = {
            place_of(use.label) for each in references if each.kind in _TAKING for use in each.uses
        }
        self.exported = [
            each for each in unit.symbols if each.linkage and holds_code(each.section)
            and each.binding != "local"
        ]  # fmt: skip
        self.led_to = self.entries | self.taken | set(map(place_of, self.exported))
        """The places that have a label which the program uses or exports."""

        splitter = Splitter(unit, idioms, layout, self.entries, self.taken, in_detail)
        firsts: list[int] = []
        for start in starts:
            section, first = start.section, len(self.statements)
            if start.address is not None or not firsts:
                firsts.append(first)
            if holds_code(section):
                self.statements += splitter.split(section)
                self.numbers[section] = range(first, len(self.statements))
            else:
                low, high = layout.address(section.start), layout.address(section.end)
                whole = Statement(section.lead, Holds.DATA, low, high - low, section.where)
                self.statements.append(whole)
        self.runs = [range(*each) for each in pairwise([*firsts, len(self.statements)])]
        self.notable = [
            number
            for number, each in enumerate(self.statements)
            if each.flow != "next" or ((it := each.effect) and (it.uses_stack or it.reads_code))
        ]
        """The statements that branch, use the stack or read the program. Few rules need more."""
        self.were_counted = cache(self._were_counted)
        self._least_addresses = cache(self._find_least_addresses)
        self._firsts = firsts
        self._label_numbers: dict[Symbol, int] = {}
        self._places = [each.place for each in self.statements]
        self._addresses = [each.address for each in self.statements]

    def branches(self) -> Iterator[tuple[Place, Symbol]]:
        """The place of each branch to a label of the program, with that label."""
        homes = set(filter(holds_code, self.unit.sections))
        for section in self.unit.sections:
            for index, value in enumerate(section.site_values):
                if isinstance(value, Symbol) and value.section in homes:
                    if isinstance(section.sites[index], Branch):
                        yield Place(section, index, section.site_offsets[index]), value
        for each in self.references:
            if each.kind is Kind.BRANCH and each.place:
                yield from ((each.place, use.label) for use in each.uses)

    # Finding statements

    def find(self, place: Place) -> int:
        """The statement that holds a place. A section's end is in its last."""
        numbers = self.numbers[place.section]
        return bisect_right(self._places, place, numbers.start, numbers.stop) - 1

    def find_label(self, label: Symbol) -> int:
        found = self._label_numbers.get(label)
        if found is None:
            found = self._label_numbers[label] = self.find(place_of(label))
        return found

    def end_of(self, number: int) -> Place:
        section = self._places[number].section
        following = self._places[number + 1 : number + 2]
        return following[0] if following and following[0].section is section else section.end

    def run_of(self, number: int) -> range:
        return self.runs[bisect_right(self._firsts, number) - 1]

    def nearest(self, number: int, address: int) -> int:
        """The statement at an address in the same run as `number`, or else at that run's edge."""
        run = self.run_of(number)
        return max(bisect_right(self._addresses, address, run.start, run.stop) - 1, run.start)

    def at_number(self, address: int) -> tuple[int, int] | None:
        """What the program means by a number: a statement, and an address in this layout.

        The two addresses differ if a link script's placement is not the one that it first gave.
        """
        if self.unit.image_end is not None and address >= self.unit.image_end:
            return None
        after = bisect_right(self._spans, address, key=itemgetter(0))
        for origin, low, high in self._spans[max(after - _OVERLAID, 0) : after]:
            counted = address - origin + self.layout.address(low)
            if address >= origin and counted < self.layout.address(high):
                return self.nearest(self.find(low), counted), counted
        return None

    def last_that_could_be_at(self, run: range, address: int) -> int:
        """Where sizes were not counted, a number may come from a listing with shorter branches."""
        return max(run.start + bisect_right(self._least_addresses(run), address) - 1, run.start)

    def _find_least_addresses(self, run: range) -> list[int]:
        statements = self.statements[run.start : run.stop]
        slack = (it.size - it.branch.kind.forms[0].size if it.branch else 0 for it in statements)
        return [it.address - less for it, less in zip(statements, accumulate(slack, initial=0))]

    def _were_counted(self, run: range) -> bool:
        """Whether someone may have worked out addresses from the counted sizes of generic branches.

        A compiler that uses the API has not. Nor has anyone whose blocks would then collide.
        """
        first, last = self.statements[run[0]], self.statements[run[-1]]
        end, section = last.address + last.size, first.place.section
        if not self.unit.has_source or end > self.unit.target.space("code").stop:
            return False
        if any(isinstance(site, Space) and site.fill is None for site in section.sites):
            return True  # Another block may be meant for the gap.
        return bisect_right(self._origins, first.address) >= bisect_left(self._origins, end)

    @cached_property
    def _origins(self) -> list[int]:
        return sorted(it.address or 0 for it in self.numbers if not (it.empty or it.overwrites))

    def number_for(self, number: int, address: int) -> int:
        """The number by which the program would know an address of this layout, in a statement."""
        low = self.layout.part(self._places[number])[0]
        origin = next((each for each, start, _ in self._spans if start == low), None)
        return address if origin is None else origin + address - self.layout.address(low)

    @cached_property
    def _spans(self) -> list[tuple[int, Place, Place]]:
        """The stretches of code that have an address, each with that address."""
        origins, layout, spans = self.unit.origins, self.layout, []
        for section in self.numbers:
            if parts := [each for each in section.parts if each in origins]:
                spans += [(origins[each], *layout.part(place_of(each))) for each in parts]
            elif layout.has_address(section):
                spans.append((layout.address(section.start), section.start, section.end))
        return sorted((span for span in spans if span[1] < span[2]), key=itemgetter(0))

    @cached_property
    def foreign(self) -> list[int]:
        """The statements through which addresses are not followed."""
        return [
            number
            for number, each in enumerate(self.statements)
            if (each.is_compiled or each.holds is OPAQUE) and each.is_foreign
        ]

    @cached_property
    def switches_modes(self) -> bool:
        """Code with another target's branches, as after `.code16`, has been decoded wrongly."""
        own = set(self.unit.target.branches.values())
        sites = {site for section in self.numbers for site in section.sites}
        return any(isinstance(site, Branch) and site.kind not in own for site in sites)

    def is_led_to(self, number: int) -> bool:
        return self._places[number] in self.led_to

    def fixup(self, statement: Statement, field: int) -> Fixup | None:
        """The one that fills in the field which is so many bytes into an instruction."""
        section, index, offset = statement.place
        return self._fixups.get((section, index, offset + field))

    @cached_property
    def _fixups(self) -> dict[tuple[Section, int, int], Fixup]:
        return {(s, each.sites, each.offset): each for s in self.numbers for each in s.fixups}

    def is_generated(self, number: int) -> bool:
        """Whether a statement was decoded from an object that a compiler made."""
        decoded = self.authorship.decoded(self.statements[number].where)
        return decoded is not None and decoded.is_generated

    def has_fixup(self, statement: Statement) -> bool:
        (section, index, start), fixups = statement.place, self._fixups
        offsets = range(start, start + statement.size)
        return not fixups.keys().isdisjoint(zip(repeat(section), repeat(index), offsets))

    # Edges

    def target(self, number: int) -> int | None:
        """The statement that a direct branch goes to, unless that is outside the program."""
        statement = self.statements[number]
        section, index, _ = statement.place
        address: int | None = None
        if statement.branch:
            value = section.site_values[index]
            if isinstance(value, Symbol) and value.section in self.numbers:
                found = self.find_label(value)
                home = value.section
                is_at_end = value.offset == len(home.data) and value.index == len(home.sites)
                return found + (is_at_end and found + 1 in self.run_of(found))
            address = self.layout.value(value)
        elif statement.effect and statement.effect.target and not self.has_fixup(statement):
            address = statement.effect.target(statement.address)
        return None if address is None else self.at(address)

    def at(self, address: int) -> int | None:
        """The statement at an address of the counted layout."""
        after = bisect_right(self._code_runs, address, key=itemgetter(0))
        for _, end, first in self._code_runs[max(after - _OVERLAID, 0) : after]:
            if address < end:
                return self.nearest(first, address)
        return None

    @cached_property
    def _code_runs(self) -> list[tuple[int, int, int]]:
        """The start, the end and the first statement of each."""
        ends = ((self.statements[run[0]], self.statements[run[-1]], run[0]) for run in self.runs)
        return sorted(
            (first.address, last.address + last.size, number)
            for first, last, number in ends
            if first.place.section in self.numbers
        )

    @cached_property
    def blocks(self) -> dict[int, Block]:
        """Every statement of code memory is in one, and they are in order."""
        statements, targets, foreign = self.statements, {}, set(self.foreign)
        leaders = set(compress(count(), map(self.led_to.__contains__, self._places)))
        leaders |= foreign ^ {number + 1 for number in foreign}  # Where such code starts or ends.
        for numbers in self.numbers.values():
            leaders.update((numbers.start, numbers.stop))
        for number in self.notable:
            if statements[number].flow != "next":
                leaders.add(number + 1)
                if (target := self.target(number)) is not None:
                    leaders.add(target)
                    targets[number] = target
        blocks, stops = {}, {run.stop for run in self.runs}
        for first, stop in pairwise(sorted(leaders)):
            if statements[first].place.section in self.numbers:
                goes_on = statements[stop - 1].passes and stop not in stops
                goes_on = goes_on and statements[stop].place.section in self.numbers
                onward = stop if goes_on else None
                blocks[first] = Block(range(first, stop), onward, targets.get(stop - 1))
        return blocks

    @cached_property
    def calls(self) -> dict[int, list[int]]:
        """For each block that is called, the statements that call it."""
        found: dict[int, list[int]] = {}
        for statements, _, target in self.blocks.values():
            if target is not None and self.statements[statements[-1]].flow == "call":
                found.setdefault(target, []).append(statements[-1])
        return found
