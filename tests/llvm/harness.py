"""Runs IR and C on the simulated 8051, and on this machine to see what they should print."""

from pathlib import Path

import spanfit
from support.s51 import simulate
from support.tools import run

PROGRAMS = sorted(Path(__file__).with_name("programs").glob("*.c"))

SIMULATOR_IO = """
define internal void @put(i8 %byte) noinline {
  store volatile i8 119, ptr inttoptr (i16 -1 to ptr)
  store volatile i8 %byte, ptr inttoptr (i16 -1 to ptr)
  ret void
}
define internal void @finish() {
  store volatile i8 115, ptr inttoptr (i16 -1 to ptr)
  ret void
}
"""
NATIVE_IO = """
declare i32 @putchar(i32)
define internal void @put(i8 %byte) {
  %wide = zext i8 %byte to i32
  call i32 @putchar(i32 %wide)
  ret void
}
define internal void @finish() {
  ret void
}
"""


def in_s51(image):
    image.write("program.hex")
    return simulate("program.hex", 20_000_000).output


def on_8051(ir, **options):
    """What a module prints that calls @put and @finish."""
    return in_s51(spanfit.compile_llvm(ir + SIMULATOR_IO, "mcs51", **options))


def natively(ir):
    Path("native.ll").write_text(ir + NATIVE_IO)
    return c_natively("native.ll", compiler="clang")


def c_natively(source, *flags, compiler="gcc"):
    run(compiler, "-w", *flags, source, "-o", "native")
    return run("./native", text=False).stdout


def clang(source, *flags, target="msp430"):
    """The IR for a file of C, or for C text."""
    if isinstance(source, str):
        Path("source.c").write_text(source)
        source, flags = "source.c", (*flags, f"-I{PROGRAMS[0].parent}")
    command = [f"--target={target}", "-w", "-S", "-emit-llvm", *flags, source, "-o", "-"]
    return run("clang", *command).stdout


def code_of(image, name):
    return bytes(image)[image.address(name) :]


DUMP = """
define void @dump(ptr %start, i16 %size) {
entry:
  br label %loop
loop:
  %i = phi i16 [0, %entry], [%next, %loop]
  %at = getelementptr i8, ptr %start, i16 %i
  %byte = load i8, ptr %at
  call void @put(i8 %byte)
  %next = add i16 %i, 1
  %more = icmp ult i16 %next, %size
  br i1 %more, label %loop, label %done
done:
  ret void
}
"""
