"""Turns the linker's inputs into modules: objects, sources, and the archive members they need."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

from spanfit.formats.elf import constants as elf
from spanfit.formats.elf.reader import Object
from spanfit.formats.records import load as records
from spanfit.host.hooks import Input
from spanfit.host.session import Session
from spanfit.linker_stub import archive, rigid
from spanfit.model.diagnostics import BadInput, Diagnostics, Error, Source, Where
from spanfit.model.stream import Unit
from spanfit.model.target import Target

_BITCODE = b"BC\xc0\xde"
_STALE = (
    "its relaxation records do not match it, as after 'ld -r', strip or objcopy, "
    "so it is linked as it is, with no branch shortened"
)


def choose_target(
    session: Session, inputs: Sequence[Input], target: str | None, syntax: str | None
) -> Target:
    """The one asked for, or else that of the first object, or else that of the first source."""
    if target is not None:
        return session.target(target)
    diagnostics = Diagnostics()
    for each in inputs:
        if _is_object(each):
            with reporting(diagnostics, each.name):
                return target_of(session, Object(each.name, each.data))
            diagnostics.check()
    sources = [each for each in inputs if not archive.is_archive(each.data)]
    if not sources:
        raise Error("there is nothing to link: give an object or a source")
    return session.choose_reader(sources[0], None, syntax)[0]


def target_of(session: Session, file: Object) -> Target:
    able = [each for each in session.targets() if _fits(each, file)]
    if not able:
        raise BadInput(f"this object is for {_machine(file)}, and spanfit has no such target")
    found = records.find(file)
    named = (each for each in able if found and each.name == found.body["target"])
    return next(named, None) or max(able, key=lambda each: each.address_bits)


@contextmanager
def reporting(diagnostics: Diagnostics, name: str) -> Iterator[Where]:
    """Report a fault as one of a whole file."""
    where = diagnostics.sources.add(Source(name)) - 1
    try:
        yield where
    except BadInput as fault:
        diagnostics.error(where, str(fault))


class Modules:
    def __init__(self, session: Session, target: Target, syntax: str | None) -> None:
        self._session, self._target, self._syntax = session, target, syntax
        self._diagnostics = Diagnostics()
        self._units: list[Unit] = []
        self._offered: dict[str, Object] = {}
        """By name, the first archive member that defines it."""
        self._all_read = True

    def read(self, inputs: Sequence[Input], roots: Iterable[str]) -> list[Unit]:
        """`roots` are names that the program needs, even if no module uses them."""
        for each in inputs:
            if _is_object(each):
                self._add_object(each.name, each.data)
            elif archive.is_archive(each.data):
                self._add_archive(each.name, each.data)
            else:
                source = each._replace(format="elf")
                unit = self._session.read(
                    source, self._target.name, self._syntax, self._diagnostics
                )
                self._units.append(unit)
        if self._offered:
            self._pull_members(list(roots))
        if not self._all_read:
            self._diagnostics.check()  # Whatever a lost file defines would be reported next.
        if not self._units:
            raise Error("there is nothing to link: no object or source needs any archive member")
        return self._units

    @contextmanager
    def _reading(self, name: str) -> Iterator[Where]:
        errors = self._diagnostics.errors
        with reporting(self._diagnostics, name) as where:
            yield where
        self._all_read &= self._diagnostics.errors == errors

    def _add_object(self, name: str, data: bytes) -> None:
        with self._reading(name) as where:
            file, unit = Object(name, data), Unit(self._target, self._diagnostics)
            if not _fits(self._target, file):
                wanted = unit.target.name
                raise BadInput(f"this is for {_machine(file)}, and the program is for {wanted}")
            found = records.find(file)
            if found and not found.is_stale:
                records.load(unit, file, found.body, self._session)
            else:
                if found and found.body.get("checks"):
                    raise BadInput(
                        "its relaxation records do not match it, and only they say where its "
                        "code may go; assemble it again"
                    )
                rigid.load(unit, file)
                if found:
                    unit.any_case = bool(found.body.get("any_case"))
                    self._diagnostics.warning(where, _STALE)
            self._units.append(unit)

    def _add_archive(self, name: str, data: bytes) -> None:
        with self._reading(name):
            for member, contents in archive.members(data):
                self._offer(f"{name}({member})", contents)

    def _offer(self, name: str, data: bytes) -> None:
        """Like ld, pass over a member that is no object. Warn if it looks as if it has code."""
        try:
            if data.startswith(_BITCODE):
                raise BadInput("link-time optimisation is not supported")
            if data.startswith(elf.MAGIC):
                file = Object(name, data)
                for entry in file.symbols:
                    if entry.binding != "local" and entry.st_shndx != elf.SHN_UNDEF:
                        self._offered.setdefault(entry.name, file)
        except BadInput as fault:
            with self._reading(name) as where:
                self._diagnostics.warning(where, f"this member is skipped: {fault}")

    def _pull_members(self, wanted: list[str]) -> None:
        """All archives are searched as one, so their order matters only between rivals."""
        folded = {name.upper(): file for name, file in reversed(self._offered.items())}
        defined: set[str] = set()
        taken: set[Object] = set()
        scanned, any_case = 0, False
        # Ends: each round adds a member that was not there, or uses up a wanted name.
        while scanned < len(self._units) or wanted:
            for unit in self._units[scanned:]:
                any_case |= unit.any_case
                for symbol in (each for each in unit.symbols if each.binding != "local"):
                    if symbol.defined or symbol.link().common:
                        defined |= {symbol.name, *[symbol.name.upper()] * unit.any_case}
                    elif symbol.binding == "global":
                        wanted.append(symbol.name)
            scanned = len(self._units)
            name = wanted.pop(0) if wanted else ""
            if name not in defined and not (any_case and name.upper() in defined):
                file = self._offered.get(name) or (folded.get(name.upper()) if any_case else None)
                if file and file not in taken:
                    taken.add(file)
                    self._add_object(file.name, file.data)


def _is_object(file: Input) -> bool:
    """Or it is meant to be one, and must not be read as a source."""
    if file.name.lower().endswith((".o", ".obj", ".a", ".so")):
        return not archive.is_archive(file.data)
    return file.data.startswith(elf.MAGIC)


def _fits(target: Target, file: Object) -> bool:
    wanted = (target.elf.number, target.elf.bits, True) if target.elf else None
    return wanted == (file.machine, file.bits, file.little_endian)


def _machine(file: Object) -> str:
    order = "" if file.little_endian else ", big-endian"
    return f"the machine {file.machine_name} ({file.bits}-bit{order})"
