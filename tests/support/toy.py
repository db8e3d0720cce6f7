"""A plugin with targets that no built-in strategy has heard of, and programs for every target.

"toy" has pages of 32 bytes, so that page effects are common. "odd" has an address space of 80
bits, reaches that leave out the nearest bytes or go one way, and a form between short and long.
"""

from pathlib import Path

from spanfit.plugin import Anywhere, BranchKind, Form, Relative, SamePage, Target, hookimpl
from support import programs

CONFIG = Path(__file__).with_suffix(".toml")
HIGH = 1 << 72


def _kind(name, *forms):
    def form(name, size, reach, back=0):
        def encode(operands, address, target):
            return (target % 256**size).to_bytes(size, "little")

        return Form(name, size, reach, encode, back)

    return BranchKind(name, tuple(form(*each) for each in forms))


@hookimpl
def spanfit_targets():
    near, page, far = Relative(-8, 7), SamePage(5), Anywhere()
    toy = [
        _kind("jmp", ("short", 2, near), ("page", 2, page), ("long", 3, far)),
        _kind("call", ("page", 2, SamePage(5, margin=2)), ("long", 4, far)),
        _kind("jz", ("short", 2, near), ("page", 4, page), ("long", 5, far)),
    ]
    odd = [
        _kind("jmp", ("short", 1, near, 1), ("middle", 3, Relative(-20, 20)), ("long", 11, far)),
        _kind("call", ("page", 9, SamePage(70)), ("long", 11, far)),
        _kind(
            "jz", ("ahead", 2, Relative(3, 12)), ("behind", 3, Relative(-12, -5)), ("x", 10, far)
        ),
    ]
    return [
        Target("toy", "small pages", {kind.name: kind for kind in toy}, address_bits=16),
        Target("odd", "strange reaches", {kind.name: kind for kind in odd}, address_bits=80),
    ]


# By target: the mnemonics, the short reach, a page's edge, and the forms that a jump may name.
SHAPES = {
    "mcs51": (["jmp", "jmp", "call", "jz"], 127, 2048, ["sjmp", "ajmp"]),
    "x86-16": (["jmp", "jz", "loop"], 127, 256, ["short"]),
    "x86-64": (["jmp", "jz", "loop"], 127, 1 << 63, ["short"]),
    "toy": (["jmp", "call", "jz"], 8, 32, ["short", "page"]),
    "odd": (["jmp", "call", "jz"], 10, HIGH, ["short", "middle"]),
}


def program(target, seed, branches=7, tight=False):
    """Unless it is `tight`, it fits with any forms that reach."""
    mnemonics, reach, page, forms = SHAPES[target]
    items = programs.mixed(seed, mnemonics, reach, page, branches, forms if tight else ())
    return programs.build(target, items, CONFIG)


def problem(target, seed, branches=7, tight=False):
    return programs.problem_of(program(target, seed, branches, tight))
