"""Writes an instruction so that LLVM is sure to take it as GNU as would.

Left to itself LLVM refuses some spellings, and gives others another meaning: in its Intel syntax
`pushf` is 16 bits wide in every mode, and `ret` 32 bits in 16-bit code. So each instruction whose
size is implied is written in AT&T syntax with a suffix, and prefixes are added afterwards.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import cache

from spanfit.model.classes import NamedTuple, dataclass, field
from spanfit.model.diagnostics import BadInput
from spanfit.model.patterns import regex
from spanfit.targets.x86.batch import Mode
from spanfit.targets.x86.encoder import Encoding
from spanfit.targets.x86.gnu import registers, validity
from spanfit.targets.x86.gnu.operands import (
    SEGMENTS,
    Operand,
    Part,
    in_att,
    in_intel,
    register_bits,
)

_ON_STACK = "push pop pushf popf pusha popa ret lret retf retn leave enter call lcall"
_IMPLIED = f"{_ON_STACK} jmp ljmp iret lgdt lidt sgdt sidt".replace(" ", "|")
_SPLIT_IMPLIED = regex(f"({_IMPLIED})([wldq]?)").fullmatch
_STEMS = {"retf": "lret", "retn": "ret"}
_WIDTHS = {"w": 16, "l": 32, "d": 32, "q": 64, "word": 16, "dword": 32, "qword": 64}
_SUFFIXES = {16: "w", 32: "l", 64: "q"}
_FAR_POINTERS = {"dword": 16, "fword": 32, "far": 0}

_OPERAND_SIZE, _ADDRESS_SIZE = b"\x66", b"\x67"
_PREFIXES = SEGMENTS | {"lock": b"\xf0", "notrack": b"\x3e"}
_PREFIXES |= dict.fromkeys(("rep", "repe", "repz", "xrelease"), b"\xf3")
_PREFIXES |= dict.fromkeys(("repne", "repnz", "bnd", "xacquire"), b"\xf2")
_LEGACY_PREFIXES = b"".join(_PREFIXES.values()) + _OPERAND_SIZE + _ADDRESS_SIZE
_LONGEST = 15
_REX_BITS = {"w": 8, "r": 4, "x": 2, "b": 1}
_ACCUMULATORS = ("al", "ax", "eax", "rax")
_UNKNOWN_TO_LLVM = {"int1": b"\xf1", "icebp": b"\xf1"}
_EXTENSION = regex(r"mov([sz])x([bwld]?)").fullmatch

PREFIX = "|".join(_PREFIXES) + r"|(?:data|addr)(?:16|32)|rex(?:64|\.[wrxb]+)?"
_PLAIN_MNEMONIC = (
    r"(?!j|loop|x(?:begin|lat)|call|enter|cmpsd|mov[sz]x|v(?:add|mul)|i(?:nt1|cebp|nvlpg$)|bt[crs]?\b"
    r"|mov(?:z[bw]|s[bw])[ \t]|movq?[ \t].*%[c-gs]s\b|mov[ \t].*mm|vp(?:extr|insr)q|vcvtu?si2"
    rf"|l[d-gs]s\b|{validity.STRING}[ \t](?!.*mm)"
    rf"|(?:{_IMPLIED}|{PREFIX})[wld]?\b|pushq\s+\$\d{{10}})[a-z][a-z0-9]*+"
)
_NUMBER, _OFFSET = "(?:0|-?[1-9][0-9]{0,17})", "(?:0|[1-9][0-9]{0,8})"
_WIDE = "(?:[er](?:[a-d]x|[sd]i|[sb]p)|r[89]|r1[0-5])"
_PLAIN_ATT = (
    rf"%(?!r(?:1[6-9]|[23][0-9])|[er]i[pz])[a-z][a-z0-9]*+|\${_NUMBER}|"
    rf"(?:-?{_OFFSET})?\((?:%{_WIDE})?(?:,%{_WIDE}(?:,[1248])?)?\)"
)
_PLAIN_INTEL = (
    rf"{_WIDE}|[a-d][lhx]|r(?:[89]|1[0-5])[dwb]|xmm(?:1[0-5]|[0-9])|{_NUMBER}"
    rf"|(?:(?:BYTE|[DQ]?WORD) PTR )?(?:-?{_OFFSET})?"
    rf"\[{_WIDE}(?:\+{_WIDE}(?:\*[248])?)?(?:[-+]{_OFFSET})?\]"
)


@cache
def is_plain(mode: Mode) -> Callable[[str], object]:
    """The test for an instruction of registers and decimal numbers that needs none of this."""
    if mode.wide_stack or (mode.intel and not mode.naked_registers):
        return lambda text: None
    operands = rf"(?:(?:{_PLAIN_INTEL if mode.intel else _PLAIN_ATT})(?:, ?(?!$)|$))++"
    return re.compile(rf"[ \t]*+{_PLAIN_MNEMONIC}(?:[ \t]++{operands})?").fullmatch


class Template(NamedTuple):
    mode: Mode
    parts: tuple[Part, ...]
    prefix: bytes = b""
    rex: int = 0
    drops_base: bool = False
    """Its base register is there only to get a displacement of the other width."""
    warning: str = ""


def is_branch(mnemonic: str) -> bool:
    implied = _SPLIT_IMPLIED(mnemonic)
    return implied is not None and implied[1].endswith(("jmp", "call"))


def spell(mode: Mode, prefixes: list[str], mnemonic: str, operands: list[Operand]) -> Template:
    """The operands are in the order of the mode's syntax."""
    if re.fullmatch(PREFIX, mnemonic) and not operands:
        prefixes, mnemonic = [*prefixes, mnemonic], ""
    validity.check(mode, prefixes, mnemonic, operands)
    it = _Instruction(mode, mnemonic, mode.intel, list(operands))
    implied = _SPLIT_IMPLIED(mnemonic)
    for prefix in prefixes:
        it.add_prefix(prefix)
    if implied:
        it.state_size(_STEMS.get(implied[1], implied[1]), _WIDTHS.get(implied[2], 0))
    else:
        it.rename()
    return it.template()


