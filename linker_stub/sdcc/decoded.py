"""Writes the instructions of a disassembled piece to the stream, and checks that they encode back.

Its disassembly becomes a source of its own, so messages and listings can quote it.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

from spanfit.linker_stub.sdcc import rel
from spanfit.linker_stub.sdcc.disassembly import Disassembly, Statement, Unexplained, operands
from spanfit.linker_stub.sdcc.holds import Hold
from spanfit.model import editor
from spanfit.model.constraints import KeepTogether, Reason
from spanfit.model.diagnostics import Where
from spanfit.model.expr import Symbol, signed
from spanfit.model.sites import Align, Branch
from spanfit.model.stream import Decoded, Unit
from spanfit.targets.mcs51.branches import EXPLICIT
from spanfit.targets.mcs51.decoding import decode
from spanfit.targets.mcs51.sdas.areas import Counter

_SPELLINGS = {"high": "({} >> 8)", "bank": "({} >> 16)"}


@lru_cache(1 << 12)
def _text(code: bytes, offset: int) -> str:
    """Only the text of a branch depends on its offset."""
    instruction = decode(code, offset)
    assert instruction is not None
    return instruction.text


class DecodedPiece:
    """Its fields and the targets of its branches are left to whoever reads the relocations."""

    def __init__(self, unit: Unit, made: rel.Object, code: Disassembly) -> None:
        self.code = code
        self.labels: dict[int, Symbol] = {}
        """By offset, for each place that the object itself leads to."""
        self._unit, self._made, self._section = unit, made, unit.section
        self._relocations = made.contents[code.number].relocations
        self._first_line = unit.diagnostics.sources.upcoming()
        self._make_labels()
        lines = [self._line(statement) for statement in code.statements]
        unit.open_source(f"{made.name} (decoded)", lines)
        positions = range(self._first_line, self._first_line + len(lines))
        unit.decoded.append(Decoded(positions, made.pieces[code.number].where, made.is_compiled))

    def where(self, offset: int) -> Where:
        """The line of the statement that has the byte at `offset`."""
        start = next(at for at in range(offset, -1, -1) if at in self.code.index)
        return self._first_line + self.code.index[start]

    def write(self, holds: Sequence[Hold], keeps_parity: bool) -> None:
        """With `keeps_parity`, the piece is at an even address, and timed code stays as it lies."""
        timed = {hold.first for hold in holds if hold.cause.reason is Reason.TIMING}
        aligned = timed | {0} if timed and keeps_parity else set()
        starts = []
        for number, statement in enumerate(self.code.statements):
            where = self._first_line + number
            if number in aligned:
                self._section.mark(self._section.where, is_data=True)
                self._section.add_site(Align(2, self._unit.target.nops), 0, self._section.where)
            starts.append(self._section.end)
            if statement.offset in self.labels:
                self._unit.label(self.labels[statement.offset], where)
            self._write(statement, where)
        if self.code.end in self.labels:
            self._unit.label(self.labels[self.code.end], self._section.where)
        ends = [*starts[1:], self._section.end]
        for first, last, cause in holds:
            cause = cause._replace(where=self._first_line + first)
            editor.pin(self._section, range(starts[first].index, ends[last].index), cause)
            low, high = (editor.label_at(starts[each]) for each in (first, last))
            self._unit.declared.append(KeepTogether(low, high, cause))

    def check(self) -> None:
        """Raises `Unexplained` unless the stream, in the forms that are written, is the object."""
        section, counter = self._section, Counter()
        encoded, done = rel.Contents(), 0
        fields = {counter.offset(section, each.offset, each.sites) for each in section.fixups}
        for index, (site, offset) in enumerate(zip(section.sites, section.site_offsets)):
            encoded.add(counter.offset(section, done, index), section.data[done:offset])
            done, span = offset, counter.site(section, index)
            if isinstance(site, Branch):
                encoded.add(span.start, self._encode(site, index, span, counter, fields))
        encoded.add(counter.offset(section, done, len(section.sites)), section.data[done:])
        contents = self._made.contents[self.code.number]
        if encoded.runs != contents.runs or fields != contents.relocations.keys():
            raise Unexplained("its instructions do not encode back to the same bytes")

    def _encode(
        self, branch: Branch, index: int, span: range, counter: Counter, fields: set[int]
    ) -> bytes:
        """Add the place of any relocation that its target needs to `fields`."""
        form, target = branch.written or branch.kind.forms[0], self._section.site_values[index]
        _, at = operands(self.code.statements[self.code.index[span.start]])[-1]
        is_relative = form is branch.kind.forms[0] and branch.kind.name != "call"
        if at in self._relocations:
            fields.add(at)
            return form.encode(branch.operands, span.start, span.stop if is_relative else 0)
        assert isinstance(target, int | Symbol)
        goal = target if isinstance(target, int) else counter.label(target)
        return form.encode(branch.operands, span.start, goal)

    def _write(self, statement: Statement, where: Where) -> None:
        unit = self._unit
        self._section.mark(where, is_data=statement.opcode is None)
        if not statement.code:
            unit.space(1, None, where)
        elif not statement.is_branch:
            unit.emit(statement.code)
        else:
            number = int.from_bytes(statement.code[1:])
            target = number if statement.target is None else self.labels[statement.target]
            unit.site(self._branch(statement), target, where)

    def _branch(self, statement: Statement) -> Branch:
        """A form that a person may have chosen stands, as it would in a source."""
        assert statement.opcode is not None
        name, kinds, keep = (
            statement.opcode.name,
            self._unit.target.branches,
            not self._made.is_compiled,
        )
        if name in EXPLICIT:
            kind = kinds[EXPLICIT[name]]
            return Branch(kind, b"", kind.form(name), keep)
        return Branch(
            kinds[statement.opcode.shape[: -len(",rel")]], statement.code[1:-1], None, keep
        )

    def _make_labels(self) -> None:
        """A function with no name gets one from its module and its offset, as in "time$01a4"."""
        code, statements = self.code, self.code.statements
        targets = {each.target for each in statements if each.target is not None}
        functions = {each.target for each in statements if each.flow == "call"}
        if self._made.is_compiled:  # What nothing runs into is then a function too.
            after = [0, *(each.end for each in statements[:-1] if not each.passes)]
            rows = {statements[number].offset for table in code.tables for number in table}
            functions |= set(after) - targets - rows - code.names.keys()
        for offset in sorted(targets | code.taken | {at for at in functions if at is not None}):
            is_function = offset in functions and offset not in code.names
            name = f"{self._made.stem}${offset:04x}" if is_function else f".L{offset:04x}"
            self.labels[offset] = self._unit.private_symbol(name)

    def _line(self, statement: Statement) -> str:
        offset, label = statement.offset, self._name_of(statement.offset)
        if statement.opcode is None:
            text = f".db {self._spell(self._relocations[offset])}" if statement.code else ".even"
        else:
            text = self._instruction(statement)
        return f"{label}{':' if label else ''}\t{text}"

    def _instruction(self, statement: Statement) -> str:
        text = _text(statement.code, statement.offset if statement.is_branch else 0)
        span = range(statement.offset, statement.offset + len(statement.code) + 1)
        if statement.target is None and self._relocations.keys().isdisjoint(span):
            return text
        mnemonic, _, rest = text.partition(" ")
        texts = rest.split(",")
        for position, (name, at) in enumerate(operands(statement)):
            if name in ("rel", "addr11", "addr16") and statement.target is not None:
                texts[position] = self._name_of(statement.target)
            elif at in self._relocations and texts[position].lstrip("#/").startswith("0x"):
                texts[position] = texts[position].partition("0x")[0] + self._spell(
                    self._relocations[at]
                )
        return f"{mnemonic} {','.join(texts)}".rstrip()

    def _name_of(self, offset: int) -> str:
        own = self.labels[offset].name if offset in self.labels else ""
        return self.code.names.get(offset, [own])[-1]

    def _spell(self, relocation: rel.Relocation) -> str:
        kind, base, addend, bit = relocation
        if base == self.code.number:
            text = self._name_of(addend)
        elif base is None:
            text = f"{addend:#x}"
        else:
            text = base if isinstance(base, str) else self._made.pieces[base].name
            text += f"{signed(addend, 16):+}" if addend else ""
        return f"{text}[{bit}]" if kind == rel.BIT else _SPELLINGS.get(kind, "{}").format(text)
