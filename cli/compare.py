"""Show what every strategy makes of one source.

examples:
  spanfit compare monitor.asm
  spanfit compare monitor.asm --explicit relax
  spanfit compare parser.s -t x86-64
"""

from __future__ import annotations

import argparse
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress

from spanfit.api.image import Image
from spanfit.cli import options
from spanfit.cli.output import say
from spanfit.host import files, pipeline, progress
from spanfit.host.job import Job, Request
from spanfit.host.session import Session
from spanfit.model.classes import NamedTuple, replace
from spanfit.model.diagnostics import Diagnostic, Error
from spanfit.model.sites import Branch
from spanfit.model.stream import Unit
from spanfit.passes.displacement import optimal


class _Row(NamedTuple):
    size: int
    forms: Counter[str]
    rounds: int
    seconds: float
    remark: str


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="SOURCE", help="a file, or - for standard input")
    parser.add_argument("-f", "--format", help="lay out for this format (default: the target's)")
    options.add_source(parser)
    options.add_origin(parser)
    options.add_branches(parser)
    options.add_config(parser)


def run(arguments: argparse.Namespace) -> None:
    session = options.open_session(arguments)
    source = options.read_input(arguments.source, arguments)
    target, frontend = options.choose_reader(session, source, arguments)
    format = arguments.format or target.format
    unit = options.read_unit(session, source, target, frontend, format)
    # Loading the solver is no part of a strategy's time. If it is missing, its row says so.
    with suppress(Error):
        optimal.load_solver()

    results = _run_all(unit, session, options.request(arguments, format, None))
    if all(isinstance(each, Error) for each in results.values()):
        usual = results[session.strategy(target.name, None).name]
        assert isinstance(usual, Error)
        raise usual
    files.write([files.Output("-", files.encode("\n".join(_table(results)) + "\n"))])


def _run_all(unit: Unit, session: Session, request: Request) -> dict[str, _Row | Error]:
    results: dict[str, _Row | Error] = {}
    warnings: dict[str, Diagnostic] = {}
    for name in session.plugins.strategies.by_name:
        progress.show(f"compare: {name}")
        try:
            job = pipeline.run(unit, session, replace(request, strategy=name))
        except Error as fault:
            results[name] = fault
            if unit.diagnostics.errors:
                raise
        else:
            results[name] = _row(job)
            warnings.update((str(each), each) for each in job.diagnostics.all())
    progress.show("")
    say(warnings.values())
    return results


def _row(job: Job) -> _Row:
    image = Image(job)
    forms: Counter[str] = Counter()
    for section, placed in job.placed.items():
        for number, site in enumerate(section.sites, placed.first):
            if isinstance(site, Branch):
                form = job.form(number)
                forms[form.family or form.name] += 1
    remark = "" if image.lower_bound is None else f"lower bound {image.lower_bound:,}"
    if image.lower_bound == image.size:
        remark = "proven optimal"
    return _Row(image.size, forms, image.rounds, job.seconds.get("displacement", 0), remark)


def _table(results: dict[str, _Row | Error]) -> Iterator[str]:
    rows = {name: row for name, row in results.items() if isinstance(row, _Row)}
    forms = sorted({form for row in rows.values() for form in row.forms})
    heads = ["bytes", *forms, "rounds", "time"]
    cells = {
        name: [
            *(f"{number:,}" for number in (row.size, *(row.forms[f] for f in forms), row.rounds)),
            f"{row.seconds * 1000:,.1f} ms",
        ]
        for name, row in rows.items()
    }
    widths = [max(map(len, column)) for column in zip(heads, *cells.values())]
    first = max(map(len, ["strategy", *results]))

    def line(name: str, texts: list[str], remark: str) -> str:
        return "  ".join([name.ljust(first), *map(str.rjust, texts, widths), remark]).rstrip()

    yield line("strategy", heads, "")
    for name, row in results.items():
        if isinstance(row, _Row):
            yield line(name, cells[name], row.remark)
        else:
            error = next(each for each in row.diagnostics if each.severity == "error")
            yield line(name, [], f"fails: {error.message}")
