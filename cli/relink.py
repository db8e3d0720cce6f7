"""Link SDCC's 8051 firmware again, with shorter branches.

examples:
  spanfit relink firmware.lk -o small.ihx
  spanfit relink build/main.lk -o small.bin --reorder --pin delay --map small.map
"""

from __future__ import annotations

import argparse
import sys

from spanfit.cli import options
from spanfit.cli.output import deliver, say_packing
from spanfit.host import files
from spanfit.model.diagnostics import count


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("script", metavar="FIRMWARE.lk", help="the link script that SDCC left")
    options.add_output(parser)
    options.add_branches(parser)
    options.add_linking(parser)
    options.add_config(parser)
    options.add_packing(parser)


def run(arguments: argparse.Namespace) -> None:
    from spanfit.linker_stub.sdcc.link import relink

    session = options.open_session(arguments)
    path, format = options.choose_output(session, arguments, [arguments.script], "ihex")
    if session.plugins.formats.get(format).arrange:
        raise options.UsageError(f"relink writes a flat image, such as ihex or bin, not {format}")
    data = files.read_given(arguments.script)
    request = options.request(arguments, format, arguments.strategy)
    job, size, sdld_size = relink(arguments.script, data, session, request)
    deliver(job, path, arguments, brief=True)
    change = f"{count(abs(sdld_size - size), 'byte')} {'saved' if size <= sdld_size else 'more'}"
    stream = sys.stderr if "-" in options.output_paths(arguments) else sys.stdout
    print(f"{path}: {count(size, 'byte')}, {change} (sdld: {sdld_size:,})", file=stream)
    say_packing(job, sdld_size - size, stream)
