"""A station's calls across its connections: their order, their contexts, and what the station's record keeps."""

import asyncio
from contextlib import AsyncExitStack
from contextvars import ContextVar

import anyio
import anyio.lowlevel
import pytest
import trio

from ocppj import Admission, Limits, NotConnected, Station, v16, v21
from ocppj.outbox import Outbox
from ocppj.testing import connect, connect_raw
from tests.outbox.parties import start, stop
from tests.session.peers import asyncio_only
from tests.support.parties import (
    NOW,
    QUICK,
    RESET,
    VERSIONS,
    Hold,
    ask,
    boot,
    boot_request,
    booting,
    call,
    echo,
    handler,
    hear,
    heartbeat,
    is_barred,
    open_csms,
    outcome,
    transfer,
    transfer_call,
    until,
    virtual_clock,
)


def raw(csms, identity="CP1"):
    return connect_raw(csms, identity, v16.VERSION)


async def test_a_new_connection_waits_for_the_calls_of_the_old_ones_and_other_stations_do_not():
    hold = Hold()
    csms = open_csms(echo(before=hold), heartbeat())
    async with raw(csms) as first:
        await first.send(transfer_call("a", "Charging"))
        await first.send(transfer_call("b", "Suspended"))
        await until(lambda: hold.entered)
        async with raw(csms) as second:
            await second.send(transfer_call("c", "Finishing"))
            await second.close()
            async with raw(csms) as third, raw(csms, "CP2") as other:
                await third.send(transfer_call("d", "Available"))
                assert (await ask(other, call("h", "Heartbeat")))[0] == 3
                await anyio.wait_all_tasks_blocked()
                assert hold.entered == ["Charging"]
                hold.release()
                assert (await hear(third))[:2] == [3, "d"]
    assert hold.finished == ["Charging", "Suspended", "Finishing", "Available"]


async def test_a_station_keeps_the_order_of_the_csmss_calls_too():
    hold, csms, results = Hold(), open_csms(), []
    station = Station("ws://test", "CP1", echo(side="Station", before=hold), backoff=QUICK)
    async with connect(csms, station), anyio.create_task_group() as tasks:
        tasks.start_soon(outcome, [], csms.call("CP1", transfer("old"), message_id="same"))
        await until(lambda: hold.entered)
        csms.connections["CP1"].close()
        await until(lambda: csms.connections)
        tasks.start_soon(outcome, results, csms.call("CP1", transfer("new"), message_id="same"))
        await station.call(v16.HeartbeatRequest())
        await anyio.wait_all_tasks_blocked()
        assert hold.entered == ["old"]
        hold.release()
    assert (hold.finished, results[0].data) == (["old", "new"], "new")


async def test_an_old_handler_can_call_the_station_on_the_connection_that_waits_for_it():
    reconnected, answers = anyio.Event(), []

    async def reset_later(request, context):
        await reconnected.wait()
        answers.append(await csms.call("CP1", RESET, message_id="r"))

    csms = open_csms(echo(before=reset_later), heartbeat())
    async with raw(csms) as first:
        await first.send(transfer_call("a"))
        async with raw(csms) as second:
            await second.send(call("h", "Heartbeat"))
            reconnected.set()
            assert (await hear(second))[2] == "Reset"
            assert (await ask(second, '[3,"r",{"status":"Accepted"}]'))[:2] == [3, "h"]
    assert answers[0].status == "Accepted"


@virtual_clock
@pytest.mark.parametrize(("is_shielded", "seconds"), [(False, 30), (True, 32)])
async def test_an_old_handler_holds_up_the_new_connection_for_the_grace_time_at_most(is_shielded, seconds, caplog):
    finished = []

    async def hang(request, context):
        with anyio.CancelScope(shield=is_shielded):
            await anyio.sleep(1000)
            finished.append(request.data)

    csms = open_csms(echo(before=hang), heartbeat())
    async with raw(csms) as first:
        await first.send(transfer_call("a"))
        await anyio.sleep(1)
        async with raw(csms) as second:
            began = anyio.current_time()
            await second.send(call("h", "Heartbeat"))
            assert (await second.receive()).startswith('[3,"h"')
            assert anyio.current_time() - began == pytest.approx(seconds)
    assert finished == ["x"] * is_shielded
    assert "after the grace time" in caplog.text
    assert ("ignores its cancellation" in caplog.text) == is_shielded


@asyncio_only
async def test_a_shield_protects_a_commit_on_asyncio_too(caplog):
    hold = Hold()

    async def commit(request, context):
        with anyio.CancelScope(shield=True):
            await hold(request, context)

    async with raw(open_csms(echo(before=commit), limits=Limits(grace=0.05))) as socket:
        await socket.send(transfer_call("a"))
        await until(lambda: hold.entered)
        await socket.close()
        await until(lambda: "after the grace time" in caplog.text)
        hold.release()
    assert hold.finished == ["x"]


async def test_a_station_cannot_pile_up_connections_behind_a_slow_handler():
    hold = Hold()
    csms = open_csms(echo(before=hold), heartbeat())
    async with AsyncExitStack() as stack:
        with pytest.raises(NotConnected, match="503"):
            for _ in range(1000):
                last = await stack.enter_async_context(raw(csms))
                await last.send(transfer_call("a"))
        hold.release()
        assert (await hear(last))[0] == 3
        async with raw(csms) as socket:
            assert (await ask(socket, call("h", "Heartbeat")))[0] == 3


