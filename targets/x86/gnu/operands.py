"""An instruction's operands, whichever syntax they came in, and how each syntax writes them.

The encoder never sees the user's names or arithmetic. Each expression is a `Slot`, which is filled
with a number if it has one by then, and otherwise with a placeholder that comes back as a hole.
"""

from __future__ import annotations

import re

from spanfit.model.classes import NamedTuple
from spanfit.model.patterns import regex
from spanfit.targets.x86.gnu import fields
from spanfit.targets.x86.gnu.values import split_modifier

SEGMENTS = {
    "es": b"\x26",
    "cs": b"\x2e",
    "ss": b"\x36",
    "ds": b"\x3e",
    "fs": b"\x64",
    "gs": b"\x65",
}
"""With the prefix that selects each."""

_DECORATIONS = regex(r"(?:\s*\{[-%\w ]*\})+$", re.ASCII).search
_LONGEST_DECORATIONS = 80
_STACK = ("bp", "ebp", "rbp", "esp", "rsp")
_WIDTH = regex(r"([a-d]x|[sd]i|[sb]p|r\d+w)|(e\w\w|r\d+d)|(r[a-z][a-z]|r\d+)").fullmatch


class Slot(NamedTuple):
    """`number` and `symbol` are how it is written in either case, around a "{}"."""

    expression: str
    modifier: str = ""
    number: str | None = "{}"
    """None if even a number has to be left as a hole."""
    symbol: str | None = "{}"
    """None if only a number will do."""
    bits: int = 0
    """If not 0, a number has to fit so many bits."""
    signed: bool = False
    """The processor extends its sign, so it does not wrap round."""


Part = str | Slot


class Operand(NamedTuple):
    kind: str  # register, immediate, memory or decoration
    register: str = ""
    value: Slot | None = None
    segment: str = ""
    base: str = ""
    index: str = ""  # type: ignore[assignment]
    scale: Slot | None = None
    size: str = ""
    decorations: str = ""

    @property
    def address_bits(self) -> int:
        """The width of the registers in its address, or 0 if there are none."""
        return register_bits(self.base) or register_bits(self.index)

    @property
    def override(self) -> str:
        """The segment, unless it is the one that the address has anyway."""
        on_stack = self.base in _STACK or self.index == "bp"
        return "" if self.segment == ("ss" if on_stack else "ds") else self.segment


def register_bits(name: str) -> int:
    """For a general register of 16 bits or more. Otherwise 0."""
    found = _WIDTH(name)
    return 8 << (found.lastindex or 0) if found else 0


def slot(text: str) -> Slot:
    expression, modifier = split_modifier(text)
    fields.check(modifier)
    return Slot(expression.strip(), modifier)


def split_decorations(text: str) -> tuple[str, str]:
    """Take off AVX-512's masks, broadcasts and rounding modes."""
    found = text.endswith("}") and _DECORATIONS(text, max(len(text) - _LONGEST_DECORATIONS, 0))
    return (text[: found.start()], "".join(found[0].split()).lower()) if found else (text, "")


def in_att(it: Operand) -> list[Part]:
    parts: list[Part] = [f"%{it.register}"] if it.register else []
    if it.override:
        parts.append(f"%{it.segment}:")
    if it.value and it.kind == "immediate":
        parts.append(it.value._replace(number="${}", symbol="${}"))
    elif it.value:
        parts.append(it.value)
    if it.base or it.index:
        parts.append(f"({it.base and '%'}{it.base}{it.index and ',%'}{it.index}")
        parts += (",", it.scale, ")") if it.scale else ")"
    return [*parts, it.decorations]


def in_intel(it: Operand) -> list[Part]:
    size = f"{it.size} ptr " * bool(it.size)
    decorations = it.decorations.replace("%", "")
    if it.value and it.kind == "immediate":
        return [it.value._replace(symbol="offset {}"), decorations]
    if it.kind != "memory":
        return [it.register + decorations]
    registers = "+".join(filter(None, (it.base, it.index)))
    parts: list[Part] = [f"{size}{it.override}{it.override and ':'}[{registers}"]
    if it.scale:
        parts += ("*", it.scale)
    elif it.index and not it.base:
        parts.append("*1")
    if it.value:
        parts += (registers and "+", it.value)
    return [*parts, "]" + decorations]
