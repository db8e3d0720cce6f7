"""Moves to code memory the constants that are only ever read, so that they take no RAM.

A pointer does not say which memory it is for. So a constant can move only together with all that
may share a pointer with it, and only if every use of those pointers is in sight, and is a read.

This is Steensgaard's points-to analysis. Pointers that may be copied to each other form a region,
and the pointers that are stored in a region form another, its contents. So an address is followed
through phis, local functions, variables and tables of pointers. A region that meets anything else
escapes, and so do its contents.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable

from spanfit.frontends.llvm.ir import Function, Module, Pointer, Value, Variable
from spanfit.frontends.llvm.layout import DataLayout
from spanfit.targets.mcs51.llvm import abi, intrinsics


def move_to_code(module: Module, layout: DataLayout) -> None:
    """Change the address space of those constants, and of each pointer to them.

    Each gets the word `abi.MOVED`.
    """
    ram, code = Pointer(abi.XDATA), Pointer(abi.CODE)
    if layout.bits(code) != layout.bits(ram) or layout.shape(code) != layout.shape(ram):
        return
    if any("null_pointer_is_valid" in it.words for it in module.functions.values()):
        return  # Then null is an address in RAM, which any pointer may have.
    regions = _Regions(module)
    moved = set()
    for it in module.variables.values():
        if it.space == abi.XDATA and not (region := regions.of(it.name)).needs_ram:
            # Nothing can see its address, so it needs no alignment.
            it.space, it.alignment = abi.CODE, 1
            it.words.add(abi.MOVED)
            moved.add(region)
    for value in regions.values():
        if value.type == ram and regions.of(value) in moved:
            value.type = code


class _Region:
    def __init__(self) -> None:
        self.merged: _Region | None = None
        self.contents: _Region | None = None
        self.needs_ram = False

    def find(self) -> _Region:
        root = self
        while root.merged:
            root = root.merged
        region = self
        while after := region.merged:
            region.merged, region = root, after
        return root

    def inside(self) -> _Region:
        root = self.find()
        root.contents = root.contents or _Region()
        return root.contents

    def join(self, other: _Region) -> None:
        pending = [(self, other)]
        # Ends: a pair is added only when two regions become one.
        while pending:
            kept, gone = (each.find() for each in pending.pop())
            if kept is not gone:
                gone.merged, kept.needs_ram = kept, kept.needs_ram or gone.needs_ram
                if kept.contents and gone.contents:
                    pending.append((kept.contents, gone.contents))
                kept.contents = kept.contents or gone.contents


class _Regions:
    """Of each value, of each global by its name, and of each function's result."""

    def __init__(self, module: Module) -> None:
        self._functions = module.functions
        self._regions: defaultdict[Hashable, _Region] = defaultdict(_Region)
        # To escape is to join this region, which is its own contents.
        self._outside = self._regions[None]
        self._outside.contents, self._outside.needs_ram = self._outside, True
        for variable in module.variables.values():
            self._variable(variable)
        for function in module.functions.values():
            if not function.is_local:
                self._expose(function)
            for argument in function.arguments:
                # A `byval` argument points to a copy.
                self.of(argument).needs_ram |= argument.inner is not None
            for it in function.instructions():
                self._instruction(function, it)

    def of(self, key: Hashable) -> _Region:
        return self._regions[key].find()

    def values(self) -> list[Value]:
        return [key for key in self._regions if isinstance(key, Value)]

    def _escape(self, *keys: Hashable) -> None:
        for key in keys:
            self._outside.join(self.of(key))

    def _join(self, key: Hashable, *values: Value) -> None:
        for value in values:
            self.of(key).join(self._carried(value))

    def _carried(self, value: Value) -> _Region:
        """A value that is not a pointer may hold the bytes of any."""
        return self.of(value) if isinstance(value.type, Pointer) else self._outside

    def _expose(self, function: Function) -> None:
        self._escape(function, *function.arguments)

    def _variable(self, it: Variable) -> None:
        if it.value is not None:
            self._constant(it.value)
        if it.value is None or not it.is_local or it.section or it.space == abi.SFR:
            self._escape(it.name)
        if "constant" not in it.words or "externally_initialized" in it.words:
            self.of(it.name).needs_ram = True
        if it.value is not None and "alias" in it.words:
            self._escape(it.name, it.value)
        elif it.value is not None:
            self._initialise(self.of(it.name).inside(), it.value)

    def _initialise(self, contents: _Region, value: Value) -> None:
        if value.op == "aggregate":
            for member in value.operands:
                self._initialise(contents, member)
        elif value.op != "zero":
            contents.join(self._carried(value))

    def _constant(self, value: Value) -> None:
        """Look at an operand, unless it is an instruction or an argument."""
        if value.op == "global":
            self.of(value).join(self.of(value.name))
            if value.name in self._functions:
                self._escape(value)
                self._expose(self._functions[value.name])
        elif value.operands and not value.text:
            for operand in value.operands:
                self._constant(operand)
            if value.op != "aggregate":
                self._operation(value)

    def _instruction(self, function: Function, it: Value) -> None:
        name = intrinsics.name_of(it)
        callee = self._local_callee(it)
        for operand in it.operands[:-1] if callee else it.operands:
            self._constant(operand)
            if operand.op == "aggregate":
                self._initialise(self._outside, operand)
        if callee:
            self._join(callee, it)
            for formal, actual in zip(callee.arguments, it.operands):
                self._join(formal, actual)
            self._escape(*it.operands[len(callee.arguments) : -1])
        elif it.op == "ret":
            self._join(function, *it.operands)
        elif it.op == "alloca":
            self.of(it).needs_ram = True
        elif it.op in ("load", "store"):
            pointer = it.operands[-1]
            self.of(pointer).needs_ram |= it.op == "store" or it.is_volatile
            self.of(pointer).inside().join(self._carried(it if it.op == "load" else it.operands[0]))
        elif name in ("memcpy", "memmove"):
            to, source, _, volatile = it.operands[:4]
            self.of(to).needs_ram = True
            self.of(source).needs_ram |= bool(volatile.number)
            self.of(to).inside().join(self.of(source).inside())
        elif name not in ("lifetime", "dbg"):
            self._operation(it)

    def _operation(self, it: Value) -> None:
        # An offset from null is a number that is used as an address.
        if it.op in ("getelementptr", "bitcast", "freeze") and it.operands[0].op != "zero":
            self._join(it, it.operands[0])
        elif it.op in ("phi", "icmp"):
            self._join(it, *it.operands)
        elif it.op == "select":
            self._join(it, *it.operands[1:])
        else:
            self._escape(it, *it.operands)

    def _local_callee(self, it: Value) -> Function | None:
        """The function that a call names, if it is this module's and the types agree."""
        if it.op != "call" or it.operands[-1].op != "global":
            return None
        callee = self._functions.get(it.operands[-1].name)
        if callee is None or not callee.is_local:
            return None
        formal = [callee.returns, *(argument.type for argument in callee.arguments)]
        actual = [it.type, *(operand.type for operand in it.operands[:-1])]
        # The copy that a variadic call makes of a `byval` argument is in RAM.
        copies = "..." in callee.words and any(each.inner for each in it.parameters)
        return callee if formal == actual[: len(formal)] and not copies else None