@pytest.mark.parametrize(("lost", "told"), [("Accepted", "Rejected"), ("Rejected", "Accepted"), ("Rejected", None)])
async def test_only_an_answer_that_was_written_moves_the_gate(lost, told):
    entered, release = [], anyio.Event()

    async def answer(request, context):
        entered.append(request)
        status = lost if len(entered) == 1 else told
        if len(entered) == 1:
            await release.wait()
        return v16.BootNotificationResponse(status=status, current_time=NOW, interval=9)

    csms = open_csms(heartbeat(), handler(v16.BootNotificationHandler, answer))
    async with raw(csms) as first:
        await first.send(f'[2,"b","BootNotification",{boot_request().to_json()}]')
        await until(lambda: entered)
        await first.close()
        async with raw(csms) as second, anyio.create_task_group() as tasks:
            if told:
                tasks.start_soon(boot, second)
            await anyio.wait_all_tasks_blocked()
            release.set()
        async with raw(csms) as third:
            assert await is_barred(third) == (told == "Rejected")


async def test_a_resend_from_the_outbox_waits_for_its_first_try_and_gets_the_transaction_id(tmp_path):
    starts, stops, release = [], [], anyio.Event()

    async def begin(request, context):
        starts.append(context.message_id)
        await release.wait()
        return v16.StartTransactionResponse(id_tag_info={"status": "Accepted"}, transaction_id=7)

    def end(request, context):
        stops.append(request.transaction_id)
        return v16.StopTransactionResponse()

    frames, outbox = [], Outbox(tmp_path / "outbox.db", attempts=1)
    handlers = booting(), handler(v16.StartTransactionHandler, begin), handler(v16.StopTransactionHandler, end)
    csms = open_csms(*handlers, observer=frames.append)
    async with connect(csms, Station("ws://test", "CP1", versions=[v16.VERSION], backoff=QUICK, outbox=outbox)) as cp:
        await cp.call(boot_request())
        first, last = await cp.enqueue(start(), transaction="t"), await cp.enqueue(stop(), transaction="t")
        await until(lambda: starts)
        csms.connections["CP1"].close()
        await until(lambda: sum("StartTransaction" in frame.data for frame in frames) == 2)
        release.set()
        await last.response(timeout=20)
    assert (starts, stops) == ([first.message_id] * 2, [7])


TRACE, TENANT = ContextVar("trace", default=None), ContextVar("tenant", default=None)


async def test_each_call_has_a_task_and_a_context_of_its_own(anyio_backend):
    seen, tasks, followed = [], set(), []

    async def authenticate(handshake):
        TENANT.set(handshake.identity)
        return Admission()

    async def follow():
        followed.append(TRACE.get())

    async def trace(request, context):
        seen.append((TRACE.get(), TENANT.get()))
        tasks.add(asyncio.current_task() if anyio_backend == "asyncio" else trio.lowlevel.current_task())
        TRACE.set(request.data)
        context.after_reply(follow)
        await anyio.lowlevel.checkpoint()

    async def on_connect(connection):
        TRACE.set("on_connect")

    names = [str(number) for number in range(100)]
    async with raw(open_csms(echo(before=trace), authenticate=authenticate, on_connect=on_connect)) as socket:
        for pair in zip(names[::2], names[1::2], strict=True):
            for name in pair:
                await socket.send(transfer_call(name, name))
            assert [(await hear(socket))[1] for _ in pair] == list(pair)
        await until(lambda: len(followed) == 100)
    assert (seen, len(tasks), sorted(followed)) == ([(None, "CP1")] * 100, 100, sorted(names))


@pytest.mark.parametrize("v", VERSIONS)
async def test_a_context_has_the_version_of_its_connection(v):
    versions = []

    async def note(request, context):
        versions.append(context.version)

    csms = open_csms(*(echo(each, before=note) for each in VERSIONS))
    async with connect(csms, Station("ws://test", "CP1", echo(v, "Station", note))) as station:
        await station.call(transfer("up", v))
        await csms.call("CP1", transfer("down", v))
    assert versions == [v.VERSION] * 2


async def test_sends_keep_their_order_across_connections():
    seen, release = [], anyio.Event()

    async def store(message, context):
        if message.id == 0:
            await release.wait()
        seen.append(message.id)

    def stream(number):
        message = v21.NotifyPeriodicEventStream(id=number, pending=0, basetime=NOW, data=[{"t": 0, "v": "1"}])
        return f'[6,"s","NotifyPeriodicEventStream",{message.to_json()}]'

    csms = open_csms(handler(v21.NotifyPeriodicEventStreamHandler, store))
    async with connect_raw(csms, "CP1", v21.VERSION) as first:
        await first.send(stream(0))
        await first.send(stream(1))
        async with connect_raw(csms, "CP1", v21.VERSION) as second:
            await second.send(stream(2))
            await anyio.wait_all_tasks_blocked()
            release.set()
            await until(lambda: len(seen) == 3)
    assert seen == [0, 1, 2]
