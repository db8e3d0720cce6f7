"""Single-line macros, as `%define` and its like make them, and the stack of contexts.

A macro is expanded where it is used, and what it gives is scanned again. It does not expand inside
itself, so `%define a a+1` is no loop.
"""

from __future__ import annotations

import re
from collections.abc import Callable

from spanfit.model import limits
from spanfit.model.classes import NamedTuple
from spanfit.model.diagnostics import BadInput, LimitExceeded
from spanfit.model.patterns import regex
from spanfit.targets.x86.nasm import lexer

tokens_of = regex(
    rf"{lexer.STRING}|{lexer.NUMBER}|\$?{lexer.NAME}|%\?\??|%\+(?!\d)|\s+"
    r"|<=>|<<<?|>>>?|[<>=!]=|<>|&&|\|\||\^\^|//|\$\$|.",
    re.DOTALL,
).findall
# It finds every name that `tokens_of` does. "~" can be a part of a name, but cannot start one.
_WORDS = regex(rf"[0-9][\w.$]*+|\$\$|\$?{lexer.NAME}").findall
_HAS_NAME_CHARACTER = regex(lexer.NAME_CHARACTER).search
_LOCAL = regex(rf"{lexer.STRING}|%(\$+)({lexer.NAME_CHARACTER}++)|%\{{(\$+)([^}}]*)\}}")
_INDIRECT_PIECE = regex(rf"{lexer.STRING}|%\[|[][]")
_PASTE = regex(rf"({lexer.STRING})|\s*%\+\s*")
_HEAD = regex(rf"(\$?{lexer.NAME})(?:\(([^()]*)\))?\s*(.*)", re.DOTALL).fullmatch
_split_at_marks = regex(r"\x00([0-9]{1,9})\x00").split


class Define(NamedTuple):
    name: str
    parameters: tuple[str, ...] | None
    body: list[str] | Callable[[], str]


_Overloads = dict[int | None, Define]
"""By the number of parameters, or None if there is no list of them."""


