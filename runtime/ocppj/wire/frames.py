"""The frame around a payload: reading it, by a fast path or else element by element, and writing it."""

import json
import re
from dataclasses import dataclass
from typing import Final, NamedTuple
from uuid import uuid4

from pydantic import JsonValue

from ocppj.model.errors import CallError, InvalidPayload, Rule
from ocppj.model.reader.scalars import Flaw
from ocppj.model.tolerance import Tolerance
from ocppj.model.values import LENIENT, STRICT, WrittenFloat, compact, is_unicode, to_plain, why_not_json
from ocppj.wire.dialects import CALL, CALLERROR, CALLRESULT, CALLRESULTERROR, SEND, Dialect

MAX_ID_LENGTH: Final = 36
MAX_ECHO_LENGTH: Final = 512
"""A longer id counts as unreadable, so that a reply stays small."""
SIGNED: Final = "-Signed"

UNREADABLE: Final = None
"""The kind of a frame that does not start with a message type."""
CHATTER: Final = "chatter"
"""The kind of an empty message, or of `ping` or `pong` as text."""

_SPACE = r"[ \t\r\n]*"
_ID = rf'{_SPACE},{_SPACE}"([ !#-\[\]-~]{{0,{MAX_ID_LENGTH}}})"{_SPACE},{_SPACE}'
_FAST_PATH = re.compile(rf'\[{_SPACE}(?:2{_ID}"([A-Za-z0-9]+)"{_SPACE},{_SPACE}|3{_ID})(?=\{{)').match
_OPENING = re.compile(rf"{_SPACE}\[{_SPACE}").match
_SEPARATOR = re.compile(rf"{_SPACE}(?:(,){_SPACE}|\]{_SPACE}\Z)").match
_MAX_ELEMENTS = 6


class BrokenText(bytes):
    """A text message that is not UTF-8."""

    __slots__ = ()


@dataclass(slots=True)
class Frame:
    """One OCPP-J message, read as far as its payload, which is still text."""

    text: str
    kind: int | str | None
    id: str | None = None
    """None if it cannot be read."""
    echo: str = '"-1"'
    """The id as JSON, for the reply."""
    action: str = ""
    payload: str = ""
    """As JSON. On the fast path, it is whatever stands between the head and the last bracket."""
    flaws: list[tuple[Flaw, object]] | None = None
    """What is wrong with the frame, each with the original value. None until it has been scanned."""
    jws: dict[str, JsonValue] | None = None
    error: CallError | None = None
    unrepaired: str | None = None
    """The text as it came, if a repair hook changed it."""
    is_suspect: bool = False
    """Whether a strict reading of the payload has failed, or is expected to."""


def read_frame(data: str | bytes, dialect: Dialect) -> Frame:
    """Never fails: what is wrong is in `flaws`, or shows when the payload is read."""
    if type(data) is str and (head := _FAST_PATH(data)) and data[-1] == "]":
        call_id, action, result_id = head.groups()
        payload = data[head.end() : -1]
        if action is not None:
            return Frame(data, CALL, call_id, f'"{call_id}"', action, payload)
        if not (dialect.signatures and '"signature"' in payload):
            return Frame(data, CALLRESULT, result_id, f'"{result_id}"', "", payload)
    return scan_frame(data, dialect)


def scan_frame(data: str | bytes, dialect: Dialect) -> Frame:
    """Read as much as can be read, as leniently as `Tolerance.FRAMING` would."""
    return _Scan(data, dialect).frame


class _Element(NamedTuple):
    value: JsonValue
    text: str


