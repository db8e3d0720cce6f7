"""The x86 targets and GNU's syntax for them, which is imported when a run first needs it."""

from __future__ import annotations

from contextlib import closing, suppress
from functools import partial

from spanfit.plugin import BadInput, Frontend, Inline, Input, SectionKind, Target, Unit, hookimpl
from spanfit.targets.x86.branches import KINDS, KINDS_BEFORE_THE_386
from spanfit.targets.x86.nops import NOPS
from spanfit.targets.x86.relocations import I386, X86_64

_SECTIONS = {
    ".text": SectionKind(flags="ax"),
    ".rodata": SectionKind(flags="a"),
    ".data": SectionKind(flags="aw"),
    ".bss": SectionKind(flags="aw", type="nobits"),
}


def _target(bits: int) -> Target:
    # An object's records name each branch by its key here.
    older = {f"{it.name}.8086": it for it in KINDS_BEFORE_THE_386.values()} if bits == 16 else {}
    return Target(
        f"x86-{bits}",
        f"x86 in {bits}-bit mode",
        KINDS[bits] | older,
        address_bits=bits,
        nops=NOPS[bits],
        sections=_SECTIONS,
        variables=".bss",
        constants=".rodata",
        natural_alignment=64,
        syntax="gnu",
        format="bin" if bits == 16 else "elf",
        elf=X86_64 if bits == 64 else I386,
        idioms=partial(_idioms, bits),
        options={"pack": ["prune", "shorten", "thread", "merge-tails"]},
    )


def _idioms(bits: int) -> object:
    from spanfit.targets.x86.idioms import X86Idioms

    return X86Idioms(bits)


def _read_gnu(unit: Unit, source: Input) -> None:
    from spanfit.targets.x86.encoder import Encoder

    with closing(Encoder(source.optimize)) as encoder:
        # If there are registers, LLVM will be needed, and it can load while the reader does.
        if b"%" in source.data or b".intel_syntax" in source.data:
            with suppress(BadInput):
                encoder.warm_up()
        from spanfit.targets.x86.gnu.reader import read

        read(unit, source, encoder)


def _inline_gnu(unit: Unit) -> Inline:
    from spanfit.targets.x86.gnu.inline import InlineReader

    return InlineReader(unit)


@hookimpl
def spanfit_targets() -> list[Target]:
    return [_target(bits) for bits in KINDS]


@hookimpl
def spanfit_frontends() -> list[Frontend]:
    return [
        Frontend(
            "gnu",
            "x86 assembly as for GNU as, in AT&T or Intel syntax",
            ("x86-64", "x86-32", "x86-16"),
            _read_gnu,
            suffixes=(".s",),
            inline=_inline_gnu,
            batched=True,
        ),
    ]
