"""What the reader remembers of a line, so that the next one like it costs a single lookup."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from spanfit.model.diagnostics import Where


class DataBytes(bytes):
    """Those of a directive, where plain bytes are an instruction's."""

    __slots__ = ()


Action = bytes | tuple[Callable[[Any, Where], Any], Any]
"""A line's bytes, or a handler and what to call it with.

A handler may return a quicker action, which then takes its place.
"""

Directive = Callable[[str, Where], Action | None]
"""A handler whose argument is the text after the directive's name."""
