"""A call through the broker: asking, keeping to the caller's deadline, and answering on the station's node."""

import time
from collections import OrderedDict
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Final

import anyio
from nats.aio.msg import Msg

from ocppj.cluster import envelopes
from ocppj.cluster.broker import Broker, BrokerConnection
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

KEPT_SECONDS: Final = 60
"""Clocks drift by a few milliseconds in this time."""
PROMPT_SECONDS: Final = 0.25
"""A slower exchange serves only its own call, since it would cut later ones short by as much."""
CALLERS: Final = 10_000


@dataclass(frozen=True, slots=True)
class DeadlineStamp:
    """A NATS header with a call's deadline, by its caller's monotonic clock."""

    caller: str
    deadline: float
    ahead: float | None = None
    """How far the caller's clock is ahead of the node's, at most."""
    node: str = "-"
    said_at: float = 0
    """When that node told the caller its time."""

    def __str__(self) -> str:
        known = "" if self.ahead is None else f" {self.ahead!r} {self.node} {self.said_at!r}"
        return f"{self.caller} {self.deadline!r}{known}"

    @classmethod
    def read(cls, text: str) -> "DeadlineStamp":
        caller, deadline, *known = text.split()
        if not known:
            return cls(caller, float(deadline))
        return cls(caller, float(deadline), float(known[0]), known[1], float(known[2]))

    def after_hearing(self, node: str, said_at: float) -> "DeadlineStamp":
        return DeadlineStamp(self.caller, self.deadline, time.monotonic() - said_at, node, said_at)


class Deadlines:
    """Callers' deadlines on this node's clock, whatever the two clocks say.

    A request carries its deadline by the caller's monotonic clock. To read that, the node answers with its own time,
    and the caller asks again with that and the time at which it heard it. It cannot have heard it before it was said,
    so the two give a difference between the clocks that errs only towards an earlier deadline.
    """

    def __init__(self, node: str) -> None:
        self._node = node
        self._known: OrderedDict[str, DeadlineStamp] = OrderedDict()

    def seconds_left(self, stamp: DeadlineStamp) -> float:
        """At least. With none, the caller is to be told the time, and asks again if it is still waiting."""
        now, known = time.monotonic(), self._known.get(stamp.caller)
        if stamp.node == self._node:
            known = stamp
            if now - stamp.said_at < PROMPT_SECONDS:
                self._known[stamp.caller] = stamp
                self._known.move_to_end(stamp.caller)
                if len(self._known) > CALLERS:
                    self._known.popitem(last=False)
        if known is None or known.ahead is None or now - known.said_at > KEPT_SECONDS:
            return 0
        return stamp.deadline - known.ahead - now


class RemoteCalls:
    """Both ends of calls between nodes: `ask` on the caller's, and `answer` on the station's."""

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
        stamp = DeadlineStamp(self._name, time.monotonic() + seconds)
        data = envelopes.CallHeader(request.version.name, action.name, chosen_id, seconds, time.time()).pack(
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

    async def answer(self, connection: BrokerConnection, identity: str, message: Msg) -> None:
        try:
            with self.monitor.within(message.headers or {}) if self.monitor else nullcontext():
                answer = await self._answer(identity, message)
        except OcppError as error:
            answer = envelopes.pack_error(error)
        except FAILURES as error:
            await raise_if_cancelled(error)
            self._log.exception("a call from another node failed", identity=identity)
            answer = envelopes.pack_error(CallError("InternalError", "the call failed on the station's node"))
        if len(answer) > (most := connection.client.max_payload):
            cause = f"the station answered, but its reply is over NATS's max_payload of {most} bytes"
            answer = envelopes.pack_error(envelopes.MessageTooLarge(cause))
        await connection.inbox.answer(message, answer)

    async def _answer(self, identity: str, message: Msg) -> bytes:
        header, payload = envelopes.unpack_call(message.data)
        stamp = (message.headers or {}).get(envelopes.STAMP)
        seconds = (
            header.timeout - header.spent if stamp is None else self._deadlines.seconds_left(DeadlineStamp.read(stamp))
        )
        if seconds <= 0:
            if stamp is None:
                raise CallTimeout(f"{header.action} was not sent: it came too late, or the nodes' clocks differ")
            return envelopes.pack_time(self._name)
        with anyio.move_on_after(seconds):  # the caller's own deadline, which also covers what a middleware takes
            return envelopes.pack_response(await self._call(identity, header, payload))
        raise CallTimeout(f"no reply to {header.action} within {header.timeout:g} s")

    async def _call(self, identity: str, header: envelopes.CallHeader, payload: bytes) -> Model:
        session = self._session_of(identity)
        if session is None:
            raise NotConnected(f"{identity!r} has just left its node")
        version = session.channel.version
        if header.version != version.name:
            raise WrongVersion(f"{identity} speaks OCPP {version.name}, not {header.version}")
        action = version.actions[header.action]
        request = Request(action.request.from_json(payload, tolerance=Tolerance.ALL), version, action)
        response = await session.caller.call(request, header.timeout, header.message_id)
        assert response is not None
        return response


def _response(answer: bytes, request: Model, model: type[Model]) -> Model:
    try:
        return envelopes.unpack_answer(answer, model)
    except CallError as error:
        refusal = safe_to_show(error, request)
    raise refusal  # outside the handler, so that the error with the secret does not become its context
