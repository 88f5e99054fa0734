"""How a simulated station answers a CSMS's commands."""

import re
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from typing import Any

import anyio

from ocppj import profiles
from ocppj.cli.simulator import configuration
from ocppj.cli.simulator.charger import Charger
from ocppj.cli.simulator.charging import Charging
from ocppj.cli.simulator.messages import TRIGGER, group_in, info_in, job_status, now, present, token_in
from ocppj.cli.simulator.state import (
    CONNECTOR_TYPE,
    ENERGY,
    ChargerState,
    Connector,
    Job,
    Payload,
    Reservation,
    SimulatedTransaction,
    StopReason,
    token_key,
)
from ocppj.model.base import Model
from ocppj.model.errors import InvalidPayload
from ocppj.model.handlers import Context
from ocppj.model.version import Action, Version
from ocppj.rules import violations
from ocppj.session.routes import Fallbacks
from ocppj.testing import agreeable_handlers, sample

ACCEPTED, REJECTED, SCHEDULED = ({"status": status} for status in ("Accepted", "Rejected", "Scheduled"))
_RESETS: dict[str, StopReason] = {"Soft": "SoftReset", "Hard": "HardReset", "Immediate": "ImmediateReset"}
_JOBS = {f"{name}StatusNotification" for name in ("Diagnostics", "Firmware", "Log", "PublishFirmware")}
_REFUSALS = ("UnknownVendorId", "NotSupported", "NotFound", "NoFirmware", "NoTariff", "Rejected", "Unknown")
"""Statuses for what the station does not do. It answers with the first one that the response has."""


@dataclass(frozen=True)
class IncomingCommand:
    """One request, and the station that has received it."""

    charger: Charger
    action: str
    model: Model
    request: Payload
    context: Context[object]

    @property
    def state(self) -> ChargerState:
        return self.charger.state

    @property
    def number(self) -> int | None:
        """Of the connector or EVSE that the request names. It is -1 for a connector that no EVSE here has."""
        if self.charger.is_16:
            return self.request.get("connectorId")
        place: Payload = self.request.get("evse", self.request)
        number: int | None = self.request.get("evseId", self.request.get("evse", {}).get("id"))
        return number if place.get("connectorId", 1) == 1 else -1

    @property
    def connector(self) -> Connector | None:
        """The one connector that the request names, if the station has it."""
        return next((each for each in self.state.connectors if each.id == self.number), None)

    def then(self, work: Callable[[], Awaitable[object]]) -> None:
        self.charger.after_reply(self.context, work)


def start(command: IncomingCommand) -> Payload:
    request, scenario, profile = command.request, command.state.scenario, vars(command.model).get("charging_profile")
    if profile is not None:
        try:
            trial = profiles.Transaction(1, datetime.now(UTC))
            configuration.new_profiles(command.charger.version).start(1, trial, profile)
        except profiles.ProfileRefused:
            return REJECTED
    readings = None if scenario.stays else scenario.readings
    transaction = SimulatedTransaction(
        token_in(request), readings, True, request.get("remoteStartId"), profile, group_in(request)
    )
    connector = command.state.claim(command.number, transaction)
    if connector is None:
        return REJECTED
    command.then(Charging(command.charger, connector).run)
    return ACCEPTED


def stop(command: IncomingCommand) -> Payload:
    async def stop_it() -> None:
        command.state.stop(found, "Remote")

    if not (found := _named(command)):
        return REJECTED
    command.then(stop_it)
    return ACCEPTED


def transaction_status(command: IncomingCommand) -> Payload:
    wanted = command.request.get("transactionId")
    is_queued = any(each.transaction and wanted in (None, each.transaction.id) for each in command.state.queue)
    return present(ongoingIndicator=None if wanted is None else bool(_named(command)), messagesInQueue=is_queued)


def _named(command: IncomingCommand) -> list[SimulatedTransaction]:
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
    for connector in connectors:
        connector.is_operative = is_operative
        if connector.reservation and not is_operative:
            command.then(partial(_tell_end, command.charger, connector.reservation, "Removed"))
            connector.reservation = None
    command.then(command.charger.announce)
    return SCHEDULED if not is_operative and any(each.transaction for each in connectors) else ACCEPTED


def unlock(command: IncomingCommand) -> Payload:
    connector, is_16 = command.connector, command.charger.is_16
    if connector is None:
        return {"status": "NotSupported" if is_16 else "UnknownConnector"}  # erratum 3.87, F05.FR.03
    if connector.transaction and is_16:  # section 5.18
        command.state.stop([connector.transaction], "UnlockCommand")
    elif connector.transaction and not connector.transaction.stop_reason:  # F05.FR.02
        return {"status": "OngoingAuthorizedTransaction"}
    return {"status": "Unlocked"}


