"""Simulated stations under a CSMS's command."""

import json

import anyio
import pytest

from ocppj import Admission, CallError, StationState, v16, v21, v201
from ocppj.cli.simulator.charger import Charger
from ocppj.cli.simulator.state import Scenario
from ocppj.readings import readings
from ocppj.testing import sample
from ocppj.testing.samples import full_sample
from tests.cli.simulated import each_2x, each_version, simulated
from tests.support.parties import handler, until
from tests.support.samples import judge


@pytest.mark.slow
@each_version
async def test_a_remote_transaction_reports_energy_and_power_until_it_is_stopped(v):
    async with simulated(v) as backend:
        assert await backend.start(2) == "Accepted"
        transaction = await backend.hear_start()
        assert [await backend.start(number) for number in (2, 3)] == ["Rejected"] * 2
        request = await backend.hear("MeterValues" if v is v16 else "TransactionEvent")
        energy, power = readings(request)
        assert (energy.measurand, energy.unit, energy.value > 0) == ("Energy.Active.Import.Register", "Wh", True)
        assert (power.measurand, power.unit, power.value) == ("Power.Active.Import", "W", 11040)
        assert (request if v is v16 else request.transaction_info).transaction_id == transaction

        assert await backend.stop(99 if v is v16 else "other") == "Rejected"
        assert (await backend.stop(transaction), await backend.hear_stop()) == ("Accepted", "Remote")
        await backend.hear_status(2, "Available")
        assert await backend.stop(transaction) == "Rejected"
    numbers = [request.seq_no for action, request in backend.requests if action == "TransactionEvent"]
    assert numbers == list(range(len(numbers)))


@each_version
async def test_commands_on_the_heels_of_an_answer_are_understood(v):
    async with simulated(v, is_ready=False) as backend:
        await until(lambda: backend.csms.connections)
        assert [await backend.start() for _ in range(3)] == ["Accepted", "Accepted", "Rejected"]
        assert await backend.stop(await backend.hear_start()) == "Accepted"


async def test_a_token_that_is_refused_starts_nothing_or_is_stopped():
    refusal = {"id_tag_info": {"status": "Blocked"}}
    own = [
        handler(v16.AuthorizeHandler, lambda *_: sample(v16.AuthorizeResponse, **refusal)),
        handler(v16.StartTransactionHandler, lambda *_: sample(v16.StartTransactionResponse, **refusal)),
    ]
    async with simulated(v16, *own, errors=["Declined"]) as backend:
        assert await backend.start(1) == "Accepted"
        await backend.hear_status(1, "Available")
        assert "StartTransaction" not in dict(backend.requests)
        assert await backend.status("ChangeConfiguration", key="AuthorizeRemoteTxRequests", value="false") == "Accepted"
        assert (await backend.start(1), await backend.hear_stop()) == ("Accepted", "DeAuthorized")


@pytest.mark.parametrize(("v", "kind"), [(v16, "Soft"), (v16, "Hard"), (v201, "Immediate"), (v21, "Immediate")])
async def test_a_reset_stops_the_transaction_and_boots_on_a_new_connection(v, kind):
    async with simulated(v) as backend:
        first = backend.csms.connections["SIM"]
        await backend.make("Inoperative", 2)
        await backend.start()
        await backend.hear_start()
        assert (await backend.status("Reset", type=kind), await backend.hear_stop()) == ("Accepted", f"{kind}Reset")
        await backend.hear("BootNotification", **({} if v is v16 else {"reason": "RemoteReset"}))
        await backend.hear_status(2, "Unavailable")
        assert (backend.csms.connections["SIM"] is first, await backend.start()) == (False, "Accepted")


@each_2x
async def test_a_reset_on_idle_waits_for_the_transaction(v):
    async with simulated(v) as backend:
        await backend.start()
        transaction = await backend.hear_start()
        assert await backend.status("Reset", type="Immediate", evseId=1) == "Rejected"
        assert (await backend.status("Reset", type="OnIdle"), await backend.start()) == ("Scheduled", "Rejected")
        assert (await backend.ask("GetTransactionStatus", transactionId=transaction))["ongoingIndicator"]
        assert (await backend.stop(transaction), await backend.hear_stop()) == ("Accepted", "Remote")
        await backend.hear("BootNotification")


