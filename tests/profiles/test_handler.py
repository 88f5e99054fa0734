"""What a station with `profiles.handler` answers."""

import pytest

from ocppj import CallError, Station, rules, v16, v21, v201
from ocppj.profiles import Profiles, set_limit
from tests.profiles.making import DAY, ids, profile, request, serving_profiles
from tests.support.logs import warnings
from tests.support.network import serving
from tests.support.parties import NOW, TIME, VERSIONS, handler, open_csms, until
from tests.support.projects import Project

every_version = pytest.mark.parametrize("v", VERSIONS)
from_2_on = pytest.mark.parametrize("v", [v201, v21])


def stocked(v):
    installed = [
        (0, profile(v, "cap", 20, id=1, start=0)),
        (1, profile(v, "default", 16, id=2)),
        (1, profile(v, "default", 10, id=3, level=1, duration=60)),
        (2, profile(v, "default", 16, id=4)),
        *([] if v is v16 else [(0, profile(v, "external", 30, id=5))]),
    ]
    return Profiles(v.VERSION, evses=2, installed=installed, clock=lambda: NOW)


def get_composite(v, evse, duration, **fields):
    place = "connector_id" if v is v16 else "evse_id"
    return v.GetCompositeScheduleRequest(duration=duration, **{place: evse}, **fields)


@every_version
async def test_a_csms_sets_a_limit_over_a_socket(v):
    csms, profiles = open_csms(handler(v.HeartbeatHandler, None)), Profiles(v.VERSION)
    async with serving(csms) as url, Station(url, "CP1", profiles.handler):
        await until(lambda: csms.connections)
        connection = csms.connections["CP1"]
        assert (await connection.call(set_limit(connection.version, amps=32 / 3, unit="W"))).status == "Accepted"
    assert profiles.limit(1) == 10.6


@pytest.mark.slow
async def test_it_works_with_a_users_own_bindings(tmp_path):
    own = Project(tmp_path, 'versions = ["1.6"]').generate().load("v16")
    profiles = Profiles(own.VERSION)
    async with serving_profiles(own, profiles) as call:
        assert (await call(set_limit(own.VERSION, amps=6))).status is own.ChargingProfileStatus.ACCEPTED
        answer = await call(own.GetCompositeScheduleRequest(connector_id=1, duration=5))
    assert answer.charging_schedule.charging_schedule_period == (own.ChargingSchedulePeriod(start_period=0, limit=6),)


@from_2_on
async def test_2_says_why_it_rejects(v):
    async with serving_profiles(v, Profiles(v.VERSION, units=["W"])) as call:
        assert (await call(set_limit(v.VERSION, amps=6))).to_dict() == {
            "status": "Rejected",
            "statusInfo": {"reasonCode": "UnsupportedRateUnit", "additionalInfo": "the station only takes W"},
        }


async def test_16_logs_why_and_has_an_error_for_an_unknown_connector(caplog):
    async with serving_profiles(v16, Profiles(v16.VERSION, units=["W"])) as call:
        assert (await call(set_limit(v16.VERSION, amps=6))).status == "Rejected"
        for connector in (-1, 2):
            with pytest.raises(CallError, match="PropertyConstraintViolation"):
                await call(request(v16, connector, "default", 6))
    assert "rejected SetChargingProfile: the station only takes W" in caplog.text


@every_version
@pytest.mark.parametrize(
    ("wanted", "criteria", "cleared"),
    [
        (None, {}, {1, 2, 3, 4}),
        (2, {"evse": 2}, {2}),
        (5, {}, set()),
        (None, {"evse": 0}, {1}),
        (None, {"evse": 1, "stack_level": 0}, {2}),
        (None, {"charging_profile_purpose": "TxDefaultProfile"}, {2, 3, 4}),
        (None, {"evse": 2, "stack_level": 1}, set()),
    ],
)
async def test_clearing_goes_by_id_or_by_every_criterion_and_spares_external_constraints(v, wanted, criteria, cleared):
    criteria = {
        ("connector_id" if v is v16 else "evse_id") if key == "evse" else key: criteria[key] for key in criteria
    }
    fields = {"id": wanted, **criteria} if v is v16 else {"charging_profile_id": wanted}
    fields |= {"charging_profile_criteria": criteria} if criteria and v is not v16 else {}
    profiles = stocked(v)
    async with serving_profiles(v, profiles) as call:
        assert (await call(v.ClearChargingProfileRequest(**fields))).status == ("Accepted" if cleared else "Unknown")
    assert set(ids(stocked(v))) - set(ids(profiles)) == cleared


