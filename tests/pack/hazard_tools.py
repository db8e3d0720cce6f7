"""Builds 8051 programs with and without `--pack`, and watches them run in s51.

A program prints and stops as in `support.s51`. It *marks* a moment by writing to P1, or to XDATA
0xFFFE where an access to a peripheral would itself change what packing may do. Once it has
stopped it marks without end, so that the remaining commands to the simulator finish at once.
"""

import re
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import pytest
from sdcc.firmware import compile_c, image

from spanfit.passes.analysis.packing.pieces import Pieces
from spanfit.passes.analysis.packing.stack_use import StackUse
from spanfit.passes.analysis.recorder import Recorder
from spanfit.passes.pack import outline, reader
from support.tools import run, spanfit_cli

REFUSAL = "error: packing has changed the program: "
_STEPS, _MOST_MARKS = 5_000, 16

# A function that starts in the first page may be taken for a vector, so `filler` takes that page.
C_HEAD = """
#include <8051.h>
static volatile __xdata __at(0xffff) unsigned char sim;
static volatile __xdata __at(0xfffe) unsigned char mark;
volatile unsigned char u, v, w;
#define TEN(x) x x x x x x x x x x
void filler(void) { TEN(TEN(u++;)) }
void put(unsigned char byte) { sim = 'w'; sim = byte; }
void stop(void) { sim = 's'; for (;;) mark = 0; }
#define WORK u += 3; v ^= u; w += v; u ^= 0x55; v += w;
"""
OUTPUT = """
put:    mov dptr,#0ffffh
        xch a,b
        mov a,#'w'
        movx @dptr,a
        xch a,b
        movx @dptr,a
        ret
stop:   mov dptr,#0ffffh
        mov a,#'s'
        movx @dptr,a
        dec dpl
again:  movx @dptr,a
        sjmp again
"""
WORK = "add a,#3 | xrl a,#55h | rl a | add a,#7 | xrl a,#21h"
"""Five instructions that are worth sharing."""
WORK_BYTES = bytes.fromhex("2403 6455 23 2407 6421")
THRICE = f"{WORK} | inc r2 | {WORK} | inc r3 | {WORK} | inc r4"


def lines(text):
    """A bar stands for a new line, so that a run of instructions reads as one."""
    return re.sub(r" *\| *", "\n        ", text) + "\n"


def program(main, rest="", vectors="", stack="mov sp,#5fh"):
    """Intel-syntax source that runs `main` and stops."""
    return f"""
        org 0
        ljmp start
{vectors}
        org 40h
start:  {stack} | clr a
        {main}
        jmp stop
{rest}
{OUTPUT}"""


class Trace(NamedTuple):
    output: bytes | None
    """None if the program never stopped."""
    intervals: list[int]
    """The clocks from each mark to the next."""
    highest_sp: int


def trace(hex_file):
    script = "break sfr w 0x90\nbreak xram w 0xfffe\n" + f"step {_STEPS}\nstate\n" * _MOST_MARKS
    printed = Path("printed")
    printed.unlink(missing_ok=True)
    options = "-t", "C52", "-q", "-I", f"if=xram[0xffff],out={printed}"
    log = run("s51", *options, hex_file, input=script + "quit\n", errors="replace").stdout
    pattern = r"Stop at \w+: \(\d+\) ([^\n]*).*?\((\d+) clks\).*?stack pointer= (\w+)"
    stops = re.findall(pattern, log, re.DOTALL)
    end = next((n for n, (why, _, _) in enumerate(stops) if "stopped itself" in why), None)
    if end is None:
        return Trace(None, [], 0)
    marks = [int(clocks) for why, clocks, _ in stops[:end] if "Event" in why]
    intervals = [later - earlier for earlier, later in pairwise(marks)]
    return Trace(
        printed.read_bytes() if printed.exists() else b"", intervals, int(stops[end][2], 16)
    )


