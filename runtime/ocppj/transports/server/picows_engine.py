"""Framing by picows, from the extra `fast`.

This uses picows' core and not `picows.websockets`. That layer cannot await `authenticate`, shows neither the client's
address nor its certificate during the handshake, and inflates without bound once a fragmented message has reached
exactly the size limit. So the handshake and inflation are shared with the other engine, and picows
takes over the open socket.
"""

import asyncio
import logging
import zlib
from http import HTTPStatus
from typing import Final

import picows
from multidict import CIMultiDict
from picows import WSCloseCode, WSFrame, WSMsgType, WSTransport
from picows import picows as core

from ocppj.model.errors import quote
from ocppj.session.limits import Limits
from ocppj.session.transport import NO_CODE, PROTOCOL_ERROR, TOO_BIG, closed_by_us, too_big
from ocppj.transports.inflation import NOT_INFLATED, TooBig
from ocppj.transports.server.deflate import WORTH_DEFLATING, Deflate
from ocppj.transports.server.socket import Socket, closed_by_peer, feed_protocol
from ocppj.transports.server.upgrade import SILENT

_READ_BUFFER: Final = 4096
"""To begin with. picows grows it as needed, and never shrinks it."""
_KEPT: Final = 2**14
"""After a larger frame, picows is started anew."""
_TEXT, _BINARY, _CONTINUATION = WSMsgType.TEXT, WSMsgType.BINARY, WSMsgType.CONTINUATION
_LOGGER: Final = logging.LoggerAdapter(SILENT)  # given a Logger, picows makes another for each connection
_REQUEST: Final = (
    b"GET / HTTP/1.1\r\nHost: -\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n"
    b"Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n"
)


class _Unspoken(picows.WSUpgradeResponse):
    """picows will only read frames after a handshake of its own. It is shown one, and its answer comes to nothing."""

    def __init__(self) -> None:
        self.status = HTTPStatus.SWITCHING_PROTOCOLS
        self.headers = CIMultiDict()

    def to_bytes(self) -> bytearray:
        return bytearray()


_ANSWER: Final = _Unspoken()


def start(socket: Socket, deflate: Deflate | None, limits: Limits, buffer: memoryview) -> asyncio.BufferedProtocol:
    """picows has a buffer of its own for each connection."""
    return _protocol_for(PicowsEngine(socket, deflate, limits), socket, limits)


def _protocol_for(engine: "PicowsEngine", socket: Socket, limits: Limits) -> asyncio.BufferedProtocol:
    protocol: asyncio.BufferedProtocol = vars(core)["WSProtocol"](  # it is missing from picows' stubs
        host_port=None,
        ws_path=None,
        is_client_side=False,
        ws_listener_factory=lambda _: picows.WSUpgradeResponseWithListener(_ANSWER, engine),
        logger=_LOGGER,
        disconnect_on_exception=True,
        websocket_handshake_timeout=None,
        enable_auto_ping=False,
        auto_ping_idle_timeout=0,
        auto_ping_reply_timeout=0,
        auto_ping_strategy=picows.WSAutoPingStrategy.PING_WHEN_IDLE,
        enable_auto_pong=False,
        max_frame_size=limits.message_size,
        extra_headers=None,
        read_buffer_init_size=_READ_BUFFER,
    )
    protocol.connection_made(socket.stream)
    feed_protocol(protocol, memoryview(_REQUEST))
    return protocol


