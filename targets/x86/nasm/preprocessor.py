"""NASM's preprocessor: the directives that start with "%", and the calls of macros.

It runs line by line with the assembler, so a condition may use the constants that came before it.
"""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Callable
from functools import partial

from spanfit.frontends.conditions import Conditions
from spanfit.frontends.lines import Lines
from spanfit.host import files
from spanfit.model.diagnostics import BadInput, Diagnostics, LimitExceeded, Where, unknown
from spanfit.model.patterns import regex
from spanfit.targets.x86.nasm import lexer, mnemonics, packages
from spanfit.targets.x86.nasm.defines import Define, Defines, tokens_of
from spanfit.targets.x86.nasm.macro_syntax import MultiLineMacros, signature

Handler = Callable[[str, Where], None]

_DIRECTIVE = regex(r"\s*%([A-Za-z]\w*)\s*(.*)", re.DOTALL).fullmatch
_CONDITIONAL = regex(
    r"(?:(if|elif)(n?)(|def|macro|ctx|idni?|id|num|str|empty|token|env)|else|endif)"
).fullmatch
_DEFINE = regex(r"\s*%i?define\s+(?:%\[[^]]*\]|[^\s(])*+", re.IGNORECASE).match
_WORD = regex(rf"({lexer.NAME})(\s*:)?\s*(.*)", re.DOTALL).fullmatch
_LINE = regex(r"(\d{1,9})(?:\s*\+\s*\d+)?\s*(.*)").fullmatch
_UNSUPPORTED = "stacksize arg local depend pathsearch defalias idefalias aliases clear require"


