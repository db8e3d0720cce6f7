"""Random instructions in NASM's syntax, most of them valid."""

import random
import re

_GENERAL = {
    8: "al cl dl bl ah ch dh bh",
    16: "ax cx dx bx sp bp si di",
    32: "eax ecx edx ebx esp ebp esi edi",
}
_LONG_MODE = {
    8: "al cl dl bl sil dil spl r8b r13b",
    16: "ax cx dx bx si r9w r15w",
    32: "eax ecx edx ebx esp ebp esi r8d r12d",
    64: "rax rcx rdx rbx rsp rbp rsi rdi r8 r12 r13 r15",
}
_SIZES = {8: "byte", 16: "word", 32: "dword", 64: "qword"}
_NUMBERS = (0, 1, 2, 3, 7, 100, 127, 128, 255, -1, -2, -128, -129, 256, 0x7FFF, 0xFF80, 0xFFFF)
_NUMBERS += (0x10000, 0x7FFFFFFF, 0x80000000, 0xFFFFFF80, 0xFFFFFFFF, -0x80000000, 0x123456789)

# In a shape, r is a register, m memory, x either, i an immediate and b one of a byte. They have
# the width of the instruction, or the one after them. X, Y, Z and M are vector registers, and a
# following x lets them be memory. A is an address with no size, S a segment and F is on the x87.
_SHAPES = {
    "add adc sub sbb and or xor cmp mov mov mov test": "r,x x,r x,i r,i r,A A,r",
    "xchg xadd cmpxchg": "x,r r,r r,A",
    "inc dec neg not mul imul div idiv push pop": "x r",
    "shl shr sal sar rol ror rcl rcr": "x,1 x,cl x,b r,b x,byte~b",
    "imul": "r,x r,x,i r,i",
    "push": "i i S",
    "pop": "es ds fs",
    "mov": "S,r r,S S,A A,S r,cr0 cr3,r dr7,r",
    "lea lds lss les": "r,A",
    "movzx movsx": "r,x8 r,x16 r,A",
    "movsxd movsx": "r,x32",
    "bt bts btr btc": "x,r x,b",
    "bsf bsr popcnt lzcnt tzcnt cmovz cmovnae cmovpe lar lsl adcx adox": "r,x r,A",
    "shld shrd": "x,r,b x,r,cl",
    "setz setnge setc": "x8 A",
    "bswap rdrand str sldt smsw lldt ltr lmsw verr": "r r16 A",
    "jmp call": "r x A far~A b:b 8:dword~b near~A",
    "int ret retf retn aam aad": "b",
    "enter": "b,b",
    "in": "al,dx ax,b eax,dx",
    "out": "dx,al b,ax dx,eax",
    "lgdt lidt sgdt sidt invlpg clflush prefetcht0 ldmxcsr fxsave cmpxchg8b fldcw fnstcw fstsw "
    "fnsave fstenv fbld": "A",
    "nop": "x",
    "movbe movnti": "A,r r,A",
    "andn bextr shlx mulx pdep": "r,r,x r,x,r",
    "crc32": "r32,x",
    "fld fst fstp fadd fsub fsubr fmul fdiv fdivr fcom fcomp": "m32 m64 tword~A F F,st0 st0,F to~F",
    "faddp fsubp fsubrp fmulp fdivp fdivrp fxch fucom fucomp fcomi fucomip fcmovb ffree": "F F,st0 "
    "st0,F -",
    "fild fist fistp fisttp fiadd fimul ficom": "m16 m32 m64",
    "fnstsw fstsw": "ax",
    "movss movsd movaps movups movapd movdqa movdqu movq movd movlps movhpd movntdq": "X,Xx A,X",
    "addss addsd mulps subpd xorps andpd sqrtsd ucomisd comiss cvtss2sd cvtdq2ps cmpltps pshufb "
    "pmovzxbw cmpneqsd": "X,Xx",
    "paddw pxor punpcklbw pmaddwd packuswb pcmpeqb psllq movq": "X,Xx M,Mx",
    "pslld psrlw psrldq": "X,b M,b",
    "pshufd shufps palignr cmpps cmpsd roundsd pclmulqdq": "X,Xx,b",
    "movd movq": "X,r r,X M,r r,M A,M X,m m,X",
    "cvtsi2sd cvtsi2ss": "X,x X,A",
    "cvttsd2si cvtss2si pmovmskb movmskps": "r,X r,A",
    "pextrw pextrd pextrb": "r,X,b A,X,b",
    "pinsrw pinsrd": "X,r,b X,A,b",
    "blendvps pblendvb": "X,Xx X,Xx,xmm0",
    "vmovaps vmovdqa vmovdqu vmovups vmovq vpabsw": "X,Xx Y,Yx A,Y A,X",
    "vaddps vmulpd vpaddw vpxor vpand vpsubd vfmadd231ps vpunpcklbw vxorps": "X,X,Xx Y,Y,Yx Y,Yx "
    "Z,Z,Zx",
    "vpsllw vpshufd vpermq": "Y,Y,b Y,b X,X,b",
    "vinserti128": "Y,Y,Xx,b",
    "vextracti128": "Xx,Y,b",
    "vpbroadcastd vbroadcastss vpmovzxbw": "Y,Xx",
    "vaddps vpaddd": "Z{k1},Z,Z Z{k2}{z},Z,A{1to16} Z,Z,Z,{rn-sae}",
    "ret retf iret iretd iretq iretw leave pushf popf pushfd popfq pushfw pusha popad pushaw cbw "
    "cwde cdqe cwd cdq cqo xlatb xlat int3 into int1 nop hlt cpuid rdtsc syscall sysret pause "
    "lahf daa wait fwait finit fninit fclex fldz fchs fcompp emms vzeroupper ud2 mfence "
    "endbr64 movsb movsw movsd movsq lodsb lodsd stosw stosq scasb cmpsb cmpsd insw outsb": "-",
}  # fmt: skip
_PREFIXES = ["lock", "rep", "repne", "repz", "es", "fs"]
_IN_AN_ADDRESS = ("es:", "fs:", "ds:", "ss:", "byte ", "dword ", "nosplit ", "rel ", "abs ")
_SIZE_PREFIXES = ["o16", "o32", "o64", "a16", "a32"]
_TAKE_A_SIZE = ("movsb", "scasb", "nop", "ret", "retf", "leave", "pushf", "iret", "xlatb")
# The manual lists this difference.
_UNLIKE_NASM = re.compile(r"\bv(?!er)\w+ .*\[[^]]*\b(byte|bx|bp|si|di)\b").search


