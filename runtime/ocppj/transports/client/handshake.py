"""Opening a WebSocket with httpx-ws."""

import ssl
from collections.abc import AsyncIterator, Mapping
from contextlib import AsyncExitStack, asynccontextmanager
from functools import cache
from typing import Self

import anyio
import httpcore
import httpx
from httpx_ws import AsyncWebSocketSession, WebSocketUpgradeError, aconnect_ws
from wsproto import ConnectionType
from wsproto.connection import Connection
from wsproto.utilities import generate_accept_token

from ocppj.model.errors import NotConnected, quote
from ocppj.session.transport import WebSocket
from ocppj.transports.client.deflate import OFFER, BoundedDeflate
from ocppj.transports.client.socket import ClientSocket
from ocppj.transports.opening import Destination, refusal_error


class _BareSession(AsyncWebSocketSession):
    """httpx-ws's session without its background tasks.

    They do not show when a frame last arrived or answer a close frame, and a send that is cancelled halfway corrupts
    the stream. `ClientSocket` does their work.
    """

    @asynccontextmanager
    async def __asynccontextmanager__(self) -> AsyncIterator[Self]:
        yield self


@cache
def _system_trust() -> ssl.SSLContext:
    return ssl.create_default_context()


@asynccontextmanager
async def dial(destination: Destination) -> AsyncIterator[tuple[WebSocket, str | None]]:
    limits = destination.limits
    async with AsyncExitStack() as stack:
        try:
            with anyio.fail_after(limits.handshake_timeout):
                session = await _open(destination, stack)
            socket = ClientSocket(session.stream, _framing(session, destination), limits, destination.pings)
        except WebSocketUpgradeError as refusal:
            raise refusal_error(refusal.response.status_code) from None
        except TimeoutError:
            raise NotConnected(f"no handshake within {limits.handshake_timeout:g} s") from None
        except (httpx.HTTPError, OSError, ValueError) as error:
            raise NotConnected(f"cannot connect: {quote(_root_cause(error), 200)}") from error
        async with socket.running():
            yield socket, session.subprotocol


async def _open(destination: Destination, stack: AsyncExitStack) -> AsyncWebSocketSession:
    # A client of its own: a shared one would allow 100 connections. No proxy or .netrc is taken from the environment.
    client = httpx.AsyncClient(verify=destination.tls or _system_trust(), timeout=None, trust_env=False)
    await stack.enter_async_context(client)
    headers = {**destination.headers, **({"Sec-WebSocket-Extensions": OFFER} if destination.compression else {})}
    subprotocols = list(destination.subprotocols) or None

    async def trace(event: str, details: Mapping[str, httpcore.AsyncNetworkStream]) -> None:
        if event == "connection.connect_tcp.complete":  # httpcore leaves it open if the TLS handshake is cancelled
            stack.push_async_callback(details["return_value"].aclose)

    return await stack.enter_async_context(
        aconnect_ws(
            destination.url,
            client,
            subprotocols=subprotocols,
            headers=headers,
            session_class=_BareSession,
            extensions={"trace": trace},
        )
    )


def _framing(session: AsyncWebSocketSession, destination: Destination) -> Connection:
    """Make the checks of RFC 6455, section 4.1, that httpx-ws leaves out."""
    response = session.response
    assert response is not None
    token = generate_accept_token(response.request.headers["Sec-WebSocket-Key"].encode())
    if response.headers.get("Sec-WebSocket-Accept") != token.decode():
        raise ValueError("the server's Sec-WebSocket-Accept is wrong")
    if session.subprotocol and session.subprotocol not in destination.subprotocols:
        raise ValueError("the server chose a subprotocol that was not offered")
    agreed = response.headers.get("Sec-WebSocket-Extensions")
    return Connection(
        ConnectionType.CLIENT, [BoundedDeflate(agreed, destination.limits.message_size)] if agreed else []
    )


def _root_cause(error: BaseException) -> str:
    """httpx and anyio both wrap the error that says what happened."""
    while True:
        inner = error.exceptions[0] if isinstance(error, BaseExceptionGroup) else error.__cause__
        if inner is None and error.args and isinstance(error.args[0], BaseException):
            inner = error.args[0]  # httpcore's pool erases the cause, but its errors also have it as their argument
        if inner is None:
            return str(error) or type(error).__name__
        error = inner
