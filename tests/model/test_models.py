import copy
import json
import pickle
from datetime import UTC, datetime, timedelta, timezone
from decimal import Decimal
from enum import StrEnum
from typing import Annotated, Any, Literal
from uuid import UUID

import pytest
from pydantic import BaseModel, Field, ValidationError, field_validator

from ocppj import InvalidPayload, Tolerance, v16, v21, v201
from tests.support.parties import NOW, TIME

START = {"connectorId": 1, "idTag": "A", "meterStart": 0, "timestamp": TIME}


def refusal(model, payload):
    with pytest.raises(InvalidPayload) as caught:
        model.from_json(payload if isinstance(payload, str | bytes) else json.dumps(payload))
    return caught.value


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


class TestDateTimes:
    @pytest.mark.parametrize(
        ("read", "written"),
        [
            ("2025-03-04t05:06:07z", TIME),
            ("2025-03-04T05:06:07+00:00", TIME),
            ("2025-03-04T05:06:07.0004Z", TIME),
            ("2025-03-04T05:06:07.1Z", "2025-03-04T05:06:07.100Z"),
            ("2025-03-04T05:06:07.999999999999-01:30", "2025-03-04T05:06:07.999-01:30"),
            ("2016-12-31T23:59:60Z", "2016-12-31T23:59:59.999Z"),
        ],
    )
    def test_read_and_written(self, read, written):
        assert (
            v16.HeartbeatResponse.from_json(f'{{"currentTime":"{read}"}}').to_json() == f'{{"currentTime":"{written}"}}'
        )

    @pytest.mark.parametrize(
        "text", ["2025-03-04", "2025-03-04T24:00:01Z", "2025-03-04T05:06:61Z", TIME + "\n", "2025-03-04T05:06:07+01:60"]
    )
    def test_refused_under_any_tolerance(self, text):
        assert refusal(v16.HeartbeatResponse, {"currentTime": text}).tolerance is None

    def test_an_offset_with_seconds_is_written_in_utc(self):
        moment = NOW.astimezone(timezone(timedelta(minutes=19, seconds=32)))
        assert TIME in v16.HeartbeatResponse(current_time=moment).to_json()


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


class TestCustomData:
    ODD = {"vendorId": "v", "vendor_id": None, "a b": [None, {"snake_case": None}], "to_json": 10**30, "": 1.5}

    @pytest.mark.parametrize("extra", [{}, {"unknown": 1}], ids=["fast path", "slow path"])
    def test_nulls_and_odd_keys_survive(self, extra):
        text = json.dumps({"customData": self.ODD} | extra)
        request = v201.HeartbeatRequest.from_json(text, tolerance=Tolerance.ALL)
        assert request.custom_data.vendor_id == "v"
        assert json.loads(request.to_json()) == {"customData": self.ODD}

    @pytest.mark.parametrize("data", [None, ODD, [None], 0, "", False])
    @pytest.mark.parametrize("v", [v201, v21])
    def test_data_survives(self, v, data):
        payload = {"vendorId": "v", "data": data}
        assert json.loads(v.DataTransferRequest.from_json(json.dumps(payload)).to_json()) == payload

    def test_none_for_data_means_absent_in_python(self):
        assert v201.DataTransferResponse(status="Accepted", data=None).to_json() == '{"status":"Accepted"}'

    def test_a_subclass_keeps_its_fields_and_parses_back(self):
        text = v201.HeartbeatRequest(custom_data=Meter(main_meter_value=1)).to_json()
        assert text == '{"customData":{"vendorId":"com.example.meter","mainMeterValue":1}}'
        assert v201.HeartbeatRequest.from_json(text).custom_data.parse(Meter) == Meter(main_meter_value=1)

    def test_a_vendors_own_types_are_written_as_ocpp_writes_them(self):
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

    def test_another_vendors_data_parses_to_none(self):
        other = v201.CustomData(vendor_id="other")
        assert (other.parse(Meter), other.parse(Rich), other.parse(v201.CustomData)) == (None, None, other)

    @pytest.mark.parametrize("fields", [{}, {"mainMeterValue": "1"}, {"main_meter_value": 1}])
    def test_the_right_vendors_bad_data_is_an_error(self, fields):
        with pytest.raises(InvalidPayload, match="mainMeterValue"):
            v201.CustomData(vendor_id="com.example.meter", **fields).parse(Meter)

    def test_it_needs_a_vendor_and_16_has_none(self):
        assert (
            refusal(v201.HeartbeatRequest, {"customData": {"vendor_id": "v"}}).faults[0].path == "customData.vendorId"
        )
        assert refusal(v16.HeartbeatRequest, {"customData": {"vendorId": "v"}}).faults[0].path == "customData"


