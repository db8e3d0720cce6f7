"""Everything that a plugin imports. See docs/plugins.md and docs/targets.md."""

from spanfit.host.hooks import Format, Frontend, Inline, Input, Pass, Strategy, hookimpl
from spanfit.host.job import Job
from spanfit.model.diagnostics import BadInput
from spanfit.model.effects import (
    STACK_POINTER,
    Action,
    Constant,
    Effect,
    Indexed,
    InstructionSet,
    Memory,
    Pair,
    Step,
)
from spanfit.model.idioms import Idioms
from spanfit.model.layout import AlignTo, FillTo, Fixed, Layout, Origin, Problem
from spanfit.model.sites import Branch
from spanfit.model.stream import Unit
from spanfit.model.target import (
    Anywhere,
    BranchKind,
    ElfMachine,
    Field,
    Form,
    Overlay,
    Relative,
    SamePage,
    SectionKind,
    Target,
    data_field,
)

__all__ = [
    "STACK_POINTER",
    "Action",
    "AlignTo",
    "Anywhere",
    "BadInput",
    "Branch",
    "BranchKind",
    "Constant",
    "Effect",
    "ElfMachine",
    "Field",
    "FillTo",
    "Fixed",
    "Form",
    "Format",
    "Frontend",
    "Idioms",
    "Indexed",
    "Inline",
    "Input",
    "InstructionSet",
    "Job",
    "Layout",
    "Memory",
    "Origin",
    "Overlay",
    "Pair",
    "Pass",
    "Problem",
    "Relative",
    "SamePage",
    "SectionKind",
    "Step",
    "Strategy",
    "Target",
    "Unit",
    "data_field",
    "hookimpl",
]
