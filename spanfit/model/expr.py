"""Expressions over symbols whose addresses are not known yet.

Values are unbounded integers. A syntax with 16-bit arithmetic, or with -1 for true, builds that
from the operators here, so that an expression means the same wherever it is evaluated.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from spanfit.model import limits
from spanfit.model.classes import dataclass
from spanfit.model.diagnostics import NOWHERE, BadInput, Where

if TYPE_CHECKING:
    from spanfit.model.stream import Section


class Expr:
    """A value that depends on layout. Combine it with `+ - * // % << >> & | ^`."""

    __slots__ = ()

    def __add__(self, other: Value) -> Value:
        return combine("+", self, other)

    def __radd__(self, other: int) -> Value:
        return combine("+", self, other)

    def __sub__(self, other: Value) -> Value:
        return combine("-", self, other)

    def __rsub__(self, other: int) -> Value:
        return combine("-", other, self)

    def __neg__(self) -> Value:
        return combine("-", 0, self)

    def __mul__(self, other: Value) -> Value:
        return combine("*", self, other)

    def __rmul__(self, other: int) -> Value:
        return combine("*", self, other)

    def __floordiv__(self, other: Value) -> Value:
        return combine("//", self, other)

    def __mod__(self, other: Value) -> Value:
        return combine("%%", self, other)

    def __lshift__(self, other: Value) -> Value:
        return combine("<<", self, other)

    def __rshift__(self, other: Value) -> Value:
        return combine(">>", self, other)

    def __and__(self, other: Value) -> Value:
        return combine("&", self, other)

    def __or__(self, other: Value) -> Value:
        return combine("|", self, other)

    def __xor__(self, other: Value) -> Value:
        return combine("^", self, other)


Value = int | Expr


@dataclass(slots=True)
class Linkage:
    """What an object file says of a symbol, in ELF's words."""

    binding: str = "local"  # or global, weak, unique
    type: str = "notype"  # or func, object, tls, ifunc, file
    visibility: str = "default"  # or internal, hidden, protected
    size: Value = 0
    common: int = 0
    """For a common symbol, its alignment."""


class Symbol(Expr):
    """A label (it has a `section`), an equate (it has a `value`), or undefined.

    A label is `offset` fixed bytes and `index` sites into its section. Symbols are compared by
    identity, so two modules can be joined without renaming anything.
    """

    __slots__ = ("index", "linkage", "name", "offset", "section", "value", "where")

    def __init__(self, name: str = "") -> None:
        self.name = name
        self.section: Section | None = None
        self.offset = 0
        self.index = 0
        self.value: Value | None = None
        self.where: Where = NOWHERE
        self.linkage: Linkage | None = None

    def __repr__(self) -> str:
        return f"Symbol({self.name!r})"

    @property
    def defined(self) -> bool:
        return self.section is not None or self.value is not None

    @property
    def binding(self) -> str:
        return self.linkage.binding if self.linkage else "local"

    def link(self) -> Linkage:
        """The linkage, made on first use: most symbols never have one."""
        if self.linkage is None:
            self.linkage = Linkage()
        return self.linkage


def can_be_replaced(symbol: Symbol, interposable: bool) -> bool:
    """Whether a linker may bind the name to another definition than this object's."""
    linkage = symbol.linkage
    if linkage is None:
        return False
    if linkage.binding in ("weak", "unique") or linkage.type == "ifunc":
        return True
    return interposable and linkage.binding == "global" and linkage.visibility == "default"


def is_of_interest(symbol: Symbol) -> bool:
    """Compilers' own labels, such as `.L5` and `00101$`, would bury the rest."""
    name = symbol.name
    return symbol.binding != "local" or not (name[:2] in ("", ".L") or name[0].isdigit())


class Op(Expr):
    """A binary operation. Build it with `combine`."""

    __slots__ = ("depth", "left", "operator", "right", "size")
    depth: int
    size: int

    def __init__(self, operator: str, left: Value, right: Value) -> None:
        self.operator, self.left, self.right = operator, left, right
        self.depth = self.size = 1
        if type(left) is not Op is not type(right):
            return
        for operand in (left, right):
            if isinstance(operand, Op):
                self.depth = max(self.depth, operand.depth + 1)
                self.size += operand.size
        if self.depth > limits.EXPRESSION_DEPTH:
            raise BadInput(f"this expression nests more than {limits.EXPRESSION_DEPTH} deep")
        if self.size > limits.EXPRESSION_SIZE:
            raise BadInput(f"this expression has more than {limits.EXPRESSION_SIZE:,} operators")

    def __repr__(self) -> str:
        return f"({self.left!r} {self.operator} {self.right!r})"


