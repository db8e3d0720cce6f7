"""The pass "thread": takes the detours out of the control flow, where that costs no bytes.

    jz a  ...  a: jmp b       becomes    jz b
    jmp a ...  a: ret                    ret
    jmp a      a:                        nothing
    jz a; jmp b; a:                      jnz b
    call f; ret                          jmp f
    jz a ... a: jmp c ... b: jmp c       jz b ... b: jmp c

The last is for a test that cannot reach `c`. `straighten.py` then removes jumps by moving code.
"""

from __future__ import annotations

from spanfit.model.sites import Branch
from spanfit.passes.pack.code import Code, Kind, Node, destination, neighbours
from spanfit.passes.pack.straighten import straighten

_ROUNDS, _HOPS = 8, 16
"""Each round shortens a chain of jumps by so many hops, which leaves none in a real program."""


def thread(code: Code, wanted: int | None) -> None:
    """It costs nothing, so it does all that it can, whatever is `wanted`."""
    code.is_threaded = True
    tidy(code)


def tidy(code: Code) -> None:
    """Thread the jumps that a later pass has left, if threading has been asked for."""
    for _ in range(_ROUNDS * code.is_threaded):
        branches = [node for node in code if node.branch]
        changes = sum(_simplify(code, node) for node in reversed(branches) if not node.is_removed)
        if not changes:
            jumps = [node for node in branches if node.is_jump]
            changes = sum(straighten(code, node) for node in jumps if not node.is_removed)
        if not changes:
            return
        code.sweep()


def _simplify(code: Code, node: Node) -> bool:
    if node.flow == "call":
        return _skip_jumps(code, node) | _make_tail_call(code, node)
    if node.target is None:
        return False
    if node.flow == "test":
        return _invert(code, node) or _skip_jumps(code, node)
    return (
        _drop_if_idle(code, node)
        or _return_at_once(code, node)
        or _skip_jumps(code, node)
        or _bypass(code, node)
        or _share(code, node)
    )


def _can_be_skipped(jump: Node, source: Node) -> bool:
    """A jump in another group may be the entry point of another image."""
    return jump.is_jump and jump.group == source.group and jump.target is not jump


def _skip_jumps(code: Code, node: Node) -> bool:
    """Go as far along a chain of jumps as the branch can without growing."""
    best = hop = node.target
    for _ in range(_HOPS):
        if hop is None or hop.target is None or not _can_be_skipped(hop, node) or hop is node:
            break
        hop = hop.target
        best = hop if code.cost_of_retargeting(node, hop) <= 0 else best
    is_changed = best is not node.target
    code.retarget(node, best)
    return is_changed


def _bypass(code: Code, jump: Node) -> bool:
    """The branches to a jump may grow by as much as is saved when the jump goes."""
    goal = jump.target
    if goal is None or not jump.sources or not jump.is_only_branched_to:
        return False
    if not all(_can_be_skipped(jump, source) for source in jump.sources):
        return False
    if sum(code.cost_of_retargeting(source, goal) for source in jump.sources) > jump.size:
        return False
    code.remove(jump, goal)
    return True


def _share(code: Code, jump: Node) -> bool:
    """The branches to a jump can go to another that is near, and has the same target."""
    if not jump.sources or not jump.is_only_branched_to:
        return False
    for other in (*neighbours(jump, is_forward=False), *neighbours(jump, is_forward=True)):
        if other.is_jump and other.target is jump.target and other not in jump.sources:
            growth = sum(code.cost_of_retargeting(source, other) for source in jump.sources)
            if growth < jump.size and (other.group, other.region) == (jump.group, jump.region):
                code.remove(jump, other)
                return True
    return False


def _return_at_once(code: Code, jump: Node) -> bool:
    goal = jump.target
    if goal is None or goal.flow != "return" or goal.size > jump.size or goal.group != jump.group:
        return False
    code.retarget(jump, None)
    jump.kind, jump.flow, jump.branch = Kind.INSTRUCTION, "return", None
    jump.text, jump.key, jump.size = goal.text, goal.key, goal.size
    return True


def _drop_if_idle(code: Code, jump: Node) -> bool:
    """Remove a jump to the next instruction."""
    if jump.target is not jump.after or jump.is_entered:
        return False
    code.remove(jump, jump.after)
    return True


def _invert(code: Code, test: Node) -> bool:
    """Turn a test that only skips a jump into the opposite test."""
    jump, branch = test.after, test.branch
    if branch is None or branch.written or branch.kind not in code.isa.inverses:
        return False
    if not jump.is_jump or jump.sources or jump.is_entered or test.target is not jump.after:
        return False
    opposite = Branch(code.isa.inverses[branch.kind], branch.operands)
    if code.cost(opposite, test, jump.target) > test.size + jump.size:
        return False
    assert isinstance(test.key, tuple)
    test.branch, test.key = opposite, (opposite.kind, *test.key[1:])
    code.retarget(test, jump.target)
    code.remove(jump)
    return True


def _make_tail_call(code: Code, call: Node) -> bool:
    if not call.may_be_tail_call or call.after.key != (code.isa.return_code, ()):
        return False
    # If the routine began with a call, the checker could not tell that call from this one.
    first = destination(call.target, _HOPS) if call.target else call.needs[0]
    if first.kind is not Kind.WHOLE and (not first.is_free or first.flow in ("call", "jump")):
        return False
    code.make_branch(call, code.jump, call.target, call.value)
    return True
