"""-O and the pass "shorten": never longer than from GNU as, and the same to the processor."""

import random
from itertools import product
from pathlib import Path

import pytest
import unicorn
from iced_x86 import Decoder
from unicorn import x86_const
from x86.judge import flat, gnu, ours, relocations, sections

import spanfit

GENERAL = {
    64: ["rax", "rbx", "rsp", "rbp", "rsi", "r9", "r12", "r13"],
    32: ["eax", "ecx", "esp", "ebp", "edi", "r8d"],
    16: ["ax", "bx", "si", "bp", "r10w"],
    8: ["al", "ch", "sil"],
}
NUMBERS = [0, 1, 127, 128, 255, 0x7FFF, 0x7FFFFFFF, 0x80000000, 0xFFFFFFFF, 1 << 32, -1, -129]
FLAGS_THAT_COUNT = 0x8C5


def general(bits):
    def usable(width):
        names = GENERAL[width] if bits == 64 or width < 64 else []
        return [it for it in names if bits == 64 or not (it[0] == "r" or it == "sil")]

    for width in GENERAL:
        for register in usable(width):
            yield from (f"{op} %{register},%{register}" for op in ("xor", "sub", "and", "or"))
            for op, number in product(("mov", "and", "test", "or"), NUMBERS):
                if abs(number) < 1 << (min(width, 32) - (width == 64) if op != "mov" else width):
                    yield f"{op} ${number},%{register}"
            bases = [*usable(64), *usable(32), *(["bx", "si", "bp"] if bits < 64 else [])]
            addresses = ["5", "-5", *(f"({'%' + it})" for it in bases), "(,%ecx,1)", "4(%ecx)"]
            addresses += ["-400(%ecx,%ebx,2)", "-4(,%ebx,8)"]
            yield from (f"lea {it},%{register}" for it in addresses if width > 8)


def vectors():
    for size, high in product("xyz", (1, 9, 17)):
        a, b = f"%{size}mm{high}", f"%{size}mm2"
        for op in ("vpxord", "vpandnq", "vxorps", "vandnpd", "vpsubb", "vpsubq", "vpord", "vpandd"):
            for operands in (
                f"{a},{a},{b}",
                f"{a},{b},{b}",
                f"64(%rax),{a},{b}",
                f"x(%rip),{a},{b}",
            ):
                yield from (f"{op} {operands}{mask}" for mask in ("", "{%k1}", "{%k1}{z}"))
        for op in ("vmovdqa32", "vmovdqu8", "vmovdqu64"):
            places = (b, "(%rax)", "64(%r9)", "512(%rax)", "513(%rax,%rcx)", "x+4(%rip)", "x(%rax)")
            yield from (f"{op} {pair}" for it in places for pair in (f"{a},{it}", f"{it},{a}"))
    yield from ("kxorq %k1,%k1,%k2", "kandnd %k1,%k1,%k2", "kxord %k1,%k3,%k2")
    yield from ("{evex} vmovdqa32 %xmm1,%xmm2", "movabs $5,%rax", "lea x,%eax", "lea x+1,%rax")
    yield from ("mov $x,%rax", "and $x,%rax", "vporq (%rax){1to4},%ymm2,%ymm3")


def decoded(path, bits):
    return list(Decoder(bits, sections(path)[".text"][1]))


def meaning(it):
    """The sources of a commutative instruction may change places."""
    mnemonic, _, operands = str(it).partition(" ")
    first, *rest = operands.split(",")
    return mnemonic, first, sorted(rest)


@pytest.mark.parametrize("level", ["-O1", "-O2", "-Os"])
@pytest.mark.parametrize("bits", [16, 32, 64])
def test_the_choices_of_gnu_as(bits, level):
    lines = [*general(bits), *(vectors() if bits == 64 else ())]
    gnu("\n".join(lines), bits, level)
    ours("\n".join(lines), bits, level, "-f", "elf")
    pairs = list(zip(lines, decoded("ours.o", bits), decoded("gnu.o", bits), strict=True))
    assert [line for line, mine, theirs in pairs if mine.len > theirs.len] == []
    alike = (row for row in pairs if row[1].len == row[2].len and "rip" not in row[0])
    assert [line for line, mine, theirs in alike if meaning(mine) != meaning(theirs)] == []
    assert [it.split()[1:] for it in relocations("ours.o")] == [
        it.split()[1:] for it in relocations("gnu.o")
    ]


def after(code, bits, seed):
    machine = unicorn.Uc(unicorn.UC_ARCH_X86, getattr(unicorn, f"UC_MODE_{bits}"))
    names = [
        f"{'R' if bits == 64 else 'E'}{it}"
        for it in ["AX", "BX", "CX", "DX", "SI", "DI", "SP", "BP"]
    ]
    names += [f"R{number}" for number in range(8, 16) if bits == 64]
    registers, rng = [getattr(x86_const, f"UC_X86_REG_{it}") for it in names], random.Random(seed)
    for register in registers:
        machine.reg_write(register, rng.getrandbits(max(bits, 32)))
    machine.mem_map(0, 0x1000)
    machine.mem_write(0, code)
    machine.emu_start(0, len(code))
    flags = machine.reg_read(x86_const.UC_X86_REG_EFLAGS) & FLAGS_THAT_COUNT
    return [*map(machine.reg_read, registers), flags]


@pytest.mark.parametrize("level", ["-O2", "-Os"])
@pytest.mark.parametrize("bits", [16, 32, 64])
def test_each_does_the_same(bits, level):
    lines, changed = list(general(bits)), 0
    images = [flat("\n".join(lines), bits, *options) for options in ([], [level])]
    codes = ([image[it.ip : it.next_ip] for it in Decoder(bits, image)] for image in images)
    for seed, (line, old, new) in enumerate(zip(lines, *codes, strict=True)):
        if old != new:
            changed += 1
            assert after(new, bits, seed) == after(old, bits, seed), line
    assert changed > 50


def test_packing_shortens_all_but_what_is_counted():
    text = ".globl f, g\nf: mov $1,%rax\nxor %rbx,%rbx\nret\ng: jz .+5\nxor %rbx,%rbx\nret"
    ours(text, 64, "--pack")
    assert sections("ours.o")[".text"][1].hex(" ") == "b8 01 00 00 00 31 db c3 74 03 48 31 db c3"


def test_packing_shortens_a_program_and_an_object():
    p = spanfit.Program("x86-64")
    p.export("f")
    p.label("f")
    p.asm("mov $1,%rax\nret")
    assert spanfit.assemble(p, pack=True).size == 6
    Path("f.o").write_bytes(spanfit.assemble(p, format="elf").encode())
    assert spanfit.link(["f.o"], format="elf", pack=True).size == 6
