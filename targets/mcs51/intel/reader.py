"""Reads 8051 source, one statement to a line.

line      := "$" control* | NAME [":"] definer text | (NAME ":")* [statement] | NAME statement
statement := (mnemonic | macro | ["."] directive) text
"""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from contextlib import suppress

from spanfit.frontends.conditions import Conditions
from spanfit.frontends.lines import Lines
from spanfit.frontends.macros.engine import Macros
from spanfit.host import files
from spanfit.host.hooks import Input
from spanfit.model import limits
from spanfit.model.diagnostics import BadInput, LimitExceeded, Where
from spanfit.model.expr import Value
from spanfit.model.patterns import regex
from spanfit.model.stream import Unit
from spanfit.targets.mcs51.instructions import (
    ADDRESS,
    BRANCH_MNEMONICS,
    MNEMONICS,
    Operand,
    assemble,
    unknown_mnemonic,
)
from spanfit.targets.mcs51.intel.controls import Controls
from spanfit.targets.mcs51.intel.data import Data
from spanfit.targets.mcs51.intel.definitions import Definitions
from spanfit.targets.mcs51.intel.lexical import NAME, dialect_of
from spanfit.targets.mcs51.intel.macro_syntax import MacroDirectives, macro_syntax
from spanfit.targets.mcs51.intel.names import Names, told_apart_by_case
from spanfit.targets.mcs51.intel.predicted_sizes import PredictedSizes
from spanfit.targets.mcs51.intel.segments import Segments
from spanfit.targets.mcs51.intel.values import Values

_WORD = regex(rf"\s*+([.$#]?)\s*+({NAME})\s*+(:?):?\s*+(.*)")
_SECOND_WORD = regex(r"\.?([A-Za-z]++(?![\w?$])|=)\s*(.*)")
_NAMES_A_TEXT = regex(r"\s*(#|\.?(ELSE)?IFN?DEF\b|\w+\s+LIT\b)", re.I)
_ORDINARY_WORDS = {"ALIGN", "ASCII", "BLOCK", "BYTE", "EJECT", "ERROR", "EVEN", "FLAG", "LIST"}
_ORDINARY_WORDS |= {"NAME", "PAGE", "SKIP", "TEXT", "TITLE", "WARNING", "WORD"}
_CHECK_INTERVAL = 50_000
"""Characters."""

_Instruction = tuple[str, list[Operand]]


