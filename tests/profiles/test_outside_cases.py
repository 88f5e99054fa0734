"""Model-labelled cases from the tests of libocpp, MicroOcpp and open-ocpp, and from the specifications."""

import json
from datetime import datetime

import pytest

from ocppj import CallError
from ocppj.profiles import Profiles, Transaction
from tests.profiles.making import BY_NAME, ids, limits, request_of, serving_profiles
from tests.support.places import SHARED, needs_shared

pytestmark = needs_shared


def cases(*names):
    paths = [SHARED / "data" / "profiles" / f"{name}.json" for name in names]
    found = [case for path in paths if path.exists() for case in json.loads(path.read_text("utf-8"))]
    return pytest.mark.parametrize("case", found, ids=lambda case: f"{case['version']}-{case['name']}")


def placed(case, entry):
    return entry["evse"], BY_NAME[case["version"]].ChargingProfile.from_dict(entry["profile"])


@cases("composite", "disputed")
def test_composite(case):
    running = case["transaction"]
    found = limits(
        [placed(case, entry) for entry in case["profiles"]],
        evse=case["evse"],
        evses=case.get("evse_count"),
        start=datetime.fromisoformat(case["start"]),
        seconds=case["duration"],
        unit=case["unit"],
        transaction=running and Transaction(running["id"], datetime.fromisoformat(running["started"])),
        default=case["default_limit"],
        voltage=case["voltage"],
    )
    assert found == dict(case.get("expected") or case["oracle"])


@cases("acceptance")
async def test_acceptance(case):
    v, now, station = BY_NAME[case["version"]], datetime.fromisoformat(case["now"]), dict(case["station"])
    profiles = Profiles(v.VERSION, evses=station.pop("evse_count"), clock=lambda: now, **station)
    for running in case["transactions"]:
        profiles.start(running["evse"], Transaction(running["id"], now))
    profiles.installed = [placed(case, entry) for entry in case["installed"]]
    async with serving_profiles(v, profiles) as call:
        try:
            status = (await call(request_of(v, *placed(case, case["request"])))).status
        except CallError as error:
            status = f"CALLERROR {error.code}"
    assert (status, ids(profiles)) == (case["status"], case["installed_after"])
