"""Security profiles 1 to 3, the short way: TLS contexts, and checks to call from `authenticate`."""

import hashlib
import hmac
import os
import re
from base64 import b64decode, b64encode
from collections import OrderedDict
from contextlib import suppress

import anyio

from ocppj.model.errors import Unauthorized
from ocppj.roles.admission import Handshake
from ocppj.roles.hashing import Hashers
from ocppj.roles.proxies import Proxies
from ocppj.transports.certificates import Certificate
from ocppj.transports.tls import client_tls, server_tls

__all__ = [
    "Certificate",
    "Proxies",
    "check_certificate",
    "check_password",
    "client_tls",
    "hash_authorization_key",
    "hash_password",
    "server_tls",
]

_COST = (2**14, 8, 1)
"""scrypt's N, r and p: 16 MiB and some 50 ms. A fleet reconnects all at once, and its passwords are random."""
_MAX_MEMORY = 2**28
_STORED = re.compile(r"scrypt(-key)?\$(\d{1,8})\$(\d{1,2})\$(\d{1,2})\$([A-Za-z0-9+/]{22}==)\$([A-Za-z0-9+/]{43}=)")
_HEX_KEY = re.compile(rb"(?:[0-9A-Fa-f]{2})+")
_REMEMBERED = 100_000
_KEY = os.urandom(32)
_verified: OrderedDict[bytes, None] = OrderedDict()
"""A digest of each stored hash together with the password that matched it, under a key that only this process has."""


async def hash_password(password: bytes | str) -> str:
    """A salted hash to store, for `check_password`."""
    return await _hash("scrypt", password.encode() if isinstance(password, str) else password)


async def hash_authorization_key(key: str) -> str:
    """The same for a 1.6 AuthorizationKey, given in hex. The station may then send it in binary or as hex text."""
    if not _HEX_KEY.fullmatch(key.encode()):
        raise ValueError("an AuthorizationKey is an even number of hex digits")
    return await _hash("scrypt-key", bytes.fromhex(key))


async def check_password(handshake: Handshake, stored: str) -> None:
    """Raise `Unauthorized` unless the station's password is the one that `stored` was made from.

    A password that has matched this hash before is known at once. With too many others waiting to be checked, this
    raises `NotConnected`, and the station gets a 503.
    """
    match = _STORED.fullmatch(stored)
    if match is None:
        raise ValueError("the stored value did not come from hash_password or hash_authorization_key")
    if not handshake.password:
        raise Unauthorized("no password")
    proof = hmac.digest(_KEY, stored.encode() + b"\0" + handshake.password, "sha256")
    if _recall(proof):
        return
    candidates = [handshake.password]
    if match[1] and _HEX_KEY.fullmatch(handshake.password):
        candidates.insert(0, bytes.fromhex(handshake.password.decode()))
    cost = (int(match[2]), int(match[3]), int(match[4]))
    async with Hashers.of_this_loop().turn():
        if _recall(proof):  # an earlier try of this station's was ahead in the queue
            return
        for candidate in candidates:
            if hmac.compare_digest(await _scrypt(candidate, b64decode(match[5]), cost), b64decode(match[6])):
                _remember(proof)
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
    async with Hashers.of_this_loop().turn():
        digest = await _scrypt(secret, salt, _COST)
    return "$".join([scheme, *map(str, _COST), b64encode(salt).decode(), b64encode(digest).decode()])


async def _scrypt(secret: bytes, salt: bytes, cost: tuple[int, int, int]) -> bytes:
    n, r, p = cost
    return await anyio.to_thread.run_sync(
        lambda: hashlib.scrypt(secret, salt=salt, n=n, r=r, p=p, maxmem=_MAX_MEMORY, dklen=32),
        limiter=Hashers.of_this_loop().threads,
    )


def _recall(proof: bytes) -> bool:
    with suppress(KeyError):
        _verified.move_to_end(proof)
        return True
    return False


def _remember(proof: bytes) -> None:
    _verified[proof] = None
    if len(_verified) > _REMEMBERED:
        _verified.popitem(last=False)
