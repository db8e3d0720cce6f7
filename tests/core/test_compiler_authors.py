"""The parts of `Program` that keep a compiler's author out of traps."""

import re
from pathlib import Path

import pytest
from elftools.elf.elffile import ELFFile

import spanfit
from support.tools import run, spanfit_cli


def code(p):
    image = spanfit.assemble(p)
    assert image.warnings == []
    return bytes(image).hex(" ")


def test_a_name_does_not_capture_a_register():
    p = spanfit.Program("mcs51")
    p.variable("b", 1, section="data")
    p.asm("mov a,`b`")
    p.asm("mov b,#7\nmul ab")
    assert code(p) == "e5 08 75 f0 07 a4"


@pytest.mark.parametrize("is_first", [True, False])
@pytest.mark.parametrize("name", ["acc", "P1", "ar0", "a", "r0", "low", "two words", "`"])
def test_any_name_can_be_an_operand(name, is_first):
    p = spanfit.Program("mcs51")
    steps = [
        lambda: p.variable(name, 1, section="data"),
        lambda: p.asm("mov a,{}\nmov acc,P1\nmov ar0,#low -1", name),
    ]
    for step in steps if is_first else reversed(steps):
        step()
    assert code(p) == "e5 08 85 90 e0 75 00 ff"


def test_a_register_does_not_capture_a_name():
    p = spanfit.Program("mcs51")
    p.asm("mov a,`b`")
    p.asm("mov a,{}", "P1")
    with pytest.raises(spanfit.Error, match=r"(?s)'b' is not defined.*'P1' is not defined"):
        spanfit.assemble(p)


def test_a_name_that_is_only_written_as_a_register_gets_a_warning():
    p = spanfit.Program("mcs51")
    p.variable("b", 1, section="data")
    p.asm("inc b")
    [warning] = spanfit.assemble(p).warnings
    assert "the program's own is `b`" in warning.message


@pytest.mark.parametrize(
    "section, text, words",
    [
        ("xdata", "mov n,#5", "xdata memory.* data memory"),
        ("xdata", "djnz n+1,$", "xdata memory.* data memory"),
        ("bit", "inc n", "bit memory.* data memory"),
        ("data", "setb n", "data memory.* bit memory"),
        ("code", "mov a,n", "code memory.* data memory"),
        ("idata", "mov a,n+0x78", "0x80 in idata memory.* only up to 0x7f"),
    ],
)
def test_a_name_in_an_instruction_for_another_memory(section, text, words):
    p = spanfit.Program("mcs51")
    p.variable("n", 2, section=section)
    p.asm(text)
    with pytest.raises(spanfit.Error, match=f"error: 'n' is .*{words}"):
        spanfit.assemble(p)


@pytest.mark.parametrize(
    "source, is_wrong",
    [
        ("xseg at 81h\nn: ds 1\ncseg\nmov n,#5", True),
        ("n xdata 81h\nmov n+1,#5", True),
        ("mov c,n\nn data 20h", True),
        ("n bit 3\nmov a,n", True),
        ("extrn xdata(n)\npush n", True),
        ("dseg at 81h\nn: ds 1\ncseg\nmov n,#5", False),
        ("n data 20h\nsetb n.1\nmov dptr,#n\nm bit 3\njb m,$", False),
    ],
)
def test_in_a_source_that_is_a_warning(source, is_wrong):
    Path("p.asm").write_text(f"{source}\n")
    said = spanfit_cli("asm", "p.asm", "-o", "p.o").stderr
    assert (
        len(re.findall(r"warning: 'n' is in \w+ memory", said)) == said.count("p.asm") == is_wrong
    )


def test_variables_are_aligned():
    p = spanfit.Program("x86-64")
    sizes = {"flag": 1, "vector": 16, "odd": 3, "word": 8, "large": 1000}
    for name, size in sizes.items():
        p.variable(name, size)
    p.variable("packed", 1)
    p.variable("tight", 4, align=1)
    p.variable("page", 1, align=4096)
    image = spanfit.assemble(p)
    assert list(image.symbols.values()) == [0, 16, 32, 40, 64, 1064, 1065, 4096]

    p = spanfit.Program("mcs51")
    p.asm("nop")
    for name, boundary in (("one", None), ("two", None), ("page", 256)):
        p.variable(name, 3, align=boundary)
    assert list(spanfit.assemble(p).symbols.values()) == [0, 3, 256]


