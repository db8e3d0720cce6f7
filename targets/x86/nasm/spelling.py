"""Writes an instruction for the encoder, so that it comes out in the bytes that NASM gives it.

An instruction is first respelt as GNU as would have it. Afterwards, its prefixes are put in NASM's
order, and the few opcodes that the two choose differently are exchanged.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from functools import lru_cache

from spanfit.model.classes import NamedTuple
from spanfit.model.diagnostics import BadInput
from spanfit.model.patterns import regex
from spanfit.targets.x86.batch import Hole, Mode
from spanfit.targets.x86.encoder import Encoding
from spanfit.targets.x86.gnu import operands as gnu
from spanfit.targets.x86.gnu import registers, spelling
from spanfit.targets.x86.gnu.operands import SEGMENTS, Slot
from spanfit.targets.x86.gnu.spelling import Template
from spanfit.targets.x86.nasm import mnemonics
from spanfit.targets.x86.nasm.operands import Operand

_SIZE_WORDS = {0: "", 8: "byte", 16: "word", 32: "dword", 64: "qword", 80: "tbyte"}
_SIZE_WORDS |= {128: "xmmword", 256: "ymmword", 512: "zmmword"}
_SUFFIXES = {16: "w", 32: "l", 64: "q"}
_REPEATS = dict.fromkeys(("rep", "repe", "repz", "xrelease"), b"\xf3")
_REPEATS |= dict.fromkeys(("repne", "repnz", "bnd", "xacquire"), b"\xf2")
_OPERAND_SIZE, _ADDRESS_SIZE, _LOCK, WAIT = b"\x66", b"\x67", b"\xf0", b"\x9b"
_FROM_ENCODER = b"\x66\x67\xf2\xf3"
_ALIASES = {"int01": "int1", "int03": "int3", "ud2a": "ud2", "xlat": "xlatb"}
SHIFTS = ("shl", "shr", "sal", "sar", "rol", "ror", "rcl", "rcr")
ARITHMETIC = ("add", "adc", "sub", "sbb", "and", "or", "xor", "cmp")
HAS_BYTE_FORM = (*ARITHMETIC, "imul", "push")
_AS_WIDE = (*ARITHMETIC, "mov", "movabs", "test", "imul")
"""Their immediate is as wide as their first operand."""
_NEEDS_A_SIZE = {*ARITHMETIC, *SHIFTS, "mov", "test", "inc", "dec", "neg", "not"}
_NEEDS_A_SIZE |= {"mul", "imul", "div", "idiv", "bt", "bts", "btr", "btc", "push", "pop"}
_ONE_ON_THE_STACK = regex(r"fxch|ffree|fu?comp?|f(?:add|mul|subr?|divr?)p").fullmatch
_ON_THE_TOP = regex(r"fu?comip?|fcmov\w+").fullmatch
_TO_EITHER = regex(r"f(?:add|mul|subr?|divr?)").fullmatch
_TAKES_ANY_REGISTER = regex(r"v?(?:movmskp[sd]|p(?:extr|insr|broadcast)[bw]|pextrd)").fullmatch
_HAS_REP = regex(r"xcrypt...|xsha1|xsha256|montmul").fullmatch
_KEEP_REX_W = ("movmskps", "movmskpd", "pextrw", "pinsrw")
_TOP, _NEXT = (Operand("register", f"st({number})") for number in (0, 1))
_WITH_OFFSET = {0x8A: 0xA0, 0x8B: 0xA1, 0x88: 0xA2, 0x89: 0xA3}
"""The moves of the accumulator that need no ModR/M byte, by the opcode of those that have one."""


class Spelling(NamedTuple):
    template: Template
    """The expression of each of its slots is the number of an operand, and "s" for a segment."""
    prefix: bytes
    """Those that come before the prefixes for sizes."""
    has_vectors: bool
    """If so, 0x66 is a part of its opcode."""
    is_unsized: bool
    """It needs no prefix for the size of its operands, whatever they are."""
    ends_elision: bool
    """It has `xrelease`, which works only on a `mov` that has a ModR/M byte."""
    names_top_twice: bool
    """The encoder is given `st1,st0`, since for `st0,st0` it chooses the other opcode."""
    recode: Callable[[bytes], bytes] | None
    """Gives the other of two encodings that do the same, if NASM chooses that one."""
    widths: tuple[int, ...]
    """For each operand that is an immediate, the bits that it has to fit if that is known."""


def operand_width(operands: Sequence[Operand]) -> int:
    first = operands[0]
    return registers.general_bits(first.register) or first.size


def in_32_bits(it: Operand) -> Operand:
    """The general register of 32 bits that has the same number."""
    if numbered := re.match(r"r\d+", it.register):
        return it._replace(register=f"{numbered[0]}d")
    stem = it.register.lstrip("er").removesuffix("l")
    return it._replace(register="e" + stem.ljust(2, "x"))


@lru_cache(1 << 14)
def spell(
    bits: int, prefixes: tuple[str, ...], mnemonic: str, operands: tuple[Operand, ...]
) -> Spelling:
    """Of an operand's value, it matters only whether there is one."""
    it = _Instruction(bits, _ALIASES.get(mnemonic, mnemonic), list(operands))
    segments = [*prefixes, *(each.segment for each in operands if each.kind == "memory")]
    prefix = next((_REPEATS[word] for word in prefixes if word in _REPEATS), b"")
    prefix = b"" if _HAS_REP(mnemonic) else prefix
    prefix += _LOCK * ("lock" in prefixes)
    if len(overrides := [SEGMENTS[word] for word in segments if word in SEGMENTS]) > 1:
        raise BadInput("an instruction can name one segment at most")
    prefix += b"".join(overrides)
    it.read_size_prefixes(prefixes)
    it.settle_sizes()
    it.check_sizes()
    it.respell()
    names = [each.register for each in operands]
    moves_segment = mnemonic == "mov" and bool(SEGMENTS.keys() & names)
    is_unsized = moves_segment and not registers.general_bits(names[0])
    has_vectors = any("mm" in name for name in names) or mnemonic == "adcx"
    widths = tuple(it.immediate_width() * (each.kind == "immediate") for each in operands)
    traits = has_vectors, is_unsized, "xrelease" in prefixes, it.names_top_twice
    return Spelling(it.template(), prefix, *traits, _recoding(mnemonic, operands), widths)


