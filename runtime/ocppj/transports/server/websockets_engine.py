"""Framing by websockets' protocol object. The usual case, one short and whole text message, goes past it."""

import asyncio
import zlib
from typing import Final

from websockets.exceptions import InvalidState, PayloadTooBig, ProtocolError
from websockets.extensions import Extension
from websockets.frames import Frame, Opcode
from websockets.protocol import Protocol, Side, State

from ocppj.model.errors import quote
from ocppj.session.limits import Limits
from ocppj.session.transport import PROTOCOL_ERROR, TOO_BIG, closed_by_us, too_big
from ocppj.transports.inflation import NOT_INFLATED, TooBig
from ocppj.transports.server.deflate import WORTH_DEFLATING, Deflate
from ocppj.transports.server.socket import Socket, closed_by_peer
from ocppj.transports.server.upgrade import SILENT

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
                cause = too_big(self._limits) if sent.code == TOO_BIG else quote(sent.reason, 100)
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
            self._socket.fail(TOO_BIG, too_big(self._limits))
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
