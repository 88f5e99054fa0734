"""Requests of one kind on one connection: each handled in a task of its own, one at a time, in order of arrival."""

import anyio

from ocppj.session.limits import Limits
from ocppj.session.responder import Responder
from ocppj.session.tasks import Flag, Tasks
from ocppj.wire.frames import Frame


class RequestQueue:
    """It goes on after the connection has ended: the requests did arrive."""

    __slots__ = ("_frames", "_is_open", "_is_replying", "_responder", "_running", "_size", "_tasks", "idle")

    def __init__(self, responder: Responder, tasks: Tasks) -> None:
        self._responder = responder
        self._tasks = tasks
        self._frames: list[Frame] = []
        """The first is being handled, once the queue is open."""
        self._size = 0
        self._is_replying = False
        self._is_open = False
        self._running: anyio.CancelScope | None = None
        self.idle = Flag(is_set=True)

    def open(self) -> None:
        """The station's earlier connections are done."""
        self._is_open = True
        self._advance()

    def add(self, frame: Frame) -> None:
        self._frames.append(frame)
        self._size += len(frame.text)
        self.idle.is_set = False
        if len(self._frames) == 1 and self._is_open:
            self._tasks.pace(self._advance)

    def is_full(self, limits: Limits) -> bool:
        """The first request does not count, since it is not waiting."""
        frames = self._frames
        return len(frames) > limits.incoming_calls or self._size - len(frames[0].text) > limits.message_size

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
        self._size = sum(len(frame.text) for frame in self._frames)

    async def _handle_first(self) -> None:
        frame = self._frames[0]
        try:
            reply = await self._responder.respond(frame)
            self._is_replying = True
            await self._responder.deliver(frame, reply)
        finally:
            self._is_replying = False
            self._size -= len(self._frames.pop(0).text)
            self._running = None
            self._advance()

    def _advance(self) -> None:
        if not self._frames:
            self.idle.set()
        elif self._is_open and self._running is None:
            self._running = self._tasks.start(self._handle_first)
