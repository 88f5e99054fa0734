"""The annotation of a field that datamodel-code-generator would leave unchecked, or would wrap in a class."""

from ocppj.codegen.documents import Schema
from ocppj.codegen.keywords import target

_PLAIN = {"string": "str", "integer": "int", "number": "float", "boolean": "bool"}
_FORMATS = {"date-time": "datetime", "uri": "Uri"}
_ARGUMENTS = {
    "minLength": "min_length",
    "maxLength": "max_length",
    "minItems": "min_length",
    "maxItems": "max_length",
    "minimum": "ge",
    "exclusiveMinimum": "gt",
    "maximum": "le",
    "exclusiveMaximum": "lt",
    "multipleOf": "multiple_of",
}
_BEYOND_THE_STANDARD = {"const", "exclusiveMaximum", "exclusiveMinimum", "minLength", "pattern", "uniqueItems"}
NON_NEGATIVE = {"type": "integer", "minimum": 0}


def is_ours(node: Schema) -> bool:
    item = node.get("items", {})
    is_plain = item == NON_NEGATIVE or (item.keys() <= {"$ref", "type", "maxLength"})
    return not (is_plain and _BEYOND_THE_STANDARD.isdisjoint(node))


def annotation(key: str, node: Schema, is_required: bool) -> str:
    kind = _type(node) + ("" if is_required else " | None")
    return f"Annotated[{kind}, {', '.join(_marks(node, [f'alias={key!a}']))}]"


def _type(node: Schema) -> str:
    if "items" in node:
        item, marks = _type(node["items"]), _marks(node["items"], [])
        return f"Sequence[Annotated[{item}, {', '.join(marks)}]]" if marks else f"Sequence[{item}]"
    if "const" in node and node["type"] != "number":
        return f"Literal[{node['const']!a}]"
    return target(node) or _FORMATS.get(node.get("format", "")) or _PLAIN[node["type"]]


def _marks(node: Schema, arguments: list[str]) -> list[str]:
    if node.get("type") == "number" and "const" in node:  # a float cannot be a Literal
        node = {"minimum": node["const"], "maximum": node["const"]}
    arguments = [*arguments, *(f"{name}={node[keyword]!r}" for keyword, name in _ARGUMENTS.items() if keyword in node)]
    marks = [f"Field({', '.join(arguments)})"] if arguments else []
    marks += [f"MatchesPattern({node['pattern']!a})"] if "pattern" in node else []
    return marks + ["UniqueItems()"] * ("uniqueItems" in node)
