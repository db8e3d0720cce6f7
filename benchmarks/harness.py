"""What the topics share: tables, and ways to run and measure a command."""

import os
import re
import subprocess
import sys
import tempfile
import textwrap
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from elftools.elf.elffile import ELFFile

SPANFIT = [sys.executable, "-m", "spanfit"]
STRATEGIES = ["long", "shrink", "grow", "dickson", "cerco", "auto", "optimal"]


class Failure(Exception):
    """A tool failed, or a result is wrong, so that its figure would mean nothing."""


class Table(NamedTuple):
    """Cells are text or whole numbers. The first column is set left, and the others right."""

    title: str
    note: str
    heads: list
    rows: list

    def markdown(self, topic):
        note = " ".join([*self.note.split(), f"Topic: `{topic}`."])
        rule = ["---"] + ["--:"] * (len(self.heads) - 1)
        rows = [[f"{c:,}" if isinstance(c, int) else c for c in row] for row in self.rows]
        lines = [f"| {' | '.join(cells)} |" for cells in (self.heads, rule, *rows)]
        wrapped = textwrap.fill(note, 100, break_on_hyphens=False)
        return "\n".join([f"## {self.title}", "", wrapped, "", *lines])


def run(*command, **options):
    """Run a command in the scratch folder, and return what it prints."""
    command = list(map(str, command))
    done = subprocess.run(command, capture_output=True, text=True, env=_environment(), **options)
    if done.returncode:
        raise Failure(f"{' '.join(command)} failed:\n{done.stdout[-2000:]}{done.stderr[-2000:]}")
    return done.stdout


def seconds(*command, runs=3):
    """The least wall-clock time of the whole process, over some runs."""
    times = []
    for _ in range(runs):
        started = time.perf_counter()
        run(*command)
        times.append(time.perf_counter() - started)
    return min(times)


def paired(ours, peer, pairs):
    """The times of two commands that run in turn, so that a busy machine slows both alike."""
    return [(seconds(*ours, runs=1), seconds(*peer, runs=1)) for _ in range(pairs)]


def megabytes(*command):
    """The peak resident memory of a process, plus those of its children. It needs Linux's /proc.

    `ru_maxrss` will not do: it starts from the peak of whatever started the process.
    """
    peaks = {}
    with tempfile.TemporaryFile() as log:
        process = subprocess.Popen(list(map(str, command)), stdout=log, env=_environment())
        while process.poll() is None:
            time.sleep(0.002)
            _sample(process.pid, peaks)
    if process.returncode or not peaks:
        raise Failure(f"cannot measure the memory of {command}")
    return round(sum(peaks.values()) * 1024 / 1e6)


def code_bytes(path):
    """The size of an ELF file's executable sections."""
    with open(path, "rb") as file:
        return sum(
            each["sh_size"] for each in ELFFile(file).iter_sections() if each["sh_flags"] & 4
        )


def _sample(pid, peaks):
    # The process may end at any point of this.
    with suppress(OSError):
        if peak := re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text()):
            peaks[pid] = int(peak[1])
        for children in Path(f"/proc/{pid}/task").glob("*/children"):
            for child in children.read_text().split():
                _sample(child, peaks)


def _environment():
    """An installed package has its byte code cached, so a measured one gets that too."""
    environment = {**os.environ, "PYTHONPYCACHEPREFIX": os.path.abspath("pycache")}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    return environment
