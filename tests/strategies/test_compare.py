"""`spanfit compare`."""

import re
from pathlib import Path

from support.tools import spanfit_cli

FIGURE = "jmp x\nx: ds 2045\nl1: ds 200\njmp l1\njmp l1\njmp l1\njz l1\ndjnz r0,$\n"


def compare(text, *options, name="a.asm", status=0):
    Path(name).write_text(text)
    return spanfit_cli("compare", name, *options, status=status)


def rows(outcome):
    heads, *lines = (re.split(r"\s{2,}", line) for line in outcome.stdout.splitlines())
    return {line[0]: dict(zip([*heads[1:], "remark"], line[1:])) for line in lines}


def test_a_row_for_each_strategy_with_bytes_forms_rounds_and_time():
    table = rows(compare(FIGURE))
    assert list(table) == ["long", "shrink", "grow", "dickson", "cerco", "auto", "optimal"]
    assert all(re.fullmatch(r"[\d.,]+ ms", row.pop("time")) for row in table.values())
    forms = {"ajmp": "0", "jcc": "1", "jcc+ajmp": "0", "jcc+ljmp": "1", "ljmp": "3", "sjmp": "1"}
    assert table["grow"] == {"bytes": "18", **forms, "rounds": "1"}
    assert [table["optimal"][key] for key in ("bytes", "ajmp", "jcc+ajmp")] == ["15", "3", "1"]
    assert table["optimal"]["remark"] == "proven optimal"
    assert sorted(path.name for path in Path().iterdir()) == ["a.asm"]


def test_x86():
    text = "a: jmp a\nb: .p2align 3\n.skip 121\njmp b\n"
    table = rows(compare(text, "-t", "x86-64", name="a.s"))
    assert [table[name]["bytes"] for name in ("long", "grow", "auto")] == ["134", "134", "131"]
    assert (table["auto"]["near"], table["auto"]["short"]) == ("1", "1")


def test_a_strategy_that_does_not_fit_gets_the_reason_and_the_others_their_rows():
    outcome = compare("top: call top\ncall top\norg 4\nnop\n")
    assert re.search(r"^long +fails: this overlaps other code", outcome.stdout, re.M)
    assert rows(outcome)["auto"]["bytes"] == "5"


def test_bad_input_is_reported_once_and_gets_no_table():
    for text in ("jmp nowhere\n", "frob a\n"):
        outcome = compare(text, status=1)
        assert (outcome.stdout, outcome.stderr.count("a.asm:1:")) == ("", 1)


def test_options_apply_to_every_row():
    sizes = [rows(compare("top: ljmp top\n", *each)) for each in ([], ["--explicit", "relax"])]
    assert [table["cerco"]["bytes"] for table in sizes] == ["3", "2"]


def test_a_plugins_strategy_is_compared_and_a_wrong_one_is_named():
    Path("plugins.toml").write_text('[plugins]\nload = ["rash.py"]\n')
    Path("rash.py").write_text(
        "from spanfit.plugin import Strategy, hookimpl\n"
        "@hookimpl\n"
        "def spanfit_strategies():\n"
        "    return [Strategy('rash', '', lambda p, options: p.layout([0] * len(p)))]\n"
    )
    last = compare(FIGURE).stdout.splitlines()[-1]
    assert re.match(r"rash +fails: the strategy 'rash' gave a wrong layout", last)


def test_a_plugins_forms_keep_their_names():
    Path("plugins.toml").write_text('[plugins]\nload = ["toy.py"]\n')
    Path("toy.py").write_text("""
from spanfit.plugin import *

def read(unit, source):
    top = unit.symbol("top")
    unit.label(top, 0)
    for gap in (10, 0):
        unit.site(Branch(unit.target.branches["jal"]), top, 0)
        unit.emit(bytes(gap))

@hookimpl
def spanfit_targets():
    near = Form("jal", 1, Relative(-8, 7), lambda _, at, to: bytes([to - at & 255]))
    far = Form("auipc+jalr", 2, Anywhere(), lambda _, at, to: to.to_bytes(2))
    return [Target("toy", "a toy", {"jal": BranchKind("jal", (near, far))}, 16)]

@hookimpl
def spanfit_frontends():
    return [Frontend("toy", "a toy", ("toy",), read, suffixes=(".toy",))]
""")
    row = rows(compare("", name="a.toy"))["auto"]
    assert list(row.items())[:3] == [("bytes", "13"), ("auipc+jalr", "1"), ("jal", "1")]
