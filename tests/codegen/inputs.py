"""Input for the generator that several test modules use."""

import io
import json
import zipfile

from tests.support.projects import closed
from tests.support.samples import PACKAGE
from tests.support.schema_files import files_201

EVSE = "/properties/evseId"
RESET = {f"in/{name}.json": schema for name, schema in files_201().items()}
ONLY_RESET = 'schemas = "in"\n'
BLINK = {
    "in/Blink.json": closed(["from"], **{"from": {"enum": ["left"]}, "token": {"$ref": "#/definitions/ResetEnumType"}}),
    "in/BlinkResponse.json": {"type": "object"},
    "in/actions.json": {"Blink": {"sender": "station"}},
}
TEXT, NUMBER = {"type": "string"}, {"type": "number"}
ANNOTATIONS = {"$comment": "", "deprecated": False, "examples": [1], "readOnly": True, "title": "", "x-a": 1}
FIELDS = {
    "sku": {"$ref": "#/$defs/sku"},
    "anywhere": TEXT | {"pattern": "b+c"},
    "slow": TEXT | {"pattern": "^(a+)+$"},
    "short": TEXT | {"minLength": 2, "maxLength": 3, "default": None} | ANNOTATIONS,
    "secure": TEXT | {"format": "uri", "pattern": "^https:"},
    "word": {"const": "a'\""},
    "one": {"const": 1},
    "yes": {"const": True},
    "half": {"const": 0.5},
    "share": NUMBER | {"exclusiveMinimum": 0, "exclusiveMaximum": 1},
    "count": {"type": "integer", "exclusiveMinimum": 0, "exclusiveMaximum": 2.5},
    "numbers": {"type": "array", "items": NUMBER | {"maximum": 2}, "uniqueItems": True},
    "skus": {"type": "array", "items": {"$ref": "#/$defs/sku"}, "uniqueItems": False},
    "links": {"type": "array", "items": TEXT | {"format": "uri"}},
    "grid": {"type": "array", "items": {"type": "array", "items": {"type": "boolean"}, "minItems": 1}},
    "points": {"type": "array", "items": closed(x=NUMBER, y={"type": "boolean"}), "uniqueItems": True},
}
SCHEMA = closed(**FIELDS) | {"$defs": {"sku": TEXT | {"pattern": r"^[A-Z]{2}-\d+$"}, "unused": {"not": {}}}}
"""Every keyword that the standard does not use."""
PATTERNS = [r"^\d+$", r"^\w\W$", r"^\s$", r"^\S$", r"^.$", r"\bb", r"[\d\s]", r"[^\D]", r"[a&&b]", r"[[a]", r"a{,2}"]
PATTERNS += [r"^a{1,2}$", r"\<a\/", r"[]", r"[^]", r"[\b]", r"\cJ", r"\u00e9", r"[~~]", r"[a\]-]", r"(?<x>a)\.", r"\0"]


def zipped(entries):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in entries.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def within_a_float(value):
    """A `number` is a float in Python, so an integer keeps only the digits that one has."""
    return json.loads(json.dumps(value), parse_int=lambda digits: int(float(digits)))


def only_data_transfer(*others):
    """The least that a vendor needs, and these other actions, in each version. It is quick to generate."""
    paths = [path for action in ("DataTransfer", *others) for path in PACKAGE.glob(f"v*/schemas/{action}*.json")]
    return {f"in/{path.relative_to(PACKAGE)}": path.read_bytes() for path in paths}
