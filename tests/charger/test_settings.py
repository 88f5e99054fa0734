"""`Settings`, and what its handler tells a CSMS."""

import ast
from datetime import UTC, datetime
from decimal import Decimal

import anyio
import pytest

from ocppj import Admission, Backoff, CallError, Station, v16, v21, v201
from ocppj.charger import Settings, stay_online
from ocppj.outbox import Outbox
from ocppj.session.tasks import task_group
from ocppj.v16 import keys
from ocppj.v21 import variables as variables21
from ocppj.v201 import variables
from tests.charger.rig import address, configured, online, report
from tests.support.backend import Backend
from tests.support.logs import warnings
from tests.support.network import serving
from tests.support.parties import QUICK, boot_request, handler, until
from tests.support.places import ROOT
from tests.support.processes import run_python

each_2x = pytest.mark.parametrize(("v", "table"), [(v201, variables), (v21, variables21)])
OFFSET = keys.ReadWriteKey("AcmeOffset", keys.DECIMAL)
MODE = keys.ReadWriteKey("AcmeMode", keys.one_of("Eco", "Fast"))
NAME = keys.CPO_NAME
KEYS = {
    keys.HEARTBEAT_INTERVAL: 300,
    keys.NUMBER_OF_CONNECTORS: 1,
    keys.METER_VALUES_SAMPLED_DATA: [v16.Measurand.VOLTAGE],
    keys.TRANSACTION_MESSAGE_ATTEMPTS: 3,
    keys.LOCAL_PRE_AUTHORIZE: False,
    keys.AUTHORIZATION_KEY: "",
    keys.LIGHT_INTENSITY: lambda: 80,
    OFFSET: 0,
    MODE: "Eco",
    NAME: "",
}
RANGES = {OFFSET: (-1, 0.1), NAME: (0, 5)}


def device(table):
    power = table.EVSE.POWER.at(evse=1)
    values = {
        table.OCPPCommCtrlr.HEARTBEAT_INTERVAL: 300,
        table.OCPPCommCtrlr.MESSAGE_ATTEMPTS_TRANSACTION_EVENT: 3,
        table.SecurityCtrlr.BASIC_AUTH_PASSWORD: "hunter2-hunter2-hunter2",
        table.ClockCtrlr.DATE_TIME: lambda: datetime(2026, 1, 2, tzinfo=UTC),
        table.ClockCtrlr.TIME_SOURCE: ["NTP"],
        table.SampledDataCtrlr.TX_UPDATED_MEASURANDS: ["Voltage"],
        table.SampledDataCtrlr.ENABLED: False,
        power: 0,
        power.at(attribute="MaxSet"): 7400,
        table.EVSE.PROBLEM.at(evse=1): False,
        table.EVSE.PROBLEM.at(evse=2): True,
        table.Connector.AVAILABILITY_STATE.at(evse=1, connector=1): "Available",
    }
    return values, {power: (float("-inf"), 22_000)}


def names(entries):
    return [entry["variable"]["name"] for entry in entries]


async def test_get_configuration():
    async with configured(v16, Settings(v16.VERSION, KEYS | {keys.AUTHORIZATION_KEY: "ab" * 16})) as (backend, _):
        asked = ["heartbeatinterval", "Colour", "AuthorizationKey", "HeartbeatInterval", "LightIntensity", ""]
        assert await backend.ask("GetConfiguration", key=asked) == {
            "configurationKey": [
                {"key": "HeartbeatInterval", "readonly": False, "value": "300"},
                {"key": "AuthorizationKey", "readonly": False},
                {"key": "LightIntensity", "readonly": True, "value": "80"},
            ],
            "unknownKey": ["Colour", ""],
        }
        assert await backend.ask("GetConfiguration", key=["Colour"]) == {"unknownKey": ["Colour"]}
        for payload in ({}, {"key": []}):
            found = (await backend.ask("GetConfiguration", **payload))["configurationKey"]
            assert ([each["key"] for each in found], "abab" in str(found)) == ([key.name for key in KEYS], False)


