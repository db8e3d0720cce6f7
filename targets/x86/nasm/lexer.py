"""The words of NASM: names, numbers, strings and comments."""

from __future__ import annotations

import re

from spanfit.frontends.expression import number
from spanfit.host import files
from spanfit.model.diagnostics import BadInput
from spanfit.model.patterns import regex

# Letters, digits, "_$#@~.?" and all that is not ASCII. A wide range would take long to compile.
NAME_CHARACTER = r"[^\x00-\"%-\-/:->\[-^`{-}\x7f]"
NAME = rf"(?![0-9$#~]){NAME_CHARACTER}++"
STRING = r"""'[^'\n]*+'|"[^"\n]*+"|`(?:[^`\\\n]|\\.)*+`"""
NUMBER = (
    r"(?:0[xXhHoOqQbByY]|\$[0-9])[\w.]*?[pP][-+][\d_]+|(?:0[dDtT])?[0-9][\d_.]*[eE][-+][\d_]+"
    r"|\$?[0-9][\w.$]*+"
)

is_name = regex(rf"\$?{NAME}").fullmatch
is_string = regex(STRING).fullmatch
is_number = regex(NUMBER).fullmatch

_BEFORE_COMMENT = regex(rf"(?:[^;'\"`]++|{STRING}|[^;])*+").match
_GROUPING = regex(rf"{STRING}|[][(){{}},]")
_RADIXES = dict.fromkeys("hx", 16) | dict.fromkeys("dt", 10) | dict.fromkeys("qo", 8)
_RADIXES |= dict.fromkeys("by", 2)
_ESCAPE = regex(
    rb"\\(?:([0-7]{1,3})|[xX]([0-9a-fA-F]{1,2})|u([0-9a-fA-F]{1,4})|U([0-9a-fA-F]{1,8})|(.))"
)
_ESCAPED = dict(zip(b"abtnvfre", b"\a\b\t\n\v\f\r\x1b"))
_WIDE_STRING = regex(
    rf"{STRING}|(?<!{NAME_CHARACTER})__(\??)(?i:utf(16|32)([lb]e)?)\1__"
    rf"\s*(?:\(\s*({STRING})\s*\)|({STRING}))"
)
_FLOAT = regex(
    r"(?:0[dDtT])?[0-9][\d_]*(?:\.|[eE][-+]?\d[\d_]*$)|(?:0[xXhHoOqQbByY]|\$)\w*?[.pP]"
).match


def split_lines(text: str) -> list[str]:
    """A line that ends in a backslash takes in the next, which stays behind as an empty one."""
    lines = text.split("\n")
    if "\\\n" in text:
        first = 0
        for row, line in enumerate(lines):
            if first < row:
                lines[first], lines[row] = lines[first][:-1] + line, ""
            first = first if line.endswith("\\") else row + 1
    return lines


def uncommented(line: str) -> str:
    if ";" not in line:
        return line.strip()
    found = _BEFORE_COMMENT(line)
    assert found
    return found[0].strip()


def operands(text: str) -> list[str]:
    """The parts between the commas that are outside strings and brackets. A last comma may stay."""
    parts, start, depth = [], 0, 0
    for found in _GROUPING.finditer(text) if "," in text else ():
        depth += (found[0] in "([{") - (found[0] in ")]}")
        if found[0] == "," and depth <= 0:
            parts.append(text[start : found.start()].strip())
            start = found.end()
    last = text[start:].strip()
    return [*parts, last] if last else parts


def is_float(token: str) -> bool:
    return _FLOAT(token) is not None


def integer(token: str) -> int:
    """200, 0200d, 0d200, 0c8h, $0c8, 0xc8, 0hc8, 310q, 0o310, 1100_1000b, 0y11001000 and so on."""
    text = token.lower().replace("_", "")
    if is_float(token):
        raise BadInput(f"a whole number is needed here, not '{token}'", token)
    has_prefix = text[0] == "0" and len(text) > 2
    before = 16 if text[0] == "$" else _RADIXES.get(text[1:2], 0) * has_prefix
    after = _RADIXES.get(text[-1], 0)
    # If both ends could give the radix, as in 0bh, the larger one does.
    if before > after:
        return number(text[1 if text[0] == "$" else 2 :], before, token)
    return number(text[:-1], after, token) if after > before else number(text, 10, token)


def string(text: str) -> bytes:
    """Only a string in backquotes has escapes."""
    if not is_string(text):
        if text[:1] in ("'", '"', "`") and text[0] not in text[1:]:
            raise BadInput("this string has no closing quote", text[0])
        raise BadInput("a string in quotes is needed here", text)
    data = files.encode(text[1:-1])
    return _ESCAPE.sub(_escaped, data) if text[0] == "`" else data


def string_text(text: str) -> str:
    return string(text).decode("utf-8", "surrogateescape")


def quoted(data: bytes) -> str:
    plain = (chr(it) if 32 <= it < 127 and it not in b"`\\" else f"\\{it:03o}" for it in data)
    return f"`{''.join(plain)}`"


def with_wide_strings(text: str) -> str:
    """Write each `__?utf16?__("text")` and its like as the string of bytes that it stands for."""
    return _WIDE_STRING.sub(_widened, text) if "__" in text else text


def _widened(found: re.Match[str]) -> str:
    _, width, order, bracketed, bare = found.groups()
    if not width:
        return found[0]
    try:
        return quoted(string(bracketed or bare).decode().encode(f"utf-{width}-{order or 'le'}"))
    except UnicodeError:
        raise BadInput("this string is not valid UTF-8", bracketed or bare) from None


def _escaped(found: re.Match[bytes]) -> bytes:
    octal, hexadecimal, short, long, other = found.groups()
    if other:
        return bytes([_ESCAPED.get(other[0], other[0])])
    if octal or hexadecimal:
        return bytes([(int(octal, 8) if octal else int(hexadecimal, 16)) & 0xFF])
    if (code := int(short or long, 16)) > 0x10FFFF:
        raise BadInput(f"{code:#x} is no character of Unicode")
    return chr(code).encode("utf-8", "surrogatepass")


def split_count(text: str) -> tuple[str, str]:
    """The count of `times` ends where a name follows a whole expression."""
    depth, is_whole = 0, False
    for token in re.finditer(rf"{STRING}|{NUMBER}|\$?{NAME}|\$\$?|\S", text):
        if is_whole and not depth and is_name(token[0]):
            return text[: token.start()].strip(), text[token.start() :]
        depth += (token[0] == "(") - (token[0] == ")")
        is_whole = token[0] not in "(+-*/%&|^~!<>="
    raise BadInput("'times' takes a count, and then what is to be repeated", text)
