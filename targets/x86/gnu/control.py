"""The directives that decide which lines are read: conditionals, repeats, macros and includes.

Those that pass over lines take them from the reader's own `Lines`, so the reader's loop has no
state to test. A line of several statements is put back as separate lines.
"""

from __future__ import annotations

import operator
import re
from collections.abc import Callable
from functools import partial

from spanfit.frontends.conditions import Conditions, Test
from spanfit.frontends.lines import Lines
from spanfit.frontends.macros.engine import Macro, Macros
from spanfit.model.diagnostics import BadInput, Where
from spanfit.model.patterns import regex
from spanfit.model.stream import Unit
from spanfit.targets.x86.gnu import lexer
from spanfit.targets.x86.gnu.actions import Directive
from spanfit.targets.x86.gnu.macro_syntax import MacroDirectives, macro_syntax
from spanfit.targets.x86.gnu.values import Values

_COMPARISONS = {
    ".if": operator.ne, ".ifne": operator.ne, ".ifeq": operator.eq, ".ifge": operator.ge,
    ".ifgt": operator.gt, ".ifle": operator.le, ".iflt": operator.lt,
}  # fmt: skip
_MAY_BE_CONDITIONAL = regex(r"\.(?:if|else|end[ic])", re.IGNORECASE).search


class Control:
    def __init__(
        self, unit: Unit, values: Values, lines: Lines, macros_changed: Callable[[], None]
    ) -> None:
        self._unit, self._values, self._lines = unit, values, lines
        conditions = self._conditions = Conditions()
        self._macros = Macros(macro_syntax(), lines, conditions, unit.diagnostics, macros_changed)
        self.macros = self._macros.defined
        tests: dict[str, Test] = {
            name: partial(self._compare, compare) for name, compare in _COMPARISONS.items()
        }
        for yes, no, test in (
            (".ifdef", ".ifndef .ifnotdef", lambda text: values.is_defined(lexer.name(text))),
            (".ifb", ".ifnb", lambda text: not text),
            (".ifc", ".ifnc", _same_text),
            (".ifeqs", ".ifnes", _same_strings),
        ):
            tests[yes] = partial(_is, True, test)
            tests |= dict.fromkeys(no.split(), partial(_is, False, test))
        self._conditionals: dict[str, Callable[[str, Where], None]] = {
            **{name: partial(conditions.begin, test) for name, test in tests.items()},
            ".elseif": partial(conditions.else_if, tests[".if"]),
            ".else": lambda *_: conditions.otherwise(),
            ".endif": lambda *_: conditions.end(),
            ".endc": lambda *_: conditions.end(),
        }
        self.directives: dict[str, Directive] = {
            **{name: partial(self._conditional, name) for name in self._conditionals},
            **MacroDirectives(self._macros, values.number).directives,
            ".include": lambda text, where: lines.include(lexer.string_text(text), where),
            ".end": self._end,
        }

    def call(self, call: tuple[Macro, str], where: Where) -> None:
        macro, text = call
        self._macros.call(macro, macro.name, text, where)

    def finish(self) -> None:
        self._conditions.finish(self._unit.diagnostics)

    def _compare(self, compare: Callable[[int, int], bool], text: str, where: Where) -> bool:
        return compare(self._values.number(text, where), 0)

    def _conditional(self, name: str, text: str, where: Where) -> None:
        self._decide(name, text, where)
        if self._conditions.active:
            return
        for where, line in self._lines:
            if _MAY_BE_CONDITIONAL(line):
                parts = lexer.rough_statements(line)
                if len(parts) > 1:
                    self._lines.put_back(parts, where)
                elif parts and (found := lexer.directive(parts[0]))[0] in self._conditionals:
                    self._decide(*found, where)
                    if self._conditions.active:
                        return

    def _decide(self, name: str, text: str, where: Where) -> None:
        try:
            self._conditionals[name](text, where)
        except BadInput as fault:
            self._unit.diagnostics.report(where, fault)

    def _end(self, text: str, where: Where) -> None:
        self._macros.cancel_rounds()
        self._lines.stop()


def _is(wanted: bool, test: Callable[[str], bool], text: str, where: Where) -> bool:
    return test(text) == wanted


def _same_text(text: str) -> bool:
    one, comma, other = text.partition(",")
    if not comma:
        raise BadInput("this needs two texts, with a comma between them")
    return one.split() == other.split()


def _same_strings(text: str) -> bool:
    one, other = lexer.operands(text, 2, 2)
    return lexer.string(one) == lexer.string(other)
