"""Where the addresses that a program holds as it runs come from, and what data holds them."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable, Iterable
from enum import Enum, auto
from functools import cache
from typing import TypeVar

from spanfit.model.classes import dataclass, field
from spanfit.model.diagnostics import NOWHERE, BadInput, Where
from spanfit.model.evaluate import Evaluator
from spanfit.model.expr import Value, signed, symbols_in
from spanfit.model.stream import Place, place_of
from spanfit.passes.analysis.graph import Graph
from spanfit.passes.analysis.references import Kind, Reference, Use
from spanfit.passes.analysis.stack import follows_a_push
from spanfit.passes.analysis.statements import Holds

FAR = 1 << 70
"""Stands for any distance at all."""
_NEXT_DATA = _PAGE = 256
Key = TypeVar("Key")


class Base(Enum):
    CODE = auto()
    """A label in code."""
    RETURN = auto()
    """The return addresses of some calls."""
    DATA = auto()
    """A label in data. Like those below, it counts as a code address only once it is jumped to."""
    HERE = auto()
    """An instruction's own address."""
    NUMBER = auto()


@dataclass(eq=False)
class Origin:
    base: Base
    places: list[tuple[int, int]]
    """The statements that it stands for, each with the counted address that is meant."""
    where: Where
    name: str = ""
    number: int = 0
    """For a number, its value."""
    low: int = 0
    high: int = 0
    """The least and the most that the program may add to it."""
    past_data: int = 0
    """For a return address, how far it may get past the last argument that is read there."""
    is_understood: bool = False
    """It was followed to a use: a jump, a read or a comparison."""
    is_jumped_to: bool = False
    is_read: bool = False
    is_halved: bool = False
    """Only one of its bytes is used, so the program knows the other."""
    is_lost: bool = False
    """It was followed to code of which nothing is known."""
    is_compiled: bool = False
    """Its places are in a compiler's source, and no person has taken their addresses."""
    contents: Pointers = field(default_factory=dict)
    """The addresses that a read through it may give."""


class Tag:
    """Flags on an address. They are plain numbers, since an enumeration is slow to combine."""

    HIGH = 1
    """It is the high byte of the address."""
    RELATIVE = 2
    """It is the distance to the address from some data, which the program will add back."""
    PAST_DATA = 4
    """Its offsets count from the last byte that was read through it."""
    PASSED = 8
    """The routine at hand got it from a caller, and so gives it back only to those that had it."""


PLAIN = 0
Pointers = dict[tuple[Origin, int], tuple[int, int]]
"""What a value may be: each origin and its tags, with the least and the most added to it."""


