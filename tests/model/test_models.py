"""Models as Python objects, and the wire's strictness where Pydantic by itself is lax."""

from datetime import datetime
from decimal import Decimal
from enum import StrEnum

import pytest
from pydantic import ValidationError, field_validator

from ocppj import InvalidPayload, Tolerance, v16, v21, v201
from tests.model.refusals import refusal
from tests.support.parties import NOW, TIME

START = {"connectorId": 1, "idTag": "A", "meterStart": 0, "timestamp": TIME}


class TestPydanticTraps:
    def test_a_python_name_is_refused_on_the_wire(self):
        payload = {key: value for key, value in START.items() if key != "meterStart"} | {"meter_start": 0}
        assert str(refusal(v16.StartTransactionRequest, payload)) == (
            "meter_start: unknown property; meterStart: required property is missing"
        )
        assert refusal(v16.StartTransactionRequest, START | {"reservation_id": 1}).faults[0].path == "reservation_id"

    def test_null_is_refused_on_the_wire_and_none_is_absent_in_python(self):
        assert refusal(v16.StartTransactionRequest, START | {"reservationId": None}).faults[0].path == "reservationId"
        assert v16.GetDiagnosticsResponse(file_name=None).to_json() == "{}"

    @pytest.mark.parametrize("value", ["1700000000", 1700000000])
    def test_unix_time_is_refused(self, value):
        assert refusal(v16.HeartbeatResponse, {"currentTime": value}).tolerance is None
        with pytest.raises(ValidationError):
            v16.HeartbeatResponse(current_time=value)

    @pytest.mark.parametrize("number", ["NaN", "Infinity", "-Infinity", "1e999"])
    @pytest.mark.parametrize(
        ("model", "template"),
        [
            (v201.SampledValue, '{"value":%s}'),
            (v201.EVSE, '{"id":%s}'),
            (v201.DataTransferRequest, '{"vendorId":"v","data":[%s]}'),
            (v201.HeartbeatRequest, '{"customData":{"vendorId":"v","x":{"y":%s}}}'),
        ],
    )
    def test_what_is_not_finite_is_refused(self, model, template, number):
        assert refusal(model, template % number).tolerance is None

    def test_what_is_not_finite_is_refused_in_python(self):
        for build in (
            lambda: v201.SampledValue(value=float("nan")),
            lambda: v201.DataTransferRequest(vendor_id="v", data=[float("inf")]),
            lambda: v201.CustomData(vendor_id="v", x=Decimal("NaN")),
        ):
            with pytest.raises(ValidationError, match="finite"):
                build()

    def test_a_step_is_meant_in_decimal(self):
        assert v16.ChargingSchedulePeriod.from_json('{"startPeriod":0,"limit":22000000.7}').limit == 22000000.7
        assert v16.ChargingSchedulePeriod(start_period=0, limit=22000000.7).limit == 22000000.7
        with pytest.raises(ValidationError, match=r"multiple of 0\.1"):
            v16.ChargingSchedulePeriod(start_period=0, limit=0.15)

    def test_a_whole_float_is_an_integer_in_2x_only(self):
        assert v201.EVSE.from_json('{"id":1.0}').to_json() == '{"id":1}'
        assert v21.EVSE.from_json('{"id":1e2}').id == 100
        assert refusal(v16.UnlockConnectorRequest, '{"connectorId":1.0}').tolerance is Tolerance.SCALAR_TYPES

    def test_a_decimal_is_written_as_a_number(self):
        assert v201.SampledValue(value=Decimal("12.5")).to_json() == '{"value":12.5}'
        assert (
            v201.CustomData(vendor_id="v", x=Decimal("0.1"), y=Decimal(3)).to_json() == '{"vendorId":"v","x":0.1,"y":3}'
        )


