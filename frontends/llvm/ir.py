"""A module of LLVM IR, with only what a code generator needs of it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

from spanfit.model.diagnostics import NOWHERE, Where


@dataclass(frozen=True, slots=True)
class Integer:
    bits: int


@dataclass(frozen=True, slots=True)
class Pointer:
    space: int = 0


@dataclass(frozen=True, slots=True, eq=False)
class Array:
    count: int
    element: Type


@dataclass(frozen=True, slots=True, eq=False)
class Struct:
    fields: tuple[Type, ...]
    packed: bool = False


@dataclass(frozen=True, slots=True)
class Other:
    """Any other type, by its keyword: "double", "metadata", "opaque", or else "vector"."""

    name: str


Type = Integer | Pointer | Array | Struct | Other
VOID = Other("void")


@dataclass(eq=False, slots=True)
class Value:
    """An instruction, or a constant expression, by its opcode. Or else `op` is one of:

    argument     of a function
    int          the constant `number`, unsigned
    zero         all zeros, which also stands for undef and poison
    string       the constant `data`
    aggregate    an array or structure of the constants `operands`
    global       the address of `name`
    asm          the text `name` of inline assembly, as a call's last operand
    other        a constant that is none of these, with its keyword as `name`

    An instruction that the parser does not know has its opcode, and nothing else.
    """

    op: str
    type: Type = VOID
    operands: list[Value] = field(default_factory=list)
    """As in the text, except that a call has its callee last."""
    name: str = ""
    """Also the predicate of an icmp."""
    number: int = 0
    """Also the alignment of an alloca, or of an argument that is passed by value."""
    data: bytes = b""
    inner: Type | None = None
    """What an alloca reserves, a getelementptr steps over, or a `byval` argument points to."""
    labels: list[str] = field(default_factory=list)
    """Where a terminator goes, a switch's default first; or where each value of a phi is from."""
    words: frozenset[str] = frozenset()
    """Its flags and attributes, such as "volatile". A call with varargs has "...", and one that
    hands on those of its own function also has "forwards"."""
    parameters: tuple[Value, ...] = ()
    """For each operand of a call, an argument that has the attributes which the call gives it."""
    text: str = ""
    where: Where = NOWHERE

    @property
    def is_volatile(self) -> bool:
        """Whether a load or a store has to happen just as it is written."""
        return not self.words.isdisjoint(("volatile", "atomic"))


@dataclass(eq=False)
class Global:
    name: str
    words: set[str]
    """Its linkage, and its other keywords and attributes."""
    where: Where
    section: str = ""
    alignment: int = 0

    @property
    def is_local(self) -> bool:
        return bool(self.words & {"private", "internal"})

    @property
    def is_weak(self) -> bool:
        """Whether another module's definition may take its place."""
        weak = {"weak", "weak_odr", "linkonce", "linkonce_odr", "common", "extern_weak"}
        return bool(self.words & weak)


@dataclass(eq=False)
class Variable(Global):
    """A global variable, or an alias. A declaration has no `value`."""

    type: Type = VOID
    space: int = 0
    value: Value | None = None


@dataclass(eq=False)
class Function(Global):
    """A declaration has no `blocks`. The first block is the entry."""

    returns: Type = VOID
    arguments: list[Value] = field(default_factory=list)
    blocks: dict[str, list[Value]] = field(default_factory=dict)

    def instructions(self) -> Iterator[Value]:
        for block in self.blocks.values():
            yield from block


@dataclass
class Module:
    where: Where
    """The file as a whole."""
    layout: str = ""
    layout_where: Where = NOWHERE
    variables: dict[str, Variable] = field(default_factory=dict)
    functions: dict[str, Function] = field(default_factory=dict)
    assembly: list[tuple[str, Where]] = field(default_factory=list)
    """The lines of `module asm`."""
