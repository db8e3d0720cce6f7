"""Link SDCC's 8051 firmware again, with shorter branches.

examples:
  spanfit relink firmware.lk -o small.ihx
  spanfit relink build/main.lk -o small.bin --reorder --pin delay --map small.map
"""

from __future__ import annotations

import argparse
import sys
from collections.abc import Iterable
from typing import TYPE_CHECKING

from spanfit.cli import options
from spanfit.cli.output import deliver, say_packing
from spanfit.host import files
from spanfit.host.session import Session
from spanfit.model.diagnostics import count

if TYPE_CHECKING:
    from spanfit.linker_stub.sdcc.link import Relinked


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("script", metavar="FIRMWARE.lk", help="the link script that SDCC left")
    options.add_output(parser)
    options.add_branches(parser)
    options.add_linking(parser)
    options.add_config(parser)
    options.add_packing(parser)


def run(arguments: argparse.Namespace) -> None:
    session = options.open_session(arguments)
    path, format = options.choose_output(session, arguments, [arguments.script], "ihex")
    if session.plugins.formats.get(format).arrange:
        raise options.UsageError(f"relink writes a flat image, such as ihex or bin, not {format}")
    report(link(arguments, session, format), path, arguments)


def link(arguments: argparse.Namespace, session: Session, format: str) -> Relinked:
    from spanfit.linker_stub.sdcc.link import relink

    data = files.read_given(arguments.script)
    request = options.request(arguments, format, arguments.strategy)
    return relink(arguments.script, data, session, request)


def report(
    result: Relinked, path: str, arguments: argparse.Namespace, others: Iterable[files.Output] = ()
) -> None:
    """Write the image together with the `others`, and say what was saved."""
    job, size, sdld_size, _ = result
    deliver(job, path, arguments, brief=True, others=others)
    change = f"{count(abs(sdld_size - size), 'byte')} {'saved' if size <= sdld_size else 'more'}"
    stream = sys.stderr if "-" in options.output_paths(arguments) else sys.stdout
    print(f"{path}: {count(size, 'byte')}, {change} (sdld: {sdld_size:,})", file=stream)
    say_packing(job, sdld_size - size, stream)
