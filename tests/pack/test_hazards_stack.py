"""Packing and the stack: its depth, the arguments on it, and the routines that read it."""

import pytest

from pack.hazard_tools import (
    ANY_FINAL_CALL,
    ANY_TAIL_CALL,
    NO_TIES,
    THRICE,
    WORK,
    WORK_BYTES,
    assert_rule,
    calls_in_the_middle,
    from_asm,
    from_c,
    from_objects,
    nothing,
    prints_the_same,
    program,
    sharing,
)
from spanfit.passes.analysis.packing.stack_use import StackUse
from spanfit.targets.mcs51.idioms import Mcs51Idioms

ROOM_EVERYWHERE = StackUse, "without_room", lambda *_: set()
ENDLESS_ROOM = Mcs51Idioms, "stack_room", nothing


def adds_at_most(firmware, count):
    return lambda packed: packed.run.highest_sp <= firmware.plain.run.highest_sp + count


def test_a_shared_routine_calls_nothing_but_by_a_final_jump():
    run = f"{WORK} | call put | inc r2 | inc r3 | inc r4"
    firmware = from_asm(program(f"{run} | inc r5 | {run} | inc r6 | {run} | inc r7"))
    assert firmware.pack().code.count(WORK_BYTES) == 1
    assert_rule(firmware, adds_at_most(firmware, 0), calls_in_the_middle())


def test_a_shared_routine_in_c_calls_nothing_but_by_a_final_jump():
    run = "WORK put(v); WORK"
    firmware = from_c(f"void main(void) {{ {run} u--; {run} v--; {run} stop(); }}")
    assert_rule(firmware, adds_at_most(firmware, 0), calls_in_the_middle())


OUTER = f"dec r5 | dec r6 | dec r7 | {WORK} | dec r2 | dec r3 | dec r4 | dec r1"
NESTED = f"{THRICE} | {OUTER} | inc r5 | {OUTER} | inc r6 | {OUTER} | inc r7"


def test_repeats_within_repeats_add_one_return_address():
    firmware = from_asm(program("call leaf | call put", f"leaf: {NESTED} | ret"))
    assert firmware.pack().run.highest_sp == firmware.plain.run.highest_sp + 2
    assert_rule(firmware, adds_at_most(firmware, 2), calls_in_the_middle())


def test_each_level_of_interrupts_adds_one_return_address():
    vectors = "org 0bh | ljmp low_one\n org 1bh | ljmp high_one"
    rest = f"""
low_one:  setb tf1 | call both | reti
high_one: call both | reti
both:     {NESTED} | ret"""
    main = "call both | mov ip,#8 | mov ie,#8ah | setb tf0 | call both | mov a,#1 | call put"
    firmware = from_asm(program(main, rest, vectors))
    packed = firmware.pack()
    assert packed.code.count(WORK_BYTES) == 1
    assert 0 < packed.run.highest_sp - firmware.plain.run.highest_sp <= 3 * 2


def test_the_room_for_a_handler_is_counted_too():
    def with_a_variable_at(address):
        main = f"mov ie,#82h | setb tf0 | {above_the_stack(address)}"
        rest = f"{LEAF}\ntimer: reti"
        return from_asm(program(main, rest, "org 0bh | ljmp timer", "mov sp,#2fh")).pack()

    # The call of the leaf, a shared routine, the interrupt, and a shared routine in that.
    assert with_a_variable_at("37h").code.count(WORK_BYTES) == 3
    assert with_a_variable_at("38h").code.count(WORK_BYTES) == 1


LEAF = f"leaf: {THRICE} | ret"


def above_the_stack(address, call="call leaf"):
    return f"mov {address},#42 | {call} | mov a,{address} | call put"


