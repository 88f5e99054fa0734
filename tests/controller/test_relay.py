import json
from contextlib import asynccontextmanager

import anyio
import pytest
from ocpp.charge_point import camel_to_snake_case
from websockets.asyncio.server import serve

from examples.smart_charging import SITE_AMPS, Site
from ocppj import (
    Admission,
    CallTimeout,
    ConnectionLost,
    Limits,
    LocalController,
    NotConnected,
    Station,
    Unauthorized,
    UnknownStation,
    WrongVersion,
    allow_anyone,
    security,
    v16,
    v21,
    v201,
)
from ocppj.roles import watching
from ocppj.testing import accepting
from tests.support.network import charger, close_code, free_port, refusal, serving, upgrade, wire
from tests.support.parties import (
    NOW,
    RESET,
    VERSIONS,
    admitting,
    ask,
    call,
    echo,
    handler,
    hear,
    heartbeat,
    open_csms,
    outcome,
    transfer,
    transfer_call,
    until,
)
from tests.support.pki import Pki
from tests.support.pypi_peer import pypi_csms, pypi_station, transaction

ACCEPTED = '[3,"%s",{"status":"Accepted"}]'


def controller_for(url, **options):
    return LocalController(url, **{"authenticate": allow_anyone} | options)


@asynccontextmanager
async def between_raw_ends(v=v16, engine="websockets", **options):
    """The station's socket, the controller and the CSMS's socket."""
    upstream = []

    async def keep(socket):
        upstream.append(socket)
        await socket.wait_closed()

    async with serve(keep, "127.0.0.1", 0, subprotocols=[v.VERSION.subprotocol]) as server:
        controller = controller_for(f"ws://127.0.0.1:{server.sockets[0].getsockname()[1]}/ocpp", **options)
        async with serving(controller, engine) as url, charger(url, subprotocols=[v.VERSION.subprotocol]) as station:
            await until(lambda: upstream)
            yield station, controller, upstream[0]


async def assert_next_is_a_marker(sender, receiver):
    await sender.send("marker")
    assert await receiver.recv() == "marker"


@pytest.mark.parametrize("v", VERSIONS)
async def test_frames_pass_byte_for_byte(v, engine):
    frames = [
        ' [ 2 , "a" , "Heartbeat" , { } ] ',
        '[2,"b","Nope",{"x":1.50}]',
        '[2,7,"Heartbeat-Signed",{"payload":"e30"}]',
        '[3,"unknown",{]',
        '[4,"-1","Odd"]',
        '[6,"c"]',
        "",
        "é\ufeff",
        b'[2,"d","Heartbeat",{}]',
        b"\xff",
    ]
    async with between_raw_ends(v, engine) as (station, _, csms):
        assert station.protocol.extensions
        assert csms.protocol.extensions
        for sender, receiver in ((station, csms), (csms, station)):
            for frame in frames:
                await sender.send(frame)
            assert [await receiver.recv() for _ in frames] == frames


async def test_the_csms_decides_on_the_same_path_with_the_same_credentials():
    seen = []

    async def authenticate(handshake):
        seen.append((handshake.path, handshake.query, handshake.password))
        if error := {"unknown": UnknownStation, "wrong": Unauthorized}.get(handshake.identity):
            raise error
        return Admission()

    async with (
        serving(open_csms(heartbeat(v201), authenticate=authenticate)) as upstream,
        serving(controller_for(upstream)) as url,
    ):
        versions = [v21.VERSION, v201.VERSION]
        async with Station(f"{url}/site?k=v", "RDAM 1", versions=versions, password=b"\xff:") as station:
            await station.call(v201.HeartbeatRequest())
        async with charger(url.replace("/ocpp", "/elsewhere"), subprotocols=["ocpp2.0.1"]):
            pass
        assert seen == [("/ocpp/site/RDAM%201", "k=v", b"\xff:"), ("/ocpp/CP1", "", None)]
        assert (await refusal(url, "unknown")).status_code == 404
        assert "WWW-Authenticate" in (await refusal(url, "wrong")).headers
        async with wire(url, upgrade().replace(b"/CP1", b"/%2e%2e/admin/CP1")) as socket:
            assert b" 404 " in socket.response
        for offered in (["ocpp1.6"], ["ocpp1.5"], []):
            async with charger(url, subprotocols=offered) as socket:
                assert (socket.subprotocol, await close_code(socket)) == (None, 1002)


async def test_a_station_that_offers_no_subprotocol():
    terms = admitting(fallback_version=v16.VERSION)
    async with (
        serving(open_csms(authenticate=terms)) as upstream,
        serving(controller_for(upstream, authenticate=terms)) as url,
        charger(url, subprotocols=[]) as socket,
    ):
        assert (await ask(socket, call("a", "Heartbeat")))[0] == 3


async def test_an_unreachable_csms_is_503():
    async with serving(controller_for(f"ws://127.0.0.1:{free_port()}")) as url:
        assert (await refusal(url)).status_code == 503


