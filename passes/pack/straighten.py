"""A part of the pass "thread": a jump goes if the code that it leads to can be moved behind it.

    cjne a,#1,b; jmp a; b: x; ret; a: y; ret    becomes    cjne a,#1,b; a: y; ret; b: x; ret

A *chain* is code that nothing runs into, as far as it runs on. Either the chain at the jump's
target moves, or the one that ends in the jump. They have to be near each other, so the branches
that a move could make longer are among a bounded number of nodes.
"""

from __future__ import annotations

import math

from spanfit.passes.pack.code import SHORT_REACH, Code, Kind, Node, neighbours

_FARTHEST = 1024
_SAFE_REACH = 96
"""A branch that cannot grow stays well within its reach, since all sizes are estimates."""


def straighten(code: Code, jump: Node) -> bool:
    goal = jump.target
    if goal is None or goal.before.passes or goal.is_jump or jump.is_entered:
        return False
    if abs(goal.address - jump.address) > _FARTHEST:
        return False
    own, other = _chain(jump, is_forward=False)[::-1], _chain(goal, is_forward=True)
    if not own or not other or other[-1] is jump:
        return False
    stretch = _stretch(code, own, other)
    if not stretch:
        return False
    chains = {*own, *other}
    rest = [node for node in stretch if node not in chains]
    joined = own[:-1] + other
    options = ((_growth(code, stretch, it, jump), it) for it in (joined + rest, rest + joined))
    growth, order = min(options, key=lambda option: option[0])
    if growth >= jump.size:
        return False
    code.remove(jump, goal)
    code.rearrange([node for node in stretch if node is not jump], order, stretch[0].address)
    return True


def _chain(node: Node, is_forward: bool) -> list[Node]:
    """From one end to the other. It is empty if the chain is long, or is tied to its place."""
    chain = [node]
    while (node if is_forward else node.before).passes:
        node = node.after if is_forward else node.before
        if node.kind is Kind.EDGE or abs(node.address - chain[0].address) > _FARTHEST:
            return []
        chain.append(node)
    return chain


def _stretch(code: Code, one: list[Node], other: list[Node]) -> list[Node]:
    """Both chains and all between them. It is empty if any of that has to stay in its place."""
    if other[0].address < one[0].address:
        one, other = other, one
    stretch = [one[0]]
    while stretch[-1] is not other[-1]:
        node = stretch[-1].after
        if node.kind in (Kind.EDGE, Kind.ALIGNMENT) or not code.describing.isdisjoint(node.labels):
            return []
        stretch.append(node)
    return stretch if code.describing.isdisjoint(one[0].labels) else []


def _growth(code: Code, stretch: list[Node], order: list[Node], jump: Node) -> float:
    """By how many bytes the other branches grow, if the stretch takes a new order."""
    moved, address = {}, stretch[0].address
    for node in order:
        moved[node], address = address, address + node.size
    assert jump.target is not None
    moved[jump] = moved[jump.target]
    growth = 0.0
    before, after = (
        neighbours(stretch[0], is_forward=False),
        neighbours(stretch[-1], is_forward=True),
    )
    for source in (*before, *order, *after):
        start = moved.get(source, source.address)
        if source.branch and (goal := source.target):
            end = moved.get(goal, goal.address)
            if end - start != goal.address - source.address:
                growth += code.cost_between(source.branch, start, end)
                growth -= code.cost_now(source)
        for goal in source.close:
            old = _gap(source, source.address, goal.address)
            new = _gap(source, start, moved.get(goal, goal.address))
            if old <= SHORT_REACH and new > max(old, _SAFE_REACH - source.size):
                return math.inf
    return growth


def _gap(source: Node, start: int, goal: int) -> int:
    return max(start - goal, goal - start - source.size)
