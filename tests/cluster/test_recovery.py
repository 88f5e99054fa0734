"""A broker that dies badly, clocks that differ, and nodes of the first release."""

import json
import os
import random
import signal
from contextlib import AsyncExitStack, suppress

import anyio
import httpx
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ocppj import CallTimeout, NotConnected
from ocppj.cluster import MessageTooLarge, NatsCluster, member
from ocppj.cluster import broker as brokers
from tests.cluster.nodes import ACCEPTED, answered, charger_on, node, running
from tests.support.broker import Broker
from tests.support.network import charger, close_code, sockets, tcp_server
from tests.support.parties import RESET, ask, call, hear, outcome, transfer, until


def pause(broker):
    broker.process.send_signal(signal.SIGSTOP)
    os.waitid(os.P_PID, broker.process.pid, os.WSTOPPED)


async def until_reached(caller, socket):
    async def answer():
        await socket.send(json.dumps([3, (await hear(socket))[1], {"status": "Accepted"}]))

    async with anyio.create_task_group() as tasks:
        tasks.start_soon(answer)
        while True:
            with suppress(NotConnected):
                return await caller.call("CP1", RESET)
            await anyio.sleep(0.02)


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 500_000])
async def test_a_broker_that_dies_with_a_request_unread_is_replaced_and_nothing_is_left(broker, size):
    async with node(broker) as (csms, own), NatsCluster(broker.url) as cluster, charger_on(csms) as socket:
        await until_reached(cluster, socket)
        before = (len(anyio.get_running_tasks()), sockets())
        pause(broker)
        for _ in range(10):
            await outcome([], cluster.call("CP1", transfer("x" * size), timeout=0.02))
            await outcome([], own.call("other", transfer("x" * size), timeout=0.02))
        broker.stop()
        async with anyio.create_task_group() as tasks:
            for _ in range(20):
                tasks.start_soon(outcome, [], cluster.call("CP1", RESET, timeout=0.1))
                tasks.start_soon(outcome, [], own.call("other", RESET, timeout=0.1))
        broker.start()
        assert (await until_reached(cluster, socket)).status == "Accepted"
        await until(lambda: len(anyio.get_running_tasks()) <= before[0] and sockets() <= before[1])


@pytest.mark.slow
async def test_a_broker_that_goes_silent_is_given_up_for_the_next(broker, monkeypatch):
    monkeypatch.setattr(brokers, "PING_SECONDS", 0.05)
    monkeypatch.setattr(brokers, "PONG_SECONDS", 4)
    with Broker() as spare:
        async with NatsCluster([broker.url, spare.url]) as cluster, node(spare) as (csms, _):
            async with charger_on(csms) as socket:
                pause(broker)
                await until(lambda: not cluster.is_connected)
                assert (await until_reached(cluster, socket)).status == "Accepted"


@pytest.mark.parametrize("greeting", [b"", b"HTTP/1.1 400 Bad Request\r\n", b"INFO []\r\n", b"INFO {}\r\n"])
async def test_a_server_that_is_not_nats_is_a_warning(greeting, caplog, monkeypatch):
    monkeypatch.setattr(brokers, "CONNECT_SECONDS", 0.1)

    async def greet(reader, writer):
        writer.write(greeting)
        writer.write_eof()
        await reader.read()

    async with tcp_server(greet) as port, NatsCluster(f"nats://127.0.0.1:{port}") as cluster:
        assert (cluster.is_connected, "cannot connect to NATS" in caplog.text) == (False, True)


