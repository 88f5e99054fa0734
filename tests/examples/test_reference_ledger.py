"""The reference CSMS stores each transaction once, with the right energy, whatever a station repeats or loses."""

from itertools import permutations

import pytest

from tests.examples.reference import TAG, at, event, meter_values, send, start, status, status2, stop

BEGIN, END = {"context": "Transaction.Begin"}, {"context": "Transaction.End"}
POWER = {"measurand": "Power.Active.Import"}


@pytest.mark.slow
async def test_resent_messages_of_1_6_are_stored_once(csms):
    async with csms.new_station() as (identity, socket):
        answer = await send(socket, start())
        number = answer["transactionId"]
        reading = meter_values(number, 10, {"value": "3.5", "unit": "kWh"}, POWER | {"value": "11", "unit": "kW"})
        await send(socket, reading)
        assert await csms.outcomes(identity) == [("running", "2500")]
    end = stop(number, transactionData=reading[1]["meterValue"])
    async with csms.connect(identity) as socket:
        for message in (reading, end, end, reading):
            await send(socket, message)
        assert await send(socket, start()) == answer
        assert (csms.count("readings", identity), csms.count("messages", identity)) == (2, 3)
        await send(socket, stop(number, minute=31))
    (stored,) = await csms.transactions(identity)
    assert (stored["state"], stored["energy_wh"]) == ("complete", "7500")
    assert (stored["stopped_at"] - stored["started_at"], stored["power"]) == (
        1800,
        [[stored["started_at"] + 600, 11e3]],
    )


async def test_stops_that_fit_no_start_are_answered_and_kept_apart(csms):
    async with csms.new_station() as (owner, theirs), csms.new_station() as (identity, socket):
        foreign = (await send(theirs, start()))["transactionId"]
        await send(socket, meter_values(foreign, 5, {"value": "99999"}))
        for message in (stop(-1, 100), stop(-1, 100), stop(-1, 200, 40), stop(foreign), stop(2**31 - 1)):
            assert await send(socket, message) == {}
    assert (await csms.outcomes(owner), csms.count("readings", identity)) == ([("running", "0")], 1)
    kept = [(each["state"], each["meter_stop"], each["energy_wh"]) for each in await csms.transactions(identity)]
    assert kept == [("no start", meter, None) for meter in ("100", "200", "8500", "8500")]


async def test_a_doubtful_transaction_has_no_energy_and_an_unknown_tag_loses_none(csms):
    async with csms.new_station() as (identity, socket):
        await send(socket, start(0, 0))
        await send(socket, stop((await send(socket, start(500, 1)))["transactionId"], 400))
        offline = await send(socket, start(1000, 2, "stranger"))
        for meter in (1200, 1300, 1300):
            await send(socket, stop(offline["transactionId"], meter))
    assert offline["idTagInfo"] == {"status": "Invalid"}
    expected = [("no stop", None), ("meter went back", None), ("complete", "200"), ("no start", None)]
    assert await csms.outcomes(identity) == expected


@pytest.mark.parametrize("version", ["2.0.1", "2.1"])
async def test_events_in_any_order_and_twice_give_the_same_transaction(csms, version):
    driver, other = ({"idToken": tag, "type": "ISO14443"} for tag in (TAG, "colleague"))
    events = [
        event("Started", 0, {"value": 1000.1}, evse={"id": 2}, idToken=driver),
        event("Updated", 1, {"value": 4000}, offline=True),
        event("Ended", 2, {"value": 8.5003, "unitOfMeasure": {"unit": "kWh"}}, idToken=other),
    ]
    async with csms.new_station(version) as (identity, socket):
        for number, order in enumerate(permutations(events)):
            for action, payload in order * 2:
                await send(socket, (action, payload | {"transactionInfo": {"transactionId": str(number)}}))
    names = ("state", "energy_wh", "evse", "id_tag", "missing_events")
    stored = [[each[name] for name in names] for each in await csms.transactions(identity)]
    assert (stored, csms.count("readings", identity)) == ([["complete", "7500.2", 2, TAG, 0]] * 6, 18)


