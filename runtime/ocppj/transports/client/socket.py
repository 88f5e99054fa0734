"""The client's open WebSocket, on asyncio or trio."""

import math
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

import anyio
from wsproto import events
from wsproto.connection import Connection

from ocppj.model.errors import ConnectionLost, quote
from ocppj.session.limits import Limits
from ocppj.session.tasks import clock
from ocppj.session.transport import (
    GIVE_WAY,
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
from ocppj.transports.client.stream import Stream
from ocppj.transports.inflation import NOT_INFLATED
from ocppj.transports.opening import Pings


class ClientSocket:
    def __init__(self, stream: Stream, framing: Connection, limits: Limits, pings: Pings) -> None:
        self._stream = stream
        self._framing = framing
        self._events = framing.events()
        self._limits = limits
        self._pings = pings
        self._now = clock()
        self._heard = self._now()
        self._partial = bytearray()
        self._reading: anyio.CancelScope | None = None
        self._ending: Ending | None = None
        self._over = False
        self._said_goodbye = False
        self._read_lock = anyio.Lock(fast_acquire=True)

    async def feed(self, receiver: Receiver, /) -> Ending:
        async with self._read_lock:
            with anyio.CancelScope() as self._reading:  # `_finish` cancels it
                await feed_from(self._receive, receiver)
        return self._ending or LINK_LOST

    async def send(self, message: str | bytes, /) -> None:
        if self._ending is None:
            await self._put(events.TextMessage(message) if isinstance(message, str) else events.BytesMessage(message))
            if not self._stream.is_unwritable:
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
                    if event.frame_finished:
                        await GIVE_WAY()  # one read may hold thousands of fragments, pings or pongs
                case events.Ping() if self._ending is None:
                    await self._put(event.response())
                    await GIVE_WAY()
                case events.Pong():
                    await GIVE_WAY()
                case events.CloseConnection():  # the peer's, or wsproto's verdict on a bad frame
                    self._say_goodbye(event.code, "")
                    detail = f": {quote(event.reason, 100)}" if event.reason else ""
                    if event.reason == "error in extension":  # all that wsproto says of our inflation's refusal
                        detail = f": {too_big(self._limits) if event.code == TOO_BIG else NOT_INFLATED}"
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
            with suppress(OSError):
                async with self._read_lock:
                    while await self._stream.read():
                        pass

    async def _write_out(self) -> None:
        """Whatever the socket did not take at once."""
        try:
            while True:
                await self._stream.is_behind.wait()
                await self._stream.flush(self._limits.send_timeout)
        except TimeoutError:
            self._finish(Ending(GOING_AWAY, "the peer stopped reading"))
        finally:
            self._stream.stop_writing()

    async def _keep_alive(self) -> None:
        pinged = -math.inf
        while self._ending is None:
            match self._pings.next_step(self._now(), self._heard, pinged):
                case "drop":
                    self._finish(Ending(GOING_AWAY, "the peer did not answer a ping"))
                case "ping":
                    pinged = self._now()
                    await self._put(events.Ping())
                    pinged = pinged if self._heard >= pinged else self._now()  # it may have queued for long
                case seconds:
                    with anyio.CancelScope() as sleeping:
                        self._pings.on_change = sleeping.cancel
                        await anyio.sleep(seconds)

    async def _read(self) -> None:
        try:
            data = await self._stream.read()
        except OSError:
            data = b""
        if not data:
            self._finish(LINK_LOST)
            return
        self._heard = self._now()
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

    async def _put(self, event: events.Event) -> None:
        self._stream.write(self._framing.send(event))
        await self._stream.is_flushed.wait()

    def _say_goodbye(self, code: int, reason: str) -> None:
        if self._ending is None:
            self._said_goodbye = True
            self._stream.write(self._framing.send(events.CloseConnection(code, reason)))

    def _finish(self, ending: Ending) -> None:
        self._ending = self._ending or ending
        self._over = True
        if self._reading is not None:
            self._reading.cancel()
