"""What the stand-ins for assemblers do once each has read its own command line."""

from __future__ import annotations

import argparse
import os
import re
from collections.abc import Callable, Iterable

from spanfit.cli import options, process
from spanfit.cli.output import deliver
from spanfit.cli.stand_in import parser as own_parser
from spanfit.host import files, pipeline
from spanfit.host.hooks import Input
from spanfit.model.classes import dataclass, field
from spanfit.model.diagnostics import Diagnostic, Diagnostics, Error, count


@dataclass
class Rule:
    """A file to be written for make, with what the output depends on."""

    path: str = ""
    target: str = ""
    has_phony_targets: bool = False


@dataclass
class Task:
    syntax: str
    target: str | None
    """None leaves it to the front end, by the last input."""
    format: str
    output: str = ""
    inputs: list[str] = field(default_factory=list)
    settings: Input = Input("", b"")
    """The options for the front end."""
    preamble: str = ""
    """Source text that the options stand for."""
    own: list[str] = field(default_factory=list)
    """spanfit's own flags."""
    warnings: str = "shown"
    """Or "hidden", or "fatal"."""
    rule: Rule | None = None


def main(name: str, read_command_line: Callable[[], Task | None]) -> int:
    """There is no task if the command line only asks a question."""
    parser = own_parser.build(name, options.add_code_size)

    def run() -> int:
        with process.command(parser):
            try:
                task = read_command_line()
            except options.UsageError as fault:
                raise Error([Diagnostic("error", str(fault), name)]) from None
            if task:
                _assemble(task, own_parser.parse(parser, task.own))
        return 0

    return process.alone(lambda: process.status_of(run))


def _assemble(task: Task, arguments: argparse.Namespace) -> None:
    arguments.output, arguments.format = task.output, task.format
    session = options.open_session(arguments)
    options.choose_output(session, arguments, task.inputs, task.format)
    texts = [("<command line>", task.preamble.encode())] * bool(task.preamble)
    (name, data), *rest = [*texts, *map(options.read_file, task.inputs)]
    source = task.settings._replace(name=name, data=data, following=[Input(*it) for it in rest])
    try:
        target, frontend = session.choose_reader(
            [source, *source.following][-1], task.target, task.syntax
        )
        unit = options.read_unit(session, source, target, frontend, task.format)
        request = options.request(arguments, task.format, arguments.strategy)
        job = pipeline.run(unit, session, request)
    except Error as fault:
        shown = (it for it in fault.diagnostics if it.severity != "warning")
        raise Error(shown if task.warnings == "hidden" else fault.diagnostics) from None
    warnings = job.diagnostics.all()
    if warnings and task.warnings == "fatal":
        message = f"there {'is' if len(warnings) == 1 else 'are'} {count(len(warnings), 'warning')}"
        raise Error([*warnings, Diagnostic("error", f"{message}, and warnings count as errors")])
    if task.warnings == "hidden":
        job.diagnostics = Diagnostics(job.diagnostics.sources)
    rules = [_rule(task, task.rule, job.diagnostics.sources.included)] if task.rule else []
    deliver(job, task.output, arguments, others=rules)


def _rule(task: Task, rule: Rule, included: Iterable[str]) -> files.Output:
    names = [quoted_for_make(path) for path in (*task.inputs, *included)]
    text = f"{rule.target or quoted_for_make(task.output)} : {' '.join(names)}\n"
    text += "".join(f"\n{name} :\n" for name in names) * rule.has_phony_targets
    return files.Output(rule.path or os.path.splitext(task.output)[0] + ".d", os.fsencode(text))


def quoted_for_make(path: str) -> str:
    return re.sub(r"[ #]", r"\\\g<0>", path).replace("$", "$$")
