"""Reads the flags that are spanfit's own, from a stand-in's environment and its command line."""

from __future__ import annotations

import argparse
import os
import shlex
from collections.abc import Callable

from spanfit.cli import options
from spanfit.cli.stand_in.flags import ENVIRONMENT


def build(name: str, *extras: Callable[[argparse.ArgumentParser], None]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog=name, add_help=False, formatter_class=options.HelpFormatter, allow_abbrev=False
    )
    options.add_output(parser, is_named=False)
    for add in (options.add_branches, options.add_config, options.add_packing, *extras):
        add(parser)
    return parser


def parse(parser: argparse.ArgumentParser, given: list[str]) -> argparse.Namespace:
    """Raises `UsageError`."""
    try:
        inherited = shlex.split(os.environ.get(ENVIRONMENT, ""), posix=os.name != "nt")
    except ValueError as fault:
        raise options.UsageError(f"cannot read {ENVIRONMENT}: {str(fault).lower()}") from None
    if unknown := parser.parse_known_args(inherited)[1]:
        raise options.UsageError(f"{ENVIRONMENT} has '{unknown[0]}', which is no flag here")
    return parser.parse_args([*inherited, *given])
