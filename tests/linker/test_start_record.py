"""Intel HEX says where a program starts, if an entry point is named."""

import io
from pathlib import Path

import pytest
from elftools.elf.elffile import ELFFile
from intelhex import IntelHex

import spanfit
from support.objects import refusal
from support.tools import run, spanfit_cli

X86 = "nop; jmp main; .globl main; main: ret\n"
MCS51 = "PUBLIC main\nNOP\nJMP main\nmain: RET\n"


@pytest.mark.parametrize(
    "target, origin, start",
    [
        ("mcs51", 0x2000, {"CS": 0, "IP": 0x2003}),
        ("x86-16", 0x7C00, {"CS": 0, "IP": 0x7C03}),
        ("x86-32", 0x100, {"EIP": 0x103}),
        ("x86-32", 0xFFFFFFF0, {"EIP": 0xFFFFFFF3}),
        ("x86-64", 0x12345678, {"EIP": 0x1234567B}),
    ],
)
def test_the_start_record(target, origin, start):
    source = Path("a.asm" if target == "mcs51" else "a.s")
    source.write_text(MCS51 if target == "mcs51" else X86)
    command = "link", source, "-t", target, "--origin", origin
    assert "warning" not in spanfit_cli(*command, "--entry", "main", "-o", "a.hex").stderr
    assert IntelHex("a.hex").start_addr == start
    run("objcopy", "-I", "ihex", "-O", "elf64-little", "a.hex", "a.elf")
    with open("a.elf", "rb") as file:
        assert ELFFile(file)["e_entry"] % (1 << 32) == origin + 3

    spanfit_cli(*command, "-o", "plain.hex")
    assert IntelHex("plain.hex").start_addr is None
    *data, _, end = Path("a.hex").read_text().splitlines()
    assert Path("plain.hex").read_text().splitlines() == [*data, end]


def test_from_the_api():
    program = spanfit.Program("x86-32")
    program.label("main")
    program.raw(b"\xc3")
    text = spanfit.assemble(program, format="ihex", entry="main").encode("ihex").decode()
    assert IntelHex(io.StringIO(text)).start_addr == {"EIP": 0}
    with pytest.raises(spanfit.Error, match="did you mean 'main'"):
        spanfit.assemble(program, format="ihex", entry="mian").encode("ihex")


@pytest.mark.parametrize(
    "target, address", [("x86-64", 1 << 32), ("x86-16", 1 << 16), ("x86-32", -1)]
)
def test_an_entry_that_the_record_cannot_hold(target, address):
    Path("a.s").write_text(f".globl rom; rom = {address}; ret\n")
    told = refusal("a.s", "-t", target, "-f", "ihex", "--entry", "rom")
    assert f"the entry point 'rom' is at {address:#x}" in told


def test_an_entry_that_is_a_variable():
    Path("a.asm").write_text("PUBLIC count\nRET\nDSEG AT 30h\ncount: DS 1\n")
    assert "memory, where no code can run" in refusal("a.asm", "-f", "ihex", "--entry", "count")
