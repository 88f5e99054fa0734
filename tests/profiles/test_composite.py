"""Which limit results from several profiles."""

import pickle
import random
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from ocppj import Tolerance, v16, v21, v201
from ocppj.profiles import Period, ProfileRefused, Transaction, composite, schedules, stacking
from tests.profiles.making import DAY, after, limits, profile, transaction_id, wire
from tests.profiles.oracle import second_by_second
from tests.support.parties import NOW, VERSIONS

every_version = pytest.mark.parametrize("v", VERSIONS)
RUNNING = Transaction(id=7, started=after(-100))


def random_profile(chance, v, purpose, level):
    """Its edges fall into the first minute from NOW, also where it recurs."""

    def moment():
        return chance.randint(-20, 60) + chance.choice([0, 0, 0.25, 0.75])

    def sometimes(value):
        return chance.choice([None, None, value])

    unit, every = chance.choice("AW"), chance.choice([None, None, "Daily", "Weekly"])
    periods = {
        offset: {"limit": chance.randint(0, 320 if unit == "A" else 220_000) / 10}
        | chance.choice([{}, {"numberPhases": chance.randint(1, 3)}])
        for offset in [0, *sorted(chance.sample([*range(1, 50), DAY - 10, DAY + 5], chance.randint(0, 3)))]
    }
    start = moment() - (chance.choice([0, 1, 7, 700]) * DAY if every else 0)
    options = {"start": chance.choice([None, start, start]), "valid": (sometimes(moment()), sometimes(moment()))}
    options |= {"tx": chance.choice([7, 7, 8, None])} if purpose == "tx" else {}
    duration = sometimes(chance.choice([chance.randint(0, 50), DAY - 5, 8 * DAY]))
    return wire(v, purpose, periods, level=level, unit=unit, every=every, duration=duration, **options)


@pytest.mark.slow
@every_version
def test_it_agrees_with_a_second_by_second_oracle(v):
    places = [(0, "cap"), (0, "default"), (1, "default"), (2, "default"), (1, "tx"), (2, "tx")]
    places += [] if v is v16 else [(0, "external"), (1, "external")]
    slots, periods = [(*place, level) for place in places for level in range(3)], 0
    for seed in range(120):
        chance = random.Random(f"{v.VERSION.name} {seed}")
        chosen = chance.sample(slots, chance.randint(1, 9))
        profiles = [(evse, random_profile(chance, v, purpose, level)) for evse, purpose, level in chosen]
        busy = chance.sample([1, 2], chance.randint(0, 2))
        running = {evse: Transaction(transaction_id(v, 7), after(chance.uniform(-30, 10))) for evse in busy}
        options = {"evse": chance.randint(0, 2), "evses": 2, "unit": chance.choice("AW"), "seconds": 60}
        options |= {"start": after(chance.choice([0, 0.5])), "default": chance.choice([None, 20])}
        options |= {"voltage": chance.choice([230, 120])}
        models = [(evse, v.ChargingProfile.from_dict(each)) for evse, each in profiles]
        expected = second_by_second(profiles, transactions=running, **options)
        assert limits(models, transaction=running, **options) == expected, seed
        periods += len(expected)
    assert periods > 300


@every_version
def test_time_that_nothing_covers_has_no_limit_or_the_default(v):
    profiles = [(1, profile(v, "default", 40, start=100, duration=200))]
    assert composite(profiles, evse=1, start=NOW, seconds=301) == [Period(0, None), Period(100, 40), Period(300, None)]
    assert limits(profiles, default=32, seconds=300) == {0: 32, 100: 40}
    assert limits([]) == {0: None}
    assert limits(profiles, seconds=0) == {}


@every_version
def test_a_tx_profile_overrules_defaults_while_it_lasts_and_the_cap_bounds_both(v):
    profiles = [
        (0, profile(v, "cap", {0: 20, 600: 8}, start=0)),
        (0, profile(v, "default", 10, level=5)),
        (1, profile(v, "tx", {0: 16, 200: 30}, duration=400)),
        (1, profile(v, "tx", 1, level=1, tx=8)),
    ]
    assert limits(profiles, transaction=RUNNING) == {0: 16, 100: 20, 300: 10, 600: 8}
    assert limits(profiles) == limits(profiles, evse=2, transaction=RUNNING) == {0: 10, 600: 8}


