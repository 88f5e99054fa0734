"""Opening a WebSocket with httpx-ws, over a stream of our own."""

import re
import ssl
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager
from dataclasses import dataclass
from functools import cache
from typing import Final, Self

import anyio
import httpcore
import httpx
from httpx_ws import AsyncWebSocketSession, WebSocketUpgradeError, aconnect_ws
from wsproto import ConnectionType
from wsproto.connection import Connection

from ocppj.model.errors import NotConnected, quote
from ocppj.session.transport import WebSocket
from ocppj.transports.client.stream import Stream, connect
from ocppj.transports.client.websocket import OFFER, BoundedDeflate, ClientSocket
from ocppj.transports.handshake import Destination, accept_token, refusal_error
from ocppj.transports.tls import client_tls, explain


class _BareSession(AsyncWebSocketSession):
    """httpx-ws's session without its background tasks.

    They do not show when a frame last arrived or answer a close frame, and a send that is cancelled halfway corrupts
    the stream. `ClientSocket` does their work.
    """

    @asynccontextmanager
    async def __asynccontextmanager__(self) -> AsyncIterator[Self]:
        yield self


_TCP, _TLS, _HTTP = "the TCP connection", "the TLS handshake", "the wait for the server's answer"
_QUOTED_BYTES = re.compile(r""":? (?:bytearray\()?b['"].*""", re.DOTALL)
"""The HTTP parser quotes the line that it refuses, which may hold a password or the URL's token."""


@dataclass(slots=True)
class _Progress:
    """How far a handshake has come, so that a failure can say where it happened."""

    has_tls: bool
    stage: str = _TCP

    def explain(self, error: BaseException) -> str:
        if isinstance(error, ssl.SSLError) and not isinstance(error, ssl.SSLEOFError):
            return explain(error)
        if self.stage == _TLS:
            return "the TLS handshake failed: the server closed it, so check the port, TLS version and cipher suites"
        cause = quote(_QUOTED_BYTES.sub("", str(error)) or type(error).__name__, 200)
        if self.stage == _HTTP and (isinstance(error, OSError) or "disconnected" in cause):
            hint = "it may want a client certificate" if self.has_tls else "the port may need TLS, and so wss://"
            return f"the server closed the connection without an answer: {hint}"
        return cause


@cache
def _system_trust() -> ssl.SSLContext:
    return client_tls()


def check_url(url: str) -> None:
    """Raises ValueError for what httpx or the resolver would refuse later. The error leaves the URL out."""
    try:
        host = httpx.URL(url).host
        host.encode("idna")
    except (httpx.InvalidURL, UnicodeError):
        host = ""
    if not host or (":" not in host and not set(host).isdisjoint("% \\")):
        raise ValueError("the URL's host is not a valid name or address")


@asynccontextmanager
async def dial(destination: Destination) -> AsyncIterator[tuple[WebSocket, str | None]]:
    limits, progress = destination.limits, _Progress(destination.url.startswith("wss"))
    with ExitStack() as stack:
        try:
            with anyio.fail_after(limits.handshake_timeout):
                url = httpx.URL(destination.url)
                stream = await _connect(url, destination.tls, stack, progress)
                framing, subprotocol = await _upgrade(stream, url, destination)
        except WebSocketUpgradeError as refusal:
            raise refusal_error(refusal.response.status_code, refusal.response.reason_phrase) from None
        except TimeoutError:
            raise NotConnected(
                f"no handshake within {limits.handshake_timeout:g} s: {progress.stage} timed out"
            ) from None
        except (httpcore.ProtocolError, httpx.HTTPError, httpx.InvalidURL, OSError, ValueError) as error:
            cause = None if isinstance(error, httpcore.ProtocolError) else error  # a traceback would show its text
            raise NotConnected(f"cannot connect: {progress.explain(error)}") from cause
        socket = ClientSocket(stream, framing, limits, destination.pings)
        async with socket.running():
            yield socket, subprotocol


