"""The incoming half of a session: from a message to its queue, its handler, and back to a reply."""

import math
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from contextvars import copy_context
from dataclasses import dataclass
from functools import partial
from typing import cast

import anyio
from anyio.abc import TaskGroup

from ocppj.model.base import Model
from ocppj.model.errors import CallError, ConnectionLost, InvalidPayload, did_you_mean, quote
from ocppj.model.handlers import Context, FollowUp, Handler
from ocppj.model.tolerance import Deviation
from ocppj.model.vendors import TRANSFER
from ocppj.model.version import Action
from ocppj.session.channel import Channel
from ocppj.session.hooks import OK, Call, Exchange, Monitor, measured, through
from ocppj.session.outgoing import OutgoingCalls
from ocppj.session.record import BOOT, Budget, Gate
from ocppj.session.routes import Routes
from ocppj.session.tasks import FAILURES, ResettableEvent, TaskSet, raise_if_cancelled
from ocppj.session.transport import CHECKPOINT, Pause, size_of
from ocppj.wire.dialects import CALL, CALLERROR, CALLRESULT, CALLRESULTERROR, SEND
from ocppj.wire.frames import CHATTER, UNREADABLE, Frame, error_frame, refusal, result_frame, scan_frame

_NO_DEVIATIONS: tuple[Deviation, ...] = ()


@dataclass(slots=True)
class Reply:
    """The outcome of a request: its answer, and what follows once the peer has been told."""

    text: str | None
    """None for a SEND."""
    follow_ups: Sequence[FollowUp] = ()
    registration: Model | None = None
    """The response, if it answers a BootNotification."""
    failure: str | None = None
    """The error code, or why there is no reply."""


class Dispatcher:
    """A session's `Receiver`. It sends a request to its queue, a reply to its caller, and the rest to the log."""

    __slots__ = (
        *("_budget", "_channel", "_deadline", "_opened", "_outgoing", "_responder", "_slowed"),
        *("has_heard", "is_closing", "queues"),
    )

    def __init__(
        self,
        channel: Channel,
        responder: "Responder",
        outgoing: OutgoingCalls,
        tasks: TaskSet,
        budget: Budget | None,
        opened: ResettableEvent,
    ) -> None:
        self._channel = channel
        self._responder = responder
        self._outgoing = outgoing
        self._budget = budget
        self._opened = opened
        """Set once the station's earlier connections are done."""
        self._deadline = math.inf
        self._slowed: anyio.CancelScope | None = None
        kinds = (CALL, SEND) if SEND in channel.codec.dialect.kinds else (CALL,)
        self.queues: dict[object, RequestQueue] = {kind: RequestQueue(responder, tasks) for kind in kinds}
        """CALLs keep their order, and so do SENDs, but neither kind waits for the other."""
        self.is_closing = False
        self.has_heard = False

    def receive(self, data: str | bytes, /, *, is_paid: bool = False) -> Pause | None:
        """Only a call on an idle connection, or the reply to ours, needs no pause."""
        self.has_heard = True
        if not is_paid and self._budget is not None and self._budget.spend(data, self._outgoing.now()):
            return partial(self._receive_later, self._budget, data)
        frame = self._channel.codec.frame(data)
        queue = self.queues.get(frame.kind)
        if queue is None:
            return self._receive_other(frame)
        if self.is_closing:
            return CHECKPOINT  # left unanswered, it is sent again; an error would use up one of the station's tries
        if frame.flaws and (fault := self._channel.codec.fault(frame)) and fault.tolerance is None:
            return self._refuse(frame, fault)
        if queue.idle.is_set:
            queue.add(frame)
            return None
        limits, waiting = self._channel.endpoint.limits, sum(each.waiting_size for each in self.queues.values())
        if len(queue) > limits.incoming_calls or waiting + size_of(frame.text) > limits.message_size:
            return self._refuse(frame, CallError("GenericError", "too many requests are waiting"))
        if frame.kind == CALL and queue.has_unanswered(frame.id):
            return self._refuse(frame, CallError("GenericError", "this id is being handled already"))
        queue.add(frame)
        return CHECKPOINT

    def allow_until(self, deadline: float) -> None:
        """From then on, a request that has to wait for the station's budget is left unanswered, with all behind it."""
        self._deadline = min(self._deadline, deadline)
        if self._slowed is not None:
            self._slowed.deadline = self._deadline

    async def _receive_later(self, budget: Budget, data: str | bytes) -> None:
        with anyio.CancelScope(deadline=self._deadline) as self._slowed:
            if any(queue.waiting_size for queue in self.queues.values()):
                await self._opened.wait()  # or the queue would overflow behind an earlier connection that is slowed too
            await budget.wait_and_spend(data)
        if self._slowed.cancelled_caught:
            self._channel.log.warning("the connection ended while a message was waiting for the station's budget")
            self.is_closing, self._budget = True, None  # a later request must not overtake this one
        self._slowed = None
        if pause := self.receive(data, is_paid=True):
            await pause()

    def _receive_other(self, frame: Frame) -> Pause | None:
        codec, log = self._channel.codec, self._channel.log
        if frame.kind in (CALLRESULT, CALLERROR):
            if self._outgoing.settle(frame):
                return None
            log.warning("dropped a reply with the unknown or expired id %s", quote(frame.id or ""))
        elif frame.kind in (UNREADABLE, CHATTER):
            if fault := codec.fault(frame):
                return self._refuse(frame, fault)
        elif frame.kind == CALLRESULTERROR and CALLRESULTERROR in codec.dialect.kinds:
            code = frame.error and CallError(frame.error.code)  # the description may quote a secret from the reply
            log.warning("the peer refused our reply %s: %s", quote(frame.id or ""), code)
        elif codec.dialect.unknown_kind is not None:
            return self._refuse(frame, CallError(codec.dialect.unknown_kind, "unknown message type"))
        else:
            log.warning("ignored a message of an unknown type")
        return CHECKPOINT

    def _refuse(self, frame: Frame, error: CallError | InvalidPayload) -> Pause:
        """The next message waits until the refusal is sent, so that refusals cannot pile up."""
        text = self._responder.refuse(frame, error)
        return CHECKPOINT if text is None else partial(self._send, text)

    async def _send(self, text: str) -> None:
        with suppress(ConnectionLost):
            await self._channel.transport.send(text)


