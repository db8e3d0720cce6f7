"""The flags, the arguments and the config keys of packing."""

from pathlib import Path

import pytest
from sdcc import firmware

import spanfit
from spanfit.host import progress
from support.s51 import simulate
from support.tools import ROOT, spanfit_cli

RUNS = [f"add a,#{n}\nxrl a,#{n + 1}\nrl a\nadd a,#{n + 2}\n" for n in range(0, 60, 3)]
REPEATED = "".join(f"{run}inc r{round}\n" for round in range(3) for run in RUNS)
UNUSED = "unused: " + "".join(f"orl a,#{number}\n" for number in range(20)) + "ret\n"
SOURCE = f"main: call work\njmp main\n{UNUSED}work: {REPEATED}ret\n"


@pytest.fixture(autouse=True)
def _source(_in_an_empty_folder):
    Path("fw.a51").write_text(SOURCE)


def size(*options, command="asm"):
    spanfit_cli(command, "fw.a51", "-o", "fw.bin", *options)
    return Path("fw.bin").stat().st_size


def refusal(*options):
    return spanfit_cli("asm", "fw.a51", "-o", "fw.bin", *options, status=1).stderr


@pytest.mark.parametrize("command", ["asm", "link"])
def test_keep_makes_a_root(command):
    assert size("--pack", "--keep", "unused", command=command) == size("--pack") + 41


def test_a_misspelt_root_is_an_error():
    assert "cannot keep 'unusde': there is no such symbol" in refusal("--pack", "--keep", "unusde")
    assert not Path("fw.bin").exists()


def test_a_pinned_function_keeps_its_bytes():
    plain = spanfit.link(["fw.a51"])
    work = plain.encode("bin")[plain.address("work") :]
    assert work in spanfit.link(["fw.a51"], pack=True, pin=["work"]).encode("bin")
    assert work not in spanfit.link(["fw.a51"], pack=True).encode("bin")


def test_a_program_can_be_packed_and_then_assembled_as_it_was():
    program = spanfit.Program("mcs51")
    program.asm(SOURCE)
    plain = spanfit.assemble(program).encode("bin")
    packed = spanfit.assemble(program, pack=True)
    assert packed.size == size("--pack") < len(plain)
    assert spanfit.assemble(program, pack=True, keep=["unused"]).size == packed.size + 41
    assert spanfit.assemble(program).encode("bin") == plain
    assert packed.encode("bin")[packed.address("main")] & 0x1F == 0x11
    with pytest.raises(spanfit.Error, match="has no address"):
        packed.address("unused")


@pytest.mark.parametrize("command", ["asm", "link"])
def test_pack_to_fit_does_no_more_than_it_needs(command):
    def fitted(limit):
        return size("--pack-to-fit", "--code-size", limit, command=command)

    plain, smallest = size(), size("--pack")
    assert fitted(plain) == plain
    assert fitted(plain - 1) == fitted(plain - 41) == plain - 41
    assert plain - 80 <= fitted(plain - 60) <= plain - 60
    assert fitted(smallest) == smallest
    assert "1 byte" in refusal("--pack-to-fit", "--code-size", smallest - 1)


def test_pack_to_fit_takes_the_code_size_from_a_link_script():
    text = (firmware.PROGRAMS / "features.c").read_text()
    firmware.compile_c(text)
    expected, plain, smallest = simulate("fw.ihx"), firmware.relink(), firmware.relink("--pack")
    assert firmware.relink("--pack-to-fit").memory == plain.memory

    limit = (plain.size + smallest.size) // 2
    assert firmware.compile_c(text, "--code-size", limit, check=False).returncode
    Path("small.ihx").unlink()
    assert "--pack much more" in firmware.refusal()
    assert smallest.size < firmware.relink("--pack-to-fit").size <= limit
    assert simulate("small.ihx").output == expected.output


def test_in_c_a_function_is_kept_by_its_own_name():
    firmware.compile_c("char spare(char x) { return x + 1; } void main(void) { for (;;); }")
    assert "_spare" not in firmware.relink("--pack").symbols
    assert "_spare" in firmware.relink("--pack", "--keep", "spare").symbols


def test_an_object_keeps_its_globals_until_it_is_linked():
    Path("fw.a51").write_text(f"public unused\ncseg at 0\n{SOURCE}")
    spanfit_cli("asm", "fw.a51", "--pack", "-o", "fw.o")
    linked = spanfit.link(["fw.o"])
    assert linked.address("unused") and linked.size < size() - 100
    assert spanfit.link(["fw.o"], pack=True).size == linked.size - 41


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ("target.mcs51.pack = ['prun']", "did you mean 'prune'?"),
        ("target.mcs51.pack = ['outline', 'thread']", "'thread' must come before 'outline'"),
        ("target.mcs51.pack = ['reorder', 'prune', 'labels', 'thread']", "before 'labels'"),
    ],
)
def test_a_wrong_list_of_passes_is_refused(config, message):
    Path("plugins.toml").write_text(config)
    assert message in refusal("--pack")


def test_outlining_is_refused_for_x86():
    Path("plugins.toml").write_text("target.x86-64.pack = ['outline']")
    Path("f.s").write_text("f: ret\n")
    done = spanfit_cli("asm", "f.s", "--pack", status=1)
    assert "'outline' is not supported for the target 'x86-64'" in done.stderr


def test_a_target_that_does_not_describe_its_instructions_is_refused():
    plugin = (ROOT / "examples/plugin/spanfit_6502.py").as_posix()
    Path("plugins.toml").write_text(f"plugins.load = ['{plugin}']")
    program = spanfit.Program("6502")
    program.label("spin")
    program.jump("spin")
    with pytest.raises(spanfit.Error, match="packing is not supported for the target '6502'"):
        spanfit.assemble(program, pack=True)


def test_a_fault_in_the_source_is_reported_as_without_packing():
    Path("fw.a51").write_text(SOURCE.replace("orl a,#7", "call nowhere"))
    assert refusal("--pack") == refusal() != ""


def test_progress_names_each_pass(monkeypatch):
    shown = []
    monkeypatch.setattr(progress, "show", shown.append)
    size("--pack")
    assert {f"packing: {name}" for name in ("prune", "thread", "merge-tails")} < set(shown)
    assert any("saved by shared routines so far" in line for line in shown)
