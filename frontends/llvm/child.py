"""The only code that calls LLVM. It runs as a script, in a process of its own.

LLVM ends the whole process when it meets damaged bitcode, or an instruction that it cannot select,
and a compiler that embeds spanfit has to get an exception instead. The arguments are the folder
that has llvmlite, and the request in JSON. The module comes on standard input, and the reply is
JSON on standard output.
Nothing of spanfit's is imported here, since that would only slow the start.
"""

from __future__ import annotations

import json
import os
import re
import sys
from contextlib import suppress
from typing import Any

_LAYOUT = re.compile(r'(?m)^\s*target\s+datalayout\s*=\s*""')
_DEFINITION = re.compile(
    r"""(?mx) ^( define\  | @(?:"[^"]*"|\S+)\ =\ (?!external\ |extern_weak\ |appending\ ) )
    ( (?:(?:weak|linkonce)(?:_odr)?|common)\  )?+ (?!internal\ |private\ |available_externally\ )"""
)
_ELF_SYSTEMS = ("linux", "bsd", "elf", "solaris")


class Refusal(Exception):
    """LLVM is content with the module, but it cannot be used."""


def _parse(llvm: Any, data: bytes, is_bitcode: bool, layout: str) -> Any:
    """A module with no data layout gets `layout`."""
    module = llvm.parse_bitcode(data) if is_bitcode else llvm.parse_assembly(data.decode())
    if layout and not module.data_layout:
        if not is_bitcode:
            # The parser fills in each missing `align` from the layout, so it has to see it.
            text = f'target datalayout = "{layout}"\n' + _LAYOUT.sub("", data.decode())
            module = llvm.parse_assembly(text, llvm.create_context())
        module.data_layout = layout
    module.verify()
    return module


def _machine(llvm: Any, triple: str, **options: Any) -> Any:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    return llvm.Target.from_triple(triple).create_target_machine(codemodel="default", **options)


def _shrink(llvm: Any, module: Any, machine: Any, level: str) -> None:
    """Run LLVM's usual passes, tuned for size."""
    # These would bring in calls to a C library, which the program may not have.
    llvm.set_option("spanfit", "-disable-loop-idiom-strlen")
    llvm.set_option("spanfit", "-disable-loop-idiom-wcslen")
    for function in module.functions:
        if not function.is_declaration and b"optnone" not in b" ".join(function.attributes):
            for attribute in ("optsize", "minsize") if level == "z" else ("optsize",):
                function.add_function_attribute(attribute)
    tuning = llvm.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_unrolling = tuning.loop_interleaving = False
    tuning.loop_vectorization = tuning.slp_vectorization = False
    builder = llvm.create_pass_builder(machine, tuning)
    builder.getModulePassManager().run(module, builder)


def identity(llvm: Any, data: bytes, is_bitcode: bool) -> list[str]:
    module = _parse(llvm, data, is_bitcode, "")
    return [module.triple, module.data_layout]


def text(llvm: Any, data: bytes, is_bitcode: bool, layout: str, optimize: bool) -> list[str]:
    """The module as LLVM prints it, and then, if asked, the same when optimised."""
    module = _parse(llvm, data, is_bitcode, layout)
    texts = [str(module)]
    if optimize:
        # The passes ask a target what things cost. This is the nearest that LLVM has.
        module.triple = "msp430"
        for function in module.functions:
            # Or else a printf may become a puts, which the program does not have.
            if function.global_value_type.is_function_vararg and "llvm." not in function.name:
                function.add_function_attribute("nobuiltin")
        _shrink(llvm, module, _machine(llvm, module.triple), "z")
        texts.append(str(module))
    return texts


def assembly(llvm: Any, data: bytes, is_bitcode: bool, triples: list[str], level: str) -> list[str]:
    """Compile for the first of `triples`, or for the module's own if it starts like any."""
    layout = str(_machine(llvm, triples[0]).target_data)
    module = _parse(llvm, data, is_bitcode, layout)
    if _sizes(module.data_layout) != _sizes(layout):
        raise Refusal(
            f'its data layout is "{module.data_layout}", and this target needs "{layout}"'
        )
    processors = [each.partition("-")[0] for each in triples]
    processor, _, system = module.triple.partition("-")
    if processor in processors and re.search("windows|mingw|cygwin|uefi", system):
        raise Refusal(f"it is for {module.triple}, and spanfit writes only ELF objects")
    if processor not in processors or not any(each in system for each in _ELF_SYSTEMS):
        module.triple = triples[0]
    module.data_layout = layout

    printed = str(module)
    pic = '!"PIC Level"' in printed
    if not pic and processors[0] == "x86_64" and " dso_local " not in printed:
        # Its producer has not said how it will be linked. This suits any executable, PIE or not.
        pic = True
        module = llvm.parse_assembly(_DEFINITION.sub(r"\1\2dso_local ", printed))
    opt = int(level) if level.isdigit() else 2
    machine = _machine(llvm, module.triple, opt=opt, reloc="pic" if pic else "static")
    if level in ("s", "z"):
        _shrink(llvm, module, machine, level)
    llvm.initialize_native_asmparser()
    emitted = machine.emit_assembly(module)
    if not pic and processors[0] != "x86_64":
        # The PLT of a 32-bit PIE needs %ebx set, which this code does not do. A plain call is
        # right in any executable.
        emitted = re.sub(r"(?m)^(\t(?:calll|j\w+)\t.*)@PLT\b", r"\1", emitted)
    return [emitted]


def _sizes(layout: str) -> set[str]:
    """What a layout says of memory. Older ones leave out the rest, or differ in it."""
    return {part for part in layout.split("-") if re.match("E|p0?:|i(8|16|32|64):|f64", part)}


def _confine(seconds: int, memory: int) -> None:
    """Damaged bitcode may ask for any amount, and a parent that is killed cannot end its child."""
    if sys.platform != "win32":
        import resource

        caps = {
            resource.RLIMIT_CORE: 0,
            resource.RLIMIT_CPU: 2 * seconds,
            resource.RLIMIT_AS: memory,
        }
        for kind, cap in caps.items():
            # It fails where the limit is already lower.
            with suppress(ValueError, OSError):
                resource.setrlimit(kind, (cap, cap))


def main() -> None:
    sys.path.append(sys.argv[1])
    request = json.loads(sys.argv[2])
    _confine(request.pop("seconds"), request.pop("memory"))
    reply: dict[str, Any]
    try:
        import llvmlite.binding as llvm

        job: Any = {"identity": identity, "text": text, "assembly": assembly}[request.pop("job")]
        reply = {"texts": job(llvm, sys.stdin.buffer.read(), **request)}
    except Refusal as fault:
        reply = {"refusal": str(fault)}
    except RuntimeError as fault:
        reply = {"invalid": str(fault)}
    except UnicodeError as fault:
        # LLVM's message quotes bytes that are not UTF-8.
        reply = {"invalid": getattr(fault, "object", b"")[:2000].decode(errors="replace")}
    sys.stdout.write(json.dumps(reply))
    sys.stdout.flush()
    # Freeing a module takes time, and may crash if the module is damaged.
    os._exit(0)


if __name__ == "__main__":
    main()
