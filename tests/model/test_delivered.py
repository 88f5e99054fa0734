"""The energy of a transaction is right, or it has a doubt."""

from datetime import UTC, datetime, timedelta
from decimal import Decimal, Inexact, localcontext
from itertools import permutations

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ocppj import v16, v21, v201
from ocppj.readings import Doubt, delivered

BEGIN, END = {"context": "Transaction.Begin"}, {"context": "Transaction.End"}
CLOCK = {"context": "Sample.Clock"}
LINES = ("L1", "L2", "L3")


def at(minute):
    return (datetime(2025, 3, 4, tzinfo=UTC) + timedelta(minutes=minute)).isoformat()


def read(minute, value, **rest):
    """A list of MeterValues, so that `+` joins them."""
    return [{"timestamp": at(minute), "sampledValue": [{"value": value} | rest]}]


def phases(minute, *values, **rest):
    """Stamped 5 ms apart. None leaves a phase out."""
    stated = [(n, value) for n, value in enumerate(values) if value is not None]
    return [group for n, value in stated for group in read(minute + n / 12_000, value, phase=LINES[n], **rest)]


def as_text(groups):
    return [
        group | {"sampledValue": [each | {"value": str(each["value"])} for each in group["sampledValue"]]}
        for group in groups
    ]


def start(meter, minute=0):
    payload = {"connectorId": 1, "idTag": "A", "meterStart": meter, "timestamp": at(minute)}
    return v16.StartTransactionRequest.from_dict(payload)


def values(groups):
    return v16.MeterValuesRequest.from_dict({"connectorId": 1, "meterValue": as_text(groups)})


def stop(meter, minute=30, groups=()):
    payload = {"transactionId": 1, "meterStop": meter, "timestamp": at(minute), "transactionData": as_text(groups)}
    return v16.StopTransactionRequest.from_dict(payload)


def event(kind, minute, groups=(), name="T", v=v201):
    payload = {"eventType": kind, "timestamp": at(minute), "triggerReason": "Trigger", "seqNo": abs(minute)}
    payload |= {"transactionInfo": {"transactionId": name}} | ({"meterValue": groups} if groups else {})
    return v.TransactionEventRequest.from_dict(payload)


def started(groups=(), minute=0):
    return event("Started", minute, groups)


def updated(groups):
    return event("Updated", 10, groups)


def ended(groups=(), minute=30):
    return event("Ended", minute, groups)


def outcome(messages, **options):
    """The one result that every order gives, with a message repeated."""
    (energy,) = {delivered([*order, order[0]], **options) for order in permutations(messages)}
    return energy.wh, *energy.doubts


FROM_0, FROM_1000 = started(read(0, 0, **BEGIN)), started(read(0, 1000, **BEGIN))
TO_9000 = ended(read(30, 9000, **END))

