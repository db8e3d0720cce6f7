"""`python -m spanfit`."""

import sys

from spanfit.cli import entry

sys.exit(entry.spanfit())
