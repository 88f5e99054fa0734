"""A client certificate whose chain TLS has verified, here or at a proxy."""

import re
import ssl
from base64 import b64decode
from collections.abc import Iterable
from dataclasses import dataclass, field

_ATTRIBUTE = re.compile(rb"\s*([\w.-]+)=((?:\\.|[^,+\\])*)", re.DOTALL)
_ESCAPE = re.compile(rb"\\(?:([0-9A-Fa-f]{2})|(.))", re.DOTALL)
PEM = re.compile(r"-----BEGIN CERTIFICATE-----([A-Za-z0-9+/=\s]+)-----END CERTIFICATE-----")
_NAMES = {b"\x55\x04\x03": "CN", b"\x55\x04\x0a": "O"}
_ENCODINGS = {0x0C: "utf-8", 0x13: "ascii", 0x14: "latin-1", 0x16: "ascii", 0x1C: "utf-32-be", 0x1E: "utf-16-be"}
"""By ASN.1 tag: UTF8String, PrintableString, TeletexString, IA5String, UniversalString and BMPString."""
_SUBJECT, _PUBLIC_KEY = 4, 5
"""Places in a TBSCertificate (RFC 5280, section 4.1), not counting its optional version."""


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


def from_pem(pem: str) -> Certificate:
    """The first certificate in the text. Raises ValueError.

    The standard library reads a certificate only from a socket, and two names are too little to need cryptography for.
    """
    der, fields = _read(pem)
    pairs = []
    for _, attributes in _elements(fields[_SUBJECT]):
        for _, attribute in _elements(attributes):
            (_, identifier), (tag, value) = _elements(attribute)
            if identifier in _NAMES:
                if tag not in _ENCODINGS:
                    raise ValueError("a name is not text")
                pairs.append((_NAMES[identifier], value.decode(_ENCODINGS[tag])))
    return Certificate(_only(pairs, "CN"), _only(pairs, "O"), der)


def key_algorithm(pem: str) -> bytes:
    """The object identifier of the first certificate's kind of key."""
    (_, algorithm), _ = _elements(_read(pem)[1][_PUBLIC_KEY])
    return _elements(algorithm)[0][1]


def _read(pem: str) -> tuple[bytes, list[bytes]]:
    match = PEM.search(pem)
    der = b64decode(match[1]) if match else b""
    ((_, whole),) = _elements(der)
    (_, signed), _, _ = _elements(whole)
    fields = [content for tag, content in _elements(signed) if tag != 0xA0]
    if len(fields) <= _PUBLIC_KEY:
        raise ValueError("not a certificate")
    return der, fields


def _elements(der: bytes) -> list[tuple[int, bytes]]:
    """The tag and content of each value in a run of DER values."""
    found, at = [], 0
    while at < len(der):
        tag, size = der[at : at + 2]
        at += 2
        if size > 0x7F:
            at, size = at + size - 0x80, int.from_bytes(der[at : at + size - 0x80])
        if at + size > len(der):
            raise ValueError("a value is cut short")
        found.append((tag, der[at : at + size]))
        at += size
    return found


def _unescape(value: bytes) -> str:
    return _ESCAPE.sub(lambda match: match[2] or bytes([int(match[1], 16)]), value).decode(errors="replace")


def _only(subject: Iterable[tuple[str, str]], wanted: str) -> str | None:
    values = [value for name, value in subject if name == wanted]
    return values[0] if len(values) == 1 else None
