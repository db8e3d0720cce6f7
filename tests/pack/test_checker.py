"""Each packing pass is broken on purpose, and the equivalence checker has to refuse the result."""

from dataclasses import replace
from pathlib import Path

import pytest

from pack.hazard_tools import (
    ANY_FINAL_CALL,
    ANY_TAIL_CALL,
    NO_TIES,
    REFUSAL,
    THRICE,
    WORK,
    WORK_BYTES,
    calls_in_the_middle,
    from_asm,
    from_c,
    from_objects,
    nothing,
    program,
    reading,
    sharing,
)
from spanfit.model.sites import Branch
from spanfit.passes.analysis.packing.stack_use import StackUse
from spanfit.passes.pack import outline, run, thread, twins, writer
from spanfit.passes.pack.code import Kind


def assert_refused(firmware, why, *patches, options=("--pack",)):
    """The program packs well with sound passes. With the patches, nothing is written."""
    firmware.build("--pack")
    with pytest.MonkeyPatch.context() as patcher:
        for patch in patches:
            patcher.setattr(*patch)
        path, done = firmware.attempt(*options, "--listing", "out.lst", "--report", "out.json")
    assert done.status == 1, done.stderr
    assert REFUSAL + why in done.stderr
    assert not any(each.exists() for each in (path, Path("out.lst"), Path("out.json")))
    return done.stderr


def after(name, damage):
    """A patch after which a pass does its work, and then some damage."""
    edit = run.EDITS[name]

    def broken(code, wanted):
        edit(code, wanted)
        damage(code)
        code.edits += 1

    return run, "EDITS", run.EDITS | {name: broken}


def at(code, name):
    return next(node for node in code if any(each.name.lower() == name for each in node.labels))


def dropping(name):
    return after("prune", lambda code: code.remove(at(code, name), at(code, name).after))


UNUSED = "unused: mov r1,#1 | mov r2,#2 | mov r3,#3 | ret"
"""A pass keeps its result only if it is smaller, so a program needs something to save."""
ANOTHER = "another instruction is in the place of this"
OTHER_CODE = "other code is in the place of this"


def test_prune_drops_an_instruction_that_is_run_into():
    firmware = from_asm(program("inc a\nvictim: rl a | call put"))
    told = assert_refused(firmware, "", dropping("victim"))
    assert "victim: rl a" in told
    assert "--pin keeps a function out of packing" in told


def test_prune_drops_a_routine_that_is_called():
    def damage(code):
        first = at(code, "f")
        code.remove(first.after)
        code.remove(first, at(code, "g"))

    firmware = from_asm(program("call f | call g | call put", "f: inc a | ret\ng: rl a | ret"))
    assert_refused(firmware, ANOTHER, after("prune", damage))


def test_prune_drops_a_constant_that_is_read():
    def damage(code):
        victim = at(code, "_first")
        for node in code:
            node.needs = tuple(each for each in node.needs if each is not victim)
        code.remove(victim, at(code, "_second"))

    firmware = from_c("""
        const char first[] = { 1, 2 }, second[] = { 3, 4 };
        void main(void) { put(first[u]); put(second[u]); stop(); }""")
    assert_refused(firmware, "", after("prune", damage))


def test_prune_drops_a_root():
    def forget(code):
        at(code, "spare").is_root = False

    firmware = from_asm(program("call put", "spare: inc a | ret"))
    assert_refused(firmware, "", reading(forget), options=("--pack", "--keep", "spare"))


def test_prune_drops_an_interrupt_vector():
    def forget(code):
        for node in code:
            node.is_root &= node.origin.section.address != 0xB

    firmware = from_asm(program("call put", "timer: inc r1 | reti", "org 0bh | ljmp timer"))
    assert_refused(firmware, "", reading(forget))


CHOICE = program(
    "inc a\ntest: jz on | jmp far\non: inc r1\nhop: call f | call put",
    "far: rl a | jmp hop\nf: inc a | ret\ng: dec a | ret\n" + UNUSED,
)


@pytest.mark.parametrize("branch, goal", [("hop", "stop"), ("test", "on")], ids=["call", "test"])
def test_thread_retargets_a_branch_wrongly(branch, goal):
    def damage(code):
        code.retarget(at(code, branch), at(code, goal))
        code.sweep()

    assert_refused(from_asm(CHOICE), "", after("thread", damage))


def test_thread_sends_a_jump_to_itself():
    def damage(code):
        jump = at(code, "far").after
        code.retarget(jump, jump)

    assert_refused(
        from_asm(CHOICE), "only one of the two is in an endless", after("thread", damage)
    )


