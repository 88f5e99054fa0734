"""Every bound on waits, queues, sizes and rates."""

import math
from dataclasses import dataclass, fields

from ocppj.model.values import MAX_NESTING


@dataclass(frozen=True, slots=True, kw_only=True)
class Limits:
    """The bounds on waits, queues, sizes and rates. Times are in seconds.

    Raises:
        ValueError: A value is not positive and finite, or `nesting` is over 128.
    """

    message_size: int = 4 * 2**20
    """Bytes in an incoming message, after inflation. A larger one closes the connection with code 1009."""
    nesting: int = 32
    """Levels of lists and objects in one free-form value: a property of `customData`, or `DataTransfer.data`."""
    incoming_calls: int = 128
    """CALLs that wait while a handler runs. More get `GenericError`. SENDs have a queue of the same length, and the
    bytes in both add up to `message_size` at most."""
    outgoing_calls: int = 128
    """Calls that wait for their turn. More raise `QueueFull`."""
    call_timeout: float = 30
    """The timeout of a call that gives none."""
    handshake_timeout: float = 10
    """The time for each of the TLS handshake, the HTTP request and `authenticate`."""
    send_timeout: float = 30
    """How long a peer may leave data unread before it is dropped."""
    close_timeout: float = 2
    """The time for the closing handshake, and for a station's handlers when its `async with` block ends."""
    grace: float = 30
    """How long handlers and follow-ups may go on after their connection ends or a shutdown begins. `on_disconnect`
    then has as long again. They are then cancelled through anyio, which waits for a shielded scope and for
    `to_thread.run_sync`, whose function can call `from_thread.check_cancelled`. A handler that ignores the cancellation
    is waited for no longer than `close_timeout`."""
    bytes_per_second: int = 2**18
    """A station's budget at a server, in bytes after inflation. Past it, the station's next message waits, and nothing
    is refused. The budget is the station's, so reconnecting does not renew it. WebSocket pings are not counted.

    If a slowed connection is replaced, the next 64 KiB or so of its messages have `grace` to be handled, in order. On a
    shutdown, under ASGI or at a local controller they are left. None is answered, so the station sends them again."""
    messages_per_second: float = 200
    """The same budget in messages. Each message uses up the larger of its two shares."""
    burst_seconds: float = 300
    """How many seconds of budget a station can save up. A message of over 1 MiB leaves it one second's worth at
    most, since reading one holds up every other station."""
    remembered_stations: int = 100_000
    """Stations that are not connected, and whose registration, budget and log allowance are kept."""
    connections: int | None = None
    """Stations that one server holds. More get HTTP 503, but a station may always replace its own connection."""

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if not (value is field.default or 0 < value < math.inf):
                raise ValueError(f"Limits.{field.name} must be positive and finite")
        if self.nesting > MAX_NESTING:
            raise ValueError(f"Limits.nesting can be {MAX_NESTING} at most")

    def timeout(self, chosen: float | None) -> float:
        """The timeout of one call.

        Args:
            chosen: The caller's own, or None for `call_timeout`.

        Returns:
            Seconds.

        Raises:
            ValueError: `chosen` is not positive and finite.
        """
        if chosen is not None and not 0 < chosen < math.inf:
            raise ValueError("a timeout must be positive and finite")
        return chosen or self.call_timeout


def unwinding(limits: Limits) -> float:
    """How long a task that was cancelled at the end of its grace time is given for its `finally` blocks."""
    return min(limits.grace, limits.close_timeout)
