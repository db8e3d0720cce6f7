"""Objects with no source: what is decoded shrinks, and what is in doubt stays as it is."""

import re
from pathlib import Path

import pytest
from sdcc import libraries
from sdcc.firmware import (
    PROGRAMS,
    SIMULATOR,
    assemble,
    assert_same_as_sdld,
    compile_c,
    drop_sources,
    image,
    link,
    relink,
)

from support.s51 import simulate
from support.tools import run

pytestmark = pytest.mark.usefixtures("either_sdcc")
WAYS = [], ["--reorder"], ["--pack"], ["--pack", "--explicit", "relax"]


def put_in_library(text):
    Path("member.c").write_text(text)
    run("sdcc", "-c", "member.c")
    run("sdar", "-rc", "own.lib", "member.rel")
    Path("member.asm").unlink()


def assert_prints(expected, *more):
    assert simulate("fw.ihx").output == expected
    assert_same_as_sdld()
    for way in WAYS:
        result = relink(*way, *more)
        assert simulate("small.ihx").output == expected, way
    return result


def why_rigid(name="member.rel"):
    found = re.search(rf"{name}\S* +; rigid, because (.*)", Path("small.map").read_text())
    return found and found[1]


@pytest.mark.parametrize("model", libraries.MODELS)
def test_nearly_all_of_each_library_is_decoded(model):
    found = list(libraries.members(model))
    assert len(found) > 150
    assert sum(each.decoded for each in found) >= 0.9 * sum(each.size for each in found)


@pytest.mark.parametrize("model", libraries.MODELS)
def test_every_member_encodes_back_to_what_sdld_links(model):
    """The members go in batches. Their variables are moved to XDATA, where all have room."""
    pending = [each for each in libraries.members(model) if each.size]
    while pending:
        batch, defined = [], set()
        for member in list(pending):
            names = set(re.findall(rb"\nS (\S+) Def", member.data)) - {b".__.ABS."}
            if not names & defined and sum(each.size for each in batch) < 50_000:
                batch.append(member)
                pending.remove(member)
                defined |= names
        for number, member in enumerate(batch):
            text = re.sub(
                rb"\nA ([DOIB]SEG)( size \w+) flags \w+", rb"\nA X\1\2 flags 44", member.data
            )
            Path(f"{number}.rel").write_bytes(
                re.sub(rb"\nO .*", b"", text).replace(b"\nM ", b"\nO -mmcs51\nM ")
            )
        used = {name for each in batch for name in re.findall(rb"\nS (\S+) Ref", each.data)}
        outside = sorted(name.decode() for name in used - defined if name[:2] not in (b"s_", b"l_"))
        areas = "".join(f".area {name} (XDATA)\n" for name in ("PSEG", "XSEG", "XISEG", "XSTK"))
        assemble(
            "rest",
            ".area HOME (CODE)\nnop\n.area XINIT (CODE)\n"
            + areas
            + "".join(f"{name} == 0\n" for name in outside if name != ".__.ABS."),
        )
        for number in range(len(batch)):
            Path(f"{number}.lst").touch()
        link("rest.rel", *(f"{number}.rel" for number in range(len(batch))))
        assert relink("--explicit", "keep", warns=None).memory == image("fw.ihx")


def test_the_installed_library_shrinks(either_sdcc):
    if either_sdcc != "installed":  # There, its variables do not fit in the chip.
        compile_c(
            (PROGRAMS / "libc.c").read_text(), "--model-large", "--stack-auto", "-lliblonglong"
        )
    else:
        compile_c((PROGRAMS / "libc.c").read_text(), "--model-large")
    expected = simulate("fw.ihx").output
    size = assert_same_as_sdld().size
    assert relink().saved >= 120
    assert simulate("small.ihx").output == expected
    assert relink("--pack").saved >= 0.22 * size
    assert simulate("small.ihx").output == expected


def test_only_the_members_of_libraries_change_places_unasked():
    compile_c((PROGRAMS / "features.c").read_text())
    before, after = assert_same_as_sdld().symbols, relink().symbols
    own = re.findall(r"(?m)^(_\w+):\n(?!\t\.ds)", Path("fw.asm").read_text())
    own = [name for name in own if before[name] >= before["_main"] or before[name] > 0xFF]
    assert len(own) > 5
    assert sorted(own, key=after.get) == sorted(own, key=before.get)


CALLER = (
    SIMULATOR + "void show(char c) { put(c); } void go(void); void main(void) { go(); stop(); }"
)


def test_a_member_shrinks_and_loses_what_nobody_calls():
    put_in_library(
        """
        void show(char c);
        void unused(void) { show('x'); show('y'); }
        void go(void) { show('a'); show('b'); show('c'); show('d'); }
        """
    )
    compile_c(CALLER, objects=["own.lib"])
    assert "_unused" not in assert_prints(b"abcd").symbols
    assert "_unused" in relink("--pack", "--keep", "unused").symbols
    shrunk = relink()
    assert shrunk.at("_go", 4)[3] & 0x1F == 0x11
    assert relink("--pin", "go").at("_go", 4)[3] == 0x12


