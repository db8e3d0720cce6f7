"""A plugin for spanfit: the jumps, calls and conditional branches of RISC-V's RV32IC."""

from collections.abc import Callable, Sequence

from spanfit.plugin import (
    Anywhere,
    BadInput,
    BranchKind,
    Effect,
    ElfMachine,
    Field,
    Form,
    Idioms,
    InstructionSet,
    Relative,
    SectionKind,
    Target,
    data_field,
    hookimpl,
)  # fmt: skip

NAMES = "zero ra sp gp tp t0 t1 t2 s0 s1 a0 a1 a2 a3 a4 a5 a6 a7 s2 s3 s4 s5 s6 s7 s8 s9 s10 s11"
REGISTERS = {name: n for n, name in enumerate(f"{NAMES} t3 t4 t5 t6".split())}
REGISTERS |= {f"x{n}": n for n in range(32)}
TESTS = {"beq": 0, "bne": 1, "blt": 4, "bge": 5, "bltu": 6, "bgeu": 7}  # Opposites differ in bit 0.
JAL, ZERO, RA, T1 = 0x6F, 0, 1, 6


def field(name: str, size: int, reach: int, layout: str, relative: bool = True) -> Field:
    """From the top, `layout` has the value's bit for each of the code's, or "-" for an opcode's."""
    places = [(at, int(bit)) for at, bit in enumerate(reversed(layout.split())) if bit != "-"]

    def insert(code: bytes, value: int) -> bytes:
        # The low 12 bits are added with their sign, and the high 20 make up for that.
        value += (value & 0x800) << 1 if reach > 1 << 20 else 0
        word = int.from_bytes(code, "little") & ~sum(1 << at for at, _ in places)
        return (word | sum((value >> bit & 1) << at for at, bit in places)).to_bytes(size, "little")

    return Field(name, size, -reach, reach - 1, f"the field {name}", relative, insert=insert)


def bits(high: int, low: int) -> str:
    return " ".join(map(str, range(high, low - 1, -1)))


UPPER, LOWER = f"{bits(31, 12)}{' -' * 12}", f"{bits(11, 0)}{' -' * 20}"
FIELDS = {  # By their relocation types.
    1: data_field(4),
    16: field("branch", 4, 1 << 12, f"12 {bits(10, 5)}{' -' * 13} 4 3 2 1 11{' -' * 7}"),
    17: field("jal", 4, 1 << 20, f"20 {bits(10, 1)} 11 {bits(19, 12)}{' -' * 12}"),
    19: field("call", 8, 1 << 32, f"{LOWER} {UPPER}"),
    26: field("hi20", 4, 1 << 32, UPPER, relative=False),
    27: field("lo12_i", 4, 1 << 32, LOWER, relative=False),
    28: field("lo12_s", 4, 1 << 32, f"{bits(11, 5)}{' -' * 13} 4 3 2 1 0{' -' * 7}", False),
    44: field("rvc_branch", 2, 1 << 8, "8 4 3 - - - 7 6 2 1 5 - -"),
    45: field("rvc_jump", 2, 1 << 11, "11 4 9 8 10 6 7 3 2 1 5 - -"),
}


def form(name: str, r_type: int, code: Callable[[bytes], int], skips: int = 0) -> Form:
    """`code` gives its bytes from the operands. The field comes after the first `skips` of them."""
    last = FIELDS[r_type]

    def encode(operands: bytes, address: int, target: int) -> bytes:
        blank = code(operands).to_bytes(skips + last.size, "little")
        return blank[:skips] + last.pack(target - address - skips, "little", blank[skips:])

    reach = Anywhere() if last.size == 8 else Relative(last.low, last.high)
    return Form(name, skips + last.size, reach, encode, back=last.size, field=last)


def jump(name: str, short: int, link: int, scratch: int | None) -> BranchKind:
    forms = [form("c.jal" if link else "c.j", 45, lambda _: short)]
    forms.append(form("jal", 17, lambda _: JAL | link << 7))
    if scratch is not None:
        pair = 0x17 | scratch << 7 | (0x67 | link << 7 | scratch << 15) << 32
        forms.append(form("auipc+jalr", 19, lambda _: pair))
    return BranchKind(name, tuple(forms))


