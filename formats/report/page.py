"""The HTML report: one file, which loads nothing else.

Each table holds only its first rows. All of them are in the page as JSON, from which the script
shows one screenful at a time, so the size of a program does not slow the browser down. Names and
source text pass through `escape` here and through `textContent` there, and the page's security
policy lets no other script run.
"""

from __future__ import annotations

import base64
import hashlib
import json
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from html import escape
from importlib.resources import files
from typing import NamedTuple

from spanfit.formats.report import packing, words
from spanfit.formats.report.branches import Choice
from spanfit.formats.report.document import Report, utf8
from spanfit.formats.report.memory import CLASSES, Memory, class_of
from spanfit.host.job import Job
from spanfit.model.diagnostics import Where
from spanfit.results.rows import input_of

_NEAR = 32
"""The bytes by which a form may fail to reach, and be a near miss."""
_ROWS = 15
_LONGEST_QUOTE = 120

Cell = str | int


class _Table(NamedTuple):
    """A head starts with "#" for numbers, "=" for numbers with a bar, or "`" for code."""

    key: str
    title: str
    note: str
    heads: Sequence[str]
    rows: list[list[Cell]]


def render(job: Job) -> bytes:
    return utf8("\n".join(_Page(Report(job)).parts()))


class _Page:
    def __init__(self, report: Report) -> None:
        self._report, self._job = report, report.job
        self._digits = words.address_digits(report.job)
        self._facts = report.summary()

    def parts(self) -> Iterator[str]:
        script, style = (
            files(__package__).joinpath(name).read_text("utf-8") for name in ("page.js", "page.css")
        )
        digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
        policy = f"default-src 'none'; style-src 'unsafe-inline'; script-src 'sha256-{digest}'"
        misses = self._near_misses()
        tables = [self._functions(), *self._packing(), misses, *self._costs(), self._branches()]
        yield '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">'
        yield f'<meta http-equiv="Content-Security-Policy" content="{policy}">'
        yield '<meta name="viewport" content="width=device-width, initial-scale=1">'
        yield f"<title>{escape(self._name())}: spanfit report</title>"
        yield f"<style>\n{style}</style>\n</head>\n<body>"
        yield from self._header(tables)
        yield f"<main>\n{self._tiles(len(misses.rows))}"
        yield from self._savings()
        yield from self._memory()
        yield from self._forms()
        yield from map(_table, tables)
        yield f"</main>\n<footer>Written by spanfit {self._facts['spanfit']}.</footer>"
        rows = {each.key: each.rows for each in tables}
        data = json.dumps(rows, ensure_ascii=False, separators=(",", ":"))
        data = data.replace("<", "\\u003c")  # Or else a name could end the element.
        yield f'<script type="application/json" id="rows">{data}</script>'
        yield f"<script>{script}</script>\n</body>\n</html>\n"

    def _name(self) -> str:
        """The first input that holds code."""
        job = self._job
        wheres = (each.where for each in self._report.functions if each.where)
        marks = (mark.where for section in job.placed for mark in section.marks())
        where = next(wheres, None) or next(marks, None)
        return os.path.basename(input_of(job, where)) if where else "program"

    def _header(self, tables: list[_Table]) -> Iterator[str]:
        facts, timing = self._facts, self._job.target.timing
        about = f"{facts['target']} · strategy {facts['strategy']}"
        about += f" · cycles: {timing.summary}" if timing else ""
        more = " and its linked modules" if self._job.unit.linked else ""
        yield f"<header>\n<h1>{escape(self._name())}<span>{more}</span></h1><p>{escape(about)}</p>"
        links = [("packing", "Packing")] if self._report.packing else []
        links += [("memory", "Memory"), ("forms", "Branches by form")]
        links += [(table.key, table.title) for table in tables]
        yield "<nav>" + "".join(f'<a href="#{key}">{title}</a>' for key, title in links) + "</nav>"
        yield "</header>"

    def _tiles(self, near_misses: int) -> str:
        facts, choices = self._facts, self._report.choices
        size, saved, bound = facts["size"], facts["saved"], facts["lower_bound"]
        proof = "proven optimal" if bound == size else f"no layout is below {bound or 0:,}"
        share = f"{saved / (size + saved):.1%} of" if size + saved else "of"
        pinned = sum(choice.reason == "pinned" for choice in choices)
        rival = "with no branch relaxed" + " and no packing" * bool(self._report.packing)
        tiles = [
            (size, "byte", "bytes", "emitted" if bound is None else proof),
            (saved, "byte saved", "bytes saved", f"{share} the size {rival}"),
            (len(choices), "branch", "branches", f"{pinned:,} pinned"),
            (near_misses, "near miss", "near misses", f"within {_NEAR} bytes of a smaller form"),
        ]
        cells = (
            f"<div><b>{number:,}</b> {one if number == 1 else many}<small>{note}</small></div>"
            for number, one, many, note in tiles
        )
        return f'<div class="tiles">{"".join(cells)}</div>'

    def _savings(self) -> Iterator[str]:
        if summary := self._report.packing:
            savings = packing.savings(summary)
            yield '<section id="packing"><h2>Packing</h2>'
            yield f"<p>The bytes that each step saved. Added stack: {packing.stack(summary)}.</p>"
            yield '<div class="forms">'
            for name, size in savings.items():
                share = max(size, 0) / max(*savings.values(), 1)
                bar = f'<i class="short" style="width:{share:.2%}"></i>' * (size > 0)
                yield f'<code>{escape(name)}</code><div class="stack">{bar}</div><b>{size:,}</b>'
            yield "</div></section>"

    def _memory(self) -> Iterator[str]:
        memory, counts = Memory(self._report), Counter(map(class_of, self._report.choices))
        yield '<section id="memory"><h2>Memory</h2>'
        yield f"<p>{memory.caption()} Each tick is a branch. Click a function to see its own.</p>"
        keys = (
            f'<span><i class="{style}"></i>{meaning} <b>{counts[style]:,}</b></span>'
            for style, meaning in CLASSES.items()
            if counts[style]
        )
        yield f'<div class="legend">{"".join(keys)}</div>'
        yield f'<div class="wide">{memory.svg()}</div></section>'

    def _forms(self) -> Iterator[str]:
        kinds: dict[str, Counter[tuple[int, str, str]]] = {}
        for choice in self._report.choices:
            key = choice.form.size, class_of(choice), choice.form.name
            kinds.setdefault(choice.branch.kind.name, Counter())[key] += 1
        most = max((uses.total() for uses in kinds.values()), default=1)
        yield '<section id="forms"><h2>Branches by form</h2>'
        yield '<div class="forms">' if kinds else "<div><p>There are no branches.</p>"
        for kind, uses in sorted(kinds.items(), key=lambda item: -item[1].total()):
            bars, texts = [], []
            order = sorted(uses, key=lambda key: (list(CLASSES).index(key[1]), key))
            for size, style, form in order:
                number, name = (
                    uses[size, style, form],
                    escape(form) + ", pinned" * (style == "pinned"),
                )
                bars.append(f'<i class="{style}" style="width:{number / most:.2%}"></i>')
                texts.append(
                    f'<span><i class="{style}"></i><b>{number:,}</b> {name} '
                    f"<small>{size} B</small></span>"
                )
            yield f'<code>{escape(kind)}</code><div class="stack">{"".join(bars)}</div>'
            yield f'<div class="legend">{"".join(texts)}</div>'
        yield "</div></section>"

    def _hex(self, address: int) -> str:
        return f"0x{address:0{self._digits}X}"

    def _place(self, where: Where) -> str:
        return _place(*self._job.diagnostics.sources.file_and_line(where))

    def _functions(self) -> _Table:
        rows: list[list[Cell]] = [
            [
                *(each.name, self._hex(each.address), each.size, len(each.branches)),
                *(sum(map(_is_long, each.branches)), each.saved),
                self._place(each.where),
            ]
            for each in sorted(self._report.whole_functions, key=lambda each: -each.saved)
        ]
        heads = ["`Function", "`Address", "#Bytes", "#Branches", "#Long", "=Saved", "Place"]
        note = "The bytes that each function saved, over an assembler that does not relax."
        if self._report.packing:
            note = "Each function as it is after packing, and what short branches save in it."
        return _Table("functions", "Functions", note, heads, rows)

    def _packing(self) -> Iterator[_Table]:
        if summary := self._report.packing:
            rows: list[list[Cell]] = [
                [each.name or packing.UNNAMED, each.size, _place(each.file, each.line)]
                for each in sorted(summary.dropped, key=lambda each: -each.size)
            ]
            note = "Code and constants that nothing uses. --keep holds on to one."
            yield _Table("dropped", "Dropped", note, ["`Name", "=Bytes", "Place"], rows)
            rows = []
            for each in sorted(summary.routines, key=lambda each: -len(each.callers)):
                routine: list[Cell] = [each.name, self._hex(each.address), each.size]
                calls = [
                    [it.function, self._hex(it.address), _place(it.file, it.line)]
                    for it in each.callers
                ]
                rows += ([*routine, len(calls), *call] for call in calls or [["", "", ""]])
            heads = ["`Routine", "`Address", "#Bytes", "#Calls", "`Caller", "`Call at", "Place"]
            note = "Repeated code that became a routine, with one row for each of its calls."
            yield _Table("routines", "Shared routines", note, heads, rows)

    def _near_misses(self) -> _Table:
        found = []
        for function in self._report.functions:
            for choice in function.branches:
                near = [miss for miss in choice.misses if miss.by and miss.by <= _NEAR]
                if near and choice.reason == "reach":
                    found.append((min(near, key=lambda miss: miss.by or 0), choice, function))
        rows: list[list[Cell]] = [
            [
                *(miss.text, choice.form.size - miss.form.size, self._hex(choice.address)),
                *(function.name, choice.form.name, self._quote(choice)),
                self._place(choice.where),
            ]
            for miss, choice, function in sorted(found, key=lambda each: each[0].by or 0)
        ]
        heads = ["Miss", "#Would save", "`Address", "`Function", "`Form", "`Source", "Place"]
        note = f"Branches that a smaller form fails to reach by {_NEAR} bytes or less."
        return _Table("misses", "Near misses", note, heads, rows)

    def _costs(self) -> Iterator[_Table]:
        job = self._job
        if job.target.timing and job.unit.cost_labels:
            rows: list[list[Cell]] = [
                [
                    *(name, self._hex(cost.address), words.total(cost), words.paths(cost)),
                    self._place(job.unit.cost_labels[name].where),
                ]
                for name, cost in self._report.cost_map.costs.items()
            ]
            heads = ["`Cost label", "`Address", "#Cycles", "Paths", "Place"]
            note = "The cycles from each cost label to the next, or to a return."
            yield _Table("costs", "Cost labels", note, heads, rows)

    def _branches(self) -> _Table:
        timed = bool(self._job.target.timing)
        rows: list[list[Cell]] = []
        for function in self._report.functions:
            for choice in function.branches:
                cycles = self._report.branch_cycles.get((choice.section, choice.site), (None, None))
                row: list[Cell] = [self._hex(choice.address), function.name, self._quote(choice)]
                row += [choice.form.name, choice.form.size]
                row += [words.cycles(*cycles)] * timed
                rows.append([*row, choice.why, self._place(choice.where)])
        heads = ["`Address", "`Function", "`Source", "`Form", "#Bytes", *["#Cycles"] * timed]
        note = "Every branch, and why it has no smaller form."
        note += " Of two figures for cycles, the second is for the branch taken." * timed
        return _Table("branches", "Branches", note, [*heads, "Why", "Place"], rows)

    def _quote(self, choice: Choice) -> str:
        if self._report.is_made(choice):
            return f"{words.branch(choice)[:_LONGEST_QUOTE]} ; {words.MADE}"
        sources = self._job.diagnostics.sources
        text = " ".join(sources.text(choice.where)[: 4 * _LONGEST_QUOTE].split())
        return (text or words.branch(choice))[:_LONGEST_QUOTE]


