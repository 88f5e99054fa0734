"""Every rule for frames and error codes, as a peer sees it."""

import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ocppj import CallError, InvalidPayload, Limits, Station, Tolerance, v16, v21, v201
from ocppj.testing import connect, connect_raw
from tests.session.peers import answered_with, every_version
from tests.support.parties import (
    NOW,
    TIME,
    VERSIONS,
    ask,
    assert_unanswered,
    call,
    echo,
    handler,
    hear,
    heartbeat,
    open_csms,
)
from tests.support.samples import JSON

FRAME = ("FormationViolation", "RpcFrameworkError")
FORMAT = ("FormationViolation", "FormatViolation")
FAULTS = [
    ("garbage", "-1", FRAME),
    ("", "-1", FRAME),
    ("{}", "-1", FRAME),
    ("[]", "-1", FRAME),
    ("[2]", "-1", FRAME),
    ('[2,7,"Heartbeat",{}]', "-1", FRAME),
    ('[2,7,"Nope",{}]', "-1", FRAME),
    ('[2,null,"Heartbeat",{}]', "-1", FRAME),
    ('[2,"\\ud800","Heartbeat",{}]', "-1", FRAME),
    (call("i" * 1000, "Heartbeat"), "-1", FRAME),
    (call("i" * 37, "Heartbeat"), "i" * 37, FRAME),
    ('["2","a","Heartbeat",{}]', "a", FRAME),
    ('[2,"a"]', "a", FRAME),
    ('[2,"a","Heartbeat"]', "a", FRAME),
    ('[2,"a","Heartbeat",{},{}]', "a", FRAME),
    ('[2,"a","Nope",{},1,2,3,4]', "a", FRAME),
    ('[2,"a",5,{}]', "a", FRAME),
    ('\ufeff[2,"a","Heartbeat",{}]', "a", FRAME),
    (b'[2,"a","Heartbeat",{}]', "a", FRAME),
    (b'[2,"a","Heartbeat",{"\xff":1}]', "a", FRAME),
    ('[2,"a","Heartbeat",{"x":}]', "a", FORMAT),
    ('[2,"a","Heartbeat",{"x":NaN}]', "a", FORMAT),
    ('[2,"a","Heartbeat",{', "a", FORMAT),
    ('[2,"a","Heartbeat",{}]]', "a", FORMAT),
    ('[2,"a","Heartbeat",[]]', "a", FORMAT),
    ('[2,"a","Heartbeat","{}"]', "a", FORMAT),
    ('[2,"a","DataTransfer",{"vendorId":"a\tb"}]', "a", FORMAT),
    ('[2,"a","Heartbeat",{"x":' + "[" * 50_000 + "}]", "a", FORMAT),
    (call("a", "Nope"), "a", ("NotImplemented",) * 2),
    (call("a", "heartbeat"), "a", ("NotImplemented",) * 2),
    (call("a", "Authorize"), "a", ("NotSupported",) * 2),
    (call("a", "ClearCache"), "a", ("NotSupported",) * 2),
    (call("a", "Heartbeat", {"x": 1}), "a", ("FormationViolation", "ProtocolError")),
    (call("a", "DataTransfer"), "a", ("ProtocolError", "OccurrenceConstraintViolation")),
    (call("a", "DataTransfer", {"vendorId": 1}), "a", ("TypeConstraintViolation",) * 2),
    (call("a", "DataTransfer", {"vendorId": "v", "messageId": None}), "a", ("TypeConstraintViolation",) * 2),
    (call("a", "DataTransfer", {"vendorId": "v" * 256}), "a", ("PropertyConstraintViolation",) * 2),
]


def raw(v, *handlers, **options):
    return connect_raw(open_csms(heartbeat(v), echo(v), *handlers, **options), "CP1", v.VERSION)


@every_version
@pytest.mark.parametrize(("text", "reply_id", "codes"), FAULTS, ids=[repr(row[0][:40]) for row in FAULTS])
async def test_each_fault_gets_its_code_and_the_connection_goes_on(v, text, reply_id, codes):
    async with raw(v) as socket:
        kind, message_id, code, description, details = await ask(socket, text)
        assert (kind, message_id, code) == (4, reply_id, codes[v is not v16])
        assert 0 < len(description) <= 255
        assert isinstance(details, dict)
        assert await ask(socket, call("b", "Heartbeat")) == [3, "b", {"currentTime": TIME}]


async def test_too_few_items():
    async with raw(v201, handler(v201.MeterValuesHandler, print)) as socket:
        reply = await ask(socket, call("a", "MeterValues", {"evseId": 1, "meterValue": []}))
    faults = [{"path": "meterValue", "cause": "0 items, at least 1 required"}]
    assert (reply[2], reply[4]) == ("OccurrenceConstraintViolation", {"faults": faults, "tolerance": "ARRAYS"})


