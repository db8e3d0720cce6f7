"""Recognises the direct branches, which become sites and never reach the encoder."""

from __future__ import annotations

from spanfit.model.classes import NamedTuple
from spanfit.model.diagnostics import BadInput
from spanfit.model.sites import Branch
from spanfit.model.target import ElfMachine
from spanfit.targets.x86.branches import KINDS, KINDS_BEFORE_THE_386
from spanfit.targets.x86.gnu import jumps
from spanfit.targets.x86.gnu.operands import SEGMENTS, register_bits
from spanfit.targets.x86.nasm.instructions import Instruction, Settings

_OPERAND_SIZE, _ADDRESS_SIZE = b"\x66", b"\x67"
_PREFIXES = SEGMENTS | {"bnd": b"\xf2", "nobnd": b""}


class Jump(NamedTuple):
    prefix: bytes
    branch: Branch
    target: str
    wrt: str


def parse(machine: ElfMachine, settings: Settings, it: Instruction) -> Jump | None:
    name, bits, words = it.mnemonic, settings.bits, list(it.prefixes)
    if name not in KINDS[bits]:
        if any(name in kinds for kinds in KINDS.values()):
            raise BadInput(f"'{name}' does not exist in {bits}-bit mode", name)
        return None
    if not it.operands:
        raise BadInput(f"'{name}' needs a target")
    target, *rest = it.operands
    if name.startswith("loop") and len(rest) == 1 and rest[0].register.endswith("cx"):
        words.append(f"a{register_bits(rest.pop().register)}")
    if target.kind != "immediate" or target.segment or "far" in target.words or rest:
        if name in ("jmp", "call") and not rest:
            return None
        raise BadInput(f"'{name}' can only go straight to a label")
    if target.wrt not in ("", "..plt"):
        raise BadInput(f"a branch can go through ..plt, but not {target.wrt}", target.wrt)
    words += [f"o{target.size}"] * (target.size > 8)
    prefix, width = _prefix(name, bits, words)
    has_near_form = KINDS[bits][name].form("near") is not None
    form = "short" if "short" in target.words or target.size == 8 else ""
    if has_near_form and not form and _is_near(settings, name, target.words, target.size):
        form = "near"
    if not (settings.has_near_conditionals or form) and bits == 16 and name in KINDS_BEFORE_THE_386:
        return Jump(prefix, Branch(KINDS_BEFORE_THE_386[name]), target.value, target.wrt)
    branch = jumps.branch(machine, width, name, form, bool(target.wrt))
    return Jump(prefix, branch, target.value, target.wrt)


def _is_near(settings: Settings, name: str, words: frozenset[str], size: int) -> bool:
    is_unoptimised = settings.level == "1" or (settings.level == "0" and name == "jmp")
    return bool(size or words & {"near", "strict"}) or is_unoptimised


def _prefix(name: str, bits: int, words: list[str]) -> tuple[bytes, int]:
    """The bytes before the branch, and the mode whose branches have a displacement that wide."""
    prefix, width, other = b"", bits, 16 if bits == 32 else 32
    for word in dict.fromkeys(words):
        if word in _PREFIXES:
            prefix += _PREFIXES[word]
        elif word == f"a{other}":
            prefix += _ADDRESS_SIZE
        elif word == f"o{other}" and bits != 64 and not name.startswith("loop"):
            width = other
        elif word not in (f"a{bits}", f"o{bits}", f"o{min(bits, 32)}"):
            raise BadInput(f"'{word}' is not supported on '{name}' in this mode", word)
    return prefix + _OPERAND_SIZE * (width != bits), width
