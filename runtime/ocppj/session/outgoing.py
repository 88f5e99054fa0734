"""The outgoing half of a session: from a request to its response, with one CALL in flight (section 4.1.1)."""

import json
from contextlib import suppress
from dataclasses import dataclass, field

import anyio

from ocppj.model.base import Model
from ocppj.model.errors import (
    CallError,
    CallTimeout,
    ConnectionLost,
    InvalidPayload,
    NotConnected,
    QueueFull,
    WrongVersion,
)
from ocppj.model.secrets import HIDDEN, redact
from ocppj.model.vendors import TRANSFER
from ocppj.model.version import Request
from ocppj.session.channel import Channel
from ocppj.session.hooks import Call, measured, outgoing, through
from ocppj.session.record import ACCEPTED, Gate
from ocppj.session.tasks import ResettableEvent, clock
from ocppj.session.transport import CloseStatus, WebSocket
from ocppj.wire.dialects import CALL, CALLRESULT, CALLRESULTERROR, SEND
from ocppj.wire.frames import SIGNED, Frame, error_frame, new_message_id, refusal, request_frame


@dataclass(slots=True)
class PendingCall:
    """A CALL that was sent. It holds the connection until its reply or its deadline, even if its caller has left."""

    deadline: float
    relayed: bool
    done: anyio.Event = field(default_factory=anyio.Event)
    reply: Frame | None = None


@dataclass(slots=True)
class Receipt:
    """What has been heard of the message that an outbox is delivering. It is kept from one try to the next.

    A call with its id waits for its turn however long that takes, and its timeout runs from when it is written. A reply
    that comes too late is kept here, and the next call with the id takes that one and sends nothing.
    """

    message_id: str
    unanswered: int = 0
    """Copies that the peer may still be working on: it has answered neither them, nor a call that was written later."""
    unread: Frame | None = None
    read: Frame | None = None
    """The reply that a call took last."""
    arrived: ResettableEvent = field(default_factory=ResettableEvent)
    """Set by a reply, and cleared when a call takes it."""

    def put(self, reply: Frame) -> None:
        self.unanswered = max(0, self.unanswered - 1)
        if self.unread is None or self.unread.error is not None:  # a result outweighs the refusal of another copy
            self.unread = reply
        self.arrived.set()

    def take(self) -> Frame | None:
        self.read, self.unread, self.arrived.is_set = self.unread, None, False
        return self.read


