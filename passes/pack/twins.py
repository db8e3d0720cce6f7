"""Finds the nodes that are twins: from each, the same instructions run, whichever way it goes.

This is how a linker folds identical functions, applied to single instructions. At first all nodes
with one key are taken to be twins. A class is then split wherever its members go on to nodes of
different classes, until none can be. Starting with too many twins is what lets loops match.

Only the nodes before one that has changed its class are looked at again, and the largest part of
a class keeps its number, so a node changes class only a logarithmic number of times.
"""

from __future__ import annotations

from collections.abc import Hashable

from spanfit.passes.pack.code import Code, Node, destination

_HOPS = 16


def classes(code: Code) -> dict[Node, int]:
    """The class of each node that has a twin. A jump does nothing, and is in none."""
    numbers: dict[Hashable, int] = {}
    class_of: dict[Node, int] = {}
    members: dict[int, dict[Node, None]] = {}
    for node in code:
        is_comparable = node.is_free and not node.is_jump
        key = (node.key, node.group, node.region) if is_comparable else node
        class_of[node] = numbers.setdefault(key, len(numbers))
        members.setdefault(class_of[node], {})[node] = None

    successors: dict[Node, list[Node]] = {}
    predecessors: dict[Node, list[Node]] = {}
    for node in (node for node, number in class_of.items() if len(members[number]) > 1):
        ways = (node.after if node.passes else None, node.target)
        successors[node] = [destination(each, _HOPS) for each in ways if each]
        for each in successors[node]:
            predecessors.setdefault(each, []).append(node)

    doubtful = dict.fromkeys(successors)
    # Ends: each round but the last splits a class.
    while doubtful:
        parts: dict[int, dict[Hashable, list[Node]]] = {}
        for node in doubtful:
            if len(members[class_of[node]]) > 1:
                signature = tuple([class_of[each] for each in successors[node]])
                parts.setdefault(class_of[node], {}).setdefault(signature, []).append(node)
        moved = [
            node
            for number, its in parts.items()
            for node in _split(members, number, list(its.values()), class_of)
        ]
        doubtful = dict.fromkeys(each for node in moved for each in predecessors.get(node, ()))
    return {node: number for node, number in class_of.items() if len(members[number]) > 1}


def _split(
    members: dict[int, dict[Node, None]],
    number: int,
    parts: list[list[Node]],
    class_of: dict[Node, int],
) -> list[Node]:
    """The members that are in none of the `parts` form one more. Return those that move."""
    own, largest = members[number], max(parts, key=len)
    if len(own) - sum(map(len, parts)) < len(largest):
        looked_at = {node for part in parts for node in part}
        rest = [node for node in own if node not in looked_at]
        parts = [part for part in (*parts, rest) if part and part is not largest]
    for part in parts:
        fresh = len(members)
        members[fresh] = dict.fromkeys(part)
        for node in part:
            class_of[node] = fresh
            del own[node]
    return [node for part in parts for node in part]