@every_version
@pytest.mark.parametrize("message_id", ["", "i" * 36, 'q"\\\n', "\U0001f50c" * 36])
@pytest.mark.parametrize("indent", [None, 2])
async def test_any_valid_spelling_of_a_frame_is_read(v, message_id, indent):
    async with raw(v) as socket:
        text = json.dumps([2, message_id, "Heartbeat", {}], indent=indent, ensure_ascii=False)
        assert (await ask(socket, text))[:2] == (await ask(socket, f" {text}\r\n"))[:2] == [3, message_id]


@every_version
async def test_a_null_payload_is_an_empty_one(v):
    async with raw(v) as socket:
        reply = await ask(socket, '[2,"a","Heartbeat",null]')
    assert reply[2] == {"currentTime": TIME}


@pytest.mark.parametrize(("v", "kind"), [(v16, 5), (v16, 6), (v16, 9), (v21, 9), (v21, 5)])
async def test_an_unknown_type_is_ignored(v, kind):
    async with raw(v) as socket:
        await assert_unanswered(socket, f'[{kind},"a","Heartbeat",{{}}]')


@pytest.mark.parametrize(("text", "reply_id"), [('[5,"a"]', "a"), ('[6,"a","Heartbeat",{}]', "a"), ("[9]", "-1")])
async def test_an_unknown_type_is_answered_in_201(text, reply_id):
    async with raw(v201) as socket:
        assert (await ask(socket, text))[:3] == [4, reply_id, "MessageTypeNotSupported"]


@every_version
@pytest.mark.parametrize("text", ['[3,"x",{}]', '[3,"x",{"a"', "[3]", "[3,1,{}]", '[4,"x","Bad","",{}]', "[4"])
async def test_a_stray_reply_is_logged_and_never_answered(v, text, caplog):
    async with raw(v) as socket:
        await assert_unanswered(socket, text)
    assert "dropped a reply" in caplog.text


@every_version
@pytest.mark.parametrize(
    ("text", "code"),
    [
        ('[3,"7",{"status":"Maybe"}]', "PropertyConstraintViolation"),
        ('[3,"7",{"status":', "FormatViolation"),
        ('[3,"7"]', "RpcFrameworkError"),
        ('[3,"7",{"status":"Accepted"},1]', "RpcFrameworkError"),
        ('[3,7,{"status":"Accepted"}]', "RpcFrameworkError"),
    ],
)
async def test_an_invalid_reply_fails_the_call_at_once_and_only_21_says_so(v, text, code):
    result, next_frame = await answered_with(v, text)
    assert isinstance(result, InvalidPayload)
    assert next_frame[:3] == ([5, "7", code] if v is v21 else [3, "probe", {"currentTime": TIME}])


@every_version
@pytest.mark.parametrize(
    ("rest", "expected"),
    [
        (',"NotSupported","no",{"a":1}]', ("NotSupported", "no", {"a": 1})),
        (',"made up\\n","",{}]', ("made up\n", "", {})),
        (',"FormatViolation","d"]', ("FormatViolation", "d", {})),
        (',"GenericError",null,null]', ("GenericError", "", {})),
        (',500,"d","text"]', ("500", "d", {"details": "text"})),
        (',"InternalError","cut', ("InternalError", "", {})),
        ("]", ("GenericError", "", {})),
    ],
)
async def test_any_callerror_reaches_the_caller(v, rest, expected):
    error, next_frame = await answered_with(v, f'[4,"7"{rest}')
    assert (type(error), error.code, error.description, error.details) == (CallError, *expected)
    assert f"{error} {error!r}".isprintable()
    assert next_frame[1] == "probe"


def raising(v, error):
    def fail(*_):
        raise error

    return connect_raw(open_csms(handler(v.HeartbeatHandler, fail)), "CP1", v.VERSION)


@every_version
@pytest.mark.parametrize(
    ("code", "codes"),
    [
        ("FormatViolation", FORMAT),
        ("FormationViolation", FORMAT),
        ("RpcFrameworkError", FRAME),
        ("OccurrenceConstraintViolation", ("OccurenceConstraintViolation", "OccurrenceConstraintViolation")),
        ("OccurenceConstraintViolation", ("OccurenceConstraintViolation", "OccurrenceConstraintViolation")),
        ("MessageTypeNotSupported", ("GenericError", "MessageTypeNotSupported")),
        ('Made"Up', ("GenericError",) * 2),
    ],
)
async def test_a_handlers_code_is_sent_in_the_versions_own_spelling(v, code, codes):
    async with raising(v, CallError(code, "why", {"at": NOW})) as socket:
        assert await ask(socket, call("a", "Heartbeat")) == [4, "a", codes[v is not v16], "why", {"at": TIME}]


