"""From a typed line to a valid request: its words, their dotted paths, and their values."""

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any

from pydantic import BaseModel, JsonValue

from ocppj.model import kinds, shapes, timestamps
from ocppj.model.base import Model
from ocppj.model.errors import InvalidCommand, InvalidPayload, Rule, did_you_mean, quote
from ocppj.model.values import why_not_json
from ocppj.model.version import Action, FromCsms, Version

_START = re.compile(r"\S")
_NAME = re.compile(r"""([^\s="'{\[][^\s="'{]*)=""")
_BARE = re.compile(r"\S*")
_STRING = r'"(?:[^"\\]|\\.)*+"'
_QUOTED = re.compile(rf"{_STRING}|'[^']*'")
_JSON_PART = re.compile(rf'{_STRING}|["{{}}\[\]]')


class CommandError(Exception):
    """The error for a line that cannot be carried out. It says why, and repeats no value that may be a secret."""


@dataclass(frozen=True, slots=True)
class Word:
    """One word of a line, such as `field=value`. A value may be quoted, or be JSON with spaces in it."""

    start: int
    end: int
    name: str | None
    """What stands before `=`."""
    text: str
    """Without its quotes."""
    is_quoted: bool = False
    flaw: str | None = None

    @property
    def is_json(self) -> bool:
        return not self.is_quoted and self.text.startswith(("{", "["))


def split(line: str) -> list[Word]:
    """Never fails, since completion reads unfinished lines. The first word is an identity, which may hold `=`."""
    words: list[Word] = []
    while found := _START.search(line, words[-1].end if words else 0):
        start = found.start()
        named = _NAME.match(line, start) if words else None
        words.append(_word(line, start, named[1] if named else None, named.end() if named else start))
    return words


def _word(line: str, start: int, name: str | None, at: int) -> Word:
    if line.startswith(("'", '"'), at):
        quoted = _QUOTED.match(line, at)
        if quoted is None:
            return Word(start, len(line), name, line[at + 1 :], True, "a quote is not closed")
        end = _end_of_bare(line, quoted.end())
        flaw = None if end == quoted.end() else "a space must follow a closing quote"
        try:
            text = quoted[0][1:-1] if line[at] == "'" else json.loads(quoted[0], strict=False)
        except ValueError:
            text, flaw = "", "a backslash in double quotes starts an escape, as in JSON; use single quotes"
        return Word(start, end, name, text, True, flaw)
    closed = _end_of_json(line, at) if line.startswith(("{", "["), at) else at
    if closed is None:
        return Word(start, len(line), name, line[at:], flaw="a bracket is not closed")
    end = _end_of_bare(line, closed)
    return Word(start, end, name, line[at:end])


def _end_of_bare(line: str, at: int) -> int:
    bare = _BARE.match(line, at)
    return bare.end() if bare else at


def _end_of_json(line: str, at: int) -> int | None:
    depth = 0
    for part in _JSON_PART.finditer(line, at):
        if part[0] == '"':
            break
        depth += (part[0] in ("{", "[")) - (part[0] in ("}", "]"))
        if depth == 0:
            return part.end()
    return None


def as_word(text: str) -> str:
    """How to type a text so that `split` gives it back."""
    is_plain = re.fullmatch(r"""[^\s"'{\[#]\S*""", text) and text.isprintable()
    return text if is_plain else json.dumps(text, ensure_ascii=not text.isprintable())


def lines_in(pasted: str) -> Iterator[str]:
    """One line for each command. JSON that is spread over lines stays together."""
    held = ""
    for line in pasted.split("\n"):
        held = f"{held} {line.strip()}".strip()
        words = split(held)
        if words and (held.startswith("#") or not (words[-1].is_json and words[-1].flaw)):
            yield held
            held = ""
    if held:
        yield held


MAX_STEPS = 32

_INDEX = re.compile(r"[0-9]{1,6}")
_BRACKETS = re.compile(r"\[([0-9]+)\]")


@dataclass(frozen=True, slots=True)
class FieldPath:
    """A dotted path into a message, such as `setVariableData.1.variable.name`, and the shape that it leads to."""

    steps: tuple[str | int, ...]
    """Wire names and positions in lists."""
    shape: shapes.Shape

    def __str__(self) -> str:
        return ".".join(map(str, self.steps))


