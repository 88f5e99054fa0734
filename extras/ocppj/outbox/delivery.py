"""An open outbox: taking messages in, and getting them to the CSMS in order."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Final, Protocol, TypeVar
from weakref import WeakValueDictionary

import anyio

from ocppj.model.base import Model
from ocppj.model.errors import (
    CallTimeout,
    ConnectionLost,
    InvalidPayload,
    NotConnected,
    OcppError,
    QueueFull,
    WrongVersion,
)
from ocppj.model.tolerance import Tolerance
from ocppj.model.version import Request, Version
from ocppj.outbox.store import START, STOP, OutboxError, QueuedMessage, Store
from ocppj.roles.station import Sender
from ocppj.session.outgoing import Caller, NeverSent
from ocppj.session.record import BOOT
from ocppj.session.tasks import FAILURES, as_failure, raise_if_cancelled
from ocppj.wire.frames import new_message_id

T = TypeVar("T")

UNKNOWN_TRANSACTION: Final = -1
RETRY_SECONDS: Final = 1
"""Seconds before trying again after a fault that is not the CSMS's."""
LOSSES_BEFORE_DOUBT: Final = 10
"""After this many connections have ended on one message, each new one must answer a Heartbeat before it is sent."""
LOSSES_PER_TRY: Final = 30
"""A link that fails at random does not pass the Heartbeat and lose the message this often in a row."""
_TRANSACTION_ACTIONS: Final = (START, "MeterValues", STOP)


class OutboxSettings(Protocol):
    """The attributes of an `Outbox` that may change while it is open."""

    attempts: int
    retry_interval: float
    size: int


@dataclass(eq=False)
class _OutboxTicket:
    """The `Ticket` that `enqueue` returns."""

    message_id: str
    settled: anyio.Event
    open_reply: Callable[[Model], Model] | None
    outcome: Model | Exception | None = None

    async def response(self, *, timeout: float | None = None) -> Model:
        with anyio.move_on_after(timeout):
            await self.settled.wait()
        if self.outcome is None:
            raise CallTimeout(f"no response within {timeout:g} s; the message is still in the outbox")
        if isinstance(self.outcome, Exception):
            raise self.outcome
        return self.outcome if self.open_reply is None else self.open_reply(self.outcome)

    def settle(self, outcome: Model | Exception) -> None:
        self.outcome = outcome
        self.settled.set()


