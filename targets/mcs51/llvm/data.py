"""Lays out the global variables, and writes the code that starts a program.

Each module's part of the section "code.init" initialises that module's variables. A linker joins
the parts in a row, so each runs into the next, and the one that finds itself last returns.
"""

from __future__ import annotations

from collections.abc import Iterable

from spanfit.frontends.llvm.ir import Global, Variable
from spanfit.frontends.llvm.layout import round_up
from spanfit.model.diagnostics import Where
from spanfit.model.expr import Symbol, Value, combine
from spanfit.model.sites import Align
from spanfit.model.stream import Unit
from spanfit.targets.mcs51.llvm import abi
from spanfit.targets.mcs51.llvm.code import Byte, Code, Direct, known, split
from spanfit.targets.mcs51.llvm.function import Context
from spanfit.targets.mcs51.llvm.writer import Writer
from spanfit.targets.mcs51.registers import REGISTERS

_INIT = "code.init"
_INLINE_BYTES = 4
"""Storing so many takes no more code than their image and a call to copy it."""


def section_of(it: Global, memory: str, usual: str) -> str:
    """A section's name has to start with its memory."""
    return f"{memory}.{it.section.removeprefix(f'{memory}.').lstrip('.') or usual}"


class Data:
    def __init__(self, unit: Unit, context: Context, writer: Writer, where: Where) -> None:
        self._unit, self._writer, self._where = unit, writer, where
        self._layout, self._constants, self._runtime, *_ = context
        self._init = Code(where)
        self._has_null = False

    def start_up(self, main: Symbol, argument_bytes: int) -> None:
        """The reset vector holds only a jump, which leaves room for the interrupt vectors."""
        start, stack = self._runtime.symbol("start"), self._runtime.symbol("stack")
        code = Code(self._where)
        code.jump(start)
        self._writer.section("code.reset")
        self._writer.write(code.ops)

        code = Code(self._where)
        code.emit("mov", Direct(REGISTERS["SP"]), stack - 1)
        code.emit("call", to=self._runtime.symbol("init"))
        code.move(abi.ARGUMENTS, [0] * argument_bytes)
        code.emit("call", to=main)
        code.halt()
        self._writer.section("code.text")
        self._unit.label(start, self._where)
        self._writer.function(start, code.ops)
        self._writer.shared("idata.stack", stack)
        self._unit.space(abi.STACK_BYTES, None, self._where)

    def variables(self, images: Iterable[tuple[Variable, list[Byte]]]) -> None:
        groups: dict[str, list[tuple[Variable, list[Byte]]]] = {}
        for it, image in images:
            if it.space == abi.CODE:
                name = section_of(it, "code", "const")
            else:
                name = section_of(it, "xdata", "bss" if known(image) == 0 else "data")
            groups.setdefault(name, []).append((it, image))
        for name, members in groups.items():
            if name.startswith("code."):
                self._constants_in_code(name, members)
            else:
                self._variables_in_xdata(name, members)

    def fixed_locals(self, symbol: Symbol, size: int, alignment: int) -> None:
        self._xdata("xdata.locals", alignment)
        self._unit.label(symbol, self._where)
        self._unit.space(size, None, self._where)

    def finish(self, stack_depth: int) -> None:
        """`stack_depth` is what the module is known to take of the stack in XDATA."""
        unit, code, end = self._unit, self._init, Symbol()
        if stack_depth:
            code.move(abi.TOP, split(self._xdata_stack(stack_depth), 2))
        # Of weak definitions a linker takes the first, and it defines __stop_ itself.
        first, last = self._runtime.symbol("init"), unit.symbol(f"__stop_{_INIT}")
        first.link().binding = last.link().binding = "weak"
        code.emit("mov", abi.A, combine("!=", end, last))
        code.emit("jnz", to=end)
        code.emit("ret")
        code.label(end)
        code.label(last)
        self._writer.section(_INIT)
        unit.label(first, self._where)
        self._writer.write(code.ops)

    def _xdata_stack(self, depth: int) -> Value:
        """Reserve this module's part, and return where the first module's starts."""
        self._xdata("xdata.stack", 1)
        stack = self._runtime.symbol("xdata_stack")
        self._unit.label(stack, self._where)
        stack.link().binding = "weak"
        self._unit.space(depth + abi.FRAME_ALIGNMENT - 1, None, self._where)
        return stack + abi.FRAME_ALIGNMENT - 1 & -abi.FRAME_ALIGNMENT

    def _constants_in_code(self, name: str, members: list[tuple[Variable, list[Byte]]]) -> None:
        self._writer.section(name)
        for it, image in members:
            self._unit.align(Align(self._alignment(it), b"\0"), it.where)
            self._label(it, len(image))
            self._writer.data(image, it.where)

    def _variables_in_xdata(self, name: str, members: list[tuple[Variable, list[Byte]]]) -> None:
        self._xdata(name, max(self._alignment(it) for it, _ in members))
        start, whole = self._unit.here(self._where), list[Byte]()
        for it, image in members:
            if padding := round_up(len(whole), self._alignment(it)) - len(whole):
                self._unit.space(padding, None, it.where)
            self._label(it, len(image))
            self._unit.space(len(image), None, it.where)
            whole += [*[0] * padding, *image]
        size = split(len(whole), 2)
        if known(whole) != 0 and len(whole) <= _INLINE_BYTES:
            self._init.emit("mov", "dptr", start)
            for index, byte in enumerate(whole):
                if index:
                    self._init.emit("inc", "dptr")
                if not index or byte != whole[index - 1]:
                    self._init.emit("mov", abi.A, byte)
                self._init.emit("movx", "@dptr", abi.A)
        elif known(whole) != 0:
            self._writer.section("code.const")
            source = self._unit.here(self._where)
            self._writer.data(whole, members[0][0].where)
            arguments = [*split(start, 2), *split(source, 2), *size]
            self._init.call(self._runtime.helper("copy_code"), arguments)
        elif whole:
            self._init.call(self._runtime.helper("fill"), [*split(start, 2), 0, *size])

    def _alignment(self, it: Variable) -> int:
        return it.alignment or self._layout.preferred_alignment(it.type)

    def _label(self, it: Variable, size: int) -> None:
        symbol = self._constants.symbol(it.name)
        self._unit.label(symbol, it.where)
        symbol.link().type, symbol.link().size = "object", size

    def _xdata(self, name: str, alignment: int) -> None:
        self._keep_null_free()
        section = self._writer.section(name)
        section.alignment = max(section.alignment, alignment)

    def _keep_null_free(self) -> None:
        """This byte is placed first, so that nothing has the null pointer for its address."""
        if not self._has_null:
            self._has_null = True
            self._writer.shared("xdata.null", self._runtime.symbol("null"))
            self._unit.space(1, None, self._where)
