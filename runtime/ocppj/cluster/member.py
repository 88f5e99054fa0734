"""A CSMS's part in the cluster: serving calls for its stations, and agreeing who holds which."""

import json
import time
from contextlib import suppress
from functools import partial
from typing import Final
from uuid import uuid4

import anyio
from anyio.abc import TaskGroup
from nats.aio.client import Client
from nats.aio.msg import Msg
from nats.aio.subscription import Subscription

from ocppj.cluster import envelopes
from ocppj.cluster.broker import ERRORS, Broker
from ocppj.model.base import Model
from ocppj.model.errors import CallError, CallTimeout, NotConnected, OcppError, WrongVersion, quote
from ocppj.model.tolerance import Tolerance
from ocppj.model.version import Request
from ocppj.roles.admission import identity_fault
from ocppj.roles.membership import Node
from ocppj.session.limits import Limits
from ocppj.session.log import PeerLog
from ocppj.session.tasks import FAILURES, Work, raise_if_cancelled
from ocppj.session.transport import NORMAL
from ocppj.wire import writing

BATCH: Final = 500
"""Stations in one piece of news: under 200 kB with the longest identities."""
SETTLE_SECONDS: Final = 1
"""How long a new station's first frame may wait until other nodes can reach it."""
_QUEUE_GROUP: Final = "holder"
"""While a station moves, two nodes may claim it. NATS gives each call to one member of a group, never to both."""


