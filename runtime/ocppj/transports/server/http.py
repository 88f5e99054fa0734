"""A connection to the built-in server, from its first byte until its handshake is answered as RFC 6455 says.

The messages of websockets' parser quote the line that it could not read, which may hold a password, so they are not
passed on.
"""

import asyncio
import re
import socket
import ssl
from dataclasses import dataclass, field
from functools import lru_cache
from http import HTTPStatus
from typing import Final, cast

from websockets.datastructures import Headers
from websockets.exceptions import HeaderLineTooLong, InvalidHeader, InvalidUpgrade, RequestLineTooLong
from websockets.extensions.permessage_deflate import PerMessageDeflate, ServerPerMessageDeflateFactory
from websockets.http11 import Request, Response
from websockets.server import ServerProtocol

from ocppj.model.errors import ConnectionLost, quote
from ocppj.session.limits import Limits
from ocppj.session.transport import WebSocket
from ocppj.transports.handshake import Address, BadRequest, Pings, Upgrade, accept_token, join_headers, refusal_response
from ocppj.transports.server.tls_layer import TlsLayer
from ocppj.transports.server.websocket import SILENT, ServerWebSocket
from ocppj.transports.tls import RECORD, Certificate, certificate_of

MAX_HEAD: Final = 2**14
"""Bytes of HTTP request, and again of frames sent before the response."""
NEGOTIATOR: Final = ServerPerMessageDeflateFactory(
    server_max_window_bits=12, client_max_window_bits=12, compress_settings={"memLevel": 1}
)
"""Small windows cost little on OCPP's short messages. The encoder that websockets makes is never used."""
_REQUEST_LINE: Final = re.compile(rb"[A-Z]+ (.*) HTTP/1\.[01](\r?)").fullmatch
_CHECKED: Final = (
    *("connection", "upgrade", "sec-websocket-version"),
    *("sec-websocket-protocol", "sec-websocket-extensions", "sec-websocket-key"),
)
_BLANK: Final = " \t,"
_IS_KEY: Final = re.compile(r"[A-Za-z0-9+/]{22}==").fullmatch
_ANY_KEY: Final = "A" * 22 + "=="
_SWITCHING: Final = "HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n"
READ_SIZE: Final = 2**16


def split_request(received: bytes) -> tuple[Request, bytes] | None:
    """The request and what came behind it, or None if more is needed. Raises `BadRequest` as soon as it can tell."""
    if received.startswith(b"\x16"):
        raise BadRequest(HTTPStatus.BAD_REQUEST, "it began TLS on a plain port: its URL must begin with ws://")
    line, line_end, _ = received.partition(b"\n")
    target = _target(line) if line_end else ""
    head, blank_line, rest = received.partition(b"\r\n\r\n")
    if len(head) > MAX_HEAD:
        raise BadRequest(HTTPStatus.REQUEST_HEADER_FIELDS_TOO_LARGE, f"its request is over {MAX_HEAD} bytes", target)
    if not blank_line:
        return None
    parser = ServerProtocol(logger=SILENT)
    parser.receive_data(head + blank_line)
    request = next(iter(parser.events_received()), None)
    if isinstance(request, Request):
        return request, rest
    error = parser.handshake_exc
    if isinstance(error, HeaderLineTooLong | RequestLineTooLong):
        raise BadRequest(HTTPStatus.BAD_REQUEST, "its headers cannot be read: a line is too long", target)
    fault = re.match(r"[A-Za-z0-9' ]*", str(error and (error.__cause__ or error)))
    raise BadRequest(HTTPStatus.BAD_REQUEST, f"its headers cannot be read: {fault and fault[0]}", target)


def target_in(received: bytes) -> str:
    """Of a request that is not complete, if its first line is."""
    match = _REQUEST_LINE(received.partition(b"\n")[0])
    return match[1].decode(errors="surrogateescape") if match else ""


def _target(line: bytes) -> str:
    match = _REQUEST_LINE(line)
    if match is None:
        cause = (
            "it is a PROXY protocol header, which is not supported"
            if line.startswith(b"PROXY ")
            else "it is not HTTP/1.1"
        )
        raise BadRequest(HTTPStatus.BAD_REQUEST, f"its first line cannot be read: {cause}")
    target = match[1].decode(errors="surrogateescape")
    if " " in target or not target.isascii():
        cause = "its URL has a raw space or a character outside ASCII: these must be percent-encoded"
        raise BadRequest(HTTPStatus.BAD_REQUEST, cause, target)
    if not match[2]:
        raise BadRequest(HTTPStatus.BAD_REQUEST, "its lines end in LF, and HTTP needs CR LF", target)
    return target


