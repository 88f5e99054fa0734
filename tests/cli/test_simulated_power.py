"""A simulated station under charging profiles, and its meter."""

import pytest

from ocppj import v16, v201
from ocppj.cli.simulator.state import Scenario
from ocppj.profiles import set_limit
from ocppj.readings import readings
from ocppj.testing import sample
from tests.cli.simulated import QUIET, each_2x, each_version, simulated
from tests.support.backend import TOKEN
from tests.support.parties import handler, until

MEASURANDS = ("MeterValuesSampledData", "SampledDataCtrlr", "TxUpdatedMeasurands")


async def limit(backend, **options):
    assert (await backend.csms.call("SIM", set_limit(backend.v.VERSION, **options))).status == "Accepted"


async def meter(backend, number=1):
    place = {"connectorId": number} if backend.v is v16 else {"evse": {"id": number}}
    await backend.ask("TriggerMessage", requestedMessage="MeterValues", **place)
    while (found := readings(await backend.hear("MeterValues")))[0].context != "Trigger":
        pass
    return {each.unit: float(each.value) for each in found}


async def charging(backend, number=1):
    await backend.start(number)
    return await backend.hear_start()


@each_version
async def test_it_draws_what_the_profile_allows_and_its_energy_follows(v, skip):
    async with simulated(v, scenario=QUIET, errors=()) as backend:
        await backend.set("WebSocketPingInterval", "OCPPCommCtrlr", "WebSocketPingInterval", "0")
        await backend.set(*MEASURANDS, "Energy.Active.Import.Register,Power.Active.Import,Current.Import")
        transaction = await charging(backend)
        await limit(backend, evse=1, amps=6, transaction_id=transaction)
        before = await meter(backend)
        await until(lambda: not backend.charger.state.queue)
        await skip(20)
        after = await meter(backend)
        assert (after["W"], after["A"]) == (4140, 6)
        assert 22 <= after["Wh"] - before["Wh"] < 50  # 23 at this power, and 61 at the full one
        await limit(backend, evse=1, amps=10, phases=1, transaction_id=transaction)
        assert (await meter(backend)).items() >= {"W": 2300, "A": 10}.items()
        await limit(backend, evse=1, amps=32, transaction_id=transaction)
        assert (await meter(backend))["W"] == 11_040


@each_version
async def test_a_limit_of_zero_suspends_charging(v):
    async def hear_state(state):
        if v is v16:
            return await backend.hear_status(1, state)
        event = await backend.hear("TransactionEvent", triggerReason="ChargingStateChanged")
        assert event.transaction_info.charging_state == state

    async with simulated(v, scenario=QUIET) as backend:
        await charging(backend)
        await limit(backend, amps=0)
        await hear_state("SuspendedEVSE")
        assert (await meter(backend))["W"] == 0
        await limit(backend, amps=8)
        await hear_state("Charging")


async def test_the_stations_cap_is_shared():
    async with simulated(v201, scenario=QUIET) as backend:
        first, _ = await charging(backend, 1), await charging(backend, 2)
        await limit(backend, amps=20, cap=True)
        assert [(await meter(backend, number))["W"] for number in (1, 2)] == [6900, 6900]
        await limit(backend, evse=1, amps=6)
        assert [(await meter(backend, number))["W"] for number in (1, 2)] == [4140, 9660]
        await backend.stop(first)
        await backend.hear_stop()
        assert [(await meter(backend, number))["W"] for number in (1, 2)] == [0, 11_040]


@each_version
async def test_the_profile_of_a_remote_start_applies_and_a_wrong_one_is_rejected(v):
    async def start(purpose):
        schedule = {"chargingRateUnit": "W", "chargingSchedulePeriod": [{"startPeriod": 0, "limit": 5000}]}
        profile = {"stackLevel": 0, "chargingProfilePurpose": purpose, "chargingProfileKind": "Relative"}
        if v is v16:
            profile |= {"chargingProfileId": 1, "chargingSchedule": schedule}
            return await backend.status("RemoteStartTransaction", idTag="04A2", chargingProfile=profile)
        profile |= {"id": 1, "chargingSchedule": [schedule | {"id": 1}]}
        return await backend.status("RequestStartTransaction", idToken=TOKEN, remoteStartId=7, chargingProfile=profile)

    async with simulated(v, scenario=QUIET) as backend:
        assert [await start(purpose) for purpose in ("TxDefaultProfile", "TxProfile")] == ["Rejected", "Accepted"]
        await backend.hear_start()
        assert (await meter(backend))["W"] == 5000


async def test_under_a_limit_the_played_transaction_follows_the_clock():
    async def authorize(_, context):
        await context.peer.call(set_limit(v16.VERSION, amps=6))
        return sample(v16.AuthorizeResponse)

    own = handler(v16.AuthorizeHandler, authorize)
    async with simulated(v16, own, scenario=Scenario("TAG", 2), is_ready=False) as backend:
        assert readings(await backend.hear("MeterValues"))[1].value == 4140
        assert (await backend.hear("StopTransaction")).meter_stop < 30


@each_version
async def test_the_composite_schedule(v):
    async with simulated(v) as backend:
        await limit(backend, evse=1, amps=6)
        for number, amps in ((1, 6), (2, 16)):
            place = {"connectorId" if v is v16 else "evseId": number}
            answer = await backend.ask("GetCompositeSchedule", duration=60, **place)
            schedule = answer["chargingSchedule" if v is v16 else "schedule"]
            assert schedule["chargingSchedulePeriod"] == [{"startPeriod": 0, "limit": amps}]


@each_2x
async def test_its_profiles_are_reported(v):
    async with simulated(v) as backend:
        asking = {"requestId": 3, "chargingProfile": {"chargingProfilePurpose": "TxDefaultProfile"}}
        assert await backend.status("GetChargingProfiles", **asking) == "NoProfiles"
        await limit(backend, evse=2, amps=6)
        assert await backend.status("GetChargingProfiles", **asking) == "Accepted"
        await backend.hear("ReportChargingProfiles", requestId=3, evseId=2)


@pytest.mark.slow
@pytest.mark.parametrize("v", [v16, v201])
async def test_clock_aligned_readings(v):
    async with simulated(v, scenario=QUIET) as backend:
        await charging(backend)
        assert await backend.set("ClockAlignedDataInterval", "AlignedDataCtrlr", "Interval", "1") == "Accepted"
        if v is v16:
            await backend.hear("MeterValues", connectorId=1, transactionId=1)
        else:
            await backend.hear("TransactionEvent", triggerReason="MeterValueClock")
        idle = await backend.hear("MeterValues", **{"connectorId" if v is v16 else "evseId": 2})
        assert [(each.context, each.value) for each in readings(idle)] == [("Sample.Clock", 0)]


async def test_the_measurands_of_the_start_and_the_end_can_be_set():
    async with simulated(v201, scenario=QUIET) as backend:
        for name, text in (("TxStartedMeasurands", "Voltage"), ("TxEndedMeasurands", "")):
            assert await backend.set(None, "SampledDataCtrlr", name, text) == "Accepted"
        assert await backend.set(None, "SampledDataCtrlr", "TxEndedInterval", "60") == "Rejected"
        assert await backend.set(*MEASURANDS, "Voltage.L1") == "Rejected"
        await backend.stop(await charging(backend))
        await backend.hear_stop()
    events = [request for action, request in backend.requests if action == "TransactionEvent"]
    assert [[each.unit for each in readings(event)] for event in events] == [["V"], []]
