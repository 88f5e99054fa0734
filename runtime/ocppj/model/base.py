"""The bases of every generated model."""

import json
from collections.abc import Iterator, Mapping, Sequence
from copy import deepcopy
from datetime import UTC, tzinfo
from typing import Any, ClassVar, Literal, Self, TypeVar, get_args, get_origin

from pydantic import (
    BaseModel,
    ConfigDict,
    GetJsonSchemaHandler,
    SerializationInfo,
    SerializerFunctionWrapHandler,
    ValidationError,
    model_serializer,
)
from pydantic.json_schema import JsonSchemaValue
from pydantic_core import CoreSchema, PydanticSerializationError

from ocppj.model.errors import Fault, InvalidPayload, Rule
from ocppj.model.reader import faults_of, json_of, parse, read
from ocppj.model.secrets import HIDDEN, is_secret, redact
from ocppj.model.tolerance import DataOptions, Deviation, Tolerance
from ocppj.model.validators import (
    SERIALIZERS,
    VALIDATORS,
    Nesting,
    WireField,
    allow_wire_names,
    nesting_of,
    open_properties,
    settle_nulls,
)
from ocppj.model.values import MAX_NESTING, compact, to_plain

M = TypeVar("M", bound="Model")

ANY_DEPTH = Nesting(MAX_NESTING)


