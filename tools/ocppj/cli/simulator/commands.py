"""How a simulated station answers the commands that make it do something."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from functools import partial

from ocppj.cli.simulator import settings
from ocppj.cli.simulator.charger import Charger
from ocppj.cli.simulator.charging import charge
from ocppj.cli.simulator.link import CsmsLink
from ocppj.cli.simulator.messages import TRIGGER, Payload
from ocppj.cli.simulator.state import ChargerState, Connector, StopReason, Transaction
from ocppj.model.handlers import Context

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
    link, measurands = command.link, command.state.settings[settings.MEASURANDS] or [settings.ENERGY]
    for connector in connectors:
        if wanted == "MeterValues":
            await link.tell(link.messages.meter_values(connector, measurands, TRIGGER))
        elif connector.status == "Charging":
            await link.tell(link.messages.reading(connector, measurands, TRIGGER))
