"""One precedence-climbing parser. Each syntax supplies its tokens and operators as a `Grammar`.

expression := operand (BINARY operand)*
operand    := UNARY operand | "(" expression ")" | ATOM
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from functools import partial

from spanfit.model import limits
from spanfit.model.classes import NamedTuple
from spanfit.model.diagnostics import BadInput
from spanfit.model.expr import Value, combine


class Binary(NamedTuple):
    """A higher precedence binds more tightly. Equal ones group to the left."""

    precedence: int
    build: Callable[[Value, Value], Value]


class Unary(NamedTuple):
    """Its operand takes in the binary operators of a higher precedence."""

    precedence: int
    build: Callable[[Value], Value]


class Grammar(NamedTuple):
    """`token` has no groups, and matches any stray character too. Operators are in upper case."""

    token: re.Pattern[str]
    binary: Mapping[str, Binary]
    unary: Mapping[str, Unary]


def plain(precedence: int, operator: str) -> Binary:
    """A binary operator that is one of `spanfit.model.expr.OPERATORS` as it stands."""
    return Binary(precedence, partial(combine, operator))


def parse(text: str, grammar: Grammar, atom: Callable[[str], Value]) -> Value:
    """`atom` gives the value of any token that is no operator, or raises `BadInput`."""
    tokens = grammar.token.findall(text)
    if len(tokens) == 1 and tokens[0] != "(":
        return atom(tokens[0])
    parser = _Parser(tokens[::-1], grammar, atom)
    value = parser.expression(0, 0)
    if parser.pending:
        stray = parser.pending[-1]
        raise BadInput(f"'{stray}' is not expected here; is an operator or a comma missing?", stray)
    return value


class _Parser(NamedTuple):
    pending: list[str]
    """The tokens still to read, last first."""
    grammar: Grammar
    atom: Callable[[str], Value]

    def expression(self, floor: int, depth: int) -> Value:
        value = self.operand(depth)
        while self.pending:
            operator = self.grammar.binary.get(self.pending[-1].upper())
            if operator is None or operator.precedence <= floor:
                break
            self.pending.pop()
            value = operator.build(value, self.expression(operator.precedence, depth + 1))
        return value

    def operand(self, depth: int) -> Value:
        if depth > limits.EXPRESSION_DEPTH:
            raise BadInput(f"this expression nests more than {limits.EXPRESSION_DEPTH} deep")
        if not self.pending:
            raise BadInput("a value is missing")
        token = self.pending.pop()
        if token == "(":
            value = self.expression(0, depth + 1)
            if not self.pending or self.pending.pop() != ")":
                raise BadInput("this '(' has no matching ')'", "(")
            return value
        operator = self.grammar.unary.get(token.upper())
        # An operator that is a word, with nothing to apply to, is a name: `jnc low`.
        if operator and not (token.isalpha() and self.pending[-1:] in ([], [")"])):
            return operator.build(self.expression(operator.precedence, depth + 1))
        return self.atom(token)


def number(digits: str, base: int, spelling: str) -> int:
    """Stricter than `int`, which takes signs, spaces, prefixes and digits of any script."""
    if len(digits) > limits.VALUE_BITS:
        raise BadInput(f"this number has more than {limits.VALUE_BITS} digits")
    if not digits or digits.lower().strip("0123456789abcdef"[:base]):
        raise BadInput(f"'{spelling}' is not a number in base {base}", spelling)
    return int(digits, base)


def split_operands(text: str, string: re.Pattern[str]) -> list[str]:
    """Split at the commas that are outside brackets and outside matches of `string`."""
    if not text or text.isspace():
        return []
    masked = text
    if '"' in text or "'" in text or "`" in text:
        masked = string.sub(lambda found: "_" * len(found[0]), text)
    elif "(" not in text:
        return [part.strip() for part in text.split(",")]
    parts, start, depth = [], 0, 0
    for found in re.finditer("[(),]", masked):
        depth += (found[0] == "(") - (found[0] == ")")
        if found[0] == "," and depth <= 0:
            parts.append(text[start : found.start()].strip())
            start = found.end()
    return [*parts, text[start:].strip()]
