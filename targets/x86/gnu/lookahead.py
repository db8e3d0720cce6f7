"""Keeps the encoder ahead of the reader. Nothing here can change the result, only the time.

The encoder is quick only in batches, so it has to hear of instructions before they are reached.
For a compiler's output a *preview* of the distinct lines finds them all, and the encoder works on
the plain ones while the others are parsed. What macros and constants hide from the preview is
found by a *rehearsal*: the whole source is read into a unit that is thrown away.
"""

from __future__ import annotations

import sys
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress
from itertools import filterfalse, islice
from operator import itemgetter

from spanfit.model.diagnostics import BadInput, Error
from spanfit.model.patterns import regex
from spanfit.targets.x86.batch import Mode
from spanfit.targets.x86.encoder import Encoder, Encoding
from spanfit.targets.x86.gnu import spelling
from spanfit.targets.x86.gnu.actions import Action

MODE_DIRECTIVES = (
    "code16gcc", "code16", "code32", "code64", "intel_syntax", "att_syntax",
    "allow_index_reg", "disallow_index_reg",
)  # fmt: skip

_MODE_DIRECTIVE = regex(rf"\.({'|'.join(MODE_DIRECTIVES)})\b[ \t]*(\w*)")
_HIDES_LINES = regex(r"\.(?<![\w.]\.)(?:macro|irp|if|include)").search
_MAY_NEED_THE_ENCODER = regex(
    r"\n(?!(?:[\w.$]++:|[ \t]*+j[a-z]++[ \t]++[.A-Z][\w.$]*+|\t\.[^;:\n]*+)\n)([^\n]++)"
).finditer
"""Finds all but the usual labels, jumps and directives, in lines with a newline on either side."""
_BATCH = 2560
"""A larger one only takes more of LLVM's memory."""
_UNKNOWN = b"\x90"
_FIRST_REHEARSAL = 8


def mode_after(mode: Mode, directive: str, operand: str) -> Mode:
    if directive.endswith("syntax"):
        intel, naked = directive == "intel_syntax", operand == "noprefix"
        return mode._replace(intel=intel, naked_registers=naked)
    if directive.endswith("index_reg"):
        return mode._replace(index_registers=directive == "allow_index_reg")
    return mode._replace(bits=int(directive[4:6]), wide_stack=directive.endswith("gcc"))


class Lookahead:
    """`rehearse` reads the whole source once more. A rehearsal's own lookahead has none."""

    def __init__(self, encoder: Encoder, rehearse: Callable[[], None] | None) -> None:
        self._encoder, self._rehearse = encoder, rehearse
        self._misses, self._next_rehearsal = 0, _FIRST_REHEARSAL

    def encode(self, mode: Mode, text: str) -> bytes | Encoding:
        known = self._encoder.known[mode]
        if text in known:
            return known[text]
        if self._rehearse is None:
            self._encoder.wanted[mode][text] = None
            return _UNKNOWN
        self._misses += 1
        if self._misses >= self._next_rehearsal:
            # A later one knows more sizes, and so more of the constants that follow from them.
            self._next_rehearsal *= 16
            try:
                self._rehearse()
            except Error:  # It met a limit, and would only meet it again.
                self._next_rehearsal = sys.maxsize
        return self._encoder.encode(mode, text)

    def preview(
        self,
        mode: Mode,
        lines: list[str],
        distinct: Collection[str],
        actions: Mapping[Mode, dict[str, Action]],
        parse: Callable[[Mode, str], Action],
        guess: Callable[[object], tuple[Mode, str] | None],
    ) -> None:
        """Fill in `actions` for lines that start in `mode`, and have their instructions encoded."""
        encoder, texts = self._encoder, _texts_by_mode(mode, lines, distinct)
        sent: list[tuple[Mode, dict[str, str]]] = []

        def visit(mode: Mode, lines: Iterable[str]) -> None:
            known = actions[mode]
            for line in lines:
                try:
                    action = known[line] = parse(mode, line)
                    argument = action[1]
                    if isinstance(argument, list):  # The statements of one line.
                        visit(mode, argument)
                    elif type(argument) not in (str, tuple) and (wanted := guess(argument)):
                        encoder.wanted[wanted[0]][wanted[1]] = None
                except BadInput:
                    continue  # It is reported when it is reached.

        with suppress(BadInput):  # If there is no encoder, the first instruction says so.
            for each, text in texts.items():
                found = map(itemgetter(1), _MAY_NEED_THE_ENCODER(text))
                # While the encoder works on one batch, the next is found and sorted.
                while batch := list(islice(found, _BATCH)):
                    sent.append((each, plain := _plain(each, batch)))
                    visit(each, filterfalse(plain.__contains__, batch))
                    encoder.receive()
                    encoder.wanted[each.for_encoder].update(dict.fromkeys(plain.values()))
                    encoder.send()
            encoder.wait()
            for each, plain in sent:
                codes = zip(plain, map(encoder.known[each.for_encoder].get, plain.values()))
                actions[each].update({k: code for k, code in codes if isinstance(code, bytes)})


def _joined(lines: Iterable[str]) -> str:
    return "\n".join(["", *lines, ""])


def _plain(mode: Mode, lines: Iterable[str]) -> dict[str, str]:
    """The lines that the encoder can take as they stand, each with its statement."""
    found = list(filter(spelling.is_plain(mode), lines))
    return dict(zip(found, map(str.lstrip, found)))


def _texts_by_mode(mode: Mode, lines: list[str], distinct: Collection[str]) -> dict[Mode, str]:
    """The distinct lines of each mode, or nothing if many may never be read as they stand."""
    text = _joined(distinct)
    if _HIDES_LINES(text):
        return {}
    if not _MODE_DIRECTIVE.search(text):
        return {mode: text}
    switches = set(filter(_MODE_DIRECTIVE.search, distinct))
    by_mode: dict[Mode, dict[str, None]] = defaultdict(dict)
    group = by_mode[mode]
    for line in lines:
        if line in switches:
            for directive, operand in _MODE_DIRECTIVE.findall(line):
                mode = mode_after(mode, directive, operand)
            group = by_mode[mode]
        group[line] = None
    return {each: _joined(group) for each, group in by_mode.items()}
