"""What the summary and the reports say of a packed program, and its cost map against s51."""

import random
import re
from collections import Counter
from pathlib import Path

import pytest
from reports import reading, running
from reports.running import CLOCKS, blocks, passes, traced
from reports.test_page import in_browser
from sdcc import firmware

import spanfit
from support.tools import spanfit_cli

REPEAT = "add a,#7\nswap a\nxrl a,#5\nanl a,#15\n"
TAIL = "mov 40h,#1\nmov 41h,#2\nret\n"
SOURCE = (
    "main: call one\ncall two\ncall three\njmp main\n"
    "unused: inc r0\ninc r1\nret\n"
    f"one: mov a,30h\n{REPEAT}mov 30h,a\n{TAIL}"
    f"two: mov a,31h\n{REPEAT}mov 31h,a\n{TAIL}"
    f"three: mov a,32h\n{REPEAT}mov 32h,a\ncall leaf\nret\n"
    "leaf: cpl 20h.0\nret\n"
)
LINES = SOURCE.splitlines()
SUMMARY = [
    "  bytes saved: branch sizing 5, prune 3, thread 3, merge-tails 5, outline 7, reorder 0",
    "  dropped: 3 bytes in 1 place",
    "  shared routines: 1, with 3 calls",
    "  added stack: 2 bytes for the main program, 0 for each interrupt level",
]


def lines_of(text):
    return [number for number, line in enumerate(LINES, 1) if line == text]


@pytest.fixture
def image():
    Path("a.asm").write_text(SOURCE)
    return spanfit.link(["a.asm"], pack=True)


def test_the_savings_add_up_to_what_long_branches_would_take(image):
    plain, long = spanfit.link(["a.asm"]), spanfit.link(["a.asm"], strategy="long")
    packing = image.packing
    assert list(packing.passes) == ["prune", "thread", "merge-tails", "outline", "reorder"]
    assert packing.sizing == plain.saved == 5
    assert sum(packing.passes.values()) == plain.size - image.size
    assert image.saved == packing.saved == long.size - image.size
    listing, report = reading.of_image(image)
    assert report["saved"] == image.saved
    assert listing.splitlines()[0].endswith(f", {image.saved} saved")


def test_what_was_dropped_and_shared(image):
    packing, code = image.packing, bytes(image)
    assert packing.dropped == (("unused", 3, "a.asm", 5),)
    (routine,) = packing.routines
    assert code[routine.address :][: routine.size].hex() == "2407c46405540f22"
    callers = sorted((each.line, each.function, each.file) for each in routine.callers)
    assert callers == list(zip(lines_of("add a,#7"), ["one", "two", "three"], ["a.asm"] * 3))
    calls = [each.address for each in image.branches() if each.target == routine.address]
    assert [each.address for each in routine.callers] == calls
    assert (packing.added_stack, packing.added_interrupt_stack) == (2, 0)


def test_the_summary_outlasts_a_program_that_grows():
    program = spanfit.Program("mcs51")
    program.asm(SOURCE)
    image = spanfit.assemble(program, pack=True)
    before = image.saved, image.encode("json"), image.encode("map")
    program.asm("more: call one\njmp more")
    assert (image.saved, image.encode("json"), image.encode("map")) == before


def test_without_packing_no_report_speaks_of_it(image):
    plain = spanfit.link(["a.asm"])
    assert plain.packing is None
    for format in ("listing", "map", "json", "html"):
        assert b"packing" in image.encode(format) and b"packing" not in plain.encode(format)


@pytest.mark.parametrize("command", ["asm", "link"])
def test_the_summary_needs_verbose(command, image):
    arguments = command, "a.asm", "-o", "a.hex", "--pack"
    quiet = spanfit_cli(*arguments)
    assert quiet.stdout + quiet.stderr == ""
    first, *rest = spanfit_cli(*arguments, "-v").stderr.splitlines()
    assert (first, rest) == (f"a.hex: {image.size} bytes with 'auto', 23 bytes saved", SUMMARY)


def test_packing_to_fit_names_only_the_passes_that_ran(image):
    size = spanfit.link(["a.asm"]).size

    def summary(limit):
        done = spanfit_cli("asm", "a.asm", "--pack-to-fit", "--code-size", str(limit), "-v")
        return done.stderr.splitlines()[1:]

    assert summary(size) == ["  not packed, since it fits as it is"]
    assert summary(size - 1) == [
        "  bytes saved: branch sizing 5, prune 3",
        "  dropped: 3 bytes in 1 place",
        "  shared routines: none",
        "  added stack: none",
    ]


