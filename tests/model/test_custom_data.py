"""Vendors' data: customData, its subclasses, and the data of a DataTransfer."""

import json
from datetime import datetime
from decimal import Decimal
from typing import Annotated, Any, Literal
from uuid import UUID

import pytest
from pydantic import BaseModel, Field

from ocppj import InvalidPayload, Tolerance, v16, v21, v201
from tests.model.refusals import refusal
from tests.support.parties import NOW


class Phase(BaseModel):
    volts: Decimal


class Meter(v201.CustomData, frozen=True):
    vendor_id: Annotated[Literal["com.example.meter"], Field(alias="vendorId")] = "com.example.meter"
    main_meter_value: Annotated[int, Field(alias="mainMeterValue")]
    note: str | None = None


class Rich(v201.CustomData, frozen=True):
    vendor_id: Annotated[str, Field(alias="vendorId")] = "rich"
    at: datetime
    phases: list[Phase]
    serial: UUID
    known: Any


ODD = {"vendorId": "v", "vendor_id": None, "a b": [None, {"snake_case": None}], "to_json": 10**30, "": 1.5}


@pytest.mark.parametrize("extra", [{}, {"unknown": 1}], ids=["fast path", "slow path"])
def test_nulls_and_odd_keys_survive(extra):
    text = json.dumps({"customData": ODD} | extra)
    request = v201.HeartbeatRequest.from_json(text, tolerance=Tolerance.ALL)
    assert request.custom_data.vendor_id == "v"
    assert json.loads(request.to_json()) == {"customData": ODD}


@pytest.mark.parametrize("data", [None, ODD, [None], 0, "", False])
@pytest.mark.parametrize("v", [v201, v21])
def test_data_survives(v, data):
    payload = {"vendorId": "v", "data": data}
    assert json.loads(v.DataTransferRequest.from_json(json.dumps(payload)).to_json()) == payload


def test_none_for_data_means_absent_in_python():
    assert v201.DataTransferResponse(status="Accepted", data=None).to_json() == '{"status":"Accepted"}'


def test_a_subclass_keeps_its_fields_and_parses_back():
    text = v201.HeartbeatRequest(custom_data=Meter(main_meter_value=1)).to_json()
    assert text == '{"customData":{"vendorId":"com.example.meter","mainMeterValue":1}}'
    assert v201.HeartbeatRequest.from_json(text).custom_data.parse(Meter) == Meter(main_meter_value=1)


def test_a_vendors_own_types_are_written_as_ocpp_writes_them():
    rich = Rich(at=NOW.replace(microsecond=123456), phases=[Phase(volts="230.5")], serial=UUID(int=1), known=None)
    assert json.loads(v201.HeartbeatRequest(custom_data=rich).to_json())["customData"] == {
        "vendorId": "rich",
        "at": "2025-03-04T05:06:07.123Z",
        "phases": [{"volts": 230.5}],
        "serial": str(UUID(int=1)),
        "known": None,
    }
    with pytest.raises(InvalidPayload, match="time zone"):
        rich.model_copy(update={"at": datetime(2025, 1, 1)}).to_json()


def test_another_vendors_data_parses_to_none():
    other = v201.CustomData(vendor_id="other")
    assert (other.parse(Meter), other.parse(Rich), other.parse(v201.CustomData)) == (None, None, other)


@pytest.mark.parametrize("fields", [{}, {"mainMeterValue": "1"}, {"main_meter_value": 1}])
def test_the_right_vendors_bad_data_is_an_error(fields):
    with pytest.raises(InvalidPayload, match="mainMeterValue"):
        v201.CustomData(vendor_id="com.example.meter", **fields).parse(Meter)


def test_it_needs_a_vendor_and_16_has_none():
    assert refusal(v201.HeartbeatRequest, {"customData": {"vendor_id": "v"}}).faults[0].path == "customData.vendorId"
    assert refusal(v16.HeartbeatRequest, {"customData": {"vendorId": "v"}}).faults[0].path == "customData"
