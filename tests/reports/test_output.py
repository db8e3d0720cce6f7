"""What a run leaves behind: its files, its colours, and after Ctrl-C nothing."""

import json
import os
import pty
import re
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import pytest
from reports.reading import FLAGS

from support import programs
from support.tools import run, spanfit_cli

COMMAND = [sys.executable, "-m", "spanfit"]


@pytest.fixture(autouse=True)
def _source():
    Path("a.asm").write_text("$include (b.inc)\nl: jmp l\n")
    Path("b.inc").write_text("nop\n")


def files():
    return {path.name: path.read_bytes() for path in Path().iterdir() if path.is_file()}


def refused(*arguments, status=2):
    before = files()
    said = spanfit_cli(*arguments, status=status).stderr
    assert files() == before
    return said


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--listing", "a.asm"], "would overwrite the input 'a.asm'"),
        (["--listing", "./a.hex"], "two outputs would go to './a.hex'"),
        (["--listing", "a.json", "--report", "a.json"], "two outputs would go to 'a.json'"),
        (["--map", "x", "--listing", "x"], "two outputs would go to 'x'"),
        (["-o", "-", "--report", "-"], "two outputs would go to standard output"),
        (["--report", "a.txt"], "use .html or .json"),
        (["--report", "b.hex"], "use .html or .json"),
        (["--listing", ""], "the name of an output is empty"),
    ],
)
def test_outputs_that_collide(options, message):
    assert message in refused("link", "a.asm", *options)


@pytest.mark.parametrize("make", [os.link, os.symlink])
def test_an_input_by_another_name(make):
    make("a.asm", "a.lst")
    assert "would overwrite the input" in refused("asm", "a.asm", "--listing", "a.lst")


def test_inputs_that_the_command_line_does_not_name():
    Path("plugins.toml").write_text("")
    assert "would overwrite the input" in refused("asm", "a.asm", "--listing", "plugins.toml")
    assert "b.inc: error: this file is an input" in refused("asm", "a.asm", "-o", "b.inc", status=1)
    Path("f.c").write_text("void main(void) {}\n")
    run("sdcc", "f.c")
    for name in ("f.rel", "f.asm"):
        assert "is an input" in refused("relink", "f.lk", "--listing", name, status=1)


def test_a_device_may_be_shared_and_a_report_piped():
    said = spanfit_cli("asm", "a.asm", "-o", os.devnull, "--listing", os.devnull, "--report", "-")
    assert json.loads(said.stdout)["size"] == 3


def test_if_one_file_cannot_be_written_none_is():
    Path("a.hex").write_text("old")
    Path("folder.html").mkdir()
    for report in ("missing/a.html", "folder.html"):
        said = refused("asm", "a.asm", "--listing", "a.lst", "--report", report, status=1)
        assert f"{report}: error: cannot write" in said


def test_a_bad_source_writes_no_report():
    Path("a.asm").write_text("jmp nowhere\n")
    assert "not defined" in refused("asm", "a.asm", *FLAGS, status=1)


@pytest.mark.parametrize(("during", "written"), [("urandom", 0), ("replace", 4)])
def test_ctrl_c_while_writing_gives_all_files_or_none(during, written, monkeypatch):
    usual, calls = getattr(os, during), []

    def interrupted(*arguments):
        calls.append(arguments)
        if len(calls) == 2:
            signal.raise_signal(signal.SIGINT)
        return usual(*arguments)

    before = files()
    monkeypatch.setattr(os, during, interrupted)
    spanfit_cli("asm", "a.asm", *FLAGS, status=130)
    assert len(files().keys() - before.keys()) == written


def processes_here():
    """Those whose working folder is this test's, as a run's children inherit it."""
    found = []
    for link in Path("/proc").glob("[0-9]*/cwd"):
        with suppress(OSError):
            found += [int(link.parent.name)] * (os.readlink(link) == os.getcwd())
    return set(found) - {os.getpid()}


