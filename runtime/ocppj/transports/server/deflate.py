"""The server's permessage-deflate. websockets negotiates it, and this carries it out for either engine."""

import zlib
from typing import Final

from websockets.extensions.permessage_deflate import PerMessageDeflate, ServerPerMessageDeflateFactory

from ocppj.transports.inflation import Inflater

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
