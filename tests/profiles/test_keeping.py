"""A station's profiles: what it installs, stores and waits for."""

import json
from contextlib import aclosing

import anyio
import pytest

from ocppj import Tolerance, v16, v21, v201
from ocppj.profiles import ProfileRefused, Profiles, Transaction, set_limit
from tests.profiles.making import DAY, after, ids, profile, request, request_of, transaction_id, wire
from tests.support.parties import NOW, VERSIONS, virtual_clock

every_version = pytest.mark.parametrize("v", VERSIONS)
from_2_on = pytest.mark.parametrize("v", [v201, v21])


def station(v, **options):
    profiles = Profiles(v.VERSION, **{"evses": 2, "clock": lambda: NOW} | options)
    profiles.start(1, Transaction(transaction_id(v, 7), NOW))
    return profiles


def reason(profiles, request):
    """None if it is accepted. A refusal must change nothing."""
    before = profiles.installed
    try:
        profiles.install(request)
    except ProfileRefused as refusal:
        assert profiles.installed == before
        return refusal.reason_code
    return None


def on_phase(number):
    return {0: {"limit": 16, "numberPhases": 1, "phaseToUse": number}}


@every_version
def test_it_refuses_what_the_station_cannot_do(v):
    profiles = station(v, max_stack_level=3, max_periods=2, units=["A"])
    assert reason(profiles, request(v, 2, "default", {0: 6, 9: 7}, level=3)) is None
    assert reason(profiles, request(v, 3, "default", 6)) == "UnknownEvse"
    assert reason(profiles, request(v, 1, "default", 6, level=4)) == "InvalidStackLevel"
    assert reason(profiles, request(v, 1, "default", {0: 6, 1: 7, 2: 8})) == "TooManyElements"
    assert reason(profiles, request(v, 1, "default", 6, unit="W")) == "UnsupportedRateUnit"
    assert reason(profiles, request(v, 1, "tx", 6, tx=8)) == reason(profiles, request(v, 2, "tx", 6)) == "TxNotFound"


@every_version
def test_it_applies_the_rules_of_the_text(v):
    with pytest.raises(ProfileRefused, match=r"chargingSchedulePeriod.*: .* \(.+\)") as refused:
        station(v).install(request(v, 1, "default", {5: 6}))
    assert refused.value.reason_code == "InvalidSchedule"
    assert reason(station(v), request(v, 1, "default", {0: 6, 9: 7, 5: 8})) == "InvalidSchedule"
    assert reason(station(v), request(v, 1, "cap", 6, start=0)) == "InvalidProfile"


def test_in_16_the_same_id_or_the_same_place_replaces():
    profiles = station(v16)
    for number, evse, level in [(1, 0, 0), (2, 1, 0), (3, 1, 1), (4, 2, 0)]:
        profiles.install(request(v16, evse, "default", 6, id=number, level=level))
    profiles.install(request(v16, 1, "default", 9, id=4))
    assert ids(profiles) == [1, 3, 4]
    assert reason(profiles, request(v16, 1, "tx", 6, id=5, tx=None)) is None


@from_2_on
def test_in_2_a_second_profile_for_one_place_and_time_is_refused(v):
    profiles = station(v)
    for evse, purpose, options, expected in [
        (1, "default", {"id": 1, "valid": (None, 100)}, None),
        (1, "default", {"id": 2, "valid": (99, None)}, "DuplicateProfile"),
        (1, "default", {"id": 2, "valid": (100, None)}, None),
        (2, "default", {"id": 3}, None),
        (0, "default", {"id": 4}, "DuplicateProfile"),
        (0, "default", {"id": 4, "level": 1}, None),
        (2, "default", {"id": 5, "level": 1}, "DuplicateProfile"),
        (2, "default", {"id": 4, "level": 1}, None),
        (1, "tx", {"id": 6, "valid": (None, 100)}, None),
        (1, "tx", {"id": 7, "valid": (100, None)}, "DuplicateProfile"),
    ]:
        assert reason(profiles, request(v, evse, purpose, 6, **options)) == expected, options
    assert ids(profiles) == [1, 2, 3, 4, 6]


