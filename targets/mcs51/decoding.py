"""From machine code back to instructions."""

from __future__ import annotations

import re
from functools import cache

from spanfit.model.classes import NamedTuple
from spanfit.model.target import Flow, Instruction
from spanfit.targets.mcs51 import branches
from spanfit.targets.mcs51.opcodes import (
    FIELDS,
    JMP_INDIRECT,
    MOV_DIRECT_DIRECT,
    OPCODES,
    RET,
    RETI,
)


class Opcode(NamedTuple):
    name: str
    shape: str
    """With its own register in place of "rn" or "@ri", and with any target."""
    size: int
    flow: Flow


TARGET_SIZES = {"rel": 1, "addr11": 1, "addr16": 2}
SIZES = {name: field.size for name, field in FIELDS.items()} | TARGET_SIZES


def decode(code: bytes, address: int) -> Instruction | None:
    opcode = opcode_table().get(code[0]) if code else None
    if opcode is None or len(code) < opcode.size:
        return None
    mnemonic, *operands = re.split("[ ,]", opcode.shape)
    rest, following, target = code[1 : opcode.size], address + opcode.size, None
    if code[0] == MOV_DIRECT_DIRECT:
        rest = rest[::-1]
    for position, operand in enumerate(operands):
        if size := SIZES.get(operand):
            value, rest = int.from_bytes(rest[:size]), rest[size:]
            if operand in TARGET_SIZES:
                value = target = branch_target(operand, code[0], value, following)
                size = 2
            operands[position] = f"{operand[0] if operand[0] in '#/' else ''}0x{value:0{2 * size}x}"
    text = f"{mnemonic} {','.join(operands)}".rstrip()
    return Instruction(opcode.name, opcode.size, opcode.flow, target, text)


def branch_target(operand: str, opcode: int, value: int, following: int) -> int:
    if operand == "rel":
        return following + (value ^ 0x80) - 0x80 & 0xFFFF
    return value if operand == "addr16" else following & 0xF800 | opcode >> 5 << 8 | value


@cache
def opcode_table() -> dict[int, Opcode]:
    """All but 0xA5, which is reserved."""
    flows: dict[int, Flow] = {RET: "return", RETI: "return", JMP_INDIRECT: "jump"}
    rows: list[tuple[int, str, str, Flow]] = [
        (branches.SJMP, "sjmp", "rel", "jump"),
        (branches.LJMP, "ljmp", "addr16", "jump"),
        (branches.LCALL, "lcall", "addr16", "call"),
    ]
    for page in range(0, 0x100, 0x20):
        rows.append((branches.AJMP | page, "ajmp", "addr11", "jump"))
        rows.append((branches.ACALL | page, "acall", "addr11", "call"))
    rows += [(code, key, "rel", "test") for key, (code, _) in branches.CONDITIONALS.items()]
    rows += [(code, shape, "", flows.get(code, "next")) for shape, code in OPCODES.items()]
    table = {}
    for code, key, target, flow in rows:
        shape = f"{key}{',' if ' ' in key else ' '}{target}" if target else key
        size = 1 + sum(SIZES.get(word, 0) for word in shape.replace(",", " ").split())
        name = re.sub(r"\br\d", "rn", re.sub(r"@r\d", "@ri", key))
        table[code] = Opcode(name, shape, size, flow)
    return table
