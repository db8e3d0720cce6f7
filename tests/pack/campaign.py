"""Checks that many random C programs print the same after a relink as they do from sdld's image.

    python -m tests.pack.campaign --count 1000 --seed 1

Program n has the seed SEED + n, so `--count 1` with that seed writes it again. Any flag that is not
listed here goes to `spanfit relink`. With no such flag, it gets --pack.

"different" and "refused" are faults of spanfit's. "bad reference" is a fault of the generator's or
of SDCC's, and fails the campaign only if nothing was compared. "warned" counts the programs that
printed the same, but for which spanfit gave a warning. The files of all four kinds are kept.

Bytes and machine cycles are added up over the programs that printed the same. "more stack" is the
most bytes by which the stack of one of them grew. It leaves out programs with an interrupt, whose
depth depends on timing.
"""

import argparse
import contextlib
import functools
import hashlib
import json
import random
import shutil
import subprocess
import sys
import tempfile
import time
import traceback
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

# Outside pytest, nothing else puts the tests' own packages on the path.
sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from sdcc.firmware import compile_c, image

from pack import c_programs
from support.s51 import simulate
from support.tools import need, run, spanfit_cli

_MOST_STEPS = 800_000
_HIGHEST_STACK = 0xFF - 8
_CLOCKS_PER_CYCLE = 12
_TOOL_FAILURES = AssertionError, subprocess.TimeoutExpired
_TOTALS = ["bytes before", "bytes after", "cycles before", "cycles after"]
_COLUMNS = ["programs", "bad reference", "refused", "compared", "different", "warned"]
_COLUMNS += [*_TOTALS, "more stack"]


class Behaviour(NamedTuple):
    output: bytes
    cycles: int
    stack_top: int


class Verdict(NamedTuple):
    seed: int
    kind: str
    """One of `same`, `different`, `refused` and `bad reference`."""
    detail: str = ""
    """What went wrong, or for `same`, any warnings of spanfit's."""
    sizes: tuple = (0, 0)
    cycles: tuple = (0, 0)
    more_stack: int = 0

    def __str__(self):
        return f"{self.seed}: {self.kind} ({c_programs.model_of(self.seed)})\n{self.detail}"


