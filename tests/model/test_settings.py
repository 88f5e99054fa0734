"""Configuration keys, variables and the open lists."""

import json
from datetime import datetime
from decimal import Decimal
from enum import StrEnum

import pytest

from ocppj import InvalidPayload, Tolerance, v16, v21, v201
from ocppj.model.secrets import redact
from ocppj.model.settings import BaseVariable
from ocppj.v16 import keys
from ocppj.v21 import variables as variables21
from ocppj.v21 import vocabulary
from ocppj.v201 import variables as variables201
from tests.support.parties import NOW, TIME
from tests.support.places import ROOT, SHARED, needs_shared
from tests.support.processes import loaded_by

both = pytest.mark.parametrize(("v", "variables"), [(v201, variables201), (v21, variables21)])
AT, RATE = keys.ReadWriteKey("At", keys.DATE_TIME), keys.ReadWriteKey("Rate", keys.DECIMAL)
PROFILES = keys.SUPPORTED_FEATURE_PROFILES
MODE = keys.ReadWriteKey("Mode", keys.one_of("Eco", "Fast"))
SAMPLED, INTERVAL, OFFLINE = keys.METER_VALUES_SAMPLED_DATA, keys.HEARTBEAT_INTERVAL, keys.LOCAL_AUTHORIZE_OFFLINE


def reply(key, value):
    return v16.GetConfigurationResponse(configuration_key=[{"key": key, "readonly": False, "value": value}])


@pytest.mark.parametrize(
    ("key", "value", "text"),
    [
        (INTERVAL, 60, "60"),
        (OFFLINE, False, "false"),
        (SAMPLED, (v16.Measurand.SOC, "Voltage.L1"), "SoC,Voltage.L1"),
        (SAMPLED, (), ""),
        (keys.CPO_NAME, " a ", " a "),
        (AT, NOW, TIME),
        (RATE, Decimal("1E+3"), "1000"),
        (MODE, "Eco", "Eco"),
    ],
)
def test_a_value_is_written_in_the_standards_spelling_and_read_back(key, value, text):
    assert key.change(value) == v16.ChangeConfigurationRequest(key=key.name, value=text)
    assert key.read(reply(key.name.upper(), text)) == value


@pytest.mark.parametrize(
    ("key", "text", "value"),
    [
        (OFFLINE, "TRUE ", True),
        (OFFLINE, "0", False),
        (INTERVAL, " +60.0", 60),
        (INTERVAL, "", None),
        (INTERVAL, None, None),
        (SAMPLED, "soc, Vendor.Thing ,", (v16.Measurand.SOC, "Vendor.Thing")),
        (PROFILES, "Core;Reservation; SmartCharging;", ("Core", "Reservation", "SmartCharging")),
        (PROFILES, "Core, Smart Charging,remote_trigger", ("Core", "SmartCharging", "RemoteTrigger")),
        (PROFILES, "Core Reservation,Acme Core;Other", ("Core", "Reservation", "Acme Core", "Other")),
        (SAMPLED, "Voltage.L1;SoC", ("Voltage.L1", v16.Measurand.SOC)),
        (keys.ReadOnlyKey("Any", keys.list_of()), "a;b, c d", ("a;b", "c d")),
        (keys.ReadOnlyKey("Alike", keys.list_of("A-B", "A_B")), "a_b,a b", ("A_B", "a b")),
        (AT, "2025-03-04 07:06:07+02", NOW),
        (RATE, "0.1", Decimal("0.1")),
        (MODE, "FAST", "Fast"),
        (MODE, "Turbo", "Turbo"),
    ],
)
def test_values_as_chargers_write_them(key, text, value):
    found = key.read(reply(key.name, text))
    assert (found, type(found)) == (value, type(value))
    assert key.read(reply("Other", "1")) is key.read(v16.GetConfigurationResponse(unknown_key=[key.name])) is None


@pytest.mark.parametrize(
    ("key", "text"),
    [(INTERVAL, each) for each in ("sixty", "1.5", "1_0", "\u0661", "1e999999999")]
    + [(OFFLINE, "maybe"), (RATE, "NaN"), (RATE, "1,5"), (AT, "2025-03-04T05:06:07"), (AT, "soon")],
)
def test_a_value_that_cannot_be_read_names_its_key(key, text):
    with pytest.raises(InvalidPayload, match=f"^{key.name}: '.*' is not "):
        key.read(reply(key.name, text))


@pytest.mark.parametrize(
    ("key", "value"),
    [
        *((INTERVAL, "60"), (INTERVAL, True), (OFFLINE, 1), (SAMPLED, "SoC"), (SAMPLED, 1), (SAMPLED, ["a,b"])),
        *((RATE, float("nan")), (RATE, Decimal("1E+999999")), (AT, datetime(2025, 1, 1)), (keys.CPO_NAME, b"a")),
    ],
)
def test_an_untyped_program_gets_an_exception(key, value):
    with pytest.raises((TypeError, ValueError), match=f"^{key.name}: "):
        key.change(value)


