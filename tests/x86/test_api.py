"""Streams built with `Program` decode, in iced-x86, to the branches that were asked for."""

import sys

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from iced_x86 import Decoder, Mnemonic
from x86.judge import gnu_flat

import spanfit
from support.tools import run

ALIASES = {
    "jo": "", "jno": "", "jb": "jc jnae", "jae": "jnb jnc", "je": "jz", "jne": "jnz",
    "jbe": "jna", "ja": "jnbe", "js": "", "jns": "", "jp": "jpe", "jnp": "jpo", "jl": "jnge",
    "jge": "jnl", "jle": "jng", "jg": "jnle", "jmp": "", "call": "",
    "loop": "", "loope": "loopz", "loopne": "loopnz", "jecxz": "", "jcxz": "", "jrcxz": "",
}  # fmt: skip
MEANING = {name: key for key, others in ALIASES.items() for name in (key, *others.split())}
STRATEGIES = ["long", "shrink", "grow", "dickson", "cerco", "auto"]
ORIGIN = 0x1000


def mnemonics(bits):
    return [name for name in MEANING if name != ("jcxz" if bits == 64 else "jrcxz")]


def check_branch(image, bits, mnemonic, start, end, target):
    code = bytes(image)[start - ORIGIN : end - ORIGIN]
    first, *rest = Decoder(bits, code, ip=start)
    assert first.mnemonic == getattr(Mnemonic, MEANING[mnemonic].upper())
    if rest:
        over, far = rest
        assert over.mnemonic == far.mnemonic == Mnemonic.JMP
        assert (first.near_branch_target, over.near_branch_target) == (far.ip, end)
    assert (rest or [first])[-1].near_branch_target == target


@pytest.mark.parametrize("bits", [16, 32, 64])
@pytest.mark.parametrize("distance", [0, 126, 127, 128, 129, 20000])
def test_every_branch_in_both_directions(bits, distance):
    for mnemonic in mnemonics(bits):
        p = spanfit.Program(f"x86-{bits}")
        p.branch(mnemonic, "ahead")
        p.label("behind")
        p.space(distance)
        p.label("ahead")
        p.branch(mnemonic, "behind")
        p.label("end")
        image = spanfit.assemble(p, origin=ORIGIN)
        behind, ahead, end = map(image.address, ("behind", "ahead", "end"))
        check_branch(image, bits, mnemonic, ORIGIN, behind, ahead)
        check_branch(image, bits, mnemonic, ahead, end, behind)
        assert (behind - ORIGIN <= 2) == (distance <= 127) or mnemonic in ("call", "jcxz", "jecxz")


@pytest.mark.parametrize("bits", [16, 32, 64])
@settings(max_examples=25)
@given(data=st.data())
def test_random_streams(bits, data):
    item = st.tuples(
        st.sampled_from(mnemonics(bits)), st.integers(0, 99), st.integers(0, 70), st.integers(0, 9)
    )
    items = data.draw(st.lists(item, min_size=1, max_size=30))
    p, ends = spanfit.Program(f"x86-{bits}"), []
    for number, (mnemonic, target, gap, power) in enumerate(items):
        p.label(f"l{number}")
        p.branch(mnemonic, f"l{target % len(items)}")
        ends.append(p.here())
        p.raw(b"\x90" * gap)
        p.align(1 << power if power < 5 else 1)
    for strategy in STRATEGIES:
        image = spanfit.assemble(p, strategy, origin=ORIGIN)
        for number, (mnemonic, target, _, _) in enumerate(items):
            places = (f"l{number}", ends[number], f"l{target % len(items)}")
            check_branch(image, bits, mnemonic, *map(image.address, places))


