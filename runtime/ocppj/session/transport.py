"""The seam between a session and a WebSocket."""

from collections.abc import Awaitable, Callable
from typing import Final, Protocol, TypeAlias

import anyio

from ocppj.model.errors import ConnectionLost
from ocppj.session.limits import Limits

NORMAL: Final = 1000
GOING_AWAY: Final = 1001
PROTOCOL_ERROR: Final = 1002
INVALID_TEXT: Final = 1007
TOO_BIG: Final = 1009


class Transport(Protocol):
    """An open WebSocket, as a test uses it. Its only exception is `ConnectionLost`."""

    async def send(self, message: str | bytes, /) -> None:
        """Any number of tasks may send. A cancelled send does no harm, and a peer that stops reading is dropped."""

    async def receive(self) -> str | bytes:
        """One task at a time. Once the connection has ended and its messages are read, this raises at once."""

    async def close(self, code: int = NORMAL, reason: str = "") -> None:
        """Takes a bounded time, never raises, and may be called again."""


Step: TypeAlias = Callable[[], Awaitable[None]]
Receiver: TypeAlias = Callable[[str | bytes], Step | None]
"""Takes in one message, and never waits. It returns a step if the next message is to wait for that."""

GIVE_WAY: Final[Step] = anyio.lowlevel.checkpoint
"""The step that only lets other tasks run, so that a peer whose messages never run out starves nobody."""


class WebSocket(Protocol):
    """An open WebSocket, as a session or a relay uses it."""

    async def feed(self, receiver: Receiver, /) -> str:
        """Give each message to `receiver`. Returns why the connection ended, once all that had arrived is given."""

    async def send(self, message: str | bytes, /, at_once: bool = False) -> None:
        """As `Transport.send`. It may return a moment before the message is written, unless `at_once` is set."""

    async def close(self, code: int = NORMAL, reason: str = "") -> None:
        """Takes a bounded time, never raises, and may be called again."""


async def feed_from(receive: Callable[[], Awaitable[str | bytes]], receiver: Receiver) -> str:
    """`WebSocket.feed`, for a socket that has to be asked for each message."""
    try:
        while True:
            if step := receiver(await receive()):
                await take(step)
    except ConnectionLost as lost:
        return str(lost)


async def take(step: Step) -> None:
    """Other tasks get a turn, whether or not the step had to wait."""
    await step()
    if step is not GIVE_WAY:
        await GIVE_WAY()


def too_big(limits: Limits) -> str:
    return f"closed with code {TOO_BIG}: a message is over {limits.message_size} bytes"
