"""Lowers a module: its functions, callees first, and then its data."""

from __future__ import annotations

import re
from collections.abc import Iterator

from spanfit.frontends.llvm import process
from spanfit.frontends.llvm.ir import Function, Global, Module, Pointer
from spanfit.frontends.llvm.layout import DataLayout
from spanfit.frontends.llvm.parse import parse
from spanfit.host import files
from spanfit.host.hooks import Input
from spanfit.model.diagnostics import BadInput
from spanfit.model.expr import Symbol
from spanfit.model.sites import Align
from spanfit.model.stream import Unit
from spanfit.targets.mcs51.llvm import (
    abi,
    frame,
    intrinsics,
    narrowing,
    read_only,
    shape,
    support,
    tidy,
)
from spanfit.targets.mcs51.llvm.allocate import allocate
from spanfit.targets.mcs51.llvm.code import Callee, Op
from spanfit.targets.mcs51.llvm.constants import Constants
from spanfit.targets.mcs51.llvm.data import Data, section_of
from spanfit.targets.mcs51.llvm.function import Context, Lowering
from spanfit.targets.mcs51.llvm.runtime import Runtime
from spanfit.targets.mcs51.llvm.writer import Writer


def read(unit: Unit, source: Input) -> None:
    optimize = source.optimize not in (None, "0")
    printed, *optimized = process.ask(source, "text", layout=abi.DATA_LAYOUT, optimize=optimize)
    sources = unit.diagnostics.sources
    first = sources.upcoming() - 1
    try:
        module = parse(printed, source.name, process.text_of(source), sources)
        if DataLayout(module.layout).bits(Pointer()) != 16:
            _narrow(unit, module)
            optimized = optimized and _optimized_again(source, printed, module.layout)
        layout = DataLayout(module.layout)
        for where, message in support.faults(module, layout):
            unit.diagnostics.error(where, message)
        unit.diagnostics.check()
        for text in optimized:
            better = parse(text, f"{source.name} (optimised)", None, sources)
            if fault := next(support.faults(better, layout), None):
                unit.diagnostics.warning(module.where, f"-O is ignored, since after it: {fault[1]}")
            else:
                module = better
        read_only.move_to_code(module, layout)
        _Module(unit, module, layout).lower()
        unit.compiled.append(range(first, sources.upcoming() - 1))
    except RecursionError:
        process.refuse(source, "the types or constants of this module nest too deeply")


def _narrow(unit: Unit, module: Module) -> None:
    if obstacle := next(narrowing.obstacles(module), None):
        unit.diagnostics.error(
            module.layout_where,
            f"this module's pointers have {DataLayout(module.layout).bits(Pointer())} bits, and it "
            f'may rely on that; the MCS-51 needs 16, as in "{abi.DATA_LAYOUT}"',
            notes=[obstacle],
        )
        unit.diagnostics.check()
    module.layout = narrowing.narrowed(module.layout)


def _optimized_again(source: Input, printed: str, layout: str) -> list[str]:
    """LLVM's passes have to know the true size of a pointer."""
    text = re.sub(r'(?m)^target datalayout = ".*"', f'target datalayout = "{layout}"', printed)
    source = source._replace(data=files.encode(text))
    return process.ask(source, "text", layout=layout, optimize=True)[1:]