async def _connect(url: httpx.URL, tls: ssl.SSLContext | None, stack: ExitStack, progress: _Progress) -> Stream:
    host = url.raw_host.decode()
    stream = Stream(await connect(host, url.port or (443 if progress.has_tls else 80)))
    stack.callback(stream.close)
    if progress.has_tls:
        progress.stage = _TLS
        await stream.start_tls(tls or _system_trust(), host)
        stack.callback(stream.end_tls)  # also after a refusal
    progress.stage = _HTTP
    return stream


async def _upgrade(stream: Stream, url: httpx.URL, destination: Destination) -> tuple[Connection, str | None]:
    headers = {**destination.headers, **({"Sec-WebSocket-Extensions": OFFER} if destination.compression else {})}
    async with (
        httpx.AsyncClient(transport=OverStream(stream, url.raw_path), trust_env=False) as client,
        aconnect_ws(
            str(url.copy_with(query=None)),
            client,
            subprotocols=list(destination.subprotocols) or None,
            headers=headers,
            session_class=_BareSession,
        ) as session,
    ):
        framing = _framing(session, destination)
        while early := await session.stream.read(2**16):
            framing.receive_data(early)
        return framing, session.subprotocol


def _framing(session: AsyncWebSocketSession, destination: Destination) -> Connection:
    """Make the checks of RFC 6455, section 4.1, that httpx-ws leaves out."""
    response = session.response
    assert response is not None
    if response.headers.get("Upgrade", "").lower() != "websocket":
        raise ValueError("the server's Upgrade header is not websocket")
    if "upgrade" not in [each.lower() for each in response.headers.get_list("Connection", split_commas=True)]:
        raise ValueError("the server's Connection header is not Upgrade")
    if response.headers.get("Sec-WebSocket-Accept") != accept_token(response.request.headers["Sec-WebSocket-Key"]):
        raise ValueError("the server's Sec-WebSocket-Accept is wrong")
    if session.subprotocol and session.subprotocol not in destination.subprotocols:
        raise ValueError("the server chose a subprotocol that was not offered")
    agreed = response.headers.get("Sec-WebSocket-Extensions")
    if agreed and not destination.compression:
        raise ValueError("the server chose an extension that was not offered")
    return Connection(
        ConnectionType.CLIENT, [BoundedDeflate(agreed, destination.limits.message_size)] if agreed else []
    )


_WANTED: Final = (b"connection", b"upgrade", b"sec-websocket-")
_TLS_ALERT: Final = b"\x15\x03"


class OverStream(httpx.AsyncBaseTransport, httpcore.AsyncNetworkStream):
    """httpx's transport, and httpcore's network under it. httpx logs a URL, so it is not shown the `target`'s query."""

    def __init__(self, stream: Stream, target: bytes) -> None:
        self._stream = stream
        self._target = target
        self._has_heard = False
        self._is_answered = False

    async def handle_async_request(self, request: httpx.Request) -> httpx.Response:
        url = httpcore.URL(scheme=request.url.raw_scheme, host=request.url.raw_host, target=self._target)
        connection = httpcore.AsyncHTTP11Connection(url.origin, self)
        answer = await connection.handle_async_request(httpcore.Request("GET", url, headers=request.headers.raw))
        self._is_answered = True
        # httpx would parse a Location or a cookie, and its error would take the place of the status.
        headers = [each for each in answer.headers if each[0].lower().startswith(_WANTED)]
        return httpx.Response(answer.status, headers=headers, extensions=answer.extensions)

    async def read(self, max_bytes: int, timeout: float | None = None) -> bytes:
        """After the answer it reads nothing, so that httpcore gives back only what it had read too far."""
        if self._is_answered:
            return b""
        data = await self._stream.read()
        if self._has_heard and not data:
            raise ValueError("the server's answer is not HTTP, or was cut short")
        if not self._has_heard and data.startswith(_TLS_ALERT):
            raise ValueError("the server answered with a TLS alert: the port needs TLS, so use wss://")
        self._has_heard = True
        return data

    async def write(self, buffer: bytes, timeout: float | None = None) -> None:
        self._stream.write(buffer)
        await self._stream.flush()

    async def aclose(self) -> None:
        """The stream's owner closes it."""
