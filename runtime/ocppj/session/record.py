"""What belongs to a station, and so outlives each of its connections."""

from collections import OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Final

from ocppj.session.gate import Registration
from ocppj.session.log import PeerLog
from ocppj.session.tasks import Flag

MAX_TURNS: Final = 64
"""Connections of one station that can be waiting behind a slow handler. Each may hold a full queue of calls."""


class StationRecord:
    __slots__ = ("_turns", "borrowers", "log", "registration")

    def __init__(self, identity: str) -> None:
        self.log = PeerLog(identity)
        self.registration = Registration()
        self.borrowers = 0
        self._turns: tuple[Flag, ...] = ()

    @property
    def is_crowded(self) -> bool:
        return len(self._turns) >= MAX_TURNS

    def take_turn(self) -> Flag:
        """A connection's place in the station's order. The flag is set once all before it have ended their turns."""
        turn = Flag(is_set=not self._turns)
        self._turns += (turn,)
        return turn

    def end_turn(self, turn: Flag) -> None:
        self._turns = tuple(each for each in self._turns if each is not turn)
        if self._turns:
            self._turns[0].set()


class StationRecords:
    """Those that a connection has borrowed, and the `size` that were used last. A forgotten station starts afresh."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._borrowed: dict[str, StationRecord] = {}
        self._resting: OrderedDict[str, StationRecord] = OrderedDict()

    def is_crowded(self, identity: str) -> bool:
        return identity in self._borrowed and self._borrowed[identity].is_crowded

    @contextmanager
    def borrowed(self, identity: str) -> Iterator[StationRecord]:
        record = self._borrowed.get(identity) or self._resting.pop(identity, None) or StationRecord(identity)
        self._borrowed[identity] = record
        record.borrowers += 1
        try:
            yield record
        finally:
            record.borrowers -= 1
            if not record.borrowers:
                self._resting[identity] = self._borrowed.pop(identity)
                if len(self._resting) > self._size:
                    self._resting.popitem(last=False)
