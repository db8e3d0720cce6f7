"""The operators, and their precedence in each assembler that a source may be written for.

ASM51 computes in 16 unsigned bits. Values are unbounded here, so that a crystal's frequency fits,
and the two agree wherever ASM51 has an answer: an operator that can tell -1 from 0FFFFh first
turns the one into the other.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from functools import partial

from spanfit.frontends.expression import Binary, Grammar, Unary
from spanfit.model.expr import Value, combine
from spanfit.model.patterns import regex
from spanfit.targets.mcs51.intel.lexical import NAME, Dialect

Build = Callable[[Value, Value], Value]

# From the loosest to the tightest. "u" marks a unary operator.
_LOGICAL = "|| ; &&"
_RELATIONS = "EQ NE LT LE GT GE LTE GTE = == <> != < <= > >="
_ASM51 = (
    f"{_LOGICAL} ; OR XOR | ^ ; AND & ; uNOT ; {_RELATIONS} ; << >> ; + - u+ u- ; "
    "* / MOD % SHL SHR ; uHIGH uLOW u~ u! ; ."
)
_AS31 = (
    f"{_LOGICAL} ; OR XOR ; AND ; uNOT ; {_RELATIONS} ; + - u+ u- ; * / MOD % SHL SHR ; "
    "| & ^ ; << >> ; uHIGH uLOW u~ u! ; ."
)
_KEIL = (
    f"{_LOGICAL} ; AND OR XOR & | ^ ; {_RELATIONS} ; SHL SHR << >> ; + - u+ u- ; * / MOD % ; "
    "uNOT uHIGH uLOW u~ u! ; ."
)
_ASEM = (
    f"{_LOGICAL} ; OR XOR | ^ ; AND & ; {_RELATIONS} ; + - u+ u- ; SHL SHR << >> ; * / MOD % ; "
    "uNOT uHIGH uLOW u~ u! ; ."
)

DISPUTED = regex(r"\b(?:NOT|AND|OR|XOR|SHL|SHR)\b|[&|^]|<<|>>", re.I)
"""The operators whose precedence differs from one assembler to the next."""


def _unsigned(operator: str) -> Build:
    return lambda left, right: combine(
        operator, combine("wrap", left, 0x10000), combine("wrap", right, 0x10000)
    )


def _true_is_all_ones(build: Build) -> Build:
    return lambda left, right: combine("-", 0, build(left, right))


def _logical(operator: str) -> Build:
    return lambda left, right: combine(operator, combine("!=", left, 0), combine("!=", right, 0))


def _complement(value: Value) -> Value:
    """In 16 bits, with 0FF00h and up as negative numbers, which fit a byte."""
    return combine("-", combine("&", combine("-", 255, value), 0xFFFF), 256)


def _binary(as31: bool) -> dict[str, Build]:
    table: dict[str, Build] = {
        name: partial(combine, operator)
        for operator, names in {
            "+": "+", "-": "-", "*": "*", "/": "/", "%": "%", ">>": ">>",
            "<<": "<< SHL", "&": "& AND", "|": "| OR", "^": "^ XOR",
        }.items()
        for name in names.split()
    }  # fmt: skip
    table |= {"MOD": _unsigned("%"), "SHR": _unsigned(">>"), "&&": _logical("&")}
    table |= {"||": _logical("|")} | ({} if as31 else {"/": _unsigned("/")})
    relations = {"==": "EQ = ==", "!=": "NE <> !=", "<": "LT <", "<=": "LE LTE <="}
    for operator, names in (relations | {">": "GT >", ">=": "GE GTE >="}).items():
        table |= dict.fromkeys(names.split(), _true_is_all_ones(_unsigned(operator)))
    return table


_UNARY: Mapping[str, Callable[[Value], Value]] = {
    "+": lambda value: value,
    "-": lambda value: combine("-", 0, value),
    "~": lambda value: combine("-", -1, value),
    "!": lambda value: combine("==", value, 0),
    "NOT": _complement,
    "LOW": lambda value: combine("&", value, 0xFF),
    "HIGH": lambda value: combine("&", combine(">>", value, 8), 0xFF),
}


def grammars(dialect: Dialect, select_bit: Build) -> tuple[Grammar, dict[str, Grammar]]:
    """The grammar of a dialect, and by name those of the assemblers that read it otherwise."""
    token = re.compile(
        rf"{NAME}|[0-9][0-9A-Za-z_$]*|\$[0-9A-Fa-f]+\b|(?<![\w)'\"$`])(?<![\w)'\"$`]\s)%[01]+\b"
        rf"|{dialect.string.pattern}|<<|>>|<>|[<>=!]=|&&|\|\||\S"
    )

    builders = _binary(dialect.as31) | {".": select_bit}

    def build(levels: str) -> Grammar:
        binary, unary = {}, {}
        for precedence, level in enumerate(levels.split(";"), 1):
            for name in level.split():
                if name[0] == "u":
                    unary[name[1:]] = Unary(precedence, _UNARY[name[1:]])
                else:
                    binary[name] = Binary(precedence, builders[name])
        return Grammar(token, binary, unary)

    rivals = {"C": _ASM51} if dialect.as31 else {"Keil A51": _KEIL, "ASEM-51": _ASEM}
    own = build(_AS31 if dialect.as31 else _ASM51)
    return own, {name: build(levels) for name, levels in rivals.items()}
