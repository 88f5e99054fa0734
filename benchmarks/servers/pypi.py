"""The package `ocpp` as it comes, or with the argument `tuned`: validation on the event loop, and uvloop."""

# mypy: allow-subclassing-any, allow-untyped-decorators
# The package has no types.

import asyncio
import sys
from contextlib import suppress
from datetime import UTC, datetime

import ocpp.messages
import uvloop
from ocpp import v16, v201
from ocpp.routing import on
from websockets import ConnectionClosed, Subprotocol
from websockets.asyncio.server import ServerConnection, serve

from benchmarks.servers import settings


class Handlers16(v16.ChargePoint):
    @on("BootNotification")
    def on_boot_notification(self, **_: object) -> object:
        return v16.call_result.BootNotification(datetime.now(UTC).isoformat(), 300, "Accepted")

    @on("Heartbeat")
    async def on_heartbeat(self) -> object:
        if settings.WAITS:
            await asyncio.sleep(0)
        return v16.call_result.Heartbeat(datetime.now(UTC).isoformat())

    @on("MeterValues")
    async def on_meter_values(self, **_: object) -> object:
        if settings.WAITS:
            await asyncio.sleep(0)
        return v16.call_result.MeterValues()


class Handlers201(v201.ChargePoint):
    @on("TransactionEvent")
    async def on_transaction_event(self, **_: object) -> object:
        if settings.WAITS:
            await asyncio.sleep(0)
        return v201.call_result.TransactionEvent()


async def on_connect(connection: ServerConnection) -> None:
    with suppress(ConnectionClosed):
        await (Handlers16 if connection.subprotocol == "ocpp1.6" else Handlers201)("CP", connection).start()


async def main() -> None:
    subprotocols = [Subprotocol("ocpp1.6"), Subprotocol("ocpp2.0.1")]
    server = await serve(
        on_connect, "127.0.0.1", 0, subprotocols=subprotocols, ping_interval=None, backlog=4096, ssl=settings.tls()
    )
    print(next(iter(server.sockets)).getsockname()[1], flush=True)
    await server.wait_closed()


if __name__ == "__main__":
    if sys.argv[1:] == ["tuned"]:
        ocpp.messages.ASYNC_VALIDATION = False
        uvloop.run(main())
    else:
        asyncio.run(main())
