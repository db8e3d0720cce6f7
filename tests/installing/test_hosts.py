"""Drives that report no inodes, threads, and the consoles of Windows."""

import ctypes
import gc
import io
import os
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from spanfit.cli.output import say
from spanfit.host import progress
from spanfit.model import collector
from spanfit.model.diagnostics import Diagnostic
from support.tools import run, spanfit_cli


@pytest.fixture
def no_inodes(monkeypatch):
    def zeroed(real):
        def stat(*arguments, **options):
            mode, _, *rest = real(*arguments, **options)
            return os.stat_result((mode, 0, *rest))

        return stat

    Path("a.asm").write_text("$include(b.inc)\n")
    Path("b.inc").write_text(" nop\n")
    for name in ("stat", "fstat", "lstat"):
        monkeypatch.setattr(os, name, zeroed(getattr(os, name)))


def test_a_build_can_be_repeated_with_no_inodes(no_inodes):
    for _ in range(2):
        spanfit_cli("asm", "a.asm", "-o", "a.bin", "--listing", "a.lst")
    assert Path("a.bin").read_bytes() == b"\0"


@pytest.mark.parametrize(
    "options, message",
    [
        (["-o", "./a.asm"], "would overwrite the input"),
        (["-o", "link"], "would overwrite the input"),
        (["-o", "b.inc"], "this file is an input"),
        (["-o", "a.bin", "--listing", "./a.bin"], "two outputs"),
    ],
)
def test_inputs_are_still_spared_with_no_inodes(no_inodes, options, message):
    Path("link").symlink_to("a.asm")
    assert message in spanfit_cli("asm", "a.asm", *options, status=None).stderr
    assert (Path("a.asm").read_text(), Path("b.inc").read_text()) == ("$include(b.inc)\n", " nop\n")


def test_a_name_in_another_case_is_the_input_only_if_the_drive_says_so(no_inodes):
    os.link("a.asm", "A.ASM")
    assert "would overwrite" in spanfit_cli("asm", "a.asm", "-o", "A.ASM", status=2).stderr
    Path("A.asm").write_text("another file")
    spanfit_cli("asm", "a.asm", "-o", "A.asm")


def test_standard_input_is_spared_with_no_inodes(no_inodes, monkeypatch):
    usual = os.dup(0)
    try:
        with open("b.inc") as file:
            os.dup2(file.fileno(), 0)
            monkeypatch.setattr(sys, "stdin", file)
            said = spanfit_cli("asm", "-", "-t", "mcs51", "-o", "b.inc", status=2).stderr
    finally:
        os.dup2(usual, 0)
        os.close(usual)
    assert "would overwrite" in said


def test_a_pause_that_starts_as_another_ends_leaves_the_collector_on(monkeypatch):
    other = collector.paused()
    other.__enter__()

    def look_and_lose_the_processor():
        monkeypatch.undo()
        seen = gc.isenabled()
        other.__exit__(None, None, None)
        return seen

    monkeypatch.setattr(gc, "isenabled", look_and_lose_the_processor)
    with collector.paused():
        pass
    assert gc.isenabled()


def test_a_collector_that_the_caller_has_turned_off_stays_off():
    with collector.paused():
        spanfit_cli("plugins")
        assert not gc.isenabled()


THREADS = r"""
import gc, sys, threading
from concurrent.futures import ThreadPoolExecutor
import spanfit

sys.setswitchinterval(1e-5)
together = threading.Barrier(4)

def work(thread):
    together.wait()
    for n in range(thread * 20, thread * 20 + 20):
        syntax, good, bad = [
            ("gnu", f"mov ${n}, %al", f"wrong{n} %al"), ("nasm", f"mov al, {n}", "mov al, bx")
        ][thread % 2]
        try:
            p = spanfit.Program("x86-64", syntax=syntax)
            p.asm(good if n % 5 else bad)
            assert bytes(spanfit.assemble(p)) == bytes([0xB0, n])
        except spanfit.Error as fault:
            assert n % 5 == 0 and (syntax == "nasm" or f"wrong{n}" in str(fault)), fault

with ThreadPoolExecutor(4) as pool:
    list(pool.map(work, range(4)))
from spanfit.targets.x86 import backends
assert gc.isenabled() and len(set(backends._idle)) == len(backends._idle) <= 4
assert backends._running <= set(backends._idle)
"""


def test_threads_get_their_own_bytes_and_errors_from_the_first_import_on():
    assert run(sys.executable, "-c", THREADS).stderr == ""


class Console(io.StringIO):
    def isatty(self):
        return True

    def fileno(self):
        return 2


@pytest.mark.parametrize(
    "mode, is_modern, takes_escapes",
    [(7, True, True), (3, True, True), (3, False, False), (None, True, False)],
    ids=["already on", "turned on", "an old console", "NUL"],
)
def test_windows_gets_escapes_only_if_it_takes_them(monkeypatch, mode, is_modern, takes_escapes):
    asked = []

    def get_mode(handle, result):
        result.contents.value = mode or 0
        return handle.value == 102 and mode is not None

    def set_mode(handle, new):
        asked.append(new)
        return is_modern

    kernel, console = SimpleNamespace(GetConsoleMode=get_mode, SetConsoleMode=set_mode), Console()
    with monkeypatch.context() as patch:
        patch.setattr(ctypes, "windll", {"kernel32": kernel}, raising=False)
        patch.setitem(sys.modules, "msvcrt", SimpleNamespace(get_osfhandle=lambda fd: fd + 100))
        patch.setattr(sys, "platform", "win32")
        patch.setattr(sys, "stderr", console)
        for name in ("TERM", "NO_COLOR"):
            patch.delenv(name, raising=False)
        with progress.shown_on(console):
            progress.show("searching")
        say([Diagnostic("error", "wrong", "a.asm")])
    shown = console.getvalue()
    assert ["\x1b[K" in shown, "\x1b[1;31m" in shown, "\x1b" in shown] == [takes_escapes] * 3
    assert "wrong" in shown and set(asked) == ({7} if mode == 3 else set())


def test_a_program_with_no_console_has_no_terminal():
    assert not progress.is_terminal(None)