def reserve(command: IncomingCommand) -> Payload:
    async def keep(connector: Connector) -> None:
        await command.charger.announce()
        await command.state.until(lambda: connector.reservation is not reservation, _seconds_until(expiry))
        if connector.reservation is reservation:
            connector.reservation = None
            await command.charger.announce()
            await _tell_end(command.charger, reservation, "Expired")

    request, connector, is_16 = command.request, command.connector, command.charger.is_16
    expiry = request["expiryDate" if is_16 else "expiryDateTime"]
    reservation = Reservation(request["reservationId" if is_16 else "id"], token_in(request), group_in(request))
    if not connector or not _seconds_until(expiry) or request.get("connectorType", CONNECTOR_TYPE) != CONNECTOR_TYPE:
        return REJECTED
    if connector.transaction or (connector.reservation and connector.reservation.id != reservation.id):
        return {"status": "Occupied"}
    if not connector.is_operative:
        return {"status": "Unavailable"}
    _release(command.state, reservation.id)
    connector.reservation = reservation
    command.then(partial(keep, connector))
    return ACCEPTED


def cancel_reservation(command: IncomingCommand) -> Payload:
    command.then(command.charger.announce)
    return ACCEPTED if _release(command.state, command.request["reservationId"]) else REJECTED


def _release(state: ChargerState, reservation_id: int) -> bool:
    for connector in state.connectors:
        if connector.reservation and connector.reservation.id == reservation_id:
            connector.reservation = None
            return True
    return False


async def _tell_end(charger: Charger, reservation: Reservation, status: str) -> None:
    if not charger.is_16:
        charger.post(("ReservationStatusUpdate", {"reservationId": reservation.id, "reservationUpdateStatus": status}))


def _seconds_until(moment: str | None) -> float:
    return 0 if moment is None else max(0, (datetime.fromisoformat(moment) - datetime.now(UTC)).total_seconds())


def send_local_list(command: IncomingCommand) -> Payload:
    request, state = command.request, command.state
    number, is_full = (
        request["listVersion" if command.charger.is_16 else "versionNumber"],
        request["updateType"] == "Full",
    )
    changes = {token_key(token_in(each)): info_in(each) for each in request.get("localAuthorizationList", ())}
    entries = {key: info for key, info in (({} if is_full else state.local_list) | changes).items() if info}
    if violations(command.model) or len(entries) > configuration.MAX_LIST_LENGTH:
        return {"status": "Failed"}
    if not is_full and number <= state.list_version:
        return {"status": "VersionMismatch"}
    state.list_version, state.local_list = number, entries
    return ACCEPTED


def local_list_version(command: IncomingCommand) -> Payload:
    charger, state = command.charger, command.state
    if charger.is_16:
        return {"listVersion": state.list_version if state.local_list else 0}  # section 5.10
    return {"versionNumber": state.list_version if charger.setting(configuration.LIST_ENABLED) else 0}  # D02.FR.03


def update_firmware(command: IncomingCommand) -> Payload:
    """The plain update of 1.6 has fewer statuses than the others, and its response has none."""
    state, firmware = command.state, command.request.get("firmware", {})

    async def wait(job: Job, moment: str | None, status: str) -> None:
        if firmware and _seconds_until(moment):
            await _advance(command.charger, job, status)
        await anyio.sleep(_seconds_until(moment))

    async def update(job: Job) -> None:
        await wait(job, firmware.get("retrieveDateTime") or command.request["retrieveDate"], "DownloadScheduled")
        await _advance(command.charger, job, "Downloading", "Downloaded", *["SignatureVerified"] * is_signed)
        await wait(job, firmware.get("installDateTime"), "InstallScheduled")
        await state.until(lambda: not state.running)
        await _advance(command.charger, job, "Installing", "Installed")
        if is_signed:  # L01.FR.31
            command.charger.post(("SecurityEventNotification", {"type": "FirmwareUpdated", "timestamp": now()}))

    is_signed, prefix = "signature" in firmware, command.action.removesuffix("UpdateFirmware")
    earlier = _begin(command, f"{prefix}FirmwareStatusNotification", update)
    return {"status": "AcceptedCanceled" if earlier else "Accepted"} if firmware else {}


def upload(command: IncomingCommand) -> Payload:
    async def play(job: Job) -> None:
        if earlier and not command.charger.is_16:  # N01.FR.20
            await _advance(command.charger, earlier, "AcceptedCanceled")
        await _advance(command.charger, job, "Uploading", "Uploaded")

    earlier = _begin(command, f"{command.action.removeprefix('Get')}StatusNotification", play)
    if command.action == "GetDiagnostics":
        return {"fileName": "diagnostics.log"}
    return {"status": "AcceptedCanceled" if earlier else "Accepted", "filename": f"{command.request['logType']}.log"}


def _begin(command: IncomingCommand, notification: str, play: Callable[[Job], Awaitable[None]]) -> Job | None:
    """Returns the job of the same kind that this one cancels."""

    async def run() -> None:
        with job.scope:
            await play(job)

    job, earlier = Job(notification, command.request.get("requestId")), command.state.jobs.get(notification)
    if earlier:
        earlier.scope.cancel()
    command.state.jobs[notification] = job
    command.then(run)
    return earlier


