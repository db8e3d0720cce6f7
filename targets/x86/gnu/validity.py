"""Refuses what GNU as refuses and LLVM would let pass, often as some other instruction."""

from __future__ import annotations

import re
from collections.abc import Sequence

from spanfit.model.diagnostics import BadInput
from spanfit.model.patterns import regex
from spanfit.targets.x86.batch import Mode
from spanfit.targets.x86.gnu import registers
from spanfit.targets.x86.gnu.operands import Operand, register_bits

STRING = r"(?:movs|cmps|scas|lods|stos|ins|outs)[bwldq]?"
_IS_STRING = regex(STRING).fullmatch
_MAY_REPEAT = regex(
    rf"{STRING}|(?:ret|nop|bs[fr]|s(?:mov|cmp|sca|lod|sto))[bwldq]?|x(?:store|crypt|sha).*|montmul"
).fullmatch
_MAY_LOCK = regex(
    r"(?:ad[cd]|and|bt[crs]|cmpxchg(?:8b|16b)?|dec|inc|neg|not|x?or|s[bu]b|xadd|xchg)[bwldq]?"
).fullmatch
_TAKES_VECTOR_INDEX = regex("vp?(?:gather|scatter)").match
_ON_A_QUADWORD = regex(r"vp(?:extr|insr)q|vcvtu?si2s[sdh]q").fullmatch
_DECORATION = regex(r"\{(?:(?P<mask>%k[1-7])|(?P<z>z)|(?P<n>1to\d+)|(?P<r>(?:r[dnuz]-)?sae))\}")
_POINTERS = {
    "mov": ("di", "si"), "cmp": ("si", "di"), "lod": ("si",), "out": ("si",),
    "sca": ("di",), "sto": ("di",), "ins": ("di",),
}  # fmt: skip
_ARITHMETIC = ("add", "or", "adc", "sbb", "and", "sub", "xor", "cmp")
_GENERAL = {"byte": 8, "word": 16, "dword": 32, "qword": 64}
_FAR_POINTERS = {"dword": 16, "fword": 32, "tbyte": 64}


def check(mode: Mode, prefixes: Sequence[str], mnemonic: str, operands: Sequence[Operand]) -> None:
    """The operands are in the order of the mode's syntax."""
    ordered = operands if mode.intel else operands[::-1]
    if mnemonic and prefixes:
        _check_prefixes(prefixes, mnemonic, ordered)
    for it in ordered:
        registers.check(mode, it)
        if it.decorations:
            _check_decorations(mnemonic, it)
        if registers.is_vector(it.index):
            if not _TAKES_VECTOR_INDEX(mnemonic):
                raise BadInput("only a gather or a scatter has a vector as its index", it.index)
            if mode.bits == 16 and not it.base:
                raise BadInput("in 16-bit code, a vector index needs a 32-bit base", it.index)
        if it.value and it.value.modifier:
            _check_modifier(mode, mnemonic, it, ordered)
    if mode.bits != 64 and mnemonic.startswith("v"):
        # The processor would pass over the bit that asks for 64 bits, and work on 32.
        is_wide = any(it.size == "qword" for it in operands)
        if _ON_A_QUADWORD(mnemonic) or (is_wide and _ON_A_QUADWORD(f"{mnemonic}q")):
            raise BadInput(f"'{mnemonic}' takes a quadword only in 64-bit mode", mnemonic)
    if mnemonic == "invlpg" and not operands:
        raise BadInput("an operand is missing")
    if mnemonic == "mov" and any("mm" in it.register for it in operands):
        raise BadInput("'mov' takes no vector register; write 'movd' or 'movq'", mnemonic)
    if mnemonic in ("ljmpq", "lcallq"):
        raise BadInput(f"'{mnemonic[:-1]}' has no 64-bit suffix; write 'rex64 {mnemonic[:-1]}'")
    if _IS_STRING(mnemonic) and not any(registers.is_vector(it.register) for it in ordered):
        _check_string(mnemonic, ordered)
    if mode.intel:
        _check_sizes(mode, mnemonic, ordered)


def _check_prefixes(prefixes: Sequence[str], mnemonic: str, operands: Sequence[Operand]) -> None:
    for prefix in prefixes:
        if prefix.startswith("rep") and (
            not _MAY_REPEAT(mnemonic) or (mnemonic[:3] == "nop" and operands)
        ):
            raise BadInput(f"'{prefix}' cannot repeat '{mnemonic}'", prefix)
        if prefix == "lock":
            written = operands if mnemonic.startswith("xchg") else operands[:1]
            if not _MAY_LOCK(mnemonic) or all(it.kind != "memory" for it in written):
                raise BadInput("'lock' needs an instruction that reads and writes memory", prefix)


