"""TLS between a socket and the protocol above it, on the standard library's `SSLObject`.

asyncio's own layer drops a failed handshake without telling either side why, and takes 256 KiB for each connection.
"""

import asyncio
import ssl
from collections.abc import Callable
from contextlib import suppress
from http import HTTPStatus
from typing import Any, Final, cast

from ocppj.transports.handshake import NEEDS_TLS, BadRequest
from ocppj.transports.tls import RECORD, explain

_PLAIN_ANSWER: Final = f"HTTP/1.1 400 {NEEDS_TLS}\r\nContent-Length: 0\r\nConnection: close\r\n\r\n".encode()


class TlsLayer(asyncio.BufferedProtocol, asyncio.Transport):
    """The socket's protocol, and the transport of `above`, which learns of it once the handshake is done."""

    def __init__(
        self,
        context: ssl.SSLContext,
        above: asyncio.BufferedProtocol,
        buffer: memoryview,
        on_failure: Callable[[BadRequest], None],
    ) -> None:
        self._above = above
        self._buffer = buffer
        self._on_failure = on_failure
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = context.wrap_bio(self._incoming, self._outgoing, server_side=True)
        self.has_heard = False
        self.is_established = False
        self._is_over = False

    # Towards the socket

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._below = cast(asyncio.Transport, transport)

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._buffer

    def buffer_updated(self, nbytes: int) -> None:
        if self._is_over:
            return
        if not self.has_heard:
            self.has_heard = True
            if bytes(self._buffer[:1]).isupper():
                cause = "it sent plain HTTP to a TLS port: its URL must begin with wss://"
                self._give_up(BadRequest(HTTPStatus.BAD_REQUEST, cause), _PLAIN_ANSWER)
                return
        incoming, tls = self._incoming, self._tls
        incoming.write(self._buffer[:nbytes])  # all of it, since the protocol above may read into the same buffer
        try:
            if not self.is_established:
                tls.do_handshake()
                self.is_established = True
                self._above.connection_made(self)
            while not self._is_over:
                room: Any = self._above.get_buffer(-1)  # Any: the stubs know neither a view's length nor this `read`
                size = len(room)
                count: Any = tls.read(size, room)
                if not count:
                    self.close()  # the peer has
                    return
                self._above.buffer_updated(count)
                if count < size and not incoming.pending:
                    break
        except ssl.SSLWantReadError:
            pass
        except ssl.SSLError as error:
            if not self.is_established:
                self._give_up(BadRequest(None, explain(error)), self._outgoing.read())
                return
            self._on_failure(BadRequest(None, explain(error)))  # it counts only if no request has been read
            self.abort()
        if self._outgoing.pending and not self.is_closing():
            self._below.write(self._outgoing.read())

    def _give_up(self, failure: BadRequest, answer: bytes) -> None:
        """Closing with data unread would reset the connection and lose the alert, so closing is left to the peer."""
        self._is_over = True
        self._on_failure(failure)
        with suppress(OSError, RuntimeError):  # it has gone already; uvloop raises the second
            self._below.write(answer)
            self._below.write_eof()

    def connection_lost(self, exc: Exception | None) -> None:
        if self.has_heard and not self.is_established:
            cause = "it left during the TLS handshake: it may not trust our certificate"
            self._on_failure(BadRequest(None, cause))
        self._is_over = True
        self._above.connection_lost(exc)
        del self._above, self._on_failure  # each refers back to this

    def pause_writing(self) -> None:
        self._above.pause_writing()

    def resume_writing(self) -> None:
        self._above.resume_writing()

    # Towards the protocol above

    def write(self, data: bytes | bytearray | memoryview) -> None:
        try:
            while data and not (self._is_over or self._below.is_closing()):
                taken = self._tls.write(data[:RECORD])  # less, if the peer has asked for short records
                self._below.write(self._outgoing.read())
                data = memoryview(data)[taken:] if taken < len(data) else b""
        except ssl.SSLError:
            self.abort()

    def close(self) -> None:
        if not self.is_closing():
            with suppress(ssl.SSLError):  # it would like to read the peer's own notice
                self._tls.unwrap()
            self._below.write(self._outgoing.read())
        self._is_over = True
        self._below.close()

    def abort(self) -> None:
        self._is_over = True
        self._below.abort()

    def is_closing(self) -> bool:
        return self._is_over or self._below.is_closing()

    def set_protocol(self, protocol: asyncio.BaseProtocol) -> None:
        self._above = cast(asyncio.BufferedProtocol, protocol)

    def get_extra_info(self, name: str, default: Any = None) -> Any:  # Any, as in asyncio
        return self._tls if name == "ssl_object" else self._below.get_extra_info(name, default)

    def get_write_buffer_size(self) -> int:
        return self._below.get_write_buffer_size()

    def pause_reading(self) -> None:
        self._below.pause_reading()

    def resume_reading(self) -> None:
        self._below.resume_reading()
