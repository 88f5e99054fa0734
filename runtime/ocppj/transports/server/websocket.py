"""The built-in server's open WebSocket: framing, compression, flow control, pings and closing.

websockets' protocol object does the framing. The usual case, one short and whole text frame, takes a fast path past it.
"""

import asyncio
import logging
import math
import zlib
from contextlib import suppress
from functools import partial
from typing import Final

from websockets.exceptions import InvalidState, PayloadTooBig, ProtocolError
from websockets.extensions import Extension
from websockets.extensions.permessage_deflate import PerMessageDeflate
from websockets.frames import Frame, Opcode
from websockets.protocol import Protocol, Side, State

from ocppj.model.errors import ConnectionLost, quote
from ocppj.session.limits import Limits
from ocppj.session.tasks import ResettableEvent, callback_context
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
from ocppj.transports.handshake import Pings
from ocppj.transports.inflation import NOT_INFLATED, Inflater, TooBig
from ocppj.wire.frames import BrokenText

SILENT: Final = logging.Logger("ocppj.websockets", level=logging.CRITICAL + 1)
"""For websockets, which at DEBUG logs headers and payloads, passwords included."""
HIGH_WATER: Final = 2**16
"""Reading pauses while messages of this many bytes are waiting to be received."""
SLICE: Final = 2**13
"""websockets inflates all that it is fed at once, a thousandfold at worst, so it is fed this much at a time."""
WORTH_DEFLATING: Final = 256
"""Bytes. A shorter message is mostly a random id, and is sent as it is, as RFC 7692 allows for any message."""

_MESSAGE_OVERHEAD: Final = 64
_DATA_OPCODES: Final = (Opcode.TEXT, Opcode.BINARY, Opcode.CONT)
_FIN_TEXT, _RSV1, _MASKED = 0x81, 0x40, 0x80
_XOR: Final = [bytes(byte ^ key for byte in range(256)) for key in range(256)]
"""For `bytes.translate`, by the byte of a masking key."""


