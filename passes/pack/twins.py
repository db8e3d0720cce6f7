"""Finds the nodes that are twins: from each, the same instructions run, whichever way it goes.

This is how a linker folds identical functions, applied to single instructions. At first all nodes
with one key are taken to be twins. A class is then split wherever its members go on to nodes of
different classes, until none can be. Starting with too many twins is what lets loops match.

Only the nodes before one that has changed its class are looked at again, and the largest part of
a class keeps its number, so a node changes class only a logarithmic number of times.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable

from spanfit.passes.pack.code import FREE, Code, Node, destination

_HOPS = 16


def classes(code: Code) -> dict[Node, int]:
    """The class of each node that has a twin. A jump does nothing, and is in none."""
    alike: defaultdict[Hashable, list[Node]] = defaultdict(list)
    nodes = [it for it in code if it.kind in FREE and not (it.target and it.flow == "jump")]
    for node in nodes:
        alike[node.key, node.group, node.region].append(node)
    members = [dict.fromkeys(each) for each in alike.values() if len(each) > 1]
    class_of = {node: number for number, own in enumerate(members) for node in own}

    successors: dict[Node, tuple[Node | None, Node | None]] = {}
    predecessors: defaultdict[Node, list[Node]] = defaultdict(list)
    doubtful = list(filter(class_of.__contains__, nodes))
    for node in doubtful:
        onward, away = node.after if node.passes else None, node.target
        if onward:
            onward = destination(onward, _HOPS) if onward.target else onward
            predecessors[onward].append(node)
        if away:
            away = destination(away, _HOPS)
            predecessors[away].append(node)
        successors[node] = onward, away

    known: Callable[..., Hashable] = class_of.get  # A node with no twin stands for itself.
    # Ends: each round but the last splits a class.
    while doubtful:
        parts: defaultdict[int, dict[Hashable, list[Node]]] = defaultdict(dict)
        for node in doubtful:
            if len(members[number := class_of[node]]) > 1:
                onward, away = successors[node]
                signature = known(onward, onward), known(away, away)
                parts[number].setdefault(signature, []).append(node)
        moved = [
            node
            for number, its in parts.items()
            for node in _split(members, number, list(its.values()), class_of)
        ]
        doubtful = list({each: None for node in moved for each in predecessors.get(node, ())})
    twins = filter(class_of.__contains__, nodes)
    return {node: class_of[node] for node in twins if len(members[class_of[node]]) > 1}


def _split(
    members: list[dict[Node, None]],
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
        members.append(dict.fromkeys(part))
        for node in part:
            class_of[node] = fresh
            del own[node]
    return [node for part in parts for node in part]
