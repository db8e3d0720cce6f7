"""What --pack saves, what that costs when the program runs, and how long it takes."""

import os
import re
import subprocess
from contextlib import chdir
from pathlib import Path

from llvm.harness import PROGRAMS
from sdcc import firmware

from benchmarks import inputs
from benchmarks.compiled import MAIN
from benchmarks.harness import SPANFIT, Failure, Table, code_bytes, megabytes, run, seconds
from support.s51 import simulate

TOOLS = ["sdcc", "sdld", "s51", "gcc", "as"]
PASSES = ["prune", "thread", "merge-tails", "outline"]
_FILLERS = ("division", "interpreter", "pressure", "sort")
_LARGE = ["--model-large", "--stack-auto"]


def tables(folder):
    for name, table in (("passes", by_pass), ("growth", growth), ("x86", x86)):
        os.mkdir(f"pack-{name}")
        with chdir(f"pack-{name}"):
            yield table()


def _size(*arguments):
    """The bytes of the relinked image, and those of sdld's."""
    summary = run(*SPANFIT, "relink", *arguments, "-o", "small.ihx").replace(",", "")
    return map(int, re.search(r"(\d+) bytes.*\(sdld: (\d+)\)", summary).groups())


def by_pass():
    firmware.compile_c((firmware.PROGRAMS / "libc.c").read_text(), "--model-large")
    firmware.link_library_sources(firmware.members_in("fw.map"), "--model-large")
    expected, rows = simulate("fw.ihx"), []
    for count in range(len(PASSES) + 1):
        Path("plugins.toml").write_text(f"target.mcs51.pack = {[*PASSES[:count], 'reorder']}")
        size, before = _size("fw.lk", "--pack")
        found = simulate("small.ihx")
        if found.output != expected.output:
            raise Failure(f"with {PASSES[:count]}, the image behaves differently")
        name = f"and `{PASSES[count - 1]}`" if count else "`reorder`"
        cycles = f"{found.clocks / expected.clocks - 1:+.1%}"
        more = f"{found.stack_top - expected.stack_top:+}"
        rows.append([name, size, f"{1 - size / before:.1%}", cycles, more])
    return Table(
        "Packing MCS-51 firmware",
        f"""libc.c with the library as modules, which takes {before:,} bytes from sdld. Each row
        adds a pass, and the last is `--pack`. Cycles and stack are from s51, against sdld's image,
        and every image prints the same.""",
        ["passes", "bytes", "saved", "cycles", "stack, bytes"],
        rows,
    )


def growth():
    modules, rows = _modules(), []
    for kilobytes in (15, 30, 60):
        keep = _link_about(kilobytes * 1024, modules)
        command = [*SPANFIT, "relink", "fw.lk", "--pack", *keep, "-o", "small.ihx"]
        size, before = _size("fw.lk", "--pack", *keep)
        time, peer = seconds(*command, runs=2), seconds("sdld", "-nf", "fw.lk")
        each = f"{time / before * 1024:.2f} s"
        memory = f"{megabytes(*command)} MB"
        rows.append([f"{before:,}", size, f"{time:.1f} s", each, memory, round(time / peer)])
    return Table(
        "The time that packing takes",
        """More and more of SDCC's C library as modules, and then some test programs. Every
        function is named with `--keep`, so that all of the code goes through every pass. Times are
        of the whole process.""",
        ["sdld, bytes", "packed", "time", "for each KB", "memory", "times sdld's"],
        rows,
    )


def _modules():
    """The size and the functions of each module, by its file."""
    installed = firmware.library_sources().parent / "large-stack-auto"
    members = [run("sdar", "t", each) for each in sorted(installed.glob("lib*.lib"))]
    sources = (firmware.library_sources() / f"{it[:-4]}.c" for it in " ".join(members).split())
    modules = {}
    programs = (each for each in PROGRAMS if each.stem in _FILLERS)
    for source in (*sorted(filter(Path.exists, sources)), *programs):
        run("sdcc", *_LARGE, f"-Dmain=main_{source.stem}", "-c", source)
        text = Path(f"{source.stem}.rel").read_text()
        size, rest = re.search(r"A CSEG size (\w+) .*\n((?:S .*\n)*)", text).groups()
        if not re.search(r"S _getchar Ref|A SSEG", text):
            modules[f"{source.stem}.rel"] = int(size, 16), re.findall(r"S (\w+) Def", rest)
    return modules


def _link_about(wanted, modules):
    """Add modules until the image is large enough. Return the flags that keep their code."""
    Path("fw.c").write_text("int putchar(int c) { return c; } void main(void) {}")
    run("sdcc", *_LARGE, "-c", "fw.c")
    for count in range(1, len(modules) + 1):
        chosen = list(modules)[:count]
        # The link fails while a module needs a later one that no default library has.
        link = subprocess.run(["sdcc", *_LARGE, "fw.rel", *chosen], capture_output=True)
        if link.returncode == 0 and len(firmware.image("fw.ihx")) >= wanted:
            return [f"--keep={name}" for each in chosen for name in modules[each][1]]
    raise Failure(f"the library has less than {wanted:,} bytes of code")


def x86():
    source, rows = inputs.duktape_source(), []
    Path("main.c").write_text(MAIN)
    for flags in ("-O0 -fno-asynchronous-unwind-tables", "-O0", "-O2"):
        run("gcc", *flags.split(), "-S", source, "-o", "duk.s")
        run(*SPANFIT, "asm", "-t", "x86-64", "--pack", "duk.s", "-o", "packed.o")
        run("as", "duk.s", "-o", "plain.o")
        run("gcc", f"-I{source.parent}", "main.c", "packed.o", "-lm", "-o", "duk")
        if run("./duk", "[3, 1, 2].sort().map(Math.exp).map(Math.floor)") != "2,7,20\n":
            raise Failure(f"with {flags}, the packed program gives a wrong answer")
        plain, packed = code_bytes("plain.o"), code_bytes("packed.o")
        rows.append([f"`{flags}`", plain, packed, f"{1 - packed / plain:.1%}"])
    return Table(
        "Packing x86 code",
        "The executable sections of Duktape, from gcc. Each packed object is linked and run.",
        ["gcc", "as, bytes", "packed", "saved"],
        rows,
    )
