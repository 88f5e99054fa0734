"""The two ends of a WebSocket handshake, as the roles see them on any transport."""

import math
import ssl
from base64 import b64encode
from collections.abc import Callable, Coroutine, Iterable, Mapping, Sequence
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass, field
from hashlib import sha1
from http import HTTPStatus
from typing import Final, Literal, Protocol, TypeAlias

from ocppj.model.errors import NotConnected, OcppError, Unauthorized, UnknownStation, quote
from ocppj.session.limits import Limits
from ocppj.session.transport import WebSocket
from ocppj.transports.tls import Certificate

_TIMER_SLACK = 0.001
"""uvloop rounds timers to milliseconds, so one can fire this much early."""


@dataclass(slots=True)
class Pings:
    """The keep-alive settings: a ping after `interval` seconds of silence, and a drop after `timeout` more."""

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


Address: TypeAlias = tuple[str, int]
"""A host and a port."""


@dataclass(frozen=True, slots=True)
class Upgrade:
    """An HTTP request to open a WebSocket, as `prepare` is given it: before anything is read from it."""

    target: str = field(repr=False)
    """The path and query, still percent-encoded."""
    headers: Mapping[str, str] = field(repr=False)
    """The headers, by lower-case name. The values of a repeated header are joined with commas."""
    client: Address | None = None
    """The address and port that it comes from. Behind a trusted proxy, it is already the station's own."""


def join_headers(headers: Iterable[tuple[str, str]]) -> dict[str, str]:
    """Headers in the form that an `Upgrade` has them."""
    joined: dict[str, str] = {}
    for given, value in headers:
        name = given.lower()
        joined[name] = f"{joined[name]}, {value}" if name in joined else value
    return joined


class BadRequest(Exception):
    """The failure of a client that got no further than TLS or HTTP. `status` is None if it cannot be answered."""

    def __init__(self, status: HTTPStatus | None, cause: str, target: str = "") -> None:
        super().__init__(cause)
        self.status = status
        self.target = target
        """If that much could be read, so that the log can name the station."""


class Opening(Protocol):
    """A transport's side of the opening handshake with one client, which is either accepted or refused, once."""

    @property
    def peer(self) -> Address | None:
        """The other end of the socket, which may be a proxy."""

    @property
    def has_left(self) -> bool: ...

    @property
    def certificate(self) -> Certificate | None:
        """The client's, if TLS has verified one."""

    def read_request(self) -> Upgrade:
        """Raises `BadRequest`."""

    def check(self, upgrade: Upgrade) -> None:
        """Make the checks of RFC 6455 on the request, as the application has prepared it. Raises `BadRequest`."""

    async def accept(self, subprotocol: str | None, pings: Pings, takes_broken_text: bool) -> WebSocket:
        """Raises `ConnectionLost` if the client has left meanwhile."""

    async def refuse(self, status: HTTPStatus) -> None: ...


Handle: TypeAlias = Callable[[Opening], Coroutine[object, object, None]]
"""What a server does with each opening. It returns when the connection is over."""


@dataclass(frozen=True, slots=True)
class Destination:
    """Where a client connects to, and with what settings."""

    url: str = field(repr=False)
    subprotocols: Sequence[str]
    headers: Mapping[str, str] = field(repr=False)
    tls: ssl.SSLContext | None
    compression: bool
    limits: Limits
    pings: Pings


Dial: TypeAlias = Callable[[Destination], AbstractAsyncContextManager[tuple[WebSocket, str | None]]]
"""Opens a WebSocket and gives its subprotocol, or raises `NotConnected`, `UnknownStation` or `Unauthorized`."""


def accept_token(key: str) -> str:
    """The Sec-WebSocket-Accept for a Sec-WebSocket-Key (RFC 6455, section 4.2.2)."""
    digest = sha1(f"{key}258EAFA5-E914-47DA-95CA-C5AB0DC85B11".encode("latin-1"), usedforsecurity=False).digest()
    return b64encode(digest).decode()


def refusal_response(status: HTTPStatus) -> tuple[list[tuple[str, str]], bytes]:
    body = f"{status.phrase}\n".encode()
    headers = [("Content-Type", "text/plain"), ("Content-Length", str(len(body)))]
    if status is HTTPStatus.UNAUTHORIZED:
        headers.append(("WWW-Authenticate", 'Basic realm="OCPP"'))
    elif status is HTTPStatus.UPGRADE_REQUIRED:
        headers.append(("Upgrade", "websocket"))
    elif status is HTTPStatus.METHOD_NOT_ALLOWED:
        headers.append(("Allow", "GET"))
    elif status is HTTPStatus.BAD_REQUEST:  # a client of another version must be told ours (RFC 6455, section 4.4)
        headers.append(("Sec-WebSocket-Version", "13"))
    return headers, body


NEEDS_TLS: Final = "This Port Needs TLS"
"""Our server's reason phrase for plain HTTP on a TLS port. A client sees it, even if it reads no body."""


def refusal_error(status: int, phrase: str = "") -> OcppError:
    kinds: Mapping[int, type[OcppError]] = {HTTPStatus.NOT_FOUND: UnknownStation, HTTPStatus.UNAUTHORIZED: Unauthorized}
    advice = ": the port needs TLS, so use wss://" if phrase == NEEDS_TLS else ""
    return kinds.get(status, NotConnected)(f"the server answered the handshake with HTTP {status}{advice}")


def show_address(address: Address | None) -> str:
    """For the log. An address can come from a header or a hook, so it is not taken on trust."""
    if address is None:
        return "an unknown address"
    host, port = str(address[0]), address[1]
    host = (f"[{host}]" if ":" in host else host) if host.isprintable() and len(host) < 64 else quote(host)
    return f"{host}:{port}" if port else host
