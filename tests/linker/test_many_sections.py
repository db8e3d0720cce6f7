"""Extended section numbering, for objects with more sections than ELF's 16-bit fields can count."""

import re
import struct
from pathlib import Path

import pytest

from spanfit.formats.elf import constants as elf
from spanfit.formats.elf.container import Header, Segment, pack
from spanfit.formats.elf.reader import Object
from spanfit.host.session import Session
from support.objects import refusal
from support.tools import run, spanfit_cli

SECTIONS = 0x10010
# Among these are the numbers of SHN_LORESERVE, SHN_ABS, SHN_COMMON and SHN_XINDEX.
NAMED = [*range(0xFEF0, 0xFF10), *range(0xFFE0, SECTIONS)]
TOTAL = (len(NAMED) + 7 + 9) % 256


def source(bits):
    """The program adds up a byte from each named section, a constant, and one from a group."""
    lines = [".globl _start, seven; seven = 7; .comm shared,4; _start: mov shared,%bl"]
    lines += [f"add v{number},%bl" for number in NAMED]
    lines += ["add $seven,%bl; call last"]
    lines += ["mov %ebx,%edi; mov $60,%eax; syscall" if bits == 64 else "mov $1,%eax; int $0x80"]
    for number in range(SECTIONS):
        lines.append(f'.section .rodata.{number},"a"')
        if number >= NAMED[0]:
            lines.append(f".globl v{number}; " * (number % 2) + f"v{number}: .byte 1")
    lines += ['.section .text.last,"axG",@progbits,last,comdat', ".weak last"]
    lines += ["last: add nine,%bl; jmp 1f; 1: ret; nine: .byte 9"]
    Path("many.s").write_text("\n".join([*lines, ""]))
    return "many.s"


def readelf(*arguments):
    done = run("readelf", "-W", *arguments)
    assert done.stderr == ""
    return done.stdout


def check_symbols(path):
    """Each label is in the section of its own number."""
    sections = dict(re.findall(r"\[ *(\d+)\] \.rodata\.(\d+) ", readelf("-S", path)))
    homes = re.findall(r" (\w+) v(\d+)$", readelf("-s", path), re.MULTILINE)
    assert len(homes) == SECTIONS - NAMED[0]
    assert all(sections[home] == number for home, number in homes)


def status(program):
    return run(f"./{program}", check=False).returncode


def test_an_object_of_its_own():
    spanfit_cli("asm", source(64), "-o", "many.o")
    check_symbols("many.o")
    for linker in ("ld", "ld.lld"):
        run(linker, "many.o", "-o", "theirs")
        assert status("theirs") == TOTAL
    assert "section .text.last: 11 bytes, in the group last" in spanfit_cli("dump", "many.o").stdout
    spanfit_cli("link", "many.o", "-o", "ours")
    assert status("ours") == TOTAL


def test_a_foreign_object():
    run("as", "--32", source(32), "-o", "many.o")
    spanfit_cli("link", "many.o", "-o", "merged.o")
    check_symbols("merged.o")
    run("ld.lld", "merged.o", "-o", "theirs")
    assert status("theirs") == TOTAL

    data = bytearray(Path("many.o").read_bytes())
    number = int(re.search(r"\[ *(\d+)\] \.symtab_shndx", readelf("-S", "many.o"))[1])
    (e_shoff,) = struct.unpack_from("<I", data, 32)
    for sh_size, part in ((e_shoff + 40 * number + 20, "symbols"), (e_shoff + 20, "section")):
        struct.pack_into("<I", data, sh_size, 4 if part == "symbols" else 0xFFFFFFFF)
        Path("damaged.o").write_bytes(data)
        assert f"corrupt: cannot read its {part}" in refusal("damaged.o")


@pytest.mark.parametrize(
    "count, e_shnum, e_shstrndx",
    [
        (0xFEFF, "65279", "65278"),
        (0xFF00, "0 (65280)", "65279"),
        (0xFF01, "0 (65281)", "65535 (65280)"),
    ],
)
def test_both_sides_of_the_limit(count, e_shnum, e_shstrndx):
    headers = [Header("s", elf.SHT_PROGBITS) for _ in range(count - 2)]
    data = bytes(pack(Session().target("x86-64").elf, elf.ET_REL, headers))
    Path("edge.o").write_bytes(data)
    told = readelf("-h", "edge.o")
    assert re.search("Number of section headers: +(.*)", told)[1] == e_shnum
    assert re.search("string table index: +(.*)", told)[1] == e_shstrndx
    sections = Object("edge.o", data).sections
    assert (len(sections), sections[-1].name) == (count, ".shstrtab")


def test_more_segments_than_the_header_can_count():
    segments = [Segment(0, 0)] * 0x10000
    Path("wide").write_bytes(pack(Session().target("x86-64").elf, elf.ET_EXEC, [], segments))
    assert re.search(r"program headers: +65535 \(65536\)", readelf("-h", "wide"))
