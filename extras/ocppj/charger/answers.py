"""The handler that reads, changes and reports a station's settings for the CSMS."""

import logging
import math
import sys
from collections.abc import Awaitable, Callable, Iterable, Mapping
from datetime import UTC, datetime
from decimal import Decimal
from functools import cache
from typing import Any, Final, TypeAlias

from ocppj import Model, OcppError, Version
from ocppj.charger.storage import HeldSetting, SettingAddress, by_any_spelling, folded

LOGGER: Final = logging.getLogger("ocppj")

VARIABLES_PER_PART: Final = 20
MAX_VALUES_LIST: Final = 1000

_ACTIONS: Final = (
    "GetConfiguration",
    "ChangeConfiguration",
    "GetVariables",
    "SetVariables",
    "GetBaseReport",
    "GetReport",
)
_DATA_TYPES: Final = {bool: "boolean", int: "integer", Decimal: "decimal", datetime: "dateTime", tuple: "MemberList"}
_SEQUENCES: Final = ("timesource", "networkconfigurationpriority")
_PROBLEMS: Final = ("problem", "tripped", "overload", "fallback")

# Any: a message of some version, a part of one, or its context, which this layer cannot name.
_Received: TypeAlias = Any
Changer: TypeAlias = Callable[[HeldSetting, str], Awaitable[tuple[str, str | None]]]
"""Sets a value for the CSMS. It returns the status, and the reason code if that is Rejected."""


class SettingAnswers:
    """The methods of the handler. `handler_class` adds the protocols of one version."""

    def __init__(self, version: Version, entries: Mapping[SettingAddress, HeldSetting], change: Changer) -> None:
        self._version, self._entries, self._change = version, entries, change
        self._named = by_any_spelling(entries)

    async def on_get_configuration(self, request: _Received, context: object) -> Model:
        asked = {name: self._key(name) for name in request.key or ()}
        found = dict.fromkeys(filter(None, asked.values())) if asked else self._entries.values()
        keys = [{"key": each.label, "readonly": not each.is_writable, "value": _shown(each)} for each in found]
        unknown = [name for name, entry in asked.items() if entry is None]
        return self._response("GetConfiguration", configuration_key=keys or None, unknown_key=unknown or None)

    async def on_change_configuration(self, request: _Received, context: object) -> Model:
        entry = self._key(request.key)
        status, _ = ("NotSupported", None) if entry is None else await self._change(entry, request.value)
        return self._response("ChangeConfiguration", status=status)

    async def on_get_variables(self, request: _Received, context: object) -> Model:
        results = []
        for asked in request.get_variable_data:
            if isinstance(entry := self._variable(asked), str):
                results.append(_result(asked, entry))
            elif entry.setting.is_readable:
                results.append(_result(asked, "Accepted") | {"attribute_value": entry.text})
            else:
                results.append(_result(asked, "Rejected", "WriteOnly"))
        return self._response("GetVariables", get_variable_result=results)

    async def on_set_variables(self, request: _Received, context: object) -> Model:
        results = []
        for asked in request.set_variable_data:
            entry = self._variable(asked)
            outcome = (entry, None) if isinstance(entry, str) else await self._change(entry, asked.attribute_value)
            results.append(_result(asked, *outcome))
        return self._response("SetVariables", set_variable_result=results)

    async def on_get_base_report(self, request: _Received, context: _Received) -> Model:
        def is_wanted(address: SettingAddress, entry: HeldSetting) -> bool:
            if request.report_base == "SummaryInventory":
                return address.name == "availabilitystate" or (address.name in _PROBLEMS and entry.value is True)
            return request.report_base == "FullInventory" or entry.is_writable

        found = [address for address, entry in self._entries.items() if is_wanted(address, entry)]
        return self._report("GetBaseReport", request.request_id, found, context)

    async def on_get_report(self, request: _Received, context: _Received) -> Model:
        def meets(address: SettingAddress, criterion: str) -> bool:  # B08.FR.07 to B08.FR.10
            flag = self._entries.get(address._replace(name=criterion.lower(), instance=None, attribute=None))
            return criterion != "Problem" if flag is None else flag.value is True

        patterns, criteria = set(map(_address, request.component_variable or ())), set(request.component_criteria or ())
        asked = {entry for address, entry in self._named.items() if any(_matches(address, each) for each in patterns)}
        found = [
            address
            for address, entry in self._entries.items()
            if not patterns or entry in asked
            if not criteria or any(meets(address, criterion) for criterion in criteria)
        ]
        return self._report("GetReport", request.request_id, found, context)

    def _key(self, name: str) -> HeldSetting | None:
        return self._entries.get(folded(SettingAddress(None, None, None, None, name, None, None)))

    def _variable(self, asked: _Received) -> HeldSetting | str:
        """The entry that is asked for, or the status that says why there is none."""
        address = _address(asked)
        if address in self._named:
            return self._named[address]
        if any(known[:6] == address[:6] for known in self._named):
            return "NotSupportedAttributeType"
        return "UnknownVariable" if any(known[:4] == address[:4] for known in self._entries) else "UnknownComponent"

    def _report(self, action: str, request_id: int, found: Iterable[SettingAddress], context: _Received) -> Model:
        variables: dict[object, list[HeldSetting]] = {}
        for address in found:
            variables.setdefault(address[:6], []).append(self._entries[address])
        data, report = list(map(_report_data, variables.values())), self._version.actions["NotifyReport"].request
        head: dict[str, Any] = {"request_id": request_id, "generated_at": datetime.now(UTC)}
        parts = []
        for number, start in enumerate(range(0, len(data), VARIABLES_PER_PART)):
            end = start + VARIABLES_PER_PART
            parts.append(report(**head | {"seq_no": number, "tbc": end < len(data), "report_data": data[start:end]}))
        context.after_reply(_send, context, parts)
        return self._response(action, status="Accepted" if parts else "EmptyResultSet")

    def _response(self, action: str, **fields: object) -> Model:
        response = self._version.actions[action].response
        assert response is not None
        return response(**fields)


