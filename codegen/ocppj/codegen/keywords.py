"""The part of JSON Schema that can be enforced. The rest is an error, since ignoring it would loosen a check.

A keyword that JSON Schema does not define checks nothing, and is ignored unless it looks like a misspelt one.
"""

import math
import re
import sys
from collections.abc import Callable, Sequence
from difflib import SequenceMatcher

from ocppj.codegen.documents import Place, Schema
from ocppj.codegen.spellings import KINDS, usual
from ocppj.model import shapes
from ocppj.model.errors import did_you_mean
from ocppj.model.shapes import matcher
from ocppj.model.values import is_unicode

_ANNOTATIONS = {
    *("$anchor", "$comment", "$id", "$schema", "$vocabulary", "comment", "contentEncoding", "contentMediaType"),
    *("contentSchema", "default", "deprecated", "description", "examples", "id", "javaType", "readOnly", "title"),
    *("writeOnly", "example", "externalDocs", "markdownDescription", "enumDescriptions", "enumNames"),
}
_NO_EFFECT = {"string": {"additionalProperties"}, "array": {"additionalItems"}}
_BOUNDS = ("minimum", "exclusiveMinimum", "maximum", "exclusiveMaximum")
_KEYWORDS = {
    "string": ("enum", "const", "format", "minLength", "maxLength", "pattern"),
    "integer": ("const", *_BOUNDS),
    "number": ("const", *_BOUNDS, "multipleOf"),
    "boolean": ("const",),
    "array": ("items", "minItems", "maxItems", "uniqueItems"),
    "object": ("properties", "required", "additionalProperties"),
}
LIMITS = {
    "const",
    "format",
    "minLength",
    "maxLength",
    "pattern",
    *_BOUNDS,
    "multipleOf",
    "minItems",
    "maxItems",
    "uniqueItems",
}
REF_PREFIX = "#/definitions/"
DEFINITIONS = ("definitions", "$defs")
_ENFORCED = {"type", "$ref", *(keyword for each in _KEYWORDS.values() for keyword in each)}
_DEFINED = {
    *(*_ENFORCED, *DEFINITIONS, "allOf", "anyOf", "oneOf", "not", "if", "then", "else", "$dynamicRef", "$recursiveRef"),
    *("additionalItems", "prefixItems", "unevaluatedItems", "contains", "minContains", "maxContains"),
    *("minProperties", "maxProperties", "patternProperties", "propertyNames", "unevaluatedProperties"),
    *("dependencies", "dependentRequired", "dependentSchemas", "disallow", "divisibleBy", "extends"),
}
"""The keywords of any draft that can decide whether a value is valid."""
_PLAIN_WORDS = {"not", "if", "then", "else"}
"""Too near to ordinary words, such as `note`, to tell a slip."""
_NEAR = 0.82
"""By difflib's ratio. `tsType` is 0.8 like `type`."""


def _is_count(value: object) -> bool:
    return isinstance(value, int | float) and _is_number(value) and 0 <= value < 2**31 and value == int(value)


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) <= sys.float_info.max


def _is_text(value: object) -> bool:
    return isinstance(value, str) and is_unicode(value)


def _is_names(value: object) -> bool:
    return isinstance(value, list) and all(map(_is_text, value)) and len(set(value)) == len(value)


_VALUES: dict[str, tuple[str, Callable[[object], bool]]] = {
    "enum": ("a list of different strings", lambda value: _is_names(value) and bool(value)),
    "const": ("a string, number or boolean", lambda value: _is_text(value) or _is_number(value) or type(value) is bool),
    "format": ("date-time or uri", lambda value: value in ("date-time", "uri")),
    "pattern": ("a string", _is_text),
    **dict.fromkeys(("minLength", "maxLength", "minItems", "maxItems"), ("a count", _is_count)),
    **dict.fromkeys(_BOUNDS, ("a number", _is_number)),
    "multipleOf": (
        "a positive number",
        lambda value: isinstance(value, int | float) and _is_number(value) and value > 0,
    ),
    "items": ("one schema", lambda value: isinstance(value, dict)),
    "uniqueItems": ("true or false", lambda value: isinstance(value, bool)),
    "properties": ("an object", lambda value: isinstance(value, dict) and all(map(_is_text, value))),
    "required": ("a list of different strings", _is_names),
    "additionalProperties": ("true or false", lambda value: isinstance(value, bool)),
}


