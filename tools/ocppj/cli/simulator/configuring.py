"""How a simulated station answers the commands that get and set its keys or variables."""

from functools import partial

from ocppj.cli.simulator import settings
from ocppj.cli.simulator.commands import ACCEPTED, REJECTED, IncomingCommand
from ocppj.cli.simulator.messages import Payload, now, present
from ocppj.cli.simulator.settings import SimulatedSetting

_KEYS = {each.key.lower(): each for each in settings.SETTINGS if each.key}
_VARIABLES = [each for each in settings.SETTINGS if each.component]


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
                valuesList=",".join(settings.UNITS) if each.data_type == "MemberList" else None,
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
        command.charger.station.password = bytes.fromhex(text) if setting is settings.AUTHORIZATION_KEY else text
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