# Each has bytes in its code that read as `lcall`, or that count the bytes of one.
HAZARDS = {
    "text after a call": (
        """
        lcall 1$
        .db 0x12, 0x00, 0x00
        ret
    1$: pop dph
        pop dpl
        clr a
        movc a,@a+dptr
        mov r7,a
        inc dptr
        inc dptr
        inc dptr
        push dpl
        push dph
        mov dpl,r7
        ljmp _show
        """,
        "a routine may read what follows a call",
    ),
    "a table in the code": (
        """
        mov dptr,#1$
        clr a
        movc a,@a+dptr
        mov dpl,a
        ljmp _show
    1$: .db 0x12
        .dw _show
        ret
        """,
        "may be used for more than a jump",
    ),
    "a table that counts from the program counter": (
        """
        mov a,#5
        movc a,@a+pc
        mov dpl,a
        ljmp _show
        .db 0x12, 0x22, 0x22, 0x22
        """,
        "counts its bytes",
    ),
    "a jump into an instruction": (
        """
        sjmp .+3
        .db 0x74
        mov dpl,#0x12
        ljmp _show
        """,
        "",
    ),
    "a byte that is no instruction": (
        """
        mov dpl,#0x12
        ljmp _show
        .db 0xa5
        """,
        "no instruction",
    ),
}


@pytest.mark.parametrize("hazard", HAZARDS)
def test_a_member_in_doubt_stays_rigid_and_the_map_says_why(hazard):
    text, reason = HAZARDS[hazard]
    put_in_library(f"void show(char c);\nvoid go(void) __naked {{\n__asm\n{text}\n__endasm;\n}}")
    compile_c(CALLER + "\nvoid more(void) { go(); go(); }", objects=["own.lib"])
    assert_prints(b"\x12")
    assert reason in why_rigid()


def test_an_object_that_a_person_wrote_keeps_its_forms():
    assemble(
        "member",
        ".area CSEG (CODE)\n.globl _show\n"
        "_go:: mov dpl,#'a\nlcall _show\nmov dpl,#'b\nljmp _show\n",
    )
    compile_c(CALLER, objects=["member.rel"])
    Path("member.asm").unlink()
    assert_prints(b"ab")
    assert relink().at("_go", 4)[3] == 0x12
    assert relink("--explicit", "relax").at("_go", 4)[3] & 0x1F == 0x11


TIMED = {
    "a loop with no call": "1$: djnz r7,1$\\nret",
    "a NOP": "nop\\nret",
    "a loop in rigid code": "1$: djnz r7,1$\\nret\\n.db 0xa5",
}


@pytest.mark.parametrize("way", WAYS, ids=" ".join)
@pytest.mark.parametrize("timed", TIMED)
def test_code_that_may_count_cycles_stays_at_an_even_address(timed, way):
    put_in_library(f'void spin(void) __naked {{ __asm__(".even\\n{TIMED[timed]}"); }}')
    checked = 0
    for filler in range(4):
        calls = "other(); " * (filler // 2) + '__asm__("clr a");' * (filler % 2)
        main = "void spin(void); void other(void) { spin(); }"
        main += f"void main(void) {{ {calls} for (;;) spin(); }}"
        compile_c(main, objects=["own.lib"])
        if assert_same_as_sdld().symbols["_spin"] % 2 == 0:
            result = relink(*way)
            assert result.symbols["_spin"] % 2 == 0
            checked += 1
    assert checked


def test_setjmp_does_not_tie_up_its_caller():
    compile_c((PROGRAMS / "features.c").read_text())
    assert "_setjmp.rel" in Path("fw.map").read_text()
    assert relink("--reorder").saved > 150


def test_start_up_code_that_copies_a_function_pointer_does_not_tie_up_its_function():
    calls = "put(1); " * 40
    compile_c(
        SIMULATOR
        + f"""
        void many(void) {{ {calls} }}
        void (*volatile pointer)(void) = many;
        __xdata unsigned char sum;
        void add(__xdata unsigned char *p) {{ __asm__("clr c"); while (*p) sum += *p++; }}
        void main(void) {{ add(&sum); pointer(); stop(); }}
        """,
        "--model-large",
    )
    assert relink().saved > 40
    assert simulate("small.ihx").output == b"\1" * 40


def test_the_start_of_external_ram_is_no_code_address():
    source = (
        SIMULATOR + "__xdata char v; void (*volatile f)(void) = stop; void main(void) { v++; f(); }"
    )
    for start in range(8, 0x60, 0x10):
        compile_c(source, "--model-large", "--xram-loc", start)
        assert relink().saved > 0


def test_a_program_of_objects_alone():
    compile_c((PROGRAMS / "features.c").read_text())
    expected = simulate("fw.ihx").output
    drop_sources()
    assert_same_as_sdld()
    for way in WAYS:
        assert relink(*way, warns=None).saved > 0
        assert simulate("small.ihx").output == expected