@from_2_on
def test_a_phase_needs_switching_and_must_agree_with_the_cap(v):
    assert reason(station(v), request(v, 1, "tx", on_phase(2))) == "InvalidSchedule"
    profiles = station(v, phase_switching=True)
    assert profiles.phases(1) == (3, None)
    assert reason(profiles, request(v, 1, "default", on_phase(1), id=1, valid=(None, 100))) is None
    assert reason(profiles, request(v, 1, "tx", on_phase(2), id=2)) is None
    assert profiles.phases(1) == (1, 2)
    assert reason(profiles, request(v, 0, "cap", on_phase(2), id=3)) == "PhaseConflict"
    assert reason(profiles, request(v, 0, "cap", on_phase(2), id=3, valid=(100, None))) is None


@from_2_on
def test_only_the_station_sets_or_replaces_an_external_constraint(v):
    profiles = station(v)
    assert reason(profiles, request(v, 0, "external", 6)) == "InvalidProfile"
    profiles.installed = [*profiles.installed, (0, profile(v, "external", 6))]
    assert reason(profiles, request(v, 1, "default", 16)) == "InvalidProfileId"
    assert reason(profiles, request(v, 1, "default", 16, id=2)) is None
    assert profiles.limit(1) == 6


@every_version
def test_the_number_of_profiles_is_bounded_and_those_that_ran_out_make_room(v):
    profiles = station(v, max_profiles=3)
    for number, options in enumerate([{"duration": 5}, {"start": -10, "duration": 5}, {"valid": (DAY, None)}], 1):
        profiles.install(request(v, 1, "default", 6, id=number, level=number, **options))
    assert reason(profiles, request(v, 1, "default", 6, id=4, level=4)) is None
    assert reason(profiles, request(v, 1, "default", 6, id=5, level=5)) == "OutOfMemory"
    assert reason(profiles, request(v, 1, "default", 6, id=4, level=5)) is None
    assert ids(profiles) == [1, 3, 4]


@every_version
def test_a_tx_profile_ends_with_its_transaction(v):
    profiles = station(v)
    profiles.install(request(v, 1, "default", {0: 6, 60: 8}))
    for end in (lambda: profiles.stop(1), lambda: profiles.start(1, Transaction(8, after(30)))):
        profiles.start(1, Transaction(transaction_id(v, 7), NOW))
        profiles.install(request(v, 1, "tx", 16, id=2))
        profiles.stop(2)
        assert (profiles.limit(1), profiles.limit(1, unit="W"), profiles.limit(2)) == (16, 11_040, None)
        end()
        assert (profiles.limit(1, at=after(70)), ids(profiles)) == (6, [1])
    assert profiles.limit(1, at=after(90)) == 8


@every_version
def test_a_remote_start_brings_its_profile(v):
    profiles = station(v)
    profiles.start(2, Transaction(8, NOW), profile(v, "tx", 10, tx=None))
    assert profiles.limit(2) == 10
    with pytest.raises(ProfileRefused, match="must be a TxProfile"):
        profiles.start(2, Transaction(9, NOW), profile(v, "default", 10))
    assert (profiles.installed, reason(profiles, request(v, 2, "tx", 6, tx=9))) == ([], None)


def test_in_16_a_profile_stays_when_its_transaction_gets_an_id_but_not_for_the_next():
    profiles = station(v16)
    for later, limit in [(Transaction(8, NOW), 10), (Transaction(None, after(-5)), None)]:
        profiles.start(2, Transaction(None, NOW), profile(v16, "tx", 10, tx=None))
        profiles.start(2, later)
        assert profiles.limit(2) == limit


@every_version
def test_what_is_stored_as_json_loads_again(v):
    texts = []
    first = station(v, store=lambda pairs: texts.append(json.dumps([(evse, each.to_dict()) for evse, each in pairs])))
    first.install(request(v, 0, "default", {0: 6, 60: 8}, start=0.5, every="Daily"))
    first.install(request(v, 1, "tx", 16, id=2))
    second = Profiles(v.VERSION, installed=json.loads(texts[-1]))
    assert (second.installed, second.limit(1, at=after(1))) == (first.installed, 6)
    second.start(1, Transaction(7, NOW))
    assert second.limit(1) == 16
    first.stop(1)
    first.stop(1)
    assert [len(json.loads(text)) for text in texts] == [1, 2, 1]


def test_a_stored_tx_profile_with_no_id_does_not_pass_to_another_transaction():
    stored = [(1, profile(v16, "tx", 16, tx=None))]
    assert Profiles(v16.VERSION, installed=stored).installed == []
    running = station(v16)
    running.installed = stored
    assert running.limit(1) == 16


