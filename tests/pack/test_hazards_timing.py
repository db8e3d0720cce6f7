"""Packing and time: unlock sequences, bit-banging, delay loops and interrupt latency."""

import pytest
from sdcc.firmware import assemble

from pack.hazard_tools import (
    THRICE,
    WORK,
    WORK_BYTES,
    assert_rule,
    from_asm,
    from_c,
    from_objects,
    lines,
    nothing,
    program,
    takes_as_long,
)
from spanfit.passes.analysis.packing import timing
from spanfit.passes.analysis.packing.handlers import Handlers
from spanfit.targets.mcs51 import effects

NO_SEQUENCES = timing, "hold_timed_sequences", nothing
NO_NOPS = timing, "hold_functions_with_nops", nothing
NO_LOOPS = timing, "hold_delay_loops", nothing
NO_HANDLERS = Handlers, "only_theirs", lambda *_: set()

MARK = "movx @dptr,a"
AIM = "mov dptr,#0fffeh"
APART = "mov r1,#1 | " + " | ".join(f"mov r0,#{n}" for n in range(9))
"""More instructions than a timed sequence can have."""
ELSEWHERE = f"{APART} | {THRICE} | call put"


def padded(count):
    return " | ".join([WORK, *["inc r7"] * (count - 5)])


@pytest.mark.parametrize("between", [5, 7, 8])
def test_nothing_is_put_between_two_close_accesses_to_sfrs(between):
    firmware = from_asm(program(f"mov p1,a | {padded(between)} | mov p1,a | {ELSEWHERE}"))
    assert_rule(firmware, takes_as_long(firmware), NO_SEQUENCES)


def test_accesses_with_nine_instructions_between_them_are_no_sequence():
    firmware = from_asm(program(f"mov p1,a | {padded(9)} | mov p1,a | {ELSEWHERE}"))
    patch = timing, "_MOST_BETWEEN", 9
    assert_rule(firmware, lambda packed: packed.code.count(WORK_BYTES) == 1, patch)


@pytest.mark.parametrize(
    "access",
    [
        *("mov 0c7h,#0aah", "mov r6,p2", "mov 30h,p2", "mov p2,30h", "orl pcon,#80h", "inc tl0"),
        *("setb p2.1", "mov c,p3.0", "anl c,/p3.0", "jnb p3.0,on\non:", "djnz tl0,on\non:"),
    ],
)
def test_every_kind_of_access_starts_a_sequence(access):
    firmware = from_asm(program(f"{AIM} | {MARK} | {access} | {WORK} | mov p1,a | {ELSEWHERE}"))
    assert_rule(firmware, takes_as_long(firmware), NO_SEQUENCES)


@pytest.fixture
def every_sfr_counts():
    """A patch, with the decoder's cache out of its way."""

    def is_peripheral(word, field):
        return word in ("direct", "bit") and field[0] >= 0x80

    effects._effect.cache_clear()
    yield (
        (effects, "_is_peripheral", is_peripheral),
        (effects, "_effect", effects._effect.__wrapped__),
    )
    effects._effect.cache_clear()


@pytest.mark.parametrize(
    "access",
    [
        *("inc acc", "inc b", "mov r6,psw", "inc dpl", "inc dph", "mov sp,#5fh"),
        *("cpl acc.3", "cpl b.7", "cpl f0"),
    ],
)
def test_the_registers_of_the_core_do_not_count_as_sfrs(access, every_sfr_counts):
    firmware = from_asm(program(f"{access} | {WORK} | {access} | {ELSEWHERE}"))
    assert_rule(firmware, lambda packed: packed.code.count(WORK_BYTES) == 1, *every_sfr_counts)


PATHS = {
    "into a callee": (f"mov p1,a | call f | {ELSEWHERE}", f"f: {WORK} | mov p1,a | ret"),
    "out of a callee": (f"call f | {WORK} | mov p1,a | {ELSEWHERE}", "f: mov p1,a | ret"),
    "through a tail call": (
        f"mov p1,a | call f | mov p1,a | {ELSEWHERE}",
        "f: call g | ret\ng: inc a | ret",
    ),
    "over jumps": (f"mov p1,a | jmp x\ny: mov p1,a | {ELSEWHERE}", "x: jmp y"),
    "out of a routine that is called through a pointer": (
        f"mov dptr,#f | call go | {WORK} | mov p1,a | {ELSEWHERE}",
        "go: jmp @a+dptr\n org 200h\nf: mov p1,a | ret",
    ),
}


