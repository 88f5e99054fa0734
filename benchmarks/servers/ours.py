"""ocppj. Usage: fast | default | limited | uvicorn | metrics | traces | relay URL"""

import asyncio
import socket
import sys
from datetime import UTC, datetime
from functools import partial

import anyio

from benchmarks.servers import settings
from ocppj import Csms, Limits, LocalController, Tolerance, allow_anyone, v16, v201
from ocppj.otel import Telemetry

UNLIMITED = Limits(bytes_per_second=2**40, messages_per_second=1e9)
"""The budget is counted as usual, and never runs out."""


class Handlers16(v16.BootNotificationHandler, v16.HeartbeatHandler, v16.MeterValuesHandler):
    async def on_boot_notification(
        self, request: v16.BootNotificationRequest, context: v16.CsmsContext
    ) -> v16.BootNotificationResponse:
        return v16.BootNotificationResponse(
            status=v16.RegistrationStatus.ACCEPTED, current_time=datetime.now(UTC), interval=300
        )

    async def on_heartbeat(self, request: v16.HeartbeatRequest, context: v16.CsmsContext) -> v16.HeartbeatResponse:
        if settings.WAITS:
            await asyncio.sleep(0)
        return v16.HeartbeatResponse(current_time=datetime.now(UTC))

    async def on_meter_values(
        self, request: v16.MeterValuesRequest, context: v16.CsmsContext
    ) -> v16.MeterValuesResponse:
        if settings.WAITS:
            await asyncio.sleep(0)
        return v16.MeterValuesResponse()


class Handlers201(v201.TransactionEventHandler):
    async def on_transaction_event(
        self, request: v201.TransactionEventRequest, context: v201.CsmsContext
    ) -> v201.TransactionEventResponse:
        if settings.WAITS:
            await asyncio.sleep(0)
        return v201.TransactionEventResponse()


async def serve(server: Csms | LocalController) -> None:
    async with anyio.create_task_group() as tasks:
        listen = partial(server.serve, "127.0.0.1", 0, tls=settings.tls())
        print(await tasks.start(listen), flush=True)


def under_uvicorn(csms: Csms) -> None:
    import uvicorn

    listener = socket.create_server(("127.0.0.1", 0), backlog=4096)
    print(listener.getsockname()[1], flush=True)
    uvicorn.Server(uvicorn.Config(csms.asgi, log_level="error", backlog=4096, ssl_certfile=settings.PEM)).run(
        [listener]
    )


def telemetry(kind: str) -> Telemetry:
    """The real SDK. Spans are recorded, and then dropped: what an exporter costs depends on the exporter."""
    from opentelemetry.sdk.metrics import MeterProvider
    from opentelemetry.sdk.metrics.export import InMemoryMetricReader
    from opentelemetry.sdk.trace import TracerProvider

    traces = TracerProvider() if kind == "traces" else None
    return Telemetry(tracer_provider=traces, meter_provider=MeterProvider([InMemoryMetricReader()]))


def main(kind: str, url: str = "") -> None:
    csms = Csms(
        Handlers16(),
        Handlers201(),
        authenticate=allow_anyone,
        tolerance=Tolerance.ALL,
        limits=None if kind == "limited" else UNLIMITED,
        telemetry=telemetry(kind) if kind in ("metrics", "traces") else None,
    )
    if kind == "uvicorn":
        under_uvicorn(csms)
        return
    server = LocalController(url, authenticate=allow_anyone, compression=False) if kind == "relay" else csms
    anyio.run(serve, server, backend_options={"use_uvloop": kind != "default"})


if __name__ == "__main__":
    main(*sys.argv[1:])
