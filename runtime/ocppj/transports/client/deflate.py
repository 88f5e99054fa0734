"""The client's permessage-deflate: wsproto's for writing, and ours for reading."""

import re
import zlib

from wsproto.extensions import Extension, PerMessageDeflate
from wsproto.frame_protocol import CloseReason, FrameDecoder, FrameProtocol, Opcode, RsvBits

from ocppj.transports.inflation import Inflater, TooBig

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
        return self._inflate(b"", is_last=True) if fin and self._is_compressed and not self._is_control else None

    def _inflate(self, data: bytes, is_last: bool) -> bytes | CloseReason:
        try:
            data = self._inflater.inflate(data, is_last, self._limit - self._inflated)
        except zlib.error:
            return CloseReason.INVALID_FRAME_PAYLOAD_DATA
        except TooBig:
            return CloseReason.MESSAGE_TOO_BIG
        self._inflated += len(data)
        return data
