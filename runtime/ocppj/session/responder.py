"""The incoming half of a session: from a CALL or SEND to its handler, and back to a reply."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ocppj.model.base import Model
from ocppj.model.context import Context, FollowUp, Handler
from ocppj.model.errors import CallError, ConnectionLost, InvalidPayload, quote
from ocppj.model.tolerance import Deviation
from ocppj.model.version import Action
from ocppj.session.channel import Channel
from ocppj.session.gate import BOOT, Gate
from ocppj.session.hooks import Call, through
from ocppj.session.routes import Routes
from ocppj.session.tasks import FAILURES, raise_if_cancelled
from ocppj.wire import writing
from ocppj.wire.dialects import CALL, CALLRESULT, SEND
from ocppj.wire.frames import Frame, scan_frame

_NO_DEVIATIONS: tuple[Deviation, ...] = ()


@dataclass(slots=True)
class Reply:
    """What a request has come to, and what follows once the peer has been told."""

    text: str | None
    """None for a SEND."""
    follow_ups: Sequence[FollowUp] = ()
    registration: Model | None = None
    """The response, if it answers a BootNotification."""
    failure: str | None = None
    """The error code, or why there is no reply."""


class Responder:
    __slots__ = ("_channel", "_gate", "_handlers", "_peer", "_start")

    def __init__(
        self, channel: Channel, routes: Routes, peer: object, gate: Gate | None, start: Callable[[FollowUp], None]
    ) -> None:
        self._channel = channel
        self._handlers = routes.handlers
        self._peer = peer
        self._gate = gate
        self._start = start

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
            self._start(follow_up)

    def refuse(self, frame: Frame, error: CallError | InvalidPayload) -> str | None:
        """For a frame that does not get as far as the queue."""
        return self._refusal(frame, error).text

    def _refusal(self, frame: Frame, error: CallError | InvalidPayload) -> Reply:
        if isinstance(error, InvalidPayload):
            error = writing.refusal(error, self._channel.codec.dialect)
        self._channel.log.warning("refused %s: %s", quote(frame.action) if frame.action else "a frame", error)
        return self._error(frame, error)

    def _error(self, frame: Frame, error: CallError) -> Reply:
        codec = self._channel.codec
        is_answered = not (frame.kind == SEND and SEND in codec.dialect.kinds)
        text = writing.error_frame(codec.echo(frame), error, codec.dialect) if is_answered else None
        return Reply(text, failure=codec.dialect.spell(str(error.code)))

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
        return Reply(writing.result_frame(frame.echo, payload), follow_ups, response if action.name == BOOT else None)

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
