"""What the stations say. Ids, times and values differ from frame to frame, so that no cache can help a server."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from uuid import UUID

_SAMPLES = [
    ("Energy.Active.Import.Register", None, "Wh"),
    *(
        (measurand, phase, unit)
        for measurand, unit in (("Power.Active.Import", "W"), ("Current.Import", "A"), ("Voltage", "V"))
        for phase in ("L1", "L2", "L3")
    ),
]


@dataclass(frozen=True)
class Work:
    subprotocol: str
    action: str
    payload: Callable[[int], object]

    def text(self, number: int) -> str:
        return json.dumps(self.payload(number), separators=(",", ":"))

    def frame(self, number: int) -> bytes:
        return f'[2,"{UUID(int=number)}","{self.action}",{self.text(number)}]'.encode()


def _time(number: int) -> str:
    return f"{datetime(2026, 1, 1, tzinfo=UTC) + timedelta(seconds=number):%Y-%m-%dT%H:%M:%S}.{number % 1000:03}Z"


def _meter_value(number: int, reading: Callable[[float, str], dict[str, object]]) -> object:
    samples = [
        reading(number + index + 0.5, unit)
        | {"context": "Sample.Periodic", "measurand": measurand}
        | ({"phase": phase} if phase else {})
        for index, (measurand, phase, unit) in enumerate(_SAMPLES)
    ]
    return [{"timestamp": _time(number), "sampledValue": samples}]


def _meter_values(number: int) -> object:
    values = _meter_value(number, lambda value, unit: {"value": str(value), "unit": unit})
    return {"connectorId": 1, "transactionId": number, "meterValue": values}


def _transaction_event(number: int) -> object:
    return {
        "eventType": "Updated",
        "timestamp": _time(number),
        "triggerReason": "MeterValuePeriodic",
        "seqNo": number,
        "transactionInfo": {"transactionId": str(UUID(int=number)), "chargingState": "Charging"},
        "evse": {"id": 1, "connectorId": 1},
        "meterValue": _meter_value(number, lambda value, unit: {"value": value, "unitOfMeasure": {"unit": unit}}),
    }


def _local_list(entries: int) -> object:
    listed = [
        {"idTag": f"TAG{index:08}", "idTagInfo": {"status": "Accepted", "expiryDate": _time(index)}}
        for index in range(entries)
    ]
    return {"listVersion": 1, "updateType": "Full", "localAuthorizationList": listed}


BOOT = Work("ocpp1.6", "BootNotification", lambda _: {"chargePointVendor": "Bench", "chargePointModel": "Mark"})
HEARTBEAT = Work("ocpp1.6", "Heartbeat", lambda _: {})
METER_VALUES = Work("ocpp1.6", "MeterValues", _meter_values)
TRANSACTION_EVENT = Work("ocpp2.0.1", "TransactionEvent", _transaction_event)
LOCAL_LIST = Work("ocpp1.6", "SendLocalList", _local_list)
"""Its number is how many entries it has."""
INVALID = Work("ocpp1.6", "MeterValues", lambda _: {"connectorId": "one", "meterValue": []})