class Member:
    def __init__(self, broker: Broker, prefix: str, log: PeerLog) -> None:
        self.node: Node | None = None
        """None in a process that only makes calls."""
        self._broker = broker
        self._prefix = prefix
        self._log = log
        self._name = uuid4().hex
        self._held: dict[str, float] = {}
        """When each local station connected."""
        self._changed: set[str] = set()
        self._boots: dict[str, str] = {}
        self._has_news = anyio.Event()
        self._told = anyio.Event()

    def join(self, node: Node) -> None:
        if self.node is not None:
            raise ValueError("a NatsCluster serves one Csms: make another for this one")
        self.node = node
        self._has_news.set()

    # For the CSMS

    def arrived(self, identity: str) -> Work:
        self._held[identity] = time.time()
        self._change(identity)
        return partial(self._until_told, self._told)

    async def _until_told(self, told: anyio.Event) -> None:
        if self._broker.is_connected:
            with anyio.move_on_after(SETTLE_SECONDS):
                await told.wait()

    def departed(self, identity: str) -> None:
        self._held.pop(identity, None)
        self._change(identity)

    def booted(self, identity: str, status: str) -> None:
        if self._broker.is_connected:
            self._boots[identity] = status
            self._has_news.set()

    async def call(
        self, identity: str, request: Request, timeout: float | None, message_id: str | None
    ) -> Model | None:
        if self.node is not None and identity in self.node.sessions:
            return await self.node.sessions[identity].caller(request, timeout, message_id)
        seconds = (self.node.limits if self.node else Limits()).timeout(timeout)
        absent = f"{quote(identity, 60)} is not connected to any node"
        if identity_fault(identity):
            raise NotConnected(absent)
        ask = envelopes.Ask(
            request.version.name, request.action.name, writing.message_id(message_id), seconds, time.time()
        )
        subject = envelopes.call_subject(self._prefix, identity)
        answer = await self._broker.request(subject, ask.pack(request.message.to_json()), seconds, absent)
        assert request.action.response is not None
        return envelopes.unpack_answer(answer, request.action.response)

    def _change(self, identity: str) -> None:
        if self._broker.is_connected:  # else all is told anew on the next connection
            self._changed.add(identity)
            self._has_news.set()

    # On each connection to the broker

    async def serve(self, calls: TaskGroup, client: Client) -> None:
        """Calls run in `calls`, so that one that has reached its station is not cut short with the broker."""
        subscriptions: dict[str, Subscription] = {}
        self._changed = set(self._held)
        while self.node is None:
            await self._wait_for_news()
        await client.subscribe(envelopes.news_subject(self._prefix), cb=partial(self._hear, self.node))
        while True:
            await self._tell(client, subscriptions, calls)
            await self._wait_for_news()

    async def _wait_for_news(self) -> None:
        await self._has_news.wait()
        self._has_news = anyio.Event()

    async def _tell(self, client: Client, subscriptions: dict[str, Subscription], calls: TaskGroup) -> None:
        changed, self._changed = list(self._changed), set()
        boots, self._boots = list(self._boots.items()), {}
        told, self._told = self._told, anyio.Event()
        try:
            for identity in changed:
                if identity in self._held and identity not in subscriptions:
                    subject = envelopes.call_subject(self._prefix, identity)
                    subscriptions[identity] = await client.subscribe(
                        subject, _QUEUE_GROUP, partial(self._take, calls, client, identity)
                    )
                elif identity not in self._held and identity in subscriptions:
                    calls.start_soon(_retire, subscriptions.pop(identity))
            held = [(identity, self._held[identity]) for identity in changed if identity in self._held]
            for start in range(0, max(len(held), len(boots)), BATCH):
                news = {"node": self._name, "held": held[start : start + BATCH], "boots": boots[start : start + BATCH]}
                await client.publish(
                    envelopes.news_subject(self._prefix), json.dumps(news, ensure_ascii=False).encode()
                )
            await client.flush()  # its PING overtakes the commands that nats-py has buffered,
            await client.flush()  # so only this one's PONG shows that the broker has them
        finally:
            told.set()

    async def _hear(self, node: Node, message: Msg) -> None:
        news = json.loads(message.data)
        if news["node"] == self._name:
            return
        for identity, status in news["boots"]:
            node.remember(identity, status)
        for identity, since in news["held"]:
            if identity not in self._held:
                continue
            if (since, news["node"]) > (self._held[identity], self._name):
                node.sessions[identity].stop(NORMAL, "replaced by a newer connection to another node")
            else:
                self._change(identity)  # that node has missed our claim

    async def _take(self, calls: TaskGroup, client: Client, identity: str, message: Msg) -> None:
        calls.start_soon(self._answer, client, identity, message)

    async def _answer(self, client: Client, identity: str, message: Msg) -> None:
        try:
            answer = envelopes.pack_response(await self._call(identity, *envelopes.unpack_ask(message.data)))
        except OcppError as error:
            answer = envelopes.pack_error(error)
        except FAILURES as error:
            await raise_if_cancelled(error)
            self._log.exception("a call from another node failed", identity=identity)
            answer = envelopes.pack_error(CallError("InternalError", "the call failed on the station's node"))
        if len(answer) > client.max_payload:
            cause = f"the station answered, but its reply is over NATS's max_payload of {client.max_payload} bytes"
            answer = envelopes.pack_error(envelopes.MessageTooLarge(cause))
        with suppress(*ERRORS):  # the caller's timeout covers a broker that has gone
            await client.publish(message.reply, answer)

    async def _call(self, identity: str, ask: envelopes.Ask, payload: bytes) -> Model:
        session = self.node.sessions.get(identity) if self.node else None
        if session is None:
            raise NotConnected(f"{identity!r} has just left its node")
        version = session.channel.version
        if ask.version != version.name:
            raise WrongVersion(f"{identity} speaks OCPP {version.name}, not {ask.version}")
        action = version.actions[ask.action]
        request = Request(action.request.from_json(payload, tolerance=Tolerance.ALL), version, action)
        # The caller's own deadline, which also covers the time that a middleware takes.
        with anyio.CancelScope(deadline=anyio.current_time() + ask.timeout - ask.spent):
            if ask.spent >= ask.timeout:
                raise CallTimeout(f"{ask.action} was not sent: it came too late, or the nodes' clocks differ")
            response = await session.caller(request, ask.timeout, ask.message_id)
            assert response is not None
            return response
        raise CallTimeout(f"no reply to {ask.action} within {ask.timeout:g} s")


async def _retire(subscription: Subscription) -> None:
    """Draining lets a call that is already on its way be told that the station has left."""
    with suppress(*ERRORS), anyio.move_on_after(SETTLE_SECONDS):
        await subscription.drain()  # type: ignore[no-untyped-call]  # nats-py has no annotation here
