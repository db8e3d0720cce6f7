"""Tells which lines of a source a compiler wrote, and which are inline assembly."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from spanfit.model.diagnostics import Where
from spanfit.model.patterns import regex

_NAMES_A_COMPILER = regex(rb'\.ident\s+"[^"\n]*(?:GCC|clang|rustc)').search
_NAMES_A_SOURCE = regex(rb'\.file\s+(?:\d+\s+)?"[^"\n]*\.(?!(?i:s|asm|inc)")\w+"').search
_HEAD = 1024
_STARTS = ("#APP", "# Start of file scope inline assembly")
_ENDS = ("#NO_APP", "# End of file scope inline assembly")


def is_signed(text: bytes) -> bool:
    """A compiler names itself in `.ident`, or starts with the name of what it has compiled."""
    return bool(_NAMES_A_SOURCE(text, 0, _HEAD) or _NAMES_A_COMPILER(text))


def compiled_lines(text: bytes, lines: Sequence[str], first: Where) -> Iterator[range]:
    """The positions of a compiler's own lines. `first` is that of the first line."""
    start: int | None = 0
    for number, line in enumerate(lines if b"APP" in text or b"inline assembly" in text else ()):
        if "#" in line and (mark := line.strip()) in (*_STARTS, *_ENDS):
            if start is not None and mark in _STARTS:
                yield range(first + start, first + number)
            start = number + 1 if mark in _ENDS else None
    if start is not None:
        yield range(first + start, first + len(lines))
