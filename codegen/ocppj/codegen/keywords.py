"""The part of JSON Schema that OCPP uses. Anything else is an error, because ignoring it would loosen a check."""

import math
from collections.abc import Callable

from ocppj.codegen.documents import Node, Place

_PROSE = {"$id", "$schema", "comment", "description", "id", "javaType", "title"}
_NO_EFFECT = {"string": {"additionalProperties"}, "array": {"additionalItems"}}
_KEYWORDS = {
    "string": ("enum", "format", "maxLength", "default"),
    "integer": ("minimum", "maximum", "default"),
    "number": ("minimum", "maximum", "multipleOf", "default"),
    "boolean": ("default",),
    "array": ("items", "minItems", "maxItems"),
    "object": ("properties", "required", "additionalProperties"),
}
REF_PREFIX = "#/definitions/"


def _is_count(value: object) -> bool:
    return type(value) is int and value >= 0


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


def _is_names(value: object) -> bool:
    return isinstance(value, list) and all(isinstance(name, str) for name in value) and len(set(value)) == len(value)


_VALUES: dict[str, tuple[str, Callable[[object], bool]]] = {
    "enum": ("a list of different strings", lambda value: _is_names(value) and bool(value)),
    "format": ("date-time or uri", lambda value: value in ("date-time", "uri")),
    "maxLength": ("a count", _is_count),
    "minItems": ("a count", _is_count),
    "maxItems": ("a count", _is_count),
    "minimum": ("a number", _is_number),
    "maximum": ("a number", _is_number),
    "multipleOf": ("a positive number", lambda value: isinstance(value, int | float) and 0 < value < math.inf),
    "default": ("a string, number or boolean", lambda value: isinstance(value, str | int | float)),
    "items": ("one schema", lambda value: isinstance(value, dict)),
    "properties": ("an object", lambda value: isinstance(value, dict)),
    "required": ("a list of different strings", _is_names),
    "additionalProperties": ("false", lambda value: value is False),
}


def facts(node: object, place: Place) -> Node:
    """A checked copy of a schema, without its prose, and with keywords and properties in a fixed order."""
    if not isinstance(node, dict):
        place.fail("expected a schema")
    kind = node.get("type")
    if "type" in node and (not isinstance(kind, str) or kind not in _KEYWORDS):
        (place / "type").fail(f"unknown type {kind!r}")
    keywords = ("type", *_KEYWORDS[kind]) if kind else ("$ref",)
    for keyword in sorted(node.keys() - {*keywords, *_PROSE, *_NO_EFFECT.get(kind or "", ())}):
        (place / keyword).fail(f"unknown keyword {keyword!r}" + (f" for the type {kind}" if kind else ""))
    result = {keyword: _value(keyword, node[keyword], place / keyword) for keyword in keywords if keyword in node}
    _check_together(result, place)
    if kind == "array":
        result["items"] = facts(result.get("items"), place / "items")
    return _object(result, place) if kind == "object" else result


def _value(keyword: str, value: object, place: Place) -> object:
    if keyword == "$ref" and not (isinstance(value, str) and value.startswith(REF_PREFIX)):
        place.fail(f"expected a reference into {REF_PREFIX}")
    if keyword in _VALUES and not _VALUES[keyword][1](value):
        place.fail(f"expected {_VALUES[keyword][0]}, got {value!r}")
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _check_together(node: Node, place: Place) -> None:
    if ("enum" in node or node.get("format") == "date-time") and "maxLength" in node:
        (place / "maxLength").fail("a length on an enum or a date-time is not supported")
    if "enum" in node and "format" in node:
        (place / "format").fail("a format on an enum is not supported")
    for bound in ("minimum", "maximum"):
        if node.get("type") == "integer" and isinstance(node.get(bound), float):
            (place / bound).fail("the bound of an integer must be whole")


def _object(node: Node, place: Place) -> Node:
    properties, required = node.get("properties", {}), node.get("required", [])
    for name in required:
        if name not in properties:
            (place / "required").fail(f"{name!r} is required but is not a property")
    # Releases list properties in different orders. Ours: required ones, optional ones, customData.
    order = sorted(properties, key=lambda name: (name not in required, name == "customData", name.lower(), name))
    result = {
        "type": "object",
        "properties": {name: facts(properties[name], place / "properties" / name) for name in order},
    }
    if required:
        result["required"] = [name for name in order if name in required]
    if "additionalProperties" in node:
        result["additionalProperties"] = node["additionalProperties"]
    return result


def target(node: Node) -> str | None:
    """The name of the definition that a schema, or the items of a list, refer to."""
    if "items" in node:
        return target(node["items"])
    return str(node["$ref"]).removeprefix(REF_PREFIX) if "$ref" in node else None
