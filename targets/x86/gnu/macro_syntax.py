r"""How GNU as writes macros and repeats.

A parameter is replaced where it is written as `\name`, `&name` or `&name&`. `\@` is the number of
macro calls so far, and `\()` only ends a name. Nothing is replaced in a character constant.

After `.altmacro`, a parameter needs no backslash, `LOCAL` makes names that are new at each call,
`<...>` quotes an argument, and `%` before one has it evaluated. No argument can name its
parameter then.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Container, Iterator
from functools import cache, lru_cache, partial

from spanfit.frontends.macros.bodies import Delimiters
from spanfit.frontends.macros.engine import CALL_NUMBER, LocalSyntax, Macros, MacroSyntax
from spanfit.frontends.macros.parameters import Argument, ArgumentSyntax, Parameter
from spanfit.frontends.macros.substitution import LIMIT_ON_ARGUMENTS, Reference, ReferenceSyntax
from spanfit.model import limits
from spanfit.model.diagnostics import BadInput, Where, count
from spanfit.model.patterns import regex
from spanfit.targets.x86.gnu import lexer
from spanfit.targets.x86.gnu.actions import Directive

_Items = Callable[[str, Where], list[str]]

_REPEATS = (".rept", ".rep", ".irp", ".irep", ".irpc", ".irepc")
_NAME_AND_REST = regex(rf"({lexer.NAME})\s*,?\s*(.*)").fullmatch
_PARAMETER = regex(rf"({lexer.NAME})(?::(\w+))?(?:=(.*))?").fullmatch
_NAMED = regex(rf"({lexer.NAME})=(?!=)(.*)").fullmatch
# `\&` and `&&` are matched so that a name after them is passed over.
_REFERENCE = regex(rf"\\[&@]|\\\(\)|&&|(?:\\|(&))(?P<name>{lexer.NAME})(?(1)&?|'?)")
_BARE_REFERENCE = regex(rf"(?:\\|(&))?(?P<name>{lexer.NAME})(?P<joint>&)?(?(1)|'?)|\\@|\\\(\)")
_QUOTED = regex(rf"({lexer.STRING})|{lexer.CHARACTER}")
_ESCAPES = {r"\@": CALL_NUMBER, r"\()": ""}
_LOCAL = regex(r"\s*local\s+([^;]*)(.*)", re.IGNORECASE).fullmatch
_PIECE = regex(rf"{lexer.STRING}|\s+|[\w.$\\]+|.")
_ALTERNATE_PIECE = regex(rf"(?<![^\s,=])<(?:!.|[^!>])*+>|{_PIECE.pattern}")
_PLAIN = regex(r"[\w.$]++")
_IS_PLAIN_LIST = regex(rf"{_PLAIN.pattern}(?:, ?{_PLAIN.pattern})*+").fullmatch
_IS_STRING = regex(lexer.STRING).fullmatch
_STARTS_OPERAND = regex(r"[\w.$\\\"%({\[*-]|<.").match
_ENDS_OPERAND = regex(r"[\w.$\\\"]|<.").match


def macro_syntax(evaluate: Callable[[str, Where], int] | None = None) -> MacroSyntax:
    """With `evaluate` for the arguments that start with `%`, it is the syntax of `.altmacro`."""
    pieces, references = (_ALTERNATE_PIECE, _BARE_REFERENCE) if evaluate else (_PIECE, _REFERENCE)
    return MacroSyntax(
        fold=str.lower,
        arguments=ArgumentSyntax(
            partial(_arguments, pieces),
            _too_many,
            None if evaluate else _named,
            partial(_value, evaluate),
        ),
        references=ReferenceSyntax(partial(_references, references), LIMIT_ON_ARGUMENTS),
        local_labels=LocalSyntax(
            lambda name, labels, calls: f".L{name}.{calls}", _local if evaluate else None
        ),
        repeat_note="in this repeat",
        redefinition="the macro '{}' is already defined; '.purgem' removes it",
        total_depth=limits.EXPANDED_LINES // 4,
    )


class MacroDirectives:
    """Parses each directive's operands, and hands them to the engine."""

    def __init__(self, macros: Macros, evaluate: Callable[[str, Where], int]) -> None:
        self._macros, self._evaluate = macros, evaluate
        self._standard, self._alternate = macros.syntax, macro_syntax(evaluate)
        self.directives: dict[str, Directive] = {
            **dict.fromkeys((".rept", ".rep"), self._repeat),
            **dict.fromkeys((".irp", ".irep"), partial(self._for_each, self._items)),
            **dict.fromkeys((".irpc", ".irepc"), partial(self._for_each, _characters)),
            ".endr": partial(_stray, "'.rept' or '.irp'"),
            ".macro": self._define,
            ".endm": partial(_stray, "'.macro'"),
            ".altmacro": partial(self._switch_to, self._alternate),
            ".noaltmacro": partial(self._switch_to, self._standard),
            ".exitm": lambda text, where: macros.leave(),
            ".purgem": self._delete,
        }

    def _define(self, text: str, where: Where) -> None:
        body, found = self._macros.collect(_delimiters((".macro",), ".endm")), _NAME_AND_REST(text)
        if found is None:
            raise BadInput("a macro needs a name")
        self._macros.define(found[1], self._parameters(found[2]), body)

    def _parameters(self, text: str) -> Iterator[Parameter]:
        syntax, seen = self._macros.syntax, set()
        unquote = _unbracket if syntax is self._alternate else _unquote
        for _, each in syntax.arguments.split(text):
            found = _PARAMETER(each)
            if found is None or found[2] not in (None, "req", "vararg"):
                raise BadInput(f"'{each}' is not NAME, NAME=DEFAULT, NAME:req or NAME:vararg", each)
            name, qualifier, default = found.groups("")
            if name in seen:
                raise BadInput(f"there are two parameters named '{name}'", name)
            seen.add(name)
            yield Parameter(name, unquote(default), qualifier == "req", qualifier == "vararg")

    def _delete(self, text: str, where: Where) -> None:
        for name in lexer.operands(text, 1):
            if not self._macros.delete(name):
                raise BadInput(f"there is no macro '{name}'", name)

    def _repeat(self, text: str, where: Where) -> None:
        body = self._macros.collect(_delimiters(_REPEATS, ".endr"))
        self._macros.repeat(body, self._evaluate(text, where), where)

    def _for_each(self, items: _Items, text: str, where: Where) -> None:
        body, found = self._macros.collect(_delimiters(_REPEATS, ".endr")), _NAME_AND_REST(text)
        if found is None:
            raise BadInput("this needs a name, and then the values that it takes")
        self._macros.for_each(body, found[1], items(found[2], where) or [""], where)

    def _items(self, text: str, where: Where) -> list[str]:
        syntax = self._macros.syntax
        evaluate = self._evaluate if syntax is self._alternate else None
        return [_value(evaluate, each, where) for _, each in syntax.arguments.split(text)]

    def _switch_to(self, syntax: MacroSyntax, text: str, where: Where) -> None:
        self._macros.syntax = syntax


