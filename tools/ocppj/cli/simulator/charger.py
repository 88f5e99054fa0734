"""The life of a simulated station: it connects, boots, charges, sends heartbeats, and restarts after a reset."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from functools import partial
from typing import cast

import anyio
from anyio.abc import TaskGroup

from ocppj.cli.simulator.state import (
    AUTHORIZE_REMOTE_START,
    HEARTBEAT_INTERVAL,
    MAX_SECONDS,
    MEASURANDS,
    PERIODIC,
    SAMPLE_INTERVAL,
    STOP_ON_INVALID_ID,
    WH_PER_READING,
    ActionPayload,
    ChargerState,
    Connector,
    Messages,
    Payload,
    Scenario,
    Transaction,
    messages_of,
    verdict,
)
from ocppj.model.base import Model
from ocppj.model.errors import NotConnected, OcppError
from ocppj.model.handlers import Context
from ocppj.model.version import FromStation, Version
from ocppj.roles.station import Station, StationState
from ocppj.session.tasks import task_group


class Declined(OcppError):
    """The CSMS answered, and its answer was no."""


@dataclass(frozen=True)
class CsmsLink:
    """A simulated station's way to call its CSMS, in the version of one connection."""

    station: Station
    version: Version
    report: Callable[[OcppError], None]

    @property
    def messages(self) -> Messages:
        return messages_of(self.version)

    async def call(self, message: ActionPayload) -> Payload:
        action, payload = message
        if action not in self.version.actions:
            raise NotConnected(f"these bindings for OCPP {self.version.name} have no {action}")
        request = self.version.actions[action].request.from_dict(payload)
        return (await self.station.call(cast(FromStation[object, Model], request))).to_dict()

    async def tell(self, message: ActionPayload) -> None:
        """A call whose failure is reported, and stops nothing."""
        try:
            await self.call(message)
        except OcppError as error:
            self.report(error)


def expect_accepted(action: str, status: str) -> None:
    if status != "Accepted":
        raise Declined(f"{action} was answered with {status}")


BOOT_RETRY = 10
"""Seconds until the next BootNotification, if the CSMS has named none."""
SETTLE_SECONDS = 5
"""Seconds to wait for what should take a moment: a reply to be written, or an answer that a command has overtaken."""


class Charger:
    """A simulated station, which plays a scenario on a `Station` and gives its errors to `report`."""

    _tasks: TaskGroup

    def __init__(self, station: Station, scenario: Scenario, report: Callable[[OcppError], None]) -> None:
        self.station = station
        self.state = ChargerState(scenario)
        self._report = report
        self._boot_reason = "PowerUp"
        self._boot_retry = BOOT_RETRY
        self._has_played = scenario.is_idle

    async def run(self) -> None:
        """Returns after `close`, or, unless the plan is to stay, after the first transaction."""
        state = self.state
        while not state.is_closing:
            async with self.station, task_group() as self._tasks:
                self._tasks.start_soon(self._stay if state.scenario.stays else self._visit)
                await state.until(lambda: state.is_closing or (state.reset == "due" and not state.running))
                await self._wind_down()
            self._lose_registration()
            state.reset, self._boot_reason = None, "RemoteReset"

    def close(self) -> None:
        """Stop the transactions, tell the CSMS if it is connected, and disconnect."""
        self.state.is_closing = True
        self.state.stop(self.state.transactions(), "Local")

    def link(self, version: Version) -> CsmsLink:
        return CsmsLink(self.station, version, self._report)

    def after_reply(self, context: Context[object], work: Callable[[], Awaitable[object]]) -> None:
        """Unlike `context.after_reply`, the work is also done if the reply is lost: the station has agreed to it."""
        replied = anyio.Event()

        async def note() -> None:
            replied.set()

        async def wait_and_work() -> None:
            with anyio.move_on_after(SETTLE_SECONDS):
                await replied.wait()
            await self._reporting(work)

        if not self._tasks.cancel_scope.cancel_called:  # otherwise it is already switching off
            context.after_reply(note)
            self._tasks.start_soon(wait_and_work)

    async def settle(self) -> None:
        """A CSMS may send a command on the heels of an answer, and the command may be handled first."""
        await self.state.until(lambda: not self.state.unanswered, SETTLE_SECONDS)

    async def boot(self, link: CsmsLink, reason: str | None = None) -> None:
        state = self.state
        state.unanswered.add("BootNotification")
        self._boot_retry, heartbeat = BOOT_RETRY, state.settings[HEARTBEAT_INTERVAL]
        try:
            response = await link.call(link.messages.boot(reason or self._boot_reason))
            state.is_registered = response["status"] == "Accepted"
            if 0 < (seconds := response["interval"]) <= MAX_SECONDS:
                if not state.is_registered:
                    self._boot_retry = seconds
                elif state.settings[HEARTBEAT_INTERVAL] == heartbeat:  # or the CSMS has just set it
                    state.settings.change(HEARTBEAT_INTERVAL, str(seconds))
        finally:
            state.unanswered.discard("BootNotification")
            state.changed()
        expect_accepted("BootNotification", response["status"])

    async def announce(self, link: CsmsLink, number: int | None = None) -> None:
        """Send the status of one connector, or of all and of the station itself."""
        connectors = self.state.select(number)
        if not number and link.version.name == "1.6":
            connectors.insert(0, self.state.whole())
        for connector in connectors:
            await link.tell(link.messages.status(connector))

    async def _wind_down(self) -> None:
        """Wait for the transactions to end, but not for a connection: their calls would each wait out the timeout."""

        async def give_up_when_offline() -> None:
            await self.station.wait_for(StationState.WAITING, StationState.CONNECTING)
            waiting.cancel_scope.cancel()

        async with task_group() as waiting:
            waiting.start_soon(give_up_when_offline)
            await self.state.until(lambda: not self.state.running)
        if self.state.transactions():
            self._report(NotConnected("the CSMS is away, so a transaction has ended without its answer"))

    async def _visit(self) -> None:
        state = self.state
        try:
            link = await self._connected()
            await self.boot(link)
            if state.scenario.is_idle:
                await state.until(lambda: state.running)
                await state.until(lambda: not state.running)
            elif connector := self._first_transaction():
                await charge(state, link, connector)
        except OcppError as error:
            self._report(error)
        if not state.reset:
            self.close()

    async def _stay(self) -> None:
        while True:
            try:
                link = await self._connected()
            except OcppError as error:
                self._report(error)
            else:
                async with task_group() as tasks:
                    tasks.start_soon(self._online, link)
                    await self.station.wait_for(StationState.WAITING)
                    self._report(self.station.last_failure or NotConnected())
                self._lose_registration()  # a CSMS under development has often been restarted, and remembers nothing
            await self.station.wait_for(StationState.CONNECTING, StationState.CONNECTED)

    async def _online(self, link: CsmsLink) -> None:
        state = self.state
        while True:
            while not state.is_registered:
                await self._reporting(partial(self.boot, link))
                await state.until(lambda: state.is_registered, self._boot_retry)
            await self.announce(link)
            if connector := self._first_transaction():
                self._tasks.start_soon(charge, state, link, connector)
            while state.is_registered:
                await state.interval(HEARTBEAT_INTERVAL, lambda: not state.is_registered)
                if state.is_registered:
                    await link.tell(("Heartbeat", {}))

    async def _connected(self) -> CsmsLink:
        await self.station.wait_for(StationState.CONNECTED, StationState.WAITING)
        if self.station.version is None:
            raise self.station.last_failure or NotConnected()
        return self.link(self.station.version)

    def _first_transaction(self) -> Connector | None:
        if self._has_played:
            return None
        scenario = self.state.scenario
        connector = self.state.claim(
            None, Transaction({"idToken": scenario.id_tag, "type": "ISO14443"}, scenario.readings)
        )
        self._has_played = connector is not None
        return connector

    def _lose_registration(self) -> None:
        self.state.is_registered = False
        self.state.unanswered.add("BootNotification")

    async def _reporting(self, work: Callable[[], Awaitable[object]]) -> None:
        try:
            await work()
        except OcppError as error:
            self._report(error)