class Model(BaseModel, frozen=True):
    """A message, or a part of one: validated, immutable and closed to unknown properties.

    Its constructor takes each field by its Python name, and raises Pydantic's `ValidationError` for a wrong value.
    An absent field is None, even if the schema has a default. A `datetime` is written with three decimals at most, and
    a leap second is read as the instant before it. If an object has a key twice, the last value counts.

    `to_json` and `to_dict` write the wire form. Pydantic's own methods differ:

    - `model_dump_json` writes the wire form only with `by_alias=True`. `model_json_schema` describes that form.
    - `model_validate` also takes Python names, and reads `null` as absent, even in a DataTransfer's `data`.
    - `model_copy(update=...)` does not validate the new values.
    - A field of your own that may hold several messages needs a union of their classes. One of the type `Model` is
      written only as JSON by alias, and cannot be read back.
    """

    __slots__ = ("__data_options__", "__deviations__")

    model_config = ConfigDict(
        extra="forbid",
        validate_by_name=True,
        defer_build=True,  # an application uses few of a version's models
        hide_input_in_errors=True,  # the input may be a password
    )

    whole_floats: ClassVar[bool] = True
    """Whether `1.0` on the wire is an integer."""

    @classmethod
    def __pydantic_init_subclass__(cls, **options: object) -> None:
        if cls._follows_schema():
            for name, field in cls.model_fields.items():
                field.metadata = [mark for mark in field.metadata if not isinstance(mark, WireField)]
                field.metadata.append(WireField(cls, name))
        if cls.__pydantic_complete__:  # a subclass of a generated model, built before this hook
            cls.model_rebuild(force=True)
        elif cls.model_fields:  # the setting has done its work, and FastAPI warns about a body that has it
            cls.model_config["defer_build"] = False

    @classmethod
    def __get_pydantic_json_schema__(cls, schema: CoreSchema, handler: GetJsonSchemaHandler, /) -> JsonSchemaValue:
        described = handler(schema)
        if cls is Model:  # it stands for any message
            handler.resolve_ref_schema(described)["additionalProperties"] = True
        if cls._follows_schema():
            settle_nulls(cls, described, handler)
        if cls.model_config.get("extra") == "allow":
            allow_wire_names(cls, described, handler)
        return described

    @classmethod
    def _follows_schema(cls) -> bool:
        """Whether the fields come from an OCPP schema, and not from a vendor."""
        return True

    @classmethod
    def from_json(cls, text: str | bytes, *, tolerance: Tolerance = Tolerance.NONE, time_zone: tzinfo = UTC) -> Self:
        """Read a payload from JSON.

        Args:
            text: The payload alone, without the frame around it.
            tolerance: The kinds of deviation to accept. Each use is listed in `deviations`.
            time_zone: The zone of a date-time that states none, under `Tolerance.TIMESTAMPS`.

        Returns:
            The message.

        Raises:
            InvalidPayload: The payload breaks its schema. The error names each path and cause.
        """
        return read_message(cls, text, tolerance, time_zone, ANY_DEPTH)

    def to_json(self) -> str:
        """Write the payload as it goes on the wire.

        Returns:
            Compact JSON, with wire names and without the fields that are absent.

        Raises:
            InvalidPayload: A free-form value is one that JSON cannot carry.
        """
        try:
            return SERIALIZERS[type(self)].to_json(self, by_alias=True, exclude_none=True).decode()
        except PydanticSerializationError:
            cause = f"this {type(self).__name__} holds a value that JSON cannot carry"
            raise InvalidPayload([Fault("", cause, Rule.VALUE)]) from None

    @classmethod
    def from_dict(
        cls, data: Mapping[str, object], *, tolerance: Tolerance = Tolerance.NONE, time_zone: tzinfo = UTC
    ) -> Self:
        """Read a payload that is already parsed, as `from_json` reads its text.

        Args:
            data: The payload, with wire names. It may hold only what `json.loads` gives.
            tolerance: The kinds of deviation to accept. Each use is listed in `deviations`.
            time_zone: The zone of a date-time that states none, under `Tolerance.TIMESTAMPS`.

        Returns:
            The message.

        Raises:
            InvalidPayload: The payload breaks its schema. The error names each path and cause.
        """
        return cls.from_json(json_of(data), tolerance=tolerance, time_zone=time_zone)

    def to_dict(self) -> dict[str, Any]:  # Any: as from `json.loads`, so that callers need no casts
        """Write the payload as `to_json` does, in plain dicts, lists, strings and numbers.

        Returns:
            A new dict, with wire names.

        Raises:
            InvalidPayload: A free-form value is one that JSON cannot carry.
        """
        data: dict[str, Any] = json.loads(self.to_json())
        return data

    @property
    def deviations(self) -> tuple[Deviation, ...]:
        """The deviations that a tolerance let through when this message was read. Copies and pickles keep them."""
        try:
            found: tuple[Deviation, ...] = object.__getattribute__(self, "__deviations__")
        except AttributeError:
            return ()
        return found

    @model_serializer(mode="wrap", when_used="json")
    def _write_json(self, handler: SerializerFunctionWrapHandler, info: SerializationInfo):  # type: ignore[no-untyped-def]
        """By alias, Pydantic's JSON is the wire form. A return type here would become the model's JSON schema."""
        written = handler(self)
        if info.by_alias or (info.by_alias is None and self.model_config.get("serialize_by_alias")):
            is_whole = info.include is None and not (info.exclude or info.exclude_unset or info.exclude_defaults)
            if is_whole and not written:  # Pydantic writes the declared class's fields, and `Model` itself has none
                return self.to_dict()
            for name, field in type(self).model_fields.items():
                if field.default is None and vars(self).get(name) is None and not self._is_null(name):
                    written.pop(field.serialization_alias or name, None)
        return written

    def _is_null(self, name: str) -> bool:
        """Whether a field that is None is there as `null`, and not absent."""
        return False

    def __wire_properties__(self) -> dict[str, object]:
        """By wire name. Pydantic could only drop every None inside, or none, and a free-form `null` must stay."""
        fields, values = type(self).model_fields, vars(self)
        if self._follows_schema():
            present = [name for name in fields if values[name] is not None or self._is_null(name)]
            written = {fields[name].alias or name: values[name] for name in present}
        else:
            written = self.model_dump(by_alias=True, exclude_none=True)
            nulls = [name for name, field in fields.items() if values[name] is None and field.default is not None]
            written |= {fields[name].alias or name: None for name in nulls}  # here, None does not mean absent
        return written | (self.model_extra or {})

    def __copy__(self) -> Self:
        return with_data_options(with_deviations(super().__copy__(), self.deviations), data_options_of(self))

    def __deepcopy__(self, memo: dict[int, Any] | None = None) -> Self:  # Any: as in Pydantic
        return with_deviations(super().__deepcopy__(memo), deepcopy(self.deviations, memo))

    def __getstate__(self) -> dict[str, object]:
        return super().__getstate__() | ({"deviations": self.deviations} if self.deviations else {})

    def __setstate__(self, state: dict[str, Any]) -> None:  # Any: as in Pydantic
        super().__setstate__(state)
        with_deviations(self, state.get("deviations", ()))

    def __repr_args__(self) -> Iterator[tuple[str | None, object]]:
        """The fields that are present, with passwords and keys hidden."""
        present = [(name, field.alias or name, getattr(self, name)) for name, field in type(self).model_fields.items()]
        present = [entry for entry in present if entry[2] is not None]
        present += [(key, key, value) for key, value in (self.model_extra or {}).items()]
        siblings = {wire_name.lower(): value for _, wire_name, value in present}
        for name, wire_name, value in present:
            yield (
                name if name.isidentifier() else repr(name),
                HIDDEN if is_secret(wire_name, siblings) else redact(value),
            )


