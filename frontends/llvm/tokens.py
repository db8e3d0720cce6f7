"""Reads the types, constants and instructions of one statement, as LLVM prints them.

llvmlite can walk a module, but does not show an initialiser, a predicate, or what a getelementptr
steps over. The printed text does, it has one spelling for everything, and it has been verified.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import TypeVar

from spanfit.frontends.llvm.ir import VOID, Array, Integer, Other, Pointer, Struct, Type, Value
from spanfit.host import files

T = TypeVar("T")

BINARY = frozenset("add sub mul udiv sdiv urem srem shl lshr ashr and or xor".split())  # noqa: SIM905
CASTS = frozenset("trunc zext sext ptrtoint ptrtoaddr inttoptr bitcast addrspacecast".split())  # noqa: SIM905
_OTHERS = "icmp freeze select store load getelementptr alloca extractvalue insertvalue phi ret br"
OPCODES = frozenset([*_OTHERS.split(), "switch", "call", "va_arg"])

_TOKEN = re.compile(r'[%@$!c]?"[^"]*"|[%@$!#]?[-+\w.$]+|\S')
_TYPE = re.compile(
    r"[%\[{<].*|i\d+|ptr|void|label|metadata|token|opaque|target"
    r"|half|bfloat|float|double|fp128|x86_fp80|ppc_fp128|x86_amx"
)
_ZEROS = ("zeroinitializer", "null", "undef", "poison", "false")
_VALUE = re.compile(
    rf'[-%@!\[{{<\d].*|c".*|{"|".join([*_ZEROS, *BINARY, *CASTS])}|true|none|asm|splat'
    "|getelementptr|blockaddress|dso_local_equivalent|no_cfi|ptrauth|[a-z]+element|shufflevector"
)
_CLOSERS = {"(": ")", "[": "]", "{": "}", "<": ">"}


def unquote(token: str) -> bytes:
    """The bytes of a string, or of a name less its sigil."""
    text = token[token.index('"') + 1 : -1] if token.endswith('"') else token[1:]
    escape = re.compile(rb"\\(\\|[0-9A-Fa-f]{2})")
    return escape.sub(
        lambda it: it[1] if it[1] == b"\\" else bytes([int(it[1], 16)]), files.encode(text)
    )


def name_of(token: str) -> str:
    return unquote(token).decode("utf-8", "surrogateescape") if token[-1] == '"' else token[1:]


class Tokens:
    """`named` gives the type with a name, and `local` the value with one."""

    def __init__(
        self, text: str, named: Callable[[str], Type], local: Callable[[str], Value]
    ) -> None:
        self._pending = ["", *reversed(_TOKEN.findall(text))]
        self._named, self._local = named, local

    # Tokens

    def peek(self) -> str:
        return self._pending[-1]

    def take(self) -> str:
        return self._pending.pop()

    def accept(self, token: str) -> bool:
        return self.peek() == token and bool(self.take())

    def skip(self) -> str:
        """Pass a token, or all of a bracket."""
        token = self.take()
        if token in _CLOSERS:
            while not self.accept(_CLOSERS[token]):
                self.skip()
        return token

    def words(self) -> set[str]:
        """The keywords that come before a type."""
        words = set()
        while not _TYPE.fullmatch(self.peek()):
            words.add(self.skip())
        return words

    def rest(self) -> list[str]:
        return self._pending[:0:-1]

    def after(self, keyword: str) -> str:
        """The token that follows a keyword in the rest of the statement, if it is there."""
        rest = self.rest()
        return rest[rest.index(keyword) + 1] if keyword in rest else ""

    def listed(self, closer: str, item: Callable[[], T]) -> list[T]:
        items = []
        while not self.accept(closer):
            items.append(item())
            self.accept(",")
        return items

    def space(self) -> int:
        """space := ("addrspace" "(" NUMBER ")")?"""
        return int(self.listed(")", self.take)[1]) if self.accept("addrspace") else 0

    # Types and values

    def type(self) -> Type:
        if self.peek() == "<" and self._pending[-2] != "{":
            self.skip()
            return Other("vector")
        token = self.take()
        if token == "ptr":
            return Pointer(self.space())
        if token == "[":
            count, _, element, _ = self.take(), self.take(), self.type(), self.take()
            return Array(int(count), element)
        if token in ("{", "<"):
            packed = token == "<" and self.accept("{")
            return Struct(tuple(self.listed("}", self.type)), packed and self.accept(">"))
        if token == "target":
            self.skip()
        if token[0] == "%":
            return self._named(token)
        return Integer(int(token[1:])) if token[0] == "i" else Other(token)

    def typed(self, parameter: Value | None = None) -> Value:
        """typed := type ATTRIBUTE* value. The attributes go to `parameter`."""
        type = self.type()
        if type == Other("metadata"):
            while self.peek() not in (",", ")"):
                self.skip()
            return Value("other", type, name="metadata")
        while not _VALUE.fullmatch(self.peek()):
            self._attribute(parameter or Value("argument"))
        return self.value(type)

    def value(self, type: Type) -> Value:
        if isinstance(type, Other) and type.name == "vector" and self.peek() == "<":
            return Value("other", type, name=self.skip())
        token = self.take()
        if token[0] == "%":
            local = self._local(token)
            local.type = type
            return local
        if token[0] == "@":
            return Value("global", type, name=name_of(token))
        if isinstance(type, Integer) and re.fullmatch(r"true|-?\d{1,99}", token):
            return Value("int", type, number=1 if token == "true" else int(token) % 2**type.bits)
        if token in _ZEROS:
            return Value("zero", type)
        if token.startswith('c"'):
            return Value("string", type, data=unquote(token))
        if token in ("[", "{", "<"):
            packed = token == "<" and self.accept("{")
            members = self.listed("]" if token == "[" else "}", self.typed)
            if packed:
                self.take()
            return Value("aggregate", type, members)
        if token in BINARY or token in CASTS or token == "getelementptr":
            return self._expression(Value(token, type))
        if self.peek()[:1] in ("(", "@"):
            self.skip()
        return Value("other", type, name=token)

    def _expression(self, value: Value) -> Value:
        """expression := OPCODE FLAG* "(" (type ",")? typed ("," typed)* ("to" type)? ")" """
        while (token := self.take()) != "(":
            if token == "inrange":
                self.skip()
        if value.op == "getelementptr":
            value.inner, _ = self.type(), self.take()
        value.operands = self._operands()
        if self.accept("to"):
            self.type()
        self.take()
        return value

    def _operands(self) -> list[Value]:
        operands = [self.typed()]
        while self.peek() == "," and _TYPE.fullmatch(self._pending[-2]):
            self.take()
            operands.append(self.typed())
        return operands

    def parameter(self) -> Value:
        """parameter := type ATTRIBUTE* NAME? | "..." """
        if self.accept("..."):
            return Value("other", name="...")
        argument = Value("argument", self.type())
        while self.peek() not in (",", ")"):
            self._attribute(argument)
        return argument

    def _attribute(self, argument: Value) -> None:
        token = self.skip()
        argument.words |= {token}
        if token == "byval":
            _, argument.inner, _ = self.take(), self.type(), self.take()
        elif token == "align":
            argument.number = int(self.take())
        elif token[0] == "%":
            argument.name = token

    # Instructions

    def instruction(self) -> Value:
        """instruction := (NAME "=")? OPCODE FLAG* ..."""
        it = Value("")
        if self.peek()[0] == "%":
            it, _ = self._local(self.take()), self.take()
        it.op = self.take()
        if it.op in ("tail", "musttail", "notail"):
            it.op = self.take()
        read = "_binary" if it.op in BINARY else "_cast" if it.op in CASTS else f"_{it.op}"
        if it.op in BINARY or it.op in CASTS or it.op in OPCODES:
            it.words = frozenset(self.words())
            getattr(self, read)(it)
        return it

    def _binary(self, it: Value) -> None:
        left, _ = self.typed(), self.take()
        it.type, it.operands = left.type, [left, self.value(left.type)]

    def _icmp(self, it: Value) -> None:
        self._binary(it)
        (it.name,) = it.words - {"samesign"}
        it.type = Integer(1)

    def _cast(self, it: Value) -> None:
        it.operands, _, it.type = [self.typed()], self.take(), self.type()

    def _freeze(self, it: Value) -> None:
        it.operands = self._operands()
        it.type = it.operands[-1].type

    _select = _freeze

    def _store(self, it: Value) -> None:
        it.operands = self._operands()

    def _load(self, it: Value) -> None:
        it.type, _, it.operands = self.type(), self.take(), self._operands()

    def _va_arg(self, it: Value) -> None:
        it.operands, _, it.type = [self.typed()], self.take(), self.type()

    def _getelementptr(self, it: Value) -> None:
        it.inner, _, it.operands = self.type(), self.take(), self._operands()
        it.type = it.operands[0].type

    def _alloca(self, it: Value) -> None:
        it.inner, it.number = self.type(), int(self.after("align"))
        counted = self.accept(",") and _TYPE.fullmatch(self.peek())
        it.operands = [self.typed() if counted else Value("int", Integer(32), number=1)]
        it.type = Pointer(int(self.after("(")) if self.after("addrspace") else 0)

    def _extractvalue(self, it: Value) -> None:
        """The indices follow the operands, as constants."""
        it.operands = self._operands()
        it.type = it.operands[0].type
        while self.accept(",") and self.peek().isdigit():
            index = int(self.take())
            it.operands.append(Value("int", Integer(32), number=index))
            if it.op == "extractvalue":
                assert isinstance(it.type, (Array, Struct))
                it.type = it.type.element if isinstance(it.type, Array) else it.type.fields[index]

    _insertvalue = _extractvalue

    def _phi(self, it: Value) -> None:
        it.type = self.type()
        while self.accept("["):
            value, _, label, _ = self.value(it.type), self.take(), self.take(), self.take()
            it.operands.append(value)
            it.labels.append(label)
            self.accept(",")

    def _ret(self, it: Value) -> None:
        it.operands = [] if self.peek() == "void" else [self.typed()]

    def _br(self, it: Value) -> None:
        """Also a switch: its operands are what it tests, and then the value of each case."""
        while _TYPE.fullmatch(self.peek()):
            if self.accept("label"):
                it.labels.append(self.take())
            else:
                it.operands.append(self.typed())
            if not self.accept(","):
                self.accept("[")

    _switch = _br

    def _call(self, it: Value) -> None:
        """call := type ("(" type* "..." ")")? value "(" typed* "..."? ")" """
        it.type = self.type()
        if self.peek() == "(":
            it.words |= {self.skip() and "..."}
        if self.accept("asm"):
            while self.peek()[0] != '"':
                self.take()
            callee = Value("asm", VOID, name=name_of(self.take()))
            self.take(), self.take()
        else:
            local = self.peek()[0] == "%"
            callee = self._local(self.take()) if local else self.value(Pointer())
        self.take()
        it.operands = []
        while self.peek() not in (")", "..."):
            it.parameters += (Value("argument"),)
            it.operands.append(self.typed(it.parameters[-1]))
            self.accept(",")
        if self.accept("..."):
            it.words |= {"forwards"}
        it.operands.append(callee)
