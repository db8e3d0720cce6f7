"""The predicted cycles against s51, which counts 12 clocks to a machine cycle."""

import json
from collections import Counter
from pathlib import Path

import pytest
from intelhex import IntelHex
from reports import running
from reports.running import CLOCKS, blocks, passes, traced

import spanfit
from spanfit.host.session import Session
from spanfit.targets.mcs51 import timing
from support.s51 import simulate
from support.tools import run, spanfit_cli

STRATEGIES = list(Session().plugins.strategies.by_name)
OPCODES = [opcode for opcode in range(256) if opcode != 0xA5]


def test_every_opcode():
    program = spanfit.Program("mcs51")
    for opcode in OPCODES:
        program.org(0x100 + 8 * opcode)
        program.raw(bytes([opcode, 0x31, 0x42]))
    image = spanfit.assemble(program)
    image.write("a.hex")
    rows = {each.address: each for each in image.instructions()}
    starts = [0x100 + 8 * opcode for opcode in OPCODES]
    seen = running.steps("a.hex", "".join(f"pc {start}\nstep\n" for start in starts))
    assert len(seen) == 255
    for opcode, start, (following, clocks) in zip(OPCODES, starts, seen):
        row, decoded = rows[start], timing.decode(bytes([opcode, 0x31, 0x42]), start)
        assert row.cycles * CLOCKS == row.taken * CLOCKS == clocks, decoded
        ways = {"next": [start + row.size], "test": [start + row.size, decoded.target]}
        if decoded.flow != "return" and decoded.name != "jmp @a+dptr":
            assert following in ways.get(decoded.flow, [decoded.target]), decoded


def test_as31_assembles_what_is_decoded_to_the_same_bytes():
    codes = {0x100 + 8 * opcode: bytes([opcode, 0x91, 0xE2]) for opcode in OPCODES}
    decoded = {address: timing.decode(code, address) for address, code in codes.items()}
    Path("a.asm").write_text("".join(f".org {at}\n{d.text}\n" for at, d in decoded.items()))
    run("as31", "a.asm")
    memory = IntelHex("a.hex")
    assert len(memory) == sum(each.size for each in decoded.values())
    for address, each in decoded.items():
        assert memory.gets(address, each.size) == codes[address][: each.size], each


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_the_executed_path_of_random_programs(strategy):
    ways, first = Counter(), 6 * STRATEGIES.index(strategy)
    for seed in range(first, first + 6):
        image = spanfit.assemble(running.program(seed), strategy)
        path, clocks = traced(image)
        total = 0
        for cycles, own, way in passes(image, path):
            assert cycles * CLOCKS == sum(step.clocks for step in own), (seed, own, way)
            total += cycles
            ways[way] += 1
        assert total * CLOCKS == clocks, seed
    # The programs did run long conditionals of both shapes, both ways.
    for pluses in (1, 2):
        assert {taken for form, taken in ways if form and form.count("+") == pluses} == {
            True,
            False,
        }


@pytest.mark.parametrize("core", ["cip51", "n76e003"])
def test_a_fast_core_along_the_same_path(core):
    """s51 gives the path, and the table the cycles of each machine instruction on it."""
    Path("plugins.toml").write_text(f'[target.mcs51]\ntiming = "{core}"\n')
    table = timing.choose(core, {}).cycles
    for seed in range(3):
        image = spanfit.assemble(running.program(seed))
        code = bytes(image)
        for cycles, own, way in passes(image, traced(image)[0]):
            expected = 0
            for address, _, following in own:
                decoded = timing.decode(code[address : address + 3], address)
                figures = table[decoded.name]
                jumped = following != address + decoded.size
                expected += figures if isinstance(figures, int) else figures[jumped]
            assert cycles == expected, (seed, own, way)


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_the_costs_of_the_labels_passed_add_up_to_the_run(strategy):
    for seed in range(50, 52):
        image = spanfit.assemble(running.program(seed, every_block=True), strategy)
        (path, clocks), costs, total = traced(image), image.costs(), 0
        for name, to, spent in blocks(image, path):
            (way,) = [each for each in costs[name].paths if each.to == to]
            assert way.least == way.most == spent, (seed, name, to)
            total += way.most
        assert total * CLOCKS == clocks


def test_with_few_labels_each_block_is_within_its_bounds():
    ranges = 0
    for seed in range(60, 70):
        image = spanfit.assemble(running.program(seed))
        costs = image.costs()
        for name, to, spent in blocks(image, traced(image)[0]):
            cost = costs[name]
            (way,) = [each for each in cost.paths if each.to == to]
            assert cost.least <= way.least <= spent <= way.most <= cost.most, (seed, name, to)
            ranges += way.least < way.most
    assert ranges > 20


@pytest.mark.parametrize("reorder", [False, True])
def test_through_an_object_and_the_linker(reorder):
    for seed in range(3):
        image = spanfit.link([running.program(seed, every_block=True)], reorder=reorder)
        (path, clocks), costs = traced(image), image.costs()
        assert sum(cycles for cycles, _, _ in passes(image, path)) * CLOCKS == clocks
        for name, to, spent in blocks(image, path):
            assert (to, spent, spent) in costs[name].paths


@pytest.mark.parametrize("order", [[], ["--reorder"]])
def test_relinked_firmware_with_its_library(order):
    """Start-up code and division come from objects that have no source."""
    Path("a.c").write_text(
        "volatile __xdata __at(0xffff) char stop; volatile int n = -700, d = 9;\n"
        "void end(void) { for (;;); }\n"
        "void main(void) { n = n / d * d; stop = 's'; end(); }\n"
    )
    run("sdcc", "a.c")
    spanfit_cli("relink", "a.lk", "-o", "b.hex", "--report", "a.json", *order)
    report = json.loads(Path("a.json").read_text())
    rows = {each["address"]: each for each in report["instructions"]}
    (end,) = [each["address"] for each in report["functions"] if each["name"] == "_end"]
    path = running.trace("b.hex", end, simulate("b.hex").clocks // CLOCKS)
    assert [rows[step.address]["cycles"] * CLOCKS for step in path] == [s.clocks for s in path]
    assert any("_divsint.rel" in rows[step.address]["file"] for step in path)
