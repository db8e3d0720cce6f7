"""Symbol resolution: from one unit for each module to one unit for the program.

Each global name gets one symbol. A strong definition beats a common symbol, which beats a weak
definition, which beats a mere use; among equals the first wins. Every expression is then
rewritten to name the winners, so the passes see a program that was never in pieces.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from enum import IntEnum
from functools import partial

from spanfit.linker_stub import comdat
from spanfit.model import editor
from spanfit.model.diagnostics import BadInput, Where
from spanfit.model.evaluate import Evaluator, Result, Stuck, Sum
from spanfit.model.expr import Symbol, Value, substitute, symbols_in
from spanfit.model.stream import Section, Unit

_FROM_WIDEST = ("default", "protected", "hidden", "internal")


class _Claim(IntEnum):
    USE = 0
    WEAK = 1
    COMMON = 2
    STRONG = 3


def merge(modules: Sequence[Unit]) -> Unit:
    """The modules share their diagnostics, and are used up. Sections stay apart, in order.

    Duplicate definitions are reported here. The pass "labels" reports undefined names.
    """
    program = Unit(modules[0].target, modules[0].diagnostics)
    program.linked, program.any_case = True, any(each.any_case for each in modules)
    dropped = comdat.duplicates(modules)
    program.sections = [s for each in modules for s in each.sections if s not in dropped]
    program.checks = [check for each in modules for check in each.checks]
    program.exports = [(s, at) for each in modules for s, at in each.exports if not s.defined]
    program.has_source = any(each.has_source for each in modules)
    program.switches_modes = any(each.switches_modes for each in modules)
    program.compiled = [lines for each in modules for lines in each.compiled]
    program.decoded = [lines for each in modules for lines in each.decoded]
    program.rigid = {where: why for each in modules for where, why in each.rigid.items()}
    program.declared = [constraint for each in modules for constraint in each.declared]
    program.cost_labels = _cost_labels(modules, dropped)

    winners = _resolve(program, modules, dropped)
    program.symbols += [
        symbol
        for each in modules
        for symbol in each.symbols
        if symbol not in winners and symbol.section not in dropped
    ]
    for symbol in program.symbols:
        if symbol.name and symbol.defined:
            program.names.setdefault(symbol.name, symbol)
    for section in program.sections:
        if dropped:
            editor.retire_frames(section, partial(comdat.is_dropped, dropped))
    _Rewriter(program, winners, dropped).rewrite()
    return program


def _cost_labels(modules: Sequence[Unit], dropped: Collection[Section]) -> dict[str, Symbol]:
    """A name that an earlier module has taken gets its module's number, as in "loop#2"."""
    labels: dict[str, Symbol] = {}
    for number, module in enumerate(modules, 1):
        for name, label in module.cost_labels.items():
            while name in labels:
                name += f"#{number}"
            if label.section not in dropped:
                labels[name] = label
    return labels


def _claim(symbol: Symbol, dropped: Collection[Section]) -> _Claim:
    if symbol.defined and symbol.section not in dropped:
        return _Claim.STRONG if symbol.binding == "global" else _Claim.WEAK
    return _Claim.COMMON if symbol.link().common else _Claim.USE


def _resolve(
    program: Unit, modules: Sequence[Unit], dropped: Collection[Section]
) -> dict[Symbol, Symbol]:
    """Fill `program.names`, and return the winner for each symbol that lost."""
    rivals: dict[str, list[Symbol]] = {}
    any_case = set()
    for module in modules:
        for symbol in module.symbols:
            if symbol.binding != "local":
                rivals.setdefault(symbol.name, []).append(symbol)
                if module.any_case:
                    any_case.add(symbol.name)
    if any_case:
        _ignore_case(rivals, any_case)
    winners = {}
    for name, symbols in rivals.items():
        winner = program.names[name] = _choose(program, symbols, dropped)
        winners.update({loser: winner for loser in symbols if loser is not winner})
    return winners


