"""Security profiles 1 to 3, the short way: TLS contexts, and checks to call from `authenticate`."""

import hashlib
import hmac
import os
import re
import ssl
from base64 import b64decode, b64encode
from typing import TypeAlias

import anyio
from anyio.lowlevel import RunVar

from ocppj.model.errors import Unauthorized
from ocppj.roles.admission import Handshake
from ocppj.transports.certificates import Certificate

__all__ = [
    "Certificate",
    "check_certificate",
    "check_password",
    "client_tls",
    "hash_authorization_key",
    "hash_password",
    "server_tls",
]

_File: TypeAlias = str | os.PathLike[str]

_COST = (2**14, 8, 1)
"""scrypt's N, r and p: 16 MiB and some 50 ms. A fleet reconnects all at once, and its passwords are random."""
_MAX_MEMORY = 2**28
_STORED = re.compile(r"scrypt(-key)?\$(\d{1,8})\$(\d{1,2})\$(\d{1,2})\$([A-Za-z0-9+/]{22}==)\$([A-Za-z0-9+/]{43}=)")
_HEX_KEY = re.compile(rb"(?:[0-9A-Fa-f]{2})+")
_HASHERS: RunVar[anyio.CapacityLimiter] = RunVar("ocppj.security")


def server_tls(certificate: _File, key: _File | None = None, *, client_ca: _File | None = None) -> ssl.SSLContext:
    """TLS 1.2 or later, from PEM files. With `client_ca`, every station must show a certificate that it issued."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.load_cert_chain(certificate, key)
    if client_ca is not None:
        context.load_verify_locations(client_ca)
        context.verify_mode = ssl.CERT_REQUIRED
    return context


def client_tls(
    ca: _File | None = None, *, certificate: _File | None = None, key: _File | None = None
) -> ssl.SSLContext:
    """TLS 1.2 or later that checks the server's name, and its chain against `ca` or else the system's roots."""
    context = ssl.create_default_context(cafile=ca)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    if certificate is not None:
        context.load_cert_chain(certificate, key)
    elif key is not None:
        raise ValueError("a key was given without its certificate")
    return context


async def hash_password(password: bytes | str) -> str:
    """A salted hash to store, for `check_password`."""
    return await _hash("scrypt", password.encode() if isinstance(password, str) else password)


async def hash_authorization_key(key: str) -> str:
    """The same for a 1.6 AuthorizationKey, given in hex. The station may then send it in binary or as hex text."""
    if not _HEX_KEY.fullmatch(key.encode()):
        raise ValueError("an AuthorizationKey is an even number of hex digits")
    return await _hash("scrypt-key", bytes.fromhex(key))


async def check_password(handshake: Handshake, stored: str) -> None:
    """Raise `Unauthorized` unless the station's password is the one that `stored` was made from."""
    match = _STORED.fullmatch(stored)
    if match is None:
        raise ValueError("the stored value did not come from hash_password or hash_authorization_key")
    if not handshake.password:
        raise Unauthorized("no password")
    candidates = [handshake.password]
    if match[1] and _HEX_KEY.fullmatch(handshake.password):
        candidates.insert(0, bytes.fromhex(handshake.password.decode()))
    cost = (int(match[2]), int(match[3]), int(match[4]))
    for candidate in candidates:
        if hmac.compare_digest(await _scrypt(candidate, b64decode(match[5]), cost), b64decode(match[6])):
            return
    raise Unauthorized("wrong password")


def check_certificate(handshake: Handshake, *, organization: str, serial_number: str) -> None:
    """Raise `Unauthorized` unless TLS verified a certificate whose O is the operator and whose CN is this station."""
    certificate = handshake.certificate
    if certificate is None:
        raise Unauthorized("no verified client certificate can be seen")
    if certificate.organization is None or certificate.organization != organization:
        raise Unauthorized("the certificate names another operator")
    if certificate.common_name is None or certificate.common_name != serial_number:
        raise Unauthorized("the certificate is another station's")


async def _hash(scheme: str, secret: bytes) -> str:
    if not secret:
        raise ValueError("the password is empty")
    salt = os.urandom(16)
    digest = await _scrypt(secret, salt, _COST)
    return "$".join([scheme, *map(str, _COST), b64encode(salt).decode(), b64encode(digest).decode()])


async def _scrypt(secret: bytes, salt: bytes, cost: tuple[int, int, int]) -> bytes:
    """In a thread, under a limit of its own, so that a reconnecting fleet starves nothing else that needs threads."""
    limiter = _HASHERS.get(None)
    if limiter is None:
        limiter = anyio.CapacityLimiter(os.cpu_count() or 1)
        _HASHERS.set(limiter)
    n, r, p = cost
    return await anyio.to_thread.run_sync(
        lambda: hashlib.scrypt(secret, salt=salt, n=n, r=r, p=p, maxmem=_MAX_MEMORY, dklen=32), limiter=limiter
    )
