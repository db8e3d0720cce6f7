"""The built-in passes and strategies."""

from functools import partial

from spanfit.host.hooks import Pass, Strategy, hookimpl, lazily
from spanfit.passes import encode, labels
from spanfit.passes.displacement import solve

_pack, _reorder = lazily("spanfit.passes.pack.run"), lazily("spanfit.passes.reorder.run")


def _strategy(name: str, summary: str, **options: float) -> Strategy:
    return Strategy(name, summary, lazily(f"spanfit.passes.displacement.{name}"), options)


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
        _strategy("long", "the largest form everywhere"),
        _strategy("shrink", "greatest fixed point, short and long", max_rounds=0),
        _strategy("grow", "Szymanski's least fixed point, short and long"),
        _strategy("dickson", "Dickson's queue: what grow gives, in linear time"),
        _strategy("cerco", "the CerCo fold: short, absolute and long"),
        _strategy("auto", "nearly always the optimum, in near-linear time"),
        _strategy("optimal", "the exact minimum, with a proof", time_limit=30.0),
    ]
