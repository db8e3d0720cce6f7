"""Builds a case in the current folder: with the source's own tools, and with spanfit."""

from pathlib import Path

from sdcc import firmware

from support.objects import code_size
from support.tools import run, spanfit_cli


class Refused(Exception):
    """spanfit did not build the program. The argument is what it said."""

    @property
    def blames_a_generic_table(self):
        errors = [line for line in str(self).splitlines() if "error: " in line]
        return bool(errors) and all("generic" in line and "table" in line for line in errors)


def _write(sources):
    for name, text in sources.items():
        Path(name).write_text(text)


def _renamed(names, suffix):
    return [Path(name).stem + suffix for name in names]


def reference(case):
    """Return the path of the program as the source's own assembler and linker make it."""
    sources = case.reference or case.sources
    _write(sources)
    if case.family == "intel":
        run("as31", "-l", "reference.asm")
        return Path("reference.hex").resolve()
    if case.family == "x86":
        for name, target in zip(sources, _renamed(sources, ".gas.o")):
            run("as", "-g", name, "-o", target)
        run("ld", *case.link_options, *_renamed(sources, ".gas.o"), "-o", "reference")
        return Path("reference").resolve()
    if case.family == "sdas":
        for name, text in sources.items():
            firmware.assemble(Path(name).stem, text)
        firmware.link(*case.link_options, *_renamed(sources, ".rel"))
    else:
        main, *others = sources
        for name in others:
            run("sdcc", "-c", name)
        run("sdcc", *case.link_options, main, *_renamed(others, ".rel"), "-o", "fw.ihx")
    return Path("fw.ihx").resolve()


def _spanfit(*arguments):
    outcome = spanfit_cli(*arguments, status=None)
    if outcome.status != 0:
        raise Refused(outcome.stderr)


def _output(case):
    return "program" if case.family == "x86" else "program.hex"


def link(case, inputs, flags):
    """Return the path of what `spanfit link` makes of inputs that stand for the case's own."""
    _spanfit("link", *inputs, "-o", _output(case), *flags)
    return Path(_output(case)).resolve()


def with_spanfit(case):
    """Return the path of spanfit's program. A relink needs the files that `reference` leaves."""
    output = _output(case)
    objects = _renamed(case.sources, ".o")
    if case.route == "relink":
        _spanfit("relink", "fw.lk", "-o", output, *case.flags)
        return Path(output).resolve()
    _write(case.sources)
    if case.route == "ld":
        for name, target in zip(case.sources, objects):
            _spanfit("asm", name, "-o", target, *case.flags)
        run("ld", *case.link_options, *objects, "-o", output)
    elif case.route == "objects":
        for name, target in zip(case.sources, objects):
            _spanfit("asm", name, "-f", "elf", "-o", target)
        _spanfit("link", *objects, "-o", output, *case.flags)
    else:
        _spanfit("asm" if case.route == "asm" else "link", *case.sources, "-o", output, *case.flags)
    return Path(output).resolve()


def size(path):
    """The bytes of code in an executable, or all the bytes of a HEX file."""
    if not path.suffix:
        return code_size(path)
    return sum(int(line[1:3], 16) for line in path.read_text().split() if line[7:9] == "00")
