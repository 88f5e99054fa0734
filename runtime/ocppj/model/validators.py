"""Shapes for Pydantic: each field's core schema and JSON Schema, and each model's validator and serializer.

Pydantic's own schemas for these types are wrong for OCPP even in strict mode, so each field gets one from here. A
model's own validator and serializer still read the `null`s that they write, and call Python to leave them out by alias.
The wire does neither, so it has a pair of its own, derived from them on first use.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from enum import StrEnum
from functools import cache, partial
from typing import Any, Generic, TypeAlias, TypeVar, assert_never, cast

from pydantic import (
    VERSION,
    BaseModel,
    GetCoreSchemaHandler,
    GetJsonSchemaHandler,
    JsonValue,
    SerializationInfo,
    SerializerFunctionWrapHandler,
    ValidationInfo,
)
from pydantic.json_schema import JsonSchemaValue
from pydantic_core import CoreSchema, SchemaSerializer, SchemaValidator, to_json
from pydantic_core import core_schema as core

from ocppj.model import shapes, timestamps
from ocppj.model.shapes import for_rust
from ocppj.model.values import MAX_NESTING, first_repeat, to_plain

OPTIONAL = "ocppj_optional"
"""Marks the schema of a field that takes `null` from Pydantic's own methods, and not from the wire."""


@dataclass(frozen=True, slots=True)
class WireField:
    """Field metadata that supplies the field's schema. It does no work until the model is first used."""

    model: type[BaseModel]
    name: str

    def __get_pydantic_core_schema__(self, _source: object, handler: GetCoreSchemaHandler) -> CoreSchema:
        field = shapes.property_of(self.model, self.name)
        schema = _schema(field.shape, handler)
        if field.required or isinstance(field.shape, shapes.Anything):
            return schema
        in_python: CoreSchema = core.nullable_schema(schema)
        if isinstance(field.shape, shapes.Array) and field.shape.min_items:
            in_python = core.no_info_before_validator_function(_absent_if_empty, in_python)
        # Any core schema may serve as a serializer.
        in_json = core.nullable_schema(schema)
        written = cast(core.SerSchema, core.nullable_schema(schema))
        return core.json_or_python_schema(in_json, in_python, serialization=written, metadata={OPTIONAL: True})

    def __get_pydantic_json_schema__(self, schema: CoreSchema, handler: GetJsonSchemaHandler) -> JsonSchemaValue:
        return json_schema_of(shapes.property_of(self.model, self.name).shape, schema, handler)


def _schema(shape: shapes.Shape, handler: GetCoreSchemaHandler) -> CoreSchema:
    match shape:
        case shapes.Text():
            return _text(shape)
        case shapes.Integer():
            return _integer(shape)
        case shapes.Number():
            number = core.float_schema(
                strict=True, allow_inf_nan=False, ge=shape.minimum, le=shape.maximum, gt=shape.above, lt=shape.below
            )
            return core.no_info_after_validator_function(partial(_on_step, shape), number) if shape.step else number
        case shapes.Boolean():
            return _only(shape.constant, core.bool_schema(strict=True))
        case shapes.Choice():
            return _choice(shape.enum)
        case shapes.Timestamp():
            return core.json_or_python_schema(
                core.no_info_after_validator_function(timestamps.read_exact, core.str_schema(strict=True)),
                core.no_info_plain_validator_function(_aware),
                serialization=_written_by(timestamps.write),
            )
        case shapes.Array():
            items = core.tuple_schema(
                [_schema(shape.item, handler)],
                variadic_item_index=0,
                min_length=shape.min_items,
                max_length=shape.max_items,
                fail_fast=True,
            )
            return core.no_info_after_validator_function(_unique, items) if shape.is_unique else items
        case shapes.Record() if shape.is_open or shape.has_free_form:
            written = core.wrap_serializer_function_ser_schema(partial(_write_open, shape.model), info_arg=True)
            return core.chain_schema([handler.generate_schema(shape.model)], serialization=written)
        case shapes.Record():
            return handler.generate_schema(shape.model)
        case shapes.Anything():
            return core.with_info_after_validator_function(_free_form, core.any_schema())
        case _:
            assert_never(shape)


