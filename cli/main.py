"""`spanfit`: parses the command line, and runs one command."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence
from importlib import import_module

from spanfit import __version__
from spanfit.cli import process
from spanfit.cli.options import HelpFormatter

_COMMANDS = ("asm", "link", "relink", "compare", "dump", "plugins")
_BAD_USAGE = 2


def build_parser(first_argument: str = "") -> argparse.ArgumentParser:
    """If the first argument is a command, no other is loaded."""
    parser = argparse.ArgumentParser(
        prog="spanfit",
        description="Assembles and links with the smallest branch encodings that reach.",
        epilog="'spanfit COMMAND --help' has the options of a command, and examples.",
        formatter_class=HelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"spanfit {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in [first_argument] if first_argument in _COMMANDS else _COMMANDS:
        command = import_module(f"spanfit.cli.{name}")
        summary, _, examples = (command.__doc__ or "").partition("\n\n")
        subparser = commands.add_parser(
            name,
            help=summary,
            description=summary,
            epilog=examples,
            formatter_class=HelpFormatter,
            allow_abbrev=False,
        )
        command.add_arguments(subparser)
        subparser.set_defaults(run=command.run, parser=subparser)
    return parser


def console() -> int:
    return process.alone(main)


def main(argv: Sequence[str] | None = None) -> int:
    def run() -> int:
        given = sys.argv[1:] if argv is None else argv
        parser = build_parser(*given[:1])
        if not given:
            parser.exit(_BAD_USAGE, parser.format_help())
        arguments = parser.parse_args(argv)
        with process.command(arguments.parser):
            arguments.run(arguments)
        return 0

    return process.status_of(run)
