"""The front end for NASM's syntax, which is imported when a run first needs it."""

from __future__ import annotations

from contextlib import closing, suppress

from spanfit.plugin import BadInput, Frontend, Inline, Input, Unit, hookimpl

_SAMPLE = 1 << 13
_PLAIN = bytes.maketrans(b",:[]+*\xef\xbb\xbf\xff\xfe", b" " * 11)
_TELLING = frozenset(
    b"""%define %idefine %assign %macro %imacro %include %if %ifdef %ifndef %rep bits use16 use32
    use64 section default times global extern resb resw resd resq int syscall hlt cli cld ptr proc
    .model .386 format macro al ah bl cl dl ax bx cx dx si di bp ds es eax ebx ecx edx esi edi esp
    ebp rax rbx rcx rdx rsi rdi rsp rbp xmm0""".split()
)
_SHARED = frozenset((b"ds", b"macro"))
"""8051 source has these too, so they tell nothing where there is a word that only it has."""
_NOT_X86 = frozenset(b"dptr djnz cjne sjmp ajmp acall movx reti".split())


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
    """Most other sources have none of its words, and are spared a closer look."""
    lines = source.data[:_SAMPLE].translate(_PLAIN, b"\0").lower().splitlines()
    words = set(b" ".join([line.partition(b";")[0] for line in lines]).split())
    if words.isdisjoint(_TELLING - _SHARED if words & _NOT_X86 else _TELLING):
        return False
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
