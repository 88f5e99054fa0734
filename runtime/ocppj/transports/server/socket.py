"""The built-in server's adapter: queues, flow control, pings and closing. An engine under it does the framing."""

import asyncio
import math
from collections.abc import Callable
from functools import partial
from typing import Final, Protocol, cast

from ocppj.model.errors import ConnectionLost, quote
from ocppj.session.limits import Limits
from ocppj.session.tasks import callback_context
from ocppj.session.transport import (
    GOING_AWAY,
    INVALID_TEXT,
    LINK_LOST,
    NORMAL,
    TOO_BIG,
    Ending,
    Receiver,
    Step,
    closed_by_us,
    take,
)
from ocppj.transports.opening import Terms
from ocppj.wire.frames import BrokenText

PAUSE_SIZE: Final = 2**16
"""Reading pauses while this much is waiting to be received."""
INFLATION_LIMIT: Final = 2**25
"""One read cannot be paused, and this is how far its messages may inflate beyond the first."""
_MESSAGE_OVERHEAD: Final = 64


class Engine(Protocol):
    def send(self, data: bytes, is_text: bool, /) -> None: ...

    def ping(self) -> None: ...

    def close(self, code: int, reason: str, /) -> None: ...


class Socket:
    __slots__ = (
        *("_backlog", "_closed", "_direct", "_ending", "_fragments", "_inbox", "_is_text", "_limits"),
        *("_loop", "_paused", "_pings", "_stall_timer", "_takes_broken_text", "_timer", "_wake_up"),
        *("_writable", "engine", "heard", "stream"),
    )
    engine: Engine

    def __init__(self, stream: asyncio.Transport, limits: Limits, terms: Terms) -> None:
        self.stream = stream
        self._limits = limits
        self._pings = pings = terms.pings
        self._takes_broken_text = terms.takes_broken_text
        self._loop = asyncio.get_running_loop()
        self._inbox: list[str | bytes] = []
        self._backlog = 0
        self._fragments: bytearray | None = None
        self._is_text = False
        self._paused = False
        self._direct: Receiver | None = None
        self._wake_up: asyncio.Future[Step | None] | None = None
        self._writable: asyncio.Event | None = None
        self._closed = self._loop.create_future()
        self._ending: Ending | None = None
        self.heard = self._loop.time()
        """When the peer last showed a sign of life."""
        self._stall_timer: asyncio.TimerHandle | None = None
        self._timer = self._loop.call_later(pings.interval, self._check_life) if pings.interval else None

    # The transport

    async def feed(self, receiver: Receiver, /) -> Ending:
        """This task mostly sleeps: a message that finds nothing ahead of it goes to `receiver` from the callback."""
        direct = partial(cast(Callable[..., Step | None], callback_context().run), receiver)
        while self._inbox or self._ending is None:
            if self._inbox:
                step = receiver(self._next_message())
            else:
                self._direct, self._wake_up = direct, self._loop.create_future()
                try:
                    step = await self._wake_up
                finally:
                    self._direct = None
            if step is not None:
                await take(step)
                step = None  # an idle connection should not hold its last message
        return self._ending

    async def send(self, message: str | bytes, /) -> None:
        if self._ending is None and not self.stream.is_closing():
            if isinstance(message, str):
                self.engine.send(message.encode(), True)
            else:
                self.engine.send(message, False)
            if self._writable is not None:
                await self._writable.wait()
            if self._ending is None and not self.stream.is_closing():
                return
        raise ConnectionLost((self._ending or LINK_LOST).reason)

    async def close(self, code: int = NORMAL, reason: str = "") -> None:
        self.fail(code, reason)
        await asyncio.shield(self._closed)

    # What the engine reports

    def on_data(self, data: bytes, is_text: bool | None, is_last: bool) -> None:
        """A data frame, inflated. `is_text` is None for a continuation."""
        if self._ending is not None:
            return
        if is_text is not None:
            self._is_text = is_text
        if not is_last or self._fragments is not None:
            self._fragments = self._fragments or bytearray()
            self._fragments += data
            if not is_last:
                return
            data, self._fragments = bytes(self._fragments), None
        try:
            message = data.decode() if self._is_text else bytes(data)
        except UnicodeDecodeError:
            if not self._takes_broken_text:
                self.fail(INVALID_TEXT, "a text message is not UTF-8 (Tolerance.FRAMING would accept this)")
                return
            message = BrokenText(data)
        if self._direct is None:
            self._hold(message)
            return
        try:
            if step := self._direct(message):
                self._wake(step)
        except Exception as error:  # an engine would swallow it
            self._wake(partial(_raise, error))

    def _hold(self, message: str | bytes) -> None:
        self._inbox.append(message)
        self._backlog += len(message) + _MESSAGE_OVERHEAD
        if self._backlog > PAUSE_SIZE:
            self._regulate()
            if self._backlog > INFLATION_LIMIT + self._limits.message_size:
                self.fail(TOO_BIG, "too much compressed data at once")

    def _next_message(self) -> str | bytes:
        message = self._inbox.pop(0)
        self._backlog -= len(message) + _MESSAGE_OVERHEAD
        if self._paused:
            self._regulate()
        return message

    def fail(self, code: int, reason: str) -> None:
        """Begin the closing handshake."""
        if self._ending is None:
            self.end(closed_by_us(code, reason))
            self.engine.close(code, reason)

    def end(self, ending: Ending) -> None:
        """No more messages will come or go. The peer has a little time to close its side."""
        if self._ending is None:
            self._ending = ending
            self._set_timer(self._loop.call_later(self._limits.close_timeout, self.stream.abort))
            self._wake(None)
            self.on_writable()

    def on_lost(self) -> None:
        self.end(LINK_LOST)
        self._set_timer(None)
        self._closed.set_result(None)

    def on_unwritable(self) -> None:
        if self._ending is None:
            self._writable = asyncio.Event()
            self._check_progress(None)
            self._regulate()

    def on_writable(self) -> None:
        if self._writable is not None and self._stall_timer is not None:
            self._writable.set()
            self._writable = None
            self._stall_timer.cancel()
        self._regulate()

    # Flow and time

    def _wake(self, step: Step | None) -> None:
        """Messages are held from now until `feed` has taken the step."""
        self._direct = None
        if self._wake_up is not None and not self._wake_up.done():
            self._wake_up.set_result(step)

    def _set_timer(self, timer: asyncio.TimerHandle | None) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._timer = timer

    def _regulate(self) -> None:
        """Reading also pauses while the peer is not reading, or its pings would pile up as pongs."""
        pause = self._ending is None and (self._backlog > PAUSE_SIZE or self._writable is not None)
        if pause != self._paused and not self.stream.is_closing():
            self._paused = pause
            self.heard = self._loop.time()
            (self.stream.pause_reading if pause else self.stream.resume_reading)()

    def _check_progress(self, unsent_before: int | None) -> None:
        unsent = self.stream.get_write_buffer_size()
        if unsent_before is not None and unsent >= unsent_before:
            self._drop("the peer stopped reading")
        else:
            self._stall_timer = self._loop.call_later(self._limits.send_timeout, self._check_progress, unsent)

    def _check_life(self, pinged: float = -math.inf) -> None:
        now = self._loop.time()
        if self._paused:
            self.heard = now
        match self._pings.next_step(now, self.heard, pinged):
            case "drop":
                self._drop("the peer did not answer a ping")
            case "ping":
                self.engine.ping()
                self._timer = self._loop.call_later(
                    min(self._pings.interval, self._pings.timeout), self._check_life, now
                )
            case seconds:
                self._timer = self._loop.call_later(seconds, self._check_life, pinged)

    def _drop(self, reason: str) -> None:
        self.fail(GOING_AWAY, reason)
        self.stream.abort()


def closed_by_peer(code: int, reason: str) -> Ending:
    detail = f": {quote(reason, 100)}" if reason else ""
    return Ending(code, f"the peer closed the connection with code {code:d}{detail}")


def feed_protocol(protocol: asyncio.BufferedProtocol, unread: memoryview) -> None:
    """Give a protocol data as if its socket had just read it."""
    while unread:
        buffer = memoryview(protocol.get_buffer(-1))
        part, unread = unread[: len(buffer)], unread[len(buffer) :]
        buffer[: len(part)] = part
        protocol.buffer_updated(len(part))


async def _raise(error: Exception) -> None:
    raise error
