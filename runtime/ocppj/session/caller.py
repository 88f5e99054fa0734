"""The outgoing half of a session: from a request to its response."""

import json
from contextlib import suppress

import anyio

from ocppj.model.base import Model
from ocppj.model.errors import CallError, CallTimeout, ConnectionLost, InvalidPayload, NotConnected, WrongVersion
from ocppj.model.version import Request
from ocppj.session.channel import Channel
from ocppj.session.gate import ACCEPTED, Gate
from ocppj.session.hooks import Call, through
from ocppj.session.monitor import measured, outgoing
from ocppj.session.outgoing import OutgoingCalls
from ocppj.session.refusals import safe_to_show
from ocppj.session.tasks import Flag
from ocppj.session.transport import Ending
from ocppj.wire import writing
from ocppj.wire.dialects import CALL, CALLRESULT, CALLRESULTERROR, SEND
from ocppj.wire.frames import SIGNED, Frame


class Caller:
    __slots__ = ("_channel", "_gate", "ended", "outgoing", "over")

    def __init__(self, channel: Channel, gate: Gate | None = None) -> None:
        self._channel = channel
        self._gate = gate
        self.outgoing = OutgoingCalls(channel.transport, channel.endpoint.limits.outgoing_calls)
        self.ended: Ending | None = None
        """How the connection ended, once it has."""
        self.over = Flag()
        self._count(+1)

    def _count(self, change: int) -> None:
        """Every connection has one caller, whatever its role."""
        endpoint = self._channel.endpoint
        if endpoint.monitor is not None:
            endpoint.monitor.connections(endpoint.role, self._channel.version, change)

    def end(self, ending: Ending) -> None:
        self._count(-1)
        self.ended = ending
        self.over.set()
        self._channel.is_lost = True
        self.outgoing.end(ending.reason)

    async def __call__(
        self, request: Request, timeout: float | None, message_id: str | None, /, *, spent: float = 0
    ) -> Model | None:
        """`spent` is how much of the timeout went on waiting for this connection."""
        channel = self._channel
        seconds, chosen_id = channel.endpoint.limits.timeout(timeout), writing.message_id(message_id)
        if channel.endpoint.monitor is None:
            return await self._call(request, seconds, chosen_id, spent)
        with measured(channel.endpoint.monitor, outgoing(channel.identity, request, chosen_id)):
            return await self._call(request, seconds, chosen_id, spent)

    async def _call(self, request: Request, seconds: float, chosen_id: str, spent: float) -> Model | None:
        channel, action = self._channel, request.action
        if request.version.name != channel.version.name:
            raise WrongVersion(f"{channel.identity} speaks OCPP {channel.version.name}, not {request.version.name}")

        async def exchange(message: Model) -> Model | None:
            if self.ended is not None:
                raise NotConnected(self.ended.reason)
            deadline = self.outgoing.now() + seconds - spent
            try:
                if action.response is None:
                    await self._send(self._frame(SEND, chosen_id, action.name, message), deadline)
                    return None
                text = self._frame(CALL, chosen_id, action.name, message)
                asked = self._gate.ask(action.name, message) if self._gate else None
                reply = await self.outgoing.call(chosen_id, text, action.name, seconds, deadline)
            except ConnectionLost:
                channel.is_lost = True
                raise
            if reply.error is not None:
                raise safe_to_show(reply.error, message)
            response = await self._response(reply, action.name, action.response)
            if self._gate and asked and vars(response)["status"] != ACCEPTED:
                self._gate.withdraw(asked)
            return response

        if not channel.endpoint.middleware:
            return await exchange(request.message)
        call = Call(channel.identity, "outgoing", request.version, action.name, chosen_id, request.message)
        response = await through(channel.endpoint.middleware, call, exchange)
        if not isinstance(response, action.response or type(None)):
            raise TypeError(f"middleware returned a {type(response).__name__} for {action.name}")
        return response

    def _frame(self, kind: int, message_id: str, action: str, message: Model) -> str:
        payload = message.to_json()
        jws = self._channel.signer._sign(kind, action, payload) if self._channel.signer else None
        return writing.request_frame(kind, message_id, action + SIGNED if jws else action, jws or payload)

    async def _send(self, text: str, deadline: float) -> None:
        with anyio.CancelScope(deadline=deadline):
            await anyio.lowlevel.checkpoint()  # a send need not wait, and a loop of them must starve nobody
            await self._channel.transport.send(text)
            return
        raise CallTimeout("the peer is not reading; the message may still arrive")

    async def _response(self, reply: Frame, action: str, model: type[Model]) -> Model:
        channel, dialect = self._channel, self._channel.codec.dialect
        if channel.signer is None and (response := channel.codec.read_valid(reply, model)) is not None:
            return response
        try:
            response, _ = await channel.read(reply, CALLRESULT, action, model)
        except (InvalidPayload, CallError) as fault:
            if isinstance(fault, CallError):
                fault.from_peer = True
            if CALLRESULTERROR in dialect.kinds:
                error = fault if isinstance(fault, CallError) else writing.refusal(fault, dialect)
                with suppress(ConnectionLost):
                    await channel.transport.send(
                        writing.error_frame(json.dumps(reply.id), error, dialect, CALLRESULTERROR)
                    )
            raise
        return response
