"""Checks many random shapes of operands against GNU as, in both syntaxes and in every mode.

    python -m tests.x86.shapes.campaign --count 50000 --seed 1

No shape is counted twice. It is a fault if both assemblers accept a line and give it different
meanings, or if spanfit accepts a line that GNU as refuses.
"""

import argparse
import itertools
import random
import sys
import tempfile
import time
from collections import Counter, defaultdict
from pathlib import Path

# Outside pytest, nothing else puts the tests' own packages on the path.
sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

from x86.shapes import comparison, generator

_BATCH = 500


def _parser():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--count", type=int, default=5000)
    add("--seed", type=int, default=random.randrange(10**9))
    add("--refusals", action="store_true", help="also list the lines that only GNU as accepts")
    return parser


def verdicts(count, seed, batch=_BATCH):
    """Each with its dialect."""
    seen = set()
    with tempfile.TemporaryDirectory() as folder:
        for number, start in enumerate(range(0, count, batch)):
            dialect = generator.dialect(number)
            write = generator.Generator(dialect, f"{seed}/{number}").instruction
            fresh = (line for line in iter(write, None) if line not in seen and not seen.add(line))
            lines = list(itertools.islice(fresh, min(batch, count - start)))
            for verdict in comparison.compare(dialect, lines, folder):
                yield dialect, verdict


def main(argv=None):
    arguments = _parser().parse_args(argv)
    print(f"seed {arguments.seed}, {arguments.count:,} shapes", flush=True)
    started, counts = time.monotonic(), defaultdict(Counter)
    listed = (*comparison.FAULTS, *["only GNU accepts"] * arguments.refusals)
    for dialect, verdict in verdicts(arguments.count, arguments.seed):
        for row in (f"{'Intel' if dialect.intel else 'AT&T'} {dialect.bits}", "all"):
            counts[row][verdict.kind] += 1
        if verdict.kind in listed:
            kind, line, gnu, ours = verdict
            print(kind, dialect.directives, line, f"GNU: {gnu}", f"spanfit: {ours}", sep=" | ")
    print(" " * 8, *(f"{column:>17}" for column in comparison.KINDS))
    for row in sorted(counts):
        print(f"{row:8}", *(f"{counts[row][column]:17,}" for column in comparison.KINDS))
    faults = sum(counts["all"][kind] for kind in comparison.FAULTS)
    print(f"seed {arguments.seed}: {faults:,} faults in {time.monotonic() - started:.0f} s")
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
