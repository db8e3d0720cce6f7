"""The command line's manners."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import spanfit
from support.intel import memory
from support.tools import spanfit_cli

COMMANDS = ["asm", "link", "relink", "compare", "dump", "plugins"]


def process(*arguments, **options):
    command = [sys.executable, "-m", "spanfit", *arguments]
    return subprocess.run(command, capture_output=True, timeout=60, **options)


def test_version():
    assert process("--version").stdout.decode() == f"spanfit {spanfit.__version__}\n"


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_examples(command):
    assert f"examples:\n  spanfit {command}" in spanfit_cli(command, "--help").stdout


def test_standard_input_and_output():
    done = process("asm", "-", "-t", "mcs51", "-f", "bin", input=b"l: jmp l\n")
    assert (done.returncode, done.stdout, done.stderr) == (0, b"\x80\xfe", b"")


def test_a_closed_pipe_is_no_traceback():
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "spanfit", "plugins"]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, text=True)
    os.close(writer)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)


def test_the_format_follows_the_suffix_and_the_name_follows_the_format():
    Path("a.asm").write_text("l: jmp l\n")
    spanfit_cli("asm", "a.asm", "--origin", "100h")
    spanfit_cli("asm", "a.asm", "-f", "bin")
    spanfit_cli("asm", "a.asm", "-o", "b.HEX", "-f", "bin")
    assert memory("a.hex") == {0x100: 0x80, 0x101: 0xFE}
    assert Path("a.bin").read_bytes() == Path("b.HEX").read_bytes() == b"\x80\xfe"


def test_all_faults_come_in_one_run_and_the_old_output_stays():
    Path("a.asm").write_text(
        "x: jmp missing\nx: mov a,#300\n org 1\n nop\n org 0FFFFh\n mov a,#1\n"
    )
    Path("a.hex").write_text("earlier")
    told = spanfit_cli("asm", "a.asm", status=1).stderr
    for message in [
        "a.asm:1:8: error: 'missing' is not defined\n    x: jmp missing\n           ^\n",
        "a.asm:2:1: error: 'x' is already defined",
        "a.asm:2:4: error: 300 (0x12c) does not fit",
        "a.asm:4:2: error: this overlaps",
        "a.asm:6:2: error: the program overflows code memory by 1 byte",
    ]:
        assert message in told
    assert Path("a.hex").read_text() == "earlier"
    assert sorted(os.listdir()) == ["a.asm", "a.hex"]


@pytest.mark.parametrize(
    "arguments, message",
    [
        ([], "Assemble one source file."),
        (["asm"], "required"),
        (["asm", "a.asm", "-s", "dixon"], "unknown strategy 'dixon'"),
        (["asm", "a.asm", "-t", "z80"], "choose from"),
        (["asm", "a.asm", "-f", "map"], "no format for its code"),
        (["asm", "a.asm", "--origin", "low"], "is not a number"),
        (["asm", "a.asm", "-o", "a.asm"], "would overwrite"),
        (["asm", "a.asm", "-t", "x86-64", "--syntax", "intel"], "is for mcs51"),
        (["asm", "a.txt"], "give -t"),
        (["link", "a.asm", "--section-start", "code"], "NAME=ADDR"),
    ],
)
def test_bad_usage_is_status_2(arguments, message):
    Path("a.asm").write_text(" nop\n")
    Path("a.txt").write_text(" nop\n")
    assert message in spanfit_cli(*arguments, status=2).stderr


@pytest.mark.parametrize("command", COMMANDS[:5])
@pytest.mark.parametrize("path", ["absent", "."])
def test_a_file_that_cannot_be_read_is_status_1(command, path):
    assert "cannot read" in spanfit_cli(command, path, status=1).stderr


def test_output_goes_through_a_symlink_and_into_a_device():
    Path("a.asm").write_text(" ret\n")
    Path("link.bin").symlink_to("real.bin")
    spanfit_cli("asm", "a.asm", "-o", "link.bin")
    spanfit_cli("asm", "a.asm", "-o", os.devnull)
    assert Path("link.bin").is_symlink()
    assert Path("real.bin").read_bytes() == b"\x22"
    assert Path(os.devnull).is_char_device()


def test_intel_hex_beyond_64_kib():
    p = spanfit.Program("x86-32")
    p.raw(bytes(range(40)))
    spanfit.assemble(p, origin=0x1FFF0).write("high.hex")
    assert memory("high.hex") == {0x1FFF0 + n: n for n in range(40)}