@pytest.mark.parametrize(
    ("events", "expected"),
    [
        ([event("Ended", 3, {"value": 900})], ("no start", None, 0)),
        ([event("Started", 0), event("Ended", 1, BEGIN | {"value": 10})], ("no reading", None, 0)),
        ([event("Started", 0), event("Ended", 1), event("Started", 0, timestamp=at(50))], ("id reused", None, 0)),
        (
            [event("Started", 0, {"value": 1}), event("Updated", 1, {"value": 5}), event("Ended", 2)],
            ("no reading", None, 0),
        ),
        ([event("Started", 4), event("Ended", 7, BEGIN | {"value": 10}, END | {"value": 30})], ("complete", "20", 2)),
        (
            [
                event("Started", 0, {"value": 10}, {"value": 7000, "location": "Inlet"}),
                event("Ended", 1, *({"value": 20, "phase": f"L{n}"} for n in (1, 2, 3)), {"value": 1, "phase": "N"}),
            ],
            ("complete", "50", 0),
        ),
    ],
)
async def test_which_readings_make_the_energy(csms, events, expected):
    async with csms.new_station("2.1") as (identity, socket):
        for message in events:
            await send(socket, message)
    (stored,) = await csms.transactions(identity)
    assert (stored["state"], stored["energy_wh"], stored["missing_events"]) == expected


async def test_odd_samples_are_kept_in_the_message_and_do_not_break_the_list(csms):
    odd = [{"value": "c2lnbmVk", "format": "SignedData"}, POWER | {"value": "1e399"}, {"value": "NaN"}]
    async with csms.new_station() as (identity, socket):
        number = (await send(socket, start()))["transactionId"]
        await send(socket, meter_values(number, 1, *odd, POWER | {"value": "9"}, POWER | {"value": "4", "phase": "L1"}))
    assert [watts for _, watts in (await csms.transactions(identity))[0]["power"]] == [9]
    assert csms.query("SELECT transaction_id FROM messages WHERE payload LIKE '%c2lnbmVk%'") == [(number,)]


@pytest.mark.parametrize("huge", [2**64, -(2**63) - 1, 10**400], ids=range(3))
async def test_an_integer_beyond_64_bits_loses_no_message_and_no_energy(csms, huge):
    async with csms.new_station() as (old, socket):
        number = (await send(socket, ("StartTransaction", start()[1] | {"connectorId": huge})))["transactionId"]
        for transaction in (number, huge):
            await send(socket, ("MeterValues", meter_values(transaction, 1, {"value": "1"})[1] | {"connectorId": huge}))
        await send(socket, ("StatusNotification", {"connectorId": huge, "errorCode": "NoError", "status": "Faulted"}))
        for message in (stop(number), stop(huge, huge)):
            await send(socket, message)
    assert (await csms.outcomes(old), csms.count("messages", old)) == ([("complete", "7500"), ("no start", None)], 5)

    idle = {"evseId": huge, "meterValue": [{"timestamp": at(0), "sampledValue": [{"value": 5}]}]}
    async with csms.new_station("2.0.1") as (new, socket):
        await send(socket, event("Started", 0, {"value": 10}, evse={"id": huge, "connectorId": huge}))
        await send(socket, event("Updated", 1, {"value": 1, "unitOfMeasure": {"multiplier": huge}}))
        await send(socket, event("Ended", 2, {"value": 30}, seqNo=huge))
        await send(socket, ("MeterValues", idle))
    (stored,) = await csms.transactions(new)
    assert (stored["energy_wh"], stored["evse"], csms.count("messages", new)) == ("20", None, 4)


async def test_an_old_status_does_not_replace_a_newer_one_unless_the_station_has_booted(csms):
    async with csms.new_station() as (identity, socket):

        async def report(status, timestamp, connector=1):
            payload = {"connectorId": connector, "errorCode": "NoError", "status": status, "timestamp": timestamp}
            await send(socket, ("StatusNotification", payload))
            return [each["status"] for each in (await csms.station(identity))["connectors"]]

        assert await report("Charging", at(5)) == await report("Preparing", at(4)) == ["Charging"]
        assert await report("Faulted", at(6), connector=5000) == ["Charging"]
        await send(socket, ("BootNotification", {"chargePointVendor": "A", "chargePointModel": "B"}))
        assert await report("Available", "1970-01-01T00:00:05Z") == ["Available"]
        await report("Faulted", "2999-01-01T00:00:00Z")
        assert await report("Available", "2998-01-01T00:00:00Z") == ["Available"]


