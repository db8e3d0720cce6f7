"""pip is asked for a compiled package only where a wheel of it exists."""

import tomllib

import pytest
from packaging.requirements import Requirement

from spanfit.host import children
from support.tools import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
WANTED = [*map(Requirement, PROJECT["dependencies"] + PROJECT["optional-dependencies"]["optimal"])]


@pytest.mark.parametrize(
    "system, machine, compiled",
    [
        ("linux", "x86_64", "iced-x86 llvmlite ortools"),
        ("linux", "aarch64", "llvmlite ortools"),
        ("linux", "i686", "iced-x86"),
        ("linux", "armv7l", ""),
        ("darwin", "arm64", "llvmlite ortools"),
        ("darwin", "x86_64", "iced-x86 ortools"),
        ("win32", "AMD64", "iced-x86 llvmlite ortools"),
        ("win32", "ARM64", "iced-x86 llvmlite ortools"),  # An emulated x64 Python says this too.
        ("win32", "x86", "iced-x86"),
        ("freebsd14", "amd64", ""),
    ],
)
def test_what_each_platform_gets(system, machine, compiled):
    platform = {"sys_platform": system, "platform_machine": machine}
    chosen = {each.name for each in WANTED if not each.marker or each.marker.evaluate(platform)}
    assert chosen == {"pluggy", "pyelftools", *compiled.split()}


def test_the_oldest_llvmlite_is_the_same_for_pip_and_at_run_time():
    (llvmlite,) = (each for each in WANTED if each.name == "llvmlite")
    assert str(llvmlite.specifier) == ">={}.{}".format(*children.OLDEST_LLVMLITE)


def test_the_manual_installs_by_hand_what_every_platform_needs():
    page = (ROOT / "docs/installing.md").read_text()
    assert all(f'"{each}"' in page for each in WANTED if not each.marker)
