"""One transaction against other libraries, on real sockets."""

import json
import shutil
from pathlib import Path

import pytest
from ocpp.charge_point import camel_to_snake_case
from ocpp.exceptions import OCPPError

from ocppj import Admission, CallError, Station, Tolerance, v16, v201
from tests.support.network import serving
from tests.support.parties import VERSIONS, handler, open_csms, until
from tests.support.places import ROOT
from tests.support.processes import line_from, process
from tests.support.pypi_peer import pypi_csms, pypi_station, transaction

NODE_PEER = Path(__file__).with_name("peer.js")
needs_node = pytest.mark.skipif(
    not (shutil.which("node") and (ROOT / "node_modules" / "ocpp-rpc").is_dir()),
    reason="ocpp-rpc needs Node and `npm install`",
)


def ours(v, role, received):
    """Handlers that answer the other side's steps."""
    steps = [step for step in transaction(v) if step[0] != role]

    def answer(request, context):
        received.append(json.loads(request.to_json()))
        _, action, _, response = steps[len(received) - 1]
        return v.VERSION.actions[action].response.from_json(json.dumps(response))

    return [handler(getattr(v, f"{action}Handler"), answer) for action in {step[1] for step in steps}]


async def our_call(call, v, action, payload):
    request = v.VERSION.actions[action].request.from_json(json.dumps(payload), tolerance=Tolerance.LONG_STRINGS)
    return json.loads((await call(request)).to_json())


def too_long(v):
    return {"idTag": "x" * 999} if v is v16 else {"idToken": {"idToken": "x" * 999, "type": "Local"}}


def requests_of(v, role):
    return [request for sender, _, request, _ in transaction(v) if sender == role]


@pytest.mark.parametrize("v", VERSIONS)
async def test_our_csms_and_a_pypi_station(v, host):
    received = []
    csms = open_csms(*ours(v, "csms", received))
    async with serving(csms, host) as url, pypi_station(url, v) as peer:
        for sender, action, request, response in transaction(v):
            if sender == "station":
                assert await peer.call(action, request) == camel_to_snake_case(response)
            else:
                assert await our_call(lambda each: csms.call("CP1", each), v, action, request) == response
        with pytest.raises(OCPPError, match="would accept this"):
            await peer.call("Authorize", too_long(v), skip_schema_validation=True)
    assert (received, peer.received) == (requests_of(v, "station"), camel_to_snake_case(requests_of(v, "csms")))


@pytest.mark.parametrize("v", VERSIONS)
async def test_our_station_and_a_pypi_csms(v):
    received = []
    async with pypi_csms(v) as (url, peers), Station(url, "CP1", *ours(v, "station", received)) as station:
        for sender, action, request, response in transaction(v):
            if sender == "station":
                assert await our_call(station.call, v, action, request) == response
            else:
                assert await peers[0].call(action, request) == camel_to_snake_case(response)
        with pytest.raises(CallError, match="Violation"):
            await our_call(station.call, v, "Authorize", too_long(v))
    assert (received, peers[0].received) == (requests_of(v, "csms"), camel_to_snake_case(requests_of(v, "station")))


@pytest.mark.slow
@needs_node
@pytest.mark.parametrize("v", [v16, v201])
async def test_our_csms_and_a_node_station(v, host):
    async def authenticate(handshake):
        assert (handshake.identity, handshake.password) == ("CP 1", b"pass:word")
        return Admission()

    received, steps = [], transaction(v)
    csms = open_csms(*ours(v, "csms", received), authenticate=authenticate)
    async with (
        serving(csms, host) as url,
        process("node", NODE_PEER, v.VERSION.subprotocol, json.dumps(steps), url) as node,
    ):
        await until(lambda: received)
        assert await our_call(lambda each: csms.call("CP 1", each), v, *steps[1][1:3]) == steps[1][3]
        assert json.loads(await line_from(node)) == [step[3] if step[0] == "station" else step[2] for step in steps]
    assert received == requests_of(v, "station")


@pytest.mark.slow
@needs_node
@pytest.mark.parametrize("v", [v16, v201])
async def test_our_station_and_a_node_csms(v):
    received, steps = [], transaction(v)
    async with process("node", NODE_PEER, v.VERSION.subprotocol, json.dumps(steps)) as node:
        url = f"ws://127.0.0.1:{await line_from(node)}/ocpp"
        async with Station(url, "CP 1", *ours(v, "station", received), password="pass:word") as station:
            for sender, action, request, response in steps:
                if sender == "station":
                    assert await our_call(station.call, v, action, request) == response
                else:
                    await until(lambda: received)
            seen = json.loads(await line_from(node))
            with pytest.raises(CallError, match="Violation"):  # which shows that it does validate
                await our_call(station.call, v, "Authorize", too_long(v))
    assert seen == [step[2] if step[0] == "station" else step[3] for step in steps]
    assert received == requests_of(v, "csms")
