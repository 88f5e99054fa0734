"""Where each incoming message goes: a request to its queue, a reply to its caller, and the rest to the log."""

from contextlib import suppress
from functools import partial

from ocppj.model.errors import CallError, ConnectionLost, InvalidPayload, quote
from ocppj.session.channel import Channel
from ocppj.session.incoming import RequestQueue
from ocppj.session.outgoing import OutgoingCalls
from ocppj.session.responder import Responder
from ocppj.session.tasks import Tasks
from ocppj.session.transport import GIVE_WAY, Step
from ocppj.wire.dialects import CALL, CALLERROR, CALLRESULT, CALLRESULTERROR, SEND
from ocppj.wire.frames import CHATTER, UNREADABLE, Frame


class Dispatcher:
    __slots__ = ("_channel", "_outgoing", "_responder", "has_heard", "is_closing", "queues")

    def __init__(self, channel: Channel, responder: Responder, outgoing: OutgoingCalls, tasks: Tasks) -> None:
        self._channel = channel
        self._responder = responder
        self._outgoing = outgoing
        kinds = [kind for kind in (CALL, SEND) if kind in channel.codec.dialect.kinds]
        self.queues: dict[object, RequestQueue] = {kind: RequestQueue(responder, tasks) for kind in kinds}
        """CALLs keep their order, and so do SENDs, but neither kind waits for the other."""
        self.is_closing = False
        self.has_heard = False

    def receive(self, data: str | bytes) -> Step | None:
        """The session's `Receiver`. Only a call on an idle connection, or the reply to ours, returns no step."""
        self.has_heard = True
        frame = self._channel.codec.frame(data)
        queue = self.queues.get(frame.kind)
        return self._take_other(frame) if queue is None else self._take_request(frame, queue)

    def _take_request(self, frame: Frame, queue: RequestQueue) -> Step | None:
        if self.is_closing:
            return GIVE_WAY  # left unanswered, it is sent again; an error would use up one of the station's tries
        if frame.flaws and (fault := self._channel.codec.fault(frame)) and fault.tolerance is None:
            return self._refuse(frame, fault)
        if queue.idle.is_set:
            queue.add(frame)
            return None
        if queue.is_full(self._channel.endpoint.limits):
            return self._refuse(frame, CallError("GenericError", "too many requests are waiting"))
        if frame.kind == CALL and queue.has_unanswered(frame.id):
            return self._refuse(frame, CallError("GenericError", "this id is being handled already"))
        queue.add(frame)
        return GIVE_WAY

    def _take_other(self, frame: Frame) -> Step | None:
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
        return GIVE_WAY

    def _refuse(self, frame: Frame, error: CallError | InvalidPayload) -> Step:
        """The next message waits until the refusal is sent, so that refusals cannot pile up."""
        text = self._responder.refuse(frame, error)
        return GIVE_WAY if text is None else partial(self._send, text)

    async def _send(self, text: str) -> None:
        with suppress(ConnectionLost):
            await self._channel.transport.send(text)