@pytest.mark.parametrize("path", PATHS)
def test_a_sequence_is_followed_wherever_control_goes(path):
    firmware = from_asm(program(*PATHS[path]))
    assert_rule(firmware, takes_as_long(firmware), NO_SEQUENCES)


def test_an_sfr_may_be_defined_in_another_object():
    text = program(f"mov port,a | {WORK} | mov port,a | {ELSEWHERE}")
    firmware = from_objects("extrn data(port)" + text, "public port\nport data 90h")
    assert_rule(firmware, takes_as_long(firmware), NO_SEQUENCES)


def test_an_unlock_sequence_in_c_keeps_its_clocks():
    firmware = from_c("""
        #define UNLOCKED(n) P1 = 0xaa; P1 = 0x55; P1 = n;
        void first(void) { UNLOCKED(1) }
        void second(void) { UNLOCKED(2) }
        void third(void) { UNLOCKED(3) }
        void fourth(void) { UNLOCKED(4) }
        void main(void) { first(); second(); third(); fourth(); put(1); stop(); }""")
    for inner in (slice(0, None, 3), slice(1, None, 3)):
        assert firmware.pack().run.intervals[inner] == firmware.plain.run.intervals[inner]
    assert_rule(firmware, takes_as_long(firmware, slice(1, None, 3)), NO_SEQUENCES)


def test_a_sequence_in_c_may_lose_the_jump_behind_a_test_and_gains_nothing():
    firmware = from_c("""
        void choose(unsigned char n) {
            P1 = 0;
            switch (n) { case 1: P1 = 1; return; case 7: P1 = 2; return; case 90: P1 = 3; return; }
            P1 = 4;
        }
        void main(void) { choose(1); choose(7); choose(90); choose(3); put(1); stop(); }""")
    before = firmware.plain.run.intervals[::2]

    def is_quicker(packed):
        after = packed.run.intervals[::2]
        return after != before and all(new <= old for new, old in zip(after, before, strict=True))

    assert_rule(firmware, is_quicker, (timing, "_extends_a_test", nothing))


def test_a_hand_written_sequence_keeps_the_jump_behind_a_test():
    main = f"mov p1,a | cjne a,#0,other | jmp same\nother: jmp stop\nsame: mov p1,a | {ELSEWHERE}"
    firmware = from_asm(program(main))
    assert_rule(firmware, takes_as_long(firmware), NO_SEQUENCES)


def test_a_sequence_in_an_sdas_module_keeps_its_clocks():
    text = f"mov _TA,a | {WORK} | mov _TA,a | {APART} | {THRICE} | ret"
    text = text.replace("55h", "0x55").replace("21h", "0x21")
    assemble("unlock", lines(f".globl _TA | .area CSEG (CODE)\n_unlock:: {text}"))
    source = "__sfr __at(0x90) TA; void unlock(void); void main(void) { unlock(); put(1); stop(); }"
    firmware = from_c(source, objects=["unlock.rel"])
    assert_rule(firmware, takes_as_long(firmware), NO_SEQUENCES)


@pytest.mark.parametrize(
    "body",
    [
        f"nop | {MARK} | {WORK} | {MARK} | ret",
        f"{MARK} | {WORK} | {MARK} | ret\nlate: nop | ret",
        f"{MARK} | jmp on\non: nop | {MARK} | ret",
    ],
    ids=["before", "on another path", "behind an idle jump"],
)
def test_a_function_with_a_nop_is_left_whole(body):
    entry = "jc late | " * ("late" in body)
    firmware = from_asm(program(f"{AIM} | call bang | {THRICE} | call put", f"bang: {entry}{body}"))
    assert_rule(firmware, takes_as_long(firmware), NO_NOPS)
    assert firmware.pack().code.count(WORK_BYTES) <= 2


def test_a_c_function_with_an_inline_nop_is_left_whole():
    firmware = from_c("""
        void bang(void) { mark = 1; WORK __asm__("nop"); mark = 1; }
        void main(void) { bang(); WORK put(v); WORK put(u); stop(); }""")
    assert_rule(firmware, takes_as_long(firmware), NO_NOPS)


