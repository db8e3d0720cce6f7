"""Tells the lines that a compiler wrote from those that a person wrote."""

from __future__ import annotations

from bisect import bisect_right

from spanfit.model.diagnostics import Where
from spanfit.model.stream import Decoded, Section, Unit

_EVERY_LINE = range(1 << 128)


class Authorship:
    """What a macro or an include produces belongs to the author of the line that asks for it."""

    def __init__(self, unit: Unit) -> None:
        self._ranges = sorted(unit.compiled, key=lambda lines: lines.start)
        self._starts = [lines.start for lines in self._ranges]
        self._decoded = sorted(unit.decoded, key=lambda each: each.lines.start)
        self._decoded_starts = [each.lines.start for each in self._decoded]
        self._sources = unit.diagnostics.sources

    def is_compiled(self, where: Where) -> bool:
        return self.around(where)[1]

    def decoded(self, where: Where) -> Decoded | None:
        """The part of an object whose disassembly has this line, if it is in one."""
        after = bisect_right(self._decoded_starts, where)
        return (
            self._decoded[after - 1] if after and where in self._decoded[after - 1].lines else None
        )

    def around(self, where: Where) -> tuple[range, bool]:
        """Some lines around one that have the same author, and whether that is a compiler."""
        if not self._ranges:
            return _EVERY_LINE, False
        line = self._sources.outermost(where)
        lines = self._ranges[bisect_right(self._starts, line) - 1]
        return lines if where in lines else range(where, where + 1), line in lines

    def is_all_compiled(self, section: Section) -> bool:
        """A quick test, which may say no even if it is."""
        if not (self._ranges and (section.raw_marks or section.sites)) or section.packed_marks:
            return False
        if self._ranges == [self._sources.all_lines()]:
            return True
        wheres = section.raw_marks[2::4] + section.site_wheres
        lines, is_compiled = self.around(min(wheres))
        return is_compiled and max(wheres) in lines
