"""The life of a simulated station: it connects, stays online, delivers its queue, and restarts after a reset."""

import math
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any, TypeAlias, cast
from uuid import uuid4

import anyio
from anyio.abc import TaskGroup

from ocppj.charger import Settings, stay_online
from ocppj.cli.simulator import configuration
from ocppj.cli.simulator.charging import Charging
from ocppj.cli.simulator.messages import CLOCK, Messages, Messages2x, Messages16
from ocppj.cli.simulator.state import (
    ActionPayload,
    ChargerState,
    Declined,
    Payload,
    Posted,
    Scenario,
    SimulatedTransaction,
)
from ocppj.model.base import Model
from ocppj.model.errors import (
    CallError,
    ConnectionLost,
    InvalidCommand,
    NotConnected,
    OcppError,
    QueueFull,
    WrongVersion,
)
from ocppj.model.handlers import Context
from ocppj.model.version import FromStation, Version
from ocppj.profiles import Profiles
from ocppj.roles.station import Station, StationState
from ocppj.session.hooks import Call, Middleware, Proceed
from ocppj.session.record import BOOT
from ocppj.session.tasks import task_group

SETTLE_SECONDS = 5
"""Seconds to wait for what should take a moment: a reply to be written, or an answer that a command has overtaken."""
MAX_QUEUED = 10_000
MAX_LOSSES = 10
"""Connections that may end on one message. A CSMS that hangs up on it each time must not block the queue for good."""
DAY = 86_400

Reporter: TypeAlias = Callable[[OcppError, str | None], None]
"""It gets each error, with the action of the call that failed, if one did."""