def test_relink_accounts_for_its_first_line():
    steps = "".join(f"v[{n}] = (v[{n}] * 5 >> 3 ^ 0x55) + 7;" for n in range(4))
    firmware.compile_c(
        "volatile unsigned v[4]; void tick(void) __interrupt(1) { v[0]++; }\n"
        "void unused(void) { v[1] = 3; }\n"
        f"static void step(void) {{ {steps} }}\n"
        "void main(void) { for (;;) step(); }\n"
    )
    plain = firmware.relink()
    done = spanfit_cli("relink", "fw.lk", "-o", "small.ihx", "--pack", "-v", *reading.FLAGS)
    first, savings, _, _, stack = done.stdout.splitlines()
    figures = list(map(int, re.findall(r"-?\d+", savings)))
    assert f" {sum(figures)} bytes saved" in first and figures[0] >= plain.saved > 0
    passes = figures[: -1 if "gaps" in savings else None]
    assert done.stderr.endswith(f" {sum(passes)} bytes saved\n")
    assert stack == "  added stack: 2 bytes for the main program, 2 for each interrupt level"
    report = reading.checked(Path("a.json").read_bytes(), Path("a.html").read_bytes())
    assert "_unused" in [each["name"] for each in report["dropped"]]
    assert "_step" in {it["function"] for each in report["routines"] for it in each["callers"]}
    assert reading.listed_memory(Path("a.lst").read_text()) == firmware.image("small.ihx")
    assert firmware.relink("--pack").saved == sum(figures)


def test_relink_counts_dropped_reserved_bytes_apart():
    main = ".area HOME (CODE)\nmain: sjmp main\n.area CSEG (CODE)\nroom: .ds 9\n.db 1"
    firmware.build("-b HOME = 0", main=main)
    first, savings, *_ = spanfit_cli("relink", "fw.lk", "-o", "a.ihx", "--pack").stdout.splitlines()
    assert " 10 bytes saved" in first
    assert " prune 1, " in savings and savings.endswith(", gaps 9")


def test_the_listing_keeps_new_code_apart_from_the_source(image):
    listing = image.encode("listing").decode()
    (routine,) = image.packing.routines
    made = re.findall(r"(?m)^(\w{4})  .* {16}(\S.*?)  ; made by packing$", listing)
    assert Counter(text.split()[0] for _, text in made) == {"acall": 3, "sjmp": 1, "ret": 1}
    calls = {int(address, 16) for address, text in made if text.endswith(f"<{routine.name}>")}
    assert calls == {each.address for each in routine.callers}
    assert f"{routine.name}:\n{routine.address:04X}" in listing
    assert "; shared routine: 8 bytes, 3 calls\n" in listing
    assert reading.listed_memory(listing) == dict(enumerate(bytes(image)))


def test_the_listing_has_every_line_once_and_marks_those_that_are_gone(image):
    listing = image.encode("listing").decode()
    quoted = re.findall(r"(?m)^(\w{4}| {4})  .{30,}? (\d+)([ -])  (\S.*)$", listing)
    assert sorted((int(number), text) for _, number, _, text in quoted) == list(enumerate(LINES, 1))
    gone = {int(number) for _, number, sign, _ in quoted if sign == "-"}
    assert gone == {int(number) for address, number, _, _ in quoted if address.isspace()}
    assert gone >= {5, 6, 7, *lines_of("swap a"), *lines_of("call leaf")}


def test_a_threaded_branch_is_not_the_sources():
    Path("a.asm").write_text(
        "main: call f\ncall h\njmp main\n"
        "f: jz on\njmp away\non: inc r0\njc done\ninc r1\njmp done\n"
        "away: inc r2\njnc hop\ninc r3\ndone: ret\n"
        "e: inc r5\ng: inc r4\nret\nh: call e\nhop: jmp g\n"
    )
    listing, report = reading.of_command("asm", "a.asm", "--pack")
    assert [each["line"] for each in report["branches"] if each["made_by_packing"]] == [4, 11]
    assert re.search(r"4-  f: jz on\n.* jnz \S+ <away>  ; made by packing", listing)
    quotes = [row[2] for row in reading.Page(Path("a.html").read_text()).rows["branches"]]
    assert "jnc g ; made by packing" in quotes and "jc done" in quotes
    assert "9-  jmp done" in listing
    assert listing.count("done: ret") == listing.count(" ret  ; made by packing") == 1


@pytest.mark.parametrize(("format", "digits"), [("listing", "{:04X}"), ("map", "{:#06x}")])
def test_the_listing_and_the_map_end_with_the_summary(format, digits, image):
    (routine,) = image.packing.routines
    assert image.encode(format).decode().partition("\npacking\n")[2].splitlines() == [
        *SUMMARY,
        *("", "dropped", "       3 bytes  unused  a.asm:5", "", "shared routines"),
        f"  {routine.name} at {digits.format(routine.address)}: 8 bytes, 3 calls",
        *(
            f"    from {digits.format(each.address)} in {each.function}  a.asm:{each.line}"
            for each in routine.callers
        ),
    ]


def test_the_json_report(image):
    report, (routine,) = reading.of_image(image)[1], image.packing.routines
    assert report["packing"] == {
        "sizing": 5,
        "passes": image.packing.passes,
        "added_stack": 2,
        "added_interrupt_stack": 0,
    }
    assert report["dropped"] == [{"name": "unused", "size": 3, "file": "a.asm", "line": 5}]
    callers = [each._asdict() for each in routine.callers]
    assert report["routines"] == [routine._asdict() | {"callers": callers}]


