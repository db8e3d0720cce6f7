"""Gives the programs of `support.programs` to other assemblers, and to spanfit's front ends."""

import re
from pathlib import Path
from typing import NamedTuple

from elftools.elf.elffile import ELFFile

from support.tools import run, spanfit_cli


class Syntax(NamedTuple):
    head: str
    section: str
    skip: str
    align: str


GNU = Syntax("", '.section {},"ax"', ".skip {}", ".balign {}")
NASM = Syntax("bits 64", "section {} progbits exec align=32", "times {} db 0", "align {}")
FASM = Syntax("format ELF64", "section '{}' executable align 32", "db {} dup 0", "align {}")

# The syntax of each, and its arguments between the source and the object.
X86_PEERS = {
    "as": (GNU, ["--64", "-o"]),
    "llvm-mc": (GNU, ["-triple=x86_64", "-filetype=obj", "-o"]),
    "nasm": (NASM, ["-f", "elf64", "-o"]),
    "yasm": (NASM, ["-f", "elf64", "-o"]),
    "fasm": (FASM, []),
}


def x86_text(programs, syntax):
    """One source, in which program `n` is the section `.text.n`."""
    lines = [syntax.head]
    for number, items in enumerate(programs):
        lines.append(syntax.section.format(f".text.{number}"))
        prefix = f"p{number}" if number else ""
        for what, first, *rest in items:
            if what == "label":
                lines.append(f"{prefix}{first}:")
            elif what == "branch":
                lines.append(f"\t{first} {prefix}{rest[0]}")
            elif what == "align":
                lines.append(f"\t{syntax.align.format(first)}" + (f",,{rest[0]}" if rest else ""))
            elif what == "fill" and syntax.skip == GNU.skip:
                lines.append(f"\t.org {first}")
            elif what != "skip":
                raise ValueError(f"'{what}' has no spelling here")
            elif first:
                lines.append(f"\t{syntax.skip.format(first)}")
    return "\n".join([*lines, ""])


def x86_command(tool, programs):
    """Write the source, and return the command that makes peer.o of it."""
    syntax, arguments = X86_PEERS[tool]
    Path(f"{tool}.s").write_text(x86_text(programs, syntax))
    return [tool, f"{tool}.s", *arguments, "peer.o"]


def x86_sizes(tool, programs):
    """The size that another assembler gives each program."""
    run(*x86_command(tool, programs))
    return section_sizes("peer.o", len(programs))


def section_sizes(path, programs):
    """The size of each of so many programs, in an object that was made of `x86_text`."""
    with open(path, "rb") as file:
        sizes = {section.name: section["sh_size"] for section in ELFFile(file).iter_sections()}
    return [sizes[f".text.{number}"] for number in range(programs)]


def sizes_beside_gnu_as(programs, bits):
    """From one source with `.p2align`, each program's size by spanfit, and by GNU as."""
    text = x86_text(programs, GNU._replace(head=f".code{bits}"))
    text = re.sub(r"\.balign (\d+)", lambda it: f".p2align {int(it[1]).bit_length() - 1}", text)
    Path("both.s").write_text(text)
    run("as", f"--{max(bits, 32)}", "both.s", "-o", "peer.o")
    spanfit_cli("asm", "both.s", "-t", f"x86-{bits}", "-f", "elf", "-o", "own.o")
    return list(zip(*(section_sizes(path, len(programs)) for path in ("own.o", "peer.o"))))


def mcs51_text(items, forms=None):
    """8051 source, with an instruction for every byte or two. `forms` spells out each branch."""
    lines, forms = ["\t.org 0"], iter(forms or ())
    for what, first, *rest in items:
        if what == "label":
            lines.append(f"{first}:")
        elif what == "branch":
            *test, jump = next(forms, first).split("+")
            after = f"past{len(lines)}"
            lines += [f"\t{each} {after}" for each in test]
            lines += [f"\t{jump} {rest[0]}"] + [f"{after}:"] * len(test)
        elif what == "align":
            lines.append(f"\talign {first}")
        elif what == "skip":
            pairs = range(first // 3)
            lines += [f"\tmov r{(first + i) % 8},#{(first * 37 + i * 11) % 256}" for i in pairs]
            lines += ["\tinc a"] * (first - 2 * len(pairs))
        else:
            raise ValueError(f"'{what}' has no spelling here")
    return "\n".join([*lines, ""])
