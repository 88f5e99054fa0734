"""TLS for either side: a client's context, its certificate, and errors in words that an installer can act on."""

import os
import re
import ssl
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Final, TypeAlias

FilePath: TypeAlias = str | os.PathLike[str]
"""A file's path."""

RECORD: Final = 2**14
"""The most that one TLS record holds. OpenSSL's buffers never shrink, so they are given no more than this at once."""
_OLD: Final = "the two sides have no TLS version in common, and OCPP needs 1.2 or later"
_NO_SUITE: Final = "the two sides have no cipher suite in common: a CSMS needs both an EC and an RSA certificate"
_NO_CERTIFICATE: Final = "the server requires a client certificate, and the station showed none"
_DISTRUSTED: Final = "the other side does not trust our certificate: install its CA there, and check its name and dates"
_MEANINGS: Final = {
    "UNSUPPORTED_PROTOCOL": _OLD,
    "ALERT_PROTOCOL_VERSION": _OLD,
    "VERSION_TOO_LOW": _OLD,
    "NO_SHARED_CIPHER": _NO_SUITE,
    "NO_SHARED_SIGNATURE_ALGORITHMS": _NO_SUITE,
    "ALERT_HANDSHAKE_FAILURE": "the two sides may have no cipher suite in common, or a client certificate is required",
    "PEER_DID_NOT_RETURN_A_CERTIFICATE": _NO_CERTIFICATE,
    "ALERT_CERTIFICATE_REQUIRED": _NO_CERTIFICATE,
    "ALERT_UNKNOWN_CA": _DISTRUSTED,
    "ALERT_BAD_CERTIFICATE": _DISTRUSTED,
    "ALERT_CERTIFICATE_UNKNOWN": _DISTRUSTED,
    "ALERT_CERTIFICATE_EXPIRED": "the other side finds our certificate expired: check its dates, and that side's clock",
    "WRONG_VERSION_NUMBER": "the other side does not speak TLS: check ws:// against wss://, and the port",
    "RECORD_LAYER_FAILURE": "the other side does not speak TLS: check ws:// against wss://, and the port",
}


_ATTRIBUTE = re.compile(rb"\s*([\w.-]+)=((?:\\.|[^,+\\])*)", re.DOTALL)
_ESCAPE = re.compile(rb"\\(?:([0-9A-Fa-f]{2})|(.))", re.DOTALL)


@dataclass(frozen=True, slots=True)
class Certificate:
    """A client certificate whose chain TLS has verified, here or at a proxy."""

    common_name: str | None
    """The subject's CN, or None if it has none or several."""
    organization: str | None
    """The subject's O, or None if it has none or several."""
    der: bytes = field(repr=False)
    """The whole certificate, in DER."""


def certificate_of(tls: ssl.SSLObject | None) -> Certificate | None:
    details = tls.getpeercert() if tls else None
    if tls is None or not details:
        return None
    subject = [(pair[0], pair[1]) for name in details.get("subject", ()) for pair in name]
    der = tls.getpeercert(binary_form=True) or b""
    return Certificate(only_value(subject, "commonName"), only_value(subject, "organizationName"), der)


def certificate_from_text(subject: str, pem: str) -> Certificate:
    """From a subject in the form of RFC 4514, as the ASGI TLS extension gives it."""
    pairs = [(name.decode().upper(), _unescape(value)) for name, value in _ATTRIBUTE.findall(subject.encode())]
    return Certificate(only_value(pairs, "CN"), only_value(pairs, "O"), ssl.PEM_cert_to_DER_cert(pem))


def _unescape(value: bytes) -> str:
    return _ESCAPE.sub(lambda match: match[2] or bytes([int(match[1], 16)]), value).decode(errors="replace")


def only_value(subject: Iterable[tuple[str, str]], wanted: str) -> str | None:
    values = [value for name, value in subject if name == wanted]
    return values[0] if len(values) == 1 else None


def check_readable(*files: FilePath | None) -> None:
    """OpenSSL's own error does not say which file it could not open."""
    for file in files:
        if file:
            Path(file).open("rb").close()


def client_tls(
    ca: FilePath | None = None, *, certificate: FilePath | None = None, key: FilePath | None = None
) -> ssl.SSLContext:
    """A station's TLS context: TLS 1.2 or later, which checks the server's name and chain.

    It offers only forward-secret suites. On every Python it accepts an intermediate certificate as `ca`, and a private
    CA that lacks key identifiers or key usage, which Python 3.13 by itself refuses. For the strict check, set
    `context.verify_flags |= ssl.VERIFY_X509_STRICT`.

    Args:
        ca: A PEM file of the authorities to trust. None for the system's roots.
        certificate: A PEM file with the station's own certificate, for security profile 3.
        key: A PEM file with its private key, unless that is in `certificate`.

    Returns:
        The context, for `Station(tls=...)` or `LocalController(tls=...)`.

    Raises:
        OSError: A file cannot be read, or does not hold what it should (`ssl.SSLError`).
        ValueError: A key is given without its certificate.
    """
    check_readable(ca, certificate, key)
    context = ssl.create_default_context(cafile=ca)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    # Python 3.13 sets both of these, and earlier ones neither. This accepts what any of them does.
    context.verify_flags = context.verify_flags & ~ssl.VERIFY_X509_STRICT | ssl.VERIFY_X509_PARTIAL_CHAIN
    if certificate is not None:
        context.load_cert_chain(certificate, key)
    elif key is not None:
        raise ValueError("a key was given without its certificate")
    return context


def explain(error: ssl.SSLError) -> str:
    name = str(getattr(error, "reason", None) or type(error).__name__)
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"the TLS handshake failed ({name}): certificate verify failed: {error.verify_message}"
    meaning = next((f": {text}" for suffix, text in _MEANINGS.items() if name.endswith(suffix)), "")
    return f"the TLS handshake failed ({name}){meaning}"
