"""The client's permessage-deflate: wsproto's for writing, and ours for reading."""

import re
import zlib

from wsproto.extensions import PerMessageDeflate
from wsproto.frame_protocol import CloseReason, FrameDecoder, FrameProtocol

from ocppj.transports.inflation import Inflater, TooBig

OFFER = "permessage-deflate; client_max_window_bits"
_PARAMETER = re.compile(r"((?:client|server)_no_context_takeover)|((?:client|server)_max_window_bits)\s*=\s*\d+")


class BoundedDeflate(PerMessageDeflate):
    def __init__(self, agreed: str, limit: int) -> None:
        """`agreed` is the server's Sec-WebSocket-Extensions. Raises ValueError if it is not an answer to `OFFER`."""
        super().__init__()
        name, *parameters = (part.strip() for part in agreed.replace('"', "").split(";"))
        if name != self.name or "," in agreed:
            raise ValueError("the server chose an extension that was not offered")
        names = {match[1] or match[2] for each in parameters if (match := _PARAMETER.fullmatch(each))}
        if len(names) < len([each for each in parameters if each]):
            raise ValueError("the server gave compression a parameter that is unknown, malformed or repeated")
        try:
            # RFC 7692 allows 8 bits, and wsproto does not. With 9, zlib refers back at most 250 bytes, which fits 8.
            self.finalize(re.sub(r"=\s*8\b", "=9", agreed.replace('"', "")))
        except ValueError:
            raise ValueError("the server chose a compression window that cannot be used") from None
        self._inflater = Inflater(self.server_max_window_bits, not self.server_no_context_takeover)
        self._limit = limit
        self._inflated = 0
        self._in_message = False

    def frame_inbound_payload_data(self, proto: FrameDecoder | FrameProtocol, data: bytes) -> bytes | CloseReason:
        if not (self._inbound_compressed and self._inbound_is_compressible):
            return data
        return self._inflate(bytes(data), is_last=False)

    def frame_inbound_complete(self, proto: FrameDecoder | FrameProtocol, fin: bool) -> bytes | CloseReason | None:
        if not self._inbound_is_compressible:
            # After a ping between two fragments, wsproto would forget that the message is compressed.
            self._inbound_compressed = self._inbound_compressed if self._in_message else None
            return None
        self._in_message = not fin
        if not fin:
            return None
        rest = self._inflate(b"", is_last=True) if self._inbound_compressed else None
        self._inbound_compressed, self._inflated = None, 0
        return rest

    def _inflate(self, data: bytes, is_last: bool) -> bytes | CloseReason:
        try:
            data = self._inflater.inflate(data, is_last, self._limit - self._inflated)
        except zlib.error:
            return CloseReason.INVALID_FRAME_PAYLOAD_DATA
        except TooBig:
            return CloseReason.MESSAGE_TOO_BIG
        self._inflated += len(data)
        return data
