"""The incoming half of a session: from a CALL or SEND to its handler, and back to a reply."""

import asyncio
from contextlib import suppress

from ocppj.model.base import Model
from ocppj.model.context import Context, FollowUp
from ocppj.model.errors import CallError, InvalidPayload, quote
from ocppj.model.tolerance import Deviation
from ocppj.model.version import Action
from ocppj.session.channel import Channel
from ocppj.session.gate import BOOT, Gate
from ocppj.session.hooks import Call, through
from ocppj.session.routes import Handler, Routes
from ocppj.wire import writing
from ocppj.wire.dialects import CALL, CALLRESULT, SEND
from ocppj.wire.frames import Frame, scan_frame

_NO_DEVIATIONS: tuple[Deviation, ...] = ()


class Responder:
    __slots__ = ("_channel", "_gate", "_handlers", "_peer")

    def __init__(self, channel: Channel, routes: Routes, peer: object, gate: Gate | None) -> None:
        self._channel = channel
        self._handlers = routes.handlers
        self._peer = peer
        self._gate = gate

    async def respond(self, frame: Frame, follow_ups: list[FollowUp | None]) -> str | None:
        """The reply, or None for a SEND. `follow_ups` gets what is to run once the reply is sent."""
        try:
            return await self._handle(frame, follow_ups)
        except (Exception, asyncio.CancelledError) as error:
            if is_cancellation(error):
                raise
            follow_ups[:] = [None]
            if isinstance(error, CallError) and not error.from_peer:
                return self.refuse(frame, error)
            self._channel.log.exception("the handler for %s failed", quote(frame.action))
            return self._error_frame(frame, CallError("InternalError", "the request could not be processed"))

    def refuse(self, frame: Frame, error: CallError | InvalidPayload) -> str | None:
        if isinstance(error, InvalidPayload):
            error = writing.refusal(error, self._channel.codec.dialect)
        self._channel.log.warning("refused %s: %s", quote(frame.action) if frame.action else "a frame", error)
        return self._error_frame(frame, error)

    def _error_frame(self, frame: Frame, error: CallError) -> str | None:
        codec = self._channel.codec
        if frame.kind == SEND and SEND in codec.dialect.kinds:
            return None
        return writing.error_frame(codec.echo(frame), error, codec.dialect)

    async def _handle(self, frame: Frame, follow_ups: list[FollowUp | None]) -> str | None:
        channel, gate, kind = self._channel, self._gate, CALL if frame.kind == CALL else SEND
        if gate is not None and not gate.admits(frame.action):
            raise CallError("SecurityError", "this station has not been accepted: send BootNotification")
        route = self._handlers.get(frame.action)
        if route is None or (route[0].response is None) != (kind == SEND):
            return self.refuse(frame, self._unrouted(frame))
        action, handler = route
        request = channel.codec.read_valid(frame, action.request) if channel.signer is None else None
        signature, deviations = None, _NO_DEVIATIONS
        if request is None:
            try:
                request, signature = await channel.read(frame, kind, action.name, action.request)
            except InvalidPayload as invalid:
                return self.refuse(frame, invalid)
            deviations = request.deviations

        context = Context(channel.identity, frame.id or "", self._peer, deviations, signature, follow_ups)
        if channel.endpoint.middleware:
            response = await self._through_middleware(action, handler, request, context)
        else:
            response = await handler(request, context)
        follow_ups.append(None)
        if action.response is None:
            return None
        if response is None or not (type(response) is action.response or isinstance(response, action.response)):
            raise TypeError(f"expected a {action.response.__name__}, got a {type(response).__name__}")

        payload = response.to_json()
        if channel.signer is not None:
            payload = (
                channel.signer._sign(CALLRESULT, action.name, payload, in_reply_to_signed=bool(signature)) or payload
            )
        if gate is not None and action.name == BOOT:
            gate.booted(channel.identity, response)
        return writing.result_frame(frame.echo, payload)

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
        if frame.action in codec.version.actions:
            return CallError("NotSupported", f"{frame.action} is not supported here")
        return CallError("NotImplemented", f"OCPP {codec.version.name} has no action {quote(frame.action)}")


def is_cancellation(error: BaseException) -> bool:
    """Whether this task is being cancelled. asyncio also raises CancelledError for awaiting a cancelled future."""
    if isinstance(error, asyncio.CancelledError):
        with suppress(RuntimeError):  # no asyncio loop is running
            task = asyncio.current_task()
            return task is not None and task.cancelling() > 0
    return False
