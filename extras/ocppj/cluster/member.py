"""A CSMS's part in the cluster: a subscription for each of its stations, and the news of who holds which."""

import json
import math
import time
from collections import OrderedDict
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import repeat
from typing import Final, NamedTuple, TypeVar
from uuid import uuid4

import anyio
from anyio.abc import TaskGroup
from nats.aio.msg import Msg
from nats.aio.subscription import Subscription

from ocppj.cluster import envelopes
from ocppj.cluster.broker import ERRORS, PONG_SECONDS, Broker, BrokerConnection, flush, unsubscribe
from ocppj.cluster.calls import RemoteCalls
from ocppj.model.base import Model
from ocppj.model.version import Request
from ocppj.roles.csms import LocalNode
from ocppj.session.hooks import Monitor
from ocppj.session.limits import Limits
from ocppj.session.record import PeerLog
from ocppj.session.session import Session
from ocppj.session.tasks import Work
from ocppj.session.transport import NORMAL_CLOSURE

T = TypeVar("T")

BATCH: Final = 500
"""Stations in one piece of news: under 300 kB with the longest identities."""
SETTLE_SECONDS: Final = 1
"""How long a new station's first frame may wait until other nodes can reach it."""
_QUEUE_GROUP: Final = "holder"
"""While a station moves, two nodes may claim it. NATS gives each call to one member of a group, never to both."""
CLOCK_SECONDS: Final = 20
"""A node with no news still tells its time this often."""
COMPARED_SECONDS: Final = 30
"""Clocks drift and machines are suspended, so a comparison of two clocks holds for only one to two such periods."""
NODES: Final = 10_000
CAREFUL_ROUNDS: Final = 6
"""Connections that came within a round trip of each other cannot be told apart for certain. Then the likelier wins."""
LAST_ROUND: Final = 10
"""If each node finds its own the likelier, their names decide."""


@dataclass(frozen=True, slots=True)
class Claim:
    """Another node's word that it has a connection of a station, made `age` seconds before."""

    node: str
    age: float
    echo: float | None
    """The time, by our own clock, of the claim of ours that this one answers."""
    round: int


def must_yield(node: str, connected_at: float, now: float, claim: Claim) -> bool:
    """Whether another node has the station's newer connection, whatever the two clocks say.

    A claim gives the connection's age. News can be held up, so an age alone only shows that a connection is not newer
    than it seems. A node that also has the station therefore answers with its own claim, and echoes the time on the
    other's. An echo shows how long ago, at most, the claim that carries it was made. A node lets go once the other's is
    certainly the newer.
    """
    earliest = (-math.inf if claim.echo is None else claim.echo) - claim.age
    latest = now - claim.age
    if claim.round < CAREFUL_ROUNDS:
        return connected_at < earliest
    if claim.round < LAST_ROUND:
        return connected_at < (earliest + latest) / 2
    return connected_at < earliest or node < claim.node


@dataclass(slots=True)
class _NodeClock:
    """How far a node's monotonic clock is behind ours, plus the time that its quickest recent news took."""

    period_began: float = -math.inf
    in_this_period: float = math.inf
    in_last_period: float = math.inf

    @property
    def behind(self) -> float:
        return min(self.in_this_period, self.in_last_period)


