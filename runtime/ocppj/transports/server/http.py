"""A connection to the built-in server, from its first byte until its handshake is answered."""

import asyncio
import socket
import ssl
from dataclasses import dataclass, field
from http import HTTPStatus
from typing import Final, cast

from websockets.datastructures import Headers
from websockets.http11 import Request, Response

from ocppj.model.errors import ConnectionLost
from ocppj.session.limits import Limits
from ocppj.session.transport import WebSocket
from ocppj.transports import certificates
from ocppj.transports.opening import Address, BadRequest, Terms, Upgrade, UpgradeRequest, refusal_response
from ocppj.transports.server.socket import Socket, feed_protocol
from ocppj.transports.server.tls_layer import TlsLayer
from ocppj.transports.server.upgrade import MAX_HEAD, Agreement, agree, split_request, target_in
from ocppj.transports.server.websockets_engine import WebsocketsEngine
from ocppj.transports.tls import RECORD

READ_SIZE: Final = 2**16


@dataclass(slots=True)
class Site:
    """What the connections of one listening server share."""

    limits: Limits
    tls: ssl.SSLContext | None
    compression: bool
    unfinished: set["HttpConnection"] = field(default_factory=set)
    """Those that are neither WebSockets nor closed."""
    buffer: memoryview = field(default_factory=lambda: memoryview(bytearray(READ_SIZE)))
    """They all read into it. Left to itself, asyncio maps 256 KiB for each read."""


class HttpConnection(asyncio.BufferedProtocol):
    """The built-in server's `Opening`."""

    __slots__ = ("_agreement", "_outcome", "_received", "_site", "_stream", "_timer", "_tls", "_waiting", "peer")

    def __init__(self, site: Site, peer: Address) -> None:
        self.peer = peer
        self._site = site
        self._received = b""
        self._outcome: Request | BadRequest | None = None
        self._agreement: Agreement | None = None
        self._stream: asyncio.Transport | None = None
        self._tls: TlsLayer | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._waiting = asyncio.get_running_loop().create_future()

    async def read(self, accepted: socket.socket) -> bool:
        """Wait for a request or a failure. False for a probe, which sends nothing."""
        site, loop = self._site, asyncio.get_running_loop()
        if site.tls is not None:
            self._tls = TlsLayer(site.tls, self, site.buffer[:RECORD], self._settle)
        site.unfinished.add(self)
        try:
            await loop.connect_accepted_socket(lambda: self._tls or self, accepted)
        except BaseException:
            site.unfinished.discard(self)
            accepted.close()
            raise
        if self._stream is None:
            self._stream = self._tls
            if self in site.unfinished and self._timer is None:
                self._set_timer(site.limits.handshake_timeout)
        await self._waiting
        return self._outcome is not None

    def abort(self) -> None:
        if self._stream is not None:
            self._stream.abort()

    # The protocol

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._stream = cast(asyncio.Transport, transport)
        self._set_timer(self._site.limits.handshake_timeout)

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._site.buffer

    def buffer_updated(self, nbytes: int) -> None:
        if isinstance(self._outcome, BadRequest) or self.has_left:
            return
        self._received += self._site.buffer[:nbytes]
        if self._outcome is None:
            try:
                if found := split_request(self._received):
                    request, self._received = found
                    self._settle(request)
            except BadRequest as failure:
                self._settle(failure)
        elif len(self._received) > MAX_HEAD:  # it is not waiting for our answer
            self._answer(HTTPStatus.REQUEST_HEADER_FIELDS_TOO_LARGE)

    def connection_lost(self, exc: Exception | None) -> None:
        self._settle(self._unfinished("it left before its HTTP request was complete") if self._received else None)
        self._set_timer(None)
        self._site.unfinished.discard(self)

    def _unfinished(self, cause: str) -> BadRequest:
        return BadRequest(None, cause, target_in(self._received))

    def _settle(self, outcome: Request | BadRequest | None) -> None:
        """The first outcome counts."""
        if not self._waiting.done():
            self._outcome = outcome
            self._waiting.set_result(None)
            # Whoever handles a request bounds the rest. After a failure, the peer has a little time to close.
            self._set_timer(None if isinstance(outcome, Request) else self._site.limits.close_timeout)

    def _set_timer(self, seconds: float | None) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._timer = None if seconds is None else asyncio.get_running_loop().call_later(seconds, self._time_out)

    def _time_out(self) -> None:
        failure = None
        if self._received or (self._tls is not None and self._tls.has_heard):
            what = "TLS handshake" if self._tls and not self._tls.is_established else "HTTP request"
            seconds = self._site.limits.handshake_timeout
            failure = self._unfinished(f"it timed out: its {what} was not complete after {seconds:g} s")
        self._settle(failure)
        self.abort()

    # The opening

    @property
    def has_left(self) -> bool:
        return self._stream is None or self._stream.is_closing()

    def take_request(self) -> UpgradeRequest:
        if not isinstance(self._outcome, Request):
            raise cast(BadRequest, self._outcome)
        certificate = certificates.from_socket(self._tls.get_extra_info("ssl_object") if self._tls else None)
        return UpgradeRequest(self._outcome.path, list(self._outcome.headers.raw_items()), certificate)

    def check(self, upgrade: Upgrade) -> None:
        self._agreement = agree(cast(Request, self._outcome), upgrade, self._site.compression)

    async def accept(self, terms: Terms) -> WebSocket:
        site, stream, agreement, early = self._site, self._stream, self._agreement, memoryview(self._received)
        if stream is None or stream.is_closing():
            raise ConnectionLost("it left before its handshake was answered")
        assert agreement is not None
        self._outcome, self._agreement, self._received = None, None, b""  # the request holds the password
        site.unfinished.discard(self)
        if terms.subprotocol is not None:
            agreement.response.headers["Sec-WebSocket-Protocol"] = terms.subprotocol
        stream.write(agreement.response.serialize())
        websocket = Socket(stream, site.limits, terms)
        engine = WebsocketsEngine(websocket, agreement.deflate, site.limits, site.buffer)
        stream.set_protocol(engine)
        feed_protocol(engine, early)
        return websocket

    async def refuse(self, status: HTTPStatus) -> None:
        self._answer(status)

    def _answer(self, status: HTTPStatus) -> None:
        if self._stream is not None and not self._stream.is_closing():
            headers, body = refusal_response(status)
            response = Response(status, status.phrase, Headers([*headers, ("Connection", "close")]), body)
            self._stream.write(response.serialize())
            self._stream.close()
            self._set_timer(self._site.limits.close_timeout)