@pytest.mark.parametrize(("v", "odd"), [(v16, {}), (v201, {"recurrencyKind": "None"})])
def test_a_profile_that_a_tolerance_let_through_loads_again(v, odd):
    tolerated = v.ChargingProfile.from_dict(
        wire(v, "default", 10.66 if v is v16 else 10.6, **odd), tolerance=Tolerance.ALL
    )
    profiles = station(v)
    profiles.install(request_of(v, 1, tolerated))
    assert Profiles(v.VERSION, installed=profiles.installed).limit(1) == 10.6


def test_a_tx_profile_ends_even_if_that_cannot_be_stored():
    profiles = station(v16, store=lambda installed: installed[0])
    profiles.install(request(v16, 1, "tx", 16, tx=None))
    with pytest.raises(IndexError):
        profiles.stop(1)
    profiles.start(1, Transaction(8, NOW))
    assert profiles.limit(1) is None


def test_nothing_changes_if_it_cannot_be_stored_or_loaded():
    def full(_):
        raise OSError("no space")

    one, two = profile(v16, "default", 6), profile(v16, "default", 6, id=2)
    profiles = station(v16, store=full, installed=[(1, one)], max_profiles=1)
    with pytest.raises(OSError, match="no space"):
        profiles.install(request(v16, 1, "default", 32))
    for wrong, words in [
        ([(1, one), (2, one)], "same id"),
        ([(1, one), (2, two)], "at most 1"),
        ([(3, one)], "0 to 2"),
    ]:
        with pytest.raises(ProfileRefused, match=words):
            profiles.installed = wrong
    assert profiles.installed == [(1, one)]


@virtual_clock
async def test_watch_wakes_for_a_call_or_a_period_and_does_not_poll():
    seen, looks = [], []

    def clock():
        looks.append(anyio.current_time())
        return after(anyio.current_time())

    async def watch():
        async for limit in profiles.watch(1):
            seen.append((anyio.current_time(), limit))

    profiles = Profiles(v201.VERSION, evses=2, clock=clock)
    async with anyio.create_task_group() as tasks:
        tasks.start_soon(watch)
        await anyio.sleep(10)
        profiles.install(request(v201, 1, "default", {0: 6, 100: 6, 200: 16, 300: {"limit": 16, "numberPhases": 1}}))
        await anyio.sleep(DAY)
        profiles.install(set_limit(v201.VERSION, evse=2, amps=10))
        profiles.start(1, Transaction("7", after(DAY + 9.5)))
        await anyio.sleep(DAY)
        profiles.stop(1)
        await anyio.sleep(1)
        tasks.cancel_scope.cancel()
    began = DAY + 9.5
    assert seen == [
        (0, None),
        (10, 6),
        (began + 200, 16),
        (began + 300, 16),
        (2 * DAY + 10, 6),
    ]
    assert len(looks) < 25


async def test_watch_misses_no_change_while_its_reader_is_busy():
    profiles = station(v16)
    async with aclosing(profiles.watch(1, unit="W")) as changes:
        assert await anext(changes) is None
        for watts in (1000, 2000):
            profiles.install(set_limit(v16.VERSION, watts=watts))
        assert await anext(changes) == 2000


@pytest.mark.parametrize("wrong", [{"evses": 0}, {"units": []}, {"units": ["Current"]}, {"max_stack_level": -1}])
def test_a_wrong_setting_is_named(wrong):
    with pytest.raises(ValueError, match=next(iter(wrong))[:4]):
        Profiles(v16.VERSION, **wrong)


def test_a_wrong_evse_or_version_is_named():
    profiles = station(v16)
    for wrong in (lambda: profiles.limit(3), lambda: profiles.stop(0), lambda: profiles.start(3, Transaction(1, NOW))):
        with pytest.raises(ValueError, match="must be from . to 2"):
            wrong()
    with pytest.raises(TypeError, match=r"of OCPP 1\.6"):
        profiles.install(set_limit(v201.VERSION, amps=6))


@every_version
def test_a_limit_holds_when_the_clock_is_set_back_to_before_the_transaction(v):
    profiles = station(v, clock=lambda: after(-3600))
    profiles.install(request(v, 1, "tx", {0: 6, 60: 8}))
    assert [profiles.limit(1, at=at) for at in (None, after(59), after(60))] == [6, 6, 8]
