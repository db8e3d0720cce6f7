"""Other encodings that do the same, as GNU as chooses them with `-O`, `-O2` and `-Os`.

| level | example |
|---|---|
| 1 | `mov $5,%rax`, `and $5,%rax`, `test $5,%rax` and `xor %rax,%rax` work on %eax |
| 1 | `lea (%rax),%rbx` and `lea 5,%rbx` become `mov` |
| 1 | `lea` needs no prefix for a 32-bit address |
| 1 | A vector or a mask is cleared by the narrowest instruction, which clears the rest too |
| 1 | A vector move or logic with no mask and no broadcast has VEX in place of EVEX |
| 2 | `and %ax,%ax` and `or %ax,%ax` become `test`, which is no shorter but writes no register |
| s | `test $5,%ebx` works on %bl |
"""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any

from iced_x86 import Code, Decoder, Encoder, Instruction, OpKind, Register, RegisterExt

from spanfit.model.classes import NamedTuple
from spanfit.model.expr import signed
from spanfit.model.patterns import regex

_NAMES = {value: name for name, value in vars(Code).items() if name.isupper()}
_FIRST = {8: Register.AL, 16: Register.AX, 32: Register.EAX, 64: Register.RAX}
_CLEARS = regex(r"E?VEX_(V(?:XOR|ANDN)P[SD]|VPSUB[BWDQ]|VPXOR|VPANDN)[DQ]?_[XYZ]MM").match
_HAS_VEX = regex(
    r"EVEX_(?:(VMOVDQ[AU])\d+|(VPAND|VPANDN|VPOR|VPXOR)[DQ])(_[XY]MM.*?)(?:B32|B64)?"
).fullmatch
_VEX_REGISTERS = 16
_IP = 1 << 12


@lru_cache(1 << 14)
def shorten(code: bytes, bits: int, level: str = "s", has_field: bool = False) -> bytes | None:
    """With `has_field`, the instruction ends in a field that is not filled in, and still will."""
    decoder = Decoder(bits, code, ip=_IP - len(code))
    it = decoder.decode()
    if it.is_invalid or it.len != len(code) or it.has_lock_prefix or it.has_rep_prefix:
        return None
    name = _NAMES[it.code]
    rule = _RULES.get(name.partition("_")[0])
    new = rule(it, name, _Setting(bits, level, has_field)) if rule else None
    if new is None:
        return None
    # An operand that is relative to RIP counts from the end, so the end has to stay in its place.
    shorter = _encode(new, bits, _IP - len(_encode(new, bits, _IP)))
    return shorter if len(shorter) <= len(code) and shorter != code else None


class _Setting(NamedTuple):
    bits: int
    level: str
    has_field: bool


def _encode(it: Instruction, bits: int, address: int) -> bytes:
    encoder = Encoder(bits)
    encoder.encode(it, address)
    return encoder.take_buffer()


@cache
def _code(name: str) -> Any:
    return getattr(Code, name)


def _sized(register: Any, bits: int) -> Any:
    """The low part of a general register."""
    number = RegisterExt.number(RegisterExt.full_register(register))
    return _FIRST[bits] + number + 4 * (bits == 8 and number >= 4)


def _width(register: Any) -> int:
    return 8 * RegisterExt.size(register)


def _with_number(it: Instruction, setting: _Setting) -> int | None:
    """The second operand, if the first is a register and this is a number."""
    is_number = OpKind.IMMEDIATE8 <= it.op1_kind <= OpKind.IMMEDIATE32TO64 and not setting.has_field
    return it.immediate(1) if is_number and it.op0_kind == OpKind.REGISTER else None


def _is_on_itself(it: Instruction) -> bool:
    return it.op0_kind == it.op1_kind == OpKind.REGISTER and it.op0_register == it.op1_register


def _move(it: Instruction, name: str, setting: _Setting) -> Instruction | None:
    number = _with_number(it, setting)
    if number is None or _width(it.op0_register) != 64 or number >> 32:
        return None
    return Instruction.create_reg_u32(Code.MOV_R32_IMM32, _sized(it.op0_register, 32), number)


def _clear(it: Instruction, name: str, setting: _Setting) -> Instruction | None:
    if not _is_on_itself(it) or _width(it.op0_register) != 64:
        return None
    low = _sized(it.op0_register, 32)
    return Instruction.create_reg_reg(_code(name.replace("64", "32")), low, low)


def _logic(it: Instruction, name: str, setting: _Setting) -> Instruction | None:
    """With a positive number, the bits that a narrower form leaves out are zero anyway."""
    register, mnemonic = it.op0_register, name.partition("_")[0]
    if _is_on_itself(it):
        width = _width(register)
        if setting.level != "2" or mnemonic == "TEST" or (width, setting.bits) == (32, 64):
            return None
        return Instruction.create_reg_reg(_code(f"TEST_RM{width}_R{width}"), register, register)
    number = _with_number(it, setting)
    if number is None or mnemonic == "OR" or _width(register) == 8:
        return None
    has_byte = setting.bits == 64 or _sized(register, 8) <= Register.BL
    if mnemonic == "TEST" and setting.level == "s" and number < 0x80 and has_byte:
        low = _sized(register, 8)
        code = Code.TEST_AL_IMM8 if low == Register.AL else Code.TEST_RM8_IMM8
        return Instruction.create_reg_u32(code, low, number)
    if _width(register) != 64 or number >> 31:
        return None
    narrow = _code(name.replace("RM64", "RM32").replace("RAX", "EAX"))
    return Instruction.create_reg_u32(narrow, _sized(register, 32), number)