def test_an_evses_default_replaces_that_of_0_on_its_level_even_when_it_is_over():
    profiles = [(0, profile(v16, "default", 5, level=1)), (0, profile(v16, "default", 7))]
    assert limits([*profiles, (1, profile(v16, "default", 16, level=1, valid=(None, 50)))]) == {0: 16, 50: 7}


def test_an_evses_external_constraint_does_not_lift_the_stations():
    profiles = [(0, profile(v201, "external", 10)), (1, profile(v201, "external", {0: 32, 9: 6}, level=3))]
    assert limits(profiles) == {0: 10, 9: 6}


@every_version
def test_a_recurring_profile_begins_at_its_start_and_is_cut_at_each_repeat(v):
    daily = profile(v, "default", {0: 6, 60: 16, DAY + 5: 1}, start=DAY, every="Daily", duration=3 * DAY)
    assert limits([(1, daily)], seconds=3 * DAY) == {0: None, DAY: 6, DAY + 60: 16, 2 * DAY: 6, 2 * DAY + 60: 16}
    weekly = profile(v, "default", 6, start=-6 * DAY, every="Weekly", duration=60)
    assert limits([(1, weekly)], seconds=9 * DAY) == {0: None, DAY: 6, DAY + 60: None, 8 * DAY: 6, 8 * DAY + 60: None}


@every_version
def test_evse_0_is_the_sum_and_then_the_cap(v):
    profiles = [(0, profile(v, "cap", {0: 100, 50: 25}, start=0)), (2, profile(v, "default", 10))]
    assert limits(profiles, evse=0, default=32) == {0: 42, 50: 25}
    assert limits(profiles, evse=0, default=32, evses=3) == {0: 74, 50: 25}
    assert limits(profiles, evse=0) == {0: 100, 50: 25}
    assert limits([*profiles, (1, profile(v, "tx", 6))], evse=0, transaction=RUNNING) == {0: 16}


@every_version
def test_units_convert_by_phases_and_round_down(v):
    one_phase = (0, profile(v, "cap", {0: {"limit": 32, "numberPhases": 1}}, start=0))
    assert limits([(1, profile(v, "default", 5000, unit="W")), one_phase]) == {0: 7.2}
    assert limits([(1, profile(v, "default", 16)), one_phase], unit="W") == {0: 3680}
    assert limits([(1, profile(v, "default", 8.2))], unit="W", voltage=120) == {0: 2952}
    assert limits([(1, profile(v, "default", {0: {"limit": 6, "numberPhases": 1}, 5: 6}))]) == {0: 6}


def test_seconds_are_real_ones_when_the_clocks_change():
    berlin = ZoneInfo("Europe/Berlin")
    began, start = datetime(2025, 3, 30, 1, 30, tzinfo=berlin), datetime(2025, 3, 30, 3, 0, tzinfo=berlin)
    profiles = [(1, profile(v16, "default", {0: 16, 2000: 6}))]
    assert limits(profiles, start=start, transaction=Transaction(1, began)) == {0: 16, 200: 6}


def test_the_work_follows_the_periods_and_an_absurd_window_is_refused_before_any(monkeypatch):
    looks, look = [], schedules.Schedule.at
    monkeypatch.setattr(schedules.Schedule, "at", lambda *arguments: looks.append(1) or look(*arguments))
    hourly = {3600 * hour: hour for hour in range(24)}
    with pytest.raises(ValueError, match="more than 50,000 periods in the window"):
        limits([(1, profile(v16, "default", hourly, start=0, every="Daily"))], seconds=2**31)
    assert not looks
    assert len(limits([(1, profile(v16, "default", hourly, start=0))], seconds=10**400)) == len(looks) == 24
    assert limits([(1, profile(v16, "default", 6, start=0, every="Daily"))], seconds=2**40) == {0: 6}
    expiring = profile(v16, "default", hourly, start=0, every="Daily", valid=(None, 2 * DAY))
    assert len(limits([(1, expiring)], seconds=2**40)) == 49


def test_extreme_numbers_do_not_overflow():
    huge = profile(v201, "default", {0: 1e308, 10**30: 1}, duration=10**30, validTo="9999-12-31T23:59:59-12:00")
    assert limits([(1, huge)], unit="W")[0] > 1e308
    assert limits([(1, profile(v201, "default", 2**31 - 0.45))]) == {0: 2**31 - 0.5}


def period(**fields):
    return {"periods": {0: {"limit": 6} | fields}}


