"""The load generator: bare sockets on loopback that write prebuilt frames."""

import asyncio
import time
import zlib
from collections import deque
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from itertools import cycle
from typing import cast

from benchmarks.messages import Work
from benchmarks.shapes import WAITS, Shape

PATIENCE = 120
"""Seconds, for any one step."""
_MASK = b"\x37\xfa\x21\x3d"
_TEXT, _PING, _PONG = 0x81, 0x89, 0x8A
_COMPRESSED = 0x40


def _framed(data: bytes, first_byte: int = _TEXT) -> bytes:
    size = b"\xfe" + len(data).to_bytes(2) if len(data) < 2**16 else b"\xff" + len(data).to_bytes(8)
    size = bytes([0x80 | len(data)]) if len(data) < 126 else size
    return bytes([first_byte]) + size + _MASK + bytes(byte ^ key for byte, key in zip(data, cycle(_MASK)))


class Charger(asyncio.Protocol):
    def __init__(self, request: bytes) -> None:
        self.opened: asyncio.Future[bytes] = asyncio.get_running_loop().create_future()
        self.on_reply: Callable[[Charger, bytes], object] = lambda *_: None
        self.sent_at = 0.0
        self._request = request
        self._unread = b""
        self._inflater: zlib._Decompress | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.stream = cast(asyncio.Transport, transport)
        self.stream.write(self._request)

    def data_received(self, data: bytes) -> None:
        data = self._unread + data
        if not self.opened.done():
            head, blank_line, rest = data.partition(b"\r\n\r\n")
            if blank_line:
                self.opened.set_result(head)
            self._unread = rest if blank_line else data
            return
        while len(data) >= 2:
            start, size = (2, data[1]) if data[1] < 126 else (4, int.from_bytes(data[2:4]))
            if len(data) < start + size:
                break
            first_byte, payload, data = data[0], data[start : start + size], data[start + size :]
            if first_byte == _PING:
                self.stream.write(_framed(payload, _PONG))
            elif first_byte & _COMPRESSED:
                self._inflater = self._inflater or zlib.decompressobj(-15)
                self.on_reply(self, self._inflater.decompress(payload + b"\0\0\xff\xff"))
            elif first_byte != _PONG:
                self.on_reply(self, payload)
        self._unread = data

    def connection_lost(self, exc: Exception | None) -> None:
        if not self.opened.done():
            self.opened.set_result(b"the connection was closed")

    def ping(self) -> None:
        self.stream.write(_framed(b"", _PING))

    async def ask(self, frame: bytes) -> bytes:
        reply: asyncio.Future[bytes] = asyncio.get_running_loop().create_future()
        self.on_reply = lambda _, payload: reply.set_result(payload)
        self.stream.write(frame)
        return await reply


@asynccontextmanager
async def fleet(
    port: int, count: int, first: Work, *, name: str = "CP", shape: Shape = WAITS, at_once: int = 100
) -> AsyncIterator[list[Charger]]:
    """Connect `count` stations, and have each make one call. Raises if any is lost."""
    chargers: list[Charger] = []
    frame, trust, compression = message(first.frame(0), shape), shape.trust(), shape.compression
    offer = "Sec-WebSocket-Extensions: permessage-deflate; client_max_window_bits\r\n" if compression else ""

    async def arrive(number: int) -> None:
        request = (
            f"GET /ocpp/{name}{number} HTTP/1.1\r\nHost: 127.0.0.1\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n"
            f"Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n{offer}"
            f"Sec-WebSocket-Protocol: {first.subprotocol}\r\n\r\n"
        )
        _, charger = await loop.create_connection(lambda: Charger(request.encode()), "127.0.0.1", port, ssl=trust)
        chargers.append(charger)
        if b" 101 " not in (head := await charger.opened):
            raise RuntimeError(f"a station was refused: {head!r}")
        if compression != (b"permessage-deflate" in head):
            raise RuntimeError("the server did not agree to compression")
        if not (reply := await charger.ask(frame)).startswith(b"[3,"):
            raise RuntimeError(f"the first call failed: {reply!r}")

    loop = asyncio.get_running_loop()
    try:
        for wave in range(0, count, at_once):
            async with asyncio.timeout(PATIENCE), asyncio.TaskGroup() as tasks:
                for number in range(wave, min(count, wave + at_once)):
                    tasks.create_task(arrive(number))
        yield chargers
    finally:
        for charger in chargers:
            charger.stream.abort()


def message(data: bytes, shape: Shape) -> bytes:
    """Each is compressed alone, so that any station can send it."""
    if not shape.compression:
        return _framed(data)
    compressor = zlib.compressobj(wbits=-12)
    return _framed((compressor.compress(data) + compressor.flush(zlib.Z_SYNC_FLUSH))[:-4], _TEXT | _COMPRESSED)


@dataclass
class Outcome:
    latencies: list[float] = field(default_factory=list)
    failures: int = 0
    """Replies that were not a CALLRESULT."""


class Load:
    """A closed loop: each reply sets off the next call, from the station that has rested longest."""

    def __init__(self, chargers: Sequence[Charger], work: Work, in_flight: int, shape: Shape = WAITS) -> None:
        self._chargers = chargers
        self._frames = cycle([message(work.frame(number), shape) for number in range(1009)])
        self._in_flight = in_flight

    async def run(self, seconds: float) -> Outcome:
        outcome, resting, now = Outcome(), deque(self._chargers), time.perf_counter
        end, finished = now() + seconds, asyncio.Event()

        def call() -> None:
            charger = resting.popleft()
            charger.on_reply, charger.sent_at = replied, now()
            charger.stream.write(next(self._frames))

        def replied(charger: Charger, reply: bytes) -> None:
            moment = now()
            outcome.latencies.append(moment - charger.sent_at)
            outcome.failures += not reply.startswith(b"[3,")
            resting.append(charger)
            if moment < end:
                call()
            elif len(resting) == len(self._chargers):
                finished.set()

        for _ in range(self._in_flight):
            call()
        await asyncio.wait_for(finished.wait(), seconds + PATIENCE)
        return outcome
