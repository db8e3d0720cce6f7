"""Runs an assembler on a batch of instructions: LLVM in a child, or else a tool on PATH.

llvmlite may be missing, and has the assembly parser of the host's architecture only.
Idle children are kept for the next batch. A thread takes one for itself, so none is shared.
"""

from __future__ import annotations

import atexit
import os
import signal
import subprocess
import sys
from contextlib import suppress
from functools import cache
from typing import Protocol

from spanfit.host import children, files
from spanfit.model.classes import NamedTuple
from spanfit.model.diagnostics import LimitExceeded

_X86_HOSTS = ("x86_64", "amd64", "i386", "i486", "i586", "i686", "x86")
_TRIPLES = {32: "i386-unknown-linux-gnu", 64: "x86_64-unknown-linux-gnu"}
_GNU_AS = ("x86_64-linux-gnu-as", "x86_64-elf-as", "as")
_SCRIPT = "spanfit.targets.x86.llvm_child"
_PIPE_BYTES = 1 << 20
_CALLED = "SPANFIT_NEEDS_AN_ENCODER"
"""Set for a tool, which may turn out to be spanfit itself, under the name `as`."""


class NoEncoder(LimitExceeded):
    """No instruction can be encoded on this machine."""


class Reply(NamedTuple):
    """`elf` is empty if the assembler refused the batch."""

    elf: bytes
    messages: str


class Backend(Protocol):
    def send(self, assembly: str, bits: int) -> None:
        """Start on an ELF object of that class. The text is ASCII, with no quote or backslash."""

    def receive(self) -> Reply:
        """Wait for what was sent."""

    def release(self) -> None:
        """The caller has no more use for it."""


def acquire() -> Backend:
    """It loads in the background, so call this as soon as an instruction is in sight."""
    if (machine := _machine()).lower() not in _X86_HOSTS:
        return _tool(f"llvmlite cannot encode x86 instructions on {machine} machines")
    with suppress(IndexError):
        return _idle.pop()
    try:
        return _Child(children.command(_SCRIPT, "-I"))
    except children.Unavailable as fault:
        return _tool(f"x86 instructions need an encoder, and {fault}")


def head_start() -> None:
    """Have a child load while the caller does, for a later `acquire`."""
    if _machine().lower() in _X86_HOSTS:
        with suppress(children.Unavailable, NoEncoder):
            _Child(children.command(_SCRIPT, "-I")).release()


def _machine() -> str:
    """The module `platform` is slow to import, so it is asked only if it is there anyway."""
    if sys.platform == "win32" or "platform" in sys.modules:
        import platform

        return platform.machine()
    return os.uname().machine


def _tool(reason: str) -> _Tool:
    """`reason` says why LLVM is not used."""
    if program := _find_tool(os.environ.get("PATH", "")):
        return _Tool(program)
    raise NoEncoder(f"{reason}; install clang, llvm-mc or GNU as for x86, and put it on PATH")


class _Child:
    def __init__(self, command: list[str]) -> None:
        self._command, self._busy = command, False
        self._start()

    def _start(self, *flags: str) -> None:
        try:
            with files.uninterrupted():
                self._process = subprocess.Popen(
                    [*self._command, *flags],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=subprocess.STDOUT,
                    start_new_session=True,
                )
                _running.add(self)
        except OSError as fault:
            raise NoEncoder(f"cannot start Python to encode instructions: {fault}") from None
        if sys.platform == "linux":
            import fcntl

            # With room for a whole batch, the parent need not wait for the child to load.
            assert self._process.stdin
            with suppress(OSError):
                fcntl.fcntl(self._process.stdin, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)

    def send(self, assembly: str, bits: int) -> None:
        if self._process.poll() is not None:
            self.stop()
            self._start("--supervised")
        request = f"{_TRIPLES[bits]}\n{assembly}".encode("ascii")
        self._busy = True
        assert self._process.stdin
        with suppress(OSError):  # If it has died, `receive` says why.
            self._process.stdin.write(len(request).to_bytes(8, "little") + request)
            self._process.stdin.flush()

    def receive(self) -> Reply:
        pipe, messages = self._process.stdout, bytearray()
        assert pipe
        while (byte := pipe.read(1)) not in (b"", b"\0"):
            messages += byte
        elf = pipe.read(int.from_bytes(pipe.read(8), "little"))
        text = messages.decode(errors="replace")
        self._busy = False
        if not byte:
            self.stop()
            if "<inline asm>" not in text:
                reason = text.strip().rpartition("\n")[2] or "it was killed"
                raise NoEncoder(f"the process that encodes instructions has ended: {reason}")
        return Reply(elf, text)

    def release(self) -> None:
        if self._busy:
            self.stop()
        else:
            _idle.append(self)

    def stop(self) -> None:
        process = self._process
        if process.returncode is None:
            with suppress(OSError):
                if sys.platform == "win32":
                    process.kill()
                else:
                    os.killpg(process.pid, signal.SIGTERM)
        with suppress(OSError), process:  # Closes the pipes, and waits.
            _running.discard(self)


_running: set[_Child] = set()
_idle: list[_Child] = []


@atexit.register
def _stop_all() -> None:
    _idle.clear()
    for child in list(_running):
        child.stop()


def _disown_all() -> None:
    """A fork of this process must neither talk to its parent's children nor stop them."""
    _idle.clear()
    _running.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_disown_all)


class _Tool:
    def __init__(self, program: str) -> None:
        self._program = program
        self._reply = Reply(b"", "")

    def send(self, assembly: str, bits: int) -> None:
        from tempfile import TemporaryDirectory

        options = {
            "clang": [f"--target={_TRIPLES[bits]}", "-c", "-x", "assembler", "-"],
            "llvm-mc": [f"-triple={_TRIPLES[bits]}", "-filetype=obj"],
        }.get(self._program, [f"--{bits}"])
        with TemporaryDirectory() as folder:
            path = os.path.join(folder, "batch.o")
            try:
                done = subprocess.run(
                    [self._program, *options, "-o", path],
                    input=assembly.encode("ascii"),
                    capture_output=True,
                    env=_tool_environment(),
                )
                self._reply = Reply(b"", done.stderr.decode(errors="replace"))
                if done.returncode == 0:
                    with open(path, "rb") as file:
                        self._reply = self._reply._replace(elf=file.read())
            except OSError as fault:
                raise NoEncoder(f"cannot run {self._program}: {fault.strerror}") from None

    def receive(self) -> Reply:
        return self._reply

    def release(self) -> None:
        pass


def _tool_environment() -> dict[str, str]:
    environment = {**os.environ, "LC_ALL": "C", _CALLED: "1"}
    if hasattr(sys, "_MEIPASS"):
        # PyInstaller puts the frozen program's libraries first, and they may not suit the tool.
        environment["LD_LIBRARY_PATH"] = environment.get("LD_LIBRARY_PATH_ORIG", "")
    return environment


@cache
def _find_tool(path: str) -> str | None:
    """The first that turns out to make x86 ELF. `path` is only the key of the cache."""
    for program in () if _CALLED in os.environ else ("clang", "llvm-mc", *_GNU_AS):
        tool = _Tool(program)
        with suppress(NoEncoder):
            tool.send("movq %rax, %rbx\n", 64)
            if tool.receive().elf.startswith(b"\x7fELF"):
                return program
    return None