def _text(shape: shapes.Text) -> CoreSchema:
    pattern = shapes.URI_PATTERN if shape.is_uri else shape.pattern and for_rust(shape.pattern)
    text = core.str_schema(
        strict=True, min_length=shape.min_length or None, max_length=shape.max_length, pattern=pattern
    )
    if shape.is_uri and shape.pattern is not None:
        return core.chain_schema([core.str_schema(strict=True, pattern=for_rust(shape.pattern)), text])
    return _only(shape.constant, text)


def _only(constant: object, schema: CoreSchema) -> CoreSchema:
    if constant is None:
        return schema
    return core.chain_schema([schema, core.literal_schema([constant])], serialization=cast(core.SerSchema, schema))


def _unique(items: tuple[object, ...]) -> tuple[object, ...]:
    if first_repeat(items) is not None:
        raise ValueError("an item is repeated")
    return items


def _integer(shape: shapes.Integer) -> CoreSchema:
    exact = core.int_schema(strict=True, ge=shape.minimum, le=shape.maximum)
    if not shape.whole_floats:
        return exact
    whole = core.no_info_after_validator_function(_whole, core.float_schema(strict=True))
    either = core.union_schema([exact, core.chain_schema([whole, exact])], mode="left_to_right")
    return core.json_or_python_schema(either, exact, serialization=core.simple_ser_schema("int"))


def _choice(enum: type[StrEnum]) -> CoreSchema:
    member = core.enum_schema(enum, list(enum), sub_type="str")
    return core.json_or_python_schema(member, core.no_info_before_validator_function(partial(_own, enum), member))


def _written_by(write: Callable[..., JsonValue]) -> core.SerSchema:
    return core.plain_serializer_function_ser_schema(write, when_used="json-unless-none")


def _write_open(
    declared: type[BaseModel], value: BaseModel, handler: SerializerFunctionWrapHandler, info: SerializationInfo
) -> object:
    """A subclass has fields that the declared class would not write. They get their wire names, to be read back."""
    if info.mode_is_json():
        return open_properties(value)
    written = handler(value)
    if type(value) is not declared and isinstance(value, declared):
        known = shapes.properties_of(declared)
        written |= {key: inner for key, inner in open_properties(value).items() if key not in known}
    return written


def _absent_if_empty(value: object) -> object:
    return None if isinstance(value, list | tuple) and not value else value


def _whole(number: float) -> int:
    if not number.is_integer():
        raise ValueError("not an integer")
    return int(number)


def _on_step(shape: shapes.Number, number: float) -> float:
    if not shape.is_on_step(number):
        raise ValueError(f"not a multiple of {shape.step}")
    return number


def _own(enum: type[StrEnum], value: object) -> object:
    """Let a member or its plain text through, but not another enum's member that is spelt the same."""
    if type(value) is not enum and type(value) is not str:
        raise ValueError(f"expected a {enum.__name__}, got a {type(value).__name__}")
    return value


def _aware(value: object) -> datetime:
    if type(value) is datetime and value.tzinfo is UTC:
        return value
    if isinstance(value, str):
        return timestamps.read_exact(value)
    if not isinstance(value, datetime) or value.utcoffset() is None:
        raise ValueError("expected a datetime with a time zone, such as datetime.now(UTC)")
    return value


def _free_form(value: object, info: ValidationInfo) -> JsonValue:
    return to_plain(value, nesting_of(info.context))


class Nesting(int):
    """The validation context of a message that comes from the wire: how deep a free-form value may go."""


def nesting_of(context: object) -> int:
    return context if isinstance(context, Nesting) else MAX_NESTING


def open_properties(model: BaseModel) -> dict[str, JsonValue]:
    """An open object as JSON: its own fields without the absent ones, and all else value for value."""
    return cast("dict[str, JsonValue]", to_plain(model, 2 * MAX_NESTING))


