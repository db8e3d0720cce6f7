"""`auto` is as small as `optimal`, never larger than its rivals, and does near-linear work."""

import sys
from pathlib import Path

import pytest

import spanfit
from spanfit.model.layout import Problem
from spanfit.passes.displacement import auto, cerco, dickson, grow, long, optimal, shrink
from support import firmware, peers, programs, toy
from support.programs import build, problem_of
from support.tools import run, spanfit_cli


def size(problem, strategy):
    layout = strategy.run(problem, {"max_rounds": 0, "time_limit": 600})
    assert problem.fits(layout)
    return problem.size(layout.shift)


def test_small_aligned_programs_against_gnu_as_and_the_optimum():
    inputs = [programs.aligned(seed, max_skip=seed % 2) for seed in range(1500)]
    beaten = 0
    for seed, (items, theirs) in enumerate(zip(inputs, peers.x86_sizes("as", inputs))):
        problem = problem_of(build("x86-64", items))
        assert size(problem, optimal) == size(problem, auto) <= theirs, seed
        beaten += size(problem, auto) < theirs
    assert beaten > 30


def test_large_aligned_programs_against_gnu_as():
    inputs = [programs.scattered(1, 3000, align=share) for share in (0.01, 0.1, 0.4)]
    inputs.append(programs.aligned(1, 3000, max_skip=True))
    for items, theirs in zip(inputs, peers.x86_sizes("as", inputs)):
        problem = problem_of(build("x86-64", items))
        assert size(problem, auto) < min(theirs, size(problem, cerco))


@pytest.mark.parametrize("target", toy.SHAPES)
def test_never_larger_than_the_papers_strategies(target):
    for seed in range(25):
        problem = toy.problem(target, seed, branches=150)
        rivals = (size(problem, each) for each in (long, shrink, grow, dickson, cerco))
        assert size(problem, auto) <= min(rivals), seed


@pytest.mark.parametrize("seed, labels", [(0, 1000), (1, 100), (2, 50), (3, 50)])
def test_within_two_hundredths_of_a_percent_on_generated_firmware(seed, labels):
    problem = problem_of(build("mcs51", programs.crowded(seed, labels)))
    assert size(problem, auto) <= 1.0002 * size(problem, optimal)


def test_within_two_hundredths_of_a_percent_on_real_firmware():
    table = spanfit_cli("compare", firmware.disassembly(1), "--explicit", "relax").stdout
    sizes = {row[0]: int(row[1].replace(",", "")) for row in map(str.split, table.splitlines()[1:])}
    assert table.endswith("proven optimal\n")
    assert 20_000 < sizes["auto"] <= 1.0002 * sizes["optimal"] < sizes["grow"]


def test_where_only_distances_matter_it_is_dickson():
    problem = problem_of(build("x86-64", programs.scattered(0, 3000)))
    assert auto.run(problem, {}) == dickson.run(problem, {})


def test_a_jump_is_absolute_only_if_a_short_one_would_not_reach():
    for branch in spanfit.assemble(build("mcs51", programs.crowded(0, 3000))).branches():
        assert branch.form != "ajmp" or not -128 <= branch.target - branch.address - 2 <= 127


def padded_cascade(jumps):
    """With no padding each jump would fit, so only rounds at true addresses see the cascade."""
    items = []
    for i in range(jumps):
        items += [("branch", "jmp", f"L{i}"), ("skip", 25), ("align", 2)]
        items += [("label", f"L{i - 1}")] * (i > 0) + [("skip", 71), ("align", 2)]
    return [*items, ("skip", 200), ("label", f"L{jumps - 1}")]


@pytest.mark.parametrize("shape", [programs.cascade, padded_cascade])
def test_a_cascade_takes_linear_work(shape, monkeypatch):
    placed, place = [], Problem._shifts
    monkeypatch.setattr(Problem, "_shifts", lambda p, c: placed.append(len(p)) or place(p, c))
    work = []
    for jumps in (1000, 4000):
        problem = problem_of(build("x86-64", shape(jumps)))
        placed.clear()
        layout = auto.run(problem, {})
        work.append(sum(placed))
        assert problem.fits(layout) and sum(layout.choice) > 0.9 * jumps
    assert work[1] < 4.5 * work[0]


def test_it_loads_no_solver():
    Path("a.asm").write_text(peers.mcs51_text(programs.crowded(0, 20, size=6000, branches=300)))
    imports = run(sys.executable, "-v", "-m", "spanfit", "asm", "a.asm").stderr
    assert "displacement.auto" in imports
    assert "ortools" not in imports and "numpy" not in imports


@pytest.mark.parametrize("target", toy.SHAPES)
def test_the_arrays_of_a_huge_program_give_what_tuples_do(target, monkeypatch):
    names = ("shrink", "dickson", "cerco", "auto", "optimal")
    cases = [(toy.program(target, seed, 20), name) for seed in range(8) for name in names]
    usual = [list(spanfit.assemble(*case).branches()) for case in cases]
    monkeypatch.setattr("spanfit.model.layout.HUGE", 1)
    monkeypatch.setattr("spanfit.passes.problem.HUGE", 1)
    assert isinstance(problem_of(cases[0][0]).offsets, memoryview)
    assert [list(spanfit.assemble(*case).branches()) for case in cases] == usual
