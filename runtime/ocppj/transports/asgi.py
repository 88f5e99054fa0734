"""A WebSocket from an ASGI server. Pings, compression and TLS are that server's business."""

import asyncio
from collections.abc import Awaitable, Callable, MutableMapping
from contextlib import suppress
from http import HTTPStatus
from typing import Any, Protocol, TypeAlias
from urllib.parse import quote

import anyio

from ocppj.model.errors import ConnectionLost
from ocppj.session.limits import Limits
from ocppj.session.tasks import is_asyncio
from ocppj.session.transport import (
    GOING_AWAY,
    LINK_LOST,
    MESSAGE_TOO_BIG,
    NO_STATUS_RCVD,
    NORMAL_CLOSURE,
    CloseStatus,
    Receiver,
    WebSocket,
    closed_by_us,
    pause_for,
    size_of,
    too_big,
)
from ocppj.transports.handshake import Address, Opening, Pings, Upgrade, join_headers, refusal_response
from ocppj.transports.tls import Certificate, certificate_from_text

# The same types as Starlette's, Any included, so that mounting the app type-checks.
AsgiEvent: TypeAlias = MutableMapping[str, Any]
AsgiReceive: TypeAlias = Callable[[], Awaitable[AsgiEvent]]
AsgiSend: TypeAlias = Callable[[AsgiEvent], Awaitable[None]]


class Host(Protocol):
    """What an ASGI app needs of a role's `Server`."""

    def open(self) -> None: ...

    async def handle(self, opening: Opening) -> None: ...

    async def shutdown(self) -> None: ...


class AsgiApp:
    """A CSMS as an ASGI 3 application. It serves WebSockets and lifespan events, and answers plain HTTP with 426."""

    def __init__(self, host: Host, limits: Limits) -> None:
        self._host = host
        self._limits = limits

    async def __call__(self, scope: AsgiEvent, receive: AsgiReceive, send: AsgiSend) -> None:
        if scope["type"] == "websocket":
            if (await receive())["type"] == "websocket.connect":
                await self._host.handle(_AsgiSocket(scope, receive, send, self._limits))
        elif scope["type"] == "lifespan":
            while (await receive())["type"] == "lifespan.startup":
                self._host.open()
                await send({"type": "lifespan.startup.complete"})
            await self._host.shutdown()
            await send({"type": "lifespan.shutdown.complete"})
        else:
            await _respond(send, "http.response", HTTPStatus.UPGRADE_REQUIRED)


async def _respond(send: AsgiSend, prefix: str, status: HTTPStatus) -> None:
    headers, body = refusal_response(status)
    encoded = [(name.lower().encode(), value.encode()) for name, value in headers]
    await send({"type": f"{prefix}.start", "status": status.value, "headers": encoded})
    await send({"type": f"{prefix}.body", "body": body})


class _AsgiSocket:
    """One ASGI WebSocket scope: first an `Opening`, and then its `WebSocket`."""

    __slots__ = ("_close_status", "_feeding", "_is_asyncio", "_limits", "_receive", "_scope", "_send")

    def __init__(self, scope: AsgiEvent, receive: AsgiReceive, send: AsgiSend, limits: Limits) -> None:
        self._scope = scope
        self._receive = receive
        self._send = send
        self._limits = limits
        self._close_status: CloseStatus | None = None
        self._feeding = anyio.CancelScope()
        self._is_asyncio = is_asyncio()

    def read_request(self) -> Upgrade:
        scope = self._scope
        # Only raw_path tells an encoded slash in an identity from a separator.
        path = scope["raw_path"].decode("latin-1").partition("?")[0] if scope.get("raw_path") else quote(scope["path"])
        query = scope.get("query_string", b"").decode("latin-1")
        headers = [(name.decode("latin-1"), value.decode("latin-1")) for name, value in scope["headers"]]
        return Upgrade(f"{path}?{query}" if query else path, join_headers(headers), self.peer)

    @property
    def certificate(self) -> Certificate | None:
        tls = (self._scope.get("extensions") or {}).get("tls") or {}
        if tls.get("client_cert_chain") and tls.get("client_cert_name") and not tls.get("client_cert_error"):
            return certificate_from_text(tls["client_cert_name"], next(iter(tls["client_cert_chain"])))
        return None

    @property
    def peer(self) -> Address | None:
        client = self._scope.get("client")
        return (client[0], client[1]) if client else None

    @property
    def has_left(self) -> bool:
        """ASGI does not show it before the handshake is answered."""
        return False

    def check(self, upgrade: Upgrade) -> None:
        """The ASGI server has made the checks, on the request as it came."""

    async def accept(self, subprotocol: str | None, pings: Pings, takes_broken_text: bool) -> WebSocket:
        await self._emit({"type": "websocket.accept", "subprotocol": subprotocol})
        return self

    async def refuse(self, status: HTTPStatus) -> None:
        with suppress(ConnectionLost):
            if "websocket.http.response" in (self._scope.get("extensions") or {}):
                await _respond(self._emit, "websocket.http.response", status)
            else:
                await self._emit({"type": "websocket.close"})  # the server makes this a 403

    async def feed(self, receiver: Receiver, /) -> CloseStatus:
        with self._feeding:  # `_end` cancels it
            await self._read(receiver)
        return self._close_status or LINK_LOST

    async def _read(self, receiver: Receiver) -> None:
        limit = self._limits.message_size
        while self._close_status is None:
            event = await self._receive()
            if event["type"] != "websocket.receive":
                code = int(event.get("code", NO_STATUS_RCVD))
                self._end(CloseStatus(code, f"the connection was closed with code {code}"))
                return
            message = event["bytes"] if event.get("text") is None else event["text"]
            if size_of(message) > limit:
                await self.close(MESSAGE_TOO_BIG, too_big(self._limits))
            elif pause := receiver.receive(message):
                await pause_for(pause)
            del event, message  # an idle connection should not hold its last message

    async def send(self, message: str | bytes, /) -> None:
        if self._close_status is not None:
            raise ConnectionLost(self._close_status.reason)
        await self._emit({"type": "websocket.send", "text" if isinstance(message, str) else "bytes": message})

    async def close(self, code: int = NORMAL_CLOSURE, reason: str = "") -> None:
        if self._close_status is None:
            self._end(closed_by_us(code, reason))
            with suppress(ConnectionLost), anyio.move_on_after(self._limits.close_timeout, shield=True):
                await self._emit({"type": "websocket.close", "code": code, "reason": reason})

    async def _emit(self, event: AsgiEvent) -> None:
        try:
            if self._is_asyncio:  # anyio's timeout would add a tenth to the cost of a call
                async with asyncio.timeout(self._limits.send_timeout):
                    await self._send(event)
            else:
                with anyio.fail_after(self._limits.send_timeout):
                    await self._send(event)
            return
        except TimeoutError:
            self._end(CloseStatus(GOING_AWAY, "the peer stopped reading"))
        except (OSError, RuntimeError):  # ASGI 2.4 asks for OSError; uvicorn raises RuntimeError after a close
            pass  # `feed` goes on, since messages may be waiting ahead of the disconnect
        raise ConnectionLost((self._close_status or LINK_LOST).reason)

    def _end(self, status: CloseStatus) -> None:
        if self._close_status is None:
            self._close_status = status
            self._feeding.cancel()
