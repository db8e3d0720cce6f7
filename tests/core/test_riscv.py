"""examples/riscv: a whole target as a plugin, beside llvm-mc and lld, and run in unicorn."""

import ast
import random
import re
from pathlib import Path

import pytest
import unicorn
from elftools.elf.elffile import ELFFile
from unicorn import riscv_const

import spanfit
from support.tools import ROOT, run, spanfit_cli

PLUGIN = ROOT / "examples/riscv/spanfit_riscv.py"
_MC = ("llvm-mc", "-triple=riscv32", "-mattr=+c,+relax")
_CODE = {
    "addi a0, a0, 1": "0505", "slli a1, a0, 3": "93153500", "xor a0, a0, a1": "2d8d",
    "addi a2, a2, -7": "6516", "add a0, a0, a2": "3295", "andi a3, a0, 1": "93761500",
    "srli a0, a0, 1": "0581", "addi sp, sp, -16": "4111", "sw ra, 0(sp)": "06c0",
    "lw ra, 0(sp)": "8240", "addi sp, sp, 16": "4101", "ret": "8280", "ebreak": "0290",
    "jalr a4": "0297",
}  # fmt: skip
_WITH_A_FIELD = {
    "lui a4, %hi({})": ("37070000", "hi20"), "addi a4, a4, %lo({})": ("13070700", "lo12_i"),
    "lw a2, %lo({})(a4)": ("03260700", "lo12_i"), "sw a0, %lo({})(a4)": ("2320a700", "lo12_s"),
}  # fmt: skip
_ARITHMETIC = list(_CODE)[:7]


@pytest.fixture(autouse=True)
def _plugin():
    Path("plugins.toml").write_text(f'[plugins]\nload = ["{PLUGIN}"]\n')


class Module:
    """The same code as a `Program`, and as text for llvm-mc."""

    def __init__(self):
        self.program, self.lines = spanfit.Program("rv32ic"), []

    def label(self, name, is_global=False):
        self.lines += [f".globl {name}"] * is_global + [f"{name}:"]
        self.program.label(name)
        if is_global:
            self.program.export(name)

    def code(self, *texts):
        for text in texts:
            self.lines.append(text)
            self.program.raw(bytes.fromhex(_CODE[text]))

    def address(self, text, name):
        for each in ("lui a4, %hi({})", text):
            self.lines.append(each.format(name))
            code, field = _WITH_A_FIELD[each]
            self.program.raw(bytes.fromhex(code), field=field, value=name)

    def branch(self, mnemonic, *operands):
        self.lines.append(f"{mnemonic.replace('jmp', 'j')} {', '.join(operands)}")
        self.program.branch(mnemonic, *operands)


def modules(seed, longest=60, takes_addresses=False):
    """Functions call only later ones, and branch only forward, so the program ends."""
    rng, both = random.Random(seed), [Module(), Module()]
    both[0].label("_start", True)
    both[0].branch("call", "f0")
    both[0].code("ebreak")
    both[1].program.variable("total", 4)
    both[1].program.export("total")
    for number in range(8):
        module = both[number % 2]
        module.program.extern("total", *(f"f{n}" for n in range(8)))
        module.label(f"f{number}", True)
        module.code("addi sp, sp, -16", "sw ra, 0(sp)")
        later = [f"f{n}" for n in range(number + 1, 8)]
        for block in range(6):
            module.code(*rng.choices(_ARITHMETIC, k=rng.choice([0, 1, 3, longest])))
            ahead, roll = f".L{number}_{rng.randint(block, 5)}", rng.random()
            if roll < 0.4:
                test = rng.choice(["beq", "bne", "blt", "bge", "bltu", "bgeu"])
                module.branch(test, rng.choice(["a0", "a3"]), rng.choice(["zero", "a2"]), ahead)
            elif roll < 0.5:
                module.branch("beqz", "a3", f".L{number}_{block}")
                module.branch("jmp", ahead)
            elif roll < 0.6 and later and takes_addresses:
                module.address("addi a4, a4, %lo({})", rng.choice(later))
                module.code("jalr a4")
            elif roll < 0.8 and later:
                module.branch("call", rng.choice(later))
            else:
                module.address(rng.choice(list(_WITH_A_FIELD)[2:]), "total")
            module.label(f".L{number}_{block}")
        module.code("lw ra, 0(sp)", "addi sp, sp, 16")
        module.branch("tail", later[0]) if later else module.code("ret")
    both[1].lines += [".bss", ".globl total", ".p2align 2", "total: .zero 4"]
    return both


def objects(both, **options):
    for name, module in zip("ab", both):
        spanfit.assemble(module.program, format="elf", **options).write(f"{name}.o")
    return "a.o", "b.o"


