"""Variable arguments on the MCS-51, and modules as compilers write them with llvmlite."""

import re
from pathlib import Path

import pytest
from llvm.harness import SIMULATOR_IO, c_natively, clang, in_s51, on_8051
from llvmlite import ir

import spanfit
from support.tools import ROOT, spanfit_cli

X86_64 = "e-m:e-p270:32:32-p271:32:32-p272:64:64-i64:64-i128:128-f80:128-n8:16:32:64-S128"
I8, I32, I64 = map(ir.IntType, (8, 32, 64))


def main(body):
    return f"define void @main() {{\n{body}\ncall void @finish()\nret void\n}}\n"


def printer(named):
    """`@print` takes so many named bytes, of which the last counts the variable ones."""
    names = [f"%a{n}" for n in range(named)]
    return f"""define void @print({"".join(f"i8 {name}, " for name in names)}...) {{
      %list = alloca ptr
      call void @llvm.va_start(ptr %list)
      {"".join(f"call void @put(i8 {name}) " for name in names[:-1])}
      br label %loop
    loop:
      %left = phi i8 [{names[-1]}, %0], [%less, %loop]
      %byte = va_arg ptr %list, i8
      call void @put(i8 %byte)
      %less = sub i8 %left, 1
      %more = icmp ne i8 %less, 0
      br i1 %more, label %loop, label %done
    done:
      call void @llvm.va_end(ptr %list)
      ret void
    }}
    """


@pytest.mark.parametrize("named", [1, 19, 20, 21, 22, 23])
def test_arguments_on_both_sides_of_the_last_register(named):
    calls, expected = [], b""
    for count in 1, 2, 3, 19, 20, 30:
        values = [*range(100, 99 + named), count, *range(count)]
        calls.append(f"call void (...) @print({', '.join(f'i8 {each}' for each in values)})")
        expected += bytes(values[: named - 1] + values[named:])
    assert on_8051(printer(named) + main("\n".join(calls))) == expected


def test_arguments_have_no_padding_and_are_not_promoted():
    values = "i1 true, i24 u0x040302, { i8, i16 } { i8 5, i16 u0x0706 }, i64 u0x0f0e0d0c0b0a0908"
    body = f"call void (i8, ...) @print(i8 15, {values})"
    assert on_8051(printer(1) + main(body)) == bytes(range(1, 16))


def test_a_call_without_a_prototype_follows_the_definition():
    plain = "define void @plain(i160 %a, i8 %b) {\ncall void @put(i8 %b)\nret void\n}\n"
    body = "call void @print(i8 1, i8 7)\ncall void (...) @plain(i160 0, i8 8)"
    assert on_8051(printer(1) + plain + main(body)) == b"\7\10"


def test_assembly_calls_a_variadic_function():
    Path("print.ll").write_text(SIMULATOR_IO.replace("internal ", "") + printer(1))
    Path("start.asm").write_text("""
        extrn code (print, finish, __spanfit_init)
        extrn data (__spanfit_scratch)
room    segment xdata
        rseg room
        ds 20
rest:   ds 1
        cseg at 0
        mov sp,#0BFh
        call __spanfit_init
        mov dptr,#rest
        mov a,#'z'
        movx @dptr,a
        mov __spanfit_scratch+14,dpl
        mov __spanfit_scratch+15,dph
        mov r2,#20
        mov r3,#'a'
        mov __spanfit_scratch+13,#'y'
        call print
        call finish
        end
    """)
    printed = in_s51(spanfit.link(["start.asm", "print.ll"], target="mcs51"))
    assert (printed[:1], printed[18:]) == (b"a", b"yz")


def factorials(declared, triple="", layout=""):
    """A module in the usual style: i64 throughout, variables in allocas, and printf."""
    module = ir.Module("hobby")
    module.triple, module.data_layout = triple or module.triple, layout
    printf = ir.Function(module, ir.FunctionType(I32, declared, var_arg=True), "printf")
    text = bytearray(b"%s %d! = %lld\n\0")
    format = ir.GlobalVariable(module, ir.ArrayType(I8, len(text)), "format")
    format.global_constant, format.initializer = True, format.value_type(text)

    function = ir.Function(module, ir.FunctionType(I64, [I64]), "factorial")
    code, (n,) = ir.IRBuilder(function.append_basic_block()), function.args
    with code.if_then(code.icmp_signed("<", n, I64(2))):
        code.ret(I64(1))
    code.ret(code.mul(n, code.call(function, [code.sub(n, I64(1))])))

    code = ir.IRBuilder(ir.Function(module, ir.FunctionType(I32, []), "main").append_basic_block())
    variable = code.alloca(I8.as_pointer())
    code.store(code.bitcast(format, I8.as_pointer()), variable)
    for n in 5, 20:
        pointer, result = code.load(variable), code.neg(code.call(function, [I64(n)]))
        code.call(printf, [pointer, code.gep(pointer, [I64(len(text) - 2)]), I32(n), result])
    code.call(ir.Function(module, ir.FunctionType(ir.VoidType(), []), "finish"), [])
    code.ret(I32(0))
    return module


