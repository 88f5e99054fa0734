"""Plain JSON values: parsing them, checking free-form ones, and writing them back."""

import json
import math
from collections.abc import Iterable, Mapping
from datetime import datetime
from decimal import Decimal
from typing import NoReturn, Self

from pydantic import BaseModel, JsonValue
from pydantic_core import PydanticSerializationError, to_jsonable_python

from ocppj.model import timestamps

MAX_NESTING = 128
"""Levels inside one free-form value. With the schema's own levels, this stays under the 200 of Pydantic's parser."""


class WrittenFloat(float):
    """A JSON number with a fraction or an exponent, which remembers how it was written."""

    __slots__ = ("text",)
    text: str

    def __new__(cls, text: str) -> Self:
        number = float.__new__(cls, text)
        number.text = str(text)
        return number


def _refuse_constant(name: str) -> NoReturn:
    raise ValueError(f"{name} is not JSON")


STRICT = json.JSONDecoder(parse_float=WrittenFloat, parse_constant=_refuse_constant)
LENIENT = json.JSONDecoder(parse_float=WrittenFloat, parse_constant=_refuse_constant, strict=False)
"""Also reads raw control characters inside strings."""


def why_not_json(error: ValueError | RecursionError) -> str:
    """The parser's complaint in our words, without any of the text."""
    if isinstance(error, json.JSONDecodeError):
        return f"not JSON at character {error.pos + 1}"
    return "nested too deeply" if isinstance(error, RecursionError) else "not JSON: a number or byte is unreadable"


def is_unicode(text: str) -> bool:
    """False if the text holds half of a surrogate pair, which JSON can escape but UTF-8 cannot carry."""
    try:
        text.encode()
    except UnicodeEncodeError:
        return False
    return True


def to_plain(value: object, levels: int = MAX_NESTING) -> JsonValue:
    """A copy of `value` that holds JSON's types alone. Raises ValueError if JSON cannot carry it."""
    match value:
        case None | bool():
            return value
        case int():
            return int(value)
        case str():
            return _plain_text(value)
        case float() | Decimal():
            return _plain_number(value)
        case Mapping() | list() | tuple() if levels <= 0:
            raise ValueError("nested too deeply")
        case Mapping():
            return {_plain_text(key): to_plain(item, levels - 1) for key, item in value.items()}
        case list() | tuple():
            return [to_plain(item, levels - 1) for item in value]
        case datetime():
            return timestamps.write(value)
        case BaseModel() if hasattr(value, "__wire_properties__"):  # a `Model`, which this module cannot import
            return to_plain(value.__wire_properties__(), levels)
        case BaseModel():
            return to_plain(value.model_dump(by_alias=True, exclude_none=True), levels)
    try:
        return to_plain(to_jsonable_python(value), levels)
    except PydanticSerializationError:
        raise ValueError(f"a {type(value).__name__} cannot be written as JSON") from None


def _plain_text(text: object) -> str:
    if not isinstance(text, str):
        raise ValueError("the keys of a JSON object are strings")
    if not is_unicode(text):
        raise ValueError("holds half of a surrogate pair")
    return str.__str__(text)


def _plain_number(number: float | Decimal) -> float:
    if not math.isfinite(number):
        raise ValueError("not a finite number")
    return int(number) if isinstance(number, Decimal) and number == int(number) else float(number)


def first_repeat(items: Iterable[object]) -> int | None:
    """The index of the first item that would be written as an earlier one is. 1 equals 1.0, and not true."""
    seen = set[str]()  # of text, since a peer can choose numbers whose hashes collide
    for index, item in enumerate(items):
        seen.add(json.dumps(_without_whole_floats(to_plain(item, 2 * MAX_NESTING)), sort_keys=True))
        if len(seen) <= index:
            return index
    return None


def _without_whole_floats(value: JsonValue) -> JsonValue:
    match value:
        case float() if value.is_integer():
            return int(value)
        case dict():
            return {key: _without_whole_floats(item) for key, item in value.items()}
        case list():
            return list(map(_without_whole_floats, value))
    return value


def compact(value: JsonValue) -> str:
    """JSON with no spaces, and each number as it was written."""
    match value:
        case WrittenFloat():
            return value.text
        case dict():
            return "{" + ",".join(f"{compact(key)}:{compact(item)}" for key, item in value.items()) + "}"
        case list():
            return "[" + ",".join(map(compact, value)) + "]"
    return json.dumps(value, ensure_ascii=False)


_TYPE_NAMES: dict[type, str] = {
    type(None): "null",
    bool: "a boolean",
    int: "an integer",
    float: "a decimal number",
    WrittenFloat: "a decimal number",
    str: "a string",
    list: "a list",
    dict: "an object",
}


def type_name(value: JsonValue) -> str:
    return _TYPE_NAMES[type(value)]
