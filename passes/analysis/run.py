"""The analysis: what does this program assume about its addresses?

    stream -> references -> graph -> constraints

Code may change only where every use of its address is understood. Each step below records what
one kind of use relies on. The first cause that is found for a branch is the one that is shown.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from spanfit.model.authorship import Authorship
from spanfit.model.constraints import Cause, Constraints, Reason
from spanfit.model.expr import Symbol, symbols_in
from spanfit.model.sites import Branch
from spanfit.model.stream import Section, Start, Unit
from spanfit.passes.analysis import offsets, requests
from spanfit.passes.analysis.recorder import Recorder
from spanfit.passes.analysis.references import Kind, holds_code

if TYPE_CHECKING:
    from spanfit.passes.analysis.origins import Origin


def analyse(
    unit: Unit, starts: Sequence[Start], pinned: Sequence[str] = (), as_counted: bool = False
) -> Constraints:
    """The constraints on a program that keeps its order. `pinned` has the names from `--pin`.

    `as_counted` promises that every branch will get its counted size anyway. Addresses are then
    not followed, which is most of the work.
    """
    recorder = Recorder(unit, starts)
    with_graph = _needs_the_graph(recorder, as_counted)
    missing = recorder.idioms.missing_decoder() if with_graph else None
    keep_sizes(recorder, pinned, with_graph and not missing, as_counted)
    if missing:
        _keep_every_size(recorder, missing)
    return recorder.finish()


def analyse_for_moving(unit: Unit, starts: Sequence[Start], pinned: Sequence[str]) -> Constraints:
    """Also find what matters only to a pass that changes the order of the code."""
    from spanfit.passes.analysis import order

    recorder = Recorder(unit, starts)
    origins = keep_sizes(recorder, pinned, with_graph=True, as_counted=False)
    requests.keep_pinned_whole(recorder, pinned)
    order.keep_order(recorder, origins)
    return recorder.finish()


def keep_sizes(
    recorder: Recorder, pinned: Sequence[str], with_graph: bool, as_counted: bool
) -> list[Origin]:
    origins = []
    requests.keep_declared_sizes(recorder)
    offsets.keep_sizes(recorder)
    if with_graph:
        from spanfit.passes.analysis import escapes, numbers, tables

        recorder.idioms.keep_sizes(recorder)
        offsets.keep_under_bytes(recorder)
        origins = [] if as_counted else escapes.keep_sizes(recorder)
        tables.keep_entry_points(recorder)
        requests.keep_declared_places(recorder)
        numbers.keep_targets(recorder)
    requests.keep_pinned_sizes(recorder, pinned)
    return origins


def _keep_every_size(recorder: Recorder, missing: str) -> None:
    """Code that cannot be decoded may assume anything, so it gets the counted layout."""
    cause = Cause(Reason.INDEX, f"without {missing}, spanfit cannot see how addresses are used")
    for section, forms in recorder.layout.forms.items():
        for index in forms:
            recorder.keep_size(section, index, cause, None)


def _needs_the_graph(recorder: Recorder, as_counted: bool) -> bool:
    """The graph has every instruction, and most programs can be cleared without looking at one."""
    unit, idioms = recorder.unit, recorder.idioms
    code = [each for each in unit.sections if holds_code(each) and each.sites]
    if unit.declared:
        return True
    if not idioms.reads_compiled_code:
        authorship = Authorship(unit)
        code = [each for each in code if _has_handwritten_branches(authorship, each)]
    kinds = {site.kind for each in code for site in set(each.sites) if isinstance(site, Branch)}
    if all(len(kind.forms) == 1 for kind in kinds):
        return False
    if any(map(idioms.may_count_bytes, code)):
        return True
    return not as_counted and (
        (unit.target.idioms is not None and any(kind.name == "call" for kind in kinds))
        or any(map(idioms.may_compute_a_jump, code))
        or any(each.kind is Kind.NUMBER for each in recorder.references.computed)
        or any(each.address is not None for each in code)
        or _takes_an_address(unit, set(code))
    )


def _has_handwritten_branches(authorship: Authorship, section: Section) -> bool:
    if authorship.is_all_compiled(section):
        return False
    rows = zip(section.sites, section.site_wheres)
    wheres = (at for site, at in rows if isinstance(site, Branch) and len(site.kind.forms) > 1)
    return not all(map(authorship.is_compiled, wheres))


def _takes_an_address(unit: Unit, code: set[Section]) -> bool:
    """An equate is not looked into, and so counts as such an address."""

    def may_be_in_code(symbol: Symbol) -> bool:
        return symbol.section in code or not isinstance(symbol.value, int | None)

    fixups = (fixup for each in unit.sections if not each.describes_code for fixup in each.fixups)
    return any(may_be_in_code(symbol) for each in fixups for symbol in symbols_in(each.value))
