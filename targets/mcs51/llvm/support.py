"""Says what the MCS-51 lowering cannot do, before it starts."""

from __future__ import annotations

import re
from collections.abc import Iterator

from spanfit.frontends.llvm.ir import (
    VOID,
    Array,
    Function,
    Global,
    Integer,
    Module,
    Other,
    Pointer,
    Struct,
    Type,
    Value,
    Variable,
)
from spanfit.frontends.llvm.layout import DataLayout
from spanfit.frontends.llvm.tokens import BINARY, CASTS, OPCODES
from spanfit.model import limits
from spanfit.model.diagnostics import BadInput, Where
from spanfit.targets.mcs51.llvm import abi, intrinsics

_KNOWN = (BINARY | CASTS | OPCODES | {"unreachable"}) - {"addrspacecast"}
_FLOATS = re.compile(r"half|bfloat|float|double|\w*fp\d+")
_FLOAT_OPCODES = re.compile(r"f(add|sub|mul|div|rem|neg|cmp|p\w+)|[su]itofp")
_NO_FLOATS = "floating point is not supported"
_NO_VECTORS = "vectors are not supported"
_REFUSED_WORDS = {
    "forwards": "a musttail call cannot hand on variable arguments; pass a va_list",
    "inalloca": "inalloca arguments are not supported",
    "preallocated": "preallocated arguments are not supported",
    "naked": "naked functions are not supported",
    "prefix": "prefix data is not supported",
    "prologue": "prologue data is not supported",
    "thread_local": "thread-local variables are not supported",
    "ifunc": "ifuncs are not supported",
    "appending": "constructors, destructors and appending variables are not supported",
}
_INTERRUPT = re.compile(r'\w+_(intr|signal)cc|"(interrupt|signal)".*')
_OWN_SECTIONS = re.compile(r"(code)?\.*(init|reset)|(?i:.*stack.*)")
_WIDEST = 256
"""A run of bit-fields is one integer, however long. Up to here, a shift's count is one byte."""
_WIDEST_FOR_INTRINSICS = 128
"""Some work at twice the width."""
_X86_64_LIST = Integer(32), Integer(32), Pointer(), Pointer()
_LONGEST_QUOTE = 120


def refusal(function: Function, instruction: Value, reason: object) -> str:
    text = instruction.text.removesuffix(" [")
    text = text if len(text) <= _LONGEST_QUOTE else f"{text[:_LONGEST_QUOTE]}..."
    return f"in function '{function.name}': cannot compile '{text}' for the MCS-51: {reason}"


def refusal_of_variable(variable: Variable, reason: object) -> str:
    return f"cannot compile '@{variable.name}' for the MCS-51: {reason}"


def is_bookkeeping(variable: Variable) -> bool:
    """Whether it only speaks to LLVM, as llvm.used does."""
    return variable.section == "llvm.metadata" or variable.name.endswith(
        ("llvm.used", "llvm.compiler.used")
    )


def faults(module: Module, layout: DataLayout) -> Iterator[tuple[Where, str]]:
    """The first in each function and each variable."""
    checker = _Checker(layout)
    for _, where in module.assembly[:1]:
        yield where, "module-level assembly is not supported for the MCS-51; link it in instead"
    for variable in module.variables.values():
        try:
            checker.variable(variable)
        except BadInput as fault:
            yield variable.where, refusal_of_variable(variable, fault)
    for function in module.functions.values():
        if function.blocks and (found := checker.function(function)):
            yield found


