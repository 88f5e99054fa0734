"""A station that enqueues transactions until it is killed, and prints each message that the outbox accepted."""

import sys
from datetime import UTC, datetime
from itertools import count

import anyio

from ocppj import Backoff, Limits, OcppError, Station, v16
from ocppj.outbox import Outbox


async def boot(station):
    while True:
        try:
            return await station.call(v16.BootNotificationRequest(charge_point_vendor="V", charge_point_model="M"))
        except OcppError:
            await anyio.sleep(0.01)


async def main(url, path, first):
    outbox = Outbox(path, retry_interval=0.01, attempts=1000)
    options = {"versions": [v16.VERSION], "backoff": Backoff(0, 0.01, 0), "limits": Limits(call_timeout=1)}
    async with Station(url, "CP1", outbox=outbox, **options) as station, anyio.create_task_group() as tasks:
        tasks.start_soon(boot, station)
        for number in count(int(first), 2):
            now = datetime.now(UTC)
            start = v16.StartTransactionRequest(connector_id=1, id_tag="A", meter_start=number, timestamp=now)
            stop = v16.StopTransactionRequest(transaction_id=0, meter_stop=number + 1, timestamp=now)
            for offset, request in enumerate((start, stop)):
                await station.enqueue(request, transaction="connector 1")
                print(number + offset, flush=True)
                await anyio.sleep(0.01)


anyio.run(main, *sys.argv[1:])
