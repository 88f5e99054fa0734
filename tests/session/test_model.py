"""Any sequence of connects, calls, drops, resends and waits, against what the manual promises."""

import json
import random
from collections import defaultdict
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass, field
from itertools import count

import anyio
import pytest
import trio.testing
from hypothesis import given, settings
from hypothesis import strategies as st

from ocppj import ConnectionLost, Limits, v16
from ocppj.testing import connect_raw
from tests.support.parties import NOW, call, echo, handler, open_csms

GRACE = 1000
MOVES = ["connect", "call", "slow call", "accept", "reject", "slow accept", "slow reject", "drop", "resend", "release"]


@dataclass
class Sent:
    id: str
    number: str
    """Unlike the id, it is new on a resend."""
    move: str
    socket: object
    reply: list | None = None


@dataclass
class Charger:
    sockets: list = field(default_factory=list)
    is_online: bool = False
    sent: list[Sent] = field(default_factory=list)
    events: list[str] = field(default_factory=list)
    release: anyio.Event = field(default_factory=anyio.Event)


class World:
    def __init__(self):
        self.chargers, self.numbers, self.is_over = defaultdict(Charger), count(), False
        handlers = echo(before=self.on_call), handler(v16.BootNotificationHandler, self.on_boot)
        hooks = {"on_connect": self.on_connect, "on_disconnect": self.on_disconnect}
        self.csms = open_csms(*handlers, **hooks, limits=Limits(grace=GRACE))

    async def handle(self, identity, text):
        charger, (number, _, move) = self.chargers[identity], text.partition(" ")
        charger.events.append(f"begin {number}")
        try:
            await (charger.release.wait() if "slow" in move and not self.is_over else anyio.lowlevel.checkpoint())
        finally:
            charger.events.append(f"end {number}")

    async def on_call(self, request, context):
        await self.handle(context.identity, request.data)

    async def on_boot(self, request, context):
        await self.handle(context.identity, request.charge_point_model)
        status = "Accepted" if "accept" in request.charge_point_model else "Rejected"
        return v16.BootNotificationResponse(status=status, current_time=NOW, interval=9)

    async def on_connect(self, connection):
        self.chargers[connection.identity].events.append("connect")
        await anyio.sleep_forever()

    async def on_disconnect(self, connection, reason):
        with anyio.CancelScope(shield=True):
            await anyio.lowlevel.checkpoint()
        self.chargers[connection.identity].events.append("disconnect")

    async def listen(self, charger, socket):
        with suppress(ConnectionLost):
            while reply := json.loads(await socket.receive()):
                (sent,) = [each for each in charger.sent if (each.socket, each.id) == (socket, reply[1])]
                assert sent.reply is None
                sent.reply = reply

    async def send(self, charger, move, message_id=None):
        number = str(next(self.numbers))
        sent = Sent(message_id or number, number, move, charger.sockets[-1])
        charger.sent.append(sent)
        text = f"{number} {move}"
        if "call" in move:
            frame = call(sent.id, "DataTransfer", {"vendorId": "v", "data": text})
        else:
            frame = call(sent.id, "BootNotification", {"chargePointVendor": "V", "chargePointModel": text})
        await sent.socket.send(frame)

    async def play(self, identity, move, stack, tasks):
        charger = self.chargers[identity]
        if move == "connect" or (not charger.is_online and move not in ("release", "wait")):
            charger.sockets.append(await stack.enter_async_context(connect_raw(self.csms, identity, v16.VERSION)))
            charger.is_online = True
            tasks.start_soon(self.listen, charger, charger.sockets[-1])
        if move == "drop":
            charger.is_online = False
            await charger.sockets[-1].close()
        elif move == "release":
            charger.release.set()
            charger.release = anyio.Event()
        elif move == "wait":
            await anyio.sleep(GRACE + 1)
        elif move == "resend":
            last = charger.sent[-1] if charger.sent else None
            if last and last.reply is None and last.socket is not charger.sockets[-1]:
                await self.send(charger, last.move, last.id)
        elif move != "connect":
            await self.send(charger, move)


async def settle():
    for _ in range(3):
        await anyio.lowlevel.checkpoint()


async def run(moves):
    world = World()
    async with anyio.create_task_group() as tasks:
        before = len(anyio.get_running_tasks())
        async with AsyncExitStack() as stack:
            for identity, move in moves:
                await world.play(identity, move, stack, tasks)
                await settle()
            world.is_over = True
            for charger in world.chargers.values():
                charger.release.set()
            await world.csms.shutdown()
            at_shutdown = {identity: list(charger.events) for identity, charger in world.chargers.items()}
            await settle()
    assert (len(anyio.get_running_tasks()), dict(world.csms.connections)) == (before, {})
    for identity, charger in world.chargers.items():
        assert charger.events == at_shutdown[identity]
        check(charger, may_drop=any(move == "wait" for _, move in moves))


def check(charger, may_drop):
    """Work out the one history that is allowed. Only a call that outlasts the grace time may be missing from it."""
    expected, is_barred = [], False
    for socket in charger.sockets:
        expected.append("connect")
        for sent in (each for each in charger.sent if each.socket is socket):
            is_refused = is_barred and "call" in sent.move
            if sent.reply is not None:
                assert sent.reply[2] == "SecurityError" if is_refused else sent.reply[0] == 3
                is_barred = is_barred if "call" in sent.move else "reject" in sent.move
            elif socket is charger.sockets[-1]:
                assert not charger.is_online
            is_dropped = may_drop and sent.reply is None and f"begin {sent.number}" not in charger.events
            if not (is_refused or is_dropped):
                expected += [f"begin {sent.number}", f"end {sent.number}"]
        expected.append("disconnect")
    assert charger.events == expected


def sequences(moves):
    return st.lists(st.tuples(st.sampled_from("AAAB"), st.sampled_from(moves)), min_size=8, max_size=40)


@pytest.fixture
def repeatable_trio(monkeypatch):
    """trio shuffles its tasks. With this, the shuffle follows a seed."""
    monkeypatch.setattr(trio._core._run, "_ALLOW_DETERMINISTIC_SCHEDULING", True)
    monkeypatch.setattr(trio._core._run, "_r", random.Random())
    return trio._core._run._r


@pytest.mark.slow
@settings(max_examples=150)
@given(sequences(MOVES))
def test_on_asyncio(moves):
    anyio.run(run, moves)


@pytest.mark.slow
@settings(max_examples=150)
@given(moves=sequences([*MOVES, "wait"]), seed=st.integers())
def test_on_trio_with_the_grace_time_running_out(repeatable_trio, moves, seed):
    repeatable_trio.seed(seed)
    trio.run(run, moves, clock=trio.testing.MockClock(autojump_threshold=0))
