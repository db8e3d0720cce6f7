"""Carries out `Program`'s calls on a unit.

Each call to LLVM is slow, so text that needs it is encoded in one batch, and later calls wait.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from itertools import compress, repeat
from operator import is_
from typing import Any, NoReturn, TypeVarTuple

from spanfit.api.operands import Operands
from spanfit.host.hooks import Inline, Input
from spanfit.host.registry import blaming
from spanfit.host.session import Session
from spanfit.model.diagnostics import BadInput, Error, Where, unknown
from spanfit.model.editor import label_at
from spanfit.model.expr import Symbol, Value
from spanfit.model.sites import Align, Branch
from spanfit.model.stream import Place, Section, Unit
from spanfit.model.target import SectionKind, data_field

Arguments = TypeVarTuple("Arguments")
_LOOSE_MARKS = 1 << 13
"""Small enough to stay in the cache, and for the allocator to use its memory again."""


class Builder:
    def __init__(self, session: Session, target: str, syntax: str | None) -> None:
        self.unit = Unit(session.target(target))
        self.unit.has_source = False
        self._frontend = session.plugins.frontends.by_name.get(self.unit.target.syntax)
        if syntax is not None:
            self._frontend = session.choose_reader(Input("", b""), target, syntax)[1]
            if self._frontend.inline is None:
                raise Error(f"the syntax '{syntax}' can read only whole files")
        self.operands = Operands(self.unit)
        self._inline: Inline | None = None
        self._held: list[Any] = []
        """Each waiting step, its position and two arguments. Tuples would set off collections."""
        self._shared = cache(Branch)
        self._files: dict[str, Where] = {}
        self._inputs: set[str] = set()
        self._described: dict[Section, Place] = {}

    def position(self, file: str, line: int) -> Where:
        if file not in self._files:
            self._files[file] = self.unit.open_source(file)
        return self._files[file] + line - 1

    def refuse(self, where: Where, message: str) -> NoReturn:
        raise Error([self.unit.diagnostics.describe("error", where, message)])

    def do(
        self,
        step: Callable[[Builder, Where, *Arguments], None],
        where: Where,
        *arguments: *Arguments,
    ) -> None:
        """Run one of the steps below, unless it has to wait behind text."""
        if self._held:
            return self._held.extend((Builder._apply, where, step, arguments))
        try:
            step(self, where, *arguments)
        except BadInput as fault:
            self.unit.diagnostics.report(where, fault)

    def asm(self, where: Where, text: str, shown: str) -> None:
        """`shown` is the text for a listing."""
        if self._frontend and self._frontend.batched:
            self._held += Builder._feed, where, text, shown
        else:
            self.do(Builder._feed, where, text, shown)

    def fresh_label(self, hint: str) -> Symbol:
        return self.unit.private_symbol(f".L{hint}.{len(self.unit.symbols)}")

    def finish(self) -> Unit:
        held, self._held = self._held, []
        if held:
            is_text = map(is_, held[::4], repeat(Builder._feed))
            self._reader().prepare(list(compress(held[2::4], is_text)))
        for step, where, first, second in zip(*[iter(held)] * 4):
            try:
                step(self, where, first, second)
            except BadInput as fault:
                self.unit.diagnostics.report(where, fault)
        if self._inline:
            self._inline.finish()
        self.operands.withdraw()
        self._describe_lines()
        return self.unit

    def source(self, file: str, line: int) -> Where:
        """A position in the compiler's own input, which a debugger is to know of."""
        where = self.position(file, line)
        self._inputs.add(file)
        return where

    def _describe_lines(self) -> None:
        """The code that has come since the last time gets a line table of its own."""
        elf, sources = self.unit.target.elf, self.unit.diagnostics.sources
        if self._inputs and elf and not elf.own_linker:
            from spanfit.model.line_table import LineTable

            def place(where: Where) -> tuple[str, int]:
                file, line = sources.file_and_line(where)
                return (file, line) if file in self._inputs else ("", 0)

            table = LineTable(self.unit)
            table.add_instructions(place, self._described)
            table.write()
            self._described = {each: each.end for each in self.unit.sections}

    # The steps that a program is mostly made of. They do the work of `do` themselves, for speed.

    def label(self, where: Where, symbol: Symbol, _: None = None) -> None:
        if self._held:
            return self._held.extend((Builder.label, where, symbol, None))
        self.unit.label(symbol, where)

    def raw(self, where: Where, code: bytes, _: None = None) -> None:
        if self._held:
            return self._held.extend((Builder.raw, where, code, None))
        section = self.unit.section
        if len(section.raw_marks) > _LOOSE_MARKS:
            section.pack_marks()
        if code:
            section.raw_marks.fromlist([len(section.data), len(section.sites), where, 0])
        try:
            self.unit.emit(code)
        except BadInput as fault:
            self.unit.diagnostics.report(where, fault)

    def branch(self, where: Where, branch: Branch, target: Value) -> None:
        if self._held:
            return self._held.extend((Builder.branch, where, branch, target))
        section = self.unit.section
        if section.type == "nobits":
            return self.do(lambda *_: self.unit.site(branch, target, where), where)  # Refuses it.
        section.implied_marks = True
        section.add_site(branch, target, where)

    # The other steps

    def cost_label(self, where: Where, name: str) -> None:
        self.unit.cost_label(name, where)

    def define(self, where: Where, symbol: Symbol, value: Value) -> None:
        self.unit.equate(symbol, value, where)

    def share(self, where: Where, symbols: list[Symbol], defined_here: bool) -> None:
        for symbol in symbols:
            symbol.link().binding = "global"
            if defined_here:
                self.unit.exports.append((symbol, where))

    def variable(
        self, where: Where, symbol: Symbol, size: int, section: str | None, boundary: int | None
    ) -> None:
        target = self.unit.target
        natural = 1 << size.bit_length() >> 1 if isinstance(size, int) and size > 0 else 1
        with self._aside(where, section or target.variables, "variables"):
            boundary = min(natural, target.natural_alignment) if boundary is None else boundary
            if boundary != 1:
                self.align(where, boundary, None, None)
            self.begin_sized(where, symbol, "object")
            symbol.link().size = size
            self.space(where, size, 0)

    def branch_with_operands(
        self, where: Where, mnemonic: str, operands: Sequence[str], target: Value
    ) -> None:
        read = self.unit.target.read_branch
        if read is None:
            return self._reader().branch(mnemonic, operands, target, where)
        with blaming(f"the target '{self.unit.target.name}'", unless=BadInput):
            kind, code = read(mnemonic, operands)
            if len(code) != kind.operand_bytes:
                raise ValueError(f"'{kind.name}' has {kind.operand_bytes} bytes of operands")
        return self.branch(where, self._shared(kind, code), target)

    def raw_with_field(self, where: Where, code: bytes, name: str, value: Value) -> None:
        machine = self.unit.target.elf
        field = machine and machine.field(name)
        if not field:
            known = [each.name for each in machine.relocations.values()] if machine else []
            raise BadInput(unknown("field", name, known))
        if len(code) < field.size:
            raise BadInput(f"the field '{name}' takes the last {field.size} bytes of the code")
        self.unit.section.mark(where)
        self.unit.emit(code[: -field.size])
        self.unit.field(field, value, where, code=code[-field.size :])

    def begin_sized(self, where: Where, symbol: Symbol, kind: str) -> None:
        self.unit.label(symbol, where)
        symbol.link().type = kind

    def end_sized(self, where: Where, symbol: Symbol) -> None:
        """It ends in its own section, whichever is the current one."""
        if symbol.section:
            symbol.link().size = label_at(symbol.section.end, where) - symbol

    def string(self, where: Where, data: bytes) -> None:
        self.unit.section.mark(where, is_data=True)
        self.unit.emit(data)

    def constant(self, where: Where, symbol: Symbol, data: bytes) -> None:
        with self._aside(where, self.unit.target.constants, "constants"):
            self.unit.label(symbol, where)
            self.string(where, data)

    def data(self, where: Where, size: int, values: list[Value]) -> None:
        if size not in (1, 2, 4, 8):
            raise BadInput(f"data is 1, 2, 4 or 8 bytes wide, not {size!r}")
        self.unit.section.mark(where, is_data=True)
        field = data_field(size)
        for value in values:
            self.unit.field(field, value, where)

    def space(self, where: Where, size: Value, fill: int | None) -> None:
        self.unit.section.mark(where, is_data=True)
        self.unit.space(size, _pattern(fill), where)

    def align(self, where: Where, boundary: int, fill: int | None, max_skip: int | None) -> None:
        unit = self.unit
        usual = unit.target.nops if "x" in unit.section.flags else b"\0"
        unit.section.mark(where, is_data=True)
        unit.align(Align(boundary, _pattern(fill) or usual, max_skip), where)

    def org(self, where: Where, address: int, fill: int | None) -> None:
        if fill is None:
            self.unit.org(address, where)
        else:
            self.space(where, address - self.unit.here(), fill)

    def section(self, where: Where, name: str) -> None:
        unit = self.unit
        latest = next((each for each in reversed(unit.sections) if each.name == name), None)
        unit.section = latest or unit.add_section(name, self._kind_of(name), None, where)

    @contextmanager
    def _aside(self, where: Where, section: str, what: str) -> Iterator[None]:
        """Append to another section for a while."""
        current = self.unit.section
        if not section:
            raise BadInput(f"the target '{self.unit.target.name}' has no section for {what}")
        try:
            self.section(where, section)
            yield
        finally:
            self.unit.section = current

    def _kind_of(self, section: str) -> SectionKind:
        kind = self.unit.target.section_kind(section)
        if kind is None:
            raise BadInput(unknown("section", section, self.unit.target.sections))
        return kind

    def _apply(self, where: Where, step: Callable[..., None], arguments: tuple[Any, ...]) -> None:
        step(self, where, *arguments)

    def _feed(self, where: Where, text: str, shown: str) -> None:
        section = self.unit.section
        self.unit.texts.append((section, len(section.sites), len(section.data), where, shown))
        (self._inline or self._reader()).feed(text, where)

    def _reader(self) -> Inline:
        if self._inline is None:
            if self._frontend is None or self._frontend.inline is None:
                name = self.unit.target.name
                raise BadInput(f"the target '{name}' has no assembly syntax; use raw()")
            self._inline = self._frontend.inline(self.unit)
        return self._inline


def _pattern(fill: int | None) -> bytes | None:
    return None if fill is None else data_field(1).pack(fill, "little")
