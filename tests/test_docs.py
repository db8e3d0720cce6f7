"""Runs the examples of the README and the docs, as from the root of a checkout.

A `python` or `sh` block is run. A block marked `file=NAME` is written to that file.
"""

import os
import re
import shutil
import sys
from pathlib import Path

import pytest

from spanfit.model import limits
from support.tools import ROOT, run

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w*)(?: file=(\S+))?\n(.*?)^```$", re.M | re.S)


def blocks(page):
    found = BLOCK.findall(page.read_text())
    return [block for block in found if block[1] or block[0] in ("python", "sh")]


@pytest.mark.parametrize("page", [each for each in PAGES if blocks(each)], ids=lambda p: p.name)
def test_examples(page, monkeypatch):
    shutil.copytree(ROOT / "examples", "examples")
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    names = {"__name__": "__main__"}
    for language, file, text in blocks(page):
        if file:
            Path(file).write_text(text)
        elif language == "python":
            exec(compile(text, page.name, "exec"), names)
        else:
            # `set -e` alone would let the left side of `&&` fail.
            run("bash", "-e", "-o", "pipefail", "-c", re.sub(r" && (?!.*\|\|)", "\n", text))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    text = BLOCK.sub("", page.read_text())
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        goal = page.parent / path if path else page
        assert goal.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", goal.read_text().lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]


def test_the_readme_lists_every_page():
    assert all(f"(docs/{page.name})" in PAGES[0].read_text() for page in PAGES[1:])


LIMIT_ROWS = {
    "ERRORS": ("Errors in one run", "{}"),
    "EXPRESSION_DEPTH": ("Nesting in an expression|Brackets nested in text", "{}"),
    "EXPRESSION_SIZE": ("Operators in an expression", "{}"),
    "VALUE_BITS": ("Width of a value", "{} bits"),
    "INPUT_DEPTH": ("Includes, macro calls and repeats", "{}"),
    "CONDITION_DEPTH": ("Conditionals open at once", "{}"),
    "EXPANDED_LINES": ("Lines from macros", "{}, with .*"),
    "EXPANDED_CHARACTERS": ("Lines from macros", ".* with {} characters"),
    "EXPANDED_LINE": ("One line after expansion", "{} characters"),
    "INPUT_BYTES": ("An input file", "{}"),
    "OUTPUT_BYTES": ("an output file", "{}"),
    "SOURCE_FILES": ("The number of a file in a line table", "{}"),
    "LLVM_SECONDS": ("LLVM's time", "{} seconds.*"),
    "LLVM_MEMORY": ("LLVM's memory", "{}, and .*"),
    "LLVM_VALUE_BYTES": ("An array or structure held as a value", "{} bytes"),
    "LLVM_FUNCTION_INSTRUCTIONS": ("Instructions in one function", "{}"),
    "SMALL_SOURCE_BYTES": ("One 8051 source", "{} bytes.*"),
    "SMALL_SOURCE_BLOCKS": ("One 8051 source", ".* in {} blocks"),
}
"""For each limit, a pattern that finds its row by the first cell, and one for the second cell."""


@pytest.mark.parametrize("name", [name for name in vars(limits) if name.isupper()])
def test_every_limit_is_stated(name):
    assert name in LIMIT_ROWS, "a new limit needs a row in the manual, and one in LIMIT_ROWS"
    (description, statement), value = LIMIT_ROWS[name], getattr(limits, name)
    units = {"": 1, " KiB": 1 << 10, " MiB": 1 << 20, " GiB": 1 << 30}
    spellings = [f"{value // size:,}{unit}" for unit, size in units.items() if not value % size]
    text = "".join(page.read_text() for page in PAGES)
    sections = "".join(re.findall(r"(?ms)^## Limits$.*?(?=^## |^# |\Z)", text))
    rows = re.findall(r"(?m)^\| (.*?) \| (.*?) \|$", sections)
    stated = [cell for words, cell in rows if re.search(description, words)]
    assert stated, f"no row of a table of limits has the words '{description}'"
    for cell in stated:
        assert re.fullmatch(statement.format(f"(?:{'|'.join(spellings)})"), cell)