class Preprocessor:
    """`number` evaluates an expression. `on_new_name` says that a line may now be a macro's."""

    def __init__(
        self,
        lines: Lines,
        diagnostics: Diagnostics,
        number: Callable[[str, Where], int],
        on_new_name: Callable[[], None],
        is_flat: bool,
    ) -> None:
        self._standard_macros = mnemonics.DIRECTIVES - (set() if is_flat else {"org"})
        self._lines, self._diagnostics, self._evaluate = lines, diagnostics, number
        self._conditions = Conditions()
        self.defines = Defines(on_new_name)
        macros = self._macros = MultiLineMacros(lines, self._conditions, diagnostics, on_new_name)
        self._where: Where = 0
        changes: dict[str, Callable[[str], str]] = {
            "define": str,
            "xdefine": self.defines.expand,
            "assign": lambda text: str(self._number(text)),
            "defstr": self._as_string,
            "deftok": lambda text: lexer.string_text(self.defines.expand(text).strip()),
            "strlen": lambda text: str(len(lexer.string(self.defines.expand(text).strip()))),
            "strcat": self._joined,
            "substr": self._substring,
        }
        self._directives: dict[str, Handler] = {
            **{
                prefix + name: partial(self._define, bool(prefix), change)
                for name, change in changes.items()
                for prefix in ("", "i")
            },
            **{name: partial(_refuse, name) for name in _UNSUPPORTED.split()},
            **{name: partial(_stray, name) for name in ("endmacro", "endm", "endrep")},
            **{
                name: partial(self._macro, name)
                for name in ("macro", "imacro", "rmacro", "irmacro")
            },
            **dict.fromkeys(("unmacro", "unimacro"), lambda text, _: macros.delete(text)),
            "undef": lambda text, _: self.defines.delete(text),
            "rep": lambda text, where: macros.repeat(lambda: self._number(text), where),
            "exitrep": lambda *_: macros.leave_repeat(),
            "exitmacro": lambda *_: macros.leave_macro(),
            "rotate": lambda text, _: macros.rotate(self._number(text)),
            "include": self._include,
            "use": self._use,
            "push": lambda text, _: self.defines.contexts.append((text, next(macros.numbers))),
            "pop": self._pop,
            "repl": self._rename,
            "error": partial(self._fail, BadInput),
            "fatal": partial(self._fail, LimitExceeded),
            "warning": lambda text, where: diagnostics.warning(where, self._message(text)),
            "line": self._line,
            "pragma": self._pragma,
        }
        sources = diagnostics.sources

        def place() -> tuple[str, int]:
            return sources.file_and_line(sources.outside_macros(self._where))

        self.predefine("FILE", lambda: lexer.quoted(files.encode(place()[0])))
        self.predefine("LINE", lambda: str(place()[1]))

    def predefine(self, stem: str, value: Callable[[], str]) -> None:
        """Each of NASM's own macros has two spellings."""
        for name in (f"__{stem}__", f"__?{stem}?__"):
            self.defines.add(Define(name, None, value))

    def is_plain(self, line: str) -> bool:
        """Whether a line means what it says, as long as no new macro is named."""
        if self.defines.touches(line):
            return False
        names = self._macros.by_name
        return not names or names.keys().isdisjoint(_words(line.lower())[:2])

    def process(self, line: str, where: Where) -> str:
        """Return what is left for the assembler."""
        self._where = where
        if "%" in line:
            if (found := _DIRECTIVE(line)) and _CONDITIONAL(found[1].lower()):
                return self._conditional(found[1].lower(), found[2], where)
            line = self._macros.fill(line)
            # In the body of a macro, a context's name is that of the context where it is used.
            head = found.end() if (found := _DEFINE(line)) else len(line)
            line = self.defines.resolve(line[:head]) + self.defines.expand_now(line[head:])
            if found := _DIRECTIVE(line):
                if (handler := self._directives.get(found[1].lower())) is None:
                    known = (f"%{name}" for name in self._directives)
                    raise BadInput(unknown("directive", f"%{found[1]}", known), found[1])
                handler(found[2].strip(), where)
                return ""
        return self._call(self.defines.expand(line).strip(), where)

    def finish(self) -> None:
        self._conditions.finish(self._diagnostics)

    def _number(self, text: str) -> int:
        return self._evaluate(self.defines.expand(text).strip(), self._where)

    # Macros

    def _define(self, any_case: bool, change: Callable[[str], str], text: str, _: Where) -> None:
        self.defines.define(text, any_case, change)

    def _as_string(self, text: str) -> str:
        tokens = tokens_of(self.defines.expand(text).strip())
        return lexer.quoted(files.encode("".join(" " if it.isspace() else it for it in tokens)))

    def _joined(self, text: str) -> str:
        tokens = (it for it in tokens_of(self.defines.expand(text)) if it.strip(", \t"))
        return lexer.quoted(b"".join(map(lexer.string, tokens)))

    def _substring(self, text: str) -> str:
        """Positions count from 1, and a length of -1 goes to the end."""
        first, *rest = tokens_of(self.defines.expand(text).strip()) or [""]
        data, numbers = lexer.string(first), lexer.operands("".join(rest).lstrip(", \t"))
        if not 1 <= len(numbers) <= 2:
            raise BadInput("'%substr' takes a name, a string, a position and perhaps a length")
        start, length, *_ = (*map(self._number, numbers), 1)
        start = max(start - 1, 0)
        stop = start + length if length >= 0 else max(len(data) + length + 1, 0)
        return lexer.quoted(data[start:stop])

    def _macro(self, keyword: str, text: str, where: Where) -> None:
        self._macros.define(keyword, lambda: self.defines.expand(text))

    def _call(self, text: str, where: Where) -> str:
        """If the line calls a macro, only any label before that is left."""
        first = _WORD(text) if self._macros.by_name else None
        if first is None:
            return text
        second = _WORD(first[3])
        for label, found in (("", first), (first[1], second)):
            if not found or found[2] or not self._macros.named(found[1]):
                continue
            if label and not first[2] and mnemonics.is_keyword(label):
                break
            if definition := self._macros.find(found[1], found[3]):
                self._macros.call(definition, found[1], found[3], label, where)
                takes_label = any("%00" in line for line in definition.macro.body.block.lines)
                return f"{label}:" if label and not takes_label else ""
            is_label = not label and second and mnemonics.is_keyword(second[1])
            if not (is_label or mnemonics.is_keyword(found[1])):
                raise self._macros.refusal(found[1], found[3])
        return text

    # Conditionals

    def _conditional(self, keyword: str, text: str, where: Where) -> str:
        """Pass over the lines that are not to be read."""
        self._decide(keyword, text, where)
        skipped = 0
        for where, line in () if self._conditions.active else self._lines:
            skipped += 1
            if "%" in line and (found := _DIRECTIVE(line)) and _CONDITIONAL(found[1].lower()):
                self._decide(found[1].lower(), lexer.uncommented(found[2]), where)
                if self._conditions.active:
                    break
        self._lines.refund(skipped)
        return ""

    def _decide(self, keyword: str, text: str, where: Where) -> None:
        conditions, self._where = self._conditions, where
        found = _CONDITIONAL(keyword)
        assert found
        try:
            if found[1]:
                step = conditions.begin if found[1] == "if" else conditions.else_if
                step(lambda text, _: self._holds(found[3], text) != bool(found[2]), text, where)
            else:
                (conditions.otherwise if keyword == "else" else conditions.end)()
        except BadInput as fault:
            self._diagnostics.report(where, fault)

    def _holds(self, test: str, text: str) -> bool:
        text = self.defines.resolve(self._macros.fill(text)).strip()
        if test == "def":
            return any(name in self.defines for name in _words(text) or [_missing()])
        if test == "ctx":
            return any(
                name.lower() in text.lower().split() for name, _ in self.defines.contexts[-1:]
            )
        if test == "env":
            return text.removeprefix("%!").strip("'\"`") in os.environ
        if not test:
            return self._number(text) != 0
        text = self.defines.expand(text).strip()
        tokens = [each for each in tokens_of(text) if not each.isspace()]
        if test == "macro":
            wanted = signature(text if len(tokens) > 1 else f"{text} 0-*")
            if wanted.name in self._standard_macros:
                return True  # In NASM, each of these directives is a macro.
            others = (each.signature for each in self._macros.named(wanted.name))
            tops = (((sys.maxsize if it.is_greedy else it.most), it.least) for it in others)
            return any(wanted.least <= top and least <= wanted.most for top, least in tops)
        if test in ("idn", "idni"):
            return _are_identical(tokens, str.lower if test == "idni" else str)
        if test in ("empty", "token"):
            return len(tokens) == (test == "token")
        first = next((it for it in tokens if test != "num" or it not in "+-"), "")
        is_kind = {"id": lexer.is_name, "num": lexer.is_number, "str": lexer.is_string}[test]
        return bool(is_kind(first)) and not (test == "num" and lexer.is_float(first))

    # The other directives

    def _include(self, text: str, where: Where) -> None:
        self._lines.include(lexer.string_text(self.defines.expand(text).strip()), where)

    def _use(self, text: str, where: Where) -> None:
        name = self._message(text)
        lines, stem = packages.lines(name), f"USE_{name.upper()}"
        if f"__?{stem}?__" not in self.defines:
            self.predefine(stem, str)
            self._lines.put_back(lines, where)

    def _pop(self, text: str, where: Where) -> None:
        name = self._context()
        if text and text.lower() != name.lower():
            raise BadInput(f"the innermost context is '{name}', and not '{text}'", text)
        self.defines.contexts.pop()

    def _rename(self, text: str, where: Where) -> None:
        self._context()
        self.defines.contexts.append((text, self.defines.contexts.pop()[1]))

    def _context(self) -> str:
        if not self.defines.contexts:
            raise BadInput("there is no '%push' for this to belong to")
        return self.defines.contexts[-1][0]

    def _message(self, text: str) -> str:
        text = self.defines.expand(text).strip()
        return lexer.string_text(text) if lexer.is_string(text) else text

    def _fail(self, kind: type[BadInput], text: str, where: Where) -> None:
        raise kind(self._message(text) or "the source asks for an error here")

    def _line(self, text: str, where: Where) -> None:
        found, sources = _LINE(text), self._diagnostics.sources
        if found is None:
            raise BadInput("this is written as in '%line 12+1 main.c'", text)
        name = lexer.string_text(found[2]) if lexer.is_string(found[2]) else found[2]
        sources.renumber(where + 1, name or sources.file_and_line(where)[0], int(found[1]))

    def _pragma(self, text: str, where: Where) -> None:
        """NASM too passes over those that it does not know. These would rename symbols."""
        if re.search(r"\b[gl]?(?:prefix|suffix|postfix)\b", text):
            raise BadInput("a '%pragma' that adds to the names of symbols is not supported")


def _words(text: str) -> list[str]:
    return [token for token in tokens_of(text) if lexer.is_name(token)]


def _missing() -> str:
    raise BadInput("the name of a macro is missing")


def _are_identical(tokens: list[str], fold: Callable[[str], str]) -> bool:
    """Strings are the same if they hold the same, whatever their quotes."""
    if "," not in tokens:
        raise BadInput("this needs two texts, with a comma between them")
    plain = [fold(f"'{lexer.string_text(it)}" if lexer.is_string(it) else it) for it in tokens]
    comma = tokens.index(",")
    return plain[:comma] == plain[comma + 1 :]


def _refuse(name: str, text: str, where: Where) -> None:
    raise BadInput(f"'%{name}' is not supported", name)


def _stray(name: str, text: str, where: Where) -> None:
    raise BadInput(f"there is nothing here for '%{name}' to end", name)