TIGHT = {
    "a variable": program(above_the_stack("33h"), LEAF, stack="mov sp,#2fh"),
    "a register bank": program(
        f"mov psw,#8 | mov r1,#42 | {THRICE} | mov a,r1 | call put", stack="clr a"
    ),
    "a bank that is popped": program(
        f"mov a,#8 | push acc | pop psw | mov r1,#42 | {THRICE} | mov a,r1 | call put",
        stack="clr a",
    ),
    "a stack that is set from a register": program(
        above_the_stack("32h"), LEAF, stack="mov a,#2fh | mov sp,a"
    ),
    "a call through a pointer": program(
        above_the_stack("34h", "mov dptr,#outer | call go"),
        f"go: clr a | jmp @a+dptr\n org 200h\nouter: call leaf | inc a | ret\n org 400h\n{LEAF}",
        stack="mov sp,#2fh",
    ),
}


@pytest.mark.parametrize("case", TIGHT)
def test_nothing_is_shared_if_the_stack_would_grow_into_something(case):
    firmware = from_asm(TIGHT[case])
    assert_rule(firmware, prints_the_same(firmware), ENDLESS_ROOM)
    assert "the stack may have no room" in firmware.pack().stderr


def test_two_spare_bytes_of_stack_are_enough():
    packed = from_asm(program(above_the_stack("34h"), LEAF, stack="mov sp,#2fh")).pack()
    assert (packed.code.count(WORK_BYTES), packed.stderr) == (1, "")


def test_the_room_of_a_stack_is_known_in_a_relocatable_segment():
    variables = "vars segment data | rseg vars\nbottom: ds 2\nvalue: ds 1 | cseg"
    text = program(above_the_stack("value"), LEAF, stack="mov sp,#bottom-1")
    firmware = from_objects(variables + text)
    assert_rule(firmware, prints_the_same(firmware), ENDLESS_ROOM)


@pytest.mark.parametrize(
    "text",
    [
        program("mov a,8 | call put", stack=f"mov 8,#42 | {THRICE} | mov sp,#5fh"),
        program(
            "call above | call put",
            f"above: mov r0,sp | inc r0 | mov @r0,#42 | {THRICE} | mov a,@r0 | ret",
        ),
    ],
    ids=["before the stack is set up", "with a value above the stack pointer"],
)
def test_no_call_is_added_where_it_would_overwrite_a_value(text):
    firmware = from_asm(text)
    assert_rule(firmware, prints_the_same(firmware), ROOM_EVERYWHERE)


def is_one_of(*opcodes):
    return lambda node: not node.branch and node.key[0].startswith(opcodes)


@pytest.mark.parametrize(
    "use, opcode",
    [("push acc", b"\xc0"), ("pop b", b"\xd0"), ("add a,sp", b"\x25"), ("inc sp", b"\x05")],
)
def test_a_shared_routine_leaves_the_stack_alone(use, opcode):
    run = f"{WORK} | {use} | {WORK}"
    firmware = from_asm(program(f"{run} | inc r2 | {run} | inc r3 | {run} | call put"))
    assert_rule(firmware, prints_the_same(firmware), sharing(is_one_of(opcode)), ROOM_EVERYWHERE)


REENTRANT = """
volatile long result;
long product(unsigned char a, unsigned char b, unsigned char c) __reentrant {
    return a + b * c;
}
void main(void) {
    WORK result = product(u, v, w); put(result); u--;
    WORK result = product(u, v, w); put(result); v--;
    WORK result = product(u, v, w); put(result); stop();
}"""


def test_the_pushes_of_arguments_in_c_are_not_shared():
    firmware = from_c(REENTRANT)
    assert_rule(firmware, prints_the_same(firmware), sharing(is_one_of(b"\xc0")))


def test_the_call_of_a_reentrant_function_stays_in_its_place():
    firmware = from_c(REENTRANT)
    patches = ANY_FINAL_CALL, calls_in_the_middle()
    assert_rule(firmware, prints_the_same(firmware), *patches)


