"""One station's two connections, joined (chapter 6). Frames are watched and measured, but never rewritten."""

from collections import OrderedDict, deque
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Final, TypeAlias
from uuid import uuid4

import anyio

from ocppj.model.base import Model
from ocppj.model.errors import CallError, CallTimeout, ConnectionLost, InvalidPayload, NotConnected, quote
from ocppj.model.version import Request, Role, Version
from ocppj.session.channel import Channel
from ocppj.session.hooks import OK, Exchange, Monitor, outcome_of
from ocppj.session.outgoing import Caller
from ocppj.session.record import Budget, StationRecord
from ocppj.session.transport import CHECKPOINT, GOING_AWAY, CloseStatus, Pause, WebSocket, size_of
from ocppj.wire.dialects import CALL, CALLERROR, CALLRESULT, SEND
from ocppj.wire.frames import Frame, error_frame, read_frame

BACKLOG: Final = 1024
"""Frames that can wait for a slow watcher. Later ones are still relayed, but not shown."""


@dataclass(frozen=True, slots=True)
class Relayed:
    """A valid request that has passed the controller, or its response."""

    identity: str
    """The station's identity."""
    version: Version
    """The version of its connection."""
    sender: Role
    """Who sent the request."""
    action: str
    """The action's name, such as `StatusNotification`."""
    message_id: str
    """The id of the CALL."""
    request: Model
    """The request, as a model."""
    response: Model | None
    """None when the request passes. It is shown again with its response."""


Watcher: TypeAlias = Callable[[Relayed], Awaitable[object]]
"""An async function that a `LocalController` shows the messages that it relays."""


class Watch:
    """The queue that shows one connection's frames to a watcher, in order and as models."""

    def __init__(self, watcher: Watcher, channel: Channel, record: StationRecord) -> None:
        self._record = record
        self._turn = record.take_turn()
        self._watcher = watcher
        self._channel = channel
        self._limits = channel.endpoint.limits
        self._send, self._receive = anyio.create_memory_object_stream[tuple[Role, str | bytes]](BACKLOG)
        self._size = 0
        self._showing = anyio.CancelScope()
        self._unanswered: dict[tuple[Role, str], Frame] = {}
        """As text, since a model can take forty times the memory."""

    def show(self, sender: Role, data: str | bytes) -> None:
        is_full = self._send.statistics().current_buffer_used >= BACKLOG
        if is_full or self._size + size_of(data) > self._limits.message_size:
            self._channel.log.warning("the watcher is too far behind, and misses a frame")
        else:
            self._size += size_of(data)
            self._send.send_nowait((sender, data))

    def end(self) -> None:
        """`run` returns once it has shown what is waiting, or else after the grace time."""
        self._send.close()
        self._showing.deadline = anyio.current_time() + self._limits.grace

    async def run(self) -> None:
        """It begins once the station's earlier connections have been shown."""
        try:
            with self._showing:
                await self._turn.wait()
                async for sender, data in self._receive:
                    self._size -= size_of(data)
                    await self._show(sender, data)
            if self._showing.cancelled_caught:
                self._channel.log.warning("the watcher is still behind after the grace time, and misses what is left")
        finally:
            self._receive.close()
            self._record.end_turn(self._turn)

    async def _show(self, sender: Role, data: str | bytes) -> None:
        try:
            message = await self._read(sender, data)
        except InvalidPayload as invalid:
            self._channel.log.warning("the watcher misses an invalid message: %s", invalid)
            return
        if message is not None:
            await self._channel.run_hook("watcher", partial(self._watcher, message))

    async def _read(self, sender: Role, data: str | bytes) -> Relayed | None:
        channel = self._channel
        frame = channel.codec.frame(data)
        if frame.id is None:
            return None
        if frame.kind in (CALL, SEND):
            action = channel.version.actions.get(frame.action)
            if action is None:
                channel.log.warning("the watcher misses the unknown action %s", quote(frame.action))
                return None
            request, _ = await channel.read(frame, CALL, action.name, action.request)
            if frame.kind == CALL:
                self._remember((sender, frame.id), frame)
            return Relayed(channel.identity, channel.version, sender, action.name, frame.id, request, None)
        asker: Role = "csms" if sender == "station" else "station"
        if frame.kind in (CALLRESULT, CALLERROR) and (call := self._unanswered.pop((asker, frame.id), None)):
            action = channel.version.actions[call.action]
            if frame.kind == CALLRESULT and action.response is not None:
                response, _ = await channel.read(frame, CALLRESULT, action.name, action.response)
                request = await channel.read_payload(call, action.request)
                return Relayed(channel.identity, channel.version, asker, action.name, frame.id, request, response)
        return None

    def _remember(self, key: tuple[Role, str], call: Frame) -> None:
        """The oldest calls make room, and their responses are then not shown."""
        calls = self._unanswered
        calls[key] = call
        size = sum(size_of(each.text) for each in calls.values())
        while len(calls) > self._limits.incoming_calls or size > self._limits.message_size:
            size -= size_of(calls.pop(next(iter(calls))).text)


