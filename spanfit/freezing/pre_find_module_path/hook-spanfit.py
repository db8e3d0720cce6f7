"""Shows PyInstaller the core of an editable install, which is in no folder of `sys.path`."""

from typing import Any

from spanfit.freezing import CORE


def pre_find_module_path(api: Any) -> None:
    api.search_dirs = [str(CORE.parent)]
