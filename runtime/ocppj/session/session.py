"""The life of one connection, in its place among the station's other connections.

waiting   frames are read and replies reach their callers, but requests only queue up
open      the station's earlier connections are done: `on_connect` starts, and then the handlers
ended     nothing more is sent; the requests that arrived have `Limits.grace` to finish
left      `on_disconnect` has run, and the station's next connection opens
"""

import math
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from functools import partial

import anyio
from anyio.abc import TaskGroup

from ocppj.model.handlers import CsmsPeer, Link, StationPeer
from ocppj.session.channel import Channel
from ocppj.session.incoming import Dispatcher, FollowUps, MeasuredResponder, Responder
from ocppj.session.limits import unwinding
from ocppj.session.outgoing import Caller
from ocppj.session.record import Gate, StationRecord
from ocppj.session.routes import Routes
from ocppj.session.tasks import ResettableEvent, TaskSet, Work
from ocppj.session.transport import GOING_AWAY, CloseStatus


@dataclass(frozen=True, slots=True)
class ConnectionHooks:
    """What a CSMS runs when a station comes and goes."""

    until_routable: Work | None = None
    """Waits until a cluster's other nodes can reach the station."""
    on_connect: Work | None = None
    on_disconnect: Callable[[str], Awaitable[object]] | None = None


_NO_HOOKS = ConnectionHooks()


