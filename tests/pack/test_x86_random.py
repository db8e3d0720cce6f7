"""Random programs with many branches run on the processor, packed and as GNU as makes them."""

from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from x86.judge import code_size, gnu, ours

from support.tools import run

STEPPER = Path(__file__).parent / "programs/stepper.c"
# There are few, so that many blocks end alike.
WORK = [
    "imul $31,%eax,%eax",
    "add $0x1234567,%eax",
    "rol $5,%eax",
    "push %rax\n.cfi_adjust_cfa_offset 8\nnot %eax\npop %rcx\n.cfi_adjust_cfa_offset -8",
    "xor constant(%rip),%eax",
    ".rept 30\nadd $1000,%eax\n.endr",
]
ENDINGS = ["fall", "jump", "jump", "test", "skip", "loop", "call", "switch", "return", "tail"]
BLOCK = st.tuples(
    st.lists(st.sampled_from(WORK), max_size=3),
    st.sampled_from(ENDINGS),
    st.integers(0, 63),
    st.sampled_from(["", "", "", ".p2align 3"]),
)
FUNCTION = st.tuples(st.sampled_from([0, 8, 24]), st.lists(BLOCK, min_size=2, max_size=9))


def leave(frame, instruction):
    released = f"add ${frame},%rsp\n.cfi_def_cfa_offset 8\n" * bool(frame)
    return f".cfi_remember_state\n{released}{instruction}\n.cfi_restore_state"


def function(number, count, frame, blocks):
    """Only a loop goes backwards, and it uses up fuel. Only later functions are called."""
    name, local = f"f{number}", f".L{number}_"
    yield f".type {name},@function\n{name}:\n.cfi_startproc"
    yield f"sub ${frame},%rsp\n.cfi_adjust_cfa_offset {frame}" * bool(frame)
    for at, (work, ending, choice, alignment) in enumerate(blocks):
        ahead = f"{local}{at + 1 + choice % (len(blocks) - at)}"
        callee = f"f{number + 1 + choice % (count - number)}"
        test, table = f"test ${1 << choice % 4},%al", f"{local}table{at}"
        yield from (alignment, f"{local}{at}:", *work)
        yield {
            "fall": "",
            "jump": f"jmp {ahead}",
            "test": f"{test}\njz {ahead}",
            "skip": f"{test}\njnz {local}{at + 1}\njmp {ahead}",
            "loop": f"decl fuel(%rip)\njg {local}{choice % (at + 1)}",
            "call": f"call {callee}",
            "switch": f"mov %eax,%ecx\nand $1,%ecx\njmp *{table}(,%rcx,8)\n.section .rodata\n"
            f"{table}: .quad {ahead},{local}{at + 1}\n.text",
            "return": leave(frame, "ret"),
            "tail": leave(frame, f"jmp {callee}"),
        }[ending]
    yield f"{local}{len(blocks)}:\n{leave(frame, 'ret')}\n.cfi_endproc\n.size {name},.-{name}"


def program(functions, is_compiled, has_frames):
    count = len(functions)
    lines = [
        '.file "random.c"' * is_compiled,
        ".globl subject\nsubject: .cfi_startproc\nmovl $5,fuel(%rip)\nmov %edi,%eax",
        *(f"call f{number}" for number in range(0, count, 2)),
        "ret\n.cfi_endproc",
        *(line for n, each in enumerate(functions) for line in function(n, count, *each)),
        f"f{count}: .cfi_startproc\ninc %eax\nret\n.cfi_endproc",
        ".section .rodata\nconstant: .long 0x5a5a\n.lcomm fuel,4\n.section .note.GNU-stack",
    ]
    text = "\n".join(lines).replace(": .cfi", ":\n.cfi")
    return "".join(f"{it}\n" for it in text.split("\n") if has_frames or ".cfi" not in it)


@pytest.mark.parametrize("has_frames", [False, True])
def test_random_programs(has_frames):
    run("gcc", "-c", STEPPER)
    saved = []

    def printed(path):
        run("gcc", "-no-pie", "-fuse-ld=lld", "stepper.o", path, "-o", "a")
        return run("./a", timeout=20).stdout

    @settings(max_examples=20)
    @given(st.lists(FUNCTION, min_size=1, max_size=4), st.booleans(), st.booleans())
    def check(functions, has_twins, is_compiled):
        text = program(functions + functions[-2:] * has_twins, is_compiled, has_frames)
        gnu(text)
        ours(text, output="plain.o")
        assert "fault" not in ours(text, 64, "--pack")
        saved.append(code_size("plain.o") - code_size("ours.o"))
        assert saved[-1] >= 0
        (expected, _), (got, lost) = (printed(it).split("lost") for it in ("gnu.o", "ours.o"))
        assert got == expected
        assert not has_frames or int(lost) == 0

    check()
    assert sum(map(bool, saved)) > len(saved) // 3