def _load_address(it: Instruction, name: str, setting: _Setting) -> Instruction | None:
    register, width = it.op0_register, _width(it.op0_register)
    used = [each for each in (it.memory_base, it.memory_index) if each]
    if it.is_ip_rel_memory_operand:
        return None
    reach = _width(used[0]) if used else 8 * it.memory_displ_size
    if used:
        width = 32 if (width, reach) == (64, 32) else width
        is_copy = len(used) == it.memory_index_scale == 1 and not it.memory_displacement
        if is_copy and not setting.has_field and (width <= reach or setting.bits != 16):
            name = "MOVZX_R32_RM16" if width > reach else f"MOV_RM{width}_R{width}"
            source = _sized(used[0], min(width, reach))
            return Instruction.create_reg_reg(_code(name), _sized(register, width), source)
        is_cut = (setting.bits, reach) == (64, 32) and not setting.has_field
        return _without_address_prefix(it, width) if is_cut else None
    address = it.memory_displacement % (1 << min(width, reach))
    if setting.has_field and min(width, 32) != min(reach, 32):
        return None
    if width == reach == 64 and (address >> 32 or setting.has_field):
        return Instruction.create_reg_u64(Code.MOV_RM64_IMM32, register, address)
    width = min(width, 32)
    code = _code(f"MOV_R{width}_IMM{width}")
    return Instruction.create_reg_u32(code, _sized(register, width), address)


def _without_address_prefix(it: Instruction, width: int) -> Instruction:
    """The low half of a sum does not depend on the high halves of its terms."""
    new = it.copy()
    new.code, new.op0_register = _code(f"LEA_R{width}_M"), _sized(it.op0_register, width)
    new.memory_base = it.memory_base and _sized(it.memory_base, 64)
    new.memory_index = it.memory_index and _sized(it.memory_index, 64)
    new.memory_displacement = signed(it.memory_displacement, 32) % (1 << 64)
    new.memory_displ_size = 8 if it.memory_displ_size == 4 else it.memory_displ_size
    return new


def _vector(it: Instruction, name: str, setting: _Setting) -> Instruction | None:
    kinds = [it.op_kind(number) for number in range(it.op_count)]
    registers = [it.op_register(n) for n, kind in enumerate(kinds) if kind == OpKind.REGISTER]
    numbers = [RegisterExt.number(each) for each in registers]
    if len(numbers) == 3 and numbers[1] == numbers[2] >= _VEX_REGISTERS and _CLEARS(name):
        numbers = numbers[:1] * 3  # Any register, less itself, gives the same.
    if max(numbers, default=0) >= _VEX_REGISTERS or (it.op_mask and not it.zeroing_masking):
        return None
    if len(numbers) == 3 and numbers[1] == numbers[2]:
        if found := re.match(r"VEX_(KXOR|KANDN)[DQ]_", name):
            return Instruction.create_reg_reg_reg(_code(f"VEX_{found[1]}W_KR_KR_KR"), *registers)
        if found := _CLEARS(name):
            narrow = (Register.XMM0 + number for number in numbers)
            code = _code(f"VEX_{found[1]}_XMM_XMM_XMMM128")
            return Instruction.create_reg_reg_reg(code, *narrow)  # type: ignore[arg-type]
    found = _HAS_VEX(name.replace("_K1Z", ""))
    if found is None or it.op_mask or it.is_broadcast:
        return None
    new = it.copy()
    new.code = _code(f"VEX_{found[1] or found[2]}{found[3]}")
    if OpKind.MEMORY not in kinds:
        _put_high_register_first(new, numbers)
    elif it.memory_base and not (setting.has_field or it.is_ip_rel_memory_operand):
        new.memory_displ_size = min(it.memory_displ_size, 1)  # The encoder widens it if it must.
    return new


def _put_high_register_first(it: Instruction, numbers: list[int]) -> None:
    """The short VEX prefix has no bit for a high register in the last place."""
    if numbers[-1] < 8 or numbers[-2] >= 8:
        return
    if found := re.fullmatch(r"(VEX_VMOVDQ.)_([XY]MM)_(\w+)", _NAMES[it.code]):
        it.code = _code(f"{found[1]}_{found[3]}_{found[2]}")
    elif "ANDN" not in _NAMES[it.code] and len(numbers) == 3:
        it.op1_register, it.op2_register = it.op2_register, it.op1_register


_RULES: dict[str, Callable[[Instruction, str, _Setting], Instruction | None]] = {
    "MOV": _move,
    "LEA": _load_address,
    **dict.fromkeys(("XOR", "SUB"), _clear),
    **dict.fromkeys(("AND", "OR", "TEST"), _logic),
    **dict.fromkeys(("VEX", "EVEX"), _vector),
}
