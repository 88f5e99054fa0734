"""The client's open WebSocket, on asyncio or trio."""

import math
from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Final

import anyio
import httpcore
from wsproto import events
from wsproto.connection import Connection

from ocppj.model.errors import ConnectionLost, quote
from ocppj.session.limits import Limits
from ocppj.session.transport import (
    GOING_AWAY,
    LINK_LOST,
    NORMAL,
    TOO_BIG,
    Ending,
    Receiver,
    closed_by_us,
    feed_from,
    too_big,
)
from ocppj.transports.opening import Pings

CHUNK: Final = 2**16
"""Each write of this size has `Limits.send_timeout`, so a slow link is not taken for a dead one."""

_NETWORK_ERRORS: Final = (httpcore.NetworkError, httpcore.TimeoutException, OSError, anyio.BrokenResourceError)


class ClientSocket:
    """All writing happens in `_write_out`, so that no sender's cancellation can cut a frame in two."""

    def __init__(self, stream: httpcore.AsyncNetworkStream, framing: Connection, limits: Limits, pings: Pings) -> None:
        self._stream = stream
        self._framing = framing
        self._events = framing.events()
        self._limits = limits
        self._pings = pings
        self._heard = anyio.current_time()
        self._partial = bytearray()
        self._outgoing: deque[tuple[bytes, anyio.Event]] = deque()
        self._has_outgoing = anyio.Event()
        self._reading: anyio.CancelScope | None = None
        self._ending: Ending | None = None
        self._unwritable = False
        self._over = False
        self._said_goodbye = False
        self._read_lock = anyio.Lock(fast_acquire=True)

    async def feed(self, receiver: Receiver, /) -> Ending:
        async with self._read_lock:
            with anyio.CancelScope() as self._reading:  # `_finish` cancels it
                await feed_from(self._receive, receiver)
        return self._ending or LINK_LOST

    async def send(self, message: str | bytes, /) -> None:
        if self._ending is None and not self._unwritable:
            await self._put(
                events.TextMessage(message) if isinstance(message, str) else events.BytesMessage(message)
            ).wait()
            if not self._unwritable:
                return
        raise ConnectionLost((self._ending or LINK_LOST).reason)

    async def _receive(self) -> str | bytes:
        while not self._over:
            match event := next(self._events, None):
                case None:
                    await self._read()
                case events.TextMessage() | events.BytesMessage():
                    if (message := self._collect(event)) is not None:
                        return message
                case events.Ping() if self._ending is None:
                    await self._put(event.response()).wait()
                case events.CloseConnection():  # the peer's, or wsproto's verdict on a bad frame
                    self._say_goodbye(event.code, "")
                    detail = f": {quote(event.reason, 100)}" if event.reason else ""
                    self._finish(Ending(event.code, f"the connection was closed with code {int(event.code)}{detail}"))
        raise ConnectionLost((self._ending or LINK_LOST).reason)

    async def close(self, code: int = NORMAL, reason: str = "") -> None:
        self._say_goodbye(code, reason)
        self._finish(closed_by_us(code, reason))

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Write and ping while the block runs. After it, even if it is cancelled, finish the closing handshake."""
        writing = anyio.CancelScope(shield=True)

        async def write() -> None:
            with writing:
                await self._write_out()

        async with anyio.create_task_group() as tasks:
            tasks.start_soon(write)
            tasks.start_soon(self._keep_alive)
            try:
                yield
            finally:
                try:
                    with anyio.move_on_after(self._limits.close_timeout, shield=True):
                        await self.close(GOING_AWAY)
                        await self._linger()
                finally:  # asyncio's own cancellation passes through a shield
                    writing.cancel()
                    tasks.cancel_scope.cancel()

    async def _linger(self) -> None:
        """Let the server close first. Closing with data unread would reset the connection, and lose what we sent."""
        if self._said_goodbye:
            with suppress(*_NETWORK_ERRORS):
                async with self._read_lock:
                    while await self._stream.read(CHUNK):
                        pass

    async def _write_out(self) -> None:
        try:
            while True:
                await self._has_outgoing.wait()
                self._has_outgoing = anyio.Event()
                while self._outgoing:
                    data, written = self._outgoing[0]
                    for start in range(0, len(data), CHUNK):
                        await self._stream.write(data[start : start + CHUNK], self._limits.send_timeout)
                    self._outgoing.popleft()
                    written.set()
        except httpcore.TimeoutException:
            self._finish(Ending(GOING_AWAY, "the peer stopped reading"))
        except _NETWORK_ERRORS:
            pass  # reading goes on, since messages may be waiting ahead of the error
        finally:
            self._unwritable = True
            while self._outgoing:
                self._outgoing.popleft()[1].set()

    async def _keep_alive(self) -> None:
        pinged = -math.inf
        while self._ending is None:
            match self._pings.next_step(anyio.current_time(), self._heard, pinged):
                case "drop":
                    self._finish(Ending(GOING_AWAY, "the peer did not answer a ping"))
                case "ping":
                    pinged = anyio.current_time()
                    await self._put(events.Ping()).wait()
                    pinged = pinged if self._heard >= pinged else anyio.current_time()  # it may have queued for long
                case seconds:
                    with anyio.CancelScope() as sleeping:
                        self._pings.on_change = sleeping.cancel
                        await anyio.sleep(seconds)

    async def _read(self) -> None:
        data = b""
        with suppress(*_NETWORK_ERRORS):
            data = await self._stream.read(CHUNK)
        if not data:
            self._finish(LINK_LOST)
            return
        self._heard = anyio.current_time()
        self._framing.receive_data(data)
        self._events = self._framing.events()

    def _collect(self, event: events.TextMessage | events.BytesMessage) -> str | bytes | None:
        self._partial += event.data.encode() if isinstance(event, events.TextMessage) else event.data
        if len(self._partial) > self._limits.message_size:
            self._say_goodbye(TOO_BIG, "")
            self._finish(closed_by_us(TOO_BIG, too_big(self._limits)))
        elif event.message_finished:
            whole, self._partial = self._partial, bytearray()
            return whole.decode() if isinstance(event, events.TextMessage) else bytes(whole)
        return None

    def _put(self, event: events.Event) -> anyio.Event:
        written = anyio.Event()
        if self._unwritable:
            written.set()
        else:
            self._outgoing.append((self._framing.send(event), written))
            self._has_outgoing.set()
        return written

    def _say_goodbye(self, code: int, reason: str) -> None:
        if self._ending is None:
            self._said_goodbye = True
            self._put(events.CloseConnection(code, reason))

    def _finish(self, ending: Ending) -> None:
        self._ending = self._ending or ending
        self._over = True
        if self._reading is not None:
            self._reading.cancel()
