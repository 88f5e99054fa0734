"""A 1.6 station that charges once, and loses nothing if the CSMS is away.

Run it with `python examples/station.py ws://127.0.0.1:9000/ocpp`.
"""

import sys
from datetime import UTC, datetime

import anyio

from ocppj import Station, v16
from ocppj.outbox import Outbox


class Handlers(v16.ResetHandler):
    async def on_reset(self, request: v16.ResetRequest, context: v16.StationContext) -> v16.ResetResponse:
        return v16.ResetResponse(status=v16.ResetStatus.ACCEPTED)


async def main(url: str) -> None:
    async with Station(url, "CP1", Handlers(), outbox=Outbox("outbox.db")) as station:
        start = v16.StartTransactionRequest(
            connector_id=1, id_tag="04A2B3C4", meter_start=0, timestamp=datetime.now(UTC)
        )
        await station.enqueue(start, transaction="connector 1")
        # The outbox replaces the 0 with the id that the CSMS assigns.
        stop = v16.StopTransactionRequest(transaction_id=0, meter_stop=7500, timestamp=datetime.now(UTC))
        ticket = await station.enqueue(stop, transaction="connector 1")

        await station.call(v16.BootNotificationRequest(charge_point_vendor="Example", charge_point_model="Box"))
        await ticket.response(timeout=30)
        print("The CSMS has the transaction.")


if __name__ == "__main__":
    anyio.run(main, sys.argv[1])
