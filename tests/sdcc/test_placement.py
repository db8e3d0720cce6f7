"""Random areas in every memory get the addresses that sdld gives them."""

import random
from pathlib import Path

import pytest
from sdcc.firmware import assemble, assert_same_as_sdld, drop_sources, link, refusal, relink

pytestmark = pytest.mark.usefixtures("either_sdcc")

# The largest size of a piece.
AREAS = {
    "REG_BANK_0 (REL,OVR,DATA)": 8,
    "REG_BANK_2 (REL,OVR,DATA)": 8,
    "BIT_BANK (REL,OVR,DATA)": 2,
    "DSEG (DATA)": 24,
    "OSEG (OVR,DATA)": 12,
    "ISEG (DATA)": 30,
    "SSEG": 1,
    "OTHER (DATA)": 4,
    "BSEG (BIT)": 13,
    "PSEG (PAG,XDATA)": 20,
    "XSTK (PAG,XDATA)": 1,
    "XSEG (XDATA)": 70,
    "XISEG (XDATA)": 70,
    "XOVER (OVR,XDATA)": 9,
    "HOME (CODE)": 20,
    "GSINIT0 (CODE)": 9,
    "GSINIT (CODE)": 30,
    "GSFINAL (CODE)": 3,
    "CSEG (CODE)": 90,
    "CONST (CODE)": 50,
}
ABSOLUTE = {"IABS (ABS,DATA)": 0x100, "XABS (ABS,XDATA)": 0x400, "CABS (ABS,CODE)": 0x400}
OPTIONS = {
    "-b DSEG = {}": range(0x31),
    "-b ISEG={}": [0, 0x40, 0x80],
    "-b BSEG = {}": [0, 0, 5],
    "-bXSEG = {}": range(0x180),
    "-b PSEG = {}": [0, 1, 0x200],
    "-b HOME = {}": [0, 0x33],
    "-b CONST = {}": range(0x300),
    "-I {}": [0x80, 0x100, 0xC0],
    "-S {}": range(1, 40),
}


def module(number, rng, slots):
    """Its last area holds the address of each of its pieces, and what sdld says of each area."""
    lines, values = [], ["l_IRAM"]
    for area, largest in AREAS.items():
        name = area.split()[0]
        size = rng.choice([0, rng.randint(1, largest)]) if name != "XSTK" or not number else 0
        size = 8 * bool(size) if "REG_BANK" in name else size
        fill = f".db {number}\n" * size if "CODE" in area else f".ds {size}"
        lines += [f".area {area}", f"in_{name}:", fill]
        values += [f"in_{name}"] * bool(size) + [f"s_{name}", f"l_{name}"] * (not number)
    for area, stop in ABSOLUTE.items():
        for _ in range(rng.randint(0, 1 if "IABS" in area else 2)):
            size, address = rng.randint(1, 8), slots[area].pop() * stop // 32
            fill = ".db 7\n" * size if "CODE" in area else f".ds {size}"
            lines += [f".area {area.replace('ABS ', f'ABS{address}_ ')}", f".org {address}", fill]
    return "\n".join([*lines, ".area REPORT (CODE)", *(f".dw {each}" for each in values), ""])


@pytest.mark.parametrize("seed", range(30))
def test_random_areas(seed):
    rng = random.Random(seed)
    slots = {area: rng.sample(range(5, 32), 12) for area in ABSOLUTE}
    names = [f"m{number}" for number in range(rng.randint(1, 4))]
    for number, name in enumerate(names):
        assemble(name, module(number, rng, slots))
    options = [key.format(rng.choice(each)) for key, each in OPTIONS.items() if rng.random() < 0.6]
    done = link(*options, "-b REPORT = 0x4000", *(f"{name}.rel" for name in names), check=False)
    if done.returncode:
        assert "error: " in refusal()
    else:
        assert_same_as_sdld(warns="overlap" in done.stderr)
        drop_sources()
        assert_same_as_sdld(warns="overlap" in done.stderr)


