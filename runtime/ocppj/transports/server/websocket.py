"""The built-in server's open WebSocket: framing, compression, flow control, pings and closing."""

import asyncio
import logging
import math
import zlib
from collections.abc import Callable
from functools import partial
from typing import Final, cast

from websockets.exceptions import InvalidState, PayloadTooBig, ProtocolError
from websockets.extensions import Extension
from websockets.extensions.permessage_deflate import PerMessageDeflate, ServerPerMessageDeflateFactory
from websockets.frames import Frame, Opcode
from websockets.protocol import Protocol, Side, State

from ocppj.model.errors import ConnectionLost, quote
from ocppj.session.limits import Limits
from ocppj.session.tasks import callback_context
from ocppj.session.transport import (
    GOING_AWAY,
    INVALID_DATA,
    LINK_LOST,
    MESSAGE_TOO_BIG,
    NORMAL_CLOSURE,
    PROTOCOL_ERROR,
    CloseStatus,
    Pause,
    Receiver,
    closed_by_us,
    pause_for,
    too_big,
)
from ocppj.transports.inflation import NOT_INFLATED, Inflater, TooBig
from ocppj.transports.opening import Terms
from ocppj.wire.frames import BrokenText

# At DEBUG the engines log headers and payloads, passwords included. We report what happens ourselves.
SILENT: Final = logging.Logger("ocppj.engine", level=logging.CRITICAL + 1)

NEGOTIATOR: Final = ServerPerMessageDeflateFactory(
    server_max_window_bits=12, client_max_window_bits=12, compress_settings={"memLevel": 1}
)
"""Small windows cost little on OCPP's short messages. The encoder that websockets makes is never used."""
WORTH_DEFLATING: Final = 256
"""Bytes. A shorter message is mostly a random id, and is sent as it is, as RFC 7692 allows for any message."""


class Deflate:
    """Each outgoing message is compressed alone. An encoder that was kept would be most of a station's memory."""

    __slots__ = ("_bits", "inflate")

    def __init__(self, agreed: PerMessageDeflate) -> None:
        self._bits = agreed.local_max_window_bits
        self.inflate = Inflater(agreed.remote_max_window_bits, not agreed.remote_no_context_takeover).inflate

    def deflate(self, data: bytes) -> bytes:
        encoder = zlib.compressobj(wbits=-self._bits, memLevel=5)
        return (encoder.compress(data) + encoder.flush(zlib.Z_SYNC_FLUSH))[:-4]


PAUSE_SIZE: Final = 2**16
"""Reading pauses while this much is waiting to be received."""
INFLATION_LIMIT: Final = 2**25
"""One read cannot be paused, and this is how far its messages may inflate beyond the first."""
_MESSAGE_OVERHEAD: Final = 64