@pytest.mark.parametrize(
    ("key", "text", "value"),
    [
        (keys.HEARTBEAT_INTERVAL, " 60.0", 60),
        (keys.LOCAL_PRE_AUTHORIZE, "TRUE", True),
        (keys.METER_VALUES_SAMPLED_DATA, "soc, Voltage.L1-N", (v16.Measurand.SOC, "Voltage.L1-N")),
        (keys.METER_VALUES_SAMPLED_DATA, "", ()),
        (OFFSET, "0.1", Decimal("0.1")),
        (OFFSET, "-1", -1),
        (MODE, "fast", "Fast"),
        *((keys.HEARTBEAT_INTERVAL, text, None) for text in ("soon", "", "-1", "1.5", "2147483648", "1e999")),
        (keys.TRANSACTION_MESSAGE_ATTEMPTS, "0", None),
        (keys.METER_VALUES_SAMPLED_DATA, "Voltage,Smell", None),
        *((keys.AUTHORIZATION_KEY, text, None) for text in ("", "ab" * 15, "zz" * 16, "a" * 33)),
        (keys.NUMBER_OF_CONNECTORS, "2", None),
        (keys.LIGHT_INTENSITY, "10", None),
        (OFFSET, "0.11", None),
        (MODE, "Turbo", None),
        (NAME, "Sixsix", None),
    ],
)
async def test_change_configuration(key, text, value):
    settings = Settings(v16.VERSION, KEYS, ranges=RANGES)
    before = settings[key]
    async with configured(v16, settings) as (backend, _):
        assert await backend.status("ChangeConfiguration", key="Colour", value=text) == "NotSupported"
        status = await backend.status("ChangeConfiguration", key=key.name.upper(), value=text)
    assert (status, settings[key]) == (("Rejected", before) if value is None else ("Accepted", value))


async def test_the_application_refuses_asks_for_a_reboot_and_hears_of_a_change(caplog):
    verdicts, changes = {1: "Rejected", 2: v16.ConfigurationStatus.REBOOT_REQUIRED, 3: "Accepted", 4: True}, []

    def on_change(key, value):
        changes.append((key, value, settings[key]))
        raise RuntimeError("a bug")

    settings = Settings(v16.VERSION, KEYS, check=lambda key, value: verdicts[value], on_change=on_change)
    async with configured(v16, settings) as (backend, _):
        statuses = [await backend.set("HeartbeatInterval", None, None, text) for text in "12345"]
    assert statuses == ["Rejected", "RebootRequired", "Accepted", "Rejected", "Rejected"]
    assert changes == [(keys.HEARTBEAT_INTERVAL, 2, 2), (keys.HEARTBEAT_INTERVAL, 3, 3)]
    assert ('check must return "Accepted"' in caplog.text, "a bug" in caplog.text) == (True, True)


def test_the_application_reads_and_changes_values():
    settings = Settings(v16.VERSION, KEYS)
    settings[keys.NUMBER_OF_CONNECTORS] = 2
    assert (settings[keys.NUMBER_OF_CONNECTORS], MODE in settings, keys.BLINK_REPEAT in settings) == (2, True, False)
    with pytest.raises(KeyError, match="no setting BlinkRepeat"):
        settings[keys.BLINK_REPEAT]
    with pytest.raises(TypeError, match="LightIntensity has its value from a function"):
        settings[keys.LIGHT_INTENSITY] = 1
    with pytest.raises(ValueError, match="AcmeMode can have 500 characters at most"):
        settings[MODE] = "x" * 501


@pytest.mark.parametrize(
    ("version", "values", "options", "error"),
    [
        (v16, {}, {}, "the first argument is a version"),
        (v16.VERSION, {"HeartbeatInterval": 1}, {}, "are keys, and not 'HeartbeatInterval'"),
        (v16.VERSION, {variables.AuthCtrlr.ENABLED: True}, {}, "are keys"),
        (v201.VERSION, {keys.HEARTBEAT_INTERVAL: 1}, {}, "are variables"),
        (v201.VERSION, {variables.AnyComponent.ENABLED: True}, {}, "that name their component"),
        (v16.VERSION, {keys.HEARTBEAT_INTERVAL: "300"}, {}, "HeartbeatInterval: expected int, got str"),
        (v16.VERSION, {keys.HEARTBEAT_INTERVAL: -1}, {}, "must be from 0 to 2147483647"),
        (v16.VERSION, {keys.AUTHORIZATION_KEY: "hunter2"}, {}, "^AuthorizationKey must have 32 to 40 hex digits$"),
        (v16.VERSION, {MODE: "Eco", keys.ReadOnlyKey("acmemode", keys.TEXT): ""}, {}, "acmemode is given twice"),
        (v16.VERSION, {}, {"ranges": RANGES}, "has a range and no value"),
        (v16.VERSION, {}, {"on_change": anyio.sleep}, "not async"),
    ],
)
def test_a_mistake_is_found_at_construction(version, values, options, error):
    with pytest.raises((TypeError, ValueError), match=error):
        Settings(version, values, **options)


