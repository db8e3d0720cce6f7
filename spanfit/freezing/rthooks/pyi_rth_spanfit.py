"""Runs before a frozen program's own code, and in its globals, so it leaves no name behind."""

from spanfit.host.children import run_if_child as _spanfit_run_if_child

_spanfit_run_if_child()
del _spanfit_run_if_child