def spelt(name: str, known: Iterable[str]) -> str | None:
    """The known name that this one stands for. Letter case and underscores do not count, unless they decide."""
    near = [each for each in known if each.replace("_", "").lower() == name.replace("_", "").lower()]
    return name if name in near else near[0] if len(near) == 1 else None


def follow(model: type[BaseModel], path: str) -> FieldPath:
    """A path that gives no position in a list means the first item."""
    parts = _BRACKETS.sub(r".\1", path).split(".") if path else []
    if len(parts) > MAX_STEPS:
        raise CommandError(f"a path has at most {MAX_STEPS} parts")
    place = FieldPath((), shapes.Record(model))
    for part in parts:
        if isinstance(place.shape, shapes.Array) and _INDEX.fullmatch(part):
            place = FieldPath((*place.steps, int(part)), place.shape.item)
        else:
            place = _field(first_item(place), part, model)
    return place


def first_item(place: FieldPath) -> FieldPath:
    """The place itself, unless it is a list."""
    while isinstance(place.shape, shapes.Array):
        place = FieldPath((*place.steps, 0), place.shape.item)
    return place


def _field(place: FieldPath, part: str, model: type[BaseModel]) -> FieldPath:
    shape = place.shape
    fields = shapes.properties_of(shape.model) if isinstance(shape, shapes.Record) else {}
    if name := spelt(part, fields):
        return FieldPath((*place.steps, name), fields[name].shape)
    if part and (isinstance(shape, shapes.Anything) or (isinstance(shape, shapes.Record) and shape.is_open)):
        return FieldPath((*place.steps, part), shapes.Anything())
    hint = did_you_mean(part, fields) or (f"; it has {', '.join(fields)}" if fields else "")
    raise CommandError(f"{str(place) or model.__name__.removesuffix('Request')} has no field {quote(part)}{hint}")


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


@dataclass(frozen=True, slots=True)
class Command:
    """A valid request for a station, with the payload as it was typed."""

    action: str
    payload: dict[str, JsonValue]
    request: FromCsms[Any, Model]  # Any: the version is the station's choice


def commands_of(version: Version) -> dict[str, Action]:
    """The actions that a CSMS may send."""
    return {name: action for name, action in sorted(version.actions.items()) if action.is_sent_by("csms")}


def build(version: Version, action_name: str, words: Sequence[Word]) -> Command:
    name = spelt(action_name, version.actions) or action_name
    action = commands_of(version).get(name)
    payload = _payload(action, words) if action else {}
    try:
        return Command(name, payload, version.command(name, payload))
    except InvalidCommand as error:
        raise CommandError(str(error)) from None
    except InvalidPayload as error:  # its own text names a tolerance, which is no help to a sender
        lacks_field = any(fault.rule is Rule.MISSING_PROPERTY for fault in error.faults)
        raise CommandError(
            "; ".join(map(str, error.faults)) + (f" (see: help {name})" if lacks_field else "")
        ) from None


def _payload(action: Action, words: Sequence[Word]) -> dict[str, JsonValue]:
    payload: dict[str, JsonValue] = {}
    for number, word in enumerate(words, 1):
        if word.name is not None:
            place = follow(action.request, word.name)
            try:
                _put(payload, place, read_value(place.shape, word))
            except CommandError as error:
                raise CommandError(f"{place}: {error}") from None
        elif number == 1 and word.text.startswith("{") and isinstance(whole := read_json(word.text), dict):
            payload = whole
        else:
            raise CommandError(
                f"word {number} after {action.name} is not field=value; a value with spaces needs quotes"
            )
    return payload


def _put(payload: dict[str, JsonValue], place: FieldPath, value: JsonValue) -> None:
    holder: JsonValue = payload
    for step, following in zip(place.steps, [*place.steps[1:], None], strict=True):
        new: JsonValue = value if following is None else [] if isinstance(following, int) else {}
        if isinstance(holder, dict) and isinstance(step, str):
            is_taken = step in holder
            holder = holder.setdefault(step, new)
        elif isinstance(holder, list) and isinstance(step, int):
            if step > len(holder):
                raise CommandError(f"give item {len(holder)} first: a list is counted from 0")
            if not (is_taken := step < len(holder)):
                holder.append(new)
            holder = holder[step]
        else:
            raise CommandError("an earlier value leaves no room for it")
        if is_taken and following is None:
            raise CommandError("given twice")
