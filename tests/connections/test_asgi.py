"""What is particular to ASGI. The app is driven directly where uvicorn cannot show it, and so also on trio."""

import json

import anyio
import httpx
import pytest
import trustme
from fastapi import FastAPI

from ocppj import Admission, Limits, Station, Unauthorized, security, v16
from tests.support.network import serving_app
from tests.support.parties import call, handler, open_csms

both_backends = pytest.mark.parametrize("anyio_backend", ["asyncio", "trio"])


async def drive(app, scope, *events):
    """The app's events. The client stays until the app has sent a frame."""
    waiting, sent, answered = list(events), [], anyio.Event()

    async def receive():
        if waiting:
            return waiting.pop(0)
        await answered.wait()
        return {"type": "websocket.disconnect"}

    async def send(event):
        sent.append(event)
        if event["type"] == "websocket.send":
            answered.set()

    with anyio.fail_after(20):
        await app(scope, receive, send)
    return sent


def visit(csms, **scope):
    scope = {"type": "websocket", "path": "/ocpp/CP 1", "headers": [(b"sec-websocket-protocol", b"ocpp1.6")]} | scope
    return drive(
        csms.asgi, scope, {"type": "websocket.connect"}, {"type": "websocket.receive", "text": call("a", "Heartbeat")}
    )


@both_backends
async def test_a_server_with_no_extensions_and_no_raw_path():
    async def authenticate(handshake):
        if handshake.identity != "CP 1":
            raise Unauthorized
        return Admission()

    csms = open_csms(authenticate=authenticate)
    accept, reply = await visit(csms)
    assert (accept["subprotocol"], json.loads(reply["text"])[0]) == ("ocpp1.6", 3)
    assert await visit(csms, path="/other") == [{"type": "websocket.close"}]


@both_backends
@pytest.mark.parametrize(
    ("tls", "is_admitted"),
    [
        ({"client_cert_name": r"CN=SN1,O=Op\, \C3\A9"}, True),
        ({"client_cert_name": r"CN=SN1,O=Op\, \C3\A9", "client_cert_error": "expired"}, False),
        ({"client_cert_name": r"OU=x\,CN=SN1,O=Op\, \C3\A9"}, False),
        ({"client_cert_name": r"CN=SN1,CN=SN2,O=Op\, \C3\A9"}, False),
    ],
)
async def test_a_certificate_from_the_tls_extension(tls, is_admitted):
    async def authenticate(handshake):
        security.check_certificate(handshake, organization="Op, é", serial_number="SN1")
        return Admission()

    chain = {"client_cert_chain": [trustme.CA().cert_pem.bytes().decode()]}
    sent = await visit(open_csms(authenticate=authenticate), extensions={"tls": chain | tls})
    assert sent[0]["type"] == ("websocket.accept" if is_admitted else "websocket.close")


@both_backends
async def test_lifespan_and_plain_http():
    csms, startup, shutdown = open_csms(), {"type": "lifespan.startup"}, {"type": "lifespan.shutdown"}
    sent = await drive(csms.asgi, {"type": "lifespan"}, startup, shutdown)
    assert [event["type"] for event in sent] == ["lifespan.startup.complete", "lifespan.shutdown.complete"]
    assert await visit(csms) == [{"type": "websocket.close"}]
    assert (await drive(csms.asgi, {"type": "http"}))[0]["status"] == 426


async def test_a_csms_mounted_in_fastapi_beside_a_route_that_takes_and_returns_models():
    resets, csms, app = [], open_csms(), FastAPI()
    app.mount("/ocpp", csms.asgi)

    @app.post("/stations/{identity}/reset")
    async def route(identity: str, request: v16.ResetRequest) -> v16.ResetResponse:
        return await csms.call(identity, request)

    def reset(request, context):
        resets.append(request.type)
        return v16.ResetResponse(status="Accepted")

    async with (
        serving_app(app) as port,
        httpx.AsyncClient(base_url=f"http://127.0.0.1:{port}", trust_env=False) as http,
    ):
        async with Station(f"ws://127.0.0.1:{port}/ocpp", "CP1", handler(v16.ResetHandler, reset)) as station:
            await station.call(v16.HeartbeatRequest())
            assert (await http.post("/stations/CP1/reset", json={"type": "Hard"})).json() == {"status": "Accepted"}
            assert (await http.post("/stations/CP1/reset", json={"type": "Warm"})).status_code == 422
        assert "ResetRequest" in (await http.get("/openapi.json")).json()["components"]["schemas"]
    assert resets == [v16.ResetType.HARD]


@both_backends
async def test_a_server_whose_send_never_returns_ends_the_connection():
    events = [{"type": "websocket.connect"}, {"type": "websocket.receive", "text": call("a", "Heartbeat")}]

    async def receive():
        return events.pop(0) if events else await anyio.sleep_forever()

    async def send(event):
        if event["type"] != "websocket.accept":
            await anyio.sleep_forever()

    csms = open_csms(limits=Limits(send_timeout=0.01))
    scope = {"type": "websocket", "path": "/CP1", "headers": [(b"sec-websocket-protocol", b"ocpp1.6")]}
    with anyio.fail_after(20):  # less than the grace time, which would end it too
        await csms.asgi(scope, receive, send)
    assert (events, csms.connections) == ([], {})
