"""Where the installed programs start and end. LLVM's child starts before most of the imports."""

from __future__ import annotations

import atexit
import os
import sys
from importlib import import_module

_FOR_AN_OBJECT = ("passes.labels", "passes.displacement.auto", "formats.elf.relocatable")
"""A small job would wait for LLVM's child to load. It can import its later stages meanwhile."""


def spanfit() -> int:
    is_x86 = any(it.endswith((".s", ".S")) or "x86-" in it for it in sys.argv[2:])
    return _run("main", is_x86)


def gnu_as() -> int:
    return _run("stand_in.gnu_as", needs_llvm=True)


def nasm() -> int:
    return _run("stand_in.nasm", needs_llvm=True)


def _run(module: str, needs_llvm: bool) -> int:
    from spanfit.model import collector

    with collector.paused():
        try:
            if needs_llvm:
                import_module("spanfit.targets.x86.backends").head_start()
                for name in _FOR_AN_OBJECT:
                    import_module(f"spanfit.{name}")
            console = import_module(f"spanfit.cli.{module}").console
        except KeyboardInterrupt:
            return 130
        status: int = console()
        # A plugin from outside may rely on Python's own way to end, which takes far longer.
        if "pluggy" in sys.modules or sys.gettrace() or sys.getprofile():
            return status
        atexit._run_exitfuncs()
        try:
            for stream in filter(None, (sys.stdout, sys.stderr)):
                stream.flush()
        except OSError:
            return status
        os._exit(status)
