"""The inputs that several topics use. Each is made once, in the scratch folder."""

from functools import cache
from pathlib import Path

from nasm.from_gcc import compile_to_nasm

from benchmarks import ROOT
from benchmarks.harness import Failure, run
from support import peers, programs

MONITOR = ROOT / "examples/monitor.asm"
DUKTAPE = Path("/usr/share/duktape/duktape.c")


def duktape_source():
    if not DUKTAPE.exists():
        raise Failure(f"{DUKTAPE} is missing; it is in Debian's duktape-dev")
    return DUKTAPE


@cache
def duktape():
    run("gcc", "-O2", "-S", duktape_source(), "-o", "duktape.s")
    return "duktape.s"


@cache
def duktape_with_debugging():
    run("gcc", "-O2", "-g", "-S", duktape_source(), "-o", "debug.s")
    return "debug.s"


@cache
def duktape_for_nasm():
    Path("duktape.asm").write_text(compile_to_nasm(duktape_source()))
    return "duktape.asm"


@cache
def small_x86():
    run("gcc", "-O2", "-S", ROOT / "tests/llvm/programs/crc32.c", "-o", "small.s")
    return "small.s"


@cache
def cascade(jumps):
    path = Path(f"cascade{jumps}.s")
    path.write_text(peers.x86_text([programs.cascade(jumps)], peers.GNU))
    return path.name


@cache
def full_firmware():
    Path("full.asm").write_text(peers.mcs51_text(programs.full_firmware(0)))
    return "full.asm"