def test_text_and_calls_share_their_labels():
    p = spanfit.Program("x86-64")
    p.define("step", 3)
    p.asm(".macro bump r\nadd $step, \\r\n.endm")
    p.label("top")
    p.asm("bump %eax; lea table(%rip), %rsi\njz done")
    p.jump("top")
    p.asm(".intel_syntax noprefix\ndone: mov ecx, step")
    p.label("table")
    p.data(4, p.ref("done") - p.ref("top"))
    source = (
        "top: add $3, %eax; lea t(%rip), %rsi; jz d; jmp top; d: mov $3, %ecx; t: .long d - top"
    )
    assert bytes(spanfit.assemble(p)) == gnu_flat(source)
    p.asm("ret")
    assert bytes(spanfit.assemble(p)) == gnu_flat(source + "; ret")


def test_an_object_from_the_api_links_with_the_c_library():
    p = spanfit.Program("x86-64")
    p.export("main")
    p.extern("puts")
    p.label("main")
    p.asm("push %rbx; lea greeting(%rip), %rdi")
    p.call("puts")
    p.asm("xor %eax, %eax; pop %rbx; ret")
    p.section(".rodata")
    p.asm('greeting: .asciz "hello"')
    spanfit.assemble(p, format="elf").write("hello.o")
    assert run("gcc", "-pie", "hello.o", "-o", "hello").stderr == ""
    assert run("./hello").stdout == "hello\n"


def test_a_bad_instruction_is_an_exception_with_the_callers_line():
    p = spanfit.Program("x86-64")
    p.source("prog.toy", 7)
    p.asm("nop\nfrobnicate %eax")
    p.source("prog.toy", 9)
    p.asm("mov %eax, %rbx")
    with pytest.raises(spanfit.Error) as caught:
        spanfit.assemble(p)
    assert [(each.file, each.line) for each in caught.value.diagnostics] == [
        ("prog.toy", 7),
        ("prog.toy", 9),
    ]
    fresh = spanfit.Program("x86-64")
    fresh.asm("nop")
    assert bytes(spanfit.assemble(fresh)) == b"\x90"


def test_raw_bytes_and_branches_never_load_llvm():
    script = """
import sys, spanfit
sys.addaudithook(lambda event, _: event == "subprocess.Popen" and sys.exit("a child"))
p = spanfit.Program("x86-64")
p.label("a"); p.raw(b"\\x90"); p.jump("a")
spanfit.assemble(p, format="elf").encode()
print([name for name in sys.modules if name.startswith(("llvmlite", "elftools"))])
"""
    assert run(sys.executable, "-c", script).stdout == "[]\n"


@pytest.mark.parametrize("after", ["", ".code16"])
@pytest.mark.parametrize("step", [lambda p: p.jump("a"), lambda p: p.align(8)])
def test_code_of_the_targets_mode_is_refused_in_another(step, after):
    def program(middle):
        p = spanfit.Program("x86-16")
        p.label("a")
        p.asm(".code32")
        middle(p)
        if after:
            p.asm(after)
            p.call("a")
        return p

    with pytest.raises(spanfit.Error, match="the mode has changed; write it with asm"):
        spanfit.assemble(program(step))
    code = bytes(spanfit.assemble(program(lambda p: p.asm("call a"))))
    assert code.hex() == "e8fbffffff" + "e8f8ff" * bool(after)


PIECES = [
    "addl $1, %eax", "  cmpl %ecx, %eax\n\tret", "movq (%rax), %rbx", "nop # a remark",
    "rep stosb", "", "lock\nincl (%rax)", "leaq top(%rip), %rax", ".code32", ".code64",
    "incl %eax; decl %eax", ".intel_syntax noprefix\nadd eax, 1\n.att_syntax",
]  # fmt: skip


@given(st.lists(st.sampled_from(PIECES[:3]) | st.sampled_from(PIECES), max_size=8))
@settings(max_examples=60)
def test_plain_text_and_other_text_mix_as_they_do_in_a_source(pieces):
    """Text that is nothing but plain instructions does without the reader."""
    if ".code32" in pieces:
        pieces = [*(each for each in pieces if "%r" not in each), ".code64"]
    program = spanfit.Program("x86-64")
    program.label("top")
    for piece in pieces:
        program.asm(piece)
    program.branch("jmp", "top")
    expected = gnu_flat("\n".join(["top:", *pieces, "jmp top\n"]), 64)
    assert bytes(spanfit.assemble(program)) == expected
