import json
import random
import signal
import sqlite3
from contextlib import closing

import anyio
import pytest

from ocppj import CallError, CallTimeout, ConnectionLost, QueueFull, Tolerance, WrongVersion, v16, v201
from ocppj.outbox import Outbox
from ocppj.testing import connect
from tests.outbox.parties import HERE, READING, Backend, both_backends, idle, start, station, stop
from tests.support.network import flaky, serving
from tests.support.parties import boot_request, booting, echo, hang_up, heartbeat, open_csms, transfer, virtual_clock
from tests.support.processes import line_from, python


@both_backends
async def test_delivery_waits_for_an_accepted_boot_and_calls_overtake_it(path):
    backend, outbox = Backend(["Pending", "Accepted"]), Outbox(path)
    async with connect(backend.csms, station(outbox)) as cp:
        tickets = [await cp.enqueue(start(wh)) for wh in range(5)]
        await cp.call(v16.HeartbeatRequest())
        await cp.call(boot_request())
        with pytest.raises(CallTimeout, match="still in the outbox"):
            await tickets[0].response(timeout=0.1)
        assert (await outbox.waiting(), backend.arrivals) == (5, [])
        await cp.call(boot_request())
        assert [(await ticket.response()).transaction_id for ticket in tickets] == [100, 101, 102, 103, 104]
        assert await outbox.waiting() == 0
    assert [message_id for message_id, _, _ in backend.arrivals] == [ticket.message_id for ticket in tickets]


@both_backends
async def test_a_transaction_gets_its_id_later_and_across_restarts(path):
    backend = Backend()
    async with idle(Outbox(path)) as cp:
        left_behind = await cp.enqueue(start(1), transaction="left")
        await cp.enqueue(start(2), transaction="right")
        await cp.enqueue(READING, transaction="left")
    with pytest.raises(ConnectionLost, match="still in the outbox"):
        await left_behind.response()
    assert await Outbox(path).transaction_id("left") is None
    async with connect(backend.csms, station(Outbox(path))) as cp:
        await cp.call(boot_request())
        await (await cp.enqueue(stop(), transaction="right")).response()
    async with connect(backend.csms, station(outbox := Outbox(path))) as cp:
        assert await outbox.transaction_id("left") == 101
        await cp.enqueue(stop(), transaction="left")
        await cp.enqueue(start(3), transaction="left")
        await cp.enqueue(READING)
        last = await cp.enqueue(stop(), transaction="left")
        await cp.call(boot_request())
        await last.response()
    assert backend.transaction_ids == ["start", "start", 101, 102, 101, "start", None, 103]
    assert backend.arrivals[0][0] == left_behind.message_id
    with closing(sqlite3.connect(path)) as db:
        assert db.execute("SELECT count(*) FROM transactions").fetchone() == (0,)


@virtual_clock
async def test_a_refused_message_is_retried_set_aside_and_can_be_queued_again(path, no_threads):
    backend, outbox = Backend(), Outbox(path, attempts=3, retry_interval=60)
    backend.refusals = 3
    async with connect(backend.csms, station(outbox)) as cp:
        await cp.call(boot_request())
        ticket, after = await cp.enqueue(start(), transaction="t"), await cp.enqueue(stop(), transaction="t")
        with pytest.raises(CallError):
            await ticket.response()
        await after.response()
    times = [time - backend.arrivals[0][2] for _, _, time in backend.arrivals]
    assert (times, backend.transaction_ids) == (pytest.approx([0, 60, 180, 180]), ["start"] * 3 + [-1])
    (aside,) = await outbox.set_aside()
    assert (aside.message_id, aside.payload, aside.reason) == (ticket.message_id, start().to_json(), "InternalError")
    async with connect(backend.csms, station(outbox)) as cp:
        await cp.call(boot_request())
        await outbox.requeue(aside.message_id)
        await (await cp.enqueue(READING)).response()
        with pytest.raises(KeyError):
            await outbox.requeue(aside.message_id)
    assert [message_id for message_id, _, _ in backend.arrivals].count(ticket.message_id) == 4
    assert await outbox.set_aside() == []


