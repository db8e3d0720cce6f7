"""Whole processes, with the default strategy and the verifier, beside their peers."""

import sys
from pathlib import Path

from nasm.from_gcc import compile_to_nasm

import spanfit
from benchmarks import inputs, million
from benchmarks.harness import SPANFIT, Failure, Table, code_bytes, megabytes, seconds
from support import peers, programs

TOOLS = ["as", "as31", "gcc", "llvm-mc", "nasm", "yasm"]
X86 = [*SPANFIT, "asm", "-t", "x86-64", "-o", "out.o"]


def tables(folder):
    yield cascade()
    yield Table(
        "Speed and memory",
        """The least wall-clock time of several runs, start-up included. Memory is the sum of the
        peaks of a process and its children. as31 gets the same program with every form chosen
        already, and the API's peer gets the same jumps as text.""",
        ["input", "spanfit", "memory", "peer", "its time", "ratio"],
        [duktape(), firmware(), api()],
    )
    yield nasm()


def cascade():
    rows, before = [], None
    for jumps in (2_000, 20_000, 200_000):
        items = [programs.cascade(jumps)]
        ours = seconds(*X86, inputs.cascade(jumps))
        yasm = seconds(*peers.x86_command("yasm", items))
        quadratic = [
            f"{seconds(*peers.x86_command(tool, items), runs=1):.2f} s"
            if jumps == 2_000
            else "not run"
            for tool in ("as", "llvm-mc")
        ]
        growth = f"{ours / before:.1f}" if before else "-"
        rows.append([jumps, f"{ours:.2f} s", growth, f"{yasm:.2f} s", f"{ours / yasm:.2f}"])
        rows[-1] += quadratic
        before = ours
    return Table(
        "The cascade",
        """Each jump fits until the next one grows, so an assembler that sweeps until nothing
        changes takes quadratic time. From text to object, as whole processes.""",
        ["jumps", "spanfit", "times the row above", "yasm", "ratio", "as", "llvm-mc"],
        rows,
    )


def nasm():
    Path("duktape.asm").write_text(compile_to_nasm(inputs.duktape_source()))
    Path("cascade.asm").write_text(peers.x86_text([programs.cascade(2_000)], peers.NASM))
    rows = []
    for name, source in (("Duktape", "duktape.asm"), ("The cascade of 2,000", "cascade.asm")):
        arguments = ["-f", "elf64", source, "-o", "out.o"]
        ours = seconds(Path(sys.executable).with_name("spanfit-nasm"), *arguments)
        rows.append([name, f"{ours:.2f} s", code_bytes("out.o")])
        try:
            theirs = seconds("nasm", *arguments, runs=1)
            rows[-1] += [f"{theirs:.2f} s", code_bytes("out.o"), f"{ours / theirs:.2f}"]
        except Failure:
            rows[-1] += ["gives up", "-", "-"]
    return Table(
        "NASM's syntax",
        """Duktape is from `gcc -O0`, respelt for NASM, in about 120,000 lines. Most of NASM's time
        goes to its passes, of which it takes more for more jumps.""",
        ["input", "spanfit-nasm", "bytes of code", "NASM", "bytes of code", "ratio"],
        rows,
    )


def duktape():
    source = inputs.duktape()
    return row("Duktape, text to object", [*X86, source], ["as", source, "-o", "peer.o"], runs=5)


def firmware():
    items = programs.full_firmware(0)
    image = spanfit.assemble(programs.build("mcs51", items))
    forms = [branch.form for branch in image.branches()]
    Path("chosen.asm").write_text(peers.mcs51_text(items, forms))
    ours = [*SPANFIT, "asm", inputs.full_firmware(), "-o", "out.hex"]
    return row("MCS-51, 64 KiB, text to HEX", ours, ["as31", "-Fhex", "chosen.asm"], runs=5)


def api():
    with open("million.s", "w") as text:
        for label, body, mnemonic, target in million.statements():
            text.write(f"{label}: .skip {len(body)},0x90\n{mnemonic} {target}\n")
    ours, peer = [sys.executable, million.__file__], ["as", "million.s", "-o", "peer.o"]
    return row("A million branches, through the API", ours, peer, runs=2)


def row(name, ours, peer, runs):
    mine, theirs = seconds(*ours, runs=runs), seconds(*peer, runs=runs)
    memory = f"{megabytes(*ours)} MB"
    return [name, f"{mine:.2f} s", memory, peer[0], f"{theirs:.2f} s", f"{mine / theirs:.1f}"]
