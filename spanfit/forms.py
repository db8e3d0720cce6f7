"""Tests a target's forms against what it says of them, before any is trusted with a branch.

A form has to give its stated size, and other bytes for each other target in its reach. If it does
not, the reach is overstated or a bit is lost. The targets that are tried are the ends of the reach,
its middle, and those that are a power of two from them, since that is where bits wrap round.
Whether the bytes mean the right thing to the processor cannot be tested here.
"""

from __future__ import annotations

from functools import lru_cache

from spanfit.host.job import Job
from spanfit.model.diagnostics import Error, count
from spanfit.model.sites import Branch
from spanfit.model.target import Form, Relative, SamePage


def check_forms(job: Job) -> None:
    """Those of the program's branches, each kind with one set of its operands."""
    sites = {site for section in job.placed for site in set(section.sites)}
    operands = {it.kind: it.operands for it in sites if isinstance(it, Branch)}
    for kind in sorted(operands, key=lambda kind: kind.name):
        # The reach of a branch of another mode wraps round at the width of that mode's addresses.
        target = job.session.home_of(kind, job.target)
        if target is None and job.unit.switches_modes:
            continue
        target = target or job.target
        for form in kind.forms:
            if fault := _fault(form, operands[kind], target.address_bits, target.code_alignment):
                raise _wrong(job, form, fault)


def wrong_size(job: Job, form: Form, code: bytes) -> Error:
    return _wrong(job, form, _size_fault(form, code))


def _wrong(job: Job, form: Form, fault: str) -> Error:
    name = job.target.name
    plugin = job.session.plugins.targets.provider.get(name)
    owner = f" of the plugin '{plugin}'" if plugin else ""
    return Error(f"the target '{name}'{owner} is wrong: its form '{form.name}' {fault}")


def _size_fault(form: Form, code: bytes) -> str:
    return f"has size {form.size}, but encodes to {count(len(code), 'byte')}"


@lru_cache(1 << 10)
def _fault(form: Form, operands: bytes, bits: int, step: int) -> str | None:
    address, seen = 1 << bits - 1, dict[bytes, int]()
    address += form.reach.margin * step if isinstance(form.reach, SamePage) else 0
    for target in _targets(form, address, bits, step):
        try:
            code = bytes(form.encode(operands, address, target))
        except Exception as fault:
            way = f"from {address:#x} to {target:#x}, which is in its reach"
            return f"fails {way}: {type(fault).__name__}: {fault}"
        if len(code) != form.size:
            return _size_fault(form, code)
        if (other := seen.setdefault(code, target)) != target:
            return (
                f"has the same bytes from {address:#x} to {other:#x} and to {target:#x}, "
                "and says that it reaches both"
            )
    return None


def _targets(form: Form, address: int, bits: int, step: int) -> list[int]:
    reach, point = form.reach, address + form.size - form.back
    low, high = 0, (1 << bits) - 1
    if isinstance(reach, Relative):
        low, high = max(point + reach.low, low), min(point + reach.high, high)
    elif isinstance(reach, SamePage):
        low = point >> reach.bits << reach.bits
        high = min(low + (1 << reach.bits) - 1, high)
    low, high = low + -low % step, high - high % step
    powers = [0, *(step << bit for bit in range((high - low).bit_length()))]
    tried = {
        base + sign * power for base in (low, high, address) for sign in (1, -1) for power in powers
    }
    return sorted(each for each in tried if low <= each <= high)
