"""Odd objects, from spanfit and from GNU as, make a program that does what GNU ld's does."""

from pathlib import Path

import pytest
from elftools.elf.elffile import ELFFile

import spanfit
from support.objects import compile_object, inspect
from support.tools import run, spanfit_cli

HERE = Path(__file__).parent
ONCE = '.section .gnu.linkonce.t.f,"ax"; .globl f; f: mov ${},%eax; ret'
TABLE = '.section table,"{}"; .long {}'
CASES = {
    "a negative constant": ("mov $K,%rax; neg %eax", "", ".globl K; K = -3"),
    "a constant in the GOT": ("push K@GOTPCREL(%rip); pop %rax", "", ".globl K; K = 3"),
    "an alias in the GOT": (
        "mov a@GOTPCREL(%rip),%rax; sub $b,%eax",
        "",
        ".bss; .globl a, b; b: .skip 8; a = b + 3",
    ),
    "the size of a constant": ("mov $K@SIZE,%eax", "", ".globl K; K = 9; .size K,3"),
    "a large common symbol": ("movb $3,big; mov big,%al", "", ".largecomm big,64,8"),
    "the copies of a linkonce section": ("call f", ONCE.format(3), ONCE.format(4)),
    "code aligned to more than a page": (
        "mov $_start,%eax; mov %ah,%al; add $3,%al",
        ".align 65536",
    ),
    "a table whose parts have other flags": (
        "mov $__stop_table,%eax; sub $__start_table + 12,%eax; add __start_table + 4,%eax",
        *map(TABLE.format, ["a", "aR", "aw"], [1, 3, 2]),
    ),
}


def assemble(assembler, name, text, bits=64):
    if assembler == "spanfit":
        return compile_object(f"{name}.s", text, "-t", f"x86-{bits}")
    run("as", f"--{bits}", "-o", f"{name}.o", input=text + "\n")
    return f"{name}.o"


@pytest.mark.parametrize("assembler", ["as", "spanfit"])
@pytest.mark.parametrize("case", CASES)
def test_the_program_exits_with_3(case, assembler):
    code, rest, *others = CASES[case]
    first = f".globl _start; _start: {code}; mov %eax,%edi; mov $60,%eax; syscall; {rest}"
    objects = [assemble(assembler, n, text) for n, text in enumerate([first, *others])]
    run("ld", *objects, "-o", "plain")
    spanfit_cli("link", *objects, "-o", "direct")
    spanfit_cli("link", *objects, "-o", "merged.o")
    run("ld", inspect("merged.o"), "-o", "finished")
    for program in ("./plain", inspect("./direct"), "./finished"):
        assert run(program, check=False).returncode == 3


@pytest.mark.parametrize("assembler", ["as", "spanfit"])
def test_a_kernel_in_the_higher_half_names_its_physical_addresses(assembler):
    kernel = assemble(assembler, "k", "a: mov $a - 0xC0000000,%eax; .long a - 0xC0000000", 32)
    spanfit_cli("link", kernel, "--origin", "0xC0100000", "-o", "k.bin")
    run("ld", "-melf_i386", "--oformat=binary", "-Ttext=0xC0100000", "-e0", kernel, "-o", "ld.bin")
    assert Path("k.bin").read_bytes() == Path("ld.bin").read_bytes() == b"\xb8" + b"\0\0\x10\0" * 2


def test_rigid_code_is_aligned_whatever_the_origin():
    code = assemble("as", "a", ".p2align 3; a: .long a")
    spanfit_cli("link", code, "--origin", "0x102", "-o", "a.bin")
    assert Path("a.bin").read_bytes()[6:] == b"\x08\x01\0\0"


@pytest.mark.parametrize("compiler, folder", [("gcc", "c"), ("clang", "cpp")])
def test_every_patchable_function_entry_is_listed(compiler, folder):
    def finish(*objects):
        assert run("g++", "-Wl,--gc-sections", *objects, "-o", "program").stderr == ""
        with open("program", "rb") as file:
            table = ELFFile(file).get_section_by_name("__patchable_function_entries")
            return run("./program").stdout, table.data_size

    ours, theirs = [], []
    for source in sorted((HERE / folder).glob("*.c*")):
        command = (compiler, "-O1", "-fcommon", "-fpatchable-function-entry=3", source)
        ours.append(compile_object(f"{source.stem}.s", run(*command, "-S", "-o", "-").stdout))
        theirs.append(f"{source.stem}.theirs.o")
        run(*command, "-c", "-o", theirs[-1])
    expected = finish(*theirs)
    assert finish(*ours) == expected
    spanfit_cli("link", ours[0], *theirs[1:], "-o", "merged.o")
    assert finish(inspect("merged.o")) == expected


@pytest.mark.parametrize("others", ["", ".bss; .skip 4"])
def test_common_symbols_go_where_the_bss_is_put(others):
    module = assemble("spanfit", "a", f".long shared; .comm shared,4; {others}")
    image = spanfit.link(module, format="bin", section_starts={".bss": 0x5000})
    assert image.address("shared") == 0x5000 + 4 * bool(others)


def test_a_section_put_below_the_code_takes_no_other_with_it():
    text = ".globl _start; _start: mov low,%edi; add high,%edi; mov $60,%eax; syscall\n"
    text += '.section .low,"a"; low: .long 1; .data; high: .long 2'
    module = assemble("spanfit", "a", text)
    spanfit_cli("link", module, "--section-start", ".low=0x400000", "-o", "program")
    assert run(inspect("./program"), check=False).returncode == 3


def test_no_padding_ends_the_unwinding_table_early():
    """`ld -r` leaves tables whose size is no multiple of their alignment, as in crt1.o."""
    frame = ".cfi_startproc; nop; .cfi_endproc"
    entry = '.section .eh_frame,"a"; .p2align 3; .long 16, 0; .byte 1, 0, 1, 0x78, 16; .skip 7'
    objects = assemble("as", "a", entry), assemble("spanfit", "b", frame)
    spanfit_cli("link", *objects, "-o", "merged.o")
    table = run("readelf", "--debug-dump=frames", inspect("merged.o")).stdout
    assert " FDE " in table
    assert "ZERO terminator" not in table


def test_an_alias_of_a_thread_local_place_is_thread_local():
    text = ".globl main, a; main: mov a@GOTTPOFF(%rip),%rax; mov $b@TPOFF,%rcx; sub %ecx,%eax; ret"
    module = assemble("spanfit", "a", f"{text}; .section .tbss; b: .skip 8; a = b + 3")
    run("gcc", module, "-o", "program")
    assert run("./program", check=False).returncode == 3