@each_version
async def test_availability(v):
    async with simulated(v) as backend:
        assert (await backend.make("Inoperative", 3), await backend.make("Inoperative", 0)) == ("Rejected", "Accepted")
        await backend.hear_status(2, "Unavailable")
        assert (await backend.start(), await backend.make("Operative", 1)) == ("Rejected", "Accepted")
        await backend.hear_status(1, "Available")
        await backend.start()
        transaction = await backend.hear_start()
        assert (await backend.make("Inoperative", 1), await backend.stop(transaction)) == ("Scheduled", "Accepted")
        await backend.hear_status(1, "Unavailable")


@each_version
async def test_each_trigger_that_is_accepted_is_followed_by_its_message(v):
    async with simulated(v, scenario=Scenario("TAG", 1, interval=3600, stays=True, is_idle=True)) as backend:
        elsewhere = {"connectorId": 3} if v is v16 else {"evse": {"id": 1, "connectorId": 2}}
        assert await backend.status("TriggerMessage", requestedMessage="MeterValues", **elsewhere) == "Rejected"
        await backend.start()
        await backend.hear_start()
        for wanted in v.TriggerMessageRequest.model_fields["requested_message"].annotation:
            status = await backend.status("TriggerMessage", requestedMessage=str(wanted))
            if wanted.startswith(("Sign", "Custom")):
                assert status == "NotImplemented"
            elif wanted == "BootNotification" and v is not v16:
                assert status == "Rejected"
            else:
                assert status == "Accepted"
                await backend.hear(wanted)
        if v is v16:
            await backend.ask("ExtendedTriggerMessage", requestedMessage="FirmwareStatusNotification")
            await backend.hear("SignedFirmwareStatusNotification", status="Idle")


@pytest.mark.slow
@each_version
async def test_settings_take_effect(v):
    heartbeat = ("heartbeatinterval", "ocppcommctrlr", "HEARTBEATINTERVAL")
    measurands = ("MeterValuesSampledData", "SampledDataCtrlr", "TxUpdatedMeasurands")
    async with simulated(v) as backend:
        assert [await backend.set(*heartbeat, text) for text in ("soon", "-1", "1e200")] == ["Rejected"] * 3
        assert await backend.set(*heartbeat, "1") == "Accepted"
        await backend.hear("Heartbeat")
        assert [await backend.set(*measurands, text) for text in ("RPM", "voltage")] == ["Rejected", "Accepted"]
        await backend.ask("TriggerMessage", requestedMessage="MeterValues")
        assert [(each.value, each.unit) for each in readings(await backend.hear("MeterValues"))] == [(230, "V")]


async def test_configuration_keys():
    async with simulated(v16) as backend:
        assert await backend.status("ChangeConfiguration", key="NumberOfConnectors", value="3") == "Rejected"
        assert await backend.status("ChangeConfiguration", key="Colour", value="red") == "NotSupported"
        assert await backend.status("ChangeConfiguration", key="LocalPreAuthorize", value="TRUE") == "Accepted"
        assert await backend.ask("GetConfiguration", key=["localpreauthorize", "Colour"]) == {
            "configurationKey": [{"key": "LocalPreAuthorize", "readonly": False, "value": "true"}],
            "unknownKey": ["Colour"],
        }
        everything = (await backend.ask("GetConfiguration"))["configurationKey"]
    assert {"key": "NumberOfConnectors", "readonly": True, "value": "2"} in everything


@each_2x
async def test_variables_and_reports(v):
    interval = {"component": {"name": "OCPPCommCtrlr"}, "variable": {"name": "HeartbeatInterval"}}
    entries = [interval, interval | {"attributeType": "MaxSet"}, interval | {"variable": {"name": "Colour"}}]
    entries += [interval | {"component": {"name": "Kettle"}}]
    async with simulated(v) as backend:
        results = (await backend.ask("GetVariables", getVariableData=entries))["getVariableResult"]
        assert results[0] == interval | {
            "attributeStatus": "Accepted",
            "attributeType": "Actual",
            "attributeValue": "300",
        }
        statuses = [each["attributeStatus"] for each in results[1:]]
        assert statuses == ["NotSupportedAttributeType", "UnknownVariable", "UnknownComponent"]
        assert await backend.status("GetBaseReport", requestId=4, reportBase="FullInventory") == "Accepted"
        assert len((await backend.hear("NotifyReport", requestId=4)).report_data) > 10
        assert await backend.status("GetReport", requestId=5, componentVariable=entries[2:]) == "EmptyResultSet"
        assert await backend.status("GetReport", requestId=6, componentVariable=[interval]) == "Accepted"
        (entry,) = (await backend.hear("NotifyReport", requestId=6)).report_data
        assert entry.variable_attribute[0].value == "300"


