"""One line of progress for the searches that can take seconds. Only a terminal gets it."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TextIO

_ERASE_LINE = "\r\x1b[K"
_ENABLE_VIRTUAL_TERMINAL_PROCESSING = 4
# Not per thread: a solver reports from threads of its own.
_terminals: list[TextIO] = []


def is_terminal(stream: TextIO | None) -> bool:
    """Whether it takes escape sequences. A program with no console may have no stream at all."""
    if stream is None or not stream.isatty() or os.environ.get("TERM") == "dumb":
        return False
    return _console_takes_escapes(stream)


def _console_takes_escapes(stream: TextIO) -> bool:
    """A console of Windows has to be asked to. An old one refuses, and so does NUL."""
    if sys.platform == "win32":
        import ctypes
        import msvcrt

        try:
            handle = ctypes.c_void_p(msvcrt.get_osfhandle(stream.fileno()))
        except (OSError, ValueError):
            return False
        # Were it an attribute, PyInstaller would search for the library on every system.
        kernel, mode = ctypes.windll["kernel32"], ctypes.c_uint32()
        if not kernel.GetConsoleMode(handle, ctypes.pointer(mode)):
            return False
        wanted = mode.value | _ENABLE_VIRTUAL_TERMINAL_PROCESSING
        return wanted == mode.value or bool(kernel.SetConsoleMode(handle, wanted))
    return True


def show(text: str) -> None:
    """Replace the line. Outside `shown_on`, as when a compiler embeds spanfit, do nothing."""
    for terminal in _terminals:
        terminal.write(_ERASE_LINE + text[:79])
        terminal.flush()


@contextmanager
def shown_on(stream: TextIO) -> Iterator[None]:
    _terminals[:] = [stream] if is_terminal(stream) else []
    try:
        yield
    finally:
        show("")
        _terminals.clear()
