"""`on_connect` and `on_disconnect`."""

import anyio
import anyio.lowlevel
import pytest

from ocppj import Limits, NotConnected, v16, v21
from ocppj.testing import connect_raw
from tests.support.parties import Hold, ask, call, echo, heartbeat, open_csms, transfer_call, until, virtual_clock


def raw(csms):
    return connect_raw(csms, "CP1", v16.VERSION)


async def test_an_online_flag_is_right_after_each_reconnect():
    online = {}

    async def arrived(connection):
        await anyio.lowlevel.checkpoint()
        online[connection.identity] = True

    async def left(connection, reason):
        await anyio.sleep(0.002)
        online[connection.identity] = False

    csms = open_csms(on_connect=arrived, on_disconnect=left)

    async def reconnect(times):
        async with raw(csms) as socket:
            await ask(socket, call("h", "Heartbeat"))
            await anyio.wait_all_tasks_blocked()
            assert online == {"CP1": True}
            if times:
                await reconnect(times - 1)

    await reconnect(20)
    assert online == {"CP1": False}


async def test_the_order_of_hooks_and_handlers_around_a_reconnect():
    events, hold, connections = [], Hold(), []

    async def arrived(connection):
        connections.append(connection)
        events.append(f"connect {len(connections)}")
        try:
            await anyio.sleep_forever()
        finally:
            with anyio.CancelScope(shield=True):
                await anyio.sleep(0.01)
            events.append("connect ended")

    async def left(connection, reason):
        await anyio.sleep(0.001)
        events.append(f"disconnect {connections.index(connection) + 1}: {reason}")

    async def handle(request, context):
        await hold(request, context)
        events.append(request.data)

    csms = open_csms(echo(before=handle), on_connect=arrived, on_disconnect=left)
    async with raw(csms) as first:
        await first.send(transfer_call("a", "old call"))
        await until(lambda: hold.entered)
        async with raw(csms), raw(csms) as third:
            await until(lambda: "connect ended" in events)
            hold.release()
            await ask(third, transfer_call("a", "new call"))
            csms.connections["CP1"].close()
            await until(lambda: events[-1].startswith("disconnect 3"))
    assert events == [
        *("connect 1", "connect ended", "old call", "disconnect 1: replaced by a newer connection"),
        *("connect 2", "connect ended", "disconnect 2: replaced by a newer connection"),
        *("connect 3", "new call", "connect ended", "disconnect 3: closed by the CSMS"),
    ]


@virtual_clock
async def test_on_disconnect_has_the_grace_time_even_after_a_handler_that_used_it_up(caplog):
    times = []

    async def left(connection, reason):
        try:
            times.append(anyio.current_time() - began)
            await anyio.sleep(1000)
        finally:
            times.append(anyio.current_time() - began)

    csms = open_csms(echo(before=Hold()), on_disconnect=left, limits=Limits(grace=10))
    async with raw(csms) as socket:
        await socket.send(transfer_call("a"))
        await anyio.sleep(1)
        began = anyio.current_time()
        await csms.shutdown()
        assert times == pytest.approx([10, 20])
    assert "cancelled on_disconnect" in caplog.text


@virtual_clock
async def test_each_on_disconnect_of_many_quick_reconnects_gets_its_grace(caplog):
    events = []

    async def arrived(connection):
        events.append("online")

    async def left(connection, reason):
        await anyio.sleep(6)
        events.append("offline")

    csms = open_csms(on_connect=arrived, on_disconnect=left, limits=Limits(grace=10))
    async with raw(csms), raw(csms), raw(csms), raw(csms), raw(csms), raw(csms) as last:
        await last.close()
        await anyio.sleep(100)
    assert events == ["online", "offline"] * 6
    assert "cancelled" not in caplog.text


@virtual_clock
async def test_an_after_reply_task_holds_up_nothing_and_ends_with_the_grace_time(caplog):
    async def follow(request, context):
        context.after_reply(anyio.sleep_forever)

    csms = open_csms(echo(before=follow), heartbeat())
    async with raw(csms) as first:
        await ask(first, transfer_call("a"))
        async with raw(csms) as second:
            began = anyio.current_time()
            await ask(second, call("h", "Heartbeat"))
            assert anyio.current_time() == began
            await anyio.sleep(31)
    assert caplog.messages == ["CP1: cancelled an after_reply task that was still running after the grace time"]


async def test_it_runs_when_the_server_is_cancelled_and_its_failure_is_logged(caplog):
    reasons = []

    async def left(connection, reason):
        await anyio.sleep(0.001)
        reasons.append((reason, dict(csms.connections)))
        raise RuntimeError

    csms = open_csms(echo(before=Hold()), on_disconnect=left)
    async with raw(csms) as socket:
        await socket.send(transfer_call("a"))
    assert [connections for _, connections in reasons] == [{}]
    assert "the on_disconnect task failed" in caplog.text


async def test_a_station_that_was_never_in_connections_gets_neither_hook():
    events = []

    async def note(*arguments):
        events.append(arguments)

    with pytest.raises(NotConnected):
        await connect_raw(open_csms(on_connect=note, on_disconnect=note), "CP1", v21.VERSION).__aenter__()
    assert events == []
