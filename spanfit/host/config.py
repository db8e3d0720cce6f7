"""Reads `plugins.toml`, and points at the line of whatever is wrong in it."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Mapping
from typing import Any

from spanfit.host import files
from spanfit.model.diagnostics import BadInput, Diagnostic, Diagnostics, Error, Source, unknown

DEFAULT_PATH = "plugins.toml"
_TYPE_NAMES = {
    bool: "true or false",
    int: "a whole number, 0 or more",
    float: "a number, 0 or more",
    str: "a string",
    list: "a list of strings",
    dict: "a table",
}


class Config:
    """The file's tables. What keys exist is up to the plugins, so `table` takes their defaults."""

    def __init__(self, path: files.StrPath | None = None) -> None:
        self.path = self.find(path)
        self.diagnostics = Diagnostics()
        self._lines: list[str] = []
        self._data = {} if path is None and not self.path else self._parse()
        self._first_line = self.diagnostics.sources.add(Source(self.path, self._lines))

    @staticmethod
    def find(path: files.StrPath | None) -> str:
        """The file to read, or an empty string if there is none."""
        if path is None:
            return DEFAULT_PATH if os.path.isfile(DEFAULT_PATH) else ""
        return os.fspath(path)

    def table(self, keys: tuple[str, ...], defaults: Mapping[str, Any]) -> dict[str, Any]:
        """The table at `keys`, over its defaults. A wrong key or type is reported and dropped."""
        table = dict(defaults)
        for key, value in self._given(keys, defaults, "key").items():
            if _has_type_of(value, defaults[key]):
                table[key] = value
            else:
                wanted = _TYPE_NAMES.get(type(defaults[key]), type(defaults[key]).__name__)
                self.error((*keys, key), f"'{key}' must be {wanted}, not {value!r}")
        return table

    def check_names(self, keys: tuple[str, ...], known: Iterable[str], what: str) -> None:
        self._given(keys, known, what)

    def error(self, keys: tuple[str, ...], message: str) -> None:
        """Report at the line that `keys` lead to. The last of them may be a value."""
        row = 0
        for key in keys:
            word = re.compile(rf"[^#]*(?<![\w-]){re.escape(key)}(?![\w-])")
            later = (i for i in range(row, len(self._lines)) if word.match(self._lines[i]))
            row = next(later, row)
        self.diagnostics.error(self._first_line + row, message, keys[-1])

    def _given(self, keys: tuple[str, ...], known: Iterable[str], what: str) -> dict[str, Any]:
        table: Any = self._data
        for depth, key in enumerate(keys, 1):
            table = table.get(key, {})
            if not isinstance(table, dict):
                self.error(keys[:depth], f"'{key}' must be a table")
                return {}
        names = set(known)
        for key in table:
            if key not in names:
                self.error((*keys, key), unknown(what, key, names))
        return {key: value for key, value in table.items() if key in names}

    def _parse(self) -> dict[str, Any]:
        import tomllib

        try:
            text = files.decode(files.read(self.path))
            self._lines += text.split("\n")
            return tomllib.loads(text)
        except BadInput as fault:
            raise Error([Diagnostic("error", str(fault), self.path)]) from None
        except (ValueError, RecursionError) as fault:
            message, _, place = str(fault).partition(" (at ")
            line, column = map(int, re.findall(r"\d+", place) or (len(self._lines) - 1, 1))
            shown = self._lines[line - 1]
            message = f"this is not valid TOML: {message}"
            raise Error([Diagnostic("error", message, self.path, line, column, shown)]) from None


def _has_type_of(value: Any, default: Any) -> bool:
    if type(default) in (int, float):
        return type(value) in (int, type(default)) and value >= 0
    if isinstance(default, list):
        return isinstance(value, list) and all(isinstance(item, str) for item in value)
    return type(value) is type(default)
