"""A 1.6 charger with one socket. It is started and stopped remotely, obeys profiles, and loses nothing offline.

Run it with `python examples/station.py ws://127.0.0.1:9000/ocpp CP1`. It keeps two files in the current folder.
"""

import sys
from contextlib import suppress
from datetime import UTC, datetime

import anyio

from ocppj import Call, Model, OcppError, Proceed, Station, v16
from ocppj.charger import Settings, stay_online
from ocppj.outbox import Outbox
from ocppj.profiles import ProfileRefused, Profiles, Transaction
from ocppj.v16 import keys

WATTS = 11_040
METER = keys.ReadOnlyKey("MeterWh", keys.DECIMAL)  # real hardware has a register for this
CHARGING = keys.ReadOnlyKey("Charging", keys.BOOLEAN)  # still true after a power cut
DEFAULTS = {keys.HEARTBEAT_INTERVAL: 300, keys.METER_VALUE_SAMPLE_INTERVAL: 60, keys.NUMBER_OF_CONNECTORS: 1}
CONNECTION = {keys.AUTHORIZATION_KEY: "", keys.WEB_SOCKET_PING_INTERVAL: 30, keys.TRANSACTION_MESSAGE_ATTEMPTS: 3}
BOOT = v16.BootNotificationRequest(charge_point_vendor="Example", charge_point_model="Box")


class Socket(v16.RemoteStartTransactionHandler, v16.RemoteStopTransactionHandler):
    def __init__(self, url: str, identity: str = "CP1") -> None:
        self.settings = Settings(
            v16.VERSION, {**DEFAULTS, **CONNECTION, METER: 0, CHARGING: False}, file="settings.json"
        )
        self.profiles, self.outbox = Profiles(v16.VERSION, rated_amps=16), Outbox("outbox.db")
        handlers = (self.settings.handler, self.profiles.handler, self)
        self.station = Station(url, identity, *handlers, outbox=self.outbox, middleware=[self.after_start])
        self.starting = anyio.Lock()
        self.session: anyio.CancelScope | None = None
        self.watts, self.metered_until = 0.0, 0.0

    async def run(self) -> None:
        async with self.station, anyio.create_task_group() as self.tasks:
            if self.settings[CHARGING]:
                with suppress(ValueError):  # the power went before the start was queued
                    await self.send_stop(v16.Reason.POWER_LOSS)
            await stay_online(self.station, BOOT, settings=self.settings, on_online=self.report_status)

    async def after_start(self, call: Call, proceed: Proceed) -> Model | None:
        """A command may name the transaction on the heels of the answer that gives its id."""
        if call.direction == "incoming":
            with anyio.move_on_after(2):
                await self.starting.acquire()
                self.starting.release()
        return await proceed(call.request)

    async def on_remote_start_transaction(
        self, request: v16.RemoteStartTransactionRequest, context: v16.StationContext
    ) -> v16.RemoteStartTransactionResponse:
        if self.session or request.connector_id not in (None, 1):
            return v16.RemoteStartTransactionResponse(status=v16.RemoteStartStopStatus.REJECTED)
        self.session = anyio.CancelScope()
        self.tasks.start_soon(self.charge, request, self.session)
        return v16.RemoteStartTransactionResponse(status=v16.RemoteStartStopStatus.ACCEPTED)

    async def on_remote_stop_transaction(
        self, request: v16.RemoteStopTransactionRequest, context: v16.StationContext
    ) -> v16.RemoteStopTransactionResponse:
        if not self.session or request.transaction_id != await self.outbox.transaction_id("socket"):
            return v16.RemoteStopTransactionResponse(status=v16.RemoteStartStopStatus.REJECTED)
        self.session.cancel()
        return v16.RemoteStopTransactionResponse(status=v16.RemoteStartStopStatus.ACCEPTED)

    async def charge(self, request: v16.RemoteStartTransactionRequest, session: anyio.CancelScope) -> None:
        now, reason = datetime.now(UTC), v16.Reason.REMOTE
        with suppress(ProfileRefused):
            self.profiles.start(1, Transaction(None, now), request.charging_profile)
        self.settings[CHARGING] = True
        start = v16.StartTransactionRequest(connector_id=1, id_tag=request.id_tag, meter_start=self.wh(), timestamp=now)
        ticket = await self.station.enqueue(start, transaction="socket")
        with session:
            async with anyio.create_task_group() as tasks, self.starting:
                tasks.start_soon(self.draw_power)
                tasks.start_soon(self.send_readings)
                tasks.start_soon(self.report_status, self.station)
                try:
                    answer = await ticket.response()
                except OcppError:  # the outbox has set it aside, and with no id the CSMS could never stop it
                    reason = v16.Reason.OTHER
                    session.cancel()
                else:
                    self.profiles.start(1, Transaction(answer.transaction_id, now))
                    if answer.id_tag_info.status != "Accepted":
                        reason = v16.Reason.DE_AUTHORIZED
                        session.cancel()
        await self.send_stop(reason)
        self.profiles.stop(1)
        self.session = None
        await self.report_status(self.station)

    def wh(self, *, then_watts: float | None = None) -> int:
        """Read the pretended meter. A real charger would also switch its relay and its pilot signal here."""
        seconds, self.metered_until = anyio.current_time() - self.metered_until, anyio.current_time()
        self.settings[METER] = round(float(self.settings[METER]) + self.watts * seconds / 3600, 3)
        self.watts = self.watts if then_watts is None else then_watts
        return int(self.settings[METER])

    async def draw_power(self) -> None:
        async for limit in self.profiles.watch(1, unit="W"):
            self.wh(then_watts=WATTS if limit is None else min(WATTS, limit))

    async def send_readings(self) -> None:
        while True:
            await anyio.sleep(self.settings[keys.METER_VALUE_SAMPLE_INTERVAL] or 1)  # 0 turns them off
            if self.settings[keys.METER_VALUE_SAMPLE_INTERVAL]:
                power = v16.SampledValue(value=f"{self.watts:.0f}", measurand=v16.Measurand.POWER_ACTIVE_IMPORT)
                samples = [v16.SampledValue(value=str(self.wh())), power]
                values = [v16.MeterValue(timestamp=datetime.now(UTC), sampled_value=samples)]
                await self.station.enqueue(
                    v16.MeterValuesRequest(connector_id=1, meter_value=values), transaction="socket"
                )

    async def send_stop(self, reason: v16.Reason) -> None:
        wh, now = self.wh(then_watts=0), datetime.now(UTC)
        stop = v16.StopTransactionRequest(transaction_id=0, meter_stop=wh, timestamp=now, reason=reason)
        await self.station.enqueue(stop, transaction="socket")  # the outbox replaces the 0 with the CSMS's id
        self.settings[CHARGING] = False

    async def report_status(self, station: Station) -> None:
        for number in (0, 1):
            status = v16.ChargePointStatus("Charging" if number and self.session else "Available")
            fine = v16.ChargePointErrorCode.NO_ERROR
            with suppress(OcppError):  # it is sent again after a reconnect
                await station.call(v16.StatusNotificationRequest(connector_id=number, status=status, error_code=fine))


if __name__ == "__main__":
    anyio.run(Socket(*sys.argv[1:]).run)
