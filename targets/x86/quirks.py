"""Where LLVM's assembler differs from GNU as: what it refuses, lets pass, or makes longer."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from itertools import compress, count

from spanfit.model.patterns import regex
from spanfit.targets.x86.batch import Hole, Mode
from spanfit.targets.x86.relocations import I386, PC16, PC16_SIGNED, PC32, PLT32

ANY_BROADCAST = "{1to0}"
"""For Intel's `bcst`, which leaves the number of elements to the assembler."""

_GOT32, _GOT32X = I386.relocations[3], I386.relocations[43]
_MAP_4 = re.escape(bytes(range(4, 256, 8)))
_IS_APX = regex(rb"[\x26\x2e\x36\x3e\x64-\x67]*\x62[%b]" % _MAP_4).match
_XBEGIN = b"\xc7\xf8"
_ARITHMETIC_ON_ACCUMULATOR = regex(rb"\x66?\x48?\x81([\xc0\xc8\xd0\xd8\xe0\xe8\xf0\xf8])")
_LARGE_IMMEDIATE = {
    False: re.compile(r"\$(-?\d{3,})"),
    True: re.compile(r"[,\s](-?\d{3,})(?=,|$)"),
}


def shorten(code: bytes, holes: list[Hole]) -> tuple[bytes, list[Hole]]:
    """LLVM misses the accumulator's own opcode when the immediate is a symbol."""
    found = _ARITHMETIC_ON_ACCUMULATOR.match(code)
    if found is None or len(holes) != 1 or holes[0].offset != found.end():
        return code, holes
    opcode = bytes([found[1][0] & 0x38 | 5])
    moved = holes[0]._replace(offset=found.end() - 1)
    return code[: found.end() - 2] + opcode + code[found.end() :], [moved]


def relaxable(code: bytes, hole: Hole) -> Hole:
    """For i386, LLVM lets a linker bypass the GOT only in `mov`; the ABI names more.

    And `xbegin` may go through the PLT, as any other branch may. Unlike those, it does not
    wrap round in 16 bits.
    """
    if hole.field is PC16 and code[: hole.offset].endswith(_XBEGIN):
        return hole._replace(field=PC16_SIGNED)
    if hole.field is PC32 and code[: hole.offset] == _XBEGIN:
        return hole._replace(field=PLT32)
    if hole.field is not _GOT32 or hole.offset < 2:
        return hole
    opcode, modrm = code[hole.offset - 2 : hole.offset]
    direct = modrm & 0xC7 == 5 or (modrm >> 6 == 2 and modrm & 7 != 4)
    named = opcode in (0x85, 0x8B) or opcode & 0xC7 == 3
    named = named or (opcode == 0xFF and modrm >> 3 & 7 in (2, 4))
    return hole._replace(field=_GOT32X) if hole.offset == 2 and direct and named else hole


def truncated(
    mode: Mode, texts: Sequence[str], codes: Sequence[bytes]
) -> Iterator[tuple[int, str]]:
    """LLVM drops the high bits of an immediate that is too large, and says nothing.

    It also takes an operand too many for one of APX's forms, which few processors have.
    """
    if mode.bits == 64:
        for index in compress(count(), map(_IS_APX, codes)):
            yield (
                index,
                "only APX has this instruction with these operands, and it is not supported",
            )
    immediates = _LARGE_IMMEDIATE[mode.intel].findall
    found = list(map(immediates, texts))
    for index in compress(count(), found):
        for digits in found[index]:
            if codes[index].endswith((int(digits) & 0xFFFFFFFF).to_bytes(4, "little")):
                if len(digits) < 10 and len(codes[index]) > 4:
                    continue
            # Only these few have two immediates, and so one that is not last.
            double = texts[index].startswith(("enter", "ljmp", "lcall", "extrq", "insertq"))
            ends = range(2, len(codes[index]) + 1) if double else (None,)
            if not any(_ends_with(codes[index][:end], int(digits)) for end in ends):
                yield index, f"{digits} ({int(digits):#x}) is too large for this operand"


def _ends_with(code: bytes, value: int) -> bool:
    """Whether the last bytes, with their sign extended, are the value in a width that holds it."""
    modulus = next(1 << bits for bits in (8, 16, 32, 64) if abs(value) >> bits == 0)
    for size in (4, 1, 2, 8):
        tail = int.from_bytes(code[-size:], "little", signed=True)
        if size < len(code) and (value - tail) % max(modulus, 1 << 8 * size) == 0:
            return True
    return False


def respellings(mode: Mode, text: str, message: str) -> Iterator[tuple[str, str]]:
    """What GNU as would take a refused instruction to mean, each with a warning or none."""
    if ANY_BROADCAST in text:
        yield from ((text.replace(ANY_BROADCAST, f"{{1to{n}}}"), "") for n in (32, 16, 8, 4, 2))
    if message.startswith("ambiguous instructions"):
        choices = re.findall(r"'(\w+)'", message)
        stem = choices[0][:-1]
        usual = stem + ("s" if stem[0] == "f" else "w" if mode.bits == 16 else "l")
        if usual in choices:
            warning = f"nothing gives the size of the operand, so this is taken to be '{usual}'"
            yield re.sub(rf"\b{stem}\b", usual, text, count=1), warning


def explain(mode: Mode, text: str, message: str) -> str:
    """An assembler's message, in spanfit's words where it has better ones."""
    if found := re.match(
        r"(?:invalid instruction mnemonic|no such instruction:) .([\w.]+)", message
    ):
        return f"unknown instruction '{found[1]}'"
    if message.startswith("unknown use of instruction mnemonic"):
        return "no form of this instruction takes these operands; are their sizes the same?"
    if "requires: Not 64-bit" in message:
        return "this instruction does not exist in 64-bit mode; is the code for -t x86-32?"
    if "64-bit mode" in message and mode.bits != 64:
        return f"{message}, and this code is for {mode.bits} bits"
    return re.sub(r"\bS\d\b", "symbol", message)
