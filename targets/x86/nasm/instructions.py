"""Turns an instruction that is no direct branch into bytes from the encoder, and their fixups."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

from spanfit.model.classes import NamedTuple
from spanfit.model.diagnostics import BadInput, Where
from spanfit.model.expr import Value, signed
from spanfit.model.stream import Fixup, Unit
from spanfit.model.target import Field
from spanfit.targets.x86 import iced
from spanfit.targets.x86.batch import Hole, Mode, placeholder
from spanfit.targets.x86.encoder import Encoding
from spanfit.targets.x86.gnu import fields, registers
from spanfit.targets.x86.gnu.operands import Slot
from spanfit.targets.x86.nasm import mnemonics, spelling
from spanfit.targets.x86.nasm.estimates import Estimates
from spanfit.targets.x86.nasm.linkage import Linkages
from spanfit.targets.x86.nasm.operands import Operand
from spanfit.targets.x86.nasm.spelling import Spelling
from spanfit.targets.x86.nasm.values import Values

Encode = Callable[[Mode, str], bytes | Encoding | None]
"""Gives None if the answer has to wait for the end of the pass."""

_SIGNED_BYTE = Field("data8", 1, -128, 127, "a byte that is sign-extended")
_NOT_YET = b"\x90"
_SMALL = 2
"""A number for which no instruction has a form of its own, as some have for 0 and 1."""


class Instruction(NamedTuple):
    prefixes: tuple[str, ...]
    mnemonic: str
    operands: tuple[Operand, ...]


class Encoded(NamedTuple):
    code: bytes
    fixups: Sequence[Fixup] = ()
    """Their offsets count from the start of the code."""


class _Given(NamedTuple):
    """An operand's value, and the number that the encoder sees. With none, it leaves a hole."""

    value: Value
    number: int | None
    wrt: str = ""
    is_distance: bool = False
    """Layout has yet to give its value, but that is a number, and no address."""
    is_narrowed: bool = False
    """The number only gets the encoder to leave one byte, into which the value then goes."""


class Settings(NamedTuple):
    """What the directives and the options have said about instructions."""

    bits: int
    is_relative: bool = False
    """`default rel`."""
    has_near_conditionals: bool = True
    level: str = "x"
    """That of `-O`."""


