"""Random MCS-51 programs that end, and the path that s51 takes through one."""

import random
import re
from typing import NamedTuple

import spanfit
from support.s51 import simulate
from support.tools import run

CLOCKS = 12
_PLAIN = [
    *("nop", "inc a", "rlc a", "cpl c", "mul ab", "div ab", "inc dptr", "da a", "swap a"),
    *("add a,#{}", "xrl a,#{}", "mov b,#{}", "mov 30h,#{}", "mov r2,#{}", "xrl 20h,#{}"),
    *("mov 20h,a", "mov 31h,30h", "mov r3,31h", "xch a,@r0", "mov 30h,@r0", "mov c,20h.1"),
    *("mov 20h.2,c", "orl c,/20h.3", "movc a,@a+pc", "push acc\npop 31h", "clr a"),
]
_TESTS = [
    *(["jz"], ["jnz"], ["jc"], ["jnc"], ["jb", "20h.1"], ["jnb", "20h.2"], ["jbc", "20h.3"]),
    *(["cjne", "a", "#0"], ["cjne", "a", "30h"], ["cjne", "r2", "#1"], ["cjne", "@r0", "#0"]),
    *(["djnz", "r2"], ["djnz", "31h"]),
]
_FUNCTIONS = 2


class Step(NamedTuple):
    address: int
    clocks: int
    following: int


def steps(hex_file, script):
    """Where each `step` of a script stopped, and its clocks."""
    log = run("s51", "-t", "C52", "-q", hex_file, input=f"{script}quit\n", errors="replace").stdout
    found = re.findall(r"Stop at 0x(\w+): \(109\) stepped (\d+) ticks", log)
    return [(int(address, 16), int(clocks)) for address, clocks in found]


def trace(hex_file, end, most):
    """Each machine instruction that runs, from reset until the address `end`."""
    path, address = [], 0
    for following, clocks in steps(hex_file, "step\n" * most):
        path.append(Step(address, clocks, following))
        if (address := following) == end:
            return path
    raise AssertionError(f"{most} steps do not reach {end:#x}")


def traced(image):
    """The path to "end", and the clocks of a whole run that is not stepped."""
    image.write("a.hex")
    clocks = simulate("a.hex").clocks
    return trace("a.hex", image.address("end"), clocks // CLOCKS), clocks


def passes(image, path):
    """Each pseudo-instruction that ran: its predicted cycles, its steps, and its form and way."""
    rows = {each.address: each for each in image.instructions()}
    branches = {each.address: each for each in image.branches()}
    own = []
    for step in path:
        own.append(step)
        if step.following in rows:
            row, branch = rows[own[0].address], branches.get(own[0].address)
            taken = branch is not None and step.following == branch.target
            yield row.taken if taken else row.cycles, own, (branch and branch.form, taken)
            own = []
    assert not own


def blocks(image, path):
    """Each block that ran: its label, the label that ended it or None, and s51's cycles."""
    code, names = bytes(image), {}
    for name, cost in image.costs().items():
        names.setdefault(cost.address, []).append(name)
    depth, open_blocks = 0, [[names[0][-1], 0, 0]]
    for address, clocks, following in path:
        open_blocks[-1][2] += clocks // CLOCKS
        if code[address] == 0x22:  # ret
            if open_blocks[-1][1] == depth:
                name, _, spent = open_blocks.pop()
                yield name, None, spent
            depth -= 1
        depth += code[address] == 0x12 or code[address] & 0x1F == 0x11  # lcall, acall
        if following in names:
            if open_blocks[-1][1] == depth:
                name, _, spent = open_blocks.pop()
                yield name, names[following][0], spent
            open_blocks.append([names[following][-1], depth, 0])


def program(seed, every_block=False, config=None):
    """It runs to the label "end". With `every_block`, cost labels are as CerCo would put them."""
    return _Writer(random.Random(seed), every_block, config).write()


class _Writer:
    def __init__(self, rng, every_block, config):
        self.rng, self.every_block = rng, every_block
        self.p = spanfit.Program("mcs51", config=config)
        self.names = (f"L{number}" for number in range(1 << 20))

    def write(self):
        p = self.p
        p.cost_label("reset")
        p.asm(
            "mov sp,#60h\nmov r0,#32h\nclr a\nmov r2,a\nmov 20h,a\nmov 30h,a\nmov 31h,a\nmov @r0,a"
        )
        self.both_ways()
        for _ in range(3):
            self.piece(0, 2)
        p.asm("mov dptr,#0ffffh\nmov a,#'s'\nmovx @dptr,a")
        p.label("end")
        p.cost_label("end")
        p.jump("end")
        for level in range(1, _FUNCTIONS + 1):
            self.filler()
            self.place(f"f{level}")
            self.piece(level, 1)
            p.asm("ret")
        return p

    def both_ways(self):
        """A far conditional with an inverse and one without, each taken once and once not."""
        self.p.asm("mov r4,#2\nsetb 21h.0")
        self.place("again", always=True)
        self.p.asm("cpl 21h.0\njb 21h.0,beyond")
        self.place()
        self.p.jump("beyond")
        self.p.space(self.rng.randint(130, 2100))
        self.place("beyond")
        self.p.branch("djnz", "r4", "again")
        self.place()

    def place(self, name=None, always=False):
        if name:
            self.p.label(name)
        if always or self.every_block or self.rng.random() < 0.3:
            self.p.cost_label(next(self.names))
        self.p.asm(self.rng.choice(_PLAIN).format(self.rng.randrange(3)))

    def filler(self):
        """Bytes that never run, to put a target near the end of a reach, or in another page."""
        rng = self.rng
        self.p.space(rng.choice([1, 1, rng.randint(90, 130), rng.randint(130, 1100)]), 0xA5)

    def piece(self, level, depth):
        kinds = [self.choice, self.choice, self.loop, self.table] if depth else []
        for _ in range(2):
            self.rng.choice([*kinds, self.plain, self.call])(level, depth - 1)

    def plain(self, level, depth):
        self.p.asm(self.rng.choice(_PLAIN).format(self.rng.randrange(256)))
        self.p.raw(b"\x04\x75\xf0\x03")  # inc a; mov b,#3
        if self.rng.random() < 0.5:
            self.p.align(self.rng.choice([2, 4, 8]))

    def call(self, level, depth):
        if level < _FUNCTIONS:
            self.p.call(f"f{self.rng.randint(level + 1, _FUNCTIONS)}")

    def choice(self, level, depth):
        other, join = next(self.names), next(self.names)
        self.p.branch(*self.rng.choice(_TESTS), other)
        self.place()
        self.piece(level, depth)
        self.p.jump(join)
        self.filler()
        self.place(other)
        self.piece(level, depth)
        self.place(join)

    def loop(self, level, depth):
        head, over, counter = next(self.names), next(self.names), 0x40 + 2 * level + depth
        self.p.asm(f"mov {counter},#2")
        self.place(head, always=True)
        self.piece(level, depth)
        self.p.jump(over)
        self.filler()
        self.place(over)
        self.p.branch("djnz", counter, head)
        self.place()

    def table(self, level, depth):
        table, join, *cases = (next(self.names) for _ in range(4))
        self.p.asm(f"anl a,#1\nmov b,#3\nmul ab\nmov dptr,#{table}\njmp @a+dptr")
        self.p.label(table)
        self.p.jump_table(cases)
        for case in cases:
            self.place(case)
            self.p.jump(join)
        self.filler()
        self.place(join)