async def test_tls_on_both_legs_and_other_credentials(tmp_path):
    site, operator, seen = Pki(tmp_path / "site"), Pki(tmp_path / "operator"), []

    async def authenticate(handshake):
        security.check_certificate(handshake, organization="Operator", serial_number="LC1")
        seen.append(handshake.password)
        return Admission()

    async def credentials(handshake):
        return f"upstream {handshake.identity}"

    async with serving(open_csms(authenticate=authenticate), tls=operator.server_tls(mutual=True)) as upstream:
        controller = controller_for(upstream, tls=operator.client_tls(operator.station("LC1")), credentials=credentials)
        async with serving(controller, tls=site.server_tls()) as url:
            async with Station(url, "CP1", versions=[v16.VERSION], tls=site.client_tls(), password="local") as station:
                assert (await station.call(transfer("x"))).data == "x"
    assert seen == [b"upstream CP1"]


@pytest.mark.parametrize("lost", ["station", "csms"])
async def test_one_leg_takes_the_other_with_it_after_its_last_frame(lost):
    results = []
    async with between_raw_ends() as (station, controller, csms):
        gone, left = (station, csms) if lost == "station" else (csms, station)
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(outcome, results, controller.call("CP1", RESET))
            await hear(station)
            await gone.send("last words")
            await gone.close()
            assert (await left.recv(), await close_code(left)) == ("last words", 1001)
        assert isinstance(results[0], ConnectionLost)
        with pytest.raises(NotConnected):
            await controller.call("CP1", RESET)


async def test_shutdown_closes_both_legs():
    async with between_raw_ends() as (station, controller, csms):
        await controller.shutdown()
        assert (await close_code(station), await close_code(csms)) == (1001, 1001)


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


async def test_a_call_of_the_csms_that_is_never_answered_holds_the_line_for_one_timeout():
    async with (
        between_raw_ends(limits=Limits(call_timeout=0.1)) as (station, controller, csms),
        anyio.create_task_group() as tasks,
    ):
        await csms.send(transfer_call("ignored"))
        await hear(station)
        tasks.start_soon(outcome, [], controller.call("CP1", RESET, timeout=20))
        await station.send(ACCEPTED % (await hear(station))[1])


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
    monkeypatch.setattr(watching, "BACKLOG", 5)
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


@pytest.mark.parametrize("v", VERSIONS)
async def test_between_two_pypi_peers(v):
    async with (
        pypi_csms(v) as (upstream, peers),
        serving(controller_for(upstream)) as url,
        pypi_station(url, v) as station,
    ):
        for sender, action, request, response in transaction(v):
            assert await (station if sender == "station" else peers[0]).call(action, request) == camel_to_snake_case(
                response
            )


async def test_the_controller_can_be_a_station_itself():
    csms = open_csms()
    async with serving(csms) as upstream, serving(controller := controller_for(upstream)) as url:

        async def pass_on(request, context):
            return await controller.call("CP1", request)

        async with Station(upstream, "LC1", handler(v16.StationDataTransferHandler, pass_on)):
            async with Station(url, "CP1", echo(side="Station")):
                await until(lambda: len(csms.connections) == 2 and controller._server.connections)
                assert (await csms.call("LC1", transfer("x"))).data == "x"


async def test_three_stations_share_the_site_limit():
    limits, totals, frames = {}, [], []

    def take(request, context):
        limits[context.identity] = request.cs_charging_profiles.charging_schedule.charging_schedule_period[0].limit
        totals.append(sum(limits.values()))
        return v16.SetChargingProfileResponse(status="Accepted")

    start = v16.StartTransactionRequest(connector_id=1, id_tag="A", meter_start=0, timestamp=NOW)
    stop = v16.StopTransactionRequest(transaction_id=1, meter_stop=1, timestamp=NOW)
    csms = open_csms(accepting(v16.VERSION, "csms"), observer=frames.append)
    async with serving(csms) as upstream, serving(Site(upstream).controller) as url:
        a, b, c = (Station(url, name, handler(v16.SetChargingProfileHandler, take)) for name in "ABC")
        async with a, b, c:
            for station, request, expected in [
                (a, start, {"A": 32}),
                (b, start, {"A": 24, "B": 24}),
                (c, start, {"A": 16, "B": 16, "C": 16}),
                (a, stop, {"A": 0, "B": 24, "C": 24}),
                (c, stop, {"A": 0, "B": 32, "C": 0}),
            ]:
                await station.call(request)
                await until(lambda expected=expected: limits == expected)
    assert max(totals) == SITE_AMPS
    assert [json.loads(frame.data)[0] for frame in frames] == [2, 3] * 5


@pytest.mark.parametrize("compression", [True, False])
async def test_compression_on_both_legs(compression):
    expected = ["permessage-deflate"] * compression
    async with between_raw_ends(compression=compression) as (station, _, csms):
        assert [each.name for each in station.protocol.extensions] == ["permessage-deflate"]
        assert [each.name for each in csms.protocol.extensions] == expected
        await station.send(text := call("a", "DataTransfer", {"vendorId": "x" * 10_000}))
        assert await csms.recv() == text
