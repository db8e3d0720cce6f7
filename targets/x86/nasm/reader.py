"""One pass over NASM source.

Each distinct statement is parsed once for all passes. Within a pass, a line that means the same
wherever it stands is remembered as an `Action`, which for most lines is an instruction's bytes.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from typing import Any

from spanfit.frontends.lines import Lines
from spanfit.host.hooks import Input
from spanfit.model.classes import dataclass, field
from spanfit.model.diagnostics import BadInput, Where
from spanfit.model.expr import Symbol
from spanfit.model.patterns import regex
from spanfit.model.sites import Align, Branch
from spanfit.model.stream import Fixup, Unit
from spanfit.targets.x86.branches import KINDS
from spanfit.targets.x86.gnu import fields
from spanfit.targets.x86.nasm import lexer, statements
from spanfit.targets.x86.nasm.alignment import Alignment
from spanfit.targets.x86.nasm.data import Data
from spanfit.targets.x86.nasm.estimates import Estimates
from spanfit.targets.x86.nasm.instructions import (
    Encode,
    Encoded,
    Instruction,
    Instructions,
    Settings,
)
from spanfit.targets.x86.nasm.jumps import Jump
from spanfit.targets.x86.nasm.linkage import Linkages
from spanfit.targets.x86.nasm.operands import REGISTERS, Known
from spanfit.targets.x86.nasm.preprocessor import Preprocessor
from spanfit.targets.x86.nasm.sections import Sections
from spanfit.targets.x86.nasm.statements import Body, Deferred, Directive, Statement
from spanfit.targets.x86.nasm.values import Values

Action = bytes | tuple[Callable[[Any, Where], Any], Any]
"""An instruction's bytes, or a handler and what to call it with."""

_SIMPLE_NAME = r"[A-Za-z_.][\w.]*+"
_LABEL_OR_JUMP = regex(
    rf"[ \t]*+(?:({_SIMPLE_NAME}):|(j[a-z]++|call)[ \t]++({_SIMPLE_NAME}))[ \t]*+(?:;.*)?", re.ASCII
).fullmatch
_VERSION = {"MAJOR": "2", "MINOR": "16", "SUBMINOR": "1", "PATCHLEVEL": "0"}
_VERSION |= {"VERSION_ID": "0x02100100", "VER": '"2.16.01"'}
_RESERVED = {*REGISTERS, "short", "near", "far", "seg", "wrt"}
_OLD_PROCESSORS = ("8086", "186", "286")
_REMEMBERED_BYTES = 256
_DEEPEST_STATEMENT = 8


@dataclass
class Memory:
    """What one pass leaves for the next."""

    statements: dict[Settings, dict[str, Statement]] = field(
        default_factory=lambda: defaultdict(dict)
    )
    literals: dict[str, int] = field(default_factory=dict)


