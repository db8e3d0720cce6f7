"""Cuts lines of GNU assembly into statements, and decodes their strings.

line      := statement (";" statement)* [("#" | "//") comment]
statement := label* [directive | assignment | instruction]

A label becomes a statement of its own, and a character constant becomes its number.
"""

from __future__ import annotations

import re
from collections.abc import Collection

from spanfit.frontends.expression import split_operands
from spanfit.host import files
from spanfit.model.diagnostics import BadInput
from spanfit.model.patterns import regex

# Letters, digits, "_.$" and all that is not ASCII. A wide range would take long to compile.
NAME_CHARACTER = r"[^\x00-#%-\-/:-@\[-^`{-\x7f]"
NAME = rf"(?![0-9]){NAME_CHARACTER}++"
STRING = r'"(?:[^"\\\n]|\\.)*+"'
SYMBOL = rf"(?:{NAME}|{STRING})"

CHARACTER = r"'(?:\\(?:[0-7]{1,3}|x[0-9a-fA-F]{1,2}|.)|.)'?"
_BLOCK_COMMENT = regex(rf"{STRING}?|{CHARACTER}|#.*|//.*|(/\*(?s:.*?)(\*/|\Z))")
_SPECIAL = regex(rf"({STRING})|{CHARACTER}|#.*|//.*|^\s*/(?!\*).*|/\*|[;\"]")
_HAS_SPECIAL = regex("[\"'#;/]").search
_LABEL = regex(rf"\s*({SYMBOL}|[0-9]+)\s*:").match
_DIRECTIVE = regex(r"(?:[^\s:]+:\s*)*+(\.\w+)(?![\w.$:])\s*(.*)").match
_STRING = regex(STRING)
_SYMBOL = regex(SYMBOL).fullmatch
is_word = regex(rf"{NAME_CHARACTER}++|{STRING}").fullmatch
_ESCAPE = regex(rb"\\(?:([0-7]{1,3})|[xX]([0-9a-fA-F]+)|(.))", re.DOTALL)
_PIECE = 1 << 16
_ESCAPED = dict(zip(b"abfnrtv", b"\a\b\f\n\r\t\v"))


def split_lines(text: str) -> tuple[list[str], Collection[str]]:
    """The lines with their block comments blanked, and the distinct ones among them.

    A comment that never ends is left for `statements`.
    """
    pieces: list[str] = []
    done = 0
    while (opening := text.find("/*", done)) >= 0:
        # Only the lines that have one are scanned, to tell a comment from a part of a string.
        start = max(text.rfind("\n", done, opening), done)
        found = next(each for each in _BLOCK_COMMENT.finditer(text, start) if each.end() > opening)
        pieces += (text[done : found.start()], _blank(found))
        done = found.end()
    return _shared_lines("".join([*pieces, text[done:]]))


def _shared_lines(text: str) -> tuple[list[str], Collection[str]]:
    """Equal lines become one object. A long text is split in pieces, so few others ever exist."""
    lines, distinct, start = list[str](), dict[str, str](), 0
    while start <= len(text):
        end = text.find("\n", start + _PIECE) % (len(text) + 1)
        piece = text[start:end].split("\n")
        lines += map(distinct.setdefault, piece, piece)
        start = end + 1
    return lines, distinct


def _blank(found: re.Match[str]) -> str:
    if not found[1]:
        return found[0]
    return (" " if found[2] else " /*") + "\n" * found[1].count("\n")


def statements(line: str) -> list[str]:
    if _HAS_SPECIAL(line):
        line = _SPECIAL.sub(_simplify, line)
    found = []
    for part in line.split("\n"):
        start = 0
        while ":" in part and (label := _LABEL(part, start)):
            found.append(label[1] + ":")
            start = label.end()
        if rest := part[start:].strip():
            found.append(rest)
    return found


def is_label(statement: str) -> bool:
    return _LABEL(statement) is not None


def rough_statements(line: str) -> list[str]:
    """For lines that are skipped or kept for later: nothing is converted, and nothing refused."""
    if _HAS_SPECIAL(line):
        line = _SPECIAL.sub(_separate, line)
    return [part for part in map(str.strip, line.split("\n")) if part]


def directive(statement: str) -> tuple[str, str]:
    """A rough statement's directive in lower case, and its operands. Both are empty if none."""
    found = _DIRECTIVE(statement)
    return (found[1].lower(), found[2]) if found else ("", "")


def _separate(found: re.Match[str]) -> str:
    text = found[0]
    return "\n" if text == ";" else text if text[0] in "\"'" or text == "/*" else ""


def _simplify(found: re.Match[str]) -> str:
    text = found[0]
    if found[1]:
        return text
    if text == '"':
        raise BadInput("this string has no closing quote", '"')
    if text == "/*":
        raise BadInput("this comment has no closing '*/'", "/*")
    if text[0] != "'":
        return "\n" if text == ";" else ""
    closed = len(text) > 2 and text[-1] == "'" and text != "'\\'"
    code = _unescape(text[1:-1] if closed else text[1:])
    if len(code) != 1:
        raise BadInput(f"{text} is {len(code)} bytes long; write it as a string", text)
    return str(code[0])


def operands(text: str, least: int = 0, most: int | None = None) -> list[str]:
    """The parts between commas. If there is a `most`, empty ones are added to make it up."""
    if "," not in text and least <= 1 and most is None and (only := text.strip()):
        return [only]
    parts = split_operands(text, _STRING)
    if len(parts) < least or not all(parts[:least]):
        raise BadInput("an operand is missing")
    if most is None:
        return parts
    if len(parts) > most:
        raise BadInput("there are too many operands", parts[most])
    return parts + [""] * (most - len(parts))


def string(text: str) -> bytes:
    """The bytes of one string, or of several with only spaces between them."""
    if _STRING.fullmatch(text):
        return _unescape(text[1:-1])
    if not text or _STRING.sub("", text).strip():
        raise BadInput("a string in double quotes is needed here", text)
    return b"".join(_unescape(each[1:-1]) for each in _STRING.findall(text))


def string_text(text: str) -> str:
    """A string that is a name or a message."""
    decoded = string(text).decode("utf-8", "surrogateescape")
    if "\0" in decoded:
        raise BadInput("this cannot have a NUL in it", text)
    return decoded


def name(text: str) -> str:
    """A symbol's name, which may be in quotes."""
    if not _SYMBOL(text) or text == '""':
        raise BadInput(f"'{text}' is not a name" if text else "a name is missing", text)
    return string_text(text) if text[0] == '"' else text


def _unescape(text: str) -> bytes:
    data = files.encode(text)
    return _ESCAPE.sub(_escaped, data) if "\\" in text else data


def _escaped(found: re.Match[bytes]) -> bytes:
    octal, hexadecimal, other = found.groups()
    if other:
        return bytes([_ESCAPED.get(other[0], other[0])])
    return bytes([(int(octal, 8) if octal else int(hexadecimal[-2:], 16)) & 0xFF])