async def test_a_status_from_notify_event_and_messages_outside_a_transaction(csms):
    change = {"eventId": 1, "timestamp": at(0), "trigger": "Delta", "eventNotificationType": "HardWiredNotification"}
    change |= {"component": {"name": "Connector", "evse": {"id": 2, "connectorId": 1}}, "actualValue": "Occupied"}
    change |= {"variable": {"name": "AvailabilityState"}}
    idle = "MeterValues", {"evseId": 2, "meterValue": [{"timestamp": at(0), "sampledValue": [{"value": 5}]}]}
    async with csms.new_station("2.0.1") as (identity, socket):
        await send(socket, ("NotifyEvent", {"generatedAt": at(0), "seqNo": 0, "eventData": [change]}))
        for message in (idle, idle, ("SecurityEventNotification", {"type": "StartupOfTheDevice", "timestamp": at(0)})):
            await send(socket, message)
    assert (await csms.station(identity))["connectors"] == [{"evse": 2, "connector": 1, "status": "Occupied"}]
    assert [csms.count(table, identity) for table in ("transactions", "readings", "messages")] == [0, 1, 3]


async def test_a_doubt_is_named_and_only_the_metered_energy_is_given(csms):
    async with csms.new_station("2.0.1") as (identity, socket):
        await send(socket, event("Started", 0, BEGIN | {"value": 0}))
        await send(socket, event("Updated", 3, {"value": 750_000}))
        (running,) = await csms.transactions(identity)
        await send(socket, event("Ended", 4, END | {"value": 750_090}))
    ended = (await csms.http.get(f"/api/transactions/{running['id']}")).json()
    names = ("state", "doubts", "energy_wh", "metered_wh")
    assert [running[name] for name in names] == ["running", ["meter jumped"], None, "750000"]
    assert [ended[name] for name in names] == ["meter jumped", ["meter jumped"], None, "750090"]


async def test_the_end_counts_when_it_comes_after_the_ended_event(csms):
    async with csms.new_station("2.1") as (identity, socket):
        await send(socket, event("Started", 0, {"value": 0}))
        await send(socket, event("Ended", 2, {"value": 4000}))
        await send(socket, event("Updated", 1, END | {"value": 8000}))
    (stored,) = await csms.transactions(identity)
    assert (stored["state"], stored["energy_wh"], stored["meter_stop"]) == ("complete", "8000", "8000")


@pytest.mark.slow
async def test_a_long_transaction_is_judged_on_all_its_messages_when_it_stops(csms):
    async with csms.new_station() as (identity, socket):
        number = (await send(socket, start(0)))["transactionId"]
        for count in range(1, 231):
            groups = [{"timestamp": f"2024-05-01T10:{count // 60:02}:{count % 60:02}Z"}]
            groups[0]["sampledValue"] = [{"value": str(0 if count == 25 else 10 * count)}]
            await send(socket, ("MeterValues", {"connectorId": 1, "meterValue": groups}))
        assert await csms.outcomes(identity) == [("running", "2300")]
        await send(socket, stop(number))
    assert await csms.outcomes(identity) == [("meter went back", None)]


async def test_power_is_added_up_over_phases_that_are_read_in_turn_at_any_meter(csms):
    groups = [
        {"timestamp": f"2024-05-01T10:01:00.00{n}Z", "sampledValue": [POWER | {"value": "7", "phase": f"L{n}"} | place]}
        for n in (1, 2, 3)
        for place in ({"location": "Body"}, {"location": "Inlet", "value": "99"})
    ]
    async with csms.new_station() as (identity, socket):
        await send(socket, start())
        await send(socket, ("MeterValues", {"connectorId": 1, "meterValue": groups}))
    assert [watts for _, watts in (await csms.transactions(identity))[0]["power"]] == [21]


@pytest.mark.parametrize("unusable", [{}, {"transactionId": -1}, {"transactionId": 0}, {"transactionId": 2**31 - 1}])
async def test_meter_values_without_a_usable_id_are_of_the_connectors_running_transaction(csms, unusable):
    def reading(minute, value, connector=1):
        groups = [{"timestamp": at(minute), "sampledValue": [{"value": value}]}]
        return "MeterValues", {"connectorId": connector, "meterValue": groups} | unusable

    async with csms.new_station() as (identity, socket):
        number = (await send(socket, start(1000, 5)))["transactionId"]
        for message in (reading(10, "1500"), reading(11, "7", connector=2), reading(4, "900")):
            await send(socket, message)
        assert await csms.outcomes(identity) == [("running", "500")]
        for message in (stop(number), reading(31, "0"), reading(10, "1500")):
            await send(socket, message)
    assert await csms.outcomes(identity) == [("complete", "7500")]
    stored = csms.query("SELECT transaction_id FROM readings WHERE station = ? ORDER BY taken_at", identity)
    assert stored == [(0,), (number,), (0,), (0,)]