ENDED = {
    "1.6": ([start(1000), values(read(5, 4000)), stop(8500)], 7500),
    "nothing was charged": ([start(1000), stop(1000)], 0),
    "phases 5 ms apart": ([started(phases(0, 0, 0, 0, **BEGIN)), ended(phases(30, *[3000] * 3, **END))], 9000),
    "unmarked phases": ([started(phases(0, 0, 0, 0)), ended(phases(20, 1, 1, 1) + phases(30, *[3000] * 3))], 9000),
    "one phase": ([started(phases(0, 10, **BEGIN)), ended(phases(30, 30, **END))], 20),
    "a total beside its phases": ([FROM_0, ended(phases(30, 1, 2, 3, **END) + read(30, 7, **END))], 7),
    "a total, then three phases": ([FROM_1000, ended(phases(30, 500, 500, 500) + read(30, 9, phase="N"))], 500),
    "a total, then two phases": ([FROM_0, ended(phases(30, 5, 5, **END))], 10, Doubt.MISSING_PHASE),
    "L3 missing at the start": (
        [started(phases(0, 100_000, 100_000, **BEGIN)), ended(phases(30, *[103_000] * 3, **END))],
        *(None, Doubt.MISSING_PHASE),
    ),
    "L2 missing at an unmarked end": (
        [started(phases(0, 0, 0, 0)), ended(phases(20, 1, 1, 1) + phases(30, 9, None, 9))],
        *(None, Doubt.MISSING_PHASE),
    ),
    "L3 missing from the earlier of two starts": (
        [started(phases(0, 0, 0, **BEGIN)), updated(phases(10, 5, 5, 5, **BEGIN)), ended(phases(30, 9, 9, 9, **END))],
        *(12, Doubt.READINGS_DIFFER),
    ),
    "a phase missing on the way": (
        [started(phases(0, 5, 5, 5)), updated(phases(10, 6, 6)), ended(phases(30, 9, 9, 9))],
        12,
    ),
    "the end in an Updated event": ([FROM_1000, ended(read(20, 5000)), updated(read(30, 9000, **END))], 8000),
    "an old value in the Ended event": ([FROM_1000, ended(read(30, 5000)), updated(read(29, 9000, **END))], 8000),
    "a higher one": ([FROM_1000, ended(read(30, 9500)), updated(read(29, 9000, **END))], 8000, Doubt.METER_WENT_BACK),
    "a reading after the end": ([FROM_1000, TO_9000, event("Updated", 31, read(31, 9500))], 8000),
    "a reading before the start": ([FROM_1000, updated(read(-5, 900)), TO_9000], 8000),
    "two equal starts": ([FROM_1000, updated(read(10, 1000.0, **BEGIN)), TO_9000], 8000),
    "two starts": ([FROM_1000, updated(read(10, 500, **BEGIN)), TO_9000], 8000, Doubt.READINGS_DIFFER),
    "two unmarked starts": ([started(read(0, 1000) + read(0, 1200)), TO_9000], 8000, Doubt.READINGS_DIFFER),
    "two stops": ([start(0), stop(500), stop(600, 31)], 500, Doubt.READINGS_DIFFER),
    "a stop that is stamped anew": ([start(0), stop(500), stop(500, 31)], 500),
    "both marks at the end": ([started(), ended(read(30, 0, **BEGIN) + read(30, 90_000, **END))], 90_000),
    "an offline start of 0": ([FROM_0, ended(read(4, 750_090, **END), 4)], 750_090, Doubt.METER_JUMPED),
    "the same, and hours of charging": (
        [start(0), values(read(4, 750_090)), stop(760_000, 300)],
        *(760_000, Doubt.METER_JUMPED),
    ),
    "0.228 after 200": (
        [FROM_0, updated(read(10, 200)), ended(read(30, 0.228, **END))],
        *(Decimal("0.228"), Doubt.METER_WENT_BACK),
    ),
    "0 after 200": ([start(0), values(read(10, 200)), stop(0)], 0, Doubt.METER_WENT_BACK),
    "the same, with the clock set back": (
        [start(0), values(read(10, 200)), stop(0, -30)],
        *(0, Doubt.METER_WENT_BACK),
    ),
    "a clock that was set back": ([start(0), values(read(10, 200)), stop(900, -30)], 900),
    "lower at the stop": ([start(500), stop(400)], None, Doubt.METER_WENT_BACK),
    "samples that count from 0": ([start(3_000_000), values(read(5, 250)), stop(3_005_000)], 5000),
    "samples that count more": ([start(3_000_000), values(read(5, 250)), stop(3_000_100)], 100, Doubt.METER_WENT_BACK),
    "ends that count from 0": ([start(0), values(read(1, 3_000_250) + read(9, 3_004_000)), stop(5000)], 5000),
    "ends in kWh": (
        [start(3000), values(read(1, 3_000_250)), stop(3005)],
        *(5, Doubt.METER_WENT_BACK, Doubt.METER_JUMPED),
    ),
    "samples of the whole site": (
        [start(1000), values(read(1, 7e6, location="Inlet") + read(9, 7.1e6, location="Inlet")), stop(6000)],
        5000,
    ),
    "samples that are rounded": (
        [start(12_344), stop(15_346, groups=read(0, 12.34, unit="kWh", **BEGIN) + read(30, 15.35, unit="kWh", **END))],
        3002,
    ),
    "a start that its sample denies": (
        [start(0), stop(9000, groups=read(0, 5000, **BEGIN))],
        *(9000, Doubt.READINGS_DIFFER),
    ),
    "1 Wh lower at the stop": ([start(500), stop(499)], None, Doubt.METER_WENT_BACK),
    "a little lower, with coarse samples": (
        [start(12_390), values(read(5, 12.3, unit="kWh")), stop(12_300)],
        *(None, Doubt.METER_WENT_BACK),
    ),
    "ends in kWh, and a meter at Body": (
        [start(3000), values(read(1, 3_000_250, location="Body")), stop(3005)],
        *(5, Doubt.METER_WENT_BACK, Doubt.METER_JUMPED),
    ),
    "samples from 0 that end at the stop": ([start(3_000_000), stop(3_005_000, groups=read(30, 5000, **END))], 5000),
    "samples from 0 that end far under it": (
        [start(3_000_000), stop(3_050_000, groups=read(30, 5000, **END))],
        *(50_000, Doubt.READINGS_DIFFER, Doubt.METER_WENT_BACK),
    ),
    "ends from 0 that exceed the marked samples": (
        [start(0), stop(50_000, groups=read(0, 3_000_000, **BEGIN) + read(30, 3_005_000, **END))],
        *(50_000, Doubt.READINGS_DIFFER, Doubt.METER_WENT_BACK, Doubt.METER_JUMPED),
    ),
    "ends from 0, and only the end marked": (
        [start(0), values(read(5, 3_001_000)), stop(5000, groups=read(30, 3_005_000, **END))],
        5000,
    ),
    "phases that are each rounded down": (
        [start(3002), values(phases(1, 1000, 1000, 1000)), stop(6002, groups=phases(30, *[2000] * 3, **END))],
        3000,
    ),
    "exact ends, and whole Wh in between": (
        [started(read(0, 1000.6, **BEGIN)), updated(read(10, 1000)), TO_9000],
        Decimal("7999.4"),
    ),
    "a sample that is stamped on the hour and read later": (
        [start(0), values(read(15, 5012, **CLOCK)), values(read(15.02, 5006)), stop(9000)],
        9000,
    ),
    "one that is above the stop": (
        [start(0), values(read(15, 9500, **CLOCK)), stop(9000)],
        *(9000, Doubt.METER_WENT_BACK),
    ),
    "a reset after it": (
        [start(0), values(read(15, 5000, **CLOCK) + read(17, 10)), stop(9000)],
        *(9000, Doubt.METER_WENT_BACK),
    ),
    "two meters": ([started(read(0, 10) + read(0, 7, location="Inlet")), TO_9000], 8990),
    "an end at another meter": ([FROM_0, ended(read(30, 9, location="Inlet", **END))], None, Doubt.NO_READING),
    "no reading": ([started(), ended()], None, Doubt.NO_READING),
    "no last reading": ([FROM_0, updated(read(10, 5)), ended()], None, Doubt.NO_READING),
    "an old last reading": ([FROM_0, ended(read(15, 5))], 5, Doubt.NO_READING),
    "a last reading in W": ([FROM_0, ended(read(30, 5, unitOfMeasure={"unit": "W"}))], None, Doubt.NO_READING),
    "a negative start": ([start(-1), stop(5000)], None, Doubt.NO_READING),
    "no start": ([values(read(5, 4000)), stop(8500)], None, Doubt.NO_START),
    "no Started event": ([ended(read(0, 1, **BEGIN) + read(30, 5, **END))], 4, Doubt.NO_START),
    "started twice": ([FROM_1000, started(minute=9), TO_9000], 8000, Doubt.ID_REUSED),
    "ended twice": ([FROM_1000, TO_9000, ended(minute=40)], 8000, Doubt.ID_REUSED),
    "two ids": ([FROM_1000, event("Updated", 5, name="U"), TO_9000], 8000, Doubt.ID_REUSED),
}
RUNNING = {
    "only a start": ([start(40_000)], None),
    "only a start in 2.x": ([FROM_1000], None),
    "only an unmarked start": ([started(read(0, 1000))], None),
    "only signed data": ([start(0), values(read(5, "c2ln", format="SignedData"))], None),
    "a repeated start": ([start(40_000), values(read(5, 46_500) + read(5, 40_000, **BEGIN))], 6500),
    "samples that count from 0": ([start(3_000_000), values(read(5, 250))], None, Doubt.METER_WENT_BACK),
    "a meter at Body": ([start(1000), values(read(5, 1500, location="Body"))], 500),
    "a meter at Inlet": ([started(read(0, 1, location="Inlet")), updated(read(10, 5, location="Inlet"))], 4),
    "two meters": ([start(1000), values(read(5, 1500) + read(6, 90_000, location="Inlet"))], 500),
    "a start at another meter": ([FROM_1000, updated(read(10, 5000, location="Body"))], None),
    "phases": ([start(300), values(phases(5, 200, 200, 200) + phases(6, 900))], 300),
    "a start that was rounded up": ([start(1001), values(read(1, 1000.6))], 0),
}


