"""From a module of LLVM IR to an image, in one call."""

from __future__ import annotations

import os
from collections.abc import Iterable

from spanfit.api.image import Image
from spanfit.host import files, pipeline
from spanfit.host.hooks import Input
from spanfit.host.job import Request
from spanfit.host.session import Session
from spanfit.model.diagnostics import Error, unknown

_LEVELS = ("0", "1", "2", "3", "s", "z")


def compile_llvm(
    module: object,
    target: str | None = None,
    strategy: str | None = None,
    *,
    optimize: int | str | None = None,
    origin: int | None = None,
    format: str | None = None,
    entry: str | None = None,
    config: str | os.PathLike[str] | None = None,
    pack: bool = False,
    keep: str | Iterable[str] = (),
    pin: str | Iterable[str] = (),
) -> Image:
    """Compile an `llvmlite.ir` or `llvmlite.binding` module, IR text, bitcode, or a `Path`.

    The module is left as it was. With no `target`, its triple says. `optimize` is as `-O` on the
    command line. The default `format` is the target's: an ELF object for x86, and a finished
    program for the MCS-51. Raises `Error` with all that is wrong.
    """
    level = None if optimize is None else str(optimize)
    if level is not None and level not in _LEVELS:
        raise Error(unknown("level of optimisation", level, _LEVELS))
    session = Session.shared(config)
    unit = session.read(_as_input(module)._replace(optimize=level), target, "llvm")
    pins = (pin,) if isinstance(pin, str) else tuple(pin)
    request = Request(format or unit.target.format, strategy, origin, None, pins, entry)
    return Image(pipeline.run(unit, session, request.packed(pack, keep)))


def _as_input(module: object) -> Input:
    """Messages give lines of `str(module)`."""
    if isinstance(module, os.PathLike):
        return Input(os.fspath(module), files.read_given(module))
    if isinstance(module, (bytes, bytearray, memoryview)):
        return Input("<module>", bytes(module))
    if not isinstance(module, str) and not hasattr(module, "functions"):
        raise TypeError(f"compile_llvm takes an llvmlite module, IR or bitcode, not {module!r}")
    name = getattr(module, "name", "").strip("<>")
    return Input(f"<{name or 'module'}>", files.encode(str(module)))
