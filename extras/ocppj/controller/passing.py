"""Measuring the calls that a local controller relays, from the request until its reply has passed too."""

from collections.abc import Callable

from ocppj.model.errors import CallTimeout, ConnectionLost
from ocppj.model.version import Role
from ocppj.session.channel import Channel
from ocppj.session.monitor import OK, Exchange, Monitor, outcome_of
from ocppj.wire.dialects import CALL, CALLERROR, CALLRESULT, SEND
from ocppj.wire.frames import Frame


class PassingCalls:
    def __init__(self, monitor: Monitor, station: Channel) -> None:
        self._monitor = monitor
        self._station = station
        self._unanswered: dict[tuple[bool, str | None], tuple[Exchange, Callable[[], None]]] = {}
        """By whether the station sent it, and its id."""

    def see(self, sender: Role, frame: Frame) -> None:
        station, is_incoming = self._station, sender == "station"
        if frame.kind in (CALLRESULT, CALLERROR):
            outcome = OK if frame.error is None else outcome_of(frame.error, station.version)
            self._end((not is_incoming, frame.id), outcome)
        elif frame.kind in (CALL, SEND):
            key, action = (is_incoming, frame.id), frame.action if frame.action in station.version.actions else None
            self._end(key, CallTimeout.__name__)  # its sender has given up, and uses the id again
            if len(self._unanswered) >= station.endpoint.limits.incoming_calls:
                self._end(next(iter(self._unanswered)), CallTimeout.__name__)
            exchange = Exchange(
                station.identity, "incoming" if is_incoming else "outgoing", station.version, action, frame.id, "relay"
            )
            self._unanswered[key] = (exchange, self._monitor.start(exchange))
            if frame.kind == SEND:
                self._end(key, OK)

    def close(self) -> None:
        for key in list(self._unanswered):
            self._end(key, ConnectionLost.__name__)

    def _end(self, key: tuple[bool, str | None], outcome: str) -> None:
        if key in self._unanswered:
            exchange, end = self._unanswered.pop(key)
            exchange.outcome = outcome
            end()