class TestPython:
    def test_frozen_and_lists_become_tuples(self):
        keys = ["a"]
        request = v16.GetConfigurationRequest(key=keys)
        keys.append("b")
        assert request.key == ("a",)
        assert hash(request) == hash(v16.GetConfigurationRequest(key=("a",)))
        with pytest.raises(ValidationError, match="frozen"):
            request.key = ()

    @pytest.mark.parametrize(
        "build",
        [
            lambda: v16.AuthorizeRequest(id_tag=1),
            lambda: v16.AuthorizeRequest(id_tag="A", tag="B"),
            lambda: v16.AuthorizeRequest(id_tag="x" * 21),
            lambda: v16.UnlockConnectorRequest(connector_id="1"),
            lambda: v16.UnlockConnectorRequest(connector_id=True),
            lambda: v16.GetConfigurationRequest(key="abc"),
            lambda: v16.HeartbeatResponse(current_time=datetime(2025, 1, 1)),
            lambda: v16.ResetResponse(status=v16.RegistrationStatus.ACCEPTED),
            lambda: v201.HeartbeatRequest(custom_data=v21.CustomData(vendor_id="v")),
            lambda: v201.MeterValuesRequest(evse_id=1, meter_value=[]),
            lambda: v201.DataTransferRequest(vendor_id="v", data={1: 2}),
            lambda: v201.DataTransferRequest(vendor_id="v", data=object()),
        ],
    )
    def test_mistakes_raise_at_construction(self, build):
        with pytest.raises(ValidationError):
            build()

    def test_a_parsed_json_body_validates_as_web_frameworks_expect(self):
        assert v16.StartTransactionRequest.model_validate(START).timestamp == NOW
        response = v16.AuthorizeResponse.model_validate({"idTagInfo": {"status": "Accepted"}})
        assert response.id_tag_info.status is v16.AuthorizationStatus.ACCEPTED
        assert response.model_dump(mode="json")["id_tag_info"]["expiry_date"] is None
        assert "meterValue" in v201.TransactionEventRequest.model_json_schema()["properties"]

    def test_an_empty_optional_list_is_left_out_only_where_it_is_forbidden(self):
        assert v201.GetReportRequest(request_id=1, component_criteria=[]).to_json() == '{"requestId":1}'
        assert v16.GetConfigurationRequest(key=[]).to_json() == '{"key":[]}'

    def test_a_default_is_not_filled_in(self):
        assert v201.UnitOfMeasure.from_json("{}").unit is None

    def test_names(self):
        assert {"responder_url"} < set(v201.OCSPRequestData.model_fields)
        assert {"limit_l2", "v2x_baseline"} < set(v21.ChargingSchedulePeriod.model_fields)
        assert v21.BatteryData.model_fields["soc"].alias == "soC"
        members = (v16.UnitOfMeasure.KWH, v16.Measurand.SOC, v16.ChargePointStatus.SUSPENDED_EVSE)
        assert members == ("kWh", "SoC", "SuspendedEVSE")
        assert issubclass(v201.IdTokenEnum, StrEnum)
        assert (v16.VERSION.subprotocol, v16.VERSION.actions["Authorize"].request) == ("ocpp1.6", v16.AuthorizeRequest)

    def test_a_subclass_keeps_its_validators(self):
        class Upper(v16.AuthorizeRequest, frozen=True):
            @field_validator("id_tag")
            @classmethod
            def check(cls, value):
                assert value.isupper(), "must be upper case"
                return value

        assert "must be upper case" in str(refusal(Upper, {"idTag": "a"}))

    def test_a_field_that_no_schema_could_have_is_an_error(self):
        class Odd(v16.HeartbeatRequest, frozen=True):
            tags: set[str]

        with pytest.raises(TypeError, match="not a type that an OCPP schema can declare"):
            Odd(tags=set())

    def test_text_that_utf8_cannot_carry(self):
        assert "surrogate" in str(refusal(v16.AuthorizeRequest, '{"idTag":"\\ud800"}'))
        assert "surrogate" in str(refusal(v201.CustomData, '{"vendorId":"v","\\ud800":1}'))
        assert "surrogate" in str(refusal(v201.CustomData, '{"vendorId":"v","a":["\\ud800"]}'))
        with pytest.raises(InvalidPayload, match="cannot carry"):
            v16.DataTransferRequest(vendor_id="v", data="\ud800").to_json()
