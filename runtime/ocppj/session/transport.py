"""The seam between a session and a WebSocket."""

from typing import Final, Protocol

from ocppj.session.limits import Limits

NORMAL: Final = 1000
GOING_AWAY: Final = 1001
PROTOCOL_ERROR: Final = 1002
INVALID_TEXT: Final = 1007
TOO_BIG: Final = 1009


class Transport(Protocol):
    """An open WebSocket. Its only exception is `ConnectionLost`."""

    async def send(self, message: str | bytes, /) -> None:
        """Any number of tasks may send. A cancelled send does no harm, and a peer that stops reading is dropped."""

    async def receive(self) -> str | bytes:
        """One task at a time. Once the connection has ended and its messages are read, this raises at once."""

    async def close(self, code: int = NORMAL, reason: str = "") -> None:
        """Takes a bounded time, never raises, and may be called again."""


def too_big(limits: Limits) -> str:
    return f"closed with code {TOO_BIG}: a message is over {limits.message_size} bytes"
