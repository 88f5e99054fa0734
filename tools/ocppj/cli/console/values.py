"""Reading a typed value by the type of its field, so that `idTag=0042` is text and `connectorId=1` is a number."""

import json
import re
from datetime import UTC, datetime, timedelta

from pydantic import JsonValue

from ocppj.cli.console.paths import spelt
from ocppj.cli.console.words import CommandError, Word
from ocppj.model import kinds, shapes, timestamps
from ocppj.model.errors import did_you_mean
from ocppj.model.values import why_not_json

_FROM_NOW = re.compile(r"now(?:([+-][0-9]{1,5})([smhd]))?", re.IGNORECASE)
_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86400}


def read_value(shape: shapes.Shape, word: Word) -> JsonValue:
    """Limits, such as a length, are left to the message's own validation."""
    match shape:
        case shapes.Array() | shapes.Record() | shapes.Anything() if word.is_json:
            return read_json(word.text)
        case shapes.Anything():
            try:
                return word.text if word.is_quoted else read_json(word.text)
            except CommandError:
                return word.text
        case shapes.Array() if word.is_quoted:
            return [_scalar(shape.item, word.text)]
        case shapes.Array():
            return [_scalar(shape.item, text) for text in word.text.split(",")] if word.text else []
    return _scalar(shape, word.text)


def read_json(text: str) -> JsonValue:
    try:
        value: JsonValue = json.loads(text, object_pairs_hook=_without_repeats)
    except (ValueError, RecursionError) as error:
        raise CommandError(why_not_json(error)) from None
    return value


def _without_repeats(pairs: list[tuple[str, JsonValue]]) -> dict[str, JsonValue]:
    if len(found := dict(pairs)) < len(pairs):
        raise CommandError("the JSON gives a property twice")
    return found


def _scalar(shape: shapes.Shape, text: str) -> JsonValue:
    match shape:
        case shapes.Integer():
            return _parsed(kinds.INTEGER, text)
        case shapes.Number():
            number = _parsed(kinds.DECIMAL, text)
            return int(number) if number == int(number) and abs(number) < 2**53 else float(number)
        case shapes.Boolean():
            return _parsed(kinds.BOOLEAN, text)
        case shapes.Choice():
            options = [member.value for member in shape.enum]
            if (option := spelt(text, options)) is None:
                raise CommandError(f"expected one of {', '.join(options)}{did_you_mean(text, options)}")
            return option
        case shapes.Timestamp():
            return timestamps.write(_moment(text))
        case shapes.Record() | shapes.Array():
            raise CommandError("expected JSON, or a dot and the name of one of its fields")
    return text


def _parsed(kind: kinds.Kind[kinds.Read, kinds.Written], text: str) -> kinds.Read:
    try:
        return kind.parse(text)
    except ValueError:
        raise CommandError(f"expected {kind.name}") from None


def _moment(text: str) -> datetime:
    if relative := _FROM_NOW.fullmatch(text):
        seconds = int(relative[1]) * _SECONDS[relative[2].lower()] if relative[1] else 0
        return datetime.now(UTC).replace(microsecond=0) + timedelta(seconds=seconds)
    try:
        return kinds.DATE_TIME.parse(text)
    except ValueError:
        raise CommandError(
            "expected a date-time with a zone, such as 2030-01-31T12:00:00Z, or now, or now+15m"
        ) from None
