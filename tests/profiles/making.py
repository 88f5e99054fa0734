"""Profiles of any version from a few words."""

from contextlib import asynccontextmanager
from datetime import timedelta
from functools import partial

from ocppj import Station, v16, v21, v201
from ocppj.profiles import composite
from ocppj.testing import accepting, connect
from tests.support.parties import NOW, open_csms, until

BY_NAME = {v.VERSION.name: v for v in (v16, v201, v21)}
DAY = 86_400


def after(seconds):
    return NOW + timedelta(seconds=seconds)


def wire(v, purpose, periods, *, id=1, level=0, unit="A", start=None, duration=None, every=None, **more):
    """`periods` is one limit, or a dict from each start to a limit or to a period's fields. Times are from NOW."""
    cap = "ChargePointMaxProfile" if v is v16 else "ChargingStationMaxProfile"
    names = {"cap": cap, "external": "ChargingStationExternalConstraints", "default": "TxDefaultProfile"}
    if start is None and v is not v16 and (every or purpose in ("cap", "external")):
        start = 0
    schedule = {
        "chargingRateUnit": unit,
        "startSchedule": None if start is None else after(start).isoformat(),
        "duration": duration,
        "chargingSchedulePeriod": [
            {"startPeriod": offset} | (period if isinstance(period, dict) else {"limit": period})
            for offset, period in (periods if isinstance(periods, dict) else {0: periods}).items()
        ],
    } | more.pop("schedule", {})
    schedule = {name: value for name, value in schedule.items() if value is not None}
    valid = more.pop("valid", (None, None))
    profile = {
        "chargingProfileId" if v is v16 else "id": id,
        "stackLevel": level,
        "chargingProfilePurpose": (names | {"tx": "TxProfile"}).get(purpose, purpose),
        "chargingProfileKind": "Recurring" if every else "Relative" if start is None else "Absolute",
        "recurrencyKind": every,
        "transactionId": transaction_id(v, more.pop("tx", 7)) if purpose == "tx" else None,
        "validFrom": None if valid[0] is None else after(valid[0]).isoformat(),
        "validTo": None if valid[1] is None else after(valid[1]).isoformat(),
        "chargingSchedule": schedule if v is v16 else [schedule | {"id": 1}],
    } | more
    return {name: value for name, value in profile.items() if value is not None}


def transaction_id(v, number):
    return number if v is v16 or number is None else str(number)


def profile(v, *arguments, **options):
    return v.ChargingProfile.from_dict(wire(v, *arguments, **options))


def request_of(v, evse, profile):
    if v.VERSION.name == "1.6":
        return v.SetChargingProfileRequest(connector_id=evse, cs_charging_profiles=profile)
    return v.SetChargingProfileRequest(evse_id=evse, charging_profile=profile)


def request(v, evse, *arguments, **options):
    return request_of(v, evse, profile(v, *arguments, **options))


def limits(profiles, **options):
    periods = composite(profiles, **{"evse": 1, "start": NOW, "seconds": 1000} | options)
    return {period.start_period: period.limit for period in periods}


def ids(profiles):
    return sorted(vars(each).get("id", vars(each).get("charging_profile_id")) for _, each in profiles.installed)


@asynccontextmanager
async def serving_profiles(v, profiles, *csms_handlers):
    """Yields the function with which a CSMS calls a station that has these profiles."""
    csms = open_csms(accepting(v.VERSION, "csms"), *csms_handlers)
    async with connect(csms, Station("ws://memory", "CP1", profiles.handler)):
        await until(lambda: csms.connections)
        yield partial(csms.call, "CP1")
