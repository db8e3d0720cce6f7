"""Packing keeps x86 unwinding, exceptions and line tables true.

Where a test takes a rule away, it shows that the program then goes wrong.
"""

import re
from pathlib import Path

import pytest
from elftools.elf.elffile import ELFFile
from x86.judge import code_size, frames, ours, sections, symbols
from x86.test_compilers import bits_of, compile_to_text, outputs

from spanfit.passes.analysis.packing.unwinding import Unwinding
from support.tools import run, spanfit_cli

PROGRAMS = Path(__file__).parent / "programs"
WORK = "imul $31,%eax,%eax\nadd $0x1234567,%eax\nrol $5,%eax\n"
PREAMBLE = '.file "a.c"\n.section .note.GNU-stack\n.text\n.globl subject\n'
HEAD = f"{PREAMBLE}subject:\n"
# The two ways run the same instructions, but with frames of different sizes.
TWO_DEPTHS = f"""{HEAD}.cfi_startproc
    mov %edi,%eax; mov %rsp,%rdx; test $1,%al; jz 1f
    push $0; .cfi_def_cfa_offset 16; test $2,%al; jz 3f; {WORK} jmp 2f
3:  jmp 2f
1:  .cfi_def_cfa_offset 8; test $2,%al; jz 3f; {WORK} jmp 2f
3:  jmp 2f
2:  .cfi_def_cfa %rdx,8; mov %rdx,%rsp; ret
    .cfi_endproc
"""
# No branch lies between the rows, so they are a constant apart. The NOP is dead.
COUNTED = f"""{HEAD}.cfi_startproc
    mov %edi,%eax; test $1,%al; jz 1f
    push $0; .cfi_def_cfa_offset 16; pop %rcx; .cfi_def_cfa_offset 8; ret
    nop
1:  push $0; .cfi_def_cfa_offset 16; {WORK} pop %rcx; .cfi_def_cfa_offset 8; jmp 2f
2:  ret
    .cfi_endproc
"""


def without_regions(monkeypatch):
    regions = Unwinding.regions
    monkeypatch.setattr(Unwinding, "regions", lambda self: [0] * len(regions(self)))


def always_unwinds(text, *options):
    ours(text, 64, "--pack")
    run("gcc", PROGRAMS / "stepper.c", "ours.o", *options, "-o", "a")
    return run("./a", check=False, timeout=20).stdout.endswith(" lost 0\n")


def test_code_is_merged_only_where_it_is_unwound_alike(monkeypatch):
    assert always_unwinds(TWO_DEPTHS)
    without_regions(monkeypatch)
    assert not always_unwinds(TWO_DEPTHS)


def test_code_under_a_constant_advance_keeps_its_size(monkeypatch):
    assert always_unwinds(COUNTED)
    monkeypatch.setattr(Unwinding, "_hold_up_to_a_branch", lambda *_: None)
    assert not always_unwinds(COUNTED)


def test_frames_that_are_written_as_data_stay_true(monkeypatch):
    rows = "0x40 + 4, 0x0e, 16, 0x40 + 1, 0x0e, 8"
    text = f"""{HEAD}.Lstart: nop; jmp 1f
    1:  push %rdi; pop %rax; {WORK} ret
    .Lend:
        .section .eh_frame,"a"
    .Lcie: .long 20, 0; .byte 1; .string "zR"; .byte 1, 0x78, 16, 1, 0x1b, 12, 7, 8, 0x90, 1, 0, 0
        .long 20, . - .Lcie, .Lstart - ., .Lend - .Lstart; .byte 0, {rows}, 0
    """
    assert always_unwinds(text)
    monkeypatch.setattr(Unwinding, "_hold_unexplained_frames", lambda *_: None)
    assert not always_unwinds(text)


def test_an_empty_frame_does_not_come_to_hide_the_next():
    """The padding between the two is gone once the first jump is."""
    text = f"""{PREAMBLE}.globl before; before: nop; jmp 1f
    1:  .rept 14; nop; .endr; ret
        .cfi_startproc; .cfi_endproc
        .p2align 4
    subject: .cfi_startproc; mov %edi,%eax; ret; .cfi_endproc
    """
    assert always_unwinds(text, "-fuse-ld=lld")
    assert code_size("ours.o") == 16 + 3


def caught(text):
    ours(text, 64, "--pack")
    return set(outputs("g++", "", "ours.o"))


def test_code_is_merged_only_where_its_landing_pad_is_the_same(monkeypatch):
    text = compile_to_text("gcc", "-O0 -fPIC", PROGRAMS / "pads.cpp")
    assert caught(text) == {"first second done\n"}
    assert not any("unused" in name for name, *_ in symbols("ours.o"))
    without_regions(monkeypatch)
    assert caught(text) in ({"first first done\n"}, {"second second done\n"})


def test_an_object_keeps_its_landing_pads_when_the_linker_packs_it():
    ours(compile_to_text("gcc", "-O0 -fPIC", PROGRAMS / "pads.cpp"))
    spanfit_cli("link", "--pack", "-f", "elf", "ours.o", "-o", "packed.o")
    assert code_size("packed.o") < code_size("ours.o")
    assert set(outputs("g++", "", "packed.o")) == {"first second done\n"}


