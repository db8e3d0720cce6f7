"""How a target describes itself: as data, which strategies read without knowing the processor."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

from spanfit.model.classes import NamedTuple, dataclass, field
from spanfit.model.diagnostics import BadInput, Diagnostics


@dataclass(frozen=True, slots=True)
class Relative:
    """Reaches `low..high` bytes, both included, from the measuring point."""

    low: int
    high: int

    def holds(self, point: int, target: int) -> bool:
        return self.low <= target - point <= self.high


@dataclass(frozen=True, slots=True)
class SamePage:
    """Reaches the page of `2**bits` bytes that holds the measuring point.

    It is unusable while that point is in the first `margin` bytes of a page.
    """

    bits: int
    margin: int = 0

    def holds(self, point: int, target: int) -> bool:
        return point >> self.bits == target >> self.bits == (point - self.margin) >> self.bits


@dataclass(frozen=True, slots=True)
class Anywhere:
    """Reaches the whole address space."""

    def holds(self, point: int, target: int) -> bool:
        return True


Reach = Relative | SamePage | Anywhere


@dataclass(frozen=True, slots=True)
class Field:
    """A fixed-width place for a value in `low..high`. It holds S + A, or S + A - P if `relative`.

    `name` is unique in its target and is stored in objects. `what` names the field in messages.
    A field that is `linked` is left to a linker: it holds more than that, such as a GOT offset.
    If its bits are mixed with an opcode's, `insert(code, value)` puts the value into its bytes.
    """

    name: str
    size: int
    low: int
    high: int
    what: str = "this field"
    relative: bool = False
    linked: bool = False
    insert: Callable[[bytes, int], bytes] | None = None

    def pack(self, value: int, byteorder: Literal["little", "big"], code: bytes = b"") -> bytes:
        """`code` is what the field's bytes hold so far."""
        if not self.low <= value <= self.high:
            shown = f"{value} ({value:#x})" if value > 9 else value
            raise BadInput(f"{shown} does not fit {self.what}, which holds {self.low}..{self.high}")
        if self.insert is None:
            return (value & (1 << 8 * self.size) - 1).to_bytes(self.size, byteorder)
        packed = self.insert(code, value)
        if len(packed) != self.size:
            raise ValueError(f"the field '{self.name}' has {self.size} bytes, not {len(packed)}")
        return packed


def data_field(size: int) -> Field:
    """Plain data, signed or unsigned."""
    bits = 8 * size
    what = "a byte" if size == 1 else f"{bits} bits"
    return Field(f"data{bits}", size, -(1 << bits - 1), (1 << bits) - 1, what)


@dataclass(frozen=True, slots=True, eq=False)
class Form:
    """One way to encode a branch, as one instruction or several.

    `encode(operands, address, target)` returns `size` bytes; `address` is that of the first.
    The reach is measured from `back` bytes before the form's end. `field`, the form's last
    bytes, is where a linker puts the target.
    """

    name: str
    size: int
    reach: Reach
    encode: Callable[[bytes, int, int], bytes]
    back: int = 0
    field: Field | None = None
    family: str = ""
    """The name under which `spanfit compare` counts it, if that is not its own."""

    def reaches(self, address: int, target: int) -> bool:
        return self.reach.holds(address + self.size - self.back, target)


@dataclass(frozen=True, slots=True, eq=False)
class BranchKind:
    """The forms that do one job, from smallest to largest. The last has the widest reach.

    `assumed` is the form that a conventional assembler gives the mnemonic, and so the size that
    a program which counts bytes has counted. None means the smallest that reaches.
    """

    name: str
    forms: tuple[Form, ...]
    assumed: Form | None = None
    operand_bytes: int = 0

    def __post_init__(self) -> None:
        sizes = [form.size for form in self.forms]
        if not sizes or sizes != sorted(sizes):
            raise ValueError(f"the forms of '{self.name}' must run from smallest to largest")

    def form(self, name: str) -> Form | None:
        return next((form for form in self.forms if form.name == name), None)


Flow = Literal["next", "test", "jump", "call", "return"]
Cycles = int | tuple[int, int]
"""One figure, or for a conditional two: not taken, and taken."""


class Instruction(NamedTuple):
    """One machine instruction. A jump or a call with no `target` computes it as it runs."""

    name: str
    size: int
    flow: Flow
    target: int | None
    text: str
    """As a listing shows it."""


@dataclass(frozen=True, eq=False)
class Timing:
    """`cycles` has each `Instruction.name`. Those of a form follow from what it encodes to.

    `decode(code, address)` returns the instruction that `code` starts with, or None.
    """

    name: str
    summary: str
    cycles: Mapping[str, Cycles]
    decode: Callable[[bytes, int], Instruction | None]


