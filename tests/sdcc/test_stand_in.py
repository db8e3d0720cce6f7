"""spanfit-sdcc, as a build calls it."""

import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from sdcc.firmware import PROGRAMS, SIMULATOR, image

from spanfit.host.job import Request
from spanfit.host.session import Session
from spanfit.linker_stub.sdcc import link, summaries
from support.s51 import simulate
from support.tools import ROOT, need, run, script

MAIN = SIMULATOR + "char f(char c); void main(void) { put(f(1)); put(f(2)); put(f(3)); stop(); }"
OTHER = "char unused(char c) { return c * 7 + 1; } char f(char c) { return c + 'a'; }"


def stand_in(*arguments, status=0, **variables):
    need("sdcc")
    done = run(script("spanfit-sdcc"), *arguments, check=False, env=os.environ | variables)
    assert done.returncode == status and "Traceback" not in done.stderr, done.stderr
    return done


@pytest.fixture
def objects():
    for name, text in (("main", MAIN), ("other", OTHER)):
        Path(f"{name}.c").write_text(text)
        run("sdcc", "-c", f"{name}.c")
    return "main.rel", "other.rel"


def rom(path):
    row = re.search(
        r"(?m)^   ROM/EPROM/FLASH  (0x\w{4})   (0x\w{4})   (.{5})    (.{5})   $",
        Path(path).read_text(),
    )
    return tuple(int(each, 0) for each in row.groups())


def symbols_in(path):
    rows = re.findall(r"(?m)^.. +([0-9A-F]{8})  (\S+)", Path(path).read_text())
    return {name: int(address, 16) for address, name in rows}


def snapshot():
    paths = (path for path in Path().iterdir() if path.suffix in (".ihx", ".map", ".mem", ".old"))
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in paths}


def test_firmware_that_sdld_alone_cannot_fit():
    run("sdcc", "--model-large", PROGRAMS / "libc.c", "-o", "plain.ihx")
    done = stand_in(
        "--pack", "--model-large", "--code-size", 14000, PROGRAMS / "libc.c", "--map", "own.txt"
    )
    assert done.stderr == ""
    assert simulate("libc.ihx").output == simulate("plain.ihx").output
    memory, text = image("libc.ihx"), Path("libc.map").read_text()
    assert rom("libc.mem") == (0, max(memory), max(memory) + 1, 14000)
    assert "ERROR" not in Path("libc.mem").read_text()

    end = 0
    for name, start, size in dict.fromkeys(
        re.findall(r"(\w+) +(\w{8}) +(\w{8}) =.*REL,CON,CODE", text)
    ):
        assert int(start, 16) == end == symbols_in("libc.map")[f"s_{name}"]
        end += symbols_in("libc.map")[f"l_{name}"]
        assert end == int(start, 16) + int(size, 16)
    assert end == max(memory) + 1
    own = re.findall(r"(?m)^ *(0x\w+) {8,}(\S+)$", Path("own.txt").read_text())
    listed = symbols_in("libc.map")
    assert len(own) > 100 and all(listed[name[:32]] == int(at, 16) for at, name in own)
    assert "_mktime" in symbols_in("plain.map") and "_localtime" not in listed


def test_the_map_says_where_the_code_is(objects, either_sdcc):
    """The simulator is the judge: the pointer that the program prints is the one in the map."""
    Path("main.c").write_text(
        SIMULATOR + "char f(char); void main(void) { f(1); put((int)f >> 8); put((int)f); stop(); }"
    )
    stand_in("--pack", "main.c", "other.rel")
    assert int.from_bytes(simulate("main.ihx").output) == symbols_in("main.map")["_f"]
    assert "_unused" not in symbols_in("main.map")


@pytest.mark.parametrize("flags", [[], ["-Wl-d"], ["-Wl-q"], ["--code-loc", "0x800"]], ids=" ".join)
def test_an_image_that_has_not_changed_gives_sdld_s_files_again(flags, either_sdcc):
    many = "".join(
        f"void function_with_a_name_that_the_map_cuts_{n}(void) {{}}\n" for n in range(160)
    )
    Path("fw.c").write_text((PROGRAMS / "features.c").read_text() + many)
    run("sdcc", *flags, "fw.c")
    result = link.relink(
        "fw.lk", Path("fw.lk").read_bytes(), Session(), Request("ihex", explicit="keep")
    )
    for name, update in (("fw.map", summaries.update_map), ("fw.mem", summaries.update_mem)):
        written = Path(name).read_bytes()
        assert update(name, written, result) == written
        assert update(name, written.replace(b"\n", b"\r\n"), result) == written.replace(
            b"\n", b"\r\n"
        )


