"""How much is frozen: all that an index could reach, and no ordinary code."""

from itertools import pairwise
from pathlib import Path

import pytest
from sdcc import firmware

import spanfit
from support.tools import run, spanfit_cli

WORK = "work: call leaf\njmp leaf\nleaf: ret\n"
GO = "clr a\njmp @a+dptr\n"
PUT = "put: push dpl\npush dph\nmov dptr,#0FFFFh\nmovx @dptr,a\npop dph\npop dpl\nret\n"
PRINT = """print: pop dph\npop dpl\nnext: clr a\nmovc a,@a+dptr\njz done\ncall put\ninc dptr
sjmp next\ndone: mov a,#1\njmp @a+dptr\n"""
PUTS = "puts: clr a\nmovc a,@a+dptr\njz over\ncall put\ninc dptr\nsjmp puts\nover: ret\n"


def frozen(text, name="test.asm", **options):
    """The lines of the branches that keep their size."""
    Path(name).write_text(text)
    image = spanfit.link([name], **options)
    image.write("test.lst")
    lines = Path("test.lst").read_text().splitlines()
    marked = [line for line, after in pairwise(lines) if "^ pinned" in after]
    assert len(marked) == sum(bool(each.pinned) for each in image.branches())
    return [" ".join(line.split()[-2:]) for line in marked]


HARMLESS = {
    "a pointer that is only jumped to": f"mov dptr,#work\n{GO}",
    "a pointer that is pushed": "mov a,#low work\npush acc\nmov a,#high work\npush acc\nret\n",
    "a pointer in a variable": "mov 30h,#low work\nmov 31h,#high work\ncall go\nsjmp $\n"
    f"go: mov a,@r0\nadd a,#1\nmov @r0,a\nmov dpl,30h\nmov dph,31h\n{GO}",
    "a table of pointers": "mov dptr,#table\nmov r0,a\nmovc a,@a+dptr\nxch a,r0\ninc a\n"
    f"movc a,@a+dptr\nmov dpl,a\nmov dph,r0\n{GO}table: dw work,leaf\n",
    "an address, and no computed jump": "mov dptr,#work\nsjmp $\n",
    "the address of data": f"mov dptr,#text\ncall puts\nmov dptr,#work\n{GO}text: db 1,0\n"
    f"{PUTS}{PUT}",
    "text after a call": f"call print\ndb 'hi',0\ncall work\nsjmp $\n{PRINT}{PUT}",
    "a return address that is dropped": "call fail\ncall work\nfail: pop acc\npop acc\nsjmp $\n",
    "an argument on the stack": "push acc\ncall arg\ncall work\nsjmp $\n"
    "arg: mov r0,sp\ndec r0\ndec r0\ninc @r0\nret\n",
    "a frame": "call f\ncall work\nsjmp $\nf: push 8\nmov 8,sp\ninc sp\ncall work\n"
    "mov r0,8\ninc r0\ninc @r0\ndec sp\npop 8\nret\n",
    "digits on the stack": "call show\ncall work\nsjmp $\nshow: mov r2,#3\nl1: push acc\n"
    "djnz r2,l1\nl2: pop acc\nadd a,#'0'\ndjnz r3,l2\nret\n",
    "a routine at 3 that is no vector": "jmp start\nsub: call work\nret\nstart: call sub\nsjmp $\n",
}


@pytest.mark.parametrize("text", HARMLESS.values(), ids=HARMLESS)
def test_ordinary_code_is_free(text):
    assert frozen(text + WORK) == []


def test_a_known_index_freezes_only_what_it_passes():
    rows = "rows: call one\ncall two\ncall three\nret\none:\ntwo:\nthree: ret\n"
    assert frozen(f"mov dptr,#rows\nmov a,#6\njmp @a+dptr\n{rows}") == ["call one", "call two"]