class OutgoingCalls:
    """The one CALL that may be in flight on a connection, and the calls that wait for their turn."""

    __slots__ = ("_ended", "_limit", "_pending", "_queue", "_transport", "_waiting", "now", "receipt")

    def __init__(self, transport: WebSocket, limit: int) -> None:
        self._transport = transport
        self._limit = limit
        self._waiting = 0
        self._queue: anyio.Lock | None = None  # made on first use: most stations are never called
        self._pending: dict[str, PendingCall] = {}
        self._ended: str | None = None
        self.now = clock()
        self.receipt: Receipt | None = None

    async def call(self, message_id: str, text: str, action: str, timeout: float, deadline: float) -> Frame:
        """Send a CALL when its turn comes, and return the reply.

        The caller gives up at `deadline`. The peer has the whole `timeout` before another CALL is sent.
        """
        if self._waiting >= self._limit:
            raise QueueFull(f"{action} was not sent: {self._waiting} calls are already waiting")
        if self.receipt is not None and self.receipt.message_id == message_id:
            reply = await self._call_with_receipt(self.receipt, text, timeout)
        else:
            pending = None
            with anyio.CancelScope(deadline=deadline):
                pending = await self._take_turn(message_id, timeout, relayed=False)
                await self._transport.send(text)
                await pending.done.wait()
            if pending is None:
                raise CallTimeout(f"{action} was not sent: earlier calls held the connection for {timeout:g} s")
            reply = pending.reply
        if reply is not None:
            return reply
        if self._ended is not None:
            raise ConnectionLost(f"no reply to {action}: {self._ended}")
        raise CallTimeout(f"no reply to {action} within {timeout:g} s")

    async def _call_with_receipt(self, receipt: Receipt, text: str, timeout: float) -> Frame | None:
        pending = await self._take_turn(receipt.message_id, timeout, relayed=False)
        if receipt.unread is not None:
            self._pending.pop(receipt.message_id).done.set()
        else:
            receipt.unanswered += 1
            await self._transport.send(text)
            pending.deadline = self.now() + timeout
            with anyio.CancelScope(deadline=pending.deadline):
                await pending.done.wait()
        return receipt.take()

    async def relay(self, message_id: str, data: str | bytes, timeout: float) -> None:
        """Pass on another party's CALL. It waits for ours, and ours for it. How it paces its own is its business."""
        await self._take_turn(message_id, timeout, relayed=True)
        await self._transport.send(data)

    @property
    def is_ours(self) -> bool:
        """Whether a relayed CALL would have to wait."""
        now = self.now()
        return self._waiting > 0 or any(not each.relayed and each.deadline > now for each in self._pending.values())

    def settle(self, reply: Frame) -> bool:
        """Hand a reply to its caller. False if its id is unknown or has expired."""
        pending = self._pending.pop(reply.id, None) if reply.id is not None else None
        if (receipt := self.receipt) is not None:
            if reply.id == receipt.message_id:
                receipt.put(reply)
                if pending is not None:
                    pending.done.set()
                return True
            if pending is not None:  # only the call that was written last is pending
                receipt.unanswered = 0
        if pending is None or pending.deadline <= self.now():
            return False
        pending.reply = reply
        pending.done.set()
        return True

    def end(self, reason: str) -> None:
        self._ended = reason
        for pending in self._pending.values():
            pending.done.set()
        self._pending.clear()

    async def _take_turn(self, message_id: str, timeout: float, *, relayed: bool) -> PendingCall:
        self._waiting += 1
        try:
            if self._waiting == 1 and not self._pending and anyio.current_effective_deadline() > self.now():
                return self._register(message_id, timeout, relayed)
            self._queue = self._queue or anyio.Lock(fast_acquire=True)
            async with self._queue:
                await self._until_free(relayed)
                await anyio.lowlevel.checkpoint_if_cancelled()
                if anyio.current_effective_deadline() <= self.now():
                    await anyio.sleep_forever()  # its time is up, and the cancellation is on its way
                return self._register(message_id, timeout, relayed)
        finally:
            self._waiting -= 1

    def _register(self, message_id: str, timeout: float, relayed: bool) -> PendingCall:
        if self._ended is not None:
            raise NotConnected(self._ended)
        pending = self._pending[message_id] = PendingCall(self.now() + timeout, relayed)
        return pending

    async def _until_free(self, relayed: bool) -> None:
        for message_id, pending in list(self._pending.items()):
            if relayed and pending.relayed:
                if len(self._pending) < self._limit:
                    continue
            else:
                while not pending.done.is_set() and pending.deadline > self.now():  # a slow write moves the deadline
                    with anyio.CancelScope(deadline=pending.deadline):
                        await pending.done.wait()
            self._pending.pop(message_id, None)


