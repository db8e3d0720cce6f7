"""The stream: what front ends write and passes read.

Work is proportional to branches, not to instructions. A section is one buffer of fixed bytes and
a few tables that point into it. A site takes no room in the buffer, so a place in a section is a
pair: `offset` fixed bytes and `index` sites come before it. Its address is `offset` plus the
section's start plus the sizes of those sites.
"""

from __future__ import annotations

import zlib
from array import array
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain

from spanfit.model import collector, limits
from spanfit.model.classes import NamedTuple, dataclass, field
from spanfit.model.constraints import KeepAddress, KeepTogether
from spanfit.model.diagnostics import NOWHERE, BadInput, Diagnostics, LimitExceeded, Source, Where
from spanfit.model.expr import Symbol, Value
from spanfit.model.sites import Align, Branch, Site, Space, Varint
from spanfit.model.target import Field, SectionKind, Target

GAP = Space(None)
BLOCK = 2
"""A mark's `is_data` for the bytes of an object, which may be code or data."""


def counts(numbers: Iterable[int] = ()) -> array[int]:
    """One of a section's tables. Python fills an unsigned array three times as fast as a signed."""
    return array("Q", numbers)


class Place(NamedTuple):
    """`index` sites and `offset` fixed bytes into a section. Those of one section sort."""

    section: Section
    index: int  # type: ignore[assignment]
    offset: int


Anchor = Place | Symbol
"""A label marks a place too, and goes with it when sections are joined."""


def place_of(anchor: Anchor) -> Place:
    assert anchor.section is not None
    return Place(anchor.section, anchor.index, anchor.offset)


class Start(NamedTuple):
    """Where a section goes: at `address`, or else after the one before, on a `boundary`.

    A `floating` section is laid out from 0, and gets its address from a linker.
    """

    section: Section
    address: int | None = None
    boundary: int = 1
    floating: bool = False


class Fixup(NamedTuple):
    """A field that holds `value + addend` once addresses are known.

    The addend belongs to the encoding (the -4 of a PC-relative operand), so unlike a constant in
    `value` it pins nothing. A field inside site `i` has `sites=i`, and an offset past the site's.
    """

    offset: int
    sites: int
    field: Field
    value: Value
    where: Where
    addend: int = 0


class Check(NamedTuple):
    """A value that must not be zero in the finished layout."""

    value: Value
    message: str
    where: Where


class Decoded(NamedTuple):
    """A part of an object that was disassembled. It counts as hand-written, and may be misread."""

    lines: range
    """The source positions of its disassembly."""
    part: Where
    is_generated: bool
    """A compiler made the object, though perhaps with inline assembly in it."""


class Mark(NamedTuple):
    """The start of one statement's output."""

    offset: int
    sites: int
    where: Where
    is_data: int