class Socket:
    __slots__ = (
        *("_backlog", "_closed", "_direct", "_close_status", "_fragments", "_inbox", "_is_text", "_limits"),
        *("_loop", "_paused", "_pings", "_stall_timer", "_takes_broken_text", "_timer", "_wake_up"),
        *("_writable", "engine", "heard", "stream"),
    )
    engine: "WebsocketsEngine"

    def __init__(self, stream: asyncio.Transport, limits: Limits, terms: Terms) -> None:
        self.stream = stream
        self._limits = limits
        self._pings = pings = terms.pings
        self._takes_broken_text = terms.takes_broken_text
        self._loop = asyncio.get_running_loop()
        self._inbox: list[str | bytes] = []
        self._backlog = 0
        self._fragments: bytearray | None = None
        self._is_text = False
        self._paused = False
        self._direct: Receiver | None = None
        self._wake_up: asyncio.Future[Pause | None] | None = None
        self._writable: asyncio.Event | None = None
        self._closed = self._loop.create_future()
        self._close_status: CloseStatus | None = None
        self.heard = self._loop.time()
        """When the peer last showed a sign of life."""
        self._stall_timer: asyncio.TimerHandle | None = None
        self._timer = self._loop.call_later(pings.interval, self._check_life) if pings.interval else None

    # The transport

    async def feed(self, receiver: Receiver, /) -> CloseStatus:
        """This task mostly sleeps: a message that finds nothing ahead of it goes to `receiver` from the callback."""
        direct = partial(cast(Callable[..., Pause | None], callback_context().run), receiver)
        while self._inbox or self._close_status is None:
            if self._inbox:
                pause = receiver(self._next_message())
            else:
                self._direct, self._wake_up = direct, self._loop.create_future()
                try:
                    pause = await self._wake_up
                finally:
                    self._direct = None
            if pause is not None:
                await pause_for(pause)
                pause = None  # an idle connection should not hold its last message
        return self._close_status

    async def send(self, message: str | bytes, /) -> None:
        if self._close_status is None and not self.stream.is_closing():
            if isinstance(message, str):
                self.engine.send(message.encode(), True)
            else:
                self.engine.send(message, False)
            if self._writable is not None:
                await self._writable.wait()
            if self._close_status is None and not self.stream.is_closing():
                return
        raise ConnectionLost((self._close_status or LINK_LOST).reason)

    async def close(self, code: int = NORMAL_CLOSURE, reason: str = "") -> None:
        self.fail(code, reason)
        await asyncio.shield(self._closed)

    # What the engine reports

    def on_data(self, data: bytes, is_text: bool | None, is_last: bool) -> None:
        """A data frame, inflated. `is_text` is None for a continuation."""
        if self._close_status is not None:
            return
        if is_text is not None:
            self._is_text = is_text
        if not is_last or self._fragments is not None:
            self._fragments = self._fragments or bytearray()
            self._fragments += data
            if not is_last:
                return
            data, self._fragments = bytes(self._fragments), None
        try:
            message = data.decode() if self._is_text else bytes(data)
        except UnicodeDecodeError:
            if not self._takes_broken_text:
                self.fail(INVALID_DATA, "a text message is not UTF-8 (Tolerance.FRAMING would accept this)")
                return
            message = BrokenText(data)
        if self._direct is None:
            self._hold(message)
            return
        try:
            if pause := self._direct(message):
                self._wake(pause)
        except Exception as error:  # an engine would swallow it
            self._wake(partial(_raise, error))

    def _hold(self, message: str | bytes) -> None:
        self._inbox.append(message)
        self._backlog += len(message) + _MESSAGE_OVERHEAD
        if self._backlog > PAUSE_SIZE:
            self._regulate()
            if self._backlog > INFLATION_LIMIT + self._limits.message_size:
                self.fail(MESSAGE_TOO_BIG, "too much compressed data at once")

    def _next_message(self) -> str | bytes:
        message = self._inbox.pop(0)
        self._backlog -= len(message) + _MESSAGE_OVERHEAD
        if self._paused:
            self._regulate()
        return message

    def fail(self, code: int, reason: str) -> None:
        """Begin the closing handshake."""
        if self._close_status is None:
            self.end(closed_by_us(code, reason))
            self.engine.close(code, reason)

    def end(self, status: CloseStatus) -> None:
        """No more messages will come or go. The peer has a little time to close its side."""
        if self._close_status is None:
            self._close_status = status
            self._set_timer(self._loop.call_later(self._limits.close_timeout, self.stream.abort))
            self._wake(None)
            self.on_writable()

    def on_lost(self) -> None:
        self.end(LINK_LOST)
        self._set_timer(None)
        self._closed.set_result(None)

    def on_unwritable(self) -> None:
        if self._close_status is None:
            self._writable = asyncio.Event()
            self._check_progress(None)
            self._regulate()

    def on_writable(self) -> None:
        if self._writable is not None and self._stall_timer is not None:
            self._writable.set()
            self._writable = None
            self._stall_timer.cancel()
        self._regulate()

    # Flow and time

    def _wake(self, pause: Pause | None) -> None:
        """Messages are held from now until `feed` has taken the step."""
        self._direct = None
        if self._wake_up is not None and not self._wake_up.done():
            self._wake_up.set_result(pause)

    def _set_timer(self, timer: asyncio.TimerHandle | None) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._timer = timer

    def _regulate(self) -> None:
        """Reading also pauses while the peer is not reading, or its pings would pile up as pongs."""
        pause = self._close_status is None and (self._backlog > PAUSE_SIZE or self._writable is not None)
        if pause != self._paused and not self.stream.is_closing():
            self._paused = pause
            self.heard = self._loop.time()
            (self.stream.pause_reading if pause else self.stream.resume_reading)()

    def _check_progress(self, unsent_before: int | None) -> None:
        unsent = self.stream.get_write_buffer_size()
        if unsent_before is not None and unsent >= unsent_before:
            self._drop("the peer stopped reading")
        else:
            self._stall_timer = self._loop.call_later(self._limits.send_timeout, self._check_progress, unsent)

    def _check_life(self, pinged: float = -math.inf) -> None:
        now = self._loop.time()
        if self._paused:
            self.heard = now
        match self._pings.next_step(now, self.heard, pinged):
            case "drop":
                self._drop("the peer did not answer a ping")
            case "ping":
                self.engine.ping()
                self._timer = self._loop.call_later(
                    min(self._pings.interval, self._pings.timeout), self._check_life, now
                )
            case seconds:
                self._timer = self._loop.call_later(seconds, self._check_life, pinged)

    def _drop(self, reason: str) -> None:
        self.fail(GOING_AWAY, reason)
        self.stream.abort()


