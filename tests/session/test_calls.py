"""Calls in both directions: order, one in flight, failures and endings."""

import anyio
import anyio.lowlevel
import pytest

from ocppj import CallError, CallTimeout, ConnectionLost, Limits, NotConnected, QueueFull, Station, v16
from ocppj.testing import connect, connect_raw
from tests.session.peers import calls_back, raw, station
from tests.support.parties import (
    RESET,
    VERSIONS,
    Hold,
    ask,
    assert_unanswered,
    call,
    echo,
    handler,
    hear,
    open_csms,
    outcome,
    transfer,
    transfer_call,
    until,
    virtual_clock,
)

ACCEPTED = '[3,"%s",{"status":"Accepted"}]'


@pytest.mark.parametrize("v", VERSIONS)
async def test_calls_go_both_ways(v):
    seen = []

    async def note(request, context):
        seen.append((context.identity, context.message_id, context.deviations, context.signature))

    csms = open_csms(echo(v, before=note))
    async with connect(csms, station(echo(v, "Station", note), v=v)) as cp:
        assert (await cp.call(transfer("up", v), message_id="1")).data == "up"
        assert (await csms.call("CP1", transfer("down", v), message_id="2")).data == "down"
    assert seen == [("CP1", "1", (), None), ("CP1", "2", (), None)]


async def test_ids_are_unique_across_connections_and_short_enough():
    ids = []

    async def note(request, context):
        ids.append(context.message_id)

    csms = open_csms(echo(before=note))
    for _ in range(3):
        async with connect(csms, station()) as cp:
            await cp.call(transfer("a"))
            await cp.call(transfer("a"))
    assert len(set(ids)) == 6
    assert max(map(len, ids)) <= 36


@pytest.mark.parametrize("side", ["Csms", "Station"])
async def test_a_handler_can_call_its_peer_and_wait(side):
    async def ask_back(request, context):
        return v16.DataTransferResponse(status="Accepted", data=(await context.peer.call(transfer("inner"))).data)

    asking = handler(getattr(v16, f"{side}DataTransferHandler"), ask_back)
    csms = open_csms(asking if side == "Csms" else echo())
    async with connect(csms, station(echo(side="Station") if side == "Csms" else asking)) as cp:
        for _ in range(3):
            response = await (cp.call(transfer("outer")) if side == "Csms" else csms.call("CP1", transfer("outer")))
            assert response.data == "inner"


async def test_calls_may_cross():
    hold, results = Hold(), []
    csms = open_csms(echo(before=hold))
    async with connect(csms, station(echo(side="Station", before=hold))) as cp, anyio.create_task_group() as tasks:
        tasks.start_soon(outcome, results, cp.call(transfer("up")))
        tasks.start_soon(outcome, results, csms.call("CP1", transfer("down")))
        await until(lambda: len(hold.entered) == 2)
        hold.release()
    assert {result.data for result in results} == {"up", "down"}


async def test_one_call_is_in_flight_and_the_rest_wait_in_order():
    csms, results = open_csms(), []
    async with raw(csms) as socket, anyio.create_task_group() as tasks:
        for name in "abc":
            tasks.start_soon(outcome, results, csms.call("CP1", RESET, message_id=name))
            await anyio.wait_all_tasks_blocked()
        for name in "abc":
            assert (await hear(socket))[1] == name
            assert (await ask(socket, call("probe", "Heartbeat")))[1] == "probe"
            await socket.send(ACCEPTED % name)
    assert results == [v16.ResetResponse(status="Accepted")] * 3


async def test_cancelling_a_caller_does_not_free_the_slot():
    csms = open_csms()
    async with raw(csms) as socket, anyio.create_task_group() as tasks:
        async with anyio.create_task_group() as first:
            first.start_soon(outcome, [], csms.call("CP1", RESET, message_id="a"))
            await hear(socket)
            first.cancel_scope.cancel()
        tasks.start_soon(outcome, [], csms.call("CP1", RESET, message_id="b"))
        await anyio.wait_all_tasks_blocked()
        assert (await ask(socket, call("probe", "Heartbeat")))[1] == "probe"
        assert (await ask(socket, ACCEPTED % "a"))[1] == "b"
        await socket.send(ACCEPTED % "b")


@virtual_clock
async def test_a_timeout_frees_the_slot_and_the_late_reply_is_dropped(caplog):
    csms, results = open_csms(), []
    async with raw(csms) as socket, anyio.create_task_group() as tasks:
        with pytest.raises(CallTimeout, match=r"no reply to Reset within 0\.2 s"):
            await csms.call("CP1", RESET, timeout=0.2, message_id="a")
        tasks.start_soon(outcome, results, csms.call("CP1", RESET, message_id="b"))
        assert [(await hear(socket))[1] for _ in "ab"] == ["a", "b"]
        await socket.send('[3,"a",{"status":"Rejected"}]')
        await socket.send(ACCEPTED % "b")
    assert results[0].status == "Accepted"
    assert "expired id 'a'" in caplog.text


@virtual_clock
async def test_a_call_that_times_out_in_the_queue_is_never_sent_and_the_queue_is_bounded():
    csms, results = open_csms(limits=Limits(outgoing_calls=1)), []
    async with raw(csms) as socket, anyio.create_task_group() as tasks:
        tasks.start_soon(outcome, [], csms.call("CP1", RESET, message_id="a"))
        await hear(socket)
        tasks.start_soon(outcome, results, csms.call("CP1", RESET, timeout=0.5))
        await anyio.wait_all_tasks_blocked()
        with pytest.raises(QueueFull):
            await csms.call("CP1", RESET)
        await until(lambda: results)
        assert isinstance(results[0], CallTimeout)
        assert "was not sent" in str(results[0])
        await assert_unanswered(socket, ACCEPTED % "a")


