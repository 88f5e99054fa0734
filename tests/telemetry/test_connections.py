"""Metrics of connections and of the outbox."""

import pytest

from ocppj import Admission, Station, Unauthorized, UnknownStation, v16, v201
from ocppj.outbox import Outbox
from ocppj.testing import connect, connect_raw
from tests.support.network import charger, close_code, refusal, serving, wire
from tests.support.parties import QUICK, ask, boot_request, booting, call, heartbeat, open_csms, until


async def test_open_connections_by_version_also_when_one_replaces_another(sdk):
    csms = open_csms(heartbeat(v16), heartbeat(v201), telemetry=sdk.telemetry)
    async with connect_raw(csms, "A", v16.VERSION), connect_raw(csms, "B", v16.VERSION) as other:
        await ask(other, call("a", "Heartbeat"))
        async with connect_raw(csms, "A", v201.VERSION) as socket:
            await ask(socket, call("a", "Heartbeat"))
            assert sdk.series("ocpp.connections.open", "ocpp.version") == {("1.6",): 1, ("2.0.1",): 1}
    await until(lambda: sdk.series("ocpp.connections.open", "ocpp.version") == {("1.6",): 0, ("2.0.1",): 0})


@pytest.mark.parametrize("anyio_backend", ["asyncio"])
async def test_refused_connections_by_cause(sdk):
    async def authenticate(handshake):
        if kind := {"A": Unauthorized, "B": UnknownStation, "C": KeyError}.get(handshake.identity):
            raise kind()
        return Admission()

    def refusals():
        return sdk.series("ocpp.connections.refused", "ocpp.role", "ocpp.cause")

    async with serving(open_csms(authenticate=authenticate, telemetry=sdk.telemetry)) as url:
        for identity in "ABC":
            await refusal(url, identity)
        async with charger(url, subprotocols=["ocpp9"]) as socket:
            await close_code(socket)
        async with wire(url, b"GET /ocpp/CP1 HTTP/1.1\r\nHost: x\r\n\r\n"):
            pass
        async with wire(url, b"") as socket:
            socket.write(b"GET /ocpp/CP1")
            await socket.writer.drain()
        await until(lambda: len(refusals()) == 6)
        causes = ("unauthorized", "unknown_station", "error", "no_subprotocol", "bad_request", "incomplete")
        assert refusals() == {("csms", cause): 1 for cause in causes}
        async with Station(url, "A", versions=[v16.VERSION], backoff=QUICK, telemetry=sdk.telemetry):
            await until(lambda: ("station", "unauthorized") in refusals())


async def test_the_outboxs_depth_includes_what_an_earlier_run_left(sdk, tmp_path):
    def station():
        outbox = Outbox(tmp_path / "outbox")
        return Station("ws://test/ocpp", "CP1", versions=[v16.VERSION], outbox=outbox, telemetry=sdk.telemetry)

    csms = open_csms(booting(), heartbeat())
    async with connect(csms, station()) as link:
        for _ in range(2):
            await link.enqueue(v16.HeartbeatRequest())
        assert sdk.series("ocpp.outbox.depth") == {(): 2}
    assert sdk.series("ocpp.outbox.depth") == {(): 0}
    async with connect(csms, station()) as link:
        assert sdk.series("ocpp.outbox.depth") == {(): 2}
        ticket = await link.enqueue(v16.HeartbeatRequest())
        await link.call(boot_request())
        await ticket.response(timeout=20)
        assert sdk.series("ocpp.outbox.depth") == {(): 0}
