"""The hooks for PyInstaller, which finds this folder by the entry point `pyinstaller40`."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

_HOOKS = Path(__file__).parent
CORE = _HOOKS.parent
CHECKOUT = None if (CORE / "passes").is_dir() else CORE.parent
"""In an editable install, the folder in which the subpackages are siblings of the core."""
_SIBLINGS = ("cli", "formats", "frontends", "linker_stub", "passes", "targets")


def hook_folders() -> list[str]:
    return [str(_HOOKS)]


def contents() -> Iterator[tuple[Path, Path]]:
    """Each file that a program may need, with its path in an installed package."""
    trees = [(CORE, Path("spanfit"))]
    if CHECKOUT:
        trees += [(CHECKOUT / name, Path("spanfit", name)) for name in _SIBLINGS]
    for folder, installed in trees:
        for path in sorted(folder.rglob("*")):
            if path.is_file() and path.suffix != ".pyc" and _HOOKS not in path.parents:
                yield path, installed / path.relative_to(folder)
