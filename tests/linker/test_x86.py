"""Linking for x86. The processor judges the programs, and GNU's tools the files."""

from pathlib import Path

import pytest
from elftools.elf.elffile import ELFFile
from x86.line_tables import rows

import spanfit
from support.objects import code_size, compile_object, inspect, refusal
from support.tools import run, spanfit_cli

HERE = Path(__file__).parent
EXIT = {
    64: "mov %eax,%edi\nmov $60,%eax\nsyscall\n",
    32: "mov %eax,%ebx\nmov $1,%eax\nint $0x80\n",
    16: "hlt\n",
}


def finisher(bits):
    text = f".globl finish\nfinish: add $2,%eax\n{EXIT[bits]}"
    return compile_object("finish.s", text, "-t", f"x86-{bits}")


def status_of(*arguments):
    spanfit_cli("link", *arguments, "-o", "program")
    return run(inspect("./program"), check=False).returncode


@pytest.mark.parametrize("version, bits", [(1, 16), (1, 32), (1, 64), (2, 64)])
def test_the_objects_of_each_record_format_link(version, bits):
    stored = HERE / f"fixtures/format-{version}-x86-{bits}.o"
    spanfit_cli("asm", HERE / "fixtures/start.s", "-t", f"x86-{bits}", "-o", "start.o")
    image = spanfit.link([stored, finisher(bits)], format="bin")
    assert [each.form for each in image.branches()] == ["short"] * 3
    assert bytes(image) == bytes(spanfit.link(["start.o", "finish.o"], format="bin"))
    assert image.warnings == []
    assert bits == 16 or status_of(stored, "finish.o") == 42


def test_an_object_of_record_format_2_says_who_wrote_its_code():
    stored = HERE / "fixtures/format-2-mixed.o"
    image = spanfit.link([stored, finisher(64)], format="bin")
    assert [each.form for each in image.branches()] == ["near", "short"]
    assert status_of(stored, "finish.o") == 42


def test_an_object_of_record_format_2_keeps_its_line_table():
    spanfit_cli("link", HERE / "fixtures/format-2-lines.o", finisher(64), "-o", "program.out")
    table = rows("program.out")
    found = [(row.address - table[0].address, row.file, row.line) for row in table]
    assert found[:3] == [(0, "lines.c", 3), (7, "lines.c", 4), (9, "lines.c", 9)]


def test_an_object_of_record_format_2_keeps_its_own_nops():
    image = spanfit.link([HERE / "fixtures/format-2-padded.o", finisher(64)], format="bin")
    nine, fifteen = "0f1f840000000000" + "90", "eb0d" + "90" * 13
    assert bytes(image)[5:32].hex() == f"eb19{nine}c3{fifteen}"


def test_no_segment_is_both_writable_and_executable():
    assert status_of(HERE / "fixtures/format-1-x86-64.o", finisher(64), "--origin", "0x10000") == 42
    with open("program", "rb") as file:
        program = ELFFile(file)
        assert program["e_entry"] == 0x10000
        assert sorted(each["p_flags"] for each in program.iter_segments()) == [4, 5, 6, 6]
    both = compile_object("both.s", '.section .x,"awx"\n.globl _start\n_start: nop\n')
    assert "both writable and executable" in refusal(both)


def test_the_entry_point():
    finisher(64)
    assert "the entry point '_start' is not defined" in refusal("finish.o")
    assert status_of("finish.o", "--entry", "finish") == 2
    assert "did you mean 'finish'" in refusal("finish.o", "--entry", "finsh", "-f", "bin")


def test_shrinking_can_move_a_branch_away_from_an_aligned_target():
    """In its object the second jump is short. Once the first shrinks, it no longer reaches."""
    compile_object("a.s", ".globl other\nother: nop\n")
    compile_object("b.s", "jmp other\nnop\nnop\njmp t\n.skip 123\n.p2align 3\nt: ret\n")
    assert [each.form for each in spanfit.link("b.o", format="elf").branches()] == ["near", "short"]
    image = spanfit.link(["a.o", "b.o"], "grow", format="bin")
    assert [each.form for each in image.branches()] == ["short", "near"]
    assert image.address("t") == 8 + 136


def test_an_offset_into_another_object_counts_the_sizes_that_are_there():
    compile_object("a.s", ".globl _start\n_start: mov $1,%eax\njmp skip+5\n")
    compile_object("b.s", ".globl skip\nskip: jmp finish\nadd $10,%eax\njmp finish\n")
    assert status_of("a.o", "b.o", finisher(64)) == 13


