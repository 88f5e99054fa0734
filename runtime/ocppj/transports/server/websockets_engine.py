"""Framing by websockets' protocol object."""

import asyncio
from typing import Final

from websockets.exceptions import InvalidState
from websockets.frames import Frame, Opcode
from websockets.http11 import Response
from websockets.protocol import State
from websockets.server import ServerProtocol

from ocppj.model.errors import quote
from ocppj.transports.server.socket import Socket

SLICE: Final = 2**13
"""websockets inflates all that it is fed at once, a thousandfold at worst, so it is fed this much at a time."""

_IS_TEXT: Final = {Opcode.TEXT: True, Opcode.BINARY: False, Opcode.CONT: None}


class WebsocketsEngine(asyncio.BufferedProtocol):
    __slots__ = ("_buffer", "_now", "_protocol", "_socket")

    def __init__(
        self, socket: Socket, protocol: ServerProtocol, response: Response, early: bytes, buffer: memoryview
    ) -> None:
        """All of a server's connections read into one `buffer`. Left to itself, asyncio maps 256 KiB for each read."""
        self._buffer = buffer
        self._socket = socket
        self._protocol = protocol
        self._now = asyncio.get_running_loop().time
        socket.engine = self
        socket.stream.set_protocol(self)
        protocol.send_response(response)
        self._flush()
        self._feed(memoryview(early))

    def send(self, data: bytes, is_text: bool, /) -> None:
        try:
            (self._protocol.send_text if is_text else self._protocol.send_binary)(data)
        except InvalidState:  # the peer's close frame has been parsed, and the socket is about to hear of it
            return
        self._flush()

    def ping(self) -> None:
        self._protocol.send_ping(b"")
        self._flush()

    def close(self, code: int, reason: str, /) -> None:
        if self._protocol.state is State.OPEN:
            self._protocol.send_close(code, reason)
            self._flush()

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._buffer

    def buffer_updated(self, nbytes: int) -> None:
        self._feed(self._buffer[:nbytes])

    def _feed(self, data: memoryview) -> None:
        socket, protocol = self._socket, self._protocol
        socket.heard = self._now()
        for start in range(0, len(data), SLICE):
            was_open = protocol.state is State.OPEN
            protocol.receive_data(bytes(data[start : start + SLICE]))
            for frame in protocol.events_received():
                if isinstance(frame, Frame) and frame.opcode in _IS_TEXT:
                    socket.on_data(bytes(frame.data), _IS_TEXT[frame.opcode], frame.fin)
            if protocol.state is not State.OPEN:
                if protocol.close_rcvd is not None:
                    socket.end(f"the peer closed the connection with code {protocol.close_rcvd.code}")
                elif was_open and protocol.close_sent is not None:
                    socket.end(f"closed with code {protocol.close_sent.code}: {quote(protocol.close_sent.reason, 100)}")
                elif not protocol.eof_sent:
                    break  # we are closing, and only the peer's close frame is still of interest
        self._flush()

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
