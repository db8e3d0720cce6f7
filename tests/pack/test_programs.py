"""Whole programs do the same when they are packed."""

import os
import sys
from pathlib import Path

import pytest
from addresses import cases, checking
from hypothesis import given, settings
from hypothesis import strategies as st
from llvm import random_ir
from llvm.harness import PROGRAMS, c_natively, clang, in_s51, natively, on_8051
from sdcc import firmware

import spanfit
from support.s51 import simulate
from support.tools import run


def test_the_c_library_is_a_quarter_smaller_for_few_cycles():
    firmware.compile_c((firmware.PROGRAMS / "libc.c").read_text(), "--model-large")
    firmware.link_library_sources(firmware.members_in("fw.map"), "--model-large")
    before = simulate("fw.ihx")

    packed = firmware.relink("--pack")
    after = simulate("small.ihx")
    assert packed.saved >= 0.24 * (packed.size + packed.saved)
    assert after.output == before.output != b""
    assert before.clocks < after.clocks <= 1.10 * before.clocks
    assert after.stack_top <= before.stack_top + 2

    Path("plugins.toml").write_text("target.mcs51.pack = ['prune', 'thread', 'merge-tails']")
    assert 0 < firmware.relink("--pack").saved < packed.saved
    after = simulate("small.ihx")
    assert after.output == before.output
    assert after.clocks <= 1.01 * before.clocks
    assert after.stack_top <= before.stack_top


def test_the_result_is_the_same_in_every_process():
    firmware.compile_c((firmware.PROGRAMS / "features.c").read_text())
    command = "-m", "spanfit", "relink", "fw.lk", "--pack", "-o", "-"
    images = {
        run(sys.executable, *command, env={**os.environ, "PYTHONHASHSEED": seed}).stdout
        for seed in "123"
    }
    assert len(images) == 1


@pytest.mark.parametrize("source", PROGRAMS, ids=lambda path: path.stem)
@pytest.mark.parametrize("level", ["-O0", "-Os"])
def test_c_through_llvm(source, level):
    ir = clang(source, level)
    packed = spanfit.compile_llvm(ir, pack=True)
    assert in_s51(packed) == c_natively(source) != b""
    assert packed.size < spanfit.compile_llvm(ir).size
    assert not packed.warnings


def test_a_function_in_ir_is_pinned():
    ir = "define internal void @spare() { ret void }\ndefine i16 @main() { ret i16 0 }"
    assert "spare" not in spanfit.compile_llvm(ir, pack=True).symbols
    assert "spare" in spanfit.compile_llvm(ir, pack=True, pin=["spare"]).symbols


def test_random_ir():
    ir = random_ir.module(1, functions=2)
    assert on_8051(ir, pack=True) == natively(ir) != b""


@pytest.mark.parametrize(("family", "count"), [("intel", 40), ("sdas", 10), ("x86", 40)])
def test_programs_that_compute_addresses(family, count):
    sample = {seed: cases.generate(seed, family) for seed in range(count)}
    for case in sample.values():
        case.add_flags("--pack")
    faults = [str(each) for each in checking.check(sample, ".") if each.is_fault]
    assert not faults, "\n".join(faults)


# Few kinds of instruction, so that runs and endings repeat. Branches go forward, and so all end.
_WORK = st.lists(
    st.sampled_from(["add a,#37", "rlc a", "xrl a,30h", "xch a,30h", "push acc\npop 30h", "cpl c"]),
    max_size=5,
)
_ENDS = ["", "jmp {}", "jz {}", "jc {}", "jb acc.1,{}", "cjne a,#37,{}", "call {}", "call put"]
_BLOCK = st.tuples(_WORK, st.sampled_from([*_ENDS, "ret"]), st.integers(1, 4))
_FRAME = """
        mov sp,#4fh
        mov 30h,#1
again:  mov a,r2
        call b0
        call put
        inc r2
        cjne r2,#6,again
        mov a,#'s'
        movx @dptr,a
        sjmp $
put:    mov dptr,#0ffffh
        xch a,b
        mov a,#'w'
        movx @dptr,a
        xch a,b
        movx @dptr,a
        ret
"""


@settings(max_examples=60)
@given(st.lists(_BLOCK, min_size=6, max_size=24))
def test_any_control_flow(blocks):
    text = "mov r2,#0" + _FRAME
    for number, (work, end, distance) in enumerate(blocks):
        goal = f"b{min(number + distance, len(blocks))}"
        text += "\n".join([f"b{number}:", *work, end.format(goal), ""])
    Path("flow.a51").write_text(f"{text}b{len(blocks)}: ret\n")
    plain, packed = (spanfit.link(["flow.a51"], pack=pack) for pack in (False, True))
    assert packed.size <= plain.size
    assert not packed.warnings
    plain.write("plain.hex")
    packed.write("packed.hex")
    before, after = simulate("plain.hex"), simulate("packed.hex")
    assert after.output == before.output
    assert after.stack_top <= before.stack_top + 2