STEPS = """
static int unused(int x) { return x ? x * 3 : 7; }
int leaf(int x) {
    if (x > 5) goto out;
    if (x > 3) { x = x * 7 + 1; goto out; }
    if (x > 1) { x = x * 7 + 1; goto out; }
    x--;
out:
    return x;
}
int middle(int x) {
    while (x < 9)
        if (x & 1) { x = leaf(x) + 3; continue; } else { x++; continue; }
    return x;
}
int main(void) { return middle(1) > 99; }
"""


def functions(path):
    return {it[0]: range(it[4], it[4] + it[5]) for it in symbols(path) if it[2] == "STT_FUNC"}


def debuggable(flags):
    Path("steps.c").write_text(STEPS)
    text = compile_to_text("gcc", f"-O0 -g -gno-as-loc-support {flags}", "steps.c")
    ours(text, output="plain.o")
    ours(text, 64, "--pack")
    assert code_size("ours.o") < code_size("plain.o")
    run("gcc", "ours.o", "-o", "a")


@pytest.mark.parametrize("flags", ["", "-fno-asynchronous-unwind-tables"])
def test_gdb_finds_its_way_through_packed_code(flags):
    debuggable(flags)
    commands = (
        "-iex",
        "set debuginfod enabled off",
        "-ex",
        "break leaf",
        "-ex",
        "run",
        "-ex",
        "bt",
    )
    said = run("gdb", "-batch", "-nx", *commands, "./a").stdout
    stack = re.findall(r"(?m)^#\d.* (\w+) \((.*)\) at steps.c:(\d+)", said)
    assert stack == [("leaf", "x=1", "4"), ("middle", "x=1", "13"), ("main", "", "16")]


def test_frames_and_sizes_cover_each_function_exactly():
    debuggable("")
    own = functions("ours.o")
    assert list(own) == ["leaf", "main", "middle"]
    assert sum(map(len, own.values())) == code_size("ours.o")
    spans = sorted(f"pc={it.start:016x}..{it.stop:016x}" for it in own.values())
    assert [span for span, _ in frames("ours.o")] == spans


def check_lines():
    debuggable("")
    own = {"leaf": range(3, 11), "middle": range(11, 16), "main": range(16, 17)}
    with open("a", "rb") as file:
        dwarf = ELFFile(file).get_dwarf_info()
        table = dwarf.line_program_for_CU(next(dwarf.iter_CUs()))
        rows = [it.state for it in table.get_entries() if it.state and not it.state.end_sequence]
    assert [row.address for row in rows] == sorted(row.address for row in rows)
    spans = functions("a")
    for name, lines in own.items():
        addresses = [row.address for row in rows if row.line in lines]
        assert addresses[0] == spans[name].start
        assert addresses[-1] in spans[name]


def test_the_rows_of_a_line_table_stay_in_their_places(monkeypatch):
    check_lines()
    read = Unwinding._read
    monkeypatch.setattr(
        Unwinding, "_read", lambda self, it: it.name == ".debug_line" or read(self, it)
    )
    with pytest.raises(AssertionError):
        check_lines()


def test_a_dropped_frame_does_not_mislead_a_second_packing():
    """The NOP is dead, but the first row counts it."""
    text = f"""{PREAMBLE}
    dead: .cfi_startproc; jz 1f; push $0; .cfi_def_cfa_offset 16
    1:  ret; .cfi_endproc
    subject: .cfi_startproc; call 1f; ret; nop
    1:  push $0; .cfi_def_cfa_offset 16; pop %rax; .cfi_def_cfa_offset 8; ret; .cfi_endproc
    """
    assert always_unwinds(text)
    assert "dead" not in {name for name, *_ in symbols("ours.o")}
    spanfit_cli("link", "--pack", "-f", "elf", "ours.o", "-o", "again.o")
    assert sections("again.o")[".text"][1] == sections("ours.o")[".text"][1]


def test_a_size_that_is_a_number_stays_true(monkeypatch):
    text = f"{HEAD}.type subject,@function\nnop; jmp 1f\n1: ret\n.size subject,4\n"
    ours(text, 64, "--pack")
    assert code_size("ours.o") == 4
    monkeypatch.setattr(Unwinding, "_hold_sized", lambda *_: None)
    ours(text, 64, "--pack")
    assert code_size("ours.o") < 4


DROPPED = """
struct Guard { int &n; ~Guard() { n++; } };
[[gnu::noinline]] void fail(int n) { if (n) throw n; }
[[gnu::used]] static void empty() { __builtin_unreachable(); }
[[gnu::used]] static void unused(int n) noexcept { fail(n); }
static void guarded(int &n) { Guard guard{n}; fail(n); }
[[gnu::used]] static int spare(int n) { return n ? n * 3 : 1; }
int main() { int n = 4; try { guarded(n); } catch (int m) { __builtin_printf("%d %d", m, n); } }
[[gnu::used]] static void last() { __builtin_unreachable(); }
"""


@pytest.mark.parametrize(
    ("compiler", "flags"),
    [
        ("gcc", "-O0 -fPIC"),
        ("gcc", "-O2 -m32 -fno-pie -g -fno-toplevel-reorder"),
        ("clang", "-O1 -fPIC -g -ffunction-sections"),
    ],
)
def test_exceptions_pass_by_the_frames_of_dropped_functions(compiler, flags):
    Path("in.cpp").write_text(DROPPED)
    ours(compile_to_text(compiler, flags, "in.cpp"), bits_of(flags), "--pack")
    assert not any("spare" in name for name in functions("ours.o"))
    assert set(outputs("g++", flags, "ours.o")) == {"4 5"}
    assert run("readelf", "--debug-dump=frames", "ours.o").stderr == ""