def facts(node: object, place: Place) -> Schema:
    """A checked copy of a schema, without its prose, and with one spelling and one order for each rule."""
    if not isinstance(node, dict):
        place.fail("expected a schema")
    node = usual(node)
    kind = node.get("type")
    if "type" in node and (not isinstance(kind, str) or kind not in _KEYWORDS):
        advice = ": a value has one type and is never null, so leave an optional property out of required"
        (place / "type").fail(f"unknown type {kind!r}{advice * (isinstance(kind, list) and 'null' in kind)}")
    keywords = ("type", *_KEYWORDS[kind]) if kind else ("$ref",)
    for keyword in sorted(node.keys() - {*keywords, *_ANNOTATIONS, *_NO_EFFECT.get(kind or "", ())}):
        if keyword in _DEFINED or _meant_by(keyword):
            (place / keyword).fail(_unknown(keyword, node, keywords))
    result: Schema = {
        keyword: _value(keyword, node[keyword], place / keyword) for keyword in keywords if keyword in node
    }
    for keyword in ("minLength", "maxLength", "pattern") if "enum" in result else ():
        if keyword in result and all(admits({"type": kind, keyword: result[keyword]}, each) for each in result["enum"]):
            del result[keyword]  # it says nothing that the values do not
    _check_together(result, place)
    if kind == "array":
        result["items"] = facts(result.get("items"), place / "items")
    elif kind == "object":
        return _object(result, place)
    elif kind and isinstance(default := node.get("default"), str | int | float):
        result["default"] = _value("default", default, place)
    return _simplified(result, place)


def is_known(keyword: str) -> bool:
    """Whether this is a keyword that is enforced, or one of the usual annotations."""
    return keyword in _ENFORCED or keyword in _ANNOTATIONS or keyword.startswith("x-")


def _meant_by(keyword: str, likeliest: Sequence[str] = ()) -> str | None:
    """The keyword that this one is a slip for: in another case, cut short, or with a letter or two wrong."""

    def likeness(real: str) -> float:
        one, other = (re.sub(r"[\W_]", "", each[:40]).lower() for each in (keyword, real))
        is_slip = len(one) == len(other) and (sorted(one) == sorted(other) or sum(map(str.__ne__, one, other)) == 1)
        is_cut = len(one) > 2 and other.startswith(one)
        return max(SequenceMatcher(None, one, other).ratio(), _NEAR * (is_slip or is_cut))

    nearest = max([*likeliest, *sorted(_DEFINED - _PLAIN_WORDS)], key=likeness)
    return nearest if likeness(nearest) >= _NEAR and not keyword.startswith("x-") else None


def _unknown(keyword: str, node: Schema, known: Sequence[str]) -> str:
    kind = node.get("type")
    if kind is None and any(keyword in each for each in _KEYWORDS.values()):
        if "$ref" in node:
            return f"{keyword!r} cannot stand beside a reference: put it in the type that is referred to"
        return f'{keyword!r} needs a "type" beside it'
    if keyword == "enum" and kind == "integer":
        return "an enum of integers can be enforced only if they are consecutive"
    if keyword in _DEFINED:
        hint = did_you_mean(keyword, known) or ", or one that cannot be enforced"
    else:
        hint = f"; did you mean {_meant_by(keyword, known)}?"
    return f"unknown keyword {keyword!r}{f' for the type {kind}' if kind else ''}{hint}"


def _value(keyword: str, value: object, place: Place) -> object:
    if keyword == "$ref":
        prefixes = [f"#/{name}/" for name in DEFINITIONS if isinstance(value, str) and value.startswith(f"#/{name}/")]
        if not prefixes:
            place.fail("expected a reference into #/definitions/ or #/$defs/")
        return REF_PREFIX + str(value).removeprefix(prefixes[0])
    if keyword in _VALUES and not _VALUES[keyword][1](value):
        place.fail(f"expected {_VALUES[keyword][0]}, got {value!r:.100}")
    if keyword == "pattern":
        try:
            matcher(str(value))
        except ValueError as error:
            place.fail(f"this pattern cannot be matched in linear time, or is malformed: {error}")
    return int(value) if isinstance(value, float) and value.is_integer() and abs(value) < 2**63 else value