def test_access_and_secrets():
    assert not hasattr(keys.NUMBER_OF_CONNECTORS, "change")
    assert not hasattr(keys.AUTHORIZATION_KEY, "read")
    assert not hasattr(variables21.SecurityCtrlr.BASIC_AUTH_PASSWORD, "get")
    for secret in (
        keys.AUTHORIZATION_KEY.change("s3cret"),
        keys.WriteOnlyKey("VendorPin", keys.TEXT).change("s3cret"),
        variables21.WebPaymentsCtrlr.SHARED_SECRET.set("s3cret"),
        variables21.NetworkConfiguration.VPN_KEY.set("s3cret"),
        variables201.WriteOnlyVariable("Acme", "Door", keys.TEXT).set("s3cret"),
    ):
        assert "s3cret" in secret.to_json()
        assert "s3cret" not in f"{secret!r} {secret} {redact(json.loads(secret.to_json()))}"
    with pytest.raises(TypeError, match="a kind"):
        keys.ReadOnlyKey("Count", int)


@both
def test_a_variable_in_each_place(v, variables):
    attempts = variables.OCPPCommCtrlr.MESSAGE_ATTEMPTS_TRANSACTION_EVENT
    assert attempts.set(3).to_json() == (
        '{"attributeValue":"3","component":{"name":"OCPPCommCtrlr"},'
        '"variable":{"name":"MessageAttempts","instance":"TransactionEvent"}}'
    )
    heat = variables.AnyComponent.TEMPERATURE.at(component="Connector", evse=1, connector=2)
    places = [heat, heat.at(connector=1), heat.at(evse=2), heat.at(instance="a"), heat.at(component_instance="a")]
    places += [heat.at(attribute=v.AttributeEnum.MAX_SET), heat.at(component="EVSE")]
    entries = [json.loads(each.get().to_json().replace("Connector", "CONNECTOR")) for each in places]
    results = [each | {"attributeStatus": "Accepted", "attributeValue": str(n)} for n, each in enumerate(entries)]
    refused = results[0] | {"attributeStatus": "Rejected", "attributeValue": "99"}
    response = v.GetVariablesResponse.from_json(json.dumps({"getVariableResult": [refused, *results[::-1]]}))
    data = [
        {key: each[key] for key in ("component", "variable")}
        | {
            "variableAttribute": [
                {"type": "Target", "value": "99"},
                {"type": each.get("attributeType"), "value": str(n)},
            ]
        }
        for n, each in enumerate(entries)
    ]
    text = json.dumps({"requestId": 1, "generatedAt": TIME, "seqNo": 0, "reportData": data})
    for message in (response, v.NotifyReportRequest.from_json(text, tolerance=Tolerance.EMPTY_OPTIONALS)):
        assert [each.read(message) for each in places] == list(range(len(places)))
        assert attempts.read(message) is None
    with pytest.raises(ValueError, match="say which"):
        variables.AnyComponent.TEMPERATURE.get()
    with pytest.raises(ValueError, match="give evse too"):
        attempts.at(connector=1)


def test_a_variable_with_two_spellings_is_read_under_either():
    spellings = (
        variables21.SmartChargingCtrlr.SUPPORTS_EVSE_SLEEP,
        variables21.SmartChargingCtrlr.SUPPORTS_FEATURE_EVSE_SLEEP,
    )
    for reported in spellings:
        result = reported.get().model_dump() | {"attribute_status": "Accepted", "attribute_value": "true"}
        assert [each.read(v21.GetVariablesResponse(get_variable_result=[result])) for each in spellings] == [True] * 2


@needs_shared
@both
def test_each_row_of_the_standards_table_has_its_type_and_access(v, variables):
    kinds = {"boolean": "true", "integer": "an integer", "decimal": "a number", "dateTime": "a date", "string": "text"}
    ours = {
        (each.component or "*", each.name, each.instance): each
        for component in vars(variables).values()
        if isinstance(component, type)
        for each in vars(component).values()
        if isinstance(each, BaseVariable)
    }
    assert len(ours) == len(json.loads((ROOT / "schemas" / v.VERSION.name / "variables.json").read_text()))
    for row in json.loads((SHARED / f"data/vocabulary/device-model-{v.VERSION.name}.json").read_text())["table"]:
        instance = None if row.get("instance", "<").startswith("<") else row["instance"]
        variable = ours[row["component"], row["variable"], instance]
        assert variable.kind.name.startswith(kinds.get(row["dataType"], ("a list", "an option")))
        assert hasattr(variable, "set") == (row.get("mutability") != ["ReadOnly"])
        assert hasattr(variable, "read") == (row.get("mutability") != ["WriteOnly"])


