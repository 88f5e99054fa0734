import anyio
import pytest
from ocpp.charge_point import camel_to_snake_case

from ocppj import (
    Admission,
    ConnectionLost,
    NotConnected,
    Station,
    Unauthorized,
    UnknownStation,
    security,
    v16,
    v21,
    v201,
)
from tests.controller.ends import between_raw_ends, controller_for
from tests.support.network import charger, close_code, free_port, refusal, serving, upgrade, wire
from tests.support.parties import (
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
    until,
)
from tests.support.pki import Pki
from tests.support.pypi_peer import pypi_csms, pypi_station, transaction


@pytest.mark.parametrize("v", VERSIONS)
async def test_frames_pass_byte_for_byte(v):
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
    async with between_raw_ends(v) as (station, _, csms):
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


@pytest.mark.parametrize("compression", [True, False])
async def test_compression_on_both_legs(compression):
    expected = ["permessage-deflate"] * compression
    async with between_raw_ends(compression=compression) as (station, _, csms):
        assert [each.name for each in station.protocol.extensions] == ["permessage-deflate"]
        assert [each.name for each in csms.protocol.extensions] == expected
        await station.send(text := call("a", "DataTransfer", {"vendorId": "x" * 10_000}))
        assert await csms.recv() == text