class _Scan:
    """The slow path: a reading of a frame element by element, which notes each flaw."""

    def __init__(self, data: str | bytes, dialect: Dialect) -> None:
        self._dialect = dialect
        self._flaws: list[tuple[Flaw, object]] = []
        self._elements: list[_Element] = []
        self.frame = Frame(self._text(data), UNREADABLE, flaws=self._flaws)
        text = self.frame.text.removeprefix("\ufeff")
        if text != self.frame.text:
            self._mendable("a byte-order mark", "\ufeff")
        if text.strip().lower() in ("", "ping", "pong"):
            self.frame.kind = CHATTER
            self._mendable("not a frame", text)
        else:
            self._interpret(self._split(text))

    def _text(self, data: str | bytes) -> str:
        if isinstance(data, str):
            return data
        if isinstance(data, BrokenText):
            self._mendable("text that is not UTF-8", bytes(data))
            return data.decode(errors="replace")
        try:
            text = data.decode()
        except UnicodeDecodeError:
            self._broken("a binary frame that is not UTF-8")
            return data.decode(errors="replace")
        self._mendable("a binary frame", data)
        return text

    def _split(self, text: str) -> str | None:
        """Collect the elements. Returns why the text ends early or badly, if it does."""
        step = _OPENING(text)
        if step is None:
            return "not a JSON list"
        while len(self._elements) < _MAX_ELEMENTS:
            try:
                end = self._element(text, step.end())
            except (ValueError, RecursionError) as error:
                return why_not_json(error)
            step = _SEPARATOR(text, end)
            if step is None:
                return f"not JSON at character {end + 1}"
            if step[1] is None:
                break
        return None

    def _element(self, text: str, start: int) -> int:
        try:
            value, end = STRICT.raw_decode(text, start)
            self._elements.append(_Element(value, text[start:end]))
        except ValueError:
            value, end = LENIENT.raw_decode(text, start)
            self._elements.append(_Element(value, compact(value)))
            rule = Rule.SYNTAX if isinstance(value, dict) else Rule.FRAME
            self._mendable("a raw control character in a string", text[start:end], rule)
        return end

    def _interpret(self, damage: str | None) -> None:
        frame, values = self.frame, [element.value for element in self._elements]
        if len(values) > 1:
            self._id(self._elements[1])
        if not values or type(values[0]) is not int:
            self._broken(damage or "the message type is not an integer")
            return
        frame.kind = values[0]
        if frame.id is None:
            self._broken("the id cannot be read")
        if frame.kind in (CALLERROR, CALLRESULTERROR):
            frame.error = _peer_error(values[2:])
            if damage or [type(value) for value in values[2:]] != [str, str, dict]:
                self._broken(damage or "expected a code, a description and an object of details")
        elif frame.kind in (CALL, CALLRESULT, SEND):
            self._body(self._elements[2:], damage)

    def _id(self, element: _Element) -> None:
        value = element.value
        if len(element.text) > MAX_ECHO_LENGTH or (isinstance(value, str) and not is_unicode(value)):
            return
        if isinstance(value, str):
            self.frame.id, self.frame.echo = value, element.text
            if len(value) > MAX_ID_LENGTH:
                self._mendable(f"the id has {len(value)} characters, at most {MAX_ID_LENGTH} allowed", value)
        elif type(value) in (int, WrittenFloat):
            self.frame.id = self.frame.echo = element.text
            self._mendable("the id is a number", value)

    def _body(self, rest: list[_Element], damage: str | None) -> None:
        frame = self.frame
        signed = self._dialect.signatures and len(rest) > 1 and _is_signed_action(rest[-2].value)
        if signed and len(rest) == 3 and isinstance(rest[0].value, dict):
            rest = rest[1:]  # the {Extension} that section 7.1 draws
        if frame.kind != CALLRESULT or signed:
            if not rest or not isinstance(rest[0].value, str):
                self._broken(damage or "the action cannot be read")
                return
            frame.action = rest[0].value.removesuffix(SIGNED) if signed else rest[0].value
            rest = rest[1:]
        if len(rest) > 1 or not (rest or damage):
            self._broken("the wrong number of elements")
        elif damage:
            self._broken(damage, Rule.SYNTAX)
        else:
            self._payload(rest[0], signed)

    def _payload(self, element: _Element, signed: bool) -> None:
        frame, value = self.frame, element.value
        frame.payload = element.text
        if isinstance(value, dict):
            is_jws = self._dialect.signatures and value.keys() >= {"protected", "payload", "signature"}
            if signed or (is_jws and frame.kind == CALLRESULT):
                frame.jws = value
        elif value is None and not signed:
            frame.payload = "{}"  # section 4.1.5 prefers this, and allows both
        else:
            self._broken("the payload is not an object", Rule.SYNTAX)

    def _mendable(self, cause: str, original: object, rule: Rule = Rule.FRAME) -> None:
        self._flaws.append((Flaw(rule, cause, Tolerance.FRAMING), original))

    def _broken(self, cause: str, rule: Rule = Rule.FRAME) -> None:
        self._flaws.append((Flaw(rule, cause), None))


def _is_signed_action(value: JsonValue) -> bool:
    return isinstance(value, str) and value.endswith(SIGNED)


def _peer_error(values: list[JsonValue]) -> CallError:
    """Whatever the peer put in a CALLERROR reaches the caller."""
    code, description, details = [*values, None, None, None][:3]
    if not isinstance(details, dict):
        details = {} if details in (None, "", []) else {"details": details}
    error = CallError(_as_text(code) or "GenericError", _as_text(description), details)
    error.from_peer = True
    return error


def _as_text(value: JsonValue) -> str:
    if isinstance(value, str):
        return value
    return "" if value is None or isinstance(value, list | dict) else compact(value)


MAX_DESCRIPTION = 255
MAX_DETAILS = 2048
"""Characters of JSON."""
_FAULTS_IN_DETAILS = 5


def new_message_id(chosen: str | None) -> str:
    """The caller's id, checked, or a new one that is unique across connections and restarts."""
    if chosen is None:
        return str(uuid4())
    if not isinstance(chosen, str) or not 0 < len(chosen) <= MAX_ID_LENGTH or not is_unicode(chosen):
        raise ValueError(f"a message id is a string of 1 to {MAX_ID_LENGTH} characters")
    return chosen


def request_frame(kind: int, message_id: str, action: str, payload: str) -> str:
    return f'[{kind},{json.dumps(message_id)},"{action}",{payload}]'


def result_frame(echo: str, payload: str) -> str:
    return f"[3,{echo},{payload}]"


def error_frame(echo: str, error: CallError, dialect: Dialect, kind: int = CALLERROR) -> str:
    """A valid frame, whatever is in the error."""
    try:
        details = json.dumps(to_plain(error.details), separators=(",", ":"))
    except ValueError:
        details = "{}"
    description = json.dumps(str(error.description)[:MAX_DESCRIPTION].encode(errors="replace").decode())
    code = dialect.spell(str(error.code))
    return f'[{kind},{echo},"{code}",{description},{details if len(details) <= MAX_DETAILS else "{}"}]'


def refusal(invalid: InvalidPayload, dialect: Dialect) -> CallError:
    """The answer to an invalid message."""
    faults = [{"path": fault.path, "cause": fault.cause} for fault in invalid.faults[:_FAULTS_IN_DETAILS]]
    hint = {"tolerance": invalid.tolerance.name} if invalid.tolerance else {}
    return CallError(dialect.codes[invalid.rule], str(invalid), {"faults": faults, **hint})
