"""What a simulated station knows, and the messages that say it.

Payloads are in wire form, so that one class serves both 2.0.1 and 2.1.
"""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any, Literal, TypeAlias
from uuid import uuid4

import anyio

from ocppj.model import kinds, timestamps
from ocppj.model.version import Version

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
    """A setting of the simulated station: a configuration key in 1.6, a variable in 2.x, or both."""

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
    """The present values of one station's settings."""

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


WATTS, VOLTS, PHASES = 11_040, 230, 3
WH_PER_READING = 250

StopReason: TypeAlias = Literal["Local", "Remote", "DeAuthorized", "SoftReset", "HardReset", "ImmediateReset"]
Status: TypeAlias = Literal["Available", "Preparing", "Charging", "Finishing", "Unavailable"]


@dataclass(frozen=True)
class Scenario:
    """What each simulated station does."""

    id_tag: str
    readings: int
    interval: float = 0
    custom_data: dict[str, object] | None = None
    stays: bool = False
    """Whether the station goes on after its first transaction."""
    is_idle: bool = False
    """Whether it leaves the start of that transaction to the CSMS."""


@dataclass(eq=False)
class Transaction:
    """One charging session of a simulated station."""

    token: dict[str, object]
    """An IdToken of 2.x. In 1.6 only its `idToken` is sent."""
    readings: int | None
    """After so many it ends by itself. With None it runs until it is stopped, and its meter follows the clock."""
    is_remote: bool = False
    remote_start_id: int | None = None
    id: str | int = field(default_factory=lambda: str(uuid4()))
    """In 1.6, the CSMS's number takes its place."""
    phase: Literal["Preparing", "Charging", "Finishing"] = "Preparing"
    events: int = 0
    metered_until: float = 0
    stop_reason: StopReason | None = None


@dataclass(eq=False)
class Connector:
    """A connector and its meter. In 2.x it is an EVSE with one connector."""

    id: int
    is_operative: bool = True
    wh: float = 0
    transaction: Transaction | None = None

    @property
    def status(self) -> Status:
        if self.transaction is not None:
            return self.transaction.phase
        return "Available" if self.is_operative else "Unavailable"

    def measure(self) -> dict[str, int]:
        """Bring the meter up to now, and read it."""
        running = self.transaction if self.status == "Charging" else None
        if running is not None and running.readings is None:
            now = anyio.current_time()
            self.wh += WATTS * (now - running.metered_until) / 3600
            running.metered_until = now
        watts = WATTS if running else 0
        return {
            ENERGY: int(self.wh),
            POWER: watts,
            CURRENT: watts // VOLTS // PHASES,
            VOLTAGE: VOLTS,
        }