# Any: a core schema, of which there are fifty kinds
def json_schema_of(shape: shapes.Shape, schema: Any, handler: GetJsonSchemaHandler) -> JsonSchemaValue:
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
            keywords = {"type": "array", "items": json_schema_of(shape.item, schema, handler)}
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


T = TypeVar("T")
_SchemaNode: TypeAlias = dict[str, Any]  # Any: a core schema, of which there are fifty kinds


class _ByModel(dict[type[BaseModel], T], Generic[T]):
    def __init__(self, build: Callable[[CoreSchema], T]) -> None:
        self._build = build

    def __missing__(self, model: type[BaseModel]) -> T:
        model.model_rebuild()
        return self.setdefault(model, self._build(model.__pydantic_core_schema__))


def _validator(schema: CoreSchema) -> SchemaValidator:
    _check_use_prebuilt()
    schema = _changed(schema, _for_reading)
    if _drops_python_names():  # it does not when it reads Python objects
        schema = core.no_info_before_validator_function(lambda parsed: parsed, _changed(schema, _from_text_if_strict))
    return SchemaValidator(schema, core.CoreConfig(hide_input_in_errors=True), _use_prebuilt=False)


def _serializer(schema: CoreSchema) -> SchemaSerializer:
    return SchemaSerializer(_changed(schema, _for_writing), _use_prebuilt=False)


def _for_reading(node: _SchemaNode) -> _SchemaNode:
    if node.get("type") == "json-or-python" and "ref" not in node:
        inner: _SchemaNode = node["json_schema"]
        return inner["schema"] if OPTIONAL in node.get("metadata", ()) else inner
    return node


def _for_writing(node: _SchemaNode) -> _SchemaNode:
    if node.get("type") == "enum" and "ref" not in node:  # ours, a StrEnum: Pydantic would call Python for its value
        return {"type": "str"}
    is_custom = node.get("type") == "model" and "function" in node.get("serialization", ())
    if is_custom and node["serialization"]["function"] is getattr(node["cls"], "_write_json", None):
        del node["serialization"]
    return node


def _from_text_if_strict(node: _SchemaNode) -> _SchemaNode:
    """A vendor's model reads a string as a date or an enum only from JSON."""
    if node.get("type") == "model" and node.get("config", {}).get("strict"):
        node["schema"] = core.no_info_before_validator_function(to_json, core.json_schema(node["schema"]))
    return node


def _changed(schema: CoreSchema, change: Callable[[_SchemaNode], _SchemaNode]) -> CoreSchema:
    def copied(part: object) -> object:
        if type(part) is dict:
            return change({key: copied(inner) for key, inner in part.items()})
        return list(map(copied, part)) if type(part) is list else part

    return cast(CoreSchema, copied(schema))


@cache
def _check_use_prebuilt() -> None:
    """Raise if pydantic-core's private `_use_prebuilt` has no effect: it would use Pydantic's own validator instead."""

    class Probe(BaseModel):
        count: int | None

    schema = _changed(
        Probe.__pydantic_core_schema__, lambda node: node["schema"] if node.get("type") == "nullable" else node
    )
    with suppress(TypeError):  # the argument is gone
        if not SchemaValidator(schema, _use_prebuilt=False).isinstance_python({"count": None}):
            return
    raise RuntimeError(f"ocppj cannot validate strictly with pydantic {VERSION}: install a version that ocppj declares")


@cache
def _drops_python_names() -> bool:
    """Whether a key that is a field's Python name is ignored in JSON, as from Pydantic 2.13.0 to 2.14.1."""
    field = core.model_field(core.with_default_schema(core.int_schema(), default=0), validation_alias="aB")
    probe = SchemaValidator(core.model_fields_schema({"a_b": field}, extra_behavior="allow"))
    return not probe.validate_json('{"a_b": 1}', by_name=False)[1]


VALIDATORS = _ByModel(_validator)
SERIALIZERS = _ByModel(_serializer)
