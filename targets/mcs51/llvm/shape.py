"""What lowering has to know of a function as a whole: its order, its loops and its variables."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

from spanfit.frontends.llvm.ir import Function, Pointer, Value
from spanfit.frontends.llvm.layout import DataLayout
from spanfit.targets.mcs51.llvm.abi import Cell
from spanfit.targets.mcs51.llvm.constants import steps

_LARGEST_VARIABLE = 16
Blocks = Mapping[str, Sequence[Value]]


def postorder(roots: Iterable[str], successors: Callable[[str], Iterable[str]]) -> Iterator[str]:
    """Each name after all that it leads to, except around a cycle."""
    seen: set[str] = set()
    path = [("", iter(roots))]
    while path:
        name = next((each for each in path[-1][1] if each not in seen), None)
        if name is not None:
            seen.add(name)
            path.append((name, iter(successors(name))))
        elif done := path.pop()[0]:
            yield done


def ordered(function: Function) -> Blocks:
    """The blocks that can be reached, definitions before uses, and otherwise as written."""
    blocks = function.blocks
    rank = {name: -index for index, name in enumerate(blocks)}
    names = postorder(
        list(blocks)[:1], lambda name: sorted(blocks[name][-1].labels, key=rank.__getitem__)
    )
    return {name: blocks[name] for name in reversed(list(names))}


def repeated(blocks: Blocks) -> set[str]:
    """All the blocks that may run twice in one call, and perhaps a few more."""
    names = list(blocks)
    place = {name: index for index, name in enumerate(names)}
    found, lowest = set(), len(names)
    for index in reversed(range(len(names))):
        lowest = min([lowest, *map(place.__getitem__, blocks[names[index]][-1].labels)])
        if lowest <= index:
            found.add(names[index])
    return found


def variables(blocks: Blocks, layout: DataLayout) -> dict[Value, list[Cell]]:
    """Give cells to each small alloca that is only loaded and stored, at offsets that are known.

    The result has, for each pointer into one, the cells from there on.
    """
    instructions = [it for block in blocks.values() for it in block]
    cells: dict[Value, list[Cell]] = {}
    owner: dict[Value, Value] = {}
    for it in instructions:
        if it.op == "alloca" and it.inner and it.operands[0].op == "int":
            if (size := layout.size(it.inner) * it.operands[0].number) <= _LARGEST_VARIABLE:
                cells[it], owner[it] = [Cell() for _ in range(size)], it
        elif it.op in ("bitcast", "getelementptr") and (base := it.operands[0]) in cells:
            parts = list(steps(layout, it)) if it.inner else []
            offset = sum(scale for _, scale in parts)
            if all(index is None for index, _ in parts) and offset >= 0:
                cells[it], owner[it] = cells[base][offset:], owner[base]
    escaped = {
        owner[operand]
        for it in instructions
        for position, operand in enumerate(it.operands)
        if operand in cells and it not in cells
        if not _is_plain_access(it, position, len(cells[operand]), layout)
    }
    return {pointer: each for pointer, each in cells.items() if owner[pointer] not in escaped}


def _is_plain_access(it: Value, position: int, room: int, layout: DataLayout) -> bool:
    if it.op == "va_arg" or (it.op == "call" and it.operands[-1].name.startswith("llvm.va_")):
        return layout.size(Pointer()) <= room
    if it.op == "call":
        return it.operands[-1].name.startswith("llvm.lifetime.")
    if (it.op, position) not in (("load", 0), ("store", 1)) or it.is_volatile:
        return False
    return layout.size(it.type if it.op == "load" else it.operands[0].type) <= room