def _behaviour(hex_file, steps):
    printed, clocks, stack_top = simulate(hex_file, steps)
    assert printed, "it printed nothing"
    return Behaviour(printed, clocks // _CLOCKS_PER_CYCLE, stack_top)


def _build(program):
    """Build and run the program in the current folder, with SDCC's tools alone."""
    flags, objects = c_programs.MODELS[program.model], []
    for name, text in program.sources.items():
        if name != "fw.c":
            Path(name).write_text(text)
            run("sdcc", *flags, "-c", name)
            objects.append(Path(name).with_suffix(".rel"))
    compile_c(program.sources["fw.c"], *flags, objects=objects)
    reference = _behaviour("fw.ihx", _MOST_STEPS)
    assert reference.stack_top <= _HIGHEST_STACK, f"its stack reached {reference.stack_top:#x}"
    return reference


def _reference(seed, program, cache):
    """Like `_build`. An entry of the cache is named for the source, so it cannot be stale."""
    if cache is None:
        return _build(program)
    entry = cache / f"{seed}-{hashlib.sha256(repr(program).encode()).hexdigest()[:12]}"
    record = entry / "reference.json"
    if record.exists():
        shutil.copytree(entry, ".", dirs_exist_ok=True)
        output, *numbers = json.loads(record.read_text())
        return Behaviour(bytes.fromhex(output), *numbers)
    reference = _build(program)
    shutil.copytree(".", entry, dirs_exist_ok=True)
    record.write_text(json.dumps([reference.output.hex(), *reference[1:]]))
    return reference


def _difference(right, got):
    unequal = (index for index, (one, other) in enumerate(zip(right, got)) if one != other)
    start = next(unequal, min(len(right), len(got)))
    return (
        f"from byte {start:,} of {len(right):,}\n"
        f"right: {right[start : start + 16].hex(' ')}\ngot:   {got[start : start + 16].hex(' ')}"
    )


def check(seed, flags, cache=None):
    """Return the verdict on one program, and leave its files in the current folder."""
    program = c_programs.generate(seed)
    try:
        before = _reference(seed, program, cache)
    except _TOOL_FAILURES as failure:
        return Verdict(seed, "bad reference", str(failure))
    try:
        done = spanfit_cli("relink", "fw.lk", "-o", "small.ihx", "--map", "small.map", *flags)
    except AssertionError as refusal:
        return Verdict(seed, "refused", str(refusal))
    except Exception:
        return Verdict(seed, "refused", traceback.format_exc())
    try:
        after = _behaviour("small.ihx", 2 * _MOST_STEPS)
    except _TOOL_FAILURES as failure:
        return Verdict(seed, "different", f"it did not run to its end: {failure}")
    if after.output != before.output:
        return Verdict(seed, "different", _difference(before.output, after.output))
    return Verdict(
        seed,
        "same",
        done.stderr,
        sizes=(len(image("fw.ihx")), len(image("small.ihx"))),
        cycles=(before.cycles, after.cycles),
        more_stack=0 if program.has_interrupt else after.stack_top - before.stack_top,
    )


def _check_and_keep_fault(seed, flags, cache, faults):
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        verdict = check(seed, flags, cache)
        if verdict.detail:
            Path("verdict.txt").write_text(f"{verdict}\nflags: {' '.join(flags)}\n")
            shutil.rmtree(faults / str(seed), ignore_errors=True)
            shutil.copytree(".", faults / str(seed))
    return verdict


def _verdicts(arguments, flags):
    seeds = range(arguments.seed, arguments.seed + arguments.count)
    cache, faults = arguments.cache and arguments.cache.resolve(), arguments.faults.resolve()
    one = functools.partial(_check_and_keep_fault, flags=flags, cache=cache, faults=faults)
    if arguments.jobs == 1:
        yield from map(one, seeds)
    else:
        with ProcessPoolExecutor(arguments.jobs) as pool:
            yield from pool.map(one, seeds)


def _parser():
    parser = argparse.ArgumentParser(
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("--count", type=int, default=1000)
    add("--seed", type=int, default=random.randrange(10**9))
    add("--jobs", type=int, default=1, help="how many programs to check at a time")
    add("--cache", type=Path, help="keep what SDCC built in this folder, and use it again")
    add("--faults", type=Path, default="build/pack", help="where the files of each fault go")
    return parser


def _count(row, verdict):
    row.update(["programs", verdict.kind])
    row["compared"] += verdict.kind in ("same", "different")
    row["warned"] += verdict.kind == "same" and bool(verdict.detail)
    for column, amount in zip(_TOTALS, verdict.sizes + verdict.cycles):
        row[column] += amount
    row["more stack"] = max(row["more stack"], verdict.more_stack)


def main(argv=None):
    arguments, flags = _parser().parse_known_args(argv)
    flags = flags or ["--pack"]
    for tool in ("sdcc", "s51"):
        need(tool)
    print(f"seed {arguments.seed}, {arguments.count:,} programs", *flags, flush=True)
    started, counts, faults = time.monotonic(), defaultdict(Counter), 0
    for done, verdict in enumerate(_verdicts(arguments, flags), 1):
        for row in (c_programs.model_of(verdict.seed), "all"):
            _count(counts[row], verdict)
        faults += verdict.kind in ("different", "refused")
        if verdict.detail:
            print(*str(verdict).splitlines()[:8], sep="\n", flush=True)
        if done % 100 == 0:
            print(f"{done:,} done, {faults:,} faults", file=sys.stderr)
    widths = {column: len(column) + 1 for column in _COLUMNS}
    print(" " * 10, *(f"{column:>{width}}" for column, width in widths.items()))
    for row in [*c_programs.MODELS, "all"]:
        print(f"{row:10}", *(f"{counts[row][column]:{width},}" for column, width in widths.items()))
    print(f"seed {arguments.seed}: {faults:,} faults in {time.monotonic() - started:.0f} s")
    if counts["all"]["same"] - counts["all"]["warned"] < arguments.count:
        print(f"the files of the programs named above are in {arguments.faults}")
    return 1 if faults or not counts["all"]["compared"] else 0


if __name__ == "__main__":
    sys.exit(main())
