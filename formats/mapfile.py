"""The map: where each section, each input's part of it, and each symbol went."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from itertools import pairwise

from spanfit.formats.report.packing import details
from spanfit.host import files
from spanfit.host.job import Job
from spanfit.model.diagnostics import Where, count
from spanfit.model.evaluate import Evaluator
from spanfit.model.expr import Symbol, is_of_interest
from spanfit.model.stream import Section
from spanfit.results.packing import summarise
from spanfit.results.rows import input_of, locate, was_placed


def render(job: Job) -> bytes:
    return files.encode("".join(f"{line.rstrip()}\n" for line in _Map(job).lines()))


class _Map:
    def __init__(self, job: Job) -> None:
        self._job = job
        self._digits = min(job.target.address_bits, 32) // 4
        self._labels: dict[Section, list[Symbol]] = {}
        for symbol in job.unit.symbols:
            if symbol.section and is_of_interest(symbol) and was_placed(job, symbol):
                self._labels.setdefault(symbol.section, []).append(symbol)

    def lines(self) -> Iterator[str]:
        job = self._job
        size = count(job.problem.size(job.shift), "byte")
        yield f"{job.target.name}, strategy '{job.strategy.name}': {size}"
        for space in ("code", *job.target.spaces):
            sections = [
                each
                for each in job.placed
                if each.space == space and each.loaded and (each in self._labels or not each.empty)
            ]
            if sections:
                yield f"\n{space} memory\n{'address':>10} {'size':>7}  section, input or symbol"
            for section in sorted(sections, key=lambda each: job.span(each)[0]):
                yield from self._section(section)
        yield from self._constants()
        if packing := summarise(job):
            yield from details(packing, self._hex)

    def _section(self, section: Section) -> Iterator[str]:
        job = self._job
        start, end = job.span(section)
        yield self._row(start, end - start, section.name)
        edges = sorted((job.locate(part)[1], part.where) for part in section.parts)
        rows = [
            (low, 0, self._row(low, high - low, f"  {self._input(where)}"))
            for (low, where), (high, _) in pairwise([*edges, (end, 0)])
        ]
        for label in self._labels.get(section, ()):
            address = job.locate(label)[1]
            name = label.name + (" (local)" if label.binding == "local" else "")
            rows.append((address, 1, self._row(address, None, f"    {name}")))
        yield from (text for _, _, text in sorted(rows, key=lambda row: row[:2]))

    def _input(self, where: Where) -> str:
        job = self._job
        why = job.unit.rigid.get(where) or (job.constraints and job.constraints.rigid.get(where))
        return input_of(job, where) + (f"  ; rigid, because {why}" if why else "")

    def _constants(self) -> Iterator[str]:
        evaluate, symbols = Evaluator(partial(locate, self._job)), self._job.unit.symbols
        shared = (each for each in symbols if each.value is not None and each.binding != "local")
        values = [(each.name, evaluate(each)) for each in shared]
        rows = sorted((name, value) for name, value in values if isinstance(value, int))
        if rows:
            yield "\nother global symbols"
        yield from (self._row(value, None, name) for name, value in rows)

    def _row(self, address: int, size: int | None, text: str) -> str:
        return f"{self._hex(address):>10} {'' if size is None else size:>7}  {text}"

    def _hex(self, address: int) -> str:
        return f"{address:#0{self._digits + 2}x}"
