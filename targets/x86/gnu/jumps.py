"""Recognises the direct branches, which become sites and never reach the encoder."""

from __future__ import annotations

from functools import cache

from spanfit.model.classes import NamedTuple
from spanfit.model.diagnostics import BadInput
from spanfit.model.patterns import regex
from spanfit.model.sites import Branch
from spanfit.model.target import ElfMachine
from spanfit.targets.x86.batch import Mode
from spanfit.targets.x86.branches import KINDS
from spanfit.targets.x86.gnu import att, lexer
from spanfit.targets.x86.gnu.operands import Slot

_PLT32 = 4
_OPERAND_SIZE, _ADDRESS_SIZE = b"\x66", b"\x67"
_SUFFIXES = {"w": 16, "l": 32, "q": 64}
_MNEMONIC = regex(r"(jmp|call|loop(?:n?[ez])?)([wlq])|\w+").match
_PREFIXES = {"cs": b"\x2e", "ds": b"\x3e", "bnd": b"\xf2", "rex64": b"\x48", "rex.w": b"\x48"}
_HINTS = {",pn": b"\x2e", ",pt": b"\x3e"}
_FORMS = {
    "{disp8}": "short", ".d8": "short", "short": "short",
    "{disp16}": "near", "{disp32}": "near", ".d32": "near", "near": "near",
}  # fmt: skip


class Jump(NamedTuple):
    prefix: bytes
    branch: Branch
    target: str


def parse(
    machine: ElfMachine, mode: Mode, prefixes: list[str], mnemonic: str, text: str
) -> Jump | None:
    found = _MNEMONIC(mnemonic)
    assert found
    name, width = found[1] or found[0], _SUFFIXES.get(found[2])
    if name not in KINDS[mode.bits]:
        if any(name in kinds for kinds in KINDS.values()):
            raise BadInput(f"'{name}' does not exist in {mode.bits}-bit mode", name)
        return None
    words = [*prefixes, mnemonic[found.end() :]]
    if text[:3] in _HINTS:
        words, text = [*words, text[:3]], text[3:].strip()
    operand = _direct_target(mode, text)
    if operand is None:
        if name not in ("jmp", "call"):
            raise BadInput(f"'{name}' can only go straight to a label", text)
        return None
    expression, modifier = operand[0][:2]
    if name == "jmp" and width:
        raise BadInput("a jump straight to a label takes no suffix; write 'jmp'", mnemonic)
    if modifier not in ("", "plt"):
        raise BadInput(f"a branch can go through @PLT, but not @{modifier.upper()}", modifier)
    if modifier and mode.bits == 64 and not lexer.is_word(expression):
        raise BadInput("@PLT takes a name, and nothing can be added to it", expression)
    words = [word for word in (*words, operand[1]) if word]
    prefix, bits = _prefix(mode, name, width, [word for word in words if word not in _FORMS])
    form = next((_FORMS[word] for word in words if word in _FORMS), "")
    return Jump(prefix, branch(machine, bits, name, form, bool(modifier)), expression)


@cache
def branch(machine: ElfMachine, bits: int, name: str, form: str = "", plt: bool = False) -> Branch:
    """As in GNU as, a call to a global symbol keeps its relocation, and a jump only with @PLT."""
    kind = KINDS[bits][name]
    written = kind.form(form)
    if form and written is None:
        raise BadInput(f"'{name}' has no {form} form")
    field = machine.relocations[_PLT32] if plt else None
    if name == "call" and not plt:
        field = kind.forms[-1].field
    return Branch(kind, written=written, field=field)


def _direct_target(mode: Mode, text: str) -> tuple[Slot, str] | None:
    if mode.intel:
        from spanfit.targets.x86.gnu import intel

        return intel.direct_target(mode, text)
    return att.direct_target(text)


def _prefix(mode: Mode, name: str, width: int | None, words: list[str]) -> tuple[bytes, int]:
    """The bytes before the branch, and the mode whose branches have a displacement that wide."""
    prefix, counts = b"", name.startswith("loop")
    other = 16 if mode.bits == 32 else 32
    for word in words:
        if word == f"addr{other}":
            prefix += _ADDRESS_SIZE
        elif word == f"data{other}" and mode.bits != 64 and name in ("jmp", "call"):
            width = other
        elif word == "data16" and mode.bits == 64 and {"rex64", "rex.w"} & {*words}:
            prefix += _OPERAND_SIZE  # Only padding, as in the TLS sequences.
        elif (byte := (_PREFIXES | _HINTS).get(word)) and (mode.bits == 64 or word[:3] != "rex"):
            prefix += byte
        else:
            raise BadInput(f"'{word}' is not supported on '{name}' in this mode", word)
    if width is None and mode.wide_stack and name == "call":
        width = 32
    if width in (None, mode.bits):
        return prefix, mode.bits
    if width != other or (mode.bits == 64 and not counts):
        raise BadInput(f"'{name}' has no {width}-bit form in {mode.bits}-bit mode")
    return (prefix + _ADDRESS_SIZE, mode.bits) if counts else (prefix + _OPERAND_SIZE, other)
