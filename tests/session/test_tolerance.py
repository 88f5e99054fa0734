"""Tolerances and repair on a connection."""

import json
import threading
from zoneinfo import ZoneInfo

import pytest

from ocppj import Admission, CallError, Deviation, InvalidPayload, Station, Tolerance, v16, v201
from ocppj.model.reader import read
from ocppj.testing import connect, connect_raw
from ocppj.wire.dialects import DIALECTS
from tests.session.peers import answered_with, every_version
from tests.support.parties import (
    admitting,
    ask,
    assert_unanswered,
    call,
    echo,
    handler,
    hear,
    heartbeat,
    open_csms,
    until,
)
from tests.support.places import SHARED, needs_shared
from tests.support.samples import model_of

FIELD_FILE = SHARED / "data" / "field-payloads.json"
FIELD_CASES = json.loads(FIELD_FILE.read_text()) if FIELD_FILE.exists() else []


@needs_shared
@pytest.mark.parametrize("case", FIELD_CASES, ids=lambda case: case["id"])
def test_payloads_from_the_field(case):
    model, text = model_of(case["version"], case["message"]), json.dumps(case["payload"])
    needed = Tolerance[case["tolerance"]] if case["tolerance"] else None
    if case["strict"] != "valid":
        with pytest.raises(InvalidPayload) as caught:
            model.from_json(text, tolerance=~(needed or Tolerance.NONE))
        assert (DIALECTS[case["version"]].codes[caught.value.rule], caught.value.tolerance) == (case["strict"], needed)
    if case["read_as"] is not None:
        assert json.loads(model.from_json(text, tolerance=needed or Tolerance.NONE).to_json()) == case["read_as"]


def recording(v, seen, **options):
    async def note(request, context):
        seen.append(context)

    return open_csms(heartbeat(v), echo(v, before=note), **options)


async def test_a_tolerance_is_for_one_station_and_each_use_is_seen(caplog):
    async def authenticate(handshake):
        return Admission(tolerance=Tolerance.NONE if handshake.identity == "strict" else None)

    caplog.set_level("INFO")
    seen, text = [], call("a", "DataTransfer", {"vendorId": "v", "slot": [1]})
    csms = recording(v16, seen, authenticate=authenticate, tolerance=Tolerance.EXTRA_FIELDS)
    async with connect_raw(csms, "odd", v16.VERSION) as odd, connect_raw(csms, "strict", v16.VERSION) as strict:
        assert (await ask(odd, text))[0] == 3
        assert "Tolerance.EXTRA_FIELDS would accept" in (await ask(strict, text))[3]
    assert [context.deviations for context in seen] == [(Deviation("slot", Tolerance.EXTRA_FIELDS, [1]),)]
    assert "odd: tolerated EXTRA_FIELDS in DataTransferRequest" in caplog.text


BODY = '"DataTransfer",{"vendorId":"v"}]'


@every_version
@pytest.mark.parametrize(
    ("text", "echoed"),
    [
        (f"[2,17,{BODY}", "17"),
        (f"[2,1.50,{BODY}", "1.50"),
        (f'[2,"{"i" * 80}",{BODY}', f'"{"i" * 80}"'),
        (f'[2,"a",{BODY}'.encode(), '"a"'),
        (f'\ufeff[2,"a",{BODY}', '"a"'),
        ('[2,"a","DataTransfer",{"vendorId":"v\n\x01"}]', '"a"'),
        (f'[2,"a\tb",{BODY}', '"a\\tb"'),
    ],
)
async def test_framing(v, text, echoed):
    seen = []
    async with connect_raw(recording(v, seen, tolerance=~Tolerance.FRAMING), "CP1", v.VERSION) as socket:
        assert (await ask(socket, text))[4]["tolerance"] == "FRAMING"
    async with connect_raw(recording(v, seen, tolerance=Tolerance.FRAMING), "CP1", v.VERSION) as socket:
        await socket.send(text)
        assert await socket.receive() == f'[3,{echoed},{{"status":"Accepted"}}]'
    assert [deviation.kind for context in seen for deviation in context.deviations] == [Tolerance.FRAMING]


async def test_framing_ignores_chatter():
    async with connect_raw(recording(v201, [], tolerance=Tolerance.FRAMING), "CP1", v201.VERSION) as socket:
        for text in ("", "ping", "PONG\n"):
            await assert_unanswered(socket, text)


async def test_the_hint_covers_frame_and_payload_together():
    async with connect_raw(open_csms(), "CP1", v16.VERSION) as socket:
        assert (await ask(socket, b'[2,"a","Heartbeat",{"x":1}]'))[4]["tolerance"] == "EXTRA_FIELDS|FRAMING"
        assert "tolerance" not in (await ask(socket, b'[2,"a","DataTransfer",{}]'))[4]


@every_version
async def test_a_reply_shows_its_deviations(v):
    response, _ = await answered_with(v, '[3,7,{"status":"accepted"}]', tolerance=Tolerance.ALL)
    assert response.status == "Accepted"
    assert response.deviations == (
        Deviation("", Tolerance.FRAMING, 7),
        Deviation("status", Tolerance.LETTER_CASE, "accepted"),
    )


