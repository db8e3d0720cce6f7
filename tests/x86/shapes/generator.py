"""Writes random instructions, valid and invalid, that differ in the shapes of their operands.

A difference of labels is always in parentheses, and a value that is not known yet is never
multiplied. GNU as 2.40 gets `[ebx + end - start]` and `[ebx*2 + later*3]` wrong, so it cannot judge
those. `test_operands.py` has them.
"""

import random
import re
from typing import NamedTuple

BEFORE = """
K = 4; ONE = 1; BIG = 0x1234
.data; .long 0; early: .long 0; early2: .long 0; .globl shared; shared: .long 0
near_early = early + 2
.text
"""
AFTER = """
.data; late: .long 0; late2: .long 0
N = 8; LATE_BIG = 0x2345
"""

_WORDS = ["ax", "cx", "dx", "bx", "sp", "bp", "si", "di"]
_SIZES = {
    8: "byte", 16: "word", 32: "dword", 48: "fword", 64: "qword", 80: "tbyte",
    128: "xmmword", 256: "ymmword", 512: "zmmword",
}  # fmt: skip
_SUFFIXES = {8: "b", 16: "w", 32: "l", 64: "q"}
_SEGMENTS = ["es", "cs", "ss", "ds", "fs", "gs"]
_SYMBOLS = ["early", "late", "shared", "outside", "near_early"]
_ODD_REGISTERS = "rip eip riz eiz cs st k1 xmm1 mm2 al ah sil r8 r9d r10w cr0 dr1 sp r16"
_STRAY = [*"[]()+-*:,%$", "ptr ", "offset ", "{k1}", " 4"]

# Operands are in Intel's order. r: a register, m: memory, x: either, i: an immediate, and v: a
# vector register. A number gives the width, and otherwise all have the same.
_FORMS = """
    mov r x; mov x r; mov x i; mov r i; mov r m; add r x; add x i; cmp x r; and r i; test x i
    lea r m; lea r m; inc x; neg x; push x; push i; pop x; imul r x i; xchg m r; shl x i8; shr x cl
    movzx r x8; movsx r x16; bt x i8; sete x8; cmovne r x; div x; nop m; int i8; ret i16; out i8 al
    in al dx; enter i16 i8; mov r16 seg; mov seg x16; lgdt m48; lds r m48; fld m32; fild m16
    fstp m80; fadd st m64; prefetcht0 m8; cmpxchg8b m64; movabs r64 i; movabs al m8; invlpg m8
    movaps v128 m128; movss m32 v128; addsd v128 m64; movd v128 x32; pshufd v128 m128 i8
    vmovups v256 m256; cvtsi2sd v128 x32; crc32 r32 x; shld x r i8; xadd m r; fnstcw m16
"""
_VECTOR_FORMS = [("vaddps", 32, 2), ("vpaddq", 64, 2), ("vsqrtpd", 64, 1), ("vmovdqu32", 32, 1)]
_STRINGS = {
    "movs": "di si", "cmps": "si di", "lods": "a si", "stos": "di a", "scas": "a di",
    "ins": "di dx", "outs": "dx si", "xlat": "bx",
}  # fmt: skip


class Dialect(NamedTuple):
    bits: int
    intel: bool
    naked: bool
    index_registers: bool = False

    @property
    def directives(self):
        syntax = f".{'intel' if self.intel else 'att'}_syntax {'no' * self.naked}prefix"
        return f".code{self.bits}; {syntax}" + "; .allow_index_reg" * self.index_registers


def dialect(number):
    """The usual dialects come round three times as often as the others."""
    bits, intel, variant = (16, 32, 64)[number % 3], number % 2 == 0, number // 6 % 4
    return Dialect(bits, intel, intel != (variant == 3), variant == 1)