class BootOrder:
    """When the newest known answer to each station's BootNotification was given, whatever the nodes' clocks say.

    News can be held up, so the answer that is heard last need not be the newest. All news bears its sender's time. The
    quickest shows how the two clocks differ, and that places each answer on our clock, late by one quick delivery.
    """

    def __init__(self, size: int) -> None:
        self._size = size
        self._own_clock = _NodeClock(in_this_period=0)
        self._clocks: OrderedDict[str, _NodeClock] = OrderedDict()
        self._newest: OrderedDict[str, tuple[_NodeClock, float]] = OrderedDict()

    def knows(self, node: str) -> bool:
        """Whether a comparison with this node's clock still holds."""
        return node in self._clocks and time.monotonic() - self._clocks[node].period_began < 2 * COMPARED_SECONDS

    def compare_clocks(self, node: str, sent_at: float) -> None:
        """News has just come, which the node sent at this time by its own clock."""
        now, clock = time.monotonic(), self._clocks.get(node) or _NodeClock()
        if now - clock.period_began >= COMPARED_SECONDS:
            clock.in_last_period = clock.in_this_period if self.knows(node) else math.inf
            clock.period_began, clock.in_this_period = now, math.inf
        clock.in_this_period = min(clock.in_this_period, now - sent_at)
        _keep(self._clocks, node, clock, NODES)

    def note_own(self, identity: str) -> None:
        """This node has just given an answer, so no newer one is known."""
        _keep(self._newest, identity, (self._own_clock, time.monotonic()), self._size)

    def take(self, identity: str, node: str, given_at: float) -> bool:
        """Note an answer that another node gave at this time by its own clock. False if a newer one is known."""
        clock, (rival, rival_at) = self._clocks[node], self._newest.get(identity, (self._own_clock, -math.inf))
        if given_at + clock.behind < rival_at + rival.behind:
            return False
        _keep(self._newest, identity, (clock, given_at), self._size)
        return True


def _keep(recent: OrderedDict[str, T], key: str, value: T, size: int) -> None:
    recent[key] = value
    recent.move_to_end(key)
    if len(recent) > size:
        recent.popitem(last=False)


class _HeldStation(NamedTuple):
    """A station that is connected to this node."""

    connected_at: float
    since: float
    """The same by the wall clock, for nodes of the first release."""
    echoes: dict[str, tuple[float, int]]
    """For each node whose claim is still to be answered: the time on it, and the round."""


