"""The requests of a simulated station, in wire form."""

from collections.abc import Sequence
from datetime import UTC, datetime
from typing import TypeAlias

from ocppj.cli.simulator.state import UNITS, ActionPayload, Connector, Job, Payload, SimulatedTransaction
from ocppj.model import timestamps

VENDOR, MODEL = "ocppj", "Simulator"
PERIODIC, CLOCK, TRIGGER = "Sample.Periodic", "Sample.Clock", "Trigger"
_READING_TRIGGERS = {PERIODIC: "MeterValuePeriodic", CLOCK: "MeterValueClock", TRIGGER: "Trigger"}
_STOP_TRIGGERS = {"Local": "StopAuthorized", "Remote": "RemoteStop", "DeAuthorized": "Deauthorized"}


def now() -> str:
    return timestamps.write(datetime.now(UTC))


def present(**properties: object) -> Payload:
    return {key: value for key, value in properties.items() if value is not None}


def token_in(payload: Payload) -> Payload:
    """The token of a request or of an entry in a local list, as 2.x has it."""
    return payload.get("idToken") or {"idToken": payload["idTag"]}


def group_in(payload: Payload) -> Payload | None:
    return {"idToken": payload["parentIdTag"]} if "parentIdTag" in payload else payload.get("groupIdToken")


def info_in(payload: Payload) -> Payload:
    """What a response or an entry in a local list says of a token."""
    return payload.get("idTagInfo") or payload.get("idTokenInfo") or {}


def job_status(job: Job) -> ActionPayload:
    return job.notification, present(status=job.status, requestId=None if job.status == "Idle" else job.request_id)


class Messages16:
    """The requests of a simulated 1.6 station."""

    def boot(self, reason: str) -> ActionPayload:
        return "BootNotification", {"chargePointVendor": VENDOR, "chargePointModel": MODEL}

    def status(self, connector: Connector) -> ActionPayload:
        state = {"connectorId": connector.id, "status": connector.status}
        return "StatusNotification", state | {"errorCode": "NoError", "timestamp": now()}

    def authorize(self, transaction: SimulatedTransaction) -> ActionPayload:
        return "Authorize", {"idTag": transaction.token["idToken"]}

    def start(self, connector: Connector, transaction: SimulatedTransaction, _: Sequence[str]) -> ActionPayload:
        who = present(connectorId=connector.id, idTag=transaction.token["idToken"])
        meter = {"meterStart": int(connector.wh), "timestamp": now()}
        return "StartTransaction", who | meter | present(reservationId=transaction.reservation_id)

    def reading(self, connector: Connector, measurands: Sequence[str], context: str, _: object = None) -> ActionPayload:
        values, running = connector.measure(), connector.transaction if connector.is_charging else None
        samples = [
            {"value": str(values[name]), "context": context, "measurand": name, "unit": UNITS[name]}
            for name in measurands
        ]
        groups = [{"timestamp": now(), "sampledValue": samples}]
        number = running.id if running and isinstance(running.id, int) else None  # or the queue fills it in
        return "MeterValues", present(connectorId=connector.id, transactionId=number, meterValue=groups)

    meter_values = reading

    def stop(self, connector: Connector, transaction: SimulatedTransaction, _: Sequence[str]) -> ActionPayload:
        return "StopTransaction", {
            "meterStop": int(connector.wh),
            "timestamp": now(),
            "reason": transaction.stop_reason,
        }


class Messages2x:
    """The requests of a simulated 2.0.1 or 2.1 station."""

    def boot(self, reason: str) -> ActionPayload:
        return "BootNotification", {"reason": reason, "chargingStation": {"vendorName": VENDOR, "model": MODEL}}

    def status(self, connector: Connector) -> ActionPayload:
        place = {"evseId": connector.id, "connectorId": 1}
        return "StatusNotification", place | {"connectorStatus": connector.availability, "timestamp": now()}

    def authorize(self, transaction: SimulatedTransaction) -> ActionPayload:
        return "Authorize", {"idToken": transaction.token}

    def start(
        self, connector: Connector, transaction: SimulatedTransaction, measurands: Sequence[str]
    ) -> ActionPayload:
        return _event(
            transaction,
            "Started",
            "RemoteStart" if transaction.is_remote else "Authorized",
            present(chargingState=connector.status, remoteStartId=transaction.remote_start_id),
            idToken=transaction.token,
            evse={"id": connector.id, "connectorId": 1},
            reservationId=transaction.reservation_id,
            meterValue=_meter_value(connector, measurands, "Transaction.Begin"),
        )

    def charging_state(self, connector: Connector, transaction: SimulatedTransaction) -> ActionPayload:
        return _event(transaction, "Updated", "ChargingStateChanged", {"chargingState": connector.status})

    def reading(
        self, connector: Connector, measurands: Sequence[str], context: str, custom: object = None
    ) -> ActionPayload:
        assert connector.transaction is not None
        info = {"chargingState": connector.status} if context == TRIGGER else {}
        rest = {"meterValue": _meter_value(connector, measurands, context), "customData": custom}
        return _event(connector.transaction, "Updated", _READING_TRIGGERS[context], info, **rest)

    def meter_values(self, connector: Connector, measurands: Sequence[str], context: str) -> ActionPayload:
        return "MeterValues", {"evseId": connector.id, "meterValue": _meter_value(connector, measurands, context)}

    def stop(self, connector: Connector, transaction: SimulatedTransaction, measurands: Sequence[str]) -> ActionPayload:
        trigger = _STOP_TRIGGERS.get(transaction.stop_reason or "Local", "ResetCommand")
        groups = _meter_value(connector, measurands, "Transaction.End")
        return _event(transaction, "Ended", trigger, {"stoppedReason": transaction.stop_reason}, meterValue=groups)


Messages: TypeAlias = Messages16 | Messages2x


def _event(transaction: SimulatedTransaction, kind: str, trigger: str, info: Payload, **rest: object) -> ActionPayload:
    head = {"eventType": kind, "timestamp": now(), "triggerReason": trigger, "seqNo": transaction.events}
    transaction.events += 1
    return "TransactionEvent", head | present(transactionInfo={"transactionId": transaction.id} | info, **rest)


def _meter_value(connector: Connector, measurands: Sequence[str], context: str) -> list[Payload] | None:
    values = connector.measure()
    samples = [
        {"value": values[name], "context": context, "measurand": name, "unitOfMeasure": {"unit": UNITS[name]}}
        for name in measurands
    ]
    return [{"timestamp": now(), "sampledValue": samples}] if samples else None
