"""What the pass before has learnt of the operands whose values come later in the source.

NASM gives an operand the shortest field that holds its value, even if that is defined further on.
So the source is read until each such operand has had the field that it turns out to need.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable

from spanfit.model.classes import NamedTuple
from spanfit.model.diagnostics import BadInput, Where
from spanfit.model.evaluate import Evaluator
from spanfit.model.expr import Symbol, Value, signed
from spanfit.model.stream import Start, Unit
from spanfit.targets.x86.folding import Folder
from spanfit.targets.x86.nasm.relaxation import hold_jumps

_BYTE, _DOUBLEWORD, _ANY = 2, 1 << 30, 1 << 40
_MOST_CHANGES = 3
"""A count that feeds on its own code could double the program in each pass."""
_NOW = ""
"""In a key, it stands for the text of any expression that was needed at once."""


class Estimate(NamedTuple):
    number: int
    is_exact: bool
    """If not, the value depends on layout, and `number` only needs a field of the same width."""
    changes: int = 0
    """For a number that was needed at once, how many passes have found another."""


class Estimates:
    def __init__(self, known: dict[Hashable, Estimate] | None) -> None:
        """With None for what is `known`, there will be no other pass."""
        self.known, self._is_last = known or {}, known is None
        self._asked: dict[Hashable, tuple[Value, Where]] = {}
        self._counts: Counter[str] = Counter()

    def of(self, text: str, is_relative: bool, value: Value, where: Where) -> Estimate | None:
        """An expression that `is_relative` means something else each time that it is used."""
        key: Hashable = text
        if is_relative:
            self._counts[text] += 1
            key = text, self._counts[text]
        if not (isinstance(value, Symbol) and value.section):
            self._asked[key] = value, where
        return self.known.get(key)

    def counted(self, value: Value, where: Where) -> int | None:
        """The value in NASM's own layout, for a line that needs a number at once.

        Until a pass has shown it, the jumps count as nothing. None if it is an address.
        """
        if not isinstance(rough := _by_section()(value), int) or self._is_last:
            return None
        return self._ask_now(value, where, rough).number

    def ahead(self, value: Value, where: Where) -> int | None:
        """The value of names that come later, which is 0 at first. None if it does not settle."""
        if self._is_last:
            return None
        found = self._ask_now(value, where, 0)
        return found.number if found.changes <= _MOST_CHANGES else None

    def _ask_now(self, value: Value, where: Where, rough: int) -> Estimate:
        self._counts[_NOW] += 1
        key = _NOW, self._counts[_NOW]
        self._asked[key] = value, where
        return self.known.get(key) or Estimate(rough, True)

    def learnt(self, unit: Unit, folder: Folder, may_narrow: bool) -> dict[Hashable, Estimate]:
        """What this pass has shown. Without `may_narrow`, no field gets shorter than it was."""
        found: dict[Hashable, Estimate] = {}
        by_section = _by_section()
        counted: Evaluator | None = None
        for key, (value, where) in self._asked.items():
            try:
                if not isinstance(by_section(value), int):
                    continue
                number, is_exact = folder.fold(value, where), True
                if not isinstance(number, int):
                    counted = counted or _counted(unit)
                    number, is_exact = counted(value), False  # type: ignore[assignment]
            except BadInput:
                continue  # The passes report it.
            assert isinstance(number, int)
            new, old = Estimate(number, True), self.known.get(key)
            is_needed_whole = isinstance(key, tuple) and key[0] == _NOW
            if is_needed_whole and old:
                changes = min(old.changes + (number != old.number), _MOST_CHANGES + 1)
                new = new._replace(changes=changes)
            elif not is_needed_whole and (not is_exact or (not may_narrow and new != old)):
                least = 0 if may_narrow else _representative(old.number) if old else _ANY
                new = Estimate(max(_representative(number), least), False)
            found[key] = new
        return found


def is_constant(value: Value) -> bool:
    """Whether it is a number wherever the sections go."""
    return isinstance(_by_section()(value), int)


def _representative(number: int) -> int:
    number = signed(number, 64)
    return _BYTE if -128 <= number < 128 else _DOUBLEWORD if 0 <= number < 1 << 32 else _ANY


def _by_section() -> Evaluator:
    return Evaluator(lambda label: (label.section, label.offset + label.index))


def _counted(unit: Unit) -> Evaluator:
    from spanfit.passes.analysis.counted import CountedLayout

    hold_jumps(unit)
    layout = CountedLayout([Start(section, 0, floating=True) for section in unit.sections])
    return Evaluator(lambda label: (label.section, layout.address(label)))
