"""An open outbox: taking messages in, and getting them to the CSMS in order."""

import json
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Final, Protocol, TypeVar
from weakref import WeakValueDictionary

import anyio

from ocppj.model.base import Model
from ocppj.model.errors import (
    CallError,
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
from ocppj.outbox.retries import DeliveryFailure, RetryState, after_failure
from ocppj.outbox.store import START, STOP, OutboxError, QueuedMessage, Store
from ocppj.roles.station import Sender
from ocppj.session.outgoing import Caller, Receipt
from ocppj.session.record import BOOT
from ocppj.session.tasks import FAILURES, as_failure, raise_if_cancelled
from ocppj.wire.frames import new_message_id

T = TypeVar("T")

UNKNOWN_TRANSACTION: Final = -1
RETRY_SECONDS: Final = 1
"""Seconds before trying again after a fault that is not the CSMS's."""
_WHOLE_NUMBER: Final = re.compile(r"\s*(-?[0-9]{1,40})(?:\.0+)?\s*")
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
        self._receipt = Receipt("")
        """That of the first message, once it has been tried."""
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
                if caller.outgoing.receipt is not self._receipt:  # the message is done with, and its id is free again
                    caller.outgoing.receipt = None

    async def _try(self, message: QueuedMessage, caller: Caller, version: Version) -> None:
        self._attach_receipt(message, caller)
        try:
            request = _request(message, version)
        except (WrongVersion, InvalidPayload) as error:
            await self._failed(message, DeliveryFailure.UNSENDABLE, error)
            return
        if RetryState(message.tries, self._losses).doubts_the_link and not await _answers(caller, version):
            await _until_ended(caller)
            if caller.ended is None:
                await self._failed(message, DeliveryFailure.SILENT, CallTimeout("no reply to a Heartbeat"))
            return
        try:
            response = await caller.call(request, None, message.message_id)
        except FAILURES as raised:
            await self._raised(message, await as_failure(raised), caller, version)
        else:
            assert response is not None
            assigned_id = vars(response)["transaction_id"] if message.action == START else None
            await self._delivered(message, response, assigned_id)

    def _attach_receipt(self, message: QueuedMessage, caller: Caller) -> None:
        """It passes to a new connection too, with any late reply that the old one brought."""
        if self._receipt.message_id != message.message_id:
            self._receipt = Receipt(message.message_id)
        receipt = self._receipt
        if caller.outgoing.receipt is not receipt:
            caller.outgoing.receipt, receipt.unanswered = receipt, 0
        receipt.read, receipt.arrived.is_set = None, False

    async def _raised(self, message: QueuedMessage, error: Exception, caller: Caller, version: Version) -> None:
        """Find out what an error says of the message."""
        receipt = self._receipt
        if isinstance(error, InvalidPayload) and (reply := receipt.read) is not None and reply.error is None:
            assigned_id = _transaction_id_in(reply.payload) if message.action == START else None
            if assigned_id is not None or message.action != START:
                self._sender.log.warning(
                    "outbox: %s was delivered, but the reply is invalid: %s", message.action, error
                )
                await self._delivered(message, error, assigned_id)
                return
        if isinstance(error, ConnectionLost | NotConnected | QueueFull):
            failure, error = await self._after_loss(message, error, caller)
        elif isinstance(error, CallTimeout) or (isinstance(error, CallError) and receipt.unanswered):
            # A CSMS refuses a second copy while it is working on the first, so that says no more than silence does.
            self._sender.log.warning("outbox: %s is still unanswered: %s", message.action, error)
            failure = await self._after_silence(caller, version)
        else:
            failure = DeliveryFailure.REFUSED
        if not receipt.arrived.is_set:  # else the next try reads the late reply
            await self._failed(message, failure, error)

    async def _after_loss(
        self, message: QueuedMessage, error: Exception, caller: Caller
    ) -> tuple[DeliveryFailure, Exception]:
        await _until_ended(caller)  # a send can fail before the peer's close frame has been read
        if (ended := caller.ended) is None:
            self._sender.log.warning("outbox: %s is held up: %s", message.action, error)
        if ended is None or ended.is_ours or not isinstance(error, ConnectionLost):
            return DeliveryFailure.OUR_SIDE, error
        if ended.blames_a_message:
            return DeliveryFailure.BLAMED, ConnectionLost(ended.reason)
        run = f"{self._losses + 1} connections in a row ended on it, though the CSMS answers other calls"
        return DeliveryFailure.LOST, ConnectionLost(f"{run}: {error}")

    async def _after_silence(self, caller: Caller, version: Version) -> DeliveryFailure:
        """Silence may be a dead link or a slow CSMS. Only the answer to a later call shows that it is neither."""
        receipt = self._receipt
        await self._wait(self._settings.retry_interval)
        if receipt.unanswered and not receipt.arrived.is_set:  # the application may make no other call for a day
            await _answers(caller, version)
        return DeliveryFailure.SILENT if receipt.unanswered else DeliveryFailure.IGNORED

    async def _failed(self, message: QueuedMessage, failure: DeliveryFailure, error: Exception) -> None:
        step = after_failure(RetryState(message.tries, self._losses), failure, self._settings.attempts)
        self._losses, log, reason = step.state.losses, self._sender.log, _reason(error)
        if step.sets_aside:
            await self._retry_on_disk(partial(self.store.put_aside, message, reason))
            log.warning("outbox: set %s %s aside: %s", message.action, message.message_id, reason)
            self._settle(message, error)
        elif step.state.tries > message.tries:
            log.warning("outbox: try %d of %s failed: %s", step.state.tries, message.action, reason)
            await self._retry_on_disk(partial(self.store.tried, message))
            await self._wait(self._settings.retry_interval * step.intervals)

    async def _wait(self, seconds: float) -> None:
        """Or until a late reply comes."""
        with anyio.move_on_after(seconds):
            await self._receipt.arrived.wait()

    async def _delivered(self, message: QueuedMessage, outcome: Model | Exception, assigned_id: int | None) -> None:
        await self._retry_on_disk(partial(self.store.delivered, message, assigned_id))
        self._settle(message, outcome)

    def _settle(self, message: QueuedMessage, outcome: Model | Exception) -> None:
        self._receipt, self._losses = Receipt(""), 0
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


def _transaction_id_in(payload: str) -> int | None:
    """From an invalid reply to StartTransaction, if it can mean only one number."""
    decoder = json.JSONDecoder(object_pairs_hook=tuple, parse_int=str, parse_float=str, strict=False)
    try:
        properties, _ = decoder.raw_decode(payload.lstrip())
    except (ValueError, RecursionError):
        return None
    pairs = properties if isinstance(properties, tuple) else ()
    match [value for key, value in pairs if key.strip().lower() == "transactionid"]:
        case [str(text)] if number := _WHOLE_NUMBER.fullmatch(text):
            return int(number[1])
    return None


def _reason(error: Exception) -> str:
    return str(error) if isinstance(error, OcppError) else f"a middleware raised {type(error).__name__}"
