"""The directives that describe symbols, and what becomes of each symbol when the source ends."""

from __future__ import annotations

import re
from functools import partial

from spanfit.model.classes import replace
from spanfit.model.diagnostics import BadInput, Where, unknown
from spanfit.model.evaluate import Evaluator, Sum
from spanfit.model.expr import Symbol
from spanfit.model.patterns import regex
from spanfit.model.sites import Align
from spanfit.model.stream import Unit
from spanfit.targets.x86.gnu import lexer
from spanfit.targets.x86.gnu.actions import Directive
from spanfit.targets.x86.gnu.fields import GOT
from spanfit.targets.x86.gnu.sections import Sections
from spanfit.targets.x86.gnu.values import Values, label_at

_TYPES = {
    "function": "func", "object": "object", "tls_object": "tls", "notype": "notype",
    "common": "object", "gnu_indirect_function": "ifunc", "gnu_unique_object": "object",
    "STT_FUNC": "func", "STT_OBJECT": "object", "STT_TLS": "tls", "STT_NOTYPE": "notype",
    "STT_COMMON": "object", "STT_GNU_IFUNC": "ifunc",
}  # fmt: skip
_TYPE = regex(rf'({lexer.SYMBOL})\s*,?\s*[@%"]?\s*(\w+)"?').fullmatch
_NO_COMMA = regex(rf"{lexer.SYMBOL}(?!\s*,)").match
_VERSIONED = regex(r"([^@\s]+)(@{1,3})([^@\s]+)").fullmatch


