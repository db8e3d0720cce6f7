"""How NASM writes multi-line macros and repeats.

%macro NAME LEAST["-" (MOST | "*")]["+"][".nolist"] [DEFAULT ("," DEFAULT)*]

Macros may share a name if they take different numbers of arguments. `%rotate` changes the arguments
in the middle of a body, so each line is filled in as it arrives.
"""

from __future__ import annotations

import re
import sys
from collections.abc import Callable
from itertools import count

from spanfit.frontends.conditions import Conditions
from spanfit.frontends.lines import Lines
from spanfit.frontends.macros.bodies import Delimiters
from spanfit.frontends.macros.engine import Expansion, LocalSyntax, Macro, Macros, MacroSyntax
from spanfit.frontends.macros.parameters import ArgumentSyntax
from spanfit.frontends.macros.substitution import LIMIT_ON_EACH_LINE, ReferenceSyntax
from spanfit.model import limits
from spanfit.model.classes import NamedTuple, dataclass
from spanfit.model.diagnostics import BadInput, Diagnostics, LimitExceeded, Where
from spanfit.model.patterns import regex
from spanfit.targets.x86.branches import opposite_condition
from spanfit.targets.x86.nasm import lexer

_KEYWORD = regex(r"\s*(%\w+)").match
_HEADER = regex(
    rf"({lexer.NAME})\s+(\d{{1,9}})(?:\s*-\s*(\d{{1,9}}|\*))?\s*(\+?)(?:\s*\.nolist\b)?\s*(.*)",
    re.IGNORECASE,
).fullmatch
_SEPARATOR = regex(rf"{lexer.STRING}|[{{}},]")
_REFERENCE = regex(
    rf"{lexer.STRING}|%([-+]?\d+|%{lexer.NAME_CHARACTER}++|\?\??)"
    rf"|%\{{([-+]?\d+(?::-?\d+)?|%[^}}]*)\}}|%(\$+{lexer.NAME_CHARACTER}++)(?=%[\d{{])"
)
_MACRO = Delimiters(
    ("%macro", "%imacro", "%rmacro", "%irmacro"),
    ("%endmacro", "%endm"),
    "'%endmacro'",
    lambda text: _keyword(text),
)
_REPEAT = Delimiters(("%rep",), ("%endrep",), "'%endrep'", _MACRO.keyword)
_SYNTAX = MacroSyntax(
    fold=str,
    arguments=ArgumentSyntax(lambda text: [], lambda *_: BadInput("")),
    references=ReferenceSyntax(lambda line, names: (), LIMIT_ON_EACH_LINE),
    local_labels=LocalSyntax(lambda name, labels, calls: name),
    repeat_note="in this repeat",
    total_depth=500_000 * 20,
)


class Signature(NamedTuple):
    name: str
    least: int
    most: int
    is_greedy: bool
    """Its last parameter takes all that is left."""
    defaults: list[str]

    def takes(self, arguments: int) -> bool:
        return self.least <= arguments and (arguments <= self.most or self.is_greedy)


class Definition(NamedTuple):
    signature: Signature
    macro: Macro
    any_case: bool
    may_recur: bool


@dataclass
class _Call:
    expansion: Expansion
    definition: Definition
    spelling: str
    label: str
    arguments: list[str]
    number: int