def closed_by_peer(code: int, reason: str) -> CloseStatus:
    detail = f": {quote(reason, 100)}" if reason else ""
    return CloseStatus(code, f"the peer closed the connection with code {code:d}{detail}")


def feed_protocol(protocol: asyncio.BufferedProtocol, unread: memoryview) -> None:
    """Give a protocol data as if its socket had just read it."""
    while unread:
        buffer = memoryview(protocol.get_buffer(-1))
        part, unread = unread[: len(buffer)], unread[len(buffer) :]
        buffer[: len(part)] = part
        protocol.buffer_updated(len(part))


async def _raise(error: Exception) -> None:
    raise error


try:
    from websockets.speedups import apply_mask
except ImportError:
    from websockets.utils import apply_mask

SLICE: Final = 2**13
"""websockets inflates all that it is fed at once, a thousandfold at worst, so it is fed this much at a time."""

_IS_TEXT: Final = {Opcode.TEXT: True, Opcode.BINARY: False, Opcode.CONT: None}
_WHOLE_TEXT, _COMPRESSED, _MASKED = 0x81, 0x40, 0x80


class _DeflateExtension(Extension):
    def __init__(self, deflate: Deflate) -> None:
        self._deflate = deflate
        self._is_compressed = False

    def decode(self, frame: Frame, *, max_size: int | None = None) -> Frame:
        if frame.opcode in (Opcode.TEXT, Opcode.BINARY):
            self._is_compressed, frame.rsv1 = frame.rsv1, False
        if self._is_compressed and frame.opcode in _IS_TEXT:
            try:
                frame.data = self._deflate.inflate(bytes(frame.data), frame.fin, max_size or 0)
            except TooBig:
                raise PayloadTooBig(None, max_size or 0) from None
            except zlib.error:
                raise ProtocolError(NOT_INFLATED) from None
        return frame

    def encode(self, frame: Frame) -> Frame:
        if len(frame.data) < WORTH_DEFLATING:  # as every control frame is
            return frame
        return Frame(frame.opcode, self._deflate.deflate(bytes(frame.data)), rsv1=True)


class _Lengths:
    """Follows the frames' headers. RFC 6455 forbids a length in a longer form than it needs."""

    __slots__ = ("_partial", "_skip")

    def __init__(self) -> None:
        self._skip = 0
        self._partial = b""

    @property
    def is_between_frames(self) -> bool:
        return not (self._skip or self._partial)

    def fault_in(self, data: bytes) -> int | None:
        """Where the first such frame begins, if there is one."""
        carried, self._partial = len(self._partial), self._partial + data
        stream, at = self._partial, self._skip
        while at + 2 <= len(stream):
            size, width = stream[at + 1] & 0x7F, 0
            if size > 125:
                width, least = (2, 126) if size == 126 else (8, 2**16)
                if at + 2 + width > len(stream):
                    break
                size = int.from_bytes(stream[at + 2 : at + 2 + width])
                if size < least:
                    return max(0, at - carried)
            at += 2 + width + 4 + size  # a frame with no mask is the parser's to refuse
        self._skip, self._partial = max(0, at - len(stream)), stream[at:]
        return None


