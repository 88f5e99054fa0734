"""What a live endpoint makes of one frame, in which version, and which faults the log's form may explain."""

import json
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import lru_cache, reduce
from itertools import islice
from operator import or_
from typing import TYPE_CHECKING, NamedTuple

from ocppj.cli.check.parsing import ELLIPSIS, Hidden, LogEntry, Source, outline
from ocppj.model.base import Model
from ocppj.model.errors import Fault, InvalidPayload, Rule, quote
from ocppj.model.secrets import HIDDEN, is_secret
from ocppj.model.tolerance import Tolerance
from ocppj.model.version import Role, Version
from ocppj.session.limits import Limits
from ocppj.session.record import BOOT
from ocppj.wire.codec import Codec, ReadOptions, signed_payload
from ocppj.wire.dialects import CALL, CALLERROR, CALLRESULTERROR, SEND
from ocppj.wire.frames import CHATTER, UNREADABLE, Frame, scan_frame

if TYPE_CHECKING:
    from ocppj.rules import Violation

VALID, TOLERABLE, INTOLERABLE = range(3)
MAX_VIOLATIONS = 20
"""For each frame, as with its faults."""


class Verdict(NamedTuple):
    """What a live endpoint of one version makes of one frame."""

    version: Version
    action: str | None = None
    """None if the version does not have it."""
    invalid: InvalidPayload | None = None
    used: Tolerance = Tolerance.NONE
    warning: str | None = None
    message: Model | None = None
    """The payload, if it was read and accepted."""

    @property
    def severity(self) -> int:
        return VALID if self.invalid is None else TOLERABLE if self.invalid.tolerance else INTOLERABLE


class FrameValidator:
    """A judge of frames for one version and tolerance."""

    def __init__(self, version: Version, tolerance: Tolerance) -> None:
        self._version = version
        self._is_tolerant = bool(tolerance)
        self.codec = Codec(version, ReadOptions(tolerance), Limits().nesting)
        self._last = self.codec.frame("")

    def frame(self, text: str) -> Frame:
        """The last is kept, since a frame is first routed and then judged."""
        if self._last.text is not text:
            self._last = self.codec.frame(text)
        return self._last

    def request(self, text: str, sender: Role | None) -> Verdict:
        frame, version = self.frame(text), self._version
        if frame.kind not in self.codec.dialect.kinds:
            return self.other(text)
        action = version.actions.get(frame.action)
        if action is None:
            unknown = _fault(f"OCPP {version.name} has no action {quote(frame.action)}")
            return Verdict(version, None, unknown if frame.action else self.codec.fault(frame) or unknown)
        if (action.response is None) != (frame.kind == SEND):
            return Verdict(version, action.name, _fault(f"{action.name} has the wrong message type"))
        if sender is not None and not action.is_sent_by(sender):
            side = "CSMS" if sender == "csms" else "station"
            return Verdict(version, action.name, _fault(f"{action.name} is not sent by the {side}"))
        return self._read(frame, action.name, action.request)

    def response(self, text: str, action: str) -> Verdict:
        model = self._version.actions[action].response
        return self._read(self.frame(text), action, model) if model else self.other(text)

    def other(self, text: str) -> Verdict:
        """A frame with no schema to meet: an error, a reply to an unknown request, or one of no known type."""
        frame, version = scan_frame(text, self.codec.dialect), self._version
        fault = self.codec.fault(frame)
        if frame.kind not in (*self.codec.dialect.kinds, UNREADABLE, CHATTER):
            ending = "refuses" if self.codec.dialect.unknown_kind else "ignores"
            return Verdict(version, None, _fault(f"OCPP {version.name} has no such message type; a peer {ending} it"))
        if fault and frame.kind in (CALLERROR, CALLRESULTERROR) and frame.id is not None:
            return Verdict(version, warning=f"{fault.faults[0]}; ocppj passes such an error on all the same")
        is_tolerated = frame.flaws and not fault and frame.error is None and frame.kind not in (CALL, SEND)
        return Verdict(version, None, fault, Tolerance.FRAMING if is_tolerated else Tolerance.NONE)

    def _read(self, frame: Frame, action: str, model: type[Model]) -> Verdict:
        used = Tolerance.NONE
        try:
            if frame.jws is not None:
                frame.payload = signed_payload(frame.jws.get("payload"))
            message = self.codec.read(frame, model)
        except InvalidPayload as invalid:
            return Verdict(self._version, action, invalid)
        for deviation in message.deviations if self._is_tolerant else ():
            used |= deviation.kind
        return Verdict(self._version, action, None, used, None, message)


