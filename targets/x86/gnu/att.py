"""Operands in AT&T syntax.

operand := (REGISTER | [SEGMENT ":"] memory) decoration* | "$" expression | decoration
memory  := [expression] ["(" [BASE] ["," [INDEX] ["," [scale]]] ")"]
"""

from __future__ import annotations

import re
from functools import lru_cache

from spanfit.model.diagnostics import BadInput
from spanfit.model.patterns import regex
from spanfit.targets.x86.batch import Mode
from spanfit.targets.x86.gnu import lexer, registers
from spanfit.targets.x86.gnu.operands import Operand, Slot, slot, split_decorations

_NAME = r"%\s*([A-Za-z][A-Za-z0-9]*)"
_REGISTER = regex(rf"{_NAME}\s*(\(\s*[0-7]\s*\))?", re.ASCII).fullmatch
_SEGMENT = regex(r"%\s*([c-gs]s)\s*:", re.IGNORECASE | re.ASCII).match
_WORD = regex(
    rf"{lexer.STRING}|[%@]\s*\w+|(\$?)((?:(?!\$){lexer.NAME_CHARACTER})++)(?:\${lexer.NAME_CHARACTER}*+)?"
)
_ADDRESS = regex(
    rf"\(\s*+(?=[%,])(?:{_NAME}\s*+)?(?:,\s*+(?:{_NAME}\s*+,?)?([^%,]*))?\)$", re.ASCII
).search


def direct_target(text: str) -> tuple[Slot, str] | None:
    """The expression and no more, if the operand of a branch is its target and not a pointer."""
    if text.startswith(("*", "%", "$")) or _ADDRESS(text) or len(lexer.operands(text, 1)) > 1:
        return None
    return slot(text), ""


def add_prefixes(mode: Mode, text: str) -> str:
    """After `.att_syntax noprefix`, give each register the `%` that the rest of this file needs."""
    known = registers.names(mode)

    def prefixed(found: re.Match[str]) -> str:
        is_register = found[2] and found[2].lower() in known
        return f"{found[1]}%{found[0].removeprefix('$')}" if is_register else found[0]

    return _WORD.sub(prefixed, text)


@lru_cache(4096)
def operand(text: str) -> Operand:
    if text.startswith("$"):
        return Operand("immediate", value=slot(text[1:]))
    text, decorations = split_decorations(text)
    if decorations and not text:
        return Operand("decoration", decorations=decorations)
    if found := _REGISTER(text):
        name = found[1].lower() + "".join((found[2] or "").split())
        return Operand("register", name, decorations=decorations)
    segment = ""
    if found := _SEGMENT(text):
        segment, text = found[1].lower(), text[found.end() :].lstrip()
    return _memory(text)._replace(segment=segment, decorations=decorations)


def _memory(text: str) -> Operand:
    if text.startswith("$"):
        raise BadInput("an immediate cannot follow a segment", "$")
    found = _ADDRESS(text)
    if found is None:
        if text.startswith("%") or "(%" in text:
            raise BadInput(f"'{text}' is neither a register nor an address", text)
        return Operand("memory", value=slot(text))
    base, index, scale = (each.strip() for each in found.groups(""))
    displacement = text[: found.start()].strip()
    if not index and not scale and "," in found[0]:
        raise BadInput("an index register or a scale is missing after ','", found[0])
    if not index and (scale not in ("", "1") or not (base or displacement)):
        raise BadInput("this address has a scale, but no index register", found[0])
    return Operand(
        "memory",
        value=slot(displacement) if displacement else None,
        base=base.lower(),
        index=index.lower(),
        scale=slot(scale)._replace(symbol=None) if index and scale else None,
    )
