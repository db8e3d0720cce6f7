"""The verifier checks the constraints, whoever has chosen the layout."""

from dataclasses import replace
from pathlib import Path
from unittest import mock

import pytest

import spanfit
from spanfit.host.hooks import Pass
from spanfit.host.session import Session
from spanfit.model.constraints import Constraints
from spanfit.model.layout import Origin
from spanfit.passes.reorder import run as reorder
from spanfit.passes.trial import Trial

ROWS = "mov dptr,#rows\njmp @a+dptr\nrows: call one\ncall one\none: ret\n"


def link_with(spoil, text):
    """`spoil` runs as a pass between "labels" and "displacement"."""

    def passes(session, target, usual=Session.passes):
        first, *rest = usual(session, target)
        return [first, Pass("spoil", "", spoil), *rest]

    Path("test.asm").write_text(text)
    assert spanfit.link(["test.asm"]).warnings == []
    with mock.patch.object(Session, "passes", passes), pytest.raises(spanfit.Error) as raised:
        spanfit.link(["test.asm"])
    return str(raised.value)


def free_every_branch(job):
    sites = [None, *job.unit.sections[0].sites]
    forms = [site.kind.forms if site else old for site, old in zip(sites, job.problem.forms)]
    job.problem = replace(job.problem, forms=(*forms, *job.problem.forms[len(forms) :]))


def test_a_pass_that_frees_a_frozen_branch():
    told = link_with(free_every_branch, ROWS)
    assert "test.asm:3:7: error: this branch takes 2 bytes, and must take 3, because " in told
    assert "an index may be added to 'rows'" in told
    assert "test.asm:1:1: note: this is the line that relies on it" in told


def test_a_pass_cannot_take_the_constraints_away():
    def spoil(job):
        free_every_branch(job)
        with pytest.raises(TypeError):
            del job.constraints.sizes[next(iter(job.constraints.sizes))]
        job.constraints = Constraints()

    assert "must take 3" in link_with(spoil, ROWS)


def test_a_pass_that_moves_a_vector():
    def spoil(job):
        job.problem = replace(job.problem, pads={**job.problem.pads, 0: Origin(8)})

    told = link_with(spoil, "jmp main\nreti\nmain: sjmp main\n")
    assert "this code must stay at 0x3, because an interrupt vector follows it" in told


def test_a_pass_that_parts_what_must_stay_together():
    def spoil(job):
        lead = job.placed[job.unit.sections[-1]].first - 1
        job.problem = replace(job.problem, pads={**job.problem.pads, lead: Origin(0x100)})

    text = "s1 segment code\ns2 segment code\nrseg s1\nmov dptr,#one\nmov a,#1\njmp @a+dptr\n"
    told = link_with(spoil, f"{text}one: ret\nrseg s2\njmp one\n")
    assert "this code must stay in one piece, because an index may be added to 'one'" in told


def test_an_order_that_breaks_a_fall_through_is_not_taken():
    """Here the pass cuts at every label, and the order that it then finds is smaller."""
    calls = "call tick\n" * 9
    Path("test.asm").write_text(
        f"{calls}sjmp $\nfar: ds 3000\nstep: inc a\ntick: ret\ndw far,step\n"
    )
    honest = spanfit.link(["test.asm"], reorder=True)

    def careless(unit, starts, constraints, openings, cut=reorder.cut):
        tick = unit.names["tick"]
        places = [*openings, tick.section.start._replace(index=tick.index, offset=tick.offset)]
        return cut(unit, starts, Constraints(), places)

    trials = []

    def beats(trial, given, usual=Trial.beats):
        trials.append(trial)
        return usual(trial, given)

    with (
        mock.patch.object(reorder, "cut", careless),
        mock.patch.object(Trial, "beats", beats),
    ):
        image = spanfit.link(["test.asm"], reorder=True)
    assert any(each.faults and each.sizes[0] < image.size for each in trials)
    for each in (image, honest):
        assert each.address("tick") == each.address("step") + 1
