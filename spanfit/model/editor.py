"""Changes a stream after it has been read.

A section is several tables that must agree: bytes, sites, labels, fixups and marks. Each
operation here keeps them in step. The functions change sections in place, which suits a front end
or a linker, since they own their unit. A pass must leave its unit alone, so it builds a copy
with `copying.py`.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from itertools import accumulate, chain, pairwise

from spanfit.model.classes import replace
from spanfit.model.constraints import Cause
from spanfit.model.diagnostics import Where
from spanfit.model.expr import Symbol, Value
from spanfit.model.sites import Branch, Site
from spanfit.model.stream import GAP, Fixup, Place, Section, Unit, counts, place_of

# A frame description (FDE) is: length, pointer to its CIE, start, range, and extra data after a
# byte that counts it. This takes the place of the middle three: id 0, version 1, no augmentation,
# code and data alignment, return register, and three DW_CFA_nop.
_BLANK_CIE = bytes([0, 0, 0, 0, 1, 0, 1, 0x7C, 8, 0, 0, 0])
_POINTER = 4

# Labels


def move_label(label: Symbol, place: Place) -> Symbol:
    """Define a symbol at a place, whatever it was before."""
    if label.section is not None:
        label.section.labels.remove(label)
    label.section, label.index, label.offset = place
    label.value = None
    place.section.labels.append(label)
    return label


def label_at(place: Place, where: Where | None = None) -> Symbol:
    """A new label with no name."""
    label = move_label(Symbol(), place)
    label.where = place.section.where if where is None else where
    return label


def make_equate(label: Symbol, value: Value) -> None:
    """Give a label a value in place of its place."""
    assert label.section is not None
    label.section.labels.remove(label)
    label.section, label.value = None, value


def begin_part(section: Section, where: Where) -> Symbol:
    """Mark a section's start, so that it can still be found once the section has been joined."""
    section.parts.append(label_at(section.start, where))
    section.labels.insert(0, section.labels.pop())
    return section.parts[-1]


def dissolve(section: Section, address_of: Callable[[Symbol], int]) -> None:
    """Turn the labels of a section that leaves the program into numbers."""
    for label in section.labels:
        label.value, label.section = address_of(label), None


def drop_sections(unit: Unit, sections: Collection[Section]) -> None:
    unit.sections = [each for each in unit.sections if each not in sections]
    for section in sections:
        dissolve(section, lambda label: 0)


# Sites and fields


def replace_site(section: Section, index: int, site: Site, value: Value | None = None) -> None:
    section.sites[index] = site
    if value is not None:
        section.site_values[index] = value


def pin(section: Section, indices: Iterable[int], cause: Cause) -> None:
    """Hold the branches among these sites to the forms that their source's assembler gives them."""
    for index in indices:
        site = section.sites[index]
        if isinstance(site, Branch) and not site.pin:
            held = site.held or site.written or site.kind.assumed
            section.sites[index] = replace(site, pin=cause, held=held)


def hold(section: Section, forms: Mapping[int, int]) -> None:
    """For some branches, say which of their forms their source's assembler gives them."""
    holding = cache(lambda site, form: replace(site, held=site.kind.forms[form]))
    for index, form in forms.items():
        section.sites[index] = holding(section.sites[index], form)


def delete_sites(section: Section, indices: Collection[int]) -> None:
    """The statements that start at these sites go too."""
    stays = [index not in indices for index in range(len(section.sites) + 1)]
    renumbered = list(accumulate(stays, initial=0))
    kept = [index for index in range(len(section.sites)) if stays[index]]
    marks = [
        (offset, renumbered[index], where, is_data)
        for offset, index, where, is_data in section.marks()
        if stays[index] or offset < section.site_offsets[index]
    ]
    section.raw_marks, section.packed_marks = counts(chain.from_iterable(marks)), []
    section.sites = [section.sites[index] for index in kept]
    section.site_values = [section.site_values[index] for index in kept]
    section.site_offsets = counts(section.site_offsets[index] for index in kept)
    section.site_wheres = counts(section.site_wheres[index] for index in kept)
    for label in section.labels:
        label.index = renumbered[label.index]
    section.fixups = [each._replace(sites=renumbered[each.sites]) for each in section.fixups]