def _check_modifier(mode: Mode, mnemonic: str, it: Operand, operands: Sequence[Operand]) -> None:
    assert it.value
    modifier, is_wide = it.value.modifier, mnemonic.startswith("movabs") and it.kind == "memory"
    if len(operands) > 1 and re.match("l?(?:jmp|call)", mnemonic):
        raise BadInput(f"a far branch cannot take @{modifier.upper()}", modifier)
    if mnemonic.startswith("xbegin") and modifier != "plt":
        raise BadInput(f"a branch can go through @PLT, but not @{modifier.upper()}", modifier)
    if modifier == "got" and (is_wide or it.base in ("rip", "eip")):
        raise BadInput("@GOT is an offset into the table; is @GOTPCREL meant?", modifier)
    # A linker rewrites these, and knows only the instructions on general registers.
    rewritten = ("gottpoff", "tlsld") if mode.bits == 64 else ("gotntpoff", "tpoff")
    if modifier in rewritten and any("mm" in each.register for each in operands):
        raise BadInput(f"a vector instruction cannot take @{modifier.upper()}", modifier)


def _check_decorations(mnemonic: str, it: Operand) -> None:
    if not mnemonic.startswith("v") or it.kind == "immediate":
        raise BadInput("this operand takes no mask, broadcast or rounding mode", "{")
    seen = set()
    for text in re.findall(r"\{.*?\}", it.decorations):
        found = _DECORATION.fullmatch(text)
        if found is None:
            raise BadInput(f"'{text}' is neither a mask, a broadcast nor a rounding mode", text)
        if found.lastgroup in seen:
            raise BadInput(f"this operand already has the like of '{text}'", text)
        seen.add(found.lastgroup)
    if "z" in seen and ("mask" not in seen or it.kind != "register"):
        raise BadInput("'{z}' needs a register with a mask, as in 'zmm0{k1}{z}'", "{z}")


def _check_string(mnemonic: str, operands: Sequence[Operand]) -> None:
    """The processor has its own registers for these, whatever is written."""
    memory = [it for it in operands if it.kind == "memory" and it.base != "dx"]
    if mnemonic.startswith("movs") and len(memory) < len(operands):
        return  # This one extends a sign.
    for it, pointer in zip(memory, _POINTERS[mnemonic[:3]]):
        if not it.base.endswith(pointer) or it.index or it.value:
            name = pointer.upper()
            raise BadInput(f"this operand of '{mnemonic}' is always at {name}, E{name} or R{name}")
        if pointer == "di" and it.segment not in ("", "es"):
            raise BadInput(f"this operand of '{mnemonic}' is always in ES", it.segment)


def _check_sizes(mode: Mode, mnemonic: str, operands: Sequence[Operand]) -> None:
    for it in operands:
        if not it.size or mnemonic in ("jmp", "call", "lea"):
            continue
        if it.kind == "immediate":
            is_byte = mnemonic in ("int", "in", "out") or "mm" in operands[0].register
            fits = (
                it.size == "byte"
                if is_byte
                else mnemonic == "push" or _gives_size(mnemonic, operands[0], it.size)
            )
        elif mnemonic in ("lds", "les", "lfs", "lgs", "lss"):
            fits = _FAR_POINTERS.get(it.size) == register_bits(operands[0].register)
        elif mnemonic in ("lgdt", "lidt", "sgdt", "sidt"):
            fits = it.size == ("tbyte" if mode.bits == 64 else "fword")
        elif mnemonic in ("xlat", "xlatb"):
            fits = it.size == "byte"
        else:
            fits = mnemonic not in ("ljmp", "lcall", "xbegin") and it.size not in ("near", "far")
        if not fits:
            raise BadInput(f"'{mnemonic}' cannot take '{it.size} ptr' here", it.size)
    if mnemonic in ("movsx", "movzx") and any(
        it.kind == "memory" and not it.size for it in operands
    ):
        raise BadInput(f"'{mnemonic}' needs the size of its source, as in 'byte ptr'")


def _gives_size(mnemonic: str, destination: Operand, size: str) -> bool:
    """The size of an immediate is that of the whole operation."""
    if size not in _GENERAL:
        return False
    if destination.kind == "memory" and not destination.size:
        # Arithmetic has a form that widens a byte, so there a byte says nothing.
        return mnemonic in ("mov", "test") or (size != "byte" and mnemonic in _ARITHMETIC)
    if destination.kind == "memory":
        return destination.size == size
    return registers.general_bits(destination.register) == _GENERAL[size]
