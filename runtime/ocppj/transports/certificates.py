"""A client certificate whose chain the TLS layer has verified."""

import re
import ssl
from collections.abc import Iterable
from dataclasses import dataclass, field

_ATTRIBUTE = re.compile(rb"\s*([\w.-]+)=((?:\\.|[^,+\\])*)", re.DOTALL)
_ESCAPE = re.compile(rb"\\(?:([0-9A-Fa-f]{2})|(.))", re.DOTALL)


@dataclass(frozen=True, slots=True)
class Certificate:
    """A name is None if the subject has none, or more than one."""

    common_name: str | None
    organization: str | None
    der: bytes = field(repr=False)


def from_socket(tls: ssl.SSLObject | None) -> Certificate | None:
    details = tls.getpeercert() if tls else None
    if tls is None or not details:
        return None
    subject = [(pair[0], pair[1]) for name in details.get("subject", ()) for pair in name]
    der = tls.getpeercert(binary_form=True) or b""
    return Certificate(_only(subject, "commonName"), _only(subject, "organizationName"), der)


def from_text(subject: str, pem: str) -> Certificate:
    """From a subject in the form of RFC 4514, as the ASGI TLS extension gives it."""
    pairs = [(name.decode().upper(), _unescape(value)) for name, value in _ATTRIBUTE.findall(subject.encode())]
    return Certificate(_only(pairs, "CN"), _only(pairs, "O"), ssl.PEM_cert_to_DER_cert(pem))


def _unescape(value: bytes) -> str:
    return _ESCAPE.sub(lambda match: match[2] or bytes([int(match[1], 16)]), value).decode(errors="replace")


def _only(subject: Iterable[tuple[str, str]], wanted: str) -> str | None:
    values = [value for name, value in subject if name == wanted]
    return values[0] if len(values) == 1 else None
