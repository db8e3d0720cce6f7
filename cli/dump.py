"""Print an object's relaxation records: each site and field, with its offset and its size.

examples:
  spanfit dump main.o
"""

from __future__ import annotations

import argparse
from collections.abc import Iterator

from spanfit.cli import options
from spanfit.host import files
from spanfit.host.session import Session
from spanfit.model.diagnostics import BadInput, Diagnostics
from spanfit.model.stream import Unit


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("object", metavar="OBJECT", help="a file, or - for standard input")
    options.add_config(parser)


def run(arguments: argparse.Namespace) -> None:
    from spanfit.linker_stub.inputs import reporting

    session, diagnostics = options.open_session(arguments), Diagnostics()
    name, data = options.read_file(arguments.object)
    with reporting(diagnostics, name):
        text = "\n".join(_lines(session, name, data)) + "\n"
        files.write([files.Output("-", files.encode(text))])
    diagnostics.check()


def _lines(session: Session, name: str, data: bytes) -> Iterator[str]:
    from spanfit.formats.elf.reader import Object
    from spanfit.formats.records import load
    from spanfit.formats.records.show import Dump
    from spanfit.linker_stub.inputs import target_of

    file = Object(name, data)
    records = load.find(file)
    if records is None:
        raise BadInput("this object has no relaxation records, so it links as rigid blocks")
    if records.is_stale:
        raise BadInput("its relaxation records do not match it, so it links as rigid blocks")
    unit = Unit(target_of(session, file))
    shifts = load.load(unit, file, records.body, session)
    yield f"{name}: relaxation records, version {records.version}, for {unit.target.name}"
    yield from Dump(unit, shifts).lines()
