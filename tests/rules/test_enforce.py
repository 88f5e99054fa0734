"""The middleware, in each role."""

from itertools import count

import pytest

from ocppj import CallError, InvalidPayload, Station, rules, v16, v21
from ocppj.outbox import Outbox
from ocppj.testing import connect, sample
from tests.controller.ends import assert_next_is_a_marker, between_raw_ends
from tests.support.logs import warnings
from tests.support.network import charger, serving
from tests.support.parties import ask, boot_request, booting, call, handler, open_csms, until

ENFORCE = [rules.enforce]
UNLOCK_0 = v16.UnlockConnectorRequest(connector_id=0)
CHARGING_0 = {"connectorId": 0, "errorCode": "NoError", "status": "Charging"}
NUMBERS = count()


@pytest.fixture
def identity():
    """A new one for each test, since the allowance for log records outlives a `Csms`."""
    return f"RULED{next(NUMBERS)}"


def logged(caplog):
    return [record.getMessage() for record in warnings(caplog)]


def noting(protocol, response, seen):
    return handler(protocol, lambda request, _: seen.append(request) or response)


async def test_a_request_of_a_csms_that_breaks_a_rule_is_not_sent(identity):
    seen = []
    csms = open_csms(middleware=ENFORCE)
    unlocking = noting(v16.UnlockConnectorHandler, v16.UnlockConnectorResponse(status="Unlocked"), seen)
    async with connect(csms, Station("ws://csms", identity, unlocking)):
        await until(lambda: identity in csms.connections)
        with pytest.raises(InvalidPayload, match=r"^connectorId: only a connector .* \(section 6.53\)$") as refusal:
            await csms.call(identity, UNLOCK_0)
        assert (refusal.value.faults[0].path, refusal.value.tolerance) == ("connectorId", None)
        assert (await csms.call(identity, v16.UnlockConnectorRequest(connector_id=1))).status == "Unlocked"
    assert [request.connector_id for request in seen] == [1]


async def test_a_refusal_names_twenty_places_at_most(identity):
    csms = open_csms(middleware=ENFORCE)
    async with connect(csms, Station("ws://csms", identity, versions=[v16.VERSION])):
        await until(lambda: identity in csms.connections)
        with pytest.raises(InvalidPayload) as refusal:
            await csms.call(identity, v16.GetConfigurationRequest(key=["é"] * 50))
    assert len(refusal.value.faults) == 20


async def test_a_request_of_a_station_that_breaks_a_rule_is_not_sent(identity):
    seen = []
    csms = open_csms(noting(v16.StatusNotificationHandler, v16.StatusNotificationResponse(), seen))
    async with connect(csms, Station("ws://csms", identity, versions=[v16.VERSION], middleware=ENFORCE)) as station:
        with pytest.raises(InvalidPayload, match="status: connector 0 can only be"):
            await station.call(v16.StatusNotificationRequest.from_dict(CHARGING_0))
    assert seen == []


async def test_a_message_that_is_never_answered_passes_or_is_refused(identity):
    seen = []
    csms = open_csms(noting(v21.NotifyPeriodicEventStreamHandler, None, seen), middleware=ENFORCE)
    async with connect(csms, Station("ws://csms", identity, versions=[v21.VERSION], middleware=ENFORCE)) as station:
        with pytest.raises(InvalidPayload, match="32 bits"):
            await station.send(sample(v21.NotifyPeriodicEventStream, id=2**31, data=[{"t": 0}]))
        await station.send(sample(v21.NotifyPeriodicEventStream, id=1, data=[{"t": 0}]))
        await until(lambda: seen)
    assert [message.id for message in seen] == [1]


async def test_a_controller_refuses_its_own_request_and_relays_that_of_the_csms():
    async with between_raw_ends(middleware=ENFORCE) as (station, controller, csms):
        with pytest.raises(InvalidPayload):
            await controller.call("CP1", UNLOCK_0)
        await assert_next_is_a_marker(csms, station)
        await csms.send(frame := call("1", "UnlockConnector", UNLOCK_0.to_dict()))
        assert await station.recv() == frame


async def test_what_the_peer_asks_and_what_we_answer_is_logged_and_passes(identity, caplog):
    answer = v16.AuthorizeResponse(id_tag_info={"status": "Accepted", "parent_id_tag": "ü"})
    csms = open_csms(handler(v16.AuthorizeHandler, lambda *_: answer), middleware=ENFORCE)
    async with serving(csms) as url, charger(url, identity) as socket:
        assert await ask(socket, call("1", "Authorize", {"idTag": "\x1b[2J"})) == [3, "1", answer.to_dict()]
    rule = "a CiString can hold only printable ASCII (section 2.2)"
    assert logged(caplog) == [
        f"{identity}: its Authorize breaks a rule of the standard: idTag: {rule}",
        f"{identity}: our response to Authorize breaks a rule of the standard: idTagInfo.parentIdTag: {rule}",
    ]


async def test_what_the_peer_answers_is_logged_and_passes(identity, caplog):
    answer = v16.DataTransferResponse(status="UnknownVendorId", data="x")
    csms = open_csms(handler(v16.CsmsDataTransferHandler, lambda *_: answer))
    async with connect(csms, Station("ws://csms", identity, versions=[v16.VERSION], middleware=ENFORCE)) as station:
        assert await station.call(v16.DataTransferRequest(vendor_id="v")) == answer
    (text,) = logged(caplog)
    assert text.startswith(f"{identity}: its response to DataTransfer breaks a rule of the standard: data: ")


async def test_a_habitual_violation_neither_floods_the_log_nor_hides_another(identity, caplog):
    csms = open_csms(noting(v16.StatusNotificationHandler, v16.StatusNotificationResponse(), []), middleware=ENFORCE)
    async with connect(csms, Station("ws://csms", identity, versions=[v16.VERSION])) as station:
        for payload in [CHARGING_0] * 200 + [CHARGING_0 | {"connectorId": -1}]:
            await station.call(v16.StatusNotificationRequest.from_dict(payload))
    assert 20 < len(logged(caplog)) < 100
    assert "cannot be negative" in logged(caplog)[-1]


async def test_a_handler_that_returns_no_response_fails_as_it_does_without_the_rules(identity, caplog):
    csms = open_csms(handler(v16.HeartbeatHandler, lambda *_: {}), middleware=ENFORCE)
    async with connect(csms, Station("ws://csms", identity, versions=[v16.VERSION])) as station:
        with pytest.raises(CallError, match="InternalError"):
            await station.call(v16.HeartbeatRequest())
    assert "HeartbeatResponse" in caplog.text


async def test_an_outbox_keeps_the_message_that_is_refused(identity, tmp_path):
    outbox = Outbox(tmp_path / "outbox", attempts=1)
    station = Station("ws://csms", identity, versions=[v16.VERSION], middleware=ENFORCE, outbox=outbox)
    async with connect(open_csms(booting()), station):
        await station.call(boot_request())
        ticket = await station.enqueue(sample(v16.StartTransactionRequest, connector_id=0))
        with pytest.raises(InvalidPayload):
            await ticket.response(timeout=60)
        (kept,) = await outbox.set_aside()
    assert "section 6.45" in kept.reason
