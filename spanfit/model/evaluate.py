"""Reduces an expression as far as what is known of addresses allows.

One evaluator serves every stage. The stage supplies `locate`, which puts each label at an offset
in a *group*: labels of one group are a known distance apart, and the group `None` is the address
space itself. Before layout a group is a run of fixed bytes, in an object it is a section, and in
a finished image every label is in `None`.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable

from spanfit.model.classes import NamedTuple
from spanfit.model.diagnostics import BadInput
from spanfit.model.expr import Default, Op, Symbol, Value, bounded, calculate, symbols_in


class Sum(NamedTuple):
    """`constant`, plus each label or undefined symbol times its factor."""

    constant: int
    terms: dict[Symbol, int]

    def single(self) -> Symbol | None:
        """The symbol, if this is one symbol plus a constant."""
        if len(self.terms) == 1:
            ((symbol, factor),) = self.terms.items()
            if factor == 1:
                return symbol
        return None


class Stuck(NamedTuple):
    """An operation that is not linear, and so has to wait for addresses."""

    operator: str
    left: Result
    right: Result


Result = int | Sum | Stuck
Locate = Callable[[Symbol], tuple[Hashable, int]]


def before_layout(label: Symbol) -> tuple[Hashable, int]:
    """Labels are a known distance apart when no site lies between them."""
    return (label.section, label.index), label.offset


class Evaluator:
    """Remembers the equates that it has met, so it must not outlive a change to them."""

    def __init__(self, locate: Locate = before_layout) -> None:
        self._locate = locate
        self._equates: dict[Symbol, Result] = {}

    def __call__(self, value: Value) -> Result:
        if type(value) is Symbol:
            return self._symbol(value)
        if type(value) is not Op:
            return self(value.meaning()) if isinstance(value, Default) else value  # type: ignore[return-value]
        left, right = value.left, value.right
        # A short cut for the commonest expression there is.
        if type(left) is Symbol and type(right) is Symbol and value.operator == "-":
            if left.section is not None and right.section is not None:
                (group, high), (other, low) = self._locate(left), self._locate(right)
                if group == other:
                    return high - low
        return self._apply(value.operator, self(left), self(right))

    def _symbol(self, symbol: Symbol) -> Result:
        if symbol.section is not None:
            group, offset = self._locate(symbol)
            return offset if group is None else Sum(0, {symbol: 1})
        if symbol.value is None:
            return Sum(0, {symbol: 1})
        if isinstance(symbol.value, int):
            return symbol.value
        if symbol not in self._equates:
            self._settle(symbol)
        return self._equates[symbol]

    def _settle(self, root: Symbol) -> None:
        """Evaluate the equates under `root`, deepest first. A chain may outrun Python's stack."""
        path = {root: symbols_in(root.value)}
        while path:
            symbol = next(reversed(path))
            for used in path[symbol]:
                if used in path:
                    raise BadInput(f"'{used.name}' is defined in terms of itself", used.name)
                if used.value is not None and used not in self._equates:
                    path[used] = symbols_in(used.value)
                    break
            else:
                assert symbol.value is not None
                self._equates[symbol] = self(symbol.value)
                path.popitem()

    def _apply(self, operator: str, left: Result, right: Result) -> Result:
        if isinstance(left, int) and isinstance(right, int):
            return calculate(operator, left, right)
        if not isinstance(left, Stuck) and not isinstance(right, Stuck):
            if operator == "+":
                return self._add(left, right, 1)
            if operator == "-":
                return self._add(left, right, -1)
            if operator == "*" and isinstance(right, int):
                return self._add(0, left, right)
            if operator == "*" and isinstance(left, int):
                return self._add(0, right, left)
        return Stuck(operator, left, right)

    def _add(self, left: int | Sum, right: int | Sum, factor: int) -> int | Sum:
        """`left + right * factor`."""
        constant, terms = (left, {}) if isinstance(left, int) else left
        if isinstance(right, int):
            return Sum(constant + right * factor, terms)
        terms = dict(terms)
        for symbol, times in right.terms.items():
            terms[symbol] = bounded(terms.get(symbol, 0) + times * factor)
        return self._cancel(bounded(constant + right.constant * factor), terms)

    def _cancel(self, constant: int, terms: dict[Symbol, int]) -> int | Sum:
        """Fold into the constant each group whose factors add up to nothing."""
        places = [self._locate(each) if each.section else (each, 0) for each in terms]
        weight: dict[Hashable, int] = {}
        for (group, _), factor in zip(places, terms.values()):
            weight[group] = weight.get(group, 0) + factor
        left = {}
        for (group, offset), (symbol, factor) in zip(places, terms.items()):
            if weight[group] == 0:
                constant += offset * factor
            elif factor:
                left[symbol] = factor
        return Sum(constant, left) if left else constant
