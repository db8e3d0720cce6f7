"""Reads NASM source into a unit, in as many passes as its sizes need to settle.

The first pass only finds out which instructions there are, so that they are encoded in one batch.
Each later one knows their sizes, and what the last has learnt of the values that come later.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence

from spanfit.host.hooks import Input
from spanfit.model.classes import replace
from spanfit.model.diagnostics import NOWHERE, BadInput, Diagnostics, Error, Source, Where
from spanfit.model.expr import Value
from spanfit.model.line_table import LineTable
from spanfit.model.stream import Unit
from spanfit.targets.x86.batch import Mode
from spanfit.targets.x86.encoder import Encoder, Encoding
from spanfit.targets.x86.nasm import recognise
from spanfit.targets.x86.nasm.estimates import Estimate, Estimates
from spanfit.targets.x86.nasm.reader import Memory, Reader
from spanfit.targets.x86.nasm.relaxation import hold_jumps

_FREE_PASSES, _MOST_PASSES = 4, 16
"""In the first few, a field may get shorter. After that fields only grow, so the passes end."""
_IMAGE = range(1 << 64)


class _Requests:
    def __init__(self, encoder: Encoder) -> None:
        self._encoder = encoder
        self.may_wait, self.has_waited = True, False

    def encode(self, mode: Mode, text: str) -> bytes | Encoding | None:
        known = self._encoder.known[mode].get(text)
        if known is not None:
            return known
        if not self.may_wait:
            return self._encoder.encode(mode, text)
        self._encoder.wanted[mode][text], self.has_waited = None, True
        return None


def read(unit: Unit, source: Input, encoder: Encoder) -> None:
    diagnostics, target = unit.diagnostics, unit.target
    if other := recognise.other_syntax(source):
        where = unit.open_source(source.name) - 1
        message = f"this is in the syntax of {other}, which is not supported; NASM's and GNU's are"
        return diagnostics.error(where, message)
    if (source.format or target.format) == "bin":  # It may be larger than its code can address.
        target = replace(target, image=_IMAGE)
    memory, requests = Memory(), _Requests(encoder)
    known: dict[Hashable, Estimate] = {}
    has_encoder = True
    for number in range(1, _MOST_PASSES + 1):
        unit.start_again(target, diagnostics.copy())
        estimates = Estimates(known if number < _MOST_PASSES else None)
        requests.may_wait, requests.has_waited = has_encoder and number < _FREE_PASSES, False
        reader = Reader(unit, source, memory, estimates, requests.encode)
        _read_once(reader, source)
        try:
            encoder.wait()
        except BadInput:
            has_encoder = False  # The next pass says so at the first instruction.
        known = estimates.learnt(unit, reader.values.folder, number < _FREE_PASSES)
        if known == estimates.known and not requests.has_waited:
            break
    hold_jumps(unit)
    diagnostics.take_over(unit.diagnostics)
    unit.diagnostics = diagnostics
    if source.debug:
        table = LineTable(unit, source.dwarf or 4)
        table.describe_source()
        table.write()
    return None


def _read_once(reader: Reader, source: Input) -> None:
    unit = reader.unit
    for name, text in source.define:
        where = unit.diagnostics.sources.add(Source("<command line>", [f"{name}={text}"]))
        try:
            reader.preprocessor.defines.define(f"{name} {text}", any_case=False)
        except BadInput as fault:
            unit.diagnostics.report(where, fault)
    for each in (source, *source.following):
        reader.lines.open_file(each.name, each.data)
        reader.run()
    reader.finish(is_module=True)


class InlineReader:
    """Reads the text that a compiler gives to `Program.asm`, in one pass."""

    def __init__(self, unit: Unit) -> None:
        self._unit, self._encoder, self._memory = unit, Encoder(), Memory()
        self._requests = _Requests(self._encoder)
        self._requests.may_wait = False
        self._reader = self._reader_for(unit, self._requests)
        self._rehearsal = self._reader_for(Unit(unit.target), _Requests(self._encoder))

    def _reader_for(self, unit: Unit, requests: _Requests) -> Reader:
        source = Input("", b"", format="elf")
        return Reader(unit, source, self._memory, Estimates(None), requests.encode)

    def prepare(self, texts: Sequence[str]) -> None:
        """A rehearsal on a unit of its own finds the instructions."""
        rehearsal = self._rehearsal
        rehearsal.unit.diagnostics.take_over(Diagnostics())
        try:
            for text in texts:
                rehearsal.lines.open_text(text, NOWHERE)
                rehearsal.run()
            self._encoder.wait()
        except (BadInput, Error):
            pass  # The text is about to be read again, and its fault reported.
        finally:
            self._encoder.close()

    def feed(self, text: str, where: Where) -> None:
        try:
            self._reader.lines.open_text(text, where)
            self._reader.run()
        finally:
            self._encoder.close()
        if self._reader.settings.bits != self._unit.target.address_bits:
            message = "a `Program` makes its own branches, so the text has to go back to its mode"
            self._unit.diagnostics.error(where, message)

    def branch(self, mnemonic: str, operands: Sequence[str], target: Value, where: Where) -> None:
        raise BadInput(f"an x86 branch has a target and no other operand, and '{mnemonic}' has")

    def finish(self) -> None:
        self._reader.finish(is_module=False)
