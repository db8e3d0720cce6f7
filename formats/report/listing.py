"""The listing: each statement with its address, bytes, cycles, form and source line.

It runs in the order of addresses. Code with no source text is shown as the target decodes it.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

from spanfit.formats.report import packing, words
from spanfit.formats.report.branches import Choice
from spanfit.formats.report.document import Report
from spanfit.formats.report.program_text import texts_by_address
from spanfit.formats.report.source_lines import Quote, SourceLines
from spanfit.host import files
from spanfit.host.job import Job
from spanfit.model.diagnostics import NOWHERE, Where, count
from spanfit.model.expr import Symbol
from spanfit.model.stream import Section
from spanfit.results.rows import Row, was_placed

_BYTES_A_LINE = 8
_LINES_A_STATEMENT = 1 << 13
# A byte of a legacy code page, U+DC80 to U+DCFF, goes back out as it came in.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udc7f\udd00-\udfff]")


def render(job: Job) -> bytes:
    lines = (_UNPRINTABLE.sub("?", line).rstrip() for line in _Listing(Report(job)).lines())
    return files.encode("\n".join([*lines, ""]))


class _Line(NamedTuple):
    address: str = ""
    code: str = ""
    cycles: str = ""
    form: str = ""
    number: str = ""
    text: str = ""


class _Listing:
    def __init__(self, report: Report) -> None:
        self._report, self._job = report, report.job
        self._sources = report.job.diagnostics.sources
        self._rows = report.cost_map.rows
        self._choices = {(each.section, each.site): each for each in report.choices}
        self._digits = words.address_digits(report.job)
        self._form_width = max((len(each.form.name) for each in report.choices), default=0)
        self._changes = changes = report.changes
        in_place = {
            section: [row for row in rows if (section, row.address) not in changes.copied]
            for section, rows in self._rows.items()
        }
        self._source = SourceLines(report.job, in_place, changes.removed)
        routines = report.packing.routines if report.packing else ()
        self._routines = {body.label: each for body, each in zip(changes.routines, routines)}
        self._names: dict[int | None, str] = {
            each.address: each.name
            for each in report.whole_functions
            if not self._job.placed[each.section].floating
        }
        self._advised: set[str] = set()
        self._texts: dict[int, list[str]] = {}
        self._cost_labels: dict[Section | None, list[tuple[str, Symbol]]] = {}
        for name, label in report.job.unit.cost_labels.items():
            if was_placed(report.job, label):
                self._cost_labels.setdefault(label.section, []).append((name, label))

    def lines(self) -> Iterator[str]:
        job, spaces = self._job, [*self._job.target.spaces, "code"]
        yield from self._heading()
        labels = {section: self._labels(section) for section in job.placed}
        listed = [each for each in job.placed if self._rows[each] or labels[each]]
        # Variables come first, as in most sources. What has no address yet keeps its order.
        listed.sort(key=lambda s: (not s.loaded, spaces.index(s.space), job.span(s)[0]))
        reserved = set()
        for section in listed:
            if not section.has_bytes and not labels[section]:
                # Each of SDCC's modules reserves the same register bank.
                if (room := (section.name, job.span(section))) in reserved:
                    continue
                reserved.add(room)
            yield ""
            yield self._title(section)
            self._source.file = None
            yield from map(self._format, self._section(section, labels[section]))
        if self._report.packing:
            yield from packing.details(self._report.packing, self._hex)

    def _heading(self) -> Iterator[str]:
        facts, timing = self._report.summary(), self._job.target.timing
        yield (
            f"{facts['target']}, strategy '{facts['strategy']}': {count(facts['size'], 'byte')}, "
            f"{facts['saved']:,} saved"
        )
        if timing:
            yield f"cycles: {timing.summary}; of two figures, the second is for a branch taken"
        if self._changes.removed:
            yield "packed: the code of a line with a '-' was dropped, replaced or shared"
        yield ""
        yield self._format(_Line("addr", "bytes", "cycles", "form", "line", "source"))

    def _title(self, section: Section) -> str:
        start, end = self._job.span(section)
        view = self._job.target.overlays.get(section.space)
        size = count(end - start, "bit" if view and view.per_byte == 8 else "byte")
        if self._job.placed[section].floating or not section.loaded:
            return f"section {section.name}: {size}, with addresses from its start"
        return f"section {section.name}: {size} of {section.space} memory"

    def _format(self, line: _Line) -> str:
        cells = [f"{line.address:<{self._digits}}", f"{line.code:<{3 * _BYTES_A_LINE - 1}}"]
        cells += [f"{line.cycles:>6}"] if self._job.target.timing else []
        cells += [f"{line.form:<{max(self._form_width, 4)}}", f"{line.number:>6}"]
        return "  ".join([*cells, line.text.expandtabs()])

    def _hex(self, address: int) -> str:
        return f"{address:0{self._digits}X}"

    def _labels(self, section: Section) -> dict[int, list[Symbol | str]]:
        """By address: its labels, and then a line for each of its cost labels."""
        job, found = self._job, dict[int, list[Symbol | str]]()
        for label in section.labels:
            if label.name and was_placed(job, label):
                found.setdefault(job.locate(label)[1], []).append(label)
            if routine := self._routines.get(label):
                found[routine.address].append(f"; shared routine: {packing.about(routine)}")
        for name, label in self._cost_labels.get(section, ()):
            cost = self._report.cost_map.costs.get(name)
            told = f": {words.paths(cost)}" if cost else ""
            found.setdefault(job.locate(label)[1], []).append(f"; cost of {name!r}{told}")
        return found

    def _section(self, section: Section, labels: dict[int, list[Symbol | str]]) -> Iterator[_Line]:
        rows = self._rows[section]
        self._texts = texts_by_address(self._job, section, rows)
        pending = sorted(labels.items(), key=lambda item: -item[0])
        for before, row, after in zip([None, *rows], rows, [*rows[1:], None]):
            is_copy = (section, row.address) in self._changes.copied
            if not is_copy:
                yield from self._quoted(self._source.enter(row))
            while pending and pending[-1][0] < row.address + row.size:
                yield from self._place(*pending.pop(), row.where)
            if is_copy:
                yield from self._row(section, row, True, None)
                continue
            yield from self._quoted(self._source.before(row))
            is_first = before is None or not self._continues(before, row)
            yield from self._row(section, row, is_first, after)
            yield from self._quoted(
                self._source.after(row.where, after.where if after else NOWHERE)
            )
        for address, items in reversed(pending):
            yield from self._place(address, items, NOWHERE)

    def _place(self, address: int, items: list[Symbol | str], following: Where) -> Iterator[_Line]:
        for item in items:
            if isinstance(item, Symbol) and self._source.shows(item):
                yield from self._quoted(self._source.label(item, address, following))
            else:
                text = item if isinstance(item, str) else f"{item.name}:"
                yield _Line(self._hex(address), text=text)

    def _quoted(self, quotes: Iterator[Quote]) -> Iterator[_Line]:
        for number, text, address in quotes:
            yield _Line("" if address is None else self._hex(address), number=number, text=text)

    def _continues(self, row: Row, following: Row) -> bool:
        """Whether one line made both. In an expansion, that line is more likely repeated."""
        is_repeat = following.kind in ("code", "branch") and self._sources.source(row.where).parent
        return row.where == following.where and not is_repeat

    def _row(
        self, section: Section, row: Row, is_first: bool, after: Row | None
    ) -> Iterator[_Line]:
        text = "" if row.in_block else self._sources.text(row.where)
        choice = self._choices.get((section, row.site)) if row.site is not None else None
        number = "" if row.in_block or (text and not is_first) else self._source.number(row.where)
        is_shared = after is not None and self._continues(row, after)
        is_other = bool(text and row.instructions) and (is_shared or _is_lowered(row, choice, text))
        is_made = (section, row.address) in self._changes.made
        if (section, row.address) in self._changes.copied:
            # The lines of a shared routine are numbered where they stood, at one of its calls.
            number, text = "", "" if is_made or not _is_bare(row, text) else text
        elif text and is_first and (is_made or is_other):
            # A line that is not the instruction itself stands above what it became.
            yield _Line(number=number, text=text)
            number = text = ""
        if not (text or row.instructions) and row.address in self._texts:
            *above, text = (f"        {line}" for line in self._texts[row.address])
            yield from (_Line(text=line) for line in above)
        elif not (text and is_first):
            text = f"        {self._describe(row, choice)}" + f"  ; {words.MADE}" * is_made
        code = self._code(section, row)
        cycles, form = words.cycles(row.cycles, row.taken), choice.form.name if choice else ""
        yield _Line(self._hex(row.address), next(code)[1], cycles, form, number, text)
        yield from (_Line(self._hex(row.address + at), shown) for at, shown in code)
        if choice and choice.why:
            yield _Line(text=f"        ; ^ {choice.why}")
        if choice and choice.advice and choice.advice not in self._advised:
            self._advised.add(choice.advice)
            yield _Line(text=f"        ;   {choice.advice}")

    def _describe(self, row: Row, choice: Choice | None) -> str:
        if not row.instructions or row.kind == "padding":
            return words.branch(choice) if choice else ""
        target = row.instructions[-1].target
        name = choice.symbol if choice and choice.symbol else self._names.get(target)
        return " / ".join(each.text for each in row.instructions) + (f" <{name}>" if name else "")

    def _code(self, section: Section, row: Row) -> Iterator[tuple[int, str]]:
        """Each line of a statement's bytes, with its offset. Lines that repeat are summed up."""
        if row.kind == "gap" or not section.has_bytes:
            yield 0, f"({row.size:,} reserved)"
            return
        offset = row.address - self._job.span(section)[0]
        data = self._job.contents[section][offset : offset + row.size]
        at = 0
        for _ in range(_LINES_A_STATEMENT):
            if at >= row.size:
                return
            line = data[at : at + _BYTES_A_LINE]
            yield at, line.hex(" ").upper()
            at += _BYTES_A_LINE
            if data.startswith(line * 2, at) and len(line) == _BYTES_A_LINE:
                times = _repeats(data, at, line)
                yield at, f"({times:,} more such lines)"
                at += times * _BYTES_A_LINE
        if at < row.size:
            yield at, f"({row.size - at:,} more bytes)"


def _is_lowered(row: Row, choice: Choice | None, text: str) -> bool:
    """Whether a line is of a higher language, such as LLVM IR: it lacks the mnemonic."""
    mnemonics = {row.instructions[0].text.split()[0]}
    if choice:
        mnemonics |= {choice.branch.kind.name, *(each.name for each in choice.branch.kind.forms)}
    return row.kind != "padding" and mnemonics.isdisjoint(re.split(r"[\s:]+", text.lower())[:3])


def _is_bare(row: Row, text: str) -> bool:
    """Whether a line starts with the row's mnemonic, and so has no label."""
    return any(each.text.split()[:1] == text.lower().split()[:1] for each in row.instructions)


def _repeats(data: bytearray, start: int, line: bytearray) -> int:
    """How many times `line` comes in a row from `start`. The step doubles, to be quick."""
    times, step = 0, 1
    while step:
        if data.startswith(line * step, start + times * len(line)):
            times, step = times + step, step * 2
        else:
            step //= 2
    return times
