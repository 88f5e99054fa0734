"""The client's open WebSocket, on asyncio or trio. wsproto does the framing."""

import math
import re
import zlib
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

import anyio
from wsproto import events
from wsproto.connection import Connection, ConnectionState
from wsproto.extensions import Extension, PerMessageDeflate
from wsproto.frame_protocol import CloseReason, FrameDecoder, FrameProtocol, Opcode, RsvBits

from ocppj.model.errors import ConnectionLost, quote
from ocppj.session.limits import Limits
from ocppj.session.tasks import clock
from ocppj.session.transport import (
    CHECKPOINT,
    GOING_AWAY,
    LINK_LOST,
    MESSAGE_TOO_BIG,
    NORMAL_CLOSURE,
    CloseStatus,
    Receiver,
    closed_by_us,
    feed_from,
    too_big,
)
from ocppj.transports.client.stream import Stream
from ocppj.transports.handshake import Pings
from ocppj.transports.inflation import NOT_INFLATED, Inflater, TooBig


class ClientSocket:
    """The client's `WebSocket`. It writes and pings only inside `running`."""

    def __init__(self, stream: Stream, framing: Connection, limits: Limits, pings: Pings) -> None:
        self._stream = stream
        self._framing = framing
        self._events = framing.events()
        self._limits = limits
        self._pings = pings
        self._now = clock()
        self._heard = self._now()
        self._partial = bytearray()
        self._reading: anyio.CancelScope | None = None
        self._close_status: CloseStatus | None = None
        self._over = False
        self._has_sent_close = False
        self._read_lock = anyio.Lock(fast_acquire=True)

    async def feed(self, receiver: Receiver, /) -> CloseStatus:
        async with self._read_lock:
            with anyio.CancelScope() as self._reading:  # `_finish` cancels it
                await feed_from(self._receive, receiver)
        return self._close_status or LINK_LOST

    async def send(self, message: str | bytes, /) -> None:
        if self._close_status is None:
            await self._put(events.TextMessage(message) if isinstance(message, str) else events.BytesMessage(message))
            if not self._stream.is_unwritable:
                return
        raise ConnectionLost((self._close_status or LINK_LOST).reason)

    async def _receive(self) -> str | bytes:
        while not self._over:
            match event := next(self._events, None):
                case None:
                    await self._read()
                case events.TextMessage() | events.BytesMessage():
                    if (message := self._collect(event)) is not None:
                        return message
                    if event.frame_finished:
                        await CHECKPOINT()  # one read may hold thousands of fragments, pings or pongs
                case events.Ping() if self._close_status is None:
                    await self._put(event.response())
                    await CHECKPOINT()
                case events.Pong():
                    await CHECKPOINT()
                case events.CloseConnection():  # the peer's, or wsproto's verdict on a bad frame
                    is_ours = self._framing.state is ConnectionState.OPEN
                    self._send_close(event.code, "")
                    detail = f": {quote(event.reason, 100)}" if event.reason else ""
                    if event.reason == "error in extension":  # all that wsproto says of our inflation's refusal
                        detail = f": {too_big(self._limits) if event.code == MESSAGE_TOO_BIG else NOT_INFLATED}"
                    reason = f"the connection was closed with code {int(event.code)}{detail}"
                    self._finish(CloseStatus(event.code, reason, is_ours))
        raise ConnectionLost((self._close_status or LINK_LOST).reason)

    async def close(self, code: int = NORMAL_CLOSURE, reason: str = "") -> None:
        self._send_close(code, reason)
        self._finish(closed_by_us(code, reason))

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Write and ping while the block runs. After it, even if it is cancelled, finish the closing handshake."""
        writing = anyio.CancelScope(shield=True)

        async def write() -> None:
            with writing:
                await self._write_out()

        async with anyio.create_task_group() as tasks:
            tasks.start_soon(write)
            tasks.start_soon(self._keep_alive)
            try:
                yield
            finally:
                try:
                    with anyio.move_on_after(self._limits.close_timeout, shield=True):
                        await self.close(GOING_AWAY)
                        await self._linger()
                finally:  # asyncio's own cancellation passes through a shield
                    self._stream.end_tls()
                    writing.cancel()
                    tasks.cancel_scope.cancel()

    async def _linger(self) -> None:
        """Let the server close first. Closing with data unread would reset the connection, and lose what we sent."""
        if self._has_sent_close:
            with suppress(OSError):
                async with self._read_lock:
                    while await self._stream.read():
                        pass

    async def _write_out(self) -> None:
        """Whatever the socket did not take at once."""
        try:
            while True:
                await self._stream.is_behind.wait()
                await self._stream.flush(self._limits.send_timeout)
        except TimeoutError:
            self._finish(CloseStatus(GOING_AWAY, "the peer stopped reading"))
        finally:
            self._stream.stop_writing()

    async def _keep_alive(self) -> None:
        pinged = -math.inf
        while self._close_status is None:
            match self._pings.next_step(self._now(), self._heard, pinged):
                case "drop":
                    self._finish(CloseStatus(GOING_AWAY, "the peer did not answer a ping"))
                case "ping":
                    pinged = self._now()
                    await self._put(events.Ping())
                    pinged = pinged if self._heard >= pinged else self._now()  # it may have queued for long
                case seconds:
                    with anyio.CancelScope() as sleeping:
                        self._pings.on_change = sleeping.cancel
                        await anyio.sleep(seconds)

    async def _read(self) -> None:
        try:
            data = await self._stream.read()
        except OSError:
            data = b""
        if not data:
            self._finish(LINK_LOST)
            return
        self._heard = self._now()
        self._framing.receive_data(data)
        self._events = self._framing.events()

    def _collect(self, event: events.TextMessage | events.BytesMessage) -> str | bytes | None:
        self._partial += event.data.encode() if isinstance(event, events.TextMessage) else event.data
        if len(self._partial) > self._limits.message_size:
            self._send_close(MESSAGE_TOO_BIG, "")
            self._finish(closed_by_us(MESSAGE_TOO_BIG, too_big(self._limits)))
        elif event.message_finished:
            whole, self._partial = self._partial, bytearray()
            return whole.decode() if isinstance(event, events.TextMessage) else bytes(whole)
        return None

    async def _put(self, event: events.Event) -> None:
        self._stream.write(self._framing.send(event))
        await self._stream.is_flushed.wait()

    def _send_close(self, code: int, reason: str) -> None:
        if self._close_status is None:
            self._has_sent_close = True
            self._stream.write(self._framing.send(events.CloseConnection(code, reason)))

    def _finish(self, status: CloseStatus) -> None:
        self._close_status = self._close_status or status
        self._over = True
        if self._reading is not None:
            self._reading.cancel()


OFFER = "permessage-deflate; client_max_window_bits"
_PARAMETER = re.compile(r"((?:client|server)_no_context_takeover)|((?:client|server)_max_window_bits)\s*=\s*\d+")


class BoundedDeflate(Extension):
    """permessage-deflate with a limit on what a message may inflate to, which wsproto's own does not have."""

    name = PerMessageDeflate.name

    def __init__(self, agreed: str, limit: int) -> None:
        """`agreed` is the server's Sec-WebSocket-Extensions. Raises ValueError if it is not an answer to `OFFER`."""
        self._writer = writer = PerMessageDeflate()
        name, *parameters = (part.strip() for part in agreed.replace('"', "").split(";"))
        if name != self.name or "," in agreed:
            raise ValueError("the server chose an extension that was not offered")
        names = {match[1] or match[2] for each in parameters if (match := _PARAMETER.fullmatch(each))}
        if len(names) < len([each for each in parameters if each]):
            raise ValueError("the server gave compression a parameter that is unknown, malformed or repeated")
        try:
            # RFC 7692 allows 8 bits, and wsproto does not. With 9, zlib refers back at most 250 bytes, which fits 8.
            writer.finalize(re.sub(r"=\s*8\b", "=9", agreed.replace('"', "")))
        except ValueError:
            raise ValueError("the server chose a compression window that cannot be used") from None
        self._inflater = Inflater(writer.server_max_window_bits, not writer.server_no_context_takeover)
        self._limit = limit
        self._inflated = 0
        self._is_compressed = False
        """Whether the message that is being read is. Only its first frame says so."""
        self._is_control = False
        """Whether the frame that is being read is a control frame, which may come between two fragments."""

    def enabled(self) -> bool:
        return True

    def offer(self) -> str:
        return OFFER.partition("; ")[2]

    def frame_outbound(
        self, proto: FrameDecoder | FrameProtocol, opcode: Opcode, rsv: RsvBits, data: bytes, fin: bool
    ) -> tuple[RsvBits, bytes]:
        return self._writer.frame_outbound(proto, opcode, rsv, data, fin)

    def frame_inbound_header(
        self, proto: FrameDecoder | FrameProtocol, opcode: Opcode, rsv: RsvBits, payload_length: int
    ) -> CloseReason | RsvBits:
        self._is_control = opcode.iscontrol()
        if opcode in (Opcode.TEXT, Opcode.BINARY):
            self._is_compressed, self._inflated = rsv.rsv1, 0
        elif rsv.rsv1:
            return CloseReason.PROTOCOL_ERROR
        return RsvBits(True, False, False)

    def frame_inbound_payload_data(self, proto: FrameDecoder | FrameProtocol, data: bytes) -> bytes | CloseReason:
        return self._inflate(bytes(data), is_last=False) if self._is_compressed and not self._is_control else data

    def frame_inbound_complete(self, proto: FrameDecoder | FrameProtocol, fin: bool) -> bytes | CloseReason | None:
        if not (fin and self._is_compressed) or self._is_control:
            return None
        self._is_compressed = False
        return self._inflate(b"", is_last=True)

    def _inflate(self, data: bytes, is_last: bool) -> bytes | CloseReason:
        try:
            data = self._inflater.inflate(data, is_last, self._limit - self._inflated)
        except zlib.error:
            return CloseReason.INVALID_FRAME_PAYLOAD_DATA
        except TooBig:
            return CloseReason.MESSAGE_TOO_BIG
        self._inflated += len(data)
        return data
