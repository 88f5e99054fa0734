"""A server's TLS context, and reading and checking certificates."""

import re
import ssl
from base64 import b64decode
from pathlib import Path
from typing import Final

from ocppj.model.errors import Unauthorized
from ocppj.roles.admission import Handshake
from ocppj.transports.tls import Certificate, FilePath, check_readable, only_value

_RSA_SUITES: Final = ("AES128-GCM-SHA256", "AES256-GCM-SHA384")
"""TLS_RSA_WITH_AES_128_GCM_SHA256 and its sibling (A00.FR.318). They have no forward secrecy, so Python omits them."""
PEM = re.compile(r"-----BEGIN CERTIFICATE-----([A-Za-z0-9+/=\s]+)-----END CERTIFICATE-----")
_NAMES = {b"\x55\x04\x03": "CN", b"\x55\x04\x0a": "O"}
_ENCODINGS = {0x0C: "utf-8", 0x13: "ascii", 0x14: "latin-1", 0x16: "ascii", 0x1C: "utf-32-be", 0x1E: "utf-16-be"}
"""By ASN.1 tag: UTF8String, PrintableString, TeletexString, IA5String, UniversalString and BMPString."""
_SUBJECT, _PUBLIC_KEY = 4, 5
"""Places in a TBSCertificate (RFC 5280, section 4.1), not counting its optional version."""


def server_tls(
    certificate: FilePath,
    key: FilePath | None = None,
    *,
    second_certificate: FilePath | None = None,
    second_key: FilePath | None = None,
    client_ca: FilePath | None = None,
    client_certificate_optional: bool = False,
    forward_secret_only: bool = False,
) -> ssl.SSLContext:
    """A server's TLS context, from PEM files: TLS 1.2 or later, with the cipher suites that OCPP requires.

    To serve every station, give an EC and an RSA certificate, in either order. OCPP's two ECDHE_ECDSA suites need the
    first, and its two TLS_RSA suites the second. Every forward-secret suite is preferred to the TLS_RSA ones.

    Args:
        certificate: The server's certificate, followed by its chain.
        key: Its private key, unless that is in `certificate`.
        second_certificate: A certificate with the other kind of key.
        second_key: Its private key, unless that is in `second_certificate`.
        client_ca: The authorities that issue stations' certificates. With it, a station must show one (profile 3).
        client_certificate_optional: Whether a station may show none, so that one port serves profiles 2 and 3.
        forward_secret_only: Whether to leave out the two TLS_RSA suites that OCPP requires.

    Returns:
        The context, for `serve(tls=...)`.

    Raises:
        OSError: A file cannot be read, or does not hold what it should (`ssl.SSLError`).
        ValueError: Both certificates have the same kind of key, or an argument lacks the one that it needs.
    """
    if second_key is not None and second_certificate is None:
        raise ValueError("a key was given without its certificate")
    if client_certificate_optional and client_ca is None:
        raise ValueError("client_certificate_optional needs client_ca")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.options |= ssl.OP_CIPHER_SERVER_PREFERENCE
    usual = [suite["name"] for suite in context.get_ciphers() if suite["kea"] in ("kx-ecdhe", "kx-dhe")]
    context.set_ciphers(":".join(usual if forward_secret_only else [*usual, *_RSA_SUITES]))
    check_readable(certificate, key, second_certificate, second_key, client_ca)
    context.load_cert_chain(certificate, key)
    if second_certificate is not None:
        context.load_cert_chain(second_certificate, second_key)
        if _kind_of_key(certificate) == _kind_of_key(second_certificate):  # OpenSSL would keep only the second
            raise ValueError("the two certificates have the same kind of key: give one EC and one RSA certificate")
    if client_ca is not None:
        context.load_verify_locations(client_ca)
        context.verify_mode = ssl.CERT_OPTIONAL if client_certificate_optional else ssl.CERT_REQUIRED
    return context


def check_certificate(handshake: Handshake, *, organization: str, serial_number: str) -> None:
    """The check of security profile 3, to call from `authenticate`.

    Args:
        handshake: The station's request.
        organization: The operator's name, which the certificate's O must equal.
        serial_number: This station's serial number, which the certificate's CN must equal.

    Raises:
        Unauthorized: TLS verified no certificate, or it is another operator's or another station's.
    """
    certificate = handshake.certificate
    if certificate is None:
        raise Unauthorized("no verified client certificate can be seen")
    if certificate.organization is None or certificate.organization != organization:
        raise Unauthorized("the certificate names another operator")
    if certificate.common_name is None or certificate.common_name != serial_number:
        raise Unauthorized("the certificate is another station's")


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
    return Certificate(only_value(pairs, "CN"), only_value(pairs, "O"), der)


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


def _kind_of_key(certificate: FilePath) -> bytes:
    return key_algorithm(Path(certificate).read_text("latin-1"))
