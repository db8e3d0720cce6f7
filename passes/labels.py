"""The pass "labels": from a stream with names to a problem with only numbers."""

from __future__ import annotations

from spanfit.host.job import Job
from spanfit.model.diagnostics import BadInput, suggestion
from spanfit.model.evaluate import Evaluator
from spanfit.model.expr import Symbol, symbols_in
from spanfit.model.sites import Branch
from spanfit.passes import placement, problem
from spanfit.passes.analysis.run import analyse

_SUGGESTIONS = 20
_SMALLEST = ("auto", "optimal", "grow", "dickson")
_USUAL_PASSES = ("labels", "displacement", "encode")


def run(job: Job) -> None:
    evaluate = Evaluator()
    check_names(job, evaluate)
    if job.target.lint and not job.format.arrange:
        job.target.lint(job.unit, job.diagnostics)
    starts = placement.arrange(job)
    if job.constraints is None:
        job.constraints = analyse(job.unit, starts, job.request.pin, _will_be_as_counted(job))
    for is_error, where, message in job.constraints.findings:
        (job.diagnostics.error if is_error else job.diagnostics.warning)(where, message)
    problem.build(job, starts, evaluate)


def _will_be_as_counted(job: Job) -> bool:
    """Whether the layout is sure to be that of an assembler which starts short and grows.

    In one object with no padding in its code, that layout is the only smallest one.
    """
    passes = tuple(stage.name for stage in job.session.passes(job.target.name))
    if job.strategy.name not in _SMALLEST or passes != _USUAL_PASSES:
        return False
    if not job.format.relocatable or job.unit.linked or job.request.explicit == "relax":
        return False
    code = (each for each in job.unit.sections if "x" in each.flags)
    sites = (site for section in code for site in set(section.sites))
    return all(isinstance(it, Branch) and not (it.kind.assumed or it.held) for it in sites)


def check_names(job: Job, evaluate: Evaluator) -> None:
    _check_equates(job, evaluate)
    _check_undefined(job)


def _check_equates(job: Job, evaluate: Evaluator) -> None:
    """A faulty equate ends the run: every use of it would only repeat the message."""
    errors = job.diagnostics.errors
    for symbol in job.unit.symbols:
        if symbol.value is not None:
            try:
                evaluate(symbol)
            except BadInput as fault:
                job.diagnostics.report(symbol.where, fault)
    if job.diagnostics.errors > errors:
        job.diagnostics.check()


def _check_undefined(job: Job) -> None:
    """Report each statement that uses a name which nothing defines or can supply."""
    absent = [(symbol, where) for symbol, where in job.unit.exports if not symbol.defined]
    for number, (symbol, where) in enumerate(absent):
        message = f"'{symbol.name}' is not defined, so it cannot be exported"
        hint = _hint(job, symbol) if number < _SUGGESTIONS else ""
        job.diagnostics.error(where, message + hint, symbol.name)
    linkable = job.format.relocatable
    missing = {
        symbol
        for symbol in job.unit.symbols
        if symbol.section is None
        and symbol.value is None
        and not (linkable and symbol.binding != "local")
    }
    if not missing:
        return
    messages: dict[Symbol, str] = {}
    for value, where in job.unit.expressions():
        for symbol in symbols_in(value):
            if symbol in missing:
                if symbol not in messages:
                    messages[symbol] = _undefined(job, symbol, len(messages) < _SUGGESTIONS)
                job.diagnostics.error(where, messages[symbol], symbol.name)


def _hint(job: Job, symbol: Symbol) -> str:
    return suggestion(symbol.name, (name for name, each in job.unit.names.items() if each.defined))


def _undefined(job: Job, symbol: Symbol, suggest: bool) -> str:
    hint = _hint(job, symbol) if suggest else ""
    if job.unit.linked and symbol.binding != "local":
        hint = f" in any input{hint}"
    elif not hint and symbol.binding != "local" and not job.format.relocatable:
        hint = f", and the format '{job.format.name}' leaves nothing to a linker"
    return f"'{symbol.name}' is not defined{hint}"
