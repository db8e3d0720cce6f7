"""`spanfit-as`, which takes the command line of GNU as."""

from __future__ import annotations

import re
import sys
from collections.abc import Iterator

from spanfit import __version__
from spanfit.cli import options
from spanfit.cli.stand_in import assembler, flags, response_files
from spanfit.cli.stand_in.assembler import Task
from spanfit.model.patterns import regex

NAME = "spanfit-as"
USAGE = """\
usage: spanfit-as [OPTION...] [FILE...]

Stands in for GNU as. With no file, or for -, it reads standard input.

  -o FILE                  the object to write (default: a.out)
  --32, --64               the processor's mode (default: 64)
  -I DIR                   look here for includes
  --defsym NAME=VALUE      define a symbol
  -g, --gdwarf-N           write a line table for the source itself; N is DWARF's version, 2 to 5
  --debug-prefix-map A=B   in the line table, have the paths that start with A start with B
  -O, -O2, -Os, -O0        choose shorter encodings that do the same
  --execstack              ask for a stack that can be executed
  -msyntax=intel           start in Intel syntax; with -mnaked-reg, registers need no %
  -W, --fatal-warnings     hide warnings, or take them for errors
  -v, --version            show the version, and go on or stop
  @FILE                    read more arguments from a file

spanfit's own flags, such as --pack and --listing FILE, work too, also from SPANFIT_FLAGS."""
_VERSION = f"{NAME} {__version__}, which stands in for GNU assembler 2.40"
_WITH_A_VALUE = ("-o", "-I", "--defsym", "--debug-prefix-map")
_LONG = regex(r"--?(defsym|debug-prefix-map)(?:=(.*))?", re.DOTALL).fullmatch
_DWARF = regex(r"gdwarf-([2-5])|gdwarf(2)").fullmatch
_LEVELS = {"O": "1", "O0": None, "O1": "1", "O2": "2", "O3": "2", "Os": "s"}
_WARNINGS = {"W": "hidden", "no-warn": "hidden", "warn": "shown", "fatal-warnings": "fatal"}
# GNU as ignores these too, or they ask for what spanfit does anyway.
_WITHOUT_EFFECT = regex(
    r"[cDfksw]|Q[yn]|traditional-format|no-pad-sections|nocompress-debug-sections"
    r"|compress-debug-sections=none|mrelax-relocations=yes|mx86-used-note=no|mtune=.+"
    r"|march=generic(?:32|64)|mmnemonic=att|reduce-memory-overheads|hash-size=\d+"
).fullmatch


def console() -> int:
    return assembler.main(NAME, lambda: read_command_line(sys.argv[1:]))


def read_command_line(arguments: list[str]) -> Task | None:
    """Raises `UsageError`."""
    own, theirs = flags.split(response_files.expand(arguments), _WITH_A_VALUE)
    task = Task("gnu", "x86-64", "elf", "a.out", own=own)
    switches = {"execstack": False, "intel": False, "mnaked-reg": False}
    rest = iter(theirs)
    for argument in rest:
        # Each long option may be written with one dash or with two.
        word = argument.removeprefix("-").removeprefix("-")
        if argument in ("--version", "--help"):
            print(_VERSION if argument == "--version" else USAGE)
            return None
        if not word or word == argument:
            task.inputs.append(word or "-")
        elif word in ("v", "V", "version"):
            print(_VERSION, file=sys.stderr)
        elif word in ("execstack", "noexecstack"):
            switches["execstack"] = word == "execstack"
        elif word in ("msyntax=att", "msyntax=intel"):
            switches["intel"] = word.endswith("intel")
        elif word == "mnaked-reg":
            switches[word] = True
        elif not (_switch(task, word) or _with_value(task, argument, rest)):
            raise options.UsageError(f"the option '{argument}' is not supported")
    task.inputs = task.inputs or ["-"]
    task.preamble = "".join(_preamble(*switches.values()))
    return task


def _switch(task: Task, word: str) -> bool:
    """Return whether there is such an option."""
    if word in ("32", "64"):
        task.target = f"x86-{word}"
    elif word in ("g", "gen-debug"):
        task.settings = task.settings._replace(debug=True)
    elif found := _DWARF(word):
        task.settings = task.settings._replace(debug=True, dwarf=int(found[1] or found[2]))
    elif word in _LEVELS:
        task.settings = task.settings._replace(optimize=_LEVELS[word])
    elif word in _WARNINGS:
        task.warnings = _WARNINGS[word]
    else:
        return bool(_WITHOUT_EFFECT(word))
    return True


def _with_value(task: Task, argument: str, rest: Iterator[str]) -> bool:
    """Return whether there is such an option."""
    if found := _LONG(argument):
        name, value = found.groups()
    elif argument[:2] in ("-o", "-I"):
        name, value = argument[1], argument[2:] or None
    else:
        return False
    if value is None and (value := next(rest, None)) is None:
        raise options.UsageError(f"the option '{argument}' needs a value")
    settings, (key, equals, text) = task.settings, value.partition("=")
    if name == "o":
        task.output = value
    elif name == "I":
        task.settings = settings._replace(include=[*settings.include, value])
    elif not equals or (name == "defsym" and not (key and text)):
        raise options.UsageError(f"the value of '--{name}' needs an '=', and is '{value}'")
    elif name == "defsym":
        task.settings = settings._replace(define=[*settings.define, (key, text)])
    else:
        task.settings = settings._replace(prefix_map=[*settings.prefix_map, (key, text)])
    return True


def _preamble(has_code_on_stack: bool, is_intel: bool, is_naked: bool) -> Iterator[str]:
    if has_code_on_stack:
        yield '.pushsection .note.GNU-stack,"x",@progbits\n.popsection\n'
    if is_intel or is_naked:
        yield f".{'intel' if is_intel else 'att'}_syntax {'no' * is_naked}prefix\n"
