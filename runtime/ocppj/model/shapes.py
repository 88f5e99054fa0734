"""What each field must look like on the wire, worked out from its annotation.

Two readers use these shapes: `validators` compiles them for Pydantic, which accepts a valid message in one pass, and
`reader` walks them to explain or mend an invalid one.

JSON Schema's `pattern` is ECMA-262, and is translated here for the Rust engine inside Pydantic. That engine takes
linear time on any text, and so has no look-around and no back-references.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal
from enum import StrEnum
from functools import cache
from types import NoneType, UnionType
from typing import Annotated, Final, Literal, TypeAlias, Union, get_args, get_origin

from annotated_types import Ge, GroupedMetadata, Gt, Le, Lt, MaxLen, MinLen, MultipleOf
from pydantic import BaseModel, JsonValue
from pydantic.fields import FieldInfo
from pydantic_core import SchemaError, SchemaValidator, core_schema

_URI_MARK = "format: uri"
Uri: TypeAlias = Annotated[str, _URI_MARK]
"""A string that must be a URI. It is never normalised."""

_SAFE = r"(?:[A-Za-z0-9._~!$&'()*+,;=-]|%[0-9A-Fa-f]{2})"
_PATH = rf"(?:{_SAFE}|[:@/])*"
_AUTHORITY = rf"(?:(?:{_SAFE}|:)*@)?(?:\[[0-9A-Za-z:.]+\]|{_SAFE}*)(?::[0-9]*)?"
_TAIL = rf"(?:{_SAFE}|[:@/?])*"
URI_PATTERN = rf"^[A-Za-z][A-Za-z0-9+.-]*:(?://{_AUTHORITY}(?:/{_PATH})?|/?(?:(?:{_SAFE}|[:@]){_PATH})?)"
URI_PATTERN += rf"(?:\?{_TAIL})?(?:#{_TAIL})?$"
"""RFC 3986, appendix A."""


@dataclass(frozen=True, slots=True)
class MatchesPattern:
    """Field metadata for JSON Schema's `pattern`."""

    pattern: str


@dataclass(frozen=True, slots=True)
class UniqueItems:
    """Field metadata for JSON Schema's `uniqueItems`."""

    unique: bool = True


@dataclass(frozen=True, slots=True)
class Text:
    """The shape of a string."""

    max_length: int | None
    is_uri: bool
    min_length: int = 0
    pattern: str | None = None
    constant: str | None = None

    def fault_in(self, text: str) -> str | None:
        """Apart from its being too long, which a tolerance can cover."""
        if self.is_uri and not matcher(URI_PATTERN).isinstance_python(text):
            return "not a URI"
        if len(text) < self.min_length:
            return f"{len(text)} characters, at least {self.min_length} required"
        if self.pattern is not None and not matcher(self.pattern).isinstance_python(text):
            return f"does not match {self.pattern!r}"
        return None if self.constant in (None, text) else f"must be {self.constant!r}"


@dataclass(frozen=True, slots=True)
class Number:
    """The shape of a number, which is a float in Python."""

    minimum: float | None
    maximum: float | None
    step: float | None
    above: float | None = None
    below: float | None = None

    def is_on_step(self, number: float) -> bool:
        """`multipleOf` in decimal: 22000000.7 is a multiple of 0.1, although the binary floats say otherwise."""
        if self.step is None:
            return True
        steps = Decimal(repr(number)) / Decimal(repr(self.step))
        return steps == steps.to_integral_value()


@dataclass(frozen=True, slots=True)
class Integer:
    """The shape of an integer."""

    minimum: int | None
    maximum: int | None
    whole_floats: bool
    """Whether `1.0` is an integer: it is in JSON Schema draft 6, and is not in draft 4."""


@dataclass(frozen=True, slots=True)
class Choice:
    """The shape of a string that is one of an enum's values."""

    enum: type[StrEnum]


@dataclass(frozen=True, slots=True)
class Array:
    """The shape of a list."""

    item: "Shape"
    min_items: int
    max_items: int | None
    is_unique: bool = False


@dataclass(frozen=True, slots=True)
class Record:
    """The shape of an object."""

    model: type[BaseModel]

    @property
    def is_open(self) -> bool:
        return self.model.model_config.get("extra") == "allow"

    @property
    def has_free_form(self) -> bool:
        return any(isinstance(each.shape, Anything) for each in properties_of(self.model).values())


@dataclass(frozen=True, slots=True)
class Boolean:
    """The shape of true or false."""

    constant: bool | None = None


class Timestamp:
    """The shape of a date-time."""


class Anything:
    """The shape of a free-form value: any JSON."""


Shape: TypeAlias = Text | Number | Integer | Choice | Array | Record | Boolean | Timestamp | Anything


@dataclass(frozen=True, slots=True)
class Property:
    """One property of an object: its name, its shape and whether it is required."""

    name: str
    """The attribute's name in Python."""
    shape: Shape
    required: bool


@cache
def properties_of(model: type[BaseModel]) -> dict[str, Property]:
    """A model's properties, by wire name."""
    return {field.alias or name: property_of(model, name) for name, field in model.model_fields.items()}


