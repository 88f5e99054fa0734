"""Passwords and keys stay out of reprs and errors."""

import json
from datetime import UTC, datetime

import pytest
from pydantic import ValidationError

from ocppj import v16, v21, v201
from ocppj.model.secrets import redact


def quoted(value, times):
    return quoted([json.dumps(value)], times - 1) if times else json.dumps(value)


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
    v201.EventData(
        event_id=1,
        timestamp=datetime.now(UTC),
        trigger="Delta",
        actual_value="s3cret",
        event_notification_type="HardWiredNotification",
        component={"name": "SecurityCtrlr"},
        variable={"name": "BasicAuthPassword"},
    ),
    *(
        v16.DataTransferRequest(vendor_id="v", data=data)
        for data in (
            '{"password": "s3cret"}',
            '[{"key": "AuthorizationKey", "value": "s3cret"}]',
            '{"url": "ftp:\\/\\/ops:s3cret@host"}',
            '{"password": "s3cret", "password": ""}',
            '{"password": "s3cret", ',
            '{"wifiPassword": "s3cret"}',
            '{"AuthorizationKey": "s3cret", "client_secret": "s3cret"}',
            '\ufeff{"password": "s3cret"}',
            "[{password: s3cret}]",
            "ssid=depot&wifiPassword=s3cret",
            "https://host/upload?user=ops&password=s3cret",
            " ftp://night shift:s3cret@host",
            json.dumps(json.dumps({"password": "s3cret"})),
            quoted({"password": "s3cret"}, 2),
            quoted({"password": "s3cret"}, 9),
        )
    ),
    v16.DataTransferResponse(status="Accepted", data='{"password": "s3cret"}'),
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


@pytest.mark.parametrize("user", ["ops", "", "ops@corp.example", "CORP\\ops"])
@pytest.mark.parametrize("password", ["pw", "a/b", "12/b", "a@b/c@d", "a:b?c#d", "a://b"])
@pytest.mark.parametrize("form", ["{}", "cannot reach {} as ops@corp.example"])
def test_a_password_in_a_url_is_hidden_whatever_it_and_the_user_hold(user, password, form):
    assert redact(form.format(f"ftp://{user}:{password}@host:21/f")) == form.format(f"ftp://{user}:***@host:21/f")


PASSWORD = {"variable": {"name": "BasicAuthPassword"}}
NO_VALUE = {"type": "Actual", "mutability": "WriteOnly"}


@pytest.mark.parametrize(
    "attributes",
    [
        {"variableAttribute": [NO_VALUE, NO_VALUE | {"value": "s3cret"}]},
        {"variableAttribute": [NO_VALUE | {"Value ": "s3cret"}]},
        {"variableAttribute": [NO_VALUE | {"customData": {"vendorId": "v", "old": "s3cret"}}]},
        {"variableAttribute": ["s3cret"]},
        {"variableAttribute": {"value": "s3cret"}},
        {"VariableAttribute": [{"value": "s3cret"}], "variableAttribute": [NO_VALUE]},
    ],
)
def test_a_reported_password_is_hidden_wherever_its_value_is(attributes):
    assert "s3cret" not in str(redact(PASSWORD | attributes))


def test_a_password_may_have_spaces_where_the_text_is_a_url():
    assert redact("ftp://ops:two words@host/f") == "ftp://ops:***@host/f"


@pytest.mark.parametrize(
    "text",
    [
        "ftp://ops@host:21/f",
        "https://host/a:b@c",
        "https://[::1]/fw@2.bin",
        "see https://host:8443/f or write to ops@corp.example",
        '{ "price": 1.50 }',
        "[E12] overheated",
        "[E12] value too high, or key unknown",
        '{"passwordLength": 8}',
    ],
)
def test_text_without_a_secret_is_unchanged(text):
    assert redact(text) == text


@pytest.mark.slow
@pytest.mark.parametrize("piece", ["://a:", "://", "://a", "a://@", "@", "a", "[", "\\", "[\\", '"', " ", "secret"])
def test_a_megabyte_of_near_misses_does_not_hang(piece):
    """A search that started over at each piece would take hours."""
    for text in (piece * (2**20 // len(piece)), "[" + piece * (2**20 // len(piece))):
        assert redact(text) in (text, "***") or redact(text).endswith(":***@")
