"""Turns an instruction into a branch site, or into bytes from the encoder and their fixups."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import TYPE_CHECKING

from spanfit.model.classes import NamedTuple
from spanfit.model.diagnostics import BadInput, Where
from spanfit.model.evaluate import Evaluator
from spanfit.model.expr import Op, Symbol, Value, signed, symbols_in
from spanfit.model.patterns import regex
from spanfit.model.sites import Branch
from spanfit.model.stream import Unit
from spanfit.model.target import Field
from spanfit.targets.x86.batch import Hole, Mode, placeholder
from spanfit.targets.x86.encoder import Encoding
from spanfit.targets.x86.gnu import att, fields, grammar, jumps, lexer, spelling
from spanfit.targets.x86.gnu.actions import Action
from spanfit.targets.x86.gnu.operands import Operand, Slot
from spanfit.targets.x86.gnu.spelling import Template
from spanfit.targets.x86.gnu.values import Values

if TYPE_CHECKING:
    from spanfit.targets.x86.gnu.intel import Parsed

Encode = Callable[[Mode, str], bytes | Encoding]
Open = tuple[Value, Slot]
"""An operand that is no number yet."""

_PREFIX = regex(
    rf"(\{{\w+\}})\s*|({spelling.PREFIX})[\s/]+(?=[a-z{{])", re.IGNORECASE | re.ASCII
).match
_MNEMONIC = regex(r"([a-z][a-z0-9_]*(?:\.[a-z0-9]+)?)(?![\w.])\s*", re.I | re.ASCII).match
_ONE_NAME = regex(
    r"((?:mov|lea|cmp)[bwlq])\s+((?:%\w+, )?\$?)([A-Za-z_.][\w.]*)((?:\(%rip\))?(?:, %\w+)?)",
    re.ASCII,
).fullmatch
_IS_NAME = regex(lexer.NAME).fullmatch
_NO_SYMBOLS = {".", "$", *grammar.SIZE_WORDS}
# The encoder knows which instructions a linker may rewrite so that they bypass the GOT.
_ENCODERS_CHOICE = ("got", "gotpcrel")


class _Undecided(NamedTuple):
    """An instruction in Intel syntax, in which a name is memory unless it is a constant by then."""

    mode: Mode
    prefixes: list[str]
    mnemonic: str
    operands: list[Parsed]
    templates: dict[tuple[bool, ...], Template]

    def decide(self, evaluate: Callable[[str], Value]) -> tuple[bool, ...]:
        """For each operand, whether its names make it memory."""
        from spanfit.targets.x86.gnu.intel import refers_to_memory

        trees = (each.undecided for each in self.operands)
        return tuple(tree is not None and refers_to_memory(tree, evaluate) for tree in trees)

    def template(self, in_memory: tuple[bool, ...]) -> Template:
        from spanfit.targets.x86.gnu.intel import operand

        if in_memory not in self.templates:
            operands = list(map(operand, self.operands, in_memory))
            self.templates[in_memory] = spelling.spell(
                self.mode, self.prefixes, self.mnemonic, operands
            )
        return self.templates[in_memory]


class Instructions:
    def __init__(self, unit: Unit, values: Values, encode: Encode) -> None:
        self._unit, self._values, self._encode = unit, values, encode
        self._loads: list[tuple[Value, str, Where]] = []
        self._products: list[tuple[Value, Where]] = []

    def parse(self, mode: Mode, text: str) -> Action:
        """This depends on nothing but the text and the mode."""
        if spelling.is_plain(mode)(text):
            return self.emit, Template(mode.for_encoder, (text,))
        if not (mode.intel or mode.naked_registers) and (found := _ONE_NAME(text)):
            template = _shape(mode, found[1], found[2], found[4])
            head, slot, tail = template.parts
            assert isinstance(slot, Slot)
            return self.emit, Template(template.mode, (head, Slot(found[3], *slot[1:]), tail))
        prefixes, start = [], 0
        while found := _PREFIX(text, start):
            prefixes.append((found[1] or found[2]).lower())
            start = found.end()
        found = _MNEMONIC(text, start)
        if found is None:
            raise BadInput("this is neither an instruction, a directive nor a label")
        mnemonic, rest = found[1].lower(), text[found.end() :]
        if mode.naked_registers and not mode.intel:
            rest = att.add_prefixes(mode, rest)
        if jump := jumps.parse(fields.machine(self._unit), mode, prefixes, mnemonic, rest):
            if mode.intel and jump.target == "___tls_get_addr":
                return self._get_tls_address, jump
            is_name = _IS_NAME(jump.target) and jump.target.lower() not in _NO_SYMBOLS
            if is_name and not jump.prefix:
                return self.jump_to_name, (jump.branch, jump.target)
            return self._jump, jump
        if mode.intel:
            return self._parse_intel(mode, prefixes, mnemonic, rest)
        return self.emit, _spell_att(mode, prefixes, mnemonic, rest)

    def guess(self, argument: object) -> tuple[Mode, str] | None:
        """What an action will ask the encoder for, unless a name turns out to be a constant."""
        evaluate = self._values.literal_or_unknown
        if isinstance(argument, _Undecided):
            argument = argument.template(argument.decide(evaluate))
        if isinstance(argument, Template) and (text := self._spell(argument, evaluate)[0]):
            return argument.mode, text
        return None

    def emit(self, template: Template, where: Where) -> Action | None:
        values, lookups = self._values, self._values.lookups
        text, operands = self._spell(template, lambda slot: values.value(slot, where))
        found = self._encode(template.mode, text) if text else b""
        encoding = Encoding(found) if isinstance(found, bytes) else found
        if encoding.error:
            raise BadInput(encoding.error)
        if template.prefix or template.rex or template.drops_base:
            encoding = spelling.amend(template, encoding)
        if warning := template.warning or encoding.warning:
            self._unit.diagnostics.warning(where, warning)
        section = self._unit.section
        start = len(section.data)
        if operands:
            self._fix(template.mode, encoding.holes, operands, start, where)
        section.mark(where)
        section.data += encoding.code
        return encoding.code if lookups == values.lookups and not (warning or operands) else None

    def jump_to_name(self, jump: tuple[Branch, str], where: Where) -> None:
        """Nearly every branch comes here, so it does the work of `Section`'s methods itself."""
        unit, (branch, name) = self._unit, jump
        symbol = unit.names.get(name) or unit.symbol(name)
        section = unit.section
        offset, sites = len(section.data), section.sites
        section.raw_marks.fromlist([offset, len(sites), where, 0])
        sites.append(branch)
        section.site_offsets.append(offset)
        section.site_wheres.append(where)
        section.site_values.append(symbol if symbol.value is None else self._values.alias(symbol))

    def finish(self) -> None:
        evaluate = Evaluator()
        for value, text, where in self._loads:
            try:
                if isinstance(evaluate(value), int):
                    self._unit.diagnostics.warning(
                        where,
                        f"this is the memory at '{text}', as in GNU as, because that is not "
                        f"known to be a constant here; write 'offset {text}' for the number",
                        text,
                    )
            except BadInput:
                continue  # The passes report it.
        self._loads.clear()
        for value, where in self._products:
            if name := next((each.name for each in _factors(value) if not each.defined), None):
                message = f"'{name}' is not defined here, so it cannot be multiplied"
                self._unit.diagnostics.error(where, message, name)
        self._products.clear()

    def _parse_intel(self, mode: Mode, prefixes: list[str], mnemonic: str, text: str) -> Action:
        from spanfit.targets.x86.gnu import intel

        if mnemonic == "xbegin":
            target = intel.direct_target(mode, text)
            if target is None or target[1]:
                raise BadInput("'xbegin' can only go straight to a label", text)
            operands = [Operand("memory", value=target[0])]
            return self.emit, spelling.spell(
                mode._replace(intel=False), prefixes, mnemonic, operands
            )
        if spelling.is_branch(mnemonic):
            operands = intel.branch_operands(mode, text)
            return self.emit, spelling.spell(mode, prefixes, mnemonic, operands)
        parsed = [intel.parse(mode, each) for each in lexer.operands(text)]
        it = _Undecided(mode, prefixes, mnemonic, parsed, {})
        if any(each.undecided for each in parsed):
            return self._emit_undecided, it
        return self.emit, it.template((False,) * len(parsed))

    def _emit_undecided(self, it: _Undecided, where: Where) -> Action | None:
        values, lookups = self._values, self._values.lookups
        in_memory = it.decide(lambda text: values.value(text, where))
        for parsed, is_memory in zip(it.operands, in_memory):
            slot = parsed.operand.value
            if is_memory and slot and not slot.modifier and it.mnemonic != "lea":
                self._loads.append((values.value(slot.expression, where), slot.expression, where))
        code = self.emit(it.template(in_memory), where)
        return code if lookups == values.lookups else None

    def _jump(self, jump: jumps.Jump, where: Where) -> None:
        unit, target = self._unit, self._values.value(jump.target, where)
        unit.section.mark(where)
        unit.emit(jump.prefix)
        unit.site(jump.branch, target, where)

    def _get_tls_address(self, jump: jumps.Jump, where: Where) -> None:
        """Linkers know this call only after `lea eax, [ebx*1 + x@TLSGD]`. clang drops the `*1`."""
        section = self._unit.section
        data, end = section.data, len(section.data)
        last = section.fixups[-1] if section.fixups else None
        if last and last[:2] == (end - 4, len(section.sites)) and last.field.name == "tls_gd":
            labelled = section.labels and section.labels[-1].offset == end
            if data[-6:-4] == b"\x8d\x83" and not labelled:
                data[-5:-4] = b"\x04\x1d"
                section.fixups[-1] = last._replace(offset=last.offset + 1)
        self._jump(jump, where)

    def _spell(
        self, template: Template, evaluate: Callable[[str], Value]
    ) -> tuple[str, list[Open]]:
        text = ""
        operands: list[Open] = []
        for part in template.parts:
            if isinstance(part, str):
                text += part
                continue
            value = evaluate(part.expression)
            if isinstance(value, int) and part.number and not part.modifier:
                text += part.number.format(_fit(value, part) if part.bits else value)
                continue
            text += _stand_in(part, len(operands))
            operands.append((value, part))
        return text.replace("+\0", "").replace("\0", ""), operands

    def _fix(
        self, mode: Mode, holes: Sequence[Hole], operands: list[Open], start: int, where: Where
    ) -> None:
        unit = self._unit
        for number, (value, slot) in enumerate(operands):
            modifier = slot.modifier
            if "*" in slot.expression:
                self._products.append((value, where))
            hole = next((each for each in holes if each.slot == number), None)
            if modifier and mode.elf_class != fields.machine(unit).bits:
                raise BadInput(f"@{modifier.upper()} cannot be used in {mode.bits}-bit code here")
            if modifier == "tlscall":
                fields.add(unit, start, 0, fields.named(unit, modifier, 0), value, where)
                continue
            if hole is None:
                raise BadInput("this instruction needs a constant that is defined before it")
            field = hole.field
            if field.name == "data32s" and slot.bits and not slot.signed:
                field = fields.DATA[4]  # The address is cut to 32 bits, so it has no sign.
            if modifier not in ("", "size") and mode.bits == 64 and _is_unsigned(field, slot):
                raise BadInput(
                    f"@{modifier.upper()} has a sign, and this field of 32 bits has none"
                )
            if modifier and not field.linked:
                field = fields.named(unit, modifier, field.size)
                if field.relative != hole.field.relative:
                    how = "only" if field.relative else "not"
                    raise BadInput(f"@{modifier.upper()} can {how} be used relative to %rip")
            fields.add(unit, start, hole.offset, field, value, where, hole.addend)