def property_of(model: type[BaseModel], name: str) -> Property:
    field = model.model_fields[name]
    shape = _shape(field.annotation, field.metadata, getattr(model, "whole_floats", True))
    return Property(name, shape, field.is_required() or field.default is not None)  # a vendor's own id has a default


def _shape(annotation: object, metadata: Sequence[object], whole_floats: bool) -> Shape:
    origin, arguments = get_origin(annotation), get_args(annotation)
    if annotation is JsonValue:
        return Anything()
    if origin is Annotated:
        marks = [mark for each in arguments[1:] for mark in (each.metadata if isinstance(each, FieldInfo) else [each])]
        return _shape(arguments[0], [*metadata, *marks], whole_floats)
    if origin in (Union, UnionType) and len(arguments) == 2 and arguments[1] is NoneType:
        return _shape(arguments[0], metadata, whole_floats)

    limits = {
        name: getattr(mark, name)
        for entry in metadata
        for mark in (entry if isinstance(entry, GroupedMetadata) else [entry])
        if isinstance(mark, Ge | Gt | Le | Lt | MaxLen | MinLen | MultipleOf | MatchesPattern | UniqueItems)
        for name in mark.__slots__
    }
    if origin is Sequence:
        item = _shape(arguments[0], (), whole_floats)
        return Array(item, limits.get("min_length", 0), limits.get("max_length"), "unique" in limits)
    if origin is Literal and len(arguments) == 1:
        return _constant(arguments[0], whole_floats)
    if annotation is str:
        return Text(limits.get("max_length"), _URI_MARK in metadata, limits.get("min_length", 0), limits.get("pattern"))
    if annotation is int:
        return Integer(limits.get("ge"), limits.get("le"), whole_floats)
    if annotation is float:
        return Number(*(limits.get(name) for name in ("ge", "le", "multiple_of", "gt", "lt")))
    if annotation is bool:
        return Boolean()
    if annotation is datetime:
        return Timestamp()
    if isinstance(annotation, type) and issubclass(annotation, StrEnum):
        return Choice(annotation)
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return Record(annotation)
    raise TypeError(f"{annotation} is not a type that an OCPP schema can declare")


def _constant(value: str | int, whole_floats: bool) -> Shape:
    if isinstance(value, str):
        return Text(None, False, constant=value)
    return Boolean(value) if isinstance(value, bool) else Integer(value, value, whole_floats)


_SPACE: Final = r"\t-\r \u00a0\u1680\u2000-\u200a\u2028\u2029\u202f\u205f\u3000\ufeff"
_SETS: Final = {"d": "0-9", "w": "0-9A-Za-z_", "s": _SPACE}
"""Rust's own would take any script's digits and letters."""
_ESCAPES: Final = {
    **{name: f"[{members}]" for name, members in _SETS.items()},
    **{name.upper(): f"[^{members}]" for name, members in _SETS.items()},
    "0": r"\x00",
}
_ESCAPE: Final = r"\\(?:[pPu]\{[^}]*\}|c[A-Za-z]|.)"
_TOKEN: Final = re.compile(rf"{_ESCAPE}|\[\^?(?:{_ESCAPE}|[^]\\])*\]|\{{\d+(?:,\d*)?\}}|[.{{}}]", re.DOTALL)
_IN_CLASS: Final = re.compile(rf"{_ESCAPE}|[\[&~]|--", re.DOTALL)
_PLAIN: Final = {".": r"[^\n\r\u2028\u2029]", "{": r"\{", "}": r"\}", "[]": r"[^\s\S]", "[^]": r"[\s\S]"}


def for_rust(pattern: str) -> str:
    return _TOKEN.sub(lambda match: _token(match[0]), pattern)


@cache
def matcher(pattern: str) -> SchemaValidator:
    """Its `isinstance_python` says whether a text matches. Raises ValueError if the pattern cannot be used."""
    try:
        return SchemaValidator(core_schema.str_schema(pattern=for_rust(pattern), regex_engine="rust-regex"))
    except SchemaError as error:
        raise ValueError(str(error).rpartition("\n")[2].strip().removeprefix("error: ")) from None


def _token(text: str) -> str:
    if text in _PLAIN:
        return _PLAIN[text]
    if text in (r"\b", r"\B"):
        return f"(?-u:{text})"
    if text.startswith("["):
        return "[" + _IN_CLASS.sub(lambda match: _member(match[0]), text[1:])
    return _escape(text) if text.startswith("\\") else text


def _member(text: str) -> str:
    """Inside a class, Rust gives `[`, `&&`, `~~` and `--` meanings of its own."""
    if text == "--":
        raise ValueError("write a hyphen at the end of a range as \\x2d")
    return r"\x08" if text == r"\b" else _escape(text) if text.startswith("\\") else f"\\{text}"


def _escape(text: str) -> str:
    letter = text[1]
    if letter == "c" and len(text) == 3:
        return f"\\x{ord(text[2]) % 32:02x}"
    if letter in _ESCAPES:
        return _ESCAPES[letter]
    return text if letter.isascii() and letter.isalnum() else f"\\x{{{ord(letter):x}}}"
