"""Assemble one source file.

examples:
  spanfit asm blink.asm -o blink.hex
  spanfit asm monitor.a51 --explicit relax --pin delay -v
"""

from __future__ import annotations

import argparse

from spanfit.cli import options
from spanfit.cli.output import deliver
from spanfit.host import pipeline


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="SOURCE", help="a file, or - for standard input")
    options.add_output(parser)
    options.add_source(parser)
    options.add_origin(parser)
    options.add_branches(parser)
    options.add_config(parser)
    options.add_packing(parser)
    options.add_code_size(parser)
    options.add_xdata_size(parser)


def run(arguments: argparse.Namespace) -> None:
    session = options.open_session(arguments)
    source = options.read_input(arguments.source, arguments)
    target, frontend = options.choose_reader(session, source, arguments)
    path, format = options.choose_output(session, arguments, [arguments.source], target.format)
    unit = options.read_unit(session, source, target, frontend, format)
    job = pipeline.run(unit, session, options.request(arguments, format, arguments.strategy))
    deliver(job, path, arguments)
