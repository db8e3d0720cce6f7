"""Checks many random programs against NASM.

    python -m tests.nasm.campaign --count 2000 --seed 1

Program n has the seed SEED + n. It is a fault if spanfit's code is larger, or if NASM gives other
bytes once it is told the size that spanfit chose for each jump.
"""

import argparse
import contextlib
import random
import shutil
import sys
import tempfile
from pathlib import Path

# Outside pytest, nothing else puts the tests' own packages on the path.
sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from nasm import programs


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--count", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=random.randrange(10**9))
    parser.add_argument("--faults", type=Path, default="build/nasm", help="where their files go")
    arguments = parser.parse_args()
    faults, smaller, kept = 0, 0, arguments.faults.resolve()
    for seed in range(arguments.seed, arguments.seed + arguments.count):
        with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
            try:
                smaller += programs.check(*programs.generate(seed)) > 0
            except AssertionError as fault:
                faults += 1
                shutil.copytree(".", kept / str(seed), dirs_exist_ok=True)
                print(f"{seed}: {str(fault) or 'it differs'}", flush=True)
    print(f"{arguments.count:,} programs: {smaller:,} smaller than from NASM, {faults:,} faults")
    return int(faults > 0)


if __name__ == "__main__":
    sys.exit(main())
