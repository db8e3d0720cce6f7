"""The options that several commands share, and what they mean."""

from __future__ import annotations

import argparse
import os
import re
import sys
from typing import Any

from spanfit.host import files
from spanfit.host.hooks import Frontend, Input
from spanfit.host.job import Request
from spanfit.host.pipeline import EXPLICIT
from spanfit.host.registry import Catalog
from spanfit.host.session import Session
from spanfit.linker_stub import final
from spanfit.model import limits
from spanfit.model.diagnostics import Error, unknown
from spanfit.model.stream import Unit
from spanfit.model.target import Target


class UsageError(Exception):
    """The command line is wrong, whatever the files hold."""


class HelpFormatter(argparse.RawDescriptionHelpFormatter):
    """argparse makes one for each option, and its own asks `shutil`, which is slow to import."""

    def __init__(self, prog: str) -> None:
        try:
            columns = int(os.environ.get("COLUMNS", 0)) or os.get_terminal_size().columns
        except (OSError, ValueError):
            columns = 0
        super().__init__(prog, width=(columns or 80) - 2)


def address(text: str) -> int:
    if found := re.fullmatch(r"0x([0-9a-f]{1,16})|([0-9a-f]{1,17})h|([0-9]{1,20})", text.lower()):
        return int(found[3]) if found[3] else int(found[1] or found[2], 16)
    raise argparse.ArgumentTypeError(f"'{text}' is not a number; write 256, 0x100 or 100h")