@lru_cache(64)  # a fleet has few kinds of charger
def _negotiate(values: tuple[str, ...], can_deflate: bool) -> tuple[str, PerMessageDeflate | None]:
    """Check the values of the `_CHECKED` headers. Gives the answer's line on extensions, and the agreed compression."""
    headers = Headers()
    for name, given in zip(_CHECKED, values, strict=True):
        if value := given.strip(_BLANK):  # an empty header is none
            # Upgrade need only include the keyword (RFC 6455, section 4.1), but websockets wants it alone.
            is_listed = name == "upgrade" and "websocket" in [each.strip() for each in value.lower().split(",")]
            headers[name] = "websocket" if is_listed else value
    protocol = ServerProtocol(extensions=[NEGOTIATOR] if can_deflate else None, logger=SILENT)
    response = protocol.accept(Request("/", headers))
    if response.status_code != HTTPStatus.SWITCHING_PROTOCOLS:
        raise BadRequest(HTTPStatus(response.status_code), _header_fault(protocol.handshake_exc, headers))
    if isinstance(agreed := next(iter(protocol.extensions), None), PerMessageDeflate):
        return f"Sec-WebSocket-Extensions: {response.headers['Sec-WebSocket-Extensions']}\r\n", agreed
    return "", None


def _header_fault(error: Exception | None, headers: Headers) -> str:
    if not isinstance(error, InvalidHeader):
        return f"it is not a WebSocket request: {quote(str(error), 100)}"
    needs = {
        "Connection": "Upgrade",
        "Upgrade": "websocket",
        "Sec-WebSocket-Key": "16 bytes in base64",
        "Sec-WebSocket-Version": "13",
    }.get(error.name, "a list that is separated by commas")
    found = f"is {quote(headers[error.name], 80)}" if error.name in headers else "is missing"
    hint = " (a proxy may have dropped it)" if isinstance(error, InvalidUpgrade) and error.name not in headers else ""
    return f"its {error.name} header {found}{hint}, and must be {needs}"


@dataclass(slots=True)
class ServerState:
    """What the connections of one listening server share."""

    limits: Limits
    tls: ssl.SSLContext | None
    compression: bool
    unfinished: set["HttpConnection"] = field(default_factory=set)
    """Those that are neither WebSockets nor closed."""
    buffer: memoryview = field(default_factory=lambda: memoryview(bytearray(READ_SIZE)))
    """They all read into it. Left to itself, asyncio maps 256 KiB for each read."""


