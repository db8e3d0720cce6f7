"""The names of the registers that each mode has, and which of them can make up an address."""

from __future__ import annotations

from functools import cache

from spanfit.model.diagnostics import BadInput
from spanfit.model.patterns import regex
from spanfit.targets.x86.batch import Mode
from spanfit.targets.x86.gnu.operands import SEGMENTS, Operand, register_bits

_WORDS = ("ax", "cx", "dx", "bx", "sp", "bp", "si", "di")
_NO_INDEX = ("eiz", "riz")
"""These stand for no index, in an encoding that has room for one."""
_BASES_16, _INDEXES_16 = ("bx", "bp"), ("si", "di")
_IS_BYTE = regex(r"[a-d][lh]|(?:[sd]i|[sb]p)l|r\d+b").fullmatch

is_vector = regex(r"[xyz]mm\d+").fullmatch
fits_vex = regex(r"[xy]mm(?:[0-9]|1[0-5])").fullmatch


@cache
def names(mode: Mode) -> frozenset[str]:
    """In any other mode, `r8` or `rax` with no `%` is the name of a symbol."""
    found = {*_WORDS, *SEGMENTS, "st", *(f"e{word}" for word in _WORDS)}
    found |= {letter + half for letter in "abcd" for half in "lh"}
    counts = {"mm": 8, "k": 8, "cr": 16, "dr": 8, "db": 8, "bnd": 4, "xmm": 8, "ymm": 8, "zmm": 8}
    if mode.bits == 64:
        found |= {"rip", "eip", "spl", "bpl", "sil", "dil", *(f"r{word}" for word in _WORDS)}
        found |= {f"r{number}{width}" for number in range(8, 16) for width in ("", "d", "w", "b")}
        counts |= {"dr": 16, "db": 16, "tmm": 8, "xmm": 32, "ymm": 32, "zmm": 32}
    if mode.index_registers:
        found.update(_NO_INDEX if mode.bits == 64 else _NO_INDEX[:1])
    found |= {f"{stem}{number}" for stem, count in counts.items() for number in range(count)}
    return frozenset(found)


def general_bits(name: str) -> int:
    """The width of a general register, or 0 for any other."""
    return 8 if _IS_BYTE(name) else register_bits(name)


def check(mode: Mode, it: Operand) -> None:
    """Raise `BadInput` unless the mode has the operand's registers, and they go together."""
    for name in (it.register.partition("(")[0], it.base, it.index):
        if name and name not in names(mode):
            raise BadInput(f"invalid register name '{name}'{_hint(mode, name)}", name)
    if it.register in ("rip", "eip", *_NO_INDEX):
        raise BadInput(f"'{it.register}' can only be a part of an address", it.register)
    is_port = it.base == "dx" and not (it.index or it.value or it.segment or mode.intel)
    if (it.base or it.index) and not is_port:
        _check_address(mode, it)


def _hint(mode: Mode, name: str) -> str:
    if name in names(mode._replace(index_registers=True)):
        return "; it needs '.allow_index_reg'"
    if name in names(mode._replace(bits=64)):
        return f": it exists only in 64-bit mode, and this code is for {mode.bits} bits"
    return ""


def _check_address(mode: Mode, it: Operand) -> None:
    base, index, bits = it.base, it.index, it.address_bits
    if base and (base in _NO_INDEX or not register_bits(base)):
        raise BadInput(f"'{base}' cannot be the base of an address", base)
    if base in ("rip", "eip") and index:
        raise BadInput(f"an address relative to '{base}' cannot have an index", index)
    if index and not is_vector(index):
        if not register_bits(index) or index in ("sp", "esp", "rsp", "eip", "rip"):
            raise BadInput(f"'{index}' cannot be the index of an address", index)
        if register_bits(index) != bits:
            raise BadInput(f"'{base}' and '{index}' differ in width, so they make no address", base)
    if bits != 16:
        return
    if mode.bits == 64:
        raise BadInput("there are no 16-bit addresses in 64-bit mode", base or index)
    paired = base in _BASES_16 and index in _INDEXES_16
    if not (paired if index else base in (*_BASES_16, *_INDEXES_16)):
        raise BadInput("a 16-bit address has BX or BP, SI or DI, or one of each", base or index)
