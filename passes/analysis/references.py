"""The table of references: every use of a code address other than a plain branch to a label.

A plain branch says nothing about where its target is, and that is the freedom which every pass
uses. Those branches are the edges of the graph, and there may be millions, so they are not listed.
"""

from __future__ import annotations

from collections.abc import Iterator
from enum import Enum, auto
from functools import cached_property

from spanfit.model import limits
from spanfit.model.classes import NamedTuple
from spanfit.model.diagnostics import BadInput, Where
from spanfit.model.evaluate import Evaluator, Result, Stuck, Sum
from spanfit.model.expr import Expr, Op, Symbol, Value, symbols_in
from spanfit.model.idioms import Idioms
from spanfit.model.sites import Branch
from spanfit.model.stream import Place, Section, Unit


class Kind(Enum):
    BRANCH = auto()
    """Branched to or called, with an offset or from an object that has no source."""
    NUMBER = auto()
    """Branched to, and written as a number."""
    ADDRESS = auto()
    """Taken into an operand or into data, whole or by the byte."""
    DIFFERENCE = auto()
    """Taken together with other labels, as in `end - start`."""
    SIZE = auto()
    """Used for the size of a gap or a fill."""
    EQUATE = auto()
    CHECK = auto()


class Use(NamedTuple):
    """A label in an expression."""

    label: Symbol
    factor: int
    offsets: tuple[int, int]
    """What is added to it: directly, and in all. In `LOW(label + 1) + 2` they are 1 and 3."""
    bits: int
    """The bits of its address that show in the result."""


class Reference(NamedTuple):
    kind: Kind
    uses: tuple[Use, ...]
    value: Value
    place: Place | None
    """That of the branch or the field. An equate and a check have none."""
    where: Where
    is_relative: bool = False
    """Its field holds the distance from itself to the value."""


def holds_code(section: Section | None) -> bool:
    """Whether a section is in the image of code memory. Its bytes may also be data."""
    return section is not None and section.space == "code" and section.loaded and section.has_bytes