@pytest.mark.parametrize(("v", "text"), [(v16, "61" * 16), (v201, "a" * 16)])
async def test_a_new_password_is_used_on_the_next_connection_and_cannot_be_read(v, text):
    passwords, setting = [], ("AuthorizationKey", "SecurityCtrlr", "BasicAuthPassword")

    async def authenticate(handshake):
        passwords.append(handshake.password)
        return Admission()

    async with simulated(v, authenticate=authenticate) as backend:
        assert [await backend.set(*setting, each) for each in ("short", text)] == ["Rejected", "Accepted"]
        entry = {"component": {"name": setting[1]}, "variable": {"name": setting[2]}}
        reading = backend.ask("GetConfiguration") if v is v16 else backend.ask("GetVariables", getVariableData=[entry])
        assert text not in json.dumps(await reading)
        await backend.ask("Reset", type="Soft" if v is v16 else "OnIdle")
        await backend.hear("BootNotification")
    assert passwords == [None, b"a" * 16]


@each_version
@pytest.mark.parametrize("make", [sample, full_sample])
async def test_every_command_gets_a_valid_answer(v, make):
    async with simulated(v) as backend:
        for name, action in v.VERSION.actions.items():
            if action.is_sent_by("csms") and name != "Reset":
                reply = await backend.csms.call("SIM", make(action.request))
                judge(v.VERSION.name, f"{name}Response").validate(reply.to_dict())


async def test_a_pending_station_starts_nothing_and_boots_again_when_triggered():
    statuses = ["Pending", "Accepted"]
    own = handler(
        v201.BootNotificationHandler,
        lambda *_: sample(v201.BootNotificationResponse, status=statuses.pop(0), interval=3600),
    )
    async with simulated(v201, own, is_ready=False, errors=["Declined"]) as backend:
        await backend.hear("BootNotification", reason="PowerUp")
        assert await backend.start() == "Rejected"
        assert await backend.status("TriggerMessage", requestedMessage="BootNotification") == "Accepted"
        await backend.hear("BootNotification", reason="Triggered")
        await backend.hear_status(2, "Available")


@each_version
async def test_a_transaction_outlives_its_connection(v):
    async with simulated(
        v, scenario=Scenario("TAG", 1, 3600, stays=True, is_idle=True), errors=["ConnectionLost"]
    ) as backend:
        await backend.start(1)
        transaction = await backend.hear_start()
        await backend.ask("TriggerMessage", requestedMessage="Heartbeat")
        await backend.hear("Heartbeat")  # so the start has been answered
        backend.csms.connections["SIM"].close()
        await backend.hear("BootNotification")
        await backend.hear_status(1, "Charging" if v is v16 else "Occupied")
        assert (await backend.stop(transaction), await backend.hear_stop()) == ("Accepted", "Remote")


async def test_a_lost_connection_is_reported_however_soon_the_next_one_starts(monkeypatch):
    online = Charger._stay_online

    async def slow_to_end(charger):
        monkeypatch.undo()
        try:
            await online(charger)
        finally:
            with anyio.CancelScope(shield=True):
                await until(lambda: charger.station.state is not StationState.WAITING)

    monkeypatch.setattr(Charger, "_stay_online", slow_to_end)
    async with simulated(v16, errors=["ConnectionLost"]) as backend:
        await backend.ask("GetConfiguration")  # so no call of the station's is left to fail
        backend.csms.connections["SIM"].close()
        await backend.hear("BootNotification")


async def test_a_staying_station_goes_on_with_a_csms_that_is_half_written():
    def refuse(*_):
        raise CallError("NotSupported")

    own = [handler(v16.StatusNotificationHandler, refuse), handler(v16.MeterValuesHandler, refuse)]
    async with simulated(
        v16, *own, scenario=Scenario("TAG", 2, stays=True), is_ready=False, errors=["CallError"]
    ) as backend:
        assert (await backend.hear("StopTransaction")).meter_stop == 500
        assert await backend.start(2) == "Accepted"
