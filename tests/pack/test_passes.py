"""What each pass makes of a small program. as31 assembles the code that is expected."""

from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from intelhex import IntelHex

import spanfit
from spanfit.passes.pack.repeats import repeats
from support.tools import run

WORK = "add a,#3 | xrl a,#85 | rl a | add a,#7"
FAR = " | ".join(f"add a,#{number}" for number in range(70))
"""It is too long for a conditional branch to cross, and repeats nothing."""

# The passes, the source, and the result. A bar stands for a new line. Each program is called from
# a loop, and `g` is a routine that follows it.
CASES = {
    "unused code": ("prune", "inc a | ret | x: dec a | jmp y | y: rl a | ret", "inc a | ret"),
    "code that only unused code uses": (
        "prune",
        "inc a | ret | x: call y | ret | y: dec a | jmp x",
        "inc a | ret",
    ),
    "an unused table": ("prune", "inc a | ret | t: db 1,2,3", "inc a | ret"),
    "a table that is used": (
        "prune",
        "mov dptr,#t | ret | x: dec a | ret | t: db 1,2,3",
        "mov dptr,#t | ret | t: .db 1,2,3",
    ),
    "a jump to a jump": (
        "thread",
        "jz x | inc a | jc y | dec a | ret | x: jmp y | y: rl a | ret",
        "jz y | inc a | jc y | dec a | ret | y: rl a | ret",
    ),
    "a jump to a return": (
        "thread",
        "jz x | inc a | jmp y | x: dec a | y: ret",
        "jz x | inc a | ret | x: dec a | ret",
    ),
    "a jump to the next instruction": ("thread", "inc a | jmp x | x: rl a | ret", "inc a|rl a|ret"),
    "a test over a jump": (
        "thread",
        "jb 5,x | jmp y | x: inc a | y: rl a | ret",
        "jnb 5,y | inc a | y: rl a | ret",
    ),
    "a test that would have to grow": (
        "thread",
        f"cjne a,#1,x | cjne r2,#1,x | jz w | ret | x: jmp y | w: {FAR} | y: rl a | ret",
        f"cjne a,#1,x | cjne r2,#1,x | jz w | ret | x: ajmp y | w: {FAR} | y: rl a | ret",
    ),
    "two jumps to one place": (
        "thread",
        f"cjne a,#1,x | cjne r2,#1,v | jz w | ret | x: jmp y | v: jmp y | w: {FAR} | y: rl a | ret",
        f"cjne a,#1,x | cjne r2,#1,x | jz w | ret | x: ajmp y | w: {FAR} | y: rl a | ret",
    ),
    "a jump to code that can move": (
        "thread",
        "cjne a,#1,x | jmp y | x: inc a | ret | y: dec a | ret",
        "cjne a,#1,x | dec a | ret | x: inc a | ret",
    ),
    "a call before a return": (
        "thread",
        "jz x | inc a | call g | ret | x: rl a",
        "jz x | inc a | sjmp g | x: rl a",
    ),
    "equal endings": (
        "merge-tails",
        f"jz x | inc a | {WORK} | ret | x: dec a | {WORK} | ret",
        f"jz x | inc a | y: {WORK} | ret | x: dec a | sjmp y",
    ),
    "an ending that is too short": (
        "merge-tails",
        "jz x | inc a | rl a | ret | x: dec a | rl a | ret",
        "jz x | inc a | rl a | ret | x: dec a | rl a | ret",
    ),
    "equal functions": (
        "merge-tails",
        "call x | call y | inc a | ret | x: jz v | rl a | v: ret | y: jz w | rl a | w: ret",
        "acall x | acall x | inc a | ret | x: jz v | rl a | v: ret",
    ),
    "endings with other labels": (
        "merge-tails",
        "jz x | mov dptr,#t | ret | x: mov dptr,#u | ret | t: db 1 | u: db 1",
        "jz x | mov dptr,#t | ret | x: mov dptr,#u | ret | t: .db 1 | u: .db 1",
    ),
    "a repeated run": (
        "outline",
        f"{WORK} | inc r2 | {WORK} | inc r3 | ret",
        f"acall s | inc r2 | acall s | inc r3 | ret | s: {WORK} | ret",
    ),
    "a run that ends in a call": (
        "outline",
        f"{WORK} | call g | inc r2 | {WORK} | call g | inc r3 | ret",
        f"acall s | inc r2 | acall s | inc r3 | ret | s: {WORK} | sjmp g",
    ),
    "a run that ends a function": (
        "outline",
        f"{WORK} | inc r2 | s: {WORK} | ret",
        f"acall s | inc r2 | s: {WORK} | ret",
    ),
}


def source(body, call="call"):
    return f"m: {call} f | sjmp m | f: {body} | g: cpl a | ret".replace("|", "\n") + "\n"


@pytest.mark.parametrize("name", CASES)
def test_a_pass_gives_the_code_that_is_expected(name):
    passes, given, expected = CASES[name]
    Path("plugins.toml").write_text(f"target.mcs51.pack = ['{passes}']")
    Path("given.a51").write_text("call g\n" + source(given))
    Path("expected.asm").write_text("acall g\n" + source(expected, "acall"))
    run("as31", "expected.asm")
    image = spanfit.link(["given.a51"], pack=True)
    assert image.encode("bin").hex(" ") == bytes(IntelHex("expected.hex").tobinarray()).hex(" ")


@given(st.lists(st.lists(st.integers(0, 2), max_size=8), max_size=5))
def test_the_suffix_array_finds_every_repeat_that_cannot_be_made_longer(rows):
    tokens, stops = [], []
    for row in rows:
        tokens += row
        stops += [len(tokens)] * len(row)
    starts = {}
    for start, stop in enumerate(stops):
        for end in range(start + 1, stop + 1):
            starts.setdefault(tuple(tokens[start:end]), []).append(start)
    expected = [
        (len(run), places)
        for run, places in starts.items()
        if len(places) > 1 and all(starts.get((*run, token)) != places for token in range(3))
    ]
    assert sorted(repeats(tokens, stops, 8)) == sorted(expected)
