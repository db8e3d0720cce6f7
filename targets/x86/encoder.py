"""Encodes instructions that are no direct branches, each distinct text once.

Asking for one instruction takes about as long as asking for a thousand. So callers say what they
will `want`, `send` it off, get on with other work, and then look the answers up.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

from spanfit.model import limits
from spanfit.model.classes import NamedTuple
from spanfit.targets.x86 import backends, batch, iced, quirks
from spanfit.targets.x86.backends import Backend, Reply
from spanfit.targets.x86.batch import Hole, Mode

_RETRY_BATCH = 256


class Encoding(NamedTuple):
    """An instruction of which there is more to say than its bytes."""

    code: bytes = b""
    holes: Sequence[Hole] = ()
    warning: str = ""
    error: str = ""


class Encoder:
    def __init__(self, level: str | None = None) -> None:
        """`level` is that of `-O`, which asks for shorter encodings that do the same."""
        self._level = {"0": None, "3": "2", "z": "s"}.get(level or "0", level)
        self.known: dict[Mode, dict[str, bytes | Encoding]] = defaultdict(dict)
        self.wanted: dict[Mode, dict[str, None]] = defaultdict(dict)
        self._backend: Backend | None = None
        self._sent: tuple[Mode, list[str]] | None = None
        self._refused = 0

    def warm_up(self) -> Backend:
        if self._backend is None:
            self._backend = backends.acquire()
        return self._backend

    def send(self) -> None:
        """Start on one mode's wanted instructions, and do not wait for them."""
        while self.wanted and self._sent is None:
            mode, wanted = self.wanted.popitem()
            known = self.known[mode]
            if texts := [text for text in wanted if text not in known]:
                self.warm_up().send(batch.source(mode, texts), mode.elf_class)
                self._sent = mode, texts

    def receive(self) -> None:
        """Learn what has been sent, if anything has."""
        if self._sent:
            (mode, texts), self._sent = self._sent, None
            self._settle(mode, texts, self.warm_up().receive())

    def wait(self) -> None:
        """Learn all that is wanted. After very many errors, the rest may stay unknown."""
        self.send()
        while self._sent:
            self.receive()
            self.send()

    def encode(self, mode: Mode, text: str) -> bytes | Encoding:
        """One instruction, now."""
        self.wait()
        if text not in self.known[mode]:
            self._settle(mode, [text], self._ask(mode, [text]))
        return self.known[mode][text]

    def close(self) -> None:
        """Give the backend back. What is known stays."""
        if self._backend:
            self._backend.release()
        self._backend = self._sent = None

    def _ask(self, mode: Mode, texts: list[str]) -> Reply:
        backend = self.warm_up()
        backend.send(batch.source(mode, texts), mode.elf_class)
        return backend.receive()

    def _settle(self, mode: Mode, texts: list[str], reply: Reply) -> None:
        """One bad instruction spoils a batch, so the others are sent again without it."""
        pending = self._learn(mode, texts, reply)[::-1]
        # Ends: a batch is replaced only by smaller ones.
        while pending and self._refused <= limits.ERRORS:
            texts = pending.pop()
            pending += self._learn(mode, texts, self._ask(mode, texts))[::-1]

    def _learn(self, mode: Mode, texts: list[str], reply: Reply) -> list[list[str]]:
        """Record what a reply says, and return the batches that are still to be tried."""
        if reply.elf and self._accept(mode, texts, reply.elf):
            return []
        errors = {i: text for i, text in batch.errors(reply.messages).items() if i < len(texts)}
        if not errors and len(texts) > 1:
            return [texts[: len(texts) // 2], texts[len(texts) // 2 :]]
        errors = errors or {0: "this instruction cannot be encoded with these operands"}
        for index, message in errors.items():
            self.known[mode][texts[index]] = self._second_try(mode, texts[index], message)
        last = max(errors)
        before = [text for index, text in enumerate(texts[:last]) if index not in errors]
        after = (texts[i : i + _RETRY_BATCH] for i in range(last + 1, len(texts), _RETRY_BATCH))
        return [each for each in (before, *after) if each]

    def _accept(self, mode: Mode, texts: list[str], elf: bytes) -> bool:
        try:
            codes, holes = batch.read(elf, mode)
        except (KeyError, ValueError):
            return False
        if len(codes) != len(texts):
            return False
        known = self.known[mode]
        known.update(zip(texts, codes))
        for index, found in holes.items():
            found = [quirks.relaxable(codes[index], hole) for hole in found]
            known[texts[index]] = Encoding(*quirks.shorten(codes[index], found))
        for index, error in quirks.truncated(mode, texts, codes):
            known[texts[index]] = Encoding(error=error)
        for text in texts if self._level else ():
            # These name their encoding.
            if not text.startswith(("{", "movabs")):
                known[text] = self._shortened(mode, known[text])
        return True

    def _shortened(self, mode: Mode, found: bytes | Encoding) -> bytes | Encoding:
        iced.require("finding shorter encodings for -O")
        from spanfit.targets.x86.shortening import shorten

        assert self._level
        if isinstance(found, bytes):
            return shorten(found, mode.bits, self._level) or found
        code, holes = found.code, found.holes
        if len(holes) != 1 or holes[0].offset + holes[0].field.size != len(code):
            return found
        new = None if holes[0].field.linked else shorten(code, mode.bits, self._level, True)
        hole = holes[0]._replace(offset=len(new or code) - holes[0].field.size)
        return found._replace(code=new or code, holes=[hole])

    def _second_try(self, mode: Mode, text: str, message: str) -> bytes | Encoding:
        """GNU as takes some spellings that LLVM refuses."""
        for other, warning in quirks.respellings(mode, text, message):
            reply = self._ask(mode, [other])
            if reply.elf and self._accept(mode, [other], reply.elf):
                found = self.known[mode][other]
                if isinstance(found, bytes):
                    return Encoding(found, warning=warning) if warning else found
                return found._replace(warning=warning)
        self._refused += 1
        return Encoding(error=quirks.explain(mode, text, message))
