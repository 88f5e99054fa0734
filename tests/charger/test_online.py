"""`stay_online`, on a virtual clock."""

import anyio
import pytest

from ocppj import Backoff, CallError, Station, v16, v201
from ocppj.charger import Settings, stay_online
from ocppj.testing import connect, sample
from ocppj.v16 import keys
from ocppj.v201 import variables
from tests.charger.rig import online
from tests.support.backend import Backend
from tests.support.logs import warnings
from tests.support.parties import VERSIONS, boot_request, handler, virtual_clock

pytestmark = virtual_clock


def scripted(v, boots, beats=()):
    """A backend that gives these answers in turn and then the last again, and a list of when it heard what."""
    heard, boots, beats = [], list(boots), list(beats)

    async def act(what, answer, context):
        heard.append((round(anyio.current_time()), what))
        if answer == "hang up":
            backend.csms.connections["SIM"].close()
        if answer in ("hang up", "silence"):
            await anyio.sleep(0.1 if answer == "hang up" else 31)
        if answer not in (None, "silence") and isinstance(answer, str):
            raise CallError("InternalError" if answer == "hang up" else answer)

    async def boot(_, context):
        answer = boots.pop(0) if boots[1:] else boots[0]
        await act("boot", answer, context)
        return sample(v.BootNotificationResponse, status=answer[0], interval=answer[1])

    async def beat(_, context):
        await act("beat", beats.pop(0) if beats else None, context)
        return sample(v.HeartbeatResponse)

    async def on_online(station):
        heard.append((round(anyio.current_time()), f"{station.identity} online"))

    backend = Backend(v, handler(v.BootNotificationHandler, boot), handler(v.HeartbeatHandler, beat))
    return backend, heard, on_online


@pytest.mark.parametrize("v", VERSIONS)
async def test_it_boots_at_the_given_intervals_and_sends_nothing_else_until_it_is_accepted(v):
    backend, heard, on_online = scripted(v, [("Pending", 700), ("Rejected", 50), ("Accepted", 20)])
    async with online(backend, v, on_online=on_online):
        await anyio.sleep(795)
    assert heard == [(0, "boot"), (700, "boot"), (750, "boot"), (750, "SIM online"), (770, "beat"), (790, "beat")]


async def test_without_an_interval_it_backs_off_and_then_beats_every_five_minutes(caplog):
    backend, heard, _ = scripted(v16, [("Pending", 0), "InternalError", ("Rejected", -5), ("Accepted", 0)])
    async with online(backend, backoff=Backoff(4, 0, 5)):
        await anyio.sleep(400)
    assert heard == [(0, "boot"), (4, "boot"), (12, "boot"), (28, "boot"), (328, "beat")]
    assert "SIM: BootNotification failed: InternalError" in caplog.text


async def test_it_never_boots_more_than_once_a_second_and_takes_any_interval():
    backend, heard, _ = scripted(v16, [("Pending", 0), ("Pending", 0), ("Accepted", 10**40)])
    async with online(backend, backoff=Backoff(0, 0, 0)):
        await anyio.sleep(9)
    assert heard == [(0, "boot"), (1, "boot"), (2, "boot")]


async def test_a_lost_boot_is_sent_on_the_next_connection_but_a_reconnect_does_not_shorten_a_wait():
    backend, heard, _ = scripted(v16, ["hang up", ("Pending", 100), ("Accepted", 900)])
    async with online(backend, backoff=Backoff(3, 0, 0)):
        await anyio.sleep(10)
        backend.csms.connections["SIM"].close()
        await anyio.sleep(100)
    assert heard == [(0, "boot"), (3, "boot"), (103, "boot")]


async def test_failed_heartbeats_do_not_end_it_and_a_reconnect_is_announced_without_a_boot():
    backend, heard, on_online = scripted(v16, [("Accepted", 50)], ["InternalError", "silence", "hang up"])
    async with online(backend, backoff=Backoff(5, 0, 0), on_online=on_online):
        await anyio.sleep(210)
    assert heard[2:] == [(50, "beat"), (100, "beat"), (150, "beat"), (155, "SIM online"), (205, "beat")]


async def test_it_boots_again_for_a_csms_that_has_forgotten_it():
    backend, heard, on_online = scripted(v201, [("Accepted", 50)], ["SecurityError"])
    async with online(backend, v201, on_online=on_online):
        await anyio.sleep(101)
    assert heard[2:] == [(50, "beat"), (50, "boot"), (50, "SIM online"), (100, "beat")]


@pytest.mark.parametrize(
    ("v", "key"), [(v16, keys.HEARTBEAT_INTERVAL), (v201, variables.OCPPCommCtrlr.HEARTBEAT_INTERVAL)]
)
async def test_heartbeats_follow_their_setting_at_once(v, key):
    (backend, heard, _), settings = scripted(v, [("Accepted", 900)]), Settings(v.VERSION, {key: 300})
    async with online(backend, v, settings=settings):
        await anyio.sleep(30)
        assert settings[key] == 900
        settings[key] = 20
        await anyio.sleep(25)
        settings[key] = 0
        await anyio.sleep(2000)
    assert heard == [(0, "boot"), (30, "beat"), (50, "beat")]


async def test_an_interval_that_is_set_while_the_boot_is_answered_wins():
    def boot(*_):
        settings[keys.HEARTBEAT_INTERVAL] = 7
        return sample(v16.BootNotificationResponse, interval=900)

    settings = Settings(v16.VERSION, {keys.HEARTBEAT_INTERVAL: 300})
    backend = Backend(v16, handler(v16.BootNotificationHandler, boot))
    async with online(backend, settings=settings):
        await backend.hear("Heartbeat")
    assert round(anyio.current_time()) == 7


async def test_on_online_may_fail_or_run_for_as_long_as_its_connection(caplog):
    runs = []

    async def on_online(station):
        runs.append("began")
        if len(runs) == 1:
            raise RuntimeError("a bug")
        try:
            await anyio.sleep_forever()
        finally:
            runs.append("ended")

    backend, heard, _ = scripted(v16, [("Accepted", 10)])
    async with online(backend, on_online=on_online):
        for _ in range(2):
            await anyio.sleep(15)
            backend.csms.connections["SIM"].close()
        await anyio.sleep(1)
        assert runs == ["began", "began", "ended", "began"]
    assert heard == [(0, "boot"), (10, "beat"), (25, "beat")]
    assert [str(each.exc_info[1]) for each in warnings(caplog) if each.exc_info] == ["a bug"]


async def test_it_needs_a_boot_request_and_an_open_station_and_returns_when_that_closes():
    backend, station = Backend(v16), Station("ws://memory", "SIM", versions=[v16.VERSION])
    with pytest.raises(TypeError, match="expected a BootNotificationRequest, got a HeartbeatRequest"):
        await stay_online(station, v16.HeartbeatRequest())
    with pytest.raises(RuntimeError, match="inside its `async with` block"):
        await stay_online(station, boot_request())
    with anyio.fail_after(100):
        async with anyio.create_task_group() as tasks, connect(backend.csms, station):
            tasks.start_soon(stay_online, station, boot_request())
            await backend.hear("BootNotification")
