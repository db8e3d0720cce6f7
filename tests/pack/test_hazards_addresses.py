"""Packing and addresses: function pointers, roots, and code that is counted or indexed."""

import re
from pathlib import Path

import pytest
from sdcc.firmware import assemble

from pack.hazard_tools import (
    NO_TIES,
    THRICE,
    WORK,
    WORK_BYTES,
    Firmware,
    assert_rule,
    from_asm,
    from_c,
    from_objects,
    lines,
    nothing,
    prints_the_same,
    program,
    reading,
)
from spanfit.passes.analysis.packing import roots
from spanfit.passes.analysis.packing import run as analysis
from spanfit.passes.analysis.recorder import Recorder
from spanfit.targets.mcs51 import vectors
from spanfit.targets.mcs51.idioms import Mcs51Idioms
from support.tools import spanfit_cli


def no_entries():
    """A patch after which nodes do not know that their addresses are taken."""

    def forget(code):
        for node in code:
            node.is_entered = node.is_root

    return reading(forget)


@pytest.mark.parametrize(
    "functions",
    [
        "void f(void) { WORK } void g(void) { WORK }",
        "void f(void) {} void g(void) {}",
        "void g(void); void f(void) { g(); } void g(void) { WORK }",
    ],
    ids=["equal", "empty", "one only calls the other"],
)
def test_two_c_functions_whose_addresses_are_taken_differ(functions):
    firmware = from_c(f"""{functions}
        void (*volatile p)(void) = f, (*const table[])(void) = {{ g, f }};
        void main(void) {{ put(p != table[u]); p(); table[w & 0](); put(v); stop(); }}""")
    assert firmware.plain.run.output[0] == 1
    assert_rule(firmware, prints_the_same(firmware), no_entries())


def test_two_handwritten_routines_whose_addresses_are_taken_differ():
    main = "mov dptr,#f | mov a,dpl | mov dptr,#g | xrl a,dpl | jz same | mov a,#1\nsame: call put"
    firmware = from_asm(program(main, f"f: {WORK} | ret\ng: {WORK} | ret"))
    assert firmware.plain.run.output == b"\1"
    assert_rule(firmware, prints_the_same(firmware), no_entries(), *NO_TIES)


def test_equal_functions_whose_addresses_are_not_taken_become_one():
    firmware = from_asm(program("call f | call g | call put", f"f: {WORK} | ret\ng: {WORK} | ret"))
    assert firmware.pack().code.count(WORK_BYTES) == 1


SIGN = "mov r5,#0c3h | mov r6,#0a5h"
SIGN_BYTES = bytes.fromhex("7dc3 7ea5")
C_SIGN = '__asm__("mov r5,#0xc3\\n mov r6,#0xa5");'
MAIN = f"{THRICE} | call put"
C_MAIN = "void main(void) { WORK put(v); WORK put(u); stop(); }"


def has_the_sign(packed):
    return SIGN_BYTES in packed.code


def without_root(words):
    """A patch that forgets the roots whose cause has these words in it."""
    keep_alive = Recorder.keep_alive

    def forgetful(self, number, cause):
        if not re.search(words, cause.text):
            keep_alive(self, number, cause)

    return Recorder, "keep_alive", forgetful


@pytest.mark.parametrize("option, words", [("--keep", "is asked for"), ("--pin", "is pinned")])
def test_an_unused_routine_stays_on_request(option, words):
    firmware = from_asm(program(MAIN, f"spare: {SIGN} | ret"))
    assert not has_the_sign(firmware.pack())
    assert_rule(firmware, has_the_sign, without_root(words), options=(option, "spare"))


@pytest.mark.parametrize("option, words", [("--keep", "is asked for"), ("--pin", "is pinned")])
@pytest.mark.parametrize(
    "spare",
    [f"void spare(void) {{ {C_SIGN} }}", "const char spare[] = { 0x7d, 0xc3, 0x7e, 0xa5 };"],
    ids=["function", "constant"],
)
def test_what_c_does_not_use_stays_on_request(spare, option, words):
    firmware = from_c(spare + C_MAIN)
    assert not has_the_sign(firmware.pack())
    assert_rule(firmware, has_the_sign, without_root(words), options=(option, "_spare"))


def test_a_pinned_routine_is_not_packed():
    firmware = from_asm(program("call f | call put", f"f: {THRICE} | ret"))
    patch = roots, "_keep_whole", nothing
    assert_rule(firmware, lambda it: it.code.count(WORK_BYTES) == 3, patch, options=("--pin", "f"))


