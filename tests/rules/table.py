"""The table of rules as data, read apart from the module that applies it."""

import tomllib

from ocppj import v16, v21, v201
from tests.support.places import ROOT

PACKAGES = {"1.6": v16, "2.0.1": v201, "2.1": v21}
FILES = [tomllib.loads(file.read_text("utf-8")) for file in sorted((ROOT / "schemas" / "rules").glob("*.toml"))]
TABLE = {name: rule for rules in FILES for name, rule in rules.items()}


def sources(name):
    """By version."""
    source = dict(TABLE[name]["source"])
    both = source.pop("2.x", None)
    return source | (dict.fromkeys(("2.0.1", "2.1"), both) if both else {})
