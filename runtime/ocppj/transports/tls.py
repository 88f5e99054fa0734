"""TLS contexts for the security profiles, and TLS errors in words that an installer can act on."""

import os
import ssl
from pathlib import Path
from typing import Final, TypeAlias

from ocppj.transports import certificates

FilePath: TypeAlias = str | os.PathLike[str]

RECORD: Final = 2**14
"""The most that one TLS record holds. OpenSSL's buffers never shrink, so they are given no more than this at once."""
_RSA_SUITES: Final = ("AES128-GCM-SHA256", "AES256-GCM-SHA384")
"""TLS_RSA_WITH_AES_128_GCM_SHA256 and its sibling (A00.FR.318). They have no forward secrecy, so Python omits them."""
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
    """TLS 1.2 or later, from PEM files. To serve every station, give an EC and an RSA certificate, in either order.

    With `client_ca`, a station must show a certificate that it issued, or may, if `client_certificate_optional`.
    `forward_secret_only` leaves out the two TLS_RSA suites that OCPP requires.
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
    _check_readable(certificate, key, second_certificate, second_key, client_ca)
    context.load_cert_chain(certificate, key)
    if second_certificate is not None:
        context.load_cert_chain(second_certificate, second_key)
        if _kind_of_key(certificate) == _kind_of_key(second_certificate):  # OpenSSL would keep only the second
            raise ValueError("the two certificates have the same kind of key: give one EC and one RSA certificate")
    if client_ca is not None:
        context.load_verify_locations(client_ca)
        context.verify_mode = ssl.CERT_OPTIONAL if client_certificate_optional else ssl.CERT_REQUIRED
    return context


def _check_readable(*files: FilePath | None) -> None:
    """OpenSSL's own error does not say which file it could not open."""
    for file in files:
        if file:
            Path(file).open("rb").close()


def client_tls(
    ca: FilePath | None = None, *, certificate: FilePath | None = None, key: FilePath | None = None
) -> ssl.SSLContext:
    """TLS 1.2 or later that checks the server's name, and its chain against `ca` or else the system's roots."""
    _check_readable(ca, certificate, key)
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


def _kind_of_key(certificate: FilePath) -> bytes:
    return certificates.key_algorithm(Path(certificate).read_text("latin-1"))
