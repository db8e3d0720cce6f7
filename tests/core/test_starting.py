"""What makes a small job quick must not change what it does."""

import copy
import dataclasses
import pickle
import re
import sys
import typing
from pathlib import Path

import pytest

import spanfit
from spanfit.host.session import Session
from spanfit.model import classes
from spanfit.model.patterns import regex
from support.tools import ROOT, run, script


def outcome(action):
    try:
        return re.sub(r"\w+\.<locals>\.", "", repr(action()))
    except Exception as fault:
        return type(fault)


def uses_of_a_dataclass(module, first_call=lambda row: row("a"), **options):
    @module.dataclass(**options)
    class Row:
        name: str
        size: int = 1
        parts: tuple = module.field(default_factory=tuple)
        note: str = module.field(default="", compare=False)

        def __post_init__(self):
            if self.size < 0:
                raise ValueError

    row = Row("a", 2, note="n")
    return [
        outcome(lambda: first_call(Row)),
        *(outcome(lambda n=n: Row("a", n, note="n")) for n in range(50)),
        *map(outcome, [Row, lambda: Row("a", other=1), lambda: Row("a", -1), lambda: Row("a")]),
        *(row == other for other in (Row("a", 2), Row("a", 3), ("a", 2, ()), row)),
        outcome(lambda: len({row, Row("a", 2)})),
        outcome(lambda: dataclasses.replace(row, size=3)),
        outcome(lambda: module.replace(row, size=-1)),
        outcome(lambda: copy.deepcopy(row)),
        dataclasses.asdict(row),
        [(each.name, each.default, each.compare) for each in dataclasses.fields(Row)],
        outcome(lambda: setattr(row, "size", 5)),
        outcome(lambda: delattr(row, "name")),
        hasattr(row, "__dict__"),
    ]


@pytest.mark.parametrize("frozen", [False, True])
@pytest.mark.parametrize("slots", [False, True])
@pytest.mark.parametrize("eq", [False, True])
def test_a_dataclass_acts_as_the_standard_one(frozen, slots, eq):
    options = {"frozen": frozen, "slots": slots, "eq": eq}
    assert uses_of_a_dataclass(classes, **options) == uses_of_a_dataclass(dataclasses, **options)


@pytest.mark.parametrize(
    "call",
    [
        lambda row: row(),
        lambda row: row(size=2),
        lambda row: row("a", -1),
        lambda row: row("a", name="b"),
        lambda row: row("a", other=1),
        lambda row: row(other=1),
        lambda row: row("a", 1, (), "", "one too many"),
        lambda row: row(note="n", parts=(1,), name="a"),
    ],
)
def test_a_constructor_that_is_not_compiled_yet_acts_as_the_standard_one(call):
    assert uses_of_a_dataclass(classes, call) == uses_of_a_dataclass(dataclasses, call)


def uses_of_a_named_tuple(module):
    class Row(module.NamedTuple):
        name: str
        size: int = 1

        @property
        def twice(self):
            return 2 * self.size

    row = Row(size=2, name="a")
    return [
        *map(outcome, [Row, lambda: Row("a", other=1), lambda: Row("a"), lambda: Row(1, 2, 3)]),
        *(row == ("a", 2), hash(row), row.twice, row._asdict(), Row._fields, Row.__match_args__),
        outcome(lambda: row._replace(size=3)),
        outcome(lambda: copy.deepcopy(row)),
        outcome(lambda: setattr(row, "size", 5)),
    ]


def test_a_named_tuple_acts_as_the_standard_one():
    assert uses_of_a_named_tuple(classes) == uses_of_a_named_tuple(typing)


def test_results_can_go_to_another_process():
    program = spanfit.Program("mcs51")
    program.label("top")
    program.branch("jmp", "top")
    rows = list(spanfit.assemble(program).branches())
    assert pickle.loads(pickle.dumps(rows)) == rows != []


def test_a_pattern_is_compiled_by_its_first_use():
    broken = regex("(").match
    with pytest.raises(re.error):
        broken("")
    kept = regex("(?P<word>a+)", re.IGNORECASE)
    match = kept.match
    assert [match("bAa", 1)["word"], match("b"), kept.sub("-", "bab")] == ["Aa", None, "b-b"]
    assert kept.groupindex == {"word": 1}


def size_of_a_jump():
    program = spanfit.Program("mcs51")
    program.label("top")
    program.branch("jmp", "top")
    return len(bytes(spanfit.assemble(program)))


def test_programs_share_a_session_until_the_config_changes(monkeypatch):
    assert Session.shared() is Session.shared()
    assert size_of_a_jump() == 2
    for strategy, size in (("long", 3), ("grow", 2), ("long", 3)):
        Path("plugins.toml").write_text(f'target.mcs51.strategy = "{strategy}"')
        assert size_of_a_jump() == size
        assert Session.shared() is Session.shared()
    Path("plugins.toml").write_text("target.mcs51.strategy = 1")
    for _ in range(2):
        with pytest.raises(spanfit.Error, match=r"plugins\.toml:1"):
            size_of_a_jump()
    Path("plugins.toml").unlink()
    assert size_of_a_jump() == 2


def test_a_changed_plugin_file_takes_effect():
    Path("plugins.toml").write_text('plugins.load = ["mine.py"]\ntarget.mcs51.strategy = "mine"')
    for form, size in ((0, 2), (2, 3)):
        Path("mine.py").write_text(
            "from spanfit.plugin import *\n@hookimpl\ndef spanfit_strategies():\n"
            f"    run = lambda it, _: it.layout(min({form}, len(each) - 1) for each in it.forms)\n"
            "    return [Strategy('mine', 'a test', run)]\n"
        )
        assert size_of_a_jump() == size


@pytest.mark.parametrize(
    ("source", "unused"),
    [
        ("monitor.asm", r"pluggy|llvmlite|x86\.gnu|nasm\.rec|formats\.elf\.|passes\.pack\."),
        ("small.s", r"pluggy|llvmlite\.binding|sdas|nasm\.reader|passes\.pack\.|linker_stub\.api"),
    ],
)
def test_a_small_job_imports_only_what_it_uses(source, unused):
    Path("monitor.asm").write_text((ROOT / "examples/monitor.asm").read_text())
    Path("small.s").write_text("f: xor %eax,%eax\njz f\nret\n")
    code = "import sys; from spanfit.cli.main import main; main(sys.argv[1:]); print(*sys.modules)"
    modules = run(sys.executable, "-c", code, "asm", source).stdout.split()
    assert "spanfit.verify" in modules
    assert [name for name in modules if re.search(unused, name)] == []


def test_the_quick_exit_loses_no_output_and_keeps_the_status():
    Path("a.s").write_text("nop\n" * 30_000)
    listing = run(script("spanfit"), "asm", "a.s", "--listing", "-").stdout
    assert listing.count("nop") == 30_000
    Path("a.s").write_text("nope\n")
    failed = run(script("spanfit"), "asm", "a.s", check=False)
    assert (failed.returncode, failed.stderr[:5]) == (1, "a.s:1")