def test_compiling_is_handed_on_without_loading_spanfit(objects):
    expected = Path("main.rel").read_bytes()
    Path("main.rel").unlink()
    done = stand_in("--pack", "--keep", "f", "--pin=f", "-c", "main.c", PYTHONPROFILEIMPORTTIME="1")
    assert Path("main.rel").read_bytes() == expected
    assert not re.search(r"spanfit\.(model|host)|argparse|subprocess", done.stderr)
    assert stand_in("--version").stdout == run("sdcc", "--version").stdout
    Path("bad.c").write_text("int x = ;")
    assert "bad.c:1" in stand_in("-c", "bad.c", status=1).stderr


@pytest.mark.parametrize(
    "flags, output",
    [
        ([], "main.ihx"),
        (["-o", "out/"], "out/main.ihx"),
        (["-oout/fw.ihx"], "out/fw.ihx"),
        (["-o", "out/my fw.hex"], "out/my fw.hex"),
        (["--out-fmt-ihx", "-o", "fw.elf"], "fw.elf"),
    ],
)
def test_outputs_are_named_as_by_sdcc(objects, flags, output, either_sdcc):
    Path("out").mkdir()
    run("sdcc", *flags, *objects)
    names, size = set(Path().rglob("*")), len(image(output))
    stand_in("--pack", *flags, *objects)
    assert set(Path().rglob("*")) == names
    assert len(image(output)) < size
    Path("copy.ihx").write_bytes(Path(output).read_bytes())
    assert simulate("copy.ihx").output == b"bcd"


def test_flags_from_the_environment(objects):
    stand_in(*objects, SPANFIT_FLAGS="--pack -s grow --listing 'a b.lst'")
    assert "_unused" not in symbols_in("main.map") and Path("a b.lst").exists()
    stand_in("--keep", "unused", *objects, SPANFIT_FLAGS="--pack")
    assert "_unused" in symbols_in("main.map")
    assert "SPANFIT_FLAGS has '--pak'" in stand_in(*objects, status=2, SPANFIT_FLAGS="--pak").stderr


def test_debug_files(objects, either_sdcc):
    said = stand_in("--debug", "main.c", "other.rel").stderr
    assert "main.cdb: warning: this describes sdld's image" in said
    assert simulate("main.ihx").output == b"bcd"
    assert stand_in("--explicit", "keep", "--debug", "main.c", "other.rel").stderr == ""


def damage(path, change):
    return lambda: Path(path).write_bytes(change(Path(path).read_bytes()))