class Caller:
    """The way from a request to its response on one connection: middleware, signing, sending and validation."""

    __slots__ = ("_channel", "_gate", "ended", "outgoing", "over")

    def __init__(self, channel: Channel, gate: Gate | None = None) -> None:
        self._channel = channel
        self._gate = gate
        self.outgoing = OutgoingCalls(channel.transport, channel.endpoint.limits.outgoing_calls)
        self.ended: CloseStatus | None = None
        """How the connection ended, once it has."""
        self.over = ResettableEvent()
        self._count(+1)

    def _count(self, change: int) -> None:
        """Every connection has one caller, whatever its role."""
        endpoint = self._channel.endpoint
        if endpoint.monitor is not None:
            endpoint.monitor.connections(endpoint.role, self._channel.version, change)

    def end(self, status: CloseStatus) -> None:
        self._count(-1)
        self.ended = status
        self.over.set()
        self._channel.is_lost = True
        self.outgoing.end(status.reason)

    async def call(
        self, request: Request, timeout: float | None, message_id: str | None, /, *, spent: float = 0
    ) -> Model | None:
        """`spent` is how much of the timeout went on waiting for this connection."""
        channel = self._channel
        seconds, chosen_id = channel.endpoint.limits.timeout(timeout), new_message_id(message_id)
        if channel.endpoint.monitor is None:
            return await self._call(request, seconds, chosen_id, spent)
        with measured(channel.endpoint.monitor, outgoing(channel.identity, request, chosen_id)):
            return await self._call(request, seconds, chosen_id, spent)

    async def _call(self, request: Request, seconds: float, chosen_id: str, spent: float) -> Model | None:
        channel, action = self._channel, request.action
        if request.version.name != channel.version.name:
            raise WrongVersion(f"{channel.identity} speaks OCPP {channel.version.name}, not {request.version.name}")

        async def exchange(message: Model) -> Model | None:
            if self.ended is not None:
                raise NotConnected(self.ended.reason)
            deadline = self.outgoing.now() + seconds - spent
            try:
                if action.response is None:
                    await self._send(self._frame(SEND, chosen_id, action.name, message), deadline)
                    return None
                text = self._frame(CALL, chosen_id, action.name, message)
                asked = self._gate.ask(action.name, message) if self._gate else None
                reply = await self.outgoing.call(chosen_id, text, action.name, seconds, deadline)
            except ConnectionLost:
                channel.is_lost = True
                raise
            if reply.error is not None:
                raise safe_to_show(reply.error, message)
            response = await self._response(reply, action.name, action.response)
            if action.name == TRANSFER:
                channel.pass_on_tolerance(response)
            if self._gate and asked and vars(response)["status"] != ACCEPTED:
                self._gate.withdraw(asked)
            return response

        if not channel.endpoint.middleware:
            return await exchange(request.message)
        call = Call(channel.identity, "outgoing", request.version, action.name, chosen_id, request.message)
        response = await through(channel.endpoint.middleware, call, exchange)
        if not isinstance(response, action.response or type(None)):
            raise TypeError(f"middleware returned a {type(response).__name__} for {action.name}")
        return response

    def _frame(self, kind: int, message_id: str, action: str, message: Model) -> str:
        payload = message.to_json()
        jws = self._channel.signer._sign(kind, action, payload) if self._channel.signer else None
        return request_frame(kind, message_id, action + SIGNED if jws else action, jws or payload)

    async def _send(self, text: str, deadline: float) -> None:
        with anyio.CancelScope(deadline=deadline):
            await anyio.lowlevel.checkpoint()  # a send need not wait, and a loop of them must starve nobody
            await self._channel.transport.send(text)
            return
        raise CallTimeout("the peer is not reading; the message may still arrive")

    async def _response(self, reply: Frame, action: str, model: type[Model]) -> Model:
        channel, dialect = self._channel, self._channel.codec.dialect
        if channel.signer is None and (response := channel.codec.read_valid(reply, model)) is not None:
            return response
        try:
            response, _ = await channel.read(reply, CALLRESULT, action, model)
        except (InvalidPayload, CallError) as fault:
            if isinstance(fault, CallError):
                fault.from_peer = True
            if CALLRESULTERROR in dialect.kinds:
                error = fault if isinstance(fault, CallError) else refusal(fault, dialect)
                with suppress(ConnectionLost):
                    await channel.transport.send(error_frame(json.dumps(reply.id), error, dialect, CALLRESULTERROR))
            raise
        return response


class _DiscreetCallError(CallError):
    """A peer's error whose text leaves out the description, which may quote a secret. The attribute is kept."""

    def __str__(self) -> str:
        return str(CallError(self.code, HIDDEN))


def safe_to_show(error: CallError, request: Model) -> CallError:
    """The peer's answer to `request`, as it is unless the request holds a secret."""
    if not error.description or redact(payload := request.to_dict()) == payload:
        return error
    discreet = _DiscreetCallError(error.code, error.description, error.details)
    discreet.from_peer = error.from_peer
    return discreet