class Charger:
    """A simulated station. It plays a scenario on the `Station` that `make_station` gives for a URL and middleware.

    Its queue is in memory, and not an `Outbox`: a fleet must need no files, and must not wait for a disk.
    """

    tasks: TaskGroup
    messages: Messages
    settings: Settings
    profiles: Profiles

    def __init__(
        self, url: str, make_station: Callable[[str, Middleware], Station], scenario: Scenario, report: Reporter
    ) -> None:
        self.station = make_station(url, self._watch_call)
        self.state = ChargerState(scenario)
        self.report = report
        self._url = url
        self._version: Version | None = None
        self._boot_reason = "PowerUp"
        self._staying = anyio.CancelScope()
        self._has_played = scenario.is_idle
        self._last_online = -math.inf
        self._announced = {each.id: "Available" for each in (self.state.whole(), *self.state.connectors)}

    @property
    def version(self) -> Version:
        """That of the latest connection."""
        assert self._version is not None
        return self._version

    @property
    def is_16(self) -> bool:
        return self.version.name == "1.6"

    @property
    def is_online(self) -> bool:
        return self.state.is_registered and self.station.state is StationState.CONNECTED

    # Any: the type follows from the setting's kind.
    def setting(self, setting: configuration.Twins) -> Any:
        return self.settings[setting.of(self.version)]

    async def run(self) -> None:
        """Returns after `close`, or, unless the plan is to stay, after the first transaction."""
        state = self.state
        async with task_group() as self.tasks:
            self.tasks.start_soon(self._deliver)
            while not state.is_closing:
                async with self.station, task_group() as connecting:
                    connecting.start_soon(self._follow_connections)
                    await state.until(lambda: state.is_closing or self._is_done() or state.reset == "due")
                    await state.until(lambda: not state.running and not (state.queue and self.is_online))
                    state.is_closing |= not state.reset
                self._lose_registration()
                state.reset, self._boot_reason = None, "RemoteReset"
        if any(each.transaction and not each.transaction.is_abandoned for each in state.queue):
            self.report(NotConnected("the CSMS is away, so a transaction has ended without its answer"), None)

    def close(self) -> None:
        """Stop the transactions, tell the CSMS if it is connected, and disconnect."""
        self.state.is_closing = True
        self.state.stop(self.state.transactions(), "Local")

    def speak(self, version: Version) -> None:
        """Set the station up for the version of a connection. What it had for another version is of no more use."""
        if version is self._version:
            return
        if self._version is None:
            self.tasks.start_soon(self._read_by_the_clock)
        self._version, self.messages = version, Messages16() if version.name == "1.6" else Messages2x()
        self.profiles = configuration.new_profiles(version)
        self.settings = configuration.new_settings(version, self.station, self._url, self.state, self.profiles)
        for transaction in (*self.state.transactions(), *(each.transaction for each in self.state.queue)):
            if transaction and not transaction.is_abandoned:
                self.report(
                    WrongVersion(f"the CSMS now speaks OCPP {version.name}, so a transaction is given up"), None
                )
                self.abandon(transaction)

    def after_reply(self, context: Context[object], work: Callable[[], Awaitable[object]]) -> None:
        """Unlike `context.after_reply`, the work is also done if the reply is lost: the station has agreed to it."""
        replied = anyio.Event()

        async def note() -> None:
            replied.set()

        async def wait_and_work() -> None:
            with anyio.move_on_after(SETTLE_SECONDS):
                await replied.wait()
            await work()

        context.after_reply(note)
        self.tasks.start_soon(wait_and_work)

    async def settle(self) -> None:
        """A CSMS may send a command on the heels of an answer, and the command may be handled first."""
        await self.state.until(lambda: not self.state.unanswered, SETTLE_SECONDS)

    async def boot_again(self) -> None:
        self._staying.cancel()

    async def call(self, message: ActionPayload) -> Payload | None:
        """Send a message once, if there is a connection. A failure is reported, and gives None."""
        if self.station.state is StationState.CONNECTED and (request := self._request(message)):
            with suppress(OcppError):
                return (await self.station.call(request)).to_dict()
        return None

    def post(
        self,
        message: ActionPayload,
        transaction: SimulatedTransaction | None = None,
        on_settled: Callable[[Payload | None], object] | None = None,
    ) -> Posted:
        """Queue a message. A full queue takes only the start and the end of a transaction."""
        if message[0] == "TransactionEvent" and not self.is_online:
            message[1]["offline"] = True
        posted = Posted(message, transaction, on_settled)
        if len(self.state.queue) < MAX_QUEUED or on_settled:
            self.state.queue.append(posted)
            self.state.changed()
        else:
            posted.is_settled = True
            self.report(QueueFull(f"{message[0]} is dropped, since {MAX_QUEUED} messages are waiting"), None)
        return posted

    async def announce(self) -> None:
        """Send each status that is news. A station that does not stay leaves out those of a transaction."""
        for connector in [self.state.whole()] * self.is_16 + self.state.connectors:
            status = connector.status if self.is_16 else connector.availability
            is_wanted = self.is_online and (self.state.scenario.stays or not connector.transaction)
            if is_wanted and self._announced.get(connector.id) != status:
                self._announced[connector.id] = status
                await self.call(self.messages.status(connector))

    def _is_done(self) -> bool:
        state = self.state
        is_idle = not (state.running or state.queue or state.reset)
        return not state.scenario.stays and state.has_begun and state.is_registered and is_idle

    async def _follow_connections(self) -> None:
        """It boots on every connection: a CSMS under development has often been restarted, and remembers nothing."""
        station, state = self.station, self.state
        while True:
            await station.wait_for(StationState.CONNECTED, StationState.WAITING)
            async with task_group() as tasks:
                if station.version is not None:
                    self.speak(station.version)
                    tasks.start_soon(self._stay_online)
                    await station.wait_for(StationState.WAITING)
                self._lose_registration()
                self.report(station.last_failure or NotConnected(), None)
            is_worth_waiting = anyio.current_time() < self._last_online + state.scenario.timeout
            if not (state.scenario.stays or ((state.running or state.queue) and is_worth_waiting)):
                self.close()
            await station.wait_for(StationState.CONNECTING, StationState.CONNECTED)

    async def _stay_online(self) -> None:
        reason = self._boot_reason
        while request := self._request(self.messages.boot(reason)):
            with anyio.CancelScope() as self._staying:
                await stay_online(self.station, request, settings=self.settings, on_online=self._on_online)
            reason = "Triggered"
        self.close()

    async def _on_online(self, _: Station) -> None:
        state, scenario = self.state, self.state.scenario
        if scenario.stays:
            self._announced.clear()
        await self.announce()
        if not self._has_played:
            token = {"idToken": scenario.id_tag} | ({} if self.is_16 else {"type": "ISO14443"})
            if connector := state.claim(None, SimulatedTransaction(token, scenario.readings)):
                self.tasks.start_soon(Charging(self, connector).run)
            self._has_played, state.has_begun = connector is not None, True
        state.changed()

    def _lose_registration(self) -> None:
        if self.state.is_registered:
            self._last_online = anyio.current_time()
        self.state.is_registered = False
        self.state.unanswered.add(BOOT)
        self.state.changed()

    async def _watch_call(self, call: Call, proceed: Proceed) -> Model | None:
        """Hold each call behind the boot, and report failures. As a middleware, it also sees the modules' calls."""
        if call.direction == "incoming":
            return await proceed(call.request)
        if call.action != BOOT:
            await self.state.until(lambda: BOOT not in self.state.unanswered)
        else:
            self.state.unanswered.add(BOOT)
        try:
            response = await proceed(call.request)
        except OcppError as error:
            self.report(error, call.action)
            if call.action == BOOT and not isinstance(error, ConnectionLost | NotConnected):
                self._booted(False)
            raise
        if call.action == BOOT:
            self._booted(self.is_accepted(BOOT, vars(response)))
        return response

    def _booted(self, is_accepted: bool) -> None:
        self.state.is_registered = is_accepted
        self.state.unanswered.discard(BOOT)
        self.state.changed()
        if not (is_accepted or self.state.scenario.stays):
            self.close()

    def is_accepted(self, action: str, answer: Payload) -> bool:
        """An answer that has no status has no objection."""
        status: str = answer.get("status", "Accepted")
        if status != "Accepted":
            self.report(Declined(f"{action} was answered with {status}"), None)
        return status == "Accepted"

    def _request(self, message: ActionPayload) -> FromStation[object, Model] | None:
        action, payload = message
        try:
            if action not in self.version.actions:
                raise InvalidCommand(f"these bindings for OCPP {self.version.name} have no {action}")
            return cast(FromStation[object, Model], self.version.actions[action].request.from_dict(payload))
        except OcppError as error:
            self.report(error, action)
            return None

    async def _deliver(self) -> None:
        state = self.state
        while True:
            await state.until(lambda: state.queue)
            posted = state.queue[0]
            response = await self._send(posted)
            state.queue.popleft()
            posted.is_settled = True
            if posted.on_settled:
                posted.on_settled(response)
            if response is None and posted.transaction and not state.scenario.stays:
                self.abandon(posted.transaction)
            state.changed()

    async def _send(self, posted: Posted) -> Payload | None:
        """Every try has the same id. Time offline uses up none, and only a transaction's messages get several."""
        (action, payload), transaction = posted.message, posted.transaction
        message_id, tries, losses = str(uuid4()), 0, 0
        if transaction and action in ("MeterValues", "StopTransaction"):
            payload = payload | {"transactionId": transaction.id}
        while losses < MAX_LOSSES:
            await self.state.until(lambda: self.is_online)
            if (transaction and transaction.is_abandoned) or not (request := self._request((action, payload))):
                break
            try:
                return (await self.station.call(request, message_id=message_id)).to_dict()
            except (ConnectionLost, NotConnected):
                losses += 1
                await self.state.until(lambda: not self.is_online, 1)  # a send can fail before the station knows
            except OcppError as error:
                tries += 1
                is_hopeless = isinstance(error, CallError) and error.code in ("NotImplemented", "NotSupported")
                if is_hopeless or not transaction or tries >= self.setting(configuration.ATTEMPTS):
                    break
                await anyio.sleep(self.setting(configuration.RETRY_INTERVAL) * tries)
        return None

    def abandon(self, transaction: SimulatedTransaction) -> None:
        transaction.is_abandoned = True
        self.state.stop([transaction], "Local")

    async def _read_by_the_clock(self) -> None:
        def next_multiple(seconds: int) -> float:
            of_day = time.time() % DAY
            return anyio.current_time() + min(seconds - of_day % seconds, DAY - of_day)

        while True:
            is_due = await self.outlasts(configuration.ALIGNED_INTERVAL, next_multiple)
            if is_due and (measurands := self.setting(configuration.ALIGNED_MEASURANDS)):
                for connector in self.state.connectors:
                    if connector.is_charging:
                        self.post(self.messages.reading(connector, measurands, CLOCK), connector.transaction)
                    elif self.is_online:
                        self.post(self.messages.meter_values(connector, measurands, CLOCK))
                await anyio.sleep(0.5)  # a timer that was a little early must not fire twice

    async def outlasts(
        self,
        interval: configuration.Twins,
        due: Callable[[int], float],
        transaction: SimulatedTransaction | None = None,
    ) -> bool:
        """Whether the time that is `due` for an interval comes before that is changed or the transaction is stopped."""
        seconds = self.setting(interval)
        with anyio.CancelScope(deadline=due(seconds) if seconds else math.inf) as scope:
            await self.state.until(
                lambda: self.setting(interval) != seconds or (transaction and transaction.stop_reason)
            )
        return scope.cancelled_caught
