"""The direct branches of x86, in each mode. Every reach is measured from the form's end."""

from __future__ import annotations

from spanfit.model.target import Reach
from spanfit.plugin import Anywhere, BranchKind, Field, Form, Relative
from spanfit.targets.x86.relocations import PC8, PC16, PC32_WRAPPING, PLT32

_NEAR: dict[int, tuple[Reach, Field]] = {
    16: (Relative(PC16.low, PC16.high), PC16),
    32: (Anywhere(), PC32_WRAPPING),
    # Through the PLT, so that the target may turn out to be in a shared library.
    64: (Relative(PLT32.low, PLT32.high), PLT32),
}

# In the order of their condition codes. The first name of each is the one that reports use.
_CONDITIONS = (
    "jo", "jno", "jb jc jnae", "jae jnb jnc", "je jz", "jne jnz", "jbe jna", "ja jnbe",
    "js", "jns", "jp jpe", "jnp jpo", "jl jnge", "jge jnl", "jle jng", "jg jnle",
)  # fmt: skip

_LOOPS = {"loopne loopnz": b"\xe0", "loope loopz": b"\xe1", "loop": b"\xe2"}
# 0x67 selects the mode's other address size, and so the other counter register.
_COUNTER_TESTS = {
    16: {"jcxz": b"\xe3", "jecxz": b"\x67\xe3"},
    32: {"jecxz": b"\xe3", "jcxz": b"\x67\xe3"},
    64: {"jrcxz": b"\xe3", "jecxz": b"\x67\xe3"},
}


def _form(name: str, head: bytes, reach: Reach, field: Field) -> Form:
    width = field.size
    size, mask = len(head) + width, (1 << 8 * width) - 1

    def encode(operands: bytes, address: int, target: int) -> bytes:
        return head + (target - address - size & mask).to_bytes(width, "little")

    return Form(name, size, reach, encode, field=field)


def _kinds(bits: int) -> dict[str, BranchKind]:
    reach, field = _NEAR[bits]
    kinds = {"call": BranchKind("call", (_form("near", b"\xe8", reach, field),))}

    def add(names: str, short: bytes, long: bytes, long_name: str = "near") -> None:
        forms = (
            _form("short", short, Relative(-128, 127), PC8),
            _form(long_name, long, reach, field),
        )
        kinds.update(dict.fromkeys(names.split(), BranchKind(names.split()[0], forms)))

    add("jmp", b"\xeb", b"\xe9")
    for code, names in enumerate(_CONDITIONS):
        add(names, bytes([0x70 + code]), bytes([0x0F, 0x80 + code]))
    # These have no near form and no inverse. Neither added jump touches the flags:
    #     loop 1f; jmp short 2f; 1: jmp near target; 2:
    for names, opcode in (_LOOPS | _COUNTER_TESTS[bits]).items():
        add(names, opcode, opcode + bytes([2, 0xEB, 1 + field.size, 0xE9]), "expanded")
    return kinds


KINDS = {bits: _kinds(bits) for bits in _NEAR}
"""By mode, and then by mnemonic."""


def _before_the_386(code: int) -> BranchKind:
    """With no near form, the opposite test skips a jump."""
    name = _CONDITIONS[code].split()[0]
    expanded = _form("expanded", bytes([0x70 + (code ^ 1), 3, 0xE9]), *_NEAR[16])
    return BranchKind(name, (KINDS[16][name].forms[0], expanded))


_CODES = {name: code for code, names in enumerate(_CONDITIONS) for name in names.split()}
_OLDER_KINDS = list(map(_before_the_386, range(len(_CONDITIONS))))
KINDS_BEFORE_THE_386 = {name: _OLDER_KINDS[code] for name, code in _CODES.items()}


def opposite_condition(condition: str) -> str | None:
    """For "z" it is "ne". None if there is no such condition."""
    code = _CODES.get(f"j{condition}")
    return None if code is None else _CONDITIONS[code ^ 1].split()[0][1:]


def inverses(bits: int) -> dict[BranchKind, BranchKind]:
    """Opposite conditions differ in the lowest bit of their codes."""
    kinds = [KINDS[bits][names.split()[0]] for names in _CONDITIONS]
    return {kind: kinds[code ^ 1] for code, kind in enumerate(kinds)}
