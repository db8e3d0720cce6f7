"""Finds the instructions in a piece of an object.

An object does not say where its instructions start, and its local branches have no relocations.
So a piece is read from its first byte to its last, and the reading stands only if it explains
everything: each relocation is an operand, and each symbol, address and branch leads to the start
of an instruction. Beside instructions, a piece may hold the two kinds of table that SDCC makes of
a switch, and the gap that `.even` leaves.

Data can pass for instructions by chance. A program can only get at such data through an address,
and the analysis freezes all of a decoded piece whose address is used for more than a jump.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from functools import cache
from typing import NamedTuple

from spanfit.linker_stub.sdcc import rel
from spanfit.targets.mcs51.decoding import SIZES, Opcode, branch_target, opcode_table
from spanfit.targets.mcs51.opcodes import JMP_INDIRECT, MOV_DIRECT_DIRECT, OPCODES
from spanfit.targets.mcs51.sdas.areas import DEBUG_SYMBOL

_MOVC_PC = OPCODES["movc a,@a+pc"]
_BYTES = tuple(rel.BYTES.values())
_RELOCATIONS = {
    **dict.fromkeys(("#data", "direct"), _BYTES),
    **dict.fromkeys(("bit", "/bit"), (rel.BIT, *_BYTES)),
    **dict.fromkeys(("#data16", "addr16"), (rel.WORD,)),
    "addr11": (rel.PAGE,),
    "rel": (rel.RELATIVE,),
}
"""The kinds of relocation that each kind of operand can have."""

# The jump through a table of low bytes and a table of high bytes, which follow it:
#     add a,#(low-3-.); movc a,@a+pc; mov dpl,a; mov a,INDEX
#     add a,#(high-3-.); movc a,@a+pc; mov dph,a; clr a; jmp @a+dptr
_SWITCH = re.compile(
    rb"\x24(.)\x83\xf5\x82(?:[\xe8-\xef]|\xe5.)\x24(.)\x83\xf5\x83\xe4\x73", re.DOTALL
)


class Unexplained(Exception):
    """Its text says why a piece stays rigid."""


class Statement(NamedTuple):
    """An instruction, a byte of a table, or a gap of one byte, which has no `code`."""

    offset: int
    code: bytes
    opcode: Opcode | None = None
    target: int | None = None
    """The offset that it branches to, or that the table holds, if that is in this piece."""

    @property
    def end(self) -> int:
        return self.offset + (len(self.code) or 1)

    @property
    def flow(self) -> str:
        return self.opcode.flow if self.opcode else "data" if self.code else "next"

    @property
    def passes(self) -> bool:
        return self.flow in ("next", "test", "call")

    @property
    def is_branch(self) -> bool:
        return bool(self.opcode and self.opcode.shape.endswith(("rel", "addr11", "addr16")))

    @property
    def is_relative(self) -> bool:
        return bool(self.opcode and self.opcode.shape.endswith("rel"))


class Operand(NamedTuple):
    name: str
    """As in the shape of its instruction."""
    offset: int
    """Of its bytes, or of its relocation. A register has neither."""


def operands(statement: Statement) -> list[Operand]:
    assert statement.opcode is not None
    fields = _operands_of(statement.opcode.shape, statement.code[0] == MOV_DIRECT_DIRECT)
    return [Operand(name, statement.offset + offset) for name, offset in fields]


@cache
def _operands_of(shape: str, is_reversed: bool) -> list[tuple[str, int]]:
    """Their offsets count from the opcode."""
    found, offset = [], 1
    for name in re.split("[ ,]", shape)[1:]:
        found.append((name, 0 if name == "addr11" else offset))
        offset += SIZES.get(name, 0)
    return found[::-1] if is_reversed else found


class Disassembly:
    """Raises `Unexplained`."""

    def __init__(self, made: rel.Object, number: int) -> None:
        self.number = number
        self.statements: list[Statement] = []
        self.tables: list[range] = []
        """The statements of each switch, from the code that counts its bytes to its last row."""
        self._relocations = made.contents[number].relocations
        self._read(made.contents[number].runs)
        self.index = {statement.offset: n for n, statement in enumerate(self.statements)}
        """The number of the statement at each offset."""
        self.end = self.statements[-1].end
        self.names: dict[int, list[str]] = {}
        """The global symbols at each offset."""
        for name, (piece, offset, _) in made.definitions.items():
            if piece == number and not DEBUG_SYMBOL.match(name):
                self.names.setdefault(offset, []).append(name)
        self.taken = {
            each.addend
            for contents in made.contents
            for each in contents.relocations.values()
            if each.base == number
        }
        """The offsets that the object's own relocations lead to."""
        self._check_places("a symbol", self.names)
        self._check_places("an address", self.taken)
        targets = (each.target for each in self.statements if each.target is not None)
        self._check_places("a branch", targets)
        self._find_jump_tables()

    def reached_from(self, offsets: Iterable[int]) -> set[int]:
        """The numbers of the statements that control can come to."""
        rows = {number for table in self.tables for number in table[:-1]}
        pending = [self.index[each] for each in offsets if each in self.index]
        reached = set[int]()
        while pending:
            number = pending.pop()
            if number not in reached and number < len(self.statements):
                reached.add(number)
                statement = self.statements[number]
                if statement.passes or number in rows:
                    pending.append(number + 1)
                if statement.target is not None and statement.target in self.index:
                    pending.append(self.index[statement.target])
        return reached

    def _read(self, runs: list[tuple[int, bytearray]]) -> None:
        end = 0
        for start, data in runs:
            if (start - end, start % 2) == (1, 0):
                self.statements.append(Statement(end, b""))
            elif start != end:
                raise Unexplained(f"it has a gap at offset {end:#x}")
            self._read_run(start, bytes(data))
            end = start + len(data)

    def _read_run(self, start: int, data: bytes) -> None:
        at = 0
        while at < len(data):
            if switch := _SWITCH.match(data, at):
                self._read_switch(start, switch)
            elif data[at] == _MOVC_PC:
                raise Unexplained(f"'movc a,@a+pc' at offset {start + at:#x} counts its bytes")
            else:
                self._read_instruction(start + at, data[at : at + 3])
            at = self.statements[-1].end - start

    def _read_instruction(self, offset: int, data: bytes) -> None:
        opcode = opcode_table().get(data[0])
        if opcode is None or len(data) < opcode.size:
            raise Unexplained(f"the bytes at offset {offset:#x} are no instruction")
        statement = Statement(offset, data[: opcode.size], opcode)
        span, is_branch = range(offset, offset + opcode.size), statement.is_branch
        if is_branch or not self._relocations.keys().isdisjoint(span):
            found = {at: self._relocations.get(at) for at in span}
            fields = [each for each in operands(statement) if each.name in _RELOCATIONS]
            allowed = {at: _RELOCATIONS[name] for name, at in fields}
            if any(it and it.kind not in allowed.get(at, ()) for at, it in found.items()):
                raise Unexplained(f"a relocation near offset {offset:#x} is no operand")
            if is_branch:
                target = self._target(statement, fields[-1])
                statement = Statement(offset, statement.code, opcode, target)
        self.statements.append(statement)

    def _target(self, branch: Statement, operand: Operand) -> int | None:
        if relocation := self._relocations.get(operand.offset):
            return relocation.addend if relocation.base == self.number else None
        if operand.name == "addr11":  # An assembler leaves each page to the linker.
            raise Unexplained(f"the bytes at offset {branch.offset:#x} are no instruction")
        if operand.name == "rel":
            return branch_target("rel", branch.code[0], branch.code[-1], branch.end)
        return None

    def _read_switch(self, start: int, switch: re.Match[bytes]) -> None:
        first, data, table = len(self.statements), switch.string, start + switch.end()
        at = switch.start()
        while at < switch.end():
            self._read_instruction(start + at, data[at : at + 3])
            at = self.statements[-1].end - start
        low, high = (start + switch.end(each) + 1 + switch[each][0] for each in (1, 2))
        rows = [self._relocations.get(each) for each in range(low, 2 * high - low)]
        cases = [row.addend for row in rows[: high - low] if row]
        wanted = [rel.Relocation(it, self.number, case) for it in ("low", "high") for case in cases]
        if low != table or not rows or rows != wanted or 2 * high - low > start + len(data):
            raise Unexplained(f"the table at offset {table:#x} is not that of a switch")
        self.statements += (Statement(at, b"\0", None, it) for at, it in enumerate(cases * 2, low))
        self.tables.append(range(first, len(self.statements)))

    def _check_places(self, what: str, offsets: Iterable[int]) -> None:
        for offset in sorted(offsets):
            number = self.index.get(offset)
            is_row = number is not None and self.statements[number].flow == "data"
            if is_row or (number is None and offset != self.end):
                raise Unexplained(
                    f"{what} leads to offset {offset:#x}, where no instruction starts"
                )

    def _find_jump_tables(self) -> None:
        """The rows follow `jmp @a+dptr`, and end where the first case begins."""
        for number, statement in enumerate(self.statements):
            if statement.opcode and statement.code[0] == JMP_INDIRECT:
                if statement.end in self.taken and (rows := list(self._rows_from(number + 1))):
                    self.tables.append(range(number, rows[-1] + 1))

    def _rows_from(self, first: int) -> Iterator[int]:
        cases = set[int | None]()
        for number in range(first, len(self.statements)):
            row = self.statements[number]
            if row.flow != "jump" or not row.is_branch or row.offset in cases:
                return
            cases.add(row.target)
            yield number
