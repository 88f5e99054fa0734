"""A CSMS and a station built on the PyPI package `ocpp`, and one transaction for them to play."""

import asyncio
import importlib
from contextlib import asynccontextmanager, suppress

from ocpp.charge_point import camel_to_snake_case
from ocpp.routing import on
from websockets.asyncio.server import serve
from websockets.exceptions import ConnectionClosed

from ocppj import v16
from tests.support.network import charger
from tests.support.parties import TIME

OK = {"status": "Accepted"}
TOKEN = {"idToken": "TAG", "type": "ISO14443"}


def transaction(v):
    """(sender, action, request, response) for each step."""
    booted = OK | {"currentTime": TIME, "interval": 300}
    if v is v16:
        reading = [{"timestamp": TIME, "sampledValue": [{"value": "250", "unit": "Wh"}]}]
        start = {"connectorId": 1, "idTag": "TAG", "meterStart": 0, "timestamp": TIME}
        return [
            ("station", "BootNotification", {"chargePointVendor": "V", "chargePointModel": "M"}, booted),
            ("csms", "RemoteStartTransaction", {"idTag": "TAG"}, OK),
            ("station", "Authorize", {"idTag": "TAG"}, {"idTagInfo": OK}),
            ("station", "StartTransaction", start, {"idTagInfo": OK, "transactionId": 7}),
            ("station", "MeterValues", {"connectorId": 1, "transactionId": 7, "meterValue": reading}, {}),
            ("station", "StopTransaction", {"transactionId": 7, "meterStop": 250, "timestamp": TIME}, {}),
        ]
    event = {
        "timestamp": TIME,
        "triggerReason": "RemoteStart",
        "offline": False,
        "transactionInfo": {"transactionId": "7"},
    }
    custom = {"customData": {"vendorId": "com.example", "cableTemperature": 31}}
    reading = {"meterValue": [{"timestamp": TIME, "sampledValue": [{"value": 250.5}]}]}
    return [
        (
            "station",
            "BootNotification",
            {"reason": "PowerUp", "chargingStation": {"model": "M", "vendorName": "V"}},
            booted,
        ),
        ("csms", "RequestStartTransaction", {"idToken": TOKEN, "remoteStartId": 1}, OK),
        ("station", "Authorize", {"idToken": TOKEN}, {"idTokenInfo": OK}),
        ("station", "TransactionEvent", event | {"eventType": "Started", "seqNo": 0}, {}),
        ("station", "TransactionEvent", event | reading | custom | {"eventType": "Updated", "seqNo": 1}, custom),
        ("station", "TransactionEvent", event | {"eventType": "Ended", "seqNo": 2}, {"totalCost": 1.5}),
    ]


class Peer:
    """Answers the other side's steps, and notes what it is sent."""

    def __init__(self, v, role, socket):
        name = f"ocpp.{v.__name__.rpartition('.')[2]}"
        self._requests, results = (importlib.import_module(f"{name}.{part}") for part in ("call", "call_result"))
        self.received = []
        steps = [step for step in transaction(v) if step[0] != role]

        def route(action):
            def handle(_, **payload):
                self.received.append(payload)
                return getattr(results, action)(**camel_to_snake_case(steps[len(self.received) - 1][3]))

            handle.__name__ = f"on_{action}"
            return on(action)(handle)

        methods = {f"on_{action}": route(action) for _, action, _, _ in steps}
        self.point = type("Point", (importlib.import_module(name).ChargePoint,), methods)("CP1", socket)

    async def run(self):
        with suppress(ConnectionClosed):
            await self.point.start()

    async def call(self, action, payload, **options):
        request = getattr(self._requests, action)(**camel_to_snake_case(payload))
        result = await self.point.call(request, suppress=False, **options)
        return {key: value for key, value in vars(result).items() if value is not None}


@asynccontextmanager
async def pypi_station(url, v):
    async with charger(url, subprotocols=[v.VERSION.subprotocol]) as socket:
        peer = Peer(v, "station", socket)
        task = asyncio.create_task(peer.run())
        yield peer
    await task


@asynccontextmanager
async def pypi_csms(v):
    """Yields its URL, and a list that gets a Peer for each connection."""
    peers = []

    async def accept(socket):
        peers.append(Peer(v, "csms", socket))
        await peers[-1].run()

    async with serve(accept, "127.0.0.1", 0, subprotocols=[v.VERSION.subprotocol]) as server:
        yield f"ws://127.0.0.1:{server.sockets[0].getsockname()[1]}/ocpp", peers