FAULTS = {
    "an undefined name": (["main.rel"], None, "Undefined Global '_f'"),
    "an undefined name and no room": (
        ["--code-size", 9, "main.rel"],
        None,
        "Undefined Global '_f'",
    ),
    "no RAM": (
        ["--xram-size", 8, "main.c", "other.rel"],
        damage("main.c", lambda it: it + b"__xdata char v[9];"),
        "Insufficient EXTERNAL RAM",
    ),
    "no room even so": (["--code-size", 20, "main.rel", "other.rel"], None, "over the limit of 20"),
    "an error in C": (["main.c", "other.rel"], damage("main.c", lambda it: it + b"}"), "main.c:"),
    "an empty object": (
        ["main.rel", "other.rel"],
        damage("other.rel", lambda it: b""),
        "other.rel:1: error: this object is truncated",
    ),
    "a foreign first object": (
        ["main.rel", "other.rel"],
        damage("main.rel", lambda it: Path(sys.executable).read_bytes()),
        "error: .*main.rel",
    ),
    "a truncated object": (
        ["main.rel", "other.rel"],
        damage("other.rel", lambda it: it[: it.rindex(b"\nR ")]),
        "other.rel:1",
    ),
    "an object that lacks its last lines": (
        ["main.rel", "other.rel"],
        damage("other.rel", lambda it: it[: it.rindex(b"\nT ") + 1]),
        "other.rel",
    ),
    "a foreign object": (
        ["main.rel", "other.rel"],
        damage("other.rel", lambda it: b"\x7fELF\0\1" * 9),
        "error: .*other.rel",
    ),
    "a truncated library": (
        ["main.rel", "own.lib"],
        damage("own.lib", lambda it: it[:-99]),
        "own.lib",
    ),
    "an unknown function": (["--pin", "g", "main.rel", "other.rel"], None, "'g'"),
    "another port": (["-mz80", "main.c"], None, "the port 'z80' is not supported"),
    "another format": (
        ["--out-fmt-s19", "main.rel", "other.rel"],
        None,
        "--out-fmt-s19 is not supported",
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_link_that_fails_leaves_the_last_one_that_worked(objects, fault, either_sdcc):
    arguments, prepare, message = FAULTS[fault]
    run("sdar", "-rc", "own.lib", "other.rel")
    stand_in(*objects)
    before = snapshot()
    if prepare:
        prepare()
    assert re.search(message, stand_in("--pack", *arguments, status=1).stderr)
    assert snapshot() == before


def test_a_first_link_that_fails_leaves_no_image(objects):
    stand_in("--code-size", 20, *objects, status=1)
    assert not Path("main.ihx").exists()


def test_an_interrupted_link_leaves_the_last_one_that_worked():
    stand_in("--model-large", PROGRAMS / "libc.c")
    before, script_time = snapshot(), Path("libc.lk").stat().st_mtime_ns
    command = [script("spanfit-sdcc"), "--pack", "--model-large", "libc.rel"]
    with subprocess.Popen(command, stderr=subprocess.PIPE) as process:
        while process.poll() is None and script_time in [
            it.stat().st_mtime_ns for it in Path().glob("libc.lk")
        ]:
            time.sleep(0.001)
        process.send_signal(signal.SIGINT)
        assert (process.wait(), process.stderr.read()) == (130, b"")
    assert snapshot() == before


def test_a_missing_sdcc(objects):
    stand_in(*objects)
    before = snapshot()
    assert "cannot find 'sdcc'" in stand_in(*objects, status=1, PATH="/nowhere").stderr
    assert "cannot find 'sdcc9'" in stand_in("-c", "main.c", status=1, SPANFIT_SDCC="sdcc9").stderr
    assert snapshot() == before


@pytest.mark.parametrize("is_link", [True, False])
def test_under_the_name_sdcc(objects, is_link):
    Path("bin").mkdir()
    if is_link:
        Path("bin/sdcc").symlink_to(script("spanfit-sdcc"))
    else:
        Path("bin/sdcc").write_text(f'#!/bin/sh\nexec {script("spanfit-sdcc")} "$@"\n')
        Path("bin/sdcc").chmod(0o755)
    path = f"{Path('bin').resolve()}{os.pathsep}{os.environ['PATH']}"
    done = run("bin/sdcc", "--pack", *objects, env=os.environ | {"PATH": path})
    assert done.stdout.count("bytes saved (sdld") == 1
    assert simulate("main.ihx").output == b"bcd"


def recipe(name):
    """A file from the manual."""
    return re.search(
        rf"(?s)```\w+ recipe={name}\n(.*?)```", (ROOT / "docs/sdcc-builds.md").read_text()
    )[1]


@pytest.mark.parametrize(
    "name, output", [("Makefile", "firmware.ihx"), ("CMakeLists.txt", "build/firmware.ihx")]
)
def test_the_recipes_of_the_manual(name, output, either_sdcc):
    need("sdcc"), need("make"), need("cmake")
    Path("main.c").write_text(MAIN)
    Path("other.c").write_text(OTHER)
    Path(name).write_text(recipe(name))
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    variables = {key: value for key, value in os.environ.items() if not key.startswith("MAKE")}
    run("sh", "-ec", recipe(f"{name}-command"), env=variables | {"PATH": path})
    assert simulate(output).output == b"bcd"
    assert "_f" in symbols_in(Path(output).with_suffix(".map"))
    assert "_unused" not in symbols_in(Path(output).with_suffix(".map"))
