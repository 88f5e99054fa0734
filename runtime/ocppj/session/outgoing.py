"""One CALL in flight (section 4.1.1), and each reply to its own caller."""

import math
from dataclasses import dataclass, field

import anyio

from ocppj.model.errors import CallTimeout, ConnectionLost, NotConnected, QueueFull
from ocppj.session.tasks import clock
from ocppj.session.transport import WebSocket
from ocppj.wire.frames import Frame


class NeverSent(Exception):
    """The cause of a `CallTimeout` that the peer had no part in."""


@dataclass(slots=True)
class _Flight:
    """A CALL that was sent. It holds the connection until its reply or its deadline, even if its caller has left."""

    deadline: float
    relayed: bool
    done: anyio.Event = field(default_factory=anyio.Event)
    reply: Frame | None = None


class OutgoingCalls:
    __slots__ = ("_ended", "_flights", "_limit", "_queue", "_transport", "_waiting", "last_reply", "now")

    def __init__(self, transport: WebSocket, limit: int) -> None:
        self._transport = transport
        self._limit = limit
        self._waiting = 0
        self._queue: anyio.Lock | None = None  # made on first use: most stations are never called
        self._flights: dict[str, _Flight] = {}
        self._ended: str | None = None
        self.now = clock()
        self.last_reply = -math.inf
        """When the peer last answered anything."""

    async def call(self, message_id: str, text: str, action: str, timeout: float, deadline: float) -> Frame:
        """Send a CALL when its turn comes, and return the reply.

        The caller gives up at `deadline`. The peer has the whole `timeout` before another CALL is sent.
        """
        if self._waiting >= self._limit:
            raise QueueFull(f"{action} was not sent: {self._waiting} calls are already waiting")
        flight = None
        with anyio.CancelScope(deadline=deadline):
            flight = await self._take_turn(message_id, timeout, relayed=False)
            await self._transport.send(text)
            await flight.done.wait()
        if flight is None:
            cause = f"{action} was not sent: earlier calls held the connection for {timeout:g} s"
            raise CallTimeout(cause) from NeverSent()
        if flight.reply is not None:
            return flight.reply
        if self._ended is not None:
            raise ConnectionLost(f"no reply to {action}: {self._ended}")
        raise CallTimeout(f"no reply to {action} within {timeout:g} s")

    async def relay(self, message_id: str, data: str | bytes, timeout: float) -> None:
        """Pass on another party's CALL. It waits for ours, and ours for it. How it paces its own is its business."""
        await self._take_turn(message_id, timeout, relayed=True)
        await self._transport.send(data)

    @property
    def is_ours(self) -> bool:
        """Whether a relayed CALL would have to wait."""
        now = self.now()
        return self._waiting > 0 or any(not each.relayed and each.deadline > now for each in self._flights.values())

    def settle(self, reply: Frame) -> bool:
        """Hand a reply to its caller. False if its id is unknown or has expired."""
        self.last_reply = self.now()
        flight = self._flights.pop(reply.id, None) if reply.id is not None else None
        if flight is None or flight.deadline <= self.last_reply:
            return False
        flight.reply = reply
        flight.done.set()
        return True

    def end(self, reason: str) -> None:
        self._ended = reason
        for flight in self._flights.values():
            flight.done.set()
        self._flights.clear()

    async def _take_turn(self, message_id: str, timeout: float, *, relayed: bool) -> _Flight:
        self._waiting += 1
        try:
            if self._waiting == 1 and not self._flights and anyio.current_effective_deadline() > self.now():
                return self._take_off(message_id, timeout, relayed)
            self._queue = self._queue or anyio.Lock(fast_acquire=True)
            async with self._queue:
                await self._until_free(relayed)
                await anyio.lowlevel.checkpoint_if_cancelled()
                if anyio.current_effective_deadline() <= self.now():
                    await anyio.sleep_forever()  # its time is up, and the cancellation is on its way
                return self._take_off(message_id, timeout, relayed)
        finally:
            self._waiting -= 1

    def _take_off(self, message_id: str, timeout: float, relayed: bool) -> _Flight:
        if self._ended is not None:
            raise NotConnected(self._ended)
        flight = self._flights[message_id] = _Flight(self.now() + timeout, relayed)
        return flight

    async def _until_free(self, relayed: bool) -> None:
        for message_id, flight in list(self._flights.items()):
            if relayed and flight.relayed:
                if len(self._flights) < self._limit:
                    continue
            else:
                with anyio.CancelScope(deadline=flight.deadline):
                    await flight.done.wait()
            self._flights.pop(message_id, None)