def test_variables_that_sdld_puts_on_top_of_others_get_a_warning():
    blocks = ".area XABS (ABS,XDATA)\n.org 0x41\n.ds 1\n.org 0x60\n.ds 1\n"
    assemble("m", f"{blocks}.area XSEG (XDATA)\nv: .ds 0x38\n.area CSEG (CODE)\n.dw v\n")
    assert "overlap" in link("-b XSEG=0x10", "m.rel").stderr
    assert "at 0x42 overlap others" in assert_same_as_sdld(warns=True).stderr


@pytest.mark.parametrize(
    "area, size, option, message",
    [
        (
            "DSEG (DATA)",
            129,
            "",
            "needs 129 bytes in a row here, and the largest hole for it has 128",
        ),
        ("ISEG (DATA)", 129, "-I 128", "internal RAM is full: the area 'ISEG'"),
        ("BSEG (BIT)", 129, "", "internal RAM is full: the area 'BSEG_BYTES' needs 17 bytes"),
        ("PSEG (PAG,XDATA)", 256, "-b PSEG=1", "must lie in one page of 256 bytes"),
        ("XSEG (XDATA)", 257, "-X 0x100", "1 byte over the limit of 256"),
        ("XSEG (XDATA)", 257, "-b XSEG=0xff00", "overflows external RAM by 1 byte"),
        ("CSEG (CODE)", 257, "-b CSEG=0xff00", "overflows code memory by 1 byte"),
    ],
)
def test_both_sides_of_each_memory_s_end(area, size, option, message):
    for over in (True, False):
        assemble("m", f".area HOME (CODE)\nnop\n.area {area}\nlast:: .ds {size - (not over)}\n")
        assert bool(link(option or "-n", "m.rel", check=False).returncode) == over
        if over:
            assert message in refusal()
        else:
            assert_same_as_sdld()


def test_code_may_run_from_external_ram():
    assemble("m", ".area XSEG (XDATA)\n.ds 3\nbuffer: .ds 9\n.area CSEG (CODE)\nlcall buffer\n")
    link("-b XSEG=0xf000", "m.rel")
    assert assert_same_as_sdld().at(0, 3) == b"\x12\xf0\x03"


def test_an_absolute_area_may_name_the_entry_points_of_another_image():
    assemble("m", ".area ROM (ABS)\n.org 0x3800\nboot:\n.area CSEG (CODE)\nljmp boot\n")
    link("m.rel")
    assert assert_same_as_sdld().at(0, 3) == b"\x02\x38\x00"


def test_two_modules_may_define_one_absolute_label():
    for name in "ab":
        assemble(name, ".area XABS (ABS,XDATA)\n.org 9\nx:: .ds 1\n.area CSEG (CODE)\n.dw x\n")
    link("a.rel", "b.rel")
    assert assert_same_as_sdld().at(0, 4) == b"\0\x09\0\x09"


def test_the_extent_of_a_code_area_is_that_of_the_new_image():
    text = ".area CSEG (CODE)\nf: lcall f\nret\n.area CONST (CODE)\n.dw s_CONST, l_CSEG\n"
    assemble("m", f"; File Created by SDCC\n{text}")
    link("m.rel")
    assert assert_same_as_sdld().at(4, 4) == b"\0\4\0\4"
    assert relink().at(3, 4) == b"\0\3\0\3"


def test_the_map_has_code_variables_and_modules():
    text = ".area DSEG (DATA)\nv:: .ds 2\n.area SSEG\n.ds 1\n.area CSEG (CODE)\n"
    assemble("m", f"; File Created by SDCC\n{text}f: lcall g\ng:: ret\n")
    link("-b DSEG=0x30", "m.rel")
    assert relink().symbols.items() >= {"v": 0x30, "f": 0, "g": 2}.items()
    rows = [line.split() for line in Path("small.map").read_text().splitlines()]
    assert ["0x0000", "3", "m.asm"] in rows
    assert ["0x0032", "206", "SSEG"] in rows
