"""Defines macros, and expands them and repeats, for every syntax.

A reader describes its syntax in a `MacroSyntax`, and recognises its own directives. At one that
opens a body it calls `Macros.collect`, and hands the body to `define`, `repeat` or `for_each`.
An expansion is pushed onto the reader's `Lines`, so the reader meets its lines like any others.
Each of them has the position of its line in the body, which leads back to the call.

A body is filled in when it is called. If a syntax can change its arguments in the middle of a
body, it leaves those references out of its `ReferenceSyntax`, and its reader fills in each line as
it arrives, from the expansions in `Macros.open`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator

from spanfit.frontends.conditions import Conditions
from spanfit.frontends.lines import Block, Lines
from spanfit.frontends.macros import bodies
from spanfit.frontends.macros.bodies import Delimiters, LocalDeclaration
from spanfit.frontends.macros.parameters import Argument, ArgumentSyntax, Parameter, bind
from spanfit.frontends.macros.substitution import ReferenceSyntax, Template
from spanfit.model import limits
from spanfit.model.classes import NamedTuple
from spanfit.model.diagnostics import BadInput, Diagnostics, LimitExceeded, Where

CALL_NUMBER = "@"
"""The name that a reference gives to ask how many macro calls came before this call or repeat."""


class LocalSyntax(NamedTuple):
    """How a syntax asks for labels that are new in each expansion."""

    spell: Callable[[str, int, int], str]
    """Makes a label from the name in the body, the number of labels made before it, and the
    number of macro calls before it."""
    declaration: LocalDeclaration | None = None
    per_body: bool = False
    """A declaration belongs to the innermost body around it, even that of a plain repeat.
    Otherwise it belongs to the first body that has arguments put into it."""


class MacroSyntax(NamedTuple):
    """All that differs between the macros of one syntax and those of another."""

    fold: Callable[[str], str]
    """Turns a macro's name into its key in `Macros.defined`."""
    arguments: ArgumentSyntax
    references: ReferenceSyntax
    local_labels: LocalSyntax
    repeat_note: str
    """What a message about a repeated line says at the start of the repeat."""
    redefinition: str = ""
    """The error for defining a macro again, with `{}` for its name. If empty, that is allowed."""
    total_depth: int | None = None
    """A bound on the sum of the depths of all expansions. It stops calls that multiply as they
    nest, which would take minutes to reach the limit on lines."""


class Body(NamedTuple):
    block: Block
    local_names: list[str]


class Macro:
    """A body with parameters. A repeat that substitutes is a macro with no name."""

    __slots__ = ("_local_names", "_references", "_template", "body", "name", "parameters")

    def __init__(self, name: str, parameters: list[Parameter], body: Body) -> None:
        self.name, self.parameters, self.body = name, parameters, body
        self._references: ReferenceSyntax | None = None
        """The syntax for which the template was made, once there is one."""

    def template(self, syntax: MacroSyntax) -> tuple[Template, list[str]]:
        """The body with blanks, and its local labels, as the syntax in force reads them."""
        if self._references is not syntax.references:
            self._make_template(syntax)
        return self._template, self._local_names

    def _make_template(self, syntax: MacroSyntax) -> None:
        (block, local_names), rules = self.body, syntax.local_labels
        names = {parameter.name for parameter in self.parameters}
        if rules.declaration and not rules.per_body:
            block, declared = bodies.take_locals(block, rules.declaration, None)
            local_names = [name for name in declared if name not in names]
        self._template = Template(
            block.lines, {*names, *local_names, CALL_NUMBER}, syntax.references
        )
        self._references, self._local_names = syntax.references, local_names


class Expansion:
    """A macro call or a repeat whose lines are being read."""

    __slots__ = ("arguments", "conditions", "note", "rounds", "where")

    def __init__(
        self, where: Where, note: str, conditions: int, arguments: list[Argument] | None = None
    ) -> None:
        self.where, self.note = where, note
        self.conditions = conditions
        """How many conditionals were open when it began."""
        self.arguments = arguments
        """Those of the call. A repeat has none."""
        self.rounds: Iterator[Block] | None = None
        """The rounds that are still to come, in a repeat whose rounds differ."""


