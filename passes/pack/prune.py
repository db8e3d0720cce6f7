"""The pass "prune": drops the code and the constants that no root reaches.

Code reaches what it runs into, branches to, or takes the address of. Variables are not nodes, so
they keep their addresses.
"""

from __future__ import annotations

from spanfit.model.expr import is_of_interest
from spanfit.model.packing import Dropped
from spanfit.passes.pack.code import Code


def prune(code: Code, wanted: int | None) -> None:
    """It costs nothing, so it drops all that it can, whatever is `wanted`."""
    code.unused = []
    last, unreached = None, code.unreached()
    for node in unreached:
        names = [it for it in node.labels if is_of_interest(it) and it.section]
        if names or last is not node.before:
            name = max(names, key=lambda label: label.linkage is not None, default=None)
            code.dropped.append(Dropped(name.name if name else "", 0, (name or node).where))
        code.dropped[-1] = code.dropped[-1]._replace(size=code.dropped[-1].size + node.size)
        last = node
    code.drop(unreached)
