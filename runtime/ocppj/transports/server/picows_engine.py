"""Framing by picows, from the extra `fast`.

This uses picows' core and not `picows.websockets`. That layer cannot await `authenticate`, shows neither the client's
address nor its certificate during the handshake, and inflates without bound once a fragmented message has reached
exactly the size limit. So the handshake and inflation stay with websockets, and picows takes over the open socket.
"""

import asyncio
import logging
from typing import Final

import picows
from picows import WSCloseCode, WSFrame, WSMsgType, WSTransport
from picows import picows as core
from websockets.exceptions import PayloadTooBig, ProtocolError
from websockets.extensions import Extension
from websockets.frames import Frame, Opcode
from websockets.http11 import Response

from ocppj.session.limits import Limits
from ocppj.session.transport import PROTOCOL_ERROR, TOO_BIG, too_big
from ocppj.transports.server.socket import Socket

_READ_BUFFER: Final = 4096
"""To begin with. picows grows it as needed."""
_TEXT, _BINARY, _CONTINUATION = WSMsgType.TEXT, WSMsgType.BINARY, WSMsgType.CONTINUATION
_OPCODES: Final = {_TEXT: Opcode.TEXT, _BINARY: Opcode.BINARY, _CONTINUATION: Opcode.CONT}
_REQUEST: Final = (
    "GET / HTTP/1.1\r\nHost: -\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n"
    "Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: {}\r\n\r\n"
)


class PicowsEngine(picows.WSListener):
    __slots__ = ("_deflate", "_limits", "_now", "_size", "_socket", "_transport")

    def __init__(self, socket: Socket, deflate: Extension | None, limits: Limits) -> None:
        self._socket = socket
        self._deflate = deflate
        self._limits = limits
        self._size: int | None = None  # of a fragmented message, so far
        self._now = asyncio.get_running_loop().time
        socket.engine = self

    def take_over(self, key: str, response: Response, early: bytes, log: logging.Logger) -> None:
        """picows will only speak after a handshake of its own, so it is shown one with the client's key."""
        agreed = ("Sec-WebSocket-Protocol", "Sec-WebSocket-Extensions")
        answer = picows.WSUpgradeResponse.create_101_response(
            {name: response.headers[name] for name in agreed if name in response.headers}
        )
        protocol: asyncio.BufferedProtocol = vars(core)["WSProtocol"](  # it is missing from picows' stubs
            host_port=None,
            ws_path=None,
            is_client_side=False,
            ws_listener_factory=lambda _: picows.WSUpgradeResponseWithListener(answer, self),
            logger=logging.LoggerAdapter(log),  # given a Logger, picows makes another for each connection
            disconnect_on_exception=True,
            websocket_handshake_timeout=None,
            enable_auto_ping=False,
            auto_ping_idle_timeout=0,
            auto_ping_reply_timeout=0,
            auto_ping_strategy=picows.WSAutoPingStrategy.PING_WHEN_IDLE,
            enable_auto_pong=False,
            max_frame_size=self._limits.message_size,
            extra_headers=None,
            read_buffer_init_size=_READ_BUFFER,
        )
        self._socket.stream.set_protocol(protocol)
        protocol.connection_made(self._socket.stream)
        unread = _REQUEST.format(key).encode() + early
        while unread:
            buffer = memoryview(protocol.get_buffer(-1))
            part, unread = unread[: len(buffer)], unread[len(buffer) :]
            buffer[: len(part)] = part
            protocol.buffer_updated(len(part))

    def send(self, data: bytes, is_text: bool, /) -> None:
        kind = _TEXT if is_text else _BINARY
        if self._deflate is None:
            self._transport.send(kind, data)
        else:
            self._transport.send(kind, self._deflate.encode(Frame(_OPCODES[kind], data)).data, rsv1=True)

    def ping(self) -> None:
        self._transport.send_ping()

    def close(self, code: int, reason: str, /) -> None:
        self._transport.send_close(WSCloseCode(code), reason.encode())

    def on_ws_connected(self, transport: WSTransport) -> None:
        self._transport = transport

    def on_ws_frame(self, transport: WSTransport, frame: WSFrame) -> None:
        socket, kind = self._socket, frame.msg_type
        socket.heard = self._now()
        if frame.rsv2 or frame.rsv3 or (frame.rsv1 and (self._deflate is None or kind not in (_TEXT, _BINARY))):
            socket.fail(PROTOCOL_ERROR, "a reserved bit is set")
        elif kind == _TEXT and frame.fin and not frame.rsv1 and self._size is None:
            socket.on_data(frame.get_payload_as_bytes(), True, True)
        elif kind == WSMsgType.PING:
            transport.send_pong(frame.get_payload_as_bytes())
        elif kind == WSMsgType.CLOSE:
            socket.end(f"the peer closed the connection with code {frame.get_close_code():d}")
            transport.send_close(WSCloseCode.OK)
            transport.disconnect()
        elif kind != WSMsgType.PONG and not transport.is_close_frame_sent:
            self._on_piece(frame)

    def _on_piece(self, frame: WSFrame) -> None:
        """A frame that is compressed, binary or a fragment."""
        socket, kind, data = self._socket, frame.msg_type, frame.get_payload_as_bytes()
        if (kind == _CONTINUATION) == (self._size is None):
            socket.fail(PROTOCOL_ERROR, "fragments out of order")
            return
        room = self._limits.message_size - (self._size or 0)
        try:
            if self._deflate is not None:  # to zlib, a limit of 0 means none
                data = bytes(
                    self._deflate.decode(Frame(_OPCODES[kind], data, frame.fin, frame.rsv1), max_size=room + 1).data
                )
            if len(data) > room:
                raise PayloadTooBig(None, room)
        except PayloadTooBig:
            socket.fail(TOO_BIG, too_big(self._limits))
            return
        except ProtocolError:
            socket.fail(PROTOCOL_ERROR, "a message cannot be inflated")
            return
        self._size = None if frame.fin else (self._size or 0) + len(data)
        socket.on_data(data, None if kind == _CONTINUATION else kind == _TEXT, frame.fin)

    def on_ws_disconnected(self, transport: WSTransport) -> None:
        handshake = transport.close_handshake
        if handshake is not None and handshake.sent is not None:  # picows itself refused a frame
            self._socket.end(f"closed with code {handshake.sent.code:d}")
        self._socket.on_lost()

    def pause_writing(self) -> None:
        self._socket.on_unwritable()

    def resume_writing(self) -> None:
        self._socket.on_writable()
