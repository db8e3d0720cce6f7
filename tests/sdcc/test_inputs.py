"""Link scripts, objects, libraries and sources, as people have them."""

import os
import random
import re
import shutil
from pathlib import Path

import pytest
from sdcc.firmware import (
    assemble,
    assert_same_as_sdld,
    build,
    compile_c,
    image,
    link,
    refusal,
    relink,
    write_script,
)

from support.tools import run, spanfit_cli

CODE = ".area CSEG (CODE)\n"
MAIN = f"""
    .area DSEG (DATA)
count:: .ds 1
    .area BIT_BANK (REL,OVR,DATA)
bits: .ds 1
b1 = bits[1]
    {CODE}
    .macro twice f
    lcall f
    lcall f
    .endm
main:: twice helper
    .if 1
    mov dptr,#text
    .endif
    mov a,#(text >> 8)
    setb b1
    acall 2$
    jnz 1$
    ljmp main
1$: djnz count,1$
2$: ret
    .area CONST (CODE)
text: .ascii "a b"
    .even
    .area CABS (ABS,CODE)
    .org 0x100
    .dw main
"""


def build_with_library():
    assemble("helper", f"{CODE}helper:: jz main\ninc count\nret\n")
    run("sdar", "-rc", "some.lib", "helper.rel")
    build("-b DSEG = 0x30", "-k .", "-l some", main=MAIN)


SAVED_AS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 with no mark": lambda text: text.encode("utf-16-be"),
    "code page": lambda text: f"{text}; café\n".encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "final ^Z": lambda text: text.encode() + b"\x1a",
    "no final newline": lambda text: text.rstrip().encode(),
    "no-break spaces": lambda text: re.sub(' (?!b")', "\u00a0", text).encode(),
}


@pytest.mark.parametrize("how", SAVED_AS)
def test_however_it_was_saved(how):
    build_with_library()
    Path("alone.asm").write_text(f"{MAIN}{CODE}helper: ret\n")
    clean = relink()
    alone = spanfit_cli("asm", "alone.asm", "-o", "-").stdout
    for path in map(Path, ("main.asm", "main.rel", "helper.rel", "fw.lk", "alone.asm")):
        path.write_bytes(SAVED_AS[how](path.read_text()))
    Path("some.lib").unlink()
    run("ar", "rcS", "some.lib", "helper.rel")
    assert relink() == clean
    assert clean.saved == 5
    assert spanfit_cli("asm", "alone.asm", "-o", "-").stdout == alone


@pytest.mark.parametrize("inside", [b"caf\xe9\xa0", "café\u00a0".encode()])
def test_bytes_in_strings_are_not_changed(inside):
    Path("m.asm").write_bytes(b'.area C (CODE)\n.ascii "%s"\n.ascii /%s/\n' % (inside, inside))
    spanfit_cli("asm", "m.asm", "-o", "m.bin")
    assert Path("m.bin").read_bytes() == inside * 2


def test_paths_with_spaces_from_any_folder(monkeypatch):
    for folder in ("my project/the build", "my project/my libs", "elsewhere"):
        Path(folder).mkdir(parents=True)
    monkeypatch.chdir("my project")
    assemble("helper", f"{CODE}helper:: ret\n")
    run("sdar", "-rc", "my libs/some lib.lib", "helper.rel")
    assemble("the build/my main", f"; File Created by SDCC\n{MAIN}")
    link("-k my libs", "-l some lib", "the build/my main.rel", name="the build/my fw")
    assert_same_as_sdld("the build/my fw.lk")
    expected = relink(script="the build/my fw.lk").memory
    monkeypatch.chdir("the build")
    assert relink(script="my fw.lk").memory == expected
    monkeypatch.chdir("../../elsewhere")
    assert relink(script="../my project/the build/my fw.lk").memory == expected


def test_a_script_from_windows():
    build_with_library()
    expected = relink().memory
    Path("obj").mkdir()
    for name in ("main.rel", "main.asm", "some.lib"):
        shutil.move(name, "obj")
    write_script("-b DSEG = 0x30", "-k .\\obj", "-l some", "obj\\main.rel")
    assert relink().memory == expected