def test_an_offset_counts_the_sizes_that_gnu_as_gives():
    text = "s: mov $s+0x100,%esi\njz a\njz far\n.skip 124\na: jmp a\n.skip 200\nfar: ret\n"
    ours = compile_object("a.s", text)
    run("as", "a.s", "-o", "theirs.o")
    images = [bytes(spanfit.link(each, format="bin")) for each in (ours, "theirs.o")]
    assert images[0] == images[1]


def test_the_ends_of_code_data_and_bss():
    text = ".long etext, _etext, edata, _edata, end, _end\n.data\n.byte 1\n.bss\n.skip 5\n"
    data = bytes(spanfit.link(compile_object("a.s", text), format="bin"))
    assert list(data[:24:4]) == [24, 24, 25, 25, 30, 30]


def test_asm_gives_common_symbols_room_when_no_linker_follows():
    text = f".comm x,4,4\n.globl _start\n_start: movl $7,x\nmov x,%eax\n{EXIT[64]}"
    Path("a.s").write_text(text)
    spanfit_cli("asm", "a.s", "-f", "exe", "-o", "program")
    assert run("./program", check=False).returncode == 7
    assert "auto" in spanfit_cli("compare", "a.s", "-f", "bin").stdout


def c_objects(folder, assembler, *flags):
    objects = []
    for source in sorted((HERE / folder).glob("*.c*")):
        run("gcc", "-S", "-fcommon", *flags, source, "-o", f"{source.stem}.s")
        objects.append(f"{source.stem}.{assembler}.o")
        if assembler == "as":
            run("as", "--32" if "-m32" in flags else "--64", f"{source.stem}.s", "-o", objects[-1])
        else:
            target = "x86-32" if "-m32" in flags else "x86-64"
            spanfit_cli("asm", f"{source.stem}.s", "-t", target, "-o", objects[-1])
    return objects


def finish(objects, name, *flags):
    assert run("g++", *flags, *objects, "-o", name).stderr == ""
    return run(f"./{name}").stdout


@pytest.mark.parametrize(
    "folder, flags",
    [("c", "-Os"), ("c", "-O2 -fPIC"), ("c", "-O2 -m32"), ("cpp", "-Os"), ("cpp", "-O1 -m32")],
)
def test_merged_objects_that_gcc_finishes_run_and_are_smaller(folder, flags):
    flags = flags.split()
    theirs, ours = c_objects(folder, "as", *flags), c_objects(folder, "spanfit", *flags)
    expected = finish(theirs, "plain", *flags)
    assert ("absent" if folder == "c" else "~level0 ~level1 ~level2 caught") in expected
    for objects in (theirs, [ours[0], *theirs[1:]], ours):
        assert spanfit_cli("link", *objects, "-o", "merged.o").stderr == ""
        assert finish([inspect("merged.o")], "merged", *flags, "-fuse-ld=lld") == expected
        assert finish(["merged.o"], "merged", *flags) == expected
    assert code_size("merged") <= code_size("plain")
    assert flags != ["-Os"] or code_size("merged") < code_size("plain")


def test_debug_tables_may_describe_a_copy_that_is_dropped():
    group = '.section .text.f,"axG",@progbits,f,comdat\n.weak f\nf: .Lf: jmp f\n.Lend: ret\n'
    text = f'{group}.section .debug_loclists,"",@progbits\n.uleb128 .Lend-1-.Lf\n'
    spanfit_cli("link", compile_object("a.s", text), compile_object("b.s", text), "-o", "both.o")
    with open(inspect("both.o"), "rb") as file:
        assert ELFFile(file).get_section_by_name(".debug_loclists").data() == b"\4\0"


@pytest.mark.parametrize("rewrite", [["ld", "-r", "-o"], ["objcopy", "--strip-debug"]])
def test_stale_records_give_a_warning_and_right_code(rewrite):
    ours = c_objects("c", "spanfit", "-O2")
    expected = finish(ours, "plain")
    if rewrite[0] == "ld":
        run(*rewrite, "stale.o", ours.pop(), ours.pop())
    else:
        run(*rewrite, ours.pop(), "stale.o")
    told = spanfit_cli("link", *ours, "stale.o", "-o", "merged.o").stderr
    assert told.startswith("stale.o: warning: its relaxation records do not match")
    assert finish([inspect("merged.o")], "merged") == expected
    assert "do not match" in spanfit_cli("dump", "stale.o", status=1).stderr


