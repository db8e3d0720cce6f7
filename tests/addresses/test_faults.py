"""Each kind of program that relies on code addresses, under every strategy and by every route."""

import json
from dataclasses import replace
from functools import partial
from pathlib import Path

import pytest

import spanfit
from addresses import building, running
from addresses.cases import STRATEGIES
from addresses.samples import SAMPLES, x86
from spanfit.host.session import Session
from support.tools import spanfit_cli

FIXTURES = Path(__file__).parents[1] / "linker/fixtures/format-1-addresses"
STORED = sorted(each.name for each in FIXTURES.iterdir() if each.is_dir())


def wrong_results(sample, builds):
    """`builds` has, by name, functions that each build the sample and return its path."""
    wrong, names_by_content = {}, {}
    for name, build in builds.items():
        try:
            path = build()
        except building.Refused as refusal:
            if not (sample.case.has_generic_table and refusal.blames_a_generic_table):
                wrong[name] = str(refusal)
            continue
        # Many builds give the same bytes, which need to run only once.
        content = path.read_bytes()
        if content not in names_by_content:
            kept = path.rename(path.with_stem(f"build{len(names_by_content)}"))
            names_by_content[content] = kept, []
        names_by_content[content][1].append(name)
    kept = list(names_by_content.values())
    for (_, names), trace in zip(kept, running.traces([path for path, _ in kept])):
        wrong |= dict.fromkeys(names if trace != sample.trace else [], trace)
    return wrong


def ways(case):
    """Each strategy with and without reordering, and then the other routes."""
    direct = "asm" if case.family == "intel" and len(case.sources) == 1 else case.route
    for strategy in STRATEGIES:
        yield direct, ["-s", strategy]
        if case.can_reorder:
            yield case.route, ["-s", strategy, "--reorder"]
        else:
            yield "objects", ["-s", strategy]
    if case.family == "intel":
        yield "objects", []
        yield "objects", ["--reorder", "--explicit", "relax"]


def test_no_strategy_is_left_out():
    assert sorted(Session().plugins.strategies.by_name) == STRATEGIES


@pytest.mark.parametrize("name", SAMPLES)
def test_a_sample_is_right_however_it_is_built(name):
    sample = SAMPLES[name]
    assert running.traces([building.reference(sample.case)]) == [sample.trace]
    builds = {
        " ".join([route, *flags]): partial(
            building.with_spanfit, replace(sample.case, route=route, flags=flags)
        )
        for route, flags in ways(sample.case)
    }
    assert wrong_results(sample, builds) == {}


@pytest.mark.parametrize("name", STORED)
def test_objects_of_record_format_1_get_the_same_protection(name):
    sample, objects = SAMPLES[name], sorted((FIXTURES / name).glob("*.o"))
    assert len(objects) == len(sample.case.sources)
    choices = [["-s", "auto"], ["-s", "grow"], *[["--reorder"]] * sample.case.can_reorder]
    builds = {
        " ".join(flags): partial(building.link, sample.case, objects, flags) for flags in choices
    }
    assert wrong_results(sample, builds) == {}


TIMED = x86(
    [1, 2],
    """begin / call timed / call other / finish
    .globl other / other: clc / jc handler_1 / jmp handler_2
    .globl timed / timed: clc / jnc over / nop / over: jc handler_2 / jmp handler_1""",
    "handler_1: mark 1 / ret / handler_2: mark 2 / ret",
)
"""It takes no code address, so only `--pin` can keep a jump near."""


@pytest.mark.parametrize("route", ["sources", "objects", "pinned object"])
@pytest.mark.parametrize("strategy", STRATEGIES)
def test_pin_on_x86_keeps_the_sizes_of_gnu_as(route, strategy):
    for name, text in TIMED.case.sources.items():
        Path(name).write_text(text)
    pin, inputs = ["--pin", "timed"], ["m0.s", "m1.s"]
    if route != "sources":
        spanfit_cli("asm", "m0.s", "-o", "m0.o", *pin * (route == "pinned object"))
        spanfit_cli("asm", "m1.s", "-o", "m1.o")
        inputs = ["m0.o", "m1.o"]
    flags = ["-s", strategy, "--report", "a.json", *pin * (route != "pinned object")]
    assert running.traces([building.link(TIMED.case, inputs, flags)]) == [TIMED.trace]
    forms = [each["form"] for each in json.loads(Path("a.json").read_text())["branches"]]
    assert forms[-3:] == ["short", "near", "near"]
    assert forms[-5:-3] == ["near" if strategy == "long" else "short"] * 2


def test_without_pin_those_jumps_are_short():
    for name, text in TIMED.case.sources.items():
        Path(name).write_text(text)
    branches = list(spanfit.link(["m0.s", "m1.s"]).branches())
    assert [each.form for each in branches[-5:]] == ["short"] * 5


def test_a_routine_that_is_found_by_a_folded_distance_may_skip_bytes():
    sample = x86(
        [2],
        """begin / call choose / finish
        choose: lea distance_1(%rip),%rcx / movslq (%rcx),%rdx / add %rcx,%rdx / call *%rdx
        {disp32} jmp wrong / mark 2 / ret / wrong: mark 1 / ret""",
        "skip: addq $5,(%rsp) / ret / distance_1: .long skip-.",
    )
    case = replace(sample.case, flags=["--explicit", "relax"])
    assert running.traces([building.with_spanfit(case)]) == [sample.trace]


def test_pin_on_an_x86_table():
    sample = SAMPLES["slots"]
    case = replace(sample.case, flags=["--pin", "slots"])
    assert running.traces([building.with_spanfit(case)]) == [sample.trace]
