"""How MACRO, REPT, IRP and IRPC are written.

A parameter is replaced wherever it stands as a whole word. `&` joins it to its neighbours, and
only with `&` is it replaced inside a string. In an argument, `<...>` protects commas, `!` the next
character, and `%` asks for a value in place of its text.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Container, Iterator
from functools import partial

from spanfit.frontends.macros.bodies import Delimiters
from spanfit.frontends.macros.engine import LocalSyntax, Macros, MacroSyntax
from spanfit.frontends.macros.parameters import Argument, ArgumentSyntax, Parameter, hide_duplicates
from spanfit.frontends.macros.substitution import LIMIT_ON_EACH_LINE, Reference, ReferenceSyntax
from spanfit.model.diagnostics import BadInput, count
from spanfit.model.patterns import regex
from spanfit.targets.mcs51.intel.lexical import Dialect, is_name, name_in
from spanfit.targets.mcs51.intel.names import Names

_OPENS, _CLOSES = ("MACRO", "REPT", "IRP", "IRPC"), ("ENDM", "ENDR", "ENDMACRO", "ENDMAC")
_KEYWORD = regex(r"\s*+(?:[\w?$&]++\s*+:?\s*+(?=\.?MACRO\b)|[\w?$&]++\s*+:\s*+)?\.?(\w*)", re.I)
_WORD = regex(r"([&\\]?)(?<![\w?$])([A-Za-z_?][\w?$]*+)(&(?![\w?])|(?=&)|)")
_LISTED = regex(r"[^\s,]+")
_LOCAL = regex(r"\s*\.?LOCAL\s+(.*)", re.I)


def macro_syntax(dialect: Dialect, evaluate: Callable[[str], int]) -> MacroSyntax:
    return MacroSyntax(
        fold=str.upper,
        arguments=ArgumentSyntax(partial(_arguments, dialect, evaluate), _too_many),
        references=reference_syntax(dialect),
        local_labels=LocalSyntax(
            lambda name, labels, calls: f"{name}??{labels + 1:04}", _local, per_body=True
        ),
        repeat_note="repeated from here",
    )


def reference_syntax(dialect: Dialect) -> ReferenceSyntax:
    """The names that it is asked to find must be in upper case."""
    return ReferenceSyntax(partial(_references, dialect), LIMIT_ON_EACH_LINE)


class MacroDirectives:
    """Parses each directive's operands, and hands them to the engine."""

    def __init__(self, macros: Macros, names: Names, evaluate: Callable[[str], int]) -> None:
        self._macros, self._names, self._evaluate = macros, names, evaluate
        self._delimiters = Delimiters(_OPENS, _CLOSES, "ENDM", _keyword)

    def directives(self) -> dict[str, Callable[[str], None]]:
        return {
            "MACRO": lambda text: self.define(*re.split(r"[\s,]+|$", text, maxsplit=1)),
            "REPT": self._repeat,
            "IRP": partial(self._for_each, self._items),
            "IRPC": partial(self._for_each, list),
            "EXITM": lambda text: self._macros.leave(),
            "LOCAL": partial(_refuse, "LOCAL belongs at the top of a MACRO or REPT"),
            **dict.fromkeys(_CLOSES, partial(_refuse, "there is no MACRO or REPT for this to end")),
        }

    def define(self, name: str, text: str) -> None:
        body = self._macros.collect(self._delimiters)
        # A name that is listed twice stands for the later argument.
        backwards = hide_duplicates(map(Parameter, reversed(_names_in(text))))
        self._macros.define(name_in(name), reversed([*backwards]), body)

    def _repeat(self, text: str) -> None:
        body = self._macros.collect(self._delimiters)
        self._macros.repeat(body, self._evaluate(text), self._names.where)

    def _for_each(self, items: Callable[[str], list[str]], text: str) -> None:
        body = self._macros.collect(self._delimiters)
        parameter, _, listed = (part.strip() for part in text.partition(","))
        if listed[:1] == "<" and listed[-1:] == ">":
            listed = listed[1:-1]
        self._macros.for_each(body, name_in(parameter).upper(), items(listed), self._names.where)

    def _items(self, text: str) -> list[str]:
        return [item for _, item in self._macros.syntax.arguments.split(text)]


def _keyword(line: str) -> str:
    found = _KEYWORD.match(line)
    return found[1].upper() if found else ""


def _names_in(text: str) -> list[str]:
    return [name_in(name).upper() for name in _LISTED.findall(text)]


def _local(line: str) -> tuple[list[str], str] | None:
    found = _LOCAL.match(line)
    return (_names_in(found[1]), "") if found else None


def _arguments(dialect: Dialect, evaluate: Callable[[str], int], text: str) -> list[Argument]:
    pattern = rf"{dialect.string.pattern}|!.|[<>(),]|[^'\"!<>(),]+|."
    current: list[str] = []
    arguments = [(0, current)]
    angles = parentheses = offset = 0
    for token in re.findall(pattern, text):
        offset += len(token)
        if token == "<" and (angles or not current):
            angles += 1
            current.append("<" * (angles > 1))
        elif token == ">" and angles:
            angles -= 1
            current.append(">" * (angles > 0))
        elif token == "," and not angles and parentheses <= 0:
            current = []
            arguments.append((offset, current))
        elif current or not token.isspace():
            parentheses += (token == "(") - (token == ")")
            current.append(token[1:] if token[0] == "!" and token not in ("!", "!=") else token)
    if angles:
        raise BadInput("this '<' has no matching '>'", "<")
    return [(at, _value(evaluate, "".join(each).strip())) for at, each in arguments if text]


def _value(evaluate: Callable[[str], int], text: str) -> str:
    """`%101` is a binary number, and is left as it is."""
    if text[:1] == "%" and (is_name(text[1:]) or text[1:].strip("01")):
        return str(evaluate(text[1:]))
    return text


def _too_many(name: str, most: int, given: int, surplus: str) -> BadInput:
    return BadInput(f"'{name}' takes {count(most, 'argument')}, and here has {given}", name)


def _references(dialect: Dialect, line: str, names: Container[str]) -> Iterator[Reference]:
    has_quotes = "'" in line or '"' in line
    parts = _code_and_strings(dialect, line) if has_quotes else [(0, len(line), False)]
    for start, end, quoted in parts:
        for found in _WORD.finditer(line, start, end):
            name = found[2].upper()
            if name in names and (not quoted or found[1] or line.startswith("&", found.end(2))):
                # An `&` before a following parameter goes with that one, and any other with this.
                follower = "&" in line and _WORD.match(line, found.end(), end)
                joins = follower and follower[1] == "&" and follower[2].upper() not in names
                yield found.start(), found.end() + bool(joins), name


def _code_and_strings(dialect: Dialect, line: str) -> Iterator[tuple[int, int, bool]]:
    """The start and the end of each part of the line, and whether the part is a string."""
    done = 0
    for string in dialect.string.finditer(line):
        yield done, string.start(), False
        yield string.start(), string.end(), True
        done = string.end()
    yield done, len(line), False


def _refuse(message: str, text: str) -> None:
    raise BadInput(message)
