"""Showing relayed frames to an application as models, without ever holding the relay up."""

from collections import OrderedDict
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from functools import partial
from typing import Final, TypeAlias

import anyio

from ocppj.model.base import Model
from ocppj.model.errors import InvalidPayload, quote
from ocppj.model.version import Action, Role, Version
from ocppj.session.channel import Channel
from ocppj.wire.dialects import CALL, CALLERROR, CALLRESULT, SEND

BACKLOG: Final = 1024
"""Frames that can wait for a slow watcher. Later ones are still relayed, but not shown."""


@dataclass(frozen=True, slots=True)
class Relayed:
    """A valid request that has passed the controller, or its response."""

    identity: str
    version: Version
    sender: Role
    """Who sent the request."""
    action: str
    message_id: str
    request: Model
    response: Model | None
    """None when the request passes. It is shown again with its response."""


Watcher: TypeAlias = Callable[[Relayed], Awaitable[object]]


class Watch:
    """One connection's frames, in order, to one watcher."""

    def __init__(self, watcher: Watcher, channel: Channel) -> None:
        self._watcher = watcher
        self._channel = channel
        self._send, self._receive = anyio.create_memory_object_stream[tuple[Role, str | bytes]](BACKLOG)
        self._size = 0
        self._unanswered: OrderedDict[tuple[Role, str], tuple[Action, Model]] = OrderedDict()

    def show(self, sender: Role, data: str | bytes) -> None:
        is_full = self._send.statistics().current_buffer_used >= BACKLOG
        if is_full or self._size > self._channel.endpoint.limits.message_size:
            self._channel.log.warning("the watcher is too far behind, and misses a frame")
        else:
            self._size += len(data)
            self._send.send_nowait((sender, data))

    def end(self) -> None:
        """`run` returns once it has shown what is waiting."""
        self._send.close()

    async def run(self) -> None:
        with self._receive:
            async for sender, data in self._receive:
                self._size -= len(data)
                try:
                    message = await self._read(sender, data)
                except InvalidPayload as invalid:
                    self._channel.log.warning("the watcher misses an invalid message: %s", invalid)
                    continue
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
                self._unanswered[sender, frame.id] = (action, request)
                if len(self._unanswered) > channel.endpoint.limits.incoming_calls:
                    self._unanswered.popitem(last=False)
            return Relayed(channel.identity, channel.version, sender, action.name, frame.id, request, None)
        asker: Role = "csms" if sender == "station" else "station"
        if frame.kind in (CALLRESULT, CALLERROR) and (asker, frame.id) in self._unanswered:
            action, request = self._unanswered.pop((asker, frame.id))
            if frame.kind == CALLRESULT and action.response is not None:
                response, _ = await channel.read(frame, CALLRESULT, action.name, action.response)
                return Relayed(channel.identity, channel.version, asker, action.name, frame.id, request, response)
        return None