class Linkages:
    def __init__(self, unit: Unit, values: Values, sections: Sections) -> None:
        self._unit, self._values, self._sections = unit, values, sections
        self._locals: set[Symbol] = set()
        self._weak_references: list[tuple[Symbol, str, Where]] = []
        self._versions: list[tuple[Symbol, re.Match[str], Where]] = []
        self.directives: dict[str, Directive] = {
            ".globl": partial(self._bind, "global"),
            ".global": partial(self._bind, "global"),
            ".weak": partial(self._bind, "weak"),
            ".local": partial(self._bind, "local"),
            **{
                f".{name}": partial(self._visibility, name)
                for name in ("hidden", "internal", "protected")
            },
            ".type": self._type,
            ".size": self._size,
            ".comm": partial(self._common, ".bss", False),
            ".common": partial(self._common, ".bss", False),
            ".lcomm": partial(self._common, ".bss", True),
            ".largecomm": partial(self._common, ".lbss", False),
            ".weakref": self._weakref,
            ".symver": self._symver,
        }

    def finish(self, import_undefined: bool) -> None:
        """With `import_undefined`, a name that nothing defines is another object's."""
        unit = self._unit
        for alias, name, where in self._weak_references:
            if name not in unit.names:
                unit.symbol(name).link().binding = "weak"
            unit.equate(alias, unit.symbol(name), where)
        sections = {section.name: section for section in reversed(unit.sections)}
        evaluate = Evaluator()
        for symbol in unit.symbols:
            if symbol.section is not None:
                continue
            if symbol.value is not None:
                _settle_alias(symbol, evaluate)
            elif symbol.name in sections and symbol.linkage is None:
                label_at(sections[symbol.name], 0, 0, symbol).name = ""
            elif symbol.binding == "local" and symbol.name[:2] != ".L":
                if import_undefined or symbol.name == GOT:
                    symbol.link().binding = "global"
        for symbol, version, where in self._versions:
            self._add_version(symbol, version, where)
        self._weak_references.clear()
        self._versions.clear()

    def _symbol(self, text: str, where: Where) -> Symbol:
        symbol = self._unit.symbol(lexer.name(text))
        symbol.where = symbol.where or where
        return symbol

    def _bind(self, binding: str, text: str, where: Where) -> None:
        for operand in lexer.operands(text.rstrip(","), 1):
            symbol = self._symbol(operand, where)
            if binding == "local":
                self._locals.add(symbol)
            if binding == "local" or symbol.binding in ("local", "global"):
                symbol.link().binding = binding

    def _visibility(self, visibility: str, text: str, where: Where) -> None:
        for operand in lexer.operands(text, 1):
            self._symbol(operand, where).link().visibility = visibility

    def _type(self, text: str, where: Where) -> None:
        found = _TYPE(text)
        if found is None:
            raise BadInput("'.type' takes a name and a type, as in '.type main, @function'")
        if found[2] not in _TYPES:
            known = filter(str.islower, _TYPES)
            raise BadInput(unknown("symbol type", found[2], known), found[2])
        linkage = self._symbol(found[1], where).link()
        linkage.type = _TYPES[found[2]]
        if found[2] == "gnu_unique_object":
            linkage.binding = "unique"

    def _size(self, text: str, where: Where) -> None:
        name, size = lexer.operands(text, 2, 2)
        self._symbol(name, where).link().size = self._values.value(size, where, fold=False)

    def _common(self, home: str, is_local: bool, text: str, where: Where) -> None:
        if found := _NO_COMMA(text):
            text = f"{found[0]},{text[found.end() :]}"
        name, size_text, alignment_text = lexer.operands(text, 2, 3)
        symbol, size = self._symbol(name, where), self._values.number(size_text, where)
        alignment = self._values.number(alignment_text or "0", where)
        if size < 0 or alignment < 0 or alignment & alignment - 1:
            raise BadInput("the size cannot be negative, and the alignment is a power of two")
        linkage = symbol.link()
        linkage.type = "object"
        if is_local or symbol in self._locals:
            linkage.size = size
            natural = min(1 << max(size.bit_length() - 1, 0), 8) if is_local else 1
            return self._reserve(symbol, home, size, alignment or natural, where)
        if symbol.defined:
            raise BadInput(f"'{symbol.name}' is already defined", symbol.name)
        linkage.binding = "global"
        linkage.size = max(size, linkage.size) if isinstance(linkage.size, int) else size
        natural = min(1 << max(size - 1, 0).bit_length(), 16)
        linkage.common = max(linkage.common, alignment or natural)

    def _reserve(self, symbol: Symbol, home: str, size: int, alignment: int, where: Where) -> None:
        """In a subsection, so as not to split what the source is putting in .bss itself."""
        unit, sections = self._unit, self._sections
        with sections.visiting(sections.part(sections.get(home, where), 1)):
            unit.section.mark(where, is_data=True)
            unit.align(Align(alignment, None), where)
            unit.label(symbol, where)
            unit.space(size, None, where)

    def _weakref(self, text: str, where: Where) -> None:
        alias, name = lexer.operands(text, 2, 2)
        self._weak_references.append((self._symbol(alias, where), lexer.name(name), where))

    def _symver(self, text: str, where: Where) -> None:
        name, versioned = lexer.operands(text, 2, 2)
        version = _VERSIONED(versioned.strip('"'))
        if version is None:
            raise BadInput("'.symver' takes a name, and then NAME@VERSION", versioned)
        self._versions.append((self._symbol(name, where), version, where))

    def _add_version(self, symbol: Symbol, version: re.Match[str], where: Where) -> None:
        stem, mark, node = version.groups()
        if symbol.section is None or mark == "@@@":
            symbol.name = f"{stem}{'@@' if symbol.section else '@'}{node}"
        else:
            alias = self._unit.symbol(version[0])
            label_at(symbol.section, symbol.offset, symbol.index, alias)
            alias.linkage, alias.where = replace(symbol.link()), where


def _settle_alias(symbol: Symbol, evaluate: Evaluator) -> None:
    """Make another name for a place into a label, so that it has a binding of its own."""
    try:
        result = evaluate(symbol)
    except BadInput:
        return  # The pass "labels" reports it.
    label = result.single() if isinstance(result, Sum) else None
    if not isinstance(result, Sum) or label is None or label.section is None:
        return
    section, offset, index = label.section, label.offset + result.constant, label.index
    low = section.site_offsets[index - 1] if index else 0
    high = section.site_offsets[index] if index < len(section.sites) else len(section.data)
    if low <= offset <= high:
        label_at(section, offset, index, symbol)
    if label.linkage and not result.constant and symbol.name:
        linkage = symbol.link()
        linkage.size = linkage.size or label.linkage.size
        if linkage.type == "notype":
            linkage.type = label.linkage.type