class ChargerState:
    """What a simulated station knows, and a way to wait until that changes. Whoever changes it calls `changed`."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.settings = Configuration()
        if scenario.interval:
            self.settings.change(SAMPLE_INTERVAL, str(math.ceil(scenario.interval)))
        self.connectors = [Connector(number) for number in range(1, CONNECTORS + 1)]
        self.is_registered = False
        self.is_closing = False
        self.reset: Literal["agreed", "due"] | None = None
        """A reset is due once the CSMS has had its answer, and happens when no transaction is left."""
        self.running = 0
        """Transactions that have a connector or have yet to say that it is free."""
        self.finished = 0
        self.unanswered: set[object] = {"BootNotification"}
        """What the CSMS has yet to answer, and where its answer decides how a command is answered."""
        self._change = anyio.Event()

    def changed(self) -> None:
        self._change.set()
        self._change = anyio.Event()

    async def until(self, condition: Callable[[], object], seconds: float | None = None) -> None:
        with anyio.move_on_after(seconds):
            while not condition():
                await self._change.wait()

    async def interval(self, setting: SimulatedSetting, is_over: Callable[[], object]) -> None:
        """Wait as many seconds as the setting says, also if it is changed meanwhile. With 0, only `is_over` ends it."""
        started = anyio.current_time()
        while not is_over():
            with anyio.CancelScope(deadline=started + (self.settings[setting] or math.inf)) as scope:
                await self._change.wait()
            if scope.cancelled_caught:
                return

    def select(self, number: int | None) -> list[Connector]:
        """None and 0 stand for the whole station. The list is empty if there is no such connector."""
        return [each for each in self.connectors if not number or each.id == number]

    def whole(self) -> Connector:
        """The station itself, which 1.6 calls connector 0."""
        return Connector(0, any(each.is_operative for each in self.connectors))

    def claim(self, number: int | None, transaction: Transaction) -> Connector | None:
        """Give the transaction that connector, or the first free one, if the station can start it now."""
        free = next((each for each in self.select(number) if each.status == "Available"), None)
        if free is None or number == 0 or not self.is_registered or self.is_closing or self.reset:
            return None
        free.transaction = transaction
        self.running += 1
        return free

    def transactions(self) -> list[Transaction]:
        return [each.transaction for each in self.connectors if each.transaction]

    def stop(self, transactions: list[Transaction], reason: StopReason) -> None:
        for transaction in transactions:
            transaction.stop_reason = transaction.stop_reason or reason
        self.changed()


# Any: plain JSON, which a model of the connection's version validates.
Payload: TypeAlias = dict[str, Any]
ActionPayload: TypeAlias = tuple[str, Payload]
"""An action, and its request."""

PERIODIC, TRIGGER = "Sample.Periodic", "Trigger"
_STOP_TRIGGERS = {"Local": "StopAuthorized", "Remote": "RemoteStop", "DeAuthorized": "Deauthorized"}


def now() -> str:
    return timestamps.write(datetime.now(UTC))


def present(**properties: object) -> Payload:
    return {key: value for key, value in properties.items() if value is not None}


def verdict(response: Payload) -> str:
    """What a response says of the token. One that says nothing has no objection."""
    return str((response.get("idTagInfo") or response.get("idTokenInfo") or {}).get("status", "Accepted"))


class Messages16:
    """The requests of a simulated 1.6 station."""

    def boot(self, reason: str) -> ActionPayload:
        return "BootNotification", {"chargePointVendor": "ocppj", "chargePointModel": "Simulator"}

    def status(self, connector: Connector) -> ActionPayload:
        state = {"connectorId": connector.id, "status": connector.status}
        return "StatusNotification", state | {"errorCode": "NoError", "timestamp": now()}

    def authorize(self, transaction: Transaction) -> ActionPayload:
        return "Authorize", {"idTag": transaction.token["idToken"]}

    def start(self, connector: Connector, transaction: Transaction) -> ActionPayload:
        who = {"connectorId": connector.id, "idTag": transaction.token["idToken"]}
        return "StartTransaction", who | {"meterStart": int(connector.wh), "timestamp": now()}

    def reading(self, connector: Connector, measurands: Sequence[str], context: str, _: object = None) -> ActionPayload:
        values, running = connector.measure(), connector.transaction if connector.status == "Charging" else None
        samples = [
            {"value": str(values[name]), "context": context, "measurand": name, "unit": UNITS[name]}
            for name in measurands
        ]
        groups = [{"timestamp": now(), "sampledValue": samples}]
        return "MeterValues", present(connectorId=connector.id, transactionId=running and running.id, meterValue=groups)

    meter_values = reading

    def stop(self, connector: Connector, transaction: Transaction) -> ActionPayload:
        end = {"transactionId": transaction.id, "meterStop": int(connector.wh), "timestamp": now()}
        return "StopTransaction", end | {"reason": transaction.stop_reason}


class Messages2x:
    """The requests of a simulated 2.0.1 or 2.1 station."""

    def boot(self, reason: str) -> ActionPayload:
        return "BootNotification", {"reason": reason, "chargingStation": {"vendorName": "ocppj", "model": "Simulator"}}

    def status(self, connector: Connector) -> ActionPayload:
        status = "Occupied" if connector.transaction else connector.status
        place = {"evseId": connector.id, "connectorId": 1}
        return "StatusNotification", place | {"connectorStatus": status, "timestamp": now()}

    def authorize(self, transaction: Transaction) -> ActionPayload:
        return "Authorize", {"idToken": transaction.token}

    def start(self, connector: Connector, transaction: Transaction) -> ActionPayload:
        return _event(
            transaction,
            "Started",
            "RemoteStart" if transaction.is_remote else "Authorized",
            present(chargingState="Charging", remoteStartId=transaction.remote_start_id),
            idToken=transaction.token,
            evse={"id": connector.id, "connectorId": 1},
            meterValue=_meter_value(connector, [ENERGY], "Transaction.Begin"),
        )

    def reading(
        self, connector: Connector, measurands: Sequence[str], context: str, custom: object = None
    ) -> ActionPayload:
        assert connector.transaction is not None
        trigger, info = ("Trigger", {"chargingState": "Charging"}) if context == TRIGGER else ("MeterValuePeriodic", {})
        groups = _meter_value(connector, measurands, context)
        return _event(connector.transaction, "Updated", trigger, info, meterValue=groups, customData=custom)

    def meter_values(self, connector: Connector, measurands: Sequence[str], context: str) -> ActionPayload:
        return "MeterValues", {"evseId": connector.id, "meterValue": _meter_value(connector, measurands, context)}

    def stop(self, connector: Connector, transaction: Transaction) -> ActionPayload:
        trigger = _STOP_TRIGGERS.get(transaction.stop_reason or "Local", "ResetCommand")
        groups = _meter_value(connector, [ENERGY, POWER], "Transaction.End")
        return _event(transaction, "Ended", trigger, {"stoppedReason": transaction.stop_reason}, meterValue=groups)


Messages: TypeAlias = Messages16 | Messages2x


def messages_of(version: Version) -> Messages:
    return Messages16() if version.name == "1.6" else Messages2x()


def _event(transaction: Transaction, kind: str, trigger: str, info: Payload, **rest: object) -> ActionPayload:
    head = {"eventType": kind, "timestamp": now(), "triggerReason": trigger, "seqNo": transaction.events}
    transaction.events += 1
    return "TransactionEvent", head | present(transactionInfo={"transactionId": transaction.id} | info, **rest)


def _meter_value(connector: Connector, measurands: Sequence[str], context: str) -> list[Payload]:
    values = connector.measure()
    samples = [
        {"value": values[name], "context": context, "measurand": name, "unitOfMeasure": {"unit": UNITS[name]}}
        for name in measurands
    ]
    return [{"timestamp": now(), "sampledValue": samples}]
