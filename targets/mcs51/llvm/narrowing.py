"""Gives 16-bit pointers to a module whose data layout is its host's, where that changes nothing.

A front end may have worked out sizes and offsets from the layout, or may keep a wide number in a
pointer. It can have done neither if no pointer is made from a number, and if pointers are stored
only in variables of their own, whose addresses go nowhere.
"""

from __future__ import annotations

import re
from collections.abc import Iterator

from spanfit.frontends.llvm.ir import Array, Module, Pointer, Struct, Type, Value
from spanfit.model.diagnostics import Where
from spanfit.targets.mcs51.llvm import abi, intrinsics, support

_IN_MEMORY = "this has a pointer in an array or a structure, or behind another pointer"
_FROM_NUMBER = "this makes a pointer from a number"
_PASS_VARIABLES = ("lifetime", "dbg", "va_start", "va_end", "va_copy")


def narrowed(layout: str) -> str:
    """Integers keep their alignment, so every size and offset stays as it was."""
    kept = (part for part in layout.split("-") if not re.match(r"p|n\d", part))
    return "-".join([*kept, "p:16:8", "n8:16"])


def obstacles(module: Module) -> Iterator[tuple[Where, str]]:
    """Each place that may rely on the size of a pointer."""
    types = _Types()
    variables = [it for it in module.variables.values() if not support.is_bookkeeping(it)]
    slots: set[str | Value] = {it.name for it in variables if isinstance(it.type, Pointer)}
    for variable in variables:
        if variable.name not in slots and types.hold_pointer(variable.type):
            yield variable.where, _IN_MEMORY
        elif variable.value and (reason := _in_operand(variable.value, slots, types)):
            yield variable.where, reason
    for function in module.functions.values():
        if any(types.hold_pointer(argument.inner) for argument in function.arguments):
            yield function.where, _IN_MEMORY
        for it in function.instructions():
            if _is_slot(it, slots):
                slots.add(it)
        for it in function.instructions():
            if it not in slots and (reason := _in_operation(it, slots, types)):
                yield it.where, reason


class _Types:
    """Named types may be shared so often that each has to be looked at only once."""

    def __init__(self) -> None:
        self._known: dict[Type | None, bool] = {}

    def hold_pointer(self, type: Type | None) -> bool:
        if type not in self._known:
            members = (type.element,) if isinstance(type, Array) else ()
            members_hold = map(
                self.hold_pointer, type.fields if isinstance(type, Struct) else members
            )
            self._known[type] = isinstance(type, Pointer) or any(members_hold)
        return self._known[type]


def _key(value: Value) -> str | Value:
    return value.name if value.op == "global" else value


def _is_slot(it: Value, slots: set[str | Value]) -> bool:
    """Whether it is the address of a local that holds one pointer."""
    if it.op == "alloca":
        return isinstance(it.inner, Pointer) and it.operands[0].number == 1
    return it.op == "bitcast" and _key(it.operands[0]) in slots


def _in_operation(it: Value, slots: set[str | Value], types: _Types) -> str | None:
    operands = it.operands
    if any(types.hold_pointer(each.inner) for each in (it, *it.parameters)):
        return _IN_MEMORY
    if it.op == "inttoptr" and (operands[0].op != "int" or operands[0].number >= abi.MEMORY_BYTES):
        return _FROM_NUMBER
    if it.op in ("load", "store"):
        type = it.type if it.op == "load" else operands[0].type
        if isinstance(type, Pointer) and _key(operands[-1]) in slots:
            operands = operands[:-1]
        elif types.hold_pointer(type):
            return _IN_MEMORY
    elif it.op == "va_arg" or intrinsics.name_of(it) in _PASS_VARIABLES:
        operands = [each for each in operands if _key(each) not in slots]
    return next(filter(None, (_in_operand(each, slots, types) for each in operands)), None)


def _in_operand(value: Value, slots: set[str | Value], types: _Types) -> str | None:
    if _key(value) in slots:
        return _IN_MEMORY
    return None if value.text else _in_operation(value, slots, types)
