"""From a mnemonic and its parsed operands to the stream. Every MCS-51 front end ends here."""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import cache

from spanfit.model.classes import NamedTuple
from spanfit.model.diagnostics import BadInput, Where, suggestion
from spanfit.model.expr import Value
from spanfit.model.sites import Branch
from spanfit.model.stream import Fixup, Unit
from spanfit.model.target import BranchKind, Field
from spanfit.targets.mcs51.branches import EXPLICIT, kinds
from spanfit.targets.mcs51.opcodes import FIELDS, MOV_DIRECT_DIRECT, OPCODES

IMMEDIATE, ADDRESS, NOT_BIT = "#", "address", "/"
REGISTERS = frozenset(
    [
        "a",
        "ab",
        "c",
        "dptr",
        "@dptr",
        "@a+dptr",
        "@a+pc",
        "@r0",
        "@r1",
        *(f"r{n}" for n in range(8)),
    ]
)
_MODE_OF = {"#data": IMMEDIATE, "#data16": IMMEDIATE, "direct": ADDRESS, "bit": ADDRESS}
_MODE_OF |= {"/bit": NOT_BIT, "target": ADDRESS}


class Operand(NamedTuple):
    """`mode` is one of `REGISTERS`, or IMMEDIATE, ADDRESS or NOT_BIT with a `value`."""

    mode: str
    value: Value = 0


class _Shape(NamedTuple):
    text: str
    key: str
    """In `OPCODES`, or in the target's branches."""
    fields: tuple[tuple[int, Field], ...]
    """Each with the number of its operand, in the order of the encoding."""


def _index_shapes() -> dict[str, dict[tuple[str, ...], _Shape]]:
    written = [(shape, shape) for shape in OPCODES]
    written += [(f"{key}{',' if ' ' in key else ' '}target", key) for key in kinds()]
    written += [(f"{mnemonic} target", kind) for mnemonic, kind in EXPLICIT.items()]
    index: dict[str, dict[tuple[str, ...], _Shape]] = {}
    for text, key in written:
        mnemonic, *operands = re.split("[ ,]", text)
        fields = [(i, FIELDS[name]) for i, name in enumerate(operands) if name in FIELDS]
        if OPCODES.get(key) == MOV_DIRECT_DIRECT:
            fields.reverse()
        modes = tuple(_MODE_OF.get(name, name) for name in operands)
        index.setdefault(mnemonic, {})[modes] = _Shape(text, key, tuple(fields))
    return index


_SHAPES = _index_shapes()
MNEMONICS = frozenset(_SHAPES)
BRANCH_MNEMONICS = frozenset([*EXPLICIT, *(kind.name for kind in kinds().values())])


def assemble(
    unit: Unit, mnemonic: str, operands: Sequence[Operand], where: Where, keep: bool = True
) -> None:
    """Append one instruction. `keep` is false if a compiler, not a person, chose its form."""
    shape = _SHAPES[mnemonic].get(tuple([operand.mode for operand in operands]))
    if shape is None:
        raise BadInput(_no_such_shape(mnemonic, operands))
    section = unit.section
    if section.space != "code":
        raise BadInput(f"an instruction cannot go in {section.space} memory")
    code, fixups = b"", []
    for position, field in shape.fields:
        value = operands[position].value
        if not isinstance(value, int):
            offset = len(section.data) + 1 + len(code)
            fixups.append(Fixup(offset, len(section.sites), field, value, where))
        code += field.pack(value if isinstance(value, int) else 0, "big")
    section.mark(where)
    if shape.key in OPCODES:
        unit.emit(bytes([OPCODES[shape.key]]) + code)
    else:
        branch = _branch(unit.target.branches[shape.key], mnemonic, code, keep)
        unit.site(branch, operands[-1].value, where)
    section.fixups += fixups


@cache
def _branch(kind: BranchKind, mnemonic: str, operands: bytes, keep: bool) -> Branch:
    return Branch(kind, operands, kind.form(mnemonic) if mnemonic in EXPLICIT else None, keep)


def _no_such_shape(mnemonic: str, operands: Sequence[Operand]) -> str:
    modes = [operand.mode for operand in operands]
    if mnemonic in ("push", "pop") and modes == ["a"]:
        return f"{mnemonic} takes a direct address; write '{mnemonic} acc'"
    if mnemonic in ("push", "pop") and modes and re.fullmatch(r"r\d", modes[0]):
        return f"{mnemonic} takes a direct address; write '{mnemonic} a{modes[0]}'"
    shapes = _SHAPES[mnemonic]
    close = [shape for key, shape in shapes.items() if list(key[:1]) == modes[:1]]
    texts = (re.sub(r"@r\d", "@ri", shape.text) for shape in close or shapes.values())
    forms = dict.fromkeys(re.sub(r"\br\d", "rn", text) for text in texts)
    return f"{mnemonic} does not take these operands; it has: {' | '.join(forms)}"


def unknown_mnemonic(word: str, others: Sequence[str] = ()) -> BadInput:
    hint = suggestion(word, sorted([*MNEMONICS, *others]))
    return BadInput(f"unknown instruction or directive '{word}'{hint}", word)