@pytest.mark.parametrize(
    "old, new",
    [
        ("djnz count", "djnz count+1"),
        ("twice helper", "twice main"),
        ("#(text >> 8)", "#text"),
        ("bits[1]", "bits[2]"),
        ('"a b"', '"a c"'),
        ("ljmp main", "ljmp text"),
        ("acall 2$", "acall 1$"),
        ("jnz 1$", "jnz 2$"),
        (".ds 1", ".ds 2"),
        ("main::", "extra::\nmain::"),
        ("count::", "other::"),
        (".org 0x100", ".org 0x101"),
        ("2$: ret", "2$: rubbish"),
    ],
)
def test_a_source_that_has_changed_is_not_used(old, new):
    build_with_library()
    source = Path("main.asm")
    source.write_text(source.read_text().replace(old, new))
    os.utime(source, (0, 0))
    small = relink(warns=True)
    assert small.stderr.startswith("main.rel: warning: this object is linked without its source")
    assert small.memory == image("fw.ihx")


def test_a_short_branch_out_of_an_object_is_right_where_sdld_s_is_not():
    """After a byte relocation in the same line, sdld 4.2 is two bytes out."""
    assemble("helper", f"{CODE}helper:: inc count\nsjmp main\n")
    Path("helper.asm").unlink()
    assemble("m", f"{CODE}main:: nop\n.area DSEG (DATA)\ncount:: .ds 1\n")
    write_script("m.rel", "helper.rel")
    assert relink().at(0, 5).hex() == "00050080fb"


def test_a_source_that_is_only_newer_is_used():
    build_with_library()
    os.utime("main.rel", (0, 0))
    assert relink().saved == 5


def test_an_object_that_exports_every_name():
    assemble("m", f"; File Created by SDCC\n{CODE}hidden: lcall hidden\nret\n", "-glosa")
    assemble("user", f"{CODE}ljmp hidden\n")
    link("m.rel", "user.rel")
    assert relink().saved == 1


@pytest.mark.parametrize("seed", range(4))
def test_library_members_come_in_sdld_s_order(seed, either_sdcc):
    rng = random.Random(seed)
    names = [f"{rng.choice(['_f', 'g', '__long_name'])}{number}" for number in range(14)]
    for name in names:
        assemble(name, f"{CODE}{name}:: .dw {', '.join(rng.sample(names, 2))}\n")
    run("sdar", "-rc", "a.lib", *(f"{name}.rel" for name in names[:9]))
    Path("b.lib").write_text("\n".join(names[9:]) + "\n")
    build("-k .", "-l b", "-l a.lib", main=f"{CODE}.dw {', '.join(rng.sample(names, 5))}")
    assert_same_as_sdld()


def test_options_in_every_spelling():
    assemble("m", f"{CODE}start:: .dw one, two, l_IRAM\n")
    Path("fw.lk").write_text(
        "; a comment\n-muwx -n\n-i fw\n-M\n-y\n-r\n-I0x80\n-X 0\n-C 0x0100\n-S 8\n"
        "-bcseg=0x10+2\n-g one = 0x1234\n-gtwo=start+1\nm ; the object\n-e\n"
    )
    run("sdld", "-nf", "fw.lk")
    assert assert_same_as_sdld().at(0x12, 6).hex() == "123400130080"


@pytest.mark.parametrize(
    "line, message",
    [
        ("-z", "the option -z is not supported"),
        ("-f other.lk", "the option -f is not supported"),
        ("-a", "sdld has no option -a"),
        ("-b CSEG", "is written as in"),
        ("-b CSEG = zero", "a number is needed"),
        ("-b CSGE = 0", "unknown area 'CSGE'; did you mean 'CSEG'?"),
        ("-g f = 1", "'f' is already defined"),
        ("absent.rel", "cannot read 'absent.rel'"),
        ("-l old.lib", "the format of sdcclib is not supported"),
        ("-l cut.lib", "truncated or corrupt"),
    ],
)
def test_faults_in_a_script(line, message):
    assemble("m", f"{CODE}f:: ret\n")
    Path("old.lib").write_text("<SDCCLIB>\n")
    Path("cut.lib").write_text("!<arch>\nm.rel")
    write_script(line, "m.rel")
    assert re.match(rf"fw.lk:4:\d+: error: .*{re.escape(message)}", refusal())


def test_undefined_and_duplicate_names():
    assemble("a", f"{CODE}f:: lcall F\n")
    write_script("-l absent", "a.rel")
    assert "warning: cannot find the library 'absent'" in refusal()
    assert re.search(r"a.asm:2:\d+: error: 'F' is not defined", refusal())
    write_script("a.rel", "a.rel")
    assert "'f' is already defined" in refusal()


@pytest.mark.parametrize(
    "options, message",
    [("-mmcs51 --model-large", "unlike the rest"), ("-mds390", "only -mmcs51 is supported")],
)
def test_objects_that_do_not_belong_together(options, message):
    assemble("a", f".optsdcc -mmcs51 --model-small\n{CODE}nop\n")
    assemble("b", f".optsdcc {options}\n{CODE}nop\n")
    write_script("a.rel", "b.rel")
    assert re.match(rf"b.rel:\d+:1: error: .*{message}", refusal())


