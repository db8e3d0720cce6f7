"""Arguments that are kept in a file, as `@FILE` asks for."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Iterator

from spanfit.cli.options import UsageError
from spanfit.host import files
from spanfit.model.patterns import regex

_ARGUMENT = regex(r"""(?:\\.|'(?:\\.|[^'\\])*'?|"(?:\\.|[^"\\])*"?|\S)+""", re.DOTALL)
_QUOTING = regex(r"""\\(.)|'((?:\\.|[^'\\])*)'?|"((?:\\.|[^"\\])*)"?""", re.DOTALL)
_MOST_FILES = 2000


def expand(arguments: Iterable[str]) -> list[str]:
    """As in GNU's tools, a file may name others, and a name that is no file's stays as it is."""
    found, pending, left = [], list(arguments)[::-1], _MOST_FILES
    # Ends: only a file adds to what is pending, and only so many are read.
    while pending:
        argument = pending.pop()
        if not (argument.startswith("@") and os.path.isfile(argument[1:])):
            found.append(argument)
        elif (left := left - 1) < 0:
            raise UsageError(
                f"'{argument}' is one file of arguments too many; does it name itself?"
            )
        else:
            pending += list(_split(files.decode(files.read_given(argument[1:]))))[::-1]
    return found


def _split(text: str) -> Iterator[str]:
    """Quotes group, and a backslash takes the next character as it is, also inside them."""

    def unquoted(found: re.Match[str]) -> str:
        return found[1] or re.sub(r"(?s)\\(.)", r"\1", found[2] or found[3] or "")

    return (_QUOTING.sub(unquoted, argument) for argument in _ARGUMENT.findall(text))
