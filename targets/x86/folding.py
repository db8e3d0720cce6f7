"""Turns the distances that no layout can change into numbers, while a source is being read."""

from __future__ import annotations

from spanfit.model.diagnostics import Where
from spanfit.model.evaluate import Evaluator, Sum
from spanfit.model.expr import Op, Symbol, Value, signed, symbols_in
from spanfit.model.sites import Branch, Space
from spanfit.model.stream import Check, Section, Unit


def rigid_size(section: Section, first: int, stop: int) -> int | None:
    """The size of a run of sites, if no layout can change it: calls, and reserved space."""
    total = 0
    for index in range(first, stop):
        site = section.sites[index]
        if isinstance(site, Branch) and len(site.kind.forms) == 1:
            total += site.kind.forms[0].size
        elif isinstance(site, Space) and isinstance(size := section.site_values[index], int):
            total += size
        else:
            return None
    return total


class Folder:
    def __init__(self, unit: Unit) -> None:
        self._unit = unit
        self._measured: set[tuple[Symbol, ...]] = set()
        self._evaluate = Evaluator()
        self._awaited: set[Symbol] = set()
        """Equates use them, so what `_evaluate` remembers is stale once they have a value."""

    def will_equate(self, symbol: Symbol, value: Value) -> None:
        if symbol in self._awaited:
            self._awaited.remove(symbol)
            self._evaluate = Evaluator()
        self._awaited.update(each for each in symbols_in(value) if not each.defined)

    def fold(self, value: Value, where: Where) -> Value:
        """The number, if only fixed bytes, calls and reserved space lie between the labels."""
        if isinstance(value, int) or not all(each.defined for each in symbols_in(value)):
            return value
        if any(each.linkage and each.linkage.type == "ifunc" for each in symbols_in(value)):
            return value  # The name stands for the function that its code chooses.
        result = self._evaluate(value)
        if not isinstance(result, int) and not (isinstance(result, Sum) and len(result.terms) == 1):
            labels = result.terms if isinstance(result, Sum) else symbols_in(value)
            result = Evaluator(_Rigid(list(labels)).locate)(value)
        if not isinstance(result, int):
            return value
        self.keep_distance(value, result, where)
        return signed(result, 64)

    def fold_distance(self, value: Op, end: Symbol, start: Symbol, where: Where) -> Value:
        """What `fold` gives for `end - start`, if they are in one section or both undefined."""
        section = end.section
        if section is None or end.linkage or start.linkage:
            return self.fold(value, where)
        between = rigid_size(section, min(start.index, end.index), max(start.index, end.index))
        if between is None:
            return value
        number = end.offset - start.offset + (between if end.index > start.index else -between)
        if "x" in section.flags:
            self._keep((end, start), value, number, where)
        return number

    def keep_distance(self, value: Value, number: int, where: Where) -> None:
        """The number no longer shows that the code was measured, so a check has to."""
        symbols = tuple(symbols_in(value))
        if any(map(_may_be_in_code, symbols)):
            self._keep(symbols, value, number, where)

    def _keep(self, symbols: tuple[Symbol, ...], value: Value, number: int, where: Where) -> None:
        if symbols not in self._measured:
            self._measured.add(symbols)
            message = "the code that this measures has changed its size"
            self._unit.checks.append(Check(Op("==", value, number), message, where))


def _may_be_in_code(symbol: Symbol) -> bool:
    return "x" in symbol.section.flags if symbol.section else not isinstance(symbol.value, int)


class _Rigid:
    """Joins the runs of fixed bytes around some labels, where the sites between have one size."""

    def __init__(self, labels: list[Symbol]) -> None:
        self._shifts: dict[tuple[Section | None, int], int] = {}
        section = labels[0].section
        if section is None:
            return
        indices = [label.index for label in labels if label.section is section]
        shift = self._shifts[section, min(indices)] = 0
        for index in range(min(indices), max(indices)):
            size = rigid_size(section, index, index + 1)
            if size is None:
                break
            shift += size
            self._shifts[section, index + 1] = shift

    def locate(self, label: Symbol) -> tuple[object, int]:
        run = label.section, label.index
        if run in self._shifts:
            return self, label.offset + self._shifts[run]
        return run, label.offset
