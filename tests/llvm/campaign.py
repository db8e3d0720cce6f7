"""Runs many random programs on the simulated 8051, and compares each with a native build.

    cd tests && python -m llvm.campaign c 0 300

The kinds are `c`, which goes through clang at -O0 and -Os, and `ir`, which has wide integers.
"""

import os
import sys
import tempfile
from collections import Counter
from pathlib import Path

from llvm import random_c, random_ir
from llvm.harness import PROGRAMS, c_natively, clang, in_s51, natively, on_8051

import spanfit


def c_outputs(seed):
    """What it prints natively, and then on the 8051. Some seeds are also packed."""
    source = random_c.program(seed)
    Path("native.c").write_text(source)
    yield c_natively("native.c", f"-I{PROGRAMS[0].parent}")
    yield in_s51(spanfit.compile_llvm(clang(source, "-O0")))
    yield in_s51(spanfit.compile_llvm(clang(source, "-Os"), pack=seed % 10 == 1))


def ir_outputs(seed):
    ir = random_ir.module(seed, random_ir.WIDE_WIDTHS, functions=2, statements=10)
    yield natively(ir)
    yield on_8051(ir, optimize="s" if seed % 4 == 3 else None)


def main(kind, first, stop):
    verdicts = Counter()
    for seed in range(int(first), int(stop)):
        try:
            outputs = set({"c": c_outputs, "ir": ir_outputs}[kind](seed))
            verdict, detail = "same" if len(outputs) == 1 else "different", ""
        except (spanfit.Error, AssertionError) as fault:
            verdict = "refused" if isinstance(fault, spanfit.Error) else "failed"
            detail = str(fault)[:300]
        verdicts[verdict] += 1
        if verdict != "same":
            print(f"seed {seed}: {verdict} {detail}", flush=True)
    print(dict(verdicts))
    return set(verdicts) != {"same"}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        sys.exit(main(*sys.argv[1:]))
