"""How a simulated station answers a CSMS's commands."""

from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from functools import partial

from ocppj.cli.simulator.charger import Charger, CsmsLink, charge
from ocppj.cli.simulator.state import (
    AUTHORIZATION_KEY,
    ENERGY,
    MEASURANDS,
    SETTINGS,
    TRIGGER,
    UNITS,
    ChargerState,
    Connector,
    Payload,
    SimulatedSetting,
    StopReason,
    Transaction,
    now,
    present,
)
from ocppj.model.base import Model
from ocppj.model.handlers import Context
from ocppj.model.version import Action, Version
from ocppj.session.routes import Fallbacks
from ocppj.testing import agreeable_handlers

ACCEPTED, REJECTED, SCHEDULED = ({"status": status} for status in ("Accepted", "Rejected", "Scheduled"))
_RESETS: dict[str, StopReason] = {"Soft": "SoftReset", "Hard": "HardReset", "Immediate": "ImmediateReset"}
_IDLE = {f"{name}StatusNotification" for name in ("Diagnostics", "Firmware", "Log", "PublishFirmware")}


@dataclass(frozen=True)
class IncomingCommand:
    """One request, and the station that has received it."""

    charger: Charger
    action: str
    request: Payload
    context: Context[object]

    @property
    def state(self) -> ChargerState:
        return self.charger.state

    @property
    def link(self) -> CsmsLink:
        return self.charger.link(self.context.version)

    @property
    def number(self) -> int | None:
        """Of the connector or EVSE that the request names. It is -1 for a connector that no EVSE here has."""
        evse: Payload = self.request.get("evse", {})
        number: int | None = self.request.get("connectorId", self.request.get("evseId", evse.get("id")))
        return number if evse.get("connectorId", 1) == 1 else -1

    def then(self, work: Callable[[], Awaitable[object]]) -> None:
        self.charger.after_reply(self.context, work)


def start(command: IncomingCommand) -> Payload:
    request, scenario = command.request, command.state.scenario
    token = request.get("idToken") or {"idToken": request["idTag"]}
    transaction = Transaction(token, None if scenario.stays else scenario.readings, True, request.get("remoteStartId"))
    connector = command.state.claim(command.number, transaction)
    if connector is None:
        return REJECTED
    command.then(partial(charge, command.state, command.link, connector))
    return ACCEPTED


def stop(command: IncomingCommand) -> Payload:
    async def stop_it() -> None:
        command.state.stop(found, "Remote")

    if not (found := _named(command)):
        return REJECTED
    command.then(stop_it)
    return ACCEPTED


def transaction_status(command: IncomingCommand) -> Payload:
    ongoing = {"ongoingIndicator": bool(_named(command))} if "transactionId" in command.request else {}
    return ongoing | {"messagesInQueue": False}


def _named(command: IncomingCommand) -> list[Transaction]:
    wanted = command.request["transactionId"]
    return [each for each in command.state.transactions() if each.id == wanted and each.phase != "Finishing"]


def reset(command: IncomingCommand) -> Payload:
    state, kind = command.state, command.request["type"]

    async def begin() -> None:
        state.reset = "due"
        state.stop([] if kind == "OnIdle" else state.transactions(), _RESETS.get(kind, "Local"))

    if command.number or kind not in (*_RESETS, "OnIdle"):  # it can neither reset one EVSE nor resume a transaction
        return REJECTED
    state.reset = state.reset or "agreed"
    command.then(begin)
    return SCHEDULED if kind == "OnIdle" and state.transactions() else ACCEPTED


def change_availability(command: IncomingCommand) -> Payload:
    connectors = command.state.select(command.number)
    is_operative = command.request.get("type", command.request.get("operationalStatus")) == "Operative"
    if not connectors:
        return REJECTED
    is_change = any(each.is_operative != is_operative for each in connectors)
    for connector in connectors:
        connector.is_operative = is_operative
    if is_change and command.state.is_registered and not all(each.transaction for each in connectors):
        command.then(partial(command.charger.announce, command.link, command.number))
    return SCHEDULED if not is_operative and any(each.transaction for each in connectors) else ACCEPTED


