"""A WebSocket in memory, with a real handshake's rules and no sockets."""

from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass, field, replace
from http import HTTPStatus
from typing import Final
from urllib.parse import urlsplit

import anyio
from anyio.abc import TaskGroup

from ocppj.model.errors import ConnectionLost
from ocppj.session.limits import Limits
from ocppj.session.transport import (
    LINK_LOST,
    MESSAGE_TOO_BIG,
    NORMAL_CLOSURE,
    CloseStatus,
    Receiver,
    WebSocket,
    feed_from,
    size_of,
)
from ocppj.transports.handshake import Address, Destination, Handle, Pings, Upgrade, join_headers, refusal_error

BUFFER: Final = 1024
"""Messages that one end can have unread, as a socket's buffers would."""


@dataclass(slots=True)
class _Pipe:
    status: CloseStatus | None = None
    changed: anyio.Event = field(default_factory=anyio.Event)

    def notify(self) -> None:
        self.changed.set()
        self.changed = anyio.Event()


class MemoryTransport:
    """One end of a WebSocket in memory. It is both a `Transport` and a `WebSocket`."""

    _other: "MemoryTransport"

    def __init__(self, pipe: _Pipe, limits: Limits) -> None:
        self._pipe = pipe
        self._limits = limits
        self._inbox: deque[str | bytes] = deque()
        self._closed_first = False

    @classmethod
    def pair(cls, first: Limits, second: Limits) -> tuple["MemoryTransport", "MemoryTransport"]:
        pipe = _Pipe()
        one, other = cls(pipe, first), cls(pipe, second)
        one._other, other._other = other, one
        return one, other

    async def feed(self, receiver: Receiver, /) -> CloseStatus:
        await feed_from(self.receive, receiver)
        return replace(self._pipe.status or LINK_LOST, is_ours=self._closed_first)

    async def send(self, message: str | bytes, /) -> None:
        pipe, other = self._pipe, self._other
        with anyio.move_on_after(self._limits.send_timeout):
            while len(other._inbox) >= BUFFER and pipe.status is None:
                await pipe.changed.wait()
        if len(other._inbox) >= BUFFER:
            await self.close(reason="the peer stopped reading")
        if pipe.status is not None:
            raise ConnectionLost(pipe.status.reason)
        if size_of(message) > other._limits.message_size:
            await other.close(MESSAGE_TOO_BIG, "a message is too big")
            return
        other._inbox.append(message)
        pipe.notify()

    async def receive(self) -> str | bytes:
        await anyio.lowlevel.checkpoint()
        while not self._inbox:
            if self._pipe.status is not None:
                raise ConnectionLost(self._pipe.status.reason)
            await self._pipe.changed.wait()
        self._pipe.notify()
        return self._inbox.popleft()

    async def close(self, code: int = NORMAL_CLOSURE, reason: str = "") -> None:
        status = CloseStatus(code, f"the connection was closed with code {code} {reason}".strip())
        if self._pipe.status is None:
            self._pipe.status, self._closed_first = status, True
        self._pipe.notify()


@dataclass(slots=True)
class _MemoryOpening:
    request: Upgrade
    transport: WebSocket
    answered: anyio.Event = field(default_factory=anyio.Event)
    subprotocol: str | None = None
    refusal: HTTPStatus | None = None
    peer: Address | None = None
    has_left = False
    certificate = None

    def read_request(self) -> Upgrade:
        return self.request

    def check(self, upgrade: Upgrade) -> None:
        """There is no HTTP here to get wrong."""

    async def accept(self, subprotocol: str | None, pings: Pings, takes_broken_text: bool) -> WebSocket:
        self.subprotocol = subprotocol
        self.answered.set()
        return self.transport

    async def refuse(self, status: HTTPStatus) -> None:
        self.refusal = status
        self.answered.set()


@asynccontextmanager
async def dial(
    handle: Handle, limits: Limits, tasks: TaskGroup, destination: Destination
) -> AsyncIterator[tuple[MemoryTransport, str | None]]:
    """With its first three arguments bound, a `Dial`. The server's side runs in `tasks`."""
    near, far = MemoryTransport.pair(destination.limits, limits)
    url = urlsplit(destination.url)
    headers = [*destination.headers.items(), ("Sec-WebSocket-Protocol", ", ".join(destination.subprotocols))]
    opening = _MemoryOpening(Upgrade(f"{url.path}?{url.query}".removesuffix("?"), join_headers(headers)), far)
    tasks.start_soon(handle, opening)
    try:
        await opening.answered.wait()
        if opening.refusal is not None:
            raise refusal_error(opening.refusal)
        yield near, opening.subprotocol
    finally:
        await near.close()
