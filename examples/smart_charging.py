"""A local controller that shares a site's current among the stations that are charging.

Run it with `python examples/smart_charging.py ws://127.0.0.1:9000/ocpp`, and point the stations at port 9001.
"""

import logging
import sys

import anyio

from ocppj import LocalController, OcppError, Relayed, allow_anyone, v16

SITE_AMPS = 48
STATION_AMPS = 32


class Site:
    def __init__(self, csms_url: str) -> None:
        self.controller = LocalController(
            csms_url, authenticate=allow_anyone, versions=[v16.VERSION], watcher=self.watch
        )
        self.limits: dict[str, float] = {}
        """What each charging station may draw. One that goes offline keeps its share, since it keeps charging."""
        self._one_change_at_a_time = anyio.Lock()

    async def watch(self, message: Relayed) -> None:
        async with self._one_change_at_a_time:
            match message.request, message.response:
                case v16.StartTransactionRequest(), v16.StartTransactionResponse():
                    self.limits.setdefault(message.identity, 0)
                case v16.StopTransactionRequest(), None:
                    self.limits.pop(message.identity, None)
                    await self.limit(message.identity, 0)  # its next transaction waits for a share
                case _:
                    return
            await self.share()

    async def share(self) -> None:
        """Lower before raising, and give out only what the others have really given up."""
        fair = min(STATION_AMPS, SITE_AMPS // max(len(self.limits), 1))
        for identity, amps in sorted(self.limits.items(), key=lambda entry: -entry[1]):
            free = SITE_AMPS - sum(self.limits.values())
            wanted = min(fair, amps + free)
            if wanted != amps and await self.limit(identity, wanted):
                self.limits[identity] = wanted

    async def limit(self, identity: str, amps: float) -> bool:
        profile = v16.ChargingProfile(
            charging_profile_id=1,
            stack_level=0,
            charging_profile_purpose=v16.ChargingProfilePurposeType.TX_DEFAULT_PROFILE,
            charging_profile_kind=v16.ChargingProfileKindType.RELATIVE,
            charging_schedule=v16.ChargingSchedule(
                charging_rate_unit=v16.ChargingRateUnitType.A,
                charging_schedule_period=[v16.ChargingSchedulePeriod(start_period=0, limit=amps)],
            ),
        )
        request = v16.SetChargingProfileRequest(connector_id=0, cs_charging_profiles=profile)
        try:
            response = await self.controller.call(identity, request)
        except OcppError as error:
            logging.warning("%s did not take its limit: %s", identity, error)
            return False
        return response.status is v16.ChargingProfileStatus.ACCEPTED


if __name__ == "__main__":
    anyio.run(Site(sys.argv[1]).controller.serve, "127.0.0.1", 9001)