@pytest.mark.parametrize(
    ("declared", "triple", "layout", "optimize"),
    [
        ([I8.as_pointer()], "", "", None),
        ([], "x86_64-pc-windows-msvc", "", "s"),
        ([I8.as_pointer()], "x86_64-unknown-linux-gnu", X86_64, None),
        ([I8.as_pointer()], "x86_64-unknown-linux-gnu", X86_64, "s"),
    ],
)
def test_a_module_from_llvmlite_with_the_manuals_printf(declared, triple, layout, optimize):
    manual = (ROOT / "docs" / "llvm.md").read_text()
    source = re.search(r"(?s)```c file=printf.c\n(.*?)```", manual)[1]
    Path("printf.ll").write_text(clang(source, "-ffreestanding", "-Os"))
    io = SIMULATOR_IO.replace("internal ", "").replace("@put", "@send")
    Path("io.ll").write_text(io)
    module = factorials(declared, triple, layout)
    program = spanfit.compile_llvm(module, "mcs51", format="elf", optimize=optimize)
    printed = in_s51(spanfit.link([program, "printf.ll", "io.ll"], target="mcs51"))
    assert printed == b"\n 5! = -120\n\n 20! = -2432902008176640000\n"


def test_optimising_does_not_turn_printf_into_puts():
    source = 'int printf(const char *, ...); int main(void) { printf("text\\n"); return 0; }'
    Path("hello.ll").write_text(clang(source, "-O0", "-Xclang", "-disable-O0-optnone"))
    assert "'printf' is not defined" in spanfit_cli("asm", "-Os", "hello.ll", status=1).stderr


def test_c_that_was_laid_out_for_x86():
    source = """
    struct { char tag; long long wide; } pair = {1, -2};
    void put(char), finish(void);
    int main(void) {
        for (const char *p = (char *)&pair; p < (char *)(&pair + 1); p++) put(*p);
        finish();
    }
    """
    module = clang(source, "-O0", target="x86_64-pc-linux-gnu")
    Path("io.ll").write_text(SIMULATOR_IO.replace("internal ", ""))
    linked = spanfit.link([spanfit.compile_llvm(module, "mcs51", format="elf"), "io.ll"])
    native = "int putchar(int); void put(char c) { putchar(c); } void finish(void) {}"
    Path("native.c").write_text(source + native)
    assert in_s51(linked) == c_natively("native.c")


@pytest.mark.parametrize(
    "line",
    [
        "%r = alloca { i64, ptr }",
        "%r = alloca ptr, i32 2",
        "%r = getelementptr ptr, ptr %p, i64 1",
        "%r = load ptr, ptr %p",
        "%r = load i64, ptr %slot",
        "%r = inttoptr i64 %n to ptr",
        "store ptr inttoptr (i64 65536 to ptr), ptr %slot",
        "store ptr @global, ptr %slot",
        "call void @f(ptr %slot, i64 8)",
    ],
)
def test_a_layout_that_may_matter_is_refused(line):
    module = f"""target datalayout = "{X86_64}"
    @global = global ptr null
    define void @f(ptr %p, i64 %n) {{
      %slot = alloca ptr
      {line}
      ret void
    }}"""
    with pytest.raises(spanfit.Error, match="pointers have 64 bits") as caught:
        spanfit.compile_llvm(module, "mcs51")
    (error,) = caught.value.diagnostics
    assert (error.line, error.notes[0].line) == (1, 5)


@pytest.mark.parametrize(
    ("name", "body", "reason"),
    [
        ("f", "musttail call void (...) @f(...)", "musttail"),
        ("main", "%l = alloca ptr\ncall void @llvm.va_start(ptr %l)", "nothing passes"),
        (
            "f",
            "%l = alloca [1 x { i32, i32, ptr, ptr }]\ncall void @llvm.va_start(ptr %l)\n"
            "%offset = load i32, ptr %l",
            "as x86-64 lays one out",
        ),
    ],
)
def test_refusals(name, body, reason):
    with pytest.raises(spanfit.Error, match=f"in function '{name}'.*{reason}"):
        spanfit.compile_llvm(f"define void @{name}(...) {{\n{body}\nret void\n}}", "mcs51")
