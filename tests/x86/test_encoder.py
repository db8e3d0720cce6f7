"""How instructions get to an encoder, and what happens when there is none."""

import os
import platform
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from x86.judge import assert_like_gnu, errors, flat, gnu_flat

import spanfit
from spanfit.targets.x86 import backends, batch
from support.tools import need

MIXED = """
    a: mov b, %eax; add $b, %eax; add $1, %ebx; mov b@GOTOFF_OR_PCREL, %ecx; pushf; ret
    .intel_syntax noprefix
    b: mov eax, offset a; pushf; call [b]
"""


@pytest.fixture
def batches(monkeypatch):
    """The instructions of each batch that is sent."""
    sent, source = [], batch.source
    monkeypatch.setattr(batch, "source", lambda *call: sent.append(call[1]) or source(*call))
    return sent


@pytest.fixture
def foreign_host(monkeypatch, tmp_path):
    """Returns a function that puts a tool on a PATH which is empty at first."""
    folder = tmp_path / "bin"
    folder.mkdir()
    monkeypatch.setattr(platform, "machine", lambda: "arm64")

    def offer(*tools):
        for tool in tools:
            (folder / tool).symlink_to(need(tool))
        monkeypatch.setenv("PATH", str(folder))

    return offer


def test_each_distinct_instruction_is_sent_once(batches):
    flat("".join(f"\tmovl\t${n % 50}, %eax\n\tleaq\tl{n}(%rip), %rsi\nl{n}:\n" for n in range(500)))
    assert list(map(len, batches)) == [51]


def test_instructions_that_macros_make_are_batched_too(batches):
    source = "i = 0; .macro m n; add $\\n * 3, %ebx; .endm; .rept 600; m i; i = i + 1; .endr"
    assert flat(source) == gnu_flat(source)
    assert len(batches) < 12 and sum(map(len, batches)) == 600


def test_text_from_the_api_is_one_batch(batches):
    p = spanfit.Program("x86-32")
    for n in range(300):
        p.asm(f"mov ${n}, %al" if n < 200 else f"add ${n}, %ebx")
        p.raw(b"\x90")
    spanfit.assemble(p)
    assert list(map(len, batches)) == [300]


def test_the_child_is_reused_even_after_a_bad_instruction(monkeypatch):
    errors("mov %eax, %bl")  # The first bad one ends a child, and a supervised one follows it.
    flat("mov %eax, %ebx")
    monkeypatch.setattr(subprocess, "Popen", None)
    assert errors("mov %eax, %bx")[0][0] == 1
    assert flat("mov %ecx, %ebx") == b"\x89\xcb"


def test_a_child_that_has_died_is_replaced():
    flat("mov %eax, %ebx")
    for child in backends._idle:
        os.killpg(child._process.pid, signal.SIGKILL)
        child._process.wait()
    assert flat("mov %ecx, %ebx") == b"\x89\xcb"


def test_threads_do_not_share_a_child():
    def build(n):
        p = spanfit.Program("x86-64")
        p.asm(f"mov ${n}, %al")
        return bytes(spanfit.assemble(p))

    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(build, range(30))) == [bytes([0xB0, n]) for n in range(30)]


@pytest.mark.parametrize("bits", [32, 64])
@pytest.mark.parametrize("tool", ["clang", "llvm-mc", "as"])
def test_another_host_uses_a_tool_on_path(foreign_host, monkeypatch, tool, bits):
    foreign_host(tool, *{"as", "ld", "readelf"} - {tool})
    monkeypatch.setattr(backends, "_Child", None)
    assert backends.acquire()._program == tool
    assert_like_gnu(
        MIXED.replace("GOTOFF_OR_PCREL", "GOTOFF" if bits == 32 else "GOTPCREL(%rip)"), bits
    )
    found = errors("nop\nfrobnicate %eax\nnop\nmov %eax, %bx", bits)
    assert [line for line, _ in found] == [2, 4] and "frobnicate" in found[0][1]


def test_another_host_with_no_tool_says_what_to_install(foreign_host):
    foreign_host()
    assert flat("a: jmp a; .byte 1") == b"\xeb\xfe\1"
    [(line, message)] = errors("a: jmp a\nmov %eax, %ebx\nnop")
    assert line == 2 and "arm64" in message and "install clang, llvm-mc or GNU as" in message


def descendants(pid):
    try:
        children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    except OSError:
        return []
    return [each for child in children for each in (child, *descendants(child))]


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
@pytest.mark.parametrize("processes", [1, 2], ids=["while LLVM loads", "while it is supervised"])
def test_ctrl_c_leaves_no_child_and_no_file(processes):
    lines = (f"\tmovl\t${n}, %eax\n" for n in range(150_000))
    Path("big.s").write_text("\tmovl\t%eax, %bl\n" * (processes - 1) + "".join(lines))
    command = [sys.executable, "-m", "spanfit", "asm", "big.s", "-o", "big.o"]
    with subprocess.Popen(command, stderr=subprocess.PIPE) as parent:
        while len(children := descendants(parent.pid)) < processes:
            assert parent.poll() is None
            time.sleep(0.002)
        parent.send_signal(signal.SIGINT)
        assert (parent.wait(30), parent.stderr.read()) == (130, b"")
    assert not [pid for pid in children if Path(f"/proc/{pid}").exists()]
    assert os.listdir() == ["big.s"]
