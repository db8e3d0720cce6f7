"""Packed x86 code is smaller, links with ld, lld and spanfit, and runs on the processor."""

import os
import sys
from pathlib import Path

import pytest
from x86.judge import code_size, flat, gnu, gnu_flat, ours, sections, symbols
from x86.test_compilers import DUKTAPE, PROGRAMS, bits_of, compile_to_text, outputs

import spanfit
from spanfit.targets.x86 import sequences
from support.tools import missing, run, spanfit_cli

NO_TABLES = "-fno-asynchronous-unwind-tables"
COMPILED = '.file "a.c"\n.section .note.GNU-stack\n.text\n'
WORK = "imul $31,%eax,%eax\nadd $0x1234567,%eax\nrol $5,%eax\n"


def names(path):
    return {name for name, *_ in symbols(path)}


def test_duktape_is_smaller_than_from_gnu_as_and_runs():
    if not DUKTAPE.is_dir():
        missing("duktape-dev")
    text = compile_to_text("gcc", f"-O0 {NO_TABLES}", DUKTAPE / "duktape.c")
    assert ours(text, 64, "--pack").count("warning") == 0
    gnu(text)
    assert code_size("ours.o") <= 0.985 * code_size("gnu.o")
    script = """
        function fib(n) { return n < 2 ? n : fib(n - 1) + fib(n - 2); }
        var caught; try { null.x; } catch (e) { caught = e.name; }
        JSON.stringify([fib(15), "a-b".replace(/-(.)/g, "$1$1"), [3, 1, 2].sort(), caught]);
    """
    inputs = (f"-I{DUKTAPE}", PROGRAMS / "javascript.c", "ours.o")
    printed = set(outputs("gcc", "", *inputs, arguments=[script]))
    assert printed == {'[610,"abb",[1,2,3],"TypeError"]\n'}


@pytest.mark.parametrize(
    ("compiler", "flags", "source"),
    [
        ("gcc", f"-O0 -fPIC {NO_TABLES}", "features.c"),
        ("gcc", f"-O0 -m32 -fPIC {NO_TABLES}", "features.c"),
        ("gcc", "-O0 -fPIE -fcf-protection -ffunction-sections -fdata-sections", "features.c"),
        ("clang", "-O0 -m32 -fPIC", "features.c"),
        ("clang", f"-O0 -fno-pie -g {NO_TABLES}", "features.c"),
        ("gcc", "-O0 -fPIC", "unwind.cpp"),
        ("clang", "-O0 -m32 -fPIC", "unwind.cpp"),
    ],
)
def test_compiled_programs_shrink_and_do_the_same(compiler, flags, source):
    text, bits = compile_to_text(compiler, flags, PROGRAMS / source), bits_of(flags)
    ours(text, bits, output="plain.o")
    ours(text, bits, "--pack")
    assert code_size("ours.o") < code_size("plain.o")
    expected = next(outputs("g++", flags, "plain.o"))
    assert list(outputs("g++", flags, "ours.o")) == [expected] * 2


def test_the_same_input_gives_the_same_bytes():
    Path("in.s").write_text(compile_to_text("gcc", "-O0 -fPIC", PROGRAMS / "features.c"))
    for seed in "12":
        command = (sys.executable, "-m", "spanfit", "asm", "--pack", "in.s", "-o", f"{seed}.o")
        run(*command, env={**os.environ, "PYTHONHASHSEED": seed})
    assert Path("1.o").read_bytes() == Path("2.o").read_bytes()


def test_an_object_drops_only_what_is_local_and_unused():
    kept = ["shown", "aliased", "weak", "constructor", "asked"]
    bodies = "".join(f"{name}: mov ${n},%eax; ret\n" for n, name in enumerate([*kept, "unused"]))
    tail = '.globl shown, alias; .set alias,aliased; .weak weak\n.section .init_array,"aw"\n'
    ours(f"{COMPILED}{bodies}{tail}.quad constructor\n", 64, "--pack", "--keep", "asked")
    assert names("ours.o") == {"a.c", "alias", *kept}


def test_a_jump_to_a_weak_function_can_still_be_redirected():
    text = f"{COMPILED}.globl main; .weak hook\nmain: jmp 1f\n1: jmp hook\nhook: mov $1,%eax; ret\n"
    ours(text, 64, "--pack")
    Path("strong.c").write_text("int hook(void) { return 42; }")
    run("gcc", "ours.o", "strong.c", "-o", "a")
    assert run("./a", check=False).returncode == 42


