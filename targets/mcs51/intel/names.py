"""What each name in a source stands for."""

from __future__ import annotations

import enum
import re
from collections import Counter
from collections.abc import Container

from spanfit.model.diagnostics import NOWHERE, BadInput, Where
from spanfit.model.expr import Default, Symbol, Value, symbols_in
from spanfit.model.patterns import regex
from spanfit.model.stream import Unit
from spanfit.passes.memories import is_variable_in_code
from spanfit.targets.mcs51.instructions import REGISTERS as RESERVED
from spanfit.targets.mcs51.registers import REGISTERS, VECTORS

_DEFINITION = regex(r"^[ \t]*+(?:(\w++):|\.(?:equ|flag)[ \t]++(\w+))", re.I | re.M)


class Role(enum.IntEnum):
    """Where a name stands, which decides between a predefined name and a label of that name."""

    VALUE = enum.auto()
    ADDRESS = enum.auto()
    """A direct or bit address."""
    TARGET = enum.auto()


def told_apart_by_case(text: str) -> set[str]:
    """In upper case, the names that a source for as31 defines in more than one spelling."""
    spellings = {label or equate for label, equate in _DEFINITION.findall(text)}
    return {name for name, times in Counter(map(str.upper, spellings)).items() if times > 1}


class Names:
    """Letter case is ignored, except for the names in `exact`, or for all if that is None."""

    def __init__(self, unit: Unit, exact: Container[str] | None) -> None:
        self.unit = unit
        self.exact = exact
        self.where: Where = NOWHERE
        """The statement at hand."""
        self.predefined = True
        self.bank = 0
        self.volatile = False
        """Set by a lookup that may have another answer the next time."""
        self.epoch = 0
        """Counts the definitions that give an earlier lookup another answer."""
        self.used: set[str] = set()
        self.memories: dict[str, str] = {}
        """For each name that a directive such as BIT or XDATA has defined, its memory."""
        self.taken_as_operators: set[str] = set()
        """Words such as LOW, where a name could have stood too."""
        self._symbols: dict[str, Symbol] = {}
        self._written: set[str] = set()
        """The names that the text itself defines, without backticks."""
        self._quoted: set[str] = set()
        self._variables: dict[str, tuple[str, Value, Where]] = {}
        self._aliases: dict[str, str] = {}
        self._defaults: dict[tuple[str, Role], tuple[Default, Where]] = {}

    def key(self, name: str) -> str:
        if name[0] == "`":
            name = name[1:-1]
        return name if self.exact is None or name.upper() in self.exact else name.upper()

    def symbol(self, name: str) -> Symbol:
        key = self.key(name)
        if key not in self._symbols:
            self._symbols[key] = self.unit.symbol(name.strip("`"))
        return self._symbols[key]

    def is_defined(self, name: str) -> bool:
        key = self.key(name)
        symbol = self._find(key)
        if key in self._variables or key in self._aliases:
            return True
        if symbol and (symbol.defined or symbol.linkage):
            return True
        return self.predefined and name.upper() in REGISTERS

    def register(self, name: str) -> str | None:
        """The register that a name was made to stand for."""
        return self._aliases.get(self.key(name)) if self._aliases and name else None

    def set_memory(self, name: str, memory: str) -> None:
        self.memories[self.key(name)] = self.unit.memories[self.symbol(name).name] = memory

    def look_up(self, name: str, role: Role) -> Value:
        key, upper = self.key(name), name.upper()
        self.used.add(key)
        if key in self._variables:
            self.volatile = True
            return self._variables[key][1]
        if key in self._aliases:
            raise BadInput(f"'{name}' is the register {self._aliases[key]}, not a value", name)
        symbol = self._find(key)
        usual = self._usual(upper, role)
        if name[0] == "`":
            self._quoted.add(key)
        if usual is None or (symbol and self._overrides(key, symbol, role)):
            symbol = symbol or self.symbol(name)
            return symbol.value if isinstance(symbol.value, int) else symbol
        if upper.startswith("AR"):
            self.volatile = True
            return usual
        # The program may yet define the name, and `finish` looks.
        return self._defaults.setdefault((key, role), (Default(Symbol(), usual), self.where))[0]

    def label(self, name: str) -> Symbol:
        symbol = self._to_define(name)
        if self.unit.section.space != "code":
            self._check_not_reserved(name)
        self.unit.label(symbol, self.where)
        return symbol

    def equate(self, name: str, value: Value) -> None:
        """Two headers may well define one register, so saying the same again is no fault."""
        symbol = self._to_define(name)
        self._check_not_reserved(name)
        if not (isinstance(value, int) and symbol.value == value):
            self.unit.equate(symbol, value, self.where)

    def assign(self, name: str, value: Value | str, over_equate: bool = False) -> None:
        """Give a name a value, or a register, until further notice."""
        key = self.key(name)
        symbol = self._find(key)
        if symbol and symbol.defined and (symbol.section or not over_equate):
            return self.unit.equate(symbol, 0, self.where)  # Reports the two places.
        if isinstance(value, str):
            if symbol and key not in self._variables:
                raise BadInput(f"'{name}' is used before this line makes it a register", name)
            self._variables.pop(key, None)
            self._aliases[key] = value
            self.epoch += 1
        else:
            self.epoch += key not in self._variables
            self._aliases.pop(key, None)
            self._variables[key] = name, value, self.where

    def finish(self) -> None:
        if self.unit.any_case:
            # As in any two-pass assembler, a use before the first SET sees the last value.
            for name, value, where in self._variables.values():
                if not self.symbol(name).defined:
                    self.unit.equate(self.symbol(name), value, where)
        for (key, role), (default, where) in self._defaults.items():
            symbol = self._find(key)
            if symbol and self._overrides(key, symbol, role):
                default.symbol = symbol
            elif symbol and symbol.defined and self.unit.any_case:
                message = f"'{symbol.name}' is a label too, but here it means the register"
                self.unit.diagnostics.warning(where, message, symbol.name)
            elif symbol and key not in self._quoted and self._is_unused(symbol):
                message = f"'{key}' means the register here; the program's own is `{key}`"
                self.unit.diagnostics.warning(where, message, key)

    def hides_an_operator(self, word: str) -> bool:
        return self.is_defined(word) and (self.exact is not None or word in self._written)

    def _is_unused(self, symbol: Symbol) -> bool:
        """A compiler that never gets at a name of its own has probably left out the backticks."""
        others = (value for value, where in self.unit.expressions() if where != symbol.where)
        is_used = any(symbol in symbols_in(value) for value in others)
        return self.exact is None and symbol.binding == "local" and symbol.defined and not is_used

    def _find(self, key: str) -> Symbol | None:
        return self._symbols.get(key) or (self.unit.names.get(key) if self.exact is None else None)

    def _usual(self, upper: str, role: Role) -> int | None:
        """The value of a predefined name."""
        if role is not Role.TARGET and len(upper) == 3 and re.fullmatch("AR[0-7]", upper):
            return 8 * self.bank + int(upper[2])
        if not self.predefined:
            return None
        if role is not Role.TARGET and upper in REGISTERS:
            return REGISTERS[upper]
        # A compiler that forgets to define its `reset` should hear of it.
        return VECTORS.get(upper) if self.unit.any_case else None

    def _overrides(self, key: str, symbol: Symbol, role: Role) -> bool:
        """An interrupt routine called INT0 does not hide the pin of that name from `jb`.

        A name that a compiler gives to `Program` may be its user's, and hides nothing.
        """
        if self.exact is None and key not in self._written:
            return False
        section = symbol.section
        if section is None:
            return symbol.defined or symbol.linkage is not None
        if role is not Role.ADDRESS or section.space not in ("code", "xdata"):
            return True
        return is_variable_in_code(symbol)

    def _check_not_reserved(self, name: str) -> None:
        if self.unit.any_case and name.lower() in RESERVED:
            message = f"as an operand, '{name}' still means the register"
            self.unit.diagnostics.warning(self.where, message, name)

    def _to_define(self, name: str) -> Symbol:
        """The symbol, which from now on is spelt as in its definition."""
        self._written.add(name)
        key, name = self.key(name), name.strip("`")
        if key in self._variables or key in self._aliases:
            raise BadInput(f"'{name}' is already defined", name)
        if key in self.taken_as_operators:
            raise BadInput(f"'{name}' was read as an operator above; define it before that", name)
        symbol = self.symbol(name)
        if symbol.name != name and not symbol.defined and self.exact is not None:
            self.unit.names[name] = self.unit.names.pop(symbol.name)
            symbol.name = name
        return symbol
