"""Reads the reports back, and checks what must hold of every one."""

import json
import re
from html.parser import HTMLParser
from pathlib import Path

from jsonschema import Draft202012Validator

from support.tools import ROOT, spanfit_cli

SCHEMA = json.loads((ROOT / "formats/report/schema.json").read_text())
FLAGS = ["--listing", "a.lst", "--report", "a.json", "--report", "a.html"]


def _closed(schema):
    """The schema lets keys be added. Here one that it does not list is a fault."""
    if not isinstance(schema, dict):
        return schema
    closed = {key: _closed(value) for key, value in schema.items()}
    return closed | {"additionalProperties": False} if "required" in schema else closed


_VALIDATOR = Draft202012Validator(_closed(SCHEMA))


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.attributes, self.texts = [], [], []
        self.feed(text)
        self.rows = json.loads(next(each for each in self.texts if each.startswith('{"functions"')))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes += attributes

    def handle_data(self, data):
        self.texts.append(data)


def checked(report, page):
    """The JSON, once it is valid and agrees with itself and with the page."""
    report = json.loads(report)
    _VALIDATOR.validate(report)
    branches, functions = report["branches"], report["functions"]
    assert sum(each["count"] for each in report["forms"]) == len(branches)
    assert sum(each["branches"] for each in functions) == len(branches)
    if packing := report.get("packing"):
        assert packing["sizing"] + sum(packing["passes"].values()) == report["saved"]
    else:
        assert sum(each["saved"] for each in functions) == report["saved"]
    for branch in branches:
        function = functions[branch["function"]]
        assert function["section"] == branch["section"]
        assert 0 <= branch["address"] - function["address"] < function["size"]
        assert bool(branch["why"]) == (branch["reason"] != "smallest")
    rows = Page(page.decode()).rows
    assert len(rows["branches"]) == len(branches)
    assert sum(row[2] for row in rows["functions"]) == sum(each["size"] for each in functions)
    assert packing or len(rows["functions"]) == len(functions)
    return report


def of_image(image):
    return image.encode("listing").decode(), checked(image.encode("json"), image.encode("html"))


def of_command(*arguments):
    spanfit_cli(*arguments, *FLAGS)
    report = checked(Path("a.json").read_bytes(), Path("a.html").read_bytes())
    return Path("a.lst").read_text(errors="replace"), report


def listed_bytes(listing):
    """For each section's title, its bytes by address."""
    sections, line_bytes = [], b""
    for line in listing.splitlines():
        if line.startswith("section "):
            sections.append((line, memory := {}))
        elif found := re.match(
            r"([0-9A-F]+)  (?:((?:[0-9A-F]{2}(?: |$))+)|\((\S+) more such)", line
        ):
            line_bytes = bytes.fromhex(found[2]) if found[2] else line_bytes
            times = int(found[3].replace(",", "")) if found[3] else 1
            for address, byte in enumerate(line_bytes * times, int(found[1], 16)):
                assert memory.setdefault(address, byte) is byte
    return sections


def listed_memory(listing):
    return {at: byte for _, memory in listed_bytes(listing) for at, byte in memory.items()}
