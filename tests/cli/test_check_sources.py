"""Logs with copies of a frame, with several stations or versions, and from `--record`."""

import json

import pytest

from ocppj.cli.check.parsing import Hidden
from ocppj.model.secrets import redact
from tests.cli.log_forms import FAULTS, FAULTY, VALID, checked, counts, faults, notices, recorded, row, wire
from tests.support.command import ocppj
from tests.support.parties import TIME, call
from tests.support.places import SHARED, needs_shared

BOOT_16 = wire(VALID[0])
BOOT_201 = call("b", "BootNotification", {"reason": "PowerUp", "chargingStation": {"model": "M", "vendorName": "V"}})
AUTHORIZE_201 = call("t", "Authorize", {"idToken": {"idToken": "A", "type": "Local"}})
WAITING = ("frames", "repeated_frames", "unanswered_requests", "unpaired_replies")


def socket_line(text):
    shown = repr(text)
    return f"DEBUG < TEXT {shown if len(shown) < 75 else f'{shown[:48]}...{shown[-24:]}'} [{len(text.encode())} bytes]"


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    "copy",
    [socket_line, lambda text: f"ERROR could not handle ({text})", lambda text: f"parsed {json.loads(text)!r}"],
    ids=["shortened", "error", "values"],
)
def test_a_copy_is_left_out(copy, order):
    result = checked([line for text in map(wire, VALID + FAULTY) for line in [f"INFO {text}", copy(text)][::order]])
    assert (faults(result), notices(result), counts(result, *WAITING)) == (FAULTS, [], (8, 8, 0, 0))


def test_a_retry_and_another_stations_frame_are_no_copies():
    text = wire(FAULTY[0])
    result = checked([f"recv CP1: {text}", f"recv CP1: {text}", f"ERROR station=CP2 {text}"])
    assert (len(result["faults"]), counts(result, *WAITING)) == (3, (3, 0, 3, 0))


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("", "INFO [ocpp] {0}: receive message {1}".format),
        ("", "[ocpp] TRACE recv {0}: {1}".format),
        ("", "[chargeBoxId={0}, sessionId=4] Received: {1}".format),
        ("", lambda station, text: json.dumps({"frame": text, "charge_point_id": station})),
        ("time;Charge point;message", lambda station, text: row(text, delimiter=";").replace("CP1", station)),
    ],
)
def test_stations_that_use_one_id_are_kept_apart(header, form):
    frames = [("north", call("1", "Authorize", {"idTag": "A"})), ("south", wire([2, "1", *VALID[4][2:]]))]
    result = checked([header, *(form(*each) for each in [*frames, ("north", '[3,"1",{}]')])])
    assert [(each["station"], each["path"]) for each in result["faults"]] == [("north", "idTagInfo")]


def test_many_unnamed_stations_with_one_id_make_no_fault():
    stop = call("1", "StopTransaction", {"transactionId": 1, "meterStop": 1, "timestamp": TIME})
    replies = ['[3,"1",{}]', '[3,"1",{"idTagInfo":{"status":"Accepted"}}]']
    result = checked([stop] * 20 + [wire([2, "1", *VALID[4][2:]])] * 20 + sorted(replies * 20, key=len))
    assert (faults(result), counts(result, *WAITING)) == ([], (80, 0, 0, 0))


def test_each_frame_of_a_mixed_log_is_judged_as_its_own_version():
    log = [
        call("l", "GetLocalListVersion"),
        '[3,"l",{"versionNumber":1}]',
        BOOT_16,
        BOOT_201,
        AUTHORIZE_201,
        *map(wire, FAULTY),
        '[3,"t",{"idTokenInfo":{"status":"accepted"}}]',
    ]
    result = checked(log)
    assert faults(result) == [*FAULTS, ("Authorize", "idTokenInfo.status", "LETTER_CASE")]
    assert counts(result, "versions") == ({"1.6": 3, "2.0.1": 5},)


def test_a_version_that_comes_after_the_sample_is_named_once():
    result = checked([BOOT_16] * 300 + [BOOT_201, AUTHORIZE_201])
    assert (faults(result), counts(result, "version", "versions")) == ([], ("1.6", {"1.6": 300, "2.0.1": 2}))
    assert [(line, "fits OCPP 2.0.1" in cause) for line, _, cause in notices(result)] == [(301, True)]


def test_a_station_keeps_its_version_until_it_boots():
    result = checked([f"recv CP1: {text}" for text in (BOOT_16, AUTHORIZE_201, BOOT_201, AUTHORIZE_201)])
    assert ({each["line"] for each in result["faults"]}, notices(result)[-1][::2]) == (
        {2},
        (2, "this frame fits OCPP 2.0.1"),
    )


def test_a_missing_field_is_not_taken_for_another_version():
    result = checked([BOOT_201, AUTHORIZE_201, call("u", "UnlockConnector", {"connectorId": 1})])
    assert faults(result) == [("UnlockConnector", "evseId", None)]


def test_a_named_version_holds_for_every_frame():
    for log in ([BOOT_16, BOOT_201], [recorded(BOOT_16), recorded(BOOT_201, version="2.0.1")]):
        assert {each["line"] for each in checked(log, "--version", "1.6")["faults"]} == {2}


