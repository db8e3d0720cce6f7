"""How the listing and the page both write addresses, cycles and totals."""

from __future__ import annotations

from spanfit.formats.report.branches import Choice
from spanfit.host.job import Job
from spanfit.results.costs import Cost, CostPath

MADE = "made by packing"


def address_digits(job: Job) -> int:
    """Enough for every address in the program."""
    last = max((job.span(section)[1] - 1 for section in job.placed), default=0)
    return max(4, 2 * -(-last.bit_length() // 8))


def branch(choice: Choice) -> str:
    """For a branch that has no source text."""
    known = "" if choice.target is None else f"{choice.target:#06x}"
    return f"{choice.branch.kind.name} {choice.symbol or known}"


def cycles(not_taken: int | None, taken: int | None) -> str:
    if not_taken is None:
        return ""
    return str(taken) if taken == not_taken else f"{not_taken}/{taken}"


def total(cost: Cost | CostPath) -> str:
    if cost.most is None:
        return f"{cost.least} or more"
    return str(cost.least) if cost.most == cost.least else f"{cost.least}..{cost.most}"


def paths(cost: Cost) -> str:
    ends = (f"{total(p)} to {'a return' if p.to is None else repr(p.to)}" for p in cost.paths)
    told = [", ".join(ends), cost.unbounded and f"no bound, because of {cost.unbounded}"]
    return "; ".join(filter(None, told))
