"""The built-in passes and strategies."""

from functools import partial

from spanfit.host.hooks import Pass, Strategy, hookimpl
from spanfit.host.job import Job
from spanfit.passes import encode, labels
from spanfit.passes.displacement import auto, cerco, dickson, grow, long, optimal, shrink, solve


def _reorder(job: Job) -> None:
    from spanfit.passes.reorder.run import run  # Few runs need it.

    run(job)


def _pack(name: str, job: Job) -> None:
    from spanfit.passes.pack.run import run  # Few runs need it.

    run(name, job)


def _packing(name: str, summary: str, costs_cycles: bool = False) -> Pass:
    return Pass(name, f"{summary} (with --pack)", partial(_pack, name), costs_cycles)


@hookimpl
def spanfit_passes() -> list[Pass]:
    return [
        Pass("reorder", "moves code so that more branches are short (off by default)", _reorder),
        Pass("labels", "resolves labels, places sections and finds the constraints", labels.run),
        Pass("displacement", "has the strategy choose a form for every branch", solve.run),
        Pass("encode", "writes the branches, the padding and the fields", encode.run),
        _packing("prune", "drops the code and the constants that nothing uses"),
        _packing("thread", "takes the detours out of jumps"),
        _packing("merge-tails", "lets blocks that end alike share one ending", costs_cycles=True),
        _packing("outline", "turns repeated runs of code into routines", costs_cycles=True),
        _packing("shorten", "gives instructions shorter encodings that do the same"),
    ]


@hookimpl
def spanfit_strategies() -> list[Strategy]:
    return [
        Strategy("long", "the largest form everywhere", long.run),
        Strategy("shrink", "greatest fixed point, short and long", shrink.run, {"max_rounds": 0}),
        Strategy("grow", "Szymanski's least fixed point, short and long", grow.run),
        Strategy("dickson", "Dickson's queue: what grow gives, in linear time", dickson.run),
        Strategy("cerco", "the CerCo fold: short, absolute and long", cerco.run),
        Strategy("auto", "nearly always the optimum, in near-linear time", auto.run),
        Strategy("optimal", "the exact minimum, with a proof", optimal.run, {"time_limit": 30.0}),
    ]
