"""Every instruction that iced-x86 knows, with GNU as as the judge."""

import re

import pytest
from iced_x86 import FormatterSyntax
from x86.shapes import comparison, opcodes
from x86.shapes.generator import Dialect

# The processor zero-extends the first two, and passes over the low bit of a pair of masks.
_IS_THE_SAME = re.compile("sldt|str |vp2intersect").match


def verdicts(bits, intel):
    lines = opcodes.lines(FormatterSyntax.INTEL if intel else FormatterSyntax.GAS)
    if bits == 32:
        lines = [each.replace("rbx", "ebx").replace("rsi", "esi") for each in lines]
    return list(comparison.compare(Dialect(bits, intel, intel), lines, "."))


@pytest.mark.parametrize("intel", [False, True], ids=["AT&T", "Intel"])
def test_every_form_means_what_it_does_to_gnu_as(intel):
    by_mode = {bits: verdicts(bits, intel) for bits in (32, 64)}
    for found in by_mode.values():
        different = (each for each in found if each.kind == "different")
        assert [each for each in different if not _IS_THE_SAME(each.line)] == []
        assert sum(each.kind == "same" for each in found) > 5500

    # Some instructions are newer than GNU as. None may be taken in a mode that lacks it.
    extra = {
        bits: {each.line.split()[0] for each in found if each.kind == "invalid accepted"}
        for bits, found in by_mode.items()
    }
    assert extra[32] - extra[64] <= {"sysexitl"}