class ServerWebSocket(asyncio.BufferedProtocol):
    """The built-in server's `WebSocket`, and the asyncio protocol of its socket."""

    __slots__ = (
        *("_backlog", "_buffer", "_close_status", "_closed", "_context", "_deflate", "_fragments", "_heard", "_inbox"),
        *("_is_idle", "_is_text", "_lengths", "_limits", "_loop", "_paused", "_pings", "_protocol", "_receiver"),
        *("_stall_timer", "_stream", "_takes_broken_text", "_timer", "_unparsed", "_wake_up", "_writable"),
    )

    def __init__(
        self,
        stream: asyncio.Transport,
        buffer: memoryview,
        limits: Limits,
        pings: Pings,
        deflate: PerMessageDeflate | None,
        takes_broken_text: bool,
    ) -> None:
        self._stream = stream
        self._buffer = buffer
        self._limits = limits
        self._pings = pings
        self._deflate = None if deflate is None else _Deflate(deflate)
        self._takes_broken_text = takes_broken_text
        self._loop = asyncio.get_running_loop()
        self._protocol: Protocol | None = None
        self._unparsed = b""
        self._is_idle = True
        """Whether the connection is open and within no frame or message, so that the fast path may be taken."""
        self._fragments: bytearray | None = None
        self._is_text = False
        self._receiver: Receiver | None = None
        """Set while `feed` sleeps."""
        self._wake_up: asyncio.Future[Pause | None] | None = None
        self._inbox: list[str | bytes] = []
        self._backlog = 0
        self._paused = False
        self._writable: asyncio.Event | None = None
        self._closed = ResettableEvent()
        self._close_status: CloseStatus | None = None
        self._heard = self._loop.time()
        """When the peer last showed a sign of life."""
        self._stall_timer: asyncio.TimerHandle | None = None
        self._timer = self._loop.call_later(pings.interval, self._check_life) if pings.interval else None

    # The WebSocket

    async def feed(self, receiver: Receiver, /) -> CloseStatus:
        """This task mostly sleeps: a message that finds nothing ahead of it goes to `receiver` from the callback."""
        self._context = callback_context()
        while self._inbox or self._close_status is None:
            if self._inbox:
                pause = receiver.receive(self._next_message())
            else:
                self._receiver, self._wake_up = receiver, self._loop.create_future()
                try:
                    pause = await self._wake_up
                finally:
                    self._receiver = None
            if pause is not None:
                await pause_for(pause)
                pause = None  # an idle connection should not hold its last message
        return self._close_status

    async def send(self, message: str | bytes, /) -> None:
        stream = self._stream
        if self._close_status is None and not stream.is_closing():
            data = message.encode() if isinstance(message, str) else message
            if self._is_idle and data is not message and len(data) < 126:
                stream.write(bytes((_FIN_TEXT, len(data))) + data)
            else:
                protocol = self._framing()
                with suppress(InvalidState):  # the peer's close frame has been parsed, and is about to be acted on
                    (protocol.send_binary if data is message else protocol.send_text)(data)
                self._flush(protocol)
            if self._writable is not None:
                await self._writable.wait()
            if self._close_status is None and not stream.is_closing():
                return
        raise ConnectionLost((self._close_status or LINK_LOST).reason)

    async def close(self, code: int = NORMAL_CLOSURE, reason: str = "") -> None:
        self._start_closing(code, reason)
        await self._closed.wait()

    # From bytes to messages

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._buffer

    def buffer_updated(self, nbytes: int) -> None:
        self._heard = self._loop.time()
        if not (self._is_idle and 8 <= nbytes <= SLICE and self._took_fast_path(nbytes)):
            self.parse(self._buffer[:nbytes])

    def _took_fast_path(self, nbytes: int) -> bool:
        """False, with nothing done, unless what was read is exactly one valid, short and whole text frame."""
        buffer, deflate, limit = self._buffer, self._deflate, self._limits.message_size
        first, start, size = buffer[0], 6, buffer[1] - _MASKED
        if size == 126:
            start, size = 8, buffer[2] << 8 | buffer[3]
        is_compressed = deflate is not None and first == _FIN_TEXT | _RSV1
        if not (is_compressed or first == _FIN_TEXT) or start + size != nbytes or size > limit:
            return False
        if (size > 125) != (start == 8):  # its length is in another form
            return False
        unmasked = bytearray(buffer[start:nbytes])
        for index, key in enumerate(buffer[start - 4 : start]):
            unmasked[index::4] = unmasked[index::4].translate(_XOR[key])
        try:
            data = deflate.inflater.inflate(bytes(unmasked), True, limit) if deflate and is_compressed else unmasked
        except TooBig:
            self._start_closing(MESSAGE_TOO_BIG, too_big(self._limits))
        except zlib.error:
            self._start_closing(PROTOCOL_ERROR, NOT_INFLATED)
        else:
            self._on_message(data, is_text=True)
        return True

    def parse(self, received: bytes | memoryview) -> None:
        """Take in any bytes of the stream. While many messages wait, the rest of a read stays unparsed, and small."""
        protocol = self._framing()
        self._unparsed += received
        while self._unparsed and (self._backlog <= HIGH_WATER or self._close_status is not None):
            data, self._unparsed, was_open = (
                self._unparsed[:SLICE],
                self._unparsed[SLICE:],
                protocol.state is State.OPEN,
            )
            fault = self._lengths.fault_in(data) if was_open else None
            protocol.receive_data(data[:fault])
            for frame in protocol.events_received():
                if isinstance(frame, Frame) and frame.opcode in _DATA_OPCODES:
                    self._on_data_frame(frame)
                    frame.data = b""  # the parser keeps its last frame
            if (close := protocol.close_rcvd) is not None:
                detail = f": {quote(close.reason, 100)}" if close.reason else ""
                self._end(CloseStatus(close.code, f"the peer closed the connection with code {close.code:d}{detail}"))
            elif was_open and (close := protocol.close_sent) is not None:
                cause = too_big(self._limits) if close.code == MESSAGE_TOO_BIG else quote(close.reason, 100)
                self._end(closed_by_us(close.code, cause))
            elif fault is not None:
                self._start_closing(PROTOCOL_ERROR, "a frame's payload length is not in its shortest form")
                protocol.fail(PROTOCOL_ERROR)
            elif not was_open and not protocol.eof_sent:
                self._unparsed = b""  # we are closing, and only the peer's close frame is still of interest
        is_between_messages = not self._unparsed and self._lengths.is_between_frames and self._fragments is None
        self._is_idle = self._close_status is None and is_between_messages
        if self._closed.is_set and not self._unparsed:
            self._end(LINK_LOST)
        self._flush(protocol)

    def _on_data_frame(self, frame: Frame) -> None:
        if self._close_status is not None:
            return
        if frame.opcode is not Opcode.CONT:
            self._is_text, self._fragments = frame.opcode is Opcode.TEXT, bytearray()
        assert self._fragments is not None
        self._fragments += frame.data
        if frame.fin:
            data, self._fragments = self._fragments, None
            self._on_message(data, self._is_text)

    def _on_message(self, data: bytes | bytearray, is_text: bool) -> None:
        try:
            message = data.decode() if is_text else bytes(data)
        except UnicodeDecodeError:
            if not self._takes_broken_text:
                self._start_closing(INVALID_DATA, "a text message is not UTF-8 (Tolerance.FRAMING would accept this)")
                return
            message = BrokenText(data)
        if self._receiver is None:
            self._hold(message)
            return
        try:
            if pause := self._context.run(self._receiver.receive, message):
                self._wake(pause)
        except Exception as error:  # it belongs to the task that awaits `feed`, and not to the event loop
            self._wake(partial(_raise, error))

    def _framing(self) -> Protocol:
        """It is made when it is first needed, which keeps a fleet's arrival cheap."""
        if self._protocol is None:
            self._protocol = Protocol(Side.SERVER, state=State.OPEN, max_size=self._limits.message_size, logger=SILENT)
            self._protocol.extensions = [self._deflate] if self._deflate else []
            self._lengths = _Lengths()
        return self._protocol

    def _flush(self, protocol: Protocol) -> None:
        for data in protocol.data_to_send():
            if self._stream.is_closing():
                return
            if data:
                self._stream.write(data)
            elif protocol.close_rcvd is not None:
                self._stream.close()
            # After a fault the peer may still be sending. Closing now would reset the connection, and our close
            # frame could be lost with it, so that is left to the peer or to the timer.

    # Flow control

    def _wake(self, pause: Pause | None) -> None:
        """Messages are held from now until `feed` has awaited the pause."""
        self._receiver = None
        if self._wake_up is not None and not self._wake_up.done():
            self._wake_up.set_result(pause)

    def _hold(self, message: str | bytes) -> None:
        self._inbox.append(message)
        self._backlog += len(message) + _MESSAGE_OVERHEAD
        if self._backlog > HIGH_WATER:
            self._regulate()

    def _next_message(self) -> str | bytes:
        message = self._inbox.pop(0)
        self._backlog -= len(message) + _MESSAGE_OVERHEAD
        if self._unparsed:
            self.parse(b"")
        if self._paused:
            self._regulate()
        return message

    def pause_writing(self) -> None:
        if self._close_status is None:
            self._writable = asyncio.Event()
            self._check_progress(None)
            self._regulate()

    def resume_writing(self) -> None:
        if self._writable is not None and self._stall_timer is not None:
            self._writable.set()
            self._writable = None
            self._stall_timer.cancel()
        self._regulate()

    def _regulate(self) -> None:
        """Reading also pauses while the peer is not reading, or its pings would pile up as pongs."""
        is_paused = self._close_status is None and (self._backlog > HIGH_WATER or self._writable is not None)
        if is_paused != self._paused and not self._stream.is_closing():
            self._paused = is_paused
            self._heard = self._loop.time()
            (self._stream.pause_reading if is_paused else self._stream.resume_reading)()

    def _check_progress(self, unsent_before: int | None) -> None:
        unsent = self._stream.get_write_buffer_size()
        if unsent_before is not None and unsent >= unsent_before:
            self._drop("the peer stopped reading")
        else:
            self._stall_timer = self._loop.call_later(self._limits.send_timeout, self._check_progress, unsent)

    # Pings and closing

    def _check_life(self, pinged: float = -math.inf) -> None:
        now, pings = self._loop.time(), self._pings
        if self._paused:  # a pong could not have been read
            self._heard = now
        match pings.next_step(now, self._heard, pinged):
            case "drop":
                self._drop("the peer did not answer a ping")
            case "ping":
                protocol = self._framing()
                protocol.send_ping(b"")
                self._flush(protocol)
                self._timer = self._loop.call_later(min(pings.interval, pings.timeout), self._check_life, now)
            case seconds:
                self._timer = self._loop.call_later(seconds, self._check_life, pinged)

    def _drop(self, reason: str) -> None:
        self._start_closing(GOING_AWAY, reason)
        self._stream.abort()

    def _start_closing(self, code: int, reason: str) -> None:
        if self._close_status is None:
            self._end(closed_by_us(code, reason))
            if (protocol := self._framing()).state is State.OPEN:
                protocol.send_close(code, reason)
                self._flush(protocol)

    def _end(self, status: CloseStatus) -> None:
        """No more messages will come or go. The peer has a little time to close its side."""
        if self._close_status is None:
            self._close_status, self._is_idle = status, False
            if not self._closed.is_set:
                self._set_timer(self._loop.call_later(self._limits.close_timeout, self._stream.abort))
            self._wake(None)
            self.resume_writing()

    def connection_lost(self, exc: Exception | None) -> None:
        self._closed.set()
        self._set_timer(None)
        self.resume_writing()
        if not self._unparsed:  # or else it ends once what had arrived is parsed
            self._end(LINK_LOST)

    def _set_timer(self, timer: asyncio.TimerHandle | None) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._timer = timer


