"""Messages as dicts, and commands by name."""

import json
from datetime import UTC, datetime
from decimal import Decimal
from types import MappingProxyType

import pytest

from ocppj import InvalidCommand, InvalidPayload, Tolerance, v16, v21, v201

STATUS = {"connectorId": 1, "errorCode": "NoError", "status": "Available", "timestamp": "2026-01-02T03:04:05Z"}
LOOP = {}
LOOP["again"] = LOOP


def test_a_dict_is_the_wire_form_in_plain_types():
    data = v16.StatusNotificationRequest.from_dict(MappingProxyType(STATUS)).to_dict()
    assert data == STATUS
    assert {type(value) for value in data.values()} == {int, str}


@pytest.mark.parametrize(
    "change", [{"info": None}, {"connector_id": 1}, {"connectorId": "1"}, {"connectorId": 1.0}, {"info": "\ud800"}]
)
def test_from_dict_refuses_what_from_json_does_in_the_same_words(change):
    with pytest.raises(InvalidPayload) as as_text:
        v16.StatusNotificationRequest.from_json(json.dumps(STATUS | change))
    with pytest.raises(InvalidPayload) as as_dict:
        v16.StatusNotificationRequest.from_dict(STATUS | change)
    assert as_dict.value.faults == as_text.value.faults


def test_from_dict_takes_a_tolerance():
    request = v16.StatusNotificationRequest.from_dict(STATUS | {"connectorId": "1"}, tolerance=Tolerance.SCALAR_TYPES)
    assert (request.connector_id, request.deviations[0].path) == (1, "connectorId")


@pytest.mark.parametrize(
    ("data", "text"),
    [
        ({"a": [datetime.now(UTC)]}, "data.a[0]: a datetime is not a JSON value"),
        (Decimal(1), "data: a Decimal is not a JSON value"),
        ({1: 2}, "data: the keys of a JSON object are strings"),
        (float("nan"), "data: not a finite number"),
        (LOOP, "nested too deeply"),
        (10**5000, "not JSON: a number or byte is unreadable"),
    ],
    ids=range(6),
)
def test_what_json_cannot_hold_is_refused_with_its_path(data, text):
    with pytest.raises(InvalidPayload) as refused:
        v201.DataTransferRequest.from_dict({"vendorId": "v", "data": data})
    assert str(refused.value) == text


def test_a_command_is_the_versions_own_request():
    assert v16.VERSION.command("Reset", {"type": "Soft"}) == v16.ResetRequest(type=v16.ResetType.SOFT)
    assert type(v21.VERSION.command("DataTransfer", {"vendorId": "v"})) is v21.DataTransferRequest


@pytest.mark.parametrize(
    ("action", "payload", "kind", "text"),
    [
        ("resett", {}, InvalidCommand, "OCPP 1.6 has no action 'resett'; did you mean Reset?"),
        ("ResetRequest", {}, InvalidCommand, "OCPP 1.6 has no action 'ResetRequest'; did you mean Reset?"),
        (None, {}, InvalidCommand, "an action's name is a string, not a NoneType"),
        ("\n", {}, InvalidCommand, "OCPP 1.6 has no action '\\n'"),
        ("Heartbeat", {}, InvalidCommand, "Heartbeat is sent by the station, not by the CSMS"),
        ("Reset", {}, InvalidPayload, "type: required property is missing"),
        ("Reset", [], InvalidPayload, "expected an object, got a list"),
    ],
)
def test_a_bad_command_has_a_text_for_the_operator(action, payload, kind, text):
    with pytest.raises(kind) as refused:
        v16.VERSION.command(action, payload)
    assert str(refused.value) == text
