"""The responder when telemetry is on. It is a class of its own, so that telemetry costs nothing when it is off."""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from functools import partial
from typing import cast

from ocppj.model.context import FollowUp
from ocppj.model.errors import CallError, InvalidPayload
from ocppj.session.monitor import OK, Exchange, Monitor, measured
from ocppj.session.responder import Reply, Responder
from ocppj.wire.frames import Frame


class MeasuredResponder(Responder):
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
