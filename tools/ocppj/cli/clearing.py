"""Taking passwords and keys out of a frame's text, for the screen and for recordings."""

import json
import re

from pydantic import JsonValue

from ocppj.model.errors import InvalidPayload
from ocppj.model.secrets import HIDDEN, is_secret, redact
from ocppj.model.values import LENIENT, compact, is_unicode
from ocppj.wire.codec import signed_payload

_ESCAPE = re.compile(r"\\+(?:u([0-9A-Fa-f]{4})|(?=/))")
_WORD = re.compile(r"[\w.-]+")
_URL_WITH_COLON = re.compile(r"://[^/:@\s]*+:")
_HOLDERS = frozenset({"key", "attributevalue", "variableattribute", "protected", "signature"})
"""Properties that are secret or not by their neighbours, which a broken frame may have lost."""


class CannotRedact(Exception):
    """A frame may hold a secret that cannot be taken out. The text is the reason."""


def redacted(text: str) -> str:
    """JSON with its secrets replaced, or the very same text if it has none. Raises `CannotRedact`."""
    try:
        body = text.removeprefix("\ufeff")
        value = LENIENT.decode(body)
        safe = redact(_redacted_within(value))
        if safe != value:
            return text.removesuffix(body) + compact(safe)
        if not _repeats_a_property(body):
            return text
        flaw = "it repeats a property"
    except ValueError:
        flaw = "it is not JSON" if is_unicode(text) else "it is not UTF-8"
    except RecursionError:
        flaw = "it is nested too deeply"
    if may_hold_secret(text):
        raise CannotRedact(f"{flaw}, and may hold a secret")
    return text


def may_hold_secret(text: str) -> bool:
    """For text whose structure is unknown: whether anything in it is known to come with a secret."""
    plain = _ESCAPE.sub(lambda escape: chr(int(escape[1], 16)) if escape[1] else "", text).replace("\0", "")
    words = set(_WORD.findall(plain.lower()))
    return (
        _URL_WITH_COLON.search(plain) is not None
        or not words.isdisjoint(_HOLDERS)
        or ("value" in words and "sampledvalue" not in words)
        or any(is_secret(word, {}) or is_secret("value", {"key": word}) for word in words)
    )


def _redacted_within(value: JsonValue) -> JsonValue:
    """Clear what `redact` does not look into: JSON inside a string, as in a DataTransfer, and a signed payload."""
    match value:
        case {"payload": str(encoded), "signature": _}:
            _check_signed(encoded)
        case str() if value.lstrip().startswith(("{", "[")):
            try:
                return redacted(value)
            except CannotRedact:
                return HIDDEN
        case list():
            return list(map(_redacted_within, value))
    return {key: _redacted_within(item) for key, item in value.items()} if isinstance(value, dict) else value


def _check_signed(encoded: str) -> None:
    try:
        payload = signed_payload(encoded)
    except InvalidPayload:
        raise CannotRedact("its signed payload cannot be read, and may hold a secret") from None
    if redacted(payload) != payload:
        raise CannotRedact("its signed payload holds a secret")


def _repeats_a_property(text: str) -> bool:
    """The parser keeps the last of two, so a secret in the first would go unseen."""
    repeats: list[bool] = []
    json.loads(text, strict=False, object_pairs_hook=lambda pairs: repeats.append(len(dict(pairs)) < len(pairs)))
    return any(repeats)
