"""`optimal` is exact, says what it proved, and can be stopped."""

import os
import pty
import random
import signal
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import replace
from itertools import product
from operator import le
from pathlib import Path

import pytest

import spanfit
from spanfit.model.layout import AlignTo, FillTo, Limit
from spanfit.passes.displacement import auto, long, optimal
from spanfit.passes.displacement.search.bounds import is_monotone, tight
from spanfit.passes.displacement.search.crossings import narrowed
from spanfit.passes.displacement.search.parts import split
from support import peers, programs, toy
from support.programs import brute_force, build, problem_of
from support.tools import spanfit_cli

SEEDS = {"mcs51": 1000, "x86-64": 700, "x86-16": 300, "toy": 1000, "odd": 300}


def check(problem, seed):
    """From the worst layout there is, so that the solver gets no help from `auto`."""
    least = brute_force(problem)
    solved = optimal.improve(problem, long.run(problem, {}), time.monotonic() + 600)
    for layout in (solved, auto.run(problem, {})):
        assert (problem.size(layout.shift) if problem.fits(layout) else None) == least, seed
    assert solved.lower_bound == least, seed
    return least


@pytest.mark.parametrize("target", SEEDS)
def test_optimal_and_auto_equal_brute_force(target):
    sizes = [check(toy.problem(target, seed, 6, seed % 2), seed) for seed in range(SEEDS[target])]
    assert 0 < sizes.count(None) < len(sizes) / 5


@pytest.mark.parametrize("target", ["toy", "x86-16"])
def test_gaps_that_vary_and_fills_that_count_from_a_label(target):
    uneven = 0
    for seed in range(300):
        problem = toy.problem(target, seed, 6)
        pads, limits = dict(problem.pads), list(problem.limits)
        for site, pad in problem.pads.items():
            if isinstance(pad, AlignTo) and (seed + site) % 3 == 0:
                pads[site] = replace(pad, emitted=False)
            elif isinstance(pad, AlignTo) and (seed + site) % 3 == 1 and site > 2:
                pads[site] = fill = FillTo(site - 2, problem.offsets[site] + 6, emitted=True)
                limits.append(Limit(site, problem.offsets[site], fill.anchor, fill.delta))
            elif isinstance(pad, FillTo):
                pads[site] = replace(pad, emitted=bool(seed % 2))
        problem = replace(problem, pads=pads, limits=tuple(limits))
        uneven += not is_monotone(problem)
        check(problem, seed)
    assert uneven > 10


def test_branches_that_are_pinned_below_their_longest_form():
    for seed in range(200):
        problem, rng = toy.problem("toy", seed, 6), random.Random(seed)
        forms = (
            each[:-1] if len(each) > 2 and rng.random() < 0.3 else each for each in problem.forms
        )
        check(replace(problem, forms=tuple(forms)), seed)


def test_a_longer_jump_can_turn_padding_into_a_gap():
    program = build("x86-32", [("label", "a"), ("branch", "jmp", "a"), ("align", 4)])
    program.raw(bytes(12 + 1))
    program.align(8)
    problem = problem_of(program)
    gap = min(site for site, pad in problem.pads.items() if isinstance(pad, AlignTo))
    problem = replace(problem, pads={**problem.pads, gap: AlignTo(4, 4, emitted=False)})
    assert check(problem, 0) == 5 + 13 + 3


def test_what_page_edges_cost_rules_out_no_layout_that_fits():
    helped = 0
    for seed in range(150):
        rng = random.Random(seed)
        items = [("org", rng.randrange(32))]
        for i in range(9):
            items += [("label", f"L{i}"), ("skip", rng.randint(0, 6))]
            items.append(("branch", "call", f"L{min(max(i + rng.randint(-3, 4), 0), 8)}"))
        problem = problem_of(build("toy", items, toy.CONFIG))
        layouts = map(problem.layout, product(*(range(len(each)) for each in problem.forms)))
        shifts = [layout.shift for layout in layouts if problem.fits(layout)]
        ceiling = min(map(problem.size, shifts)) + seed % 5
        bounds = tight(problem, ceiling)
        low, high = narrower = narrowed(problem, bounds)
        helped += narrower != bounds
        for shift in (each for each in shifts if problem.size(each) <= ceiling):
            assert all(map(le, low, shift)) and all(map(le, shift, high)), seed
    assert helped > 50