class Instructions:
    def __init__(
        self, unit: Unit, values: Values, linkages: Linkages, estimates: Estimates, encode: Encode
    ) -> None:
        self._unit, self._values, self._linkages = unit, values, linkages
        self._estimates, self._encode = estimates, encode

    def encode(self, settings: Settings, it: Instruction, where: Where) -> Encoded:
        given = {
            str(number): self._evaluate(settings, it, each, where)
            for number, each in enumerate(it.operands)
            if each.value
        }
        if it.mnemonic == "int" and [each[:2] for each in given.values()] == [(3, 3)]:
            given["0"] = _Given(3, None)  # It would become `int3`.
        operands = tuple(_shapes(settings, it, given))
        for number, each in enumerate(it.operands):
            if each.kind == "immediate" and each.segment:
                segment = self._values.value(each.segment, where)
                given[f"{number}s"] = _Given(segment, segment if isinstance(segment, int) else None)
        spelt = spelling.spell(settings.bits, it.prefixes, it.mnemonic, operands)
        text, holes = self._text(spelt, given, where)
        found = self._encode(spelt.template.mode, text) if text else b""
        if found is None:
            return Encoded(_NOT_YET)
        encoding = Encoding(found) if isinstance(found, bytes) else found
        if encoding.error:
            raise BadInput(encoding.error)
        plain, encoding = encoding.code, spelling.finish(spelt, settings.bits, encoding)
        pairs = [(_hole_for(encoding, slot), each) for slot, each in enumerate(holes)]
        for number, operand in enumerate(it.operands if settings.bits == 64 else ()):
            if not _has_32_bit_address(operand):
                continue
            address = given[str(number)]
            pairs = [(_unsigned(hole) if each is address else hole, each) for hole, each in pairs]
        for key, value in given.items():
            if value.is_narrowed:
                kind = it.operands[int(key[0])].kind
                offset = len(encoding.code) - _narrow_field(plain, settings.bits, kind)
                pairs.append((Hole(offset, _SIGNED_BYTE, 0, 0), value))
        return self._filled(encoding.code, pairs, where)

    def _evaluate(self, settings: Settings, it: Instruction, each: Operand, where: Where) -> _Given:
        uses = self._values.relative_uses
        value = self._values.value(each.value, where)
        if each.wrt and not isinstance(value, int):
            return _Given(value, None, each.wrt)
        estimate = None
        if not isinstance(value, int):
            is_relative = uses != self._values.relative_uses
            estimate = self._estimates.of(each.value, is_relative, value, where)
            value = estimate.number if estimate and estimate.is_exact else value
        if each.kind == "memory":
            size, is_strict = each.displacement_size, each.displacement_size > 8
            # An EVEX instruction counts a short displacement in vectors, and not in bytes.
            has_byte_form = bool(each.base) and not _may_be_evex(it)
        else:
            size, is_strict = each.size, "strict" in each.words or settings.level == "0"
            has_byte_form = it.mnemonic in spelling.HAS_BYTE_FORM and (
                it.mnemonic == "push" or spelling.operand_width(it.operands) > 8
            )
            if it.mnemonic in spelling.SHIFTS:
                is_strict = bool(size)  # With a size, 1 is a count like any other.
            elif it.mnemonic == "imul" and size == 32:
                is_strict |= spelling.operand_width(it.operands) == 64
        if has_byte_form and size == 8:
            return _Given(value, _SMALL, is_narrowed=True)
        if isinstance(value, int):
            return _Given(value, None if is_strict else value)
        if estimate is None or is_strict:
            return _Given(value, None, is_distance=estimate is not None)
        if has_byte_form and estimate.number == _SMALL:
            return _Given(value, _SMALL, is_narrowed=True)
        return _Given(value, None, "32" if estimate.number >> 32 == 0 else "", is_distance=True)

    def _text(
        self, it: Spelling, given: dict[str, _Given], where: Where
    ) -> tuple[str, list[_Given]]:
        text, holes = "", list[_Given]()
        for part in it.template.parts:
            if isinstance(part, str):
                text += part
            elif part.expression.startswith("="):
                text += part.expression[1:]
            elif (each := given[part.expression]).number is not None and part.number:
                width = it.widths[int(part.expression[0])] * (not part.expression.endswith("s"))
                text += part.number.format(self._cut(each.number, part, width, text, where))
            else:
                assert part.symbol
                text += part.symbol.format(placeholder(len(holes)))
                holes.append(each)
        return text, holes

    def _cut(self, number: int, slot: Slot, width: int, before: str, where: Where) -> int:
        """As in NASM, a number that is too large loses its high bits, with a warning."""
        if width == 64 and before.startswith("movabs"):
            return number
        bits = min(slot.bits or width, 32)
        if not bits:
            return number
        span = 1 << bits - (slot.signed or width == 64)
        if not -span <= number < span:
            self._unit.diagnostics.warning(
                where, f"{number:#x} does not fit {bits} bits, and is cut"
            )
        return signed(number, bits)

    def _filled(self, code: bytes, pairs: list[tuple[Hole, _Given]], where: Where) -> Encoded:
        fixups = []
        for (offset, field, _, addend), (value, _, wrt, *_) in pairs:
            if isinstance(value, int) and not field.relative and wrt in ("", "32"):
                if field is _SIGNED_BYTE and not _is_signed_byte(value):
                    message = f"{value:#x} is taken for {signed(value, 8)}, as a byte is extended"
                    self._unit.diagnostics.warning(where, message)
                value = signed(value, 8) if field is _SIGNED_BYTE else value
                data = self._linkages.cut(value, field.size, where)
                code = code[:offset] + data + code[offset + field.size :]
                continue
            if wrt not in ("", "32"):
                field, value, more = self._linkages.with_respect_to(
                    wrt, field, value, offset, where
                )
                addend += more
            fixups.append(Fixup(offset, 0, field, value, where, addend))
        return Encoded(code, fixups)