def test_the_entry_is_a_root():
    from_asm(f"public boot | cseg\nfirst: ret\nunused: inc a | ret\nboot: {SIGN} | sjmp $")
    firmware = Firmware("link", "fw.a51")
    assert not has_the_sign(firmware.build("--pack"))
    assert has_the_sign(firmware.build("--pack", "--entry", "boot"))
    with pytest.MonkeyPatch.context() as patcher:
        patcher.setattr(*without_root("is asked for"))
        _, done = firmware.attempt("--pack", "--entry", "boot")
    assert "'boot' is not defined" in done.stderr


def test_every_global_of_an_object_is_a_root(monkeypatch):
    from_asm(f"""public first, spare
own     segment code | rseg own
first:  ret
unused: {WORK} | ret
spare:  {SIGN} | ret""")

    def packed():
        spanfit_cli("asm", "fw.a51", "-o", "fw.o", "--pack")
        return Path("fw.o").read_bytes()

    assert SIGN_BYTES in packed()
    assert WORK_BYTES not in packed()
    monkeypatch.setattr(*without_root("another module may use it"))
    assert SIGN_BYTES not in packed()


def test_a_global_is_no_root_of_an_image():
    library = f"public f, spare\nown segment code | rseg own\nf: {WORK} | ret\nspare: {SIGN} | ret"
    firmware = from_objects("extrn code(f)" + program("call f | call put"), library)
    assert has_the_sign(firmware.plain)
    assert not has_the_sign(firmware.pack())


def test_a_vector_with_an_origin_is_a_root():
    text = program(MAIN, f"timer: {SIGN} | reti", "org 0bh\nvector: ljmp timer")
    patch = without_root("found by its address|vector")
    firmware = from_asm(text)
    assert_rule(firmware, lambda it: has_the_sign(it) and 0xB in it.memory, patch)


def test_a_vector_without_an_origin_is_a_root():
    main = f"mov r5,#0 | mov ie,#82h | setb tf0 | {THRICE} | mov a,r5 | call put"
    table = "pin: reti | db 0,0,0,0,0,0,0\nvector: inc r5 | reti"
    firmware = from_asm(program(main, vectors=table))
    assert firmware.plain.run.output == b"\1"
    patches = (vectors, "keep_sizes", nothing), (vectors, "keep_order", nothing)
    assert_rule(firmware, prints_the_same(firmware), *patches)


def test_the_vectors_of_a_c_program_are_roots():
    firmware = from_c("""
        void timer(void) __interrupt(1) { w = 42; }
        void main(void) { IE = 0x82; TF0 = 1; u++; v++; put(w); WORK put(v); WORK stop(); }""")
    assert firmware.plain.run.output[0] == 42
    patches = (vectors, "keep_sizes", nothing), (vectors, "keep_order", nothing), *NO_TIES
    patches += (roots, "_keep_unlabelled", nothing), (roots, "_is_reserved", nothing)
    assert_rule(firmware, prints_the_same(firmware), *patches)


def with_area(area, *flags, ending="ret\nspare:: mov r5,#0xc3 | mov r6,#0xa5 | ret"):
    """A C program, and a module that nothing uses."""
    assemble("extra", lines(f".area {area}\nfirst:: inc r1 | {ending}"))
    return from_c(C_MAIN, *flags, objects=["extra.rel"])


@pytest.mark.parametrize("area", ["GSINIT", "GSINIT3"])
def test_a_start_up_area_stays_whole(area):
    firmware = with_area(f"{area} (CODE)", ending="sjmp over\nover: mov r5,#0xc3 | mov r6,#0xa5")
    patch = Mcs51Idioms, "may_pack", lambda *_: True
    assert_rule(firmware, lambda packed: b"\x09\x80\0" + SIGN_BYTES in packed.code, patch, *NO_TIES)


def without_retained():
    keep_roots = roots.keep_roots

    def forgetful(recorder, *rest):
        recorder.unit.retained = set()
        keep_roots(recorder, *rest)

    return roots, "keep_roots", forgetful


def test_an_area_with_a_base_address_stays_whole():
    firmware = with_area("BOOT (CODE)", "-Wl-bBOOT=0x2000")
    assert firmware.pack().address_of(SIGN_BYTES) == 0x2002
    assert_rule(firmware, has_the_sign, without_retained())