@both
def test_a_local_stores_capacity_is_read_under_the_appendixs_name_too(v, variables):
    entry = {"component": {"name": "LocalEnergyStorage"}, "variable": {"name": "EnergyCapacity"}}
    data = [entry | {"variable_attribute": [{"value": "5000"}]}]
    report = v.NotifyReportRequest(request_id=1, generated_at=NOW, seq_no=0, report_data=data)
    assert variables.LocalEnergyStorage.CAPACITY.read(report) == 5000


def test_a_password_is_not_readable_even_where_it_has_read():
    network = vars(variables21.NetworkConfiguration).values()
    hidden = {each.name for each in network if isinstance(each, BaseVariable) and not each.is_readable}
    assert hidden == {"ApnPassword", "BasicAuthPassword", "SimPin", "VpnKey", "VpnPassword"}
    assert variables21.NetworkConfiguration.BASIC_AUTH_PASSWORD.get().variable.name == "BasicAuthPassword"
    assert not keys.ReadWriteKey("WifiPassword", keys.TEXT).is_readable
    assert keys.ReadWriteKey("UsePassword", keys.BOOLEAN).is_readable
    assert keys.ReadWriteKey("PasswordPolicy", keys.TEXT).is_readable


def test_a_member_of_an_open_list_is_a_plain_value_of_its_field():
    token = v21.IdToken(id_token="A", type=vocabulary.IdTokenType.EMAID)
    assert token == v21.IdToken.from_json(token.to_json()) == v21.IdToken(id_token="A", type="eMAID")
    table = json.loads((ROOT / "schemas" / "2.1" / "vocabulary.json").read_text())
    assert all(issubclass(getattr(vocabulary, name), StrEnum) for name in table)
    assert {name: list(getattr(vocabulary, name)) for name in table} == {k: each["values"] for k, each in table.items()}


def test_none_of_it_is_loaded_with_a_version():
    loaded = loaded_by("from ocppj import v16, v201")
    assert not [name for name in loaded if name.endswith((".keys", ".variables", ".vocabulary", ".kinds", ".settings"))]


@both
def test_an_evse_or_a_connector_is_found_whatever_the_station_calls_it(v, variables):
    def entry(name, value, **evse):
        component = {"name": name, "instance": "left", "evse": evse}
        return {"component": component, "variable": {"name": "Power"}, "variable_attribute": [{"value": value}]}

    data = [entry("EVSE", "1", id=1), entry("Connector", "2", id=1, connector_id=1), entry("Fan", "3", id=1)]
    report = v.NotifyReportRequest(request_id=1, generated_at=NOW, seq_no=0, report_data=data)
    power = variables.EVSE.POWER.at(evse=1)
    assert (power.read(report), power.at(component="Connector", connector=1).read(report)) == (1, 2)
    for other in (power.at(component_instance="right"), power.at(evse=2), power.at(component="Fan")):
        assert other.read(report) is None


def test_a_set_is_written_the_same_way_in_every_process():
    assert SAMPLED.change(set("hgfedcba")).value == "a,b,c,d,e,f,g,h"


def test_each_setting_says_whether_it_can_be_read_and_written():
    security = variables201.SecurityCtrlr
    for both_ways, read_only, secret in (
        (INTERVAL, keys.NUMBER_OF_CONNECTORS, keys.AUTHORIZATION_KEY),
        (security.ORGANIZATION_NAME, security.SECURITY_PROFILE, security.BASIC_AUTH_PASSWORD),
    ):
        access = [(each.is_readable, each.is_writable) for each in (both_ways, read_only, secret)]
        assert access == [(True, True), (True, False), (False, True)]


@both
def test_a_variables_characteristics_are_found_by_its_place(v, variables):
    def entry(evse, **more):
        place = {"component": {"name": "evse", "evse": {"id": evse}}, "variable": {"name": "Power"}}
        return place | {"variable_attribute": [{}], **more}

    limits = v.VariableCharacteristics(data_type="decimal", unit="kW", max_limit=22, supports_monitoring=False)
    data = [entry(1), entry(2), entry(2, variable_characteristics=limits)]
    report = v.NotifyReportRequest(request_id=1, generated_at=NOW, seq_no=0, report_data=data)
    power = variables.EVSE.POWER
    assert [power.at(evse=number).characteristics(report) for number in (1, 2, 3)] == [None, limits, None]
    assert power.characteristics(report.model_copy(update={"report_data": None})) is None


def test_a_setting_has_its_unit_as_2x_spells_it():
    power = variables21.EVSE.POWER
    settings = (
        INTERVAL,
        keys.LIGHT_INTENSITY,
        OFFLINE,
        power.at(evse=1),
        variables21.NetworkConfiguration.MESSAGE_TIMEOUT,
    )
    assert [each.unit for each in settings] == ["s", "Percent", None, "W", "s"]
    assert variables21.ReadOnlyVariable("EVSE", "Power", keys.DECIMAL, unit="kW").unit == "kW"