class PassingCalls:
    """The measurement of relayed calls, each from its request until its reply has passed too."""

    def __init__(self, monitor: Monitor, station: Channel) -> None:
        self._monitor = monitor
        self._station = station
        self._unanswered: dict[tuple[bool, str | None], tuple[Exchange, Callable[[], None]]] = {}
        """By whether the station sent it, and its id."""

    def see(self, sender: Role, frame: Frame) -> None:
        station, is_incoming = self._station, sender == "station"
        if frame.kind in (CALLRESULT, CALLERROR):
            outcome = OK if frame.error is None else outcome_of(frame.error, station.version)
            self._end((not is_incoming, frame.id), outcome)
        elif frame.kind in (CALL, SEND):
            key, action = (is_incoming, frame.id), frame.action if frame.action in station.version.actions else None
            self._end(key, CallTimeout.__name__)  # its sender has given up, and uses the id again
            if len(self._unanswered) >= station.endpoint.limits.incoming_calls:
                self._end(next(iter(self._unanswered)), CallTimeout.__name__)
            exchange = Exchange(
                station.identity, "incoming" if is_incoming else "outgoing", station.version, action, frame.id, "relay"
            )
            self._unanswered[key] = (exchange, self._monitor.start(exchange))
            if frame.kind == SEND:
                self._end(key, OK)

    def close(self) -> None:
        for key in list(self._unanswered):
            self._end(key, ConnectionLost.__name__)

    def _end(self, key: tuple[bool, str | None], outcome: str) -> None:
        if key in self._unanswered:
            exchange, end = self._unanswered.pop(key)
            exchange.outcome = outcome
            end()


OWN_PREFIX: Final = "lc-"
"""Marks the controller's ids, so that a reply is known as its own however late it is, even after a restart."""


@dataclass(frozen=True, slots=True)
class _Side:
    """The `Receiver` for one of a relay's two connections."""

    receive: Callable[[str | bytes], Pause]


