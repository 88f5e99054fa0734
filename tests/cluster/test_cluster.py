import itertools
import json
import os
import signal
from collections import Counter
from contextlib import AsyncExitStack
from datetime import timedelta, timezone
from zoneinfo import ZoneInfo

import anyio
import httpx
import nats
import pytest

from ocppj import (
    CallError,
    CallTimeout,
    ConnectionLost,
    Deviation,
    InvalidPayload,
    Limits,
    NotConnected,
    QueueFull,
    Station,
    Tolerance,
    WrongVersion,
    v16,
    v201,
)
from ocppj.cluster import MessageTooLarge, NatsCluster
from ocppj.cluster.broker import flush
from ocppj.model.base import data_options_of
from ocppj.model.tolerance import DataOptions
from ocppj.testing import connect, connect_raw
from ocppj.v16.vendors import iso15118pnc
from tests.cluster.nodes import ACCEPTED, answered, charger_on, node
from tests.support.broker import Broker
from tests.support.network import flaky
from tests.support.parties import (
    QUICK,
    RESET,
    admitting,
    ask,
    assert_unanswered,
    boot,
    booting,
    call,
    echo,
    hear,
    heartbeat,
    is_barred,
    open_csms,
    outcome,
    transfer,
    until,
)
from tests.support.processes import line_from, python


@pytest.mark.parametrize(
    ("reply", "kind"),
    [
        (ACCEPTED, v16.ResetResponse),
        (b'[3,"m",{"status":"Odd"}]', v16.ResetResponse),
        ('[3,"m",{"status":"Accepted","x":1}]', InvalidPayload),
        ('[3,"m",{}]', InvalidPayload),
        ('[4,"m","Odd","why\\ud800",{"a":[1e999]}]', CallError),
        (None, ConnectionLost),
    ],
)
async def test_a_remote_call_ends_exactly_as_a_local_one(broker, reply, kind):
    results = []
    async with (
        node(broker, tolerance=Tolerance.UNKNOWN_ENUMS | Tolerance.FRAMING) as (holder, own),
        node(broker) as (other, _),
        NatsCluster(broker.url) as socketless,
    ):
        for caller in (holder, own, other, socketless):
            async with charger_on(holder) as socket:
                results.append(await answered(caller, socket, reply))
    assert {type(result) for result in results} == {kind}
    assert len({str(result) for result in results}) == 1
    assert all(vars(result) == vars(results[0]) for result in results)
    if isinstance(reply, bytes):
        assert (
            results[-1].deviations
            == results[0].deviations
            == (
                Deviation("", Tolerance.FRAMING, reply),
                Deviation("status", Tolerance.UNKNOWN_ENUMS, "Odd"),
            )
        )


async def test_offline_wrong_version_and_a_failing_middleware(broker):
    async def broken(call, proceed):
        assert call.direction == "incoming"
        return await proceed(call.request)

    async with node(broker, middleware=[broken]) as (csms, own), NatsCluster(broker.url) as cluster:
        async with charger_on(csms):
            with pytest.raises(WrongVersion):
                await cluster.call("CP1", v201.ClearCacheRequest())
            with pytest.raises(CallError, match="InternalError"):
                await cluster.call("CP1", RESET)
        await until(lambda: not csms.connections)
        for identity in ("CP1", "never seen", "", "x" * 5000):
            with anyio.fail_after(20), pytest.raises(NotConnected):
                await cluster.call(identity, RESET, timeout=3600)
        with pytest.raises(ValueError, match="one Csms"):
            open_csms(cluster=own)
    with pytest.raises(NotConnected, match="closed"):
        await cluster.call("CP1", RESET)


async def test_a_subscriber_to_everything_turns_not_connected_into_a_timeout(broker):
    async with await nats.connect(broker.url) as monitor, NatsCluster(broker.url) as cluster:
        await monitor.subscribe("ocppj.>")
        await flush(monitor)
        with pytest.raises(CallTimeout):
            await cluster.call("offline", RESET, timeout=0.2)


async def test_one_call_in_flight_holds_and_a_timed_out_call_is_not_sent_later(broker, skip):
    results = []
    async with node(broker, limits=Limits(outgoing_calls=1)) as (csms, _), NatsCluster(broker.url) as cluster:
        async with charger_on(csms) as socket, anyio.create_task_group() as tasks:
            tasks.start_soon(outcome, [], csms.call("CP1", RESET, message_id="m"))
            await hear(socket)
            for _ in "ab":
                tasks.start_soon(outcome, results, cluster.call("CP1", RESET, timeout=15))
            await until(lambda: results)
            await skip(15)
            await until(lambda: len(results) == 2)
            assert [type(result) for result in results] == [QueueFull, CallTimeout]
            await assert_unanswered(socket, ACCEPTED)


