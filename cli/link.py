"""Link objects, archives and sources, and shorten the branches between them.

examples:
  spanfit link main.o serial.o -o firmware.hex --map firmware.map
  spanfit link start.s util.o -f exe -o program
  spanfit link a.o b.o -o merged.o && gcc merged.o
"""

from __future__ import annotations

import argparse

from spanfit.cli import options
from spanfit.cli.output import deliver


def _section_start(text: str) -> tuple[str, int]:
    name, equals, address = text.rpartition("=")
    if not name or not equals:
        raise argparse.ArgumentTypeError(f"'{text}' is not NAME=ADDR")
    return name, options.address(address)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("inputs", metavar="INPUT", nargs="+", help="an ELF object, an archive or a source")
    options.add_output(parser)
    options.add_source(parser)
    options.add_origin(parser)
    add("--entry", metavar="SYMBOL", help="where the program starts (default for exe: _start)")
    add(
        "--section-start",
        metavar="NAME=ADDR",
        type=_section_start,
        action="append",
        default=[],
        help="put a section, and each NAME.anything, at an address",
    )
    options.add_linking(parser)
    options.add_xdata_size(parser)
    options.add_branches(parser)
    options.add_config(parser)
    options.add_packing(parser)


def run(arguments: argparse.Namespace) -> None:
    from spanfit.linker_stub.inputs import choose_target
    from spanfit.linker_stub.link import link, usual_format

    session = options.open_session(arguments)
    inputs = [options.read_input(path, arguments) for path in arguments.inputs]
    target = choose_target(session, inputs, arguments.target, arguments.syntax)
    usual = usual_format(session, target)
    path, format = options.choose_output(session, arguments, arguments.inputs, usual)
    request = options.request(arguments, format, arguments.strategy)
    job = link(session, target, inputs, request, dict(arguments.section_start), arguments.syntax)
    deliver(job, path, arguments)
