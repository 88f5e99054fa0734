"""Shapes as JSON Schema, for `model_json_schema` and OpenAPI."""

from typing import Any, assert_never

from pydantic import BaseModel, GetJsonSchemaHandler
from pydantic.json_schema import JsonSchemaValue
from pydantic_core import core_schema as core

from ocppj.model import shapes


# Any: a core schema, of which there are fifty kinds
def describe(shape: shapes.Shape, schema: Any, handler: GetJsonSchemaHandler) -> JsonSchemaValue:
    """`schema` is the field's core schema. Pydantic makes a definition of the model or enum that is inside it."""
    keywords: JsonSchemaValue
    match shape:
        case shapes.Text():
            keywords = {"type": "string", "minLength": shape.min_length or None, "maxLength": shape.max_length}
            keywords |= {"format": "uri" if shape.is_uri else None, "pattern": shape.pattern, "const": shape.constant}
        case shapes.Integer():
            keywords = {"type": "integer", "minimum": shape.minimum, "maximum": shape.maximum}
        case shapes.Number():
            keywords = {"type": "number", "minimum": shape.minimum, "maximum": shape.maximum, "multipleOf": shape.step}
            keywords |= {"exclusiveMinimum": shape.above, "exclusiveMaximum": shape.below}
        case shapes.Boolean():
            keywords = {"type": "boolean", "const": shape.constant}
        case shapes.Choice():
            keywords = {"type": "string", "enum": [member.value for member in shape.enum]}
        case shapes.Timestamp():
            keywords = {"type": "string", "format": "date-time"}
        case shapes.Array():
            keywords = {"type": "array", "items": describe(shape.item, schema, handler)}
            keywords |= {"minItems": shape.min_items or None, "maxItems": shape.max_items}
            keywords |= {"uniqueItems": shape.is_unique or None}
        case shapes.Record() if "ref" in schema or "schema_ref" in schema:
            return handler(schema)
        case shapes.Record():
            while "ref" not in schema and "schema_ref" not in schema:
                inner = next(schema[key] for key in ("json_schema", "schema", "items_schema", "steps") if key in schema)
                schema = inner[0] if isinstance(inner, list) else inner
            return handler(core.json_or_python_schema(schema, schema))  # only what is nested becomes a definition
        case shapes.Anything():
            return {}
        case _:
            assert_never(shape)
    return {keyword: value for keyword, value in keywords.items() if value is not None}


def settle_nulls(model: type[BaseModel], described: JsonSchemaValue, handler: GetJsonSchemaHandler) -> None:
    """By alias an absent field is left out. By Python name it is written as `null`."""
    by_alias = getattr(getattr(handler, "generate_json_schema", None), "by_alias", True)
    properties = handler.resolve_ref_schema(described).get("properties", {})
    for wire_name, field in shapes.properties_of(model).items():
        key = wire_name if by_alias else field.name
        if key in properties and not field.required:
            properties[key].pop("default", None)
            if not by_alias:
                properties[key] = {"anyOf": [properties[key], {"type": "null"}], "default": None}


def allow_wire_names(model: type[BaseModel], described: JsonSchemaValue, handler: GetJsonSchemaHandler) -> None:
    """Inside a message, an open object is always written with its wire names, which no vendor's key can clash with."""
    node = handler.resolve_ref_schema(described)
    properties, required = node.get("properties", {}), node.get("required", [])
    for name, field in model.model_fields.items():
        if field.alias and field.alias not in properties and name in properties:
            properties[field.alias] = dict(properties[name])
            if name in required:
                required.remove(name)
                node.setdefault("allOf", []).append({"anyOf": [{"required": [key]} for key in (name, field.alias)]})