def start(*arguments, **options):
    return subprocess.Popen([*COMMAND, *arguments], **options)


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
@pytest.mark.parametrize("source", ["big.s", "big.ll"])
def test_ctrl_c_while_llvm_works_leaves_no_child(source):
    Path("big.s").write_text(
        "".join(f"vpaddd %ymm{n % 16}, %ymm1, %ymm{n // 16 % 16}\n" for n in range(300_000))
    )
    body = "define i32 @f{}(i32 %a) {{\n %b = sdiv i32 %a, 7\n ret i32 %b\n}}\n"
    Path("big.ll").write_text("".join(map(body.format, range(5000))))
    before = files()
    with start("asm", source, "-t", "x86-64", *FLAGS, stderr=subprocess.PIPE) as process:
        while len(processes_here()) < 2:
            assert process.poll() is None, "it ended before it had a child"
            time.sleep(0.01)
        time.sleep(0.05)
        process.send_signal(signal.SIGINT)
        assert (process.communicate()[1], process.returncode) == (b"", 130)
    assert processes_here() == set()
    assert files() == before


@pytest.mark.parametrize(
    "moment",
    [
        "eval('raise_signal(SIGINT)')",
        "type('Owner', (), {'field': Field()})",
    ],
    ids=["named tuple", "cached property"],
)
def test_ctrl_c_while_a_front_end_is_imported(moment):
    """A named tuple is defined through `eval`, and a cached property through `__set_name__`."""
    Path("interrupted.py").write_text(
        "import runpy, sys\n"
        "from signal import SIGINT, raise_signal\n"
        "class Field:\n"
        "    def __set_name__(self, owner, name): raise_signal(SIGINT)\n"
        "def audit(event, arguments):\n"
        f"    if event == 'import' and 'mcs51.intel' in arguments[0]: {moment}\n"
        "sys.addaudithook(audit)\n"
        "runpy.run_module('spanfit')\n"
    )
    command = [sys.executable, "-m", "interrupted", "asm", "a.asm"]
    done = run(*command, check=False)
    assert (done.stderr, done.returncode) == ("", 130)


def on_terminal(*arguments, interrupt_at=None, **environment):
    """The exit status, and what a terminal on standard error got."""
    usual = {key: value for key, value in os.environ.items() if key != "NO_COLOR"}
    ours, theirs = pty.openpty()
    shown = b""
    with start(*arguments, stderr=theirs, env=usual | {"TERM": "xterm"} | environment) as process:
        os.close(theirs)
        with suppress(OSError):  # Linux's way to say that the other end has closed.
            while more := os.read(ours, 4096):
                shown += more
                if interrupt_at and interrupt_at in shown:
                    process.send_signal(signal.SIGINT)
                    interrupt_at = None
    os.close(ours)
    return process.returncode, shown.decode().replace("\r\n", "\n")


def test_ctrl_c_during_a_search():
    spellings = {"label": "{}:", "skip": "ds {}", "branch": "{} {}"}
    items = programs.firmware(1, 60000, 5000)
    Path("a.asm").write_text("\n".join(spellings[what].format(*rest) for what, *rest in items))
    before = files()
    status, shown = on_terminal("asm", "a.asm", "-s", "optimal", *FLAGS, interrupt_at=b"optimal:")
    assert status == 130 and "Traceback" not in shown
    assert shown.endswith("\r\x1b[K")
    assert files() == before


def test_colour_only_on_a_terminal():
    Path("a.asm").write_text("l: nop\nl: nop\nwarning careful\n")
    plain = spanfit_cli("asm", "a.asm", status=1).stderr
    assert "\x1b" not in plain
    coloured = on_terminal("asm", "a.asm")[1].replace("\r\x1b[K", "")
    for severity in ("error", "warning", "note"):
        assert re.search(rf"\x1b\[1;3\dm{severity}:\x1b\[0m", coloured)
    assert re.sub(r"\x1b\[[\d;]*m", "", coloured) == plain
    assert on_terminal("asm", "a.asm", NO_COLOR="1")[1].replace("\r\x1b[K", "") == plain
    assert on_terminal("asm", "a.asm", TERM="dumb")[1] == plain