def inverting(keep_kind):
    """The test takes the jump's target but keeps its sense, or else the other way round."""
    invert = thread._invert

    def broken(code, test):
        branch, target = test.branch, test.target
        is_done = invert(code, test)
        if is_done and keep_kind:
            test.branch = Branch(branch.kind, branch.operands)
        elif is_done:
            code.retarget(test, target)
        return is_done

    return thread, "_invert", broken


@pytest.mark.parametrize("keep_kind", [True, False], ids=["swaps only", "inverts only"])
def test_thread_does_half_of_an_inversion(keep_kind):
    assert_refused(from_asm(CHOICE), "", inverting(keep_kind))


def test_thread_inverts_to_another_test():
    def damage(code):
        other = next(kind for kind in code.isa.inverses if kind.name == "jnc")
        at(code, "test").branch = Branch(other)

    assert_refused(from_asm(CHOICE), "another branch is in the place", after("thread", damage))


@pytest.mark.parametrize(
    "callee",
    ["mov a,81h", "mov a,sp", "nop | mov a,81h", "pop b | push b"],
    ids=["reads SP", "names SP", "is held and reads SP", "pops its return address"],
)
def test_thread_makes_a_tail_call_of_a_callee_that_reads_the_stack(callee):
    rest = f"f: inc a | call g | ret\ng: {callee} | ret"
    firmware = from_asm(program("call f | call put", rest))
    assert_refused(firmware, "a call has become a jump", ANY_TAIL_CALL, *NO_TIES)


def test_thread_makes_a_jump_of_a_call_that_no_return_follows():
    def damage(code):
        code.make_branch(at(code, "hop"), code.jump, at(code, "f"))
        code.sweep()

    assert_refused(from_asm(CHOICE), OTHER_CODE, after("thread", damage))


def test_thread_takes_reti_for_ret():
    def confuse(code):
        at(code, "leave").key = code.isa.return_code, ()

    rest = "timer: call f\nleave: reti\nf: inc r1 | ret"
    firmware = from_asm(program("call put", rest, "org 0bh | ljmp timer"))
    assert_refused(firmware, OTHER_CODE, reading(confuse))


def equating(one, other):
    def confuse(code):
        at(code, other).key = at(code, one).key

    return reading(confuse)


def pair_of(one, other, ending="ret"):
    tables = "\nt1: db 1 | ret\n org 400h\nt2: db 2\n org 600h"
    rest = f"f: inc r1\none: {one} | {WORK} | {ending}\ng: inc r2\nother: {other} | {WORK} | ret"
    return program("call f | call g | call put", rest + "\nh: inc a | ret\nk: dec a | ret" + tables)


UNEQUAL = {
    "numbers": ("mov a,#1", "mov a,#2", ANOTHER),
    "opcodes": ("inc a", "dec a", ANOTHER),
    "labels": ("mov dptr,#t1", "mov dptr,#t2", "this has another operand"),
    "offsets": ("mov dptr,#t2", "mov dptr,#t2+1", "this has "),
    "tested bits": ("jb acc.0,h", "jb acc.1,h", "this has another operand"),
    "tests": ("jz h", "jc h", "another branch is in the place"),
}


@pytest.mark.parametrize("difference", UNEQUAL)
def test_merge_tails_merges_unequal_instructions(difference):
    one, other, why = UNEQUAL[difference]
    only = run, "EDITS", run.EDITS | {"outline": nothing}
    assert_refused(from_asm(pair_of(one, other)), why, equating("one", "other"), only)


@pytest.mark.parametrize("branch", ["call", "jz"])
def test_merge_tails_merges_branches_to_different_places(branch):
    firmware = from_asm(pair_of(f"{branch} h", f"{branch} k"))
    assert_refused(firmware, ANOTHER, (twins, "_split", lambda *_: []))


def test_merge_tails_merges_functions_whose_addresses_are_taken():
    def forget(code):
        at(code, "_f").is_entered = at(code, "_g").is_entered = False

    firmware = from_c("""
        void f(void) { WORK } void g(void) { WORK }
        void (*volatile p)(void) = f, (*volatile q)(void) = g;
        void main(void) { put(p != q); stop(); }""")
    assert "now has the address of something else" in assert_refused(firmware, "'", reading(forget))


