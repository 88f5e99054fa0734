"""The built-in server, on asyncio: listening, and the HTTP handshake."""

import asyncio
import logging
import ssl
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from http import HTTPStatus
from importlib.util import find_spec
from typing import Final, cast

import anyio
from websockets.datastructures import Headers
from websockets.extensions.permessage_deflate import ServerPerMessageDeflateFactory
from websockets.http11 import Request, Response
from websockets.server import ServerProtocol

from ocppj.model.errors import ConnectionLost
from ocppj.session.limits import Limits
from ocppj.session.transport import WebSocket
from ocppj.transports import certificates
from ocppj.transports.opening import Handle, Pings, UpgradeRequest, refusal_response
from ocppj.transports.server.socket import Batch, Socket
from ocppj.transports.server.websockets_engine import WebsocketsEngine

MAX_HEAD: Final = 2**14
"""Bytes of HTTP request, and again of frames sent before the response."""
READ_SIZE: Final = 2**16
BACKLOG: Final = 4096
"""A fleet reconnects all at once. The kernel may cap this lower."""

# Small windows cost little on OCPP's short messages, and most of a compressed connection's memory is zlib's.
_DEFLATE = ServerPerMessageDeflateFactory(
    server_max_window_bits=12, client_max_window_bits=12, compress_settings={"memLevel": 5}
)
# At DEBUG the engines log headers and payloads, passwords included. We report what happens ourselves.
_SILENT = logging.Logger("ocppj.engine", level=logging.CRITICAL + 1)


@dataclass(slots=True)
class Listener:
    handle: Handle
    limits: Limits
    compression: bool
    engine: str
    port: int = 0
    stop_accepting: Callable[[], None] = lambda: None
    tasks: set[asyncio.Task[None]] = field(default_factory=set)
    handshakes: set["_HttpConnection"] = field(default_factory=set)
    batch: Batch = field(default_factory=Batch)
    buffer: memoryview = field(default_factory=lambda: memoryview(bytearray(READ_SIZE)))


@asynccontextmanager
async def listen(
    handle: Handle,
    host: str,
    port: int,
    tls: ssl.SSLContext | None,
    limits: Limits,
    compression: bool,
    engine: str | None,
) -> AsyncIterator[Listener]:
    """Accept connections, each in a task of its own. Leaving the block cancels those that remain."""
    try:
        loop = asyncio.get_running_loop()
    except RuntimeError:
        raise RuntimeError("the built-in server needs asyncio; on trio, serve the ASGI app") from None
    listener = Listener(handle, limits, compression, _choose_engine(engine))
    server = await loop.create_server(
        lambda: _HttpConnection(listener),
        host,
        port,
        backlog=BACKLOG,
        ssl=tls,
        ssl_handshake_timeout=limits.handshake_timeout if tls else None,
        ssl_shutdown_timeout=limits.close_timeout if tls else None,
    )
    listener.port, listener.stop_accepting = server.sockets[0].getsockname()[1], server.close
    try:
        yield listener
    finally:
        server.close()
        listener.port = 0
        for handshake in list(listener.handshakes):
            handshake.abort()
        for task in listener.tasks:
            task.cancel()
        with anyio.CancelScope(shield=True):
            await asyncio.gather(*listener.tasks, asyncio.sleep(0), return_exceptions=True)


def _choose_engine(engine: str | None) -> str:
    has_picows = find_spec("picows") is not None
    if engine not in (None, "websockets", "picows"):
        raise ValueError(f"engine is 'websockets' or 'picows', not {engine!r}")
    if engine == "picows" and not has_picows:
        raise ImportError("the picows engine needs ocppj's extra 'fast'")
    return engine or ("picows" if has_picows else "websockets")


