"""The front end for NASM's syntax, which is imported when a run first needs it."""

from __future__ import annotations

from contextlib import closing, suppress

from spanfit.plugin import BadInput, Frontend, Inline, Input, Unit, hookimpl


def _read_nasm(unit: Unit, source: Input) -> None:
    from spanfit.targets.x86.encoder import Encoder

    with closing(Encoder()) as encoder:
        with suppress(BadInput):
            encoder.warm_up()
        from spanfit.targets.x86.nasm.passes import read

        read(unit, source, encoder)


def _inline_nasm(unit: Unit) -> Inline:
    from spanfit.targets.x86.nasm.passes import InlineReader

    return InlineReader(unit)


def _is_nasm(source: Input) -> bool:
    from spanfit.targets.x86.nasm.recognise import claims

    return claims(source)


def _target_of_nasm(source: Input) -> str:
    from spanfit.targets.x86.nasm.recognise import target_for

    return target_for(source)


@hookimpl
def spanfit_frontends() -> list[Frontend]:
    return [
        Frontend(
            "nasm",
            "x86 assembly as for NASM",
            ("x86-64", "x86-32", "x86-16"),
            _read_nasm,
            suffixes=(".nasm", ".nas"),
            claims=_is_nasm,
            inline=_inline_nasm,
            batched=True,
            target_for=_target_of_nasm,
        ),
    ]