def trigger(command: IncomingCommand) -> Payload:
    charger, link, wanted = command.charger, command.link, command.request["requestedMessage"]
    connectors = command.state.select(command.number)
    if wanted == "BootNotification":
        if command.state.is_registered and link.version.name != "1.6":  # F06.FR.17
            return REJECTED
        command.then(partial(charger.boot, link, "Triggered"))
    elif wanted == "Heartbeat":
        command.then(partial(link.tell, (wanted, {})))
    elif wanted in _IDLE:
        is_signed = (command.action, wanted) == ("ExtendedTriggerMessage", "FirmwareStatusNotification")
        command.then(partial(link.tell, (f"Signed{wanted}" if is_signed else wanted, {"status": "Idle"})))
    elif wanted not in ("StatusNotification", "MeterValues", "TransactionEvent"):
        return {"status": "NotImplemented"}
    elif not connectors or (wanted == "TransactionEvent" and all(each.status != "Charging" for each in connectors)):
        return REJECTED
    elif wanted == "StatusNotification":
        command.then(partial(_statuses, command))
    else:
        command.then(partial(_readings, command, wanted, connectors))
    return ACCEPTED


async def _statuses(command: IncomingCommand) -> None:
    is_station_alone = command.number == 0 and command.link.version.name == "1.6"  # section 5.17
    if is_station_alone:
        await command.link.tell(command.link.messages.status(command.state.whole()))
    else:
        await command.charger.announce(command.link, command.number)


async def _readings(command: IncomingCommand, wanted: str, connectors: list[Connector]) -> None:
    link, measurands = command.link, command.state.settings[MEASURANDS] or [ENERGY]
    for connector in connectors:
        if wanted == "MeterValues":
            await link.tell(link.messages.meter_values(connector, measurands, TRIGGER))
        elif connector.status == "Charging":
            await link.tell(link.messages.reading(connector, measurands, TRIGGER))


_KEYS = {each.key.lower(): each for each in SETTINGS if each.key}
_VARIABLES = [each for each in SETTINGS if each.component]


def get_configuration(command: IncomingCommand) -> Payload:
    names = command.request.get("key") or list(_KEYS)
    found = [_KEYS[name.lower()] for name in names if name.lower() in _KEYS]
    entries = [
        present(key=each.key, readonly=each.mutability == "ReadOnly", value=_shown(command, each)) for each in found
    ]
    unknown = [name for name in names if name.lower() not in _KEYS]
    return present(configurationKey=entries or None, unknownKey=unknown or None)


def change_configuration(command: IncomingCommand) -> Payload:
    setting = _KEYS.get(command.request["key"].lower())
    if setting is None:
        return {"status": "NotSupported"}
    return ACCEPTED if _change(command, setting, command.request["value"]) else REJECTED


def get_variables(command: IncomingCommand) -> Payload:
    def result(entry: Payload) -> Payload:
        setting = _addressed(entry)
        if isinstance(setting, str):
            return _result(entry, setting)
        value = _shown(command, setting)
        return _result(entry, "Rejected") if value is None else _result(entry, "Accepted") | {"attributeValue": value}

    return {"getVariableResult": list(map(result, command.request["getVariableData"]))}


def set_variables(command: IncomingCommand) -> Payload:
    def result(entry: Payload) -> Payload:
        setting = _addressed(entry)
        if isinstance(setting, str):
            return _result(entry, setting)
        return _result(entry, "Accepted" if _change(command, setting, entry["attributeValue"]) else "Rejected")

    return {"setVariableResult": list(map(result, command.request["setVariableData"]))}


def get_base_report(command: IncomingCommand) -> Payload:
    if command.request["reportBase"] == "SummaryInventory":
        return {"status": "NotSupported"}
    is_full = command.request["reportBase"] == "FullInventory"
    return _report(command, [each for each in _VARIABLES if is_full or each.mutability != "ReadOnly"])