START = """
int work(int);
extern int (*volatile pointers[])(int);
void _start(void) {
    int status = work(3) + work(1) + (pointers[0] != pointers[1]) + pointers[1](2);
    __asm__ volatile("int $0x80" :: "a"(1), "b"(status));
}
"""
LIBRARY = """
static int one(int x) { return x * 5 + 1; }
static int other(int x) { return x * 5 + 1; }
int (*volatile pointers[])(int) = {one, other};
int unused(int x) { return x ? one(x) : 9; }
int work(int x) {
    switch (x) {
    case 0: return 7;
    case 1: return other(x) + 2;
    case 2: return 7;
    case 3: return one(x) + 2;
    case 4: return other(x) + 2;
    }
    return 0;
}
"""


@pytest.mark.parametrize("flags", [f"-fno-pie {NO_TABLES}", "-m32 -fno-pie", "-m32 -fPIC"])
@pytest.mark.parametrize("maker", ["plain", "packed", "gnu"])
def test_a_whole_program_is_packed_by_the_linker(maker, flags):
    if "-fPIC" in flags:
        flags += " -fvisibility=hidden"
    bits = bits_of(flags)
    for name, source in (("library", LIBRARY), ("start", START)):
        if bits == 64:
            source = source.replace("int $0x80", "syscall").replace('(1), "b"', '(60), "D"')
        Path("in.c").write_text(source)
        text = compile_to_text("gcc", flags, "in.c")
        ours(text, bits, *["--pack"] * (maker == "packed"), output=f"{name}.o")
    if maker == "gnu":
        gnu(text, bits)
        os.replace("gnu.o", "start.o")
    spanfit_cli("link", "start.o", "library.o", "-f", "exe", "-o", "plain")
    spanfit_cli("link", "start.o", "library.o", "-f", "exe", "--pack", "-o", "packed")
    assert run("./packed", check=False).returncode == 18 + 8 + 1 + 11
    assert code_size("packed") < code_size("plain")
    assert "unused" in names("plain") - names("packed")


def test_llvm_ir():
    Path("in.c").write_text(f"{LIBRARY}int main(void) {{ return work(3) + work(4); }}")
    module = run("clang", "-fPIC", "-S", "-emit-llvm", "in.c", "-o", "-").stdout
    for name, pack in (("plain.o", False), ("packed.o", True)):
        Path(name).write_bytes(spanfit.compile_llvm(module, optimize=0, pack=pack).encode("elf"))
    assert code_size("packed.o") < code_size("plain.o")
    run("gcc", "packed.o", "-o", "a")
    assert run("./a", check=False).returncode == 18 + 23


def test_the_program_api():
    p = spanfit.Program("x86-64")
    p.export("main")
    p.label("main")
    p.asm("mov $40,%eax\ncmp $1,%edi")
    p.branch("je", "hop")
    p.asm("dec %eax")
    p.label("hop")
    p.jump("end")
    for name in ("unused", "asked"):
        p.label(name)
        p.raw(b"\x31\xc0\xc3")
    p.label("end")
    p.asm("add $2,%eax\nret")
    image = spanfit.assemble(p, format="elf", pack=True, keep="asked")
    Path("a.o").write_bytes(image.encode("elf"))
    assert {"unused", "asked"} & names("a.o") == {"asked"}
    run("gcc", "-z", "noexecstack", "a.o", "-o", "a")
    assert run("./a", check=False).returncode == 42


@pytest.mark.parametrize("padding", [".org 510", ".fill 510 - (. - start)"])
def test_a_boot_sector_keeps_its_header_and_its_signature(padding):
    text = f"""start: jmp main; nop; .ascii "SPANFIT "
    main: xor %ax,%ax; jz 1f; inc %ax
    1:  jmp 2f
    2:  hlt; jmp 2b
        {padding}; .word 0xaa55
    """
    image, expected = flat(text, 16, "--pack", "--origin", "0x7c00"), gnu_flat(text, 16, 0x7C00)
    assert (len(image), image[:11], image[510:]) == (512, expected[:11], b"\x55\xaa")


def test_code_that_reads_its_own_address_gets_it():
    text = """.section .note.GNU-stack; .text; .globl main
    main: jmp 3f
    3:  call 1f
    1:  jmp 2f
    2:  pop %rax; lea 1b(%rip),%rcx; sub %ecx,%eax; add $42,%eax; ret
    """
    ours(text, 64, "--pack")
    run("gcc", "ours.o", "-o", "a")
    assert run("./a", check=False).returncode == 42


