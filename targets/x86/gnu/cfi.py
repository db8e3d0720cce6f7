"""Turns `.cfi_*` directives into .eh_frame, or .debug_frame if the source asks for that.

A frame's program is bytes, with an advance wherever the code has moved on. An advance over fixed
bytes is a constant. One over a site is itself a site, so it stays right whatever the layout.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from spanfit.model.classes import dataclass, field
from spanfit.model.diagnostics import BadInput, Where, unknown
from spanfit.model.expr import Op, Symbol, Value
from spanfit.model.line_rows import sleb, uleb
from spanfit.model.stream import Section, Unit
from spanfit.targets.x86.folding import rigid_size
from spanfit.targets.x86.gnu import dwarf, lexer
from spanfit.targets.x86.gnu.actions import Action, Directive
from spanfit.targets.x86.gnu.data import pack
from spanfit.targets.x86.gnu.dwarf import Frame, Pointer
from spanfit.targets.x86.gnu.sections import Sections
from spanfit.targets.x86.gnu.values import Values, label_at

_TABLES = (".eh_frame", ".debug_frame")


@dataclass(slots=True)
class _Open:
    """A frame that is being described, and the place that its program has advanced to."""

    frame: Frame
    offset: int
    index: int
    label: Symbol | None
    cfa_offset: int
    remembered: list[int] = field(default_factory=list)


class CallFrames:
    def __init__(self, unit: Unit, values: Values, sections: Sections) -> None:
        self._unit, self._values, self._sections = unit, values, sections
        self._abi = dwarf.ABIS[max(unit.target.address_bits, 32)]
        self._open: dict[Section, _Open] = {}
        self._frames: list[Frame] = []
        self._tables = [".eh_frame"]
        # Each has its operands' kinds: "r" for a register and "n" for a number.
        rules: dict[str, tuple[str, Callable[..., bytes]]] = {
            "def_cfa": ("rn", self._def_cfa),
            "def_cfa_register": ("r", lambda _, register: b"\x0d" + uleb(register)),
            "def_cfa_offset": ("n", self._def_cfa_offset),
            "adjust_cfa_offset": ("n", lambda it, n: self._def_cfa_offset(it, it.cfa_offset + n)),
            "offset": ("rn", self._offset),
            "rel_offset": ("rn", lambda it, r, n: self._offset(it, r, n - it.cfa_offset)),
            "val_offset": ("rn", lambda _, r, n: b"\x15" + uleb(r) + sleb(self._factored(n))),
            "register": ("rr", lambda _, one, other: b"\x09" + uleb(one) + uleb(other)),
            "restore": ("r+", lambda _, *registers: b"".join(map(_restore, registers))),
            "undefined": ("r+", lambda _, *each: b"".join(b"\x07" + uleb(r) for r in each)),
            "same_value": ("r", lambda _, register: b"\x08" + uleb(register)),
            "remember_state": ("", self._remember),
            "restore_state": ("", self._recall),
            "escape": ("n+", lambda _, *numbers: b"".join(pack(n, 1) for n in numbers)),
        }
        self.directives: dict[str, Directive] = {
            **{f".cfi_{name}": partial(self._rule, *rule) for name, rule in rules.items()},
            ".cfi_startproc": self._start,
            ".cfi_endproc": self._end,
            ".cfi_sections": self._choose_tables,
            ".cfi_personality": partial(self._pointer, "personality"),
            ".cfi_lsda": partial(self._pointer, "lsda"),
            ".cfi_signal_frame": self._signal_frame,
            ".cfi_return_column": self._return_column,
        }

    def finish(self) -> None:
        for unclosed in self._open.values():
            self._unit.diagnostics.error(unclosed.frame.where, "this has no '.cfi_endproc'")
        self._open.clear()
        frames, self._frames = self._frames, []
        for name in self._tables if frames else ():
            section = self._sections.get(name, frames[0].where, "a" if name == ".eh_frame" else "")
            with self._sections.visiting(section):
                try:
                    dwarf.write(self._unit, self._abi, frames)
                except BadInput as fault:
                    self._unit.diagnostics.report(frames[0].where, fault)

    def _current(self) -> _Open:
        found = self._open.get(self._unit.section)
        if found is None:
            raise BadInput("there is no '.cfi_startproc' for this in this section")
        return found

    def _start(self, text: str, where: Where) -> None:
        if text not in ("", "simple"):
            raise BadInput("only 'simple' may follow '.cfi_startproc'", text)
        if self._unit.section in self._open:
            raise BadInput("the '.cfi_startproc' before this has no '.cfi_endproc'")
        start, abi = self._unit.here(where), self._abi
        frame = Frame(where, start, start, abi.return_column, simple=bool(text))
        cfa_offset = 0 if text else abi.word
        self._open[self._unit.section] = _Open(frame, start.offset, start.index, start, cfa_offset)

    def _end(self, text: str, where: Where) -> None:
        frame = self._current().frame
        del self._open[self._unit.section]
        frame.end = self._unit.here(where)
        self._frames.append(frame)
        lexer.operands(text, 0, 0)

    def _choose_tables(self, text: str, where: Where) -> None:
        names = lexer.operands(text)
        for name in names:
            if name not in _TABLES:
                raise BadInput(unknown("frame section", name, _TABLES), name)
        self._tables = list(dict.fromkeys(names))

    def _pointer(self, role: str, text: str, where: Where) -> None:
        encoding_text, target = lexer.operands(text, 1, 2)
        encoding, pointer = self._values.number(encoding_text, where), None
        if encoding != dwarf.OMIT:
            field = dwarf.pointer_field(encoding, self._abi)
            pointer = Pointer(encoding, field, self._values.value(target, where))
        setattr(self._current().frame, role, pointer)

    def _signal_frame(self, text: str, where: Where) -> None:
        lexer.operands(text, 0, 0)
        self._current().frame.signal = True

    def _return_column(self, text: str, where: Where) -> None:
        column = self._register(text, where)
        if column > 0xFF:
            raise BadInput(f"the return column cannot be {column}: it has one byte")
        self._current().frame.return_column = column

    def _rule(
        self, kinds: str, encode: Callable[..., bytes], text: str, where: Where
    ) -> Action | None:
        if kinds.endswith("+"):
            operands = lexer.operands(text, 1)
            kinds = kinds[0] * len(operands)
        else:
            operands = lexer.operands(text, len(kinds), len(kinds))
        lookups = self._values.lookups
        read = {"r": self._register, "n": self._values.number}
        rule = encode, [read[kind](operand, where) for kind, operand in zip(kinds, operands)]
        code = encode(self._current(), *rule[1])
        self._append(code, where)
        if lookups != self._values.lookups:
            return None
        # The two that compilers write most need not be encoded again.
        if encode == self._def_cfa_offset:
            return self._set_offset, (rule[1][0], code)
        return (self._append, code) if encode == self._offset else (self._apply, rule)

    def _apply(self, rule: tuple[Callable[..., bytes], list[int]], where: Where) -> None:
        self._append(rule[0](self._current(), *rule[1]), where)

    def _append(self, code: bytes, where: Where) -> None:
        """Add to the program, after an advance to the current place."""
        section = self._unit.section
        it = self._open.get(section) or self._current()
        frame, offset, index = it.frame, len(section.data), len(section.sites)
        between = 0 if index == it.index else rigid_size(section, it.index, index)
        if between is None:
            before: Value = it.label or label_at(section, it.offset, it.index)
            it.label = label_at(section, offset, index)
            frame.advances.append((len(frame.program), Op("-", it.label, before)))
        elif distance := offset - it.offset + between:
            frame.program += dwarf.advance(distance)
            it.label = None
        it.offset, it.index = offset, index
        frame.program += code

    def _set_offset(self, rule: tuple[int, bytes], where: Where) -> None:
        self._append(rule[1], where)
        self._open[self._unit.section].cfa_offset = rule[0]

    def _register(self, text: str, where: Where) -> int:
        number = self._abi.registers.get(text.lower().lstrip("%"))
        if number is None and text.startswith("%"):
            raise BadInput(f"'{text}' is not a register that has a DWARF number here", text)
        number = self._values.number(text, where) if number is None else number
        if number < 0:
            raise BadInput(f"{number} is not the number of a register", text)
        return number

    def _factored(self, offset: int) -> int:
        if offset % self._abi.word:
            raise BadInput(f"the offset {offset} is not a multiple of {self._abi.word}")
        return offset // -self._abi.word

    def _def_cfa(self, it: _Open, register: int, offset: int) -> bytes:
        it.cfa_offset = offset
        if offset < 0:
            return b"\x12" + uleb(register) + sleb(self._factored(offset))
        return b"\x0c" + uleb(register) + uleb(offset)

    def _def_cfa_offset(self, it: _Open, offset: int) -> bytes:
        it.cfa_offset = offset
        return b"\x13" + sleb(self._factored(offset)) if offset < 0 else b"\x0e" + uleb(offset)

    def _offset(self, it: _Open, register: int, offset: int) -> bytes:
        factored = self._factored(offset)
        if factored < 0:
            return b"\x11" + uleb(register) + sleb(factored)
        head = bytes([0x80 | register]) if register < 64 else b"\x05" + uleb(register)
        return head + uleb(factored)

    def _remember(self, it: _Open) -> bytes:
        it.remembered.append(it.cfa_offset)
        return b"\x0a"

    def _recall(self, it: _Open) -> bytes:
        if not it.remembered:
            raise BadInput("there is no '.cfi_remember_state' for this to go back to")
        it.cfa_offset = it.remembered.pop()
        return b"\x0b"


def _restore(register: int) -> bytes:
    return bytes([0xC0 | register]) if register < 64 else b"\x06" + uleb(register)
