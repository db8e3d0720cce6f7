"""Says how to start a child process that holds LLVM, or why there can be none.

A child is a module that is run as a script. A frozen program has no interpreter to run it, since
`sys.executable` is the program itself. There the child is that program with a flag, which a
run-time hook of PyInstaller sees before any of the program's own code has run.
"""

from __future__ import annotations

import os
import sys

OLDEST_LLVMLITE = (0, 50)
_FLAG = "--spanfit-child"
_is_hooked = False


class Unavailable(Exception):
    """LLVM cannot be run. The message is a clause that says why."""


def command(script: str, *options: str) -> list[str]:
    """The command that runs a child, whose first argument is then the folder that has llvmlite.

    `script` is the name of its module, and `options` are for the interpreter. Being told the
    folder, the child can start without `site`, and so sees none of a user's modules.
    """
    folder = _llvmlite_folder()
    if _is_hooked:
        return [sys.executable, _FLAG, script, folder]
    if getattr(sys, "frozen", False):
        raise Unavailable("this program was frozen without spanfit's hook for PyInstaller")
    from importlib.util import find_spec

    spec = find_spec(script)
    if not (sys.executable and spec and spec.origin and os.path.isfile(spec.origin)):
        raise Unavailable("this program has no Python interpreter and script to run LLVM with")
    return [sys.executable, *options, "-S", spec.origin, folder]


def _llvmlite_folder() -> str:
    """Where a platform has no current wheel, another package may have brought an old one."""
    wanted = f"llvmlite {'.'.join(map(str, OLDEST_LLVMLITE))} or later"
    try:
        import llvmlite  # LLVM itself is loaded only by `llvmlite.binding`.

        version, path = llvmlite.__version__, llvmlite.__file__
    except (ImportError, AttributeError):
        raise Unavailable(f"the package {wanted} is not installed") from None
    numbers = version.split(".")[:2]
    if all(map(str.isdigit, numbers)) and tuple(map(int, numbers)) < OLDEST_LLVMLITE:
        raise Unavailable(f"the package {wanted} is not installed, but only {version}")
    return str(os.path.dirname(os.path.dirname(path)))


def run_if_child() -> None:
    """The start of a frozen program. If it was started as a child, this does not return."""
    global _is_hooked
    _is_hooked = True
    if len(sys.argv) < 4 or sys.argv[1] != _FLAG:
        return
    script = sys.argv[2]
    if not (script.startswith("spanfit.") and script.endswith("child")):
        return
    import runpy
    import traceback

    del sys.argv[:2]
    try:
        runpy.run_module(script, run_name="__main__")
    except BaseException:
        # PyInstaller would add a line of its own to the reason, or show it in a dialog.
        traceback.print_exc()
    finally:
        os._exit(1)  # A child that has done its work has left already.
