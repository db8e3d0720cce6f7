"""What every program does around its work: it turns the outcome into messages and a status."""

from __future__ import annotations

import argparse
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from spanfit.cli.options import UsageError
from spanfit.cli.output import say
from spanfit.host import files, progress
from spanfit.model import collector
from spanfit.model.diagnostics import Error

_BAD_INPUT, _INTERRUPTED = 1, 130


def alone(main: Callable[[], int]) -> int:
    """Run `main` in a process of its own, which need not collect its garbage before it ends."""
    with collector.paused(freeze=True):
        status = main()
    if status == _INTERRUPTED:
        # If Ctrl-C passed through an `eval` of text, as in the definition of a named tuple, CPython
        # takes it for unhandled, and `python -m` dies of the signal. The next `eval` clears that.
        eval("None")
    return status


def status_of(work: Callable[[], int]) -> int:
    try:
        try:
            return work()
        except Error as fault:
            say(fault.diagnostics)
            return _BAD_INPUT
    except KeyboardInterrupt:
        return _INTERRUPTED
    except BrokenPipeError:
        # Python flushes the stream again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _BAD_INPUT


@contextmanager
def command(parser: argparse.ArgumentParser) -> Iterator[None]:
    """The setting in which a command runs. `parser` reports a wrong command line."""
    # A run makes millions of objects and frees almost none, so collecting only costs time.
    try:
        with collector.paused(), progress.shown_on(sys.stderr), files.sparing_inputs():
            yield
    except UsageError as fault:
        parser.error(str(fault))
