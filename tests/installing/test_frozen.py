"""A program that PyInstaller has frozen, as one folder and as one file, from one analysis."""

import json
import os
import shutil
import sys
from pathlib import Path

import pytest

import spanfit
from spanfit.targets.x86 import backends
from support.tools import ROOT, run

PROGRAM = r"""
import json
from pathlib import Path

with open("starts", "a") as file:
    file.write("started\n")

import spanfit


def assemble(target, text, **options):
    p = spanfit.Program(target, **options)
    p.label("top")
    if text:
        p.asm(text)
    p.jump("top")
    return spanfit.assemble(p)


def attempt(function, *arguments, **options):
    try:
        return function(*arguments, **options).encode().hex()
    except spanfit.Error as fault:
        return f"Error: {fault.diagnostics[0].message}"


IR = "define i16 @main() {\n  ret i16 7\n}\n"
results = {
    "8051": attempt(assemble, "mcs51", "inc a"),
    "bad x86": attempt(assemble, "x86-64", "mov %eax, %bx"),
    "x86": attempt(assemble, "x86-64", "mov %eax, %ebx; call top"),
    "NASM": attempt(assemble, "x86-32", "lodsb", syntax="nasm"),
    "bad IR": attempt(spanfit.compile_llvm, "define", "x86-64"),
    "bad bitcode": attempt(spanfit.compile_llvm, b"BC\xc0\xde" + bytes(40), "x86-64"),
    "IR for x86": attempt(spanfit.compile_llvm, IR, "x86-64"),
    "IR for the 8051": attempt(spanfit.compile_llvm, IR, "mcs51"),
    "plugin": attempt(assemble, "6502", ""),
    "report": "<style>" in assemble("mcs51", "nop").encode("html").decode(),
}
Path("results.json").write_text(json.dumps(results))
"""
# Compressing LLVM, and collecting the solver, would take most of the time.
SPEC = """
found = Analysis(["program.py"], excludes=["ortools", "numpy"])
code = PYZ(found.pure)
plain = dict.fromkeys(["BINARY", "EXTENSION", "DATA"], False)
EXE(code, found.scripts, found.binaries, found.datas, name="single", cdict=plain)
start = EXE(code, found.scripts, name="program", exclude_binaries=True)
COLLECT(start, found.binaries, found.datas, name="folder")
"""


def results_of(*command, **environment):
    Path("starts").unlink(missing_ok=True)
    done = run(*command, env=os.environ | environment)
    assert (done.stdout, done.stderr, Path("starts").read_text()) == ("", "", "started\n")
    return json.loads(Path("results.json").read_text())


def test_a_frozen_program_does_what_its_script_does():
    shutil.copytree(ROOT / "examples/plugin", "plugin")
    offline = "--no-deps", "--no-index", "--no-build-isolation"
    run(sys.executable, "-m", "pip", "install", *offline, "--target", "site", "./plugin")
    Path("program.py").write_text(PROGRAM)
    Path("program.spec").write_text(SPEC)
    settings = {"PYTHONPATH": os.path.abspath("site"), "PYINSTALLER_CONFIG_DIR": "cache"}
    expected = results_of(sys.executable, "program.py", **settings)
    assert expected["report"]
    assert all(str(it).startswith("Error") == ("bad" in key) for key, it in expected.items())

    run(sys.executable, "-m", "PyInstaller", "program.spec", env=os.environ | settings, timeout=900)
    for folder in ("site", "build"):
        shutil.rmtree(folder)
    Path("temporary").mkdir()
    for program in ("dist/folder/program", "dist/single"):
        # With no PATH, no other assembler can stand in for the child.
        assert results_of(program, PATH="", TMPDIR=os.path.abspath("temporary")) == expected
    assert not os.listdir("temporary")
    shutil.rmtree("dist")


@pytest.mark.parametrize("name, value", [("frozen", True), ("executable", "")])
def test_with_no_interpreter_and_no_hook_no_child_is_started(monkeypatch, name, value):
    monkeypatch.setattr(sys, name, value, raising=False)
    monkeypatch.setattr(backends, "_idle", [])
    assert isinstance(backends.acquire(), backends._Tool)
    with pytest.raises(spanfit.Error, match="needs LLVM, and this program"):
        spanfit.compile_llvm("", "x86-64")
