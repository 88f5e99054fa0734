"""The client's permessage-deflate: wsproto's, with a bound on inflation."""

import zlib

from wsproto.extensions import PerMessageDeflate
from wsproto.frame_protocol import CloseReason, FrameDecoder, FrameProtocol

OFFER = "permessage-deflate; client_max_window_bits"


class BoundedDeflate(PerMessageDeflate):
    def __init__(self, agreed: str, limit: int) -> None:
        """`agreed` is the server's Sec-WebSocket-Extensions. Raises ValueError if it is not an answer to `OFFER`."""
        super().__init__()
        if agreed.partition(";")[0].strip() != self.name or "," in agreed:
            raise ValueError("the server chose an extension that was not offered")
        try:
            self.finalize(agreed.replace('"', ""))
        except (ValueError, IndexError):
            raise ValueError("the server chose a compression window that cannot be used") from None
        self._limit = limit
        self._inflated = 0
        self._in_message = False

    def frame_inbound_payload_data(self, proto: FrameDecoder | FrameProtocol, data: bytes) -> bytes | CloseReason:
        if not (self._inbound_compressed and self._inbound_is_compressible and self._decompressor):
            return data
        try:
            data = self._decompressor.decompress(bytes(data), self._limit - self._inflated + 1)
        except zlib.error:
            return CloseReason.INVALID_FRAME_PAYLOAD_DATA
        self._inflated += len(data)
        return CloseReason.MESSAGE_TOO_BIG if self._inflated > self._limit else data

    def frame_inbound_complete(self, proto: FrameDecoder | FrameProtocol, fin: bool) -> bytes | CloseReason | None:
        if not self._inbound_is_compressible:
            # After a ping between two fragments, wsproto would forget that the message is compressed.
            self._inbound_compressed = self._inbound_compressed if self._in_message else None
            return None
        self._in_message = not fin
        if fin:
            self._inflated = 0
        return super().frame_inbound_complete(proto, fin)