class HttpConnection(asyncio.BufferedProtocol):
    """The built-in server's `Opening`, and its socket's asyncio protocol until the handshake is answered."""

    __slots__ = (
        *("_deflate", "_is_head", "_outcome", "_received", "_response", "_server"),
        *("_stream", "_timer", "_tls", "_waiting", "peer"),
    )

    def __init__(self, server: ServerState, peer: Address) -> None:
        self.peer = peer
        self._server = server
        self._received = b""
        self._is_head = False
        self._outcome: Request | BadRequest | None = None
        self._response = ""
        self._deflate: PerMessageDeflate | None = None
        self._stream: asyncio.Transport | None = None
        self._tls: TlsLayer | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._waiting = asyncio.get_running_loop().create_future()

    async def read(self, accepted: socket.socket) -> bool:
        """Wait for a request or a failure. False for a probe, which sends nothing."""
        server, loop = self._server, asyncio.get_running_loop()
        if server.tls is not None:
            self._tls = TlsLayer(server.tls, self, server.buffer[:RECORD], self._settle)
        server.unfinished.add(self)
        try:
            await loop.connect_accepted_socket(lambda: self._tls or self, accepted)
        except BaseException:
            server.unfinished.discard(self)
            accepted.close()
            raise
        if self._stream is None:
            self._stream = self._tls
            if self in server.unfinished and self._timer is None:
                self._set_timer(server.limits.handshake_timeout)
        await self._waiting
        return self._outcome is not None

    def abort(self) -> None:
        if self._stream is not None:
            self._stream.abort()

    # The protocol

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._stream = cast(asyncio.Transport, transport)
        self._set_timer(self._server.limits.handshake_timeout)

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._server.buffer

    def buffer_updated(self, nbytes: int) -> None:
        if isinstance(self._outcome, BadRequest) or self.has_left:
            return
        self._received += self._server.buffer[:nbytes]
        if self._outcome is None:
            self._received = self._received.lstrip(b"\r\n")  # empty lines before a request (RFC 9112, 2.2)
            self._is_head = self._received.startswith(b"HEAD ")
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
        self._server.unfinished.discard(self)

    def _unfinished(self, cause: str) -> BadRequest:
        return BadRequest(None, cause, target_in(self._received))

    def _settle(self, outcome: Request | BadRequest | None) -> None:
        """The first outcome counts."""
        if not self._waiting.done():
            self._outcome = outcome
            self._waiting.set_result(None)
            # Whoever handles a request bounds the rest. After a failure, the peer has a little time to close.
            self._set_timer(None if isinstance(outcome, Request) else self._server.limits.close_timeout)

    def _set_timer(self, seconds: float | None) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._timer = None if seconds is None else asyncio.get_running_loop().call_later(seconds, self._time_out)

    def _time_out(self) -> None:
        failure = None
        if self._received or (self._tls is not None and self._tls.has_heard):
            what = "TLS handshake" if self._tls and not self._tls.is_established else "HTTP request"
            seconds = self._server.limits.handshake_timeout
            failure = self._unfinished(f"it timed out: its {what} was not complete after {seconds:g} s")
        self._settle(failure)
        self.abort()

    # The opening

    @property
    def has_left(self) -> bool:
        return self._stream is None or self._stream.is_closing()

    @property
    def certificate(self) -> Certificate | None:
        return certificate_of(self._tls.get_extra_info("ssl_object")) if self._tls else None

    def read_request(self) -> Upgrade:
        if not isinstance(self._outcome, Request):
            raise cast(BadRequest, self._outcome)
        return Upgrade(self._outcome.path, join_headers(self._outcome.headers.raw_items()), self.peer)

    def check(self, upgrade: Upgrade) -> None:
        """The checks are made on the prepared request, and the answer is one that fits the request as it was sent."""
        sent = cast(Request, self._outcome)
        if sent.method != "GET":
            raise BadRequest(HTTPStatus.METHOD_NOT_ALLOWED, f"its method is {quote(sent.method)}, not GET")
        if sent.protocol != "HTTP/1.1":
            raise BadRequest(
                HTTPStatus.HTTP_VERSION_NOT_SUPPORTED, "it speaks HTTP/1.0, and a WebSocket needs HTTP/1.1"
            )
        *values, key = [upgrade.headers.get(name, "") for name in _CHECKED]
        key = key.strip(_BLANK)
        can_deflate = self._server.compression and "sec-websocket-extensions" in sent.headers
        extensions, self._deflate = _negotiate((*values, _ANY_KEY if _IS_KEY(key) else key), can_deflate)
        token = accept_token(next(iter(sent.headers.get_all("sec-websocket-key")), key))
        self._response = f"{_SWITCHING}Sec-WebSocket-Accept: {token}\r\n{extensions}"

    async def accept(self, subprotocol: str | None, pings: Pings, takes_broken_text: bool) -> WebSocket:
        server, stream, response, early = self._server, self._stream, self._response, self._received
        if stream is None or stream.is_closing():
            raise ConnectionLost("it left before its handshake was answered")
        self._outcome, self._response, self._received = None, "", b""  # the request holds the password
        server.unfinished.discard(self)
        if subprotocol is not None:
            response += f"Sec-WebSocket-Protocol: {subprotocol}\r\n"
        stream.write(f"{response}\r\n".encode())
        websocket = ServerWebSocket(stream, server.buffer, server.limits, pings, self._deflate, takes_broken_text)
        stream.set_protocol(websocket)
        if early:
            websocket.parse(early)
        return websocket

    async def refuse(self, status: HTTPStatus) -> None:
        self._answer(status)

    def _answer(self, status: HTTPStatus) -> None:
        if self._stream is not None and not self._stream.is_closing():
            headers, body = refusal_response(status)
            response = Response(
                status, status.phrase, Headers([*headers, ("Connection", "close")]), b"" if self._is_head else body
            )
            self._stream.write(response.serialize())
            self._stream.close()
            self._set_timer(self._server.limits.close_timeout)
