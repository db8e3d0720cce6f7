"""The child process that holds LLVM. It is run as a script, and imports nothing of spanfit.

LLVM ends its process at the first bad instruction. The parent then starts another child, which is
*supervised*: its work is done in a fork that is replaced when it dies, so LLVM is not loaded again.

request := size triple "\\n" assembly
reply   := LLVM's messages, NUL, size, object       (a size is 8 bytes; 0 means failure)

The child ends when its input does, so it cannot outlive its parent.
"""

import gc
import os
import signal
import sys
from collections.abc import Callable
from functools import cache
from typing import Any, NoReturn


def _load() -> Callable[[bytes], bytes]:
    gc.disable()  # Importing leaves no garbage, and a small job waits for it.
    import llvmlite.binding as llvm

    gc.freeze()
    gc.enable()
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    llvm.initialize_native_asmparser()

    @cache
    def machine(triple: str) -> Any:
        return llvm.Target.from_triple(triple).create_target_machine(opt=0, codemodel="small")

    def encode(request: bytes) -> bytes:
        triple, _, assembly = request.decode("ascii").partition("\n")
        module = llvm.parse_assembly(f'target triple = "{triple}"\nmodule asm "{assembly}"')
        return bytes(machine(triple).emit_object(module))

    return encode


def _reply(data: bytes) -> None:
    sys.stdout.buffer.write(b"\0" + len(data).to_bytes(8, "little") + data)
    sys.stdout.buffer.flush()


def _serve(encode: Callable[[bytes], bytes]) -> NoReturn:
    while size := int.from_bytes(sys.stdin.buffer.read(8), "little"):
        _reply(encode(sys.stdin.buffer.read(size)))
    os._exit(0)


def _supervise(encode: Callable[[bytes], bytes]) -> NoReturn:
    """Told to end, it waits for the fork, which is told the same, and so leaves no orphan."""
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    # Ends: a fork dies only of a request or a signal, and a closed pipe makes `_reply` raise.
    while worker := os.fork():
        if os.waitpid(worker, 0)[1] in (0, signal.SIGTERM):
            os._exit(0)
        _reply(b"")
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    _serve(encode)


if __name__ == "__main__":
    sys.path.append(sys.argv[1])
    (_supervise if "--supervised" in sys.argv and hasattr(os, "fork") else _serve)(_load())
