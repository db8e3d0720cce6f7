"""Finds a name in an instruction that is for another memory than the name's own.

Such an instruction can be encoded, and then reads or writes something else. From a compiler that is
an error. A person may have meant it, so in a source it is a warning.
"""

from __future__ import annotations

from collections.abc import Callable

from spanfit.host.job import Job
from spanfit.model.diagnostics import Diagnostics, Where
from spanfit.model.evaluate import Result
from spanfit.model.expr import Default, Op, Symbol, Value
from spanfit.model.stream import GAP, Fixup, Unit


def check_memory(job: Job, fixup: Fixup, address: Result) -> None:
    """`address` is the fixup's value in the finished layout."""
    symbol = _base(fixup.value, job.unit)
    if symbol is None or is_variable_in_code(symbol):
        return
    home, reach = symbol.section, job.target.addressable[fixup.field.name]
    memory = home.space if home else job.unit.memories.get(symbol.name)
    if memory and memory not in reach:
        report_memory(job.unit, job.diagnostics, symbol.name, memory, fixup.field.name, fixup.where)
    elif memory and home and home.address is None and isinstance(address, int):
        if address not in reach[memory]:
            message = (
                f"'{symbol.name}' is at {address:#x} in {memory} memory, and "
                f"{fixup.field.what} reaches that only up to {reach[memory][-1]:#x}"
            )
            _reporter(job.unit, job.diagnostics)(fixup.where, message, symbol.name)


def report_memory(
    unit: Unit, diagnostics: Diagnostics, name: str, memory: str, field: str, where: Where
) -> None:
    wanted = next(iter(unit.target.addressable[field]))
    message = f"'{name}' is in {memory} memory, and this instruction is for {wanted} memory"
    _reporter(unit, diagnostics)(where, message, name)


def _reporter(unit: Unit, diagnostics: Diagnostics) -> Callable[[Where, str, str], None]:
    return diagnostics.warning if unit.has_source else diagnostics.error


def _base(value: Value, unit: Unit) -> Symbol | None:
    """The name that a value is, or is a constant away from, also through equates."""
    # Ends: the pass "labels" has refused equates that depend on themselves.
    while not isinstance(value, int):
        if isinstance(value, Default):
            value = value.meaning()
        elif isinstance(value, Op) and value.operator == "+" and isinstance(value.right, int):
            value = value.left
        elif not isinstance(value, Symbol):
            return None
        elif value.value is None or value.name in unit.memories:
            return value
        else:
            value = value.value
    return None


def is_variable_in_code(label: Symbol) -> bool:
    """An assembler with no segments has its variables as labels on gaps in the code."""
    home, index = label.section, label.index
    if home is None or home.space != "code" or index >= len(home.sites):
        return False
    return home.sites[index] is GAP and home.site_offsets[index] == label.offset