class References:
    def __init__(self, unit: Unit, idioms: Idioms) -> None:
        self._unit, self._idioms = unit, idioms
        self._sections = [each for each in unit.sections if not each.describes_code]
        self._homes = set(filter(holds_code, unit.sections))
        self._folding = Evaluator()
        self._apart = Evaluator(lambda label: (label, 0))
        """To this one no label is a known distance from another, so none drops out."""

    @cached_property
    def all(self) -> list[Reference]:
        return list(self._read(self._apart, everything=True))

    @cached_property
    def computed(self) -> list[Reference]:
        """Those that may have an offset or be a number, with the known distances folded in.

        This is much quicker to make than `all`, and most programs need nothing else.
        """
        return list(self._read(self._folding, everything=False))

    def labels_in(self, value: Value) -> list[Symbol]:
        """The labels of code memory that a value depends on, also through equates."""
        if isinstance(value, Symbol) and value.value is None:
            return [value] if value.section in self._homes else []
        if isinstance(value, Op) and _is_plain(value) and value.left is not value.right:
            ends = value.left, value.right  # Debugging tables have many such differences.
            return [it for it in ends if isinstance(it, Symbol) and it.section in self._homes]
        return [use.label for use in self._uses(_result(self._apart, value))]

    def _read(self, evaluate: Evaluator, everything: bool) -> Iterator[Reference]:
        for section in self._sections:
            yield from self._in_sites(section, evaluate)
            yield from self._in_fields(section, evaluate, everything)
        equates = [each for each in self._unit.symbols if isinstance(each.value, Expr)]
        within = {used for symbol in equates for used in symbols_in(symbol.value)}
        for symbol in equates:
            if symbol.linkage or (everything and symbol not in within):
                if uses := self._uses(_result(evaluate, symbol)):
                    yield Reference(Kind.EQUATE, uses, symbol, None, symbol.where)
        for value, _, where in self._unit.checks if everything else ():
            if uses := self._uses(_result(evaluate, value)):
                yield Reference(Kind.CHECK, uses, value, None, where)

    def _in_sites(self, section: Section, evaluate: Evaluator) -> Iterator[Reference]:
        for index, value in enumerate(section.site_values):
            if isinstance(value, Symbol) and value.value is None:
                continue
            is_branch = isinstance(section.sites[index], Branch)
            if not is_branch and isinstance(value, int):
                continue
            result = _result(evaluate, value)
            place = Place(section, index, section.site_offsets[index])
            where = section.site_wheres[index]
            if uses := self._uses(result):
                yield Reference(Kind.BRANCH if is_branch else Kind.SIZE, uses, value, place, where)
            elif is_branch and isinstance(result, int):
                yield Reference(Kind.NUMBER, (), result, place, where)

    def _in_fields(
        self, section: Section, evaluate: Evaluator, everything: bool
    ) -> Iterator[Reference]:
        for fixup in section.fixups:
            offset, sites, field, value, where, _ = fixup
            if self._is_a_variable(value) or (not everything and _is_plain(value)):
                continue
            result = _result(evaluate, value)
            uses = self._uses(result, (1 << 8 * field.size) - 1)
            if not uses and not isinstance(result, int):
                continue
            place = Place(section, sites, offset)
            if len({use.label for use in uses}) > 1:
                yield Reference(Kind.DIFFERENCE, uses, value, place, where)
            elif self._idioms.is_branch_field(section, fixup):
                if uses:
                    yield Reference(Kind.BRANCH, uses, value, place, where, field.relative)
                elif isinstance(result, int):
                    yield Reference(Kind.NUMBER, (), result, place, where)
            elif uses:
                yield Reference(Kind.ADDRESS, uses, value, place, where, field.relative)

    def _is_a_variable(self, value: Value) -> bool:
        """A quick test for most fields: one label outside the code, combined with numbers."""
        while type(value) is Op and type(value.right) is int:
            value = value.left
        home = value.section if isinstance(value, Symbol) else None
        return home is not None and home not in self._homes

    def _uses(self, result: Result | None, bits: int = -1) -> tuple[Use, ...]:
        if result is None or isinstance(result, int):
            return ()
        return tuple(use for use in _labels(result, bits) if use.label.section in self._homes)


def _result(evaluate: Evaluator, value: Value) -> Result | None:
    try:
        return evaluate(value)
    except BadInput:
        return None  # It is reported when its value is needed.


def _is_plain(value: Value) -> bool:
    """Whether it is a label or a difference of two, as most fields are."""
    if isinstance(value, Op) and value.operator == "-":
        if not (isinstance(value.left, Symbol) and value.left.value is None):
            return False
        value = value.right
    return isinstance(value, Symbol) and value.value is None


def _labels(result: Result, bits: int) -> Iterator[Use]:
    """Equates can share a part many times over. Past the limit each is read once, for the worst."""
    pending, seen = [(result, bits, 0)], set[tuple[int, int, int]]()
    while pending:
        part, bits, added = pending.pop()
        if len(seen) > limits.EXPRESSION_SIZE:
            bits = added = 0
        if isinstance(part, Sum):
            for label, factor in part.terms.items():
                yield Use(label, factor, (part.constant, part.constant + added), bits)
        elif isinstance(part, Stuck) and (id(part), bits, added) not in seen:
            seen.add((id(part), bits, added))
            operator, left, right = part
            if isinstance(left, int) and operator in ("+", "&"):
                left, right = right, left
            if isinstance(right, int):
                pending.append((left, *_undo(operator, right, bits, added)))
            else:
                pending += [(left, bits, added), (right, bits, 0)]


def _undo(operator: str, constant: int, bits: int, added: int) -> tuple[int, int]:
    """From the bits of a result that show, and what is added to it, to the same of its operand."""
    if operator in ("+", "-"):
        return bits, added + (constant if operator == "+" else -constant)
    if operator in ("&", "%", "%%"):
        return bits & (constant if operator == "&" else constant - 1), added
    if operator in (">>", "/", "//"):
        scale = 1 << min(max(constant, 0), 64) if operator == ">>" else constant
        return bits * scale, (added + (added > 0) - (added < 0)) * scale
    return bits, added
