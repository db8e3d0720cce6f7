"""`spanfit.link`."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping

from spanfit.api.image import Image
from spanfit.api.program import Program, assemble
from spanfit.host import files
from spanfit.host.hooks import Input
from spanfit.host.job import Request
from spanfit.host.session import Session
from spanfit.linker_stub import link as linker
from spanfit.linker_stub.inputs import choose_target

Linkable = str | os.PathLike[str] | bytes | Program | Image


def link(
    inputs: Iterable[Linkable],
    strategy: str | None = None,
    *,
    target: str | None = None,
    origin: int | None = None,
    format: str | None = None,
    explicit: str | None = None,
    pin: str | Iterable[str] = (),
    entry: str | None = None,
    section_starts: Mapping[str, int] | None = None,
    code_size: int | None = None,
    reorder: bool = False,
    config: str | os.PathLike[str] | None = None,
    pack: bool = False,
    pack_to_fit: bool = False,
    keep: str | Iterable[str] = (),
    xdata_size: int | None = None,
) -> Image:
    """Join modules, and choose every branch of the whole. Raises `Error` with all that is wrong.

    An input is the path of an object, an archive or a source; the bytes of an object; a
    `Program`; or an `Image` in the format "elf". The rest is as for the command `spanfit link`.
    """
    if isinstance(inputs, str | os.PathLike | bytes | Program | Image):
        inputs = [inputs]
    session = Session.shared(config)
    read = [_read(each, f"<input {number}>") for number, each in enumerate(inputs, 1)]
    chosen = choose_target(session, read, target, None)
    pins = (pin,) if isinstance(pin, str) else tuple(pin)
    format = format or linker.usual_format(session, chosen)
    request = Request(
        format, strategy, origin, explicit, pins, entry, code_size, reorder, xdata_size=xdata_size
    )
    request = request.packed(pack, keep, pack_to_fit)
    return Image(linker.link(session, chosen, read, request, section_starts or {}))


def _read(item: Linkable, name: str) -> Input:
    if isinstance(item, Program):
        item = assemble(item, format="elf")
    if isinstance(item, Image):
        item = item.encode("elf")
    if isinstance(item, bytes):
        return Input(name, item)
    return Input(os.fspath(item), files.read_given(item))