@each_2x
async def test_get_and_set_variables(v, table):
    cases = [
        (address("ocppcommctrlr", "HEARTBEATINTERVAL"), "300", "Accepted", "Accepted"),
        (address("OCPPCommCtrlr", "MessageAttempts", instance="TransactionEvent"), "3", "Accepted", "Accepted"),
        (address("EVSE", "Power", evse={"id": 1}, attributeType="MaxSet"), "7400", "Accepted", "Rejected"),
        (address("SecurityCtrlr", "BasicAuthPassword"), None, "Rejected", "Rejected"),
        (address("EVSE", "Power", evse={"id": 1}, attributeType="Target"), None, *["NotSupportedAttributeType"] * 2),
        (address("OCPPCommCtrlr", "MessageAttempts"), None, *["UnknownVariable"] * 2),
        (address("EVSE", "Power", evse={"id": 3}), None, *["UnknownComponent"] * 2),
        (address("EVSE", "Power"), None, *["UnknownComponent"] * 2),
    ]
    settings = Settings(v.VERSION, device(table)[0])
    async with configured(v, settings) as (backend, _):
        read = await backend.ask("GetVariables", getVariableData=[case[0] for case in cases])
        written = await backend.ask(
            "SetVariables", setVariableData=[each[0] | {"attributeValue": "9"} for each in cases]
        )
    for (asked, *expected), got, put in zip(
        cases, read["getVariableResult"], written["setVariableResult"], strict=True
    ):
        assert [got.get("attributeValue"), got["attributeStatus"], put["attributeStatus"]] == expected
        assert all(({"attributeType": "Actual"} | asked).items() <= each.items() for each in (got, put))
    reasons = [each.get("attributeStatusInfo") for each in written["setVariableResult"][1:4]]
    assert reasons == [None, {"reasonCode": "ReadOnly"}, {"reasonCode": "InvalidValue"}]
    assert settings[table.OCPPCommCtrlr.HEARTBEAT_INTERVAL] == 9


@each_2x
async def test_a_report_has_types_access_units_and_limits_and_no_secret(v, table):
    values, ranges = device(table)
    async with configured(v, Settings(v.VERSION, values, ranges=ranges)) as (backend, _):
        full = await report(backend, "GetBaseReport", reportBase="FullInventory")
        writable = await report(backend, "GetBaseReport", reportBase="ConfigurationInventory")
        summary = await report(backend, "GetBaseReport", reportBase="SummaryInventory")
    by_name = dict(zip(names(full), full, strict=True))
    assert {
        name: (entry["variableCharacteristics"]["dataType"], entry["variableAttribute"][0]["mutability"])
        for name, entry in by_name.items()
    } == {
        "HeartbeatInterval": ("integer", "ReadWrite"),
        "MessageAttempts": ("integer", "ReadWrite"),
        "BasicAuthPassword": ("string", "WriteOnly"),
        "DateTime": ("dateTime", "ReadOnly"),
        "TimeSource": ("SequenceList", "ReadWrite"),
        "TxUpdatedMeasurands": ("MemberList", "ReadWrite"),
        "Enabled": ("boolean", "ReadWrite"),
        "Power": ("decimal", "ReadOnly"),
        "Problem": ("boolean", "ReadWrite"),
        "AvailabilityState": ("OptionList", "ReadOnly"),
    }
    assert by_name["HeartbeatInterval"]["variableCharacteristics"]["unit"] == "s"
    power = by_name["Power"]["variableCharacteristics"]
    assert (power["maxLimit"], "minLimit" in power) == (22_000, False)
    assert [(each["type"], each["value"]) for each in by_name["Power"]["variableAttribute"]] == [
        ("Actual", "0"),
        ("MaxSet", "7400"),
    ]
    measurands = set(by_name["TxUpdatedMeasurands"]["variableCharacteristics"]["valuesList"].split(","))
    assert {"Voltage", "Current.Import"} <= measurands <= set(v.MeasurandEnum)
    assert "hunter2" not in str(full)
    assert set(names(full)) - set(names(writable)) == {"DateTime", "Power", "AvailabilityState"}
    assert [(each["component"]["evse"], each["variable"]["name"]) for each in summary] == [
        ({"id": 2}, "Problem"),
        ({"id": 1, "connectorId": 1}, "AvailabilityState"),
    ]


