"""What people do with any Pydantic model works with ours."""

import copy
import json
import pickle
from datetime import UTC, datetime
from typing import Literal

import jsonschema
import pytest
from fastapi import FastAPI
from httpx import ASGITransport, AsyncClient
from pydantic import BaseModel, Field, TypeAdapter, ValidationError, create_model, field_validator

from ocppj import InvalidPayload, Model, Tolerance, v16, v201
from tests.support.samples import MESSAGES, model_of, sample, schema_of

KEYWORDS = ("type", "format", "maxLength", "minimum", "maximum", "multipleOf", "minItems", "maxItems")


def messages(version, name):
    payloads = [sample(schema_of(version, name), full=full) for full in (False, True)]
    return [(model_of(version, name).from_dict(payload), payload) for payload in payloads]


@pytest.mark.slow
@pytest.mark.parametrize(("version", "name"), MESSAGES)
def test_pydantic_reads_what_it_writes_and_by_alias_that_is_the_wire_form(version, name):
    row_type = create_model("Row", message=(model_of(version, name), ...))
    for message, payload in messages(version, name):
        row = row_type(message=message)
        for by_alias in (False, True):
            assert row_type.model_validate_json(row.model_dump_json(by_alias=by_alias)) == row
            for mode in ("python", "json"):
                assert row_type.model_validate(row.model_dump(mode=mode, by_alias=by_alias)) == row
        assert json.loads(row.model_dump_json(by_alias=True)) == {"message": payload}
        assert message.model_dump(mode="json", by_alias=True) == message.to_dict() == payload


@pytest.mark.slow
@pytest.mark.parametrize(("version", "name"), MESSAGES)
def test_the_json_schema_says_what_the_published_one_does(version, name):
    model = model_of(version, name)
    ours = model.model_json_schema()
    assert ours == model.model_json_schema(mode="serialization")

    def compare(node, published):
        node = ours["$defs"][node["$ref"].rpartition("/")[2]] if "$ref" in node else node
        assert [node.get(key) for key in KEYWORDS] == [published.get(key) for key in KEYWORDS]
        assert "default" not in node
        for key in ("enum", "required", "properties"):
            assert set(node.get(key, ())) == set(published.get(key, ()))
        for key, inner in published.get("properties", {}).items():
            compare(node["properties"][key], inner)
        if "items" in published:
            compare(node["items"], published["items"])

    compare(ours, schema_of(version, name))
    for message, _ in messages(version, name):
        jsonschema.validate(message.to_dict(), ours, format_checker=jsonschema.FormatChecker(["date-time", "uri"]))


def test_output_by_python_name_has_every_field_and_a_schema_that_says_so():
    request = v16.StartTransactionRequest(connector_id=1, id_tag="A", meter_start=0, timestamp=datetime.now(UTC))
    written = json.loads(request.model_dump_json())
    assert written.keys() == request.model_dump().keys() == type(request).model_fields.keys()
    jsonschema.validate(written, type(request).model_json_schema(by_alias=False))


@pytest.mark.slow
@pytest.mark.parametrize(("version", "name"), [each for each in MESSAGES if each[1].startswith("Authorize")])
def test_the_schema_by_python_name_fits_custom_data_too(version, name):
    schema = model_of(version, name).model_json_schema(by_alias=False)
    for message, _ in messages(version, name):
        jsonschema.validate(message.model_dump(mode="json"), schema)


def test_the_schema_of_custom_data_by_python_name_needs_its_vendor_under_one_name():
    judge = jsonschema.Draft202012Validator(v201.CustomData.model_json_schema(by_alias=False))
    assert judge.is_valid(v201.CustomData(vendor_id="v").model_dump(mode="json"))
    assert [judge.is_valid(data) for data in ({"vendorId": "v"}, {"vendorId": 1}, {})] == [True, False, False]


def test_the_wire_still_refuses_a_null_that_pydantic_reads():
    text = '{"idTagInfo": {"status": "Accepted", "parentIdTag": null}}'
    assert v16.AuthorizeResponse.model_validate_json(text).id_tag_info.parent_id_tag is None
    with pytest.raises(InvalidPayload, match="idTagInfo.parentIdTag: null"):
        v16.AuthorizeResponse.from_json(text)
    with pytest.raises(ValidationError):
        v16.AuthorizeRequest.model_validate_json('{"idTag": null}')


