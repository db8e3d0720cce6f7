"""Puts arguments in place of the parameters in a body.

A syntax only says where a line refers to a parameter. A body is searched once and kept as a
`Template`, so that each later call only fills in the blanks.
"""

from __future__ import annotations

from collections.abc import Callable, Container, Iterable, Mapping, Sequence

from spanfit.model import limits
from spanfit.model.classes import NamedTuple
from spanfit.model.diagnostics import LimitExceeded

Reference = tuple[int, int, str]
"""The start and the end of the text to replace, and the name whose value replaces it.

If the name is empty, the text is dropped.
"""


class SizeLimit(NamedTuple):
    """A bound that is checked before a template is filled, so that runaway text is never built."""

    measure: Callable[[Template, Mapping[str, str]], int]
    most: int
    message: str
    """It has `{:,}` in the place of the bound."""


class ReferenceSyntax(NamedTuple):
    """How a syntax refers to parameters in a body."""

    find: Callable[[str, Container[str]], Iterable[Reference]]
    """Gives a line's references to any of the names, from left to right."""
    limit: SizeLimit


class Template:
    """Lines with a blank for each reference to one of `names`."""

    __slots__ = ("_blanks", "_limit", "_lines", "_used")

    def __init__(
        self, lines: Sequence[str], names: Container[str], syntax: ReferenceSyntax
    ) -> None:
        self._lines, self._limit = lines, syntax.limit
        blanks = []
        all_used: list[str] = []
        for row, line in enumerate(lines):
            pattern, used, done = "", [], 0
            for start, end, name in syntax.find(line, names):
                pattern += line[done:start].replace("%", "%%")
                if name:
                    pattern += "%s"
                    used.append(name)
                done = end
            if done:
                blanks.append((row, pattern + line[done:].replace("%", "%%"), tuple(used)))
                all_used += used
        # These are tuples, which the garbage collector need not visit again.
        self._blanks = tuple(blanks)
        """For each line that changes: its index, a format for `%`, and the names to put in."""
        self._used = tuple(all_used)

    def fill(self, values: Mapping[str, str]) -> list[str]:
        lines, (measure, most, message) = list(self._lines), self._limit
        if self._blanks and measure(self, values) > most:
            raise LimitExceeded(message.format(most))
        value_of = values.__getitem__
        for row, pattern, used in self._blanks:
            lines[row] = pattern % tuple(map(value_of, used))
        return lines

    def longest_line(self, values: Mapping[str, str]) -> int:
        return max(
            len(self._lines[row]) + sum(map(len, map(values.__getitem__, used)))
            for row, _, used in self._blanks
        )

    def inserted_size(self, values: Mapping[str, str]) -> int:
        return sum(map(len, map(values.__getitem__, self._used)))

    def worst_size(self, values: Mapping[str, str]) -> int:
        """The size if every character were replaced by the longest value."""
        return max(map(len, values.values())) * sum(map(len, self._lines))


LIMIT_ON_EACH_LINE = SizeLimit(
    Template.longest_line, limits.EXPANDED_LINE, "this expands to a line of over {:,} characters"
)
LIMIT_ON_ARGUMENTS = SizeLimit(
    Template.inserted_size,
    limits.EXPANDED_CHARACTERS // 100,
    "this call expands to more than {:,} characters",
)
LIMIT_ON_WORST_CASE = SizeLimit(
    Template.worst_size,
    limits.EXPANDED_CHARACTERS,
    "this may expand to more than the limit of {:,} characters",
)
