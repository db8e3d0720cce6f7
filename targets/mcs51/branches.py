"""The branches of the MCS-51, and what each becomes when its target is far.

A page is 2 KiB, and the page that counts is that of the *next* instruction: an AJMP in the last
two bytes of a page reaches the following page, and not its own.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

from spanfit.plugin import Anywhere, BranchKind, Form, Relative, SamePage
from spanfit.targets.mcs51.fields import ADDR16, PAGE11, REL8

SJMP, AJMP, LJMP, ACALL, LCALL = 0x80, 0x01, 0x02, 0x11, 0x12

EXPLICIT = {"sjmp": "jmp", "ajmp": "jmp", "ljmp": "jmp", "acall": "call", "lcall": "call"}
"""The mnemonics that name one form, and the kind that has it."""

# Mnemonic and operands: opcode, and the opcode of the opposite test if there is one.
CONDITIONALS: dict[str, tuple[int, int | None]] = {
    "jz": (0x60, 0x70),
    "jnz": (0x70, 0x60),
    "jc": (0x40, 0x50),
    "jnc": (0x50, 0x40),
    "jb bit": (0x20, 0x30),
    "jnb bit": (0x30, 0x20),
    "jbc bit": (0x10, None),
    "cjne a,#data": (0xB4, None),
    "cjne a,direct": (0xB5, None),
    **{f"cjne @r{i},#data": (0xB6 + i, None) for i in range(2)},
    **{f"cjne r{n},#data": (0xB8 + n, None) for n in range(8)},
    "djnz direct": (0xD5, None),
    **{f"djnz r{n}": (0xD8 + n, None) for n in range(8)},
}


def _short(name: str, opcode: int, operand_bytes: int = 0) -> Form:
    size = 2 + operand_bytes

    def encode(operands: bytes, address: int, target: int) -> bytes:
        return bytes((opcode, *operands, target - address - size & 0xFF))

    family = "" if opcode == SJMP else "jcc"
    return Form(name, size, Relative(-128, 127), encode, field=REL8, family=family)


def _absolute(name: str, opcode: int, page: SamePage) -> Form:
    def encode(operands: bytes, address: int, target: int) -> bytes:
        return bytes((target >> 3 & 0xE0 | opcode, target & 0xFF))

    return Form(name, 2, page, encode, field=PAGE11)


def _long(name: str, opcode: int) -> Form:
    def encode(operands: bytes, address: int, target: int) -> bytes:
        return bytes((opcode, target >> 8, target & 0xFF))

    return Form(name, 3, Anywhere(), encode, field=ADDR16)


def _ending_in(jump: Form, name: str, lead_size: int, lead: Callable[[bytes], bytes]) -> Form:
    def encode(operands: bytes, address: int, target: int) -> bytes:
        return lead(operands) + jump.encode(b"", address + lead_size, target)

    size, family = lead_size + jump.size, f"jcc+{jump.name}"
    return Form(f"{name}+{jump.name}", size, jump.reach, encode, field=jump.field, family=family)


def _far(jump: Form, short: Form, opcode: int, inverse: int | None) -> Form:
    if inverse is not None:
        #     jnz 1f; jmp target; 1:
        name = next(key for key, (code, _) in CONDITIONALS.items() if code == inverse).split()[0]
        return _ending_in(
            jump, name, short.size, lambda operands: bytes((inverse, *operands, jump.size))
        )
    # The test runs once, as written, so its carry, counter or bit is as it would have been:
    #     djnz r0,1f; sjmp 2f; 1: jmp target; 2:
    return _ending_in(
        jump,
        f"{short.name}+sjmp",
        short.size + 2,
        lambda operands: bytes((opcode, *operands, 2, SJMP, jump.size)),
    )


@cache
def kinds(page_end_bug: bool = False) -> dict[str, BranchKind]:
    """Every kind, keyed by its mnemonic and its operands but the last.

    The 80C504 goes astray on an AJMP or ACALL whose next instruction is in another page.
    """
    page = SamePage(bits=11, margin=2 if page_end_bug else 0)
    ajmp, ljmp, lcall = _absolute("ajmp", AJMP, page), _long("ljmp", LJMP), _long("lcall", LCALL)
    table = {
        "jmp": BranchKind("jmp", (_short("sjmp", SJMP), ajmp, ljmp), assumed=ljmp),
        "call": BranchKind("call", (_absolute("acall", ACALL, page), lcall), assumed=lcall),
    }
    for key, (opcode, inverse) in CONDITIONALS.items():
        operand_bytes = int(key.endswith(("bit", "#data", "direct")))
        short = _short(key.split()[0], opcode, operand_bytes)
        forms = short, _far(ajmp, short, opcode, inverse), _far(ljmp, short, opcode, inverse)
        table[key] = BranchKind(short.name, forms, short, operand_bytes)
    return table


def inverses() -> dict[BranchKind, BranchKind]:
    """For every choice of the target's options."""
    keys = {opcode: key for key, (opcode, _) in CONDITIONALS.items()}
    return {
        table[key]: table[keys[inverse]]
        for table in (kinds(False), kinds(True))
        for key, (_, inverse) in CONDITIONALS.items()
        if inverse is not None
    }