def conditional(name: str, test: int, is_compact: bool) -> BranchKind:
    """The operands are two registers. Far away, the opposite test skips a `jal`."""

    def full(test: int, operands: bytes) -> int:
        return 0x63 | test << 12 | operands[0] << 15 | operands[1] << 20

    def compact(test: int, operands: bytes) -> int:
        return 0xC001 | test << 13 | operands[0] - 8 << 7

    near = form("branch", 16, lambda it: full(test, it))
    far = form("branch+jal", 17, lambda it: full(test ^ 1, it) | 8 << 7 | JAL << 32, skips=4)
    if not is_compact:
        return BranchKind(name, (near, far), operand_bytes=2)
    far = form("c.branch+jal", 17, lambda it: compact(test ^ 1, it) | 6 << 2 | JAL << 16, skips=2)
    short = form("c.branch", 44, lambda it: compact(test, it))
    return BranchKind(name, (short, near, far), operand_bytes=2)


KINDS = {name: conditional(name, test, False) for name, test in TESTS.items()}
KINDS |= {f"{name}z": conditional(f"{name}z", TESTS[name], True) for name in ("beq", "bne")}
KINDS["call"] = jump("call", 0x2001, RA, RA)
KINDS["jmp"] = jump("jmp", 0xA001, ZERO, None)
KINDS["tail"] = jump("tail", 0xA001, ZERO, T1)  # A jump that may use up t1, to go further.
OPPOSITES = ("beq bne", "blt bge", "bltu bgeu", "beqz bnez")


def read_branch(mnemonic: str, operands: Sequence[str]) -> tuple[BranchKind, bytes]:
    name, names = mnemonic.removesuffix("z"), [*operands, *["zero"] * mnemonic.endswith("z")]
    if name not in TESTS or len(names) != 2 or not REGISTERS.keys() >= set(names):
        raise BadInput(f"'{mnemonic} {', '.join(operands)}' is not a branch and its registers")
    first, second = (REGISTERS[each] for each in names)
    is_compact = f"{name}z" in KINDS and second == ZERO and 8 <= first < 16
    return KINDS[name + "z" * is_compact], bytes([first, second])


def decode(code: bytes) -> Effect | None:
    """For packing. What counts from its own address is left unknown, and so stays as it is."""
    size = 4 if code[0] & 3 == 3 else 2
    word = int.from_bytes(code[:size], "little")
    is_short_branch = word & 3 == 1 and word >> 13 in (1, 5, 6, 7) and size == 2
    if len(code) < size or word & 0x7F in (0x17, 0x63, JAL) or is_short_branch:
        return None
    if word in (0x8082, 0x8067):
        return Effect(size, "return")
    if size == 4 and word & 0x7F == 0x67:
        return Effect(size, "call" if word >> 7 & 31 else "jump")
    if size == 2 and word & 0xE07F == 0x8002 and word >> 7 & 31:
        return Effect(size, "call" if word & 0x1000 else "jump")
    return Effect(size, "next")


class RiscV(Idioms):
    main_sections = (".text",)
    pairs = tuple([KINDS[name] for name in each.split()] for each in OPPOSITES)
    instructions = InstructionSet(decode, 4, inverses=dict([*pairs, *map(reversed, pairs)]))


@hookimpl
def spanfit_targets() -> list[Target]:
    sections = {".text": SectionKind(), ".rodata": SectionKind(flags="a")}
    sections[".data"] = SectionKind(flags="aw")
    sections[".bss"] = SectionKind(flags="aw", type="nobits")
    return [Target(
        "rv32ic", "RISC-V, 32 bits, with compressed instructions", KINDS, address_bits=32,
        nops=lambda size: bytes(size % 2) + b"\1\0" * (size // 2), code_alignment=2,
        sections=sections, variables=".bss", constants=".rodata", natural_alignment=4,
        read_branch=read_branch, idioms=RiscV, format="elf",
        elf=ElfMachine(243, 32, rela=True, relocations=FIELDS, flags=1),
    )]  # fmt: skip