@pytest.mark.parametrize(
    ("payload", "expected"),
    [
        ({"componentVariable": [address("evse")]}, ["Power", "Problem", "Problem"]),
        ({"componentVariable": [address("EVSE", evse={"id": 2}), address("EVSE", "Problem")]}, ["Problem", "Problem"]),
        ({"componentVariable": [address("Connector", evse={"id": 1})]}, ["AvailabilityState"]),
        ({"componentVariable": [address("OCPPCommCtrlr", "MessageAttempts")]}, ["MessageAttempts"]),
        ({"componentVariable": [address("OCPPCommCtrlr", "MessageAttempts", instance="Other")]}, []),
        ({"componentCriteria": ["Problem"]}, ["Problem"]),
        ({"componentCriteria": ["Enabled"], "componentVariable": [address("SampledDataCtrlr")]}, []),
        (
            {"componentCriteria": ["Enabled", "Active"], "componentVariable": [address("SampledDataCtrlr")]},
            ["TxUpdatedMeasurands", "Enabled"],
        ),
    ],
)
async def test_get_report(payload, expected):
    async with configured(v201, Settings(v201.VERSION, device(variables)[0])) as (backend, _):
        if expected:
            assert names(await report(backend, "GetReport", **payload)) == expected
        else:
            assert await backend.status("GetReport", requestId=1, **payload) == "EmptyResultSet"


async def test_a_password_that_has_read_can_be_set_and_is_not_given_out():
    password = variables21.NetworkConfiguration.BASIC_AUTH_PASSWORD
    settings, asked = Settings(v21.VERSION, {password: ""}), address("NetworkConfiguration", "BasicAuthPassword")
    async with configured(v21, settings) as (backend, _):
        await backend.ask("SetVariables", setVariableData=[asked | {"attributeValue": "hunter2-hunter2-hunter2"}])
        (result,) = (await backend.ask("GetVariables", getVariableData=[asked]))["getVariableResult"]
        (entry,) = await report(backend, "GetBaseReport", reportBase="FullInventory")
    assert (result["attributeStatus"], "attributeValue" in result) == ("Rejected", False)
    assert entry["variableAttribute"] == [{"type": "Actual", "mutability": "WriteOnly"}]
    assert settings[password] == "hunter2-hunter2-hunter2"


async def test_a_variable_answers_to_its_second_spelling_and_is_reported_once():
    store = variables21.LocalEnergyStorage
    settings, asked = Settings(v21.VERSION, {store.CAPACITY: 5}), address("LocalEnergyStorage", "EnergyCapacity")
    async with configured(v21, settings) as (backend, _):
        await backend.ask("SetVariables", setVariableData=[asked | {"attributeValue": "7"}])
        (result,) = (await backend.ask("GetVariables", getVariableData=[asked]))["getVariableResult"]
        for pattern in (asked, address("LocalEnergyStorage")):
            assert names(await report(backend, "GetReport", componentVariable=[pattern])) == ["Capacity"]
    assert (result["variable"], result["attributeValue"]) == (asked["variable"], "7")
    assert (store.ENERGY_CAPACITY in settings, settings[store.ENERGY_CAPACITY]) == (True, 7)
    both = Settings(v21.VERSION, {store.CAPACITY: 1, store.ENERGY_CAPACITY: 2})
    assert (both[store.CAPACITY], both[store.ENERGY_CAPACITY]) == (1, 2)


MANY = {variables.ReadWriteVariable("Acme", f"V{number}", variables.INTEGER): number for number in range(45)}


async def test_a_long_report_goes_out_in_parts_after_the_reply():
    frames = []
    async with configured(v201, Settings(v201.VERSION, MANY), observer=frames.append) as (backend, _):
        assert names(await report(backend, "GetReport")) == [each.name for each in MANY]
    assert [frame.data[:2] for frame in frames if frame.direction == "outgoing"] == ["[3", "[2", "[2", "[2"]