class Built:
    def __init__(self, path, stderr):
        self.path, self.stderr, self.memory = path, stderr, image(path)
        self.code = bytes(byte for _, byte in sorted(self.memory.items()))

    def address_of(self, code):
        return sorted(self.memory)[self.code.index(code)]

    @cached_property
    def run(self):
        return trace(self.path)


class Firmware:
    """A command of spanfit's. `plain` is what it writes without `--pack`."""

    def __init__(self, *command):
        self._command, self._count, self._packed = command, 0, {}

    def attempt(self, *options):
        self._count += 1
        path = Path(f"out{self._count}.hex")
        return path, spanfit_cli(*self._command, "-o", path, *options, status=None)

    def build(self, *options):
        path, done = self.attempt(*options)
        assert done.status == 0, done.stderr
        return Built(path, done.stderr)

    @cached_property
    def plain(self):
        return self.build()

    def pack(self, *options):
        """The packed program, which is no larger and prints the same."""
        if options not in self._packed:
            self._packed[options] = self.build("--pack", *options)
        packed = self._packed[options]
        assert "has a fault" not in packed.stderr
        assert self.plain.run.output, "the program must print something and stop"
        assert packed.run.output == self.plain.run.output, "it prints something else"
        assert len(packed.code) <= len(self.plain.code)
        return packed


def from_asm(text):
    Path("fw.a51").write_text(lines(text))
    return Firmware("asm", "fw.a51")


def from_objects(*texts):
    for number, text in enumerate(texts):
        Path(f"m{number}.a51").write_text(lines(text))
        spanfit_cli("asm", f"m{number}.a51", "-o", f"m{number}.o")
    return Firmware("link", *(f"m{number}.o" for number in range(len(texts))))


def from_c(text, *flags, objects=()):
    compile_c(C_HEAD + text, *flags, objects=objects)
    return Firmware("relink", "fw.lk")


def assert_rule(firmware, holds, *patches, options=()):
    """`holds(packed)` is true, and is no longer once the rule has been patched away.

    A patch is the arguments of `monkeypatch.setattr`. Without the rule, the checker may also
    refuse the program.
    """
    assert holds(firmware.pack(*options)), "the rule is broken"
    with pytest.MonkeyPatch.context() as patcher:
        for patch in patches:
            patcher.setattr(*patch)
        path, done = firmware.attempt("--pack", *options)
    if done.status:
        assert REFUSAL in done.stderr
    else:
        assert not holds(Built(path, done.stderr)), "the program does not need the rule"


def prints_the_same(firmware):
    return lambda packed: packed.run.output == firmware.plain.run.output


def takes_as_long(firmware, which=slice(None)):
    expected = firmware.plain.run.intervals[which]
    assert expected
    return lambda packed: packed.run.intervals[which] == expected


def nothing(*_, **__):
    """In the place of a rule."""


def every_call(stack_use):
    return {call for calls in stack_use._flow.callers.values() for call in calls}


def reading(change):
    """A patch that changes the nodes before any pass has seen them."""
    read = reader.read

    def changed(job, analysis):
        code = read(job, analysis)
        change(code)
        return code

    return reader, "read", changed


def sharing(is_allowed):
    """A patch after which the plain instructions that pass a test may go into shared routines."""

    def allow(code):
        for node in code:
            node.is_shareable |= node.is_free and node.flow == "next" and is_allowed(node)

    return reading(allow)


def calls_in_the_middle():
    """A patch after which a call does not end a run of instructions."""
    runs = outline._Round._runs

    def careless(self):
        calls = {node: node.branch for node in self._code if node.flow == "call"}
        for node in calls:
            node.branch = None
        found = list(runs(self))
        for node, branch in calls.items():
            node.branch = branch
        return found

    return outline._Round, "_runs", careless


ANY_TAIL_CALL = StackUse, "calls_that_may_be_tail_calls", every_call
ANY_FINAL_CALL = StackUse, "calls_of_plain_routines", every_call
NO_TIES = (Recorder, "keep_together", nothing), (Pieces, "hold_what_is_pointed_into", nothing)
