"""COMDAT groups: of the copies that modules bring of one group, only the first is linked."""

from __future__ import annotations

from collections.abc import Collection, Sequence

from spanfit.model.expr import Value, symbols_in
from spanfit.model.stream import Section, Unit


def duplicates(modules: Sequence[Unit]) -> set[Section]:
    owners: dict[str, Unit] = {}
    return {
        section
        for module in modules
        for section in module.sections
        if (name := signature(section)) and owners.setdefault(name, module) is not module
    }


def signature(section: Section) -> str:
    """Before there were groups, a section's name said that it is one."""
    return section.group or section.name * section.name.startswith(".gnu.linkonce.")


def is_dropped(dropped: Collection[Section], value: Value) -> bool:
    """A global name, such as that of a CIE's personality routine, lives on in the other copy."""
    return any(each.section in dropped and each.binding == "local" for each in symbols_in(value))
