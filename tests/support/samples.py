"""Payloads made from the published schemas, and jsonschema as their judge. None of this uses ocppj's importer."""

import copy
import json
from dataclasses import dataclass
from decimal import Decimal
from functools import cache
from pathlib import Path

import jsonschema
import ocpp
from hypothesis import strategies as st

from ocppj import v16, v21, v201

PACKAGE = Path(ocpp.__path__[0])
BINDINGS = {"1.6": v16, "2.0.1": v201, "2.1": v21}
MESSAGES = [
    (name, model.__name__)
    for name, package in BINDINGS.items()
    for action in package.VERSION.actions.values()
    for model in (action.request, action.response)
    if model
]
ABSENT = object()
TIME = "2025-03-04T05:06:07Z"


def model_of(version, message):
    return getattr(BINDINGS[version], message)


@cache
def schema_of(version, message):
    """The standard's schema: the pinned package's copy without its four edits, and with references inlined."""
    stem = message.removesuffix("Request") if version == "1.6" else message
    path = PACKAGE / f"v{version.replace('.', '')}" / "schemas" / f"{stem}.json"
    document = json.loads(path.read_text("utf-8-sig"))
    schema = _inlined(document, document.pop("definitions", {}))
    if (version, message) == ("1.6", "MeterValuesRequest"):
        values = schema["properties"]["meterValue"]
        samples = values["items"]["properties"]["sampledValue"]
        del values["minItems"], samples["minItems"]
        samples["items"]["properties"]["unit"]["enum"].remove("Hertz")
    if (version, message) == ("2.0.1", "Get15118EVCertificateResponse"):
        schema["properties"]["exiResponse"]["maxLength"] = 5600
    return schema


def _inlined(node, definitions):
    if "$ref" in node:
        return _inlined(definitions[node["$ref"].rpartition("/")[2]], definitions)
    node = {key: value for key, value in node.items() if key not in ("$schema", "$id", "id", "description")}
    if node.get("type") == "object":
        node["properties"] = {key: _inlined(inner, definitions) for key, inner in node.get("properties", {}).items()}
    if "items" in node:
        node["items"] = _inlined(node["items"], definitions)
    return node


def _decimal_multiple(validator, step, value, schema):
    if validator.is_type(value, "number") and Decimal(repr(value)) % Decimal(repr(step)):
        yield jsonschema.ValidationError("not a multiple")


@cache
def judge(version, message):
    draft = jsonschema.Draft4Validator if version == "1.6" else jsonschema.Draft6Validator
    checker = jsonschema.FormatChecker(["date-time", "uri"])
    extended = jsonschema.validators.extend(draft, {"multipleOf": _decimal_multiple})
    return extended(schema_of(version, message), format_checker=checker)


def sample(node, *, full=False):
    match node.get("type"):
        case "object":
            keys = node["properties"] if full else node.get("required", [])
            return {key: sample(node["properties"][key], full=full) for key in keys}
        case "array":
            return [sample(node["items"], full=full) for _ in range(max(node.get("minItems", 0), full))]
        case "string" if "enum" in node:
            return node["enum"][-full]
        case "string" if "format" in node:
            return TIME if node["format"] == "date-time" else "FTP://user:pw@Example.com/a/../b%7e"
        case "string":
            return "\U0001f50c" * node.get("maxLength", 9) if full else "x"
        case "integer" | "number":
            return int(node.get("maximum", 7) if full else node.get("minimum", min(1, node.get("maximum", 1))))
        case "boolean":
            return full
    return {"any": [None, 1.5, {"snake_case": None}]}


@dataclass(frozen=True)
class Place:
    path: tuple
    node: dict
    is_optional: bool
    payload: dict
    """The smallest valid payload that has a value here."""

    @property
    def value(self):
        value = self.payload
        for step in self.path:
            value = value[step]
        return copy.deepcopy(value)

    @property
    def text(self):
        return "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in self.path).lstrip(".")

    def holding(self, value):
        return put(self.payload, self.path, value)


def put(container, path, value):
    if not path:
        return value
    container = copy.copy(container)
    if len(path) == 1 and value is ABSENT:
        del container[path[0]]
    else:
        container[path[0]] = value if len(path) == 1 else put(container[path[0]], path[1:], value)
    return container


def places(node, path=(), is_optional=False, payload=None):
    payload = sample(node) if payload is None else payload
    place = Place(path, node, is_optional, payload)
    yield place
    for key, inner in node.get("properties", {}).items():
        optional = key not in node.get("required", [])
        yield from places(inner, (*path, key), optional, put(payload, (*path, key), sample(inner)))
    if "items" in node:
        yield from places(node["items"], (*path, 0), False, place.holding(place.value or [sample(node["items"])]))


def payloads(node):
    """A Hypothesis strategy for valid payloads."""
    match node.get("type"):
        case "object":
            inner = {key: st.deferred(lambda each=each: payloads(each)) for key, each in node["properties"].items()}
            required = {key: inner.pop(key) for key in node.get("required", [])}
            if "additionalProperties" not in node:
                inner |= {"vendor_id": JSON, "Some Key": JSON}
            return st.fixed_dictionaries(required, optional=inner)
        case "array":
            least = node.get("minItems", 0)
            return st.lists(payloads(node["items"]), min_size=least, max_size=min(node.get("maxItems", 2), 2))
        case "string" if "enum" in node:
            return st.sampled_from(node["enum"])
        case "string" if node.get("format") == "date-time":
            return st.sampled_from([TIME, "1999-12-31T23:59:59.125+05:30", "0001-01-01T00:00:00-00:01"])
        case "string" if "format" in node:
            return st.just(sample(node))
        case "string":
            return st.text(max_size=min(node.get("maxLength", 8), 8))
        case "integer":
            return st.integers(*(int(node[key]) if key in node else None for key in ("minimum", "maximum")))
        case "number" if "multipleOf" in node:
            return st.integers(-(10**9), 10**9).map(lambda tenths: tenths / 10)
        case "number":
            return st.floats(node.get("minimum"), node.get("maximum"), allow_nan=False, allow_infinity=False)
        case "boolean":
            return st.booleans()
    return JSON


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False, allow_infinity=False) | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=5), inner, max_size=3),
    max_leaves=6,
)