class _HttpConnection(asyncio.Protocol):
    """A connection until its handshake is answered, and the `Opening` that it is offered as."""

    __slots__ = ("_listener", "_pending", "_received", "_stream", "_timer")

    def __init__(self, listener: Listener) -> None:
        self._listener = listener
        self._received = b""
        self._pending: tuple[ServerProtocol, Request, Response] | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._stream = cast(asyncio.Transport, transport)
        self._timer = asyncio.get_running_loop().call_later(self._listener.limits.handshake_timeout, self.abort)
        self._listener.handshakes.add(self)
        if not self._listener.port:  # its TLS handshake outlasted the server
            self.abort()

    def connection_lost(self, exc: Exception | None) -> None:
        self._timer.cancel()
        self._listener.handshakes.discard(self)

    def abort(self) -> None:
        self._stream.abort()

    def data_received(self, data: bytes) -> None:
        self._received += data
        head, blank_line, rest = self._received.partition(b"\r\n\r\n")
        if self._stream.is_closing():
            return
        if self._pending is None and blank_line and len(head) <= MAX_HEAD:
            self._received = rest
            self._read_request(head + blank_line)
        elif len(self._received) > MAX_HEAD:
            self._answer(HTTPStatus.REQUEST_HEADER_FIELDS_TOO_LARGE)

    def _read_request(self, head: bytes) -> None:
        listener = self._listener
        extensions = [_DEFLATE] if listener.compression else []
        protocol = ServerProtocol(extensions=extensions, max_size=listener.limits.message_size, logger=_SILENT)
        protocol.receive_data(head)
        request = next(iter(protocol.events_received()), None)
        if not isinstance(request, Request):
            self._answer(HTTPStatus.BAD_REQUEST)
            return
        response = protocol.accept(request)
        if response.status_code != HTTPStatus.SWITCHING_PROTOCOLS:
            self._finish(response)
            return
        self._timer.cancel()  # `handle` bounds the rest
        self._pending = (protocol, request, response)
        task = asyncio.get_running_loop().create_task(self._run())
        listener.tasks.add(task)

    async def _run(self) -> None:
        try:
            await self._listener.handle(self)
        except BaseException:
            self.abort()
            raise
        finally:
            self._listener.tasks.discard(cast(asyncio.Task[None], asyncio.current_task()))

    def take_request(self) -> UpgradeRequest:
        assert self._pending is not None
        request, peer = self._pending[1], self._stream.get_extra_info("peername")
        certificate = certificates.from_socket(self._stream.get_extra_info("ssl_object"))
        return UpgradeRequest(request.path, list(request.headers.raw_items()), peer and peer[:2], certificate)

    async def accept(self, subprotocol: str | None, pings: Pings) -> WebSocket:
        assert self._pending is not None
        if self._stream.is_closing():
            raise ConnectionLost("the station left during the handshake")
        listener, (protocol, request, response) = self._listener, self._pending
        early, self._received, self._pending = self._received, b"", None
        listener.handshakes.discard(self)
        if subprotocol is not None:
            response.headers["Sec-WebSocket-Protocol"] = subprotocol
        socket = Socket(self._stream, listener.limits, pings, listener.batch)
        if listener.engine == "picows":
            from ocppj.transports.server.picows_engine import PicowsEngine

            engine = PicowsEngine(socket, next(iter(protocol.extensions), None), listener.limits)
            engine.take_over(request.headers["Sec-WebSocket-Key"], response, early, _SILENT)
        else:
            WebsocketsEngine(socket, protocol, response, early, listener.buffer)
        request.headers.clear()  # the protocol object keeps the request, and the password with it
        return socket

    async def refuse(self, status: HTTPStatus) -> None:
        self._answer(status)

    def _answer(self, status: HTTPStatus) -> None:
        headers, body = refusal_response(status)
        self._finish(Response(status, status.phrase, Headers([*headers, ("Connection", "close")]), body))

    def _finish(self, response: Response) -> None:
        if not self._stream.is_closing():
            self._stream.write(response.serialize())
            self._stream.close()