class Reader:
    def __init__(
        self, unit: Unit, source: Input, memory: Memory, estimates: Estimates, encode: Encode
    ) -> None:
        self.unit, self._memory, self._machine = unit, memory, fields.machine(unit)
        self._is_flat = is_flat = (source.format or unit.target.format) == "bin"
        level = source.optimize if source.optimize in ("0", "1") else "x"
        self.settings = Settings(unit.target.address_bits, level=level)
        self._by_settings: dict[Settings, dict[str, Action]] = defaultdict(dict)
        self._actions = self._by_settings[self.settings]
        self._depth = 0
        self._branches: dict[tuple[Settings, str], Branch | None] = {}

        lines = self.lines = Lines(
            unit.diagnostics, source.include, lexer.split_lines, lexer.STRING
        )
        lines.looks_beside_last = True
        values = self.values = Values(unit, memory.literals, estimates)
        sections = self._sections = Sections(unit, values, is_flat)
        linkages = self._linkages = Linkages(unit, values, is_flat)
        self._data = Data(
            unit, values, sections, linkages, lines, self._inner_statement, self._label
        )
        self._instructions = Instructions(unit, values, linkages, estimates, encode)
        self.preprocessor = Preprocessor(
            lines, unit.diagnostics, values.number, self._forget, is_flat
        )
        alignment = Alignment(
            unit, values, sections, self._data, lambda: self.settings, self.preprocessor.predefine
        )
        self._directives: dict[str, Callable[[str, Where], None]] = {
            **linkages.directives,
            **alignment.directives,
            **self._data.directives,
            **dict.fromkeys(("section", "segment"), sections.switch),
            **{f"use{bits}": partial(self._use, bits) for bits in (16, 32, 64)},
            **dict.fromkeys(("list", "warning"), lambda *_: None),
            "org": sections.set_origin,
            "bits": lambda text, where: self._use(values.number(text, where), "", where),
            "default": self._default,
            "cpu": self._processor,
        }
        self._predefine()

    def _predefine(self) -> None:
        name = "bin" if self._is_flat else f"elf{self._machine.bits}"
        texts = {f"NASM_{key}": text for key, text in _VERSION.items()} | {"OUTPUT_FORMAT": name}
        for stem, text in texts.items():
            self.preprocessor.predefine(stem, partial(str, text))
        self.preprocessor.predefine("BITS", lambda: str(self.settings.bits))
        self.preprocessor.predefine("SECT", lambda: f"[section {self._sections.usual}]")

    def run(self) -> None:
        """Read all that has been opened in `lines`."""
        self.lines.read_with(self._run_until_change)

    def finish(self, is_module: bool) -> None:
        self.preprocessor.finish()
        self._data.finish()
        self.values.finish()
        if is_module:
            self._sections.finish()
        self._linkages.finish(is_module)
        self.unit.check_reserved_space()

    def _run_until_change(self, stream: Iterator[tuple[Where, str]]) -> bool:
        """Read while the source, section and settings stay. Return whether it stops early."""
        unit, actions, lines = self.unit, self._actions, self.lines
        section, look_up = unit.section, actions.get
        data, sites, mark = section.data, section.sites, section.raw_marks.fromlist
        for where, line in stream:
            action = look_up(line)
            if isinstance(action, bytes):
                if action:
                    mark([len(data), len(sites), where, 0])
                    data += action
                continue
            try:
                if action is not None:
                    action[0](action[1], where)
                elif (action := self._line(line, where)) is not None:
                    actions[line] = action
            except BadInput as fault:
                unit.diagnostics.report(where, fault)
            if unit.section is not section or self._actions is not actions:
                return True
            if lines.innermost is not stream:
                return True
        return False

    def _line(self, line: str, where: Where) -> Action | None:
        """Read a line. Return what will do the same the next time, if anything will."""
        preprocessor = self.preprocessor
        if found := _LABEL_OR_JUMP(line):
            label, mnemonic, target = found.groups()
            name = label or target
            if name.lower() not in _RESERVED and name not in preprocessor.defines:
                if label:
                    self._label(label, where)
                    return None
                if branch := self._plain_branch(mnemonic):
                    self._jump_to_name(branch, target, where)
                    return None
        text = lexer.uncommented(line)
        if not text:
            return b""
        is_plain = preprocessor.is_plain(text)
        action = self._statement(text if is_plain else preprocessor.process(text, where), where)
        return action if is_plain else None

    def _statement(self, text: str, where: Where) -> Action | None:
        known = self._memory.statements[self.settings]
        if text not in known:
            known[text] = statements.parse(self._machine, self.settings, text)
        label, body, lacks_colon = known[text]
        if lacks_colon:
            message = f"'{label}' is taken for a label, although it has no colon"
            self.unit.diagnostics.warning(where, message, label)
        if isinstance(body, Directive) and body.name == "equ":
            if not label:
                raise BadInput("'equ' needs a name before it", "equ")
            self.values.define(label, self.values.value(body.text, where), where)
            return None
        if label:
            self._label(label, where)
        uses, messages = self.values.relative_uses, self.unit.diagnostics.total
        action = self._body(body, where)
        is_same = (uses, messages) == (self.values.relative_uses, self.unit.diagnostics.total)
        return action if is_same and not label else None

    def _inner_statement(self, text: str, where: Where) -> None:
        if self._depth >= _DEEPEST_STATEMENT:
            raise BadInput(f"'times' and 'dup' nest more than {_DEEPEST_STATEMENT} deep")
        self._depth += 1
        try:
            self._body(statements.body(self._machine, self.settings, text), where)
        finally:
            self._depth -= 1

    def _body(self, body: Body, where: Where) -> Action | None:
        if isinstance(body, Deferred):
            self.values.relative_uses += 1
            constants = partial(self._known, where)
            body = statements.body(self._machine, self.settings, body.text, constants)
        if isinstance(body, Directive):
            return self._directive(body, where)
        if body is not None and self.settings.bits != self.unit.target.address_bits:
            self.unit.switches_modes = True
        if isinstance(body, Jump):
            self._jump(body, where)
            return None
        if not isinstance(body, Instruction):
            return b""
        encoded = self._instructions.encode(self.settings, body, where)
        self._emit(encoded, where)
        return (self._emit, encoded) if encoded.fixups else encoded.code

    def _known(self, where: Where, name: str) -> Known:
        value = self.values.value(name, where)
        if isinstance(value, int):
            return Known(value, value)
        if isinstance(value, Symbol) and value.section:
            before = islice(value.section.sites, value.index)
            is_first = value.offset == 0 and all(isinstance(it, Align) for it in before)
            return Known(None, 0 if is_first else None if value.index else value.offset)
        return Known(None, 0 if self._linkages.is_external(value) else None)

    def _label(self, name: str, where: Where) -> None:
        values = self.values
        if name[0] != ".":
            values.base = name.removeprefix("$")
        if values.counter is not None:
            values.define(name, values.counter, where)
        elif self.unit.section in values.virtual_starts:
            values.define(name, values.here(where), where)
        else:
            self.unit.label(values.symbol(name), where)

    def _directive(self, it: Directive, where: Where) -> Action | None:
        handler, section = self._directives.get(it.name), self.unit.section
        if handler is None:
            raise BadInput(f"the directive '{it.name}' is not supported", it.name)
        before = len(section.data), len(section.sites), len(section.fixups)
        handler(it.text, where)
        if it.name in ("section", "segment") and not it.is_bracketed:
            self._sections.usual = self.unit.section.name
        is_plain = it.name in ("db", "dw", "dd", "dq") and "?" not in it.text
        if is_plain and before[1:] == (len(section.sites), len(section.fixups)):
            if 0 < len(section.data) - before[0] <= _REMEMBERED_BYTES:
                return self._emit_data, bytes(section.data[before[0] :])
        return None

    def _emit_data(self, data: bytes, where: Where) -> None:
        self.unit.section.mark(where, is_data=True)
        self.unit.emit(data)

    def _emit(self, it: Encoded, where: Where) -> None:
        section = self.unit.section
        start, sites = len(section.data), len(section.sites)
        section.raw_marks.fromlist([start, sites, where, 0])
        section.data += it.code
        for offset, _, kind, value, _, addend in it.fixups:
            value = value - self.values.displacement() if kind.relative else value
            section.fixups.append(Fixup(start + offset, sites, kind, value, where, addend))

    def _plain_branch(self, mnemonic: str) -> Branch | None:
        key = self.settings, mnemonic
        if key not in self._branches:
            is_branch = mnemonic in KINDS[self.settings.bits] and self.preprocessor.is_plain(
                mnemonic
            )
            body = is_branch and statements.body(self._machine, self.settings, f"{mnemonic} x")
            self._branches[key] = body.branch if isinstance(body, Jump) else None
            self.unit.switches_modes |= self.settings.bits != self.unit.target.address_bits
        return self._branches[key]

    def _jump_to_name(self, branch: Branch, name: str, where: Where) -> None:
        section, symbol = self.unit.section, self.values.symbol(name)
        displacement = self.values.displacement()
        section.mark(where)
        self.unit.site(branch, symbol - displacement if displacement else symbol, where)

    def _jump(self, jump: Jump, where: Where) -> None:
        unit, target = self.unit, self.values.value(jump.target, where)
        unit.section.mark(where)
        unit.emit(jump.prefix)
        target = self._linkages.public(target) if jump.wrt else target
        unit.site(jump.branch, target - self.values.displacement(), where)

    def _change(self, **changes: Any) -> None:
        self.settings = self.settings._replace(**changes)
        self._actions = self._by_settings[self.settings]

    def _use(self, bits: int, text: str, where: Where) -> None:
        if bits not in (16, 32, 64):
            raise BadInput(f"there are the modes 16, 32 and 64, and not {bits}", str(bits))
        self._change(bits=bits)

    def _default(self, text: str, where: Where) -> None:
        for word in text.lower().replace(",", " ").split() or [""]:
            if word not in ("rel", "abs", "nobnd"):
                raise BadInput(f"'default {word}' is not supported", word)
            self._change(
                is_relative=self.settings.is_relative if word == "nobnd" else word == "rel"
            )

    def _processor(self, text: str, where: Where) -> None:
        """It only ever forbids instructions, which matters where spanfit chooses them."""
        if "vex" in text.lower():
            raise BadInput("a 'cpu' that chooses between VEX and EVEX is not supported", text)
        self._change(has_near_conditionals=text.lower() not in _OLD_PROCESSORS)

    def _forget(self) -> None:
        """A line may mean something else once a macro has been named."""
        for actions in self._by_settings.values():
            actions.clear()
        self._branches.clear()
