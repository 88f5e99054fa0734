"""The requests that wait for a reply."""

from collections import OrderedDict
from typing import NamedTuple

from ocppj.cli.logs.entries import LogEntry, Source
from ocppj.model.version import Role, Version

MAX_UNANSWERED = 10_000
MAX_PER_ID = 64
"""Both sides, and the stations of a log that does not name them, may use the same id at once."""


class PendingRequest(NamedTuple):
    action: str
    versions: tuple[Version, ...]
    """Those that the request fits equally well. It is empty if the action is unknown."""
    sender: Role | None


class PendingRequests:
    def __init__(self) -> None:
        self.count = 0
        """It includes those that have been forgotten."""
        self._waiting: OrderedDict[tuple[str | None, str], list[PendingRequest]] = OrderedDict()
        self._last_station: dict[str, str | None] = {}

    def add(self, entry: LogEntry, message_id: str, asked: PendingRequest) -> None:
        self.count += 1
        waiting = self._waiting.setdefault((entry.station, message_id), [])
        waiting.append(asked)
        del waiting[:-MAX_PER_ID]
        self._last_station[message_id] = entry.station
        if len(self._waiting) > MAX_UNANSWERED:
            self._forget(next(iter(self._waiting)))

    def candidates(self, entry: LogEntry, message_id: str) -> list[PendingRequest]:
        """The requests that a reply may answer, oldest first."""
        waiting = self._waiting.get(self._key(entry, message_id), [])
        return [each for each in waiting if each.sender is None or each.sender != entry.sender]

    def answer(self, entry: LogEntry, message_id: str, asked: PendingRequest) -> None:
        self.count -= 1
        key = self._key(entry, message_id)
        self._waiting[key].remove(asked)
        if not self._waiting[key]:
            self._forget(key)

    def _key(self, entry: LogEntry, message_id: str) -> tuple[str | None, str]:
        """A log may name the station on only one of the two lines."""
        if (entry.station, message_id) in self._waiting or entry.source is Source.RECORDER:
            return entry.station, message_id
        return None if entry.station else self._last_station.get(message_id), message_id

    def _forget(self, key: tuple[str | None, str]) -> None:
        del self._waiting[key]
        if self._last_station.get(key[1]) == key[0]:
            self._last_station.pop(key[1], None)
