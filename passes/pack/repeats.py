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
    suffixes = sorted((tokens[p : min(stop, p + longest)], p) for p, stop in enumerate(stops))
    starts = [position for _, position in suffixes]
    open_runs = [(0, 0)]
    for rank in range(1, len(suffixes) + 1):
        shared = _shared(suffixes[rank - 1][0], suffixes[rank][0]) if rank < len(suffixes) else 0
        first = rank - 1
        while shared < open_runs[-1][0]:
            length, first = open_runs.pop()
            yield length, sorted(starts[first:rank])
        if shared > open_runs[-1][0]:
            open_runs.append((shared, first))


def _shared(one: list[int], other: list[int]) -> int:
    """They are in order, so if `one` is no prefix of `other` they differ within both."""
    for length, (token, its) in enumerate(zip(one, other)):
        if token != its:
            return length
    return len(one)