def finish(it: Spelling, bits: int, encoding: Encoding) -> Encoding:
    if it.template.prefix or it.template.rex or it.template.drops_base:
        encoding = spelling.amend(it.template, encoding)
    if it.names_top_twice:
        encoding = encoding._replace(code=encoding.code[:-1] + bytes([encoding.code[-1] - 1]))
    if it.recode:
        encoding = encoding._replace(code=it.recode(encoding.code))
    code = encoding.code
    if not it.prefix and code[:1] not in _FROM_ENCODER:
        return encoding
    # `fstsw` and its like are a `wait` and another instruction, to which the prefixes belong.
    before, wait, after = code.partition(WAIT)
    if before.strip(_FROM_ENCODER):
        before, wait, after = code, b"", b""
    rest = (before + after).lstrip(_FROM_ENCODER)
    given = (before + after).removesuffix(rest)
    if it.template.drops_base and rest[0] in _WITH_OFFSET and rest[1] in (5, 6):
        rest = bytes([_WITH_OFFSET[rest[0]]]) + rest[2:]
    elif it.ends_elision and rest[:1] in (b"\xa2", b"\xa3") and bits < 64:
        is_16_bits = (bits == 16) != (_ADDRESS_SIZE in given)
        rest = bytes([0x88 | rest[0] & 1, 6 if is_16_bits else 5]) + rest[1:]
    size = _OPERAND_SIZE * (_OPERAND_SIZE in given and not it.is_unsized)
    address = _ADDRESS_SIZE * (_ADDRESS_SIZE in given)
    sizes = address + size if it.has_vectors else size + address
    new = wait + it.prefix + sizes + given.translate(None, _OPERAND_SIZE + _ADDRESS_SIZE) + rest
    holes: list[Hole] = [
        it._replace(offset=it.offset + len(new) - len(code)) for it in encoding.holes
    ]
    return encoding._replace(code=new, holes=holes)


def _recoding(mnemonic: str, operands: Sequence[Operand]) -> Callable[[bytes], bytes] | None:
    if mnemonic == "vmovq" and any(each.kind == "memory" for each in operands):
        return _as_wide_vmovd
    if len(operands) == 4 and all(each.register for each in operands):
        return _with_sources_exchanged if mnemonic.startswith(("vfm", "vfnm", "vpperm")) else None
    return None


def _with_sources_exchanged(code: bytes) -> bytes:
    """In FMA4 and XOP, the bit W says which of the last two sources is in the last byte."""
    escape, extensions, rest, opcode, modrm, last = code[-6:]
    register = modrm & 7 | (0 if extensions & 0x20 else 8)
    extensions = extensions & ~0x20 | (0 if last & 0x80 else 0x20)
    modrm = modrm & ~7 | last >> 4 & 7
    return code[:-6] + bytes([escape, extensions, rest ^ 0x80, opcode, modrm, register << 4])


