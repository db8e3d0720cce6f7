"""The built-in output formats."""

from spanfit.formats import flat
from spanfit.host.hooks import Format, hookimpl, lazily

_object, _arrange_object = (
    lazily("spanfit.formats.elf.relocatable", it) for it in ("write", "arrange")
)
_executable, _arrange_executable = (
    lazily("spanfit.formats.elf.executable", it) for it in ("write", "arrange")
)
_map, _listing, _json, _html = (
    lazily(f"spanfit.formats.{module}", "render")
    for module in ("mapfile", "report.listing", "report.document", "report.page")
)


@hookimpl
def spanfit_formats() -> list[Format]:
    return [
        Format("bin", "raw binary", (".bin", ".img", ".rom", ".com"), flat.binary),
        Format("ihex", "Intel HEX", (".hex", ".ihx", ".ihex"), flat.intel_hex),
        Format(
            "elf",
            "relocatable ELF object, with relaxation records",
            (".o", ".obj"),
            _object,
            _arrange_object,
            relocatable=True,
        ),
        Format(
            "exe",
            "static ELF executable for Linux",
            (".exe", ".out"),
            _executable,
            _arrange_executable,
            executable=True,
        ),
        Format("map", "where each section and symbol went", (".map",), _map, report=True),
        Format("listing", "the source beside its bytes", (".lst",), _listing, report=True),
        Format("json", "a report for tools", (".json",), _json, report=True),
        Format("html", "a report on one page", (".html", ".htm"), _html, report=True),
    ]