async def test_a_report_ends_at_a_part_that_is_refused(caplog):
    def refuse(*_):
        raise CallError("NotSupported")

    async with configured(v201, Settings(v201.VERSION, MANY), handler(v201.NotifyReportHandler, refuse)) as (
        backend,
        _,
    ):
        await backend.ask("GetReport", requestId=1)
        await until(lambda: "SIM: a report was cut short: NotSupported" in caplog.text)
    _of_the_csms, record = warnings(caplog)
    assert (record.levelname, bool(record.exc_info)) == ("WARNING", False)


async def test_the_settings_of_the_connection_take_effect(tmp_path):
    comm, outbox = variables.OCPPCommCtrlr, Outbox(tmp_path / "outbox.db")
    of_16 = [keys.WEB_SOCKET_PING_INTERVAL, keys.TRANSACTION_MESSAGE_ATTEMPTS, keys.TRANSACTION_MESSAGE_RETRY_INTERVAL]
    of_2x = [comm.WEB_SOCKET_PING_INTERVAL, comm.MESSAGE_ATTEMPTS_TRANSACTION_EVENT]
    of_2x += [comm.MESSAGE_ATTEMPT_INTERVAL_TRANSACTION_EVENT, comm.RETRY_BACK_OFF_WAIT_MINIMUM]
    of_2x += [comm.RETRY_BACK_OFF_RANDOM_RANGE, comm.RETRY_BACK_OFF_REPEAT_TIMES]
    for v, settings, first, backoff in ((v16, of_16, 50, QUICK), (v201, of_2x, 60, Backoff(14, 15, 16))):
        async with configured(v, Settings(v.VERSION, dict.fromkeys(settings, first)), outbox=outbox) as (
            backend,
            station,
        ):
            assert (station.ping_interval, outbox.attempts, outbox.retry_interval) == (first,) * 3
            for value, each in enumerate(settings, 11):
                request = each.change(value) if v is v16 else v.SetVariablesRequest(set_variable_data=[each.set(value)])
                await backend.csms.call("SIM", request)
            assert (station.ping_interval, outbox.attempts, outbox.retry_interval) == (11, 12, 13)
            assert station.backoff == backoff


@pytest.mark.slow
async def test_a_heartbeat_interval_from_the_csms_applies_at_once():
    backend = Backend(v16)
    async with online(backend, settings=Settings(v16.VERSION, KEYS)):
        await backend.hear("BootNotification")
        assert await backend.set("HeartbeatInterval", None, None, "1") == "Accepted"
        await backend.hear("Heartbeat")


@pytest.mark.parametrize(
    ("v", "setting", "text"),
    [(v16, keys.AUTHORIZATION_KEY, "61" * 16), (v201, variables.SecurityCtrlr.BASIC_AUTH_PASSWORD, "a" * 16)],
)
async def test_a_new_password_is_used_on_the_next_connection_and_at_once_after_a_restart(v, setting, text, tmp_path):
    passwords = []

    async def authenticate(handshake):
        passwords.append(handshake.password)
        return Admission()

    async def live(url):
        settings = Settings(v.VERSION, {setting: ""}, file=tmp_path / "settings.json")
        async with Station(url, "SIM", settings.handler, password="first", backoff=QUICK) as station:
            await stay_online(station, boot_request(v), settings=settings)

    backend = Backend(v, authenticate=authenticate)
    async with serving(backend.csms) as url:
        async with task_group() as tasks:
            tasks.start_soon(live, url)
            await backend.hear("BootNotification")
            assert await backend.set(setting.name, "SecurityCtrlr", setting.name, text) == "Accepted"
            backend.csms.connections["SIM"].close()
            await until(lambda: len(passwords) == 2)
        async with task_group() as tasks:
            tasks.start_soon(live, url)
            await until(lambda: len(passwords) == 3)
    assert passwords == [b"first", b"a" * 16, b"a" * 16]


def test_the_module_imports_only_public_names_and_no_bindings():
    for path in (ROOT / "extras" / "ocppj" / "charger").glob("*.py"):
        modules = {node.module for node in ast.parse(path.read_text()).body if isinstance(node, ast.ImportFrom)}
        assert {each for each in modules if each.startswith("ocppj.") and "charger" not in each} == set()
    program = "import sys, ocppj.charger; print([each for each in sys.modules if each.startswith('ocppj.v')])"
    assert run_python("-c", program).stdout == "[]\n"
