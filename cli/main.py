"""`spanfit`: parses the command line, runs one command, and turns its outcome into a status."""

from __future__ import annotations

import argparse
import gc
import os
import sys
from collections.abc import Sequence

from spanfit import __version__
from spanfit.cli import asm, compare, dump, link, plugins, relink
from spanfit.cli.options import UsageError
from spanfit.cli.output import say
from spanfit.host import files, progress
from spanfit.model.diagnostics import Error

_COMMANDS = (asm, link, relink, compare, dump, plugins)
_BAD_INPUT, _INTERRUPTED = 1, 130


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="spanfit",
        description="Assembles and links with the smallest branch encodings that reach.",
        epilog="'spanfit COMMAND --help' has the options of a command, and examples.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"spanfit {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in _COMMANDS:
        summary, _, examples = (command.__doc__ or "").partition("\n\n")
        subparser = commands.add_parser(
            command.__name__.rpartition(".")[2],
            help=summary,
            description=summary,
            epilog=examples,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        command.add_arguments(subparser)
        subparser.set_defaults(run=command.run, parser=subparser)
    return parser


def console() -> int:
    """`main`, for a process of its own, which need not collect its garbage before it ends."""
    gc.disable()
    status = main()
    if status == _INTERRUPTED:
        # If Ctrl-C passed through an `eval` of text, as in the definition of a named tuple, CPython
        # takes it for unhandled, and `python -m` dies of the signal. The next `eval` clears that.
        eval("None")
    gc.freeze()
    return status


def main(argv: Sequence[str] | None = None) -> int:
    try:
        return _run(argv)
    except KeyboardInterrupt:
        return _INTERRUPTED
    except BrokenPipeError:
        # Python flushes the stream again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _BAD_INPUT


def _run(argv: Sequence[str] | None) -> int:
    arguments = build_parser().parse_args(argv)
    # A run makes millions of objects and frees almost none, so collecting only costs time.
    collecting = gc.isenabled()
    gc.disable()
    try:
        with progress.shown_on(sys.stderr), files.sparing_inputs():
            arguments.run(arguments)
    except UsageError as fault:
        arguments.parser.error(str(fault))
    except Error as fault:
        say(fault.diagnostics)
        return _BAD_INPUT
    finally:
        if collecting:
            gc.enable()
    return 0
