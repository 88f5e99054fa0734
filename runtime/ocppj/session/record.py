"""What belongs to a station, and so outlives each of its connections: its log, boot gate, budget and order."""

import logging
import math
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import monotonic
from typing import Final

import anyio

from ocppj.model.base import Model
from ocppj.session.limits import Limits
from ocppj.session.tasks import ResettableEvent
from ocppj.session.transport import size_of

LOGGER = logging.getLogger("ocppj")

BURST = 20
SECONDS_PER_RECORD = 5


class PeerLog:
    """The log about one peer, at a rate that the peer cannot raise.

    Each level has its own allowance, so that a flood of bad frames cannot hide a failing handler.
    """

    __slots__ = ("_allowances", "identity")

    def __init__(self, identity: str) -> None:
        self.identity = identity
        self._allowances: dict[int, tuple[float, int]] = {}

    def info(self, message: str, *arguments: object, identity: str | None = None) -> None:
        self._log(logging.INFO, message, arguments, identity)

    def warning(self, message: str, *arguments: object, identity: str | None = None) -> None:
        self._log(logging.WARNING, message, arguments, identity)

    def exception(self, message: str, *arguments: object, identity: str | None = None) -> None:
        self._log(logging.ERROR, message, arguments, identity)

    def _log(self, level: int, message: str, arguments: tuple[object, ...], identity: str | None) -> None:
        if not LOGGER.isEnabledFor(level):
            return
        now = monotonic()
        paid_until, dropped = self._allowances.get(level, (now, 0))
        if paid_until - now > (BURST - 1) * SECONDS_PER_RECORD:
            self._allowances[level] = (paid_until, dropped + 1)
            return
        self._allowances[level] = (max(paid_until, now) + SECONDS_PER_RECORD, 0)
        identity = identity or self.identity
        text = f"%s: {message}" + (f" (after {dropped} records that were left out)" if dropped else "")
        extra = {"identity": identity}
        LOGGER.log(level, text, identity, *arguments, exc_info=level == logging.ERROR, extra=extra, stacklevel=3)


BOOT = "BootNotification"
ACCEPTED, PENDING, REJECTED = STATUSES = ("Accepted", "Pending", "Rejected")

_REPORTS = {"GetBaseReport": "NotifyReport", "GetReport": "NotifyReport"}
_TRIGGERS = ("TriggerMessage", "ExtendedTriggerMessage")


class Registration:
    """The CSMS's last answer to a station's BootNotification, and what it has asked the station for since."""

    __slots__ = ("asked", "status")

    def __init__(self) -> None:
        self.status: str | None = None
        self.asked: tuple[str, ...] = ()

    def change(self, status: str) -> None:
        if status != PENDING:
            self.asked = ()
        self.status = status


class Gate:
    """The boot gate of one connection: what its station may send before it has been accepted (1.6 erratum 3.8)."""

    __slots__ = ("_must_boot", "_on_change", "registration")

    def __init__(self, registration: Registration, must_boot: bool, on_change: Callable[[str, str], None]) -> None:
        self.registration = registration
        self._must_boot = must_boot
        self._on_change = on_change

    def admits(self, action: str) -> bool:
        status = self.registration.status
        if status == ACCEPTED or action == BOOT:
            return True
        return action in self.registration.asked if status == PENDING else status is None and not self._must_boot

    def booted(self, identity: str, response: Model) -> None:
        """An answer to BootNotification has been written to the station's socket."""
        status = str(vars(response)["status"])
        self.registration.change(status)
        self._on_change(identity, status)

    def ask(self, action: str, request: Model) -> str | None:
        """Let through what a request asks for, from now: it may overtake the response. Returns the newly allowed."""
        wanted = _asked_for(action, request)
        if wanted is None or wanted in self.registration.asked:
            return None
        self.registration.asked += (wanted,)
        return wanted

    def withdraw(self, wanted: str) -> None:
        self.registration.asked = tuple(name for name in self.registration.asked if name != wanted)