class _Module:
    def __init__(self, unit: Unit, module: Module, layout: DataLayout) -> None:
        self._unit, self._module = unit, module
        self._constants, self._runtime = Constants(unit, module, layout), Runtime(unit)
        self._callees: dict[str, Callee] = {}
        self._context = Context(
            layout, self._constants, self._runtime, self._callees, module.functions
        )
        self._writer = Writer(unit, self._runtime, module.where)
        self._data = Data(unit, self._context, self._writer, module.where)
        self._locals = Symbol()
        """Closed functions that are never active together share the XDATA that starts here."""
        self._locals_size = self._locals_alignment = 0
        self._stack_depth = 0

    def lower(self) -> None:
        functions = {name: it for name, it in self._module.functions.items() if it.blocks}
        if main := functions.get("main"):
            size = sum(len(self._context.layout.offsets(each.type)) for each in main.arguments)
            self._data.start_up(self._constants.symbol("main"), min(size, len(abi.ARGUMENTS)))
        order = shape.postorder(
            functions, lambda name: filter(functions.__contains__, _calls(functions[name]))
        )
        for name in order:
            self._function(functions[name])
        self._variables()
        if self._locals_alignment:
            self._data.fixed_locals(self._locals, self._locals_size, self._locals_alignment)
        self._data.finish(self._stack_depth)
        # Assembly that calls in here may pass arguments which no function reads.
        self._writer.areas.add(abi.ARGUMENTS[-1].home)
        self._writer.finish()
        self._bind()
        self._unit.diagnostics.check()

    def _function(self, function: Function) -> None:
        symbol = self._constants.symbol(function.name)
        # A callee that is not finished is on a cycle, or else only a linker knows what it is.
        callees = [self._callees.get(name) or Callee(symbol) for name in _calls(function)]
        is_closed = all(callee.is_closed for callee in callees)
        start = max((callee.locals_end for callee in callees if is_closed), default=0)
        lowering = Lowering(function, self._context, self._locals if is_closed else None, start)
        try:
            lowering.run()
            ops, callee = self._finish(lowering, function, callees, is_closed)
        except BadInput as fault:
            return self._unit.diagnostics.report(lowering.code.where, fault)
        if not function.is_weak:
            self._callees[function.name] = callee
        self._writer.section(section_of(function, "code", "text"))
        self._unit.align(Align(function.alignment or 1, b"\0"), function.where)
        self._unit.label(symbol, function.where)
        self._writer.function(symbol, ops)

    def _finish(
        self, lowering: Lowering, function: Function, callees: list[Callee], is_closed: bool
    ) -> tuple[list[Op], Callee]:
        ops, memory = tidy.before_allocation(lowering.code.ops), lowering.memory
        allocate(ops)
        ops = tidy.after_allocation(ops)
        destroys = abi.WORKING.union(*(op.writes for op in ops)) & abi.DESTROYED
        stack = max([abi.HELPER_STACK_BYTES, *(callee.stack for callee in callees)])
        frames = max((callee.frames for callee in callees), default=0)
        room = frame.Frame(ops, 0 if is_closed else memory.end, self._runtime)
        if is_closed and room.is_empty and not memory.grows and stack < abi.STACK_BYTES:
            ops, stack = list(frame.frameless(ops)), stack + abi.RETURN_ADDRESS
        else:
            ops, destroys = list(room.around_code(function.where)), destroys | {abi.R0, abi.R1}
            frames += room.size
            self._stack_depth = max(self._stack_depth, frames)
        if is_closed and memory.alignment:
            self._locals_size = max(self._locals_size, memory.end)
            self._locals_alignment = max(self._locals_alignment, memory.alignment)
        symbol = self._constants.symbol(function.name)
        return ops, Callee(symbol, destroys, is_closed, stack, memory.end, frames)

    def _variables(self) -> None:
        images = []
        for it in self._module.variables.values():
            try:
                if it.value is not None and "alias" in it.words:
                    value = self._constants.number(it.value)
                    self._unit.equate(self._constants.symbol(it.name), value, it.where)
                elif it.value is not None and not support.is_bookkeeping(it):
                    images.append((it, self._constants.image(it.value)))
            except BadInput as fault:
                self._unit.diagnostics.error(it.where, support.refusal_of_variable(it, fault))
        self._data.variables(images)

    def _bind(self) -> None:
        """Tell a linker of each name that the module defines or uses."""
        everything: list[Global] = [*self._module.functions.values()]
        for it in [*everything, *self._module.variables.values()]:
            symbol = self._constants.used(it.name)
            if symbol and not it.is_local:
                symbol.link().binding = "weak" if it.is_weak else "global"
                if "extern_weak" in it.words:
                    self._unit.equate(symbol, 0, it.where)


def _calls(function: Function) -> Iterator[str]:
    """The name of each function that it calls, or "" for a call through a pointer."""
    for it in function.instructions():
        if it.op == "call" and it.operands[-1].op != "asm" and not intrinsics.name_of(it):
            yield it.operands[-1].name if it.operands[-1].op == "global" else ""