class MultiLineMacros:
    def __init__(
        self,
        lines: Lines,
        conditions: Conditions,
        diagnostics: Diagnostics,
        on_new_name: Callable[[], None],
    ) -> None:
        self.numbers = count(1)
        """For the labels that are local to a call, or to a context."""
        self.by_name: dict[str, list[Definition]] = {}
        """In lower case, with the latest first."""
        self._engine = Macros(_SYNTAX, lines, conditions, diagnostics, lambda: None)
        self._on_new_name = on_new_name
        self._calls: list[_Call] = []

    def define(self, keyword: str, header: Callable[[], str]) -> None:
        body = self._engine.collect(_MACRO)
        it = signature(header())
        if it.name.lower() not in self.by_name:
            self._on_new_name()
        definition = Definition(it, Macro(it.name, [], body), keyword[0] == "i", "r" in keyword[:2])
        self.by_name.setdefault(it.name.lower(), []).insert(0, definition)

    def delete(self, text: str) -> None:
        it = signature(text)
        rivals = self.by_name.get(it.name.lower(), [])
        rivals[:] = (each for each in rivals if each.signature[:4] != it[:4])

    def repeat(self, times: Callable[[], int], where: Where) -> None:
        body = self._engine.collect(_REPEAT)
        self._engine.repeat(body, times(), where)

    def named(self, name: str) -> list[Definition]:
        rivals = self.by_name.get(name.lower(), ())
        return [each for each in rivals if each.any_case or each.signature.name == name]

    def find(self, name: str, text: str) -> Definition | None:
        """Inside a macro, its own name means an instruction, or another macro."""
        given, busy = len(_arguments(text)), [each.definition for each in self._open_calls()]
        fitting = (each for each in self.named(name) if each.signature.takes(given))
        return next((it for it in fitting if it.may_recur or it not in busy), None)

    def refusal(self, name: str, text: str) -> BadInput:
        """Why a line that starts with the name of a macro is no call of it."""
        given = len(_arguments(text))
        if any(each.signature.takes(given) for each in self.named(name)):
            return LimitExceeded(f"the macro '{name}' calls itself, and would never end", name)
        return BadInput(f"there is no macro '{name}' that takes {given} arguments", name)

    def call(self, it: Definition, name: str, text: str, label: str, where: Where) -> None:
        _, least, most, is_greedy, defaults = it.signature
        arguments = _arguments(text, most if is_greedy else sys.maxsize)
        arguments += defaults[len(arguments) - least :]
        calls = self._open_calls()
        self._engine.call(it.macro, name, "", where)
        calls.append(_Call(self._engine.open[-1], it, name, label, arguments, next(self.numbers)))

    def fill(self, line: str) -> str:
        calls = self._open_calls()
        if not calls:
            return line
        line = _REFERENCE.sub(lambda found: _meaning(calls[-1], found), line)
        if len(line) > limits.EXPANDED_LINE:
            raise LimitExceeded(LIMIT_ON_EACH_LINE.message.format(limits.EXPANDED_LINE))
        return line

    def rotate(self, places: int) -> None:
        arguments = self._innermost("%rotate").arguments
        places %= len(arguments) or 1
        arguments[:] = arguments[places:] + arguments[:places]

    def leave_macro(self) -> None:
        expansion = self._innermost("%exitmacro").expansion
        while expansion in self._engine.open:
            self._engine.leave()

    def leave_repeat(self) -> None:
        if not self._engine.open or self._engine.open[-1].arguments is not None:
            raise BadInput("there is no '%rep' to leave here")
        self._engine.leave()

    def _innermost(self, keyword: str) -> _Call:
        if not (calls := self._open_calls()):
            raise BadInput(f"'{keyword}' can be used only in a macro", keyword)
        return calls[-1]

    def _open_calls(self) -> list[_Call]:
        while self._calls and self._calls[-1].expansion not in self._engine.open:
            self._calls.pop()
        return self._calls


def signature(text: str) -> Signature:
    found = _HEADER(text)
    if found is None:
        raise BadInput("a macro has a name and a number of parameters, as in '%macro m 1-2'", text)
    name, least, most, greedy, defaults = found.groups()
    top = sys.maxsize if most == "*" else int(most or least)
    if top < int(least):
        raise BadInput("this macro needs more arguments than it can take", least)
    is_greedy = bool(greedy)
    limit = max(top - int(least), 1) if is_greedy else sys.maxsize
    return Signature(name, int(least), top, is_greedy, _arguments(defaults, limit))


def _keyword(text: str) -> str:
    found = _KEYWORD(text)
    return found[1].lower() if found else ""


def _arguments(text: str, most: int = sys.maxsize) -> list[str]:
    """Only braces keep a comma from parting two. The last of `most` takes all that is left."""
    parts, start, depth = list[str](), 0, 0
    for found in _SEPARATOR.finditer(text):
        depth += (found[0] == "{") - (found[0] == "}")
        if found[0] == "," and depth <= 0 and len(parts) + 1 < most:
            parts.append(text[start : found.start()].strip())
            start = found.end()
    if (last := text[start:].strip()) or parts:
        parts.append(last)
    return [it[1:-1].strip() if it[:1] == "{" and it[-1] == "}" else it for it in parts]


def _meaning(call: _Call, found: re.Match[str]) -> str:
    key, arguments = found[1] or found[2], call.arguments
    if found[3]:
        return f"%{{{found[3]}}}"  # The argument that follows is no part of a context's name.
    if not key:
        return found[0]
    if key[0] == "%":
        return f"..@{call.number}.{key[1:]}"
    if key in ("0", "00", "?", "??"):
        own = call.definition.signature.name
        return {"0": str(len(arguments)), "00": call.label, "?": call.spelling, "??": own}[key]
    if ":" in key:
        first, last = (_position(int(each[:9]), len(arguments)) for each in key.split(":"))
        step = 1 if first <= last else -1
        return ",".join(arguments[number] for number in range(first, last + step, step))
    number = abs(int(key[:9]))
    argument = arguments[number - 1] if 0 < number <= len(arguments) else ""
    if key[0] in "+-" and (opposite := opposite_condition(argument.lower())) is None:
        raise BadInput(f"'{argument}' is no condition", found[0])
    return opposite if key[0] == "-" and opposite else argument


def _position(number: int, arguments: int) -> int:
    if not 0 < abs(number) <= arguments:
        raise BadInput(f"there is no argument {number} here")
    return number - 1 if number > 0 else number + arguments