def _has_32_bit_address(it: Operand) -> bool:
    return bool(it.value) and registers.general_bits(it.base or it.index) == 32


def _unsigned(hole: Hole) -> Hole:
    """The displacement in an address of 32 bits is not sign-extended."""
    return hole._replace(field=fields.DATA[4]) if hole.field.size == 4 else hole


def _is_signed_byte(number: int) -> bool:
    return any(number in (signed(number, 8), signed(number, 8) % (1 << bits)) for bits in (16, 32))


def _may_be_evex(it: Instruction) -> bool:
    if not it.mnemonic.startswith("v") or it.mnemonic.startswith("ver"):
        return False
    return "{evex}" in it.prefixes or mnemonics.vector_encoding(it.mnemonic, it.operands) == "evex"


def _shapes(settings: Settings, it: Instruction, given: dict[str, _Given]) -> Iterator[Operand]:
    """The operands without their values, and with what those decide."""
    operands = [each._replace(value="x" * bool(each.value), wrt="") for each in it.operands]
    for number, each in enumerate(operands):
        if each.kind == "immediate":
            operands[number] = each._replace(segment="x" * bool(each.segment))
        elif each.kind == "memory":
            operands[number] = _addressed(settings, each, given.get(str(number)))
    if it.mnemonic == "mov" and len(operands) == 2 and operands[1].kind == "immediate":
        if registers.general_bits(operands[0].register) == 64:
            operands = _load(operands[0], operands[1], given["1"], settings.level == "0")
    return iter(operands)


def _addressed(settings: Settings, it: Operand, given: _Given | None) -> Operand:
    """`default rel` is for a label, with no register, and not in FS or GS."""
    is_usual = settings.is_relative and "abs" not in it.words and it.segment not in ("fs", "gs")
    has_label = given is not None and not isinstance(given.value, int) and not given.is_distance
    if (
        settings.bits == 64
        and has_label
        and not (it.base or it.index)
        and it.displacement_size < 64
    ):
        if is_usual or "rel" in it.words:
            return it._replace(words=it.words | {"rel"})
    return it._replace(words=it.words - {"rel"})


def _load(target: Operand, source: Operand, given: _Given, is_plain: bool) -> list[Operand]:
    """`mov rax,2` is `mov eax,2`, and only what may need all 64 bits gets them."""
    if source.size in (8, 16):
        raise BadInput("the sizes of these operands do not match")
    if source.size == 32:
        return [target, source._replace(size=0)]
    is_strict = is_plain or "strict" in source.words
    number = given.value if isinstance(given.value, int) else None
    if not is_strict and (given.wrt == "32" or (number is not None and number >> 32 == 0)):
        return [spelling.in_32_bits(target), source._replace(size=0)]
    if is_strict or number is None or number != signed(number, 32):
        return [target, source._replace(size=64, words=source.words | {"strict"})]
    return [target, source._replace(size=0)]


def _hole_for(encoding: Encoding, slot: int) -> Hole:
    hole = next((each for each in encoding.holes if each.slot == slot), None)
    if hole is None:
        raise BadInput("this instruction needs a constant that is defined before it")
    return hole


def _narrow_field(code: bytes, bits: int, kind: str) -> int:
    """How far from the end the encoder has put the small number that stood for an operand."""
    if kind == "immediate":
        return 1
    iced.require("NASM's syntax")
    from iced_x86 import Decoder, DecoderOptions

    start = int(code.startswith(spelling.WAIT))
    decoder = Decoder(bits, code[start:], DecoderOptions.NO_INVALID_CHECK)
    offsets = decoder.get_constant_offsets(decoder.decode())
    if offsets.displacement_size != 1 or code[start + offsets.displacement_offset] != _SMALL:
        raise BadInput("this instruction cannot have a displacement of one byte", "[")
    return len(code) - start - offsets.displacement_offset
