"""The directives that define names, and share them with other modules."""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import partial

from spanfit.model.diagnostics import BadInput
from spanfit.model.patterns import regex
from spanfit.targets.mcs51.intel.lexical import name_in
from spanfit.targets.mcs51.intel.names import Role
from spanfit.targets.mcs51.intel.values import Values

Definer = Callable[[str, str], None]
"""Takes the name, and the text after the directive."""

_LAST_ADDRESS = {"BIT": 0xFF, "DATA": 0xFF, "IDATA": 0xFF, "XDATA": 0xFFFF, "CODE": 0xFFFF}
_CLASS = r"(CODE|DATA|IDATA|XDATA|BIT|NUMBER|CONST)(?:\s*:\s*\w+)?"
_CLASS_AND_NAMES = regex(rf"{_CLASS}\s*\((.*)\)", re.I)


class Definitions:
    def __init__(self, values: Values) -> None:
        self._values, self._names, self._unit = values, values.names, values.names.unit

    def definers(self) -> dict[str, Definer]:
        """Those that come after the name, as in `name EQU value`."""
        table: dict[str, Definer] = {name: partial(self._address, name) for name in _LAST_ADDRESS}
        return table | {"EQU": self.equate, "REG": self.equate, "SET": self._set, "=": self._set}

    def directives(self) -> dict[str, Callable[[str], None]]:
        """Those that come before it, as in `.equ name, value` and `sfr name = 80h`."""
        return {
            "EQU": partial(self._name_first, self.equate),
            "SET": partial(self._name_first, self._set),
            "FLAG": partial(self._name_first, partial(self._address, "BIT")),
            "SFR": partial(self._name_first, partial(self._address, "DATA")),
            "SFR16": partial(self._name_first, partial(self._address, "DATA")),
            "SBIT": partial(self._name_first, self._sbit),
            "COSTLABEL": self._cost_label,
            "PUBLIC": self._public,
            "EXTRN": self._external,
            "EXTERN": self._external,
        }

    def equate(self, name: str, text: str) -> None:
        if register := self._values.register(text):
            if self._names.register(name) not in (None, register):
                raise BadInput(f"'{name}' is already defined", name)
            self._names.assign(name, register)
        else:
            self._names.equate(name, self._values.value(text))

    def _set(self, name: str, text: str) -> None:
        """Where directives have a dot, it is usual to start a variable off with `.equ`."""
        value = self._values.register(text) or self._values.value(text)
        self._names.assign(name, value, over_equate=self._values.dialect.as31)

    def _address(self, directive: str, name: str, text: str) -> None:
        last = _LAST_ADDRESS[directive]
        value = self._values.value(text, Role.ADDRESS if last == 0xFF else Role.VALUE)
        self._names.equate(name, value)
        self._names.set_memory(name, directive.lower())
        if isinstance(value, int) and not 0 <= value <= last:
            raise BadInput(f"{value:#x} is no {directive} address; those are 0..{last:#x}", text)

    def _sbit(self, name: str, text: str) -> None:
        byte, caret, bit = text.rpartition("^")
        self._address("BIT", name, f"({byte}).({bit})" if caret else text)

    def _name_first(self, define: Definer, text: str) -> None:
        found = re.fullmatch(r"(`[^`]*`|[^\s,=]*+)\s*+[,=]?\s*(.*)", text)
        assert found is not None
        define(name_in(found[1]), found[2])

    def _cost_label(self, text: str) -> None:
        self._unit.cost_label(name_in(text).strip("`"), self._names.where)

    def _public(self, text: str) -> None:
        for name in self._values.split(text) or [""]:
            symbol = self._names.symbol(name_in(name))
            symbol.link().binding = "global"
            self._unit.exports.append((symbol, self._names.where))

    def _external(self, text: str) -> None:
        """EXTRN CODE (a, b), DATA (c). The classes may be left out."""
        for group in self._values.split(text) or [""]:
            classed = _CLASS_AND_NAMES.fullmatch(group)
            for name in self._values.split(classed[2]) if classed else [group]:
                self._names.symbol(name_in(name)).link().binding = "global"
                if classed and classed[1].upper() in _LAST_ADDRESS:
                    self._names.set_memory(name, classed[1].lower())
