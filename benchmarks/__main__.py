"""With no topic, prints the whole of docs/benchmarks.md."""

import argparse
import importlib
import os
import pkgutil
import platform
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.harness import Failure

FIRST = ["firmware", "relink", "packing", "aligned", "compiled", "speed", "stages"]
NOT_TOPICS = {"__main__", "harness", "inputs", "million", "stopwatch", "warm"}
PEERS = ["as", "llvm-mc", "nasm", "yasm", "fasm", "gcc", "sdcc"]

INTRODUCTION = """# Benchmarks

`make bench` prints this page, and `python -m benchmarks TOPIC` one part of it. Sizes are bytes,
and are the same on every run with the same tools. Times vary, so each stands beside a peer's from
the same run. [strategies.md](strategies.md) describes the strategies.
"""


def main():
    found = {module.name for module in pkgutil.iter_modules([str(Path(__file__).parent)])}
    known = [name for name in FIRST if name in found] + sorted(found - NOT_TOPICS - set(FIRST))
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("topics", metavar="TOPIC", nargs="*", help=", ".join(known))
    names = parser.parse_args().topics
    if unknown := set(names) - set(known):
        parser.error(f"no such topic: {', '.join(sorted(unknown))}; there are {', '.join(known)}")
    topics = {name: importlib.import_module(f"benchmarks.{name}") for name in names or known}
    needed = {tool for topic in topics.values() for tool in topic.TOOLS}
    if missing := sorted(tool for tool in needed if not shutil.which(tool)):
        sys.exit(f"not installed: {', '.join(missing)}; `make tools` installs them")

    if not names:
        print(INTRODUCTION)
    print(machine(needed), flush=True)
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for name, topic in topics.items():
            try:
                for table in topic.tables(Path(folder)):
                    print("\n" + table.markdown(name), flush=True)
            except Failure as fault:
                sys.exit(f"{name}: {fault}")


def machine(tools):
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text() if info.exists() else "")
    versions = [f"Python {platform.python_version()}"]
    for tool in (peer for peer in PEERS if peer in tools):
        command = [tool] if tool == "fasm" else [tool, "--version"]
        banner = subprocess.run(command, capture_output=True, text=True).stdout
        number = re.search(r"\d+(\.\d+)+", banner)
        versions.append(f"{tool} {number[0] if number else '(version unknown)'}")
    processor = model[1] if model else platform.machine()
    return f"Measured on {os.cpu_count()} cores of {processor}, with\n{', '.join(versions)}."


if __name__ == "__main__":
    main()
