"""A CSMS and two stations on loopback, which use the patch, the new action and the vendor's types."""

from datetime import UTC, datetime

import anyio

from myapp.bindings import v16, v201
from myapp.bindings.v16.vendors import acme as acme16
from myapp.bindings.v201.vendors import acme as acme201
from ocppj import Csms, Station, TransferRefused, allow_anyone


class Backend16(v16.AuthorizeHandler, acme16.GetPriceHandler):
    async def on_authorize(self, request: v16.AuthorizeRequest, context: v16.CsmsContext) -> v16.AuthorizeResponse:
        return v16.AuthorizeResponse(id_tag_info=v16.IdTagInfo(status=v16.AuthorizationStatus.ACCEPTED))

    async def on_acme_get_price(
        self, request: acme16.GetPriceRequest, context: v16.CsmsContext
    ) -> acme16.GetPriceResponse:
        if request.connector_id > 2:
            raise TransferRefused("Rejected")
        return acme16.GetPriceResponse(cents_per_kwh=39)


class Backend201(v201.HeartbeatHandler):
    async def on_heartbeat(self, request: v201.HeartbeatRequest, context: v201.CsmsContext) -> v201.HeartbeatResponse:
        if request.custom_data and (cabinet := request.custom_data.parse(acme201.Cabinet)):
            print(f"cabinet: {cabinet.celsius} C")
        return v201.HeartbeatResponse(current_time=datetime.now(UTC))


class Light(v201.BlinkHandler):
    async def on_blink(self, request: v201.BlinkRequest, context: v201.StationContext) -> v201.BlinkResponse:
        return v201.BlinkResponse(status=v201.BlinkResponseStatus.ACCEPTED)


async def main() -> None:
    csms = Csms(Backend16(), Backend201(), authenticate=allow_anyone)
    async with anyio.create_task_group() as tasks:
        url = f"ws://127.0.0.1:{await tasks.start(csms.serve, '127.0.0.1', 0)}/ocpp"
        async with Station(url, "OLD", versions=[v16.VERSION]) as station:
            authorized = await station.call(v16.AuthorizeRequest(id_tag="5b0e4c1a-7d2f-4e83-9a66-0c1d2e3f4a5b"))
            print("a long token:", authorized.id_tag_info.status)
            print("price:", (await station.call(acme16.GetPriceRequest(connector_id=1))).cents_per_kwh)
            try:
                await station.call(acme16.GetPriceRequest(connector_id=3))
            except TransferRefused as refusal:
                print("another connector:", refusal.status)
        async with Station(url, "NEW", Light()) as station:
            await station.call(v201.HeartbeatRequest(custom_data=acme201.Cabinet(celsius=31.5)))
            print("blink:", (await csms.call("NEW", v201.BlinkRequest(colour="#00ff00", seconds=5))).status)
        await csms.shutdown()


anyio.run(main)
