"""What a station and `ocppj.outbox` know of each other. The core never imports the outbox."""

from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass
from typing import Protocol, TypeVar

from ocppj.model.base import Model
from ocppj.model.version import Request, Version
from ocppj.session.caller import Caller
from ocppj.session.log import PeerLog
from ocppj.session.monitor import Monitor

Response = TypeVar("Response", bound=Model, covariant=True)


class Ticket(Protocol[Response]):
    """A message that is safely in the outbox."""

    @property
    def message_id(self) -> str:
        """The same on every try, and after a restart."""

    async def response(self, *, timeout: float | None = None) -> Response:
        """Wait for the CSMS's response. Raises why the message was set aside, if it was."""


@dataclass(frozen=True, slots=True)
class Sender:
    """A station, as its outbox sees it."""

    log: PeerLog
    ready: Callable[[], Awaitable[tuple[Caller, Version]]]
    """Waits until the station is connected and its BootNotification has been accepted."""
    monitor: Monitor | None


class OpenQueue(Protocol):
    async def enqueue(self, request: Request, transaction: str | None) -> Ticket[Model]: ...

    async def deliver(self) -> None:
        """Runs until it is cancelled."""


class Queue(Protocol):
    def _open(self, sender: Sender) -> AbstractAsyncContextManager[OpenQueue]: ...