def test_an_absolute_area_stays_whole():
    firmware = with_area("BOOT (ABS,CODE) | .org 0x2000")
    assert firmware.pack().address_of(SIGN_BYTES) == 0x2002
    assert_rule(firmware, has_the_sign, without_retained(), (roots, "_is_reserved", nothing))


def test_a_c_constant_at_an_address_stays():
    firmware = from_c("__code __at(0x2000) const char id[] = { 0x7d, 0xc3, 0x7e, 0xa5 };" + C_MAIN)
    assert firmware.pack().address_of(SIGN_BYTES) == 0x2000
    assert_rule(firmware, has_the_sign, without_root("found by its address|CABS"))


def test_a_block_at_an_origin_stays():
    firmware = from_asm(program(MAIN, f"org 2000h\nservice: {SIGN} | ret | org 3000h"))
    assert firmware.pack().address_of(SIGN_BYTES) == 0x2000
    assert_rule(firmware, has_the_sign, without_root("found by its address"))


# Without the analysis, nothing is known of what a program counts.
UNCONSTRAINED = (
    (analysis, "keep_sizes", lambda *_, **__: []),
    (analysis.order, "keep_for_packing", nothing),
    (roots, "_keep_unlabelled", nothing),
    *NO_TIES,
)
READ = "clr a | movc a,@a+dptr | call put"
COUNTED = {
    "a table of jumps": (
        "mov a,#4 | mov dptr,#table | call go | call put",
        "go: jmp @a+dptr\ntable: sjmp x | sjmp y | sjmp z\n"
        "x: inc a | ret\ny: rl a | ret\nz: cpl a | ret",
    ),
    "rows of code that are alike": (
        "mov a,#20 | mov dptr,#rows | call go | call put",
        f"go: jmp @a+dptr\nrows: {WORK} | ret\none: {WORK} | ret\ntwo: {WORK} | ret",
    ),
    "a table that is read past its next label": (
        "mov dptr,#first | mov a,#3 | movc a,@a+dptr | call put",
        "first: db 1,2\nsecond: db 3,4",
    ),
    "an offset from a table": (f"mov dptr,#second-1 | {READ}", "first: db 1,2\nsecond: db 3,4"),
    "an offset from here": (f"sjmp $+11 | {WORK} | {THRICE} | call put", ""),
    "an offset from a routine": ("call f+10 | call put", f"f: {THRICE} | ret"),
    "movc a,@a+pc": (
        "mov a,#11 | call f | call put",
        f"f: movc a,@a+pc | {WORK} | ret\nvalues: db 5,6,7",
    ),
    "an address that is a number": (
        f"mov dptr,#202h | {READ}",
        "org 200h\nx: inc a | ret\ny: db 77 | org 300h",
    ),
    "an address that is two numbers": (
        f"mov dph,#2 | mov dpl,#2 | {READ}",
        "org 200h\nx: inc a | ret\ny: db 77 | org 300h",
    ),
}


@pytest.mark.parametrize("idiom", COUNTED)
def test_what_a_program_counts_is_neither_cut_nor_shared(idiom):
    main, rest = COUNTED[idiom]
    firmware = from_asm(program(f"{main} | {MAIN}", rest))
    assert_rule(firmware, prints_the_same(firmware), *UNCONSTRAINED)


def assembly(*instructions):
    return '__asm__("{}");'.format("\\n ".join(instructions))


C_COUNTED = {
    "a switch": """void f(char i) { switch (i) {
        case 0: WORK break; case 1: WORK break; case 2: v++; WORK break; case 3: break;
        case 4: return; case 5: put(3); break; case 6: put(3); break; case 7: u--; } }""",
    "movc a,@a+pc": "void f(char i) { i; "
    + assembly("mov a,dpl", "add a,#3", "movc a,@a+pc", "mov _v,a", "ret")
    + assembly("00001$: .db 1,2,3,4,5,6,7,8")
    + "}",
    "an offset from here": "void f(char i) { i; "
    + assembly("sjmp .+6", "inc _u", "inc _u", "inc _v")
    + "}",
}


@pytest.mark.parametrize("idiom", C_COUNTED)
def test_what_c_counts_is_neither_cut_nor_shared(idiom):
    main = "void main(void) { for (char i = 0; i < 8; i++) { f(i); put(v); } stop(); }"
    firmware = from_c(C_COUNTED[idiom] + main)
    assert_rule(firmware, prints_the_same(firmware), *UNCONSTRAINED)