def test_a_recording_gives_the_station_the_direction_and_the_version():
    log = [
        recorded(call("1", "Heartbeat")),
        recorded(call("1", "GetLocalListVersion"), direction="to_station"),
        recorded(call("1", "GetLocalListVersion"), "\x1b[2J", "to_station", "2.1"),
        recorded('[3,"1",{"listVersion":1}]', "\x1b[2J", version="2.1"),
        recorded(wire([3, "1", {"currentTime": TIME}]), direction="to_station"),
        recorded('[3,"1",{"listVersion":1}]'),
        recorded(call("2", "Reset", {"type": "Soft"})),
        recorded("[2,'3','Heartbeat',{}]"),
        recorded('[2,"4","Heartbeat",{"a...'),
    ]
    result = checked(log)
    assert sorted({each["line"] for each in result["faults"]}) == [4, 7, 8, 9]
    assert counts(result, "inferred", "versions") == (False, {"1.6": 7, "2.1": 2})
    shown = ocppj("check", stdin="\n".join(log)).stdout
    assert "stdin:4: GetLocalListVersion response from \\x1b[2J: " in shown
    assert "stdin:7: Reset request from CP1: Reset is not sent by the station" in shown


def test_what_a_recording_leaves_out_is_hidden():
    withheld = {"time": TIME, "identity": "CP1", "direction": "from_station", "version": "1.6", "hidden": "not JSON"}
    result = checked([json.dumps(withheld), recorded(BOOT_16), recorded(BOOT_16, version="9.9")])
    assert notices(result) == [(1, "hidden", Hidden.WITHHELD), (3, "hidden", Hidden.NO_BINDINGS)]


def test_a_password_that_is_reported_without_its_value_is_recorded_whole_and_gets_no_warning():
    entry = {"component": {"name": "SecurityCtrlr"}, "variable": {"name": "BasicAuthPassword"}}
    entry["variableAttribute"] = [{"type": "Actual", "mutability": "WriteOnly", "persistent": True, "constant": False}]
    report = {"requestId": 1, "generatedAt": "2026-01-02T03:04:05Z", "seqNo": 0, "reportData": [entry]}
    assert redact(report) == report
    result = checked([recorded(call("1", "NotifyReport", redact(report)), version="2.0.1")])
    assert (faults(result), notices(result)) == ([], [])


def test_a_masked_secret_is_no_fault():
    network = {"ocppVersion": "OCPP20", "ocppTransport": "JSON", "ocppCsmsUrl": "wss://u:p@h", "messageTimeout": 1}
    network |= {"securityProfile": 1, "ocppInterface": "Wired0"}
    network["apn"] = {"apn": "a", "simPin": 1234, "apnAuthentication": "AUTO"}
    texts = [
        call("1", "SetNetworkProfile", redact({"configurationSlot": slot, "connectionData": network}))
        for slot in (1, "***")
    ]
    result = checked([recorded(text, direction="to_station", version="2.0.1") for text in texts])
    assert faults(result) == [("SetNetworkProfile", "configurationSlot", None)]
    assert notices(result)[0][2] == "connectionData.apn.simPin: the log masks this value, so it is not checked"


def test_a_key_that_comes_twice_is_a_warning():
    result = checked([BOOT_16, '[2,"1","Authorize",{"idTag":1,"id\\u0054ag":"A"}]'])
    assert faults(result) == []
    assert notices(result) == [(2, "warning", "the key 'idTag' comes more than once, and its last value counts")]


FIELD = {
    # frames, faults, hidden, unanswered, a word of the first notice
    "log-csv-small": (4, 0, 0, 0, None),
    "log-wrapped-with-prefix": (4, 0, 0, 0, None),
    "log-ha-websockets-debug": (4, 0, 0, 0, None),
    "log-websockets-debug-only": (1, 0, 3, 0, "shortened"),
    "log-evcc-error-echo": (6, 1, 0, 0, None),
    "log-type-1-frame": (5, 1, 0, 0, None),
    "log-python-repr-mixed": (6, 1, 0, 0, None),
    "log-callerror-null-details": (6, 0, 0, 0, "passes such an error on"),
    "log-version-switch": (6, 0, 0, 0, "fits OCPP 2.0.1"),
    "duplicate-keys": (1, 0, 0, 1, "more than once"),
}


@needs_shared
@pytest.mark.parametrize("name", FIELD)
def test_logs_from_the_field(name):
    cases = json.loads((SHARED / "data" / "field-cases.json").read_text("utf-8"))
    result = checked(next(case["input"] for case in cases if case["id"] == name))
    frames, found, hidden, unanswered, word = FIELD[name]
    assert counts(result, "frames", "hidden_frames", "unanswered_requests") == (frames, hidden, unanswered)
    assert len(result["faults"]) == found
    assert word in result["notices"][0]["cause"] if word else not result["notices"]


@pytest.mark.parametrize("level", ["[ERR]", "[WRN]", "SEVERE:", "FATAL", "CRITICAL", "cannot handle"])
def test_each_loggers_word_for_an_error_marks_a_copy(level):
    text = wire(VALID[4])
    assert counts(checked([f"recv {text}", f"{level} {text}"]), "frames", "repeated_frames") == (1, 1)


def test_prefixes_that_differ_only_in_digits_name_different_stations():
    text = wire(FAULTY[0])
    lines = [f"CP1: send {text}", f"CP2: send {text}", f"é {text} station=31", f"é {text} station=42"]
    assert [each["station"] for each in checked(lines)["faults"]] == ["CP1", "CP2", "31", "42"]


@pytest.mark.parametrize(
    ("data", "warnings"), [('{"a1":1,"a2":1}', 0), ('{"a2":1,"a2":1}', 1), ('{"b":1,"\\u0062":1}', 1)]
)
def test_keys_that_differ_only_in_a_digit_are_not_the_same_key(data, warnings):
    result = checked([f'[2,"1","DataTransfer",{{"vendorId":"v","data":{data}}}]'], "--version", "2.0.1")
    assert len(notices(result)) == warnings
