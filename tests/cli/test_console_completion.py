"""What Tab offers, with stations of two versions connected."""

import pytest
from prompt_toolkit.completion import CompleteEvent
from prompt_toolkit.document import Document

from ocppj import v16, v201
from ocppj.cli.console.commands import Console, Stations
from ocppj.cli.console.completion import ConsoleCompleter
from tests.support.network import charger, serving
from tests.support.parties import open_csms, until

SET = "CP2 SetVariables setVariableData.component.name="
COMM = f"{SET}OCPPCommCtrlr setVariableData.variable.name="
POLICY = f"{SET}AuthCacheCtrlr setVariableData.variable.name=Policy setVariableData.attributeValue="
SAMPLED = "CP1 ChangeConfiguration key=MeterValuesSampledData value="


@pytest.fixture
async def completed():
    """Gives the lines that a line can become."""
    csms = open_csms(versions=[v16.VERSION, v201.VERSION])
    completer = ConsoleCompleter(Console(Stations(csms), 20))

    def complete(line):
        offers = completer.get_completions(Document(line), CompleteEvent())
        return [line[: len(line) + each.start_position] + each.text for each in offers]

    async with serving(csms) as url, charger(url), charger(url, "CP2", ["ocpp2.0.1"]):
        async with charger(url, "%3Cb%3E%20%22x"), charger(url, "quit"):
            await until(lambda: len(csms.connections) == 4)
            yield complete


@pytest.mark.parametrize(
    ("kept", "begun", "endings"),
    [
        ("", "c", ["CP1", "CP2"]),
        ("", "q", ['"quit"', "quit"]),
        ("", '"<b> ', ['"<b> \\"x"']),
        ("CP1 ", "remotest", ["RemoteStartTransaction", "RemoteStopTransaction"]),
        ("CP2 ", "StartTr", ["RequestStartTransaction"]),
        ('"quit" ', "Unl", ["UnlockConnector"]),
        ("CP1 ", "Heartb", []),
        ("CP1 RemoteStartTransaction ", "", ["idTag=", "chargingProfile.", "connectorId="]),
        ("CP1 RemoteStartTransaction id_tag=A wrong=1 ", "", ["chargingProfile.", "connectorId="]),
        ("CP1 RemoteStartTransaction chargingProfile.", "st", ["stackLevel="]),
        ("CP1 Reset type=", "", ["Hard", "Soft"]),
        ("CP2 Reset type=", "", ["Immediate", "OnIdle"]),
        ("CP2 GetReport componentCriteria=Active,", "E", ["Enabled"]),
        ("CP2 CustomerInformation clear=", "", ["true", "false"]),
        ("CP1 ReserveNow expiryDate=", "", ["now", "now+1h"]),
        ("CP1 GetConfiguration key=A,", "NumberOf", ["NumberOfConnectors"]),
        ("CP1 GetConfiguration key=", "AuthorizationK", []),
        ("CP1 ChangeConfiguration key=", "NumberOf", []),
        ("CP1 ChangeConfiguration key=", "AuthorizationK", ["AuthorizationKey"]),
        ("CP1 ChangeConfiguration key=LocalPreAuthorize value=", "", ["true", "false"]),
        (SAMPLED, "volt", ["Voltage"]),
        (f"{SAMPLED}Voltage,current.import,", "Cur", ["Current.Export", "Current.Offered"]),
        ("CP1 ChangeConfiguration key=ConnectorPhaseRotation value=", "", []),
        ("CP1 ChangeConfiguration key=HeartbeatInterval value=", "", []),
        (POLICY, "L", ["LRU", "LFU"]),
        (POLICY, "LRU,", []),
        (f"{SET}clockctrlr setVariableData.variable.name=timesource setVariableData.attributeValue=NTP,", "G", ["GPS"]),
        (SET, "ocppc", ["OCPPCommCtrlr"]),
        (COMM, "Heart", ["HeartbeatInterval"]),
        (f"{SET}EVSE setVariableData.variable.name=", "Heart", []),
        (f"{COMM}MessageAttempts setVariableData.variable.instance=", "", ["TransactionEvent"]),
        (f"{COMM}Enabled setVariableData.attributeValue=", "t", ["true"]),
        ("help ", "Unl", ["UnlockConnector", "UnlockConnectorOnEVSideDisconnect"]),
        ("help 2.0.1 ", "RequestSto", ["RequestStopTransaction"]),
        ("help CP2 ChangeAvailability evse.", "i", ["id"]),
    ],
)
async def test_what_is_offered(completed, kept, begun, endings):
    assert completed(kept + begun) == [kept + ending for ending in endings]


async def test_nothing_is_offered_where_nothing_is_known(completed):
    lines = ["CP9 ", "CP1 Nope ", "CP1 Reset nope=", "CP1 Reset a.b.", 'CP1 Reset {"t', "CP1 Reset type='", "stations "]
    assert [completed(line) for line in lines] == [[]] * len(lines)