@pytest.mark.parametrize("details", [{"a": "x" * 5000}, {"a": object()}, {"a": float("nan")}])
async def test_what_we_send_is_bounded_and_valid(details):
    async with raising(v16, CallError("GenericError", "\ud800" + "é" * 999, details)) as socket:
        assert (await ask(socket, call("a", "Heartbeat")))[3:] == ["?" + "é" * 254, {}]


async def test_100000_faults_get_a_small_reply():
    async with raw(v16, handler(v16.MeterValuesHandler, print)) as socket:
        for payload in ({f"k{n}" * 3: n for n in range(100_000)}, {"connectorId": 1, "meterValue": [1] * 100_000}):
            await socket.send(call("a", "MeterValues", payload))
            reply = await socket.receive()
            assert (reply[:3], len(reply) < 1000) == ("[4,", True)


@pytest.mark.parametrize(("levels", "kind"), [(5, 3), (6, 4), (400, 4)])
async def test_nesting_is_limited(levels, kind):
    value = "[" * levels + "]" * levels
    async with raw(v201, limits=Limits(nesting=5)) as socket:
        assert (await ask(socket, f'[2,"a","DataTransfer",{{"vendorId":"v","data":{value}}}]'))[0] == kind
        assert (await ask(socket, f'[2,"a","Heartbeat",{{"customData":{{"vendorId":"v","x":{value}}}}}]'))[0] == kind


CODES_16 = {
    *("NotImplemented", "NotSupported", "InternalError", "ProtocolError", "SecurityError", "FormationViolation"),
    *("PropertyConstraintViolation", "OccurenceConstraintViolation", "TypeConstraintViolation", "GenericError"),
}
CODES_2X = CODES_16 - {"FormationViolation", "OccurenceConstraintViolation"} | {
    *("FormatViolation", "OccurrenceConstraintViolation", "RpcFrameworkError", "MessageTypeNotSupported")
}
ACTIONS = st.sampled_from(["Heartbeat", "DataTransfer", "DataTransfer-Signed", "NotifyPeriodicEventStream"])
PAYLOADS = st.dictionaries(st.sampled_from(["vendorId", "data", "customData", "payload", "VENDORID"]), JSON)
FRAMES = st.one_of(
    st.tuples(st.integers(1, 7), st.text(max_size=40) | JSON, ACTIONS, PAYLOADS | JSON), st.lists(JSON | ACTIONS)
).map(json.dumps)
DAMAGED = st.builds(
    lambda text, at, junk: text[:at] + junk + text[at + 1 :], FRAMES, st.integers(0, 60), st.text(max_size=2)
)
NOISE = st.one_of(FRAMES, DAMAGED, DAMAGED.map(str.encode), st.text(), st.binary())


@pytest.mark.slow
@settings(max_examples=400)
@given(st.sampled_from(VERSIONS), st.sampled_from([Tolerance.NONE, Tolerance.ALL]), st.lists(NOISE, max_size=10))
async def test_no_text_or_bytes_crash_a_session_or_make_it_send_an_invalid_frame(v, tolerance, messages):
    async with raw(v, tolerance=tolerance) as socket:
        for message in [*messages, call("the last probe", "Heartbeat")]:
            await socket.send(message)
        while (reply := await hear(socket))[1] != "the last probe":
            assert isinstance(reply[1], str if tolerance is Tolerance.NONE else str | int | float)
            if reply[0] == 3:
                _, _, payload = reply
                assert payload.keys() & {"currentTime", "status"}
            else:
                kind, _, code, description, details = reply
                assert kind == 4
                assert code in (CODES_16 if v is v16 else CODES_2X) - {"InternalError"}
                assert len(description) <= 255
                assert isinstance(details, dict)


@pytest.mark.parametrize("v", [v16, v201, v21])
async def test_a_data_transfer_with_no_handler_is_of_an_unknown_vendor_on_either_side(v):
    request = v.DataTransferRequest(vendor_id="acme", message_id="Hello")
    csms = open_csms(heartbeat(v))
    async with connect(csms, Station("ws://test", "CP1", versions=[v.VERSION])) as station:
        assert (await station.call(request)).status == (await csms.call("CP1", request)).status == "UnknownVendorId"


async def test_a_misspelt_error_code_is_logged_with_the_nearest(caplog):
    def refuse(*_):
        raise CallError("NotSuported")

    async with connect_raw(open_csms(handler(v16.HeartbeatHandler, refuse)), "CP1", v16.VERSION) as socket:
        assert (await ask(socket, call("a", "Heartbeat")))[2] == "GenericError"
    assert "no error code 'NotSuported', so GenericError is sent; did you mean NotSupported?" in caplog.text
