"""Runs outside tools, and spanfit's own command line."""

import contextlib
import io
import os
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import pytest

from spanfit.cli.main import main

ROOT = Path(__file__).resolve().parents[2]


def missing(what):
    """Skip the test, or in CI fail it."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{what} is not installed")


def need(tool):
    return shutil.which(tool) or missing(tool)


def script(name):
    """One of spanfit's own programs, as it is installed."""
    return Path(sys.executable).with_name(name)


def run(tool, *arguments, check=True, timeout=300, **options):
    """Run a tool from PATH, or a program by its path. Output is text unless `text=False`."""
    program = str(tool) if os.sep in str(tool) else need(tool)
    options.setdefault("text", True)
    command = [program, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, timeout=timeout, **options)
    assert not check or done.returncode == 0, f"{command}\n{done.stdout}\n{done.stderr}"
    return done


class Outcome(NamedTuple):
    status: int
    stdout: str
    stderr: str


def spanfit_cli(*arguments, status=0):
    """Run the command line in this process, and check its exit status unless that is None."""
    stdout, stderr = io.TextIOWrapper(io.BytesIO(), "utf-8"), io.StringIO()
    with contextlib.redirect_stdout(stdout), contextlib.redirect_stderr(stderr):
        try:
            got = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            got = stop.code
    stdout.flush()
    assert status in (None, got), f"exit status {got}\n{stderr.getvalue()}"
    return Outcome(got, stdout.buffer.getvalue().decode(errors="replace"), stderr.getvalue())
