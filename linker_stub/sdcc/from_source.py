"""A module from the `.asm` beside its `.rel`, if that is what the object was made from.

File times prove nothing after a copy or a checkout. So the source is assembled as sdas8051 would
assemble it, and is used only if every area, byte, relocation and symbol is the object's. A source
that is stale, or that spanfit reads differently, thus never costs a wrong byte.
"""

from __future__ import annotations

import os

from spanfit.host import files
from spanfit.host.hooks import Input
from spanfit.linker_stub.sdcc import rel
from spanfit.model.diagnostics import BadInput, Diagnostics, Error
from spanfit.model.expr import Symbol
from spanfit.model.sites import Branch
from spanfit.model.stream import Fixup, Section, Unit
from spanfit.model.target import Relative, Target
from spanfit.targets.mcs51.sdas import conditionals
from spanfit.targets.mcs51.sdas.areas import DEBUG_SYMBOL, Area, Module, Piece
from spanfit.targets.mcs51.sdas.assembler import Assembler
from spanfit.targets.mcs51.sdas.syntax import PREDEFINED
from spanfit.targets.mcs51.sdas.terms import Term


def read(target: Target, made: rel.Object, folder: str, diagnostics: Diagnostics) -> Unit | None:
    """Give the object's pieces their sections. `folder` is where the build ran.

    There is a warning if a source is there but of no use.
    """
    path = os.path.splitext(made.name)[0] + ".asm"
    if not os.path.isfile(path):
        return None
    unit = Unit(target, Diagnostics(diagnostics.sources))
    try:
        assembler = Assembler(unit, Input(path, files.read(path), [folder]))
        module = assembler.read()
        unit.diagnostics.check()
        _Comparison(assembler, module, made).check()
    except Error as fault:
        first = next(each for each in fault.diagnostics if each.severity == "error")
        why = f"{first.file}:{first.line}: {first.message}"
    except BadInput as fault:
        why = str(fault)
    else:
        unit.diagnostics = diagnostics
        if assembler.is_from_sdcc:
            conditionals.fuse(unit)
        for piece, own in zip(made.pieces, module.pieces):
            piece.sections, piece.where = own.sections, own.where
        return unit
    message = f"this object is linked without its source, since '{path}' does not give it ({why})"
    diagnostics.warning(made.where - 1, message)
    return None


class _Comparison:
    def __init__(self, assembler: Assembler, module: Module, made: rel.Object) -> None:
        self._scope, self._counter = assembler.scope, assembler.counter
        self._module, self._made = module, made
        self._numbers = {
            section: number
            for number, piece in enumerate(module.pieces)
            for section in piece.sections
        }

    def check(self) -> None:
        """Raises `BadInput` with the first difference."""
        pieces, made = self._module.pieces, self._made
        if [piece.name for piece in pieces] != [piece.name for piece in made.pieces]:
            raise BadInput("the areas differ")
        for piece, other, contents in zip(pieces, made.pieces, made.contents):
            if not _is_alike(piece, other) or self._contents(piece) != contents:
                raise BadInput(f"the area '{piece.name}' differs")
        names = self._module.unit.names
        for name, symbol in names.items():
            known = name in made.definitions or name in made.references
            if symbol.defined and symbol.binding != "local" and not known:
                raise BadInput(f"the object lacks '{name}'")
        for name, definition in made.definitions.items():
            if name in PREDEFINED and name not in names:
                self._module.unit.symbol(name).value = PREDEFINED[name]
                self._scope.terms.written[names[name]] = PREDEFINED[name]
            if name in names or not DEBUG_SYMBOL.match(name):
                self._check_definition(name, definition)

    def _check_definition(self, name: str, definition: rel.Definition) -> None:
        symbol = self._module.unit.names.get(name)
        if symbol is not None and symbol.defined:
            term = self._scope.terms(symbol, symbol.where)
            same_value = (term.counted - definition.value) & 0xFFFFFF == 0
            if self._base(term) == definition.piece and same_value:
                symbol.link().binding = "global"  # `sdas8051 -a` exports every name.
                return
        raise BadInput(f"the symbol '{name}' differs")

    def _base(self, term: Term) -> int | str | None:
        base = term.base
        return base.name if isinstance(base, Symbol) else self._numbers[base] if base else None

    def _contents(self, piece: Piece) -> rel.Contents:
        contents = rel.Contents()
        for section in sorted(piece.sections, key=lambda each: each.address or 0):
            if section.data or section.sites:
                self._add_section(contents, section)
        return contents

    def _add_section(self, contents: rel.Contents, section: Section) -> None:
        origin, counter = section.address or 0, self._counter
        image, done, start = bytearray(), 0, 0
        runs = []
        rows = zip(section.sites, section.site_offsets, self._scope.targets[section])
        for index, (site, offset, term) in enumerate(rows):
            image += section.data[done:offset]
            done = offset
            if isinstance(site, Branch):
                image += self._branch(contents, section, origin + len(image), site, term)
            elif size := len(counter.site(section, index)):
                runs.append((start, len(image)))
                start = len(image) + size
                image += bytes(size)
        image += section.data[done:]
        for fixup, term in zip(section.fixups, self._scope.fields[section]):
            at, size = counter.offset(section, fixup.offset, fixup.sites), fixup.field.size
            if term.base is None:
                number = term.counted & (1 << 8 * size) - 1
                image[at - origin : at - origin + size] = number.to_bytes(size, "big")
            else:
                contents.relocations[at] = self._field(fixup, term)
        for low, high in (*runs, (start, len(image))):
            contents.add(origin + low, image[low:high])

    def _field(self, fixup: Fixup, term: Term) -> rel.Relocation:
        if term.bit is not None:
            return rel.relocation(rel.BIT, self._base(term), term.counted, term.bit)
        if fixup.field.size == 2 and term.shift is not None:
            raise BadInput("a word holds one byte of an address")
        kind = rel.WORD if fixup.field.size == 2 else rel.BYTES[term.shift or 0]
        return rel.relocation(kind, self._base(term), term.counted)

    def _branch(
        self, contents: rel.Contents, section: Section, at: int, branch: Branch, term: Term
    ) -> bytes:
        form = branch.written or branch.kind.assumed
        assert form is not None and form.field is not None
        base, end = self._base(term), at + form.size
        if isinstance(form.reach, Relative):
            if base == self._numbers[section]:
                return form.encode(branch.operands, at, term.counted)
            kind, blank = rel.RELATIVE, end
        elif form.size == 2:
            kind, blank = rel.PAGE, 0
        elif base is None:
            return form.encode(branch.operands, at, term.counted & 0xFFFF)
        else:
            kind, blank = rel.WORD, 0
        contents.relocations[end - form.field.size] = rel.relocation(kind, base, term.counted)
        return form.encode(branch.operands, at, blank)


def _is_alike(piece: Piece, made: Piece) -> bool:
    """A build may have added to the size of a piece of code, to keep the next one aligned."""
    may_be_padded = Area(made.name, made.flags).movable
    fits = piece.size <= made.size if may_be_padded else piece.size == made.size
    return fits and piece.flags == made.flags and (piece.origin == made.origin or not piece.size)