class Defines:
    def __init__(self, on_new_name: Callable[[], None]) -> None:
        self.contexts: list[tuple[str, int]] = []
        """The name and the number of each, with the innermost last."""
        self._exact: dict[str, _Overloads] = {}
        self._any_case: dict[str, _Overloads] = {}
        self._on_new_name = on_new_name
        self._steps_left = limits.EXPANDED_CHARACTERS // 20

    def __contains__(self, name: str) -> bool:
        return name in self._exact or name.lower() in self._any_case

    def define(self, text: str, any_case: bool, change: Callable[[str], str] = str) -> None:
        """`text` is the name, any parameters and the body, which `change` may work on first."""
        found = _HEAD(text)
        if found is None:
            raise BadInput("the name of a macro is needed here", text)
        parameters = None if found[2] is None else tuple(lexer.operands(found[2]))
        for parameter in parameters or ():
            if not lexer.is_name(parameter):
                raise BadInput(f"the parameter '{parameter}' is not supported", parameter)
        self.add(Define(found[1], parameters, _body(found[3], parameters or (), change)), any_case)

    def add(self, define: Define, any_case: bool = False) -> None:
        table, key = (
            (self._any_case, define.name.lower()) if any_case else (self._exact, define.name)
        )
        if key not in table:
            self._on_new_name()
        count = None if define.parameters is None else len(define.parameters)
        table.setdefault(key, {})[count] = define

    def delete(self, name: str) -> None:
        self._exact.pop(name, None)
        self._any_case.pop(name.lower(), None)

    def touches(self, text: str) -> bool:
        """A quick test of whether `expand` may change the text."""
        if "%" in text or not self._exact.keys().isdisjoint(_WORDS(text)):
            return True
        return bool(self._any_case) and not self._any_case.keys().isdisjoint(_WORDS(text.lower()))

    def resolve(self, text: str) -> str:
        """Put in the names that are local to a context, and expand each `%[...]`."""
        return self.expand_now(self._with_local_names(text))

    def expand_now(self, text: str) -> str:
        """Expand each `%[...]`, and nothing else."""
        if "%[" not in text:
            return text
        outer: list[tuple[str, str]] = []
        done, made = 0, ""
        for piece in _INDIRECT_PIECE.finditer(text):
            made, done = made + text[done : piece.start()], piece.end()
            if piece[0] in ("%[", "["):
                outer.append((made, piece[0]))
                made = ""
            elif piece[0] == "]" and outer:
                before, opening = outer.pop()
                made = before + (self.expand(made) if opening == "%[" else f"[{made}]")
            else:
                made += piece[0]
        return "".join(before + opening for before, opening in outer) + made + text[done:]

    def expand(self, text: str) -> str:
        """What `%+` has pasted together may be the name of a macro again."""
        for _ in range(limits.INPUT_DEPTH):
            if not self.touches(text):
                return text
            text = "".join(self._expand(tokens_of(self._with_local_names(text)), set(), 0))
            pasted = _PASTE.sub(lambda found: found[1] or "", text) if "%+" in text else text
            if pasted == text:
                return text
            text = pasted
        raise LimitExceeded("the pasting in this line never ends")

    def _with_local_names(self, text: str) -> str:
        return _LOCAL.sub(self._local, text) if "%$" in text or "%{$" in text else text

    def _local(self, found: re.Match[str]) -> str:
        depth, name = found[1] or found[3], found[2] or found[4]
        if not depth:
            return found[0]
        if len(depth) > len(self.contexts):
            raise BadInput(f"there is no context for '{found[0]}'; is a '%push' missing?", found[0])
        local, text = f"..@{self.contexts[-len(depth)][1]}.{name}", found.string
        # If it is a macro, that is expanded before it is pasted to a name that it touches.
        touched = text[found.start() - 1 : found.start()] + text[found.end() : found.end() + 1]
        return self.expand(local) if _HAS_NAME_CHARACTER(touched) else local

    def _expand(self, tokens: list[str], busy: set[int], depth: int) -> list[str]:
        """A number among the pending tokens marks where the expansion of that macro ends."""
        if depth > limits.EXPRESSION_DEPTH:
            raise LimitExceeded(f"these macros nest more than {limits.EXPRESSION_DEPTH} deep")
        pending: list[str | int] = [*reversed(tokens)]
        made: list[str] = []
        # Ends: the steps are counted.
        while pending:
            token = pending.pop()
            if isinstance(token, int):
                busy.discard(token)
                continue
            overloads = self._exact.get(token) or self._any_case.get(token.lower())
            call = self._call(overloads, pending, busy) if overloads else None
            if call is None:
                made.append(token)
                continue
            define, arguments = call
            values = [self._expand(each, busy.copy(), depth + 1) for each in arguments]
            body = self._filled(define, token, values)
            self._steps_left -= len(body) + 1
            if self._steps_left < 0 or len(made) + len(pending) + len(body) > limits.EXPANDED_LINE:
                raise LimitExceeded("single-line macros expand to more than the limit here")
            busy.add(id(define))
            pending += (id(define), *reversed(body))
        return made

    def _call(
        self, overloads: _Overloads, pending: list[str | int], busy: set[int]
    ) -> tuple[Define, list[list[str]]] | None:
        """The macro that a name calls, with the arguments, which are taken from `pending`."""
        if plain := overloads.get(None):
            return None if id(plain) in busy else (plain, [])
        arguments, rest = _arguments(pending)
        count = 0 if arguments == [[]] and 0 in overloads else len(arguments)
        define = overloads.get(count) if arguments else None
        ended = {each for each in pending[rest:] if isinstance(each, int)}
        if define is None or id(define) in busy - ended:
            return None
        busy -= ended
        del pending[rest:]
        return define, arguments[:count]

    def _filled(self, define: Define, spelling: str, values: list[list[str]]) -> list[str]:
        if callable(define.body):
            return tokens_of(define.body())
        meanings = dict(zip(define.parameters or (), values))
        meanings |= {"%?": [spelling], "%??": [define.name]}
        body = define.body
        if "%" in body and self.contexts:
            body = tokens_of(self._with_local_names("".join(body)))
        return [each for token in body for each in meanings.get(token, (token,))]


def _body(text: str, parameters: tuple[str, ...], change: Callable[[str], str]) -> list[str]:
    """The parameters are hidden from `change`, since a macro may have the name of one."""
    if not parameters:
        return tokens_of(change(text))
    marks = {name: f"\0{number}\0" for number, name in enumerate(parameters)}
    hidden = "".join(marks.get(token, token) for token in tokens_of(text.replace("\0", " ")))
    tokens: list[str] = []
    for position, part in enumerate(_split_at_marks(change(hidden))):
        tokens += parameters[int(part) :][:1] if position % 2 else tokens_of(part)
    return tokens


def _arguments(pending: list[str | int]) -> tuple[list[list[str]], int]:
    """Those in the parentheses at the end of `pending`, and how many tokens are then left."""
    arguments: list[list[str]] = []
    depth = braces = 0
    for position in reversed(range(len(pending))):
        token = pending[position]
        if isinstance(token, int) or (not depth and token.isspace()):
            continue
        if not depth and token != "(":
            break
        braces += (token == "{") - (token == "}")
        depth += 0 if braces else (token == "(") - (token == ")")
        if not depth:
            return [_bare(each) for each in arguments], position
        if not arguments or (token == "," and depth == 1 and not braces):
            arguments.append([])
        else:
            arguments[-1].append(token)
    return [], len(pending)


def _bare(tokens: list[str]) -> list[str]:
    """Without the spaces around it, and the braces that let it have a comma."""
    words = [position for position, token in enumerate(tokens) if not token.isspace()]
    tokens = tokens[words[0] : words[-1] + 1] if words else []
    return tokens[1:-1] if tokens[:1] == ["{"] and tokens[-1] == "}" else tokens
