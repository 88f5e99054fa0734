"""What the log's form may explain: faults that come from shortening or masking. And keys that come twice."""

import json
import re
from collections import Counter
from functools import reduce
from operator import or_

from ocppj.cli.logs.entries import ELLIPSIS, Hidden, LogEntry, Source
from ocppj.cli.logs.verdicts import Verdict
from ocppj.model.errors import Fault, InvalidPayload, Rule, quote
from ocppj.model.secrets import HIDDEN, is_secret
from ocppj.model.tolerance import Tolerance

_STEP = re.compile(r"\[(\d+)\]|(\w+)")
_KEY = re.compile(r'"([^"]*+)"\s*+:')
_MASK = re.compile(r"\*{3,}|[\[<]?(?:redacted|masked|filtered)[\]>]?", re.I)
_PARSER = json.JSONDecoder(parse_int=str, parse_float=str, strict=False)


class _RepeatedKey(Exception): ...


def _check_keys(pairs: list[tuple[str, object]]) -> None:
    if len(dict(pairs)) < len(pairs):
        raise _RepeatedKey(Counter(key for key, _ in pairs).most_common(1)[0][0])


_KEY_CHECKER = json.JSONDecoder(object_pairs_hook=_check_keys, strict=False)


def explanation(entry: LogEntry, invalid: InvalidPayload) -> Hidden | None:
    """How the log may have made a valid frame look invalid."""
    if entry.doubt or entry.source is Source.RECORDER or not ELLIPSIS.search(entry.text):
        return entry.doubt
    payload = _payload(entry.text)
    for fault in invalid.faults:
        _, _, value = _locate(payload, fault)
        if fault.rule in (Rule.MISSING_PROPERTY, Rule.FRAME) or ELLIPSIS.search(f"{fault.path} {value}"):
            return Hidden.SHORTENED
    return None


def unmasked(entry: LogEntry, verdict: Verdict) -> Verdict:
    """The verdict without the faults of values that the log has replaced."""
    if verdict.invalid is None or not _MASK.search(entry.text):
        return verdict
    payload = _payload(entry.text)
    masked = [fault for fault in verdict.invalid.faults if _is_masked(entry, payload, fault)]
    if not masked:
        return verdict
    rest = [fault for fault in verdict.invalid.faults if fault not in masked]
    needs = [fault.tolerance for fault in rest if fault.tolerance]
    needed = reduce(or_, needs, Tolerance.NONE) if len(needs) == len(rest) else None
    warning = f"{masked[0].path}: the log masks this value, so it is not checked"
    return verdict._replace(invalid=InvalidPayload(rest, needed) if rest else None, warning=warning)


def repeated_key(text: str) -> str | None:
    """A warning, if one object has a key twice."""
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


def _is_masked(entry: LogEntry, payload: object, fault: Fault) -> bool:
    name, siblings, value = _locate(payload, fault)
    if fault.rule is Rule.UNKNOWN_PROPERTY or not isinstance(value, str):
        return False
    if entry.source is Source.RECORDER:
        return (value == HIDDEN and is_secret(name, siblings)) or f":{HIDDEN}@" in value
    return _MASK.fullmatch(value) is not None


def _payload(text: str) -> object:
    try:
        return _PARSER.decode(text)[-1]
    except (ValueError, RecursionError, LookupError, TypeError):
        return None


def _locate(payload: object, fault: Fault) -> tuple[str, dict[str, object], object]:
    """The name of the property that a fault is about, its object with keys in lower case, and its value."""
    name, value = "", payload
    siblings: dict[str, object] = {}
    for index, key in _STEP.findall(fault.path):
        if key and isinstance(value, dict):
            name, siblings = key, {each.lower(): item for each, item in value.items()}
            value = value.get(key)
        else:
            value = value[int(index)] if index and isinstance(value, list) and int(index) < len(value) else None
    return name, siblings, value if fault.path else None