@both_backends
async def test_time_offline_uses_up_no_tries_and_a_resend_keeps_its_id(path):
    ids = []

    async def drop(request, context):
        ids.append(context.message_id)
        if len(ids) < 6:
            await hang_up(csms.connections["CP1"])

    csms = open_csms(booting(), echo(before=drop))
    async with connect(csms, station(Outbox(path, attempts=1))) as cp:
        await cp.call(boot_request())
        ticket = await cp.enqueue(transfer("x"))
        assert (await ticket.response()).data == "x"
    assert ids == [ticket.message_id] * 6


@virtual_clock
@pytest.mark.parametrize("is_alive", [False, True])
async def test_silence_uses_up_tries_only_on_a_link_that_shows_life(path, no_threads, is_alive):
    csms, outbox = open_csms(booting(), heartbeat()), Outbox(path, attempts=2, retry_interval=60)
    async with connect(csms, station(outbox)) as cp:
        await cp.call(boot_request())
        transport = cp._session.channel.transport
        send = transport.send

        async def lose_transfers(text):
            if is_alive and "DataTransfer" not in text:
                await send(text)

        transport.send = lose_transfers
        await cp.enqueue(transfer("x"))
        await anyio.sleep(400)  # the application makes no call of its own
        assert len(await outbox.set_aside()) == is_alive


async def test_a_message_of_another_version_is_set_aside(path):
    outbox = Outbox(path)
    async with connect(Backend().csms, station(outbox, versions=[v201.VERSION, v16.VERSION])) as cp:
        other, fitting = await cp.enqueue(v201.HeartbeatRequest()), await cp.enqueue(READING)
        await cp.call(boot_request())
        await fitting.response()
        with pytest.raises(WrongVersion):
            await other.response()
    assert [(each.version, each.action) for each in await outbox.set_aside()] == [("2.0.1", "Heartbeat")]


async def test_a_message_built_with_a_tolerance_is_delivered_whole(path):
    request = v16.DataTransferRequest.from_json(json.dumps({"vendorId": "v" * 300}), tolerance=Tolerance.ALL)
    frames = []
    async with connect(
        open_csms(booting(), echo(), tolerance=Tolerance.ALL, observer=frames.append), station(Outbox(path))
    ) as cp:
        await cp.call(boot_request())
        await (await cp.enqueue(request)).response()
    assert "v" * 300 in frames[2].data


async def test_mistakes_and_a_full_queue_store_nothing(path):
    outbox = Outbox(path, size=1)
    async with idle(outbox) as cp:
        for request, transaction, error in [
            (boot_request(), None, "with call"),
            (stop(), "never started", "enqueue its StartTransaction"),
            (transfer("x"), "t", "transaction= is for"),
            (v201.HeartbeatRequest(), None, "does not offer"),
        ]:
            with pytest.raises((ValueError, WrongVersion), match=error):
                await cp.enqueue(request, transaction=transaction)
        await cp.enqueue(READING)
        with pytest.raises(QueueFull):
            await cp.enqueue(READING)
    assert await outbox.waiting() == 1
    with pytest.raises(ValueError, match="attempts"):
        Outbox(path, attempts=0)


@pytest.mark.slow
async def test_nothing_is_lost_to_50_kills_and_a_flaky_link(path):
    backend, chance, accepted = Backend(), random.Random(1), []
    async with serving(backend.csms) as url:
        async with flaky(url, seed=1, cut=0.04, stall=0.05, fragment=0.2) as through:
            for life in range(1, 51):
                async with python(HERE / "crashing_station.py", through, path, life * 10_000) as child:
                    accepted.append(int(await line_from(child)))
                    await anyio.sleep(chance.uniform(0, 0.8))
                    child.kill()
                    accepted += map(int, (await child.stdout.read()).split())
                    assert await child.wait() == -signal.SIGKILL
        arrived_under_fire = len(backend.arrivals)
        async with station(outbox := Outbox(path, retry_interval=0.01), url=url) as cp:
            await cp.call(boot_request())
            await (await cp.enqueue(READING)).response(timeout=120)
            assert await outbox.set_aside() == []
    messages = {message_id: request for message_id, request, _ in backend.arrivals[:-1]}
    firsts = [getattr(request, "meter_start", None) or request.meter_stop for request in messages.values()]
    assert firsts == sorted(set(firsts)), "in order, and each under one id"
    assert set(accepted) <= set(firsts)
    assert all(each.transaction_id == each.meter_stop + 99 for each in messages.values() if hasattr(each, "meter_stop"))
    assert arrived_under_fire > 0
    assert len(backend.arrivals) - 1 > len(messages), "some were sent twice, or the test is too gentle"
