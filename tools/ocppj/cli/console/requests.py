"""From the words of a line to a valid request."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from pydantic import JsonValue

from ocppj.cli.console.paths import FieldPath, follow, spelt
from ocppj.cli.console.values import read_json, read_value
from ocppj.cli.console.words import CommandError, Word
from ocppj.model.base import Model
from ocppj.model.errors import InvalidCommand, InvalidPayload, Rule
from ocppj.model.version import Action, FromCsms, Version


@dataclass(frozen=True, slots=True)
class Command:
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
