"""Source positions, and the messages that point at them.

A position is one integer, a `Where`: the index of a `Source` in its high bits and a line in its
low bits. The stream stores millions of them, and only a message ever takes one apart.
"""

from __future__ import annotations

import re
from bisect import bisect_left, insort
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice, pairwise

from spanfit.model import limits
from spanfit.model.classes import dataclass
from spanfit.model.patterns import regex

Where = int
NOWHERE: Where = 0
_LINE_BITS = 32
_LONGEST_QUOTE = 200
_UNPRINTABLE = regex("[\x00-\x08\x0a-\x1f\x7f-\x9f\ud800-\udfff]")


@dataclass(frozen=True, slots=True)
class Diagnostic:
    """One message. `line` and `column` count from 1, and are 0 when unknown."""

    severity: str
    message: str
    file: str = ""
    line: int = 0
    column: int = 0
    text: str = ""
    notes: tuple[Diagnostic, ...] = ()

    def __str__(self) -> str:
        return "\n".join(_UNPRINTABLE.sub("?", line) for line in self._lines())

    def _lines(self) -> Iterator[str]:
        place = ":".join(str(part) for part in (self.file, self.line, self.column) if part)
        yield f"{place or 'spanfit'}: {self.severity}: {self.message}"
        if self.text.strip() and self.severity != "note":
            start = max(0, self.column - _LONGEST_QUOTE // 2)
            shown = self.text[start : start + _LONGEST_QUOTE].rstrip()
            yield f"    {shown}"
            yield "    " + re.sub(r"[^\t]", " ", shown[: self.column - 1 - start]) + "^"
        for note in self.notes:
            yield from note._lines()


class Error(Exception):
    """The input is wrong. `diagnostics` holds everything that the run found."""

    def __init__(self, diagnostics: str | Iterable[Diagnostic]) -> None:
        if isinstance(diagnostics, str):
            diagnostics = [Diagnostic("error", diagnostics)]
        self.diagnostics = tuple(diagnostics)
        super().__init__(self.diagnostics)

    def __str__(self) -> str:
        return "\n".join(map(str, self.diagnostics))


class BadInput(Exception):
    """A fault in the statement at hand. Whoever knows the statement's place reports it.

    `near` is the text that the caret should point at.
    """

    def __init__(self, message: str, near: str = "") -> None:
        super().__init__(message)
        self.near = near


class LimitExceeded(BadInput):
    """A fault after which reading on would only repeat it."""


@dataclass(slots=True)
class Source:
    """A file, or one expansion of a part of it."""

    name: str
    lines: Sequence[str] = ()
    first_line: int = 1
    parent: Where = NOWHERE
    relation: str = ""
    """How `parent` led here, as in "in the macro 'wait', called here"."""
    is_binary: bool = False
    """It is a section of an object, and each of its bytes counts as a line."""


class Sources:
    """Every source that a `Where` can point into."""

    def __init__(self) -> None:
        self.included: dict[str, None] = {}
        """The paths of the files that the sources have asked for, as text or as data."""
        self._sources = [Source("")]
        self._markers: dict[str, list[tuple[int, str, int]]] = {}

    def renumber(self, where: Where, name: str, line: int) -> None:
        """From `where` on, a file's lines stand for those of another, as a preprocessor says."""
        insort(
            self._markers.setdefault(self.source(where).name, []), (self.line(where), name, line)
        )

    def add(self, source: Source) -> Where:
        """Return the position of the first line. Each later line is one more."""
        self._sources.append(source)
        return (len(self._sources) - 1) << _LINE_BITS | 1

    def upcoming(self) -> Where:
        """What `add` will return next."""
        return len(self._sources) << _LINE_BITS | 1

    def all_lines(self) -> range | None:
        """The positions of every line, if there is just one source."""
        if len(self._sources) != 2:
            return None
        first = 1 << _LINE_BITS | 1
        return range(first, first + len(self._sources[1].lines))

    def source(self, where: Where) -> Source:
        return self._sources[where >> _LINE_BITS]

    def line(self, where: Where) -> int:
        """The line number in the file, or 0 for a position that stands for a whole file."""
        row = where & (1 << _LINE_BITS) - 1
        return row and row + self.source(where).first_line - 1

    def file_and_line(self, where: Where) -> tuple[str, int]:
        """A file and a line, or in an object "file(section+offset)" and 0."""
        source, line = self.source(where), self.line(where)
        markers = self._markers.get(source.name)
        if markers and (after := bisect_left(markers, (line + 1,))):
            start, name, first = markers[after - 1]
            return name, first + line - start
        return (f"{source.name}+{line - 1:#x})", 0) if source.is_binary else (source.name, line)

    def text(self, where: Where) -> str:
        lines, row = self.source(where).lines, where & (1 << _LINE_BITS) - 1
        return lines[row - 1] if 0 < row <= len(lines) else ""

    def outermost(self, where: Where) -> Where:
        """The line of the main file that led to a position, through any macros and includes."""
        while parent := self._sources[where >> _LINE_BITS].parent:
            where = parent
        return where

    def outside_macros(self, where: Where) -> Where:
        """The line that calls the outermost macro that a position is in, or else the position."""
        calls = [it for it in self.ancestry(where) if "macro" in self.source(it).relation]
        return self.source(calls[-1]).parent if calls else where

    def ancestry(self, where: Where) -> list[Where]:
        """`where`, then each include or macro call that led to it."""
        chain = [where]
        while where := self.source(where).parent:
            chain.append(where)
        return chain


class Diagnostics:
    """Collects messages, so that one run reports all that is wrong."""

    def __init__(self, sources: Sources | None = None) -> None:
        self.sources = sources or Sources()
        self.errors = 0
        self._found: dict[Diagnostic, list[Where]] = {}

    def copy(self) -> Diagnostics:
        other = Diagnostics(self.sources)
        other.errors, other._found = self.errors, dict(self._found)
        return other

    def take_over(self, other: Diagnostics) -> None:
        """Hold what another holds, such as a copy that has gone on collecting."""
        self.errors, self._found = other.errors, other._found

    @property
    def total(self) -> int:
        return len(self._found)

    def error(
        self, where: Where, message: str, near: str = "", notes: Iterable[tuple[Where, str]] = ()
    ) -> None:
        self._add("error", where, message, near, notes)
        self.errors += 1
        if self.errors >= limits.ERRORS:
            raise Error([*self.all(), Diagnostic("error", f"stopped after {self.errors} errors")])

    def warning(self, where: Where, message: str, near: str = "") -> None:
        if len(self._found) < limits.ERRORS:
            self._add("warning", where, message, near, ())

    def report(self, where: Where, fault: BadInput) -> None:
        self.error(where, str(fault), fault.near)
        if isinstance(fault, LimitExceeded):
            self.check()

    def check(self) -> None:
        """Raise `Error` if there has been one."""
        if self.errors:
            raise Error(self.all())

    def all(self) -> list[Diagnostic]:
        """Every message, in the order of the source."""
        return sorted(self._found, key=self._found.__getitem__)

    def describe(
        self,
        severity: str,
        where: Where,
        message: str,
        near: str = "",
        notes: Iterable[Diagnostic] = (),
    ) -> Diagnostic:
        text = self.sources.text(where)
        name, line = self.sources.file_and_line(where)
        return Diagnostic(severity, message, name, line, _column(text, near), text, tuple(notes))

    def _add(
        self,
        severity: str,
        where: Where,
        message: str,
        near: str,
        notes: Iterable[tuple[Where, str]],
    ) -> None:
        chain = self.sources.ancestry(where)
        trail = [(up, self.sources.source(down).relation) for down, up in pairwise(chain)]
        if len(trail) > 4:
            trail = trail[:3] + trail[-1:]
        told = [self.describe("note", *note) for note in (*trail, *notes) if note[1]]
        self._found.setdefault(self.describe(severity, where, message, near, told), chain[::-1])


def _column(text: str, near: str) -> int:
    """The column of `near` in `text`, or else of the statement after any label."""
    if not text:
        return 0
    if near:
        quoted = re.escape(near[:_LONGEST_QUOTE])
        for pattern in (rf"(?<!\w){quoted}(?!\w)", quoted):
            if found := re.search(pattern, text, re.IGNORECASE):
                return found.start() + 1
    statement = re.match(r"\s*(?:[\w.$?]+:+\s*(?=[\w.]))?", text)
    return statement.end() + 1 if statement else 1


def suggestion(name: str, known: Iterable[str]) -> str:
    """A "; did you mean ...?" to end a message with, or nothing."""
    from difflib import get_close_matches

    folded = {each.lower(): each for each in islice(known, 2000) if each != name}
    close = get_close_matches(name.lower()[:_LONGEST_QUOTE], folded, n=1, cutoff=0.7)
    close = close or [each for each in folded if sorted(each) == sorted(name[:9].lower())]
    return f"; did you mean '{folded[close[0]]}'?" if close else ""


def unknown(what: str, name: str, known: Iterable[str]) -> str:
    """The message for a name that is not one of a short list."""
    names = sorted(known)
    ending = suggestion(name, names) or (f"; choose from {', '.join(names)}" if names else "")
    return f"unknown {what} '{name}'{ending}"


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
