"""Times the API in a process that has already used it, beside GNU as. It runs as a script.

warm.py BLOCKS PAIRS       prints the two times of each pair, as JSON
"""

import json
import subprocess
import sys
from time import perf_counter

import spanfit


def blocks(count):
    """A label, two instructions and a branch. The first instruction differs between blocks."""
    for i in range(count):
        yield f"L{i}", f"addl ${i % 1000}, %eax", "cmpl %ecx, %eax", f"L{(i * 7 + 1) % count}"


def through_the_api(given):
    program = spanfit.Program("x86-64")
    for label, first, second, target in given:
        program.label(label)
        program.asm(first)
        program.asm(second)
        program.branch("jne", target)
    return spanfit.assemble(program, format="elf").encode()


def main(count, pairs):
    given = list(blocks(count))
    text = "".join("{}:\n{}\n{}\njne {}\n".format(*each) for each in given).encode()
    through_the_api(given)
    times = []
    for _ in range(pairs):
        started = perf_counter()
        through_the_api(given)
        between = perf_counter()
        subprocess.run(["as", "-o", "peer.o"], input=text, check=True)
        times.append([between - started, perf_counter() - between])
    print(json.dumps(times))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
