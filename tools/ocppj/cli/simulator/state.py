"""What a simulated station knows, and a way to wait until that changes."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal, TypeAlias
from uuid import uuid4

import anyio

from ocppj.cli.simulator import settings

WATTS, VOLTS, PHASES = 11_040, 230, 3
WH_PER_READING = 250

StopReason: TypeAlias = Literal["Local", "Remote", "DeAuthorized", "SoftReset", "HardReset", "ImmediateReset"]
Status: TypeAlias = Literal["Available", "Preparing", "Charging", "Finishing", "Unavailable"]


@dataclass(frozen=True)
class Scenario:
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
    """In 2.x it is an EVSE with one connector."""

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
            settings.ENERGY: int(self.wh),
            settings.POWER: watts,
            settings.CURRENT: watts // VOLTS // PHASES,
            settings.VOLTAGE: VOLTS,
        }


class ChargerState:
    """Whoever changes it calls `changed`."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.settings = settings.Configuration()
        if scenario.interval:
            self.settings.change(settings.SAMPLE_INTERVAL, str(math.ceil(scenario.interval)))
        self.connectors = [Connector(number) for number in range(1, settings.CONNECTORS + 1)]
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

    async def interval(self, setting: settings.SimulatedSetting, is_over: Callable[[], object]) -> None:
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