class Instructions:
    """`labels` and `constants` are names that the source defines, before or after."""

    def __init__(self, bits, seed, labels=(), constants=()):
        self._bits, self._rng = bits, random.Random(seed)
        self._labels, self._constants = list(labels), list(constants)
        self._general = _LONG_MODE if bits == 64 else _GENERAL

    def line(self):
        mnemonics, shapes = self._rng.choices(list(_SHAPES.items()), _WEIGHTS)[0]
        width, shape = self._pick(*self._general), self._pick(*shapes.split())
        operands = [self._operand(each, width) for each in shape.split(",") if each != "-"]
        mnemonic = self._pick(*mnemonics.split())
        prefixes = _PREFIXES + _SIZE_PREFIXES * (mnemonic in _TAKE_A_SIZE and not operands)
        prefix = self._pick(*prefixes) + " " if self._chance(0.04 if operands else 0.3) else ""
        line = f"{prefix}{mnemonic} {', '.join(operands)}".rstrip()
        cuts_an_address = any(re.search(rf"byte [^[,]*{name}", line) for name in self._labels)
        return self.line() if cuts_an_address or _UNLIKE_NASM(line) else line

    def _pick(self, *choices):
        return self._rng.choice(choices)

    def _chance(self, share):
        return self._rng.random() < share

    def _operand(self, code, width):
        for separator, written in (("~", " "), (":", ":")):
            if separator in code:
                return written.join(self._operand(each, width) for each in code.split(separator))
        code, brace, decoration = code.partition("{")
        return (self._plain(code, width) if code else "") + brace + decoration

    def _plain(self, code, width):
        kind, rest = code[0], code[1:]
        if kind in "rmx" and (rest.isdigit() or not rest):
            width = int(rest or width)
            if kind == "r" or (kind == "x" and self._chance(0.4)):
                return self._register(width)
            return f"{_SIZES[width]} {self._address()}"
        if kind in "XYZM":
            count = 8 if kind == "M" or self._bits < 64 else 32 if kind == "Z" else 16
            name = f"{kind.lower().strip('m')}mm{self._rng.randrange(count)}"
            return self._address() if rest and self._chance(0.4) else name
        makers = {
            "i": lambda: self._immediate(width),
            "b": lambda: self._pick(*["0", "1", "3", "4", "31", "200"]),
            "A": self._address,
            "S": lambda: self._pick(*["es", "cs", "ss", "ds", "fs", "gs"]),
            "F": lambda: f"st{self._rng.randrange(4)}",
        }
        return makers[code]() if code in makers else code

    def _register(self, width):
        return self._pick(*self._general.get(width, "rax").split())

    def _value(self, width):
        if self._labels and self._chance(0.15) and width > 8:
            return self._pick(*self._labels) + self._pick("", "", "+4")
        if self._constants and self._chance(0.2):
            return self._pick(*self._constants)
        return str(self._pick(*(each for each in _NUMBERS if abs(each) < 1 << width)))

    def _immediate(self, width):
        size = _SIZES[self._pick(width, width, 8, 32)]
        return self._pick(*[""] * 6, f"{size} ", f"{size} ", f"strict {size} ") + self._value(width)

    def _address(self):
        bits = self._bits if self._chance(0.9) else 16 if self._bits == 32 else 32
        base, index, scale = self._register(bits), self._register(bits), self._pick(2, 4, 8)
        if bits == 16:
            base, index = self._pick("bx", "bp"), self._pick("si", "di")
            terms = self._pick([], [base], [index], [base, index])
        else:
            terms = self._pick(
                [], [base], [base], [base], [base, index], [base, f"{index}*{scale}"],
                [f"{scale}*{index}"], [f"{index}*{self._pick(3, 5, 9)}"],
            )  # fmt: skip
        if not terms or self._chance(0.6):
            terms.append(self._value(min(bits, 31)))
        self._rng.shuffle(terms)
        word = self._pick(*[""] * 24, *_IN_AN_ADDRESS)
        return f"[{word * (word != 'byte ' or len(terms) > 1)}{'+'.join(terms)}]"


_WEIGHTS = [20, *(len(mnemonics.split()) ** 0.6 for mnemonics in list(_SHAPES)[1:])]
