"""Random whole programs in NASM's syntax, and the check that they come out as from NASM."""

import random
import re
from pathlib import Path

from nasm import judge
from nasm.instructions import Instructions

_KINDS = [("bin", 16), ("elf64", 64), ("bin", 32), ("elf32", 32), ("bin", 64)]
_JUMPS = ["jmp", "jmp", "jz", "jne", "jc", "jnle", "js", "jpo"]
_CONSTANTS = ("10", "0x1f", "1fh", "$1f", "17q", "0o17", "101b", "0b1_01", "0d12", "'a'", "-3")
_FLOATS = ("1.5", "-0.1", "1.e3", "2.5e-3", "0x1.8p+1", "__?Infinity?__", "3.141592653589793")
_STRINGS = ("'it'", '"a;b"', r"`\n\x41\u00e9\0`", "'say \"hi\"'", "''")
_OPERATORS = ("+", "-", "*", "|", "&", "^", "<<", ">>", "/", "//", "%", "%%", "==", "<", "&&")
_MACROS = """\
%define TWICE(x) ((x) * 2)
%xdefine FIVE TWICE(2) + 1
%assign counter 0
%macro save 1-*
  %rep %0
    push %1
    %rotate 1
  %endrep
%endmacro
%macro text 1-2 0
    jmp short %%over
  %%start: db %1, %2
  %%over: mov cx, %%over - %%start
%endmacro
%imacro Tick 0
  %assign counter counter + 1
  %if counter % 3 == 0
    inc cx
  %elifn counter & 1
    add cx, counter * 40
  %else
    times counter & 3 nop
  %endif
%endmacro
struc pair
  .low: resw 1
  .high resd 2
  alignb 8
  .last: resb 3
endstruc
"""


class _Writer:
    def __init__(self, seed):
        self.format, self._bits = _KINDS[seed % len(_KINDS)]
        self._rng = rng = random.Random(seed)
        self._labels = [f"label{number}" for number in range(rng.randint(2, 12))]
        self._variables = [f"variable{number}" for number in range(3)]
        self._constants = ["early", "late", "pair.last", "pair_size", "length"]
        names = [*self._variables, *["outside"] * (self.format != "bin")]
        self._instructions = Instructions(self._bits, seed, names, self._constants)
        self._jumps = 0

    def lines(self):
        pick = self._pick
        yield pick(f"bits {self._bits}", f"[BITS {self._bits}]", f"use{self._bits}")
        if self.format == "bin":
            yield pick("", "org 0x100", "[org 7c00h]")
        else:
            yield f"extern outside, unused\nglobal {pick(*self._labels)}:function, variable0"
        yield pick("", "default rel") * (self._bits == 64)
        yield f"{_MACROS}early equ {pick(3, 127, 128, 1000)}"
        parts = [self._code(), self._data()]
        for part in self._rng.sample(parts, 2):
            yield from part
        yield f"section .bss\nbuffer resb {pick(1, 7, 64)}\nalignb 4\nmore: resq 2"
        yield f"late: equ {pick(0, 1, 100, 200, -128)}"

    def _pick(self, *choices):
        return self._rng.choice(choices)

    def _code(self):
        yield self._pick("section .text", "SEGMENT .text", "[section .text]")
        for label in self._labels:
            body = [self._statement() for _ in range(self._rng.randint(1, 30))]
            body.insert(self._rng.randrange(len(body)), self._pick(".again:", ".again nop"))
            yield from (f"{label}:", *body)

    def _statement(self):
        pick, roll = self._pick, self._rng.random()
        if roll < 0.25:
            self._jumps += 1
            target = pick(*self._labels, ".again", ".again", f"{pick(*self._labels)}.again")
            return f"\t{pick(*_JUMPS)} {target} ; jump {self._jumps}"
        if roll < 0.8:
            return "\t" + self._instructions.line()
        outside = pick("outside", "outside wrt ..plt") if self.format != "bin" else ".again"
        return pick(
            f"call {pick(*self._labels)}", f"jz near {pick(*self._labels)}", f"call {outside}",
            f"times {pick(0, 3, 40, 100)} nop", f"align {pick(2, 4, 16)}", "tick", "TICK",
            "save ax, bx, cx", f"text {pick(*_STRINGS)}", "text 'x', FIVE", "jmp short $+2",
            f"mov eax, {self._expression(2)} & 0xffff", "in al, dx", "times 2 inc ax",
        )  # fmt: skip

    def _expression(self, depth):
        if not depth or self._rng.random() < 0.3:
            return self._pick(*_CONSTANTS, "early", "FIVE", "TWICE(3)", "pair.high")
        operator, left = self._pick(*_OPERATORS), self._expression(depth - 1)
        right = self._pick(1, 3, 7) if operator[0] in "/%<>" else self._expression(depth - 1)
        return self._pick("({} {} {})", "{} {} {}", "~({} {} {})").format(left, operator, right)

    def _data(self):
        pick = self._pick
        yield pick("section .data", "section .rodata", "section .data align=16", "section other")
        address = "dw" if self._bits == 16 else "dd" if self._bits == 32 else "dq"
        for name in self._variables:
            yield f"{name}{pick(':', '')} db {pick(*_STRINGS)}, 0"
            for _ in range(self._rng.randint(0, 5)):
                yield pick(
                    f"d{pick(*'bwdq')} ({self._expression(3)}) % 251, {pick(*_STRINGS)}",
                    f"d{pick(*'wdqt')} {pick(*_FLOATS)}",
                    f"{address} {pick(*self._labels)}, buffer + 1, $, $$, $ - $$",
                    f"times {pick(1, 5)} dw 1, 2",
                    f"align {pick(2, 8)}, db {pick(0, 255)}",
                    "istruc pair\nat pair.high, dd 7\nat pair.last, db 1\niend",
                    "%strlen size 'abc'\n%substr letter 'xyz' 2\ndb size, letter",
                )
        yield "length equ $ - variable2"


def generate(seed):
    """A program that NASM accepts, and its format."""
    writer = _Writer(seed)
    lines = "\n".join(writer.lines()).split("\n")
    # Ends: each round that fails takes a line out.
    while refused := judge.refused_by_nasm("\n".join(lines) + "\n", writer.format):
        assert all(lines[number - 1].startswith("\t") for number in refused), (seed, refused)
        lines = [line for number, line in enumerate(lines, 1) if number not in refused]
    return "\n".join(lines) + "\n", writer.format


def check(source, format):
    """Return how many bytes spanfit saves. With its jumps, NASM has to give the same bytes."""
    theirs = judge.theirs(source, format)
    ours = judge.ours(source, format, "--listing", "ours.lst")
    saved = _size("nasm.out", theirs, format) - _size("ours.out", ours, format)
    assert saved >= 0
    if _is_same(format):
        return saved
    rows = re.findall(r" (short|near) .*; jump (\d+)", Path("ours.lst").read_text())
    forms = {number: form for form, number in rows}
    named = re.sub(r"(\S+) ; jump (\d+)", lambda found: f"{forms[found[2]]} {found[1]}", source)
    judge.theirs(named, format)
    Path("in.asm").write_text(source)
    assert _is_same(format)
    return saved


def _is_same(format):
    read = Path.read_bytes if format == "bin" else judge.contents
    return read(Path("ours.out")) == read(Path("nasm.out"))


def _size(path, data, format):
    return len(data) if format == "bin" else len(judge.contents(path)[".text"][3].split())
