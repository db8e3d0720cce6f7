"""Times each stage of one job, in a fresh process, and prints them as JSON. It runs as a script.

stopwatch.py asm ...        the arguments of `spanfit`
stopwatch.py warm BLOCKS    the quickest of many runs of the warm API
stopwatch.py million        a million branches through the API
"""

import gc
import importlib._bootstrap
import sys
from collections import Counter
from time import perf_counter

_PLAIN_PASSES = ("labels", "displacement", "encode")
_WARM_RUNS = 30


class Clock:
    """Charges each moment to the innermost stage that is running, and otherwise to reading."""

    def __init__(self):
        self.restart()

    def restart(self):
        self._seconds, self._stage, self._since = Counter(), "reading", perf_counter()

    def switch(self, stage):
        now, before = perf_counter(), self._stage
        self._seconds[before] += now - self._since
        self._stage, self._since = stage, now
        return before

    def read(self):
        self.switch(self._stage)
        return dict(self._seconds)

    def charge(self, owner, name, stage):
        """Time a function from now on. `stage` may be a function of the same arguments."""
        function = getattr(owner, name)

        def timed(*arguments, **options):
            before = self.switch(stage(*arguments) if callable(stage) else stage)
            try:
                return function(*arguments, **options)
            finally:
                self.switch(before)

        setattr(owner, name, timed)


def main(arguments):
    clock = Clock()
    clock.charge(importlib._bootstrap, "_find_and_load", "imports")
    if arguments[0] == "asm":
        gc.disable()  # As the command line does.
    from spanfit.targets.x86 import backends

    if "x86-64" in arguments:
        backends.head_start()
    from spanfit.api.image import Image
    from spanfit.host import pipeline

    def stage_of(job, stage):
        return stage.name if stage.name in _PLAIN_PASSES else "packing"

    clock.charge(backends._Child, "receive", "LLVM")
    clock.charge(pipeline, "run", "checks")
    clock.charge(pipeline, "_run_stage", stage_of)
    clock.charge(Image, "__init__", "writing")
    jobs = {"asm": command, "warm": warm_api, "million": million_branches}
    seconds = jobs[arguments[0]](clock, arguments)
    import json

    print(json.dumps(seconds))


def command(clock, arguments):
    from spanfit.cli.main import main

    if main(arguments):
        sys.exit(1)
    return clock.read()


def warm_api(clock, arguments):
    import warm

    blocks, runs = list(warm.blocks(int(arguments[1]))), []
    for _ in range(_WARM_RUNS):
        clock.restart()
        warm.through_the_api(blocks)
        runs.append(clock.read())
    return min(runs, key=lambda seconds: sum(seconds.values()))


def million_branches(clock, arguments):
    import million

    import spanfit

    spanfit.assemble(million.build())
    return clock.read()


if __name__ == "__main__":
    main(sys.argv[1:])
