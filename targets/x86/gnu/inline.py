"""Reads the text that a compiler gives to `Program.asm`."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from itertools import chain
from typing import Any

from spanfit.model.diagnostics import NOWHERE, BadInput, Where
from spanfit.model.expr import Value, symbols_in
from spanfit.model.sites import Align, Branch
from spanfit.model.stream import Section, Unit
from spanfit.targets.x86.batch import Mode
from spanfit.targets.x86.encoder import Encoder
from spanfit.targets.x86.gnu import lexer, registers, spelling
from spanfit.targets.x86.gnu.reader import INTEL_HINT, Reader


class InlineReader:
    """While all the text is plain instructions, it does without a `Reader`."""

    def __init__(self, unit: Unit) -> None:
        self._unit, self._encoder = unit, Encoder()
        self._reader: Reader | None = None
        self._plain: dict[str, list[bytes]] = {}
        """The code of each line of each text."""
        self._texts: list[str] = []
        self._sites_before: dict[Section, int] | None = None
        """Set while the text has left a mode that is not the target's."""

    def prepare(self, texts: Sequence[str]) -> None:
        self._texts += texts
        try:
            if self._reader or not self._encode_if_plain(texts):
                self._plain.clear()
                self._reader = self._reader or Reader(
                    self._unit, self._encoder, script=self._replay
                )
                self._reader.preview(*lexer.split_lines("\n".join(texts)))
        finally:
            self._encoder.close()

    def feed(self, text: str, where: Where) -> None:
        section = self._unit.section
        if self._reader is None and section.type != "nobits" and text in self._plain:
            for code in self._plain[text]:
                section.raw_marks.fromlist([len(section.data), len(section.sites), where, 0])
                section.data += code
            return
        self._check_sites()
        try:
            self._reader = self._reader or Reader(self._unit, self._encoder, script=self._replay)
            self._reader.feed(text, where)
        finally:
            self._encoder.close()
        self._watch_sites(self._reader)

    def _encode_if_plain(self, texts: Sequence[str]) -> bool:
        mode, encoder = Mode(self._unit.target.address_bits), self._encoder
        split = {text: text.split("\n") for text in dict.fromkeys(texts)}
        lines = dict.fromkeys(chain.from_iterable(split.values()))
        if not all(map(spelling.is_plain(mode), lines)):
            return False
        encoder.wanted[mode].update(dict.fromkeys(map(str.lstrip, lines)))
        with suppress(BadInput):  # If there is no encoder, the first instruction says so.
            encoder.wait()
        codes: dict[str, Any] = dict(
            zip(lines, map(encoder.known[mode].get, map(str.lstrip, lines)))
        )
        self._plain |= {text: [*map(codes.__getitem__, its)] for text, its in split.items()}
        return {*map(type, codes.values())} <= {bytes}

    def branch(self, mnemonic: str, operands: Sequence[str], target: Value, where: Where) -> None:
        raise BadInput(f"an x86 branch has a target and no other operand, and '{mnemonic}' has")

    def finish(self) -> None:
        if self._reader:
            self._check_sites()
            self._reader.finish(import_undefined=False)
            self._warn_of_bare_registers(self._reader.mode)
            self._watch_sites(self._reader)

    def _warn_of_bare_registers(self, mode: Mode) -> None:
        """`push rax` is valid AT&T syntax, and only its name is missing."""
        unit = self._unit
        named = map(unit.names.__getitem__, unit.names.keys() & registers.names(mode))
        bare = {symbol for symbol in named if not (symbol.defined or symbol.linkage)}
        for value, where in unit.expressions() if bare else ():
            for symbol in bare.intersection(symbols_in(value)):
                unit.diagnostics.warning(where, f"'{symbol.name}' is no register; {INTEL_HINT}")

    def _watch_sites(self, reader: Reader) -> None:
        unit, mode = self._unit, reader.mode
        if mode.wide_stack or mode.bits != unit.target.address_bits:
            self._sites_before = {section: len(section.sites) for section in unit.sections}

    def _check_sites(self) -> None:
        """`Program` makes its own branches and NOPs for its target, whatever the text has said."""
        unit, before, self._sites_before = self._unit, self._sites_before, None
        if before is None:
            return
        for section in unit.sections:
            first = before.get(section, 0)
            for site, where in zip(section.sites[first:], section.site_wheres[first:]):
                if isinstance(site, Branch) or (isinstance(site, Align) and callable(site.fill)):
                    message = f"this would be code for {unit.target.name}, and the mode has changed"
                    unit.diagnostics.error(where, f"{message}; write it with asm()")

    def _replay(self, reader: Reader) -> None:
        """With the constants that `Program.define` has named so far."""
        for name, symbol in self._unit.names.items():
            if isinstance(symbol.value, int):
                reader.unit.symbol(name).value = symbol.value
        reader.feed("\n".join(self._texts), NOWHERE)