def retarget(section: Section, new_value: Callable[[Value, Where], Value]) -> None:
    """Rewrite the expression of every site and every field."""
    section.site_values = list(map(new_value, section.site_values, section.site_wheres))
    for number, fixup in enumerate(section.fixups):
        if (value := new_value(fixup.value, fixup.where)) is not fixup.value:
            section.fixups[number] = fixup._replace(value=value)


def rewrite_fixups(section: Section, new_fixup: Callable[[Fixup], Fixup]) -> None:
    section.fixups = list(map(new_fixup, section.fixups))


def overwrite(section: Section, patches: Mapping[int, bytes]) -> None:
    """Replace fixed bytes, by their offsets. The fields that were in them go."""
    covered = {at for start, data in patches.items() for at in range(start, start + len(data))}
    for start, data in patches.items():
        section.data[start : start + len(data)] = data
    section.fixups = [fixup for fixup in section.fixups if fixup.offset not in covered]


def retire_frames(section: Section, is_dropped: Callable[[Value], bool]) -> None:
    """Turn the FDE of each function whose start is dropped into a CIE that nothing uses.

    Linkers discard those, and nothing has to move here, so every other entry's distance from
    its CIE stays true.
    """
    if section.name != ".eh_frame":
        return
    data, blanked, patches = section.data, set[int](), {}
    for fixup in section.fixups:
        start = fixup.offset - _POINTER
        end = start + len(_BLANK_CIE)
        if fixup.offset in blanked or start < 0 or end >= len(data):
            continue
        if is_dropped(fixup.value):
            extra = 1 + data[end] if data[end] in (4, 8) and end + data[end] < len(data) else 0
            patches[start] = _BLANK_CIE + bytes(extra)
            blanked.update(range(start, end + extra))
    overwrite(section, patches)


def reserve(section: Section, size: int, where_at: Callable[[int], Where]) -> None:
    """Give `size` bytes to an empty section that holds none, whose labels have their offsets.

    Such a section is all sites: one gap from each of its labels to the next.
    """
    edges = sorted({0, size, *(label.offset for label in section.labels)})
    for low, high in pairwise(edges):
        section.add_site(GAP, high - low, where_at(low))
    indices = {edge: index for index, edge in enumerate(edges)}
    for label in section.labels:
        label.offset, label.index = 0, indices[label.offset]


# Joining


def append(section: Section, other: Section) -> None:
    """Move all that `other` holds to the end of `section`. Its labels move, so it is used up."""
    offset, index = len(section.data), len(section.sites)
    for label in other.labels:
        label.section = section
        label.offset += offset
        label.index += index
    section.labels += other.labels
    section.parts += other.parts
    section.data += other.data
    section.sites += other.sites
    section.site_offsets.extend(offset + each for each in other.site_offsets)
    section.site_values += other.site_values
    section.site_wheres += other.site_wheres
    section.fixups += [
        fixup._replace(offset=fixup.offset + offset, sites=fixup.sites + index)
        for fixup in other.fixups
    ]
    marks = other.raw_marks[:]
    if other.packed_marks or other.implied_marks:
        marks = counts(chain.from_iterable(other.marks()))
    marks[::4] = counts(map(offset.__add__, marks[::4]))
    marks[1::4] = counts(map(index.__add__, marks[1::4]))
    section.raw_marks += marks
    section.alignment = max(section.alignment, other.alignment)


@contextmanager
def undone_on_failure(sections: Iterable[Section]) -> Iterator[None]:
    """If the block raises, these sections get back the labels that `append` took from them."""
    places = [(label, place_of(label)) for section in sections for label in section.labels]
    try:
        yield
    except Exception:
        for label, place in places:
            label.section, label.index, label.offset = place
        raise
