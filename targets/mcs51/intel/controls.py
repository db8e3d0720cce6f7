"""The lines that steer reading: conditionals, includes, `$` controls and `#` directives."""

from __future__ import annotations

import os
import re
from collections.abc import Callable
from functools import partial

from spanfit.frontends.conditions import Conditions, Test
from spanfit.frontends.lines import Lines
from spanfit.frontends.macros.substitution import Template
from spanfit.model import limits
from spanfit.model.diagnostics import BadInput, LimitExceeded, Where, suggestion
from spanfit.model.expr import Value
from spanfit.model.patterns import regex
from spanfit.targets.mcs51.intel.lexical import NAME, name_in
from spanfit.targets.mcs51.intel.macro_syntax import reference_syntax
from spanfit.targets.mcs51.intel.predicted_sizes import PredictedSizes
from spanfit.targets.mcs51.intel.segments import Segments
from spanfit.targets.mcs51.intel.values import Values

# These shape only a listing or a symbol file. Each may also have NO before it.
_COSMETIC = regex(
    r"(NO)?(BUILTIN|COND|DATE|DA|DEBUG|DB|EJECT|EJ|ERRORPRINT|EP|GEN|GE|GENONLY|GO|LINES|LIST|LI"
    r"|MACRO|MR|MPL|OBJECT|OJ|PAGELENGTH|PL|PAGEWIDTH|PW|PAGING|PI|PRINT|PR|SAVE|SA|RESTORE|RS"
    r"|SYMBOLS|SB|SYMLIST|SL|TABS|TITLE|TT|XREF|XR|WORKFILES|WF|AMAKE|ERRORMESSAGE)"
)
_REFUSED = {
    "PHILIPS": "write AJMP and ACALL, or keep the program within 2 KiB",
    "MOD_MX51": "only the classic instruction set is",
    "MOD_CONT": "only the classic instruction set is",
}
_CONTROL = regex(r"[\s$]*+([A-Za-z_]\w*+)\s*+(?:\(((?:[^()]|\([^()]*+\))*+)\)?)?")
_WORDS = regex(r"[\w?$]+").findall
# The headers that come with assemblers, and define only names that are predefined here.
_STANDARD_HEADER = regex(
    r"(reg[x]?5[12]|80c?[35][12]|(at)?89[csx](20|40)?5[12]|mod5[12])(\.(inc|h|mcu|pdf))?", re.I
)


