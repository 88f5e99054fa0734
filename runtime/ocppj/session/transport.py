"""The seam between a session and a WebSocket."""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Final, Protocol, TypeAlias

import anyio

from ocppj.model.errors import ConnectionLost
from ocppj.session.limits import Limits

NORMAL_CLOSURE: Final = 1000
GOING_AWAY: Final = 1001
PROTOCOL_ERROR: Final = 1002
UNSUPPORTED_DATA: Final = 1003
NO_STATUS_RCVD: Final = 1005
ABNORMAL_CLOSURE: Final = 1006
INVALID_DATA: Final = 1007
MESSAGE_TOO_BIG: Final = 1009
MANDATORY_EXTENSION: Final = 1010
_FAULTS: Final = frozenset({PROTOCOL_ERROR, UNSUPPORTED_DATA, INVALID_DATA, MESSAGE_TOO_BIG, MANDATORY_EXTENSION})


@dataclass(frozen=True, slots=True)
class CloseStatus:
    """How a connection ended: the close code, whichever side gave it, and the cause in words."""

    code: int
    reason: str
    is_ours: bool = False
    """Whether this side chose the code, and not the peer."""

    @property
    def is_fault(self) -> bool:
        """Whether one side could not accept what the other sent."""
        return self.code in _FAULTS

    @property
    def blames_a_message(self) -> bool:
        """Whether the peer says that a message of ours was the cause, so that it would end the next connection too."""
        return not self.is_ours and self.code in (UNSUPPORTED_DATA, INVALID_DATA, MESSAGE_TOO_BIG)


LINK_LOST: Final = CloseStatus(ABNORMAL_CLOSURE, "the connection was lost")


class Transport(Protocol):
    """An open WebSocket, as a test uses it."""

    async def send(self, message: str | bytes, /) -> None:
        """Send one WebSocket message. Any number of tasks may send, and a cancelled send does no harm.

        Args:
            message: A `str` for a text message, or `bytes` for a binary one.

        Raises:
            ConnectionLost: The connection has ended. A peer that stops reading is dropped.
        """

    async def receive(self) -> str | bytes:
        """Wait for the next message. Only one task may do so at a time.

        Returns:
            A `str` for a text message, or `bytes` for a binary one.

        Raises:
            ConnectionLost: The connection has ended, and all its messages have been read.
        """

    async def close(self, code: int = NORMAL_CLOSURE, reason: str = "") -> None:
        """Close the connection. It takes a bounded time, never raises, and may be called again.

        Args:
            code: The close code of RFC 6455.
            reason: The text that goes with it.
        """


Pause: TypeAlias = Callable[[], Awaitable[None]]
"""What a transport awaits before it gives a receiver the next message. That is how a flood is slowed down."""

CHECKPOINT: Final[Pause] = anyio.lowlevel.checkpoint
"""The pause that only lets other tasks run, so that a peer whose messages never run out starves nobody."""


class Receiver(Protocol):
    """What a WebSocket gives its messages to: a session's `Dispatcher`, or one side of a relay."""

    def receive(self, message: str | bytes, /) -> Pause | None:
        """Take in one message, without waiting. Returns a pause if the next message is to wait for something."""


class WebSocket(Protocol):
    """An open WebSocket, as a session or a relay uses it."""

    async def feed(self, receiver: Receiver, /) -> CloseStatus:
        """Give each message to `receiver`. Returns how the connection ended, once all that had arrived is given."""

    async def send(self, message: str | bytes, /) -> None:
        """As `Transport.send`. It returns once the message is written to the socket."""

    async def close(self, code: int = NORMAL_CLOSURE, reason: str = "") -> None:
        """Takes a bounded time, never raises, and may be called again."""


async def feed_from(receive: Callable[[], Awaitable[str | bytes]], receiver: Receiver) -> None:
    """The loop of `WebSocket.feed`, for a socket that has to be asked for each message."""
    with suppress(ConnectionLost):
        while True:
            if pause := receiver.receive(await receive()):
                await pause_for(pause)


async def pause_for(pause: Pause) -> None:
    """Other tasks get a turn, whether or not the pause had to wait."""
    await pause()
    if pause is not CHECKPOINT:
        await CHECKPOINT()


def size_of(message: str | bytes) -> int:
    """In bytes."""
    return len(message.encode(errors="replace") if isinstance(message, str) and not message.isascii() else message)


def too_big(limits: Limits) -> str:
    return f"a message is over {limits.message_size} bytes"


def closed_by_us(code: int, reason: str) -> CloseStatus:
    reason = reason or "the connection was closed"
    return CloseStatus(code, f"closed with code {code}: {reason}" if code in _FAULTS else reason, is_ours=True)
