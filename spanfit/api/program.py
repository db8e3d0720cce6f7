"""The API that a compiler calls: build a `Program`, and `assemble` it."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from types import CodeType

from spanfit.api.builder import Builder
from spanfit.api.image import Image
from spanfit.host import pipeline
from spanfit.host.job import Request
from spanfit.host.session import Session
from spanfit.model import collector
from spanfit.model.constraints import TABLE_ENTRY
from spanfit.model.diagnostics import NOWHERE, Where, count, unknown
from spanfit.model.expr import Expr, Symbol, Value
from spanfit.model.sites import Branch
from spanfit.model.target import BranchKind

Label = str | Expr
"""A name, or what `Program.here`, `Program.fresh_label` or `Program.ref` gives."""


class Program:
    """A stream of instructions in which branches name only labels.

    A call that can never be right, such as one with an unknown mnemonic, raises `Error` at once.
    All other faults are raised together by `assemble`. Each message has the file and line of the
    call that caused it.
    """

    def __init__(
        self,
        target: str,
        *,
        config: str | os.PathLike[str] | None = None,
        syntax: str | None = None,
    ) -> None:
        """`syntax` is the front end that reads the text of `asm`. The default is the target's."""
        self._session = Session.shared(config)
        self._builder = Builder(self._session, target, syntax)
        self._unit = self._builder.unit
        self._do = self._builder.do
        self._branches: dict[str | tuple[str, str], Branch] = {}
        self._operands = self._builder.operands
        self._constants: dict[bytes, Symbol] = {}
        self._given_where = NOWHERE
        self._calling: CodeType | None = None
        self._calls: dict[int, Where] = {}
        """The places of the calls from the code `_calling`, by their offset in its byte code."""

    def __repr__(self) -> str:
        return f"<Program for {self._unit.target.name}>"

    # Names

    def label(self, name: Label) -> None:
        """Give this place a name, or a fresh label. Any string will do, and letter case matters."""
        self._builder.label(self._caller(), self._symbol(name))

    def fresh_label(self, hint: str = "label") -> Expr:
        """A label that is like no other, for `label` to place. Messages show the `hint`."""
        return self._builder.fresh_label(hint)

    def function(self, name: Label) -> AbstractContextManager[None]:
        """For a `with` statement, whose body is a function: ELF gets its type and its size."""
        return self._sized(self._caller(), self._symbol(name), "func")

    def object(self, name: Label) -> AbstractContextManager[None]:
        """Like `function`, for data."""
        return self._sized(self._caller(), self._symbol(name), "object")

    def here(self) -> Expr:
        """This place, with no name: something to branch to, or to ask `Image.address` about."""
        self._do(Builder.label, self._caller(), position := Symbol())
        return position

    def cost_label(self, name: str) -> None:
        """Have `Image.costs` count the cycles from here to the next cost label. It emits nothing.

        Its name is apart from those of labels.
        """
        self._do(Builder.cost_label, self._caller(), _checked(name))

    def ref(self, name: str) -> Expr:
        """A name as a value to compute with: `p.ref("end") - p.ref("start")`."""
        return self._symbol(name)

    def define(self, name: Label, value: Label | int) -> None:
        """Name a constant, or an expression."""
        self._do(Builder.define, self._caller(), self._symbol(name), self._value(value))

    def variable(
        self, name: Label, size: int, *, section: str | None = None, align: int | None = None
    ) -> None:
        """Reserve `size` bytes of RAM under a name, and go on where the code left off.

        With no `align`, it has the alignment that the target's instructions need for that size.
        """
        self._do(Builder.variable, self._caller(), self._symbol(name), size, section, align)

    def constant(self, text: str | bytes, *, zero: bool = True) -> Expr:
        """The address of a `string` among the constants. Equal ones share their bytes."""
        where, data = self._caller(), _encoded(text, zero)
        if data not in self._constants:
            self._constants[data] = self._builder.fresh_label("constant")
            self._do(Builder.constant, where, self._constants[data], data)
        return self._constants[data]

    def export(self, *names: str) -> None:
        """Let other objects use these names."""
        self._do(Builder.share, self._caller(), [self._symbol(name) for name in names], True)

    def extern(self, *names: str) -> None:
        """Say that another object defines these names."""
        self._do(Builder.share, self._caller(), [self._symbol(name) for name in names], False)

    def source(self, file: str | None, line: int = 1) -> None:
        """Have messages about what follows point at this line of the compiler's own input.

        In an object for x86, a debugger sees those lines too. With None, messages point at the
        Python line that made the call, as they do at first.
        """
        self._given_where = NOWHERE if file is None else self._builder.source(file, max(line, 0))

    # Code

    def asm(self, text: str, *values: Label | int) -> None:
        """Append one or more lines in the target's assembly syntax.

        Each `{}` in the text stands for one of the `values`, if there are any.
        """
        if not isinstance(text, str):
            raise TypeError(f"asm takes a string, not {text!r}; raw takes bytes")
        where = self._caller()
        if not values:
            return self._builder.asm(where, text, text)
        pieces = text.split("{}")
        if len(pieces) != len(values) + 1:
            message = f"the text has {len(pieces) - 1} of '{{}}', for {count(len(values), 'value')}"
            self._builder.refuse(where, message)
        return self._builder.asm(where, *self._operands.fill(pieces, map(self._value, values)))

    def raw(self, data: bytes, *, field: str | None = None, value: Label | int = 0) -> None:
        """Append machine code. Its last bytes may be a `field`, which gets the `value`.

        The fields are the relocation types of the target's objects.
        """
        code = data if isinstance(data, bytes) else memoryview(data).tobytes()
        if field is None:
            return self._builder.raw(self._caller(), code)
        return self._do(Builder.raw_with_field, self._caller(), code, field, self._value(value))

    def jump(self, target: Label | int, *, form: str | None = None) -> None:
        """Jump to any distance. A `form` stays as given, and is an error if it cannot reach."""
        self._branch(self._caller(), "jmp", target, form)

    def call(self, target: Label | int, *, form: str | None = None) -> None:
        """Call to any distance."""
        self._branch(self._caller(), "call", target, form)

    def branch(self, mnemonic: str, *operands: Label | int) -> None:
        """Branch on a condition to the last operand: `branch("cjne", "a", "#5", "other")`."""
        if len(operands) == 1:
            return self._branch(self._caller(), mnemonic, operands[0], None)
        if not operands:
            raise TypeError("branch takes any operands, and then a target")
        texts = [it if isinstance(it, str) else self._operands.spell(it) for it in operands[:-1]]
        target = self._value(operands[-1])
        self._do(Builder.branch_with_operands, self._caller(), mnemonic.lower(), texts, target)

    def jump_table(self, targets: Iterable[Label | int], *, form: str | None = None) -> int:
        """Append jumps that all have one form, the largest by default. Return their stride."""
        where = self._caller()
        branch = self._look_up(where, "jmp", form)
        chosen = branch.written or branch.kind.forms[-1]
        entry = Branch(branch.kind, written=chosen, pin=TABLE_ENTRY)
        for target in targets:
            self._do(Builder.branch, where, entry, self._value(target))
        return chosen.size

    # Data and placement

    def data(self, size: int, *values: Label | int) -> None:
        """Append numbers or addresses of `size` bytes each, in the target's byte order."""
        self._do(Builder.data, self._caller(), size, list(map(self._value, values)))

    def string(self, text: str | bytes, *, zero: bool = True) -> None:
        """Append text in UTF-8, or bytes, as data. With `zero`, a NUL ends it."""
        self._do(Builder.string, self._caller(), _encoded(text, zero))

    def space(self, size: int | Expr, fill: int | None = 0) -> None:
        """Append `size` bytes of `fill`. With None, skip them and emit nothing."""
        self._do(Builder.space, self._caller(), self._value(size), fill)

    def align(self, boundary: int, fill: int | None = None, *, max_skip: int | None = None) -> None:
        """Pad to a multiple of `boundary`, unless that takes more than `max_skip` bytes.

        With no `fill`, code gets NOPs and data gets zeros.
        """
        self._do(Builder.align, self._caller(), boundary, fill, max_skip)

    def org(self, address: int, fill: int | None = None) -> None:
        """Go on at `address`. With a `fill`, pad up to it; without, start a new block there."""
        self._do(Builder.org, self._caller(), address, fill)

    def section(self, name: str) -> None:
        """Go on at the end of a section. "NAME.anything" is of the same kind as "NAME"."""
        self._do(Builder.section, self._caller(), name)

    @contextmanager
    def _sized(self, where: Where, symbol: Symbol, kind: str) -> Iterator[None]:
        self._do(Builder.begin_sized, where, symbol, kind)
        yield
        self._do(Builder.end_sized, where, symbol)

    def _caller(self) -> Where:
        """The place of the call to the public method that asks."""
        if self._given_where:
            return self._given_where
        frame = sys._getframe(2)
        if frame.f_code is not self._calling:
            self._calling, self._calls = frame.f_code, {}
        where = self._calls.get(frame.f_lasti)
        if where is None:
            where = self._builder.position(frame.f_code.co_filename, frame.f_lineno)
            self._calls[frame.f_lasti] = where
        return where

    def _branch(self, where: Where, mnemonic: str, target: Label | int, form: str | None) -> None:
        key = mnemonic if form is None else (mnemonic, form)
        branch = self._branches.get(key)
        if branch is None:
            branch = self._branches[key] = self._look_up(where, mnemonic.lower(), form)
        symbol = self._unit.names.get(target) if type(target) is str else None
        self._builder.branch(where, branch, symbol or self._value(target))

    def _look_up(self, where: Where, mnemonic: str, form: str | None) -> Branch:
        kinds = self._unit.target.branches
        kind: BranchKind | None = kinds.get(mnemonic)
        owners = [each for each in kinds.values() if kind is None and each.form(mnemonic)]
        if len(owners) == 1 and not owners[0].operand_bytes:
            kind, form = owners[0], mnemonic  # As in `branch("ljmp", ...)`.
        if kind is None or kind.operand_bytes:
            names = {each.name for each in kinds.values()}
            if kind or mnemonic in names:
                self._builder.refuse(where, f"'{mnemonic}' needs its operands before the target")
            self._builder.refuse(where, unknown("branch", mnemonic, names))
        if form is not None and kind.form(form) is None:
            forms = (each.name for each in kind.forms)
            self._builder.refuse(where, unknown(f"form of {kind.name}", form, forms))
        return Branch(kind, written=kind.form(form) if form else None)

    def _symbol(self, name: Label) -> Symbol:
        if type(name) is str and name:
            return self._unit.symbol(name)
        return name if isinstance(name, Symbol) else self._unit.symbol(_checked(name))

    def _value(self, value: Label | int) -> Value:
        if type(value) is str and value:
            return self._unit.symbol(value)
        return value if isinstance(value, (int, Expr)) else self._symbol(value)


def _encoded(text: str | bytes, zero: bool) -> bytes:
    return (text.encode() if isinstance(text, str) else memoryview(text).tobytes()) + b"\0" * zero


def _checked(name: Label) -> str:
    if not isinstance(name, str) or not name:
        raise TypeError(f"a name must be a string that is not empty, not {name!r}")
    return name


def assemble(
    program: Program,
    strategy: str | None = None,
    *,
    origin: int | None = None,
    format: str = "bin",
    explicit: str | None = None,
    pin: str | Iterable[str] = (),
    entry: str | None = None,
    pack: bool = False,
    keep: str | Iterable[str] = (),
) -> Image:
    """Choose every branch, and encode. Raises `Error` with all that is wrong.

    The program is left as it was, so it can be assembled again, or extended.
    """
    if not isinstance(program, Program):
        raise TypeError(f"assemble takes a Program, not {program!r}; for files, use spanfit.link")
    pins = (pin,) if isinstance(pin, str) else tuple(pin)
    request = Request(format, strategy, origin, explicit, pins, entry).packed(pack, keep)
    with collector.paused():  # It makes many objects, and next to no cycles.
        return Image(pipeline.run(program._builder.finish(), program._session, request))