class TestErrors:
    def test_each_path_and_cause_is_named(self):
        values = [{"timestamp": TIME, "sampledValue": [{"value": "1"}, {"unit": "Hz\x1b", "a\nb": 1}]}]
        assert [
            str(fault) for fault in refusal(v16.MeterValuesRequest, {"connectorId": "1", "meterValue": values}).faults
        ] == [
            "connectorId: expected an integer, got a string",
            "meterValue[0].sampledValue[1].unit: 'Hz\\x1b' is not a UnitOfMeasure",
            "meterValue[0].sampledValue[1]['a\\nb']: unknown property",
            "meterValue[0].sampledValue[1].value: required property is missing",
        ]

    @pytest.mark.parametrize(
        ("text", "cause"),
        [
            ('{"idTag":', "not JSON at character 10"),
            ("[]", "expected an object, got a list"),
            (b"\xff", "unreadable"),
            ("[" * 100_000, "nested too deeply"),
            ('{"idTag":' + "9" * 5000 + "}", "unreadable"),
        ],
        ids=range(5),
    )
    def test_what_is_not_a_json_object(self, text, cause):
        assert cause in str(refusal(v16.AuthorizeRequest, text))

    def test_an_error_and_a_tolerated_model_can_cross_processes(self):
        error = refusal(v16.ResetRequest, {"type": "Warm"})
        assert str(pickle.loads(pickle.dumps(error))) == str(error)
        request = v16.ResetRequest.from_json('{"type":"Warm"}', tolerance=Tolerance.ALL)
        assert pickle.loads(pickle.dumps(request)) == copy.deepcopy(request) == request


SECRETS = [
    v16.ChangeConfigurationRequest(key="AuthorizationKey", value="s3cret"),
    v16.GetConfigurationResponse(
        configuration_key=[v16.KeyValue(key="authorizationkey", readonly=False, value="s3cret")]
    ),
    v16.UpdateFirmwareRequest(location="ftp://user:s3cret@example.com/f", retrieve_date=datetime.now(UTC)),
    v201.SetVariableData(attribute_value="s3cret", component={"name": "C"}, variable={"name": "BasicAuthPassword"}),
    v201.ReportData(
        component={"name": "C"}, variable={"name": "BasicAuthPassword"}, variable_attribute=[{"value": "s3cret"}]
    ),
    v201.VPN(server="s", user="u", password="s3cret", key="s3cret", type="IKEv2"),
    v201.APN(apn="a", apn_authentication="PAP", apn_password="s3cret"),
    v21.PublishFirmwareStatusNotificationRequest(status="Published", location=["ftp://user:s3cret@example.com/f"]),
    v201.CustomData(vendor_id="v", wifi={"password": "s3cret"}),
]


@pytest.mark.parametrize("message", SECRETS, ids=lambda message: type(message).__name__)
def test_secrets_are_on_the_wire_and_in_no_repr(message):
    assert "s3cret" in message.to_json()
    assert "s3cret" not in f"{message} {message!r}"


def test_secrets_are_in_no_error_and_the_rest_of_a_repr_is_shown():
    with pytest.raises(ValidationError) as caught:
        v16.ChangeConfigurationRequest(key="AuthorizationKey", value="s3cret" * 100)
    assert "s3cret" not in str(caught.value)
    assert repr(v16.ChangeConfigurationRequest(key="K", value="1")) == "ChangeConfigurationRequest(key='K', value='1')"
