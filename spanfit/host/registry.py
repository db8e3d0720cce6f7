"""Loads plugins, and collects what they offer by name."""

from __future__ import annotations

import importlib
import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache, partial
from typing import Any, Generic, TypeVar

from spanfit.host import hooks
from spanfit.host.config import Config
from spanfit.host.hooks import Format, Frontend, Pass, Strategy
from spanfit.model.diagnostics import Error, unknown
from spanfit.model.target import Target

BUILT_IN = (
    "spanfit.passes.plugin",
    "spanfit.formats.plugin",
    "spanfit.targets.mcs51.plugin",
    "spanfit.targets.x86.plugin",
    "spanfit.targets.llvm",
    "spanfit.targets.x86.nasm.plugin",
)

Hooks = Mapping[str, Sequence[Callable[[], Any]]]
"""A plugin's functions, by the hook that they implement."""
_HOOKS = [name for name in vars(hooks) if name.startswith("spanfit_")]

T = TypeVar("T", Target, Frontend, Pass, Strategy, Format)


class Catalog(Generic[T]):
    """What all plugins returned from one hook."""

    def __init__(self, what: str, record: type[T], hook: str, plugins: Mapping[str, Hooks]) -> None:
        self.what: str = what
        self.by_name: dict[str, T] = {}
        self.provider: dict[str, str] = {}
        for plugin, functions in plugins.items():
            with blaming(f"plugin '{plugin}'"):
                offered = [item for call in functions.get(hook, ()) for item in call() or ()]
            for item in offered:
                if not isinstance(item, record):
                    raise Error(
                        f"plugin '{plugin}': {hook} must return "
                        f"{record.__name__} records, not {item!r}"
                    )
                self._add(item, plugin)

    def __iter__(self) -> Iterator[T]:
        return iter(self.by_name.values())

    def get(self, name: str) -> T:
        if name not in self.by_name:
            raise Error(unknown(self.what, name, self.by_name))
        return self.by_name[name]

    def _add(self, item: T, plugin: str) -> None:
        if item.name in self.by_name:
            raise Error(
                f"plugins '{self.provider[item.name]}' and '{plugin}' both offer the {self.what} "
                f"'{item.name}'; rename one, or list one under `disable` in plugins.toml"
            )
        self.by_name[item.name], self.provider[item.name] = item, plugin


class Plugins:
    def __init__(self, config: Config) -> None:
        plugins = _load(config)
        self.names = list(plugins)
        self.files = [_path(name, config) for name in plugins if name.endswith(".py")]
        """Those that the config loads by their paths."""
        self.targets = Catalog("target", Target, "spanfit_targets", plugins)
        self.frontends = Catalog("syntax", Frontend, "spanfit_frontends", plugins)
        self.passes = Catalog("pass", Pass, "spanfit_passes", plugins)
        self.strategies = Catalog("strategy", Strategy, "spanfit_strategies", plugins)
        self.formats = Catalog("format", Format, "spanfit_formats", plugins)


def blame(culprit: str, fault: Exception) -> Error:
    """The error for an exception that escaped from a plugin's code, with where it was raised."""
    import traceback

    # Python 3.11 wraps a Ctrl-C that comes while a class is being created in a `RuntimeError`.
    if isinstance(fault.__cause__, KeyboardInterrupt):
        raise KeyboardInterrupt from None
    frame = traceback.extract_tb(fault.__traceback__)[-1]
    place = "" if frame.filename.startswith("<") else f" (at {frame.filename}:{frame.lineno})"
    return Error(f"{culprit} failed: {type(fault).__name__}: {fault}{place}")


@contextmanager
def blaming(culprit: str, unless: type[Exception] = Error) -> Iterator[None]:
    try:
        yield
    except (Error, unless):
        raise
    except Exception as fault:
        raise blame(culprit, fault) from fault


def _load(config: Config) -> dict[str, Hooks]:
    table = config.table(("plugins",), {"load": [], "disable": []})
    found: list[tuple[str, Callable[[], object]]] = [
        *((name, partial(importlib.import_module, name)) for name in BUILT_IN),
        *_installed(tuple(sys.path)),
        *((name, partial(_import, name, config)) for name in table["load"]),
    ]
    names = [name for name, _ in found]
    for name in table["disable"]:
        if name not in names:
            config.error(("plugins", "disable", name), unknown("plugin", name, names))

    plugins: dict[str, Hooks] = {}
    for name, load in found:
        if name in table["disable"]:
            continue
        try:
            if name in plugins:
                raise Error(f"two plugins are named '{name}'")
            with blaming(f"plugin '{name}'"):
                plugins[name] = _named(load()) if name in BUILT_IN else _marked(name, load())
        except Error as fault:
            if name not in table["load"]:
                raise
            config.error(("plugins", "load", name), fault.diagnostics[0].message)
    config.diagnostics.check()
    return plugins


def _named(module: object) -> Hooks:
    return {hook: [getattr(module, hook)] for hook in _HOOKS if hasattr(module, hook)}


def _marked(name: str, plugin: object) -> Hooks:
    """pluggy finds the marked functions, and holds them against the hooks' signatures."""
    import pluggy

    manager, specify = pluggy.PluginManager(hooks.PROJECT), pluggy.HookspecMarker(hooks.PROJECT)
    for hook in _HOOKS:
        specify(getattr(hooks, hook))
    manager.add_hookspecs(hooks)
    manager.register(plugin, name)
    callers = manager.get_hookcallers(plugin) or ()
    for caller in callers:
        if caller.name not in _HOOKS:
            raise Error(f"plugin '{name}' has an {unknown('hook', caller.name, _HOOKS)}")
    if not callers:
        raise Error(f"plugin '{name}' has no function marked with @spanfit.plugin.hookimpl")
    return {each.name: [impl.function for impl in each.get_hookimpls()] for each in callers}


@cache
def _installed(path: tuple[str, ...]) -> list[tuple[str, Callable[[], object]]]:
    """The "spanfit" entry points. pluggy's own loader would skip a duplicate name in silence."""
    if not any(map(_may_offer_plugins, path)):
        return []
    from importlib.metadata import entry_points

    points = sorted(entry_points(group="spanfit"), key=lambda point: point.name)
    return [(point.name, point.load) for point in points]


def _may_offer_plugins(entry: str) -> bool:
    """A quick look at one entry of `sys.path`: `importlib.metadata` is a third of the start-up."""
    if not os.path.isdir(entry or "."):
        return os.path.exists(entry)
    try:
        for name in os.listdir(entry or "."):
            path = os.path.join(entry, name, "entry_points.txt")
            if name.lower().endswith("-info") and os.path.isfile(path):
                with open(path, "rb") as file:
                    if b"[spanfit]" in file.read():
                        return True
    except OSError:
        return True
    return False


def _path(name: str, config: Config) -> str:
    return os.path.abspath(os.path.join(os.path.dirname(config.path), name))


def _import(name: str, config: Config) -> object:
    """A module by its name, or a file by its path from the config's folder."""
    if not name.endswith(".py"):
        return importlib.import_module(name)
    path = _path(name, config)
    if not os.path.isfile(path):
        raise Error(f"cannot load the plugin '{name}': there is no file {path}")
    from importlib import util

    spec = util.spec_from_file_location(f"spanfit plugin {path[:-3]}", path)
    assert spec is not None and spec.loader is not None
    # dataclasses looks a class's module up in sys.modules.
    module = sys.modules[spec.name] = util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