class RequestQueue:
    """The requests of one kind on one connection. Each is handled in a task of its own, one at a time, in order.

    The queue goes on after the connection has ended, since its requests did arrive.
    """

    __slots__ = ("_frames", "_is_open", "_is_replying", "_responder", "_running", "_tasks", "idle", "waiting_size")

    def __init__(self, responder: "Responder", tasks: TaskSet) -> None:
        self._responder = responder
        self._tasks = tasks
        self._frames: list[Frame] = []
        """The first is being handled, once the queue is open."""
        self.waiting_size = 0
        """Bytes of the requests behind the first."""
        self._is_replying = False
        self._is_open = False
        self._running: anyio.CancelScope | None = None
        self.idle = ResettableEvent(is_set=True)

    def open(self) -> None:
        """Begin to handle requests: the station's earlier connections are done."""
        self._is_open = True
        self._advance()

    def add(self, frame: Frame) -> None:
        self._frames.append(frame)
        self.idle.is_set = False
        if len(self._frames) > 1:
            self.waiting_size += size_of(frame.text)
        elif self._is_open:
            self._tasks.pace(self._advance)

    def __len__(self) -> int:
        return len(self._frames)

    def has_unanswered(self, message_id: str | None) -> bool:
        """The peer can have a reply, and use its id again, before the task that sent it hears so."""
        return any(frame.id == message_id for frame in self._frames[1 if self._is_replying else 0 :])

    def abandon(self) -> None:
        """Cancel the handler that is running, and drop the requests that wait."""
        if self._running is not None:
            del self._frames[1:]
            self._running.cancel()
        else:
            self._frames.clear()
            self.idle.set()
        self.waiting_size = 0

    def _advance(self) -> None:
        if not self._frames:
            self.idle.set()
        elif self._is_open and self._running is None:
            self._running = self._tasks.start(self._handle_first)

    async def _handle_first(self) -> None:
        frame = self._frames[0]
        try:
            reply = await self._responder.respond(frame)
            self._is_replying = True
            await self._responder.deliver(frame, reply)
        finally:
            self._is_replying = False
            del self._frames[0]
            if self._frames:
                self.waiting_size -= size_of(self._frames[0].text)
            self._running = None
            self._advance()


