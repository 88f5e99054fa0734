"""A station's budget of bytes and messages."""

from dataclasses import replace

import anyio
import pytest

from ocppj import Limits, v16
from ocppj.session.record import Budget, PeerLog
from ocppj.testing import connect_raw
from tests.controller.ends import ACCEPTED, between_raw_ends
from tests.session.peers import asyncio_only, calls_back, raw
from tests.support.network import serving, wire, ws_frame
from tests.support.parties import Hold, ask, call, echo, hear, open_csms, transfer_call, until, virtual_clock

SMALL = Limits(bytes_per_second=1000, messages_per_second=10, burst_seconds=2)
ONE_AN_HOUR = Limits(messages_per_second=1 / 3600, burst_seconds=1)
HEARTBEAT = call("h", "Heartbeat")


def padded(size):
    return HEARTBEAT.replace("{}", "{" + " " * (size - len(HEARTBEAT)) + "}")


async def send_numbers(socket, numbers):
    for number in map(str, numbers):
        await socket.send(transfer_call(number, number))


async def seconds_for(socket, frames):
    began = anyio.current_time()
    assert {(await ask(socket, frame))[0] for frame in frames} == {3}
    return anyio.current_time() - began


@virtual_clock
@pytest.mark.parametrize(("size", "cost"), [(30, 0.1), (500, 0.5)], ids=["messages", "bytes"])
async def test_past_its_burst_a_station_is_slowed_to_the_rate_and_logged_once(caplog, size, cost):
    csms = open_csms(limits=SMALL)
    async with raw(csms) as socket, connect_raw(csms, "quiet", v16.VERSION) as other:
        assert await seconds_for(socket, [padded(size)] * (round(2 / cost) + 1)) == 0
        assert not caplog.records
        assert await seconds_for(socket, [padded(size)] * 50) == pytest.approx(50 * cost)
        assert await seconds_for(other, [HEARTBEAT]) == 0
        assert [record.getMessage()[:16] for record in caplog.records] == ["CP1: slowed down"]
        await anyio.sleep(1000)  # it saves up the burst, and no more
        assert await seconds_for(socket, [padded(size)] * (round(2 / cost) + 2)) == pytest.approx(cost)
    assert len(caplog.records) == 2


@virtual_clock
async def test_reconnecting_does_not_renew_the_budget():
    csms, times = open_csms(limits=SMALL), []
    for _ in range(3):
        async with raw(csms) as socket:
            times.append(await seconds_for(socket, [padded(5000)]))
    assert times == pytest.approx([0, 3, 5])


@virtual_clock
async def test_by_default_messages_of_4_mib_soon_wait_but_not_until_they_time_out():
    async with raw(open_csms()) as socket:
        assert [await seconds_for(socket, [padded(2**22)]) for _ in range(4)] == pytest.approx([0, 0, 15, 16])


@pytest.mark.parametrize(
    "sizes",
    [[1500] * 30 * 24 * 60, [2**20] * 20, [2**22, *[500] * 100]],
    ids=["a month of a reading a minute", "a large device report", "one in a single message"],
)
def test_by_default_what_real_chargers_bring_passes_at_once(sizes):
    budget = Budget(Limits(), PeerLog("CP1"))
    assert {budget.spend("x" * size, 0) for size in sizes} == {0}


def test_the_clock_of_another_event_loop_does_not_lock_a_station_out():
    budget = Budget(SMALL, PeerLog("CP1"))
    assert [budget.spend(HEARTBEAT, now) for now in (100_000, 5, 5)] == [0, 0, 0]


@virtual_clock
async def test_what_a_slowed_station_sent_before_it_left_is_handled_in_order():
    (hold := Hold()).release()
    csms = open_csms(echo(before=hold), limits=SMALL)
    async with raw(csms) as first:
        await send_numbers(first, range(40))
        await first.close()
        async with raw(csms) as second:
            await ask(second, transfer_call("last", "40"))
    assert hold.finished == list(map(str, range(41)))


