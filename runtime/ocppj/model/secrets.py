"""Which parts of OCPP messages are passwords or keys, so that reprs and printed traffic can hide them."""

import re
from collections.abc import Mapping
from typing import TypeVar, cast

T = TypeVar("T")

HIDDEN = "***"

_SECRET_PROPERTIES = frozenset({"apnpassword", "basicauthpassword", "password", "simpin"})
_SECRET_SETTING = re.compile(r"authorizationkey|passw|secret|simpin|vpnkey", re.IGNORECASE)
_URL_PASSWORD = re.compile(r"(://[^/:@\s]*+:)[^/\s]*@")
_write_only: set[str] = set()


def is_secret(name: str, siblings: Mapping[str, object]) -> bool:
    """Whether the property with this wire name is secret. `siblings` has the object's properties, in lower case."""
    match name.strip().lower():
        case "key":
            return "server" in siblings  # a VPN's shared secret
        case "value":
            return _names_secret(siblings.get("key"))  # a 1.6 configuration key
        case "attributevalue" | "variableattribute":
            return _names_secret(siblings.get("variable"))  # a 2.x variable
        case other:
            return other in _SECRET_PROPERTIES


def hide_setting(name: str) -> None:
    """Treat the value of each configuration key or variable of this name as a secret."""
    _write_only.add(name.strip().lower())


def _names_secret(setting: object) -> bool:
    name = setting.get("name") if isinstance(setting, dict) else getattr(setting, "name", setting)
    return _SECRET_SETTING.search(str(setting)) is not None or str(name).strip().lower() in _write_only


def redact(value: T) -> T:
    """A copy of a payload, or of a field's value, that is safe to show. A model in it hides its own secrets."""
    shown: object = value
    if isinstance(value, dict):
        siblings = {str(key).strip().lower(): item for key, item in value.items()}
        shown = {key: HIDDEN if is_secret(str(key), siblings) else redact(item) for key, item in value.items()}
    elif isinstance(value, list | tuple):
        shown = (list if isinstance(value, list) else tuple)(map(redact, value))
    elif type(value) is str:  # firmware and log locations often carry FTP credentials
        shown = _URL_PASSWORD.sub(rf"\1{HIDDEN}@", str(value))
    return cast(T, shown)
