"""The pass "encode": turns the stream and a verified layout into each section's bytes."""

from __future__ import annotations

from spanfit.forms import wrong_size
from spanfit.host.job import Job, Unresolved
from spanfit.host.pipeline import require
from spanfit.model.diagnostics import BadInput, count
from spanfit.model.evaluate import Result, Sum
from spanfit.model.expr import Op, Symbol, Value, can_be_replaced, combine
from spanfit.model.line_rows import LineRows
from spanfit.model.sites import Align, Branch, Space, Varint
from spanfit.model.stream import Fixup, Section, repeat
from spanfit.model.target import Form
from spanfit.passes.memories import check_memory
from spanfit.verify import check_alignment, in_reach, report_reach


def run(job: Job) -> None:
    require(job.layout is not None, "encode", "displacement")
    job.unresolved.clear()
    encoder = _Encoder(job)
    for section in job.placed:
        job.contents[section] = encoder.encode(section) if section.has_bytes else bytearray()
    encoder.check()


class _Encoder:
    def __init__(self, job: Job) -> None:
        self._job = job
        self._evaluate = job.evaluator()
        self._failed = bool(job.diagnostics.errors)
        """The run has failed already, and only looks for more to report."""

    def encode(self, section: Section) -> bytearray:
        job = self._job
        assert job.layout is not None
        first, base, floating, _, _ = job.placed[section]
        problem, choice, shift = job.problem, job.layout.choice, job.shift
        data, done, out = section.data, 0, bytearray()
        fixups = list(section.fixups)
        forms, offsets, anchors, deltas = (
            problem.forms,
            problem.offsets,
            problem.anchors,
            problem.deltas,
        )
        deferred, failed = job.deferred, self._failed
        for number, (site, offset) in enumerate(zip(section.sites, section.site_offsets), first):
            out += data[done:offset]
            done = offset
            if not isinstance(site, Branch):
                out += self._pad(section, number, site)
                continue
            form = forms[number][choice[number]]
            if number in deferred or (floating and form.field and not form.field.relative):
                out += self._deferred(section, number, site, fixups)
                continue
            address, target = (
                offsets[number] + shift[number],
                deltas[number] + shift[anchors[number]],
            )
            code = b"" if failed else form.encode(site.operands, address, target)
            out += code if len(code) == form.size else self._branch(form, site, address, target)
        out += data[done:]
        start = base + shift[first]
        for fixup in fixups:
            try:
                place = base + fixup.offset + shift[first + fixup.sites]
                self._fix(section, fixup, out, start, place)
            except BadInput as fault:
                job.diagnostics.report(fixup.where, fault)
        return out

    def check(self) -> None:
        """Test the program's own assertions, and the sizes that were computed by iteration."""
        job = self._job
        for value, message, where in job.unit.checks:
            try:
                if self._evaluate(value) == 0:
                    job.diagnostics.error(where, message)
            except BadInput as fault:
                job.diagnostics.report(where, fault)
        for number, (section, index) in job.computed.items():
            if isinstance(section.sites[index], Space):
                try:
                    self._check_space(section, index, job.shift[number + 1] - job.shift[number])
                except BadInput as fault:
                    job.diagnostics.report(section.site_wheres[index], fault)

    def _check_space(self, section: Section, index: int, size: int) -> None:
        wanted = self._number(section, index)
        if wanted is not None and wanted < 0:
            over = count(-wanted, "byte")
            raise BadInput(f"cannot fill up to here: what comes before is {over} over")
        if wanted not in (None, size):
            raise BadInput("this size never settles: it depends on addresses that depend on it")

    def _number(self, section: Section, index: int) -> int | None:
        """A pad's value. None if it names a symbol that has been reported as undefined."""
        value = self._evaluate(section.site_values[index])
        if isinstance(value, int):
            return value
        if self._failed:
            return None
        raise BadInput("this value must be known here, but it depends on what a linker decides")

    def _branch(self, form: Form, branch: Branch, address: int, target: int) -> bytes:
        if self._failed:
            return bytes(form.size)
        code = form.encode(branch.operands, address, target)
        if len(code) != form.size:
            raise wrong_size(self._job, form, code)
        return code

    def _deferred(
        self, section: Section, number: int, branch: Branch, fixups: list[Fixup]
    ) -> bytes:
        """Encode a branch whose target the verifier has not seen, or leave it to a linker."""
        job = self._job
        index, form = number - job.placed[section].first, job.form(number)
        offset, value = section.site_offsets[index], section.site_values[index]
        address, where = job.address(section, offset, index), section.site_wheres[index]
        try:
            target = self._evaluate(value)
        except BadInput as fault:
            job.diagnostics.report(where, fault)
            return bytes(form.size)
        if isinstance(target, int) and not job.placed[section].floating:
            check_alignment(job, where, address, target)
            if in_reach(form, address, target) and target in job.target.space("code"):
                return self._branch(form, branch, address, target)
            report_reach(job, number, address, target)
            return bytes(form.size)
        if form.field is None:
            if not self._failed:
                job.diagnostics.error(where, f"{form.name} cannot go to another section or object")
            return bytes(form.size)
        field = (
            branch.field if branch.field and branch.field.size == form.field.size else form.field
        )
        addend = form.back - field.size if field.relative else 0
        fixups.append(Fixup(offset + form.size - field.size, index, field, value, where, addend))
        blank_target = address + form.size - form.back if field.relative else 0
        return self._branch(form, branch, address, blank_target)

    def _pad(self, section: Section, number: int, site: Align | Space | Varint | LineRows) -> bytes:
        job = self._job
        size = job.shift[number + 1] - job.shift[number]
        if isinstance(site, LineRows):
            code = job.line_program(site, section.site_values[number - job.placed[section].first])
            if len(code) != size:
                job.diagnostics.error(section.where, "the size of this line table never settles")
            return code.ljust(size)[:size]
        if isinstance(site, Varint):
            index = number - job.placed[section].first
            try:
                value = self._number(section, index)
                return bytes(size) if value is None else site.encode(value, size)
            except BadInput as fault:
                job.diagnostics.report(section.site_wheres[index], fault)
                return bytes(size)
        if site.fill is None:
            return bytes([job.target.blank]) * size
        return repeat(site.fill, size) if isinstance(site.fill, bytes) else site.fill(size)

    def _fix(self, section: Section, fixup: Fixup, out: bytearray, start: int, place: int) -> None:
        """`start` is the address of `out`, and `place` that of the field."""
        job, field = self._job, fixup.field
        result = self._evaluate(fixup.value)
        if field.name in job.target.addressable:
            check_memory(job, fixup, result)
        if job.format.relocatable and not field.linked and (kept := _replaceable(fixup.value)):
            result = _plus(kept[0], self._evaluate(kept[1])) or result
        value = self._relative(section, result, place) if field.relative else result
        if isinstance(value, int) and not field.linked:
            span = slice(place - start, place - start + field.size)
            out[span] = field.pack(value + fixup.addend, job.target.byteorder, bytes(out[span]))
        elif job.format.relocatable:
            left = Unresolved(section, place - start, field, result, fixup.addend, fixup.where)
            job.unresolved.append(left)
            if not (field.linked or field.insert):
                out[place - start : place - start + field.size] = bytes(field.size)
        elif section.loaded and not self._failed:
            what = f"the relocation '{field.name}'" if field.linked else "this value"
            raise BadInput(f"{what} needs a linker, and the format '{job.format.name}' has none")

    def _relative(self, section: Section, target: Result, place: int) -> int | None:
        """S - P, if no linker can change it."""
        job = self._job
        if isinstance(target, int):
            return None if job.placed[section].floating else target - place
        label = target.single() if isinstance(target, Sum) else None
        if isinstance(target, Sum) and label and label.section is section:
            if not can_be_replaced(label, interposable=True):
                return job.locate(label)[1] + target.constant - place
        return None


def _replaceable(value: Value) -> tuple[Symbol, Value] | None:
    """A term that a linker has to supply though its value is known here, and the rest of the sum.

    That is an indirect function, which stands for the code that it chooses, or a weak equate.
    """
    if isinstance(value, Symbol):
        linkage = value.linkage
        if linkage and (value.value is not None or linkage.type == "ifunc"):
            return (value, 0) if can_be_replaced(value, interposable=False) else None
    elif isinstance(value, Op) and value.operator in ("+", "-"):
        if found := _replaceable(value.left):
            return found[0], combine(value.operator, found[1], value.right)
        if value.operator == "+" and (found := _replaceable(value.right)):
            return found[0], combine("+", value.left, found[1])
    return None


def _plus(symbol: Symbol, rest: Result) -> Sum | None:
    if isinstance(rest, int):
        return Sum(rest, {symbol: 1})
    if isinstance(rest, Sum) and symbol not in rest.terms:
        return Sum(rest.constant, {symbol: 1, **rest.terms})
    return None