TWINS = ".globl f, g; .type f,@function; .type g,@function\n"
# Each has a rule, a source, and a section which packing changes only without that rule.
SEQUENCES = [
    (
        "rewritten_by_linkers",
        ".globl f\nf: test %eax,%eax; jz 1f; lea a@tlsld(%rip),%rdi; call __tls_get_addr@PLT; ret\n"
        "1: lea b@tlsld(%rip),%rdi; call __tls_get_addr@PLT; ret",
        ".text",
    ),
    (
        "patched_functions",
        f"{TWINS}.L1: nop\nf: nop; nop; {WORK} ret\n.L2: nop\ng: nop; nop; {WORK} ret\n"
        '.section __patchable_function_entries,"aw"; .quad .L1, .L2',
        ".text",
    ),
    (
        "type_prefixes",
        ".globl f\n__cfi_f: mov $0x1234,%eax\nf: ret".replace("__", "ret\n__"),
        ".text",
    ),
    (
        "split_stack_calls",
        ".globl f\nf: cmp %fs:112,%rsp; jnb 1f; call __morestack; ret; mov %rax,%r10\n1: ret",
        ".text",
    ),
    ("pauses", ".globl f\nf: out %al,$0x20; jmp 1f\n1: jmp 1f\n1: jmp 1f\n1: ret", ".text"),
    ("pauses", ".globl f\nf: mov %rax,%cr0; jmp 1f\n1: ret", ".text"),
    (
        "constant_pools",
        ".globl f\nf: movaps .LCPI0_1(%rip),%xmm0; ret\n"
        ".section .rodata; .p2align 4\n.LCPI0_0: .quad 1, 2\n.LCPI0_1: .quad 3, 4",
        ".rodata",
    ),
]


@pytest.mark.parametrize(("rule", "source", "name"), SEQUENCES, ids=[it[0] for it in SEQUENCES])
def test_what_others_expect_of_the_code_stays(rule, source, name, monkeypatch):
    def contents(*options):
        ours(f"{COMPILED}{source}\n", 64, *options)
        return sections("ours.o")[name][1]

    assert contents("--pack") == contents()
    monkeypatch.setattr(sequences, rule, lambda graph: ())
    assert contents("--pack") != contents()


def test_a_large_section_of_data_is_not_said_to_be_unpacked_code():
    text = f"{COMPILED}.globl f\nf: jmp 1f\n1: ret\n.data\n.byte 1; .p2align 3; .fill 5000,1,1\n"
    assert ours(text, 64, "--pack") == ""


def test_code_for_several_modes_is_left_alone():
    text = "jmp 1f\n1: ljmp $8,$2f\n.code32\n2: jmp 3f\n3: jmp 3b\n"
    assert "several modes" in ours(text, 16, "--pack", output="packed.bin")
    assert Path("packed.bin").read_bytes() == flat(text, 16)


@pytest.mark.parametrize(
    "lines",
    ["lock\nincl (%rdi)", "rep\nmovsb", ".byte 0x3e\njz 2f\njmp 1b\n2:", "sti\njmp 2f\n2:"],
)
def test_a_prefix_stays_with_its_instruction(lines):
    def code(*options):
        ours(f"{COMPILED}{TWINS}f: {WORK} ret\ng:\n1: {lines}\n{WORK} ret\n", 64, *options)
        return sections("ours.o")[".text"][1]

    plain, tail = code(), len(flat(f"{WORK} ret"))
    assert plain[tail:-tail] in code("--pack")
    assert len(code("--pack")) < len(plain)


def test_a_routine_that_skips_bytes_may_have_been_added_to_compiled_code():
    text = f"""{COMPILED}.globl main
    main: mov $40,%eax; call skip; jmp 1f
    1:  add $2,%eax; jmp 2f
    2:  ret
    skip: addq $2,(%rsp); ret
    """
    ours(text, 64, "--pack")
    run("gcc", "ours.o", "-o", "a")
    assert run("./a", check=False).returncode == 42


ROWS = {
    "calls": (6, "rows: call one; ret; call two; ret; call one; ret"),
    "slots": (16, ".balign 16; rows: inc %eax; jmp one; .balign 16; xor %ecx,%ecx; jmp two"),
}


@pytest.mark.parametrize("kind", ROWS)
def test_rows_that_another_module_indexes_stay_when_ld_links_them(kind):
    stride, rows = ROWS[kind]
    note = ".section .note.GNU-stack; .text"
    ours(
        f"{note}; .globl rows; {rows}\none: mov $1,%eax; ret; two: mov $42,%eax; ret\n",
        64,
        "--pack",
    )
    gnu(f"{note}; .globl main; main: jmp rows+{stride}\n")
    run("gcc", "gnu.o", "ours.o", "-o", "a")
    assert run("./a", check=False).returncode == 42