@dataclass(eq=False, slots=True, repr=False)
class Section:
    """`flags` and `type` are spelt as in GNU as. With no `address`, placement gives it one."""

    name: str
    space: str = "code"
    flags: str = "ax"
    type: str = "progbits"
    address: int | None = None
    alignment: int = 1
    entry_size: int = 0
    group: str = ""
    """The signature of its COMDAT group."""
    overwrites: bool = False
    """It may lie on top of other sections, and then its bytes win."""
    where: Where = NOWHERE

    data: bytearray = field(default_factory=bytearray)
    sites: list[Site] = field(default_factory=list)
    site_offsets: array[int] = field(default_factory=counts)
    site_values: list[Value] = field(default_factory=list)
    site_wheres: array[int] = field(default_factory=counts)
    labels: list[Symbol] = field(default_factory=list)
    parts: list[Symbol] = field(default_factory=list)
    """If a linker joined it, a label at the start of each input's part."""
    fixups: list[Fixup] = field(default_factory=list)
    raw_marks: array[int] = field(default_factory=counts)
    """The fields of each `Mark`, one after the other."""
    packed_marks: list[bytes] = field(default_factory=list)
    """The marks before those, if there were enough to be worth compressing."""
    implied_marks: bool = False
    """Some branches have no mark of their own, since the tables of sites say as much."""

    def __repr__(self) -> str:
        return f"Section({self.name!r})"

    @property
    def has_bytes(self) -> bool:
        return self.type != "nobits"

    @property
    def loaded(self) -> bool:
        """Whether it is a part of a finished image. Notes speak only to other tools."""
        return "a" in self.flags and self.type != "note"

    @property
    def empty(self) -> bool:
        return not self.data and not self.sites

    @property
    def describes_code(self) -> bool:
        """Whether it only speaks about the program, as debug and unwinding tables do."""
        return not self.loaded or self.name.startswith((".eh_frame", ".gcc_except_table"))

    @property
    def lead(self) -> Place:
        """The place of the padding that comes before the section's first byte."""
        return Place(self, -1, 0)

    @property
    def start(self) -> Place:
        return Place(self, 0, 0)

    @property
    def end(self) -> Place:
        return Place(self, len(self.sites), len(self.data))

    def mark(self, where: Where, is_data: int = False) -> None:
        self.raw_marks.fromlist([len(self.data), len(self.sites), where, is_data])

    def marks(self) -> Iterator[Mark]:
        earlier = (counts(zlib.decompress(each)) for each in self.packed_marks)
        numbers = chain(chain.from_iterable(earlier), self.raw_marks)
        written = map(Mark, numbers, numbers, numbers, numbers)
        return self._with_branches(written) if self.implied_marks else written

    def _with_branches(self, written: Iterator[Mark]) -> Iterator[Mark]:
        done, marked = 0, None
        for mark in chain(written, [None]):
            stop = mark.sites if mark else len(self.sites)
            for index in range(done, stop):
                offset = self.site_offsets[index]
                if isinstance(self.sites[index], Branch) and (offset, index) != marked:
                    yield Mark(offset, index, self.site_wheres[index], False)
            if mark:
                done, marked = stop, None if mark.is_data else mark[:2]
                yield mark

    def pack_marks(self) -> None:
        """Compress all but the last. Few runs read them, and they are a sixth of the memory."""
        self.packed_marks.append(zlib.compress(self.raw_marks[:-4], 1))
        del self.raw_marks[:-4]

    def add_site(self, site: Site, value: Value, where: Where) -> None:
        self.sites.append(site)
        self.site_offsets.append(len(self.data))
        self.site_values.append(value)
        self.site_wheres.append(where)