class Macros:
    """`on_change` is called when a macro is defined or deleted, for readers that cache lines."""

    def __init__(
        self,
        syntax: MacroSyntax,
        lines: Lines,
        conditions: Conditions,
        diagnostics: Diagnostics,
        on_change: Callable[[], None],
    ) -> None:
        self.syntax = syntax
        """A directive may replace it, and macros that are already defined then follow suit."""
        self.defined: dict[str, Macro] = {}
        self.open: list[Expansion] = []
        """The innermost is last."""
        self._lines, self._conditions = lines, conditions
        self._diagnostics, self._on_change = diagnostics, on_change
        self._calls = self._labels = self._total_depth = 0

    def collect(self, delimiters: Delimiters) -> Body:
        """Take the body that starts here.

        Call this before parsing the directive, so that a fault in it leaves no body to be read
        as code.
        """
        block, rules = bodies.collect(self._lines, delimiters), self.syntax.local_labels
        if rules.declaration and rules.per_body:
            return Body(*bodies.take_locals(block, rules.declaration, delimiters))
        return Body(block, [])

    def define(self, name: str, parameters: Iterable[Parameter], body: Body) -> None:
        key = self.syntax.fold(name)
        if key in self.defined and self.syntax.redefinition:
            raise BadInput(self.syntax.redefinition.format(name), name)
        self.defined[key] = Macro(name, list(parameters), body)
        self._on_change()

    def delete(self, name: str) -> bool:
        """Return whether there was such a macro."""
        if self.defined.pop(self.syntax.fold(name), None) is None:
            return False
        self._on_change()
        return True

    def call(self, macro: Macro, name: str, text: str, where: Where) -> None:
        """Read the macro next, with the arguments in `text`. Messages call it `name`."""
        values, arguments = bind(name, macro.parameters, text, self.syntax.arguments, where)
        for parameter in macro.parameters:
            if parameter.defaults_to_label and not values[parameter.name]:
                values[parameter.name] = self._new_label(parameter.name)
        block = self._instantiate(macro, values, self._calls)
        self._calls += 1
        note = f"in the macro '{name}', called here"
        self._push(Expansion(where, note, len(self._conditions), arguments), block)

    def repeat(self, body: Body, times: int, where: Where) -> None:
        """Read the body next, `times` over."""
        expansion = Expansion(where, self.syntax.repeat_note, len(self._conditions))
        # A count that is out of bounds goes the plain way, which refuses it at once.
        if body.local_names and 0 <= times <= limits.EXPANDED_LINES:
            macro, calls = Macro("", [], body), self._calls
            expansion.rounds = (self._instantiate(macro, {}, calls) for _ in range(times))
            self._next_round(expansion)
        else:
            self._push(expansion, body.block, times)

    def for_each(self, body: Body, parameter: str, items: Iterable[str], where: Where) -> None:
        """Read the body next, once with each item in place of the parameter."""
        macro, calls = Macro("", [Parameter(parameter)], body), self._calls
        expansion = Expansion(where, self.syntax.repeat_note, len(self._conditions))
        expansion.rounds = (self._instantiate(macro, {parameter: item}, calls) for item in items)
        self._next_round(expansion)

    def leave(self) -> None:
        """Skip the rest of the innermost macro or repeat, and close the conditionals in it."""
        if not self.open:
            raise BadInput("there is no macro to leave here")
        self.open[-1].rounds = None
        self._conditions.unwind(self.open[-1].conditions)
        self._lines.leave_expansion()

    def cancel_rounds(self) -> None:
        """Start no more rounds of any repeat, because the source has ended."""
        for expansion in self.open:
            expansion.rounds = None

    def _instantiate(self, macro: Macro, values: dict[str, str], calls: int) -> Block:
        template, local_names = macro.template(self.syntax)
        values[CALL_NUMBER] = str(calls)
        for name in local_names:
            values[name] = self._new_label(name)
        return Block(macro.body.block.where, template.fill(values))

    def _new_label(self, name: str) -> str:
        self._labels += 1
        return self.syntax.local_labels.spell(name, self._labels - 1, self._calls)

    def _next_round(self, expansion: Expansion) -> None:
        """Each round is pushed when the one before it ends, so that rounds do not nest."""
        if expansion.rounds and (block := next(expansion.rounds, None)):
            self._push(expansion, block)

    def _push(self, expansion: Expansion, block: Block, times: int = 1) -> None:
        self._total_depth += len(self.open)
        most = self.syntax.total_depth
        if most is not None and self._total_depth > most:
            raise LimitExceeded(
                "macros and repeats nest too much: the depths of their expansions add up to "
                f"more than the limit of {most:,}"
            )
        self._lines.expand(block, expansion.where, expansion.note, times, self._pop)
        self.open.append(expansion)

    def _pop(self) -> None:
        expansion = self.open.pop()
        try:
            self._next_round(expansion)
        except BadInput as fault:  # This happens between lines, where no reader would catch it.
            self._diagnostics.report(expansion.where, fault)
