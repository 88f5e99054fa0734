"""Passwords and keys stay out of reprs and errors."""

from datetime import UTC, datetime

import pytest
from pydantic import ValidationError

from ocppj import v16, v21, v201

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
