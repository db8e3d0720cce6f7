"""`spanfit-sdcc`, which stands in for `sdcc`. It hands every command on, and relinks after a link.

Most calls only compile, so the rest of spanfit is imported once a link is certain.
"""

import os
import sys

from spanfit.cli.stand_in import flags

NAME = "spanfit-sdcc"
CHOSEN, _CALLED = "SPANFIT_SDCC", "SPANFIT_SDCC_CALLED"
_WITH_A_VALUE = (
    *("-o", "-x", "-m", "-D", "-U", "-I", "-L", "-l", "-Wp", "-Wa", "-Wl", "-MF", "-MT"),
    *("--include", "--lib-path", "--peep-file"),
)
_STOPS_BEFORE_THE_LINK = {
    *("-c", "-S", "-E", "-M", "-MM", "--compile-only", "--preprocessonly", "--c1mode"),
    *("--syntax-only", "-v", "--version", "--help", "--print-search-dirs"),
}


def console() -> int:
    ours, theirs = flags.split(sys.argv[1:], _WITH_A_VALUE)
    sdcc = _find_sdcc()
    if sdcc is None:
        wanted = os.environ.get(CHOSEN, "sdcc")
        return _fail(f"cannot find '{wanted}'; install SDCC, or give its path in {CHOSEN}")
    # What was found may be a link or a script that leads back here, and then the next is tried.
    may_link = not (_called() or _STOPS_BEFORE_THE_LINK.intersection(theirs))
    os.environ[_CALLED] = os.pathsep.join([*_called(), os.path.abspath(sdcc)])
    if may_link and (names := _output_names(theirs)):
        from spanfit.cli.stand_in import sdcc_link

        return sdcc_link.main(NAME, [sdcc, *theirs], ours, *names)
    try:
        if os.name != "nt":
            os.execv(sdcc, [sdcc, *theirs])
        import subprocess  # On Windows, `execv` does not wait.

        return subprocess.call([sdcc, *theirs])
    except OSError as fault:
        return _fail(f"cannot run '{sdcc}': {fault.strerror}")


def _fail(message: str) -> int:
    print(f"{NAME}: error: {message}", file=sys.stderr)
    return 1


def _called() -> list[str]:
    return [path for path in os.environ.get(_CALLED, "").split(os.pathsep) if path]


def _find_sdcc() -> str | None:
    """The one that the environment names, or one beside this program, or one in the PATH."""
    name, own = os.environ.get(CHOSEN) or "sdcc", sys.argv[0]
    folders = [""] if os.path.dirname(name) else [os.path.dirname(own), *os.get_exec_path()]
    for path in (os.path.join(it, name + suffix) for it in folders for suffix in ("", ".exe")):
        is_program = os.path.dirname(path) and os.path.isfile(path) and os.access(path, os.X_OK)
        if is_program and os.path.abspath(path) not in _called():
            if os.path.realpath(path) != os.path.realpath(own):
                return path
    return None


def _output_names(arguments: list[str]) -> tuple[str, str] | None:
    """The image's path, and that of the other outputs without a suffix. None with no input."""
    output, language, sources, objects = "", "none", [], []
    rest = iter(arguments)
    for argument in rest:
        value = next(rest, "") if argument in _WITH_A_VALUE else argument[2:]
        suffix = os.path.splitext(argument)[1].lower()
        if argument.startswith("-"):
            output = value if argument.startswith("-o") else output
            language = value if argument.startswith("-x") else language
        elif suffix == ".c" or (language != "none" and os.path.isfile(argument)):
            sources.append(argument)
        elif suffix == ".rel":
            objects.append(argument)
    if not (sources or objects):
        return None
    if os.path.basename(output):
        return output, os.path.splitext(output)[0]
    stem = output + os.path.splitext(os.path.basename([*sources, *objects][0]))[0]
    return f"{stem}.ihx", stem