def _place(file: str, line: int) -> str:
    """The folders of a library, or of a compiler, would crowd the table."""
    return (os.path.basename(file) if os.path.isabs(file) else file) + f":{line}" * bool(line)


def _is_long(choice: Choice) -> bool:
    return choice.form.size > choice.branch.kind.forms[0].size


def _table(table: _Table) -> str:
    head = f'<section id="{table.key}"><h2>{table.title}</h2><p>{table.note}</p>'
    if not table.rows:
        return f"{head}<p><b>There are none.</b></p></section>"
    styles = {"#": "number", "=": "number bar", "`": "code"}
    classes = [styles.get(each[0], each.lower()) for each in table.heads]
    heads = (
        f'<th class="{style}" scope="col">{each.lstrip("#=`")}</th>'
        for style, each in zip(classes, table.heads)
    )
    rows = (
        "".join(f'<td class="{s}">{escape(str(cell))}</td>' for s, cell in zip(classes, row))
        for row in table.rows[:_ROWS]
    )
    body = "".join(f"\n<tr>{row}</tr>" for row in rows)
    left = len(table.rows) - _ROWS
    rest = f"<noscript><p>{left:,} more rows need JavaScript.</p></noscript>" if left > 0 else ""
    return (
        f'{head}<div class="wide"><table><thead><tr>{"".join(heads)}</tr></thead>'
        f"<tbody>{body}</tbody></table></div>{rest}</section>"
    )