async def test_a_station_is_served_only_once_the_broker_has_confirmed_its_subscription(broker):
    async with node(broker) as (csms, cluster):
        written, stream = [], cluster._broker._connection.client._transport
        write, writelines = stream.write, stream.writelines
        stream.write = lambda data: written.append(data) or write(data)
        stream.writelines = lambda lines: written.extend(lines) or writelines(lines)
        async with charger_on(csms):
            assert b"PING" in b"".join(written).partition(b"SUB ocppj.v1.call.")[2]


async def test_a_call_held_up_in_a_middleware_is_not_sent_later(broker):
    released = anyio.Event()

    async def slow(call, proceed):
        if call.message_id == "stale":
            await released.wait()
        return await proceed(call.request)

    async with node(broker, middleware=[slow]) as (csms, _), NatsCluster(broker.url) as cluster:
        async with charger_on(csms) as socket:
            with pytest.raises(CallTimeout):
                await cluster.call("CP1", RESET, timeout=0.2, message_id="stale")
            released.set()
            assert (await answered(cluster, socket, ACCEPTED)).status == "Accepted"


async def test_a_call_held_up_in_the_broker_is_not_sent_later(broker):
    async with node(broker) as (csms, _), NatsCluster(broker.url) as cluster, charger_on(csms) as socket:
        broker.process.send_signal(signal.SIGSTOP)
        os.waitid(os.P_PID, broker.process.pid, os.WSTOPPED)  # noqa: ASYNC222
        with pytest.raises(CallTimeout):
            await cluster.call("CP1", RESET, timeout=0.2, message_id="stale")
        broker.process.send_signal(signal.SIGCONT)
        assert (await answered(cluster, socket, ACCEPTED)).status == "Accepted"


async def test_any_identity_is_safe_in_a_subject(broker):
    identities = ["*", ">", "a.b", "a.*", "a b", "a_b", "é\U0001f50c", "$SYS.x", "\U0001f50c" * 48]
    async with node(broker) as (csms, _), NatsCluster(broker.url) as cluster, AsyncExitStack() as stack:
        sockets = [await stack.enter_async_context(charger_on(csms, identity)) for identity in identities]
        for identity, socket in zip(identities, sockets, strict=True):
            assert (await answered(cluster, socket, ACCEPTED, identity=identity)).status == "Accepted"
        with pytest.raises(NotConnected):
            await cluster.call("a.c", RESET)


async def test_when_a_station_moves_the_old_node_drops_it_and_its_boot_state_follows(broker):
    async with node(broker, heartbeat(), booting(statuses=["Rejected"])) as (first, _), node(broker) as (second, _):
        async with charger_on(first) as old:
            await boot(old)
            await until(lambda: "CP1" in second._server.records._resting)
            async with charger_on(second) as new:
                with anyio.fail_after(20), pytest.raises(ConnectionLost, match="another node"):
                    await old.receive()
                assert await is_barred(new)
                assert (await answered(first, new, ACCEPTED)).status == "Accepted"


async def test_on_connect_starts_before_the_first_handler(broker):
    events = []

    async def note(first, *rest):
        events.append("handler" if rest else "on_connect")

    async with node(broker, echo(before=note), on_connect=note) as (csms, _):
        async with connect_raw(csms, "CP1", v16.VERSION) as socket:
            await ask(socket, call("a", "DataTransfer", {"vendorId": "test"}))
    assert events == ["on_connect", "handler"]


async def test_a_call_goes_to_one_node_even_while_two_claim_the_station(broker, monkeypatch):
    async def deaf(*_): ...

    monkeypatch.setattr("ocppj.cluster.member.Member._on_news", deaf)
    received = []

    async def note(request, context):
        received.append(request.data)

    def station():
        return Station("ws://test", "CP1", echo(side="Station", before=note))

    async with node(broker) as (first, _), node(broker) as (second, _), NatsCluster(broker.url) as cluster:
        async with connect(first, station()) as one, connect(second, station()) as other:
            for each in (one, other):
                await each.call(v16.HeartbeatRequest())
            for number in range(30):
                await cluster.call("CP1", transfer(str(number)))
    assert received == [str(number) for number in range(30)]


