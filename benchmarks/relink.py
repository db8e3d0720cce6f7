"""Relinking SDCC's firmware: the bytes saved, and the time that it takes."""

import os
import re
import sys
from contextlib import chdir

from sdcc import firmware, libraries

from benchmarks.harness import SPANFIT, Failure, Table, run, seconds
from support.s51 import simulate
from support.tools import script

TOOLS = ["sdcc", "sdld", "s51"]

# With those that libc.c needs, these make 40 KB.
_MORE = """
    acosf asincosf asinf atan2f atanf atol atoll bsearch calloc ceilf cosf coshf cotf floorf free
    frexpf ldexpf log10f modff rand realloc sincoshf sinhf sqrtf strdup tancotf tanf tanhf __ltoa
    _divslonglong _divulonglong _modslonglong _modulonglong _mullonglong _rlulonglong _rrulonglong
    _rrslonglong _strtok _strcspn _strspn _strncat _strncpy _memmove mbrtowc mbtowc wctomb wcrtomb
    c16rtomb mbrtoc16 c16stombs mbstoc16s
"""


def tables(folder):
    libc = (firmware.PROGRAMS / "libc.c").read_text()
    rows = []
    for number, (name, flags, more) in enumerate(
        [
            ("libc.c, with the library as it is installed", ["--model-large"], None),
            ("libc.c, with the library as modules", ["--model-large"], ""),
            ("the same and more, `--stack-auto`", ["--model-large", "--stack-auto"], _MORE),
        ]
    ):
        os.mkdir(str(number))
        with chdir(str(number)):
            firmware.compile_c(libc, *flags)
            if more is not None:
                firmware.link_library_sources(
                    firmware.members_in("fw.map") | {*more.split()}, *flags
                )
        rows.append([name, *_measure(f"{number}/fw.lk")])
    yield Table(
        "Relinking SDCC firmware",
        """tests/sdcc/programs/libc.c, which uses printf, qsort, floats and time. Library members
        are decoded; as modules they are compiled from source, and linked in the order of their
        names. In s51, every image prints what sdld's does. Times are of
        the whole process.""",
        ["firmware", "sdld, bytes", "saved", "with --reorder", "sdld", "relink", "with --reorder"],
        rows,
    )
    yield Table(
        "Decoding SDCC's libraries",
        """Every member of the libraries for the 8051, by memory model. A byte is freed if it is in
        a piece that was decoded and that encodes back to its object. The rest are constants.""",
        ["model", "members", "bytes in code memory", "freed"],
        [_decoded(model) for model in libraries.MODELS],
    )
    yield Table(
        "Compiling through spanfit-sdcc",
        "tests/sdcc/programs/libc.c with `-c`. Times are of the whole process.",
        ["", "sdcc", "spanfit-sdcc", "starting Python", "against the sum of those"],
        [_compiling()],
    )


def _decoded(model):
    members = list(libraries.members(model))
    size = sum(each.size for each in members)
    return [model, len(members), size, f"{sum(each.decoded for each in members) / size:.1%}"]


def _compiling():
    arguments = "-c", "--model-large", firmware.PROGRAMS / "libc.c"
    alone, through = (seconds(it, *arguments, runs=9) for it in ("sdcc", script("spanfit-sdcc")))
    python = seconds(sys.executable, "-c", "pass", runs=9)
    times = (f"{each:.3f} s" for each in (alone, through, python))
    return ["one file", *times, f"{through / (alone + python):.2f}"]


def _measure(script):
    expected = simulate(script.replace(".lk", ".ihx")).output
    saved, times = [], []
    for order in firmware.ORDERS:
        command = [*SPANFIT, "relink", script, "-o", "small.ihx", *order]
        summary = run(*command).replace(",", "")
        change, size = map(int, re.search(r"(\d+) bytes? saved \(sdld: (\d+)\)", summary).groups())
        if simulate("small.ihx").output != expected:
            raise Failure(f"{command} gives an image that behaves differently")
        saved.append(change)
        times.append(seconds(*command, runs=1 if order else 3))
    with chdir(os.path.dirname(script)):
        times.insert(0, seconds("sdld", "-nf", "fw.lk"))
    return [size, *saved, *(f"{each:.2f} s" for each in times)]
