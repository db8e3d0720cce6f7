"""The directives that speak to people, and those that are refused by name."""

from __future__ import annotations

import sys
from functools import partial

from spanfit.model.diagnostics import BadInput, LimitExceeded, Where
from spanfit.model.stream import Unit
from spanfit.targets.x86.gnu import lexer
from spanfit.targets.x86.gnu.actions import Directive
from spanfit.targets.x86.gnu.sections import Sections

# None of these changes the code. They lay out a listing, declare what needs no declaring,
# or give a linker hints that it can do without.
_HARMLESS = """
    .list .nolist .eject .psize .title .sbttl .func .endfunc .extern
    .att_mnemonic .addrsig .addrsig_sym .cg_profile .loc_mark_labels
"""
_UNSUPPORTED = """
    .intel_mnemonic .reloc .stabs .stabn .stabd .struct .offset .mri .insn .linkonce .vtable_entry
    .vtable_inherit .bundle_align_mode .bundle_lock .bundle_unlock .gnu_attribute .tls_common
    .cfi_label .cfi_val_encoded_addr .cfi_inline_lsda .cfi_fde_data .attach_to_group
"""
_OTHER_SYSTEMS = """
    .def .scl .endef .secrel32 .seh_proc .seh_endproc .seh_pushreg .seh_stackalloc .seh_setframe
    .seh_endprologue .subsections_via_symbols .build_version .macosx_version_min .zerofill
"""


class InfoDirectives:
    def __init__(self, unit: Unit, sections: Sections, quiet: bool) -> None:
        self._unit, self._sections, self._quiet = unit, sections, quiet
        self._said: set[str] = set()
        self.directives: dict[str, Directive] = {
            **dict.fromkeys(_HARMLESS.split(), lambda *_: None),
            **{name: partial(_refuse, name, "") for name in _UNSUPPORTED.split()},
            **{
                name: partial(_refuse, name, "; it is for Windows or macOS, and spanfit writes ELF")
                for name in _OTHER_SYSTEMS.split()
            },
            ".arch": self._arch,
            ".ident": self._ident,
            ".print": self._print,
            ".warning": self._warning,
            ".error": _error,
            ".err": _error,
            ".abort": _abort,
        }

    def not_preprocessed(self, _: None, where: Where) -> None:
        self._once(where, "this is read as a comment; run the C preprocessor first, with 'cc -E'")

    def _once(self, where: Where, message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            self._unit.diagnostics.warning(where, message)

    def _arch(self, text: str, where: Where) -> None:
        """It only ever forbids instructions, which matters where spanfit chooses them."""
        if text.startswith(("i8086", "i186", "i286")):
            self._once(where, "'.arch' is not enforced, and a near conditional jump needs a 386")

    def _ident(self, text: str, where: Where) -> None:
        unit, data = self._unit, lexer.string(text)
        with self._sections.visiting(self._sections.get(".comment", where, "MS", 1)):
            unit.section.mark(where, is_data=True)
            unit.emit(b"\0" * unit.section.empty + data + b"\0")

    def _print(self, text: str, where: Where) -> None:
        """To standard error, because the output may be going to standard output."""
        message = lexer.string(text).decode(errors="replace")
        if not self._quiet:
            print(message, file=sys.stderr)

    def _warning(self, text: str, where: Where) -> None:
        message = lexer.string_text(text) if text else "the source has a '.warning' here"
        self._unit.diagnostics.warning(where, message)


def _error(text: str, where: Where) -> None:
    raise BadInput(lexer.string_text(text) if text else "the source asks for an error here")


def _abort(text: str, where: Where) -> None:
    raise LimitExceeded("the source asks to stop here")


def _refuse(name: str, reason: str, text: str, where: Where) -> None:
    raise BadInput(f"'{name}' is not supported{reason}", name)