def _definition(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not re.fullmatch(r"[A-Za-z_.?$][\w.?$]*", name, re.ASCII):
        raise argparse.ArgumentTypeError(f"'{text}' is not NAME or NAME=VALUE")
    return name, value if equals else "1"


def add_config(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", metavar="FILE", help="read this in place of ./plugins.toml")


def add_source(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-t", "--target", help="mcs51, x86-16, x86-32 or x86-64 (default: by the source's suffix)")
    add("--syntax", help="the front end (default: by the target and the source)")
    add(
        "-I",
        dest="include",
        metavar="DIR",
        action="append",
        default=[],
        help="look here for includes",
    )
    add("-O", dest="optimize", choices=list("0123sz"), help="optimise LLVM IR, or x86 encodings")
    add("-g", dest="debug", action="store_true", help="write a line table for x86 assembly")
    add(
        "-D",
        dest="define",
        metavar="NAME[=VALUE]",
        type=_definition,
        action="append",
        default=[],
        help="define a symbol (default value: 1)",
    )


def add_branches(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--explicit", choices=EXPLICIT, help="whether forms that the source names may change")
    add(
        "--pin",
        metavar="SYMBOL",
        action="append",
        default=[],
        help="keep the branches of this function as they are, and keep it out of packing",
    )


def add_origin(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--origin", metavar="ADDR", type=address, help="where the code starts")


def add_packing(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--pack", action="store_true", help="drop unused code and share repeated code")
    add("--pack-to-fit", action="store_true", help="pack only as far as the code needs to fit")
    add(
        "--keep",
        metavar="SYMBOL",
        action="append",
        default=[],
        help="do not let packing drop this, even if nothing uses it",
    )


def add_code_size(parser: argparse.ArgumentParser) -> None:
    text = "fail if the code takes more than this"
    parser.add_argument("--code-size", metavar="BYTES", type=address, help=text)


def add_xdata_size(parser: argparse.ArgumentParser) -> None:
    text = "fail if the MCS-51's XDATA takes more than this; 0 is a chip with none"
    parser.add_argument("--xdata-size", metavar="BYTES", type=address, help=text)


def add_linking(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--reorder", action="store_true", help="move functions so that more branches are short")
    add_code_size(parser)
    add("--map", metavar="FILE", help="write where each section and symbol went")


def add_output(parser: argparse.ArgumentParser, is_named: bool = True) -> None:
    """Without `is_named`, the command works out the output's name and format by itself."""
    add = parser.add_argument
    add("-s", "--strategy", help="how to choose branch forms (default: auto)")
    if is_named:
        add("-f", "--format", help="bin, ihex, elf or exe (default: by the output's suffix)")
        add("-o", "--output", metavar="OUT", help="the file to write, or - for standard output")
    add("--listing", metavar="FILE", help="write the source beside its bytes, cycles and forms")
    add(
        "--report",
        metavar="FILE",
        action="append",
        default=[],
        help="write a report: NAME.html to read, or NAME.json for tools; give it twice for both",
    )
    add("-v", "--verbose", action="store_true", help="say how many bytes were written and saved")


def open_session(arguments: argparse.Namespace) -> Session:
    """Load the plugins, which is when the names on the command line can be checked."""
    session = Session(arguments.config)
    plugins = session.plugins
    catalogs: list[Catalog[Any]] = [
        plugins.targets,
        plugins.frontends,
        plugins.strategies,
        plugins.formats,
    ]
    for catalog in catalogs:
        name = getattr(arguments, catalog.what, None)
        if name is not None and name not in catalog.by_name:
            raise UsageError(unknown(catalog.what, name, catalog.by_name))
    if (format := getattr(arguments, "format", None)) and plugins.formats.get(format).report:
        raise UsageError(f"'{format}' describes a program, and is no format for its code")
    return session


def read_file(path: str) -> tuple[str, bytes]:
    """The name that messages give it, and its bytes."""
    if path != "-":
        return path, files.read_given(path)
    data = sys.stdin.buffer.read(limits.INPUT_BYTES + 1)
    if len(data) > limits.INPUT_BYTES:
        raise Error(f"standard input is larger than the limit of {limits.INPUT_BYTES:,} bytes")
    return "<stdin>", data


def read_input(path: str, arguments: argparse.Namespace) -> Input:
    given = arguments.include, arguments.define, arguments.optimize
    return Input(*read_file(path), *given, debug=arguments.debug)


def choose_reader(
    session: Session, source: Input, arguments: argparse.Namespace
) -> tuple[Target, Frontend]:
    try:
        return session.choose_reader(source, arguments.target, arguments.syntax)
    except Error as fault:
        raise UsageError(fault.diagnostics[0].message) from None


def read_unit(
    session: Session, source: Input, target: Target, frontend: Frontend, format: str
) -> Unit:
    """One source as the whole program, unless `format` leaves the rest to a linker."""
    chosen = session.plugins.formats.get(format)
    source = source._replace(format="elf" if chosen.arrange else "bin")
    unit = session.read(source, target.name, frontend.name)
    if not chosen.relocatable:
        final.settle(unit)
    return unit


def request(arguments: argparse.Namespace, format: str, strategy: str | None) -> Request:
    """A command need not have every option."""
    given = vars(arguments)
    keys = {"origin", "explicit", "entry", "code_size", "xdata_size", "reorder"} & given.keys()
    asked = Request(format, strategy, pin=tuple(arguments.pin), **{key: given[key] for key in keys})
    return asked.packed(
        given.get("pack", False), given.get("keep", ()), given.get("pack_to_fit", False)
    )


def choose_output(
    session: Session, arguments: argparse.Namespace, inputs: list[str], usual: str
) -> tuple[str, str]:
    """The output's path and format. Each follows from the other, or else from `usual`."""
    path, format = arguments.output, arguments.format
    if format is None:
        by_suffix = session.format_for(path) if path else None
        format = by_suffix.name if by_suffix and not by_suffix.report else usual
    if path is None:
        suffixes = session.plugins.formats.get(format).suffixes or ("",)
        stem = os.path.splitext(os.path.basename(inputs[0]))[0]
        path = "-" if inputs[0] == "-" else stem + suffixes[0]
    paths = [path, *(each for each, _ in reports(session, arguments))]
    _check_apart(paths, [*inputs, session.config.path])
    return path, format


def reports(session: Session, arguments: argparse.Namespace) -> list[tuple[str, str]]:
    """The path and format of each file that is to describe the program."""
    wanted = [(getattr(arguments, "map", None), "map"), (arguments.listing, "listing")]
    for path in arguments.report:
        format = session.plugins.formats.get("json") if path == "-" else session.format_for(path)
        if format is None or not format.report:
            raise UsageError(f"cannot tell the kind of the report '{path}'; use .html or .json")
        wanted.append((path, format.name))
    return [(path, format) for path, format in wanted if path is not None]


def output_paths(arguments: argparse.Namespace) -> list[str]:
    """Those that the command line names."""
    given = (arguments.output, getattr(arguments, "map", None), arguments.listing)
    return [path for path in (*given, *arguments.report) if path is not None]


def _check_apart(outputs: list[str], inputs: list[str]) -> None:
    """Refuse before any work is done. `files.write` guards the inputs that only the run finds."""
    sources = {path: files.identify(0 if path == "-" else path) for path in inputs if path}
    taken: list[files.Identity] = []
    for path in outputs:
        if not path:
            raise UsageError("the name of an output is empty")
        if path == "-" and outputs.count(path) > 1:
            raise UsageError("two outputs would go to standard output")
        if path != "-" and (identity := files.identify(path)):
            for name, source in sources.items():
                if source and identity.is_same(source):
                    raise UsageError(f"the output would overwrite the input '{name}'")
            if any(map(identity.is_same, taken)):
                raise UsageError(f"two outputs would go to '{path}'")
            taken.append(identity)