async def _raise(error: Exception) -> None:
    raise error


class _Deflate(Extension):
    """permessage-deflate on the terms that websockets has negotiated.

    Each outgoing message is compressed alone, since an encoder that was kept would be most of a station's memory.
    """

    def __init__(self, agreed: PerMessageDeflate) -> None:
        self.inflater = Inflater(agreed.remote_max_window_bits, not agreed.remote_no_context_takeover)
        self._bits = agreed.local_max_window_bits
        self._is_compressed = False

    def decode(self, frame: Frame, *, max_size: int | None = None) -> Frame:
        if frame.opcode in (Opcode.TEXT, Opcode.BINARY):
            self._is_compressed, frame.rsv1 = frame.rsv1, False
        if self._is_compressed and frame.opcode in _DATA_OPCODES:
            try:
                frame.data = self.inflater.inflate(bytes(frame.data), frame.fin, max_size or 0)
            except TooBig:
                raise PayloadTooBig(None, max_size or 0) from None
            except zlib.error:
                raise ProtocolError(NOT_INFLATED) from None
        return frame

    def encode(self, frame: Frame) -> Frame:
        if len(frame.data) < WORTH_DEFLATING:  # as every control frame is
            return frame
        encoder = zlib.compressobj(wbits=-self._bits, memLevel=5)
        return Frame(frame.opcode, (encoder.compress(frame.data) + encoder.flush(zlib.Z_SYNC_FLUSH))[:-4], rsv1=True)


class _Lengths:
    """A check of each frame's length, which RFC 6455 wants in its shortest form and websockets takes in any."""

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
