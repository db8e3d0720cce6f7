"""The directives that pad to a boundary, and the choice of NOPs that `%use smartalign` adds."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial

from spanfit.model.diagnostics import BadInput, Where, unknown
from spanfit.model.expr import combine
from spanfit.model.sites import Align, Nops
from spanfit.model.stream import Unit
from spanfit.targets.x86 import nops
from spanfit.targets.x86.nasm import lexer
from spanfit.targets.x86.nasm.data import Data
from spanfit.targets.x86.nasm.instructions import Settings
from spanfit.targets.x86.nasm.mnemonics import ALIGN_MODE
from spanfit.targets.x86.nasm.sections import Sections, check_boundary
from spanfit.targets.x86.nasm.values import Values

_PREFIXED = "90 6690 666690 66666690"
_LONG_16 = "90 6690 0f1f00 0f1f4000"
_LONG = f"{_LONG_16} 0f1f440000 660f1f440000 0f1f8000000000 0f1f840000000000"
_MODES = {
    "nop": {16: "90", 32: "90", 64: "90"},
    "generic": {
        16: "90 89f6 8d7400 8db40000 8db4000090 8db4000089ff 8db400008d7d00 8db400008dbd0000",
        32: "90 89f6 8d7600 8d742600 908d742600 8db600000000 8db42600000000",
        64: _PREFIXED,
    },
    "k7": {
        16: _PREFIXED,
        32: "90 8bc0 8d0420 8d442000 8d44200090 8d8000000000 8d040500000000",
        64: _PREFIXED,
    },
    "k8": {16: _PREFIXED, 32: _PREFIXED, 64: _PREFIXED},
    "p6": {16: _LONG_16, 32: _LONG, 64: _LONG},
}
"""What each `alignmode` pads with, by the processor's mode."""
_NO_JUMP = -1
_shared_align = cache(Align)


class Alignment:
    """`predefine` makes one of NASM's own macros."""

    def __init__(
        self,
        unit: Unit,
        values: Values,
        sections: Sections,
        data: Data,
        settings: Callable[[], Settings],
        predefine: Callable[[str, Callable[[], str]], None],
    ) -> None:
        self._unit, self._values, self._sections, self._data = unit, values, sections, data
        self._settings, self._predefine = settings, predefine
        self._mode, self._jump_above = "", _NO_JUMP
        """There is no mode until `%use smartalign`."""
        self.directives: dict[str, Callable[[str, Where], None]] = {
            "align": partial(self._align, True),
            "alignb": partial(self._align, False),
            "sectalign": self._align_section,
            ALIGN_MODE: self._choose_mode,
        }

    def _align(self, is_code: bool, text: str, where: Where) -> None:
        amount, _, statement = (part.strip() for part in text.partition(","))
        boundary, counter = self._values.number(amount, where), self._values.counter
        if counter is not None:
            check_boundary(boundary)
            return self._data.space(combine("&", 0 - counter, boundary - 1), where)
        self._sections.align(boundary)
        if statement:
            fill: bytes | Nops = self._byte_of(statement, where)
        else:
            fill = self._nops() if is_code else b"\0"
        self._unit.section.mark(where, is_data=True)
        return self._unit.align(_shared_align(boundary, fill), where)

    def _byte_of(self, statement: str, where: Where) -> bytes:
        size, code, _ = self._data.trial(statement, where)
        if code is None or (len(code) or size) != 1:
            raise BadInput("padding is supported only with a statement of one byte", statement)
        return code or b"\0"

    def _nops(self) -> bytes | Nops:
        if not self._mode:
            return b"\x90"
        settings = self._settings()
        table = nops.table(_MODES[self._mode][settings.bits])
        if self._jump_above == _NO_JUMP:
            return Nops(table)
        short, near = (b"\xeb", 1), (b"\xe9", 2 if settings.bits == 16 else 4)
        return Nops(table, self._jump_above, (short, near) if settings.level == "x" else (near,))

    def _choose_mode(self, text: str, where: Where) -> None:
        mode, *rest = lexer.operands(text) or [""]
        if mode.lower() not in _MODES:
            raise BadInput(unknown("alignment mode", mode, _MODES), mode)
        if len(rest) > 1:
            raise BadInput("'alignmode' takes a mode, and perhaps a size or 'nojmp'", rest[1])
        if not rest:
            self._jump_above = 8 if mode.lower() == "generic" else 16
        elif rest[0].lower() == "nojmp":
            self._jump_above = _NO_JUMP
        else:
            self._jump_above = self._values.number(rest[0], where)
        self._mode = mode.lower()
        self._predefine("ALIGNMODE", partial(str, f"{mode},{self._jump_above}"))

    def _align_section(self, text: str, where: Where) -> None:
        if text.lower() == "off":
            raise BadInput("'sectalign off' is not supported", text)
        if text.lower() != "on":
            self._sections.align(self._values.number(text, where))