class Responder:
    """What a request goes through: the boot gate, validation, middleware and its handler, and then the reply."""

    __slots__ = ("_channel", "_follow_ups", "_gate", "_handlers", "_peer")

    def __init__(
        self, channel: Channel, routes: Routes, peer: object, gate: Gate | None, follow_ups: "FollowUps"
    ) -> None:
        self._channel = channel
        self._handlers = routes.handlers
        self._peer = peer
        self._gate = gate
        self._follow_ups = follow_ups

    async def respond(self, frame: Frame) -> Reply:
        try:
            return await self._handle(frame)
        except FAILURES as error:
            await raise_if_cancelled(error)
            if isinstance(error, CallError) and not error.from_peer:
                return self._refusal(frame, error)
            log = self._channel.log
            if self._channel.explains(error):
                log.warning("the handler for %s ended with the connection: %s", quote(frame.action), error)
                return Reply(None, failure=ConnectionLost.__name__)
            log.exception("the handler for %s failed", quote(frame.action))
            return self._error(frame, CallError("InternalError", "the request could not be processed"))

    async def deliver(self, frame: Frame, reply: Reply) -> None:
        channel = self._channel
        if reply.text is not None:
            try:
                await channel.transport.send(reply.text)
            except ConnectionLost:
                channel.log.warning("the connection ended before the reply to %s was sent", quote(frame.action))
                return
        if reply.registration is not None and self._gate is not None:
            self._gate.booted(channel.identity, reply.registration)
        for follow_up in reply.follow_ups:
            self._follow_ups.start(follow_up)

    def refuse(self, frame: Frame, error: CallError | InvalidPayload) -> str | None:
        """For a frame that does not get as far as the queue."""
        return self._refusal(frame, error).text

    def _refusal(self, frame: Frame, error: CallError | InvalidPayload) -> Reply:
        if isinstance(error, InvalidPayload):
            error = refusal(error, self._channel.codec.dialect)
        self._channel.log.warning("refused %s: %s", quote(frame.action) if frame.action else "a frame", error)
        return self._error(frame, error)

    def _error(self, frame: Frame, error: CallError) -> Reply:
        codec, code = self._channel.codec, str(error.code)
        if code not in codec.dialect.spellings:
            hint = did_you_mean(code, codec.dialect.spellings.values())
            self._channel.log.warning(
                "OCPP %s has no error code %s, so GenericError is sent%s", codec.version.name, quote(code), hint
            )
        is_answered = not (frame.kind == SEND and SEND in codec.dialect.kinds)
        text = error_frame(codec.echo(frame), error, codec.dialect) if is_answered else None
        return Reply(text, failure=codec.dialect.spell(code))

    async def _handle(self, frame: Frame) -> Reply:
        channel, gate, kind = self._channel, self._gate, CALL if frame.kind == CALL else SEND
        if gate is not None and not gate.admits(frame.action):
            raise CallError("SecurityError", "this station has not been accepted: send BootNotification")
        route = self._handlers.get(frame.action)
        if route is None or (route[0].response is None) != (kind == SEND):
            return self._refusal(frame, self._unrouted(frame))
        action, handler = route
        request = channel.codec.read_valid(frame, action.request) if channel.signer is None else None
        signature, deviations = None, _NO_DEVIATIONS
        if request is None:
            try:
                request, signature = await channel.read(frame, kind, action.name, action.request)
            except InvalidPayload as invalid:
                return self._refusal(frame, invalid)
            deviations = request.deviations
        if action.name == TRANSFER:
            channel.pass_on_tolerance(request)

        context = Context(channel.identity, channel.version, frame.id or "", self._peer, deviations, signature)
        try:
            if channel.endpoint.middleware:
                response = await self._through_middleware(action, handler, request, context)
            else:
                response = await handler(request, context)
        finally:
            follow_ups = context._end()
        if action.response is None:
            return Reply(None, follow_ups)
        if response is None or not (type(response) is action.response or isinstance(response, action.response)):
            raise TypeError(f"expected a {action.response.__name__}, got a {type(response).__name__}")

        payload = response.to_json()
        if channel.signer is not None:
            payload = (
                channel.signer._sign(CALLRESULT, action.name, payload, in_reply_to_signed=bool(signature)) or payload
            )
        return Reply(result_frame(frame.echo, payload), follow_ups, response if action.name == BOOT else None)

    async def _through_middleware(
        self, action: Action, handler: Handler, request: Model, context: Context[object]
    ) -> Model | None:
        channel = self._channel
        call = Call(channel.identity, "incoming", channel.version, action.name, context.message_id, request)
        return await through(channel.endpoint.middleware, call, lambda passed: handler(passed, context))

    def _unrouted(self, frame: Frame) -> CallError | InvalidPayload:
        codec = self._channel.codec
        if fault := codec.fault(scan_frame(frame.text, codec.dialect) if frame.flaws is None else frame):
            return fault
        if action := codec.version.actions.get(frame.action):
            if (action.response is None) != (frame.kind == SEND):
                came, belongs = ("CALL", "SEND (type 6)") if frame.kind == CALL else ("SEND", "CALL (type 2)")
                return CallError("RpcFrameworkError", f"{frame.action} came as a {came}, and must be a {belongs}")
            return CallError("NotSupported", f"{frame.action} is not supported here")
        return CallError("NotImplemented", f"OCPP {codec.version.name} has no action {quote(frame.action)}")