class Member:
    """A process's membership of the cluster: it routes calls, and tells and hears the news."""

    def __init__(self, broker: Broker, prefix: str, log: PeerLog, monitor: Monitor | None) -> None:
        self.node: LocalNode | None = None
        """None in a process that only makes calls."""
        self._broker = broker
        self._prefix = prefix
        self._name = uuid4().hex
        self._calls = RemoteCalls(broker, prefix, self._name, log, self._session_of, monitor)
        self._held: dict[str, _HeldStation] = {}
        self._changed: set[str] = set()
        self._boots = BootOrder(0)
        self._untold_boots: dict[str, tuple[str, float]] = {}
        """This node's answers, each with the time at which it was given."""
        self._must_tell_time = False
        self._has_news = anyio.Event()
        self._published = anyio.Event()

    def join(self, node: LocalNode) -> None:
        if self.node is not None:
            raise ValueError("a NatsCluster serves one Csms: make another for this one")
        self.node = node
        self._boots = BootOrder(node.limits.remembered_stations)
        self._calls.monitor = self._calls.monitor or node.monitor
        self._has_news.set()

    # For the CSMS

    def registered(self, identity: str) -> None:
        self._boots.note_own(identity)

    def arrived(self, identity: str) -> Work:
        self._held[identity] = _HeldStation(time.monotonic(), time.time(), {})
        self._change(identity)
        return partial(self._until_published, self._published)

    async def _until_published(self, published: anyio.Event) -> None:
        if self._broker.is_connected:
            with anyio.move_on_after(SETTLE_SECONDS):
                await published.wait()

    def departed(self, identity: str) -> None:
        self._held.pop(identity, None)
        self._change(identity)

    def booted(self, identity: str, status: str) -> None:
        self._boots.note_own(identity)
        if self._broker.is_connected:
            self._untold_boots[identity] = (status, time.monotonic())
            self._has_news.set()

    async def call(
        self, identity: str, request: Request, timeout: float | None, message_id: str | None
    ) -> Model | None:
        if session := self._session_of(identity):
            return await session.caller.call(request, timeout, message_id)
        seconds = (self.node.limits if self.node else Limits()).timeout(timeout)
        return await self._calls.ask(identity, request, seconds, message_id)

    def _session_of(self, identity: str) -> Session | None:
        return self.node.sessions.get(identity) if self.node else None

    def _change(self, identity: str) -> None:
        if self._broker.is_connected:  # else all is told anew on the next connection
            self._changed.add(identity)
            self._has_news.set()

    # On each connection to the broker

    async def serve(self, calls: TaskGroup, connection: BrokerConnection) -> None:
        """Calls run in `calls`, so that one that has reached its station is not cut short with the broker."""
        subscriptions: dict[str, Subscription] = {}
        self._changed = set(self._held)
        while self.node is None:
            await self._wait_for_news()
        await connection.client.subscribe(envelopes.news_subject(self._prefix), cb=partial(self._on_news, self.node))
        self._must_tell_time = True
        while True:
            await self._publish_news(connection, subscriptions, calls)
            with anyio.move_on_after(CLOCK_SECONDS) as silence:
                await self._wait_for_news()
            self._must_tell_time |= silence.cancelled_caught

    async def _wait_for_news(self) -> None:
        await self._has_news.wait()
        self._has_news = anyio.Event()

    async def _publish_news(
        self, connection: BrokerConnection, subscriptions: dict[str, Subscription], calls: TaskGroup
    ) -> None:
        changed, self._changed = list(self._changed), set()
        boots, self._untold_boots = list(self._untold_boots.items()), {}
        published, self._published = self._published, anyio.Event()
        try:
            for identity in changed:
                if identity in self._held and identity not in subscriptions:
                    subject = envelopes.call_subject(self._prefix, identity)
                    subscriptions[identity] = await connection.client.subscribe(
                        subject, _QUEUE_GROUP, partial(self._on_message, calls, connection, identity)
                    )
                elif identity not in self._held and identity in subscriptions:
                    calls.start_soon(_unsubscribe, connection, subscriptions.pop(identity))
            for start in range(0, max(len(changed), len(boots), 1), BATCH):
                if news := self._news(changed[start : start + BATCH], boots[start : start + BATCH]):
                    await connection.client.publish(envelopes.news_subject(self._prefix), news)
            await flush(connection.client)
        finally:
            published.set()

    def _news(self, changed: list[str], boots: list[tuple[str, tuple[str, float]]]) -> bytes | None:
        now, held = time.monotonic(), {identity: self._held[identity] for identity in changed if identity in self._held}
        news = {
            "node": self._name,
            "held": [(identity, holding.since) for identity, holding in held.items()],
            "boots": [(identity, status) for identity, (status, _) in boots],
            "time": now,
            "ages": [(now - holding.connected_at, holding.echoes) for holding in held.values()],
            "boot_times": [given_at for _, (_, given_at) in boots],
        }
        packed = json.dumps(news, ensure_ascii=False).encode() if held or boots or self._must_tell_time else None
        self._must_tell_time = False
        for holding in held.values():
            holding.echoes.clear()
        return packed

    async def _on_news(self, node: LocalNode, message: Msg) -> None:
        news = json.loads(message.data)
        if news["node"] == self._name:
            return
        sender, sent_at = news["node"], news.get("time", time.monotonic())  # the first release tells no time
        if not self._boots.knows(sender):  # then it may not know our clock either
            self._must_tell_time = True
            self._has_news.set()
        self._boots.compare_clocks(sender, sent_at)
        for (identity, status), given_at in zip(news["boots"], news.get("boot_times", repeat(sent_at)), strict=False):
            if self._boots.take(identity, sender, given_at):
                node.remember(identity, status)
        for index, (identity, since) in enumerate(news["held"]):
            if (holding := self._held.get(identity)) is None:
                continue
            if "ages" in news:
                age, echoes = news["ages"][index]
                claim = Claim(sender, age, *echoes.get(self._name, (None, 0)))
                has_lost = must_yield(self._name, holding.connected_at, time.monotonic(), claim)
                holding.echoes[claim.node] = (sent_at, claim.round + 1)
            else:  # a node of the first release, which goes by the wall clock
                has_lost = (since, sender) > (holding.since, self._name)
            if has_lost:
                node.sessions[identity].stop(NORMAL_CLOSURE, "replaced by a newer connection to another node")
            else:
                self._change(identity)

    async def _on_message(self, calls: TaskGroup, connection: BrokerConnection, identity: str, message: Msg) -> None:
        calls.start_soon(self._calls.answer, connection, identity, message)


async def _unsubscribe(connection: BrokerConnection, subscription: Subscription) -> None:
    """A call that is already on its way is told that the station has left."""
    with suppress(*ERRORS), anyio.move_on_after(2 * PONG_SECONDS):  # by then the whole connection is given up
        await unsubscribe(connection.client, subscription)
