"""Which version a request is judged as, in a log that may hold several."""

from collections.abc import Mapping, Sequence

from ocppj.cli.logs.entries import LogEntry
from ocppj.cli.logs.verdicts import INTOLERABLE, VALID, FrameValidator, Verdict
from ocppj.model.errors import Rule
from ocppj.model.version import Version
from ocppj.session.record import BOOT

MAX_STATIONS = 100_000


class VersionTracker:
    """A station keeps its version until it boots again. A frame of no known station may be of any in the log."""

    def __init__(
        self, validators: Mapping[Version, FrameValidator], present: Sequence[Version], *, may_grow: bool
    ) -> None:
        self.present = tuple(present)
        """The versions that the log is known to hold, with its main one first."""
        self._validators = validators
        self._may_grow = may_grow
        self._by_name = {version.name: version for version in sorted(validators, key=lambda each: each.name)}
        self._stations: dict[str | None, tuple[Version, ...]] = {}

    def possible(self, entry: LogEntry) -> tuple[Version, ...]:
        """Empty if the log names a version that has no bindings."""
        if entry.version is not None and self._may_grow:
            return (self._by_name[entry.version],) if entry.version in self._by_name else ()
        return self._stations.get(entry.station, self.present)

    def judge(self, entry: LogEntry, action: str) -> list[Verdict]:
        """The verdicts of the versions that a request fits best."""
        is_open = entry.version is None and self._may_grow
        is_free = action == BOOT or entry.station not in self._stations
        pool = self.present if is_open and is_free else self.possible(entry)
        verdicts = [self._validators[version].request(entry.text, entry.sender) for version in pool]
        least = min(verdict.severity for verdict in verdicts)
        if least == INTOLERABLE and (other := self._other(entry, pool)):
            is_upgrade = all(each.action is None and each.version.name[0] == other.version.name[0] for each in verdicts)
            if is_open and (is_upgrade or (is_free and all(map(_is_foreign, verdicts)))):
                self.present = tuple(dict.fromkeys((*self.present, other.version)))
                verdicts, least = [*verdicts, other], other.severity
            elif other.severity == VALID:
                verdicts = [each._replace(warning=f"this frame fits OCPP {other.version.name}") for each in verdicts]
        if is_open and entry.station is not None and least < INTOLERABLE:
            self._narrow(entry.station, action, verdicts)
        best = [verdict for verdict in verdicts if verdict.severity == least]
        return best if len(best) == 1 else sorted(best, key=_distance)

    def _other(self, entry: LogEntry, pool: Sequence[Version]) -> Verdict | None:
        others = (each for each in self._by_name.values() if each not in pool)
        verdicts = (self._validators[version].request(entry.text, entry.sender) for version in others)
        return next((verdict for verdict in verdicts if verdict.severity < INTOLERABLE), None)

    def _narrow(self, station: str, action: str, verdicts: list[Verdict]) -> None:
        fitting = tuple(verdict.version for verdict in verdicts if verdict.severity < INTOLERABLE)
        if action == BOOT or len(fitting) < len(verdicts):
            self._stations[station] = fitting
            if len(self._stations) > MAX_STATIONS:
                self._stations.clear()


def _is_foreign(verdict: Verdict) -> bool:
    """Whether the frame has another shape altogether. One that only lacks a field may fit another version by chance."""
    rules = {fault.rule for fault in verdict.invalid.faults} if verdict.invalid else set()
    return verdict.action is None or rules >= {Rule.MISSING_PROPERTY, Rule.UNKNOWN_PROPERTY}


def _distance(verdict: Verdict) -> tuple[bool, int]:
    return verdict.action is None, len(verdict.invalid.faults) if verdict.invalid else 0
