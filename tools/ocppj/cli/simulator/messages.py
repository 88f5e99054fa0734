"""What a simulated station sends. Payloads are in wire form, so that one class serves both 2.0.1 and 2.1."""

from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any, TypeAlias

from ocppj.cli.simulator.settings import ENERGY, POWER, UNITS
from ocppj.cli.simulator.state import Connector, Transaction
from ocppj.model import timestamps
from ocppj.model.version import Version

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
