"""A typed program that needs no extra: a call each way on a loopback socket."""

from datetime import UTC, datetime

import anyio

from ocppj import Csms, Station, allow_anyone, v16


class CsmsHandlers(v16.HeartbeatHandler):
    async def on_heartbeat(self, request: v16.HeartbeatRequest, context: v16.CsmsContext) -> v16.HeartbeatResponse:
        reset = await context.peer.call(v16.ResetRequest(type=v16.ResetType.SOFT))
        assert reset.status is v16.ResetStatus.REJECTED
        return v16.HeartbeatResponse(current_time=datetime(2030, 1, 1, tzinfo=UTC))


class StationHandlers(v16.ResetHandler):
    async def on_reset(self, request: v16.ResetRequest, context: v16.StationContext) -> v16.ResetResponse:
        return v16.ResetResponse(status=v16.ResetStatus.REJECTED)


async def main() -> None:
    csms = Csms(CsmsHandlers(), authenticate=allow_anyone)
    async with anyio.create_task_group() as tasks:
        port = await tasks.start(csms.serve, "127.0.0.1", 0)
        async with Station(f"ws://127.0.0.1:{port}/ocpp", "CP1", StationHandlers()) as station:
            assert (await station.call(v16.HeartbeatRequest())).current_time.year == 2030
        await csms.shutdown()


anyio.run(main)