@lru_cache(1024)
def _shape(mode: Mode, mnemonic: str, before: str, after: str) -> Template:
    """What the instructions have in common that differ only in the name that they use."""
    return _spell_att(mode, [], mnemonic, f"{before}name{after}")


def _spell_att(mode: Mode, prefixes: list[str], mnemonic: str, text: str) -> Template:
    is_branch = spelling.is_branch(mnemonic)
    texts = lexer.operands(text.removeprefix("*") if is_branch else text)
    lacks_star = is_branch and len(texts) == 1 and not text.startswith("*")
    if lacks_star and text.startswith("$"):
        raise BadInput(f"write the target of '{mnemonic}' without '$'", "$")
    if is_branch and len(texts) > 1 and text.startswith("*"):
        raise BadInput("the segment and the offset of a far branch take no '*'", "*")
    operands = [att.operand(each) for each in texts]
    if lacks_star and operands[0].segment and not (operands[0].base or operands[0].index):
        raise BadInput("write '*' to go through this address, or leave the segment out", text)
    template = spelling.spell(mode, prefixes, mnemonic, operands)
    if lacks_star:
        return template._replace(
            warning="this is taken to be indirect; write '*' before the operand"
        )
    return template


def _factors(value: Value) -> Iterator[Symbol]:
    """The symbols that are multiplied. One such as `rax*1` is a register of some other mode."""
    if isinstance(value, Op) and value.operator == "*":
        yield from symbols_in(value)
    elif isinstance(value, Op):
        yield from _factors(value.left)
        yield from _factors(value.right)


def _is_unsigned(field: Field, slot: Slot) -> bool:
    return field.name == fields.DATA[4].name or (bool(slot.bits) and not slot.signed)


def _fit(value: int, slot: Slot) -> int:
    """LLVM drops the high bits of a displacement, and says nothing."""
    half = 1 << slot.bits - 1
    low = -half if slot.signed or slot.bits == 8 else -2 * half
    if not low <= value < half * (2 - slot.signed):
        how = " that are sign-extended" * slot.signed
        raise BadInput(f"{value:#x} does not fit {slot.bits} bits{how}", slot.expression)
    return signed(value, slot.bits)


def _stand_in(slot: Slot, number: int) -> str:
    if slot.symbol is None:
        raise BadInput("a constant that is defined before this line is needed", slot.expression)
    if slot.modifier == "tlscall":
        return "\0"  # It marks the instruction, and takes no room in it.
    shown = slot.modifier in _ENCODERS_CHOICE and slot.symbol == "{}"
    return slot.symbol.format(placeholder(number) + f"@{slot.modifier.upper()}" * shown)
