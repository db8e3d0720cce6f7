"""Every vector instruction gets the encoding that NASM gives it, as processors differ in those."""

import re

import pytest
from iced_x86 import FormatterSyntax
from nasm import shapes
from nasm.judge import assert_like_nasm, errors, ours
from x86.shapes import opcodes

# NASM 2.16 has faults in the instructions on half floats. In the others it sets a bit that the
# processor passes over, or takes EVEX for a 64-bit register that gets only 32 bits.
_NOT_NASMS = re.compile(r"v\w+[ps]h |vp2intersect|vextractps r(dx|10),").match
_BATCH = 400


@pytest.mark.parametrize("is_high", [False, True], ids=["low registers", "a high register"])
def test_every_form(is_high):
    lines = opcodes.lines(FormatterSyntax.NASM, is_high)
    lines = [each for each in lines if each[0] == "v" and "mm" in each and not _NOT_NASMS(each)]
    lines += [re.sub(r" [xyz]mm\d+,([xyz]mm\d+,)", r" \1", each) for each in lines]
    lines = list(dict.fromkeys(lines))
    verdicts = [
        each
        for start in range(0, len(lines), _BATCH)
        for each in shapes.compare(64, lines[start : start + _BATCH])
    ]
    assert [each for each in verdicts if each.kind in ("different", "only NASM accepts")] == []
    assert sum(each.kind == "same" for each in verdicts) > 4000


def test_a_vex_form_that_came_after_evex_has_to_be_asked_for():
    source = "bits 64\nvpdpbusd ymm1, ymm2, ymm9\n{vex} vpdpbusd ymm1, ymm2, ymm9"
    assert ours(source).hex(" ", -6) == "62d26d2850c9 c4c26d50c9"


def test_comparisons_and_moves_in_short():
    assert_like_nasm("""
        bits 64
        vcmpps xmm1, xmm2, xmm9, 0
        vcmpeqpd ymm1, ymm2, ymm9
        vcmpneqps xmm1, xmm9
        vpclmullqhqdq xmm1, xmm9
        vmovsd xmm1, xmm2
        vmovss xmm1, [rax]
    """)


@pytest.mark.parametrize(
    "line",
    [
        "{evex} vpextrw [rbx + %s], xmm0, 1",
        "vpsrlw xmm0, [rbx + %s], 1",
        "vpcmpeqb k1, xmm0, [rbx + %s]",
        "vpdpbusd xmm0, xmm1, [rbx + %s]",
    ],
)
@pytest.mark.parametrize("place", ["16", "later", "b - a"])
def test_an_evex_displacement_is_counted_in_its_own_units(line, place):
    source = f"bits 64\n{line % place}\na: times 16 nop\nb:\nlater equ 16"
    assert_like_nasm(source)


def test_a_byte_in_an_evex_address_is_not_taken_for_its_units():
    assert_like_nasm("bits 64\n{evex} vpextrw [byte rbx + 16], xmm0, 1")


def test_a_quadword_is_refused_outside_64_bit_mode():
    [(_, message)] = errors("bits 32\nvpextrq [ebx], xmm1, 1")
    assert "only in 64-bit mode" in message