def _fault(cause: str) -> InvalidPayload:
    return InvalidPayload([Fault("", cause, Rule.FRAME)])


MAX_STATIONS = 100_000


class VersionTracker:
    """A record of which version each station of a log speaks.

    A station keeps its version until it boots again. A frame of no known station may be of any in the log.
    """

    def __init__(
        self, validators: Mapping[Version, FrameValidator], present: Sequence[Version], *, may_grow: bool
    ) -> None:
        self.present = tuple(present)
        """The versions that the log is known to hold, with its main one first."""
        self._validators = validators
        self._may_grow = may_grow
        self._by_name = {version.name: version for version in sorted(validators, key=lambda each: each.name)}
        self._stations: dict[str | None, tuple[Version, ...]] = {}

    def possible(self, entry: LogEntry) -> tuple[Version, ...]:
        """Empty if the log names a version that has no bindings."""
        if entry.version is not None and self._may_grow:
            return (self._by_name[entry.version],) if entry.version in self._by_name else ()
        return self._stations.get(entry.station, self.present)

    def judge(self, entry: LogEntry, action: str) -> list[Verdict]:
        """The verdicts of the versions that a request fits best."""
        is_open = entry.version is None and self._may_grow
        is_free = action == BOOT or entry.station not in self._stations
        pool = self.present if is_open and is_free else self.possible(entry)
        verdicts = [self._validators[version].request(entry.text, entry.sender) for version in pool]
        if len(verdicts) == 1 and verdicts[0].invalid is None and action != BOOT:
            return verdicts  # nothing to choose, and nothing to learn
        least = min(verdict.severity for verdict in verdicts)
        if least == INTOLERABLE and (other := self._other(entry, pool)):
            is_upgrade = all(each.action is None and each.version.name[0] == other.version.name[0] for each in verdicts)
            if is_open and (is_upgrade or (is_free and all(map(_is_foreign, verdicts)))):
                self.present = tuple(dict.fromkeys((*self.present, other.version)))
                verdicts, least = [*verdicts, other], other.severity
            elif other.severity == VALID:
                verdicts = [each._replace(warning=f"this frame fits OCPP {other.version.name}") for each in verdicts]
        if is_open and entry.station is not None and least < INTOLERABLE:
            self._narrow(entry.station, action, verdicts)
        best = [verdict for verdict in verdicts if verdict.severity == least]
        return best if len(best) == 1 else sorted(best, key=_distance)

    def _other(self, entry: LogEntry, pool: Sequence[Version]) -> Verdict | None:
        others = (each for each in self._by_name.values() if each not in pool)
        verdicts = (self._validators[version].request(entry.text, entry.sender) for version in others)
        return next((verdict for verdict in verdicts if verdict.severity < INTOLERABLE), None)

    def _narrow(self, station: str, action: str, verdicts: list[Verdict]) -> None:
        fitting = tuple(verdict.version for verdict in verdicts if verdict.severity < INTOLERABLE)
        if action == BOOT or len(fitting) < len(verdicts):
            self._stations[station] = fitting
            if len(self._stations) > MAX_STATIONS:
                self._stations.clear()


def _is_foreign(verdict: Verdict) -> bool:
    """Whether the frame has another shape altogether. One that only lacks a field may fit another version by chance."""
    rules = {fault.rule for fault in verdict.invalid.faults} if verdict.invalid else set()
    return verdict.action is None or rules >= {Rule.MISSING_PROPERTY, Rule.UNKNOWN_PROPERTY}


def _distance(verdict: Verdict) -> tuple[bool, int]:
    return verdict.action is None, len(verdict.invalid.faults) if verdict.invalid else 0


_STEP = re.compile(r"\[(\d+)\]|(\w+)")
_KEY = re.compile(r'"([^"]*+)"\s*+:')
_MASK = re.compile(r"\*{3,}|[\[<]?(?:redacted|masked|filtered)[\]>]?", re.I)
_PARSER = json.JSONDecoder(parse_int=str, parse_float=str, strict=False)


class _RepeatedKey(Exception): ...


def _check_keys(pairs: list[tuple[str, object]]) -> None:
    if len(dict(pairs)) < len(pairs):
        raise _RepeatedKey(Counter(key for key, _ in pairs).most_common(1)[0][0])


