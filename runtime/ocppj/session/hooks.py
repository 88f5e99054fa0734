"""Where an application's code can wrap calls and watch frames."""

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Literal, TypeAlias

from ocppj.model.base import Model
from ocppj.model.version import Version
from ocppj.session.log import PeerLog
from ocppj.session.transport import NORMAL, Ending, Receiver, Step, WebSocket

Direction: TypeAlias = Literal["incoming", "outgoing"]


@dataclass(frozen=True, slots=True)
class Call:
    """A valid request on its way to a handler or to the peer."""

    identity: str
    direction: Direction
    version: Version
    action: str
    message_id: str
    request: Model


Proceed: TypeAlias = Callable[[Model], Awaitable[Model | None]]
"""Passes a request on, and returns its response: None for a message that is never answered."""
Middleware: TypeAlias = Callable[[Call, Proceed], Awaitable[Model | None]]


@dataclass(frozen=True, slots=True)
class RawFrame:
    """One WebSocket message, valid or not."""

    identity: str
    direction: Direction
    version: Version
    data: str | bytes = field(repr=False)
    """Exactly as on the wire, so it may hold a password."""


Observer: TypeAlias = Callable[[RawFrame], object]


def through(middleware: Sequence[Middleware], call: Call, last: Proceed) -> Awaitable[Model | None]:
    """Run a call through the middleware. The first in the list is the outermost."""

    expected = (call.version.actions[call.action].request, type(call.request))

    def step(index: int, request: Model) -> Awaitable[Model | None]:
        if not isinstance(request, expected):
            raise TypeError(f"middleware passed on a {type(request).__name__} for {call.action}")
        if index == len(middleware):
            return last(request)
        current = Call(call.identity, call.direction, call.version, call.action, call.message_id, request)
        return middleware[index](current, partial(step, index + 1))

    return step(0, call.request)


@dataclass(frozen=True, slots=True)
class Observed:
    """A transport whose messages are shown to an observer."""

    transport: WebSocket
    observer: Observer
    version: Version
    log: PeerLog

    async def feed(self, receiver: Receiver, /) -> Ending:
        def show_and_pass(message: str | bytes) -> Step | None:
            self._show("incoming", message)
            return receiver(message)

        return await self.transport.feed(show_and_pass)

    async def send(self, message: str | bytes, /) -> None:
        self._show("outgoing", message)
        await self.transport.send(message)

    async def close(self, code: int = NORMAL, reason: str = "") -> None:
        await self.transport.close(code, reason)

    def _show(self, direction: Direction, message: str | bytes) -> None:
        try:
            self.observer(RawFrame(self.log.identity, direction, self.version, message))
        except Exception:
            self.log.exception("the observer failed")
