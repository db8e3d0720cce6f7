"""What real builds do to their objects and areas, and sdld lets pass."""

import re
from pathlib import Path

import pytest
from sdcc.firmware import SIMULATOR, assemble, assert_same_as_sdld, compile_c, refusal, relink

from support.s51 import simulate
from support.tools import run

pytestmark = pytest.mark.usefixtures("either_sdcc")
MAIN = SIMULATOR + "char hook(void); void main(void) { put(hook()); put(hook()); stop(); }"


@pytest.mark.parametrize("attributes", ["ABS,CODE", "OVR,CODE", "REL,CON", "CODE,DATA"])
@pytest.mark.parametrize("way", [[], ["--pack"]], ids=" ".join)
def test_an_area_has_the_attributes_that_its_first_module_gives_it(attributes, way):
    assemble("hook", f".area CSEG ({attributes})\n_hook:: mov dpl,#'h\nret\n")
    compile_c(MAIN, objects=["hook.rel"])
    assert_same_as_sdld()
    assert relink(*way).saved > 0
    assert simulate("small.ihx").output == b"hh"


def test_an_origin_in_an_area_that_is_relocatable_elsewhere():
    assemble("hook", ".area CSEG (ABS,CODE)\n.org 0x100\n_hook:: mov dpl,#'h\nret\n")
    compile_c(MAIN, objects=["hook.rel"])
    assert_same_as_sdld()
    assert relink().saved > 0
    assert simulate("small.ihx").output == b"hh"


def pad(path, area, amount):
    """Round up the size of an area, as CH55xduino's build does."""

    def rounded(found):
        return f"{found[1]}{amount(int(found[2], 16)):X}"

    Path(path).write_text(re.sub(rf"(?m)^(A {area} size )(\w+)", rounded, Path(path).read_text()))


@pytest.mark.parametrize("has_source", [True, False])
def test_modules_that_were_padded_to_even_sizes_shrink_and_stay_even(has_source):
    Path("hook.c").write_text(
        "char one(void) { return 1; } char hook(void) { return one() + one() + one(); }"
    )
    Path("fw.c").write_text(MAIN)
    for name in ("fw", "hook"):
        for filler in range(2):
            run("sdcc", "-c", f"{name}.c")
            if (
                int(re.search(r"A CSEG size (\w+)", Path(f"{name}.rel").read_text())[1], 16) % 2
                == 0
            ):
                assert not filler
                with open(f"{name}.c", "a") as source:
                    source.write(f"\nvoid odd_{name}(void) {{}}\n")
        for area in ("CSEG", "GSFINAL"):
            pad(f"{name}.rel", area, lambda size: size + size % 2)
        if not has_source:
            Path(f"{name}.asm").unlink()
    run("sdcc", "-o", "fw.ihx", "fw.rel", "hook.rel")
    before, after = assert_same_as_sdld(), relink()
    assert after.saved >= 4
    assert simulate("small.ihx").output == b"\3\3"
    assert before.symbols["_one"] % 2 == 1 or after.symbols["_one"] % 2 == 0


def test_room_that_was_added_to_a_module_stays():
    compile_c(SIMULATOR + "void main(void) { put(1); put(2); stop(); }", "-c")
    pad("fw.rel", "CSEG", lambda size: size + 40)
    run("sdcc", "fw.rel")
    assert_same_as_sdld()
    assert 0 < relink().saved < 20
    assert simulate("small.ihx").output == b"\1\2"


def test_a_module_that_is_smaller_than_its_bytes_is_refused():
    compile_c(SIMULATOR + "void main(void) { put(1); stop(); }")
    pad("fw.rel", "CSEG", lambda size: size - 1)
    assert re.search(r"fw\.rel:\d+:1: error: .* outside the area 'CSEG'", refusal())


def test_vectors_that_are_pushed_off_their_base():
    compile_c(
        """
        __code __at(0x08) const unsigned char tag[16] = {1};
        void tick(void) __interrupt(1) {}
        void main(void) { for (;;); }
        """
    )
    said = assert_same_as_sdld(warns=True).stderr
    assert "the absolute block '_tag' at 0x8..0x17 pushes the vectors from 0x0 to 0x18" in said