def amend(template: Template, encoding: Encoding) -> Encoding:
    """Put in what was kept from the encoder."""
    code, holes = bytearray(encoding.code), encoding.holes
    if template.drops_base and holes:
        code[holes[0].offset - 1] &= 0x3F  # With mod 0, the number of BP means no base.
    if template.rex:
        opcode = len(code) - len(code.lstrip(_LEGACY_PREFIXES))
        if code[opcode:] and code[opcode] >> 4 == 4:
            code[opcode] |= template.rex
        else:
            code.insert(opcode, template.rex)
    code[:0] = template.prefix
    if len(code) > _LONGEST:
        raise BadInput(
            f"this is {len(code):,} bytes long, and an instruction has {_LONGEST} at most"
        )
    growth = len(code) - len(encoding.code)
    moved = [hole._replace(offset=hole.offset + growth) for hole in holes]
    return encoding._replace(code=bytes(code), holes=moved)


def _moves_segment(operands: list[Operand]) -> bool:
    names = [it.register for it in operands]
    return len(names) == 2 and all(names) and bool(SEGMENTS.keys() & names)


def _low_half(register: str) -> str:
    if register_bits(register) != 64:
        return register
    return f"{register}d" if register[1].isdigit() else f"e{register[1:]}"


@dataclass
class _Instruction:
    mode: Mode
    mnemonic: str
    intel: bool
    operands: list[Operand] = field(default_factory=list)
    hints: str = ""
    prefix: bytes = b""
    rex: int = 0
    resized: bool = False
    drops_base: bool = False

    @property
    def other_size(self) -> int:
        """The operand size that the prefix 0x66 selects."""
        return 32 if self.mode.bits == 16 else 16

    def add_prefix(self, word: str) -> None:
        bits = self.mode.bits
        if word.startswith("{"):
            self.hints += word + " "
        elif word in _PREFIXES:
            self.prefix += _PREFIXES[word]
        elif word == f"data{self.other_size}":
            self.prefix += _OPERAND_SIZE * self.resized
            self.resized = True
        elif word == f"addr{16 if bits == 32 else 32}":
            self._change_address_size(int(word[4:]))
        elif word.startswith("rex") and bits == 64:
            letters = "w" if word == "rex64" else word[4:]
            self.rex |= 0x40 | sum(_REX_BITS[letter] for letter in set(letters))
        else:
            raise BadInput(f"there is no prefix '{word}' in {bits}-bit mode", word)

    def state_size(self, stem: str, width: int) -> None:
        """For the instructions whose size follows from the mode, and not from their operands."""
        operands, bits = self.operands, self.mode.bits
        first = operands[0] if operands else Operand("")
        if stem.endswith(("jmp", "call")):
            stem, width = self._branch(stem, first, width)
        elif stem in ("push", "pop"):
            width = width or register_bits(first.register) or _WIDTHS.get(first.size, 0)
            if first.size and first.size not in _WIDTHS:
                raise BadInput(f"'{stem}' cannot take a {first.size}", first.size)
        elif stem.endswith("dt") and first.size == "fword" and bits == 16:
            width = width or 32
        if not width and self.resized:
            width, self.resized = self.other_size, False
        if not width and self.mode.wide_stack and stem in _ON_STACK.split():
            width = 32
        width = width or (min(bits, 32) if stem in ("lret", "lcall", "ljmp", "iret") else bits)
        self.intel, self.mnemonic = False, stem + _SUFFIXES[width]
        if stem in ("enter", "leave"):
            if width not in (bits, self.other_size):
                raise BadInput(f"'{stem}' has no {width}-bit form in {bits}-bit mode")
            self.mnemonic, self.prefix = stem, self.prefix + _OPERAND_SIZE * (width != bits)
            if len(operands) == 2 and (level := operands[1].value):
                operands[1] = operands[1]._replace(value=level._replace(bits=8))
        elif stem == "push" and width == 64 and first.value and first.kind != "memory":
            operands[0] = first._replace(value=first.value._replace(bits=32, signed=True))

    def rename(self) -> None:
        operands, mnemonic = self.operands, self.mnemonic
        if self.resized and any(each.kind == "immediate" for each in operands):
            raise BadInput("give the size in the instruction or its operands, and not as a prefix")
        if mnemonic in _UNKNOWN_TO_LLVM and not operands:
            self.mnemonic, self.prefix = "", self.prefix + _UNKNOWN_TO_LLVM[mnemonic]
        elif mnemonic in ("xlat", "xlatb") and len(operands) <= 1:
            self._table_look_up()
        elif re.fullmatch("v(add|mul)[ps][sd]", mnemonic) and len(operands) == 3:
            self._keep_order()
        elif mnemonic in ("mov", "movq") and _moves_segment(operands):
            self._move_segment()
        elif self.intel:
            self._rename_intel()
        elif re.fullmatch("bt[crs]?", mnemonic) and not any(it.register for it in operands):
            self.mnemonic += _SUFFIXES[min(self.mode.bits, 32)]
        elif mnemonic == "cmpsd" and not operands:
            self.mnemonic = "cmpsl"
        elif (found := _EXTENSION(mnemonic)) and len(operands) == 2:
            source = found[2].replace("d", "l") or "b" * (operands[0].kind == "memory")
            if source and (width := register_bits(operands[1].register)):
                self.mnemonic = f"mov{found[1]}{source}{_SUFFIXES[width]}"

    def template(self) -> Template:
        write = in_intel if self.intel else in_att
        text, parts = self.hints + self.mnemonic, list[Part]()
        for position, operand in enumerate(self.operands):
            text += ", " if position else " "
            if len(self.operands) == 1 and re.fullmatch("l?(jmp|call).", self.mnemonic):
                text += "*"
            for part in write(self._bounded(operand) if operand.kind == "memory" else operand):
                if isinstance(part, str):
                    text += part
                else:
                    parts += (text, part)
                    text = ""
        return Template(
            Mode(self.mode.bits, self.intel),
            (*parts, text),
            _OPERAND_SIZE * self.resized + self.prefix,
            self.rex,
            self.drops_base,
        )

    def _branch(self, stem: str, target: Operand, width: int) -> tuple[str, int]:
        """The mnemonic, with an "l" if it is far, and the width if anything gives it."""
        far = "l" + stem.removeprefix("l")
        if len(self.operands) != 1:
            return far, width
        near_dword = self.mode.bits == 32 or self.mode.wide_stack
        if target.size in _FAR_POINTERS and not (target.size == "dword" and near_dword):
            return far, _FAR_POINTERS[target.size] or width
        if target.size not in ("", "near", *_WIDTHS):
            raise BadInput(f"'{stem}' cannot go through a {target.size}", target.size)
        return stem, width or register_bits(target.register) or _WIDTHS.get(target.size, 0)

    def _rename_intel(self) -> None:
        operands, mnemonic = self.operands, self.mnemonic
        if len(operands) != 2:
            return
        first, second = operands
        if mnemonic == "lea":
            operands[1] = second._replace(size="")
        elif mnemonic == "movsx" and (
            second.size == "dword" or register_bits(second.register) == 32
        ):
            self.mnemonic = "movsxd"
        elif re.fullmatch("mov[sz][bw]", mnemonic) and register_bits(first.register):
            self.mnemonic = mnemonic[:4] + "x"
            operands[1] = second._replace(size="byte" if mnemonic[4] == "b" else "word")
        elif first.kind == "memory" and not first.size and second.kind == "immediate":
            operands[0] = first._replace(size=second.size)

    def _move_segment(self) -> None:
        """With a 64-bit register LLVM adds a REX.W, and the 32-bit form does the same without."""
        self.operands = [
            it._replace(register=_low_half(it.register)) if self.mode.bits == 64 else it
            for it in (reversed(self.operands) if self.intel else self.operands)
        ]
        self.intel, self.mnemonic = False, "mov"

    def _keep_order(self) -> None:
        """LLVM would swap the sources to save a byte, and so change which of two NaNs wins."""
        last = self.operands[2 if self.intel else 0]
        plain = all(registers.fits_vex(it.register) and not it.decorations for it in self.operands)
        if plain and not self.hints and int(last.register[3:]) >= 8:
            self.hints = "{vex3} "

    def _table_look_up(self) -> None:
        """LLVM ignores the operand, which may have a segment and an address size to give."""
        for table in self.operands:
            if not table.base.endswith("bx") or table.value or table.index:
                raise BadInput("the table of 'xlat' is at BX, EBX or RBX")
            self.prefix += SEGMENTS.get(table.override, b"")
            self.prefix += _ADDRESS_SIZE * (table.address_bits != self.mode.bits)
        self.mnemonic, self.operands = "xlatb", []

    def _change_address_size(self, bits: int) -> None:
        for position, it in enumerate(self.operands):
            if it.kind != "memory":
                continue
            if it.address_bits not in (0, bits) or self.mnemonic.startswith("movabs"):
                raise BadInput(f"this is not a {bits}-bit address")
            if it.address_bits:
                return  # The registers bring the prefix with them.
            if it.value and self.mode.bits != 64:
                base, value = "bp" if bits == 16 else "ebp", it.value._replace(number=None)
                self.prefix += SEGMENTS.get(it.override, b"")
                self.operands[position] = it._replace(base=base, value=value, segment="")
                self.drops_base = True
                return
        self.prefix += _ADDRESS_SIZE

    def _bounded(self, it: Operand) -> Operand:
        """Say what its displacement has to fit."""
        if it.value is None:
            return it
        bits = it.address_bits or self.mode.bits
        names = [each.register for each in self.operands if each.register]
        if bits == 16 and it.address_bits and re.match("v(?!er)", self.mnemonic):
            # With a 16-bit address, LLVM does not scale a short EVEX displacement.
            return it._replace(value=it.value._replace(number=None))
        if bits == 64 and not (it.base or it.index):
            moves = re.fullmatch("mov(abs)?[bwlq]?", self.mnemonic)
            if moves and names and names[0] in _ACCUMULATORS:
                return it  # These have a form with a 64-bit address.
        narrow = self.mnemonic.startswith("lea") and names and register_bits(names[0]) < 64
        signed = bits == 64 and not narrow
        return it._replace(value=it.value._replace(bits=min(bits, 32), signed=signed))