class DataCarrier(Model, frozen=True):
    """A message whose `data` is any JSON value. A `null` that was read there is written back."""

    def _is_null(self, name: str) -> bool:
        return name == "data" and name in self.model_fields_set

    def model_post_init(self, context: object, /) -> None:
        is_optional = not type(self).model_fields["data"].is_required()
        if is_optional and not isinstance(context, Nesting) and self.__dict__["data"] is None:
            self.model_fields_set.discard("data")  # in Python, None means absent

    def to_json(self) -> str:
        text = super().to_json()
        if self.__dict__["data"] is None and "data" in self.model_fields_set:
            return text[:-1] + ',"data":null}' if text != "{}" else '{"data":null}'
        return text


def read_message(model: type[M], text: str | bytes, tolerance: Tolerance, zone: tzinfo, nesting: Nesting) -> M:
    """A valid payload is read in one pass, whatever the tolerance. Only a refused one is walked."""
    try:
        message: M = VALIDATORS[model].validate_json(text, by_name=False, context=nesting)
    except ValidationError:
        pass
    else:
        return message
    return read_refused(model, text, tolerance, zone, nesting)


def read_refused(model: type[M], text: str | bytes, tolerance: Tolerance, zone: tzinfo, nesting: Nesting) -> M:
    """Mend a payload that the model's validator is not expected to accept, or say why it cannot be."""
    if model._follows_schema():
        message, deviations = read(model, parse(text), tolerance, zone, nesting)
        if deviations:
            return with_deviations(message, deviations)
    try:  # it is valid after all, or only Pydantic knows what is wrong
        message = VALIDATORS[model].validate_json(text, by_name=False, context=nesting)
    except ValidationError as refusal:
        raise InvalidPayload(faults_of(refusal)) from None
    return message


def with_deviations(message: M, deviations: Sequence[Deviation]) -> M:
    object.__setattr__(message, "__deviations__", tuple(deviations))
    return message


def data_options_of(transfer: Model) -> DataOptions | None:
    return getattr(transfer, "__data_options__", None)


def with_data_options(transfer: M, options: DataOptions | None) -> M:
    object.__setattr__(transfer, "__data_options__", options)
    return transfer


E = TypeVar("E", bound="Extension")


class Extension(Model, frozen=True):
    """An open object, such as `customData`. Unknown properties are in `model_extra`, and are written back whole."""

    model_config = ConfigDict(extra="allow", allow_inf_nan=False)

    @classmethod
    def _follows_schema(cls) -> bool:
        is_subclass = any(getattr(base, "model_fields", None) for base in cls.__bases__)  # of CustomData
        return not is_subclass or "__from_schema__" in vars(cls)  # which the generator sets, and a person does not

    @classmethod
    def __pydantic_init_subclass__(cls, **options: object) -> None:
        if not cls._follows_schema():
            cls.model_config["strict"] = True
        super().__pydantic_init_subclass__()

    def model_post_init(self, context: object, /) -> None:
        super().model_post_init(context)  # it may be a `DataCarrier` too
        extra = self.model_extra or {}
        for key, value in extra.items():
            extra[key] = to_plain(value, nesting_of(context))

    def parse(self, kind: type[E]) -> E | None:
        """Read this `customData` as a vendor's own class.

        Args:
            kind: A subclass of `CustomData`, whose `vendor_id` says which vendor it is for.

        Returns:
            The data as that class, or None if it is another vendor's.

        Raises:
            InvalidPayload: The vendor is right and the data does not fit.
        """
        vendor = kind.model_fields["vendor_id"]
        if get_origin(vendor.annotation) is Literal:
            vendors = get_args(vendor.annotation)
        else:
            vendors = () if vendor.is_required() else (vendor.default,)
        if vendors and self.__dict__["vendor_id"] not in vendors:
            return None
        return kind.from_json(self.to_json())

    def to_json(self) -> str:
        """Write the object as it goes on the wire.

        Returns:
            Compact JSON, with the unknown properties as they came.

        Raises:
            InvalidPayload: A value is one that JSON cannot carry.
        """
        try:
            return compact(open_properties(self))
        except ValueError as error:
            raise InvalidPayload([Fault("", str(error), Rule.VALUE)]) from None
