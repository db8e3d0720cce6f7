"""Has NASM and spanfit assemble the same instructions, and says where their bytes differ."""

import re
from pathlib import Path
from typing import NamedTuple

from nasm import judge
from nasm.instructions import Instructions

from support.tools import run

_MARK = bytes.fromhex("1122334455667799")
_HEAD = "bits {}\nsmall equ 5\nlarge equ 300\nsection .data start=0x4000\nbefore: db 0\n"
_TAIL = "section .data\nafter: db 0\nlater equ 9\nlast equ 1000\n"
_SLOT = 32


class Verdict(NamedTuple):
    kind: str
    bits: int
    line: str
    theirs: str
    ours: str
    """Each is the bytes, or the error."""


def random_lines(bits, seed, count):
    maker = Instructions(bits, seed, ["before", "after"], ["small", "large", "later", "last"])
    return list(dict.fromkeys(maker.line() for _ in range(count)))


def compare(bits, lines, directives=""):
    results = [_assemble(each, bits, lines, directives) for each in (_nasm, _spanfit)]
    for line in lines:
        (is_valid, theirs), (is_accepted, ours) = (each[line] for each in results)
        if is_valid and is_accepted:
            kind = "same" if theirs == ours else "different"
        elif is_valid or is_accepted:
            kind = "only NASM accepts" if is_valid else "invalid accepted"
        else:
            kind = "both refuse"
        yield Verdict(kind, bits, line, theirs, ours)


def _nasm(source):
    Path("in.asm").write_text(source)
    done = run("nasm", "-w-all", "-o", "ours.out", "in.asm", check=False)
    return done.returncode, done.stderr


def _spanfit(source):
    status, _, said = judge.attempt(source)
    assert "failed:" not in said, said
    return status, said


def _assemble(assembler, bits, lines, directives):
    """For each line, whether it is accepted, and its bytes or its error.

    Each has a slot of its own, so that a difference in one moves no other.
    """
    head, results = f"{_HEAD.format(bits)}section .text\n{directives}\n", {}
    mark = f"dq {int.from_bytes(_MARK, 'little'):#x}\nalign {_SLOT}, db 0"
    slots = dict.fromkeys(lines, True)
    # Ends: each round that fails takes a line out.
    while True:
        body = "".join(f"{line * is_kept}\n{mark}\n" for line, is_kept in slots.items())
        status, said = assembler(head + body + _TAIL)
        if status == 0:
            break
        found = re.findall(r"(?m)^in\.asm:(\d+):\S* (?:error|panic): (.*)", said)
        refused = {lines[(int(n) - head.count("\n") - 1) // 3]: text for n, text in found[::-1]}
        assert refused and all(map(slots.get, refused)), said
        results |= {line: (False, text) for line, text in refused.items()}
        slots |= dict.fromkeys(refused, False)
    image = Path("ours.out").read_bytes()
    codes = (image[n * _SLOT :].partition(_MARK)[0] for n in range(len(lines)))
    return {line: (True, code.hex(" ")) for line, code in zip(lines, codes)} | results