class Origins:
    def __init__(self, graph: Graph, with_all_data: bool = False) -> None:
        """Most data leads to no code, and its addresses are followed only `with_all_data`."""
        self.all: list[Origin] = []
        self.in_fields: dict[Place, Pointers] = {}
        """By the place of a field, the addresses in it."""
        self.in_data: dict[int, Pointers] = {}
        """The same for fields of data, by their counted addresses."""
        self.distances = {each.place for each in graph.references if each.kind is Kind.DIFFERENCE}
        """The places of the fields whose values change with the sizes between their labels."""
        self._graph = graph
        self._before_layout = Evaluator()
        self._labels: dict[Place, Origin] = {}
        self._groups: dict[Origin, list[Origin]] = {}
        self._extents: dict[int, range] = {}
        self.returns = cache(self._returns)
        self.here = cache(self._here)
        self.number = cache(self._number)
        takers = [each for each in graph.references if each.kind in (Kind.ADDRESS, Kind.DIFFERENCE)]
        for reference in takers:
            self._read(reference)
        if not with_all_data:
            self._drop_plain_data()
        self._filled = sorted(self.in_data)
        self._contents = cache(self._in_range)
        for origin in self.all:
            self._fill(origin)

    def _drop_plain_data(self) -> None:
        fields = sorted(self.in_data)
        holders: dict[range, list[Origin]] = {}
        for origin in self.all:
            ((number, _),) = origin.places
            if origin.base is Base.DATA and (extent := self._data_around(number)):
                holders.setdefault(extent, []).append(origin)
        held_by: dict[Origin, list[range]] = {}
        for extent in holders:
            for address in fields[
                bisect_left(fields, extent.start) : bisect_left(fields, extent.stop)
            ]:
                for origin, _ in self.in_data[address]:
                    held_by.setdefault(origin, []).append(extent)
        self.all = [each for each in self.all if each.base is Base.CODE]
        # Ends: the origins of each stretch of data are added once.
        for origin in self.all:
            self.all += (each for at in held_by.get(origin, ()) for each in holders.pop(at, ()))
        kept = set(self.all)

        def trimmed(table: dict[Key, Pointers]) -> dict[Key, Pointers]:
            rows = ((key, {at: it[at] for at in it if at[0] in kept}) for key, it in table.items())
            return {key: pointers for key, pointers in rows if pointers}

        self.in_fields, self.in_data = trimmed(self.in_fields), trimmed(self.in_data)

    def is_number(self, value: Value) -> bool:
        """Whether it is a plain number, which the program may mean as a code address."""
        memories = self._graph.unit.memories
        if any(memories.get(each.name, "code") != "code" for each in symbols_in(value)):
            return False
        try:
            return isinstance(self._before_layout(value), int)
        except BadInput:
            return False

    def _read(self, reference: Reference) -> None:
        graph, place = self._graph, reference.place
        assert place is not None
        taker = graph.statements[graph.find(place)] if place.section in graph.numbers else None
        is_data = taker is None or taker.holds is Holds.DATA
        uses, tag = reference.uses, Tag.RELATIVE if is_data and reference.is_relative else PLAIN
        if reference.kind is Kind.DIFFERENCE:
            # The distance between two places in code is a number like any other.
            if all(use.factor > 0 or self._is_code(use) for use in uses):
                uses = uses if sum(use.factor for use in uses) > 0 else ()
            else:
                tag = Tag.RELATIVE
        pointers: Pointers = {}
        for use in uses:
            if use.factor > 0:
                is_high = not use.bits & 0xFF
                offset = 0 if is_high else signed(use.offsets[1], graph.unit.target.address_bits)
                key = self._label(use, reference.where), tag | Tag.HIGH if is_high else tag
                pointers[key] = offset, offset
        self.in_fields[place] = pointers
        if pointers and is_data:
            self.in_data[graph.layout.address(place)] = pointers
        elif taker and (taker.is_foreign or self._is_handed_on(place, pointers)):
            self.in_fields[place] = pointers if taker.is_foreign else {}
            for origin, _ in pointers:
                origin.is_lost = True

    def _is_handed_on(self, place: Place, pointers: Pointers) -> bool:
        """A compiler's pointers go everywhere, so those in its objects are not followed.

        The exception is a label right behind a computed jump: a table, or a place to return to.
        """
        graph = self._graph

        def is_computed(number: int) -> bool:
            effect = graph.statements[number].effect
            flow = effect.flow if effect else None
            return flow == "jump" or (flow == "return" and follows_a_push(graph, number))

        before = (origin.places[0][0] - 1 for origin, _ in pointers)
        return graph.is_generated(graph.find(place)) and not all(map(is_computed, before))

    def _statement(self, place: Place) -> int:
        """A label before padding stands for what follows the padding."""
        graph, number = self._graph, self._graph.find(place)
        while graph.statements[number].holds is Holds.PADDING and number + 1 in graph.run_of(
            number
        ):
            number += 1
        return number

    def _is_code(self, use: Use) -> bool:
        statement = self._graph.statements[self._statement(place_of(use.label))]
        return statement.holds in (Holds.CODE, Holds.OPAQUE)

    def _label(self, use: Use, where: Where) -> Origin:
        place = place_of(use.label)
        if place not in self._labels:
            places = [(self._statement(place), self._graph.layout.address(place))]
            base = Base.CODE if self._is_code(use) else Base.DATA
            origin = self._labels[place] = Origin(base, places, where, use.label.name)
            origin.is_compiled = base is Base.CODE and self._are_compiled(places)
            self.all.append(origin)
        authorship = self._graph.authorship
        if not authorship.is_compiled(where):
            decoded = authorship.decoded(where)
            self._labels[place].is_compiled &= bool(decoded and decoded.is_generated)
        return self._labels[place]

    def _returns(self, calls: frozenset[int]) -> list[Origin]:
        """One origin for the calls that have data after them, and one for the others."""
        graph, groups = self._graph, dict[bool, list[tuple[int, int]]]()
        for call in sorted(calls):
            if call + 1 in graph.run_of(call):
                after = graph.statements[call + 1]
                groups.setdefault(after.holds is Holds.DATA, []).append((call + 1, after.address))
        return [
            self._add(Origin(Base.RETURN, places, NOWHERE, is_compiled=self._are_compiled(places)))
            for places in groups.values()
        ]

    def _are_compiled(self, places: list[tuple[int, int]]) -> bool:
        return all(self._graph.statements[number].is_compiled for number, _ in places)

    def _here(self, number: int, address: int) -> Origin:
        places = [(self._graph.nearest(number, address), address)]
        return self._add(Origin(Base.HERE, places, self._graph.statements[number].where))

    def _number(self, number: int, where: Where) -> Origin | None:
        found = self._graph.at_number(number) if number else None
        return self._add(Origin(Base.NUMBER, [found], where, number=number)) if found else None

    def _add(self, origin: Origin) -> Origin:
        self.all.append(origin)
        self._fill(origin)
        return origin

    def _fill(self, origin: Origin) -> None:
        """A read may give any address in the data at the origin, or in the next that follows."""
        graph = self._graph
        for number, _ in origin.places if self._filled else ():
            section = graph.statements[number].place.section
            ahead = range(number, graph.numbers[section].stop if section in graph.numbers else 0)
            for each in ahead:
                if graph.statements[each].holds in (Holds.DATA, Holds.OPAQUE):
                    origin.contents |= self._contents(self._data_around(each))
                    break
                if origin.base is not Base.HERE or each - number > _NEXT_DATA:
                    break

    def _data_around(self, number: int) -> range:
        """The addresses of the data that a statement is in. An index may cross any label."""
        if number not in self._extents:
            statements = self._graph.statements
            numbers = self._graph.numbers.get(statements[number].place.section, range(0))
            first = last = number
            while first - 1 in numbers and statements[first - 1].holds is not Holds.CODE:
                first -= 1
            while last + 1 in numbers and statements[last + 1].holds is not Holds.CODE:
                last += 1
            end = statements[last].address + statements[last].size
            extent = range(statements[first].address, end)
            self._extents |= dict.fromkeys(range(first, last + 1), extent)
        return self._extents[number]

    def _in_range(self, addresses: range) -> Pointers:
        low, high = (bisect_left(self._filled, each) for each in (addresses.start, addresses.stop))
        found = gathered(row for at in self._filled[low:high] for row in self.in_data[at].items())
        # A table may hold hundreds of addresses, which all go the same way. One stands for them.
        groups: dict[tuple[int, bool], list[Origin]] = {}
        for key, offsets in list(found.items()):
            if key[0].base is Base.CODE and offsets == (0, 0):
                groups.setdefault((key[1], key[0].is_compiled), []).append(key[0])
                del found[key]
        for (tag, is_compiled), members in groups.items():
            group = Origin(Base.CODE, [], NOWHERE, is_compiled=is_compiled)
            self._groups[group], found[group, tag] = members, (0, 0)
        return found

    def compare_bytes(self, high: Pointers, low: Pointers) -> None:
        """A low byte that is replaced, or added to with no carry, may go anywhere in its page."""

        def among(pointers: Pointers, wanted: Callable[[int, int], bool]) -> set[Origin]:
            found = (origin for (origin, _), span in pointers.items() if wanted(*span))
            return {each for origin in found for each in self._groups.get(origin, [origin])}

        uppers, lowers = (among(each, lambda least, most: True) for each in (high, low))
        carried = among(high, lambda least, most: bool(least or most))
        indexed = among(low, lambda least, most: most - least >= _PAGE - 1)
        for origin in uppers ^ lowers:
            origin.is_halved = origin.base is not Base.RETURN
        for origin in (uppers - lowers) | (indexed - carried):
            within = max(address % _PAGE for _, address in origin.places)
            origin.low, origin.high = min(origin.low, -within), max(origin.high, _PAGE - 1)

    def share_findings(self) -> None:
        """What has been learnt of a table's addresses as a group holds for each of them."""
        for group, members in self._groups.items():
            group.contents = {(member, PLAIN): (0, 0) for member in members}
            for each in members:
                each.low, each.high = min(each.low, group.low), max(each.high, group.high)
                each.is_understood |= group.is_understood
                each.is_jumped_to |= group.is_jumped_to
                each.is_read |= group.is_read
                each.is_lost |= group.is_lost


def merged(one: Pointers, other: Pointers) -> Pointers:
    """`one` itself if it has all that `other` has. No `Pointers` is changed once it is made."""
    if not one or not other:
        return one or other
    changes = {}
    for key, (low, high) in other.items():
        old = one.get(key)
        if old is None:
            changes[key] = low, high
        elif low < old[0] or high > old[1]:
            changes[key] = min(low, old[0]), max(high, old[1])
    return one | changes if changes else one


def gathered(rows: Iterable[tuple[tuple[Origin, int], tuple[int, int]]]) -> Pointers:
    found: Pointers = {}
    for key, (low, high) in rows:
        least, most = found.get(key, (low, high))
        found[key] = min(low, least), max(high, most)
    return found


def retagged(pointers: Pointers, add: int = PLAIN, drop: int = PLAIN) -> Pointers:
    return gathered(((origin, tag & ~drop | add), at) for (origin, tag), at in pointers.items())