def _asked_for(action: str, request: Model) -> str | None:
    if action not in _TRIGGERS:
        return _REPORTS.get(action)
    wanted = str(vars(request)["requested_message"])
    if wanted.startswith("Sign") and wanted.endswith("Certificate"):
        return "SignCertificate"
    if (action, wanted) == ("ExtendedTriggerMessage", "FirmwareStatusNotification"):
        return "SignedFirmwareStatusNotification"
    return str(vars(request)["custom_trigger"]) if wanted == "CustomTrigger" else wanted


HUGE: Final = 2**20
"""Bytes. Validating a larger message can hold the event loop for a third of a second and more."""


class Budget:
    """A station's share of a server's time, as a token bucket whose tokens are seconds.

    A message is let through while there is no debt, however much it costs. It is the next one that waits.
    """

    __slots__ = ("_credit", "_is_logged", "_limits", "_log", "_updated")

    def __init__(self, limits: Limits, log: PeerLog) -> None:
        self._limits = limits
        self._log = log
        self._credit = limits.burst_seconds
        self._updated = math.inf
        self._is_logged = False

    def spend(self, message: str | bytes, now: float) -> float:
        """Pay for a message and return 0, or else return the seconds until it can be paid for."""
        limits, credit = self._limits, self._credit
        if now > self._updated:  # the clock of a later event loop may be behind
            credit += now - self._updated
        self._updated = now
        if credit >= limits.burst_seconds:
            credit, self._is_logged = limits.burst_seconds, False
        elif credit < -0.001:  # timers are no more exact
            self._credit = credit
            if not self._is_logged:
                self._is_logged = True
                self._log.warning(
                    "slowed down: it sends more than Limits.bytes_per_second or messages_per_second allow"
                )
            return -credit
        size = size_of(message)
        for_bytes, for_one = size / limits.bytes_per_second, 1 / limits.messages_per_second
        credit -= for_bytes if for_bytes > for_one else for_one
        self._credit = min(credit, 1) if size > HUGE else credit
        return 0

    async def wait_and_spend(self, message: str | bytes) -> None:
        while seconds := self.spend(message, anyio.current_time()):  # noqa: ASYNC110 - it waits for time itself
            await anyio.sleep(seconds)


MAX_TURNS: Final = 64
"""Connections of one station that can be waiting behind a slow handler. Each may hold a full queue of calls."""


class StationRecord:
    """What a role remembers of one station across its connections."""

    __slots__ = ("_turns", "borrowers", "budget", "log", "registration")

    def __init__(self, identity: str, limits: Limits | None = None) -> None:
        self.log = PeerLog(identity)
        self.budget = None if limits is None else Budget(limits, self.log)
        """Only a server has one for its peers."""
        self.registration = Registration()
        self.borrowers = 0
        self._turns: tuple[ResettableEvent, ...] = ()

    @property
    def is_crowded(self) -> bool:
        return len(self._turns) >= MAX_TURNS

    def take_turn(self) -> ResettableEvent:
        """A connection's place in the station's order. The flag is set once all before it have ended their turns."""
        turn = ResettableEvent(is_set=not self._turns)
        self._turns += (turn,)
        return turn

    def end_turn(self, turn: ResettableEvent) -> None:
        self._turns = tuple(each for each in self._turns if each is not turn)
        if self._turns:
            self._turns[0].set()


class StationRecords:
    """A server's records: those that a connection has borrowed, and those last used. Any other starts afresh."""

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._borrowed: dict[str, StationRecord] = {}
        self._resting: OrderedDict[str, StationRecord] = OrderedDict()

    def is_crowded(self, identity: str) -> bool:
        return identity in self._borrowed and self._borrowed[identity].is_crowded

    def borrow(self, identity: str) -> StationRecord:
        """The station's record, which is kept at least until it is released."""
        record = (
            self._borrowed.get(identity) or self._resting.pop(identity, None) or StationRecord(identity, self._limits)
        )
        self._borrowed[identity] = record
        record.borrowers += 1
        return record

    def release(self, record: StationRecord) -> None:
        record.borrowers -= 1
        if not record.borrowers:
            self._resting[record.log.identity] = self._borrowed.pop(record.log.identity)
            if len(self._resting) > self._limits.remembered_stations:
                self._resting.popitem(last=False)

    @contextmanager
    def borrowed(self, identity: str) -> Iterator[StationRecord]:
        record = self.borrow(identity)
        try:
            yield record
        finally:
            self.release(record)
