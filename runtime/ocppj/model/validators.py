"""Shapes as Pydantic core schemas: the fast path, and the checks made when a model is built in Python.

Pydantic's own schemas for these types are wrong for OCPP even in strict mode, so each field gets one from here.
"""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from enum import StrEnum
from functools import partial
from typing import assert_never, cast

from pydantic import (
    BaseModel,
    GetCoreSchemaHandler,
    GetJsonSchemaHandler,
    JsonValue,
    SerializationInfo,
    SerializerFunctionWrapHandler,
    ValidationInfo,
)
from pydantic.json_schema import JsonSchemaValue
from pydantic_core import CoreSchema
from pydantic_core import core_schema as core

from ocppj.model import json_schemas, patterns, shapes, timestamps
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
        return json_schemas.describe(shapes.property_of(self.model, self.name).shape, schema, handler)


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
        case shapes.Record() if shape.is_open:
            written = core.wrap_serializer_function_ser_schema(partial(_write_open, shape.model), info_arg=True)
            return core.chain_schema([handler.generate_schema(shape.model)], serialization=written)
        case shapes.Record():
            return handler.generate_schema(shape.model)
        case shapes.Anything():
            return core.with_info_after_validator_function(_free_form, core.any_schema())
        case _:
            assert_never(shape)


def _text(shape: shapes.Text) -> CoreSchema:
    pattern = shapes.URI_PATTERN if shape.is_uri else shape.pattern and patterns.for_rust(shape.pattern)
    text = core.str_schema(
        strict=True, min_length=shape.min_length or None, max_length=shape.max_length, pattern=pattern
    )
    if shape.is_uri and shape.pattern is not None:
        return core.chain_schema([core.str_schema(strict=True, pattern=patterns.for_rust(shape.pattern)), text])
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
    written = model.model_dump(by_alias=True, exclude_none=True)
    for name, field in type(model).model_fields.items():
        if getattr(model, name) is None and field.default is not None:  # here, None does not mean absent
            written[field.alias or name] = None
    return cast("dict[str, JsonValue]", to_plain(written | (model.model_extra or {})))
