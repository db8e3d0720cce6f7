"""Parses a statement. That depends only on its text and on the settings, and changes nothing.

line      := [NAME [":"]] [statement] | "[" DIRECTIVE text "]"
statement := DIRECTIVE text | "equ" expression | PREFIX* [MNEMONIC [operand ("," operand)*]]
"""

from __future__ import annotations

import re

from spanfit.model.classes import NamedTuple
from spanfit.model.diagnostics import BadInput
from spanfit.model.patterns import regex
from spanfit.model.target import ElfMachine
from spanfit.targets.x86.nasm import jumps, lexer, mnemonics, operands
from spanfit.targets.x86.nasm.instructions import Instruction, Settings
from spanfit.targets.x86.nasm.jumps import Jump
from spanfit.targets.x86.nasm.operands import Constants, NeedsConstants, Operand

_WORD = regex(rf"(\$?{lexer.NAME})(\s*:)?\s*(.*)", re.DOTALL).fullmatch
_HINT = regex(r"(\{\w+\})\s*(.*)").fullmatch
_BRACKETED = regex(r"\[\s*(\w+)\s*(.*?)\s*\]").fullmatch
_IS_FMA3 = regex(r"vfn?m[a-z]+\d").match
_NOT_SUPPORTED = ("float", "map", "import", "export", "group")


class Directive(NamedTuple):
    name: str
    text: str
    is_bracketed: bool = False


class Deferred(NamedTuple):
    """An instruction with an address whose form depends on a name. It is parsed at each use."""

    text: str


Body = Directive | Instruction | Jump | Deferred | None


class Statement(NamedTuple):
    label: str
    body: Body
    lacks_colon: bool = False


def parse(machine: ElfMachine, settings: Settings, text: str) -> Statement:
    text = lexer.with_wide_strings(text)
    if found := _BRACKETED(text):
        return Statement("", Directive(found[1].lower(), found[2], True))
    found = _WORD(text)
    if found is None:
        return Statement("", body(machine, settings, text))
    name, colon, rest = found.groups()
    second = _WORD(rest)
    # A data directive needs no colon before it, even after a name such as `str`.
    before_data = second and not second[2] and second[1].lower() in mnemonics.PSEUDO
    is_prefix = name.lower() in (*mnemonics.PREFIXES, *mnemonics.PSEUDO, *mnemonics.DIRECTIVES)
    if not colon and (is_prefix or (not before_data and mnemonics.is_keyword(name))):
        return Statement("", body(machine, settings, text))
    if not colon and rest and not (second and mnemonics.is_keyword(second[1])):
        if name.lower() in _NOT_SUPPORTED:
            raise BadInput(f"'{name}' is not supported", name)
        if name.lower() == "alignmode":
            raise BadInput(f"'{name}' needs '%use smartalign' before it", name)
        raise BadInput(f"unknown instruction '{name}'", name)
    if name.lower() in operands.REGISTERS:
        raise BadInput(f"'{name}' is a register; write '${name}' for a label of that name", name)
    return Statement(name, body(machine, settings, rest), not (colon or rest))


def body(machine: ElfMachine, settings: Settings, text: str, *constants: Constants) -> Body:
    prefixes, rest = list[str](), text
    while found := _HINT(rest) or _WORD(rest):
        word, after = found[1].lower(), rest[found.end(1) :].strip()
        if word in mnemonics.PSEUDO or word in mnemonics.DIRECTIVES:
            if prefixes:
                raise BadInput(f"a prefix cannot stand before '{found[1]}'", found[1])
            return Directive(word, after)
        if word not in mnemonics.PREFIXES and not word.startswith("{"):
            break
        prefixes, rest = [*prefixes, word], after
    if not rest:
        return Instruction(tuple(prefixes), "", ()) if prefixes else None
    if found is None:
        raise BadInput("this is neither an instruction, a directive nor a label", rest[0])
    if not mnemonics.is_instruction(word):
        raise BadInput(f"unknown instruction '{found[1]}'", found[1])
    try:
        parsed = tuple(operands.operand(each, *constants) for each in lexer.operands(after))
    except NeedsConstants:
        return Deferred(text)
    it = Instruction(tuple(prefixes), word, _with_both_sources(word, parsed))
    return jumps.parse(machine, settings, it) or it


def _with_both_sources(mnemonic: str, given: tuple[Operand, ...]) -> tuple[Operand, ...]:
    """`vpxor ymm0,ymm1` is `vpxor ymm0,ymm0,ymm1`."""
    if mnemonic[0] != "v" or len(given) < 2 or "mm" not in given[0].register:
        return given
    counts = mnemonics.vector_operand_counts(mnemonic)
    count = sum(each.kind != "decoration" for each in given)
    if mnemonic in ("vmovss", "vmovsd", "vmovsh") and given[1].register:
        counts = {3}  # Only a load has two operands.
    if count in counts or count + 1 not in counts or _IS_FMA3(mnemonic):
        return given
    return given[0], given[0]._replace(decorations=""), *given[1:]
