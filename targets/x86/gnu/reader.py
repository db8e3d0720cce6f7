"""Reads GNU assembly into a unit.

Compilers repeat themselves, so each distinct line is parsed once, into an `Action`. For most
lines that is an instruction's bytes, and reading the line again costs one lookup.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import closing
from functools import partial
from typing import Any

from spanfit.frontends.lines import Lines
from spanfit.host.hooks import Input
from spanfit.model import limits
from spanfit.model.diagnostics import BadInput, LimitExceeded, Source, Where, suggestion
from spanfit.model.patterns import regex
from spanfit.model.sites import Branch
from spanfit.model.stream import Unit
from spanfit.targets.x86.batch import Mode
from spanfit.targets.x86.branches import KINDS
from spanfit.targets.x86.encoder import Encoder
from spanfit.targets.x86.gnu import authorship, fields, jumps, lexer, registers
from spanfit.targets.x86.gnu.actions import Action, DataBytes, Directive
from spanfit.targets.x86.gnu.cfi import CallFrames
from spanfit.targets.x86.gnu.control import Control
from spanfit.targets.x86.gnu.data import Data
from spanfit.targets.x86.gnu.info_directives import InfoDirectives
from spanfit.targets.x86.gnu.instructions import Instructions
from spanfit.targets.x86.gnu.line_directives import LineDirectives
from spanfit.targets.x86.gnu.linkage import Linkages
from spanfit.targets.x86.gnu.lookahead import MODE_DIRECTIVES, Lookahead, mode_after
from spanfit.targets.x86.gnu.sections import Sections
from spanfit.targets.x86.gnu.values import Values
from spanfit.targets.x86.nops import NOPS

# Past this, keeping every label and jump costs more in memory than parsing a few again does.
_REMEMBERED_LINES = 50_000
_WORD = r"[A-Za-z_.][\w.$]*+"
_IS_WORD = regex(_WORD, re.ASCII).fullmatch
_IS_TARGET = regex(r"[A-Za-z_][\w.$]*+|\.[\w.$]++", re.ASCII).fullmatch
_USUAL = regex(
    rf"[ \t]*+(?:(j[a-z]++|call)[ \t]++({_WORD})|({_WORD}):"
    rf"|(\.\w++)(?:[ \t]++((?:[^\"'#;/=:]++|{lexer.STRING})*+))?)[ \t]*+(?:#.*)?",
    re.ASCII,
).fullmatch
_NAMES = regex(rf"%?({lexer.NAME_CHARACTER}+)")
_FOR_CPP = regex(r'\s*#(?:include\s*[<"]|(?:define|ifdef|ifndef)\s+\w)').match
INTEL_HINT = "if this is Intel syntax, put '.intel_syntax noprefix' first, or use the syntax 'nasm'"
_STACK_REGISTER = regex(r"st\s*\(\s*[0-7]\s*\)", re.IGNORECASE).fullmatch
_HEAD = regex(rf"({lexer.SYMBOL})\s*(==?)?\s*(.*)").fullmatch


def read(unit: Unit, source: Input, encoder: Encoder | None = None) -> None:
    """The `encoder`, which is closed afterwards, may have been given a head start."""
    with closing(encoder or Encoder()) as encoder:
        Reader(unit, encoder, source.include, lambda reader: reader.read(source)).read(source)
    encoder.known.clear()


class Reader:
    """`script` gives another reader all that this one gets. A rehearsal's own reader has none."""

    def __init__(
        self,
        unit: Unit,
        encoder: Encoder,
        include: Sequence[str] = (),
        script: Callable[[Reader], None] | None = None,
    ) -> None:
        self.unit = unit

        def rehearse() -> None:
            assert script
            script(Reader(Unit(unit.target), encoder, include))

        self._lookahead = Lookahead(encoder, rehearse if script else None)
        self._mode = Mode(unit.target.address_bits)
        self._by_mode: dict[Mode, dict[str, Action]] = defaultdict(dict)
        self._actions = self._by_mode[self._mode]
        self._branches: dict[Mode, dict[str, Branch]] = defaultdict(dict)
        """The mnemonics that are known to be plain branches."""
        self._jump_heads: dict[Mode, dict[str, Branch]] = defaultdict(dict)
        """The same, by all that comes before the last blank of a line."""
        self._registers: dict[str, str] = {}
        self._preview_next = self._may_preview = script is not None

        lines = self._lines = Lines(unit.diagnostics, include, self._prepare, lexer.CHARACTER)
        values = self._values = Values(unit)
        sections = self._sections = Sections(unit, values)
        self._data = Data(unit, values, sections, lines)
        self._frames = CallFrames(unit, values, sections)
        self._linkages = Linkages(unit, values, sections)
        self._control = Control(unit, values, lines, self._forget)
        self._instructions = Instructions(unit, values, self._lookahead.encode)
        info = self._info = InfoDirectives(unit, sections, quiet=script is None)
        self._debug = LineDirectives(unit, values, sections)
        self._directives: dict[str, Directive] = {
            **dict.fromkeys((".set", ".equ"), partial(self._set, "=")),
            ".equiv": partial(self._set, "once"),
            ".eqv": partial(self._set, "=="),
        }
        for name in MODE_DIRECTIVES:
            self._directives["." + name] = partial(self._switch_mode, name)
        families = sections, self._data, self._frames, self._linkages, self._control, self._debug
        for family in (*families, info):
            self._directives |= family.directives

    @property
    def mode(self) -> Mode:
        return self._mode

    def read(self, source: Input) -> None:
        for name, text in source.define:
            where = self.unit.diagnostics.sources.add(Source("<command line>", [f"{name}={text}"]))
            try:
                self._values.assign(name, text, where)
            except BadInput as fault:
                self.unit.diagnostics.report(where, fault)
        self._debug.configure(source)
        for each in (source, *source.following):
            self._read_file(each)
        self.finish(import_undefined=True)
        self._forget()  # The actions refer to the reader, so they would wait for the collector.

    def _read_file(self, source: Input) -> None:
        sources = self.unit.diagnostics.sources
        first, self._preview_next = sources.upcoming(), self._may_preview
        compiled = authorship.is_signed(source.data)
        self._enter(self._mode._replace(compiled=compiled))
        self._lines.open_file(source.name, source.data)
        self._debug.follow_markers(source.data, first)
        if compiled:
            self.unit.compiled += authorship.compiled_lines(
                source.data, sources.source(first).lines, first
            )
        self._lines.read_with(self._run_until_change)

    def preview(self, lines: list[str], distinct: Collection[str]) -> None:
        """Look over the lines that are about to be read."""
        self._preview_next = False
        guess = self._instructions.guess
        self._lookahead.preview(self._mode, lines, distinct, self._by_mode, self._parse, guess)

    def feed(self, text: str, where: Where) -> None:
        code, section = self._actions.get(text), self.unit.section
        if type(code) is bytes:
            section.mark(where)
            section.data += code
        else:
            self._lines.open_text(text, where)
            self._lines.read_with(self._run_until_change)

    def finish(self, import_undefined: bool) -> None:
        self._control.finish()
        self._values.finish()
        self._sections.finish()
        self._debug.finish()
        self._frames.finish()
        self._linkages.finish(import_undefined)
        self._instructions.finish()
        self.unit.check_reserved_space()

    def _run_until_change(self, stream: Iterator[tuple[Where, str]]) -> bool:
        """Read while the source, the section and the mode stay. Return whether it stops early."""
        unit, actions, lines = self.unit, self._actions, self._lines
        section, look_up = unit.section, actions.get
        data, sites, mark = section.data, section.sites, section.raw_marks.fromlist
        room = limits.OUTPUT_BYTES // 2 if section.type == "progbits" else 0
        label, parse = unit.named_label, partial(self._parse, self._mode)
        jump, jumps = self._instructions.jump_to_name, self._jump_heads[self._mode]
        for where, line in stream:
            action: Any = look_up(line)
            if type(action) is bytes:
                mark([len(data), len(sites), where, 0])
                data += action
                continue
            try:
                if action is None:
                    if line[-1:] == ":" and _IS_WORD(line, 0, len(line) - 1):
                        label(line[:-1], where)
                        continue
                    head, _, name = line.rpartition("\t" if "\t" in line[1:] else " ")
                    if head in jumps and _IS_TARGET(name):
                        jump((jumps[head], name), where)
                        continue
                    action = parse(line)
                    if len(actions) < _REMEMBERED_LINES:
                        actions[line] = action
                elif type(action) is DataBytes:
                    mark([len(data), len(sites), where, 1])
                    if len(data) < room:
                        data += action
                    else:
                        unit.emit(action)
                    continue
                if quicker := action[0](action[1], where):
                    actions[line] = quicker
            except BadInput as fault:
                unit.diagnostics.report(where, self._with_hint(fault, line))
            if unit.section is not section or self._actions is not actions:
                return True
            if lines.innermost is not stream:
                return True
        return False

    def _with_hint(self, fault: BadInput, line: str) -> BadInput:
        mode, words = self._mode, re.findall(r"[%\w.$]+", line.lower())[1:]
        if mode.intel or mode.naked_registers or "%" in line or isinstance(fault, LimitExceeded):
            return fault
        if "ptr" not in words and not any(word in registers.names(mode) for word in words):
            return fault
        return BadInput(f"{fault}; {INTEL_HINT}", fault.near)

    def _parse(self, mode: Mode, line: str) -> Action:
        """This has no effect on the unit, and depends only on the mode and on the macros."""
        if found := _USUAL(line):
            mnemonic, target, label, directive, rest = found.groups()
            if directive in self._directives:
                return self._directives[directive], rest.rstrip() if rest else ""
            if label:
                return self.unit.named_label, label
            if mnemonic and (branch := self._plain_branch(mode, mnemonic)) and target != ".":
                has_words = mode.intel or mode.naked_registers
                if not has_words:
                    self._jump_heads[mode][line[: found.end(1)]] = branch
                if not (has_words and _is_reserved(mode, target)):
                    return self._instructions.jump_to_name, (branch, target)
        statements = lexer.statements(line)
        if _FOR_CPP(line):
            return self._info.not_preprocessed, None
        if len(statements) != 1:
            return (self._lines.put_back, statements) if statements else (_nothing, None)
        return self._parse_statement(mode, statements[0])

    def _plain_branch(self, mode: Mode, mnemonic: str) -> Branch | None:
        known = self._branches[mode]
        if mnemonic not in known:
            if (
                mode.wide_stack
                or mnemonic in self._control.macros
                or mnemonic not in KINDS[mode.bits]
            ):
                return None
            known[mnemonic] = jumps.branch(fields.machine(self.unit), mode.bits, mnemonic)
        return known[mnemonic]

    def _parse_statement(self, mode: Mode, text: str) -> Action:
        if text.endswith(":") and lexer.is_label(text):
            return self._values.label, text[:-1]
        if found := _HEAD(text):
            word, equals, rest = found.groups()
            if equals:
                return self._assign, (equals, lexer.name(word), rest)
            if directive := self._directives.get(word.lower()):
                return directive, rest
            if macro := self._control.macros.get(word.lower()):
                return self._control.call, (macro, rest)
            if word.startswith("."):
                hint = suggestion(word, self._directives)
                raise BadInput(f"unknown directive '{word}'{hint}", word)
            if self._registers:
                named = _NAMES.sub(lambda name: self._registers.get(name[1], name[0]), rest)
                text = f"{word} {named}"
        return self._instructions.parse(mode, text)

    def _forget(self) -> None:
        """Lines mean something else once a macro or a register has been named."""
        for mode, actions in self._by_mode.items():
            actions.clear()
            self._jump_heads[mode].clear()
        self._branches.clear()

    def _set(self, how: str, text: str, where: Where) -> None:
        name, value = lexer.operands(text, 2, 2)
        self._assign((how, lexer.name(name), value), where)

    def _assign(self, assignment: tuple[str, str, str], where: Where) -> None:
        how, name, text = assignment
        if name == ".":
            return self._data.org(text, where)
        if how != "=" and self._values.is_defined(name):
            raise BadInput(f"'{name}' is already defined", name)
        if self._name_register(name, text):
            return None
        self._values.assign(name, text, where)
        if how == "==":
            self._values.freeze(text)

    def _name_register(self, name: str, text: str) -> bool:
        """`count = %ecx` makes no symbol: the name is replaced in the instructions that follow."""
        register = self._registers.get(text.removeprefix("%")) or _register(self._mode, text)
        if self._registers.pop(name, None) or register:
            self._forget()
        if register:
            self._registers[name] = register
        return bool(register)

    def _switch_mode(self, name: str, text: str, where: Where) -> None:
        if text not in ("", *("prefix", "noprefix") * name.endswith("syntax")):
            raise BadInput(f"'.{name} {text}' is not supported", text)
        self._enter(mode_after(self._mode, name, text))
        self.unit.switches_modes |= self._mode.bits != self.unit.target.address_bits
        self._data.nops = NOPS[self._mode.bits]

    def _enter(self, mode: Mode) -> None:
        self._mode = self._values.mode = mode
        self._actions = self._by_mode[mode]

    def _prepare(self, text: str) -> list[str]:
        lines, distinct = lexer.split_lines(text)
        if self._preview_next:
            self.preview(lines, distinct)
        return lines


def _register(mode: Mode, text: str) -> str | None:
    if text.startswith("%"):
        return text if text[1:].isalnum() or _STACK_REGISTER(text[1:]) else None
    known = mode.naked_registers and (
        text.lower() in registers.names(mode) or _STACK_REGISTER(text)
    )
    return "%" + text if known else None


def _is_reserved(mode: Mode, name: str) -> bool:
    from spanfit.targets.x86.gnu.intel_expression import RESERVED

    return name.lower() in RESERVED or name.lower() in registers.names(mode)


def _nothing(_: None, where: Where) -> None:
    pass
