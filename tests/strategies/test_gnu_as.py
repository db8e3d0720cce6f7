"""`auto` knows the very layout of GNU as, and so no section is larger than from GNU as."""

import random

import pytest

from spanfit.passes.displacement import auto, gnu_as
from support import peers, programs
from support.objects import code_size, compile_object
from support.programs import build, problem_of
from support.tools import run


def relaxed(items):
    problem = problem_of(build("x86-64", items))
    layout = problem.layout(gnu_as.Relaxation(problem).choice(range(len(problem))))
    assert problem.fits(layout)
    return problem.size(layout.shift)


def with_fills(seed):
    """Each `.org` leaves room for the longest forms, and code that follows it shows in the size."""
    rng, items, most = random.Random(seed), [], 0
    for item in programs.limited(seed):
        most += {"skip": item[1], "align": item[1], "branch": 6}.get(item[0], 0)
        items += [item] + [("fill", most)] * (rng.random() < 0.3 and most < 150)
    return items


def limited_cascade(jumps, boundary, most):
    items = []
    for i in range(jumps):
        items += [("branch", "jmp", f"L{i}"), ("skip", 25)]
        items += [("label", f"L{i - 1}")] * (i > 0) + [("skip", 73), ("align", boundary, most)]
    return [*items, ("skip", 200), ("label", f"L{jumps - 1}")]


def test_the_relaxation_gives_the_sizes_of_gnu_as():
    inputs = [shape(seed) for seed in range(150) for shape in (programs.limited, with_fills)]
    inputs += [programs.scattered(2, 3000, align=0.1), programs.aligned(2, 2000, max_skip=True)]
    inputs += [limited_cascade(300, *each) for each in [(4, 2), (8, 2), (16, 1), (64, 2)]]
    assert list(map(relaxed, inputs)) == peers.x86_sizes("as", inputs)


def test_a_loop_instruction_stays_short_while_it_is_out_of_reach_only_between_passes():
    items = [("branch", "jmp", "edge"), ("label", "top"), ("align", 8), ("branch", "jmp", "far")]
    items += [("skip", 117), ("branch", "loop", "top"), ("label", "edge")]
    items += [("skip", 200), ("label", "far")]
    assert [relaxed(items)] == peers.x86_sizes("as", [items])


@pytest.mark.parametrize("bits", [16, 32, 64])
def test_no_section_is_larger_than_from_gnu_as(bits):
    inputs = [programs.limited(1000 * bits + seed) for seed in range(40)]
    # On these, the search by itself ends with a larger layout.
    inputs += map(programs.limited, (92, 319, 457, 556))
    sizes = peers.sizes_beside_gnu_as(inputs, bits)
    assert [pair for pair in sizes if pair[0] > pair[1]] == []
    assert any(ours < theirs for ours, theirs in sizes)


def test_a_row_of_jumps_over_alignments_that_are_mostly_skipped():
    lines = [
        f"l{i}: cmp %eax,%ebx; .p2align 5,,{3 + i % 7}; jne l{goal}; .skip {8 + i % 5}"
        for i in range(40)
        for goal in [min(i + 9, 39)]
    ]
    compile_object("row.s", "\n".join([*lines, ""]))
    run("as", "row.s", "-o", "peer.o")
    assert code_size("row.o") == code_size("peer.o") == 676


@pytest.mark.parametrize("boundary, most", [(4, 2), (16, 1), (64, 2)])
def test_a_cascade_among_alignments_takes_linear_work(boundary, most, monkeypatch):
    visits, next_pad = [], gnu_as._Section._next_pad
    monkeypatch.setattr(gnu_as._Section, "_next_pad", lambda *a: visits.append(1) or next_pad(*a))
    work = []
    for jumps in (500, 2000):
        visits.clear()
        relaxed(limited_cascade(jumps, boundary, most))
        work.append(len(visits))
    assert 0 < work[1] < 4.5 * work[0]


def test_nothing_is_relaxed_when_the_layout_is_proven(monkeypatch):
    monkeypatch.delattr(gnu_as, "Relaxation")
    for items in (programs.cascade(300), programs.aligned(3, max_skip=True)):
        problem = problem_of(build("x86-64", items))
        assert problem.fits(auto.run(problem, {}))
