"""A station's side of one charging transaction, in any version."""

import json
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, cast
from uuid import uuid4

import anyio

from ocppj.model import timestamps
from ocppj.model.base import Model
from ocppj.model.errors import OcppError
from ocppj.model.version import FromStation, Version
from ocppj.roles.station import Station

WH_PER_READING = 250


class Declined(OcppError):
    """The CSMS answered, and its answer was no."""


@dataclass(frozen=True)
class Plan:
    id_tag: str
    readings: int
    interval: float = 0
    custom_data: dict[str, object] | None = None


class Driver:
    """Payloads are written as JSON, so that one script serves both 2.0.1 and 2.1."""

    def __init__(self, station: Station, version: Version, plan: Plan) -> None:
        self._station = station
        self._version = version
        self._plan = plan
        self._is_16 = "StartTransaction" in version.actions

    async def boot(self) -> None:
        if self._is_16:
            answer = await self._call("BootNotification", chargePointVendor="ocppj", chargePointModel="Simulator")
        else:
            model = {"vendorName": "ocppj", "model": "Simulator"}
            answer = await self._call("BootNotification", reason="PowerUp", chargingStation=model)
        _expect_accepted("BootNotification", answer["status"])

    async def charge(self, remote_start_id: int | None = None) -> None:
        await (self._charge_16() if self._is_16 else self._charge_2x(remote_start_id))

    async def _charge_16(self) -> None:
        plan = self._plan
        _expect_accepted("Authorize", (await self._call("Authorize", idTag=plan.id_tag))["idTagInfo"]["status"])
        started = await self._call("StartTransaction", connectorId=1, idTag=plan.id_tag, meterStart=0, timestamp=_now())
        transaction = started["transactionId"]
        for reading in range(1, plan.readings + 1):
            await anyio.sleep(plan.interval)
            value = _reading(str(reading * WH_PER_READING))
            await self._call("MeterValues", connectorId=1, transactionId=transaction, meterValue=value)
        total = plan.readings * WH_PER_READING
        await self._call("StopTransaction", transactionId=transaction, meterStop=total, timestamp=_now())

    async def _charge_2x(self, remote_start_id: int | None) -> None:
        plan, token = self._plan, {"idToken": self._plan.id_tag, "type": "ISO14443"}
        _expect_accepted("Authorize", (await self._call("Authorize", idToken=token))["idTokenInfo"]["status"])
        info = {"transactionId": str(uuid4())}

        async def event(number: int, kind: str, reason: str, **rest: object) -> None:
            known = {"eventType": kind, "seqNo": number, "triggerReason": reason, "transactionInfo": info}
            await self._call("TransactionEvent", **known | {"timestamp": _now()} | rest)

        evse = {"id": 1, "connectorId": 1}
        if remote_start_id is None:
            await event(0, "Started", "Authorized", idToken=token, evse=evse)
        else:
            remote = info | {"remoteStartId": remote_start_id}
            await event(0, "Started", "RemoteStart", idToken=token, evse=evse, transactionInfo=remote)
        for reading in range(1, plan.readings + 1):
            await anyio.sleep(plan.interval)
            value = _reading(reading * WH_PER_READING)
            await event(reading, "Updated", "MeterValuePeriodic", meterValue=value, customData=plan.custom_data)
        await event(plan.readings + 1, "Ended", "StopAuthorized", meterValue=_reading(plan.readings * WH_PER_READING))

    # Any: the response as plain JSON, which its model has validated.
    async def _call(self, action: str, **payload: object) -> Any:
        request = build(self._version, action, **payload)
        response = await self._station.call(cast(FromStation[object, Model], request))
        return json.loads(response.to_json())


def build(version: Version, action: str, **payload: object) -> Model:
    present = {key: value for key, value in payload.items() if value is not None}
    return version.actions[action].request.from_json(json.dumps(present))


def _now() -> str:
    return timestamps.write(datetime.now(UTC))


def _reading(wh: object) -> object:
    return [{"timestamp": _now(), "sampledValue": [{"value": wh}]}]


def _expect_accepted(action: str, status: str) -> None:
    if status != "Accepted":
        raise Declined(f"{action} was answered with {status}")
