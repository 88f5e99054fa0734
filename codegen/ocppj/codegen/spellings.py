"""Other ways to write a rule that `keywords` knows. Each is put in the usual way, and admits the same values."""

from ocppj.codegen.documents import Schema

KINDS = {str: "string", bool: "boolean", int: "integer", float: "number"}
_BITS = {"int32": 31, "int64": 63}


def usual(schema: Schema) -> Schema:
    """A copy. What is malformed is left as it is, for the checks to name."""
    node = dict(schema)
    match node.get("allOf"):  # how a description is put beside a reference before draft 2019
        case [{"$ref": reference} as only] if len(only) == 1 and "$ref" not in node:
            del node["allOf"]
            node["$ref"] = reference
    if "$ref" in node:
        node.pop("type", None)  # the importer compares it with the definition's
        return node
    _state_the_type(node)
    if node.get("additionalProperties") == {}:
        node["additionalProperties"] = True
    _state_the_bounds(node)
    return node


def _state_the_type(node: Schema) -> None:
    match node:
        case {"type": [kind]}:
            node["type"] = kind
        case {"type": _}:
            pass
        case {"enum": values}:
            node["type"] = "integer" if _are_integers(values) else "string"
        case {"const": value} if type(value) in KINDS:
            node["type"] = KINDS[type(value)]
        case {"properties": _}:
            node["type"] = "object"
        case {"items": _}:
            node["type"] = "array"


def _state_the_bounds(node: Schema) -> None:
    """From draft 4's flags, OpenAPI's formats for numbers, and a list of consecutive integers."""
    for bound, exclusive in (("minimum", "exclusiveMinimum"), ("maximum", "exclusiveMaximum")):
        if node.get(exclusive) is False:
            del node[exclusive]
        elif node.get(exclusive) is True and bound in node:
            node[exclusive] = node.pop(bound)
    if node.get("type") == "number" and node.get("format") in ("float", "double"):
        del node["format"]
    if node.get("type") != "integer":
        return
    if node.get("format") in tuple(_BITS):
        size = 2 ** _BITS[node.pop("format")]
        _narrow(node, -size, size - 1)
    if _are_integers(values := node.get("enum", [])) and max(values) - min(values) == len(set(values)) - 1:
        del node["enum"]
        _narrow(node, min(values), max(values))


def _narrow(node: Schema, least: int, most: int) -> None:
    for bound, limit, tighter in (("minimum", least, max), ("maximum", most, min)):
        if type(stated := node.get(bound, limit)) in (int, float):
            node[bound] = tighter(stated, limit)


def _are_integers(values: object) -> bool:
    return isinstance(values, list) and {type(value) for value in values} == {int}
