"""The things in a section whose size depends on layout.

Each is immutable and shared between the sites that use it. What differs from site to site, the
branch's target or the expression, is the site's `value` in the section's tables.
"""

from __future__ import annotations

from collections.abc import Callable

from spanfit.model.classes import dataclass
from spanfit.model.constraints import Cause
from spanfit.model.diagnostics import BadInput
from spanfit.model.expr import Value
from spanfit.model.line_rows import LineRows, leb128
from spanfit.model.target import BranchKind, Field, Form


@dataclass(frozen=True, slots=True, eq=False)
class Branch:
    """A branch to the site's value."""

    kind: BranchKind
    operands: bytes = b""
    """What comes between the opcode and the target. It is at offset 1 in every form."""
    written: Form | None = None
    """The form that the source names, if it names one."""
    keep: bool = True
    """Whether `written` stands when `--explicit` does not say."""
    pin: Cause | None = None
    """Why it keeps the size of `held`, or else of `written`, whatever `--explicit` says."""
    field: Field | None = None
    """Set if a dynamic linker may redirect the branch: an object then keeps a relocation of this
    type to a global symbol, even to one that is near."""
    held: Form | None = None
    """The form that its source's assembler gives it, if the stream no longer shows which."""

    def stands(self, explicit: str | None) -> bool:
        """Whether `written` is the only form allowed, given `--explicit`."""
        return self.written is not None and (self.keep if explicit is None else explicit == "keep")

    def allowed(self, explicit: str | None) -> tuple[Form, ...]:
        """The forms that it may take unless it is pinned."""
        return (self.written,) if self.written and self.stands(explicit) else self.kind.forms


@dataclass(frozen=True, slots=True)
class Nops:
    """Padding that is safe to run through: the longest NOP as often as it fits, and then one more.

    Padding of more than `jump_above` bytes starts with the first of `jumps` that reaches its end.
    """

    table: tuple[bytes, ...]
    """An instruction of one byte, one of two, and so on."""
    jump_above: int = 0
    jumps: tuple[tuple[bytes, int], ...] = ()
    """Each is an opcode and the size of its displacement, which is signed and little-endian."""

    def __call__(self, size: int) -> bytes:
        for opcode, width in self.jumps if size > self.jump_above else ():
            if 0 <= (rest := size - len(opcode) - width) < 1 << 8 * width - 1:
                return opcode + rest.to_bytes(width, "little") + self.table[0] * rest
        whole, rest = divmod(size, len(self.table))
        return self.table[-1] * whole + (self.table[rest - 1] if rest else b"")


@dataclass(frozen=True, slots=True, eq=False)
class Align:
    """Padding to a multiple of `boundary`, or none if that would take more than `max_skip`.

    `fill` is a pattern, or a function from a size to bytes. None leaves a gap.
    """

    boundary: int
    fill: bytes | Callable[[int], bytes] | None
    max_skip: int | None = None


@dataclass(frozen=True, slots=True)
class Space:
    """As many bytes as the site's value says, of the pattern `fill`. None leaves a gap."""

    fill: bytes | None


@dataclass(frozen=True, slots=True, eq=False)
class Varint:
    """The site's value, in a code whose length depends on it.

    `width(value)` is the least length. `encode(value, width)` must also accept any length that
    `width` returns for a value of greater magnitude, because a site may widen but never narrow.
    """

    name: str
    width: Callable[[int], int]
    encode: Callable[[int, int], bytes]


Site = Branch | Align | Space | Varint | LineRows


def counted_size(site: Site, value: Value) -> int:
    """The size that someone who reads the source would count for a site, before any layout."""
    if isinstance(site, Branch):
        return (site.written or site.kind.assumed or site.kind.forms[0]).size
    return value if isinstance(site, Space) and isinstance(value, int) else 0


def _unsigned(value: int) -> int:
    if value < 0:
        raise BadInput(f"{value} is negative, and an unsigned value is needed here")
    return value


def _advance_width(delta: int) -> int:
    return 1 if delta < 1 << 6 else 2 if delta < 1 << 8 else 3 if delta < 1 << 16 else 5


def _advance(delta: int, width: int) -> bytes:
    if not 0 <= delta < 1 << 32:
        raise BadInput(f"call frame information cannot advance by {delta} bytes")
    if width == 1:
        return bytes([0x40 | delta])
    return bytes([min(width, 4)]) + delta.to_bytes(width - 1, "little")


ULEB128 = Varint(
    "uleb128",
    lambda value: (value.bit_length() + 6) // 7 or 1,
    lambda value, width: leb128(_unsigned(value), width),
)
SLEB128 = Varint("sleb128", lambda value: max(value, ~value).bit_length() // 7 + 1, leb128)
CFA_ADVANCE = Varint("cfa_advance", _advance_width, _advance)
"""DWARF's DW_CFA_advance_loc and its 1, 2 and 4 byte variants, little-endian."""
