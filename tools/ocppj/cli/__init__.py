"""The command line. This module alone works without the extra `cli`."""

import sys
from importlib.util import find_spec

from ocppj import __version__

FAULTS_FOUND = 1
CANNOT_RUN = 2


class UsageError(Exception):
    """The user's mistake, shown as one line and no traceback."""


def version_line() -> str:
    return f"ocppj {__version__}"


def require(extra: str, *modules: str) -> None:
    if not all(find_spec(module) for module in modules):
        print(f"ocppj: this needs the extra '{extra}'. In a clone of ocppj, run:", file=sys.stderr)
        print(f'  pip install ".[{extra}]"', file=sys.stderr)
        raise SystemExit(CANNOT_RUN)
