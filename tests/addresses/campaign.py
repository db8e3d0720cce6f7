"""Checks many random programs that compute code addresses.

    python -m tests.addresses.campaign --count 20000 --seed 1

Program n has the seed SEED + n, so `--count 1` with that seed writes it again. Any flag that is not
listed here goes to the spanfit command that chooses the final branches.

"bytes saved" adds up what the right programs lost against their references. A program that grew, as
under the strategy `long`, counts as 0.
"""

import argparse
import random
import shutil
import sys
import tempfile
import time
from collections import Counter, defaultdict
from pathlib import Path

# Outside pytest, nothing else puts the tests' own packages on the path.
sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from addresses import cases, checking

_BATCH = 100
_COLUMNS = ["programs", "same", "shrank", "bytes saved", "generic table", "refused", "different"]
_COLUMNS += ["bad reference"]


def _parser():
    parser = argparse.ArgumentParser(
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("--count", type=int, default=1000)
    add("--seed", type=int, default=random.randrange(10**9))
    add("--family", choices=cases.FAMILIES, help="write only programs of this kind")
    add("--keep-sizes", action="store_true", help="check the generator: tell spanfit each size")
    add("--faults", type=Path, default="build/addresses", help="where the files of each fault go")
    return parser


def _verdicts(arguments, flags):
    """The folder of a verdict lasts until the next one is asked for."""
    seeds = range(arguments.seed, arguments.seed + arguments.count)
    for start in range(0, len(seeds), _BATCH):
        batch = {
            seed: cases.generate(seed, arguments.family, arguments.keep_sizes)
            for seed in seeds[start : start + _BATCH]
        }
        for case in batch.values():
            case.add_flags(*flags)
        with tempfile.TemporaryDirectory() as scratch:
            yield from checking.check(batch, scratch)


def main(argv=None):
    arguments, flags = _parser().parse_known_args(argv)
    print(f"seed {arguments.seed}, {arguments.count:,} programs", *flags, flush=True)
    started, counts, faults = time.monotonic(), defaultdict(Counter), 0
    uses, failures = Counter(), Counter()
    for done, verdict in enumerate(_verdicts(arguments, flags), 1):
        for row in (verdict.case.family, "all"):
            counts[row].update(["programs", verdict.kind, *["shrank"] * (verdict.saved > 0)])
            counts[row]["bytes saved"] += max(verdict.saved, 0)
        uses.update(idioms := {(verdict.case.family, each) for each in verdict.case.idioms})
        if verdict.is_fault:
            faults += 1
            failures.update(idioms)
            kept = arguments.faults / verdict.folder.name
            shutil.copytree(verdict.folder, kept, dirs_exist_ok=True)
            (kept / "verdict.txt").write_text(f"{verdict}\n")
            print(verdict, flush=True)
        if done % 1000 == 0:
            print(f"{done:,} done, {faults:,} faults", file=sys.stderr)
    for idiom in sorted(failures, key=lambda each: -failures[each] / uses[each])[:20]:
        print(f"{' '.join(idiom):45}{failures[idiom]:6,} faults in {uses[idiom]:,} programs")
    print(" " * 6, *(f"{column:>13}" for column in _COLUMNS))
    for row in [*cases.FAMILIES, "all"]:
        print(f"{row:6}", *(f"{counts[row][column]:13,}" for column in _COLUMNS))
    print(f"seed {arguments.seed}: {faults:,} faults in {time.monotonic() - started:.0f} s")
    if faults:
        print(f"their files are in {arguments.faults}")
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
