"""What a name alone decides: a section's flags, and whether a symbol keeps its relocation."""

import pytest
from x86.judge import assert_like_gnu, errors, flat, gnu, ours, relocations, sections

SECTION_NAMES = """
    .text .init .fini .plt .got .rodata .rodata1 .data .data1 .ctors .dtors .bss .tdata .tbss
    .lrodata .ldata .lbss .init_array .fini_array .preinit_array .note .noinit .persistent
    .persistent.bss .gnu.linkonce.b .gnu.linkonce.n .gnu.linkonce.p .gnu.linkonce.t .gnu.lto_
    .gnu.linkonce.lb .gnu.linkonce.lr .gnu.linkonce.lt .interp .debug_info .sdata
"""


@pytest.mark.parametrize("bits", [32, 64])
@pytest.mark.parametrize("stated", ["", ',"a"', ',"w"', ',"x"', ',"aw",@progbits', ',"MS",1'])
def test_a_section_gets_flags_and_a_type_by_its_name(stated, bits):
    names = [name + ending for name in SECTION_NAMES.split() for ending in ("", ".x", "x")]
    names = [name for name in names if name not in (".text", ".data", ".bss")]
    source = "".join(f".section {name}{stated}\n.zero 8\n" for name in names)
    gnu(source, bits)
    ours(source, bits)
    mine, theirs = (
        {name: (found[name][0].sh_type, found[name][0].sh_flags) for name in names}
        for found in map(sections, ("ours.o", "gnu.o"))
    )
    assert mine == theirs


@pytest.mark.parametrize("name", [".dynamic", ".dynsym", ".rela.text", ".gnu.hash"])
def test_a_table_of_the_linker_is_refused(name):
    assert errors(f".section {name}") == [
        (1, f"'{name}' is a table that a linker writes, and is not supported")
    ]


@pytest.mark.parametrize("bits", [32, 64])
@pytest.mark.parametrize(
    "source",
    [
        ".type p, @gnu_indirect_function; p: ret; q: .long p - ., p - q, p + 4 - .; push $p - q",
        "q: .long p - ., p - q, . - q; .type p, @gnu_indirect_function; p: ret; .size p, . - p",
        "mov $w, %eax; .long w + 1, 2 + w, w - ., w * 2; call w; .weak w; w = 5; .long w",
        ".weak w; .long x, w; x = w + 1; w = 5; .long x",
        ".weak w; .long w; w = a + 100; .long w; a:",
    ],
)
def test_a_symbol_that_the_linker_supplies_keeps_its_relocations(source, bits):
    gnu(source, bits)
    ours(source, bits)
    assert relocations("ours.o") == relocations("gnu.o") != []
    assert sections("ours.o")[".text"][1] == sections("gnu.o")[".text"][1]


def test_a_weak_number_is_a_number_in_a_finished_image():
    assert flat(".byte w; .weak w; w = 5") == b"\5"


def test_the_comma_after_the_name_of_a_common_symbol_may_go():
    assert_like_gnu('.comm a 4; .comm b 8, 8; .lcomm c 2; .common d (1 + 1); .comm "e f" 4')
    assert errors(".comm a") == [(1, "an operand is missing")]
