"""The lines of a source, with includes and expansions spliced in as the reader asks for them."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import chain, repeat
from typing import Any

from spanfit.host import files
from spanfit.model import limits
from spanfit.model.classes import NamedTuple
from spanfit.model.diagnostics import NOWHERE, BadInput, Diagnostics, LimitExceeded, Source, Where

Line = tuple[Where, str]

# Opening an expansion takes about as long as reading this many lines.
_EXPANSION_COST = 10
_SKIPPED_FOR_ONE = 8


class Block(NamedTuple):
    """Consecutive lines, kept to be expanded later. `where` is that of the first."""

    where: Where
    lines: list[str]


class _Frame(NamedTuple):
    lines: Iterator[Line]
    is_expansion: bool
    on_close: Callable[[], None] | None


class _Shown(Sequence[str]):
    """A file's lines as messages quote them. Most runs quote none, and never split the text."""

    def __init__(self, text: str) -> None:
        self._text = text

    @cached_property
    def _lines(self) -> list[str]:
        return self._text.split("\n")

    @cached_property
    def _length(self) -> int:
        return self._text.count("\n") + 1

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, index: Any) -> Any:
        return self._lines[index]


class Lines:
    """Iterate over it once. What is pushed meanwhile comes before the rest.

    `prepare` turns a file's text into its lines, one for one. A syntax with block comments
    blanks them there. `strings` is for `files.decode`.
    """

    def __init__(
        self,
        diagnostics: Diagnostics,
        include: Sequence[str] = (),
        prepare: Callable[[str], list[str]] = lambda text: text.split("\n"),
        strings: str = "",
    ) -> None:
        self.looks_beside_last = False
        """For a syntax whose own assembler does not look beside the file that asks at all."""
        self.innermost: Iterator[Line] = iter(())
        """The lines that are left of the file or the expansion that is being read."""
        self._strings = strings
        self._diagnostics = diagnostics
        self._sources = diagnostics.sources
        self._include = include
        self._prepare = prepare
        self._stack: list[_Frame] = []
        self._included: dict[str, tuple[_Shown, list[str]]] = {}
        self._lines_left = limits.EXPANDED_LINES
        self._characters_left = limits.EXPANDED_CHARACTERS

    def __iter__(self) -> Iterator[Line]:
        stack = self._stack
        while stack:
            frame = stack[-1]
            for line in frame.lines:
                yield line
                if not stack or stack[-1] is not frame:
                    break
            else:
                self._close()

    def read_with(self, read: Callable[[Iterator[Line]], bool]) -> None:
        """A quicker way to get every line, for a reader that knows when they may have changed.

        `read` gets `innermost`. It returns False at their end, and True if it stops early, which
        it must do as soon as `innermost` is another.
        """
        while self._stack:
            if not read(self.innermost):
                self._close()

    def open_file(self, name: str, data: bytes) -> None:
        """Start on the main file. If it is not text, that is reported and there are no lines."""
        try:
            self._open(name, *self._split(name, data), NOWHERE)
        except BadInput as fault:
            self._diagnostics.report(self._sources.add(Source(name)), fault)

    def open_text(self, text: str, where: Where) -> None:
        """Start on text from the API. Its lines have no place but that of the call."""
        self._push(zip(repeat(where), self._prepare(text)), False, None)

    def put_back(self, statements: Sequence[str], where: Where) -> None:
        """Read the statements of the line at `where` next, each as a line of its own."""
        self.open_text("\n".join(statements), where)

    def include(self, name: str, where: Where) -> None:
        path = self.find(name, where)
        if path in self._included:
            self.spend(self._included[path][1], 1)
        else:
            self._included[path] = self._split(path, files.read(path))
        self._open(path, *self._included[path], where)

    def find(self, name: str, where: Where) -> str:
        """Look beside the file that asks, then in the current folder, then in each `-I`."""
        beside = os.path.dirname(self._sources.source(where).name)
        others = ["", *self._include]
        folders = [*others, beside] if self.looks_beside_last else [beside, *others]
        path = self._search(name, list(dict.fromkeys(folders)))
        self._sources.included[path] = None
        return path

    def _search(self, name: str, folders: list[str]) -> str:
        for folder in folders:
            if os.path.isfile(path := os.path.join(folder, name)):
                return path
        for folder in folders:
            if loose := _find_as_dos_would(folder, name):
                return loose
        searched = ", ".join(folder or "." for folder in folders)
        raise BadInput(f"cannot find '{name}' in {searched}; add its folder with -I", name)

    def expand(
        self,
        block: Block,
        where: Where,
        relation: str,
        times: int = 1,
        on_close: Callable[[], None] | None = None,
    ) -> None:
        """Read `block` next, `times` over. `relation` is the note that messages get at `where`."""
        if times < 0:
            raise BadInput(f"cannot repeat something {times} times")
        self.spend(block.lines, times)
        name, line = self._sources.source(block.where).name, self._sources.line(block.where)
        first = self._sources.add(Source(name, block.lines, line, where, relation))
        numbered = list(enumerate(block.lines, first))
        self._push(chain.from_iterable(repeat(numbered, times if numbered else 0)), True, on_close)

    def leave_expansion(self) -> None:
        """Skip the rest of the innermost expansion. There must be one."""
        while not self._close().is_expansion:
            pass

    def stop(self) -> None:
        """Read nothing more."""
        while self._stack:
            self._close()

    def _split(self, name: str, data: bytes) -> tuple[_Shown, list[str]]:
        """A file's lines as they are shown, and as they are read."""
        text = files.decode(data, self._strings)
        # Further down, clang writes them into comments, and the syntax reports any others.
        if "\0" in text[:1000]:
            raise BadInput(f"'{name}' is not a text file: it has NUL bytes")
        return _Shown(text), self._prepare(text)

    def _open(self, name: str, shown: _Shown, read: list[str], parent: Where) -> None:
        first = self._sources.add(Source(name, shown, 1, parent, "included from here"))
        self._push(enumerate(read, first), False, None)

    def _push(
        self, lines: Iterator[Line], is_expansion: bool, on_close: Callable[[], None] | None
    ) -> None:
        if len(self._stack) >= limits.INPUT_DEPTH:
            raise LimitExceeded(
                f"includes and macros nest more than {limits.INPUT_DEPTH} deep; "
                "does one of them use itself?"
            )
        self._stack.append(_Frame(lines, is_expansion, on_close))
        self.innermost = lines

    def _close(self) -> _Frame:
        frame = self._stack.pop()
        self.innermost = self._stack[-1].lines if self._stack else iter(())
        if frame.on_close:
            frame.on_close()
        return frame

    def spend(self, lines: list[str], times: int) -> None:
        """Charge in advance, so that a runaway repeat fails before it has taken any time."""
        self._lines_left -= len(lines) * times + _EXPANSION_COST
        self._characters_left -= sum(map(len, lines)) * times
        if self._lines_left < 0 or self._characters_left < 0:
            raise LimitExceeded(
                f"macros and repeats expand to more than the limit of {limits.EXPANDED_LINES:,} "
                f"lines or {limits.EXPANDED_CHARACTERS:,} characters"
            )

    def refund(self, skipped: int) -> None:
        """Lines that were only passed over have taken a small part of the time."""
        back = skipped - skipped // _SKIPPED_FOR_ONE - bool(skipped)
        self._lines_left = min(self._lines_left + back, limits.EXPANDED_LINES)


def _find_as_dos_would(folder: str, name: str) -> str | None:
    """A file whose name differs only in letter case, or in its backslashes."""
    path = folder
    for part in name.replace("\\", "/").split("/"):
        try:
            entries = [".", "..", *sorted(os.listdir(path or "."))]
        except (OSError, ValueError):
            return None
        path = os.path.join(path, next((e for e in entries if e.lower() == part.lower()), part))
    return path if os.path.isfile(path) else None