def _check_together(node: Schema, place: Place) -> None:
    is_special = "enum" in node or node.get("format") == "date-time"
    for keyword, name in {"maxLength": "length", "minLength": "length", "pattern": "pattern", "const": "const"}.items():
        if is_special and keyword in node:
            (place / keyword).fail(f"a {name} on an enum or a date-time is not supported")
    if "enum" in node and "format" in node:
        (place / "format").fail("a format on an enum is not supported")
    for bound in ("minimum", "maximum", "const"):
        if node.get("type") == "integer" and isinstance(node.get(bound), float):
            (place / bound).fail("the bound of an integer must be whole")


def _simplified(node: Schema, place: Place) -> Schema:
    if node.get("uniqueItems") is False:
        del node["uniqueItems"]
    if node.get("type") == "integer":
        if "exclusiveMinimum" in node:
            node["minimum"] = max(math.floor(node.pop("exclusiveMinimum")) + 1, node.get("minimum", -math.inf))
        if "exclusiveMaximum" in node:
            node["maximum"] = min(math.ceil(node.pop("exclusiveMaximum")) - 1, node.get("maximum", math.inf))
    if "const" in node and not admits(node, node["const"]):
        (place / "const").fail("this constant breaks the other keywords beside it, so no value is valid")
    for least, most in (("minLength", "maxLength"), ("minItems", "maxItems"), ("minimum", "maximum")):
        if node.get(least, -math.inf) > node.get(most, math.inf):
            (place / least).fail(f"{least} is over {most}, so no value is valid")
    for least, most in (("exclusiveMinimum", "maximum"), *((each, "exclusiveMaximum") for each in _BOUNDS[:2])):
        if node.get(least, -math.inf) >= node.get(most, math.inf):
            (place / least).fail(f"{least} is not under {most}, so no value is valid")
    return {key: node[key] for key in ("type", "const")} if "const" in node else node


def admits(node: Schema, value: str | float) -> bool:
    """Whether the facts of a string, number or boolean let this value through."""
    kind = KINDS[type(value)]
    if node["type"] not in (kind, "number" if kind == "integer" else kind) or node.get("const", value) != value:
        return False
    if isinstance(value, str):
        text = shapes.Text(None, node.get("format") == "uri", node.get("minLength", 0), node.get("pattern"))
        is_listed = value in node.get("enum", [value]) and node.get("format") != "date-time"
        return is_listed and len(value) <= node.get("maxLength", math.inf) and text.fault_in(value) is None
    return bool(
        node.get("minimum", -math.inf) <= value <= node.get("maximum", math.inf)
        and node.get("exclusiveMinimum", -math.inf) < value < node.get("exclusiveMaximum", math.inf)
        and (kind == "boolean" or shapes.Number(None, None, node.get("multipleOf")).is_on_step(value))
    )


def _object(node: Schema, place: Place) -> Schema:
    properties, required = node.get("properties", {}), node.get("required", [])
    for name in required:
        if name not in properties:
            (place / "required").fail(f"{name!r} is required but is not a property")
    # Releases list properties in different orders. Ours: required ones, optional ones, customData.
    order = sorted(properties, key=lambda name: (name not in required, name == "customData", name.lower(), name))
    result: Schema = {
        "type": "object",
        "properties": {name: facts(properties[name], place / "properties" / name) for name in order},
    }
    if required:
        result["required"] = [name for name in order if name in required]
    if node.get("additionalProperties") is False:
        result["additionalProperties"] = False
    return result


def target(node: Schema) -> str | None:
    """The name of the definition that a schema, or the items of a list, refer to."""
    if "items" in node:
        return target(node["items"])
    return str(node["$ref"]).removeprefix(REF_PREFIX) if "$ref" in node else None