async def test_meter_values_of_2_x_are_of_the_evses_running_transaction(csms):
    groups = [{"timestamp": at(5), "sampledValue": [{"value": 40}]}]
    async with csms.new_station("2.0.1") as (identity, socket):
        await send(socket, event("Started", 0, {"value": 10}, evse={"id": 1}))
        await send(socket, ("MeterValues", {"evseId": 1, "meterValue": groups}))
    assert await csms.outcomes(identity) == [("running", "30")]


BOOT = "BootNotification", {"chargePointVendor": "A", "chargePointModel": "B"}
STARTED = event("Started", 5, evse={"id": 1})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("version", "messages", "state"),
    [
        ("1.6", [start(0, 5), status("Available", 9), status("Preparing", 10)], "no stop"),
        ("1.6", [start(0, 5), status("Available", None)], "no stop"),
        ("1.6", [status("Available", 9), start(0, 5)], "no stop"),
        ("1.6", [start(0, 5), status("Charging", 5), BOOT, status("Available", 0)], "no stop"),
        ("1.6", [start(0, 5), status("Charging", 5), BOOT, status("Charging", 9)], "running"),
        ("1.6", [start(0, 5), status("Available", 4)], "running"),
        ("1.6", [status("Available", 5), start(0, 5)], "running"),
        ("1.6", [start(0, 5), status("Available", 9, connector=2), status("Faulted", 9)], "running"),
        ("2.0.1", [STARTED, status2("Available", 9)], "no stop"),
        ("2.0.1", [STARTED, status2("Available", 9), event("Updated", 8)], "no stop"),
        ("2.0.1", [STARTED, status2("Available", 9), event("Updated", 10)], "running"),
        ("2.0.1", [STARTED, status2("Occupied", 5), status2("Available", 9, connector=2)], "running"),
        ("2.1", [STARTED, event("Started", 9, evse={"id": 1}, transactionInfo={"transactionId": "U"})], "no stop"),
    ],
)
async def test_a_transaction_is_marked_when_its_place_is_free(csms, version, messages, state):
    async with csms.new_station(version) as (identity, socket):
        for message in messages:
            await send(socket, message)
    assert (await csms.transactions(identity))[0]["state"] == state


async def test_an_operator_closes_a_transaction_and_a_late_stop_still_completes_it(csms):
    async with csms.new_station() as (identity, socket):
        number = (await send(socket, start()))["transactionId"]
        await send(socket, meter_values(number, 5, {"value": "1400"}))
        assert (await csms.station(identity))["busy_evses"] == [1]
        closed = (await csms.http.post(f"/api/transactions/{number}/close")).json()
        assert (closed["state"], closed["energy_wh"], closed["metered_wh"]) == ("closed", None, "400")
        assert (await csms.station(identity))["busy_evses"] == []
        await send(socket, stop(number))
    (stored,) = await csms.transactions(identity)
    assert (stored["state"], stored["energy_wh"], stored["closed_at"]) == ("complete", "7500", closed["closed_at"])
    for method, path in (("POST", f"{number}/close"), ("POST", "999999/close"), ("GET", "999999")):
        assert (await csms.http.request(method, f"/api/transactions/{path}")).status_code == 404


async def test_a_transaction_keeps_what_its_station_was_told_about_its_tag(csms):
    await csms.http.put("/api/tags/brief")
    async with csms.new_station() as (old, socket):
        await send(socket, start(tag="stranger"))
        await send(socket, start(minute=1, tag="brief"))
        await csms.http.put("/api/tags/brief", json={"blocked": True})
        await send(socket, start(minute=1, tag="brief"))
    assert [each["tag_status"] for each in await csms.transactions(old)] == ["Invalid", "Accepted"]

    async with csms.new_station("2.0.1") as (new, socket):
        for name, first, kind in (("A", "brief", "Central"), ("B", TAG, "Central"), ("C", "", "NoAuthorization")):
            info = {"transactionInfo": {"transactionId": name}}
            await send(socket, event("Started", 0, **info))
            await send(socket, event("Updated", 1, idToken={"idToken": first, "type": kind}, **info))
            await send(socket, event("Ended", 2, idToken={"idToken": "stranger", "type": "Central"}, **info))
    assert [each["tag_status"] for each in await csms.transactions(new)] == ["Blocked", "Accepted", "Accepted"]
