"""The two ends of a WebSocket handshake, as the roles see them on any transport."""

import math
import ssl
from collections.abc import Callable, Coroutine, Mapping, Sequence
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass, field
from http import HTTPStatus
from typing import Literal, Protocol, TypeAlias

from ocppj.model.errors import NotConnected, OcppError, Unauthorized, UnknownStation
from ocppj.session.limits import Limits
from ocppj.session.transport import WebSocket
from ocppj.transports.certificates import Certificate

_TIMER_SLACK = 0.001
"""uvloop rounds timers to milliseconds, so one can fire this much early."""


@dataclass(slots=True)
class Pings:
    """After `interval` seconds of silence the peer is pinged, and after `timeout` more it is dropped."""

    interval: float
    timeout: float
    on_change: Callable[[], object] | None = None
    """Set by a transport that is sleeping until the next ping."""

    def __post_init__(self) -> None:
        if not 0 <= self.interval < math.inf:
            raise ValueError("ping_interval must be 0, for no pings, or a positive number of seconds")
        if not 0 < self.timeout < math.inf:
            raise ValueError("ping_timeout must be a positive number of seconds")

    def next_step(self, now: float, heard: float, pinged: float) -> float | Literal["ping", "drop"]:
        """What is due, or the seconds until something may be. Any frame that is heard answers a ping."""
        if not self.interval:
            return math.inf
        if heard < pinged:
            left = pinged + self.timeout - now
            return min(left, self.interval) if left > _TIMER_SLACK else "drop"
        left = heard + self.interval - now
        return left if left > _TIMER_SLACK else "ping"


@dataclass(frozen=True, slots=True)
class UpgradeRequest:
    target: str = field(repr=False)
    """The path and query, still percent-encoded."""
    headers: Sequence[tuple[str, str]] = field(repr=False)
    client: tuple[str, int] | None = None
    certificate: Certificate | None = None


class Opening(Protocol):
    """A request to open a WebSocket. Exactly one of the methods is called."""

    def take_request(self) -> UpgradeRequest:
        """Called once, so that the headers are not kept for as long as the connection."""

    async def accept(self, subprotocol: str | None, pings: Pings) -> WebSocket:
        """Raises `ConnectionLost` if the client has left meanwhile."""

    async def refuse(self, status: HTTPStatus) -> None: ...


Handle: TypeAlias = Callable[[Opening], Coroutine[object, object, None]]
"""What a server does with each opening. It returns when the connection is over."""


@dataclass(frozen=True, slots=True)
class Destination:
    url: str = field(repr=False)
    subprotocols: Sequence[str]
    headers: Mapping[str, str] = field(repr=False)
    tls: ssl.SSLContext | None
    compression: bool
    limits: Limits
    pings: Pings


Dial: TypeAlias = Callable[[Destination], AbstractAsyncContextManager[tuple[WebSocket, str | None]]]
"""Opens a WebSocket and gives its subprotocol, or raises `NotConnected`, `UnknownStation` or `Unauthorized`."""


def refusal_response(status: HTTPStatus) -> tuple[list[tuple[str, str]], bytes]:
    body = f"{status.phrase}\n".encode()
    headers = [("Content-Type", "text/plain"), ("Content-Length", str(len(body)))]
    if status is HTTPStatus.UNAUTHORIZED:
        headers.append(("WWW-Authenticate", 'Basic realm="OCPP"'))
    return headers, body


def refusal_error(status: int) -> OcppError:
    kinds: Mapping[int, type[OcppError]] = {HTTPStatus.NOT_FOUND: UnknownStation, HTTPStatus.UNAUTHORIZED: Unauthorized}
    return kinds.get(status, NotConnected)(f"the server answered the handshake with HTTP {status}")
