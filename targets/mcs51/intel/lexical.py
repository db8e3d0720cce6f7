"""Comments, names, strings and numbers.

Two families of source differ here. One is for ASM51 and its heirs, ASEM-51 and Keil A51. The
other is for as31, writes its directives with a dot, and has C's escapes in its strings.
"""

from __future__ import annotations

import re

from spanfit.frontends.expression import number
from spanfit.host import files
from spanfit.model.classes import NamedTuple
from spanfit.model.diagnostics import BadInput
from spanfit.model.patterns import regex

NAME = r"(?:[A-Za-z_?][A-Za-z0-9_?$]*+|`[^`\n]+`)"
"""In backticks, a name may hold anything and is never a register."""
_NAME = regex(NAME)

_SINGLE_QUOTED = r"'(?:[^'\n]|'')*+'?"
_DOTTED_DIRECTIVE = regex(
    r"^[ \t]*+(?:\w++:?[ \t]*+)?\.(?:equ|org|db|dw|ds|byte|word|flag|skip)\b", re.I | re.M
)
_ESCAPE = regex(r"\\(x[0-9A-Fa-f]{2}|[0-9]+|.)")
_ESCAPES = dict(zip("abefnrtv0\\'\"", "\a\b\x1b\f\n\r\t\v\0\\'\""))
_SUFFIXES = {"h": 16, "b": 2, "y": 2, "o": 8, "q": 8, "d": 10}
_PREFIXES = {"0x": 16, "0b": 2, "0o": 8, "0d": 10}


class Dialect(NamedTuple):
    as31: bool
    string: re.Pattern[str]
    """It also matches a string that the end of the line cuts short."""

    def lines(self, text: str) -> list[str]:
        """The lines of a text, less their comments and trailing space."""
        pattern = rf"({self.string.pattern}|`[^`\n]*`)|(?:;|//).*|/\*(?s:.*?)(\*/|\Z)"
        return [line.rstrip() for line in re.sub(pattern, _keep_code, text).split("\n")]

    def is_string(self, text: str) -> bool:
        return text[0] in "'\"" and bool(self.string.fullmatch(text))

    def unquote(self, text: str) -> bytes:
        quote, body = text[0], text[1:-1]
        if self.as31 and text == "'''":
            return b"'"
        if self.as31 and (quote == '"' or re.fullmatch(r"'\\.'", text)):
            if re.fullmatch(r'"(?:[^"\\]|\\.)*+"|\'\\.\'', text):
                return files.encode(_ESCAPE.sub(_unescape, body))
        elif len(text) > 1 and text[-1] == quote and quote not in body.replace(quote * 2, ""):
            return files.encode(body.replace(quote * 2, quote))
        raise BadInput(f"this string has no closing {quote}", text)


ASM51 = Dialect(False, re.compile(rf'{_SINGLE_QUOTED}|"(?:[^"\n]|"")*+"?'))
AS31 = Dialect(True, re.compile(rf"'''(?!')|'\\.'|{_SINGLE_QUOTED}|\"(?:[^\"\\\n]|\\.)*+\"?"))


def dialect_of(text: str) -> Dialect:
    return AS31 if _DOTTED_DIRECTIVE.search(text) else ASM51


def _keep_code(found: re.Match[str]) -> str:
    if found[2] is None:
        return found[1] or ""
    # A block comment that never closes leaves its opening behind, to be reported.
    return (" " if found[2] else "/*") + "\n" * found[0].count("\n")


def _unescape(found: re.Match[str]) -> str:
    code = found[1]
    if code[0] == "x" and len(code) == 3:
        return bytes.fromhex(code[1:]).decode("ascii", "surrogateescape")
    if code not in _ESCAPES:
        raise BadInput(f"unknown escape '\\{code}'; write '\\\\' or '\\xHH'", found[0])
    return _ESCAPES[code]


def name_in(text: str) -> str:
    """`text`, which must be one name."""
    if not _NAME.fullmatch(text):
        raise BadInput(f"'{text}' is not a name" if text else "a name is missing", text)
    return text


def is_name(text: str) -> bool:
    return bool(_NAME.fullmatch(text))


def parse_number(spelling: str) -> int:
    """A leading 0 changes nothing, and `$` or `_` may group the digits."""
    text = spelling[0] + spelling[1:].lower().replace("$", "").replace("_", "")
    if text[0] in "$%":
        return number(text[1:], 16 if text[0] == "$" else 2, spelling)
    if text[-1] == "h":
        return number(text[:-1].removeprefix("0x"), 16, spelling)
    if text[:2] in _PREFIXES and len(text) > 2:
        return number(text[2:], _PREFIXES[text[:2]], spelling)
    if text[-1] in _SUFFIXES:
        return number(text[:-1], _SUFFIXES[text[-1]], spelling)
    return number(text, 10, spelling)
