"""A simulated station's settings. Each is a configuration key in 1.6, a variable in 2.x, or both."""

import re
from dataclasses import dataclass
from typing import Any, Literal

from ocppj.model import kinds

CONNECTORS = 2
MAX_SECONDS = 2**31 - 1
ENERGY, POWER, CURRENT, VOLTAGE = "Energy.Active.Import.Register", "Power.Active.Import", "Current.Import", "Voltage"
UNITS = {ENERGY: "Wh", POWER: "W", CURRENT: "A", VOLTAGE: "V"}

# Any: each kind reads and writes a type of its own.
_KINDS: dict[str, kinds.Kind[Any, Any]] = {
    "integer": kinds.INTEGER,
    "boolean": kinds.BOOLEAN,
    "MemberList": kinds.list_of(*UNITS),
    "string": kinds.TEXT,
}


@dataclass(frozen=True)
class SimulatedSetting:
    key: str | None
    component: str | None
    variable: str | None
    data_type: Literal["integer", "boolean", "MemberList", "string"]
    default: str
    mutability: Literal["ReadOnly", "ReadWrite", "WriteOnly"] = "ReadWrite"
    pattern: str = ".*"


HEARTBEAT_INTERVAL = SimulatedSetting("HeartbeatInterval", "OCPPCommCtrlr", "HeartbeatInterval", "integer", "300")
SAMPLE_INTERVAL = SimulatedSetting("MeterValueSampleInterval", "SampledDataCtrlr", "TxUpdatedInterval", "integer", "10")
MEASURANDS = SimulatedSetting(
    "MeterValuesSampledData", "SampledDataCtrlr", "TxUpdatedMeasurands", "MemberList", f"{ENERGY},{POWER}"
)
AUTHORIZE_REMOTE_START = SimulatedSetting(
    "AuthorizeRemoteTxRequests", "AuthCtrlr", "AuthorizeRemoteStart", "boolean", "true"
)
STOP_ON_INVALID_ID = SimulatedSetting("StopTransactionOnInvalidId", "TxCtrlr", "StopTxOnInvalidId", "boolean", "true")
AUTHORIZATION_KEY = SimulatedSetting(
    "AuthorizationKey", None, None, "string", "", "WriteOnly", "([0-9A-Fa-f]{2}){16,20}"
)
PASSWORD = SimulatedSetting(None, "SecurityCtrlr", "BasicAuthPassword", "string", "", "WriteOnly", ".{16,64}")
SETTINGS = (
    HEARTBEAT_INTERVAL,
    SAMPLE_INTERVAL,
    MEASURANDS,
    AUTHORIZE_REMOTE_START,
    STOP_ON_INVALID_ID,
    AUTHORIZATION_KEY,
    PASSWORD,
    SimulatedSetting("ConnectionTimeOut", "TxCtrlr", "EVConnectionTimeOut", "integer", "60"),
    SimulatedSetting("LocalAuthorizeOffline", "AuthCtrlr", "LocalAuthorizeOffline", "boolean", "false"),
    SimulatedSetting("LocalPreAuthorize", "AuthCtrlr", "LocalPreAuthorize", "boolean", "false"),
    SimulatedSetting("ResetRetries", "OCPPCommCtrlr", "ResetRetries", "integer", "1"),
    SimulatedSetting("StopTransactionOnEVSideDisconnect", "TxCtrlr", "StopTxOnEVSideDisconnect", "boolean", "true"),
    SimulatedSetting("NumberOfConnectors", None, None, "integer", str(CONNECTORS), "ReadOnly"),
    SimulatedSetting("SupportedFeatureProfiles", None, None, "string", "Core,RemoteTrigger", "ReadOnly"),
    SimulatedSetting(None, "ChargingStation", "Model", "string", "Simulator", "ReadOnly"),
    SimulatedSetting(None, "ChargingStation", "VendorName", "string", "ocppj", "ReadOnly"),
)


class Configuration:
    def __init__(self) -> None:
        self._changed: dict[SimulatedSetting, str] = {}

    def text(self, setting: SimulatedSetting) -> str:
        return self._changed.get(setting, setting.default)

    # Any: the type follows from the setting's `data_type`.
    def __getitem__(self, setting: SimulatedSetting) -> Any:
        return _KINDS[setting.data_type].parse(self.text(setting))

    def change(self, setting: SimulatedSetting, text: str) -> bool:
        """Whether the value was taken."""
        kind = _KINDS[setting.data_type]
        try:
            value = kind.parse(text)
        except ValueError:
            return False
        if setting.mutability == "ReadOnly" or not re.fullmatch(setting.pattern, text):
            return False
        if isinstance(value, int) and not 0 <= value <= MAX_SECONDS:
            return False
        if isinstance(value, tuple) and not set(value) <= set(UNITS):
            return False
        self._changed[setting] = kind.write(tuple(dict.fromkeys(value)) if isinstance(value, tuple) else value)
        return True