class Relay:
    """One station's connection to the controller, joined to the controller's connection to the CSMS."""

    def __init__(
        self,
        station: Channel,
        budget: Budget | None,
        csms: WebSocket,
        watch: Watch | None,
        on_end: Callable[["Relay", CloseStatus], object],
    ) -> None:
        self._station = station
        self._budget = budget
        self._csms = csms
        self._watch = watch
        self._on_end = on_end
        self._limits = station.endpoint.limits
        self._caller = Caller(station)
        monitor = station.endpoint.monitor
        self._passing = None if monitor is None else PassingCalls(monitor, station)
        self._relaying = anyio.CancelScope()
        self._close_code = GOING_AWAY
        self.has_heard = False
        self._held: deque[tuple[str, str | bytes]] = deque()
        """The CSMS's calls that wait behind one of the controller's."""
        self._lookalikes: OrderedDict[str, None] = OrderedDict()
        """Ids of the CSMS's that bear our prefix. Another controller may stand above this one."""

    async def call(self, request: Request, timeout: float | None) -> Model | None:
        return await self._caller.call(request, timeout, OWN_PREFIX + uuid4().hex)

    async def run(self) -> None:
        try:
            with self._relaying:
                async with anyio.create_task_group() as self._tasks:
                    self._tasks.start_soon(self._read_station)
                    status = await self._csms.feed(_Side(self._from_csms))
                    code = status.code if status.is_fault else GOING_AWAY  # a lost CSMS is not the station's doing
                    self._end(CloseStatus(code, f"the CSMS's side ended: {status.reason}", status.is_ours))
        finally:
            self.stop(GOING_AWAY, "the connection was closed")
            if self._passing is not None:
                self._passing.close()
            with anyio.CancelScope(shield=True):
                async with anyio.create_task_group() as closing:  # section 6.3: one leg takes the other with it
                    closing.start_soon(self._csms.close, self._close_code)
                    closing.start_soon(self._station.transport.close, self._close_code)

    def stop(self, code: int, reason: str) -> None:
        self._end(CloseStatus(code, reason), code)

    def _end(self, status: CloseStatus, close_code: int = GOING_AWAY) -> None:
        if self._caller.ended is None:
            # A sender must learn that its message was the cause, or it would send it again for ever.
            self._close_code = status.code if status.blames_a_message else close_code
            self._caller.end(status)
            self._on_end(self, status)
            self._relaying.cancel()

    async def finish(self, code: int, reason: str, seconds: float) -> None:
        """A relay has no handlers to wait for."""
        self.stop(code, reason)

    async def _read_station(self) -> None:
        status = await self._station.transport.feed(_Side(self._from_station))
        self._end(CloseStatus(status.code, f"the station's side ended: {status.reason}"))

    def _from_station(self, data: str | bytes) -> Pause:
        self.has_heard = True
        if self._budget is not None and self._budget.spend(data, self._caller.outgoing.now()):
            return partial(self._from_station_later, self._budget, data)
        return self._route_from_station(data)

    async def _from_station_later(self, budget: Budget, data: str | bytes) -> None:
        await budget.wait_and_spend(data)
        await self._route_from_station(data)()

    def _route_from_station(self, data: str | bytes) -> Pause:
        frame = read_frame(data, self._station.codec.dialect)
        if frame.kind in (CALLRESULT, CALLERROR) and self._keep_reply(frame):
            return CHECKPOINT
        if self._passing is not None:
            self._passing.see("station", frame)
        return partial(self._pass, self._csms, "station", data)

    def _keep_reply(self, reply: Frame) -> bool:
        """Let the next call go, and say whether the reply is to a call of the controller's."""
        settled = self._caller.outgoing.settle(reply)
        is_ours = reply.id is not None and reply.id.startswith(OWN_PREFIX) and reply.id not in self._lookalikes
        if is_ours and not settled:
            self._station.log.warning("dropped a reply with the unknown or expired id %s", quote(reply.id or ""))
        return is_ours

    def _from_csms(self, data: str | bytes) -> Pause:
        frame = read_frame(data, self._station.codec.dialect)
        if self._passing is not None:
            self._passing.see("csms", frame)
        if frame.kind == CALL and frame.id is not None:
            return partial(self._take_call, frame, frame.id, data)
        return partial(self._pass, self._station.transport, "csms", data)

    async def _take_call(self, frame: Frame, message_id: str, data: str | bytes) -> None:
        """A call that must wait does so in another task, since the replies behind it must not."""
        if message_id.startswith(OWN_PREFIX):
            self._lookalikes[message_id] = None
            if len(self._lookalikes) > self._limits.incoming_calls:
                self._lookalikes.popitem(last=False)
        if not self._held and not self._caller.outgoing.is_ours:
            await self._pass_call(message_id, data)
        elif len(self._held) >= self._limits.incoming_calls or self._size_with(data) > self._limits.message_size:
            error = CallError("GenericError", "too many requests are waiting")
            with suppress(ConnectionLost):
                await self._csms.send(error_frame(frame.echo, error, self._station.codec.dialect))
        else:
            self._held.append((message_id, data))
            if len(self._held) == 1:
                self._tasks.start_soon(self._pass_held)

    def _size_with(self, data: str | bytes) -> int:
        return size_of(data) + sum(size_of(held) for _, held in self._held)

    async def _pass_held(self) -> None:
        while self._held:
            await self._pass_call(*self._held[0])
            self._held.popleft()

    async def _pass_call(self, message_id: str, data: str | bytes) -> None:
        if self._watch is not None:
            self._watch.show("csms", data)
        with suppress(ConnectionLost, NotConnected):
            await self._caller.outgoing.relay(message_id, data, self._limits.call_timeout)

    async def _pass(self, to: WebSocket, sender: Role, data: str | bytes) -> None:
        if self._watch is not None:
            self._watch.show(sender, data)
        with suppress(ConnectionLost):  # that side's own reader ends the relay, once it has passed on all that arrived
            await to.send(data)
