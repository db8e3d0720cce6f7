"""Collects what no import statement shows: modules that load by name, data files, and plugins."""

from PyInstaller.utils.hooks import collect_entry_point

from spanfit.freezing import contents

datas, hiddenimports = collect_entry_point("spanfit")
for path, installed in contents():
    if path.suffix != ".py":
        datas.append((str(path), str(installed.parent)))
    elif not path.stem.startswith("__"):
        hiddenimports.append(".".join(installed.with_suffix("").parts))