@virtual_clock
async def test_a_successor_is_not_refused_for_waiting_behind_a_slowed_connection():
    (hold := Hold()).release()
    csms = open_csms(echo(before=hold), limits=replace(SMALL, incoming_calls=5))
    async with raw(csms) as first:
        await send_numbers(first, range(60))
        await first.close()
        await anyio.sleep(0.05)  # its burst is used up
        async with raw(csms) as second:
            await send_numbers(second, range(60, 80))
            assert [(await hear(second))[0] for _ in range(20)] == [3] * 20
    assert hold.finished == list(map(str, range(80)))


@asyncio_only
async def test_no_call_overtakes_one_that_the_end_of_the_grace_time_left_unanswered(skip, caplog, monkeypatch):
    (hold := Hold()).release()
    ended = anyio.Event()

    async def note(connection, reason):
        ended.set()

    csms = open_csms(echo(before=hold), limits=ONE_AN_HOUR, on_disconnect=note)
    async with serving(csms) as url, wire(url) as socket:
        socket.write(b"".join(ws_frame(transfer_call(name, name).encode()) for name in "abcd"))
        await until(lambda: hold.finished and "slowed down" in caplog.text)
        csms.connections["CP1"].close()
        monkeypatch.setattr(Budget, "spend", lambda *_: 0)  # the budget recovers just too late for "b"
        await skip(30)
        await until(ended.is_set)
    assert hold.finished == ["a"]


@virtual_clock
async def test_in_a_shutdown_a_handler_still_gets_the_reply_of_a_slowed_station():
    csms = open_csms(echo(before=calls_back), limits=ONE_AN_HOUR)
    async with raw(csms) as socket, anyio.create_task_group() as tasks:
        asked = await ask(socket, transfer_call("a"))
        await socket.send(ACCEPTED % asked[1])
        await anyio.sleep(1)
        tasks.start_soon(csms.shutdown)
        assert (await hear(socket))[:2] == [3, "a"]


@virtual_clock
async def test_a_slowed_connection_holds_up_neither_its_successor_past_the_grace_time_nor_a_shutdown(caplog):
    left = []

    async def note(connection, reason):
        left.append(anyio.current_time())

    csms = open_csms(limits=ONE_AN_HOUR, on_disconnect=note)
    async with raw(csms) as first:
        await ask(first, HEARTBEAT)
        await first.send(HEARTBEAT)
        async with raw(csms) as second:
            await second.send(HEARTBEAT)
            await anyio.sleep(100)
            await csms.shutdown()
    assert left == [30, 100]
    assert caplog.text.count("waiting for the station's budget") == 2


@asyncio_only
async def test_a_slowed_station_is_not_read_and_not_dropped_for_a_missing_pong(skip, caplog):
    (hold := Hold()).release()
    csms = open_csms(echo(before=hold), limits=ONE_AN_HOUR, ping_interval=100, ping_timeout=100)
    async with serving(csms) as url, wire(url) as socket:
        socket.write(b"".join(ws_frame(transfer_call(name, name * 2**17).encode()) for name in "abcd"))
        await until(lambda: "slowed down" in caplog.text)
        stream = csms.connections["CP1"]._session.channel.transport._stream
        await until(lambda: not stream.is_reading())
        for _ in range(35):
            await skip(100)
        assert (len(hold.finished), list(csms.connections)) == (1, ["CP1"])
        await skip(100)
        await until(lambda: len(hold.finished) == 2)


@asyncio_only
async def test_a_local_controller_slows_a_station_too(skip, caplog):
    async with between_raw_ends(limits=ONE_AN_HOUR, ping_interval=0) as (station, _, csms):
        for name in "ab":
            await station.send(call(name, "Heartbeat"))
        assert (await hear(csms))[1] == "a"
        await until(lambda: "slowed down" in caplog.text)
        with anyio.move_on_after(0.05) as waiting:
            await csms.recv()
        assert waiting.cancelled_caught
        await skip(3600)
        assert (await hear(csms))[1] == "b"
