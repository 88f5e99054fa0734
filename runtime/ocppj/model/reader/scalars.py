"""Reading one string, number, boolean, enum value or date-time, and mending it where a tolerance could."""

import math
import re
from collections.abc import Callable
from datetime import datetime, tzinfo
from decimal import ROUND_HALF_UP, Decimal
from enum import StrEnum
from functools import cache, lru_cache, partial
from typing import NamedTuple

from pydantic import JsonValue

from ocppj.model import shapes, timestamps
from ocppj.model.errors import Rule, quote
from ocppj.model.tolerance import Tolerance
from ocppj.model.values import WrittenFloat, compact, is_unicode, to_plain, type_name

_NUMERIC = re.compile(r" *[+-]?(\d{1,300}(\.\d{0,300})?|\.\d{1,300})([eE][+-]?\d{1,3})? *", re.ASCII)
SHORT = 64


class Flaw(NamedTuple):
    """One thing wrong with a value, before it is known to be a fault or a deviation."""

    rule: Rule
    cause: str
    mended_by: Tolerance | None = None


class Scalars:
    """A reader of scalars that is as lenient as `Tolerance.ALL`, and lists in `flaws` what was wrong.

    A result means nothing if the last flaw has no tolerance that mends it.
    """

    __slots__ = ("_nesting", "_zone", "flaws")

    def __init__(self, zone: tzinfo, nesting: int) -> None:
        self.flaws: list[Flaw] = []
        self._zone = zone
        self._nesting = nesting

    def read(self, value: JsonValue, shape: shapes.Shape) -> object:
        return _READERS[type(shape)](self, value, shape)

    def text(self, value: JsonValue, shape: shapes.Text) -> str | None:
        text = self._string(value)
        if text is None:
            return None
        if shape.max_length is not None and len(text) > shape.max_length:
            self._flaw(f"{len(text)} characters, at most {shape.max_length} allowed", Tolerance.LONG_STRINGS)
        if fault := shape.fault_in(text):
            self._flaw(fault)
        return text

    def choice(self, value: JsonValue, shape: shapes.Choice) -> StrEnum | None:
        text = self._string(value)
        if text is None:
            return None
        member, flaw = (remembered if len(text) <= SHORT else _member)(shape.enum, text)
        if flaw is not None:
            self.flaws.append(flaw)
        return unknown_member(shape.enum, text) if member is None else member

    def timestamp(self, value: JsonValue, _: shapes.Timestamp) -> datetime | None:
        if not isinstance(value, str):
            self._wrong_type("a string", value, mendable=False)
            return None
        try:
            return timestamps.read_exact(value)
        except ValueError:
            cause = f"{quote(value)} is not an RFC 3339 date-time with a zone"
        try:
            moment = timestamps.read_near(value, self._zone)
        except (ValueError, OverflowError):
            self._flaw(cause)
            return None
        self._flaw(cause, Tolerance.TIMESTAMPS)
        return moment

    def boolean(self, value: JsonValue, shape: shapes.Boolean) -> bool:
        spelling = value.strip().lower() if isinstance(value, str) else value
        is_readable, truth = spelling in ("true", "false", "0", "1", 0, 1), spelling in ("true", "1", 1)
        if not isinstance(value, bool):
            self._wrong_type("a boolean", value, mendable=is_readable)
        if is_readable and shape.constant not in (None, truth):
            self._flaw(f"must be {compact(shape.constant)}")
        return truth

    def integer(self, value: JsonValue, shape: shapes.Integer) -> int | None:
        if type(value) is int:
            self._in_range(value, shape)
            return value
        number = self._decimal("an integer", value)
        if number is None:
            return None
        rounded = int(number.to_integral_value(ROUND_HALF_UP))
        if isinstance(value, float) and value.is_integer():  # JSON Schema judges the float, not its digits
            rounded = int(value)
            if not shape.whole_floats:
                self._wrong_type("an integer", value, mendable=True)
        elif rounded != number:
            self.flaws.append(Flaw(Rule.TYPE, "expected an integer, got a fraction", Tolerance.PRECISION))
        self._in_range(rounded, shape)
        return rounded

    def number(self, value: JsonValue, shape: shapes.Number) -> float | None:
        decimal = value if type(value) is WrittenFloat else self._decimal("a number", value)
        if decimal is None:
            return None
        number = float(decimal)
        if not math.isfinite(number):
            self._flaw("not a finite number")
            return None
        if not shape.is_on_step(number):
            self._flaw(f"not a multiple of {shape.step}", Tolerance.PRECISION)
        self._in_range(number, shape)
        if shape.above is not None and number <= shape.above:
            self._flaw(f"not more than {shape.above:g}")
        elif shape.below is not None and number >= shape.below:
            self._flaw(f"not less than {shape.below:g}")
        return number

    def free_form(self, value: JsonValue, _: shapes.Anything | None = None) -> JsonValue:
        try:
            return to_plain(value, self._nesting)
        except ValueError as error:
            self._flaw(str(error))
            return None

    def _string(self, value: JsonValue) -> str | None:
        if not isinstance(value, str):
            self._wrong_type("a string", value, mendable=value is not None)
            if type(value) is int:
                return str(value)
            if type(value) is WrittenFloat and math.isfinite(value):
                return value.text
            if self.free_form(value) is None:
                return None
            return compact(value)
        if not (value.isascii() or is_unicode(value)):
            self._flaw("holds half of a surrogate pair")
            return None
        return value

    def _decimal(self, expected: str, value: JsonValue) -> Decimal | None:
        if isinstance(value, str) and _NUMERIC.fullmatch(value):
            self._wrong_type(expected, value, mendable=True)
            number, finite = Decimal(value), math.isfinite(float(value))
        elif isinstance(value, WrittenFloat):
            number, finite = Decimal(float.__repr__(value)), math.isfinite(value)
        elif type(value) is int:
            number, finite = Decimal(value), True
        else:
            self._wrong_type(expected, value, mendable=False)
            return None
        if not finite:
            self._flaw("not a finite number")
        return number if finite else None

    def _in_range(self, number: float, shape: shapes.Integer | shapes.Number) -> None:
        if shape.minimum is not None and number < shape.minimum:
            self._flaw(f"less than {shape.minimum:g}")
        elif shape.maximum is not None and number > shape.maximum:
            self._flaw(f"more than {shape.maximum:g}")

    def _flaw(self, cause: str, mended_by: Tolerance | None = None) -> None:
        self.flaws.append(Flaw(Rule.VALUE, cause, mended_by))

    def _wrong_type(self, expected: str, value: JsonValue, *, mendable: bool) -> None:
        self.flaws.append(_wrong_type(expected, type_name(value), mendable))

    def _not_an_object(self, value: JsonValue, _: shapes.Record) -> None:
        self._wrong_type("an object", value, mendable=False)


