"""A limit in one line."""

import re
from datetime import UTC, datetime, time
from fractions import Fraction
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ocppj import rules, v16, v201
from ocppj.profiles import Profiles, Transaction, set_limit
from tests.profiles.making import ids, transaction_id
from tests.support.parties import NOW, VERSIONS

every_version = pytest.mark.parametrize("v", VERSIONS)
BERLIN = ZoneInfo("Europe/Berlin")
EVENING = {"daily": (time(16), time(22)), "zone": BERLIN}
PLACES = [{"cap": True}, {}, {"evse": 1}, {"evse": 2}, {"evse": 1, "transaction_id": 7}]


def station(v, *requests):
    profiles = Profiles(v.VERSION, evses=2, max_stack_level=2)
    profiles.start(1, Transaction(transaction_id(v, 7), NOW))
    for request in requests:
        profiles.install(request)
    return profiles


def period_of(request):
    return request.cs_charging_profiles.charging_schedule.charging_schedule_period[0]


def test_the_whole_request():
    assert set_limit(v201.VERSION, evse=1, amps=32 / 3, unit="W", transaction_id=7).to_dict() == {
        "evseId": 1,
        "chargingProfile": {
            "id": 1003,
            "stackLevel": 0,
            "chargingProfilePurpose": "TxProfile",
            "chargingProfileKind": "Relative",
            "transactionId": "7",
            "chargingSchedule": [
                {"id": 1003, "chargingRateUnit": "W", "chargingSchedulePeriod": [{"startPeriod": 0, "limit": 7360}]}
            ],
        },
    }


@pytest.mark.parametrize(
    ("options", "limit", "phases"),
    [
        ({"amps": 32 / 3}, 10.6, None),
        ({"amps": 8.2, "unit": "W"}, 5658, None),
        ({"amps": 0}, 0, None),
        ({"watts": 11_000, "unit": "A"}, 15.9, None),
        ({"watts": 3680, "unit": v16.ChargingRateUnitType.A, "phases": 1}, 16, 1),
        ({"amps": 16, "unit": "W", "phases": 2, "voltage": 120}, 3840, 2),
    ],
)
def test_it_converts_and_then_rounds_down(options, limit, phases):
    period = period_of(set_limit(v16.VERSION, **options))
    assert (period.limit, period.number_phases) == (limit, phases)


@given(st.fractions(0, 5000, max_denominator=1000), st.sampled_from("AW"))
def test_it_is_the_highest_tenth_that_is_not_above_the_limit(amps, unit):
    limit = Fraction(str(period_of(set_limit(v16.VERSION, amps=float(amps), unit=unit)).limit))
    assert 0 <= amps * (690 if unit == "W" else 1) - limit < Fraction(1, 10)


@every_version
@pytest.mark.parametrize("when", [{}, EVENING])
def test_each_place_has_one_limit_that_breaks_no_rule_and_is_replaced_by_the_next(v, when):
    requests = [set_limit(v.VERSION, amps=amps, **place, **when) for amps in (16, 10) for place in PLACES]
    assert [violation for request in requests for violation in rules.violations(request)] == []
    assert station(v, *requests).installed == station(v, *requests[len(PLACES) :]).installed
    assert ids(station(v, *requests)) == [1, 2, 1003, 1012, 2012]


@every_version
def test_the_narrower_place_prevails_under_the_cap(v):
    profiles = station(v, set_limit(v.VERSION, amps=6), set_limit(v.VERSION, evse=1, amps=10))
    assert (profiles.limit(1), profiles.limit(2)) == (10, 6)
    profiles.install(set_limit(v.VERSION, evse=1, amps=20, transaction_id=7))
    assert profiles.limit(1) == 20
    profiles.install(set_limit(v.VERSION, amps=13, cap=True, profile_id=99))
    assert (profiles.limit(0), profiles.limit(1), profiles.limit(2), 99 in ids(profiles)) == (13, 13, 6, True)


@every_version
def test_a_daily_limit_may_span_midnight_is_in_force_at_once_and_can_lie_over_another(v):
    now = datetime(2025, 7, 1, 0, 30, tzinfo=BERLIN)
    night = set_limit(v.VERSION, amps=6, daily=(time(22), time(5, 30)), zone=BERLIN, at=now, stack_level=2)
    profiles = station(v, night, set_limit(v.VERSION, amps=16))
    times = [now, *(datetime(2025, 7, 9, *clock, tzinfo=BERLIN) for clock in [(5, 29), (5, 30), (21, 59), (22, 0)])]
    assert [profiles.limit(1, at=at) for at in times] == [6, 6, 16, 16, 6]


def test_a_daily_limit_is_an_hour_off_after_the_clocks_change_until_it_is_set_again():
    def hours():
        return [hour for hour in range(24) if profiles.limit(1, at=datetime(2025, 3, 30, hour, tzinfo=BERLIN))]

    profiles = station(v16, set_limit(v16.VERSION, amps=6, **EVENING, at=NOW))
    assert hours() == [17, 18, 19, 20, 21, 22]
    profiles.install(set_limit(v16.VERSION, amps=6, **EVENING, at=datetime(2025, 3, 30, 1, tzinfo=UTC)))
    assert hours() == [16, 17, 18, 19, 20, 21]


@every_version
@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"amps": None}, "either amps or watts"),
        ({"watts": 1}, "either amps or watts"),
        ({"amps": -1}, "the limit must be"),
        ({"amps": float("inf")}, "the limit must be"),
        ({"unit": "kW"}, "the unit is"),
        ({"phases": 0}, "phases must be"),
        ({"voltage": 0}, "voltage must be"),
        ({"evse": -1}, "evse must be"),
        ({"stack_level": 100}, "stack_level must be"),
        ({"cap": True, "transaction_id": 7}, "has no transaction_id"),
        ({"cap": True, "evse": 1}, "MaxProfile"),
        ({"transaction_id": 7}, "TxProfile"),
        ({"zone": BERLIN}, "only go with daily"),
        ({"daily": (time(1), time(2))}, "zone="),
        (EVENING | {"daily": (time(1), time(1))}, "two different times"),
        (EVENING | {"at": datetime(2025, 1, 1)}, "time zone"),
    ],
)
def test_wrong_arguments_are_named(v, options, words):
    with pytest.raises(ValueError, match=re.escape(words)):
        set_limit(v.VERSION, **{"amps": 6} | options)


def test_a_version_comes_first():
    for function in (set_limit, Profiles):
        with pytest.raises(TypeError, match="the first argument is a version"):
            function(v16)


@every_version
def test_a_transactions_id_may_be_a_number_or_its_text(v):
    assert len({set_limit(v.VERSION, evse=1, amps=6, transaction_id=each).to_json() for each in (7, "7")}) == 1
