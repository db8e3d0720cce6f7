"""spanfit: hand it branches that name only labels, and it picks the smallest forms that reach.

Compilers use the names below. Plugins use `spanfit.plugin`. Every other module is internal.
"""

import os

# In a checkout, the subpackages are this folder's siblings. Python started there finds this
# folder before any installed copy, so it has to find them too.
_checkout = os.path.dirname(os.path.dirname(os.path.abspath(__file__)))
if not os.path.isdir(os.path.join(os.path.dirname(__file__), "passes")):
    __path__.append(_checkout)

__version__ = "0.1.0"
__all__ = ["Diagnostic", "Error", "Expr", "Image", "Program", "assemble", "compile_llvm", "link"]

TYPE_CHECKING = False  # Importing `typing` for this would slow down every stand-in.
if TYPE_CHECKING:
    from spanfit.api.image import Image
    from spanfit.api.llvm import compile_llvm
    from spanfit.api.program import Program, assemble
    from spanfit.linker_stub.api import link
    from spanfit.model.diagnostics import Diagnostic, Error
    from spanfit.model.expr import Expr
else:
    _HOMES = {
        "Diagnostic": "model.diagnostics",
        "Error": "model.diagnostics",
        "Expr": "model.expr",
        "Image": "api.image",
        "Program": "api.program",
        "assemble": "api.program",
        "compile_llvm": "api.llvm",
        "link": "linker_stub.api",
    }

    def __getattr__(name):
        """Each name is loaded when it is first asked for."""
        if name not in _HOMES:
            raise AttributeError(f"module 'spanfit' has no attribute '{name}'")
        globals()[name] = getattr(__import__(f"spanfit.{_HOMES[name]}", fromlist=[name]), name)
        return globals()[name]

    def __dir__():
        return sorted({*globals(), *__all__})