_READERS: dict[type, Callable[..., object]] = {
    shapes.Text: Scalars.text,
    shapes.Choice: Scalars.choice,
    shapes.Timestamp: Scalars.timestamp,
    shapes.Boolean: Scalars.boolean,
    shapes.Integer: Scalars.integer,
    shapes.Number: Scalars.number,
    shapes.Anything: Scalars.free_form,
    shapes.Record: Scalars._not_an_object,
}


@cache
def _wrong_type(expected: str, got: str, mendable: bool) -> Flaw:
    return Flaw(Rule.TYPE, f"expected {expected}, got {got}", Tolerance.SCALAR_TYPES if mendable else None)


def by_folded(spellings: tuple[str, ...]) -> dict[str, str]:
    """Each spelling by its lower case, unless another has the same."""
    folded = [spelling.lower() for spelling in spellings]
    return {lower: spelling for lower, spelling in zip(folded, spellings, strict=True) if folded.count(lower) == 1}


@cache
def _spellings(enum: type[StrEnum]) -> dict[str, str]:
    return by_folded(tuple(member.value for member in enum))


def _member(enum: type[StrEnum], text: str) -> tuple[StrEnum | None, Flaw | None]:
    if text in enum._value2member_map_:
        return enum(text), None
    if (spelling := _spellings(enum).get(text.strip().lower())) is not None:
        return enum(spelling), Flaw(Rule.VALUE, f"{quote(text)} is spelt '{spelling}'", Tolerance.LETTER_CASE)
    return None, Flaw(Rule.VALUE, f"{quote(text)} is not a {enum.__name__}", Tolerance.UNKNOWN_ENUMS)


remembered = lru_cache(1024)(_member)
"""A fleet has a few misspellings, and repeats them in every sample."""


def unknown_member(enum: type[StrEnum], text: str) -> StrEnum:
    """A value of the enum's type that is none of its members. The enum does not remember it."""
    member = str.__new__(enum, text)
    # An enum is pickled as a look-up, which would fail.
    member.__dict__ = {"_name_": "<unknown>", "_value_": text, "__reduce_ex__": partial(_reduce, enum, text)}
    return member


def _reduce(enum: type[StrEnum], text: str, _protocol: int) -> tuple[object, ...]:
    return unknown_member, (enum, text)
