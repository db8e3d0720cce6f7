"""Conditional assembly: which lines are read, and which are skipped."""

from __future__ import annotations

from collections.abc import Callable, Container

from spanfit.model import limits
from spanfit.model.classes import dataclass
from spanfit.model.diagnostics import NOWHERE, BadInput, Diagnostics, LimitExceeded, Where

Test = Callable[[str, Where], bool]
"""Decides a conditional, given the text after its keyword."""


@dataclass(slots=True)
class _Open:
    where: Where
    enclosing_active: bool
    decided: bool
    had_else: bool = False
    answer: bool | None = None
    """Whether the present arm was chosen. None if the test was skipped, or failed."""


class Conditions:
    """A test is a function, called only if its answer matters: skipped lines may hold anything.

    If a test raises, no arm of its conditional is read. With its test filled in by `partial`,
    `begin` or `else_if` is the handler of a directive.
    """

    def __init__(self) -> None:
        self.active = True
        self._open: list[_Open] = []

    def __len__(self) -> int:
        return len(self._open)

    def begin(self, test: Test, text: str, where: Where) -> None:
        if len(self._open) >= limits.CONDITION_DEPTH:
            raise LimitExceeded(f"conditionals nest more than {limits.CONDITION_DEPTH:,} deep")
        self._open.append(_Open(where, self.active, decided=not self.active))
        self.else_if(test, text, where)

    def else_if(self, test: Test, text: str, where: Where) -> None:
        innermost = self._innermost()
        if innermost.had_else:
            raise BadInput("this conditional has had its 'else' already")
        self.active = False
        if not innermost.decided:
            innermost.decided = True
            self.active = innermost.decided = innermost.answer = test(text, where)
        elif innermost.answer:
            innermost.answer = False

    def otherwise(self) -> None:
        self.else_if(lambda text, where: True, "", NOWHERE)
        self._innermost().had_else = True

    def read_if_answer(self, answers: Container[bool]) -> None:
        """Read what follows only if the innermost conditional has one of these answers."""
        answer = self._innermost().answer
        self.active = answer is not None and answer in answers

    def end(self) -> None:
        self.active = self._innermost().enclosing_active
        self._open.pop()

    def unwind(self, depth: int) -> None:
        """Close those that were opened since there were `depth`, as leaving a macro does."""
        while len(self._open) > depth:
            self.end()

    def finish(self, diagnostics: Diagnostics) -> None:
        for unclosed in self._open:
            diagnostics.error(unclosed.where, "this conditional has no 'endif'")
        self.unwind(0)

    def _innermost(self) -> _Open:
        if not self._open:
            raise BadInput("there is no 'if' for this to belong to")
        return self._open[-1]
