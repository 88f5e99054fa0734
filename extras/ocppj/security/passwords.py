"""Hashing stations' passwords and checking them, also when a whole fleet arrives at once."""

import hashlib
import hmac
import os
import re
from base64 import b64decode, b64encode
from collections import OrderedDict
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Final

import anyio
from anyio.lowlevel import RunVar

from ocppj.model.errors import NotConnected, Unauthorized
from ocppj.roles.admission import HANDSHAKE_DEADLINE, Handshake, HandshakeDeadline

WAITING_SHARE: Final = 0.8
"""Of the time that a handshake has left. The rest is for the hash, or for the 503 to arrive in time."""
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
    """A salted scrypt hash of a password, made in a worker thread.

    Args:
        password: A `str` is taken as UTF-8.

    Returns:
        The text to store, for `check_password`.

    Raises:
        ValueError: The password is empty.
    """
    return await _hash("scrypt", password.encode() if isinstance(password, str) else password)


async def hash_authorization_key(key: str) -> str:
    """A salted scrypt hash of a 1.6 AuthorizationKey, which the station may then send in binary or as hex text.

    Args:
        key: The key in hex.

    Returns:
        The text to store, for `check_password`.

    Raises:
        ValueError: The key is not an even number of hex digits.
    """
    if not _HEX_KEY.fullmatch(key.encode()):
        raise ValueError("an AuthorizationKey is an even number of hex digits")
    return await _hash("scrypt-key", bytes.fromhex(key))


async def check_password(handshake: Handshake, stored: str) -> None:
    """The check of security profiles 1 and 2, to call from `authenticate`.

    A password that has matched this hash before is known at once. The last 100,000 of those are remembered,
    each as a digest of the password and its stored hash, under a random key that only this process has.

    Any other is hashed in a worker thread, and compared in constant time. There is one thread for each core, and the
    newest client goes first, since the oldest are about to give up. A client that has waited for 80% of
    `Limits.handshake_timeout` gets HTTP 503. On the built-in server, a client that has left is skipped.

    Args:
        handshake: The station's request.
        stored: What `hash_password` or `hash_authorization_key` gave.

    Raises:
        NotConnected: Too many passwords are waiting to be checked. The station gets HTTP 503.
        Unauthorized: The password is missing or wrong.
        ValueError: `stored` is not such a hash.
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


_HASHERS: RunVar["Hashers"] = RunVar("ocppj.hashers")


class Hashers:
    """The threads that hash passwords: one for each core, which the newest client gets first.

    Under overload, first come first served would reach each client just as it gives up, and so admit nobody.
    """

    def __init__(self) -> None:
        self._free = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        self.threads = anyio.CapacityLimiter(2 * self._free)
        """Our own, so that a reconnecting fleet starves nothing else that needs threads."""
        self._unhurried = anyio.Semaphore(self._free)
        self._waiting: dict[anyio.Event, None] = {}
        self._seconds = 0.0
        """What a turn has taken lately."""

    @staticmethod
    def of_this_loop() -> "Hashers":
        hashers = _HASHERS.get(None)
        if hashers is None:
            _HASHERS.set(hashers := Hashers())
        return hashers

    @asynccontextmanager
    async def turn(self) -> AsyncIterator[None]:
        """Raises `NotConnected`, which is a 503, if the client has left or could not be answered in time."""
        deadline = HANDSHAKE_DEADLINE.get()
        if deadline is None:  # no handshake is waiting for this, and it must not be passed over for ever
            async with self._unhurried:
                yield
            return
        await self._wait(deadline)
        try:
            if deadline.has_left():
                raise NotConnected("it left before its password was checked")
            began = anyio.current_time()
            yield
            self._seconds += (anyio.current_time() - began - self._seconds) / 4
        finally:
            self._pass_on()

    async def _wait(self, deadline: HandshakeDeadline) -> None:
        if self._free:
            self._free -= 1
            return
        left, called = deadline.time - anyio.current_time(), anyio.Event()
        self._waiting[called] = None
        try:
            with anyio.move_on_after(min(left * WAITING_SHARE, left - 2 * self._seconds)):
                await called.wait()
        except BaseException:
            if called.is_set():
                self._pass_on()
            raise
        finally:
            self._waiting.pop(called, None)
        if not called.is_set():
            raise NotConnected("too many passwords are waiting to be checked")

    def _pass_on(self) -> None:
        if self._waiting:
            self._waiting.popitem()[0].set()
        else:
            self._free += 1
