"""Who gets to hash a password next, when stations arrive faster than passwords can be checked."""

import os
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Final

import anyio
from anyio.lowlevel import RunVar

from ocppj.model.errors import NotConnected

WAITING_SHARE: Final = 0.8
"""Of the time that a handshake has left. The rest is for the hash, or for the 503 to arrive in time."""


@dataclass(frozen=True, slots=True)
class HandshakeDeadline:
    """How long the client that is being authenticated will wait."""

    time: float
    has_left: Callable[[], bool]


HANDSHAKE_DEADLINE: ContextVar[HandshakeDeadline | None] = ContextVar("ocppj.handshake_deadline", default=None)
"""Set while `authenticate` runs."""
_HASHERS: RunVar["Hashers"] = RunVar("ocppj.hashers")


class Hashers:
    """One thread for each core, which the newest client gets first.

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
