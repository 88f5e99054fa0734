"""Where other code wraps calls and watches frames: an application's middleware and observer, and `ocppj.otel`."""

from collections.abc import Awaitable, Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Final, Literal, Protocol, TypeAlias

from ocppj.model.base import Model
from ocppj.model.errors import CallError
from ocppj.model.tolerance import Deviation
from ocppj.model.version import Request, Role, Version
from ocppj.wire.dialects import DIALECTS

Direction: TypeAlias = Literal["incoming", "outgoing"]
"""Whether a message comes from the peer or goes to it."""


@dataclass(frozen=True, slots=True)
class Call:
    """A valid request on its way to a handler or to the peer, as a middleware is given it."""

    identity: str
    """The station's identity, on either side."""
    direction: Direction
    """`"incoming"` from the peer, or `"outgoing"` to it."""
    version: Version
    """The request's version."""
    action: str
    """The action's name, such as `Heartbeat`."""
    message_id: str
    """The id of the CALL."""
    request: Model
    """The request, as a model."""


Proceed: TypeAlias = Callable[[Model], Awaitable[Model | None]]
"""The next step of a middleware. It passes a request on, and returns its response, or None if it is never answered."""
Middleware: TypeAlias = Callable[[Call, Proceed], Awaitable[Model | None]]
"""An async function that wraps a call. It returns `await proceed(call.request)`, or a response of its own."""


@dataclass(frozen=True, slots=True)
class RawFrame:
    """One WebSocket message, valid or not, as an observer is given it."""

    identity: str
    """The station's identity, on either side."""
    direction: Direction
    """`"incoming"` from the peer, or `"outgoing"` to it."""
    version: Version
    """The version of the connection."""
    data: str | bytes = field(repr=False)
    """The message exactly as on the wire, so it may hold a password."""


Observer: TypeAlias = Callable[[RawFrame], object]
"""A plain function that is shown every WebSocket message. It must not block."""


def through(middleware: Sequence[Middleware], call: Call, last: Proceed) -> Awaitable[Model | None]:
    """Run a call through the middleware. The first in the list is the outermost."""

    expected = (call.version.actions[call.action].request, type(call.request))

    def step(index: int, request: Model) -> Awaitable[Model | None]:
        if not isinstance(request, expected):
            raise TypeError(f"middleware passed on a {type(request).__name__} for {call.action}")
        if index == len(middleware):
            return last(request)
        current = Call(call.identity, call.direction, call.version, call.action, call.message_id, request)
        return middleware[index](current, partial(step, index + 1))

    return step(0, call.request)


OK: Final = "ok"


@dataclass(slots=True)
class Exchange:
    """A call that is being measured."""

    identity: str
    direction: Direction
    version: Version
    action: str | None
    """None if the version has no such action."""
    message_id: str | None
    route: Literal["direct", "cluster", "relay"] = "direct"
    outcome: str = OK


class Monitor(Protocol):
    """What the runtime reports to `ocppj.otel`. The core never imports OpenTelemetry.

    Apart from an identity and a message id, a monitor is told only words from a fixed set, so a peer makes no series.
    """

    def start(self, exchange: Exchange) -> Callable[[], None]:
        """Gives the function that ends the measurement."""

    def around(self, exchange: Exchange) -> AbstractContextManager[None]:
        """Measures a block, in which the call's span is current."""

    def trace_headers(self) -> dict[str, str]: ...

    def within(self, headers: Mapping[str, str]) -> AbstractContextManager[None]:
        """Continues the trace that `trace_headers` described in another process."""

    def connections(self, role: Role, version: Version, change: int) -> None: ...

    def refused(self, role: Role, cause: str) -> None: ...

    def deviated(self, version: Version, deviations: Sequence[Deviation]) -> None: ...

    def queued(self, change: int) -> None: ...


class Instrumentation(Protocol):
    """What a role needs of `ocppj.otel.Telemetry`, which it does not import."""

    @property
    def _monitor(self) -> Monitor: ...


def monitor_of(telemetry: Instrumentation | None) -> Monitor | None:
    if telemetry is not None and not hasattr(telemetry, "_monitor"):
        raise TypeError("telemetry takes an instance of ocppj.otel.Telemetry")
    return None if telemetry is None else telemetry._monitor


def outgoing(identity: str, request: Request, message_id: str | None) -> Exchange:
    return Exchange(identity, "outgoing", request.version, request.action.name, message_id)


def outcome_of(error: BaseException, version: Version) -> str:
    """An error code of the standard, or the name of an exception's class."""
    if isinstance(error, CallError):
        return DIALECTS[version.name].spell(str(error.code))
    return type(error).__name__ if isinstance(error, Exception) else "cancelled"


@contextmanager
def measured(monitor: Monitor, exchange: Exchange) -> Iterator[Exchange]:
    with monitor.around(exchange):
        try:
            yield exchange
        except BaseException as error:
            exchange.outcome = outcome_of(error, exchange.version)
            raise


def count_unsent(monitor: Monitor | None, identity: str, request: Request, error: BaseException) -> None:
    """For a call that found no connection."""
    if monitor is not None:
        exchange = outgoing(identity, request, None)
        exchange.outcome = outcome_of(error, request.version)
        monitor.start(exchange)()
