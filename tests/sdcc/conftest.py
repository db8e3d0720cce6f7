import os

import pytest

from support.tools import ROOT, missing


@pytest.fixture(params=["installed", "4.5"])
def either_sdcc(request, monkeypatch):
    """Run the test with the SDCC that is installed, and with the one that `make tools` unpacks."""
    if request.param != "installed":
        folder = ROOT / f"build/sdcc-{request.param}"
        if not (folder / "complete").exists():
            missing(f"SDCC {request.param}")
        monkeypatch.setenv("PATH", f"{folder / 'usr/bin'}{os.pathsep}{os.environ['PATH']}")
    return request.param
