"""The entry point, for the formats that say where a program starts."""

from __future__ import annotations

from spanfit.host.job import Job
from spanfit.model.diagnostics import Error, suggestion


def entry_address(job: Job, name: str) -> int:
    symbol = job.unit.find(name)
    address = job.evaluator()(symbol) if symbol and symbol.defined else None
    if symbol is None or not isinstance(address, int):
        hint = suggestion(name, job.unit.names) or "; define it, or name another with --entry"
        raise Error(f"the entry point '{name}' is not defined{hint}")
    if symbol.section and symbol.section.space != "code":
        space = symbol.section.space
        raise Error(f"the entry point '{name}' is in {space} memory, where no code can run")
    return address