def test_a_byte_indexes_255_bytes():
    def rows(gap):
        return f"rows: call one\nrept {gap}\ninc r0\nendm\ncall two\none:\ntwo: ret\n"

    start = "call one\nmov dptr,#rows\njmp @a+dptr\n"
    assert frozen(start + rows(251)) == ["call one", "call two"]
    assert frozen(start + rows(252)) == ["call one"]


@pytest.mark.parametrize(
    "adds",
    ["more: inc dptr\ndjnz r0,more", "mov a,dph\nadd a,r1\nmov dph,a", "inc dph\ninc dph"],
    ids=["a loop", "the high byte", "two pages"],
)
def test_a_wider_index_reaches_further(adds):
    rows = "rows: rept 400\ninc r0\nendm\ncall far\nfar: ret\n"
    assert "call far" in frozen(f"mov dptr,#rows\n{adds}\n{GO}{rows}")


def test_a_table_ends_where_its_cases_begin():
    rows = "rows: ljmp one\nljmp two\none: call two\ntwo: jmp one\n"
    text = f"mov dptr,#rows\njmp go\ngo: jmp @a+dptr\n{rows}"
    assert frozen(text, explicit="relax") == ["ljmp one", "ljmp two"]


@pytest.mark.parametrize("switch", ["inc 0A2h\nmov dptr,#9000h\ninc 0A2h", "setb rs0\nclr rs0"])
def test_an_address_that_cannot_be_followed_is_frozen(switch):
    """The first is a second data pointer, which only some chips have."""
    text = f"mov dptr,#work\n{switch}\n{GO}{WORK}"
    assert frozen(text) == ["call leaf", "jmp leaf"]


def test_a_conditional_that_its_own_assembler_would_refuse_still_assembles():
    text = "mov dptr,#rows\njmp @a+dptr\nrows: jz far\nret\nds 300\nfar: ret\n"
    assert frozen(text) == ["jz far"]


@pytest.mark.parametrize("room, expected", [(12, "120000 120000"), (11, "1100 12000a")])
def test_a_program_that_fits_only_as_asm51_would_size_it(room, expected):
    """Such an assembler shortens a generic branch to a label that it has passed."""
    rows = "rows: call back\ncall " + ("back" if room == 12 else "ahead")
    text = f"back: ret\nmov dptr,#rows\njmp @a+dptr\n{rows}\nahead: ret\norg {room}\nret\n"
    Path("test.asm").write_text(text)
    assert bytes(spanfit.link(["test.asm"]))[5:].startswith(bytes.fromhex(expected))


def test_a_saved_stack_pointer_is_followed():
    text = "call skip\njmp work\nret\nskip: mov 8,sp\nmov r0,8\ndec r0\ninc @r0\nret\n"
    assert frozen(text + WORK) == ["jmp work"]


@pytest.mark.parametrize("strategy", ["long", "shrink", "cerco"])
def test_a_frozen_short_branch_still_reaches(strategy):
    tests = "jz rows\n" * 20 + "jz over\n" * 40
    text = f"mov dptr,#rows\nmov a,#2\njmp @a+dptr\nrows: jc over\n{tests}over: ret\n"
    assert frozen(text, strategy=strategy) == ["jc over"]


def test_the_listing_names_the_line_and_the_way_out():
    frozen(f"nop\nmov dptr,#work\njmp @a+dptr\n{WORK}")
    listing = Path("test.lst").read_text()
    assert "; ^ pinned: an index may be added to 'work'" in listing
    assert listing.count("frozen by test.asm:2; to release it, write its short form") == 1
    released = WORK.replace("call", "acall").replace("jmp", "sjmp")
    Path("short.asm").write_text(f"nop\nmov dptr,#work\njmp @a+dptr\n{released}")
    assert spanfit.link(["short.asm"]).size == spanfit.link(["test.asm"]).size - 2


def test_a_program_in_which_every_value_mixes_is_frozen_in_good_time():
    count = 300
    loads = "".join(f"mov dptr,#f{n}\ncall mix\n" for n in range(count))
    steps = "".join(f"s{n}: xch a,r{n % 8}\nadd a,dpl\njz s{n // 2}\n" for n in range(count))
    routines = "".join(f"f{n}: call mix\nret\n" for n in range(count))
    assert "call mix" in frozen(f"{loads}sjmp $\nmix: {steps}jc go\nret\ngo: {GO}{routines}")