def test_the_command_line():
    build_with_library()
    assert "flat image" in spanfit_cli("relink", "fw.lk", "-f", "elf", status=2).stderr
    assert "cannot read 'absent.lk'" in refusal(script="absent.lk")
    write_script("main.asm", name="odd")
    assert "is not an object" in refusal(script="odd.lk")
    piped = spanfit_cli("relink", "fw.lk", "-o", "-")
    assert piped.stdout.endswith(":00000001FF\n")
    assert "5 bytes saved" in piped.stderr


@pytest.mark.parametrize(
    "text",
    [
        ".ds 1<<30",
        ".db " + "(" * 50_000,
        ".db " + "-" * 50_000 + "x",
        ".db x" + "+x" * 50_000,
        '.include "m.asm"',
        ".rept 1000000\n.rept 1000000\nnop\n.endm\n.endm",
        ".rept 1000000\n.ds 0xffff\n.endm",
        ".rept 1000000\nljmp .\n.endm",
        ".area A (ABS)\n.rept 1000000\n.org 0\n.endm",
        ".macro m\nm\n.endm\nm",
        ".macro m x\nm x'x'x'x\n.endm\nm a",
        ".if 1\n" * 5000,
        "x0 = y\n" + "".join(f"x{n + 1} = x{n} * x{n}\n" for n in range(2000)) + ".db x2000",
    ],
    ids=lambda text: text[:30],
)
def test_limits(text):
    Path("m.asm").write_text(f"{CODE}{text}\n")
    stderr = spanfit_cli("asm", "m.asm", "-o", "m.bin", status=1).stderr
    assert re.match(r"m.asm:\d+:\d+: error: ", stderr)
    assert " failed: " not in stderr


WORDS = [
    *(b"", b"0", b"FF", b"FFFFFFFF", b"-1", b"1<<31", b".", b",", b"(", b"[", b"'", b'"', b"\\"),
    *(b"\n", b"\0", b"\xff", b"=", b"::", b"1$", b"main", b"08", b"F1", b"(ABS)", b"(OVR)", b"-b"),
    *(b"\n.endm\n", b"\n.else\n", b"\n.org 3\n", b"\n.area SSEG\n", b"\n.odd\n", b"\n.iff\n"),
]


def mutated(data, rng):
    tokens = re.findall(rb"\w+|\W", data)
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(tokens))
        tokens[at : at + rng.choice([0, 1, 1, 1, 9])] = [rng.choice(rng.choice([WORDS, tokens]))]
    return b"".join(tokens)


@pytest.mark.parametrize("name", ["fw.lk", "main.rel", "some.lib", "main.asm", "alone.asm"])
def test_mutations(name):
    build_with_library()
    Path("alone.asm").write_text(f"{MAIN}{CODE}helper: ret\n")
    if name == "main.rel":
        Path("main.asm").unlink()
    command = ("asm", name) if name == "alone.asm" else ("relink", "fw.lk", "--explicit", "keep")
    clean, rng, outcomes = Path(name).read_bytes(), random.Random(name), set()
    for _ in range(int(os.environ.get("MUTATIONS", 50))):
        Path(name).write_bytes(mutated(clean, rng))
        Path("out.ihx").unlink(missing_ok=True)
        done = spanfit_cli(*command, "-o", "out.ihx", status=None)
        assert " failed: " not in done.stderr
        assert Path("out.ihx").exists() == (done.status == 0)
        if name == "main.asm":
            assert image("out.ihx") == image("fw.ihx")
        outcomes.add(bool(done.stderr))
    assert outcomes == {True, False}


def test_an_object_that_is_cut_at_any_line():
    compile_c(
        """
        char table(char c) { return c ? c + 1 : 7; }
        void main(void) { while (table(3)) table(4); }
        void last(char c) { if (c) main(); }
        """
    )
    Path("fw.asm").unlink()
    lines = Path("fw.rel").read_text().splitlines(keepends=True)
    for length in range(len(lines)):
        Path("fw.rel").write_text("".join(lines[:length]))
        assert re.match(r"fw\.rel:[\d:]+ error: this object is truncated", refusal())


@pytest.mark.parametrize("suffix", ["ihx", "c", "rel", "map", "asm"])
def test_another_of_sdcc_s_files_in_place_of_the_script(suffix):
    compile_c("void main(void) {}\n")
    message = f"spanfit: error: 'fw.{suffix}' is not a link script; give 'fw.lk'\n"
    assert refusal(script=f"fw.{suffix}") == message