_MAX_OUTLINE = 4096
_KEY_CHECKER = json.JSONDecoder(object_pairs_hook=_check_keys, strict=False)


def explanation(entry: LogEntry, invalid: InvalidPayload) -> Hidden | None:
    """How the log may have made a valid frame look invalid."""
    if entry.doubt or entry.source is Source.RECORDER or not ELLIPSIS.search(entry.text):
        return entry.doubt
    payload = _payload(entry.text)
    for fault in invalid.faults:
        _, _, value = _locate(payload, fault.path)
        if fault.rule in (Rule.MISSING_PROPERTY, Rule.FRAME) or ELLIPSIS.search(f"{fault.path} {value}"):
            return Hidden.SHORTENED
    return None


def unmasked(entry: LogEntry, verdict: Verdict) -> Verdict:
    """The verdict without the faults of values that the log has replaced."""
    if verdict.invalid is None or not _MASK.search(entry.text):
        return verdict
    payload = _payload(entry.text)
    in_values = [fault for fault in verdict.invalid.faults if fault.rule is not Rule.UNKNOWN_PROPERTY]
    masked = [fault for fault in in_values if _is_masked(entry, payload, fault.path)]
    if not masked:
        return verdict
    rest = [fault for fault in verdict.invalid.faults if fault not in masked]
    needs = [fault.tolerance for fault in rest if fault.tolerance]
    needed = reduce(or_, needs, Tolerance.NONE) if len(needs) == len(rest) else None
    warning = f"{masked[0].path}: the log masks this value, so it is not checked"
    return verdict._replace(invalid=InvalidPayload(rest, needed) if rest else None, warning=warning)


def repeated_key(frame: Frame) -> str | None:
    """A warning, if one object has a key twice."""
    is_plain = frame.flaws is None and len(frame.payload) <= _MAX_OUTLINE and "\\u" not in frame.payload
    return None if is_plain and not _may_repeat(outline(frame.payload)) else _repeated_key(frame.text)


@lru_cache(maxsize=1024)
def _may_repeat(outlined: bytes) -> bool:
    return _repeated_key(outlined.decode(errors="surrogatepass")) is not None


def _repeated_key(text: str) -> str | None:
    keys = _KEY.findall(text)
    if len(set(keys)) == len(keys) and "\\u" not in text:
        return None
    try:
        _KEY_CHECKER.decode(text)
    except _RepeatedKey as key:
        return f"the key {quote(str(key))} comes more than once, and its last value counts"
    except (ValueError, RecursionError):
        pass
    return None


def violations_in(entry: LogEntry, message: Model) -> "list[Violation]":
    """The rules that a message breaks, apart from those at values that the log has replaced or shortened."""
    from ocppj.rules import violations  # its table is read only for `--rules`

    found = violations(message)
    payload = _payload(entry.text) if found else None
    return list(islice((each for each in found if not _is_altered(entry, payload, each.path)), MAX_VIOLATIONS))


def _is_altered(entry: LogEntry, payload: object, path: str) -> bool:
    """A rule may be about an object as a whole, as when two masked tokens look alike."""
    value = _locate(payload, path)[2]
    if isinstance(value, dict):
        return any(_is_masked(entry, payload, f"{path}.{key}") for key in value)
    is_shortened = isinstance(value, str) and entry.source is not Source.RECORDER and ELLIPSIS.search(value)
    return bool(is_shortened) or _is_masked(entry, payload, path)


def _is_masked(entry: LogEntry, payload: object, path: str) -> bool:
    name, siblings, value = _locate(payload, path)
    if not isinstance(value, str):
        return False
    if entry.source is Source.RECORDER:
        return (value == HIDDEN and is_secret(name, siblings)) or f":{HIDDEN}@" in value
    return _MASK.fullmatch(value) is not None


def _payload(text: str) -> object:
    try:
        return _PARSER.decode(text)[-1]
    except (ValueError, RecursionError, LookupError, TypeError):
        return None


def _locate(payload: object, path: str) -> tuple[str, dict[str, object], object]:
    """The name of the property at a path, its object with keys in lower case, and its value."""
    name, value = "", payload
    siblings: dict[str, object] = {}
    for index, key in _STEP.findall(path):
        if key and isinstance(value, dict):
            name, siblings = key, {each.lower(): item for each, item in value.items()}
            value = value.get(key)
        else:
            value = value[int(index)] if index and isinstance(value, list) and int(index) < len(value) else None
    return name, siblings, value if path else None