class Session:
    """One connection of a CSMS or a station, with its incoming and outgoing halves and the tasks that they start.

    A station's peer and follow-ups outlive any one connection, so it gives its own `link` to call through, and the task
    group `outliving` to run them in. `on_end` is called once, as soon as the connection has ended.
    """

    __slots__ = (
        *("_deadline", "_dispatcher", "_follow_ups", "_close_frame", "_on_connect", "_on_end"),
        *("_opened", "_record", "_tasks", "caller", "channel"),
    )

    def __init__(
        self,
        channel: Channel,
        routes: Routes,
        record: StationRecord,
        on_end: Callable[["Session", CloseStatus], None],
        *,
        gate: Gate | None = None,
        link: Link | None = None,
        outliving: TaskGroup | None = None,
    ) -> None:
        self.channel = channel
        self.caller = Caller(channel, gate)
        self._record = record
        self._on_end = on_end
        self._tasks = TaskSet()
        self._follow_ups = FollowUps(channel, self._tasks, outliving)
        peer = StationPeer if channel.endpoint.role == "csms" else CsmsPeer
        kind = Responder if channel.endpoint.monitor is None else MeasuredResponder
        responder = kind(channel, routes, peer(link or self.caller.call), gate, self._follow_ups)
        self._opened = ResettableEvent()
        outgoing = self.caller.outgoing
        self._dispatcher = Dispatcher(channel, responder, outgoing, self._tasks, record.budget, self._opened)
        self._on_connect: tuple[anyio.CancelScope, ResettableEvent] | None = None
        """While that hook runs: what cancels it, and what says that it is done."""
        self._deadline = math.inf
        """When handlers and follow-ups are cancelled."""
        self._close_frame = (GOING_AWAY, "")

    async def run(self, hooks: ConnectionHooks = _NO_HOOKS) -> None:
        """Returns when the connection has ended and its tasks have. If it is cancelled, `on_disconnect` still runs."""
        async with self._tasks as tasks:
            turn = self._record.take_turn()
            if turn.is_set and hooks.until_routable is None and hooks.on_connect is None:
                self._open_queues()
            else:
                tasks.start(partial(self._open, turn, hooks))
            if self.caller.ended is not None:  # it was stopped before it ran
                self._start_closing()
            try:
                try:
                    self._end(await self.channel.transport.feed(self._dispatcher))
                finally:
                    self._end(CloseStatus(GOING_AWAY, "the connection was closed"))
                    tasks.start(partial(self._leave, turn, hooks))
                await tasks.idle.wait()
            except BaseException:
                self._allow_until(-math.inf)
                self._abandon()
                raise

    @property
    def has_heard(self) -> bool:
        """Whether any message has come."""
        return self._dispatcher.has_heard

    def stop(self, code: int, reason: str) -> None:
        """End the connection now. The socket closes in the background, and running handlers may finish."""
        if self.caller.ended is None:
            self._close_frame = (code, reason)
            self._end(CloseStatus(code, reason))

    async def finish(self, code: int, reason: str, seconds: float) -> None:
        """Take no more calls, let those that were taken reply, and stop. After `seconds`, all is cancelled."""
        self._dispatcher.is_closing = True
        self._dispatcher.allow_until(-math.inf)
        self._allow_until(anyio.current_time() + seconds)
        with anyio.CancelScope(deadline=self._deadline):
            await self._until_answered()
        self.stop(code, reason)

    # Opening

    def _open_queues(self) -> None:
        for queue in self._dispatcher.queues.values():
            queue.open()
        self._opened.set()

    async def _open(self, turn: ResettableEvent, hooks: ConnectionHooks) -> None:
        try:
            if hooks.until_routable is not None:
                await hooks.until_routable()
            await turn.wait()
            self._open_queues()  # a handler's task cannot start before this one waits, so `on_connect` is first
        finally:
            self._opened.set()
        if hooks.on_connect is not None:
            self._on_connect = scope, done = anyio.CancelScope(), ResettableEvent()
            with scope:
                if self.caller.ended is not None:
                    scope.cancel()
                await self._run_hook("on_connect", hooks.on_connect, done)
            self._on_connect = None

    async def _run_hook(self, name: str, hook: Work, done: ResettableEvent) -> None:
        try:
            await self.channel.run_hook(name, hook)
        finally:
            done.set()

    # Ending

    def _end(self, status: CloseStatus) -> None:
        if self.caller.ended is None:
            self.caller.end(status)
            self._allow_until(anyio.current_time() + self.channel.endpoint.limits.grace)
            if self._on_connect is not None:
                self._on_connect[0].cancel()
            if self._tasks.is_open:
                self._start_closing()
            self._on_end(self, status)

    def _start_closing(self) -> None:
        self._tasks.start(partial(self.channel.transport.close, *self._close_frame))

    def _allow_until(self, deadline: float) -> None:
        self._deadline = min(self._deadline, deadline)
        self._follow_ups.allow_until(self._deadline)
        self._dispatcher.allow_until(self._deadline)

    def _abandon(self) -> None:
        for queue in self._dispatcher.queues.values():
            queue.abandon()

    async def _until_answered(self) -> None:
        for queue in self._dispatcher.queues.values():
            await queue.idle.wait()

    async def _until_quiet(self) -> None:
        await self._until_answered()
        if self._on_connect is not None:
            await self._on_connect[1].wait()

    async def _leave(self, turn: ResettableEvent, hooks: ConnectionHooks) -> None:
        try:
            await self._opened.wait()
            await self._wait_or_cancel("a handler or on_connect", self._deadline, self._until_quiet, self._abandon)
            if hooks.on_disconnect is not None and self.caller.ended is not None:
                hook, done = partial(hooks.on_disconnect, self.caller.ended.reason), ResettableEvent()
                scope = self._tasks.start(partial(self._run_hook, "on_disconnect", hook, done))
                deadline = anyio.current_time() + self.channel.endpoint.limits.grace
                await self._wait_or_cancel("on_disconnect", deadline, done.wait, scope.cancel)
        finally:
            self._record.end_turn(turn)

    async def _wait_or_cancel(self, name: str, deadline: float, until_done: Work, cancel: Callable[[], None]) -> None:
        """Wait until the deadline, then cancel, and wait a little more for `finally` blocks."""
        with anyio.CancelScope(deadline=deadline):
            await until_done()
            return
        if deadline > -math.inf:
            self.channel.log.warning("cancelled %s, which was still running after the grace time", name)
        cancel()
        with anyio.move_on_after(unwinding(self.channel.endpoint.limits)):
            await until_done()
            return
        self.channel.log.warning("%s ignores its cancellation, and no longer holds up the station", name)
