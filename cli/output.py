"""The end of every command that makes code: its warnings, its files and its summary."""

from __future__ import annotations

import argparse
import os
import sys
from collections.abc import Iterable, Iterator
from typing import TextIO

from spanfit.api.image import Image
from spanfit.cli import options
from spanfit.host import files, progress, ram
from spanfit.host.job import Job
from spanfit.model.classes import replace
from spanfit.model.diagnostics import Diagnostic, count

_BOLD, _CARET = "1", "1;32"
_COLOURS = {"error": "1;31", "warning": "1;35", "note": "1;36"}


def deliver(
    job: Job,
    path: str,
    arguments: argparse.Namespace,
    brief: bool = False,
    others: Iterable[files.Output] = (),
) -> None:
    """With `brief`, the summary of packing is left to the caller. The `others` are written too."""
    image = Image(job)
    outputs = [files.Output(path, image.encode(), job.format.executable), *others]
    for name, format in options.reports(job.session, arguments):
        outputs.append(files.Output(name, image.encode(format)))
    progress.show("")
    say(image.warnings)
    files.write(outputs)
    if (bound := image.lower_bound) is not None:
        stopped = f"the best found in the time limit; the lower bound is {count(bound, 'byte')}"
        verdict = "proven optimal" if bound == image.size else stopped
        print(f"{path}: {count(image.size, 'byte')}, {verdict}", file=sys.stderr)
    if arguments.verbose:
        print(
            f"{path}: {count(image.size, 'byte')} with '{image.strategy}', "
            f"{count(image.saved, 'byte')} saved",
            file=sys.stderr,
        )
        if not brief:
            say_packing(job, image.saved, sys.stderr)
            if reserved := ram.summary(job):
                print(f"  RAM: {reserved}", file=sys.stderr)


def say_packing(job: Job, saved: int, stream: TextIO) -> None:
    """Account for the bytes that the line before has called `saved`."""
    from spanfit.formats.report.packing import totals
    from spanfit.results.packing import summarise

    if packing := summarise(job):
        for line in totals(packing, saved - packing.saved):
            print(f"  {line}", file=stream)
    elif job.request.pack:
        why = "it fits as it is" if job.request.to_fit else "it is smaller with reordering alone"
        print(f"  not packed, since {why}", file=stream)


def say(diagnostics: Iterable[Diagnostic]) -> None:
    """Print messages: in colour to a terminal, unless NO_COLOR is set."""
    coloured = progress.is_terminal(sys.stderr) and not os.environ.get("NO_COLOR")
    for diagnostic in diagnostics:
        print("\n".join(_painted(diagnostic)) if coloured else diagnostic, file=sys.stderr)


def _painted(diagnostic: Diagnostic) -> Iterator[str]:
    head, *quote = str(replace(diagnostic, notes=())).split("\n")
    severity = diagnostic.severity
    place, _, message = head.partition(f" {severity}: ")
    word = _paint(_COLOURS.get(severity, _BOLD), f"{severity}:")
    yield f"{_paint(_BOLD, place)} {word} {message}"
    if quote:
        yield quote[0]
        yield quote[1].removesuffix("^") + _paint(_CARET, "^")
    for note in diagnostic.notes:
        yield from _painted(note)


def _paint(style: str, text: str) -> str:
    return f"\x1b[{style}m{text}\x1b[0m"