async def test_the_brokers_own_cause_is_logged_when_it_refuses_a_subscription(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(member, "SETTLE_SECONDS", 0.01)
    (tmp_path / "nats.conf").write_text("max_subscriptions: 3")  # the news, and two for replies
    with Broker("-c", tmp_path / "nats.conf") as broker:
        async with node(broker) as (csms, _), charger_on(csms):
            await until(lambda: "lost the connection" in caplog.text)
    assert "lost the connection to NATS: 'nats: maximum subscriptions exceeded'" in caplog.text


@pytest.mark.parametrize(("pings", "words"), [(2, "cannot connect"), (4, "lost the connection")])
async def test_the_brokers_own_cause_is_logged_when_it_hangs_up_at_once(pings, words, caplog, monkeypatch):
    monkeypatch.setattr(brokers, "PING_SECONDS", 0.01)
    monkeypatch.setattr(brokers, "CONNECT_SECONDS", 0.1)

    async def serve(reader, writer):
        writer.write(b'INFO {"headers":true,"max_payload":1000}\r\n')
        for left in reversed(range(pings)):
            await reader.readuntil(b"PING\r\n")
            writer.write(b"PONG\r\n" if left else b"-ERR 'Odd \x1b[2J'\r\n")
        writer.write_eof()
        await reader.read()

    async with tcp_server(serve) as port, NatsCluster(f"nats://127.0.0.1:{port}"):
        await until(lambda: f"{words} to NATS: 'nats: odd \\x1b[2j'" in caplog.text)
    assert "\x1b" not in "".join(caplog.messages)


async def test_a_request_just_under_the_limit_does_not_cost_the_connection(broker):
    async with NatsCluster(broker.url) as cluster:
        for size in range(2**20 - 600, 2**20 - 100, 20):
            with pytest.raises((MessageTooLarge, NotConnected), match=r"not sent|any node"):
                await cluster.call("CP1", transfer("x" * size))
        assert cluster.is_connected


async def test_the_names_of_headers_count_towards_the_limit(broker):
    headers = {f"trace-header-{number}": "x" for number in range(100)}
    async with NatsCluster(broker.url) as cluster:
        with pytest.raises(MessageTooLarge):
            await cluster._broker.request("ocppj.nobody", bytes(2**20 - 1000), headers, "absent")


@given(st.floats(-1, 1), st.floats(0, 2), st.integers())
def test_one_node_yields_and_it_is_the_older_one_unless_they_came_within_a_round_trip(gap, slowest, seed):
    chance, connected_at, now = random.Random(seed), {"a": 0, "b": gap}, max(0, gap)
    ahead = {name: chance.uniform(-1e4, 1e4) for name in connected_at}
    sender, receiver, echo = *chance.sample("ab", 2), None
    for number in range(member.LAST_ROUND + 2):
        claim, said_at = member.Claim(sender, now - connected_at[sender], echo, number), now + ahead[sender]
        now += chance.uniform(0, slowest)
        if member.must_yield(receiver, connected_at[receiver] + ahead[receiver], now + ahead[receiver], claim):
            assert connected_at[receiver] < connected_at[sender] or abs(gap) <= 2 * slowest + 1e-6
            return
        sender, receiver, echo = receiver, sender, said_at
    raise AssertionError("neither has yielded")


async def move_and_call(urls, callers):
    """A station visits each node in turn. Each time the old connection goes, and every caller reaches the new one."""
    async with AsyncExitStack() as stack:
        old = None
        for url in urls:
            new = await stack.enter_async_context(charger(url))
            await ask(new, call("a", "Heartbeat"))
            assert old is None or await close_code(old) == 1000
            for caller in callers:
                assert await through(caller, new) == "hello"
            old = new
            await anyio.sleep(0.1)


async def through(caller, socket):
    async def answer():
        while request := json.loads(await socket.recv()):
            await socket.send(json.dumps([3, request[1], {"status": "Accepted", "data": request[3]["data"]}]))

    async with anyio.create_task_group() as tasks:
        tasks.start_soon(answer)
        for _ in range(20):  # the node that it has just left may still get the first
            if isinstance(caller, str):
                async with httpx.AsyncClient(trust_env=False, timeout=60) as http:
                    result = (await http.post(f"{caller}/CP1/hello")).json()
            else:
                await outcome(results := [], caller.call("CP1", transfer("hello"), timeout=3))
                result = getattr(results[0], "data", results[0])
            if result == "hello":
                break
        tasks.cancel_scope.cancel()
    return result


@pytest.mark.slow
async def test_clocks_that_differ_cost_neither_a_connection_nor_a_call(broker):
    async with running("csms", broker, 5) as ahead, running("csms", broker, -3600) as behind:
        async with NatsCluster(broker.url) as cluster:
            await move_and_call([ahead, behind, ahead, behind], [cluster])


@pytest.mark.slow
@pytest.mark.parametrize("stalls", [None])  # a real stall moves the clock of the other process too
@pytest.mark.parametrize("ahead", [-3600, 5])
async def test_a_call_that_was_held_up_is_not_sent_whatever_the_clocks_say(broker, ahead):
    async with running("csms", broker, ahead) as url, NatsCluster(broker.url) as cluster, charger(url) as socket:
        await ask(socket, call("a", "Heartbeat"))
        for _ in ("before the node knows the caller's clock", "and after"):
            pause(broker)
            with pytest.raises(CallTimeout):
                await cluster.call("CP1", RESET, timeout=0.2, message_id="stale")
            broker.process.send_signal(signal.SIGCONT)
            assert (await answered(cluster, socket, ACCEPTED)).status == "Accepted"


async def test_news_that_was_held_up_does_not_close_the_newer_connection(broker, monkeypatch):
    monkeypatch.setattr("ocppj.cluster.member.SETTLE_SECONDS", 0.01)
    async with node(broker) as (first, _), node(broker) as (second, _):
        pause(broker)
        async with charger_on(first), charger_on(second) as new:
            broker.process.send_signal(signal.SIGCONT)
            await until(lambda: not first.connections)
            assert (await ask(new, call("a", "Heartbeat")))[0] == 3


async def test_a_call_that_crosses_a_stations_departure_is_told_that_it_has_left(broker):
    async with node(broker) as (csms, own), NatsCluster(broker.url) as cluster:
        stream, held = own._broker._connection.client._transport, []
        write, writelines = stream.write, stream.writelines

        def hold(data):
            """The UNSUB is slow to reach the broker, and so is all that follows it."""
            if held or b"UNSUB" in data:
                held.append(data)
            else:
                write(data)

        async with charger_on(csms):
            stream.write, stream.writelines = hold, lambda lines: hold(b"".join(lines))
        await until(lambda: held)
        await anyio.wait_all_tasks_blocked()
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(outcome, results := [], cluster.call("CP1", RESET, timeout=3600))
            await until(lambda: b"PUB " in b"".join(held))
            stream.write, stream.writelines = write, writelines
            writelines(held)
        assert isinstance(results[0], NotConnected)


@pytest.mark.slow
async def test_a_rolling_upgrade(broker, release):
    old_code = release.environment
    async with (
        running("csms", broker, env=old_code) as old,
        running("api", broker, env=old_code) as old_caller,
        running("csms", broker) as new,
        NatsCluster(broker.url) as new_caller,
    ):
        await move_and_call([old, new, old, new], [old_caller, new_caller])
