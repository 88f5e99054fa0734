"""A call through the broker: asking, and answering on the node that has the station."""

import time
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace

import anyio
from nats.aio.msg import Msg

from ocppj.cluster import envelopes
from ocppj.cluster.broker import Broker, Link
from ocppj.cluster.deadlines import Deadlines, Stamp
from ocppj.model.base import Model
from ocppj.model.errors import CallError, CallTimeout, NotConnected, OcppError, WrongVersion, quote
from ocppj.model.tolerance import Tolerance
from ocppj.model.version import Request
from ocppj.roles.admission import identity_fault
from ocppj.session.hooks import Monitor, measured, outgoing
from ocppj.session.outgoing import safe_to_show
from ocppj.session.record import PeerLog
from ocppj.session.session import Session
from ocppj.session.tasks import FAILURES, raise_if_cancelled
from ocppj.wire.frames import new_message_id


class Calls:
    def __init__(
        self,
        broker: Broker,
        prefix: str,
        name: str,
        log: PeerLog,
        session_of: Callable[[str], Session | None],
        monitor: Monitor | None,
    ) -> None:
        self.monitor = monitor
        self._broker = broker
        self._prefix = prefix
        self._name = name
        self._log = log
        self._session_of = session_of
        self._deadlines = Deadlines(name)

    async def ask(self, identity: str, request: Request, seconds: float, message_id: str | None) -> Model:
        chosen_id = new_message_id(message_id)
        if self.monitor is None:
            return await self._ask(identity, request, seconds, chosen_id, {})
        with measured(self.monitor, replace(outgoing(identity, request, chosen_id), route="cluster")):
            return await self._ask(identity, request, seconds, chosen_id, self.monitor.trace_headers())

    async def _ask(
        self, identity: str, request: Request, seconds: float, chosen_id: str, trace: dict[str, str]
    ) -> Model:
        absent = f"{quote(identity, 60)} is not connected to any node"
        if identity_fault(identity):
            raise NotConnected(absent)
        action = request.action
        assert action.response is not None
        stamp = Stamp(self._name, time.monotonic() + seconds)
        data = envelopes.Ask(request.version.name, action.name, chosen_id, seconds, time.time()).pack(
            request.message.to_json()
        )
        subject = envelopes.call_subject(self._prefix, identity)
        with anyio.move_on_after(seconds):
            while True:
                answer = await self._broker.request(subject, data, trace | {envelopes.STAMP: str(stamp)}, absent)
                if (heard := envelopes.unpack_time(answer)) is None:
                    return _response(answer, request.message, action.response)
                stamp = stamp.after_hearing(*heard)
        raise CallTimeout(f"no reply within {seconds:g} s")

    async def answer(self, link: Link, identity: str, message: Msg) -> None:
        try:
            with self.monitor.within(message.headers or {}) if self.monitor else nullcontext():
                answer = await self._answer(identity, message)
        except OcppError as error:
            answer = envelopes.pack_error(error)
        except FAILURES as error:
            await raise_if_cancelled(error)
            self._log.exception("a call from another node failed", identity=identity)
            answer = envelopes.pack_error(CallError("InternalError", "the call failed on the station's node"))
        if len(answer) > (most := link.client.max_payload):
            cause = f"the station answered, but its reply is over NATS's max_payload of {most} bytes"
            answer = envelopes.pack_error(envelopes.MessageTooLarge(cause))
        await link.replies.answer(message, answer)

    async def _answer(self, identity: str, message: Msg) -> bytes:
        ask, payload = envelopes.unpack_ask(message.data)
        stamp = (message.headers or {}).get(envelopes.STAMP)
        seconds = ask.timeout - ask.spent if stamp is None else self._deadlines.seconds_left(Stamp.read(stamp))
        if seconds <= 0:
            if stamp is None:
                raise CallTimeout(f"{ask.action} was not sent: it came too late, or the nodes' clocks differ")
            return envelopes.pack_time(self._name)
        with anyio.move_on_after(seconds):  # the caller's own deadline, which also covers what a middleware takes
            return envelopes.pack_response(await self._call(identity, ask, payload))
        raise CallTimeout(f"no reply to {ask.action} within {ask.timeout:g} s")

    async def _call(self, identity: str, ask: envelopes.Ask, payload: bytes) -> Model:
        session = self._session_of(identity)
        if session is None:
            raise NotConnected(f"{identity!r} has just left its node")
        version = session.channel.version
        if ask.version != version.name:
            raise WrongVersion(f"{identity} speaks OCPP {version.name}, not {ask.version}")
        action = version.actions[ask.action]
        request = Request(action.request.from_json(payload, tolerance=Tolerance.ALL), version, action)
        response = await session.caller.call(request, ask.timeout, ask.message_id)
        assert response is not None
        return response


def _response(answer: bytes, request: Model, model: type[Model]) -> Model:
    try:
        return envelopes.unpack_answer(answer, model)
    except CallError as error:
        refusal = safe_to_show(error, request)
    raise refusal  # outside the handler, so that the error with the secret does not become its context
