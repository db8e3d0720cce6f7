"""Tells NASM source from other assembly, and its mode, by its contents."""

from __future__ import annotations

import re

from spanfit.host import files
from spanfit.host.hooks import Input
from spanfit.model.diagnostics import BadInput

_SAMPLE = 1 << 16
_LABEL = r"^[ \t]*(?:[\w.$@?]+:[ \t]*)?"
_COMMENT = r"(?m);.*$"
_OTHER_SYNTAXES = {
    "MASM": r"\.(?:model[ \t]|[3-6]86p?[ \t]*$|stack[ \t]+\d|code[ \t]*$)|includelib[ \t]"
    r"|\w+[ \t]+(?:proc|endp)\b[^,\n]*(?:,.*)?$|assume[ \t]+[c-gs]s:"
    r"|[a-z]+[ \t]+(?:\w+,[ \t]*)?(?:byte|[dq]?word)[ \t]+ptr\b",
    "FASM": r"format[ \t]+(?:elf|pe|ms|mz|binary|coff)|segment[ \t]+(?:readable|executable)"
    r"|section[ \t]+'|macro[ \t]+\w+.*\{|\w+:?[ \t]+r[bwdq][ \t]+\d",
}
_WIDE = r"r(?:[a-d]x|[sd]i|[sb]p|[89]|1[0-5])"
_REGISTER = rf"(?:e?(?:[a-d]x|[sd]i)|e[sb]p|{_WIDE}|[a-d][lh]|[c-gs]s|[xyz]?mm\d+)"
_INSTRUCTION = (
    r"(?:mov\w*|add|sub|cmp|xor|lea|test|push|pop|inc|dec|and|or|out|in)[ \t]+(?:\w+[ \t]+)?"
    rf"(?:(?:{_REGISTER}[ \t]*(?:,(?![ \t]*[#@]|[ \t]*a\b)|$))|\[)"
    r"|int[ \t]+[$\d]|syscall|hlt[ \t]*$|cl[id][ \t]*$"
)
_MCS51 = (
    r"(?:[als]jmp|[al]call|djnz|cjne|mov[cx]|clr|cpl|anl|orl|xrl|reti)\b"
    r"|\w+[ \t]+(?:a|dptr|r[0-7])\b|\w+[ \t].*,[ \t]*(?:[#@]|r[0-7]\b)"
    r"|\w+[ \t]+(?:[ix]?data|bit)[ \t]|end[ \t]*$"
)
_DIRECTIVE = (
    r"%(?:i?define|assign|i?macro[ \t]+\S+[ \t]+\d|include|if(?:n?def)?[ \t]|rep[ \t])"
    r"|\[?(?:bits[ \t]+(?:16|32|64)|section[ \t]+\.\w|segment[ \t]+\.\w|default[ \t]+rel)"
    r"|\[org[ \t]|times[ \t]+\S.*[ \t]d[bwdq]\b|global[ \t]+[\w$]|\w+:?[ \t]+res[bwdq][ \t]"
)
_GNU = (
    r"\.(?:intel_syntax|globl|global|text|section|att_syntax|code(?:16|32|64))\b"
    r"|\w+[ \t].*%[a-z]{2,3}\b"
)


def _sample(source: Input) -> str:
    try:
        data = source.data if files.wide_encoding(source.data) else source.data[:_SAMPLE]
        return re.sub(_COMMENT, "", files.decode(data)[:_SAMPLE].lower())
    except BadInput:
        return ""


def _has(pattern: str, text: str) -> bool:
    return re.search(rf"(?m){_LABEL}(?:{pattern})", text) is not None


def claims(source: Input) -> bool:
    """x86 in a syntax that spanfit lacks is claimed too, so that the reader can say so."""
    text = _sample(source)
    if _has(_DIRECTIVE, text):
        return not _has(r"\.area\b|\.intel_syntax", text)
    if source.name.lower().endswith(".s") or _has(_GNU, text):
        return False
    return bool(other_syntax(source)) or (_has(_INSTRUCTION, text) and not _has(_MCS51, text))


def other_syntax(source: Input) -> str | None:
    text = _sample(source)
    if _has(r"%(?:i?define|i?macro|include)", text):
        return None
    return next((name for name, pattern in _OTHER_SYNTAXES.items() if _has(pattern, text)), None)


def target_for(source: Input) -> str:
    """`bits` decides if no instruction comes before it. With an origin, code starts in 16 bits."""
    text = _sample(source)
    stated = re.search(rf"(?m){_LABEL}\[?(?:bits[ \t]+|use)(16|32|64)\b", text)
    if stated and not _has(rf"{_INSTRUCTION}|jmp[ \t]|call[ \t]", text[: stated.start()]):
        return f"x86-{stated[1]}"
    is_module = _has(r"\[?(?:global|extern)[ \t]", text)
    if not is_module and (stated or _has(r"\[?org[ \t]|times[ \t]+510\b", text)):
        return "x86-16"
    if re.search(rf"\b(?:{_WIDE}|syscall|rel)\b", text):
        return "x86-64"
    return "x86-32" if is_module or re.search(r"\be[sb]p\b", text) else "x86-16"