@pytest.mark.parametrize("pack", [False, True])
@pytest.mark.parametrize(
    "syntax, load, compare",
    [
        (None, "lea {}(%rip), %rdi", "cmpb ${}, {}(%rip)"),
        (None, ".intel_syntax noprefix\nlea rdi, {}[rip]", "mov al, {}; cmp {}[rip], al"),
        ("nasm", "lea rdi, [rel {}]", "mov al, {}\ncmp [rel {}], al"),
    ],
)
def test_functions_strings_fresh_labels_and_operands(syntax, load, compare, pack):
    p = spanfit.Program("x86-64", syntax=syntax)
    p.export("main")
    p.extern("puts")
    with p.function("main"):
        p.raw(b"\x50")
        for text in ("grüß", "grüß", "gott"):
            skip = p.fresh_label("skip")
            p.asm(load, p.constant(text))
            p.asm(compare, ord("b"), p.ref("rax") + 1)
            p.branch("jne", skip)
            p.call("puts")
            p.label(skip)
        p.raw(b"\x58\x31\xc0\xc3")
        p.section(".data")
    with p.object("rax"):
        p.string("abc", zero=False)
    image = spanfit.assemble(p, format="elf", pack=pack)
    assert list(image.symbols) == ["main", "rax"]
    image.write("p.o")
    run("gcc", "p.o", "-o", "p")
    assert run("./p").stdout == "grüß\ngrüß\ngott\n"
    with open("p.o", "rb") as file:
        elf = ELFFile(file)
        sizes = {each.name: each["sh_size"] for each in elf.iter_sections()}
        table = elf.get_section_by_name(".symtab")
        found = {it.name: (it["st_info"]["type"], it["st_size"]) for it in table.iter_symbols()}
    assert found["main"] == ("STT_FUNC", sizes[".text"]) and found["rax"] == ("STT_OBJECT", 3)
    assert sizes[".rodata"] == 12


@pytest.mark.parametrize("pack", [False, True])
def test_the_same_on_the_8051(pack):
    p = spanfit.Program("mcs51")
    p.variable("b", 1, section="data")
    with p.function("main"):
        p.label(again := p.fresh_label())
        p.asm("mov dptr,#{}", p.constant("hi") + 1)
        p.branch("djnz", p.ref("b"), again)
        p.raw(b"\x90\0\0", field="word", value=again)
        p.asm("ret")
    assert (
        bytes(spanfit.assemble(p, pack=pack)).hex(" ") == "90 00 0b d5 08 fa 90 00 00 22 68 69 00"
    )


def test_faults_of_operands_and_fresh_labels():
    p = spanfit.Program("x86-64")
    with pytest.raises(spanfit.Error, match=r"has 1 of '\{\}', for 2 values"):
        p.asm("push ${}", 1, 2)
    p.jump(p.fresh_label("exit"))
    with pytest.raises(spanfit.Error, match=r"'\.Lexit\.\d+' is not defined"):
        spanfit.assemble(p)


def test_writing_to_the_name_of_a_source_warns():
    p = spanfit.Program("x86-64")
    p.raw(b"\xc3")
    with pytest.warns(UserWarning, match="'a.s' has the name of a source, but is written as 'bin'"):
        spanfit.assemble(p).write("a.s")


@pytest.mark.parametrize("text", ["mov eax, 1", "mov rax, [rbx]", "inc dword ptr [x]", "push rax"])
def test_intel_text_gets_a_hint(text):
    p = spanfit.Program("x86-64")
    p.asm(text)
    with pytest.raises(spanfit.Error, match="if this is Intel syntax"):
        spanfit.assemble(p)


def test_the_listing_shows_x86_text():
    p = spanfit.Program("x86-64")
    for text in (
        "xor %eax,%eax",
        "inc %eax\n  # twice\nx:\ninc %eax",
        "nop; .p2align 3\n.text\nret",
    ):
        p.asm(text)
    p.asm("mov ${},%eax", p.ref("x") + 1)
    listing = spanfit.assemble(p).encode("listing").decode()
    rows = re.findall(r"(?m)^\w+  (\w\w) .* {8}(\S.*)$", listing)
    assert rows[:3] == [("31", "xor %eax,%eax"), ("FF", "inc %eax"), ("FF", "inc %eax")]
    assert rows[-1] == ("B8", "mov $(x + 1),%eax") and "nop; .p2align 3" in listing


_TARGET = """
from spanfit.plugin import *
JR = Form("jr", 2, {}, lambda _, address, target: {})
JP = Form("jp", 3, Anywhere(), lambda _, address, target: b"\\xc3" + target.to_bytes(2, "little"))
@hookimpl
def spanfit_targets():
    return [Target("z80", "Z80", dict(jmp=BranchKind("jmp", (JR, JP))), 16)]
"""
_RIGHT = "bytes([0x18, target - address - 2 & 255])"


@pytest.mark.parametrize(
    "reach, encode, fault",
    [
        ("Relative(-256, 255)", _RIGHT, "has the same bytes"),
        ("Relative(-128, 128)", _RIGHT, "has the same bytes"),
        ("Relative(-128, 127)", _RIGHT.replace("255", "0xEF"), "has the same bytes"),
        ("SamePage(9)", "bytes([0x18, target & 255])", "has the same bytes"),
        ("Anywhere()", "bytes([0x18, target & 255])", "has the same bytes"),
        ("Relative(-128, 127)", _RIGHT.replace(" & 255", ""), "fails from .*ValueError"),
        ("Relative(-128, 127)", f"{_RIGHT} + bytes(target > address + 99)", "has size 2, but"),
    ],
)
def test_a_wrong_form_names_its_plugin(reach, encode, fault):
    Path("z80.py").write_text(_TARGET.format(reach, encode))
    Path("plugins.toml").write_text('[plugins]\nload = ["z80.py"]\n')
    p = spanfit.Program("z80")
    p.jump(2)
    with pytest.raises(spanfit.Error, match=f"plugin 'z80.py' is wrong: its form 'jr' {fault}"):
        spanfit.assemble(p)