class Generator:
    def __init__(self, dialect, seed):
        self._bits, self._intel = dialect.bits, dialect.intel
        self._dialect, self._chance = dialect, random.Random(seed)
        self._forms = [each.split() for each in re.split("[;\n]", _FORMS) if each.strip()]

    def instruction(self):
        kinds = [self._ordinary] * 6 + [self._branch, self._branch, self._string, self._vector]
        mnemonic, operands = self._pick(*kinds)()
        if operands and self._rarely(0.02):
            operands = self._pick(operands[1:], [*operands, operands[0]], operands[::-1])
        text = self._pick(", ", ",").join(operands if self._intel else operands[::-1])
        # spanfit resolves more sums of labels than GNU as does, so differences are left whole.
        if self._rarely(0.03) and not re.search("late2|early2", text):
            place = self._pick(*(each.start() for each in re.finditer(r"\b|$", text)))
            text = text[:place] + self._pick(*_STRAY) + text[place:]
        return f"{mnemonic} {text}".strip()

    def _pick(self, *choices):
        return self._chance.choice(choices)

    def _rarely(self, odds=0.04):
        return self._chance.random() < odds

    def _width(self):
        return self._pick(8, 16, 32, 32, *[64, 64] * (self._bits == 64))

    def _named(self, register):
        prefixed = self._rarely() if self._dialect.naked else not self._rarely(0.01)
        return "%" * prefixed + (register.upper() if self._rarely() else register)

    def _register(self, width):
        if self._rarely(0.02):
            return self._named(self._pick(*_ODD_REGISTERS.split()))
        width = self._pick(8, 16, 32, 64) if self._rarely(0.02) else width
        if self._bits == 64 and self._rarely(0.25):
            ending = {8: "b", 16: "w", 32: "d"}.get(width, "")
            return self._named(f"r{self._pick(8, 9, 12, 13, 15)}{ending}")
        if width == 8:
            return self._named(self._pick("al", "al", "bl", "cl", "ah", "dh"))
        return self._named({32: "e", 64: "r"}.get(width, "") + self._pick("ax", *_WORDS))

    def _constant(self):
        if self._rarely(0.08):
            return self._pick("0x7fffffff", "0x80000000", "0xffff", "65536", "-129", "0x123456789")
        if self._intel and self._rarely(0.1):
            return self._pick("dword", "word", "2 shl 1", "not 1", "K mod 3", "3 and K", "1 eq 1")
        return self._pick(
            "0", "1", "4", "8", "-4", "127", "128", "0x40", "K", "ONE", "BIG", "K*2", "(K+1)",
            "(early2-early)", "'a'", "010", "(~3)",
        )  # fmt: skip

    def _value(self):
        """A number, an address, or something that only looks like one of them."""
        symbol, constant = self._pick(*_SYMBOLS), self._constant()
        if self._rarely(0.4):
            return constant
        if self._rarely(0.08) and self._bits != 16:
            return f"outside@{self._pick('GOTOFF', 'GOT', 'GOTPCREL', 'TPOFF', 'PLT')}"
        return self._pick(
            symbol, symbol, symbol, f"{symbol}+{constant}", f"{constant}+{symbol}", f"({symbol})",
            f"{symbol}-4", "N", "LATE_BIG", "N+1", "-N", "N/2", "(N+2)/2", "(late2-late)", "N+N",
            "(late2-late+1)", "((late2+4)-late)", "K-N", f"{symbol}+N", f"(early2-early)+{symbol}",
        )  # fmt: skip

    def _address(self, vector=""):
        """The base, the index and the scale, each perhaps empty."""
        other = 16 if self._bits == 32 else 32
        width = other if self._rarely(0.2) else self._bits
        base = index = scale = ""
        if width == 16 and not vector and not self._rarely(0.1):
            base, index = self._pick("bx", "bp", "si", "di"), self._pick("", "", "si", "di", "bx")
            return self._named(base), index and self._named(index), "1" * self._rarely()
        if not self._rarely(0.15):
            base = self._register(width)
        if self._bits == 64 and self._rarely(0.12):
            return self._named("rip"), self._register(64) if self._rarely(0.15) else "", ""
        if vector or not base or self._rarely(0.45):
            index = self._named(vector) if vector else self._register(width)
            if self._rarely(0.2 if self._dialect.index_registers else 0.01):
                index = self._named("riz" if width == 64 else "eiz")
            scale = self._pick("", "", "1", "2", "4", "8", "K", "(1+1)")
            scale = self._pick("3", "0", "N", "16", "-1") if self._rarely() else scale
        return base, index, scale

    def _memory(self, width, vector=""):
        absolute = not vector and self._rarely(0.25)
        address = ("", "", "") if absolute else self._address(vector)
        value = self._value() if absolute or self._rarely(0.6) else ""
        segment = self._named(self._pick(*_SEGMENTS)) + ":" if self._rarely(0.2) else ""
        if self._rarely(0.01):
            segment += self._pick("flat:", "8:", self._register(32) + ":", self._named("fs") + ":")
        if self._intel:
            return self._intel_memory(width, segment, value, *address)
        base, index, scale = address
        inside = base + f",{index}" * bool(index or scale) + f",{scale}" * bool(scale and index)
        return segment + value + f"({inside})" * bool(inside)

    def _intel_memory(self, width, segment, value, base, index, scale):
        if index and scale:
            index = self._pick(
                *[f"{index}*{scale}"] * 4, f"{scale}*{index}", f"({index}+1)*{scale}"
            )
        terms = [each for each in (base, index, value) if each]
        if self._rarely(0.3):
            self._chance.shuffle(terms)
        rest = [each for each in terms if each != value]
        whole = self._pick("+", " + ").join(terms)
        text = self._pick(
            *[f"[{whole}]"] * 6,
            *[value + f"[{'+'.join(rest)}]" * bool(rest)] * 3,
            "".join(f"[{each}]" for each in terms),
            "+".join(f"[{each}]" for each in terms),
            f"[{whole}]{self._pick('+', '-', '+', '*')}{self._constant()}",
            self._pick(
                f"[[{whole}]]", f"[({whole})]", f"([{whole}])", f"[4[{whole}]]", f"4[{whole}]"
            ),
            self._pick(f"[{'-'.join(terms)}]", f"-[{whole}]", whole, f"[{terms[0]}+[{terms[-1]}]]"),
        )
        size, keyword = self._size(width), self._pick("offset ", "short ") * self._rarely(0.03)
        if self._rarely(0.1):
            return self._pick(
                f"{segment}{size}{text}", f"[{size}{segment}{text}]", f"{size}[{segment}{whole}]",
                f"{size}{self._size(16)}{text}",
            )  # fmt: skip
        return keyword + size + segment + text

    def _size(self, width):
        if self._rarely(0.3):
            return ""
        word = _SIZES[width]
        if self._rarely(0.08):
            word = self._pick(*_SIZES.values(), "oword", "mmword", "near", "far", "tword")
        return (
            self._pick(f"{word} ptr ", f"{word.upper()} PTR ") if not self._rarely(0.01) else word
        )

    def _immediate(self, width):
        value = self._value()
        if not self._intel:
            return "$" + value
        return self._pick(
            *[self._constant()] * 5, value, value, f"offset {value}", f"offset {value}",
            f"OFFSET FLAT:{value}", f"offset {value}[{self._constant()}]", f"offset [{value}]",
            self._size(width) + self._constant(), f"4+offset {value}", f"offset ({value})",
            self._pick(f"offset {self._named('fs')}:{value}", f"short {value}", f"[{value}]+1"),
        )  # fmt: skip

    def _operand(self, code, width):
        found = re.fullmatch(r"([rmxiv])(\d*)", code)
        if found is None:
            return self._named(self._pick(*_SEGMENTS) if code == "seg" else code)
        kind, width = found[1], int(found[2] or width)
        kind = self._pick(*"rmi") if self._rarely(0.02) else kind
        if kind == "v":
            return self._named(self._vector_register(width))
        if kind == "i":
            return self._immediate(width)
        if kind == "r" or (kind == "x" and self._rarely(0.2)):
            return self._register(width)
        return self._memory(width)

    def _vector_register(self, width):
        number = self._pick(0, 1, 2, 7, *[9, 17] * (self._bits == 64))
        return f"{_SIZES[width][0]}mm{number}"

    def _ordinary(self):
        (mnemonic, *codes), width = self._pick(*self._forms), self._width()
        if not self._intel and {"x", "r", "i"} & {*codes} and self._rarely(0.5):
            mnemonic += _SUFFIXES[self._width() if self._rarely() else width]
        prefix = self._pick("lock ", "lock ", "rep ") * self._rarely()
        return prefix + mnemonic, [self._operand(code, width) for code in codes]

    def _branch(self):
        mnemonic = self._pick(*["jmp", "call"] * 4, "jz", "ljmp", "lcall", "xbegin")
        if not self._intel and mnemonic[-1] in "pl" and self._rarely(0.2):
            mnemonic += self._pick(*"wlq")
        star = "*" * (not self._intel and not self._rarely(0.1))
        kind = self._pick("direct", "direct", "register", "memory", "memory", "memory", "far")
        if kind == "register":
            return mnemonic, [star + self._register(self._pick(self._bits, self._width()))]
        if kind == "memory":
            return mnemonic, [star + self._memory(self._pick(self._bits, self._bits, 16, 32, 48))]
        target = self._value()
        if kind == "direct":
            words = ["", "", "near ptr ", "offset ", "far ptr ", "near "] if self._intel else [""]
            return mnemonic, [self._pick(*words) + target]
        segment = self._pick("8", "K", "0x10", "N", "outside", "(K+4)")
        if not self._intel:
            return mnemonic, [f"${target}", f"${segment}"]
        joined = f"{self._pick('', '', 'far ptr ', 'dword ptr ')}{segment}:{target}"
        return mnemonic, self._pick([joined], [joined], [segment, target])

    def _string(self):
        mnemonic, width = self._pick(*_STRINGS), self._width()
        width = 8 if mnemonic == "xlat" and not self._rarely() else width
        stem = {16: "", 32: "e", 64: "r"}[self._pick(self._bits, self._bits, self._bits, 16, 32)]
        operands = []
        for code in _STRINGS[mnemonic].split():
            if code == "a":
                name = {8: "al", 16: "ax", 32: "eax", 64: "rax"}[width]
                operands += [self._register(width) if self._rarely() else self._named(name)]
                operands = operands[:-1] if self._rarely(0.3) else operands
            elif code == "dx":
                operands.append(self._pick(*["{}"] * 4, "({})", "[{}]").format(self._named("dx")))
            else:
                operands.append(self._string_operand(stem, code, width))
        if self._rarely(0.2 if self._intel else 0.6):
            mnemonic += _SUFFIXES[width].replace("l", "d" if self._intel else "l")
        prefix = self._pick("", "", "", "", "rep ", "repne ")
        return prefix + mnemonic, [] if self._rarely(0.05) else operands

    def _string_operand(self, stem, register, width):
        if self._rarely(0.1):
            return self._memory(width)
        name = self._named(
            self._pick("", "e", "r") + register if self._rarely() else stem + register
        )
        segment = self._pick("", "", "es" if register == "di" else "ds", self._pick(*_SEGMENTS))
        segment = segment and self._named(segment) + ":"
        return f"{self._size(width)}{segment}[{name}]" if self._intel else f"{segment}({name})"

    def _vector(self):
        width = self._pick(128, 256, 512, 512)
        mask = "{" + self._named(f"k{self._pick(1, 1, 2, 7, 7, 0)}") + "}"
        masking = self._pick(
            "", "", mask, mask, mask + "{z}", self._pick("{z}", "{z}" + mask, mask * 2)
        )
        first, second = (self._named(self._vector_register(width)) for _ in range(2))
        if self._rarely(0.2):
            memory = self._memory(32, self._vector_register(width))
            if self._rarely(0.5):
                return "vpgatherdd", [first + masking, memory]
            return "vgatherdps", [first, memory, second]
        mnemonic, element, sources = self._pick(*_VECTOR_FORMS)
        kind = self._pick("memory", "broadcast", "broadcast", "register", "store")
        if kind == "store":
            return "vmovups", [self._memory(width) + masking, first]
        last = [self._memory(width)]
        if kind == "broadcast":
            count = self._pick(2, 3, 8, 16) if self._rarely(0.1) else width // element
            last = [self._memory(element) + f"{{1to{count}}}"]
            if self._intel and self._rarely(0.4):
                last = [
                    re.sub("(?i)ptr", "bcst", self._pick(self._memory(element), last[0]), count=1)
                ]
        elif kind == "register":
            rounding = self._pick("{rn-sae}", "{rz-sae}", "{sae}", "{1to4}", mask)
            last = self._pick([second], [second, rounding], [second + rounding])
        return mnemonic, [first + masking, *[second] * (sources - 1), *last]