class Controls:
    def __init__(
        self,
        values: Values,
        predicted: PredictedSizes,
        lines: Lines,
        conditions: Conditions,
        segments: Segments,
    ) -> None:
        self._values, self._names, self._unit = values, values.names, values.names.unit
        self._predicted, self._lines, self._conditions = predicted, lines, conditions
        self._segments = segments
        self._switches: dict[str, Value] = {}
        """What `$SET` has set."""
        self.texts: dict[str, str] = {}
        """What `#define` and LIT have defined."""
        self._references = reference_syntax(values.dialect)
        self.conditionals = self._conditionals()
        """They are read even in lines that are being skipped."""

    def directives(self) -> dict[str, Callable[[str], None]]:
        return {
            **dict.fromkeys(("INCLUDE", "INC", "#INCLUDE"), self.include),
            **dict.fromkeys(("ERROR", "__ERROR__", "#ERROR"), _fail),
            **dict.fromkeys(("WARNING", "__WARNING__", "#WARNING"), self._warn),
            **dict.fromkeys(
                ("NAME", "TITLE", "LIST", "NOLIST", "EJECT", "PAGE"), lambda text: None
            ),
            "#DEFINE": self._define,
            "#UNDEF": self._undefine,
        }

    def include(self, text: str) -> None:
        name = text.strip().removeprefix("(").removesuffix(")").strip().strip("'\"<>")
        if not name:
            raise BadInput("the name of a file is missing")
        try:
            self._lines.find(name, self._names.where)
        except BadInput as fault:
            if not _STANDARD_HEADER.fullmatch(os.path.basename(name.replace("\\", "/"))):
                # Reading on would only report each name that the file defines.
                raise LimitExceeded(str(fault), fault.near) from None
            self._predefine(True)
        else:
            self._lines.include(name, self._names.where)

    def line(self, text: str) -> None:
        """A line that starts with `$`, and may have several controls."""
        position = 0
        while found := _CONTROL.match(text, position):
            self._control(found[1], found[2] or "")
            position = found.end()
            if found[1].upper() in ("TITLE", "TT", "DATE", "DA") and found[2] is None:
                return
            if found[1].upper() in ("INCLUDE", "IC") and found[2] is None:
                return self.include(text[position:])
        if (rest := text[position:].strip()) and rest[0] != ";":
            raise BadInput(f"'{rest}' is not a control", rest)

    def _control(self, written: str, argument: str) -> None:
        name = written.upper()
        if name in _REFUSED:
            raise BadInput(f"${name} is not supported; {_REFUSED[name]}", written)
        if name in ("INCLUDE", "IC"):
            if argument:
                self.include(argument)
        elif name in ("NOMOD51", "NOMO", "NOMOD"):
            self._predefine(False)
        elif name.startswith("MOD") or name == "MO":
            self._processor(written)
        elif name in ("SET", "RESET"):
            self._set(argument, -(name == "SET"))
        elif name in ("REGISTERBANK", "RB"):
            for bank in self._values.split(argument):
                self._segments.reserve_bank(self._number(self._values.value(bank)))
        elif name == "CASE":
            self._names.exact = None
        elif name in ("ERROR", "WARNING"):
            (_fail if name == "ERROR" else self._warn)(argument)
        elif not _COSMETIC.fullmatch(name) and name not in ("NOREGISTERBANK", "NORB", "NOCASE"):
            hint = suggestion(
                name, ["INCLUDE", "NOMOD51", *re.findall(r"\w{4,}", _COSMETIC.pattern)]
            )
            raise BadInput(f"unknown control '${written}'{hint}", written)

    def _processor(self, name: str) -> None:
        """To MetaLink's assembler, $MOD552 includes the file MOD552."""
        self._predefine(True)
        try:
            self.include(name if len(name) > 2 else "MOD51")
        except BadInput:
            self._warn(f"there is no file '{name}', so only the 8052's names are predefined")

    def _predefine(self, wanted: bool) -> None:
        self._names.predefined = wanted
        self._names.epoch += 1

    def _set(self, text: str, usual: int) -> None:
        for item in self._values.split(text):
            name, equals, value = item.partition("=")
            number = self._values.value_with(value, self._switch) if equals else usual
            self._switches[name_in(name.strip()).upper()] = number

    def _switch(self, name: str) -> Value:
        """To Keil's $IF, as to C's #if, a name that nothing has set is 0."""
        if name.upper() in self._switches:
            return self._switches[name.upper()]
        return self._values.value(name) if self._names.is_defined(name) else 0

    def _define(self, text: str) -> None:
        found = re.fullmatch(rf"({NAME})(\(?)\s*(.*)", text)
        if not found or found[2]:
            raise BadInput("#define takes a name and a text; for parameters, write a MACRO")
        self.texts[found[1].upper()] = found[3]
        self._names.epoch += 1

    def replace_texts(self, line: str) -> str:
        for _ in range(limits.INPUT_DEPTH):
            if self.texts.keys().isdisjoint(_WORDS(line.upper())):
                return line
            before, [line] = line, Template([line], self.texts, self._references).fill(self.texts)
            if line == before:
                return line
        raise LimitExceeded("a #define in this line is defined in terms of itself")

    def define_literal(self, name: str, text: str) -> None:
        """name LIT 'text'"""
        if not text or not self._values.dialect.is_string(text):
            raise BadInput("LIT takes a text in quotes", text)
        self._define(f"{name} {text[1:-1]}")

    def _undefine(self, text: str) -> None:
        self.texts.pop(name_in(text).upper(), None)
        self._names.epoch += 1

    def _warn(self, text: str) -> None:
        self._unit.diagnostics.warning(self._names.where, _unquoted(text) or "a warning")

    def _conditionals(self) -> dict[str, Callable[[str, Where], None]]:
        tests: dict[str, Test] = {
            "IF": self._is_true,
            "IFN": lambda text, where: not self._is_true(text, where),
            "IFDEF": lambda text, where: self._is_defined(text),
            "IFNDEF": lambda text, where: not self._is_defined(text),
            "IFB": lambda text, where: not text.strip("<> \t"),
            "IFNB": lambda text, where: bool(text.strip("<> \t")),
            "#IF": lambda text, where: self._is_true_in_c(text),
            "$IF": lambda text, where: self._is_switched_on(text),
        }
        tests |= {f"#{name}": tests[name] for name in ("IFDEF", "IFNDEF")}
        table: dict[str, Callable[[str, Where], None]] = {}
        for name, test in tests.items():
            table[name] = partial(self._conditions.begin, test)
            for prefix in ("ELSEIF", "ELIF"):
                table[name.replace("IF", prefix)] = partial(self._conditions.else_if, test)
        for mark in ("", "#", "$"):
            table[f"{mark}ELSE"] = self._else
            table[f"{mark}ENDIF"] = lambda text, where: self._conditions.end()
        return table

    def _else(self, text: str, where: Where) -> None:
        self._conditions.otherwise()
        if text:
            raise BadInput("ELSE takes nothing after it; for another test, write ELSEIF", text)

    def _number(self, value: Value) -> int:
        return self._predicted.number(value, self._names.where)

    def _is_true(self, text: str, where: Where) -> bool:
        # Keil's NUL takes all that is left of the line, and tells whether that is nothing.
        if found := re.fullmatch(r"(NOT\s+)?NUL\b(.*)", text, re.I):
            return bool(found[2].strip()) == bool(found[1])
        return self._predicted.truth(self._values.value(text), where)

    def _is_switched_on(self, text: str) -> bool:
        return bool(self._number(self._values.value_with(text, self._switch)))

    def _is_defined(self, text: str) -> bool:
        name = name_in(text).upper()
        return name in self.texts or name in self._switches or self._names.is_defined(text)

    def _is_true_in_c(self, text: str) -> bool:
        asked = re.compile(rf"\bdefined\b\s*(?:\(\s*({NAME})\s*\)|({NAME}))")
        text = asked.sub(lambda found: str(int(self._is_defined(found[1] or found[2]))), text)
        return self._is_switched_on(self.replace_texts(text))


def _unquoted(text: str) -> str:
    return text[1:-1] if text[:1] in ("'", '"') and text[-1] == text[0] else text


def _fail(text: str) -> None:
    raise BadInput(_unquoted(text) or "the source asks for an error here")
