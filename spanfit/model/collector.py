"""The one place that turns Python's garbage collector off."""

from __future__ import annotations

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def paused(freeze: bool = False) -> Iterator[None]:
    """Make many objects with no collection. With `freeze`, they are not visited later either.

    The switch is shared by all threads. Only a caller that finds it on touches it, and that caller
    turns it on again. So threads may cut each other's pauses short, but cannot leave it off.
    """
    was_on = gc.isenabled()
    try:
        if was_on:
            gc.disable()
        yield
        if freeze:
            gc.freeze()
    finally:
        if was_on:
            gc.enable()
