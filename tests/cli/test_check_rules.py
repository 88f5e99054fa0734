"""`ocppj check --rules`."""

import pytest

from tests.cli.log_forms import checked, counts, faults, recorded, wire
from tests.support.command import ocppj
from tests.support.processes import run_python

STATUS = {"connectorId": 0, "errorCode": "NoError", "status": "Charging"}
FRAMES = [
    [2, "1", "StatusNotification", STATUS],
    [3, "1", {}],
    [2, "2", "DataTransfer", {"vendorId": "v"}],
    [3, "2", {"status": "UnknownVendorId", "data": "x"}],
]
LOG = "\n".join(map(wire, FRAMES))
CAUSE = "connector 0 can only be Available, Unavailable or Faulted"


def ruled(*frames, options=("--version", "1.6")):
    return checked(map(wire, frames), "--rules", *options)


def test_without_the_option_a_broken_rule_is_no_fault():
    result = ocppj("check", stdin=LOG)
    assert (result.exit_code, result.stdout.splitlines()[-1]) == (0, "No faults.")


def test_the_report():
    result = ocppj("check", "--rules", stdin=LOG)
    assert result.exit_code == 1
    assert result.stdout.splitlines() == [
        f"stdin:1: StatusNotification request: status: {CAUSE} (section 4.9)",
        "stdin:4: DataTransfer response: data: the answer UnknownVendorId cannot have data (section 4.3)",
        "",
        "Action              Requests  Responses  Errors  Invalid  Tolerances",
        "DataTransfer               1          1       0        1",
        "StatusNotification         1          1       0        1",
        "",
        "stdin: OCPP 1.6 (inferred). Frames: 4. Lines skipped: 0. Requests unanswered: 0. "
        "Replies without a request: 0.",
        "Frames that break a rule of the standard's text: 2.",
    ]


def test_the_json_report():
    result = ruled(*FRAMES)
    where = {"file": "stdin", "line": 1, "station": None, "action": "StatusNotification", "part": "request"}
    assert result["faults"][0] == where | {"path": "status", "cause": CAUSE, "source": "section 4.9", "tolerance": None}
    assert (len(result["faults"]), result["actions"]["DataTransfer"]["invalid"], result["never_accepted"]) == (2, 1, 0)


def test_a_log_that_breaks_none_has_no_faults():
    result = ocppj("check", "--rules", stdin=wire([2, "1", "StatusNotification", STATUS | {"connectorId": 1}]))
    assert (result.exit_code, result.stdout.splitlines()[-1]) == (0, "No faults.")


def test_a_frame_is_held_to_the_rules_once_it_is_tolerated():
    sloppy = [2, "1", "StatusNotification", STATUS | {"connectorId": "0"}]
    assert faults(ruled(sloppy)) == [("StatusNotification", "connectorId", "SCALAR_TYPES")]
    result = ruled(sloppy, options=("--tolerate", "ALL"))
    assert (faults(result), result["tolerances"]) == ([("StatusNotification", "status", None)], ["SCALAR_TYPES"])


def test_a_frame_has_twenty_violations_listed_at_most():
    assert len(ruled([2, "1", "GetConfiguration", {"key": ["é"] * 30}])["faults"]) == 20


@pytest.mark.parametrize(("value", "expected"), [("***", 0), ("[redacted]", 0), ("0123...", 0), ("0123", 1)])
def test_a_value_that_the_log_has_masked_or_shortened_breaks_no_rule(value, expected):
    frame = [2, "1", "ChangeConfiguration", {"key": "AuthorizationKey", "value": value}]
    assert len(ruled(frame)["faults"]) == expected
    assert len(checked([recorded(wire(frame), direction="to_station")], "--rules")["faults"]) == (value != "***")


@pytest.mark.parametrize(("token", "expected"), [("****", 0), ("AAAA", 1)])
def test_masked_tokens_are_not_taken_for_the_same(token, expected):
    entries = [{"idToken": {"idToken": token, "type": "Central"}}] * 2
    payload = {"versionNumber": 1, "updateType": "Differential", "localAuthorizationList": entries}
    assert len(ruled([2, "1", "SendLocalList", payload], options=())["faults"]) == expected


def test_a_frame_that_may_have_been_joined_wrongly_is_hidden():
    lines = ['INFO: [2,"1","GetTransactionStatus",{"transactionId":"a  ', 'b"}]  ', wire([2, "2", "Heartbeat", {}])]
    result = checked(lines, "--rules", "--version", "2.0.1")
    assert (faults(result), counts(result, "hidden_frames")) == ([], (1,))


@pytest.mark.slow
def test_the_table_is_not_read_without_the_option():
    result = run_python("-X", "importtime", "-m", "ocppj", "check", "--version", "1.6", input=LOG)
    assert ("ocppj.cli.check" in result.stderr, "ocppj.rules" in result.stderr) == (True, False)
