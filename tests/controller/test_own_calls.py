"""The controller's own calls, and what it watches."""

import weakref

import anyio
import pytest

from ocppj import CallTimeout, Limits, Station, WrongVersion, v16, v201
from ocppj.controller import relay
from tests.controller.ends import ACCEPTED, assert_next_is_a_marker, between_raw_ends, controller_for
from tests.support.network import charger, close_code, serving
from tests.support.parties import RESET, Hold, ask, call, echo, hear, open_csms, outcome, transfer, transfer_call, until


async def test_its_own_replies_never_go_upstream_even_late(skip):
    results = []
    async with between_raw_ends() as (station, controller, csms):
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(outcome, results, controller.call("CP1", RESET, timeout=10))
            late = (await hear(station))[1]
            await skip(10)
        assert isinstance(results.pop(), CallTimeout)
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(outcome, results, controller.call("CP1", RESET))
            prompt = (await hear(station))[1]
            for reply in (ACCEPTED % late, f'[4,"{late}"', ACCEPTED % prompt, ACCEPTED % prompt):
                await station.send(reply)
        await assert_next_is_a_marker(station, csms)
        with pytest.raises(WrongVersion):
            await controller.call("CP1", v201.ClearCacheRequest())
    assert results == [v16.ResetResponse(status="Accepted")]
    assert late != prompt
    assert len(late) <= 36


async def test_controllers_can_be_chained():
    csms = open_csms()
    async with (
        serving(csms) as top,
        serving(outer := controller_for(top)) as middle,
        serving(inner := controller_for(middle)) as url,
        Station(url, "CP1", echo(side="Station")) as station,
    ):
        await station.call(transfer("up"))
        for party in (csms, outer, inner):
            assert (await party.call("CP1", transfer("down"))).data == "down"


async def test_the_station_sees_one_call_at_a_time():
    async with (
        between_raw_ends(limits=Limits(incoming_calls=2)) as (station, controller, csms),
        anyio.create_task_group() as tasks,
    ):
        await csms.send(transfer_call("first"))
        assert (await hear(station))[1] == "first"
        tasks.start_soon(controller.call, "CP1", RESET)
        await anyio.wait_all_tasks_blocked()
        await assert_next_is_a_marker(csms, station)
        _, own, action, _ = await ask(station, ACCEPTED % "first")
        assert (action, (await hear(csms))[1]) == ("Reset", "first")

        for name in ("second", "third"):
            await csms.send(transfer_call(name))
        assert (await ask(csms, transfer_call("too many")))[:3] == [4, "too many", "GenericError"]
        await assert_next_is_a_marker(csms, station)  # replies and the like are not held up
        assert (await ask(station, ACCEPTED % own))[1] == "second"
        assert (await hear(station))[1] == "third"


async def test_a_call_of_the_csms_that_is_never_answered_holds_the_line_for_one_timeout(skip):
    async with (
        between_raw_ends(limits=Limits(call_timeout=1000), ping_interval=0) as (station, controller, csms),
        anyio.create_task_group() as tasks,
    ):
        await csms.send(transfer_call("ignored"))
        await hear(station)
        tasks.start_soon(outcome, results := [], controller.call("CP1", RESET, timeout=5000))
        await anyio.wait_all_tasks_blocked()
        await skip(900)
        await assert_next_is_a_marker(csms, station)
        await skip(100)
        await station.send(ACCEPTED % (await hear(station))[1])
    assert results == [v16.ResetResponse(status="Accepted")]


async def test_a_watcher_gets_models_and_may_fail(caplog):
    seen = []

    async def watcher(message):
        seen.append(
            (message.identity, message.sender, message.action, message.message_id, message.request, message.response)
        )
        raise RuntimeError

    async with between_raw_ends(versions=[v16.VERSION], watcher=watcher) as (station, _, csms):
        for sender, receiver, frame in [
            (station, csms, transfer_call("1", "up")),
            (csms, station, call("1", "Reset", {"type": "Soft"})),
            (station, csms, call("2", "Heartbeat", {"x": 1})),
            (station, csms, call("3", "Nope")),
            (station, csms, "junk"),
            (station, csms, '[4,"1","NotSupported","",{}]'),
            (csms, station, ACCEPTED % "1"),
        ]:
            await sender.send(frame)
            assert await receiver.recv() == frame
        await until(lambda: len(seen) == 3)
    assert seen == [
        ("CP1", "station", "DataTransfer", "1", transfer("up"), None),
        ("CP1", "csms", "Reset", "1", RESET, None),
        ("CP1", "station", "DataTransfer", "1", transfer("up"), v16.DataTransferResponse(status="Accepted")),
    ]
    assert "the watcher task failed" in caplog.text


async def test_a_slow_watcher_does_not_stop_the_relay_and_catches_up_after_it(caplog, monkeypatch):
    monkeypatch.setattr(relay, "BACKLOG", 5)
    release, seen = anyio.Event(), []

    async def watcher(message):
        await release.wait()
        seen.append(message.message_id)

    async with between_raw_ends(versions=[v16.VERSION], watcher=watcher, limits=Limits(incoming_calls=2)) as (
        station,
        _,
        csms,
    ):
        for number in range(20):
            await station.send(call(str(number), "Heartbeat"))
            assert (await hear(csms))[1] == str(number)
        await station.close()
        await close_code(csms)
        release.set()
        await until(lambda: seen == list("012345"))
    assert "too far behind" in caplog.text


async def test_a_watcher_that_is_still_behind_after_the_grace_time_is_cancelled_with_a_warning(skip, caplog):
    hold = Hold()
    options = {"versions": [v16.VERSION], "watcher": lambda message: hold(message.request, None)}
    async with between_raw_ends(**options) as (station, _, csms):
        await station.send(transfer_call("a"))
        await hear(csms)
        await station.close()
        await close_code(csms)
        await skip(30)
        await until(lambda: "the watcher is still behind" in caplog.text)
        hold.release()
        await anyio.wait_all_tasks_blocked()
    assert (hold.entered, hold.finished) == (["x"], [])


async def test_a_watcher_keeps_unanswered_calls_as_text_of_message_size_at_most():
    requests, answered = [], []

    async def watcher(message):
        if message.response is None:
            requests.append(weakref.ref(message.request))
        else:
            answered.append((message.message_id, len(message.request.data)))

    options = {"watcher": watcher, "versions": [v16.VERSION], "limits": Limits(message_size=1000)}
    async with between_raw_ends(**options) as (station, _, csms):
        for count, name in enumerate("abc", 1):
            await station.send(transfer_call(name, "x" * 400))
            await until(lambda count=count: len(requests) == count)
        assert [each() for each in requests] == [None] * 3
        for name in "abc":
            await csms.send(ACCEPTED % name)
        await until(lambda: len(answered) == 2)
    assert answered == [("b", 400), ("c", 400)]


async def test_a_watcher_sees_a_stations_messages_in_order_across_connections():
    seen, release = [], anyio.Event()

    async def watcher(message):
        if message.request.data == "first":
            await release.wait()
        if message.response is None:
            seen.append(message.request.data)

    async with serving(open_csms()) as upstream:
        async with serving(controller_for(upstream, watcher=watcher, versions=[v16.VERSION])) as url:
            for names in (["first", "Charging"], ["Available"]):
                async with charger(url) as station:
                    for name in names:
                        await ask(station, transfer_call(name, name))
            await anyio.wait_all_tasks_blocked()
            release.set()
            await until(lambda: len(seen) == 3)
    assert seen == ["first", "Charging", "Available"]