@dataclass(frozen=True, slots=True)
class SectionKind:
    """The attributes that a section gets from its name. See `stream.Section`."""

    space: str = "code"
    flags: str = "ax"
    type: str = "progbits"


@dataclass(frozen=True, slots=True)
class Overlay:
    """An address space that is a view of another: address `n` is in `base + n // per_byte`."""

    host: str
    base: int = 0
    per_byte: int = 1


@dataclass(frozen=True, eq=False)
class ElfMachine:
    """How a target's objects are written: `e_machine`, the class, and the relocation types."""

    number: int
    bits: int
    rela: bool
    relocations: Mapping[int, Field]
    bytes_of: Mapping[int, int] = field(default_factory=dict)
    """The types that take one byte of S + A, each with the bits to shift out first."""
    recorded: int | None = None
    """The type for a value that only the relaxation records can express."""
    own_linker: bool = False
    """Only spanfit links these objects, so they may have sections at fixed addresses."""
    resolve_linked: Callable[[Any], None] | None = None
    """Turns the `linked` fields of a finished program's `Unit` into plain ones."""
    split_fields: Mapping[Field, Callable[..., None]] = field(default_factory=dict)
    """For each field whose bits are mixed with an opcode's, a function that adds plain fixups for
    it, given the unit, the field's place, its value and its position."""
    flags: int = 0
    """`e_flags`."""

    def __post_init__(self) -> None:
        if not self.rela and any(each.insert for each in self.relocations.values()):
            raise ValueError("a field with `insert` has no room for an addend, and needs `rela`")
        if (self.bits, self.rela) not in ((32, False), (32, True), (64, True)):
            raise ValueError("an ELF machine has 32 bits, or else 64 and `rela`")

    def field(self, name: str) -> Field | None:
        return next((each for each in self.relocations.values() if each.name == name), None)


@dataclass(frozen=True, eq=False)
class Target:
    """A processor. Only the first four fields are needed."""

    name: str
    summary: str
    branches: Mapping[str, BranchKind]
    """By mnemonic. `Program.jump` and `Program.call` use "jmp" and "call"."""
    address_bits: int
    byteorder: Literal["little", "big"] = "little"
    nops: Callable[[int], bytes] = bytes
    """So many bytes of padding that is safe to execute."""
    blank: int = 0
    """The byte that a raw binary has where the program puts nothing."""
    spaces: Mapping[str, range] = field(default_factory=dict)
    """The address spaces beside "code", which is the only one that is written out."""
    overlays: Mapping[str, Overlay] = field(default_factory=dict)
    """By space. They are filled in the order of `spaces`, and a host above them all."""
    sections: Mapping[str, SectionKind] = field(default_factory=lambda: {"code": SectionKind()})
    """The well-known sections. A program starts in the first."""
    variables: str = ""
    """The section for `Program.variable`."""
    syntax: str = ""
    """The front end for `Program.asm`, and for a source that no other claims."""
    format: str = "bin"
    """What the command line writes when neither `-f` nor the output's suffix says."""
    elf: ElfMachine | None = None
    idioms: Callable[[], Any] | None = None
    """Returns the target's `Idioms`, which says what its instructions do."""
    lint: Callable[[Any, Diagnostics], None] | None = None
    """Warns of what is odd in a whole program, given its `Unit`."""
    options: Mapping[str, Any] = field(default_factory=dict)
    """Keys of `[target.NAME]`, with their defaults."""
    configure: Callable[[Mapping[str, Any]], Target] | None = None
    """Returns the target for options that differ from the defaults."""
    timing: Timing | None = None
    """For a processor whose instructions take a known time."""
    image: range | None = None
    """The addresses of code memory, if there are more of them than one address can tell apart."""
    constants: str = ""
    """The section for `Program.constant`."""
    code_alignment: int = 1
    """Every instruction starts at a multiple of this, so a form need not encode other targets."""
    natural_alignment: int = 1
    """The most that a variable is aligned to for its size alone."""
    read_branch: Callable[[str, Sequence[str]], tuple[BranchKind, bytes]] | None = None
    """From a mnemonic and its operands as text, the kind and the bytes that its forms get.

    It raises `BadInput` if there is no such branch. Without it, the `syntax` reads the operands.
    """
    addressable: Mapping[str, Mapping[str, range]] = field(default_factory=dict)
    """By the name of a field that holds an address: the memories that it is for, and how much of
    each it can reach."""

    def space(self, name: str) -> range:
        return (
            (self.image or range(1 << self.address_bits)) if name == "code" else self.spaces[name]
        )

    def section_kind(self, name: str) -> SectionKind | None:
        """A section "NAME.anything" is of the same kind as "NAME"."""
        kinds = self.sections.items()
        return next((kind for key, kind in kinds if f"{name}.".startswith(f"{key}.")), None)
