"""Turns a seed into a case: a program, and the way in which spanfit is to build it."""

import random
from dataclasses import dataclass, field

from addresses.mcs51 import c_program, syntax
from addresses.mcs51 import program as mcs51_program
from addresses.x86 import program as x86_program

STRATEGIES = ["auto", "cerco", "dickson", "grow", "long", "optimal", "shrink"]

FAMILIES = {"intel": 120, "sdas": 40, "x86": 38, "c": 2}
"""The share of each. C has few, because SDCC is slow."""


@dataclass
class Case:
    family: str
    route: str
    """One of `asm`, `sources`, `objects`, `ld` and `relink`."""
    sources: dict
    flags: list = field(default_factory=list)
    reference: dict = field(default_factory=dict)
    """The sources for the other assembler, where they are not the same."""
    link_options: list = field(default_factory=list)
    """The lines of sdld's script, or the flags for SDCC's link or for ld."""
    idioms: list = field(default_factory=list)
    has_generic_table: bool = False

    @property
    def can_reorder(self):
        return self.family != "x86" and self.route != "asm"

    def add_flags(self, *flags):
        """A packed object for ld cannot know what another module counts, so spanfit links it."""
        self.flags += [each for each in flags if each != "--reorder" or self.can_reorder]
        if "--pack" in flags and self.route == "ld":
            self.route = "objects"
            texts = (each.removeprefix("-Ttext=") for each in self.link_options)
            self.flags += [part for origin in texts for part in ("--origin", origin)]


def generate(seed, family=None, keep_sizes=False):
    """With `keep_sizes`, spanfit is told the size of each counted branch, and moves nothing.

    That checks the generator itself: it needs no analysis to get such a case right.
    """
    rng = random.Random(seed)
    (drawn,) = rng.choices(list(FAMILIES), list(FAMILIES.values()))
    strategy = rng.choice(STRATEGIES)
    # Reordering takes four times as long as the rest of a build.
    reorder = rng.random() < 0.3
    draft, case = _WRITERS[family or drawn](rng, keep_sizes)
    case.idioms, case.has_generic_table = draft.idioms, draft.has_generic_table
    if keep_sizes:
        # A conditional of the 8051 has no explicit form, and `long` would lengthen it.
        case.flags += ["--explicit", "keep", "-s", "grow"]
    else:
        # ld cannot undo what `long` does to a module whose bytes only another module counts.
        strategy = "auto" if (case.route, strategy) == ("ld", "long") else strategy
        case.flags += ["-s", strategy, *["--reorder"] * (reorder and case.can_reorder)]
    return case


def _intel(rng, keep_sizes):
    route = rng.choice(["asm", "sources", "sources", "objects"])
    modules = 1 if route == "asm" else rng.choice([1, 2, 2, 3])
    explicit_share = rng.choice([0, 0, 0.3, 1])
    relax = rng.random() < (0.9 if explicit_share == 1 else 0.4)
    draft = mcs51_program.generate(rng, modules, explicit_share)
    flags, reference = ["--explicit", "relax"] * relax, {"reference.asm": syntax.as31(draft)}
    return draft, Case("intel", route, syntax.intel(draft, keep_sizes), flags, reference)


def _sdas(rng, keep_sizes):
    draft = mcs51_program.generate(rng, rng.choice([1, 2, 2, 3]), explicit_share=1)
    sources, bases = syntax.sdas(draft)
    flags = ["--explicit", "relax"] * draft.chance(0.9)
    return draft, Case("sdas", "relink", sources, flags, link_options=bases)


def _c(rng, keep_sizes):
    draft, sources, options = c_program.generate(rng)
    return draft, Case("c", "relink", sources, link_options=options)


def _x86(rng, keep_sizes):
    route = rng.choice(["sources", "sources", "objects", "objects", "ld"])
    draft = x86_program.generate(rng)
    sources, reference = (x86_program.sources(draft, named) for named in (keep_sizes, False))
    case = Case("x86", route, sources, reference=reference)
    if draft.origin is not None:
        case.link_options = [f"-Ttext={draft.origin:#x}"]
        case.flags = ["--origin", f"{draft.origin:#x}"] * (route != "ld")
    return draft, case


_WRITERS = {"intel": _intel, "sdas": _sdas, "c": _c, "x86": _x86}