def _ignore_case(rivals: dict[str, list[Symbol]], any_case: set[str]) -> None:
    """Match a name that nothing defines to the one definition that differs only in case."""
    spellings: dict[str, list[str]] = {}
    for name, symbols in rivals.items():
        if any(symbol.defined for symbol in symbols):
            spellings.setdefault(name.upper(), []).append(name)
    for name in list(rivals):
        alike = spellings.get(name.upper(), [])
        if len(alike) == 1 and alike != [name] and any_case & {name, alike[0]}:
            rivals[alike[0]] += rivals.pop(name)


def _choose(program: Unit, symbols: list[Symbol], dropped: Collection[Section]) -> Symbol:
    best = max(_claim(symbol, dropped) for symbol in symbols)
    winner, *others = equals = [each for each in symbols if _claim(each, dropped) == best]
    if best == _Claim.STRONG:
        for other in others:
            # Like ld, let two modules agree on a number: they share a file of constants.
            if not (isinstance(other.value, int) and other.value == winner.value):
                note = (winner.where, "the first definition is here")
                message = f"'{other.name}' is already defined"
                program.diagnostics.error(other.where, message, other.name, [note])
    elif best == _Claim.COMMON:
        sizes = (each.link().size for each in equals)
        winner.link().size = max((size for size in sizes if isinstance(size, int)), default=0)
        winner.link().common = max(each.link().common for each in equals)
    elif best == _Claim.USE:
        if winner.defined:
            winner = Symbol(winner.name)
            program.symbols.append(winner)
        weak = all(each.binding == "weak" for each in symbols)
        winner.link().binding = "weak" if weak else "global"
    visibilities = (each.link().visibility for each in symbols)
    winner.link().visibility = max(visibilities, key=_FROM_WIDEST.index)
    return winner


class _Rewriter:
    def __init__(
        self, program: Unit, winners: dict[Symbol, Symbol], dropped: Collection[Section]
    ) -> None:
        self._program, self._winners, self._dropped = program, winners, dropped
        # Only which labels cancel out matters here, and not by how much.
        self._by_section = Evaluator(lambda label: (label.section, label.offset + label.index))

    def rewrite(self) -> None:
        program, value = self._program, self._value
        for section in program.sections:
            editor.retarget(section, partial(value, strict=not section.describes_code))
        program.checks = [
            check._replace(value=value(check.value, check.where, False))
            for check in program.checks
            if not any(each.section in self._dropped for each in symbols_in(check.value))
        ]
        for symbol in program.symbols:
            if symbol.value is not None:
                symbol.value = substitute(symbol.value, self._own)

    def _value(self, value: Value, where: Where, strict: bool) -> Value:
        winners, dropped = self._winners, self._dropped
        changed = [each for each in symbols_in(value) if each in winners or each.section in dropped]
        if not changed:
            return value
        if not any(each.section for each in changed):
            return substitute(value, lambda symbol: winners.get(symbol, symbol))
        # In `end - f`, a weak `f` is this module's own, as it was to the assembler.
        try:
            addressed = set(_labels(self._by_section(value)))
        except BadInput:
            addressed = set()
        lost = (
            s for s in changed if s.section in dropped and not (s in addressed and s in winners)
        )
        if not strict and any(lost):
            return 0  # As a whole: what is left of `.LVL5-1-.LFB3` could be negative.
        for label in changed:
            if strict and label in addressed and label not in winners and label.section:
                self._program.diagnostics.error(
                    where,
                    f"this refers to '{label.name or label.section.name}' in the group "
                    f"'{comdat.signature(label.section)}', "
                    "and another module's copy of that group is linked",
                )
        return substitute(
            value, lambda s: winners[s] if s in addressed and s in winners else self._own(s)
        )

    def _own(self, symbol: Symbol) -> Value:
        """What a symbol stands for where a module's own definition counts."""
        if symbol.section is None:
            return self._winners.get(symbol, symbol)
        return 0 if symbol.section in self._dropped else symbol


def _labels(result: Result) -> Iterator[Symbol]:
    if isinstance(result, Sum):
        yield from result.terms
    elif isinstance(result, Stuck):
        yield from _labels(result.left)
        yield from _labels(result.right)
