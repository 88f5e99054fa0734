"""Letting httpx make one request on a stream that is already open."""

from typing import Final

import httpcore
import httpx

from ocppj.transports.client.stream import Stream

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
