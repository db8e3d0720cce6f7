"""Tells an instruction from a label that has no colon."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache

from spanfit.model.patterns import regex
from spanfit.targets.x86 import iced
from spanfit.targets.x86.branches import KINDS, opposite_condition
from spanfit.targets.x86.gnu import registers
from spanfit.targets.x86.nasm.operands import Operand

PREFIXES = frozenset(
    """lock rep repe repz repne repnz xacquire xrelease bnd nobnd o16 o32 o64 a16 a32 a64
    cs ds es ss fs gs""".split()  # noqa: SIM905
)
DATA_SIZES = {"b": 1, "w": 2, "d": 4, "q": 8, "t": 10, "o": 16, "y": 32, "z": 64}
"""By the last letter of `db`, `resb` and their like."""
PSEUDO = frozenset(["equ", "times", "incbin", *(a + b for a in ("d", "res") for b in DATA_SIZES)])
ALIGN_MODE = "__?set_alignmode?__"
"""What `alignmode` expands to. That word is a plain name until `%use smartalign`."""
DIRECTIVES = frozenset(
    f"""bits use16 use32 use64 default cpu section segment org absolute global extern common static
    required struc endstruc istruc at iend align alignb sectalign {ALIGN_MODE}""".split()
)
_USUAL = frozenset(
    """mov movzx movsx lea push pop add sub cmp test and or xor not neg inc dec mul imul div idiv
    shl shr sar ret leave int syscall nop xchg cqo cdq""".split()  # noqa: SIM905
)
_OTHER_SPELLINGS = regex(
    r"(?:(?:push|pop)[af]|iret|ret[nf]?)[wdq]?|xlat|fwait|icebp|int0[13]|ud2[ab]"
    r"|loadall286|smi|smintold|vmgexit|osp|asp"
    r"|v?cmp\w+[ps][sd]|v?pclmul[lh]q[lh]qdq|vpcmp(?:n?l[te]|n?eq|g[te])u?[bwdq]"
).fullmatch
_LATE_VEX = regex(r"vpdp\w+|vpmadd52\w+|vcvtneps2bf16").fullmatch
_NAMES_ITS_IMMEDIATE = regex(r"(vcmp)\w+([ps][sd])|(vpclmul)[lh]q[lh](qdq)").fullmatch
_TAKES_MEMORY = regex(r"m\d").search
_CONDITIONAL = regex(r"(?:set|cmov)(\w+)").fullmatch


def is_instruction(word: str) -> bool:
    """`word` is in lower case."""
    if word in _USUAL or word in KINDS[32] or word in KINDS[64]:
        return True
    found = _CONDITIONAL(word)
    return bool(
        (found and opposite_condition(found[1])) or _OTHER_SPELLINGS(word) or word in _all()
    )


def is_keyword(word: str) -> bool:
    word = word.lower()
    return word in PREFIXES or word in PSEUDO or word in DIRECTIVES or is_instruction(word)


def vector_operand_counts(mnemonic: str) -> set[int]:
    """How many operands an AVX instruction may have, if the first is a register."""
    return {len(form) for _, form in _forms_of(mnemonic) if form and form[0][0] != "m"}


def vector_encoding(mnemonic: str, operands: Sequence[Operand]) -> str:
    """It is "vex", "xop" or "evex". A VEX form that came after the EVEX one has to be asked for."""
    vectors = (each.register for each in operands if "mm" in each.register)
    is_plain = all(map(registers.fits_vex, vectors)) and not any(
        each.decorations for each in operands
    )
    for encoding, form in _forms_of(mnemonic) if is_plain and not _LATE_VEX(mnemonic) else ():
        if encoding != "evex" and len(form) == len(operands) and all(map(_fits, operands, form)):
            return encoding
    return "evex"


def _fits(operand: Operand, word: str) -> bool:
    """`word` is iced-x86's for an operand, such as `xmm`, `xmmm128`, `rm32` or `imm8`."""
    if operand.kind == "immediate" or word.startswith("imm"):
        return operand.kind == "immediate" and word.startswith("imm")
    if operand.kind == "memory":
        return _TAKES_MEMORY(word) is not None
    return word[0] == (operand.register[0] if operand.register[0] in "xyk" else "r")


def _forms_of(mnemonic: str) -> list[tuple[str, list[str]]]:
    """`vcmpeqps` is `vcmpps` without its immediate."""
    found = _NAMES_ITS_IMMEDIATE(mnemonic)
    forms = _vector_forms().get("".join(found.groups("")) if found else mnemonic, [])
    return [(encoding, form[:-1]) for encoding, form in forms] if found else forms


@cache
def _vector_forms() -> dict[str, list[tuple[str, list[str]]]]:
    """iced-x86 names a form by its encoding, mnemonic and operands: VEX_VPXOR_XMM_XMM_XMMM128."""
    iced.require("NASM's syntax")
    from iced_x86 import Code

    forms: dict[str, list[tuple[str, list[str]]]] = {}
    for name in (each for each in vars(Code) if each.startswith(("VEX_", "EVEX_", "XOP_"))):
        encoding, mnemonic, *rest = name.lower().split("_")
        written = [each for each in rest if each not in ("k1", "k1z", "er", "sae", "rdi")]
        forms.setdefault(mnemonic, []).append((encoding, written))
    return forms


@cache
def _all() -> frozenset[str]:
    iced.require("NASM's syntax")
    from iced_x86 import Mnemonic  # A compiler's output seldom needs it.

    names = frozenset(name.lower() for name in vars(Mnemonic) if name.isupper())
    return names - {"invalid", "reservednop", "zero_bytes", "undoc"}