def test_aligned_functions_are_solved_apart():
    functions = [[*programs.aligned(seed), ("align", 32)] for seed in range(60)]
    images = [spanfit.assemble(build("x86-64", items), "optimal") for items in functions]
    Path("all.s").write_text(peers.x86_text(functions, peers.GNU._replace(section="# {}")))
    told = spanfit_cli("asm", "all.s", "-t", "x86-64", "-s", "optimal", "-o", "all.bin").stderr
    assert told == f"all.bin: {sum(image.size for image in images):,} bytes, proven optimal\n"

    renamed = [
        tuple(f"{word}_{number}" if str(word)[0] == "L" else word for word in item)
        for number, items in enumerate(functions)
        for item in items
    ]
    problem = problem_of(build("x86-64", renamed))
    assert len(list(split(auto.above(problem, problem.layout(auto.floor(problem)))))) >= 60


def test_a_full_memory_with_3000_branches_is_proven_and_always_the_same():
    program = build("mcs51", programs.full_firmware(0))
    first, second = (spanfit.assemble(program, "optimal") for _ in range(2))
    assert 0xFF00 < first.size == first.lower_bound <= 0x10000
    assert bytes(first) == bytes(second)


def test_the_solver_picks_the_same_optimum_every_time():
    problem = problem_of(build("mcs51", programs.crowded(1, 100, size=9000, branches=400)))
    start = long.run(problem, {})
    layouts = {optimal.improve(problem, start, time.monotonic() + 600) for _ in range(3)}
    assert [problem.size(each.shift) == each.lower_bound for each in layouts] == [True]


def hard_source():
    """So dense, and so full of alignment, that the bounds leave most branches in doubt."""
    items = programs.crowded(0, labels=2000, size=30000, branches=5000, spread=200)
    for index in range(len(items), 0, -400):
        items.insert(index, ("align", 2))
    return items


@pytest.mark.parametrize("limit", [0, 1.5])
def test_at_the_time_limit_it_gives_the_best_layout_and_a_bound(limit):
    Path("short.toml").write_text(f"[strategy.optimal]\ntime_limit = {limit}\n")
    program = build("mcs51", hard_source(), "short.toml")
    image = spanfit.assemble(program, "optimal")
    assert 0.9 * image.size < image.lower_bound < image.size <= spanfit.assemble(program).size


def test_progress_goes_to_a_terminal_and_ctrl_c_stops_the_solver():
    Path("hard.asm").write_text(peers.mcs51_text(hard_source()))
    Path("plugins.toml").write_text("[strategy.optimal]\ntime_limit = 600\n")
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "spanfit", "asm", "hard.asm", "-s", "optimal", "-o", "out.hex"]
    process = subprocess.Popen(command, stderr=theirs, env={**os.environ, "TERM": "xterm"})
    os.close(theirs)
    try:
        shown = b""
        while shown.count(b"bytes to gain") < 4:
            assert process.poll() is None, shown
            with suppress(OSError):
                shown += os.read(ours, 1000)
        process.send_signal(signal.SIGINT)
        assert process.wait(timeout=120) == 130
        shown += os.read(ours, 10000)
    finally:
        process.kill()
        os.close(ours)
    assert shown.endswith(b"\r\x1b[K") and b"Traceback" not in shown
    assert not Path("out.hex").exists()


def test_without_or_tools_it_says_how_to_install_them(monkeypatch):
    monkeypatch.delitem(sys.modules, "spanfit.passes.displacement.search.cp_sat", raising=False)
    monkeypatch.setitem(sys.modules, "ortools.sat.python", None)
    Path("a.asm").write_text("top: jmp top\n")
    told = spanfit_cli("asm", "a.asm", "-s", "optimal", status=1).stderr
    assert "pip install 'spanfit[optimal]'" in told
    table = spanfit_cli("compare", "a.asm").stdout.splitlines()
    assert table[-2].split()[:2] == ["auto", "2"] and "spanfit[optimal]" in table[-1]