def test_patched_bytes_are_not_undone_by_the_records():
    compile_object("a.s", ".globl _start\n_start: mov $1,%eax\njmp finish\n")
    data = Path("a.o").read_bytes()
    Path("a.o").write_bytes(data.replace(b"\xb8\1\0\0\0\xe9", b"\xb8\7\0\0\0\xe9"))
    assert status_of("a.o", finisher(64)) == 9


FREESTANDING = """
    int run(const char *, int), hook(void);
    extern int shared, absent(void) __attribute__((weak));
    extern void (*__init_array_start[])(void), (*__init_array_end[])(void);
    extern char __start_marks[], __stop_marks[], __bss_start[], _end[];
    static int order;
    __attribute__((section("marks"), used)) static char three[3] = {1};
    __attribute__((constructor(200))) static void second(void) { order = order * 10 + 2; }
    __attribute__((constructor(101))) static void first(void) { order = order * 10 + 1; }
    int body(void) {
        for (void (**each)(void) = __init_array_start; each < __init_array_end; each++)
            (*each)();
        int value = run("abcdfhnse", 3) + run("abdf", 2), room = _end - __bss_start;
        return value + shared + hook() + !absent + order
            + (__stop_marks - __start_marks) + (room > 7);
    }
"""


@pytest.mark.parametrize("assembler", ["as", "spanfit"])
@pytest.mark.parametrize(
    "flags", ["-fPIC", "-fPIC -m32", "-fno-pie -fno-plt -m32", "-fPIC -mcmodel=large"]
)
def test_a_static_executable_does_what_the_one_of_ld_does(assembler, flags):
    flags, bits = flags.split(), 32 if "-m32" in flags else 64
    objects = [each for each in c_objects("c", assembler, "-O2", *flags) if "main" not in each]
    Path("body.c").write_text(FREESTANDING)
    Path("start.s").write_text(f".globl _start\n_start: call body\n{EXIT[bits]}")
    run("gcc", "-c", "-O1", *flags, "body.c", "start.s")
    run("ar", "rc", "libc.a", *objects)
    run("gcc", *flags, "-nostdlib", "-static", "start.o", "body.o", *objects, "-o", "plain")
    expected = run("./plain", check=False).returncode
    assert expected > 0
    assert status_of("start.o", "body.o", "libc.a") == expected


@pytest.mark.parametrize(
    "options, source, message",
    [
        ("-shared", "int f;", "dynamic linking is not supported"),
        ("-c -flto", "int f;", "link-time optimisation is not supported"),
        ("-c -g -gz", "int f(int a, int b, int c) { return a; }", "compressed sections"),
        ("-c", "__thread int t; int _start(void) { return t; }", "thread-local"),
        ("-c -Wa,--execstack", "void _start(void) {}", "executable stack"),
        ("-c -m32", "int f;", "EM_386 (32-bit), and the program is for x86-64"),
        (
            "-c",
            'void *pick(void) { return 0; } void _start(void) __attribute__((ifunc("pick")));',
            "indirect function",
        ),
    ],
)
def test_what_is_not_supported_is_refused_by_name(options, source, message):
    Path("x.c").write_text(source + "".join(f"int unused{n};" for n in range(30)))
    run("gcc", *options.split(), "x.c", "-o", "x.out")
    assert message in refusal(finisher(64), "x.out")


def test_dump_shows_sites_and_the_fields_that_depend_on_them():
    shown = spanfit_cli("dump", HERE / "fixtures/format-1-x86-64.o").stdout
    assert "relaxation records, version 1, for x86-64" in shown
    for row in ["branch  jmp to finish", "align   to 8", "uleb128 of", "size of _start = "]:
        assert row in shown
    run("as", HERE / "fixtures/start.s", "-o", "theirs.o")
    assert "has no relaxation records" in spanfit_cli("dump", "theirs.o", status=1).stderr


def test_system_linkers_drop_the_records():
    for linker in ("ld", "ld.lld"):
        run(linker, HERE / "fixtures/format-1-x86-64.o", finisher(64), "-o", "program")
        assert ".spanfit" not in run("readelf", "-S", "program").stdout
        assert run("./program", check=False).returncode == 42