LOOPS = {
    "counted": f"top: {MARK} | {WORK} | djnz r7,top",
    "tested at its top": f"top: {MARK} | djnz r7,on | jmp out\non: {WORK} | jmp top\nout:",
    "with a detour": f"top: {MARK} | jmp on\non: djnz r7,top",
    "nested": f"top: {MARK} | mov r6,#2\ninner: {WORK} | djnz r6,inner | djnz r7,top",
    "in a loop that calls": f"""mov r6,#1
top:    {MARK} | {WORK} | djnz r7,top | call put | djnz r6,top""",
    "with a call on its way out": f"""
top:    {MARK} | djnz r7,on | call put | jmp out
on:     {WORK} | jmp top
out:""",
    "around a call of an outer loop": f"""mov r6,#1
top:    {MARK} | {WORK} | jmp test
outer:  call put | djnz r6,top | jmp out
test:   djnz r7,top | jmp outer
out:""",
}


@pytest.mark.parametrize("shape", LOOPS)
def test_a_loop_with_no_call_keeps_its_cycles(shape):
    firmware = from_asm(program(f"{AIM} | mov r7,#3\n {LOOPS[shape]} | {THRICE} | call put"))
    assert_rule(firmware, takes_as_long(firmware), NO_LOOPS)


def test_a_loop_with_a_call_is_packed():
    firmware = from_asm(program(f"mov r7,#2\ntop: {THRICE} | call put | djnz r7,top"))
    assert firmware.pack().code.count(WORK_BYTES) == 1


@pytest.mark.parametrize(
    "loop",
    [
        "while (n--) { mark = 1; WORK }",
        "do { mark = 1; if (u & 1) { WORK } else v++; } while (--n);",
    ],
    ids=["while", "do"],
)
def test_a_delay_loop_in_c_keeps_its_cycles(loop):
    firmware = from_c(f"""
        void delay(unsigned n) {{ {loop} }}
        void main(void) {{ u = 1; delay(4); WORK put(v); WORK put(u); stop(); }}""")
    assert_rule(firmware, takes_as_long(firmware), NO_LOOPS)


TIMED = f"{AIM} | {MARK} | {WORK} | {MARK}"
INTERRUPTED = f"{THRICE} | call put | mov ie,#82h | setb tf0 | inc r1 | inc r1 | inc r1"
VECTOR = "org 0bh | ljmp timer"
HANDLERS = {
    "the handler": (f"timer: {TIMED} | reti", VECTOR),
    "its callee": (f"timer: call f | reti\nf: {TIMED} | ret", VECTOR),
    "the callee of its callee": (
        f"timer: call f | reti\nf: call g | inc r1 | ret\ng: {TIMED} | ret",
        VECTOR,
    ),
    "its callee, behind padded vectors": (
        f"timer: call f | reti\nf: {TIMED} | ret",
        "reti | ds 7 | ljmp timer",
    ),
}


@pytest.mark.parametrize("place", HANDLERS)
def test_nothing_is_outlined_from_what_only_an_interrupt_runs(place):
    firmware = from_asm(program(INTERRUPTED, *HANDLERS[place]))
    assert_rule(firmware, takes_as_long(firmware), NO_HANDLERS)


def test_a_routine_that_the_main_program_calls_too_is_packed():
    rest = f"timer: call f | reti\nf: {THRICE} | ret"
    firmware = from_asm(program("call f | call put", rest, VECTOR))
    assert firmware.pack().code.count(WORK_BYTES) == 1


C_HANDLERS = {
    "the handler": "void timer(void) __interrupt(1) { mark = 1; WORK mark = 1; }",
    "its callee": "void timer(void) __interrupt(1) { timed(); }",
    "the callee of the first vector": "void pin(void) __interrupt(0) { timed(); }",
    "its callback": """void (*volatile callback)(void) = timed;
        void timer(void) __interrupt(1) __using(1) { callback(); }""",
}


@pytest.mark.parametrize("place", C_HANDLERS)
def test_nothing_is_outlined_from_what_only_an_interrupt_runs_in_c(place):
    cause = "IT0 = 1; IE = 0x81; IE0 = 1;" if "first" in place else "IE = 0x82; TF0 = 1;"
    firmware = from_c(f"""
        void timed(void) {{ mark = 1; WORK mark = 1; }}
        {C_HANDLERS[place]}
        void main(void) {{ WORK put(v); WORK put(u); WORK {cause} put(1); stop(); }}""")
    assert_rule(firmware, takes_as_long(firmware), NO_HANDLERS)
