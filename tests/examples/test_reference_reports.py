"""The reference CSMS answers and keeps what stations report, and asks them for their energy."""

import asyncio
import json

import pytest

from ocppj import rules
from tests.examples.reference import TAG, at, event, eventually, send, status, status2
from tests.support.parties import ask, call, hear
from tests.support.samples import BINDINGS, sample, schema_of

NEED_A_SERVICE = {"SignCertificate", "VatNumberValidation"}
NEED_A_SERVICE |= {"Get15118EVCertificate", "GetCertificateStatus", "GetCertificateChainStatus"}
NO_EVENTS = {"Authorize", "Heartbeat", "StatusNotification", "MeterValues"}
NO_EVENTS |= {"StartTransaction", "StopTransaction", "TransactionEvent"}
ENERGY = "Energy.Active.Import.Register"
BOOT = {"reason": "PowerUp", "chargingStation": {"vendorName": "A", "model": "B", "firmwareVersion": "2.4"}}


async def answer(socket, version, reply):
    """Answers the CSMS's next request, which must keep the rules, and returns it. With None it is not supported."""
    _, message_id, action, payload = await hear(socket)
    assert rules.violations(BINDINGS[version].VERSION.command(action, payload)) == []
    await socket.send(json.dumps([3, message_id, reply] if reply else [4, message_id, "NotSupported", "", {}]))
    return action, payload


@pytest.mark.slow
@pytest.mark.parametrize("version", BINDINGS)
async def test_all_that_a_station_may_send_is_answered_and_kept_unless_it_needs_a_service(csms, version):
    kept = []
    async with csms.new_station(version) as (identity, socket):
        for name, action in BINDINGS[version].VERSION.actions.items():
            if not action.is_sent_by("station") or name == "BootNotification":
                continue
            payload = sample(schema_of(version, action.request.__name__))
            if name == "StatusNotification" and version == "1.6":
                payload["errorCode"] = "NoError"
            if action.response is None:
                await socket.send(json.dumps([6, name, name, payload]))
            elif name in NEED_A_SERVICE:
                assert (await ask(socket, call(name, name, payload)))[2] == "NotSupported"
            else:
                assert rules.violations(action.response.from_dict(await send(socket, (name, payload)))) == [], name
            kept += [] if name in NEED_A_SERVICE | NO_EVENTS else [name]

        async def all_are_kept():
            return sorted(each["kind"] for each in await csms.events(identity)) == sorted(kept)

        await eventually(all_are_kept)
    assert len(kept) == {"1.6": 6, "2.0.1": 16, "2.1": 26}[version]


async def test_a_dated_event_is_kept_once_and_an_undated_one_each_time(csms):
    undated = "FirmwareStatusNotification", {"status": "Installed"}
    dated = "SecurityEventNotification", {"type": "TamperDetectionActivated", "timestamp": at(0)}
    async with csms.new_station() as (identity, socket):
        for message in (undated, dated, dated, undated):
            await send(socket, message)
    events = await csms.events(identity)
    assert [(each["kind"], each["payload"]) for each in events] == [undated, dated, undated]
    assert (await csms.http.get(f"/api/events?before={events[2]['id']}&limit=1")).json() == [events[1]]


async def test_a_fault_and_the_firmware_are_kept(csms):
    fault = status("Faulted", 1, errorCode="GroundFailure", info="RCD tripped", vendorErrorCode="E17")
    async with csms.new_station() as (identity, socket):
        boot = {"chargePointVendor": "A", "chargePointModel": "B", "firmwareVersion": "1.2.3"}
        for message in (("BootNotification", boot), fault, status("Available", 1, connector=2)):
            await send(socket, message)
        station = await csms.station(identity)
        await send(socket, status("Available", 2))
    details = {"error_code": "GroundFailure", "vendor_error_code": "E17", "info": "RCD tripped"}
    assert (station["firmware_version"], station["faults"]) == ("1.2.3", [{"evse": 1, "connector": 1} | details])
    assert (await csms.station(identity))["faults"] == []
    assert [each["payload"] for each in await csms.events(identity)] == [fault[1]]

    async with csms.new_station("2.0.1") as (identity, socket):
        await send(socket, status2("Faulted", 1))
        await send(socket, ("BootNotification", BOOT))
    station = await csms.station(identity)
    assert (station["firmware_version"], len(station["faults"]), len(await csms.events(identity))) == ("2.4", 1, 1)


