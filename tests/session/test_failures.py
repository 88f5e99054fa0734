"""Handlers and hooks that fail, and what is logged."""

import asyncio
import logging
from contextlib import suppress

import anyio
import anyio.lowlevel
import pytest

from ocppj import CallError, ConnectionLost, NotConnected, Unauthorized, WrongVersion, v16, v21, v201
from ocppj.session.record import BURST
from ocppj.testing import connect
from tests.session.peers import asyncio_only, calls_back, raw, station
from tests.support.parties import (
    NOW,
    RESET,
    STREAM,
    ask,
    call,
    echo,
    failing,
    handler,
    hear,
    open_csms,
    transfer,
    transfer_call,
    until,
)


@pytest.mark.parametrize(
    "fault", [failing, calls_back, lambda *_: None, lambda *_: v201.HeartbeatResponse(current_time=NOW)]
)
async def test_a_failing_handler_costs_one_internal_error(fault, caplog):
    async with connect(open_csms(handler(v16.HeartbeatHandler, fault), echo()), station()) as cp:
        with pytest.raises(CallError) as caught:
            await cp.call(v16.HeartbeatRequest())
        assert (caught.value.code, caught.value.details) == ("InternalError", {})
        assert "hunter2" not in caught.value.description
        assert (await cp.call(transfer("on"))).data == "on"
    (record,) = [record for record in caplog.records if record.levelno == logging.ERROR]
    assert (record.identity, bool(record.exc_info)) == ("CP1", True)


@pytest.mark.parametrize("anyio_backend", ["asyncio"])
async def test_a_handler_that_awaits_a_cancelled_future_has_only_failed():
    def cancelled(*_):
        future = asyncio.get_running_loop().create_future()
        future.cancel()
        return future

    async with raw(open_csms(handler(v16.HeartbeatHandler, cancelled))) as socket:
        for name in "ab":
            assert (await ask(socket, call(name, "Heartbeat")))[:3] == [4, name, "InternalError"]


async def test_a_handler_can_use_timeouts_of_its_own():
    async def impatient(request, context):
        with anyio.move_on_after(0.001):
            await anyio.sleep_forever()

    async with raw(open_csms(echo(before=impatient))) as socket:
        assert [(await ask(socket, transfer_call(name)))[0] for name in "abc"] == [3, 3, 3]


async def test_errors_come_out_of_the_blocks_as_themselves():
    with pytest.raises(CallError, match="NotSupported"):
        async with connect(open_csms(), station()) as cp:
            await cp.call(v16.AuthorizeRequest(id_tag="A"))

    async def refuse(handshake):
        raise Unauthorized

    with pytest.raises(Unauthorized):
        await connect(open_csms(authenticate=refuse), station()).__aenter__()
    with pytest.raises(NotConnected, match=r"does not serve ocpp2\.1"):
        await raw(open_csms(), v21).__aenter__()


async def test_untyped_mistakes_are_exceptions():
    csms = open_csms()
    async with connect(csms, station()) as cp:
        for attempt, error, text in [
            (cp.call(RESET), TypeError, "sent by the csms"),
            (csms.call("CP1", v16.HeartbeatRequest()), TypeError, "sent by the station"),
            (cp.call({"idTag": "A"}), TypeError, "got a dict"),
            (cp.call(v16.ResetResponse(status="Accepted")), TypeError, "expected an OCPP request"),
            (cp.call(STREAM), TypeError, "use send"),
            (cp.send(v16.HeartbeatRequest()), TypeError, "use call"),
            (cp.call(v201.HeartbeatRequest()), WrongVersion, "does not offer"),
            (csms.call("CP1", v201.ClearCacheRequest()), WrongVersion, r"speaks OCPP 1\.6"),
            (cp.call(v16.HeartbeatRequest(), message_id="i" * 37), ValueError, "36"),
            (cp.call(v16.HeartbeatRequest(), timeout=0), ValueError, "positive"),
            (cp.enqueue(v16.HeartbeatRequest()), RuntimeError, "outbox"),
        ]:
            with pytest.raises(error, match=text):
                await attempt


async def spoil_the_count_of_cancellations(*_):
    """On Python 3.11 and 3.12, `Task.cancelling()` stays at 1 after this."""

    async def fail():
        raise RuntimeError

    with suppress(ExceptionGroup):
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(fail())


async def await_a_cancelled_future(*_):
    await spoil_the_count_of_cancellations()
    future = asyncio.get_running_loop().create_future()
    future.cancel()
    await future


def failures(caplog):
    return [record.getMessage() for record in caplog.records if record.levelno == logging.ERROR]


@asyncio_only
async def test_a_cancelled_future_is_the_handlers_failure_whatever_went_before(caplog):
    csms = open_csms(
        echo(before=spoil_the_count_of_cancellations), handler(v16.HeartbeatHandler, await_a_cancelled_future)
    )
    async with raw(csms) as socket:
        for _ in range(2):
            assert (await ask(socket, transfer_call("a")))[0] == 3
            assert (await ask(socket, call("b", "Heartbeat")))[:3] == [4, "b", "InternalError"]
    assert failures(caplog) == ["CP1: the handler for 'Heartbeat' failed"] * 2


@asyncio_only
async def test_a_cancelled_future_in_authenticate_is_a_500(caplog):
    with pytest.raises(NotConnected, match="500"):
        await raw(open_csms(authenticate=await_a_cancelled_future)).__aenter__()
    assert len(failures(caplog)) == 1


@asyncio_only
async def test_a_cancelled_future_in_any_other_hook_costs_a_log_record(caplog):
    async def follow(request, context):
        context.after_reply(await_a_cancelled_future)

    csms = open_csms(echo(before=follow), on_connect=await_a_cancelled_future, on_disconnect=await_a_cancelled_future)
    async with raw(csms) as socket:
        await ask(socket, transfer_call("a"))
        await until(lambda: len(failures(caplog)) == 2)
        assert list(csms.connections) == ["CP1"]
    hooks = ("after_reply", "on_connect", "on_disconnect")
    assert sorted(failures(caplog)) == [f"CP1: the {hook} task failed" for hook in hooks]


async def test_the_log_allowance_outlives_a_connection(caplog, monkeypatch):
    monkeypatch.setattr("ocppj.session.record.monotonic", lambda: 0)
    csms = open_csms()
    for _ in range(50):
        async with raw(csms) as socket:
            for _ in range(25):
                await ask(socket, "?")
    assert len(caplog.records) == BURST


@pytest.mark.parametrize(("in_handler", "level"), [(False, logging.INFO), (True, logging.WARNING)])
async def test_a_disconnect_during_a_call_to_the_station_is_one_quiet_line(in_handler, level, caplog):
    async def call_back(request, context):
        await context.peer.call(RESET) if in_handler else context.after_reply(context.peer.call, RESET)

    caplog.set_level(logging.INFO, "ocppj")
    async with raw(open_csms(echo(before=call_back))) as socket:
        await socket.send(transfer_call("a"))
        while (await hear(socket))[2] != "Reset":
            pass
        await socket.close()
        await until(lambda: "no reply to Reset" in caplog.text)
    records = [each for each in caplog.records if "connected" not in each.getMessage()]
    assert [(each.levelno, bool(each.exc_info)) for each in records] == [(level, False)]


async def test_a_lost_connection_of_another_station_is_still_a_failure(caplog):
    async def call_another(request, context):
        raise ConnectionLost("no reply to Reset")

    async with raw(open_csms(echo(before=call_another))) as socket:
        assert (await ask(socket, transfer_call("a")))[2] == "InternalError"
    assert len(failures(caplog)) == 1
