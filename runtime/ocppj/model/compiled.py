"""Each model's validator and serializer for the wire, derived from Pydantic's own on first use.

Pydantic's own read the `null`s that they write, and call Python to leave them out by alias. The wire does neither.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any, Generic, TypeAlias, TypeVar, cast

from pydantic import VERSION, BaseModel
from pydantic_core import CoreSchema, SchemaSerializer, SchemaValidator, to_json
from pydantic_core import core_schema as core

from ocppj.model.validators import OPTIONAL

T = TypeVar("T")
Node: TypeAlias = dict[str, Any]  # Any: a core schema, of which there are fifty kinds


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


def _for_reading(node: Node) -> Node:
    if node.get("type") == "json-or-python" and "ref" not in node:
        inner: Node = node["json_schema"]
        return inner["schema"] if OPTIONAL in node.get("metadata", ()) else inner
    return node


def _for_writing(node: Node) -> Node:
    if node.get("type") == "enum" and "ref" not in node:  # ours, a StrEnum: Pydantic would call Python for its value
        return {"type": "str"}
    is_custom = node.get("type") == "model" and "function" in node.get("serialization", ())
    if is_custom and node["serialization"]["function"] is getattr(node["cls"], "_write_json", None):
        del node["serialization"]
    return node


def _from_text_if_strict(node: Node) -> Node:
    """A vendor's model reads a string as a date or an enum only from JSON."""
    if node.get("type") == "model" and node.get("config", {}).get("strict"):
        node["schema"] = core.no_info_before_validator_function(to_json, core.json_schema(node["schema"]))
    return node


def _changed(schema: CoreSchema, change: Callable[[Node], Node]) -> CoreSchema:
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
