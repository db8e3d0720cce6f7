"""Whole processes and the warm API, with the default strategy and the verifier, beside peers."""

import json
import re
import sys
from pathlib import Path
from statistics import median

from sdcc import firmware

import spanfit
from benchmarks import inputs, million, warm
from benchmarks.harness import Failure, Table, megabytes, paired, run, seconds
from support import peers, programs

TOOLS = ["as", "as31", "gcc", "llvm-mc", "nasm", "sdcc", "sdld", "yasm"]
_SPANFIT = Path(sys.executable).with_name("spanfit")
_X86 = [_SPANFIT, "asm", "-t", "x86-64", "-o", "out.o"]
_NASM = ["-f", "elf64", "-o", "out.o"]


def tables(folder):
    yield Table(
        "Speed and memory",
        """spanfit and its peer run in turn, and each figure is the median over those pairs. Times
        are of whole processes, except that a warm one is from a new `Program` to ELF bytes, in a
        process that has done the same before. Memory is the sum of the peaks of a process and its
        children. Duktape is from `gcc -O2`, or from `gcc -O0` where it is respelt for NASM. as31
        gets every form chosen already, and the API's peer gets the same program as text.""",
        ["work", "spanfit", "memory", "peer", "its time", "ratio", "pairs"],
        [*duktape(), *small_jobs(), *mcs51(), *api()],
    )
    yield cascade()
    yield growth()


def duktape():
    source = inputs.duktape()
    peer = ["as", source, "-o", "peer.o"]
    yield row("Duktape, text to object", [*_X86, source], "as", peer, 15)
    yield row("Duktape with `--pack`", [*_X86, "--pack", source], "as", peer, 3)
    source = inputs.duktape_with_debugging()
    yield row("Duktape with `-g`", [*_X86, source], "as", ["as", source, "-o", "peer.o"], 5)
    source = inputs.duktape_for_nasm()
    ours = [_SPANFIT.with_name("spanfit-nasm"), *_NASM, source]
    yield row("Duktape in NASM's syntax", ours, "nasm", ["nasm", *_NASM, source], 1)


def small_jobs():
    def importing(module):
        return f"`import {module}`", [sys.executable, "-c", f"import {module}"]

    ours = [_SPANFIT, "asm", inputs.MONITOR, "-o", "out.hex"]
    yield row("examples/monitor.asm", ours, *importing("pluggy"), 31)
    source = inputs.small_x86()
    name = f"{len(Path(source).read_text().splitlines())} lines of x86, from gcc"
    yield row(name, [*_X86, source], *importing("llvmlite.binding"), 31)


def mcs51():
    items = programs.full_firmware(0)
    image = spanfit.assemble(programs.build("mcs51", items))
    forms = [branch.form for branch in image.branches()]
    Path("chosen.asm").write_text(peers.mcs51_text(items, forms))
    ours = [_SPANFIT, "asm", inputs.full_firmware(), "-o", "out.hex"]
    yield row("MCS-51, 64 KiB, text to HEX", ours, "as31", ["as31", "-Fhex", "chosen.asm"], 9)
    firmware.compile_c((firmware.PROGRAMS / "libc.c").read_text(), "--model-large")
    ours = [_SPANFIT, "relink", "fw.lk", "--pack", "-o", "out.ihx"]
    yield row("libc.c, `relink --pack`", ours, "sdld", ["sdld", "-nf", "fw.lk"], 3)


def api():
    for blocks, pairs in ((3, 201), (3_000, 21)):
        times = json.loads(run(sys.executable, warm.__file__, blocks, pairs))
        yield cells(f"Warm API, {blocks:,} blocks", "-", "as", times)
    with open("million.s", "w") as text:
        for label, body, mnemonic, target in million.statements():
            text.write(f"{label}: .skip {len(body)},0x90\n{mnemonic} {target}\n")
    ours, peer = [sys.executable, million.__file__], ["as", "million.s", "-o", "peer.o"]
    yield row("A million branches, through the API", ours, "as", peer, 3)


def cascade():
    rows = []
    for jumps in (2_000, 20_000, 200_000):
        items = [programs.cascade(jumps)]
        times = paired([*_X86, inputs.cascade(jumps)], peers.x86_command("yasm", items), 5)
        mine, theirs = map(median, zip(*times))
        rows.append([jumps, shown(mine), shown(theirs), ratio(times)])
        for tool in ("as", "llvm-mc", "nasm"):
            rows[-1].append(once(peers.x86_command(tool, items)) if jumps == 2_000 else "not run")
    Path("cascade.asm").write_text(peers.x86_text([programs.cascade(2_000)], peers.NASM))
    as_nasm = once([_SPANFIT.with_name("spanfit-nasm"), *_NASM, "cascade.asm"])
    return Table(
        "The cascade",
        f"""Each jump fits until the next one grows, so an assembler that sweeps until nothing
        changes takes quadratic time. From text to object, as whole processes, with medians of five
        pairs for spanfit and yasm. In NASM's syntax, the first row takes spanfit {as_nasm}.""",
        ["jumps", "spanfit", "yasm", "ratio", "as", "llvm-mc", "nasm"],
        rows,
    )


def growth():
    text = Path(inputs.duktape()).read_text()
    names = set(re.findall(r"(?m)^(?:\t\.(?:set|comm)\t)?([\w.$]+)[:,]", text))

    def renamed(copy):
        words = r'"(?:[^"\\]|\\.)*"|[A-Za-z_.][\w.$]*'
        return re.sub(words, lambda it: f"{it[0]}.{copy}" if it[0] in names else it[0], text)

    Path("ten.s").write_text("".join(map(renamed, range(10))))
    pairs = {
        "Duktape, and ten copies of it": (inputs.duktape(), "ten.s"),
        "The cascade of 20,000, and of 200,000": (inputs.cascade(20_000), inputs.cascade(200_000)),
    }
    return Table(
        "Ten times the input",
        "Medians of three pairs of whole processes. Each copy of Duktape has names of its own.",
        ["input", "times as long"],
        [[name, ratio(paired([*_X86, b], [*_X86, a], 3))] for name, (a, b) in pairs.items()],
    )


def row(name, ours, peer_name, peer, pairs):
    run(*ours)  # This fills the cache of byte code, which an installed package has.
    return cells(name, f"{megabytes(*ours)} MB", peer_name, paired(ours, peer, pairs))


def cells(name, memory, peer_name, times):
    mine, theirs = map(median, zip(*times))
    return [name, shown(mine), memory, peer_name, shown(theirs), ratio(times), len(times)]


def once(command):
    try:
        return shown(seconds(*command, runs=1))
    except Failure:
        return "gives up"


def ratio(times):
    value = median(mine / theirs for mine, theirs in times)
    return f"{value:.2f}" if value < 10 else f"{value:.0f}" if value >= 100 else f"{value:.1f}"


def shown(time):
    return f"{time:.2f} s" if time >= 0.1 else f"{time * 1000:.3g} ms"
