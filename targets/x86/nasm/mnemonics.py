"""Tells an instruction from a label that has no colon."""

from __future__ import annotations

from functools import cache

from spanfit.model.patterns import regex
from spanfit.targets.x86 import iced
from spanfit.targets.x86.branches import KINDS, opposite_condition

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
    return {count for _, count in _vector_forms().get(mnemonic, ())}


def has_vex_form(mnemonic: str) -> bool:
    return any(encoding == "vex" for encoding, _ in _vector_forms().get(mnemonic, ()))


@cache
def _vector_forms() -> dict[str, set[tuple[str, int]]]:
    """iced-x86 names a form by its encoding, mnemonic and operands: VEX_VPXOR_XMM_XMM_XMMM128."""
    iced.require("NASM's syntax")
    from iced_x86 import Code

    forms: dict[str, set[tuple[str, int]]] = {}
    for name in (each for each in vars(Code) if each.startswith(("VEX_", "EVEX_"))):
        encoding, mnemonic, *rest = name.lower().split("_")
        count = sum(each not in ("k1", "k1z", "er", "sae") for each in rest)
        is_store = bool(rest) and rest[0].startswith("m")
        forms.setdefault(mnemonic, set()).add((encoding, 0 if is_store else count))
    return forms


@cache
def _all() -> frozenset[str]:
    iced.require("NASM's syntax")
    from iced_x86 import Mnemonic  # A compiler's output seldom needs it.

    names = frozenset(name.lower() for name in vars(Mnemonic) if name.isupper())
    return names - {"invalid", "reservednop", "zero_bytes", "undoc"}