class PicowsEngine(picows.WSListener):
    __slots__ = ("_deflate", "_has_grown", "_is_compressed", "_limits", "_now", "_size", "_socket", "_transport")

    def __init__(self, socket: Socket, deflate: Deflate | None, limits: Limits) -> None:
        self._socket = socket
        self._deflate = deflate
        self._limits = limits
        self._size: int | None = None  # of a fragmented message, so far
        self._is_compressed = False
        self._has_grown = False
        self._now = asyncio.get_running_loop().time
        socket.engine = self

    def send(self, data: bytes, is_text: bool, /) -> None:
        kind = _TEXT if is_text else _BINARY
        if self._transport.is_close_frame_sent:
            self._notice_refusal()
        elif self._deflate is None or len(data) < WORTH_DEFLATING:
            self._transport.send(kind, data)
        else:
            self._transport.send(kind, self._deflate.deflate(data), rsv1=True)

    def ping(self) -> None:
        self._transport.send_ping()

    def close(self, code: int, reason: str, /) -> None:
        self._transport.send_close(WSCloseCode(code), reason.encode())

    def on_ws_connected(self, transport: WSTransport) -> None:
        self._transport = transport

    def on_ws_frame(self, transport: WSTransport, frame: WSFrame) -> None:
        socket, kind = self._socket, frame.msg_type
        socket.heard = self._now()
        if frame.payload_size > self._limits.message_size and transport.is_close_frame_sent:
            self._notice_refusal()  # picows has refused it, and still hands it over if the rest arrives in time
        elif frame.rsv2 or frame.rsv3 or (frame.rsv1 and (self._deflate is None or kind not in (_TEXT, _BINARY))):
            socket.fail(PROTOCOL_ERROR, "a reserved bit is set")
        elif kind == _TEXT and frame.fin and not frame.rsv1 and self._size is None:
            socket.on_data(frame.get_payload_as_bytes(), True, True)
        elif kind == WSMsgType.PING:
            transport.send_pong(frame.get_payload_as_bytes())
        elif kind == WSMsgType.CLOSE:
            socket.end(closed_by_peer(frame.get_close_code().value or NO_CODE, frame.get_close_reason() or ""))
            transport.send_close(WSCloseCode.OK)
            transport.disconnect()
        elif kind != WSMsgType.PONG and not transport.is_close_frame_sent:
            self._on_piece(frame)
        if self._has_grown or frame.payload_size > _KEPT:
            self._has_grown = frame.tail_size > 0  # what follows the frame is in the old buffer alone
            if not (self._has_grown or transport.is_close_frame_sent or socket.stream.is_closing()):
                socket.stream.set_protocol(_protocol_for(self, socket, self._limits))

    def _on_piece(self, frame: WSFrame) -> None:
        """A frame that is compressed, binary or a fragment."""
        socket, kind, data = self._socket, frame.msg_type, frame.get_payload_as_bytes()
        if (kind == _CONTINUATION) == (self._size is None):
            socket.fail(PROTOCOL_ERROR, "fragments out of order")
            return
        room = self._limits.message_size - (self._size or 0)
        if kind != _CONTINUATION:
            self._is_compressed = frame.rsv1
        try:
            if self._deflate is not None and self._is_compressed:
                data = self._deflate.inflate(data, frame.fin, room)
            if len(data) > room:
                raise TooBig
        except TooBig:
            socket.fail(TOO_BIG, too_big(self._limits))
            return
        except zlib.error:
            socket.fail(PROTOCOL_ERROR, NOT_INFLATED)
            return
        self._size = None if frame.fin else (self._size or 0) + len(data)
        socket.on_data(data, None if kind == _CONTINUATION else kind == _TEXT, frame.fin)

    def on_ws_disconnected(self, transport: WSTransport) -> None:
        self._notice_refusal()
        self._socket.on_lost()

    def _notice_refusal(self) -> None:
        """When picows itself refuses a frame, it sends a close frame and tells its listener nothing."""
        handshake = self._transport.close_handshake
        if handshake is not None and (sent := handshake.sent) is not None:
            cause = too_big(self._limits) if sent.code.value == TOO_BIG else quote(sent.reason, 100)
            self._socket.end(closed_by_us(sent.code.value, cause))

    def pause_writing(self) -> None:
        self._socket.on_unwritable()

    def resume_writing(self) -> None:
        self._socket.on_writable()
