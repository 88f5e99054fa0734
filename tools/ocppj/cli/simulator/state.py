"""What a simulated station knows.

Payloads are in wire form, so that one class serves both 2.0.1 and 2.1.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias
from uuid import uuid4

import anyio

from ocppj.model.base import Model
from ocppj.model.errors import OcppError
from ocppj.profiles import Profiles

# Any: plain JSON, which a model of the connection's version validates.
Payload: TypeAlias = dict[str, Any]
ActionPayload: TypeAlias = tuple[str, Payload]
"""An action, and its request."""

CONNECTORS = 2
CONNECTOR_TYPE = "cType2"
AMPS, VOLTS, PHASES = 16, 230, 3
WH_PER_READING = 250
ENERGY, POWER, CURRENT, VOLTAGE = "Energy.Active.Import.Register", "Power.Active.Import", "Current.Import", "Voltage"
UNITS = {ENERGY: "Wh", POWER: "W", CURRENT: "A", VOLTAGE: "V"}

StopReason: TypeAlias = Literal[
    "Local", "Remote", "DeAuthorized", "UnlockCommand", "SoftReset", "HardReset", "ImmediateReset"
]
ChargingPhase: TypeAlias = Literal["Preparing", "Charging", "Finishing"]
ConnectorState: TypeAlias = Literal[
    "Available", "Reserved", "Preparing", "Charging", "SuspendedEVSE", "Finishing", "Unavailable"
]


class Declined(OcppError):
    """The CSMS answered, and its answer was no."""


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
    timeout: float = 30
    """Seconds that it waits for an answer and, unless it stays, for a connection that was lost."""


@dataclass(eq=False)
class SimulatedTransaction:
    """One charging session of a simulated station."""

    token: Payload
    """An IdToken of 2.x. In 1.6 only its `idToken` is sent."""
    readings: int | None
    """After so many it ends by itself. With None it runs until it is stopped."""
    is_remote: bool = False
    remote_start_id: int | None = None
    profile: Model | None = None
    group: Payload | None = None
    reservation_id: int | None = None
    id: str | int = field(default_factory=lambda: str(uuid4()))
    """In 1.6, the CSMS's number takes its place."""
    phase: ChargingPhase = "Preparing"
    events: int = 0
    stop_reason: StopReason | None = None
    is_abandoned: bool = False
    """Whether the station has given up on it, and sends no more of its messages."""


def token_key(token: Payload) -> tuple[str, object]:
    """Tokens match in any letter case."""
    return token["idToken"].lower(), token.get("type")


@dataclass(frozen=True, eq=False)
class Reservation:
    """A connector's promise to one token, and to the others of a group."""

    id: int
    token: Payload
    group: Payload | None

    def admits(self, transaction: SimulatedTransaction) -> bool:
        pairs = ((self.token, transaction.token), (self.group, transaction.group))
        return any(ours and theirs and token_key(ours) == token_key(theirs) for ours, theirs in pairs)


@dataclass(eq=False)
class Connector:
    """A connector and its meter. In 2.x it is an EVSE with one connector."""

    id: int
    is_operative: bool = True
    transaction: SimulatedTransaction | None = None
    reservation: Reservation | None = None
    wh: float = 0
    watts: float = 0
    phases: int = PHASES
    follows_clock: bool = False
    """Whether the energy grows with the time. Otherwise each reading adds a fixed amount."""
    metered_until: float = 0

    @property
    def is_charging(self) -> bool:
        """Also while a limit of 0 suspends that."""
        return self.transaction is not None and self.transaction.phase == "Charging"

    @property
    def status(self) -> ConnectorState:
        if self.reservation is not None:
            return "Reserved"
        if self.transaction is not None:
            return "SuspendedEVSE" if self.is_charging and not self.watts else self.transaction.phase
        return "Available" if self.is_operative else "Unavailable"

    @property
    def availability(self) -> str:
        """The status, as 2.x gives it."""
        return self.status if self.status in ("Available", "Reserved", "Unavailable") else "Occupied"

    def measure(self) -> dict[str, float]:
        """Bring the meter up to now, and read it."""
        now = anyio.current_time()
        if self.follows_clock:
            self.wh += self.watts * (now - self.metered_until) / 3600
        self.metered_until = now
        amps = round(self.watts / VOLTS / self.phases, 1)
        return {ENERGY: int(self.wh), POWER: int(self.watts), CURRENT: amps if amps % 1 else int(amps), VOLTAGE: VOLTS}


