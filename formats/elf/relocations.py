"""Turns each field that encoding left open into one ELF relocation."""

from __future__ import annotations

import struct
from functools import cache

from spanfit.host.job import Job, Unresolved
from spanfit.model.classes import NamedTuple
from spanfit.model.diagnostics import BadInput
from spanfit.model.evaluate import Evaluator, Result, Stuck, Sum
from spanfit.model.expr import Op, Symbol, Value
from spanfit.model.stream import Section
from spanfit.model.target import ElfMachine

ENTRY = {
    (32, False): struct.Struct("<II"),
    (32, True): struct.Struct("<IIi"),
    (64, True): struct.Struct("<QQq"),
}
"""By class, and by whether the entry holds the addend."""


class Relocation(NamedTuple):
    r_offset: int
    r_type: int
    against: Symbol | Section | None
    r_addend: int
    size: int


def relocation(
    job: Job, machine: ElfMachine, left: Unresolved, written: Value | None
) -> Relocation:
    """Raises `BadInput` if no relocation type can express the value.

    For a field that is `linked`, `written` is the value before it was worked out.
    """
    field, value, addend = left.field, left.value, left.addend
    r_type = _type(machine, field.name, field.size * (not field.insert), field.relative)
    is_plain = not (field.linked or field.insert)
    if field.size == 1 and not field.relative and (part := _byte_of(value)):
        r_type = next((key for key, bits in machine.bytes_of.items() if bits == part[1]), None)
        value = part[0]
    if isinstance(value, Sum) and is_plain and not (field.relative or value.single()):
        # "there - here" is relative to the field itself, give or take a constant.
        if here := next(
            (s for s, n in value.terms.items() if n == -1 and s.section is left.section), None
        ):
            addend += left.offset - job.locate(here)[1]
            rest = {symbol: factor for symbol, factor in value.terms.items() if symbol is not here}
            value = Sum(value.constant, rest) if rest else value.constant
            r_type = _type(machine, "", field.size, True)
    symbol = value.single() if isinstance(value, Sum) else None
    if field.relative and is_plain:
        # Neither a mere place nor the middle of a function has an entry in a PLT.
        inside = machine.rela and addend and isinstance(value, Sum) and value.constant
        if not (symbol and _is_named(symbol)) or (inside and field.name == "plt32"):
            r_type = _type(machine, "", field.size, True)
    if r_type is not None and written is not None and (alias := alias_in(written)):
        return _entry(machine, left, r_type, alias[0], alias[1] + addend)
    if r_type is not None and isinstance(value, int):
        return _entry(machine, left, r_type, None, value + addend)
    if r_type is not None and isinstance(value, Sum) and symbol:
        against, offset = _anchor(job, symbol, field.linked)
        return _entry(machine, left, r_type, against, offset + value.constant + addend)
    if machine.recorded is not None:
        return Relocation(left.offset, machine.recorded, None, 0, field.size)
    raise BadInput(
        "no relocation can express this: an object holds only a symbol plus a constant, "
        "perhaps less a label of the same section as the field"
    )


def _entry(
    machine: ElfMachine,
    left: Unresolved,
    r_type: int,
    against: Symbol | Section | None,
    addend: int,
) -> Relocation:
    """A linker takes the addend that it finds in a short displacement for a signed number."""
    field = left.field
    if field.relative and not machine.rela and 0 < 8 * field.size < machine.bits:
        if addend > field.high and not field.insert:
            raise BadInput(f"the constant {addend} is too large for this relocation")
    return Relocation(left.offset, r_type, against, addend, field.size)


def alias_in(value: Value) -> tuple[Symbol, int] | None:
    """The equate and the offset, if the value is one for a number or a place, plus a constant.

    A GOT entry holds all of the equate, and the offset is added to the entry's address.
    """
    symbol, offset = value, 0
    if isinstance(value, Op) and value.operator in ("+", "-") and isinstance(value.right, int):
        symbol, offset = value.left, value.right if value.operator == "+" else -value.right
    if isinstance(symbol, int):
        number, symbol = symbol, Symbol()
        symbol.value = number
    if not isinstance(symbol, Symbol) or symbol.value is None:
        return None
    result = Evaluator()(symbol)
    label = result.single() if isinstance(result, Sum) else None
    return (symbol, offset) if isinstance(result, int) or (label and label.section) else None


def pack(machine: ElfMachine, entry: Relocation, r_sym: int, contents: bytearray) -> bytes:
    """The entry's bytes. A machine with no addends in its entries has them in `contents`."""
    r_offset, r_type, _, r_addend, size = entry
    r_info = r_sym << (32 if machine.bits == 64 else 8) | r_type
    bits = machine.bits if machine.rela else 8 * size
    # An address as wide as the machine's wraps round, as in a kernel's `start - 0xC0000000`.
    low = -1 << bits - (bits != machine.bits)
    if r_addend and not low <= r_addend < 1 << bits:
        raise BadInput(f"the constant {r_addend} is too large for this relocation")
    if machine.rela:
        signed = (r_addend + (1 << bits - 1)) % (1 << bits) - (1 << bits - 1)
        return ENTRY[machine.bits, True].pack(r_offset, r_info, signed)
    contents[r_offset : r_offset + size] = (r_addend % (1 << bits)).to_bytes(size, "little")
    return ENTRY[machine.bits, False].pack(r_offset, r_info)


@cache
def _type(machine: ElfMachine, name: str, size: int, relative: bool) -> int | None:
    """The type of that name, or else the first plain one of that shape."""
    types = machine.relocations.items()
    named = (key for key, field in types if field.name == name)
    plain = ((key, field) for key, field in types if not (field.linked or field.insert))
    alike = (key for key, field in plain if (field.size, field.relative) == (size, relative))
    return next(named, None) or next(alike, None)


def _byte_of(value: Result) -> tuple[Sum, int] | None:
    """The sum and the shift, if the value is `sum >> shift & 255` or `sum & 255`."""
    if isinstance(value, Stuck) and value.operator == "&" and value.right == 0xFF:
        inner = value.left
        if isinstance(inner, Sum):
            return inner, 0
        if isinstance(inner, Stuck) and inner.operator == ">>":
            if isinstance(inner.left, Sum) and isinstance(inner.right, int):
                return inner.left, inner.right
    return None


def _anchor(job: Job, symbol: Symbol, linked: bool) -> tuple[Symbol | Section, int]:
    """A local label is given by its section, unless the linker has to know which label it is.

    It has to for a GOT or TLS entry, and in a section whose pieces it merges.
    """
    if symbol.section is None or linked or _is_named(symbol):
        return symbol, 0
    return symbol.section, job.locate(symbol)[1]


def _is_named(symbol: Symbol) -> bool:
    section, linkage = symbol.section, symbol.linkage
    if section is None or "M" in section.flags:
        return True
    return linkage is not None and (linkage.binding != "local" or linkage.type == "ifunc")