def get_report(command: IncomingCommand) -> Payload:
    if "componentCriteria" in command.request:
        return {"status": "NotSupported"}
    wanted = command.request.get("componentVariable")
    found = [each for entry in wanted for each in _matching(entry)] if wanted else _VARIABLES
    return _report(command, list(dict.fromkeys(found)))


def _report(command: IncomingCommand, found: list[SimulatedSetting]) -> Payload:
    if not found:
        return {"status": "EmptyResultSet"}
    data = [
        {
            "component": {"name": each.component},
            "variable": {"name": each.variable},
            "variableAttribute": [present(value=_shown(command, each), mutability=each.mutability)],
            "variableCharacteristics": present(
                dataType=each.data_type,
                supportsMonitoring=False,
                valuesList=",".join(UNITS) if each.data_type == "MemberList" else None,
            ),
        }
        for each in found
    ]
    report = {"requestId": command.request["requestId"], "generatedAt": now(), "seqNo": 0, "reportData": data}
    command.then(partial(command.link.tell, ("NotifyReport", report)))
    return ACCEPTED


def _shown(command: IncomingCommand, setting: SimulatedSetting) -> str | None:
    return None if setting.mutability == "WriteOnly" else command.state.settings.text(setting)


def _change(command: IncomingCommand, setting: SimulatedSetting, text: str) -> bool:
    if not command.state.settings.change(setting, text):
        return False
    if setting.mutability == "WriteOnly":
        command.charger.station.password = bytes.fromhex(text) if setting is AUTHORIZATION_KEY else text
    command.state.changed()
    return True


def _matching(entry: Payload) -> list[SimulatedSetting]:
    """The variables of the entry's component, or only the one that it names."""

    def is_named(part: Payload, name: str | None) -> bool:
        return part["name"].lower() == str(name).lower() and "instance" not in part and "evse" not in part

    found = [each for each in _VARIABLES if is_named(entry["component"], each.component)]
    return [each for each in found if "variable" not in entry or is_named(entry["variable"], each.variable)]


def _addressed(entry: Payload) -> SimulatedSetting | str:
    """The setting that the entry is about, or the status that says why there is none."""
    if found := _matching(entry):
        return found[0] if entry.get("attributeType", "Actual") == "Actual" else "NotSupportedAttributeType"
    return "UnknownVariable" if _matching({"component": entry["component"]}) else "UnknownComponent"


def _result(entry: Payload, status: str) -> Payload:
    address = {key: entry[key] for key in ("component", "variable", "attributeType") if key in entry}
    return address | {"attributeStatus": status}


_COMMANDS: dict[str, Callable[[IncomingCommand], Payload]] = {
    "ChangeAvailability": change_availability,
    "ExtendedTriggerMessage": trigger,
    "GetTransactionStatus": transaction_status,
    "RemoteStartTransaction": start,
    "RemoteStopTransaction": stop,
    "RequestStartTransaction": start,
    "RequestStopTransaction": stop,
    "Reset": reset,
    "TriggerMessage": trigger,
}
_ANSWERS = _COMMANDS | {
    "ChangeConfiguration": change_configuration,
    "GetBaseReport": get_base_report,
    "GetConfiguration": get_configuration,
    "GetReport": get_report,
    "GetVariables": get_variables,
    "SetVariables": set_variables,
}


def handlers(version: Version, chargers: Mapping[str, Charger]) -> Fallbacks:
    """One set serves a whole fleet: a request finds its charger by the identity. Other commands are agreed to."""
    own = {name: partial(_answer, chargers, action) for name, action in version.actions.items() if name in _ANSWERS}
    return Fallbacks(version, "station", {**agreeable_handlers(version, "station"), **own})


async def _answer(chargers: Mapping[str, Charger], action: Action, request: Model, context: Context[object]) -> Model:
    assert action.response is not None
    charger = chargers[context.identity]
    if action.name in _COMMANDS:
        await charger.settle()
    response = _ANSWERS[action.name](IncomingCommand(charger, action.name, request.to_dict(), context))
    charger.state.changed()
    return action.response.from_dict(response)