async def charge(state: ChargerState, link: CsmsLink, connector: Connector) -> None:
    """Run the transaction that has claimed `connector`. A failure is reported, and not raised."""
    transaction = connector.transaction
    assert transaction is not None
    try:
        await _announce(state, link, connector)
        if await _start(state, link, connector, transaction):
            await _announce(state, link, connector)
            await _meter(state, link, connector, transaction)
            await _stop(state, link, connector, transaction)
            state.finished += 1
            await _announce(state, link, connector)
    except OcppError as error:
        link.report(error)
    connector.transaction = None
    await _announce(state, link, connector)
    state.running -= 1
    state.changed()


async def _announce(state: ChargerState, link: CsmsLink, connector: Connector) -> None:
    is_news = link.version.name == "1.6" or connector.status not in ("Charging", "Finishing")  # 2.x: still Occupied
    if state.scenario.stays and state.is_registered and is_news:
        await link.tell(link.messages.status(connector))


async def _start(state: ChargerState, link: CsmsLink, connector: Connector, transaction: Transaction) -> bool:
    if not transaction.is_remote or state.settings[AUTHORIZE_REMOTE_START]:
        expect_accepted("Authorize", verdict(await link.call(link.messages.authorize(transaction))))
    if transaction.stop_reason:
        return False
    state.unanswered.add(transaction)
    try:
        response = await link.call(link.messages.start(connector, transaction))
    finally:
        state.unanswered.discard(transaction)
        state.changed()
    transaction.id = response.get("transactionId", transaction.id)
    transaction.phase, transaction.metered_until = "Charging", anyio.current_time()
    # A fleet shares one token, so a CSMS may well say ConcurrentTx to the transaction that each station plays.
    if transaction.is_remote and verdict(response) != "Accepted" and state.settings[STOP_ON_INVALID_ID]:
        state.stop([transaction], "DeAuthorized")
    return True


async def _meter(state: ChargerState, link: CsmsLink, connector: Connector, transaction: Transaction) -> None:
    scenario, taken = state.scenario, 0
    send = link.tell if scenario.stays else link.call
    while taken != transaction.readings:
        if transaction.readings is None:
            await state.interval(SAMPLE_INTERVAL, lambda: transaction.stop_reason)
        else:
            await state.until(lambda: transaction.stop_reason, scenario.interval)
        if transaction.stop_reason:
            return
        taken += 1
        if transaction.readings is not None:
            connector.wh += WH_PER_READING
        if state.is_registered and (measurands := state.settings[MEASURANDS]):
            await send(link.messages.reading(connector, measurands, PERIODIC, scenario.custom_data))


async def _stop(state: ChargerState, link: CsmsLink, connector: Connector, transaction: Transaction) -> None:
    connector.measure()
    transaction.phase, transaction.stop_reason = "Finishing", transaction.stop_reason or "Local"
    message = link.messages.stop(connector, transaction)
    if state.scenario.stays:  # the CSMS must hear of it, however long it is away
        await state.until(lambda: state.is_registered or state.is_closing or state.reset)
    await link.call(message)
