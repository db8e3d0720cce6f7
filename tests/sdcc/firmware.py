"""Builds firmware with SDCC's own tools, and relinks it."""

import re
from pathlib import Path
from typing import NamedTuple

from intelhex import IntelHex

from support.tools import missing, need, run, spanfit_cli

PROGRAMS = Path(__file__).parent / "programs"
ORDERS = [], ["--reorder"]
SIMULATOR = """
static volatile __xdata __at(0xffff) unsigned char sim;
static void put(unsigned char byte) { sim = 'w'; sim = byte; }
static void stop(void) { sim = 's'; for (;;); }
"""


def image(path):
    """The bytes by their addresses. A later record wins, as it does in a loader."""
    memory = {}
    for line in Path(path).read_text().split():
        record = bytes.fromhex(line[1:])
        if record[3] == 0:
            memory.update(enumerate(record[4:-1], record[1] << 8 | record[2]))
    return memory


def assemble(name, text, flags="-glos"):
    Path(f"{name}.asm").write_text(text)
    run("sdas8051", flags, f"{name}.rel", f"{name}.asm")


def write_script(*lines, name="fw"):
    Path(f"{name}.lk").write_text("\n".join(["-muwx", f"-i {name}.ihx", "-M", *lines, "", "-e\n"]))


def link(*lines, name="fw", check=True):
    """Write a link script with these lines, and run sdld on it."""
    write_script(*lines, name=name)
    return run("sdld", "-nf", f"{name}.lk", check=check)


def build(*options, compiled=True, **modules):
    """Link modules in assembly. They pass for SDCC's own output unless `compiled` is false."""
    for name, text in modules.items():
        assemble(name, "; File Created by SDCC\n" * compiled + text + "\n")
    return link(*options, *(f"{name}.rel" for name in modules))


def compile_c(text, *flags, objects=(), check=True):
    Path("fw.c").write_text(text)
    return run("sdcc", *flags, "fw.c", *objects, check=check)


class Relinked(NamedTuple):
    memory: dict
    size: int
    saved: int
    symbols: dict
    stderr: str

    def at(self, place, size):
        start = self.symbols[place] if isinstance(place, str) else place
        return bytes(self.memory[address] for address in range(start, start + size))


def relink(*options, script="fw.lk", warns=False):
    """Write small.ihx. A source that is not used gives a warning, so none is allowed by default.

    With None for `warns`, there may be one or not.
    """
    done = spanfit_cli("relink", script, "-o", "small.ihx", "--map", "small.map", *options)
    assert warns in (None, bool(done.stderr)), done.stderr
    first = r"small.ihx: (\S+) bytes?, (\S+) bytes? (saved|more) .*\n"
    may_pack = not {"--pack", "--pack-to-fit"}.isdisjoint(options)
    found = re.fullmatch(first + r"(?:  .*\n)*" * may_pack, done.stdout)
    size, change = (int(each.replace(",", "")) for each in found.groups()[:2])
    rows = re.findall(r"(?m)^ *(0x\w+) {8,}(\S+)", Path("small.map").read_text())
    symbols = {name: int(address, 16) for address, name in rows}
    memory = IntelHex("small.ihx").todict()
    return Relinked(memory, size, change if found[3] == "saved" else -change, symbols, done.stderr)


def refusal(*options, script="fw.lk"):
    done = spanfit_cli("relink", script, "-o", "small.ihx", *options, status=1)
    assert not Path("small.ihx").exists()
    assert " failed: " not in done.stderr
    return done.stderr


def assert_same_as_sdld(script="fw.lk", warns=False):
    kept = relink("--explicit", "keep", script=script, warns=warns)
    assert kept.memory == image(Path(script).with_suffix(".ihx"))
    assert kept.saved == 0
    return kept


def drop_sources():
    for path in Path().glob("*.asm"):
        path.unlink()


def library_sources():
    folder = Path(need("sdcc")).resolve().parents[1] / "share/sdcc/lib/src"
    return folder if folder.is_dir() else missing("sdcc-libraries")


def members_in(map_file):
    return set(re.findall(r"\[ (\w+)\.rel \]", Path(map_file).read_text()))


def link_library_sources(members, *flags):
    """Link fw.rel again, with those members that are written in C as modules, sorted by name."""
    sources = [library_sources() / f"{name}.c" for name in sorted(members)]
    sources = [each for each in sources if each.exists()]
    for source in sources:
        run("sdcc", *flags, "-c", source)
    run("sdcc", *flags, "fw.rel", *(f"{each.stem}.rel" for each in sources))