@every_version
async def test_the_composite_schedule(v):
    async with serving_profiles(v, stocked(v)) as call:
        answer = await call(get_composite(v, 1, 100, charging_rate_unit="W"))
        total = await call(get_composite(v, 0, 100))
    periods = [{"startPeriod": 0, "limit": 6900}, {"startPeriod": 60, "limit": 11_040}]
    schedule = {"duration": 100, "chargingRateUnit": "W", "chargingSchedulePeriod": periods}
    assert answer.to_dict() == {"status": "Accepted"} | (
        {"connectorId": 1, "scheduleStart": TIME, "chargingSchedule": schedule}
        if v is v16
        else {"schedule": schedule | {"evseId": 1, "scheduleStart": TIME}}
    )
    assert [
        each.limit for each in (total.charging_schedule if v is v16 else total.schedule).charging_schedule_period
    ] == [20]
    assert not [*rules.violations(answer), *rules.violations(total)]


@from_2_on
async def test_the_composite_schedule_has_phases_and_the_rating_where_nothing_applies(v):
    one_phase = {"limit": 3000, "numberPhases": 1, "phaseToUse": 2}
    profiles = Profiles(v.VERSION, units=["W"], phase_switching=True, rated_watts=7400)
    profiles.install(request(v, 1, "default", {0: 3000, 10: one_phase}, unit="W", duration=20))
    async with serving_profiles(v, profiles) as call:
        assert (await call(get_composite(v, 1, 30))).schedule.to_dict()["chargingSchedulePeriod"] == [
            {"startPeriod": 0, "limit": 3000},
            {"startPeriod": 10, **one_phase},
            {"startPeriod": 20, "limit": 7400},
        ]


@every_version
async def test_a_composite_schedule_that_cannot_be_given_is_rejected(v):
    profiles = Profiles(v.VERSION, units=["A"], clock=lambda: NOW)
    profiles.install(request(v, 1, "default", {0: 6, 60: 16}, start=0, every="Daily"))
    async with serving_profiles(v, profiles) as call:
        assert (await call(get_composite(v, 1, 512 * DAY))).status == "Accepted"
        for asked, code in [
            (get_composite(v, 2, 60), "UnknownEvse"),
            (get_composite(v, 1, 60, charging_rate_unit="W"), "UnsupportedRateUnit"),
            (get_composite(v, 1, 0), "ValueOutOfRange"),
            (get_composite(v, 1, 512 * DAY + 1), "TooManyElements"),
            (get_composite(v, 1, 2**31 - 1), "TooManyElements"),
        ]:
            answer = await call(asked)
            assert answer.status == "Rejected"
            assert v is v16 or answer.status_info.reason_code == code


@from_2_on
@pytest.mark.parametrize(
    ("evse", "criteria", "expected"),
    [
        (None, {}, [1, 2, 3, 4, 5]),
        (0, {"charging_limit_source": ["CSO", "SO"]}, [1]),
        (None, {"charging_limit_source": ["Other"]}, [5]),
        (None, {"charging_profile_id": [4, 2, 9]}, [2, 4]),
        (1, {"stack_level": 0, "charging_profile_purpose": "TxDefaultProfile"}, [2]),
        (2, {"stack_level": 1}, []),
    ],
)
async def test_profiles_are_reported_after_the_reply(v, evse, criteria, expected):
    reports, profiles = [], stocked(v)
    keep = handler(
        v.ReportChargingProfilesHandler, lambda r, _: reports.append(r) or v.ReportChargingProfilesResponse()
    )
    async with serving_profiles(v, profiles, keep) as call:
        answer = await call(v.GetChargingProfilesRequest(request_id=9, evse_id=evse, charging_profile=criteria))
        assert answer.status == ("Accepted" if expected else "NoProfiles")
        await until(lambda: len(reports) == len(expected))
    assert [(each.evse_id, *each.charging_profile) for each in reports] == [profiles.installed[n - 1] for n in expected]
    assert [(each.request_id, each.tbc) for each in reports] == [(9, number != expected[-1]) for number in expected]
    assert not [violation for each in reports for violation in rules.violations(each)]


@from_2_on
async def test_a_report_ends_with_one_warning_at_a_part_that_is_refused(v, caplog):
    refused = []

    def refuse(report, _):
        refused.append(report)
        raise CallError("NotSupported", "one\ntwo")

    async with serving_profiles(v, stocked(v), handler(v.ReportChargingProfilesHandler, refuse)) as call:
        await call(v.GetChargingProfilesRequest(request_id=9, charging_profile={"stack_level": 0}))
        await until(lambda: len(warnings(caplog)) > 1)
    _of_the_csms, record = warnings(caplog)
    assert record.getMessage() == r"CP1: a report was cut short: NotSupported: 'one\ntwo'"
    assert (record.levelname, bool(record.exc_info), [each.tbc for each in refused]) == ("WARNING", False, [True])
