"""surface.txt lists all that is promised. A release may add to it, and change nothing."""

import argparse
import inspect
import re
from pathlib import Path

import spanfit
import spanfit.plugin
from spanfit.api import image
from spanfit.cli import options
from spanfit.cli.main import build_parser
from spanfit.cli.stand_in import flags, gnu_as, nasm, sdcc
from spanfit.cli.stand_in import parser as stand_in
from spanfit.host import hooks
from spanfit.host.session import Session
from spanfit.results.costs import Cost
from support.tools import ROOT

# Of these classes a plugin may rely on only some members, which the manual names.
PARTLY_PUBLIC = {
    "AlignTo": "size emitted",
    "FillTo": "size emitted",
    "Fixed": "size emitted",
    "Origin": "size emitted",
    "Branch": "kind",
    "BranchKind": "name forms operand_bytes",
    "Form": "name size reach encode back field family reaches",
    "Field": "name size low high what relative insert pack",
    "ElfMachine": "number bits rela relocations own_linker flags",
    "Effect": "size flow steps target is_nop uses_stack is_anchored",
    "Idioms": "main_sections instructions",
    "InstructionSet": "decode longest register_bits call_push return_address inverses",
    "Format": "name summary suffixes write",
    "Frontend": "name summary targets read suffixes claims inline",
    "Input": "name data include define",
    "Job": "unit target diagnostics problem layout contents span",
    "Layout": "choice shift rounds lower_bound",
    "Problem": "offsets forms anchors deltas pads layout place reaches out_of_reach size "
    "excess fits",
    "Target": "name summary branches address_bits byteorder nops blank timing spaces overlays "
    "sections variables syntax format elf idioms constants code_alignment natural_alignment "
    "read_branch addressable",
    "Unit": "target diagnostics open_source symbol label equate emit site field space org",
    "Anywhere": "",
    "BadInput": "",
    "Relative": "low high",
    "SamePage": "bits margin",
}


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    bare = [each.replace(annotation=each.empty) for each in parameters if each.name != "self"]
    return str(inspect.Signature(bare))


def attributes(kind):
    """Those that the class declares, and those that its methods set."""
    assigned = re.findall(r"^ +self\.([a-z]\w*)(?::[^=\n]+)? = ", inspect.getsource(kind), re.M)
    return [*inspect.get_annotations(kind), *assigned]


def describe(name, thing):
    if not inspect.isclass(thing):
        yield name + (signature(thing) if inspect.isfunction(thing) else "")
        return
    members = list(dict.fromkeys([*attributes(thing), *(n for n in vars(thing) if n[0] != "_")]))
    chosen = PARTLY_PUBLIC.get(thing.__name__, " ".join(members)).split()
    assert set(chosen) <= set(members)
    yield name + (signature(thing) if thing is spanfit.Program else "")
    for member in (each for each in members if each in chosen):
        method = getattr(thing, member, None)
        is_method = inspect.isfunction(method) and member not in attributes(thing)
        yield f"{name}.{member}{signature(method) if is_method else ''}"


def flags_in(usage):
    return dict.fromkeys(re.findall(r"(?<![\w-])--?\w[\w-]*", usage))


def surface():
    for module in (spanfit, spanfit.plugin):
        for name in module.__all__:
            yield from describe(f"{module.__name__}.{name}", getattr(module, name))
    for result in (image.BranchInfo, image.InstructionInfo, Cost):
        yield from describe(f"result {result.__name__}", result)
    yield from (f"hook {name}" for name in vars(hooks) if name.startswith("spanfit_"))

    session = Session()
    plugins = session.plugins
    yield from (f"plugin {name}" for name in plugins.names)
    for each in (
        plugins.targets,
        plugins.frontends,
        plugins.passes,
        plugins.strategies,
        plugins.formats,
    ):
        yield f"{each.what}: {' '.join(each.by_name)}"
    for table, keys in (
        ("target", session.target_options),
        ("strategy", session.strategy_options),
    ):
        yield from (f"config {table}.{name}.{key}" for name in keys for key in keys[name])

    (commands,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    for command, parser in commands.choices.items():
        for action in parser._actions:
            yield f"spanfit {command} {' '.join(action.option_strings) or action.metavar}"
    for action in stand_in.build("", options.add_linking)._actions:
        yield f"spanfit-sdcc {' '.join(action.option_strings)}"
    yield from (f"spanfit-as {flag}" for flag in flags_in(gnu_as.USAGE))
    yield from (f"spanfit-nasm {flag}" for flag in flags_in(nasm.USAGE))
    yield from (f"variable {name}" for name in (flags.ENVIRONMENT, sdcc.CHOSEN))


def test_the_public_surface_is_the_listed_one():
    listed = Path(__file__).with_name("surface.txt").read_text().splitlines()
    assert list(surface()) == listed


def test_nothing_that_was_released_has_changed():
    """A list of names may grow at its end, and so may a function's optional parameters."""
    current = "\n".join(["", *surface(), ""])
    for line in Path(__file__).with_name("released_surface.txt").read_text().splitlines():
        ending = r"(?:, (?:\w+=[^,\n]+|\*\w*))*\)" if line.endswith(")") else r"(?: \S+)*"
        assert re.search(rf"\n{re.escape(line.removesuffix(')'))}{ending}\n", current), line


def test_the_manual_names_all_of_it():
    manual = "".join(page.read_text() for page in (ROOT / "docs").glob("*.md"))
    manual += (ROOT / "plugins.toml").read_text()
    lines = (line for line in surface() if not re.fullmatch(r"result \w+|plugin .*", line))
    words = {re.split(r"[. ]", line.partition("(")[0])[-1] for line in lines}
    assert sorted(word for word in words if word not in manual) == []