@dataclass(eq=False)
class Job:
    """A firmware update or an upload, which is only played."""

    notification: str
    """The action that reports its status."""
    request_id: int | None
    status: str = "Idle"
    scope: anyio.CancelScope = field(default_factory=anyio.CancelScope)


@dataclass(eq=False)
class Posted:
    """A message in the station's queue."""

    message: ActionPayload
    transaction: SimulatedTransaction | None
    on_settled: Callable[[Payload | None], object] | None
    """It gets the response, or None if the station gave up."""
    is_settled: bool = False


class ChargerState:
    """What a simulated station knows, and a way to wait until that changes. Whoever changes it calls `changed`."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.connectors = [Connector(number) for number in range(1, CONNECTORS + 1)]
        self.is_registered = False
        self.is_closing = False
        self.has_begun = False
        """Whether the first transaction has had its turn."""
        self.reset: Literal["agreed", "due"] | None = None
        """A reset is due once the CSMS has had its answer, and happens when no transaction is left."""
        self.running = 0
        """Transactions that have a connector or have yet to say that it is free."""
        self.finished = 0
        self.unanswered: set[object] = {"BootNotification"}
        """What the CSMS has yet to answer, and where its answer decides how a command is answered."""
        self.queue: deque[Posted] = deque()
        self.jobs: dict[str, Job] = {}
        """Those under way, by their notification."""
        self.list_version = 0
        self.local_list: dict[object, Payload] = {}
        """The info on each token, by its `token_key`."""
        self._change = anyio.Event()

    def changed(self) -> None:
        self._change.set()
        self._change = anyio.Event()

    async def until(self, condition: Callable[[], object], seconds: float | None = None) -> None:
        with anyio.move_on_after(seconds):
            while not condition():
                await self._change.wait()

    def select(self, number: int | None) -> list[Connector]:
        """None and 0 stand for the whole station. The list is empty if there is no such connector."""
        return [each for each in self.connectors if not number or each.id == number]

    def whole(self) -> Connector:
        """The station itself, which 1.6 calls connector 0."""
        return Connector(0, any(each.is_operative for each in self.connectors))

    def claim(self, number: int | None, transaction: SimulatedTransaction) -> Connector | None:
        """Give the transaction that connector, or the best free one, if the station can start it now."""
        free = [each for each in self.select(number) if each.is_operative and not each.transaction]
        candidates = [each for each in free if each.reservation and each.reservation.admits(transaction)]
        candidates += [each for each in free if not each.reservation]
        candidates += [each for each in free if each.reservation and each.reservation.group]  # Authorize will tell
        if not candidates or number == 0 or not self.is_registered or self.is_closing or self.reset:
            return None
        candidates[0].transaction = transaction
        self.running += 1
        self.has_begun = True
        return candidates[0]

    def transactions(self) -> list[SimulatedTransaction]:
        return [each.transaction for each in self.connectors if each.transaction]

    def stop(self, transactions: list[SimulatedTransaction], reason: StopReason) -> None:
        for transaction in transactions:
            transaction.stop_reason = transaction.stop_reason or reason
        self.changed()

    def share_power(self, profiles: Profiles) -> None:
        """Let each connector draw what its profiles allow. The station's cap is shared evenly."""
        wanted = {}
        for connector in self.connectors:
            connector.measure()
            connector.watts = 0
            if connector.transaction and connector.is_charging:
                limit = profiles.limit(connector.id, unit="W")
                connector.phases = min(PHASES, max(1, profiles.phases(connector.id)[0]))
                connector.follows_clock = limit is not None or connector.transaction.readings is None
                rated = AMPS * VOLTS * connector.phases
                wanted[connector] = rated if limit is None else min(rated, max(0, limit))
        cap = profiles.limit(0, unit="W") if len(wanted) > 1 else None
        left = sum(wanted.values()) if cap is None else max(0, cap)
        for served, connector in enumerate(sorted(wanted, key=wanted.__getitem__)):
            connector.watts = min(wanted[connector], left / (len(wanted) - served))
            left -= connector.watts