@pytest.mark.parametrize("text", ['{"vendorId":"v","data":null}', '{"vendorId":"v","data":{"a":null}}'])
def test_a_null_that_is_data_is_written_by_alias(text):
    assert v201.DataTransferRequest.from_json(text).model_dump_json(by_alias=True) == text


class Fan(v201.CustomData, frozen=True):
    vendor_id: Literal["acme"] = Field("acme", alias="vendorId")
    last_run: datetime = Field(alias="lastRun")


@pytest.mark.parametrize("mode", ["python", "json"])
@pytest.mark.parametrize("by_alias", [False, True])
def test_a_vendors_fields_are_not_lost(mode, by_alias):
    request = v201.HeartbeatRequest(custom_data=Fan(last_run=datetime(2026, 1, 2, tzinfo=UTC)))
    again = v201.HeartbeatRequest.model_validate(request.model_dump(mode=mode, by_alias=by_alias))
    assert again.custom_data.parse(Fan) == request.custom_data


def test_a_subclass_keeps_its_validators_and_types_on_the_wire():
    class Checked(v201.ClearCacheResponse, frozen=True):
        custom_data: Fan | None = Field(None, alias="customData")

        @field_validator("status")
        @classmethod
        def accepted(cls, status):
            assert status == "Accepted", "not accepted"
            return status

    payload = {"status": "Accepted", "customData": {"vendorId": "acme", "lastRun": "2026-01-02T00:00:00Z"}}
    assert Checked.from_dict(payload).custom_data.last_run.year == 2026
    with pytest.raises(InvalidPayload, match="not accepted"):
        Checked.from_dict({"status": "Rejected"})


def test_exclude_and_unions_work():
    class Row(BaseModel):
        message: v16.ResetRequest | v16.AuthorizeResponse

    message = v16.AuthorizeResponse.from_dict({"idTagInfo": {"status": "Accepted", "parentIdTag": "P"}})
    text = Row(message=message).model_dump_json(by_alias=True, exclude={"message": {"id_tag_info": {"parent_id_tag"}}})
    assert text == '{"message":{"idTagInfo":{"status":"Accepted"}}}'
    assert TypeAdapter(list[Row]).validate_json(f"[{text}]")[0].message.id_tag_info.status == "Accepted"


async def test_a_fastapi_route_answers_in_the_wire_form_that_its_openapi_describes():
    app = FastAPI()

    @app.post("/")
    def authorize(request: v16.AuthorizeRequest) -> v16.AuthorizeResponse:
        return v16.AuthorizeResponse(id_tag_info=v16.IdTagInfo(status=v16.AuthorizationStatus.ACCEPTED))

    async with AsyncClient(transport=ASGITransport(app), base_url="http://test") as client:
        assert (await client.post("/", json={"idTag": "A"})).json() == {"idTagInfo": {"status": "Accepted"}}
    expiry = app.openapi()["components"]["schemas"]["IdTagInfo"]["properties"]["expiryDate"]
    assert (expiry["type"], expiry["format"]) == ("string", "date-time")


async def test_a_fastapi_route_may_return_any_model_as_a_command_by_name_gives_it():
    app, response = FastAPI(), v16.GetConfigurationResponse(unknown_key=["K"])

    @app.get("/")
    def command() -> Model:
        return response

    async with AsyncClient(transport=ASGITransport(app), base_url="http://test") as client:
        answer = (await client.get("/")).json()
    assert answer == {"unknownKey": ["K"]}
    jsonschema.validate(answer, app.openapi()["components"]["schemas"]["Model"])
    for options in ({"include": set()}, {"exclude": {"configuration_key", "unknown_key"}}):
        assert response.model_dump_json(by_alias=True, **options) == "{}"


@pytest.mark.parametrize(
    "duplicate",
    [copy.copy, copy.deepcopy, lambda message: message.model_copy(), lambda m: pickle.loads(pickle.dumps(m))],
)
def test_deviations_survive(duplicate):
    text = '{"connectorId": 1.50, "errorCode": "Smoke", "status": "Available"}'
    request = v16.StatusNotificationRequest.from_json(text, tolerance=Tolerance.ALL)
    again = duplicate(request)
    assert again == request
    assert again.deviations == request.deviations
    assert [each.kind for each in again.deviations] == [Tolerance.PRECISION, Tolerance.UNKNOWN_ENUMS]
