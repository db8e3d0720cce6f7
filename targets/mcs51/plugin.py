"""The MCS-51 target and its front ends. They are imported when a run first needs them."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from spanfit.model.diagnostics import Diagnostics
from spanfit.plugin import Frontend, Inline, Input, Overlay, SectionKind, Target, Unit, hookimpl
from spanfit.targets.mcs51 import timing
from spanfit.targets.mcs51.branches import kinds
from spanfit.targets.mcs51.fields import EM_8051

# Where sections with no address may go. The first four are one RAM, less register bank 0.
_SPACES = {
    "bit": range(0x80),
    "bdata": range(0x20, 0x30),
    "data": range(0x08, 0x80),
    "idata": range(0x08, 0x100),
    "xdata": range(0x10000),
}
_OVERLAYS = {"bit": Overlay("idata", 0x20, 8), "bdata": Overlay("idata"), "data": Overlay("idata")}
_SECTIONS = {"code": SectionKind()} | {name: SectionKind(name, "aw", "nobits") for name in _SPACES}
# From 80h on, a direct address is that of a register.
_ADDRESSABLE = {
    "direct": {"data": range(0x100), "bdata": range(0x100), "idata": range(0x80)},
    "bit": {"bit": range(0x100)},
}
_OPTIONS = {"page_end_bug": False, "timing": "classic", "cycles": {}}
_OPTIONS["pack"] = ["prune", "thread", "merge-tails", "outline", "reorder"]


def _target(options: Mapping[str, Any]) -> Target:
    return Target(
        "mcs51",
        "Intel MCS-51: the 8051, the 8052 and their derivatives",
        kinds(options["page_end_bug"]),
        address_bits=16,
        byteorder="big",
        blank=0xFF,
        spaces=_SPACES,
        overlays=_OVERLAYS,
        sections=_SECTIONS,
        variables="xdata",
        constants="code.constants",
        addressable=_ADDRESSABLE,
        syntax="intel",
        format="ihex",
        elf=EM_8051,
        idioms=_idioms,
        lint=_lint,
        options=_OPTIONS,
        configure=_target,
        timing=timing.choose(options["timing"], options["cycles"]),
    )


def _idioms() -> object:
    from spanfit.targets.mcs51.idioms import Mcs51Idioms

    return Mcs51Idioms()


def _lint(unit: Unit, diagnostics: Diagnostics) -> None:
    from spanfit.targets.mcs51.llvm import start

    start.warn_if_missing(unit, diagnostics)


def _read_intel(unit: Unit, source: Input) -> None:
    from spanfit.targets.mcs51.intel.reader import Reader

    Reader(unit, source).read()


def _inline_intel(unit: Unit) -> Inline:
    from spanfit.targets.mcs51.intel.reader import Reader

    return Reader(unit)


def _read_sdas(unit: Unit, source: Input) -> None:
    from spanfit.targets.mcs51.sdas.reader import read

    read(unit, source)


def _has_areas(source: Input) -> bool:
    text = source.data.replace(b"\0", b"").lower()
    return b".area" in text and bool(re.search(rb"(?m)(?:^|\r)[^;\r\n\w'\"]*\.area\b", text))


@hookimpl
def spanfit_targets() -> list[Target]:
    return [_target(_OPTIONS)]


@hookimpl
def spanfit_frontends() -> list[Frontend]:
    return [
        Frontend(
            "intel",
            "8051 assembly as for ASM51, ASEM-51, Keil A51 and as31",
            ("mcs51",),
            _read_intel,
            suffixes=(".asm", ".a51", ".src", ".s51", ".51"),
            inline=_inline_intel,
        ),
        Frontend(
            "sdas",
            "8051 assembly as for SDCC's sdas8051",
            ("mcs51",),
            _read_sdas,
            claims=_has_areas,
        ),
    ]