@pytest.mark.parametrize("difference", ["numbers", "opcodes", "labels"])
def test_outline_shares_unequal_runs(difference):
    one, other, why = UNEQUAL[difference]
    main = f"inc r1\none: {one} | {WORK} | inc r2\nother: {other} | {WORK} | inc r3 | call put"
    firmware = from_asm(program(main, "t1: db 1\nt2: db 2"))
    assert_refused(firmware, why, equating("one", "other"))


def thrice(code):
    return program(f"{code} | inc r2 | {code} | inc r3 | {code} | inc r4 | call put")


@pytest.mark.parametrize("use", ["push acc", "push acc | rl a | pop b", "add a,81h", "add a,sp"])
def test_outline_shares_a_use_of_the_stack(use):
    patches = sharing(lambda node: not node.branch), (StackUse, "without_room", lambda *_: set())
    assert_refused(from_asm(thrice(f"{WORK} | {use}")), "a shared routine uses the stack", *patches)


def test_outline_shares_a_call_that_is_not_final():
    firmware = from_asm(thrice(f"{WORK} | call put | inc r5 | inc r6 | inc r7"))
    assert_refused(firmware, "", calls_in_the_middle(), ANY_FINAL_CALL)


def test_outline_leaves_out_the_return():
    def damage(code):
        last = next(node for node in code if node.flow == "return" and node.text is None)
        code.remove(last)

    assert_refused(from_asm(program(f"{THRICE} | call put")), "", after("outline", damage))


def test_outline_jumps_to_its_routine():
    def damage(code):
        call = next(node for node in code if node.flow == "call" and node.target.is_shared)
        code.make_branch(call, code.jump, call.target, call.value)

    assert_refused(from_asm(program(f"{THRICE} | call put")), "", after("outline", damage))


def test_outline_runs_over_a_label_that_is_branched_to():
    runs = outline._Round._runs

    def careless(self):
        for node in self._code:
            for source in list(node.sources) * (node.flow == "next" and node.before.flow == "next"):
                self._code.retarget(source, node.before)
        return runs(self)

    entered = WORK.replace("| rl a", "\ninside: rl a")
    firmware = from_asm(program(f"jz inside | {entered} | inc r1 | {THRICE} | call put"))
    assert_refused(firmware, ANOTHER, (outline._Round, "_runs", careless))


HELD = program("call bang | call put", f"bang: nop | {WORK} | jz out | inc a\nout: ret\n{UNUSED}")
STAYS = "this was to stay as it is, because its function has a NOP"


def writing(damage):
    write = writer.write

    def broken(code, analysis):
        written = write(code, analysis)
        return damage(written) or written

    return writer, "write", broken


def section_with_work(written):
    return next(each for each in written.unit.sections if WORK_BYTES in each.data)


def change_a_byte(written):
    section = section_with_work(written)
    section.data[section.data.index(WORK_BYTES) + 1] ^= 1


def change_a_test(written):
    sites = section_with_work(written).sites
    index = next(n for n, it in enumerate(sites) if isinstance(it, Branch) and it.kind.name == "jz")
    sites[index] = Branch(written.unit.target.branches["jnz"])


def release_the_stretch(written):
    return written._replace(constraints=replace(written.constraints, whole=()))


@pytest.mark.parametrize(
    "damage, why",
    [(change_a_byte, STAYS), (change_a_test, STAYS), (release_the_stretch, "")],
)
def test_the_writer_changes_a_held_stretch(damage, why):
    assert_refused(from_asm(HELD), why, writing(damage))


def test_the_writer_changes_a_table():
    firmware = from_asm(
        program(
            "mov dptr,#table | movc a,@a+dptr | call put",
            f"{UNUSED}\ntable: db {','.join(map(str, WORK_BYTES))}",
        )
    )
    assert_refused(firmware, "this was to stay as it is", writing(change_a_byte))


def test_a_pass_removes_a_held_stretch():
    def damage(code):
        held = at(code, "held")
        assert held.kind is Kind.WHOLE
        code.remove(held, held.after)

    firmware = from_asm(program("mov r7,#9\nheld: djnz r7,held | inc a | call put"))
    assert_refused(firmware, "", after("thread", damage))


def test_a_link_is_checked():
    firmware = from_objects(program("inc a\nvictim: rl a | call put"))
    assert_refused(firmware, "", dropping("victim"))


def test_packing_to_fit_is_checked():
    firmware = from_asm(program("inc a\nvictim: rl a | call put", UNUSED))
    options = "--pack-to-fit", "--code-size", max(firmware.plain.memory)
    assert_refused(firmware, "", dropping("victim"), options=options)
