"""The directives that say where things go: ORG, the absolute segments and the relocatable ones.

Every segment is a section. The segment NAME of the class CODE is the section "code.NAME".
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

from spanfit.model.classes import NamedTuple
from spanfit.model.diagnostics import BadInput, suggestion, unknown
from spanfit.model.evaluate import Evaluator, Sum
from spanfit.model.expr import Symbol, Value, combine
from spanfit.model.patterns import regex
from spanfit.model.sites import Align, Branch, counted_size
from spanfit.model.stream import Check, Section
from spanfit.targets.mcs51.intel.lexical import name_in
from spanfit.targets.mcs51.intel.predicted_sizes import PredictedSizes
from spanfit.targets.mcs51.intel.values import Values

# An absolute DSEG may go on above 7Fh, to name registers or to hold a stack.
_ABSOLUTE = {"CSEG": "code", "DSEG": "idata", "ISEG": "idata", "BSEG": "bit", "XSEG": "xdata"}
_CLASSES = {name.upper(): name for name in ("code", "data", "idata", "xdata", "bit")}
_CLASSES["CONST"] = "code"
_ALIGNMENTS = {"UNIT": 1, "BYTE": 1, "OVERLAYABLE": 1, "WORD": 2, "DWORD": 4, "PAGE": 256}
_WITHIN = {"INPAGE": 256, "INBLOCK": 2048}
_AT = regex(r"\bAT\b(.*)", re.I)


class _Segment(NamedTuple):
    section: Section
    start: Symbol
    within: int
    """The size of the block that it may not straddle, or 0."""


class Segments:
    def __init__(self, values: Values, predicted: PredictedSizes) -> None:
        self._values, self._names, self._unit = values, values.names, values.names.unit
        self._predicted = predicted
        self._relocatable: dict[str, _Segment] = {}
        self._absolute = {"CSEG": self._unit.section}
        self._current: str | _Segment = "CSEG"
        self._banks = {0}

    def directives(self) -> dict[str, Callable[[str], None]]:
        table: dict[str, Callable[[str], None]] = {
            name: partial(self._select_absolute, name) for name in _ABSOLUTE
        }
        return table | {"ORG": self._org, "RSEG": self._select, "USING": self._using}

    def declare(self, name: str, text: str) -> None:
        """name SEGMENT class attribute* [AT address]"""
        at = _AT.search(text)
        kind, *attributes = text[: at.start() if at else None].upper().split() or [""]
        if kind not in _CLASSES:
            raise BadInput(unknown("segment class", kind, _CLASSES), kind)
        known = [*_ALIGNMENTS, *_WITHIN, *["BITADDRESSABLE"] * (kind in ("DATA", "IDATA"))]
        if strange := [each for each in attributes if each not in known]:
            raise BadInput(unknown("segment attribute", strange[0], known), strange[0])
        space = "bdata" if "BITADDRESSABLE" in attributes else _CLASSES[kind]
        section = self._add(space, f".{name.upper()}", self._number(at[1]) if at else None)
        section.alignment = max(_ALIGNMENTS.get(each, 1) for each in [*attributes, ""])
        within = min((_WITHIN[each] for each in attributes if each in _WITHIN), default=0)
        if within:
            section.add_site(Align(within, None, 0), 0, section.where)
        with self._inside(section):
            start = self._names.label(name)
        self._relocatable[self._names.key(name)] = _Segment(section, start, within)

    def reserve_bank(self, bank: int) -> None:
        """Keep relocatable data out of a register bank."""
        if not 0 <= bank <= 3:
            raise BadInput(f"the register banks are 0..3, not {bank}")
        if bank not in self._banks:
            self._banks.add(bank)
            with self._inside(self._add("idata", ".bank", 8 * bank)):
                self._unit.space(8, None, self._names.where)

    def finish(self) -> None:
        """Have each INPAGE or INBLOCK segment skip to the next block if it might straddle one."""
        unit = self._unit
        for section, start, within in self._relocatable.values():
            if within:
                most = len(section.data) + sum(
                    site.kind.forms[-1].size
                    if isinstance(site, Branch)
                    else counted_size(site, value)
                    for site, value in zip(section.sites, section.site_values)
                )
                section.sites[0] = Align(within, None, max(min(most, within) - 1, 0))
                fits = combine("<=", (start & within - 1) + (self._end(section) - start), within)
                message = f"'{start.name}' does not fit one block of {within} bytes"
                unit.checks.append(Check(fits, message, start.where))

    def _number(self, text: str) -> int:
        return self._predicted.number(self._values.value(text), self._names.where)

    def _add(self, space: str, suffix: str, address: int | None) -> Section:
        kind = self._unit.target.sections[space]
        return self._unit.add_section(space + suffix, kind, address, self._names.where)

    def _end(self, section: Section) -> Symbol:
        with self._inside(section):
            return self._unit.here()

    @contextmanager
    def _inside(self, section: Section) -> Iterator[None]:
        before, self._unit.section = self._unit.section, section
        try:
            yield
        finally:
            self._unit.section = before

    def _using(self, text: str) -> None:
        bank = self._number(text)
        self.reserve_bank(bank)
        self._names.bank = bank

    def _select(self, text: str) -> None:
        segment = self._relocatable.get(self._names.key(name_in(text)))
        if segment is None:
            hint = suggestion(text, self._relocatable)
            raise BadInput(f"'{text}' has not been declared with SEGMENT{hint}", text)
        self._enter(segment, segment.section)

    def _select_absolute(self, directive: str, text: str) -> None:
        at = _AT.fullmatch(text)
        if text and not at:
            raise BadInput(f"{directive} takes 'AT address', or nothing", text)
        address = self._values.value(at[1]) if at else None
        self._enter(directive, self._unit.section)
        self._unit.section = self._absolute.get(directive) or self._add(_ABSOLUTE[directive], "", 0)
        if address is not None:
            self._go_to(address)

    def _enter(self, segment: str | _Segment, section: Section) -> None:
        if isinstance(self._current, str):
            self._absolute[self._current] = self._unit.section
        self._current, self._unit.section = segment, section

    def _org(self, text: str) -> None:
        value = self._values.value(text)
        if isinstance(self._current, str):
            return self._go_to(value)
        # In a relocatable segment, a number counts from the segment's start.
        is_number = isinstance(Evaluator()(value), int)
        self._skip_to(self._current.start + value if is_number else value)

    def _go_to(self, value: Value) -> None:
        """An address that is a label plus a constant moves with that label."""
        unit, result = self._unit, Evaluator()(value)
        label = result.single() if isinstance(result, Sum) else None
        home = label.section if label and label.section else unit.section
        if not isinstance(result, int) and home.space == unit.section.space:
            ahead = Evaluator()(value - self._end(home))
            if isinstance(ahead, int) and ahead >= 0:
                # `ORG $+5`, or back to where `resume SET $` left off.
                unit.section = home
                return self._skip_to(value)
            if home is unit.section and not isinstance(ahead, int):
                if self._predicted.estimate(value - unit.here()) >= 0:
                    return self._skip_to(value)
        unit.org(self._predicted.number(value, self._names.where), self._names.where)

    def _skip_to(self, value: Value) -> None:
        size = value - self._unit.here()
        known = Evaluator()(size)
        if known != 0:
            self._unit.section.mark(self._names.where, is_data=True)
            self._unit.space(known if isinstance(known, int) else size, None, self._names.where)