def behaviour(path):
    """The registers at the end, and the size of the code."""
    machine = unicorn.Uc(unicorn.UC_ARCH_RISCV, unicorn.UC_MODE_RISCV32)
    machine.mem_map(0, 1 << 28)
    machine.reg_write(riscv_const.UC_RISCV_REG_SP, 0x8000)
    stops = []
    machine.hook_add(unicorn.UC_HOOK_INTR, lambda uc, *_: (stops.append(1), uc.emu_stop()))
    with open(path, "rb") as file:
        elf = ELFFile(file)
        for segment in elf.iter_segments("PT_LOAD"):
            machine.mem_write(segment["p_vaddr"], segment.data())
        entry, size = elf["e_entry"], elf.get_section_by_name(".text")["sh_size"]
    code = machine.mem_read(entry, 16)
    end = entry + next(at for at in (2, 4, 8) if code[at : at + 2] == b"\x02\x90")
    machine.emu_start(entry, end, count=10_000_000)
    assert machine.reg_read(riscv_const.UC_RISCV_REG_PC) == end and not stops
    return [machine.reg_read(riscv_const.UC_RISCV_REG_A0 + n) for n in range(4)], size


@pytest.mark.parametrize("seed", range(6))
def test_two_objects_run_the_same_from_each_linker_and_are_no_larger(seed):
    both = modules(seed, longest=[10, 60, 150][seed % 3])
    for name, module in zip("cd", both):
        run(*_MC, "-filetype=obj", "-o", f"{name}.o", input="\n".join(module.lines) + "\n")
    run("ld.lld-19", "c.o", "d.o", "-o", "peer")
    run("ld.lld", *objects(both), "-o", "lld")
    spanfit_cli("link", "a.o", "b.o", "-o", "own.out")
    (want, peer), (from_lld, unrelaxed), (got, own) = map(behaviour, ("peer", "lld", "own.out"))
    assert want == from_lld == got
    assert own <= peer < unrelaxed


@pytest.mark.parametrize("takes_addresses", [False, True])
@pytest.mark.parametrize("seed, longest", [(0, 5), (1, 40), (2, 1500), (3, 3000)])
def test_far_branches_and_packing(seed, longest, takes_addresses):
    run("ld.lld", *objects(modules(seed, longest, takes_addresses)), "-o", "lld")
    spanfit_cli("link", "a.o", "b.o", "-o", "plain.out")
    spanfit_cli("link", "a.o", "b.o", "-o", "packed.out", "--pack")
    (want, _), (got, plain), (also, packed) = map(behaviour, ("lld", "plain.out", "packed.out"))
    assert want == got == also
    assert packed <= plain - (not takes_addresses)


def test_an_object_without_its_records_links_as_it_is():
    run("ld.lld", *objects(modules(0, takes_addresses=True)), "-o", "lld")
    run("llvm-objcopy", "--remove-section=.spanfit", "a.o")
    spanfit_cli("link", "a.o", "b.o", "-o", "own.out")
    assert behaviour("own.out")[0] == behaviour("lld")[0]


@pytest.mark.parametrize(
    "branch, distance, text",
    [
        ("beq a0 zero", 254, "beqz a0, 254"),
        ("beq a0 zero", 256, "beqz a0, 256"),
        ("bltu t0 t1", -4096, "bltu t0, t1, -4096"),
        ("bltu t0 t1", 4096, "bgeu t0, t1, 8; j 4092"),
        ("bnez s1", 5000, "beqz s1, 6; j 4998"),
        ("jmp", -2048, "j -2048"),
        ("call", 0xFFFFE, "jal 1048574"),
        ("tail", 0x100800, "auipc t1, 257; jr -2048(t1)"),
    ],
)
def test_the_ends_of_each_reach(branch, distance, text):
    p = spanfit.Program("rv32ic")
    p.branch(*branch.split(), 0x200000 + distance)
    code = " ".join(map(hex, bytes(spanfit.assemble(p, origin=0x200000))))
    decoded = run(*_MC, "--disassemble", input=code).stdout.splitlines()[1:]
    assert "; ".join(" ".join(line.split()) for line in decoded) == text


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda p: p.jump(5), "goes to 0x5, and an instruction starts at a multiple of 2"),
        (lambda p: (p.data(1, 0), p.jump(0)), "is at 0x1"),
        (lambda p: p.branch("beq", "a0", "q", 0), "'beq a0, q' is not a branch"),
        (lambda p: p.raw(bytes(4), field="hi21", value=0), "unknown field 'hi21'"),
        (lambda p: p.raw(bytes(2), field="hi20", value=0), "takes the last 4 bytes"),
        (lambda p: p.jump(0x200000), "jal cannot reach"),
    ],
)
def test_faults(build, message):
    p = spanfit.Program("rv32ic")
    build(p)
    with pytest.raises(spanfit.Error, match=rf"test_riscv.py:\d+: error: .*{re.escape(message)}"):
        spanfit.assemble(p)


def test_it_is_short_and_needs_only_the_interface_for_plugins():
    text = PLUGIN.read_text()
    nodes = [it for it in ast.walk(ast.parse(text)) if isinstance(it, ast.Import | ast.ImportFrom)]
    assert {each.module for each in nodes} == {"collections.abc", "spanfit.plugin"}
    assert text.count("\n") <= 150
