"""One station's two connections, joined (chapter 6). Frames are looked at, but never rewritten."""

from collections import OrderedDict, deque
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Final
from uuid import uuid4

import anyio

from ocppj.controller.passing import PassingCalls
from ocppj.controller.watching import Watch
from ocppj.model.base import Model
from ocppj.model.errors import CallError, ConnectionLost, NotConnected, quote
from ocppj.model.version import Request, Role
from ocppj.session.caller import Caller
from ocppj.session.channel import Channel
from ocppj.session.transport import GIVE_WAY, GOING_AWAY, Ending, Step, WebSocket
from ocppj.wire.dialects import CALL, CALLERROR, CALLRESULT
from ocppj.wire.frames import Frame, read_frame
from ocppj.wire.writing import error_frame

OWN_PREFIX: Final = "lc-"
"""Marks the controller's ids, so that a reply is known as its own however late it is, even after a restart."""


class Relay:
    def __init__(
        self, station: Channel, csms: WebSocket, watch: Watch | None, on_end: Callable[["Relay", Ending], object]
    ) -> None:
        self._station = station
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
        return await self._caller(request, timeout, OWN_PREFIX + uuid4().hex)

    async def run(self) -> None:
        try:
            with self._relaying:
                async with anyio.create_task_group() as self._tasks:
                    self._tasks.start_soon(self._read_station)
                    ending = await self._csms.feed(self._from_csms)
                    code = ending.code if ending.is_fault else GOING_AWAY  # a lost CSMS is not the station's doing
                    self._end(Ending(code, f"the CSMS's side ended: {ending.reason}"))
        finally:
            self.stop(GOING_AWAY, "the connection was closed")
            if self._passing is not None:
                self._passing.close()
            with anyio.CancelScope(shield=True):
                async with anyio.create_task_group() as closing:  # section 6.3: one leg takes the other with it
                    closing.start_soon(self._csms.close, self._close_code)
                    closing.start_soon(self._station.transport.close, self._close_code)

    def stop(self, code: int, reason: str) -> None:
        self._end(Ending(code, reason), code)

    def _end(self, ending: Ending, close_code: int = GOING_AWAY) -> None:
        if self._caller.ended is None:
            # A sender must learn that its message was the cause, or it would send it again for ever.
            self._close_code = ending.code if ending.blames_a_message else close_code
            self._caller.end(ending)
            self._on_end(self, ending)
            self._relaying.cancel()

    async def finish(self, code: int, reason: str, seconds: float) -> None:
        """A relay has no handlers to wait for."""
        self.stop(code, reason)

    async def _read_station(self) -> None:
        ending = await self._station.transport.feed(self._from_station)
        self._end(Ending(ending.code, f"the station's side ended: {ending.reason}"))

    def _from_station(self, data: str | bytes) -> Step:
        self.has_heard = True
        frame = read_frame(data, self._station.codec.dialect)
        if frame.kind in (CALLRESULT, CALLERROR) and self._keep_reply(frame):
            return GIVE_WAY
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

    def _from_csms(self, data: str | bytes) -> Step:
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
        elif len(self._held) >= self._limits.incoming_calls or self._held_size() > self._limits.message_size:
            error = CallError("GenericError", "too many requests are waiting")
            with suppress(ConnectionLost):
                await self._csms.send(error_frame(frame.echo, error, self._station.codec.dialect))
        else:
            self._held.append((message_id, data))
            if len(self._held) == 1:
                self._tasks.start_soon(self._pass_held)

    def _held_size(self) -> int:
        return sum(len(data) for _, data in self._held)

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
