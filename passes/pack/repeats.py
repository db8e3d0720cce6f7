"""Finds the runs that occur more than once in a row of tokens, with a suffix array.

Sorting the suffixes brings together those that start alike. Each stretch of the array in which
neighbours share at least n tokens is then one run of length n, with all of its occurrences.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence


def repeats(
    tokens: list[int], stops: Sequence[int], longest: int
) -> Iterator[tuple[int, list[int]]]:
    """The length of each run and its starts, in ascending order.

    A run from position `p` ends by `stops[p]`. One that is always followed by the same token is
    left out, as the longer run has it.
    """
    suffixes = [
        tokens[p : stop if stop < p + longest else p + longest] for p, stop in enumerate(stops)
    ]
    starts = sorted(range(len(suffixes)), key=suffixes.__getitem__)
    ordered = [suffixes[position] for position in starts]
    open_runs = [(0, 0)]
    for rank, shared in enumerate(map(_shared, ordered, [*ordered[1:], []]), 1):
        first = rank - 1
        while shared < open_runs[-1][0]:
            length, first = open_runs.pop()
            yield length, sorted(starts[first:rank])
        if shared > open_runs[-1][0]:
            open_runs.append((shared, first))


def _shared(one: list[int], other: list[int]) -> int:
    if one == other:
        return len(one)
    length = 0
    for token in other:
        if length == len(one) or token != one[length]:
            break
        length += 1
    return length
