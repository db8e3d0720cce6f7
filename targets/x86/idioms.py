"""What x86 programs assume. The processor adds nothing of its own: it has no vectors in code."""

from __future__ import annotations

import re
from bisect import bisect_left
from functools import cached_property
from itertools import compress

from spanfit.model.patterns import regex
from spanfit.model.stream import Fixup, Section, counts
from spanfit.passes.analysis.recorder import Recorder
from spanfit.plugin import Idioms, InstructionSet
from spanfit.targets.x86 import iced

_BRANCH = regex(rb"(?:[\xe8\xe9\xeb\x70-\x7f]|\x0f[\x80-\x8f])\Z").search
_BRANCH_OPCODE = regex(rb"[\xe0-\xe3\xe8\xe9\xeb\x70-\x7f\x0f]").search
_JUMPS_TO_A_NUMBER = regex(rb"\xff[\xd0-\xd7\xe0-\xe7]|\x68..(?:..)?\xc3", re.DOTALL).search
_LEA_FROM_HERE = regex(rb"\x8d[\x05\x0d\x15\x1d\x25\x2d\x35\x3d]")


class X86Idioms(Idioms):
    main_sections = (".text",)

    def __init__(self, bits: int) -> None:
        self._bits = bits

    @cached_property
    def instructions(self) -> InstructionSet:  # type: ignore[override]
        """The decoder is slow to load, and compiled code does not need it."""
        iced.require("packing x86 code")
        from spanfit.targets.x86.effects import instruction_set

        return instruction_set(self._bits)

    def missing_decoder(self) -> str | None:
        return None if iced.is_installed() else "iced-x86"

    def is_branch_field(self, section: Section, fixup: Fixup) -> bool:
        """No ModR/M byte of an operand that is relative to RIP looks like a branch's opcode."""
        before = section.data[max(fixup.offset - 2, 0) : fixup.offset]
        return fixup.field.relative and "x" in section.flags and bool(_BRANCH(before))

    def keep_order(self, recorder: Recorder) -> None:
        from spanfit.targets.x86 import sequences

        sequences.keep_all(recorder)

    def may_pack(self, section: Section) -> bool:
        return super().may_pack(section) or f"{section.name}.".startswith(".rodata.")

    def has_separate_constants(self, section: Section) -> bool:
        return "x" not in section.flags

    def may_compute_a_jump(self, section: Section) -> bool:
        """A search for one byte is far quicker than a pattern, and some code is mostly filler."""
        data = section.data
        return (b"\xff" in data or b"\x68" in data) and bool(_JUMPS_TO_A_NUMBER(data))

    def may_count_bytes(self, section: Section) -> bool:
        """Look for `lea 5(%rip)`, and for data that starts as a branch does."""
        if "x" not in section.flags:
            return False
        data, fields = section.data, {fixup.offset for fixup in section.fixups}
        if b"\x8d" in data and any(it.end() not in fields for it in _LEA_FROM_HERE.finditer(data)):
            return True
        marks = section.raw_marks
        starts = counts(compress(marks[::4], marks[3::4]))
        firsts = bytes(map(data.__getitem__, starts[: bisect_left(starts, len(data))]))
        return bool(_BRANCH_OPCODE(firsts))