class _Checker:
    """Its methods raise `BadInput`."""

    def __init__(self, layout: DataLayout) -> None:
        self._layout = layout
        self._passed: set[tuple[Type, bool]] = set()
        self._taken = {abi.XDATA: 0, abi.CODE: 0}

    def variable(self, it: Variable) -> None:
        if is_bookkeeping(it):
            return
        _words(it.words)
        self._type(Pointer(it.space))
        if it.value is None:
            return
        if "alias" not in it.words:
            if it.space == abi.SFR:
                raise BadInput("an SFR can be declared, but not defined")
            self._type(it.type, any_width=True)
            if (size := self._taken[it.space] + self._layout.size(it.type)) >= abi.MEMORY_BYTES:
                raise BadInput(
                    f"with it the globals take {size:,} bytes, and the memory has 64 KiB"
                )
            self._taken[it.space] = size
            _placement(it)
        self._constant(it.value)

    def function(self, function: Function) -> tuple[Where, str] | None:
        lists = _lists(function)
        for it in function.instructions():
            try:
                self._instruction(it)
                _use_of_lists(function, it, lists)
            except BadInput as fault:
                return it.where, refusal(function, it, fault)
        try:
            _words(function.words)
            _placement(function)
            for argument in function.arguments:
                self._parameter(argument)
                self._value(argument.type)
            self._result(function.returns)
        except BadInput as fault:
            message = f"cannot compile the function '{function.name}' for the MCS-51: {fault}"
            return function.where, message
        return None

    def _parameter(self, it: Value) -> None:
        _words(it.words)
        if it.inner:
            _alignment(it.number)
            self._layout.size(it.inner)

    def _instruction(self, it: Value) -> None:
        if it.op not in _KNOWN:
            if _FLOAT_OPCODES.fullmatch(it.op):
                raise BadInput(_NO_FLOATS)
            if it.op.endswith(("element", "vector")):
                raise BadInput(_NO_VECTORS)
            raise BadInput(_unknown(it.op))
        _words(it.words)
        name = intrinsics.name_of(it)
        if name in intrinsics.IGNORED:
            return
        self._value(it.type)
        if it.inner:
            self._layout.size(it.inner)
        for operand in it.operands:
            if operand.op == "zero" and it.op == "store":
                self._type(operand.type)
            else:
                self._value(operand.type)
            self._constant(operand)
        if name and name not in intrinsics.LOWERED:
            raise BadInput(f"the intrinsic '{it.operands[-1].name}' is not supported")
        if name and any(_bits(each) > _WIDEST_FOR_INTRINSICS for each in it.operands):
            raise BadInput(f"intrinsics are not supported above i{_WIDEST_FOR_INTRINSICS}")
        if "atomic" in it.words:
            if self._layout.size(it.type if it.op == "load" else it.operands[0].type) > 1:
                raise BadInput("only a single byte can be loaded or stored atomically")
        if it.op == "alloca" and it.inner:
            self._type(it.inner, any_width=True)
            _alignment(it.number)
            if it.type != Pointer(abi.XDATA):
                raise BadInput("locals have to be in address space 0")
        if it.op == "call":
            # With no text and no result, it is only a barrier to LLVM's passes.
            if it.operands[-1].op == "asm" and (it.operands[-1].name.strip() or it.type != VOID):
                raise BadInput("inline assembly is not supported; link it in instead")
            self._result(it.type)
            for parameter in it.parameters:
                self._parameter(parameter)

    def _constant(self, value: Value) -> None:
        if value.op == "other":
            self._type(value.type)
            raise BadInput(f"the constant '{value.name}' is not supported")
        if not value.text:
            if value.op == "addrspacecast":
                raise BadInput(_unknown(value.op))
            for operand in value.operands:
                self._type(operand.type, any_width=True)
                self._constant(operand)

    def _result(self, type: Type) -> None:
        self._value(type)
        if (size := len(self._layout.offsets(type))) > len(abi.ARGUMENTS):
            most = len(abi.ARGUMENTS)
            raise BadInput(f"the result takes {size} bytes, and {most} is the most; use sret")

    def _value(self, type: Type) -> None:
        self._type(type)
        if type != VOID and (size := self._layout.size(type)) > limits.LLVM_VALUE_BYTES:
            most = limits.LLVM_VALUE_BYTES
            raise BadInput(f"a value of {size:,} bytes is over the limit of {most}; use memcpy")

    def _type(self, type: Type, any_width: bool = False) -> None:
        if isinstance(type, Integer):
            if type.bits > _WIDEST and not any_width:
                raise BadInput(f"i{type.bits} is not supported: i{_WIDEST} is the widest")
        elif isinstance(type, Pointer):
            if type.space not in (abi.XDATA, abi.CODE, abi.SFR):
                raise BadInput(
                    f"there is no address space {type.space}: 0 is XDATA, 1 code and 2 the SFRs"
                )
            if (bits := self._layout.bits(type)) != 16:
                raise BadInput(f"pointers of {bits} bits are not supported")
        elif isinstance(type, Other):
            if _FLOATS.fullmatch(type.name):
                raise BadInput(_NO_FLOATS)
            if type != VOID:
                other = f"the type '{type.name}' is not supported"
                raise BadInput(_NO_VECTORS if type.name == "vector" else other)
        elif (type, any_width) not in self._passed:
            assert isinstance(type, (Array, Struct))
            for member in [type.element] if isinstance(type, Array) else type.fields:
                self._type(member, any_width)
            self._passed.add((type, any_width))


def _lists(function: Function) -> set[Value]:
    """The variables that hold a va_list."""
    starts = (it for it in function.instructions() if intrinsics.name_of(it) == "va_start")
    return {_object_of(it.operands[0]) for it in starts}


def _object_of(pointer: Value) -> Value:
    """In code that cannot be reached, a pointer may be made from itself."""
    seen = set()
    while pointer.op in ("bitcast", "getelementptr") and pointer not in seen:
        seen.add(pointer)
        pointer = pointer.operands[0]
    return pointer


def _use_of_lists(function: Function, it: Value, lists: set[Value]) -> None:
    if lists and intrinsics.name_of(it) == "va_start":
        if function.name == "main" or "..." not in function.words:
            raise BadInput("nothing passes variable arguments to this function")
    if (
        it.op == "load"
        and it.type == Integer(32)
        and (owner := _object_of(it.operands[0])) in lists
    ):
        type = owner.inner.element if isinstance(owner.inner, Array) else owner.inner
        if isinstance(type, Struct) and type.fields == _X86_64_LIST:
            raise BadInput("it reads a va_list as x86-64 lays one out; use the instruction va_arg")


def _placement(it: Global) -> None:
    _alignment(it.alignment)
    if _OWN_SECTIONS.fullmatch(it.section):
        raise BadInput(f"the section name '{it.section}' has a meaning of its own to spanfit")


def _alignment(boundary: int) -> None:
    if boundary >= abi.MEMORY_BYTES:
        raise BadInput(f"it is aligned to {boundary:,}, and the memory has 64 KiB")


def _bits(value: Value) -> int:
    return value.type.bits if isinstance(value.type, Integer) else 0


def _unknown(opcode: str) -> str:
    return f"{opcode} is not supported"


def _words(words: set[str] | frozenset[str]) -> None:
    for word in sorted(words):
        if word in _REFUSED_WORDS:
            raise BadInput(_REFUSED_WORDS[word])
        if _INTERRUPT.fullmatch(word):
            raise BadInput("interrupt handlers are not supported; link them in as assembly")