async def test_local_traffic_goes_on_without_the_broker_and_routing_returns_with_it(broker):
    results = []
    async with node(broker) as (first, one), node(broker) as (second, two), charger_on(first) as stale:
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(outcome, results, second.call("CP1", RESET, timeout=3600, message_id="cut"))
            await hear(stale)
            broker.stop()
        assert isinstance(results[0], ConnectionLost)
        await until(lambda: not one.is_connected and not two.is_connected)
        async with charger_on(second) as moved, charger_on(first, "CP2") as local:
            assert (await answered(first, local, ACCEPTED, identity="CP2")).status == "Accepted"
            with pytest.raises(NotConnected, match="NATS cannot be reached"):
                await second.call("CP2", RESET)
            broker.start()
            await until(lambda: "CP1" not in first.connections)
            assert (await answered(second, local, ACCEPTED, identity="CP2")).status == "Accepted"
            assert (await answered(first, moved, ACCEPTED)).status == "Accepted"


async def test_a_node_can_start_before_its_broker_and_tries_each_url():
    down, late = Broker(), Broker()
    async with NatsCluster([down.url, late.url]) as cluster:
        assert not cluster.is_connected
        with late:
            await until(lambda: cluster.is_connected)


async def test_a_message_over_the_brokers_limit(broker):
    async with node(broker) as (csms, _), NatsCluster(broker.url) as cluster, charger_on(csms) as socket:
        with pytest.raises(MessageTooLarge, match=r"not sent.*1048576"):
            await cluster.call("CP1", transfer("x" * 2**20))
        error = await answered(
            cluster, socket, f'[3,"m",{{"status":"Accepted","data":"{"x" * 2**20}"}}]', transfer("x")
        )
        assert (type(error), "the station answered" in str(error)) == (MessageTooLarge, True)


@pytest.mark.slow
async def test_real_processes_survive_a_killed_node_and_a_restarted_broker(broker):
    identities, numbers = [f"CP{number}" for number in range(6)], itertools.count()
    received, replies, errors = Counter(), Counter(), set()

    async def note(request, context):
        received[request.data] += 1

    async def traffic(http, identity):
        while True:
            text = str(next(numbers))
            answer = (await http.post(f"/{identity}/{text}")).json()
            replies[identity] += answer == text
            errors.update({answer} - {text})
            await anyio.sleep(0.005)

    async def all_are_reached():
        before = replies.copy()
        await until(lambda: all(replies[identity] > before[identity] + 5 for identity in identities), 60)

    async with AsyncExitStack() as stack:
        kinds = ("csms", "csms", "api")
        children = [
            await stack.enter_async_context(python("-m", "tests.cluster.node", kind, broker.url)) for kind in kinds
        ]
        *ports, api_port = [int(await line_from(child)) for child in children]
        balancer = await stack.enter_async_context(flaky([f"ws://127.0.0.1:{port}" for port in ports], seed=1))
        for identity in identities:
            await stack.enter_async_context(
                Station(balancer, identity, echo(side="Station", before=note), backoff=QUICK)
            )
        http = await stack.enter_async_context(
            httpx.AsyncClient(base_url=f"http://127.0.0.1:{api_port}", trust_env=False)
        )
        async with anyio.create_task_group() as tasks:
            for identity in identities:
                tasks.start_soon(traffic, http, identity)
            await all_are_reached()
            children[0].kill()
            await all_are_reached()
            broker.stop()
            await anyio.sleep(0.2)
            broker.start()
            await all_are_reached()
            tasks.cancel_scope.cancel()
    assert set(received.values()) == {1}
    assert {"NotConnected"} <= errors <= {"NotConnected", "ConnectionLost", "CallTimeout"}


@pytest.mark.parametrize("zone", [ZoneInfo("Asia/Tokyo"), timezone(timedelta(hours=9))])
async def test_a_stations_tolerance_and_zone_reach_the_node_that_reads_a_vendors_data(broker, zone):
    reply = json.dumps([3, "m", {"status": "Accepted", "data": '{"status":"accepted"}'}])
    admit = admitting(tolerance=Tolerance.LETTER_CASE, time_zone=zone)
    async with (
        node(broker, authenticate=admit) as (holder, _),
        node(broker) as (other, _),
        charger_on(holder) as socket,
    ):
        assert (await answered(other, socket, reply, iso15118pnc.TriggerMessageRequest())).status == "Accepted"
        untyped = await answered(other, socket, reply, transfer("x"))
    assert data_options_of(untyped) == DataOptions(Tolerance.LETTER_CASE, zone)
