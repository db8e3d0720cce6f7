"""The driver: runs a target's passes in the config's order, and verifies every layout.

A pass reports what is wrong with the program and carries on, so that one run finds undefined
labels, overlaps and bad operands alike. Nothing is returned unless the run was clean.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from time import perf_counter

from spanfit.host import ram
from spanfit.host.hooks import Pass
from spanfit.host.job import Job, Request
from spanfit.host.registry import blaming
from spanfit.host.session import Session
from spanfit.model.classes import replace
from spanfit.model.constraints import Constraints
from spanfit.model.diagnostics import Error, unknown
from spanfit.model.packing import NotEquivalent
from spanfit.model.stream import Unit
from spanfit.verify import verify

EXPLICIT = ("keep", "relax")
_REORDER = "reorder"
_ATTEMPTS, _SPARE = 5, 2


Check = Callable[[Job], None]
"""Raises `Error` if a finished job does not fit, by a measure that only the caller has."""


def run(unit: Unit, session: Session, request: Request, check: Check | None = None) -> Job:
    if request.explicit not in (None, *EXPLICIT):
        raise Error(unknown("choice for explicit forms", str(request.explicit), EXPLICIT))
    for number in (request.origin, request.code_size, request.xdata_size):
        if not isinstance(number, int | None):
            raise TypeError(f"an address or a size must be an integer, not {number!r}")
    stages = session.passes(unit.target.name)
    if all(stage.name != _REORDER for stage in stages):
        if len(unit.members) > 1 and not (request.reorder or request.pack):
            request = replace(request, only_members=request.explicit != "keep")
        if request.reorder or request.only_members:
            stages.insert(0, session.plugins.passes.get(_REORDER))
    job = Job(unit, session, request)
    if not request.pack:
        return _finish(job, stages, check)
    packing = session.passes(unit.target.name, "pack")
    if request.to_fit:
        return _pack_to_fit(job, packing, stages, check)
    _finish(job, [*packing, *(stage for stage in stages if stage not in packing)], check)
    # Reordering is a search, and may have more luck with the program as it was.
    size = job.problem.size(job.shift)
    if job.packing and size > job.packing.floor and any(it.name == _REORDER for it in stages):
        with suppress(Error):
            plain = _finish(Job(unit, session, request), stages, check)
            return plain if plain.problem.size(plain.shift) < size else job
    return job


def _pack_to_fit(job: Job, packing: list[Pass], stages: list[Pass], check: Check | None) -> Job:
    """Add one pass after another, and stop with the first program that fits."""
    usual = [stage for stage in stages if stage not in packing]
    reordering = [stage for stage in packing if stage.name == _REORDER] + usual
    free = [stage for stage in packing if not stage.costs_cycles and stage.name != _REORDER]
    faults: list[Error] = []

    def fits(rest: list[Pass]) -> Job | None:
        fork = job.fork()
        try:
            return _finish(fork, rest, check)
        except NotEquivalent:
            raise
        except Error as fault:
            job.wanted = fork.excess or None
            faults.append(fault)
            return None

    done = fits(stages)
    for stage in free:
        done = done or (fits(usual) if _changes(job, stage) else None)
    done = done or (fits(reordering) if reordering != usual else None)
    for stage in (each for each in packing if each.costs_cycles):
        for attempt in range(_ATTEMPTS):
            # Estimates and the search are both a little off, so each attempt asks for more.
            is_last = attempt == _ATTEMPTS - 1 or not job.wanted
            job.wanted = None if is_last else (job.wanted or 0) + _SPARE * 3**attempt
            if done or not _changes(job, stage):
                job.wanted = job.wanted and job.wanted - _SPARE * 3**attempt
                break
            done = fits(reordering)
    if done is None:
        raise faults[-1]
    return done


def _changes(job: Job, stage: Pass) -> bool:
    before = job.unit
    _run_stage(job, stage)
    return job.unit is not before


def _run_stage(job: Job, stage: Pass) -> None:
    started = perf_counter()
    with blaming(f"the pass '{stage.name}'"):
        stage.run(job)
    job.seconds[stage.name] = job.seconds.get(stage.name, 0) + perf_counter() - started


def _finish(job: Job, stages: list[Pass], check: Check | None) -> Job:
    constraints: Constraints | None = None
    original = job.packing and job.packing.original
    for stage in stages:
        before = job.layout, getattr(job, "problem", None)
        _run_stage(job, stage)
        original = original or (job.packing and job.packing.original)
        if job.placed and constraints is None:
            constraints = job.constraints  # From here on, no pass can have them replaced.
            if original:
                from spanfit.equivalence.walk import check_equivalence  # Few runs need it.

                check_equivalence(original, job)
        if job.layout is not None and (job.layout is not before[0] or job.problem is not before[1]):
            job.contents.clear()
            if job.request.xdata_size is not None:
                ram.check_size(job, "xdata", job.request.xdata_size)
            verify(job, constraints or Constraints())
    job.draft = None
    job.diagnostics.check()
    if not job.contents:
        raise Error(
            f"the passes of [target.{job.target.name}] produce no code; "
            "they need 'labels', 'displacement' and 'encode', in that order"
        )
    if check:
        check(job)
    return job


def require(done: bool, stage: str, earlier: str) -> None:
    """For a pass to say that another has to come first."""
    if not done:
        raise Error(f"the pass '{stage}' needs '{earlier}' before it in the config's `passes`")
