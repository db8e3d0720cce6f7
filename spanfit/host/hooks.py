"""The five hooks, and the records that they return.

Each hook is called once, when plugins are loaded, and returns what the plugin offers. Nothing is
chosen by hook order: the config and the command line choose by name. A whole plugin:

    from spanfit.plugin import Strategy, hookimpl

    def longest(problem, options):
        return problem.layout(len(forms) - 1 for forms in problem.forms)

    @hookimpl
    def spanfit_strategies():
        return [Strategy("longest", "the largest form of every branch", longest)]
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from importlib import import_module
from typing import TYPE_CHECKING, Any, Protocol

from spanfit.model.classes import NamedTuple, dataclass, field

if TYPE_CHECKING:
    from spanfit.host.job import Job
    from spanfit.model.diagnostics import Where
    from spanfit.model.expr import Value
    from spanfit.model.layout import Layout, Problem
    from spanfit.model.stream import Start, Unit
    from spanfit.model.target import Target

PROJECT = "spanfit"


def lazily(module: str, name: str = "run") -> Callable[..., Any]:
    """A function whose module is imported when a run first needs it."""
    return lambda *arguments: getattr(import_module(module), name)(*arguments)


class _Marker:
    """pluggy's marker for the function that implements a hook.

    Importing pluggy takes as long as a small job, so the built-in plugins are left unmarked, and
    the registry finds their hooks by name.
    """

    project_name = PROJECT

    def __call__(self, function: Any = None, **options: Any) -> Any:
        if function is not None and function.__module__.startswith(f"{PROJECT}."):
            return function
        import pluggy

        return pluggy.HookimplMarker(PROJECT)(function, **options)


if TYPE_CHECKING:
    from pluggy import HookimplMarker

    hookimpl = HookimplMarker(PROJECT)
else:
    hookimpl = _Marker()


@dataclass(frozen=True)
class Strategy:
    """`run(problem, options)` chooses a form for every branch.

    `options` gives the keys of `[strategy.NAME]` and their defaults.
    """

    name: str
    summary: str
    run: Callable[[Problem, Mapping[str, Any]], Layout]
    options: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Pass:
    """`run(job)` is one stage of the pipeline. It runs when `passes` in the config names it.

    `--pack-to-fit` tries the passes of `pack` that do not cost cycles before those that do.
    """

    name: str
    summary: str
    run: Callable[[Job], None]
    costs_cycles: bool = False


class Input(NamedTuple):
    """A file for a front end to read, with the `-I`, `-D` and `-O` options that apply to it."""

    name: str
    data: bytes
    include: Sequence[str] = ()
    define: Sequence[tuple[str, str]] = ()
    optimize: str | None = None
    following: Sequence[Input] = ()
    """More files, which are read as if they were the rest of this one."""
    debug: bool = False
    """`-g`: describe the source's own lines to a debugger."""
    dwarf: int | None = None
    """The version of DWARF, if the user has named one."""
    prefix_map: Sequence[tuple[str, str]] = ()
    """In debugging information, a path that starts with the first starts with the second."""
    format: str | None = None
    """It is "bin" for any flat image, or "elf". Some syntaxes mean other things in each."""


class Inline(Protocol):
    """Reads the text that a compiler gives to `Program`, which may refer to its labels."""

    def prepare(self, texts: Sequence[str]) -> None:
        """See in advance the texts that `feed` is about to get, to encode them in one batch."""

    def feed(self, text: str, where: Where) -> None:
        """Append the statements of `text`, and report their faults to the unit."""

    def branch(self, mnemonic: str, operands: Sequence[str], target: Value, where: Where) -> None:
        """Append a branch that has operands, or raise `BadInput`."""

    def finish(self) -> None:
        """The program is about to be assembled. More text may still follow afterwards."""


@dataclass(frozen=True)
class Frontend:
    """`read(unit, input)` appends a source to a unit, and reports its faults there.

    With no `--syntax`, a source goes to the front end that `claims` it, and failing that to its
    target's own. With no `--target`, it is the first of `targets` of the front end that claims
    the source or has its suffix.
    """

    name: str
    summary: str
    targets: tuple[str, ...]
    read: Callable[[Unit, Input], None]
    suffixes: tuple[str, ...] = ()
    claims: Callable[[Input], bool] | None = None
    inline: Callable[[Unit], Inline] | None = None
    batched: bool = False
    """Encoding is dear, so `Program` holds its calls back until it has all the text."""
    target_for: Callable[[Input], str | None] | None = None
    """The target that a source itself names, to be used when there is no `--target`."""


@dataclass(frozen=True)
class Format:
    """`write(job)` returns a file's bytes, or raises `Error`.

    `arrange(job)` says where each section goes. Without it they form one flat image. Formats
    that arrange alike can be written from one layout.
    """

    name: str
    summary: str
    suffixes: tuple[str, ...]
    write: Callable[[Job], bytes]
    arrange: Callable[[Job], list[Start]] | None = None
    relocatable: bool = False
    """A linker reads it, so symbols may stay undefined."""
    executable: bool = False
    """The file gets execute permission."""
    report: bool = False
    """It holds no code, but describes a layout, whichever format that was made for."""


def spanfit_targets() -> Iterable[Target]:
    """Return processors, for `--target` and `Program`."""
    return ()


def spanfit_frontends() -> Iterable[Frontend]:
    """Return source syntaxes, for `--syntax`."""
    return ()


def spanfit_passes() -> Iterable[Pass]:
    """Return pipeline stages, for `passes` in the config."""
    return ()


def spanfit_strategies() -> Iterable[Strategy]:
    """Return ways to choose branch forms, for `--strategy`."""
    return ()


def spanfit_formats() -> Iterable[Format]:
    """Return output formats, for `--format`."""
    return ()
