"""The link step of `spanfit-sdcc`: lets SDCC link, relinks, and replaces what sdld wrote.

sdld's files are taken away as soon as it has written them. So a relink that fails, or that is
interrupted, leaves the files of the last build that worked.
"""

from __future__ import annotations

import argparse
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from spanfit.cli import options, process, relink
from spanfit.cli.output import say
from spanfit.cli.stand_in import parser as own_parser
from spanfit.formats.flat import blocks
from spanfit.host import files
from spanfit.linker_stub.sdcc import inputs, link, summaries
from spanfit.linker_stub.sdcc import script as scripts
from spanfit.model.diagnostics import Diagnostic, Diagnostics, Error
from spanfit.model.patterns import regex

_OUT_OF_CODE_SPACE = regex(
    rb"\s*\?ASlink-Error-Insufficient ROM/EPROM/FLASH memory\.\r?\n"
    rb"|internal memory limit is exceeded for \S+; memory size = 0x010000, .*\n"
)
_MEM_OVERFLOW = b"ERROR: Insufficient ROM"
_DEBUG_FILES = (".cdb", ".omf", ".noi")


def main(name: str, command: list[str], own: list[str], image: str, stem: str) -> int:
    parser = own_parser.build(name, options.add_linking)

    def run() -> int:
        with process.command(parser):
            return _link(command, own_parser.parse(parser, own), image, stem)

    return process.alone(lambda: process.status_of(run))


def _link(command: list[str], arguments: argparse.Namespace, image: str, stem: str) -> int:
    _refuse_other_outputs(command)
    script, map_file, mem_file = (stem + suffix for suffix in (".lk", ".map", ".mem"))
    arguments.script, arguments.output, arguments.format = script, image, "ihex"
    session = options.open_session(arguments)
    options.choose_output(session, arguments, [script], "ihex")
    if taken := {*options.output_paths(arguments)} & {map_file, mem_file}:
        raise options.UsageError(f"'{taken.pop()}' is the name of one of sdld's own outputs")

    with _set_aside([image, map_file, mem_file], script) as written:
        done = _run(command)
    is_linked = script in written and map_file in written and mem_file in written
    faults = b"" if done.returncode else None
    if done.returncode and is_linked and _MEM_OVERFLOW in written[mem_file]:
        faults = _link_without_limit(command[0], written[script])
    if faults is not None:
        lines = done.stderr.splitlines(keepends=True)
        unsaid = [line for line in faults.splitlines(keepends=True) if line not in lines]
        sys.stderr.buffer.writelines([*lines, *unsaid])
        sys.stderr.flush()
        if script in written:
            _check_inputs(script, written[script])
        return max(done.returncode, 1)
    sys.stderr.buffer.write(_OUT_OF_CODE_SPACE.sub(b"", done.stderr))
    sys.stderr.flush()
    if not is_linked:
        raise Error(f"SDCC did not write '{script}' and its map, so there is nothing to relink")

    result = relink.link(arguments, session, "ihex")
    if _is_same_image(result, written.get(image)):
        texts = [written[map_file], written[mem_file]]
    else:
        texts = [
            summaries.update_map(map_file, written[map_file], result),
            summaries.update_mem(mem_file, written[mem_file], result),
        ]
        _warn_of_debug_files(stem)
    relink.report(result, image, arguments, map(files.Output, (map_file, mem_file), texts))
    return 0


def _check_inputs(path: str, script: bytes) -> None:
    """Name any damaged object or library. sdld says at most that some symbol is missing."""
    diagnostics = Diagnostics()
    inputs.read(scripts.read(path, script, diagnostics), diagnostics)


def _refuse_other_outputs(command: list[str]) -> None:
    for argument, following in zip(command[1:], [*command[2:], ""]):
        port = re.fullmatch(r"-m(\w+)", argument + following * (argument == "-m"))
        if port and port[1] != "mcs51":
            raise Error(f"the port '{port[1]}' is not supported: spanfit links only for mcs51")
        if argument.startswith("--out-fmt-") and argument != "--out-fmt-ihx":
            raise Error(f"{argument} is not supported: the image can be only Intel HEX")


def _run(command: list[str]) -> subprocess.CompletedProcess[bytes]:
    try:
        return subprocess.run(command, stderr=subprocess.PIPE, close_fds=False)
    except OSError as fault:
        raise Error(f"cannot run '{command[0]}': {fault.strerror}") from None


@contextmanager
def _set_aside(outputs: list[str], script: str) -> Iterator[dict[str, bytes]]:
    """Collect what is written to these paths, and put back what they held. A new script stays."""
    paths = [os.path.realpath(each) for each in (*outputs, script)]
    suffix, written = f".{os.urandom(6).hex()}.old", dict[str, bytes]()
    moved = []
    try:
        for name, path in zip((*outputs, script), paths):
            if os.path.exists(path) and not os.path.isfile(path):
                raise Error([Diagnostic("error", "this output is not a plain file", name)])
            with files.uninterrupted():
                with suppress(FileNotFoundError):
                    os.replace(path, path + suffix)
                moved.append((name, path))
        yield written
    except OSError as fault:
        raise Error(f"cannot replace '{fault.filename}': {fault.strerror}") from None
    finally:
        with files.uninterrupted():
            for name, path in moved:
                with suppress(OSError):
                    written[name] = Path(name).read_bytes()
                stays = name == script and name in written
                with suppress(OSError):
                    os.unlink(path + suffix if stays else path)
                with suppress(OSError):
                    os.replace(path + suffix, path)


def _link_without_limit(sdcc: str, script: bytes) -> bytes | None:
    """The messages of sdld if anything but code space is amiss, or else None.

    sdld stops at the limit before it has looked for other faults, so it has to link again.
    """
    folders = [os.path.dirname(sdcc), os.path.dirname(os.path.realpath(sdcc)), *os.get_exec_path()]
    sdld = shutil.which("sdld", path=os.pathsep.join(folders))
    if sdld is None:
        raise Error(f"cannot find 'sdld' beside '{sdcc}' or in the PATH")
    with tempfile.TemporaryDirectory() as folder:
        copy, output = Path(folder, "trial.lk"), b"-i " + os.fsencode(Path(folder, "trial.ihx"))
        unlimited = re.sub(rb"(?m)^-C .*\n", b"", script)
        copy.write_bytes(re.sub(rb"(?m)^-i .*", lambda _: output, unlimited, count=1))
        done = _run([sdld, "-nf", str(copy)])
    others, lacks = _OUT_OF_CODE_SPACE.subn(b"", done.stderr)
    return None if not done.returncode or (lacks and not others.strip()) else others


def _is_same_image(result: link.Relinked, records: bytes | None) -> bool:
    memory: dict[int, int] = {}
    for address, data in re.findall(rb"(?m)^:..(....)00(\w*)\w\w\b", records or b""):
        memory.update(enumerate(bytes.fromhex(data.decode()), int(address, 16)))
    runs = blocks(result.job)
    return memory == {at: byte for low, run in runs for at, byte in enumerate(run, low)}


def _warn_of_debug_files(stem: str) -> None:
    stale = [stem + suffix for suffix in _DEBUG_FILES if os.path.isfile(stem + suffix)]
    message = "this describes sdld's image, and not the relinked one; debug with --explicit keep"
    say(Diagnostic("warning", message, path) for path in stale)
