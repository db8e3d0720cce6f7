"""Runs `child` on a source, and turns whatever goes wrong there into a located error."""

from __future__ import annotations

import json
import re
import subprocess
from subprocess import PIPE
from typing import Any, NoReturn

from spanfit.frontends.llvm import upgrade
from spanfit.host import children, files
from spanfit.host.hooks import Input
from spanfit.model import limits
from spanfit.model.diagnostics import BadInput, Diagnostic, Error

BITCODE = (b"BC\xc0\xde", b"\xde\xc0\x17\x0b")
"""How bitcode starts: bare, and in Apple's wrapper."""

_CHILD = "spanfit.frontends.llvm.child"
_PARSE_ERROR = re.compile(r"<string>:(\d+):(\d+): error: (.*)")
_BRACKET = re.compile(r'"[^"]*"|;.*|([(\[{<])|([)\]}>])')
_LONGEST_MESSAGE = 600


def text_of(source: Input) -> str | None:
    """The source's text, or None if it is bitcode."""
    if source.data.startswith(BITCODE):
        return None
    try:
        text = files.decode(source.data)
    except BadInput as fault:
        refuse(source, str(fault))
    if "\0" in text or (source.name.lower().endswith(".bc") and not text.strip()):
        refuse(source, "this is neither LLVM bitcode nor the text of LLVM IR")
    # llvmlite takes only UTF-8. In a string or a name, "\E9" is that very byte.
    return re.sub("[\udc80-\udcff]", lambda found: f"\\{ord(found[0]) & 0xFF:02X}", text)


def identity(source: Input) -> list[str]:
    """A module's triple and its data layout. Either may be empty."""
    try:
        text = text_of(source)
        if text is None:
            return ask(source, "identity")
    except Error:
        return ["", ""]  # Reading it will say what is wrong.
    said = dict(re.findall(r'(?m)^[ \t]*target\s+(triple|datalayout)\s*=\s*"([^"]*)"', text))
    return [said.get("triple", ""), said.get("datalayout", "")]


def ask(source: Input, job: str, **request: Any) -> list[str]:
    """The result of the function `job` of `child`. Raises `Error`."""
    text = text_of(source)
    if text is not None:
        _check_nesting(source, text)
    request |= {"job": job, "is_bitcode": text is None}
    data = source.data if text is None else upgrade.modernise(text).encode()
    reply = _run(source, request, data)
    if "refusal" in reply:
        refuse(source, f"cannot compile this module: {reply['refusal']}")
    if "invalid" in reply:
        raise Error([_invalid(source.name, text, reply["invalid"])])
    return list(reply["texts"])


def refuse(source: Input, message: str) -> NoReturn:
    raise Error([Diagnostic("error", message, source.name)])


def _check_nesting(source: Input, text: str) -> None:
    """LLVM's parser recurses without a limit of its own."""
    depth = 0
    for found in _BRACKET.finditer(text):
        depth += (found.lastindex == 1) - (found.lastindex == 2)
        if depth > limits.EXPRESSION_DEPTH:
            lines = text[: found.end()].split("\n")
            message = f"brackets nest more than {limits.EXPRESSION_DEPTH} deep"
            raise Error([Diagnostic("error", message, source.name, len(lines), len(lines[-1]))])


def _run(source: Input, request: dict[str, Any], data: bytes) -> Any:
    seconds = limits.LLVM_SECONDS * (1 + (len(data) >> 20))
    request |= {"seconds": seconds, "memory": limits.LLVM_MEMORY + 200 * len(data)}
    try:
        command = [*children.command(_CHILD, "-P"), json.dumps(request)]
        with subprocess.Popen(command, stdin=PIPE, stdout=PIPE, stderr=PIPE) as child:
            try:
                reply, complaints = child.communicate(data, seconds)
            finally:
                # After Ctrl-C, `subprocess.run` would not wait for the child to be gone.
                child.kill()
                child.wait()
    except children.Unavailable as fault:
        refuse(source, f"reading LLVM IR needs LLVM, and {fault}")
    except subprocess.TimeoutExpired:
        refuse(source, f"LLVM has not finished with this module after {seconds} seconds")
    except OSError as fault:
        refuse(source, f"cannot start Python to run LLVM: {fault.strerror}")
    said = complaints.decode(errors="replace")
    # After some errors, such as one in inline assembly, LLVM carries on without the culprit.
    if child.returncode == 0 and not re.search(r"(?m)^(\S+ )?error: ", said):
        return json.loads(reply)
    reason = _one_line(said.splitlines()[-1] if said.startswith("Traceback") else said)
    refuse(source, f"LLVM gave up on this module: {reason or 'it crashed'}")


def _invalid(name: str, text: str | None, said: str) -> Diagnostic:
    lines = (text or "").split("\n")
    if found := _PARSE_ERROR.search(said):
        line = max(1, min(int(found[1]), len(lines) - 1))
        return Diagnostic("error", found[3], name, line, int(found[2]), lines[line - 1])
    message = f"this is not valid LLVM IR: {_one_line(said)}"
    # The verifier quotes what it objects to, the culprit last.
    for quoted in reversed(re.findall(r"(?m)^  (\S.*)", said.partition("\n\n")[0])[:2]):
        start = _squeezed(re.split(r", align |, !| #\d", quoted)[0])
        rows = [row for row, line in enumerate(lines) if _squeezed(line).startswith(start)]
        if len(rows) == 1:
            shown = lines[rows[0]]
            column = len(shown) - len(shown.lstrip()) + 1
            return Diagnostic("error", message, name, rows[0] + 1, column, shown)
    return Diagnostic("error", message, name)


def _squeezed(line: str) -> str:
    return re.sub(r'[\s"]', "", line)


def _one_line(said: str) -> str:
    lines = (line.strip() for line in said.replace("LLVM ERROR: ", "").splitlines())
    return "; ".join(line for line in lines if line.strip("^~ "))[:_LONGEST_MESSAGE]
