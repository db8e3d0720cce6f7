"""Shows PyInstaller the subpackages of an editable install, which are beside the core."""

from typing import Any

from spanfit.freezing import CHECKOUT


def pre_safe_import_module(api: Any) -> None:
    if CHECKOUT:
        api.append_package_path(str(CHECKOUT))
