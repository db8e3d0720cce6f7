"""A config and its plugins, checked against each other."""

from __future__ import annotations

import os
import sys
from collections.abc import Mapping
from typing import Any

from spanfit.host import files
from spanfit.host.config import Config
from spanfit.host.files import StrPath
from spanfit.host.hooks import Format, Frontend, Input, Pass, Strategy
from spanfit.host.registry import Catalog, Plugins, blaming
from spanfit.model.diagnostics import BadInput, Diagnostics, Error, unknown
from spanfit.model.stream import Unit
from spanfit.model.target import BranchKind, Target

PIPELINE: Mapping[str, Any] = {
    "passes": ["labels", "displacement", "encode"],
    "strategy": "auto",
    "pack": ["prune", "thread", "merge-tails"],
}

_MOST_SHARED = 16
_shared: dict[object, tuple[Session, tuple[bytes | None, ...]]] = {}


def _contents(paths: list[str]) -> tuple[bytes | None, ...]:
    try:
        return tuple(map(files.read, paths))
    except BadInput:
        return (None,)  # Making the session reports it.


class Session:
    def __init__(self, config: StrPath | None = None) -> None:
        self.config = Config(config)
        self.config.check_names((), ("plugins", "target", "strategy"), "table")
        self.plugins = Plugins(self.config)
        self.config.check_names(("target",), self.plugins.targets.by_name, "target")
        self.config.check_names(("strategy",), self.plugins.strategies.by_name, "strategy")
        self.strategy_options = {
            strategy.name: self.config.table(("strategy", strategy.name), strategy.options)
            for strategy in self.plugins.strategies
        }
        self.target_options = {
            target.name: self.config.table(("target", target.name), {**PIPELINE, **target.options})
            for target in self.plugins.targets
        }
        for name, table in self.target_options.items():
            self._check(name, "passes", table["passes"], self.plugins.passes)
            if table["pack"] != {**PIPELINE, **self.plugins.targets.get(name).options}["pack"]:
                self._check(name, "pack", table["pack"], self.plugins.passes)
            self._check(name, "strategy", [table["strategy"]], self.plugins.strategies)
        self._targets = {target.name: self._configure(target) for target in self.plugins.targets}
        self.config.diagnostics.check()

    @staticmethod
    def shared(config: StrPath | None = None) -> Session:
        """One that an earlier call made, if the config and the plugins' files are unchanged."""
        path = Config.find(config)
        key = (
            config is None,
            path,
            os.getcwd() if path else "",
            _contents([path] if path else []),
            tuple(sys.path),
        )
        session, plugins = _shared.get(key) or (None, ())
        if session is None or plugins != _contents(session.plugins.files):
            session = Session(config)
            if len(_shared) >= _MOST_SHARED:
                _shared.clear()
            _shared[key] = session, _contents(session.plugins.files)
        return session

    def target(self, name: str) -> Target:
        return self._targets[self.plugins.targets.get(name).name]

    def targets(self) -> list[Target]:
        return list(self._targets.values())

    def home_of(self, kind: BranchKind, likely: Target | None = None) -> Target | None:
        """The target that lists a kind. A source may switch modes, and so use another's."""
        targets = [likely] if likely else []
        return next((it for it in targets + self.targets() if kind in it.branches.values()), None)

    def passes(self, target: str, key: str = "passes") -> list[Pass]:
        return [self.plugins.passes.get(name) for name in self.target_options[target][key]]

    def strategy(self, target: str, name: str | None) -> Strategy:
        return self.plugins.strategies.get(name or self.target_options[target]["strategy"])

    def format_for(self, path: StrPath) -> Format | None:
        suffix = os.path.splitext(path)[1].lower()
        return next((each for each in self.plugins.formats if suffix in each.suffixes), None)

    def choose_reader(
        self, source: Input, target: str | None, syntax: str | None
    ) -> tuple[Target, Frontend]:
        """The target and front end for a source, where the user left either open."""
        frontends = self.plugins.frontends
        chosen = frontends.get(syntax) if syntax else self._recognise(source, target)
        if target is None:
            if chosen is None:
                names = ", ".join(self.plugins.targets.by_name)
                raise Error(f"cannot tell the target of '{source.name}'; give -t, one of {names}")
            target = (chosen.target_for and chosen.target_for(source)) or chosen.targets[0]
        found = self.target(target)
        if chosen is None and not found.syntax:
            raise Error(f"no front end reads source for the target '{target}'; use the Python API")
        chosen = chosen or frontends.get(found.syntax)
        if target not in chosen.targets:
            raise Error(
                f"the syntax '{chosen.name}' is for {', '.join(chosen.targets)}, not {target}"
            )
        return found, chosen

    def read(
        self,
        source: Input,
        target: str | None = None,
        syntax: str | None = None,
        diagnostics: Diagnostics | None = None,
    ) -> Unit:
        """A unit for a source. Its faults wait in the unit, so that the passes can add theirs."""
        found, frontend = self.choose_reader(source, target, syntax)
        unit = Unit(found, diagnostics)
        with blaming(f"the front end '{frontend.name}', reading {source.name},"):
            frontend.read(unit, source)
        return unit

    def _recognise(self, source: Input, target: str | None) -> Frontend | None:
        able = [each for each in self.plugins.frontends if not target or target in each.targets]
        suffix = os.path.splitext(source.name)[1].lower()
        claimed = (each for each in able if each.claims and each.claims(source))
        return next(claimed, None) or next((each for each in able if suffix in each.suffixes), None)

    def _check(self, target: str, key: str, names: list[str], catalog: Catalog[Any]) -> None:
        for position, name in enumerate(names):
            keys = ("target", target, key, name)
            if name not in catalog.by_name:
                self.config.error(keys, unknown(catalog.what, name, catalog.by_name))
            elif name in names[:position]:
                self.config.error(keys, f"the {catalog.what} '{name}' is listed twice")

    def _configure(self, target: Target) -> Target:
        options = {key: self.target_options[target.name][key] for key in target.options}
        if target.configure is None or options == target.options:
            return target
        try:
            return target.configure(options)
        except BadInput as fault:
            self.config.error(("target", target.name, fault.near or target.name), str(fault))
            return target