def test_a_function_that_is_no_longer_called_is_still_one(image):
    sizes = Counter()
    for each in reading.of_image(image)[1]["functions"]:
        sizes[each["name"]] += each["size"]
    assert sorted([sizes.pop("one"), sizes.pop("two")]) == [8, 13]
    assert sizes == {"main": 8, "three": 6, "leaf": 3, "__spanfit_shared_1": 8}


def test_the_page_in_a_browser(image):
    seen = in_browser(
        image.encode("html").decode(),
        """
        const texts = (css) => [...document.querySelectorAll(css)].map((e) => e.textContent);
        return {
          steps: texts("#packing :is(code, b)"), note: texts("#packing p")[0],
          dropped: texts("#dropped td"), callers: texts("#routines td:nth-child(5)"),
          status: texts("#routines output"),
        };
        """,
    )
    assert seen["steps"][:4] == ["branch sizing", "5", "prune", "3"]
    assert sum(map(int, seen["steps"][1::2])) == image.saved
    assert "2 bytes for the main program" in seen["note"]
    assert seen["dropped"] == ["unused", "3", "a.asm:5"]
    assert (sorted(seen["callers"]), seen["status"]) == (["one", "three", "two"], ["1\u20133 of 3"])


def test_x86():
    Path("a.s").write_text(".globl _start\n_start: call f\njmp _start\ng: incl %eax\nret\nf: ret\n")
    listing, report = reading.of_command("link", "a.s", "-t", "x86-64", "-f", "exe", "--pack")
    assert [(each["name"], each["size"]) for each in report["dropped"]] == [("g", 3)]
    assert "4-  g: incl %eax" in listing


def repetitive(seed):
    """Functions that share runs and endings. A cost label starts each of their blocks."""
    rng, functions = random.Random(seed), 7
    runs = [f"add a,#{n}\nswap a\nxrl 30h,#{n}\nmul ab\nmov b,#{n + 3}\n" for n in range(3)]
    text = "costlabel reset\nmov sp,#60h\nclr a\nmov 30h,a\n"
    text += "".join(f"call f{n}\n" for n in range(functions))
    text += "mov dptr,#0ffffh\nmov a,#'s'\nmovx @dptr,a\n"
    program = spanfit.Program("mcs51")
    program.asm(text)
    program.label("end")
    text = "costlabel stop\nstop: jmp stop\n"
    for n in range(functions):
        call = f"call f{rng.randrange(n + 1, functions + 1)}\n"
        endings = [TAIL, f"{call}ret\n", f"{rng.choice(runs)}ret\n", f"jmp hop{n}\n"]
        text += f"f{n}: costlabel f{n}\ninc 31h\n{rng.choice(runs)}"
        text += rng.choice(["", f"{runs[0]}call f{functions}\n"])
        text += f"cpl 20h.0\njb 20h.0,other{n}\ncostlabel this{n}\ninc r2\n{rng.choice(endings)}"
        text += f"hop{n}: jmp last{n}\n"
        text += f"other{n}: costlabel other{n}\ninc r3\n{rng.choice(runs)}{rng.choice(endings)}"
        text += f"last{n}: inc r4\n{TAIL}"
    program.asm(f"{text}f{functions}: {'costlabel leaf' * (seed % 2)}\ninc r5\nret")
    return program


def assert_exact(image):
    """Return the addresses that ran."""
    (path, clocks), costs, total = traced(image), image.costs(), 0
    for cycles, own, _ in passes(image, path):
        assert cycles * CLOCKS == sum(step.clocks for step in own)
    for name, to, spent in blocks(image, path):
        assert (to, spent, spent) in costs[name].paths, name
        total += spent
    assert total * CLOCKS == clocks
    return {step.address for step in path}


def test_the_cost_map_is_exact_through_all_that_packing_makes():
    seen = Counter()
    for seed in range(10):
        image = spanfit.assemble(repetitive(seed), pack=True)
        ran = assert_exact(image)
        seen.update(name for name, size in image.packing.passes.items() if size)
        for routine in image.packing.routines:
            seen["a routine, from two calls"] += (
                sum(it.address in ran for it in routine.callers) > 1
            )
        report = reading.of_image(image)[1]
        for branch in report["branches"]:
            if branch["made_by_packing"] and branch["kind"] == "jmp" and branch["address"] in ran:
                is_call = re.fullmatch(r"f\d", branch["symbol"] or "")
                is_shared = "shared" in report["functions"][branch["function"]]["name"]
                seen[
                    "a routine's last call" if is_shared else "tail call" if is_call else "jump"
                ] += 1
    expected = ["thread", "merge-tails", "outline", "a routine, from two calls"]
    assert all(seen[each] for each in [*expected, "a routine's last call", "tail call", "jump"]), (
        seen
    )


def test_the_cost_map_is_exact_with_loops_tables_and_far_branches():
    for seed in range(4):
        image = spanfit.assemble(running.program(seed, every_block=True), pack=True)
        assert sum(image.packing.passes.values()) > 0
        assert_exact(image)
