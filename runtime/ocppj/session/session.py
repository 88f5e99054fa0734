"""The life of one connection: reading, queueing and ending."""

import asyncio
import itertools
from collections.abc import Callable
from contextlib import suppress
from typing import Final

import anyio
from anyio.abc import TaskGroup

from ocppj.model.context import CsmsPeer, FollowUp, Link, StationPeer
from ocppj.model.errors import CallError, ConnectionLost, quote
from ocppj.session.caller import Caller
from ocppj.session.channel import Channel
from ocppj.session.gate import Gate
from ocppj.session.handover import run_noticing_wait
from ocppj.session.log import PeerLog
from ocppj.session.responder import Responder, is_cancellation
from ocppj.session.routes import Routes
from ocppj.session.transport import GOING_AWAY
from ocppj.wire.dialects import CALL, CALLERROR, CALLRESULT, CALLRESULTERROR, SEND
from ocppj.wire.frames import CHATTER, UNREADABLE, Frame

FRAMES_PER_TURN: Final = 32
"""A peer whose frames never run out gives way to the others after this many."""


class Session:
    """`link` and `outliving` are for a station, whose peer and follow-ups outlive any one connection."""

    __slots__ = (
        *("_closing", "_idle", "_lanes", "_on_end", "_outliving", "_queued_size", "_responder", "_tasks"),
        *("_companion", "_goodbye", "_running", "_standby", "caller", "gate", "channel"),
    )

    def __init__(
        self,
        channel: Channel,
        routes: Routes,
        on_end: Callable[["Session", str], None],
        *,
        gate: Gate | None = None,
        link: Link | None = None,
        outliving: TaskGroup | None = None,
    ) -> None:
        self.channel = channel
        self.gate = gate
        self.caller = Caller(channel, gate)
        peer = StationPeer[object] if channel.endpoint.role == "csms" else CsmsPeer[object]
        self._responder = Responder(channel, routes, peer(link or self.caller), gate)
        self._on_end = on_end
        self._outliving = outliving
        self._tasks = anyio.create_task_group()
        # CALLs are handled one at a time and in order, and so are SENDs. A kind has a lane while one is handled.
        self._lanes: dict[object, list[Frame]] = {}
        self._queued_size = 0
        self._closing = False
        self._running = False
        self._goodbye = (GOING_AWAY, "")
        self._companion: anyio.CancelScope | None = None
        self._idle: anyio.Event | None = None
        self._standby: anyio.Event | None = None

    async def run(self, *, prelude: FollowUp | None = None, companion: FollowUp | None = None) -> None:
        """Returns when the connection has ended and its handlers have finished.

        `prelude` runs before the first frame is read, and `companion` for as long as the connection lasts.
        """
        channel = self.channel
        try:
            async with self._tasks:
                self._running = True
                if prelude is not None and self.caller.ended is None:
                    await prelude()
                if companion is not None:
                    self._tasks.start_soon(self._accompany, companion)
                if self.caller.ended is None:
                    await self._read()
            if self._tasks.cancel_scope.cancelled_caught:
                channel.log.warning("cancelled the handlers that were still running after the grace time")
        finally:
            self._end("the connection was closed")
            with anyio.CancelScope(shield=True):
                await channel.transport.close(*self._goodbye)

    def stop(self, code: int, reason: str) -> None:
        """End the connection now. The socket closes in the background, and running handlers may finish."""
        if self.caller.ended is None:
            self._goodbye = (code, reason)
            if self._running:
                self._tasks.start_soon(self.channel.transport.close, code, reason)
            self._end(reason)

    async def finish(self, code: int, reason: str, seconds: float) -> None:
        """Take no more calls, let those that were taken reply, and stop. After `seconds`, all is cancelled."""
        self._closing = True
        deadline = anyio.current_time() + seconds
        with anyio.CancelScope(deadline=deadline):
            while self._lanes:
                self._idle = self._idle or anyio.Event()
                await self._idle.wait()
        self.stop(code, reason)
        self._cancel_at(deadline)

    def _end(self, reason: str) -> None:
        if self.caller.ended is None:
            self.caller.end(reason)
            self._cancel_at(anyio.current_time() + self.channel.endpoint.limits.grace)
            if self._companion is not None:
                self._companion.cancel()
            if self._standby is not None:
                self._standby.set()
            self._on_end(self, reason)

    async def _accompany(self, companion: FollowUp) -> None:
        if self.caller.ended is None:
            with anyio.CancelScope() as self._companion:
                await run_logged(companion, "on_connect", self.channel.log)

    def _cancel_at(self, deadline: float) -> None:
        if self._running:
            scope = self._tasks.cancel_scope
            scope.deadline = min(scope.deadline, deadline)

    async def _read(self) -> None:
        receive, read_frame, hand_over = self.channel.transport.receive, self.channel.codec.frame, self._hand_over
        for count in itertools.count(1):
            try:
                frame = read_frame(await receive())
            except ConnectionLost as lost:
                self._end(str(lost))
                return
            if frame.kind == CALL or (frame.kind == SEND and SEND in self.channel.codec.dialect.kinds):
                verdict = self._queue(frame)
            else:
                verdict = self._take_other(frame)
            has_handed_over = verdict is True and await run_noticing_wait(self._work(frame), hand_over)
            del frame  # an idle connection should not hold its last message
            if has_handed_over and not await self._stand_by():
                return
            if type(verdict) is str:
                with suppress(ConnectionLost):
                    await self.channel.transport.send(verdict)
            if not count % FRAMES_PER_TURN:
                await anyio.lowlevel.checkpoint()

    def _hand_over(self) -> None:
        """The task that was reading has to wait for a handler, so another reads on."""
        if self._standby is None or self._standby.is_set():
            self._tasks.start_soon(self._read)
        else:
            self._standby.set()
            self._standby = None

    async def _stand_by(self) -> bool:
        """Wait to be the next reader: waking a task costs far less than starting one. False if it is not needed."""
        if self._standby is not None or self.caller.ended is not None:
            return False
        turn = self._standby = anyio.Event()
        await turn.wait()
        return self._standby is not turn

    def _queue(self, frame: Frame) -> bool | str | None:
        """Take in a request. Returns True if it is to be handled now, or an error frame if it is refused."""
        channel, limits = self.channel, self.channel.endpoint.limits
        if self._closing:
            return None  # left unanswered, it is sent again; an error would use up one of the station's tries
        if frame.flaws and (fault := channel.codec.fault(frame)) and fault.tolerance is None:
            return self._responder.refuse(frame, fault)
        lane = self._lanes.get(frame.kind)
        if lane is not None and (len(lane) >= limits.incoming_calls or self._queued_size > limits.message_size):
            return self._responder.refuse(frame, CallError("GenericError", "too many requests are waiting"))
        if frame.kind == CALL:
            key = (channel.identity, frame.id)
            if key in channel.endpoint.handling:
                return self._responder.refuse(frame, CallError("GenericError", "this id is being handled already"))
            channel.endpoint.handling.add(key)
        if lane is None:
            self._lanes[frame.kind] = []
            return True
        lane.append(frame)
        self._queued_size += len(frame.text)
        return None

    async def _work(self, frame: Frame) -> None:
        """Handle a request and all that queue up behind it, even if the connection ends: they did arrive."""
        lane = self._lanes[frame.kind]
        try:
            await self._answer(frame)
            while lane:
                self._queued_size -= len(lane[0].text)
                await self._answer(lane.pop(0))
                await anyio.lowlevel.checkpoint()
        finally:
            for unhandled in self._lanes.pop(frame.kind):
                self._release(unhandled)
            if self._idle is not None:
                self._idle.set()
                self._idle = None

    async def _answer(self, frame: Frame) -> None:
        follow_ups: list[FollowUp | None] = []
        try:
            reply = await self._responder.respond(frame, follow_ups)
        finally:
            self._release(frame)
        if reply is not None:
            try:
                await self.channel.transport.send(reply)
            except ConnectionLost:
                self.channel.log.warning("the connection ended before the reply to %s was sent", quote(frame.action))
                return
        for follow_up in follow_ups:
            if follow_up is not None:
                (self._outliving or self._tasks).start_soon(run_logged, follow_up, "after_reply", self.channel.log)

    def _release(self, frame: Frame) -> None:
        if frame.kind == CALL:
            self.channel.endpoint.handling.discard((self.channel.identity, frame.id))

    def _take_other(self, frame: Frame) -> str | None:
        """Take in what is not a request. Returns an error frame if it gets one."""
        codec, log = self.channel.codec, self.channel.log
        if frame.kind in (CALLRESULT, CALLERROR):
            if not self.caller.outgoing.settle(frame):
                log.warning("dropped a reply with the unknown or expired id %s", quote(frame.id or ""))
        elif frame.kind in (UNREADABLE, CHATTER):
            if fault := codec.fault(frame):
                return self._responder.refuse(frame, fault)
        elif frame.kind == CALLRESULTERROR and CALLRESULTERROR in codec.dialect.kinds:
            log.warning("the peer refused our reply %s: %s", quote(frame.id or ""), frame.error)
        elif codec.dialect.unknown_kind is not None:
            return self._responder.refuse(frame, CallError(codec.dialect.unknown_kind, "unknown message type"))
        else:
            log.warning("ignored a message of an unknown type")
        return None


async def run_logged(task: FollowUp, name: str, log: PeerLog) -> None:
    """Run an application's task. Its failure costs a log record and nothing else."""
    try:
        await task()
    except (Exception, asyncio.CancelledError) as error:
        if is_cancellation(error):
            raise
        log.exception("the %s task failed", name)