def _as_wide_vmovd(code: bytes) -> bytes:
    """With EVEX, NASM writes `vmovq` as a `vmovd` of 64 bits, which does the same."""
    start = len(code) - len(code.lstrip(_ADDRESS_SIZE))
    if code[start] != 0x62 or code[start + 4] not in (0x7E, 0xD6):
        return code
    new = bytearray(code)
    is_load = code[start + 2] & 3 == 2
    new[start + 2] = code[start + 2] & ~3 | 1
    new[start + 4] = 0x6E if is_load else 0x7E
    return bytes(new)


class _Instruction:
    def __init__(self, bits: int, mnemonic: str, operands: list[Operand]) -> None:
        self._bits, self._mnemonic, self._operands = bits, mnemonic, operands
        self._numbers = list(range(len(operands)))
        """Where each operand stood in the source."""
        self._prefixes: list[str] = []
        self.names_top_twice = False

    def read_size_prefixes(self, prefixes: Sequence[str]) -> None:
        """One that names the size which the mode has anyway adds nothing."""
        bits, words = self._bits, [*prefixes]
        for it in self._operands:
            words += it.words & {"a16", "a32", "a64"}
            if it.displacement_size > 8 and not (it.base or it.index or bits == 64):
                words.append(f"a{it.displacement_size}")
        for word in dict.fromkeys(words):
            if word == "o64":
                self._prefixes.append("rex64")
            elif word in ("o16", "o32") and int(word[1:]) != min(bits, 32):
                self._prefixes.append(f"data{word[1:]}")
            elif word in ("a16", "a32", "a64") and int(word[1:]) != bits:
                self._prefixes.append(f"addr{word[1:]}")
            elif word.startswith("{"):
                self._prefixes.append(word)

    def settle_sizes(self) -> None:
        """A size in front of an immediate is that of the memory, if the memory has none."""
        operands, mnemonic = self._operands, self._mnemonic
        if mnemonic in ("movzx", "movsx") and len(operands) == 2 and operands[1].kind == "memory":
            if not operands[1].size and operand_width(operands) != 16:
                raise _no_size()
            operands[1] = operands[1]._replace(size=operands[1].size or 8)
        if mnemonic.endswith(("cvtsi2ss", "cvtsi2sd")) and operands and not operands[-1].register:
            operands[-1] = operands[-1]._replace(size=operands[-1].size or 32)
        if not operands or operands[0].kind != "memory" or operands[0].size:
            return
        other = operands[1] if len(operands) == 2 and mnemonic not in SHIFTS else Operand("")
        if other.kind == "immediate" and other.size and not mnemonic.startswith("bt"):
            operands[0] = operands[0]._replace(size=other.size)
        elif mnemonic in _NEEDS_A_SIZE and other.kind != "register":
            raise _no_size()

    def check_sizes(self) -> None:
        for it in self._operands:
            address = registers.general_bits(it.base or it.index)
            if address and it.displacement_size not in (0, 8, min(address, 32)):
                raise BadInput(f"a {address}-bit address has no displacement of this size", "[")
            if it.kind == "immediate" and it.size and self._mnemonic in _AS_WIDE:
                width = operand_width(self._operands)
                is_extended = it.size == 8 and self._mnemonic in HAS_BYTE_FORM
                if it.size not in (width, min(width, 32)) and not is_extended:
                    raise BadInput("the sizes of these operands do not match")

    def immediate_width(self) -> int:
        mnemonic, operands = self._mnemonic, self._operands
        if pushed := [bits for bits, suffix in _SUFFIXES.items() if mnemonic == f"push{suffix}"]:
            return pushed[0]
        return operand_width(operands) if mnemonic in _AS_WIDE and operands else 0

    def respell(self) -> None:
        operands, mnemonic, bits = self._operands, self._mnemonic, self._bits
        first = operands[0] if operands else Operand("")
        if mnemonic in ("jmp", "call") and len(operands) == 1:
            self._branch(first)
        elif mnemonic == "push" and first.kind == "immediate":
            wanted = 16 if "data16" in self._prefixes else 32 if "data32" in self._prefixes else 0
            self._prefixes = [word for word in self._prefixes if not word.startswith("data")]
            width = wanted or (first.size if first.size > 8 else bits)
            self._mnemonic += _SUFFIXES.get(64 if (width, bits) == (32, 64) else width, "?")
        elif mnemonic in ("retf", "iret") and bits == 64 and "rex64" in self._prefixes:
            self._prefixes.remove("rex64")
            self._mnemonic += "q"
        elif re.fullmatch("[ls][gi]dt", mnemonic) and operands:
            operands[0] = first._replace(size=0)
        elif mnemonic.startswith("f") and all(it.register.startswith("st") for it in operands):
            self._floating()
        elif mnemonic == "mov" and len(operands) == 2:
            self._move()
        elif mnemonic == "xchg" and [it.register for it in operands] == ["rax"] * 2:
            self._prefixes.append("rex64")
        elif mnemonic == "sldt" and operands and registers.general_bits(first.register) == 64:
            operands[0] = in_32_bits(first)
        elif _TAKES_ANY_REGISTER(mnemonic):
            self._any_general_register()
        elif mnemonic.startswith("v") and not self._prefixes:
            self._keep_order()

    def _branch(self, target: Operand) -> None:
        is_far = "far" in target.words or (target.kind == "immediate" and target.segment)
        named = [int(word[4:]) for word in self._prefixes if word.startswith("data")]
        self._prefixes = [word for word in self._prefixes if not word.startswith("data")]
        width = next(iter(named), 0) or operand_width([target]) or self._bits
        if width not in _SUFFIXES or (target.kind == "immediate" and not target.segment):
            raise BadInput(
                f"'{self._mnemonic}' cannot go to this; a far one is written as in 8:start"
            )
        if is_far and width == 64:
            self._prefixes, width = [*self._prefixes, "rex64"], 32
        self._mnemonic = f"{'l' * bool(is_far)}{self._mnemonic}{_SUFFIXES[width]}"
        self._operands[0] = target._replace(size=0)

    def _floating(self) -> None:
        """The top of the stack may be named or left out."""
        operands, mnemonic = self._operands, self._mnemonic
        if any("to" in it.words for it in operands) and not _TO_EITHER(mnemonic):
            raise BadInput(f"'{mnemonic}' takes no 'to'", "to")
        if _ONE_ON_THE_STACK(mnemonic):
            ends = [0] if "com" in mnemonic else [1, 0] if mnemonic == "fxch" else [1]
            top = next((at for at in ends if len(operands) == 2 and operands[at] == _TOP), None)
            if len(operands) > 1 and top is None:
                raise BadInput(f"'{mnemonic}' cannot take these two registers")
            self._operands = [it for at, it in enumerate(operands) if at != top] or [_NEXT]
        elif _ON_THE_TOP(mnemonic) and len(operands) <= 1:
            self._operands = [_TOP, *(operands or [_NEXT])]
        elif _TO_EITHER(mnemonic) and not operands:
            self._mnemonic, self._operands = f"{mnemonic}p", [_NEXT]
        elif _TO_EITHER(mnemonic) and len(operands) == 1 and "to" in operands[0].words:
            self._operands = [operands[0], _TOP]
        if _TO_EITHER(self._mnemonic) and [it.register for it in self._operands] == ["st(0)"] * 2:
            self._operands, self.names_top_twice = [_NEXT, _TOP], True
        self._numbers = list(range(len(self._operands)))

    def _move(self) -> None:
        target, source = self._operands
        is_wide = source.kind == "immediate" and source.size == 64 and "strict" in source.words
        far = any(it.displacement_size == 64 for it in self._operands)
        if far or (is_wide and operand_width([target]) == 64 and target.register):
            self._mnemonic = "movabs"

    def _any_general_register(self) -> None:
        """These work on 32 bits or fewer, whatever the register is called."""
        for position, it in enumerate(self._operands):
            bits = registers.general_bits(it.register)
            if bits == 64 and self._mnemonic in _KEEP_REX_W:
                self._prefixes.append("rex64")
            if bits and not it.register.endswith("h"):
                self._operands[position] = in_32_bits(it)

    def _keep_order(self) -> None:
        """LLVM would swap two registers to get the short VEX prefix."""
        names = [it.register for it in self._operands if it.kind != "immediate"]
        if len(names) > 1 and all(map(registers.fits_vex, names)) and int(names[-1][3:]) >= 8:
            if mnemonics.vector_encoding(self._mnemonic, self._operands) == "vex":
                self._prefixes.append("{vex3}")

    def template(self) -> Template:
        mode, operands = Mode(self._bits, intel=True, naked_registers=True), list[gnu.Operand]()
        for number, it in zip(self._numbers, self._operands):
            if it.kind == "immediate" and it.segment:
                operands.append(gnu.Operand("immediate", value=Slot(f"{number}s")))
            operands.append(_as_for_gnu(it, number))
            registers.check(mode, operands[-1])
        return spelling.spell(mode, self._prefixes, self._mnemonic, operands)


def _no_size() -> BadInput:
    return BadInput("the size of the operation is not given; write byte, word, dword or qword", "[")


def _as_for_gnu(it: Operand, number: int) -> gnu.Operand:
    value = Slot(str(number)) if it.value else None
    if it.kind != "memory":
        return gnu.Operand(it.kind, it.register, value, decorations=it.decorations)
    return gnu.Operand(
        "memory",
        value=value,
        base="rip" if "rel" in it.words else it.base,
        index=it.index,
        scale=Slot(f"={it.scale}") if it.scale > 1 else None,
        size=_SIZE_WORDS[it.size],
        decorations=it.decorations,
    )
