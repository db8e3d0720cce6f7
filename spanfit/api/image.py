"""The result of `assemble`."""

from __future__ import annotations

import os
import warnings
from collections.abc import Hashable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING

from spanfit.host import files
from spanfit.host.hooks import Format
from spanfit.host.job import Job
from spanfit.host.registry import blaming
from spanfit.model.classes import NamedTuple
from spanfit.model.diagnostics import BadInput, Diagnostic, Error, suggestion
from spanfit.model.evaluate import Evaluator
from spanfit.model.expr import Expr, Symbol
from spanfit.model.sites import Branch

if TYPE_CHECKING:
    from spanfit.results.costs import Cost, CostMap
    from spanfit.results.packing import PackingInfo


class BranchInfo(NamedTuple):
    """One branch as it was encoded. `target` is None if a linker has yet to supply it."""

    address: int
    size: int
    kind: str
    form: str
    target: int | None
    pinned: str
    """Why it could not change size, or an empty string."""


class InstructionInfo(NamedTuple):
    """One pseudo-instruction as it was encoded. A long conditional is one, and so is padding."""

    section: str
    address: int
    size: int
    cycles: int
    """For a conditional, when it is not taken."""
    taken: int
    """For a conditional, when it is taken. For any other, the same as `cycles`."""


class Image:
    """A program with every branch chosen and every address known.

    In an object, an address counts from the start of its section.
    """

    def __init__(self, job: Job) -> None:
        self._job = job
        self._evaluate = Evaluator(self._locate)
        self._packing: PackingInfo | None = None
        if job.packing:
            from spanfit.results.packing import summarise

            self._packing = summarise(job)
        # These formats read the program's symbols, which may change once this call is over.
        self._file = self._write(job.format) if job.format.arrange else None

    def __repr__(self) -> str:
        return f"<Image: {self.size} bytes for {self._job.target.name}, by {self.strategy}>"

    def __bytes__(self) -> bytes:
        """The raw binary, from `origin` on."""
        return self.encode("bin")

    @property
    def strategy(self) -> str:
        return self._job.strategy.name

    @property
    def rounds(self) -> int:
        """How many rounds of the strategy changed something."""
        assert self._job.layout is not None
        return self._job.layout.rounds

    @property
    def size(self) -> int:
        """Bytes emitted. Alignment padding counts, and gaps do not."""
        return self._job.problem.size(self._job.shift)

    @property
    def lower_bound(self) -> int | None:
        """A size that no layout can beat, if the strategy proved one. Equal to `size`, it is
        the proof that this image is optimal."""
        assert self._job.layout is not None
        return self._job.layout.lower_bound

    @property
    def saved(self) -> int:
        """How many bytes less it takes than with an assembler that neither relaxes nor packs."""
        from spanfit.results.packing import total_saved

        return total_saved(self._job)

    @property
    def packing(self) -> PackingInfo | None:
        """What packing saved, dropped and shared, or None if the program was not packed."""
        return self._packing

    @property
    def origin(self) -> int:
        """The lowest address that holds a byte."""
        return min((extent.start for extent in self._job.extents()), default=0)

    @property
    def warnings(self) -> list[Diagnostic]:
        return self._job.diagnostics.all()

    @cached_property
    def symbols(self) -> dict[str, int]:
        """The value of every named label and constant."""
        values = {name: self._evaluate(symbol) for name, symbol in self._job.unit.names.items()}
        return {name: value for name, value in values.items() if isinstance(value, int)}

    def address(self, label: str | Expr) -> int:
        """The papers' sigma: the address of a label, or of a position from `Program.here`."""
        symbol = self._job.unit.find(label) if isinstance(label, str) else label
        if symbol is not None:
            try:
                value = self._evaluate(symbol)
            except BadInput as fault:
                raise Error(str(fault)) from None
            if isinstance(value, int):
                return value
        hint = suggestion(label, self._job.unit.names) if isinstance(label, str) else ""
        raise Error(f"{label!r} has no address in this image{hint}")

    def branches(self) -> Iterator[BranchInfo]:
        """Every branch, section by section."""
        job = self._job
        for section, (first, _, _, _, sites) in job.placed.items():
            for index, site in enumerate(section.sites[:sites]):
                if isinstance(site, Branch):
                    form, pin = job.form(first + index), job.pins.get((section, index))
                    target = self._evaluate(section.site_values[index])
                    yield BranchInfo(
                        job.address(section, section.site_offsets[index], index),
                        form.size,
                        site.kind.name,
                        form.name,
                        target if isinstance(target, int) else None,
                        pin.cause.text if pin else "",
                    )

    def instructions(self) -> Iterator[InstructionInfo]:
        """The cost map: the cycles of every pseudo-instruction, section by section."""
        return (
            InstructionInfo(section.name, row.address, row.size, row.cycles, row.taken)
            for section, rows in self._cost_map.rows.items()
            for row in rows
            if row.cycles is not None and row.taken is not None
        )

    def costs(self) -> dict[str, Cost]:
        """For each cost label, the cycles from there to the next one."""
        return dict(self._cost_map.costs)

    def encode(self, format: str | None = None) -> bytes:
        """The bytes of the output file. The default format is the one given to `assemble`."""
        job = self._job
        chosen = job.session.plugins.formats.get(format) if format else job.format
        if chosen.arrange is not job.format.arrange and not chosen.report:
            raise Error(
                f"this image was laid out for the format '{job.format.name}'; "
                f"give format='{chosen.name}' to assemble"
            )
        return self._file if self._file and chosen is job.format else self._write(chosen)

    def write(self, path: str | os.PathLike[str], format: str | None = None) -> None:
        """Write a file, whole or not at all. The format follows from its suffix."""
        session = self._job.session
        chosen = session.plugins.formats.get(format) if format else session.format_for(path)
        chosen, suffix = chosen or self._job.format, os.path.splitext(path)[1]
        if not format and any(suffix.lower() in it.suffixes for it in session.plugins.frontends):
            message = (
                f"'{os.fspath(path)}' has the name of a source, but is written as '{chosen.name}'"
            )
            warnings.warn(f"{message}: spanfit writes no assembly text", stacklevel=2)
        files.write([files.Output(path, self.encode(chosen.name), chosen.executable)])

    def _write(self, format: Format) -> bytes:
        with blaming(f"the format '{format.name}'"):
            return format.write(self._job)

    def _locate(self, label: Symbol) -> tuple[Hashable, int]:
        """Even in an object, a placed label has an address: its offset in its section."""
        from spanfit.results.rows import locate

        group, address = locate(self._job, label)
        return group if isinstance(group, Symbol) else None, address

    @cached_property
    def _cost_map(self) -> CostMap:
        from spanfit.results.costs import CostMap

        if self._job.target.timing is None:
            raise Error(f"the target '{self._job.target.name}' has no table of cycles")
        return CostMap(self._job)
