"""Reads files as people save them, and writes them whole or not at all."""

from __future__ import annotations

import codecs
import os
import re
import signal
import stat
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

from spanfit.model import limits
from spanfit.model.classes import NamedTuple
from spanfit.model.diagnostics import BadInput, Diagnostic, Error

StrPath = str | os.PathLike[str]

_WIDE_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# U+DCA0 is the byte 0xA0 of a legacy code page, as `decode` keeps it.
_ODD_SPACES = "\u00a0\udca0\u2007\u202f\u3000\ufeff\u200b"
_QUOTED = r""""(?:[^"\\\n]|\\.)*+"|'[^'\n]*+\'"""
_spared: ContextVar[list[Identity] | None] = ContextVar("spared", default=None)


class Identity(NamedTuple):
    """Tells whether two names lead to one file, also on a drive that reports every inode as 0."""

    path: str | None
    """With links resolved. A file that is known only by its descriptor has none."""
    status: os.stat_result | None
    """None for a file that does not exist yet."""

    def is_same(self, other: Identity) -> bool:
        ours, theirs = self.status, other.status
        if ours and theirs and ours.st_ino and theirs.st_ino:
            return os.path.samestat(ours, theirs)
        if self.path and self.path == other.path:
            return True
        if not (ours and theirs):
            return False
        # The drive may or may not tell upper case from lower, so the size and time decide.
        may_be = not (self.path and other.path) or self.path.casefold() == other.path.casefold()
        return may_be and (ours.st_size, ours.st_mtime) == (theirs.st_size, theirs.st_mtime)


def identify(file: StrPath | int) -> Identity | None:
    """None for a device or a pipe, which can be shared, and for what cannot be a file."""
    try:
        path = None if isinstance(file, int) else os.path.normcase(os.path.realpath(file))
    except (OSError, ValueError):
        return None
    try:
        status = os.stat(file)
    except OSError:
        return Identity(path, None) if path else None
    return Identity(path, status) if stat.S_ISREG(status.st_mode) else None


@contextmanager
def sparing_inputs() -> Iterator[None]:
    """Inside it, `write` refuses to replace a file that `read` has read."""
    token = _spared.set([])
    try:
        yield
    finally:
        _spared.reset(token)


def read(path: StrPath) -> bytes:
    """The bytes of a file. Raises `BadInput`."""
    try:
        with open(path, "rb") as file:
            data = file.read(limits.INPUT_BYTES + 1)
        if (spared := _spared.get()) is not None and (identity := identify(path)):
            spared.append(identity)
    except (OSError, ValueError) as fault:
        raise BadInput(f"cannot read '{path}': {getattr(fault, 'strerror', fault)}") from None
    if len(data) > limits.INPUT_BYTES:
        raise BadInput(f"'{path}' is larger than the limit of {limits.INPUT_BYTES:,} bytes")
    return data


def read_given(path: StrPath) -> bytes:
    """The bytes of a file that the user named, so that a fault has no line. Raises `Error`."""
    try:
        return read(path)
    except BadInput as fault:
        raise Error(str(fault)) from None


def wide_encoding(data: bytes) -> str | None:
    """The codec, if the text is UTF-16 or UTF-32."""
    for mark, codec in _WIDE_MARKS:
        if data.startswith(mark):
            return codec
    head = data[:64]
    if len(head) >= 4 and head.count(0) * 3 > len(head):
        if not any(head[1:4:2]) and all(head[0:4:2]):
            return "utf-16-le"
        if not any(head[0:4:2]) and all(head[1:4:2]):
            return "utf-16-be"
    return None


def decode(data: bytes, strings: str = "") -> str:
    """Text with plain spaces and newlines. Raises `BadInput`.

    No code page is guessed. A byte that is not UTF-8 is kept as a surrogate, so that `encode`
    gives back the very bytes that a string had in the file. `strings` is a pattern for the
    strings of a syntax that has others than those in plain quotes.
    """
    try:
        codec = wide_encoding(data)
        text = data.decode(codec) if codec else data.decode("utf-8-sig", "surrogateescape")
    except UnicodeDecodeError as fault:
        raise BadInput(f"this is not valid {fault.encoding}: {fault.reason}") from None
    if "\r" in text:
        text = re.sub("\r+\n|\r", "\n", text)
    # DOS ends a file with ^Z, and CP/M pads its last block.
    text = text.rstrip("\x1a\0\n") + "\n"
    if not text.isascii():
        pattern = f"{strings}|{_QUOTED}|[{_ODD_SPACES}]".removeprefix("|")
        text = re.sub(pattern, lambda found: found[0] if len(found[0]) > 1 else " ", text)
    return text


def encode(text: str) -> bytes:
    return text.encode("utf-8", "surrogateescape")


class Output(NamedTuple):
    """A file to write. The path "-" is standard output."""

    path: StrPath
    data: bytes
    executable: bool = False


def write(outputs: Iterable[Output]) -> None:
    """Replace the files, but none of them until all are safely on disk. Raises `Error`."""
    staged: list[tuple[str, Output]] = []
    streams = []
    try:
        for output in outputs:
            if _is_stream(output.path):
                streams.append(output)
            else:
                _refuse_input(output.path)
                folder, name = os.path.split(os.path.realpath(output.path))
                staged.append((os.path.join(folder, f".{name[:99]}.{os.urandom(6).hex()}"), output))
                _create(*staged[-1])
        for output in streams:
            _send(output)
        with uninterrupted():
            for temporary, output in staged:
                os.replace(temporary, os.path.realpath(output.path))
    except OSError as fault:
        message = f"cannot write this file: {fault.strerror}"
        raise Error([Diagnostic("error", message, os.fspath(output.path))]) from None
    finally:
        with uninterrupted():
            for temporary, _ in staged:
                with suppress(OSError):
                    os.unlink(temporary)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C back until the end. A signal mask would only send it to another thread."""
    usual = signal.getsignal(signal.SIGINT)
    caught = []
    try:
        if callable(usual):
            signal.signal(signal.SIGINT, lambda number, frame: caught.append(number))
    except ValueError:  # Only the main thread gets signals.
        usual = None
    if not callable(usual):
        yield
        return
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)
        if caught:
            signal.raise_signal(signal.SIGINT)


def _refuse_input(path: StrPath) -> None:
    spared = _spared.get()
    if spared and (identity := identify(path)) and any(map(identity.is_same, spared)):
        message = "this file is an input, and an output would overwrite it"
        raise Error([Diagnostic("error", message, os.fspath(path))])


def _is_stream(path: StrPath) -> bool:
    """Whether it is a pipe or a device, such as /dev/null, which a rename would destroy."""
    try:
        return path == "-" or not stat.S_ISREG(os.stat(path).st_mode)
    except FileNotFoundError:
        return False


def _create(path: str, output: Output) -> None:
    mode = 0o777 if output.executable else 0o666
    with open(path, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
        file.write(output.data)


def _send(output: Output) -> None:
    if output.path == "-":
        sys.stdout.buffer.write(output.data)
        sys.stdout.buffer.flush()
    else:
        with open(output.path, "wb") as file:
            file.write(output.data)