@pytest.mark.parametrize("name", ENDED)
def test_a_transaction_that_has_ended(name):
    messages, *expected = ENDED[name]
    assert (list(outcome(messages)), delivered(messages).is_final) == (expected, True)


@pytest.mark.parametrize("name", RUNNING)
def test_a_running_transaction(name):
    messages, *expected = RUNNING[name]
    assert (list(outcome(messages)), delivered(messages).is_final) == (expected, False)


def test_max_watts_has_a_minute_of_slack():
    assert outcome([start(0), stop(11_000, 59)], max_watts=11_000) == (11_000,)
    assert outcome([start(0), stop(11_001, 59)], max_watts=11_000) == (11_001, Doubt.METER_JUMPED)
    assert outcome([start(0), stop(4_000_001, 59)]) == (4_000_001, Doubt.METER_JUMPED)
    assert outcome([start(0), stop(10**400)], max_watts=float("inf")) == (10**400,)
    creeping = [start(0), values(read(1, 300) + read(2, 600)), stop(900, 3)]  # no single step is too large
    assert outcome(creeping, max_watts=11_000) == (900, Doubt.METER_JUMPED)


def test_the_result_is_exact_and_plainly_written_in_any_decimal_context():
    kilo = {"unitOfMeasure": {"unit": "kWh"}}
    messages = [event("Started", 0, read(0, 123_456.7891, **kilo), v=v21), ended(read(30, 123_466_789.1))]
    with localcontext(prec=3, traps=[Inexact]):
        energy = delivered(iter(messages))
    assert [str(each) for each in (energy.wh, energy.start_wh, energy.end_wh)] == [
        "10000",
        "123456789.1",
        "123466789.1",
    ]


