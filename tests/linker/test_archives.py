"""Like ld, a link passes over the members of an archive that are not objects."""

import os
from pathlib import Path

import pytest

from support.objects import compile_object, refusal
from support.tools import run, spanfit_cli


@pytest.fixture(autouse=True)
def objects():
    compile_object("main.s", ".globl _start; _start: jmp leave")
    compile_object("leave.s", ".globl leave; leave: mov $5,%edi; mov $60,%eax; syscall")


def messages_of_link():
    """Link with lib.a, and check that the program runs."""
    told = spanfit_cli("link", "main.o", "lib.a", "-o", "ours").stderr
    assert run("./ours", check=False).returncode == 5
    return told


def test_the_list_of_dependencies():
    run("ar", "rc", "--record-libdeps=-lm", "lib.a", "leave.o")
    assert b"__.LIBDEP" in Path("lib.a").read_bytes()
    run("ld", "main.o", "lib.a")
    assert messages_of_link() == ""


@pytest.mark.parametrize("flavour, index", [("gnu", b"/SYM64/"), ("darwin", b"__.SYMDEF_64")])
def test_a_64_bit_index(flavour, index):
    environment = {**os.environ, "SYM64_THRESHOLD": "0"}
    run("llvm-ar", f"--format={flavour}", "rc", "lib.a", "leave.o", env=environment)
    assert index in Path("lib.a").read_bytes()
    run("ld.lld", "main.o", "lib.a")
    assert messages_of_link() == ""


@pytest.mark.parametrize("contents", [b"odd text\n", b"", b"\0\xff" * 9, b"!<arch>\n"])
@pytest.mark.parametrize("name", ["README", "a_note_with_a_long_name.o"])
def test_a_member_that_is_not_elf(name, contents):
    Path(name).write_bytes(contents)
    run("ar", "rc", "lib.a", name, "leave.o")
    run("ld", "main.o", "lib.a")
    assert messages_of_link() == ""


def test_a_member_that_may_have_code_is_skipped_with_a_warning():
    run("ld", "main.o", "leave.o", "-o", "program")
    Path("cut.o").write_bytes(Path("leave.o").read_bytes()[:100])
    Path("lto.o").write_bytes(b"BC\xc0\xde" + bytes(20))
    run("ar", "rc", "lib.a", "leave.o", "program", "cut.o", "lto.o")
    run("ld", "main.o", "lib.a")
    told = messages_of_link()
    for name in ("program", "cut.o", "lto.o"):
        assert f"lib.a({name}): warning: this member is skipped" in told

    run("ar", "d", "lib.a", "leave.o", "program")
    told = refusal("main.o", "lib.a")
    assert "truncated or corrupt" in told and "'leave' is not defined" in told


def test_a_truncated_archive_is_refused():
    Path("README").write_text("text\n" * 9)
    run("ar", "rc", "lib.a", "leave.o", "README")
    Path("lib.a").write_bytes(Path("lib.a").read_bytes()[:-9])
    assert "this archive is truncated or corrupt" in refusal("main.o", "lib.a")
