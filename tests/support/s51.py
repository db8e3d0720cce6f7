"""Runs 8051 code in ucsim's simulator.

A program prints a byte by writing 'w' and then the byte to XDATA 0xFFFF, and stops by writing 's'.
"""

import re
import tempfile
from pathlib import Path
from typing import NamedTuple

from support.tools import run


class Run(NamedTuple):
    output: bytes
    clocks: int
    stack_top: int


def simulate(hex_file, steps=50_000_000):
    """Run to the program's own stop. Running out of steps fails the test."""
    with tempfile.TemporaryDirectory() as scratch:
        printed = Path(scratch, "out")
        interface = f"if=xram[0xffff],out={printed}"
        script = f"step {steps}\nstate\nquit\n"
        log = run(
            "s51", "-t", "C52", "-q", "-I", interface, hex_file, input=script, errors="replace"
        )
        output = printed.read_bytes() if printed.exists() else b""
    assert "Program stopped itself" in log.stdout, f"it printed {output[-200:]}\n{log.stdout}"
    clocks = re.search(r"Total time since last reset.*\((\d+) clks\)", log.stdout)[1]
    stack_top = re.search(r"Max value of stack pointer= (\w+)", log.stdout)[1]
    return Run(output, int(clocks), int(stack_top, 16))
