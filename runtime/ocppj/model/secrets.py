"""Which parts of OCPP messages are passwords or keys, so that reprs and printed traffic can hide them."""

import json
import re
from collections.abc import Callable, Mapping
from typing import TypeAlias, TypeVar, cast

from ocppj.model.values import LENIENT, compact, is_unicode

T = TypeVar("T")

HIDDEN = "***"

_SECRET_ENDINGS = ("authorizationkey", "passwd", "password", "secret", "simpin", "vpnkey")
"""Of the name of a property, the standard's or a vendor's, or of a parameter in a URL's query."""
_SECRET_SETTING = re.compile(r"authorizationkey|passw|secret|simpin|vpnkey", re.IGNORECASE)
_HOLDERS = frozenset({"key", "actualvalue", "attributevalue", "variableattribute", "protected", "signature"})
"""Properties that are secret or not by their neighbours, which broken JSON may have lost."""
_ABOUT_AN_ATTRIBUTE = frozenset({"type", "mutability", "persistent", "constant"})
"""The properties of a reported attribute that say nothing of its value."""
_MAX_QUOTING = 4
"""How many strings of JSON, one inside the other, are parsed."""

# A peer chooses the text, so no pattern may read a stretch of it more than once.
_JSON_START = re.compile(r"""[\s\ufeff"\\]*+(?:\{|\[[^"'{]*+["'{])""")
"""An object or a list with names in it, even in quotes, but not a remark such as `[E12] value too high`."""
_PARAMETER = re.compile(rf"((?:{'|'.join(_SECRET_ENDINGS)})=)[^&\s]++", re.IGNORECASE)
_URL_START = re.compile(r"\s*+[A-Za-z][\w+.-]*+://")
_URL_REST = re.compile(r"://\S*+")
_URL_USER = re.compile(r"://[^/:\[]*+:")
_ESCAPE = re.compile(r"\\++(?:u([0-9A-Fa-f]{4})|(/))?")
_WORD = re.compile(r"[\w.-]+")

_write_only: set[str] = set()

Inspector: TypeAlias = Callable[[Mapping[str, object]], None]
"""A further check of each JSON object, which raises `CannotRedact` for one that must not be shown."""


class CannotRedact(Exception):
    """The error for a text that may hold a secret which cannot be taken out. Its own text is the reason."""


def is_secret(name: str, siblings: Mapping[str, object]) -> bool:
    """Whether the property with this wire name is secret. `siblings` has the object's properties, in lower case."""
    match name.strip().lower():
        case "key":
            return "server" in siblings  # a VPN's shared secret
        case "value":
            return _names_secret(siblings.get("key"))  # a 1.6 configuration key
        case "actualvalue" | "attributevalue" | "variableattribute":
            return _names_secret(siblings.get("variable"))  # a 2.x variable
        case other:
            return other.endswith(_SECRET_ENDINGS)


def hide_setting(name: str) -> None:
    """Treat the value of each configuration key or variable of this name as a secret."""
    _write_only.add(name.strip().lower())


def _names_secret(setting: object) -> bool:
    name = setting.get("name") if isinstance(setting, dict) else getattr(setting, "name", setting)
    return _SECRET_SETTING.search(str(setting)) is not None or str(name).strip().lower() in _write_only


def _is_valueless_report(name: object, value: object) -> bool:
    """Whether this is a `variableAttribute` that leaves the value out, as a station should report a password."""
    if name != "variableAttribute" or not isinstance(value, list):
        return False
    return all(isinstance(each, dict) and each.keys() <= _ABOUT_AN_ATTRIBUTE for each in value)


def redact(value: T, inspect: Inspector | None = None, depth: int = 0) -> T:
    """A copy of a payload, or of a field's value, that is safe to show. A model in it hides its own secrets.

    A string that holds JSON, as in a DataTransfer, is looked into. `depth` counts the strings around this value.
    """
    shown: object = value
    if isinstance(value, dict):
        if inspect is not None:
            inspect(value)
        siblings = {str(key).strip().lower(): item for key, item in value.items()}
        shown = {
            key: HIDDEN
            if is_secret(str(key), siblings) and not _is_valueless_report(key, item)
            else redact(item, inspect, depth)
            for key, item in value.items()
        }
    elif isinstance(value, list | tuple):
        shown = (list if isinstance(value, list) else tuple)(redact(item, inspect, depth) for item in value)
    elif type(value) is str:
        text = str(value)
        try:
            shown = redact_json(text, inspect, depth + 1) if _JSON_START.match(text) else _redact_urls(text)
        except CannotRedact:
            shown = HIDDEN
    return cast(T, shown)


def redact_json(text: str, inspect: Inspector | None = None, depth: int = 0) -> str:
    """JSON with its secrets replaced, or the very same text if it has none. Raises `CannotRedact`."""
    flaw = "it is nested too deeply"
    try:
        if depth <= _MAX_QUOTING:
            body = text.removeprefix("\ufeff")
            value = LENIENT.decode(body)
            if (safe := redact(value, inspect, depth)) != value:
                return text.removesuffix(body) + compact(safe)
            if not _repeats_a_property(body):
                return text
            flaw = "it repeats a property"
    except ValueError:
        flaw = "it is not JSON" if is_unicode(text) else "it is not UTF-8"
    except RecursionError:
        pass
    if may_hold_secret(text):
        raise CannotRedact(f"{flaw}, and may hold a secret")
    return text


def may_hold_secret(text: str) -> bool:
    """For text whose structure is unknown: whether anything in it is known to come with a secret."""
    plain = _ESCAPE.sub(lambda escape: chr(int(escape[1], 16)) if escape[1] else escape[2] or "\\", text)
    plain = plain.replace("\0", "")
    words = set(_WORD.findall(plain.lower()))
    return (
        _URL_USER.search(plain) is not None
        or not words.isdisjoint(_HOLDERS)
        or ("value" in words and "sampledvalue" not in words)
        or any(map(_names_secret, words))
    )


def _redact_urls(text: str) -> str:
    """Firmware and log locations often carry FTP credentials, which are seldom escaped as they should be.

    So a password is all that stands between the colon after the user and the URL's last `@`. That also hides a port,
    if the path has an `@`. A URL within a sentence ends at a space. A password may also be a query's parameter.
    """
    text = _redact_url(text) if _URL_START.match(text) else _URL_REST.sub(lambda found: _redact_url(found[0]), text)
    return _PARAMETER.sub(rf"\1{HIDDEN}", text)


def _redact_url(url: str) -> str:
    credentials, _, rest = url.rpartition("@")
    user = _URL_USER.search(credentials)
    return f"{credentials[: user.end()]}{HIDDEN}@{rest}" if user else url


def _repeats_a_property(text: str) -> bool:
    """The parser keeps the last of two, so a secret in the first would go unseen."""
    repeats: list[bool] = []
    json.loads(text, strict=False, object_pairs_hook=lambda pairs: repeats.append(len(dict(pairs)) < len(pairs)))
    return any(repeats)