@pytest.mark.parametrize(
    ("options", "code", "words"),
    [
        ({"purpose": "PriorityCharging"}, "UnsupportedPurpose", "PriorityCharging"),
        ({"purpose": "LocalGeneration"}, "UnsupportedPurpose", "LocalGeneration"),
        ({"chargingProfileKind": "Dynamic"}, "UnsupportedKind", "Dynamic"),
        ({"chargingProfileKind": "Recurring"}, "InvalidProfile", "recurrencyKind"),
        ({"dynUpdateInterval": 5}, "InvalidProfile", "dynUpdateInterval"),
        ({"maxOfflineDuration": 0}, "InvalidProfile", "maxOfflineDuration"),
        ({"schedule": {"useLocalTime": True}}, "InvalidSchedule", "useLocalTime"),
        ({"schedule": {"randomizedDelay": 60}}, "InvalidSchedule", "randomizedDelay"),
        ({"schedule": {"limitAtSoC": {"soc": 80, "limit": 6}}}, "InvalidSchedule", "limitAtSoC"),
        ({"chargingSchedule": wire(v21, "default", 6)["chargingSchedule"] * 2}, "InvalidSchedule", "2 schedules"),
        (period(setpoint=0), "InvalidSchedule", "setpoint"),
        (period(dischargeLimit=-5), "InvalidSchedule", "dischargeLimit"),
        (period(evseSleep=True), "InvalidSchedule", "evseSleep"),
        (period(limit_L2=5), "PhaseConflict", "limit_L2"),
        (period(operationMode="Idle"), "InvalidOperationMode", "Idle"),
        (period(operationMode="ExternalLimits"), "InvalidOperationMode", "ExternalLimits"),
        (period(limit=-1), "InvalidSchedule", "limit of 0 or more"),
        (period(numberPhases=0), "InvalidSchedule", "numberPhases"),
        ({"periods": {0: {}}}, "InvalidSchedule", "needs a limit"),
    ],
)
def test_more_than_a_plain_limit_is_refused_with_its_reason(options, code, words):
    with pytest.raises(ProfileRefused, match=words) as refused:
        limits([(1, profile(v21, **{"purpose": "default", "periods": 6} | options))])
    assert pickle.loads(pickle.dumps(refused.value)).reason_code == code


def test_features_that_are_switched_off_are_no_reason_to_refuse():
    off = period(operationMode="ChargingOnly", evseSleep=False)
    plain = profile(v21, "default", **off, schedule={"useLocalTime": False, "randomizedDelay": 0})
    assert limits([(1, plain), (0, profile(v21, "external", **period(operationMode="ExternalLimits")))]) == {0: 6}


@pytest.mark.parametrize(
    ("options", "words"), [({"periods": 6, "unit": "kW"}, "unit"), ({"periods": {}}, "no periods")]
)
def test_what_a_tolerance_let_through_is_refused(options, words):
    tolerated = v16.ChargingProfile.from_dict(wire(v16, "default", **options), tolerance=Tolerance.ALL)
    with pytest.raises(ProfileRefused, match=words):
        limits([(1, tolerated)])


@pytest.mark.parametrize(
    "wrong",
    [{"evse": -1}, {"seconds": -1}, {"unit": "kW"}, {"default": float("nan")}, {"evses": 0}, {"voltage": 0}],
)
def test_a_wrong_argument_is_named(wrong):
    with pytest.raises(ValueError, match=next(iter(wrong))):
        limits([], **wrong)


def test_it_takes_profiles_and_times_with_a_zone():
    with pytest.raises(TypeError, match="expected a ChargingProfile, got a dict"):
        limits([(1, wire(v16, "default", 6))])
    with pytest.raises(ValueError, match="time zone"):
        limits([], start=datetime(2025, 1, 1))
    with pytest.raises(ValueError, match="time zone"):
        Transaction(1, datetime(2025, 1, 1))


def test_long_schedules_are_no_reason_to_refuse_a_short_window(monkeypatch):
    monkeypatch.setattr(stacking, "MAX_PERIODS", 10)
    periods = {60 * minute: minute for minute in range(20)}
    for every in (None, "Daily"):
        assert limits([(1, profile(v16, "default", periods, start=0, every=every))], seconds=61) == {0: 0, 60: 1}


def test_the_sum_over_an_absurd_number_of_evses_is_refused():
    reported = [(2**31 - 1, profile(v201, "default", 6))]
    assert limits(reported, evse=2**31 - 1) == {0: 6}
    with pytest.raises(ValueError, match="at most 1,000 EVSEs"):
        limits(reported, evse=0, transaction=RUNNING)
