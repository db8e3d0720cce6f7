"""Loads iced-x86, which has wheels only for x86 hosts. Ask here before importing it."""

from __future__ import annotations

from functools import cache

from spanfit.model.diagnostics import Error


@cache
def is_installed() -> bool:
    try:
        import iced_x86  # noqa: F401
    except ImportError as fault:
        # An extension module that Ctrl-C catches as it loads reports that it failed to load.
        if isinstance(fault.__context__, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        return False
    return True


def require(purpose: str) -> None:
    if not is_installed():
        raise Error(
            f"{purpose} needs the package iced-x86, which is not installed; "
            "'pip install iced-x86' builds it with Rust where it has no wheel"
        )