class Delivery:
    """An outbox while a station has it open."""

    def __init__(self, store: Store, sender: Sender, settings: OutboxSettings) -> None:
        self.store = store
        self._sender = sender
        self._settings = settings
        self._disk_limiter = anyio.CapacityLimiter(1)  # it is fair, so the order of enqueueing is kept
        self._tickets: WeakValueDictionary[str, _OutboxTicket] = WeakValueDictionary()
        self._has_new_message = anyio.Event()
        self._losses = 0
        """Connections in a row that ended while the first message was in flight."""
        self._reported: int | None = 0
        """The depth that the monitor has been told, or None once it is closed."""
        self._report(store.waiting)

    async def on_disk(self, work: Callable[[], T]) -> T:
        try:
            return await anyio.to_thread.run_sync(work, limiter=self._disk_limiter)
        finally:
            self._report(self.store.waiting)

    def _report(self, depth: int) -> None:
        if self._sender.monitor is not None and self._reported is not None:
            self._sender.monitor.queued(depth - self._reported)
            self._reported = depth

    def wake(self) -> None:
        self._has_new_message.set()

    def close(self) -> None:
        self._report(0)
        self._reported = None
        for ticket in list(self._tickets.values()):
            if ticket.outcome is None:
                ticket.settle(ConnectionLost("the station has closed; the message is still in the outbox"))

    async def enqueue(self, request: Request, transaction: str | None) -> _OutboxTicket:
        version, action = request.version, request.action.name
        if action == BOOT:
            raise ValueError("the outbox waits for an accepted BootNotification: send that one with call()")
        if transaction is not None and not (START in version.actions and action in _TRANSACTION_ACTIONS):
            raise ValueError("transaction= is for StartTransaction, MeterValues and StopTransaction in OCPP 1.6")
        ticket = _OutboxTicket(new_message_id(None), anyio.Event(), request.open_reply)
        self._tickets[ticket.message_id] = ticket
        row = (ticket.message_id, version.name, action, request.message.to_json(), transaction, self._settings.size)
        try:
            await self.on_disk(partial(self.store.add, *row))
        finally:
            self.wake()
        return ticket

    async def deliver(self) -> None:
        while True:
            caller, version = await self._sender.ready()
            self._has_new_message = anyio.Event()
            message = await self._retry_on_disk(self.store.first)
            if message is None:
                await self._has_new_message.wait()
            elif caller.ended is None:
                await self._try(message, caller, version)

    async def _try(self, message: QueuedMessage, caller: Caller, version: Version) -> None:
        try:
            request = _request(message, version)
        except (WrongVersion, InvalidPayload) as error:
            await self._put_aside(message, error)
            return
        if self._losses >= LOSSES_BEFORE_DOUBT and not await _answers(caller, version):
            await _until_ended(caller)
            if caller.ended is None:  # it does not answer Heartbeats, so nothing can be learnt: send the message anyway
                self._losses = 0
            return
        sent = anyio.current_time()
        try:
            response = await caller.call(request, None, message.message_id)
        except ConnectionLost as loss:
            await self._lost(message, loss, caller)
        except (NotConnected, QueueFull) as obstacle:
            if caller.ended is None:
                self._sender.log.warning("outbox: %s is held up: %s", message.action, obstacle)
                await _until_ended(caller)
        except CallTimeout as silence:
            # Silence may be a dead link, and time offline uses up no tries. It counts once the link has shown life.
            self._sender.log.warning("outbox: %s", silence)
            if not isinstance(silence.__cause__, NeverSent):
                await anyio.sleep(self._settings.retry_interval)
                if caller.outgoing.last_reply <= sent:  # the application may make no other call for a day
                    await _answers(caller, version)
                if caller.outgoing.last_reply > sent:
                    await self._refused(message, silence, wait=False)
        except FAILURES as refusal:  # a CALLERROR, an invalid reply, or a middleware's own error
            await self._refused(message, await as_failure(refusal), wait=True)
        else:
            assert response is not None
            assigned_id = vars(response)["transaction_id"] if message.action == START else None
            await self._retry_on_disk(partial(self.store.delivered, message, assigned_id))
            self._settle(message, response)

    async def _lost(self, message: QueuedMessage, loss: ConnectionLost, caller: Caller) -> None:
        """The connection ended with the message in flight. That uses up a try only if the message is to blame."""
        await _until_ended(caller)  # a send can fail before the peer's close frame has been read
        if caller.ended is None:
            self._sender.log.warning("outbox: %s is held up: %s", message.action, loss)
        elif caller.ended.blames_a_message:
            await self._refused(message, ConnectionLost(caller.ended.reason), wait=True)
        else:
            self._losses += 1
            if self._losses >= LOSSES_PER_TRY:
                cause = f"{self._losses} connections in a row ended on it, though the CSMS answers other calls: {loss}"
                await self._refused(message, ConnectionLost(cause), wait=True)

    async def _refused(self, message: QueuedMessage, error: Exception, *, wait: bool) -> None:
        self._losses = 0
        tries = message.tries + 1
        if tries >= self._settings.attempts:
            await self._put_aside(message, error)
            return
        self._sender.log.warning("outbox: try %d of %s failed: %s", tries, message.action, _reason(error))
        await self._retry_on_disk(partial(self.store.tried, message))
        await anyio.sleep(self._settings.retry_interval * tries if wait else 0)

    async def _put_aside(self, message: QueuedMessage, error: Exception) -> None:
        await self._retry_on_disk(partial(self.store.put_aside, message, _reason(error)))
        self._sender.log.warning("outbox: set %s %s aside: %s", message.action, message.message_id, _reason(error))
        self._settle(message, error)

    def _settle(self, message: QueuedMessage, outcome: Model | Exception) -> None:
        self._losses = 0
        with suppress(KeyError):  # nobody holds its ticket
            self._tickets.pop(message.message_id).settle(outcome)

    async def _retry_on_disk(self, work: Callable[[], T]) -> T:
        """A full disk stops delivery, and no more: going on without a record would send messages twice."""
        while True:
            try:
                return await self.on_disk(work)
            except OutboxError:
                self._sender.log.exception("outbox: delivery is held up")
                await anyio.sleep(RETRY_SECONDS)


async def _until_ended(caller: Caller) -> None:
    """Or for a moment, if it does not end."""
    with anyio.move_on_after(RETRY_SECONDS):
        await caller.over.wait()


async def _answers(caller: Caller, version: Version) -> bool:
    """Whether this connection can carry a call and its reply. A refusal is a reply too."""
    action = version.actions.get("Heartbeat")
    if action is None:  # bindings of the user's own
        return True
    try:
        await caller.call(Request(action.request.from_json("{}", tolerance=Tolerance.ALL), version, action), None, None)
    except FAILURES as error:
        await raise_if_cancelled(error)
        return not isinstance(error, NotConnected | ConnectionLost | CallTimeout | QueueFull)
    return True


def _request(message: QueuedMessage, version: Version) -> Request:
    if message.version != version.name or message.action not in version.actions:
        raise WrongVersion(f"the message is for OCPP {message.version}, and the connection speaks {version.name}")
    action = version.actions[message.action]
    model = action.request.from_json(message.payload, tolerance=Tolerance.ALL)  # it may have been built with one
    if message.part_of is not None and message.action != START:
        model = model.model_copy(update={"transaction_id": int(message.assigned_id or UNKNOWN_TRANSACTION)})
    return Request(model, version, action)


def _reason(error: Exception) -> str:
    return str(error) if isinstance(error, OcppError) else f"a middleware raised {type(error).__name__}"
