"""Reading permessage-deflate (RFC 7692), for the client and the server."""

import zlib
from typing import Final

TAIL: Final = b"\x00\x00\xff\xff"
"""What the sender took off the end of each message."""
NOT_INFLATED: Final = "a message cannot be inflated"
MAX_FINAL_BLOCKS: Final = 64
"""In one message. Each costs a new decoder and a copy of the rest, so there must be a bound."""


class TooBig(Exception):
    """The message inflates to more than was allowed."""


class Inflater:
    """A reader of permessage-deflate, which between messages keeps the window and no decoder.

    A message may end in a final block (section 7.2.3.4). zlib stops there for good, but the next message may still
    refer to earlier ones. So each message gets a new decoder, with the window as its dictionary.
    """

    __slots__ = ("_bits", "_decoder", "_final_blocks", "_has_context", "_window")

    def __init__(self, window_bits: int, has_context: bool) -> None:
        self._bits = max(window_bits, 9)  # asked for 8, zlib's encoder uses 9
        self._has_context = has_context
        self._window = b""
        self._decoder: zlib._Decompress | None = None
        self._final_blocks = 0

    def inflate(self, data: bytes, is_last: bool, room: int) -> bytes:
        """One piece of a message. Raises `zlib.error`, or `TooBig` if it comes to more than `room` bytes."""
        inflated = self._step(data + TAIL if is_last else data, room)
        while (decoder := self._decoder) is not None and decoder.eof:
            self._decoder = None
            self._final_blocks += 1
            if self._final_blocks > MAX_FINAL_BLOCKS:
                raise zlib.error("too many final blocks")
            inflated += self._step(decoder.unused_data, room - len(inflated))
        if is_last:
            self._decoder, self._final_blocks = None, 0
            if not self._has_context:
                self._window = b""
        return inflated

    def _step(self, data: bytes, room: int) -> bytes:
        if self._decoder is None:
            self._decoder = zlib.decompressobj(-self._bits, self._window)
        inflated = self._decoder.decompress(data, room + 1)  # to zlib, a limit of 0 means none
        if len(inflated) > room:
            raise TooBig
        size = 1 << self._bits
        self._window = (self._window + inflated[-size:])[-size:]
        return inflated
