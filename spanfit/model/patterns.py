"""Regular expressions that are compiled when they are first used.

A reader has dozens, and a small source needs few of them.
"""

from __future__ import annotations

import re
from functools import partial
from typing import TYPE_CHECKING

__all__ = ["regex"]

if TYPE_CHECKING:
    regex = re.compile
else:

    class regex:
        """It has the methods of `re.Pattern`. One can be taken and kept without compiling it."""

        def __init__(self, pattern, flags=0):
            self.pattern, self._flags = pattern, flags

        def __getattr__(self, name):
            def first_call(*arguments, **options):
                real = getattr(re.compile(self.pattern, self._flags), name)
                # Whoever holds the method gets straight to the real one from now on.
                method.__setstate__((real, (), {}, None))
                setattr(self, name, real)
                return real(*arguments, **options)

            if not callable(getattr(re.Pattern, name)):
                return getattr(re.compile(self.pattern, self._flags), name)
            method = partial(first_call)
            return method