@cache
def handler_class(version: Version) -> Callable[[Version, Mapping[SettingAddress, HeldSetting], Changer], Any]:
    """Each protocol is in the package that has the version as its `VERSION`, above the module of its request."""
    protocols = []
    for action in (version.actions[name] for name in _ACTIONS if name in version.actions):
        package = action.request.__module__
        while not hasattr(sys.modules[package], f"{action.name}Handler"):
            package = package.rpartition(".")[0]
        protocols.append(getattr(sys.modules[package], f"{action.name}Handler"))
    return type("SettingsHandler", (SettingAnswers, *protocols), {})


async def _send(context: _Received, parts: list[Model]) -> None:
    try:
        for part in parts:
            await context.peer.call(part)
    except OcppError as error:
        LOGGER.warning("%s: a report was cut short: %s", context.identity, error, extra={"identity": context.identity})


def _shown(entry: HeldSetting) -> str | None:
    return entry.text if entry.setting.is_readable else None


def _address(asked: _Received) -> SettingAddress:
    component, evse, variable = asked.component, asked.component.evse, asked.variable
    place = (evse.id, evse.connector_id) if evse else (None, None)
    names = (variable.name, variable.instance) if variable else (None, None)
    attribute = getattr(asked, "attribute_type", None)
    return folded(SettingAddress._make((component.name, component.instance, *place, *names, attribute)))


def _matches(address: SettingAddress, pattern: SettingAddress) -> bool:
    """In GetReport, a part that is left out stands for all (B08.FR.20 to B08.FR.25)."""
    return all(wanted in (None, part) for part, wanted in zip(address, pattern, strict=True))


def _result(asked: _Received, status: str, reason: str | None = None) -> dict[str, object]:
    return {
        "component": asked.component,
        "variable": asked.variable,
        "attribute_type": asked.attribute_type or "Actual",
        "attribute_status": status,
        "attribute_status_info": reason and {"reason_code": reason},
    }


def _report_data(attributes: list[HeldSetting]) -> dict[str, object]:
    entry = attributes[0]
    setting, value = entry.setting, entry.value
    data_type = _DATA_TYPES.get(type(value), "OptionList" if setting.kind.options else "string")
    options = None
    if data_type.endswith("List"):  # 2.1 has more measurands than fit, and those in use must be among them
        in_use = [] if not setting.is_readable else entry.text.split(",")
        options = ",".join(filter(None, dict.fromkeys([*in_use, *setting.kind.options])))
        options = f"{options},"[: MAX_VALUES_LIST + 1].rpartition(",")[0]
    bounds = next((each.bounds for each in attributes if each.bounds), (math.inf, math.inf))
    low, high = (bound if math.isfinite(bound) else None for bound in bounds)
    evse = None if setting.evse is None else {"id": setting.evse, "connector_id": setting.connector}
    return {
        "component": {"name": setting.component, "instance": setting.component_instance, "evse": evse},
        "variable": {"name": setting.name, "instance": setting.instance},
        "variable_attribute": [
            {"type": each.setting.attribute or "Actual", "value": _shown(each), "mutability": _mutability(each)}
            for each in attributes
        ],
        "variable_characteristics": {
            "data_type": "SequenceList" if options is not None and setting.name.lower() in _SEQUENCES else data_type,
            "unit": setting.unit,
            "min_limit": low,
            "max_limit": high,
            "values_list": options,
            "supports_monitoring": False,
        },
    }


def _mutability(entry: HeldSetting) -> str:
    return "WriteOnly" if not entry.setting.is_readable else "ReadWrite" if entry.is_writable else "ReadOnly"