@pytest.mark.parametrize("tolerance", [Tolerance.NONE, Tolerance.LONG_STRINGS])
async def test_a_longer_field_can_be_sent_and_a_station_can_tolerate_it(tolerance):
    text = json.dumps({"status": "Accepted", "exiResponse": "x" * 9000})
    long = v201.Get15118EVCertificateResponse.from_json(text, tolerance=Tolerance.LONG_STRINGS)
    odd = v201.DataTransferRequest.from_json(json.dumps({"vendorId": "v" * 300}), tolerance=Tolerance.LONG_STRINGS)
    request = v201.Get15118EVCertificateRequest(iso15118_schema_version="2", action="Install", exi_request="x")
    csms = open_csms(handler(v201.Get15118EVCertificateHandler, lambda *_: long))
    async with connect(csms, Station("ws://test", "CP1", echo(v201, "Station"), tolerance=tolerance)) as station:
        if tolerance:
            assert await station.call(request) == long
            assert (await csms.call("CP1", odd)).status == "Accepted"
        else:
            with pytest.raises(InvalidPayload, match="LONG_STRINGS"):
                await station.call(request)
            with pytest.raises(CallError, match="LONG_STRINGS"):
                await csms.call("CP1", odd)


async def test_no_zone_means_the_stations_zone():
    times = []

    def stop(request, context):
        times.append(request.timestamp.isoformat())
        return v16.StopTransactionResponse()

    terms = admitting(tolerance=Tolerance.TIMESTAMPS, time_zone=ZoneInfo("Asia/Tokyo"))
    async with connect_raw(
        open_csms(handler(v16.StopTransactionHandler, stop), authenticate=terms), "CP1", v16.VERSION
    ) as socket:
        await ask(
            socket,
            call("a", "StopTransaction", {"transactionId": 1, "meterStop": 1, "timestamp": "2025-03-04T05:06:07"}),
        )
    assert times == ["2025-03-04T05:06:07+09:00"]


@pytest.mark.parametrize(
    "text", ['[2,"a","DataTransfer",{"vendorId":null}]', "[2,'a','DataTransfer',{}]", '[2,"a","Transfer",{}]']
)
async def test_repair_gets_what_would_be_refused_and_nothing_else(text):
    seen, offered = [], []

    def repair(text):
        offered.append(text)
        return f'[2,"a",{BODY}'

    async with connect_raw(recording(v16, seen, authenticate=admitting(repair=repair)), "CP1", v16.VERSION) as socket:
        assert (await ask(socket, call("valid", "Heartbeat")))[0] == 3
        assert (await ask(socket, text))[:2] == [3, "a"]
    assert offered == [text]
    assert seen[0].deviations == (Deviation("", Tolerance.NONE, text),)


@pytest.mark.parametrize("repair", [lambda text: 1 / 0, lambda text: None, str, lambda text: call("b", "Heartbeat")])
async def test_a_repair_that_fails_or_changes_the_call_leaves_the_refusal(repair):
    async with connect_raw(open_csms(authenticate=admitting(repair=repair)), "CP1", v16.VERSION) as socket:
        assert (await ask(socket, call("a", "DataTransfer")))[:3] == [4, "a", "ProtocolError"]


async def test_a_reply_can_be_repaired():
    terms = admitting(repair=lambda text: text.replace(",}", "}"))
    response, _ = await answered_with(v16, '[3,"7",{"status":"Accepted",}]', authenticate=terms)
    assert response.status == "Accepted"


async def test_a_station_that_deviates_and_then_does_not_is_judged_message_by_message():
    seen = []
    async with connect_raw(recording(v16, seen, tolerance=Tolerance.EXTRA_FIELDS), "CP1", v16.VERSION) as socket:
        changes = [{"x": 1}, {"x": 1}, {"data": 1}, {}, {}, {"x": 1}, {}]
        replies = [await ask(socket, call("a", "DataTransfer", {"vendorId": "v"} | each)) for each in changes]
    assert [reply[0] for reply in replies] == [3, 3, 4, 3, 3, 3, 3]
    assert [len(context.deviations) for context in seen] == [1, 1, 0, 0, 1, 0]


async def test_others_are_served_while_a_large_message_is_mended(monkeypatch):
    mending, served = threading.Event(), threading.Event()

    def slowly(*arguments):
        mending.set()
        assert served.wait(20)
        return read(*arguments)

    monkeypatch.setattr("ocppj.model.base.read", slowly)
    csms = open_csms(tolerance=Tolerance.ALL)
    async with connect_raw(csms, "big", v16.VERSION) as big, connect_raw(csms, "other", v16.VERSION) as other:
        await big.send(call("a", "DataTransfer", {"vendorId": "v", "x": "x" * 2**16}))
        await until(mending.is_set)
        assert (await ask(other, call("b", "Heartbeat")))[0] == 3
        served.set()
        assert (await hear(big))[0] == 3


async def test_a_large_message_is_repaired_on_the_event_loops_thread():
    threads = []

    def repair(text):
        threads.append(threading.current_thread())
        return text.replace("vendor", "vendorId")

    async with connect_raw(open_csms(authenticate=admitting(repair=repair)), "CP1", v16.VERSION) as socket:
        assert (await ask(socket, call("a", "DataTransfer", {"vendor": "v", "data": "x" * 2**16})))[0] == 3
        assert (await ask(socket, call("b", "DataTransfer", {"data": "x" * 2**16})))[0] == 4
    assert threads == [threading.current_thread()] * 2