class WebsocketsEngine(asyncio.BufferedProtocol):
    __slots__ = (
        "_buffer",
        "_deflate",
        "_is_idle",
        "_is_in_message",
        "_lengths",
        "_limits",
        "_now",
        "_protocol",
        "_socket",
    )

    def __init__(self, socket: Socket, deflate: Deflate | None, limits: Limits, buffer: memoryview) -> None:
        self._buffer = buffer
        self._deflate = deflate
        self._is_idle = True
        """Whether the connection is open, and the protocol object is within no frame or message."""
        self._is_in_message = False
        self._limits = limits
        self._socket = socket
        self._protocol = Protocol(Side.SERVER, state=State.OPEN, max_size=limits.message_size, logger=SILENT)
        self._protocol.extensions = [_DeflateExtension(deflate)] if deflate else []
        self._lengths = _Lengths()
        self._now = asyncio.get_running_loop().time
        socket.engine = self

    def send(self, data: bytes, is_text: bool, /) -> None:
        if is_text and len(data) < 126 and self._protocol.state is State.OPEN:
            self._socket.stream.write(bytes((_WHOLE_TEXT, len(data))) + data)
            return
        try:
            (self._protocol.send_text if is_text else self._protocol.send_binary)(data)
        except InvalidState:  # the peer's close frame has been parsed, and the socket is about to hear of it
            return
        self._flush()

    def ping(self) -> None:
        self._protocol.send_ping(b"")
        self._flush()

    def close(self, code: int, reason: str, /) -> None:
        self._is_idle = False
        if self._protocol.state is State.OPEN:
            self._protocol.send_close(code, reason)
            self._flush()

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._buffer

    def buffer_updated(self, nbytes: int) -> None:
        socket, protocol = self._socket, self._protocol
        socket.heard = self._now()
        if self._is_idle and 8 <= nbytes <= SLICE and self._took_whole_text(nbytes):
            return
        for start in range(0, nbytes, SLICE):
            data, was_open = bytes(self._buffer[start : min(nbytes, start + SLICE)]), protocol.state is State.OPEN
            fault = self._lengths.fault_in(data) if was_open else None
            protocol.receive_data(data[:fault])
            for frame in protocol.events_received():
                if isinstance(frame, Frame) and frame.opcode in _IS_TEXT:
                    socket.on_data(bytes(frame.data), _IS_TEXT[frame.opcode], frame.fin)
                    self._is_in_message, frame.data = not frame.fin, b""  # the parser keeps its last frame
            if protocol.close_rcvd is not None:
                socket.end(closed_by_peer(protocol.close_rcvd.code, protocol.close_rcvd.reason))
            elif was_open and (sent := protocol.close_sent) is not None:
                cause = too_big(self._limits) if sent.code == MESSAGE_TOO_BIG else quote(sent.reason, 100)
                socket.end(closed_by_us(sent.code, cause))
            elif fault is not None:
                socket.fail(PROTOCOL_ERROR, "a frame's payload length is not in its shortest form")
                protocol.fail(PROTOCOL_ERROR)
            elif not was_open and not protocol.eof_sent:
                break  # we are closing, and only the peer's close frame is still of interest
        self._is_idle = protocol.state is State.OPEN and self._lengths.is_between_frames and not self._is_in_message
        self._flush()

    def _took_whole_text(self, nbytes: int) -> bool:
        """False, with nothing done, unless what was read is exactly one valid frame of that kind."""
        buffer, deflate, limit = self._buffer, self._deflate, self._limits.message_size
        start, size = 6, buffer[1] - _MASKED
        if size == 126:
            start, size = 8, buffer[2] << 8 | buffer[3]
        is_compressed = deflate is not None and buffer[0] == _WHOLE_TEXT | _COMPRESSED
        if not (is_compressed or buffer[0] == _WHOLE_TEXT) or start + size != nbytes or size > limit:
            return False
        if (size > 125) != (start == 8):  # its length is in another form
            return False
        data = apply_mask(buffer[start:nbytes], bytes(buffer[start - 4 : start]))
        try:
            if deflate is not None and is_compressed:
                data = deflate.inflate(data, True, limit)
        except TooBig:
            self._socket.fail(MESSAGE_TOO_BIG, too_big(self._limits))
        except zlib.error:
            self._socket.fail(PROTOCOL_ERROR, NOT_INFLATED)
        else:
            self._socket.on_data(data, True, True)
        return True

    def pause_writing(self) -> None:
        self._socket.on_unwritable()

    def resume_writing(self) -> None:
        self._socket.on_writable()

    def connection_lost(self, exc: Exception | None) -> None:
        self._socket.on_lost()

    def _flush(self) -> None:
        stream = self._socket.stream
        for data in self._protocol.data_to_send():
            if stream.is_closing():
                return
            if data:
                stream.write(data)
            elif self._protocol.close_rcvd is not None:
                stream.close()
            # After a fault the peer may still be sending. Closing now would reset the connection, and our close
            # frame could be lost with it, so that is left to the peer or to the timer.