class Default(Expr):
    """A predefined name: `symbol` if the program defines it anywhere, and otherwise `value`."""

    __slots__ = ("symbol", "value")

    def __init__(self, symbol: Symbol, value: int) -> None:
        self.symbol, self.value = symbol, value

    def meaning(self) -> Value:
        return self.symbol if self.symbol.defined or self.symbol.linkage else self.value


def _divisor(number: int) -> int:
    if number == 0:
        raise BadInput("division by zero")
    return number


def _divide(left: int, right: int) -> int:
    quotient = abs(left) // abs(_divisor(right))
    return quotient if (left < 0) == (right < 0) else -quotient


def _shift_count(bits: int) -> int:
    if not 0 <= bits <= limits.VALUE_BITS:
        raise BadInput(f"cannot shift by {bits}: the count must be 0..{limits.VALUE_BITS}")
    return bits


OPERATORS: dict[str, Callable[[int, int], int]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": _divide,  # rounds towards zero, as assemblers do
    "%": lambda left, right: left - _divide(left, right) * right,
    "//": lambda left, right: left // _divisor(right),  # rounds down, as Python does
    "%%": lambda left, right: left % _divisor(right),
    "wrap": lambda left, right: left % _divisor(right) if left < 0 else left,
    "<<": lambda left, right: left << _shift_count(right),
    ">>": lambda left, right: left >> _shift_count(right),
    "&": operator.and_,
    "|": operator.or_,
    "^": operator.xor,
    "==": lambda left, right: int(left == right),
    "!=": lambda left, right: int(left != right),
    "<": lambda left, right: int(left < right),
    "<=": lambda left, right: int(left <= right),
    ">": lambda left, right: int(left > right),
    ">=": lambda left, right: int(left >= right),
}


def calculate(operator: str, left: int, right: int) -> int:
    return bounded(OPERATORS[operator](left, right))


def signed(number: int, bits: int) -> int:
    """The low `bits` of a number, read as two's complement."""
    half = 1 << bits - 1
    return (number + half) % (2 * half) - half


def bounded(number: int) -> int:
    if number.bit_length() > limits.VALUE_BITS:
        raise BadInput(f"this value is wider than {limits.VALUE_BITS} bits")
    return number


def combine(operator: str, left: Value, right: Value) -> Value:
    """`left operator right`, folded as far as constants allow."""
    if not isinstance(left, (int, Expr)) or not isinstance(right, (int, Expr)):
        raise TypeError(f"cannot compute {left!r} {operator} {right!r}")
    if isinstance(right, int):
        if isinstance(left, int):
            return calculate(operator, left, right)
        if operator in ("+", "-"):
            addend = right if operator == "+" else -right
            if isinstance(left, Op) and left.operator == "+" and isinstance(left.right, int):
                addend += left.right
                left = left.left
            return Op("+", left, addend) if addend else left
    return Op(operator, left, right)


def symbols_in(value: Value | None) -> Iterator[Symbol]:
    """The symbols that `value` names directly, left to right."""
    pending, seen = [value], set()
    while pending:
        node = pending.pop()
        if isinstance(node, Symbol):
            yield node
        elif isinstance(node, Default):
            pending.append(node.meaning())
        elif isinstance(node, Op) and node not in seen:
            seen.add(node)
            pending += (node.right, node.left)


def substitute(value: Value, meaning: Callable[[Symbol], Value]) -> Value:
    """`value` with each symbol that it names directly replaced. Nothing is folded."""
    if isinstance(value, Symbol):
        return meaning(value)
    if isinstance(value, Default):
        return substitute(value.meaning(), meaning)
    if isinstance(value, Op):
        return Op(value.operator, substitute(value.left, meaning), substitute(value.right, meaning))
    return value