def test_bad_arguments_and_no_messages():
    assert outcome([v16.HeartbeatRequest()]) == (None, Doubt.NO_START)
    assert delivered([]).wh is None
    with pytest.raises(TypeError, match="got a dict"):
        delivered([start(0).to_dict()])
    for watts in (0, -1, float("nan")):
        with pytest.raises(ValueError, match="max_watts"):
            delivered([], max_watts=watts)


FAULTS = ["missing phase", "second start", "offline start", "wrong unit", "from zero", "reset", "lost message"]


@st.composite
def transactions(draw):
    """The messages of a meter of any shape, the true energy after each ten minutes, and the fault, if it has one."""
    is_16, by_phase, is_marked, repeats_start, ends_late = (draw(st.booleans()) for _ in range(5))
    fault = draw(st.none() | st.sampled_from(FAULTS))
    location, other = draw(st.sampled_from([("Outlet", None), ("Outlet", "Inlet"), ("Body", None), ("Inlet", None)]))
    base = draw(st.integers(300_000, 9_000_000) if fault else st.integers(0, 9_000_000))
    rises = draw(st.lists(st.integers(1, 5000), min_size=2, max_size=5))
    each_phase = [base + sum(rises[:n]) for n in range(len(rises) + 1)]
    truth, last = [3 * (each - base) for each in each_phase], len(rises)
    if fault == "offline start":
        each_phase[0] = 0
    elif fault == "wrong unit":
        each_phase[last] //= 1000
    elif fault == "reset":
        each_phase[last:] = [rises[-1]]
    sampled = [each - base for each in each_phase] if fault == "from zero" else each_phase
    gap = draw(st.sampled_from([0, last])) if fault == "missing phase" else None

    def reading(n, minute=None, level=None, **rest):
        minute, level = 10 * n if minute is None else minute, sampled[n] if level is None else level
        if by_phase:
            groups = phases(minute, level, level, None if n == gap else level, location=location, **rest)
        else:
            groups = read(minute, 3 * level, location=location, **rest)
        return groups + (read(minute, 77 * minute, location=other, **rest) if other else [])

    first, final = reading(0, **BEGIN if is_marked else {}), reading(last, **END if is_marked else {})
    middle = [reading(n) + (reading(0, 10 * n, **BEGIN) if repeats_start else []) for n in range(1, last)]
    if fault == "second start":
        first, middle[0] = reading(0, **BEGIN), middle[0] + reading(0, 5, base + 1, **BEGIN)
    if is_16:
        ends = [start(3 * each_phase[0]), stop(3 * each_phase[last], 10 * last, final)]
        messages = [ends[0], values(first), *map(values, middle), ends[1]]
    elif ends_late and is_marked:
        messages = [started(first), *map(updated, middle), ended(middle[-1], 10 * last), updated(final)]
    else:
        messages = [started(first), *map(updated, middle), ended(final, 10 * last)]
    if fault == "lost message":
        del messages[draw(st.integers(0, len(messages) - 1))]
    return messages, truth, fault


@pytest.mark.slow
@settings(max_examples=300)
@given(transactions(), st.data())
def test_any_meter_in_any_order_gives_the_true_energy_or_a_doubt(transaction, data):
    messages, truth, fault = transaction
    energy = delivered(messages)
    repeats = data.draw(st.lists(st.sampled_from(messages), max_size=3))
    assert repr(delivered(data.draw(st.permutations(messages + repeats)))) == repr(energy)
    if fault is None:
        assert (energy.wh, energy.is_final, energy.doubts) == (truth[-1], True, ())
    for count in range(1, len(messages) + 1):
        so_far = delivered(messages[:count])
        assert so_far.doubts or so_far.wh in ([truth[-1]] if so_far.is_final else [None, *truth])