async def _advance(charger: Charger, job: Job, *statuses: str) -> None:
    for job.status in statuses:
        if job.status in ("Installed", "Uploaded"):  # a command on the heels of this finds nothing to cancel
            del charger.state.jobs[job.notification]
        posted = charger.post(job_status(job))
        await charger.state.until(partial(getattr, posted, "is_settled"))


def trigger(command: IncomingCommand) -> Payload:
    charger, wanted = command.charger, command.request["requestedMessage"]
    connectors = command.state.select(command.number)
    if wanted == "BootNotification":
        if command.state.is_registered and not charger.is_16:  # F06.FR.17
            return REJECTED
        command.then(charger.boot_again)
    elif wanted == "Heartbeat":
        command.then(partial(charger.call, (wanted, {})))
    elif wanted in _JOBS:
        is_signed = (command.action, wanted) == ("ExtendedTriggerMessage", "FirmwareStatusNotification")
        wanted = f"Signed{wanted}" if is_signed else wanted
        command.then(lambda: charger.call(job_status(command.state.jobs.get(wanted) or Job(wanted, None))))
    elif wanted not in ("StatusNotification", "MeterValues", "TransactionEvent"):
        return {"status": "NotImplemented"}
    elif not connectors or (wanted == "TransactionEvent" and not any(each.is_charging for each in connectors)):
        return REJECTED
    elif wanted == "StatusNotification":
        command.then(partial(_statuses, command, connectors))
    else:
        command.then(partial(_readings, charger, wanted, connectors))
    return ACCEPTED


async def _statuses(command: IncomingCommand, connectors: list[Connector]) -> None:
    if command.charger.is_16 and not command.number:  # section 5.17: 0 is the station alone
        connectors = [command.state.whole(), *(connectors if command.number is None else ())]
    for connector in connectors:
        await command.charger.call(command.charger.messages.status(connector))


async def _readings(charger: Charger, wanted: str, connectors: list[Connector]) -> None:
    """A reading that is part of a transaction keeps its place among the others."""
    measurands = charger.setting(configuration.MEASURANDS) or [ENERGY]
    for connector in connectors:
        if connector.is_charging and (wanted == "TransactionEvent" or (charger.is_16 and charger.is_online)):
            charger.post(charger.messages.reading(connector, measurands, TRIGGER), connector.transaction)
        elif wanted == "MeterValues":
            await charger.call(charger.messages.meter_values(connector, measurands, TRIGGER))


_AFTER_SETTLING: dict[str, Callable[[IncomingCommand], Payload]] = {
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
_COMMANDS = _AFTER_SETTLING | {
    "CancelReservation": cancel_reservation,
    "ClearCache": lambda _: ACCEPTED,  # it caches nothing
    "GetDiagnostics": upload,
    "GetLocalListVersion": local_list_version,
    "GetLog": upload,
    "ReserveNow": reserve,
    "SendLocalList": send_local_list,
    "SignedUpdateFirmware": update_firmware,
    "UnlockConnector": unlock,
    "UpdateFirmware": update_firmware,
}


def handlers(version: Version, chargers: Mapping[str, Charger]) -> Fallbacks:
    """One set serves a whole fleet: a request finds its charger by the identity."""
    actions = (action for action in version.actions.values() if action.is_sent_by("csms"))
    return Fallbacks(version, "station", {action.name: partial(_answer, chargers, action) for action in actions})


# Any: a handler's method, which is found by its name.
async def _answer(chargers: Mapping[str, Charger], action: Action, request: Model, context: Context[object]) -> Any:
    assert action.response is not None
    charger, payload = chargers[context.identity], request.to_dict()
    charger.speak(context.version)
    if action.name in _AFTER_SETTLING or "transactionId" in payload.get("csChargingProfiles", ()):
        await charger.settle()
    if action.name in _COMMANDS:
        response = _COMMANDS[action.name](IncomingCommand(charger, action.name, request, payload, context))
        charger.state.changed()
        return action.response.from_dict(response)
    method = "on" + re.sub("[A-Z]", r"_\g<0>", action.name).lower()
    for handler in (charger.settings.handler, charger.profiles.handler):
        if hasattr(handler, method):
            return await getattr(handler, method)(request, context)
    return await _refusal(action, request, context)


async def _refusal(action: Action, request: Model, context: Context[object]) -> Model | None:
    """No, wherever the response can say it: as its status, or as that of each result."""
    assert action.response is not None
    if "status" in action.response.model_fields:
        plain = sample(action.response)
    else:
        plain = await agreeable_handlers(context.version, "station")[action.name](request, context) or sample(
            action.response
        )
    for status in _REFUSALS:
        with suppress(InvalidPayload):
            return action.response.from_dict(_with_status(plain.to_dict(), status))
    return plain


def _with_status(value: Any, status: str) -> Any:
    if isinstance(value, dict):
        return {key: status if key == "status" else _with_status(item, status) for key, item in value.items()}
    return [_with_status(item, status) for item in value] if isinstance(value, list) else value