def test_a_call_with_arguments_on_the_stack_does_not_become_a_jump():
    rest = """
outer: inc r2 | call inner | ret
inner: mov a,sp | add a,#-4 | mov r0,a | mov a,@r0 | ret"""
    firmware = from_asm(program("mov a,#80 | push acc | call outer | call put", rest))
    assert firmware.plain.run.output == bytes([80])
    assert_rule(firmware, prints_the_same(firmware), ANY_TAIL_CALL)


def test_a_c_function_that_reads_sp_is_still_called():
    firmware = from_c("""
        void note(void) { u = SP; }
        void outer(void) { v++; __asm__("lcall _note"); }
        void main(void) { outer(); put(u); stop(); }""")
    assert_rule(firmware, prints_the_same(firmware), ANY_TAIL_CALL)


def test_a_call_stays_if_the_callee_of_its_callee_drops_return_addresses():
    rest = """
outer:  inc a | call middle | ret
middle: inc a | call escape | inc a | ret
escape: dec sp | dec sp | dec sp | dec sp | ret"""
    firmware = from_asm(program("call outer | call put", rest))
    assert_rule(firmware, prints_the_same(firmware), ANY_TAIL_CALL)


SETJMP = """
#include <setjmp.h>
jmp_buf place;
void leave(void) { longjmp(place, 1); }
#define TRY(name, n) void name(void) { WORK if (setjmp(place)) { put(n); return; } WORK leave(); }
TRY(first, 1) TRY(second, 2) TRY(third, 3)
void main(void) { first(); second(); third(); put(v); stop(); }"""


def test_the_call_of_setjmp_stays_in_its_place():
    firmware = from_c(SETJMP)
    assert firmware.plain.run.output[:3] == bytes([1, 2, 3])
    patches = *NO_TIES, ANY_FINAL_CALL, calls_in_the_middle()
    assert_rule(firmware, prints_the_same(firmware), *patches)


PRINT_NEXT = """
next:   pop dph | pop dpl | clr a | movc a,@a+dptr | inc dptr | push dpl | push dph | jmp put"""


def calls_next_before(*data):
    """Whether each byte is right behind a call of the routine that starts by popping DPTR."""

    def holds(packed):
        goal = packed.address_of(bytes.fromhex("d083 d082"))
        calls = bytes([0x11 | goal >> 8 << 5, goal & 0xFF]), b"\x12" + goal.to_bytes(2)
        return all(any(call + bytes([byte]) in packed.code for call in calls) for byte in data)

    return holds


def test_data_stays_behind_the_call_that_reads_it():
    functions = "".join(f"\nf{n}: {WORK} | call next | db {n} | ret" for n in (1, 2, 3))
    firmware = from_asm(program("call f1 | call f2 | call f3 | call put", functions + PRINT_NEXT))
    assert firmware.plain.run.output[:3] == bytes([1, 2, 3])
    assert_rule(firmware, calls_next_before(1, 2, 3), *NO_TIES, ANY_FINAL_CALL)


def test_data_that_looks_like_a_return_stays_behind_its_call():
    rest = f"outer: inc r2 | call next | ret | inc r3 | ret {PRINT_NEXT}"
    firmware = from_asm(program("mov r3,#0 | call outer | mov a,r3 | call put", rest))
    assert firmware.plain.run.output == b"\x22\x01"
    assert_rule(firmware, prints_the_same(firmware), *NO_TIES, ANY_TAIL_CALL)


def test_inline_data_in_c_stays_behind_its_call():
    firmware = from_c(r"""
        void next(void) __naked {
            __asm__("pop dph\n pop dpl\n clr a\n movc a,@a+dptr\n inc dptr");
            __asm__("push dpl\n push dph\n mov dpl,a\n ljmp _put");
        }
        void first(void) { WORK __asm__("lcall _next\n inc a"); }
        void second(void) { WORK __asm__("lcall _next\n inc r0"); u++; }
        void main(void) { first(); second(); put(v); stop(); }""")
    assert firmware.plain.run.output[:2] == bytes([4, 8])
    assert_rule(firmware, calls_next_before(4, 8), *NO_TIES, ANY_FINAL_CALL)
