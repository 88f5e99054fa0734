"""Reading one string, number, boolean, enum value or date-time, and mending it where a tolerance could."""

import math
import re
from collections.abc import Iterable
from datetime import datetime, tzinfo
from decimal import ROUND_HALF_UP, Decimal
from enum import StrEnum
from typing import NamedTuple

from pydantic import JsonValue

from ocppj.model import shapes, timestamps
from ocppj.model.errors import Rule, quote
from ocppj.model.reader.scalars import unknown_member
from ocppj.model.tolerance import Tolerance
from ocppj.model.values import WrittenFloat, compact, is_unicode, to_plain, type_name

_NUMERIC = re.compile(r" *[+-]?(\d{1,300}(\.\d{0,300})?|\.\d{1,300})([eE][+-]?\d{1,3})? *", re.ASCII)


class Flaw(NamedTuple):
    rule: Rule
    cause: str
    mended_by: Tolerance | None = None


class Scalars:
    """Reads scalars as leniently as `Tolerance.ALL` would, and lists in `flaws` what was wrong.

    A result means nothing if the last flaw has no tolerance that mends it.
    """

    def __init__(self, zone: tzinfo, nesting: int) -> None:
        self.flaws: list[Flaw] = []
        self._zone = zone
        self._nesting = nesting

    def read(self, value: JsonValue, shape: shapes.Shape) -> object:
        match shape:
            case shapes.Text():
                return self.text(value, shape)
            case shapes.Choice():
                return self.choice(value, shape.enum)
            case shapes.Timestamp():
                return self.timestamp(value)
            case shapes.Boolean():
                return self.boolean(value, shape)
            case shapes.Integer():
                return self.integer(value, shape)
            case shapes.Number():
                return self.number(value, shape)
            case shapes.Anything():
                return self.free_form(value)
        self._wrong_type("an object" if isinstance(shape, shapes.Record) else "a list", value, mendable=False)
        return None

    def text(self, value: JsonValue, shape: shapes.Text) -> str | None:
        text = self._string(value)
        if text is None:
            return None
        if shape.max_length is not None and len(text) > shape.max_length:
            self._flaw(f"{len(text)} characters, at most {shape.max_length} allowed", Tolerance.LONG_STRINGS)
        if fault := shape.fault_in(text):
            self._flaw(fault)
        return text

    def choice(self, value: JsonValue, enum: type[StrEnum]) -> StrEnum | None:
        text = self._string(value)
        if text is None:
            return None
        try:
            return enum(text)
        except ValueError:
            spelling = only_match(text, enum)
        if spelling is not None:
            self._flaw(f"{quote(text)} is spelt '{spelling}'", Tolerance.LETTER_CASE)
            return enum(spelling)
        self._flaw(f"{quote(text)} is not a {enum.__name__}", Tolerance.UNKNOWN_ENUMS)
        return unknown_member(enum, text)

    def timestamp(self, value: JsonValue) -> datetime | None:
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
        decimal = self._decimal("a number", value)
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

    def free_form(self, value: JsonValue) -> JsonValue:
        try:
            return to_plain(value, self._nesting)
        except ValueError as error:
            self._flaw(str(error))
            return None

    def _string(self, value: JsonValue) -> str | None:
        if not isinstance(value, str):
            self._wrong_type("a string", value, mendable=value is not None)
            if self.free_form(value) is None:
                return None
            return compact(value)
        if not is_unicode(value):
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
        cause = f"expected {expected}, got {type_name(value)}"
        self.flaws.append(Flaw(Rule.TYPE, cause, Tolerance.SCALAR_TYPES if mendable else None))


def only_match(text: str, spellings: Iterable[str]) -> str | None:
    """The one spelling that differs from `text` only in case and padding, if there is exactly one."""
    wanted = text.strip().lower()
    matches = [spelling for spelling in spellings if spelling.lower() == wanted]
    return matches[0] if len(matches) == 1 else None