class Reader:
    """With no source it is an `Inline` reader, whose names are those of the `Program`."""

    def __init__(self, unit: Unit, source: Input | None = None) -> None:
        self._unit, self._source, text = unit, source, ""
        if source:
            unit.any_case = True
            with suppress(BadInput):  # Reported when the file is opened.
                text = files.decode(source.data)
        dialect = dialect_of(text)
        exact = told_apart_by_case(text) if dialect.as31 else set()
        self._names = Names(unit, exact if source else None)
        self._values = values = Values(self._names, dialect)
        self._lines = Lines(unit.diagnostics, source.include if source else (), dialect.lines)
        self._conditions = Conditions()
        predicted = self._predicted = PredictedSizes(unit)
        self._segments = Segments(values, predicted)
        syntax = macro_syntax(dialect, self._number)
        self._macros = Macros(syntax, self._lines, self._conditions, unit.diagnostics, self._forget)
        macros = MacroDirectives(self._macros, self._names, self._number)
        self._controls = Controls(values, predicted, self._lines, self._conditions, self._segments)
        self._definitions = Definitions(values)
        self._definers = self._definitions.definers()
        self._definers |= {"SEGMENT": self._segments.declare, "MACRO": macros.define}
        self._definers["LIT"] = self._controls.define_literal
        self._directives: dict[str, Callable[[str], None]] = {"END": self._end}
        parts = self._segments, macros, self._controls, self._definitions
        for part in (*parts, Data(values, predicted)):
            self._directives |= part.directives()
        self._known: dict[str, bytes | _Instruction] = {}
        """The lines that were met before, and mean the same each time."""
        self._epoch = self._names.epoch
        self._bare_labels: list[tuple[str, Where, bool]] = []
        """Those with no colon, and whether each is alone on its line."""

    def read(self) -> None:
        assert self._source is not None
        for name, value in self._source.define:
            self._names.where = self._unit.open_source("<command line>", [f"-D {name}={value}"])
            try:
                self._definitions.equate(name, value)
            except BadInput as fault:
                self._unit.diagnostics.report(self._names.where, fault)
        self._lines.open_file(self._source.name, self._source.data)
        self._read_lines()
        self._check_bare_labels()
        self.finish()

    def prepare(self, texts: Sequence[str]) -> None:
        """Nothing is gained by a batch."""

    def feed(self, text: str, where: Where) -> None:
        known = self._known.get(text)
        if isinstance(known, bytes) and self._unit.section.has_bytes:
            self._unit.section.mark(where)
            self._unit.emit(known)
        else:
            self._lines.open_text(text, where)
            self._read_lines()

    def branch(self, mnemonic: str, operands: Sequence[str], target: Value, where: Where) -> None:
        if mnemonic not in BRANCH_MNEMONICS:
            raise BadInput(f"'{mnemonic}' is not a branch")
        self._names.where = where
        parsed = [self._values.operand(text.strip()) for text in operands]
        assemble(self._unit, mnemonic, [*parsed, Operand(ADDRESS, target)], where)

    def finish(self) -> None:
        self._segments.finish()
        self._names.finish()

    def _read_lines(self) -> None:
        unit, names, conditions, known = self._unit, self._names, self._conditions, self._known
        unchecked = 0
        for where, text in self._lines:
            if not text:
                continue
            names.where = where
            try:
                if (unchecked := unchecked + len(text)) > _CHECK_INTERVAL:
                    unchecked = 0
                    self._check_size()
                section = unit.section
                meaning = known.get(text) if conditions.active and section.has_bytes else None
                if meaning is None:
                    self._line(text)
                elif isinstance(meaning, bytes):
                    section.raw_marks.fromlist([len(section.data), len(section.sites), where, 0])
                    section.data += meaning
                else:
                    assemble(unit, *meaning, where)
            except BadInput as fault:
                unit.diagnostics.report(where, fault)
            if self._epoch != names.epoch:
                self._epoch = names.epoch
                known.clear()
        conditions.finish(unit.diagnostics)

    def _number(self, text: str) -> int:
        return self._predicted.number(self._values.value(text), self._names.where)

    def _forget(self) -> None:
        """Lines that were met before may mean something else once a macro has been defined."""
        self._known.clear()

    def _check_size(self) -> None:
        """A runaway repeat is stopped here, long before laying it out would find it too large."""
        sections, blocks = self._unit.sections, limits.SMALL_SOURCE_BLOCKS
        if len(sections) > blocks:
            raise LimitExceeded(f"this makes more than {blocks:,} blocks and segments")
        most = limits.SMALL_SOURCE_BYTES
        if sum(len(each.data) + len(each.sites) for each in sections) > most:
            raise LimitExceeded(f"the program overflows code memory: it has over {most:,} bytes")

    def _line(self, line: str) -> None:
        if not self._conditions.active:
            return self._skip(line)
        text = line
        if self._controls.texts and not _NAMES_A_TEXT.match(line):
            text = self._controls.replace_texts(line)
        # Ends: each round takes a label off the text.
        while found := _WORD.match(text):
            mark, word, colon, rest = found.groups()
            if not mark and self._definition(word, bool(colon), rest):
                return
            if colon and not mark:
                self._names.label(word)
            elif not mark and self._is_ordinary_word(word, rest, found.start(2) == 0):
                self._bare_label(word, rest, at_margin=True)
            elif self._statement(
                mark, word, text[found.end(2) :].strip(), line if text is line else ""
            ):
                return
            else:
                self._bare_label(mark + word, rest, at_margin=text is line and found.start(2) == 0)
            text = rest
        if text := text.strip():
            raise _not_a_statement(text)

    def _skip(self, text: str) -> None:
        found = _WORD.match(text)
        if found and found[3]:
            found = _WORD.match(found[4])
        if found and (run := self._controls.conditionals.get(_key(found[1], found[2]))):
            run(found[4], self._names.where)

    def _definition(self, name: str, colon: bool, rest: str) -> bool:
        """Carry out `name EQU value` or the like, if that is what this is."""
        if not (second := _SECOND_WORD.match(rest)):
            return False
        keyword, text = second[1].upper(), second[2]
        if keyword not in self._definers:
            return False
        if colon and keyword in ("EQU", "SET") and len(self._values.split(text)) > 1:
            return False  # A label, and then `.equ name, value`.
        if not colon and self._is_operation(name):
            if keyword != "MACRO" and (keyword != "EQU" or not text):
                return False  # `jmp code`, or `EXTRN DATA (x)`.
        self._definers[keyword](name, text)
        return True

    def _is_operation(self, word: str) -> bool:
        key = word.upper()
        tables = self._directives, self._macros.defined, self._controls.conditionals
        return word.lower() in MNEMONICS or any(key in table for table in tables)

    def _is_ordinary_word(self, word: str, rest: str, at_margin: bool) -> bool:
        """In `name DB 'x'` and `list MOV A,R0`, the first word is a label and no directive."""
        second = _WORD.match(rest) if word.upper() in _ORDINARY_WORDS else None
        if second is None:
            return False
        is_data = second[2].upper() in ("DB", "DW", "DS", "DBIT") and bool(second[4])
        takes_words = word.upper() in ("NAME", "TITLE")
        return is_data or (at_margin and not takes_words and second[2].lower() in MNEMONICS)

    def _statement(self, mark: str, word: str, text: str, whole_line: str) -> bool:
        """Carry out a statement, if `word` starts one."""
        key = _key(mark, word)
        if macro := self._macros.defined.get(key):
            self._macros.call(macro, word, text, self._names.where)
        elif not mark and word.lower() in MNEMONICS:
            self._instruction(word.lower(), text, whole_line)
        elif conditional := self._controls.conditionals.get(key):
            conditional(text, self._names.where)
        elif run := self._directives.get(key):
            run(text)
        elif mark == "$":
            self._controls.line(f"{word} {text}")
        else:
            return False
        return True

    def _instruction(self, mnemonic: str, text: str, whole_line: str) -> None:
        names, section = self._names, self._unit.section
        names.volatile, start, fixups = False, len(section.data), len(section.fixups)
        operands = self._values.operands(mnemonic, text)
        assemble(self._unit, mnemonic, operands, names.where)
        if whole_line and not names.volatile:
            plain = mnemonic not in BRANCH_MNEMONICS and len(section.fixups) == fixups
            self._known[whole_line] = bytes(section.data[start:]) if plain else (mnemonic, operands)

    def _bare_label(self, word: str, rest: str, at_margin: bool) -> None:
        """A label needs no colon at the margin, or before an operation."""
        following = _WORD.match(rest)
        leads = following is not None and self._is_operation(following[2])
        holds_data = leads and following is not None and following[2].lower() not in MNEMONICS
        if (
            word[0] in ".#"
            or not self._source
            or not (holds_data or (at_margin and leads == bool(rest)))
        ):
            others = [*map(str.lower, self._directives), *self._macros.defined]
            raise unknown_mnemonic(word, others)
        self._names.label(word)
        self._bare_labels.append((word, self._names.where, not rest))

    def _check_bare_labels(self) -> None:
        """A lone word that nothing refers to is likelier a misspelt instruction than a label."""
        unused = [
            (word, where)
            for word, where, alone in self._bare_labels
            if alone and self._names.key(word) not in self._names.used
        ]
        diagnostics = self._unit.diagnostics
        report = diagnostics.error if len(unused) == len(self._bare_labels) else diagnostics.warning
        for word, where in unused:
            report(where, f"{unknown_mnemonic(word)}; a label needs a colon here", word)

    def _end(self, text: str) -> None:
        if self._values.dialect.as31:
            return  # as31 reads on.
        self._macros.cancel_rounds()
        self._conditions.unwind(0)
        following = next((where for where, line in self._lines if line.strip("\x1a \t")), None)
        if following:
            self._unit.diagnostics.warning(following, "this is after END, and is not assembled")
        self._lines.stop()


def _key(mark: str, word: str) -> str:
    return word.upper() if mark == "." else mark + word.upper()


def _not_a_statement(text: str) -> BadInput:
    if text.startswith("/*"):
        return BadInput("this comment has no closing */", "/*")
    if text[0] == "%":
        return BadInput("Intel's macro language (MPL) is not supported; write MACRO and ENDM", "%")
    return BadInput(f"a statement cannot start with '{text[0]}'", text[0])
