"""Collects the body of a macro or a repeat, and finds the local labels that it declares."""

from __future__ import annotations

from collections.abc import Callable, Container

from spanfit.frontends.lines import Block, Lines
from spanfit.model.classes import NamedTuple
from spanfit.model.diagnostics import NOWHERE, BadInput


class Delimiters(NamedTuple):
    """The keywords that open and close one kind of body. Bodies of one kind nest."""

    opens: Container[str]
    closes: Container[str]
    closer: str
    """The closing keyword, as a message spells it."""
    keyword: Callable[[str], str]
    """Gives the keyword of a statement, spelt as in `opens` and `closes`."""
    statements: Callable[[str], list[str]] | None = None
    """Splits a line at its semicolons, in a syntax that allows several statements on one."""

    def change_of_depth(self, statement: str) -> int:
        word = self.keyword(statement)
        return (word in self.opens) - (word in self.closes)


LocalDeclaration = Callable[[str], tuple[list[str], str] | None]
"""If a line declares local labels, this gives their names and what is left of the line."""


def collect(lines: Lines, delimiters: Delimiters) -> Block:
    """Take the lines of the body that was just opened, and the keyword that closes it."""
    if delimiters.statements:
        body = _collect_statements(lines, delimiters, delimiters.statements)
    else:
        body = _collect_lines(lines, delimiters)
    if body is None:
        raise BadInput(f"this has no {delimiters.closer}")
    return body


def take_locals(
    body: Block, declaration: LocalDeclaration, inner: Delimiters | None
) -> tuple[Block, list[str]]:
    """The body without its declarations of local labels, and the names that they list.

    A body of the kind `inner` that is nested in this one keeps its own declarations.
    """
    lines, names, depth = [], [], 0
    for line in body.lines:
        depth += inner.change_of_depth(line) if inner else 0
        if not depth and (declared := declaration(line)):
            names += declared[0]
            line = declared[1]
        lines.append(line)
    return Block(body.where, lines), names


def _collect_lines(lines: Lines, delimiters: Delimiters) -> Block | None:
    """The body has to end in the file or the expansion where it began."""
    body: list[str] = []
    first, depth = NOWHERE, 1
    for where, line in lines.innermost:
        first = first or where
        depth += delimiters.change_of_depth(line)
        if depth == 0:
            return Block(first, body)
        body.append(line)
    return None


def _collect_statements(
    lines: Lines, delimiters: Delimiters, split: Callable[[str], list[str]]
) -> Block | None:
    """The body may begin and end in the middle of a line.

    Statements that share a source position are joined again, so that each line of the body is
    still one line of the file.
    """
    body: list[str] = []
    first, last, depth = NOWHERE, NOWHERE, 1
    for where, line in lines:
        statements = split(line)
        if where != last:
            first, last = first or where, where
            if len(statements) == 1 and not delimiters.change_of_depth(statements[0]):
                body += statements
                continue
            body.append("")
        for position, statement in enumerate(statements):
            depth += delimiters.change_of_depth(statement)
            if depth == 0:
                # Any labels before the closing keyword belong to the body.
                statement = statement[: statement.lower().rindex(delimiters.keyword(statement))]
            body[-1] += "; " * bool(body[-1] and statement) + statement
            if depth == 0:
                if rest := statements[position + 1 :]:
                    lines.put_back(rest, where)
                return Block(first, body if body[-1] else body[:-1])
    return None