@cache
def _delimiters(opens: tuple[str, ...], closer: str) -> Delimiters:
    return Delimiters(opens, (closer,), f"'{closer}'", _keyword, lexer.rough_statements)


@lru_cache(maxsize=1024)
def _keyword(statement: str) -> str:
    return lexer.directive(statement)[0]


def _local(line: str) -> tuple[list[str], str] | None:
    found = _LOCAL(line)
    return (found[1].replace(",", " ").split(), found[2]) if found else None


def _arguments(pattern: re.Pattern[str], text: str) -> list[Argument]:
    """A space parts two arguments, unless it is next to an operator."""
    if _IS_PLAIN_LIST(text):
        return [(each.start(), each[0]) for each in _PLAIN.finditer(text)]
    found: list[Argument] = []
    pieces: list[str] = []
    start = depth = 0
    spaced = False
    for match in pattern.finditer(text):
        piece = match[0]
        if piece.isspace() and depth <= 0:
            spaced = bool(pieces)
            continue
        parted = spaced and _ENDS_OPERAND(pieces[-1]) and _STARTS_OPERAND(piece)
        if piece in ("-", "*") and text[match.end() : match.end() + 1].isspace():
            parted = False
        if depth <= 0 and (piece == "," or parted):
            found.append((start, "".join(pieces)))
            pieces, start = [], match.end()
        spaced = False
        if piece != "," or depth > 0:
            start = start if pieces else match.start()
            pieces.append(piece)
            depth += (piece in ("(", "[")) - (piece in (")", "]"))
    return [*found, (start, "".join(pieces))] if pieces else found


def _named(argument: str) -> tuple[str, str] | None:
    found = _NAMED(argument)
    return (found[1], found[2]) if found else None


def _value(evaluate: Callable[[str, Where], int] | None, text: str, where: Where) -> str:
    if evaluate is None:
        return _unquote(text)
    return str(evaluate(text[1:], where)) if text.startswith("%") else _unbracket(text)


def _unquote(text: str) -> str:
    return text[1:-1] if _IS_STRING(text) else text


def _unbracket(text: str) -> str:
    return re.sub("!(.)", r"\1", text[1:-1]) if text[:1] + text[-1:] == "<>" else text


def _characters(text: str, where: Where) -> list[str]:
    return list(_unquote(text) if text.startswith('"') else "".join(text.split()))


def _too_many(name: str, most: int, given: int, surplus: str) -> BadInput:
    return BadInput(f"'{name}' takes at most {count(most, 'argument')}", surplus)


def _references(pattern: re.Pattern[str], line: str, names: Container[str]) -> Iterator[Reference]:
    if "'" in line:
        line = _QUOTED.sub(lambda found: found[1] or " " * len(found[0]), line)
    joined_at = -1
    for found in pattern.finditer(line):
        if found[0] in _ESCAPES:
            yield *found.span(), _ESCAPES[found[0]]
        elif found["name"] and found["name"] in names:
            yield found.start() - (found.start() == joined_at), found.end(), found["name"]
        elif found.lastgroup == "joint":
            # In `item&n`, the `&` goes with the parameter after it.
            joined_at = found.end("joint")


def _stray(opener: str, text: str, where: Where) -> None:
    raise BadInput(f"there is no {opener} for this to end")
