"""`spanfit-nasm`, which takes the command line of NASM."""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Iterator

from spanfit import __version__
from spanfit.cli.options import UsageError
from spanfit.cli.stand_in import assembler, flags, response_files
from spanfit.cli.stand_in.assembler import Rule, Task
from spanfit.model.patterns import regex

NAME = "spanfit-nasm"
USAGE = """\
usage: spanfit-nasm [OPTION...] FILE

Stands in for NASM.

  -f FORMAT        bin (the default), elf32 or elf64
  -o FILE          the output (default: the input's name, with .o or with no suffix)
  -I DIR           look here for includes
  -D NAME[=TEXT]   define a single-line macro, and -U NAME removes one
  -P FILE          include a file first
  -g, -F dwarf     write a line table
  -l FILE          write a listing
  -MD FILE         write a rule for make; -MF, -MT, -MQ and -MP work with it
  -O0, -O1, -Ox    how many jumps and immediates get their long form; with -Ox, none
  -w-all, -w+error hide warnings, or take them for errors
  -v               show the version
  @FILE            read more arguments from a file

spanfit's own flags, such as --pack, work too, also from SPANFIT_FLAGS."""
_VERSION = f"NASM version 2.16.01, as {NAME} {__version__} stands in for it"
_FORMATS = {"bin": None, "elf": "x86-32", "elf32": "x86-32", "elf64": "x86-64"}
_WITH_A_VALUE = (*(f"-{letter}" for letter in "foIiDdUuPplF"), "--include", "--before")
_WITH_A_VALUE += ("-MF", "-MT", "-MQ")
_LEVEL = regex(r"-O([0-9xv]*)").fullmatch
_WARNING = regex(r"-w([-+*])(.+)|-W(no-)?(.*)").fullmatch
_WITHOUT_EFFECT = ("-s", "-Xgnu", "--reproducible", "--no-line")


def console() -> int:
    return assembler.main(NAME, lambda: read_command_line(sys.argv[1:]))


def read_command_line(arguments: list[str]) -> Task | None:
    """Raises `UsageError`."""
    given = [*os.environ.get("NASMENV", "").split(), *response_files.expand(arguments)]
    own, theirs = flags.split(list(_with_rule_named(given)), _WITH_A_VALUE)
    task, rest = Task("nasm", None, "bin", own=own), iter(theirs)
    for argument in rest:
        if argument in ("-v", "--v", "--version", "-h", "--help"):
            print(USAGE if "h" in argument else _VERSION)
            return None
        if argument == "-" or not argument.startswith("-"):
            task.inputs.append(argument)
        elif not (_switch(task, argument) or _with_value(task, argument, rest)):
            raise UsageError(f"the option '{argument}' is not supported")
    if len(task.inputs) != 1:
        raise UsageError(f"there has to be one input file, and there are {len(task.inputs)}")
    if task.format == "bin":  # Whichever mode most of it is for, it starts in this one.
        task.preamble = "bits 16\n" + task.preamble
    task.output = task.output or _default_output(task)
    return task


def _with_rule_named(arguments: list[str]) -> Iterator[str]:
    """`-MD` takes the next argument, unless that is an option."""
    for argument, following in zip(arguments, [*arguments[1:], "-"]):
        yield argument
        if argument == "-MD" and not following.startswith("-"):
            yield "-MF"


def _default_output(task: Task) -> str:
    (path,) = task.inputs
    named = os.path.splitext(path)[0] + ".o" * (task.format == "elf")
    return "nasm.out" if path in (named, "-") else named


def _switch(task: Task, argument: str) -> bool:
    """Return whether there is such an option."""
    if argument in ("-g", "-gdwarf"):
        task.settings = task.settings._replace(debug=True)
    elif argument in ("-MD", "-MP"):
        task.rule = task.rule or Rule()
        task.rule.has_phony_targets |= argument == "-MP"
    elif found := _LEVEL(argument):
        level = found[1].replace("v", "")
        task.settings = task.settings._replace(optimize=level if level in ("0", "1") else None)
    elif found := _WARNING(argument):
        # spanfit's warnings have no classes, so only what is said of them all has an effect.
        is_off, name = found[1] == "-" or bool(found[3]), found[2] or found[4]
        if name in ("error", "error=all"):
            task.warnings = "shown" if is_off else "fatal"
        elif name == "all":
            task.warnings = "hidden" if is_off else task.warnings.replace("hidden", "shown")
    else:
        return argument in _WITHOUT_EFFECT
    return True


def _with_value(task: Task, argument: str, rest: Iterator[str]) -> bool:
    """Return whether there is such an option."""
    option = argument if argument.startswith(("--", "-M")) else argument[:2]
    if option not in _WITH_A_VALUE:
        return False
    value = argument[len(option) :] or next(rest, "")
    if not value:
        raise UsageError(f"the option '{option}' needs a value")
    if option == "-f":
        if value.lower() not in _FORMATS:
            raise UsageError(
                f"the format '{value}' is not supported; there are bin, elf32 and elf64"
            )
        task.target = _FORMATS[value.lower()]
        task.format = "elf" if task.target else "bin"
        for name in ("__OUTPUT_FORMAT__", "__?OUTPUT_FORMAT?__"):  # It may be `elf`.
            task.preamble += f"%define {name} {value.lower()}\n"
    elif option.startswith("-M"):
        rule = task.rule = task.rule or Rule()
        if option == "-MF":
            rule.path = value
        else:
            rule.target = value if option == "-MT" else assembler.quoted_for_make(value)
    elif option == "-F":
        if value.lower() != "dwarf":
            raise UsageError(f"the debugging format '{value}' is not supported; there is dwarf")
        task.settings = task.settings._replace(debug=True)
    elif option == "-o":
        task.output = value
    elif option == "-l":
        task.own += ["--listing", value]
    elif option in ("-I", "-i"):
        task.settings = task.settings._replace(include=[*task.settings.include, value])
    else:
        task.preamble += _directive(option.lower(), value) + "\n"
    return True


def _directive(option: str, value: str) -> str:
    if option == "-d":
        return "%define " + value.replace("=", " ", 1)
    if option == "-u":
        return f"%undef {value}"
    escaped = re.sub(r"[`\\]", r"\\\g<0>", value)
    return value if option == "--before" else f"%include `{escaped}`"