# x86


def forms(*sources):
    """Of the jumps to the other object."""
    names = [f"m{number}.s" for number in range(len(sources))]
    for name, text in zip(names, sources):
        Path(name).write_text(text)
        spanfit_cli("asm", name, "-t", "x86-64", "-o", f"{name}.o")
    found = [
        [each.form for each in image.branches() if each.kind == "jmp"]
        for inputs in (names, [f"{name}.o" for name in names])
        for image in [spanfit.link(inputs, target="x86-64", format="bin")]
    ]
    assert found[0] == found[1]
    return found[0]


OTHER = ".globl other\nother: ret\n"
TAIL = "f: inc %eax\njmp other\ng: ret\n"
X86_HARMLESS = {
    "a pointer": "lea f(%rip),%rax\ncall *%rax\nret\n",
    "a table of pointers": "jmp *t(,%rdi,8)\n.data\nt: .quad f,g\n.text\n",
    "a table of distances": "lea t(%rip),%rdx\nmovslq (%rdx,%rdi,4),%rax\nadd %rdx,%rax\n"
    "jmp *%rax\n.section .rodata\nt: .long f-t,g-t\n.text\n",
    "a frame": "push $1\ncall h\njmp other\nh: push %rbp\nmov %rsp,%rbp\nsub $16,%rsp\n"
    "addq $1,16(%rbp)\nlea -8(%rbp),%rdi\ncall g\nleave\nret\n",
    "a counter too": "incq n(%rip)\njmp *p(%rip)\n.data\nn: .quad 0\np: .quad f\n.text\n",
}


@pytest.mark.parametrize("text", X86_HARMLESS.values(), ids=X86_HARMLESS)
def test_ordinary_x86_code_is_free(text):
    assert set(forms(text + TAIL, OTHER)) == {"short"}


def test_compiled_x86_code_is_free_but_not_its_inline_assembly():
    Path("f.c").write_text(
        "void other(void);\nstatic void f(void) { other(); }\nchar *p = (char *)f;\n"
        '__asm__(".text\\nrows: jmp other\\njmp other\\n");\n'
        "extern char rows[];\nvoid go(int n) { ((void (*)(void))(rows + 5 * n))(); }\n"
    )
    run("gcc", "-O2", "-S", "-fno-pic", "-fno-asynchronous-unwind-tables", "f.c")
    assert forms(Path("f.s").read_text(), OTHER) == ["near", "near", "short"]


# SDCC

POINTERS = """
volatile char x;
void leaf(void) { x++; }
void one(void) { leaf(); leaf(); x = 1; }
void two(void) { %s }
void (*volatile table[])(void) = {one, two};
void main(void) {
    table[x & 1]();
    switch (x) {
        case 0: one(); x = 3; break; case 1: two(); x = 4; break; case 2: leaf(); x = 5; break;
        case 3: x = 9; break; case 4: x = 7; break; case 5: x = 8; break; case 6: x = 1;
    }
}
"""


@pytest.mark.parametrize(
    "body, reasons",
    [
        ("leaf(); leaf(); x = 2;", set()),
        ('__asm__("lcall _leaf\\nlcall _leaf");', {"an index may be added to '_two'"}),
    ],
    ids=["compiled", "inline assembly"],
)
def test_pointers_to_c_functions_cost_nothing(body, reasons):
    firmware.compile_c(POINTERS % body)
    firmware.relink("--listing", "fw.lst")
    lines = Path("fw.lst").read_text().splitlines()
    found = {line.partition("pinned: ")[2] for line in lines if "^ pinned" in line}
    found.remove("it is in a loop of an object that may count cycles")  # In the start-up code.
    assert found - {"it is an interrupt vector", "it is an entry of a jump table"} == reasons
