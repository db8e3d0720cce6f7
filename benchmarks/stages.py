"""Where the time goes."""

import json
import sys
from pathlib import Path

from benchmarks import inputs
from benchmarks.harness import Table, run

TOOLS = ["gcc"]
STAGES = "imports reading LLVM labels displacement packing checks encode writing".split()  # noqa: SIM905


def tables(folder):
    def x86(source, *flags):
        return ["asm", source, "-t", "x86-64", "-o", "out.o", *flags]

    jobs = {
        "Duktape": x86(inputs.duktape()),
        "with `--pack`": x86(inputs.duktape(), "--pack"),
        "with `-g`": x86(inputs.duktape_with_debugging()),
        "in NASM's syntax": x86(inputs.duktape_for_nasm()),
        "The cascade of 200,000": x86(inputs.cascade(200_000)),
        "The small x86 file": x86(inputs.small_x86()),
        "examples/monitor.asm": ["asm", inputs.MONITOR, "-o", "out.hex"],
        "MCS-51, 64 KiB": ["asm", inputs.full_firmware(), "-o", "out.hex"],
        "Warm API, 3 blocks": ["warm", 3],
        "Warm API, 3,000 blocks": ["warm", 3_000],
        "A million branches": ["million"],
    }
    yield Table(
        "Time by stage",
        """Each stage's share of the quickest of three runs, without the interpreter's own start and
        exit. `LLVM` is the time spent waiting for the child that encodes x86 instructions. `labels`
        includes the analysis, and `checks` are the verifier and the checker of packed programs.
        Reading includes parsing the command line, or for the API, the calls that build the program
        and the caller's own loop.""",
        ["work", *STAGES],
        [[name, *shares(profile(3, *arguments))] for name, arguments in jobs.items()],
    )


def shares(seconds):
    total = sum(seconds.values())
    return [f"{seconds[stage] / total:.0%}" if stage in seconds else "-" for stage in STAGES]


def profile(runs, *arguments):
    script = Path(__file__).with_name("stopwatch.py")
    run(sys.executable, script, *arguments)  # This fills the cache of byte code.
    laps = [json.loads(run(sys.executable, script, *arguments)) for _ in range(runs)]
    return min(laps, key=lambda lap: sum(lap.values()))