def result(kind, name, **rest):
    where = {"component": {"name": "SampledDataCtrlr"}, "variable": {"name": name}}
    return {f"{kind}VariableResult": [where | {"attributeStatus": "Accepted"} | rest]}


@pytest.mark.slow
@pytest.mark.parametrize("version", ["2.0.1", "2.1"])
@pytest.mark.parametrize(
    ("has", "wanted"), [("", ENERGY), (None, ENERGY), ("SoC", f"SoC,{ENERGY}"), (f"{ENERGY},SoC", None)]
)
async def test_after_a_boot_the_energy_is_added_to_what_a_station_sends_at_both_ends(csms, version, has, wanted):
    async with csms.new_station(version) as (_, socket):
        await send(socket, ("BootNotification", BOOT))
        for name in ("TxStartedMeasurands", "TxEndedMeasurands"):
            action, payload = await answer(socket, version, has is not None and result("get", name, attributeValue=has))
            assert (action, payload["getVariableData"][0]["variable"]) == ("GetVariables", {"name": name})
            if wanted:
                (change,) = (await answer(socket, version, result("set", name)))[1]["setVariableData"]
                assert (change["variable"], change["attributeValue"]) == ({"name": name}, wanted)
        await send(socket, ("Heartbeat", {}))


async def test_a_station_that_will_not_send_its_energy_is_logged(csms):
    async with csms.new_station("2.0.1") as (identity, socket):
        await send(socket, ("BootNotification", BOOT))
        asked = [(await answer(socket, "2.0.1", None))[0] for _ in range(4)]
    assert asked == ["GetVariables", "SetVariables"] * 2
    assert f"'{identity}' has not added the energy to its TxStartedMeasurands" in (csms.folder / "log").read_text()


@pytest.mark.parametrize("version", BINDINGS)
async def test_a_start_and_a_stop_break_no_rule(csms, version):
    async with csms.new_station(version) as (identity, socket):
        started = "StartTransaction", {"connectorId": 1, "idTag": TAG, "meterStart": 0, "timestamp": at(0)}
        await send(socket, started if version == "1.6" else event("Started", 0))
        (stored,) = await csms.transactions(identity)
        path = f"/api/stations/{identity}/start"
        for url in (path, f"/api/transactions/{stored['id']}/stop"):
            posting = asyncio.create_task(csms.http.post(url, json={"id_tag": TAG, "evse": 2}))
            await answer(socket, version, {"status": "Accepted"})
            assert (await posting).json() == {"status": "Accepted"}
        posting = asyncio.create_task(csms.http.post(path, json={"id_tag": "my card", "evse": 1}))
        await socket.send(json.dumps([3, (await hear(socket))[1], {"status": "Accepted"}]))
        assert (await posting).status_code == 200  # the characters of a tag are for its station to judge


async def test_a_password_that_a_station_reports_is_not_shown(csms):
    secret = "not-for-the-operator"
    url = f"ftp://{'u' * 70}:{secret}{'!' * 20}@host/file"  # its end is beyond what is kept of a fault
    variable = {"component": {"name": "SecurityCtrlr"}, "variable": {"name": "BasicAuthPassword"}}
    change = {"eventId": 1, "timestamp": at(0), "trigger": "Delta", "eventNotificationType": "HardWiredMonitor"}
    head, data = {"generatedAt": at(0), "seqNo": 0}, variable | {"variableAttribute": [{"value": secret}]}
    async with csms.new_station("2.0.1") as (identity, socket):
        await send(socket, ("NotifyReport", head | {"requestId": 1, "reportData": [data]}))
        await send(socket, ("NotifyEvent", head | {"eventData": [variable | change | {"actualValue": secret}]}))
    shown = await csms.events(identity)
    async with csms.new_station(tolerances=["LONG_STRINGS"]) as (identity, socket):
        await send(socket, status("Faulted", 0, errorCode="OtherError", info=url))
        keys = {"configurationKey": [{"key": "AuthorizationKey", "readonly": False, "value": secret}]}
        for kind, *rest in ([3, keys], [4, "InternalError", f"no ftp://u:{secret}@host", {}]):
            posting = asyncio.create_task(
                csms.http.post(f"/api/stations/{identity}/commands/GetConfiguration", json={})
            )
            await socket.send(json.dumps([kind, (await hear(socket))[1], *rest]))
            shown.append((await posting).json())
    shown += [*await csms.events(identity), await csms.station(identity)]
    assert [("***" in str(each), secret in str(each)) for each in shown] == [(True, False)] * 6
    assert secret not in (csms.folder / "log").read_text()