async def test_overlapping_calls_are_handled_in_order_up_to_the_bound():
    hold = Hold()
    async with raw(open_csms(echo(before=hold), limits=Limits(incoming_calls=2))) as socket:
        for name in "abc":
            await socket.send(transfer_call(name, name))
        assert (await ask(socket, transfer_call("d")))[:3] == [4, "d", "GenericError"]
        assert hold.entered == ["a"]
        hold.release()
        assert [(await hear(socket))[:2] for _ in "abc"] == [[3, "a"], [3, "b"], [3, "c"]]


@pytest.mark.parametrize("data", ["x" * 400, "é" * 200], ids=["ASCII", "two bytes each"])
async def test_the_bytes_of_the_waiting_calls_add_up_to_message_size_at_most(data):
    hold = Hold()
    async with raw(open_csms(echo(before=hold), limits=Limits(message_size=1000))) as socket:
        for name in "abcd":
            await socket.send(transfer_call(name, "?").replace("?", data))
        assert (await hear(socket))[:3] == [4, "d", "GenericError"]
        hold.release()
        assert [(await hear(socket))[:2] for _ in "abc"] == [[3, "a"], [3, "b"], [3, "c"]]


async def test_an_id_that_is_being_handled_is_refused_and_can_be_reused_after():
    hold = Hold()
    csms = open_csms(echo(before=hold))
    async with raw(csms) as first:
        await first.send(transfer_call("a"))
        assert (await ask(first, transfer_call("a")))[:3] == [4, "a", "GenericError"]
        hold.release()
        assert (await hear(first))[:2] == [3, "a"]
        assert (await ask(first, transfer_call("a")))[:2] == [3, "a"]
    assert hold.entered == ["x", "x"]


async def test_handlers_finish_when_the_socket_drops():
    hold = Hold()
    csms = open_csms(echo(before=hold))
    async with raw(csms) as socket:
        await socket.send(transfer_call("a", "running"))
        await socket.send(transfer_call("b", "queued"))
        await socket.close()
        await until(lambda: not csms.connections)
        hold.release()
        await until(lambda: hold.finished == ["running", "queued"])


@virtual_clock
async def test_a_handler_that_never_ends_is_cancelled_after_the_grace_time(caplog):
    hold = Hold()
    csms = open_csms(echo(before=hold), limits=Limits(grace=0.01))
    async with raw(csms) as socket:
        await socket.send(transfer_call("a"))
        await socket.send(transfer_call("b"))
        await socket.close()
        await until(lambda: "after the grace time" in caplog.text)
    assert (hold.entered, hold.finished) == (["x"], [])


async def test_a_lost_connection_fails_waiting_calls_at_once_and_leaves_no_task():
    csms, results, before = open_csms(), [], len(anyio.get_running_tasks())
    async with raw(csms) as socket:
        peer = csms.connections["CP1"]
        with anyio.fail_after(20):
            async with anyio.create_task_group() as tasks:
                for _ in "ab":
                    tasks.start_soon(outcome, results, csms.call("CP1", RESET, timeout=3600))
                await anyio.wait_all_tasks_blocked()
                await socket.close()
        assert {type(result) for result in results} == {ConnectionLost, NotConnected}
        await until(lambda: len(anyio.get_running_tasks()) == before)
    for attempt in (csms.call("CP1", RESET), peer.call(RESET)):
        with pytest.raises(NotConnected):
            await attempt


async def test_after_reply_starts_once_the_reply_is_sent_and_only_then(caplog):
    contexts = []

    def schedule(request, context):
        contexts.append(context)
        context.after_reply(calls_back, None, None)
        context.after_reply(context.peer.call, RESET)
        if request.data == "fail":
            raise CallError("GenericError")
        return v16.DataTransferResponse(status="Accepted")

    async with raw(open_csms(handler(v16.CsmsDataTransferHandler, schedule))) as socket:
        assert (await ask(socket, transfer_call("a", "fail")))[0] == 4
        assert (await ask(socket, transfer_call("b")))[:2] == [3, "b"]
        assert (await hear(socket))[2] == "Reset"
        await until(lambda: "the after_reply task failed" in caplog.text)
    for context in contexts:
        with pytest.raises(RuntimeError, match="before the handler returns"):
            context.after_reply(anyio.sleep, 0)


async def test_a_stations_follow_up_and_peer_outlive_the_connection():
    reconnected, answers = anyio.Event(), []

    async def later(peer):
        await reconnected.wait()
        answers.append(await peer.call(v16.HeartbeatRequest()))

    async def schedule(request, context):
        context.after_reply(later, context.peer)

    csms = open_csms()
    async with connect(csms, station(echo(side="Station", before=schedule), limits=Limits(grace=0.001))):
        await csms.call("CP1", transfer("go"))
        csms.connections["CP1"].close()
        await until(lambda: csms.connections)
        reconnected.set()
        await until(lambda: answers)


async def test_a_peer_in_memory_that_never_reads_is_dropped():
    csms = open_csms(limits=Limits(send_timeout=0.01))
    async with raw(csms) as socket:
        with pytest.raises(ConnectionLost, match="stopped reading"):
            for number in range(5000):
                await socket.send(call(str(number), "Heartbeat"))


async def test_a_station_that_does_not_answer_holds_up_no_other():
    csms, results = open_csms(), []
    async with connect_raw(csms, "mute", v16.VERSION) as mute, anyio.create_task_group() as tasks:
        tasks.start_soon(outcome, results, csms.call("mute", RESET))
        await hear(mute)
        async with connect(csms, Station("ws://test", "CP2", echo(side="Station"))):
            assert ((await csms.call("CP2", transfer("x"))).data, results) == ("x", [])
        await mute.close()
