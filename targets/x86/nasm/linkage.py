"""`global`, `extern` and `common`, and the relocations that `wrt` asks for.

global NAME [":" TYPE [VISIBILITY] [SIZE]]

NASM refers to a label of its own by its section, even if the label is global. So no other object
can take its place, and a shared library needs no GOT for it. To that end, each global label
becomes two.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import partial

from spanfit.model import editor
from spanfit.model.diagnostics import BadInput, Where
from spanfit.model.editor import label_at, move_label
from spanfit.model.expr import Symbol, Value, substitute, symbols_in
from spanfit.model.patterns import regex
from spanfit.model.stream import Unit, place_of
from spanfit.model.target import Field
from spanfit.targets.x86.gnu import fields
from spanfit.targets.x86.nasm import lexer
from spanfit.targets.x86.nasm.values import Values

_TYPES = {"function": "func", "data": "object", "object": "object", "notype": "notype"}
_VISIBILITIES = ("default", "internal", "hidden", "protected")
_DECLARATION = regex(rf"(\$?{lexer.NAME})\s*(?::\s*(.*))?").fullmatch
_COMMON = regex(rf"(\$?{lexer.NAME})\s+([^:]+)(?::(.*))?").fullmatch
_MODIFIERS = {"..plt": "plt", "..got": "got", "..gotoff": "gotoff", "..gotpc": fields.GOT}
_MODIFIERS |= {"..gottpoff": "gottpoff", "..tlsie": "indntpoff", "..sym": ""}


class Linkages:
    def __init__(self, unit: Unit, values: Values, is_flat: bool) -> None:
        self._unit, self._values, self._is_flat = unit, values, is_flat
        self._public: dict[Symbol, Symbol] = {}
        """For each name that `wrt` has been used on, the symbol that a linker may replace."""
        self._optional: set[Symbol] = set()
        """Those that are left out of the object unless they are used or defined."""
        self._external: set[Symbol] = set()
        self._sizes: list[tuple[Symbol, str, str, Where]] = []
        self.directives: dict[str, Callable[[str, Where], None]] = {
            **{word: partial(self._declare, word) for word in ("global", "extern", "required")},
            "static": partial(self._declare, "static"),
            "common": self._common,
        }

    def cut(self, number: int, size: int, where: Where) -> bytes:
        """As in NASM, a number that is too large loses its high bits, with a warning."""
        span = 1 << 8 * size
        if not -span <= number < span:
            message = f"{number:#x} does not fit {8 * size} bits, and is cut"
            self._unit.diagnostics.warning(where, message)
        return (number % span).to_bytes(size, "little")

    def is_external(self, value: Value) -> bool:
        return isinstance(value, Symbol) and value in self._external

    def public(self, value: Value) -> Value:
        def twin(symbol: Symbol) -> Value:
            is_plain = symbol.name and symbol.value is None and not self._is_flat
            return self._public.setdefault(symbol, Symbol()) if is_plain else symbol

        return substitute(value, twin)

    def with_respect_to(
        self, special: str, field: Field, value: Value, offset: int, where: Where
    ) -> tuple[Field, Value, int]:
        """For a field `offset` bytes from here: its kind, its value, and more for its addend."""
        if special not in _MODIFIERS or self._is_flat:
            why = " in a raw binary" if self._is_flat else f"; there are {', '.join(_MODIFIERS)}"
            raise BadInput(f"'wrt {special}' is not supported{why}", special)
        modifier, unit = _MODIFIERS[special], self._unit
        if not modifier:
            return field, self.public(value), 0
        if modifier == "got" and field.relative:
            modifier = "gotpcrel"
        new = fields.named(unit, modifier, field.size)
        if modifier == fields.GOT and not field.relative:
            # It counts from the start of the section.
            self._values.relative_uses += 1
            return new, value - self._values.start() + label_at(unit.section.end), offset
        if new.relative != field.relative:
            raise BadInput(
                f"'wrt {special}' can {'only' if new.relative else 'not'} be used with 'rel'"
            )
        if "tpoff" in modifier:
            for symbol in (each for each in symbols_in(value) if not each.defined):
                symbol.link().type = "tls"
        return new, value if modifier == "gotoff" else self.public(value), 0

    def finish(self, is_module: bool) -> None:
        """Text from a `Program` is no module, and keeps one symbol for each name."""
        unit, values = self._unit, self._values
        for symbol, text, values.base, where in self._sizes:
            try:
                symbol.link().size = values.value(text, where)
            except BadInput as fault:
                unit.diagnostics.report(where, fault)
        self._sizes.clear()
        if not is_module:
            for symbol, twin in self._public.items():
                twin.value = symbol
            return
        unused = {each for each in self._optional if not each.defined} - self._public.keys()
        for value, _ in unit.expressions() if unused else ():
            if not isinstance(value, int):
                unused.difference_update(
                    (value,) if isinstance(value, Symbol) else symbols_in(value)
                )
        for symbol in unused:
            symbol.linkage = None
        for symbol in unit.symbols[:] if not self._is_flat else ():
            if symbol.section and symbol.binding == "global":
                self._split(symbol)
            elif symbol in self._public:
                self._public[symbol].value = symbol
        self._join_twins()

    def _split(self, label: Symbol) -> None:
        twin = self._public.setdefault(label, Symbol())
        move_label(twin, place_of(label))
        twin.name, twin.where, twin.linkage = label.name, label.where, label.linkage
        label.name, label.linkage = f".L{label.name}", None
        self._unit.names[twin.name] = twin
        self._unit.symbols.append(twin)

    def _join_twins(self) -> None:
        """A name that has not been split needs no second symbol."""
        same = {twin: symbol for symbol, twin in self._public.items() if twin.section is None}
        for section in self._unit.sections if same else ():
            editor.retarget(
                section, lambda value, _: substitute(value, lambda it: same.get(it, it))
            )

    def _declare(self, word: str, text: str, where: Where) -> None:
        for part in lexer.operands(text) or [""]:
            found = _DECLARATION(part)
            if found is None:
                raise BadInput(f"'{word}' takes names, with commas between them", part)
            symbol = self._values.symbol(found[1])
            symbol.where = symbol.where or where
            if word != "static" and symbol.binding == "local":
                symbol.link().binding = "global"
                self._optional.add(symbol)
            if word in ("extern", "required"):
                self._external.add(symbol)
            if word == "required":
                self._optional.discard(symbol)
            self._describe(symbol, found[2] or "", where)

    def _describe(self, symbol: Symbol, text: str, where: Where) -> None:
        while found := re.match(rf"([A-Za-z]+)(?!{lexer.NAME_CHARACTER})[\s:]*", text):
            word = found[1].lower()
            if word in _TYPES:
                symbol.link().type = _TYPES[word]
            elif word in _VISIBILITIES:
                symbol.link().visibility = word
            elif word in ("weak", "strong"):
                symbol.link().binding = "weak" if word == "weak" else "global"
            else:
                break
            text = text[found.end() :]
        if text:  # It may name labels that are still to come.
            self._sizes.append((symbol, text, self._values.base, where))

    def _common(self, text: str, where: Where) -> None:
        found = _COMMON(text)
        if found is None:
            raise BadInput("this is written as in 'common buffer 64:4'", text)
        symbol, size = self._values.symbol(found[1]), self._values.number(found[2], where)
        alignment = self._values.number(found[3] or "1", where)
        if size < 0 or alignment < 1 or alignment & alignment - 1:
            raise BadInput("the size cannot be negative, and the alignment is a power of two")
        if symbol.defined:
            raise BadInput(f"'{symbol.name}' is already defined", symbol.name)
        linkage, symbol.where = symbol.link(), where
        linkage.binding, linkage.size, linkage.common = "global", size, alignment
        self._optional.discard(symbol)