class MeasuredResponder(Responder):
    """The responder when telemetry is on. As a subclass, telemetry costs nothing when it is off."""

    __slots__ = ()

    async def respond(self, frame: Frame) -> Reply:
        with self._measured(frame) as exchange:
            reply = await super().respond(frame)
            exchange.outcome = reply.failure or OK
            if reply.follow_ups:  # they start after the span has ended, and still belong to its trace
                in_trace = partial(_in_trace, self._monitor, self._monitor.trace_headers())
                reply.follow_ups = [partial(in_trace, each) for each in reply.follow_ups]
        return reply

    def refuse(self, frame: Frame, error: CallError | InvalidPayload) -> str | None:
        with self._measured(frame) as exchange:
            reply = self._refusal(frame, error)
            exchange.outcome = reply.failure or OK
        return reply.text

    def _measured(self, frame: Frame) -> AbstractContextManager[Exchange]:
        channel = self._channel
        action = frame.action if frame.action in channel.version.actions else None
        return measured(self._monitor, Exchange(channel.identity, "incoming", channel.version, action, frame.id))

    @property
    def _monitor(self) -> Monitor:
        return cast(Monitor, self._channel.endpoint.monitor)


async def _in_trace(monitor: Monitor, headers: Mapping[str, str], work: FollowUp) -> None:
    with monitor.within(headers):
        await work()


class FollowUps:
    """The tasks that handlers asked for with `Context.after_reply`.

    A CSMS's end with the connection's grace time. A station's run in its own task group, `outliving`, since its peer
    outlives any one connection.
    """

    __slots__ = ("_channel", "_outliving", "_scopes", "_tasks", "deadline")

    def __init__(self, channel: Channel, tasks: TaskSet, outliving: TaskGroup | None) -> None:
        self._channel = channel
        self._tasks = tasks
        self._outliving = outliving
        self._scopes: dict[anyio.CancelScope, None] = {}  # an empty set is three times the size
        self.deadline = math.inf

    def start(self, work: FollowUp) -> None:
        """The task has a copy of its call's context, and so belongs to the same trace."""
        if self._outliving is None:
            self._tasks.start(partial(self._run, work), copy_context())
        else:
            self._outliving.start_soon(self._channel.run_hook, "after_reply", work)

    def allow_until(self, deadline: float) -> None:
        self.deadline = deadline
        for scope in self._scopes:
            scope.deadline = deadline

    async def _run(self, work: FollowUp) -> None:
        with anyio.CancelScope(deadline=self.deadline) as scope:
            self._scopes[scope] = None
            try:
                await self._channel.run_hook("after_reply", work)
            finally:
                del self._scopes[scope]
        if scope.cancelled_caught and self.deadline > -math.inf:
            self._channel.log.warning("cancelled an after_reply task that was still running after the grace time")