class Unit:
    """A whole program or module, with the operations that append to its current `section`.

    They raise `BadInput` for a fault in the statement at hand.
    """

    def __init__(self, target: Target, diagnostics: Diagnostics | None = None) -> None:
        self.target = target
        self.diagnostics = diagnostics or Diagnostics()
        self.sections: list[Section] = []
        self.symbols: list[Symbol] = []
        self.names: dict[str, Symbol] = {}
        self.checks: list[Check] = []
        self.cost_labels: dict[str, Symbol] = {}
        """Their names are apart from all others, so their symbols have none."""
        self.exports: list[tuple[Symbol, Where]] = []
        """The symbols that it promises to define. Other global ones may come from elsewhere."""
        self.memories: dict[str, str] = {}
        """By name, the memory that an equate or an import is an address in, where that is known."""
        self.texts: list[tuple[Section, int, int, Where, str]] = []
        """For each text that a `Program` was given: the start of its code, its position, itself."""
        self.any_case = False
        """Its names match in any letter case, as they do in Intel's assemblers."""
        self.compiled: list[range] = []
        """The source positions of code that a compiler wrote, which counts no bytes."""
        self.decoded: list[Decoded] = []
        self.rigid: dict[Where, str] = {}
        """By the position of its part, why some code could not be disassembled."""
        self.has_source = True
        """It was read from text, whose author may have worked out its addresses."""
        self.switches_modes = False
        """Some of its code is for another mode of the processor than the target's."""
        self.declared: list[KeepAddress | KeepTogether] = []
        """Constraints that a linker knows of, and that the code does not show."""
        self.retained: set[str] = set()
        """The names of the sections that a link script places by address. All in them is a root."""
        self.origins: dict[Symbol, int] = {}
        """If another linker has laid the program out, the address that it gave each part."""
        self.members: list[Symbol] = []
        """The parts that came from libraries. Nobody chose their order, so it may always change."""
        self.image_end: int | None = None
        """An address from here on is another image's, even if this one overflows into it."""
        self.linked = False
        """A linker made it of several modules."""
        self.arrange: Callable[[int, Diagnostics], list[Start]] | None = None
        """A link script's placement from an origin, to be used instead of spanfit's own."""
        self._emitted = 0
        self._spare: list[Symbol] = []
        self.section = self.add_section(*next(iter(target.sections.items())))

    def start_again(self, target: Target, diagnostics: Diagnostics) -> None:
        """Forget all that has been read, for a front end that needs another pass."""
        Unit.__init__(self, target, diagnostics)

    def add_section(
        self, name: str, kind: SectionKind, address: int | None = None, where: Where = NOWHERE
    ) -> Section:
        space = self.target.space(kind.space)
        if address is not None and not 0 <= address <= space.stop:
            raise BadInput(f"{address:#x} is outside {kind.space} memory, 0..{space.stop - 1:#x}")
        section = Section(name, kind.space, kind.flags, kind.type, address, where=where)
        section.alignment = self.target.code_alignment if "x" in kind.flags else 1
        self.sections.append(section)
        return section

    def open_source(self, name: str, lines: Sequence[str] = ()) -> Where:
        """The position of a file's first line. Each later line is one more."""
        return self.diagnostics.sources.add(Source(name, lines))

    def org(self, address: int, where: Where) -> None:
        """Go on at a fixed address, in a new block of the current section."""
        old = self.section
        kind = SectionKind(old.space, old.flags, old.type)
        self.section = self.add_section(old.name, kind, address, where)

    def symbol(self, name: str) -> Symbol:
        symbol = self.names.get(name)
        if symbol is None:
            if not self._spare:
                self._spare = _blank_symbols(min(1 + len(self.symbols) // 4, 1 << 15))
            symbol = self.names[name] = self._spare.pop()
            symbol.name = name
            self.symbols.append(symbol)
        return symbol

    def private_symbol(self, name: str) -> Symbol:
        """A symbol that cannot be looked up, for a name that the source may use again."""
        self.symbols.append(Symbol(name))
        return self.symbols[-1]

    def find(self, name: str) -> Symbol | None:
        """The symbol that a user means by `name`: in another letter case, if none has this one."""
        if name in self.names or not self.any_case:
            return self.names.get(name)
        alike = [symbol for key, symbol in self.names.items() if key.upper() == name.upper()]
        return alike[0] if len(alike) == 1 else None

    def expressions(self) -> Iterator[tuple[Value, Where]]:
        """Every expression in the unit, with the statement that it is in."""
        for section in self.sections:
            yield from zip(section.site_values, section.site_wheres)
            yield from ((fixup.value, fixup.where) for fixup in section.fixups)
        for symbol in self.symbols:
            if symbol.value is not None:
                yield symbol.value, symbol.where
            if symbol.linkage:
                yield symbol.linkage.size, symbol.where
        yield from ((check.value, check.where) for check in self.checks)

    def label(self, symbol: Symbol, where: Where) -> None:
        if symbol.section is not None or symbol.value is not None:
            return self._duplicate(symbol, where)
        section = symbol.section = self.section
        symbol.offset, symbol.index, symbol.where = len(section.data), len(section.sites), where
        section.labels.append(symbol)

    def named_label(self, name: str, where: Where) -> None:
        """`label` and `symbol` in one call, since a tenth of a compiler's lines come here."""
        symbol = self.names.get(name) or self.symbol(name)
        if symbol.section is not None or symbol.value is not None:
            return self._duplicate(symbol, where)
        section = symbol.section = self.section
        symbol.offset, symbol.index, symbol.where = len(section.data), len(section.sites), where
        section.labels.append(symbol)

    def equate(self, symbol: Symbol, value: Value, where: Where) -> None:
        if symbol.defined:
            return self._duplicate(symbol, where)
        symbol.value, symbol.where = value, where

    def here(self, where: Where = NOWHERE) -> Symbol:
        """A label with no name, at the current place."""
        symbol = Symbol()
        section = symbol.section = self.section
        symbol.offset, symbol.index, symbol.where = len(section.data), len(section.sites), where
        section.labels.append(symbol)
        return symbol

    def cost_label(self, name: str, where: Where) -> None:
        if self.section.space != "code" or not self.section.has_bytes:
            raise BadInput(f"a cost label cannot go in '{self.section.name}', which holds no code")
        if first := self.cost_labels.get(name):
            note = (first.where, "the first definition is here")
            message = f"the cost label '{name}' is already defined"
            return self.diagnostics.error(where, message, name, [note])
        self.cost_labels[name] = self.here(where)

    def emit(self, data: bytes) -> None:
        if self.section.type != "nobits":
            self._emitted += len(data)
            if self._emitted > limits.OUTPUT_BYTES:
                self._make_room(0)
            self.section.data += data
        elif any(data):
            raise BadInput(f"'{self.section.name}' only reserves space, and cannot hold this")
        else:
            self.space(len(data), None, NOWHERE)

    def field(
        self, field: Field, value: Value, where: Where, addend: int = 0, code: bytes = b""
    ) -> None:
        """`code` is the instruction that a field with `insert` is a part of."""
        section, code = self.section, code or bytes(field.size)
        if isinstance(value, int) and not field.relative and not field.linked:
            return self.emit(field.pack(value + addend, self.target.byteorder, code))
        if section.type == "nobits":
            self._need_bytes()
        fixup = Fixup(len(section.data), len(section.sites), field, value, where, addend)
        section.fixups.append(fixup)
        section.data += code

    def site(self, site: Site, value: Value, where: Where) -> None:
        """Append a branch or a varint."""
        if self.section.type == "nobits":
            self._need_bytes()
        if isinstance(value, int) and isinstance(site, Varint):
            self.emit(site.encode(value, site.width(value)))
        else:
            self.section.add_site(site, value, where)

    def align(self, site: Align, where: Where) -> None:
        boundary, section = site.boundary, self.section
        if boundary < 1 or boundary & boundary - 1 or boundary > limits.OUTPUT_BYTES:
            raise BadInput(
                f"cannot align to {boundary}: it must be a power of two, "
                f"up to {limits.OUTPUT_BYTES:,}"
            )
        if boundary > 1:
            section.alignment = max(section.alignment, boundary)
            section.add_site(
                site if section.has_bytes else Align(boundary, None, site.max_skip), 0, where
            )

    def space(self, size: Value, fill: bytes | None, where: Where) -> None:
        """Append `size` bytes of the pattern `fill`, or a gap if it is None."""
        if isinstance(size, int) and size < 0:
            raise BadInput(f"cannot reserve {size} bytes")
        if fill is not None and any(fill):
            self._need_bytes()
        if fill is None or not self.section.has_bytes:
            self.section.add_site(GAP, size, where)
        elif isinstance(size, int):
            self._make_room(size)
            self.section.data += repeat(fill, size)
        else:
            self.section.add_site(Space(fill), size, where)

    def check_reserved_space(self) -> None:
        """For a front end that appends instructions without `emit`, and so without its check."""
        for section in (each for each in self.sections if not each.has_bytes):
            if first := next((mark for mark in section.marks() if not mark.is_data), None):
                message = f"'{section.name}' only reserves space, and cannot hold instructions"
                self.diagnostics.error(first.where, message)
                self.diagnostics.check()

    def _need_bytes(self) -> None:
        if not self.section.has_bytes:
            raise BadInput(f"'{self.section.name}' only reserves space, and cannot hold this")

    def _make_room(self, size: int) -> None:
        total = self._emitted + size
        if total > limits.OUTPUT_BYTES:
            raise LimitExceeded(
                f"this makes {total:,} bytes of output, and the limit is {limits.OUTPUT_BYTES:,}"
            )
        self._emitted = total

    def _duplicate(self, symbol: Symbol, where: Where) -> None:
        note = (symbol.where, "the first definition is here")
        self.diagnostics.error(where, f"'{symbol.name}' is already defined", symbol.name, [note])


def _blank_symbols(count: int) -> list[Symbol]:
    """In a batch, which the garbage collector takes for one event.

    Made one by one, a million set off a dozen full collections, each of which visits them all.
    """
    with collector.paused():
        return list(map(Symbol, [""] * count))[::-1]


def repeat(pattern: bytes, size: int) -> bytes:
    """`size` bytes of `pattern`, over and over."""
    return (pattern * -(-size // len(pattern)))[:size]
