"""A local controller that shares a site's current among the cars that are charging.

Run it with `python examples/smart_charging.py ws://127.0.0.1:9000/ocpp`, and point the stations at port 9001.

Each station gets a default of 0 A, so that a car which arrives waits until the others have made room. A station that
does not take its limits cannot be made to wait: the others make room as soon as its car is seen.

It stores nothing, so it does not count a car that was already charging when it started.
"""

import logging
import sys
from dataclasses import dataclass
from typing import Literal

import anyio

from ocppj import LocalController, OcppError, Relayed, allow_anyone, v16
from ocppj.profiles import set_limit
from ocppj.v16 import keys

SITE_AMPS = 48
FULL_AMPS = 32
"""What a connector draws when nothing limits it."""
LEAST_AMPS = 6
"""A car cannot charge on less."""
TIMEOUT = 10

logger = logging.getLogger("site")


@dataclass(eq=False)
class Connector:
    identity: str
    number: int
    transaction_id: int | None = None
    limit: int | None = None
    """What the station has confirmed. None if that is not known, and then it counts at `FULL_AMPS`."""
    has_share: bool = False
    """Whether it may hold a limit above 0. The next car would get that, even while the station is offline."""
    has_failed: bool = False
    """It refused or was silent, and is not asked again until its station is heard from."""

    @property
    def may_draw(self) -> bool:
        return self.transaction_id is not None or self.has_share


class Site:
    def __init__(self, csms_url: str) -> None:
        self.controller = LocalController(
            csms_url, authenticate=allow_anyone, versions=[v16.VERSION], watcher=self.watch
        )
        self.connectors: dict[tuple[str, int], Connector] = {}
        """In the order in which their cars arrived."""
        self.units: dict[str, Literal["A", "W"]] = {}
        self.prepared: set[str] = set()
        """The stations that have taken the default of 0 A."""
        self._one_change_at_a_time = anyio.Lock()

    async def watch(self, message: Relayed) -> None:
        if message.sender == "station" and message.response is not None:
            async with self._one_change_at_a_time:
                self.note(message)
                if message.identity not in self.prepared:
                    await self.prepare(message.identity)
                await self.share()

    def note(self, message: Relayed) -> None:
        identity = message.identity
        own = [connector for connector in self.connectors.values() if connector.identity == identity]
        for connector in own:
            connector.has_failed = False
        match message.request, message.response:
            case v16.BootNotificationRequest(), _:  # it may have forgotten its profiles
                self.prepared.discard(identity)
                for connector in own:
                    connector.limit = None
            case v16.StartTransactionRequest(connector_id=number), v16.StartTransactionResponse() as answer if (
                number > 0
            ):
                connector = self.connectors.pop((identity, number), Connector(identity, number))
                connector.transaction_id = answer.transaction_id
                self.connectors[identity, number] = connector
            case v16.StopTransactionRequest(transaction_id=ended), _:
                for connector in own:
                    if connector.transaction_id == ended:
                        connector.transaction_id = None

    async def prepare(self, identity: str) -> None:
        key = keys.CHARGING_SCHEDULE_ALLOWED_CHARGING_RATE_UNIT
        try:
            answer = await self.controller.call(identity, v16.GetConfigurationRequest(key=[key.name]), timeout=TIMEOUT)
            self.units[identity] = "W" if key.read(answer) == ("Power",) else "A"
        except OcppError as error:
            logger.warning("%r did not say which unit it takes: %s", identity, error)
        if await self.send(identity, 0, 0):
            self.prepared.add(identity)

    async def share(self) -> None:
        """Make one change at a time, and plan anew after each, since any can fail."""
        while change := self.next_change():
            connector, amps = change
            connector.limit = None
            connector.has_share |= amps > 0
            if await self.send(connector.identity, connector.number, amps):
                connector.limit, connector.has_share = amps, amps > 0
            else:
                connector.has_failed = True

    def next_change(self) -> tuple[Connector, int] | None:
        """Pause what is unknown, then lower, and only then raise: no step gives out what another car may still draw."""
        active = [connector for connector in self.connectors.values() if connector.may_draw]
        unknown = [connector for connector in active if connector.limit is None]
        for connector in unknown:
            if not connector.has_failed:
                return connector, 0
        free = max(0, SITE_AMPS - FULL_AMPS * len(unknown))
        known = {connector: connector.limit for connector in active if connector.limit is not None}
        served = [connector for connector in known if connector.transaction_id is not None][: free // LEAST_AMPS]
        shares = {connector: min(FULL_AMPS, free // len(served)) if connector in served else 0 for connector in known}
        changes = [(connector, amps) for connector, amps in shares.items() if amps != known[connector]]
        return min(changes, key=lambda change: change[1] - known[change[0]], default=None)

    async def send(self, identity: str, number: int, amps: int) -> bool:
        """Watts are for three phases of 230 V. For any other station, give `set_limit` its `phases` and `voltage`."""
        request = set_limit(v16.VERSION, evse=number, amps=amps, unit=self.units.get(identity, "A"))
        try:
            outcome = (await self.controller.call(identity, request, timeout=TIMEOUT)).status
        except OcppError as error:
            outcome = repr(error)
        if outcome == "Accepted":
            return True
        logger.warning("%r did not take %d A on connector %d: %s", identity, amps, number, outcome)
        return False


if __name__ == "__main__":
    anyio.run(Site(sys.argv[1]).controller.serve, "127.0.0.1", 9001)
