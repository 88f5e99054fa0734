"""The charging station."""

import math
import random
import ssl
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from datetime import UTC, tzinfo
from enum import Enum, auto
from typing import Any, Protocol, Self, TypeVar, cast
from urllib.parse import SplitResult, quote, urlsplit

import anyio
from anyio.abc import TaskGroup

from ocppj.model.base import Model
from ocppj.model.errors import ConnectionLost, NotConnected, OcppError, QueueFull, WrongVersion
from ocppj.model.handlers import StationHandler, call_through
from ocppj.model.tolerance import Tolerance
from ocppj.model.version import FromStation, R, Request, SentByStation, Version, request_from
from ocppj.roles.admission import basic_auth, identity_fault
from ocppj.roles.server import classify
from ocppj.session.channel import Channel, Endpoint
from ocppj.session.hooks import Instrumentation, Middleware, Monitor, Observer, count_unsent, monitor_of
from ocppj.session.limits import Limits
from ocppj.session.outgoing import Caller
from ocppj.session.record import ACCEPTED, BOOT, PeerLog, StationRecord
from ocppj.session.routes import routes_of, signable
from ocppj.session.session import Session
from ocppj.session.tasks import task_group
from ocppj.session.transport import NORMAL_CLOSURE, CloseStatus, WebSocket
from ocppj.transports.handshake import Destination, Dial, Pings
from ocppj.wire.codec import ReadOptions, Signer


@dataclass(frozen=True, slots=True)
class Backoff:
    """The waits between a station's attempts to connect, as the standard's RetryBackOff variables give them.

    Before attempt n, counted from 0, it waits `wait_minimum * 2**min(n, repeat_times)` seconds, plus the random part.

    Raises:
        ValueError: A value is negative or not finite.
    """

    wait_minimum: float = 5
    """Seconds before the first attempt after a failure. It doubles with each further one."""
    random_range: float = 10
    """The most seconds that are added at random to each wait."""
    repeat_times: int = 5
    """How many times the wait doubles."""

    def __post_init__(self) -> None:
        if not all(0 <= value < math.inf for value in (self.wait_minimum, self.random_range, self.repeat_times)):
            raise ValueError("the values of a Backoff must be finite and not negative")

    def delay(self, attempt: int) -> float:
        """The wait before an attempt, with a new random part.

        Args:
            attempt: The number of the attempt, counted from 0.

        Returns:
            Seconds.
        """
        doublings = min(attempt, self.repeat_times, 64)  # more would overflow, and outlast the sun
        return self.wait_minimum * 2.0**doublings + random.uniform(0, self.random_range)


Response = TypeVar("Response", bound=Model, covariant=True)


class Ticket(Protocol[Response]):
    """A message that is safely in the outbox."""

    @property
    def message_id(self) -> str:
        """The same on every try, and after a restart."""

    async def response(self, *, timeout: float | None = None) -> Response:
        """Wait for the CSMS's response.

        Args:
            timeout: Seconds to wait, or None for as long as it takes. The message stays queued either way.

        Returns:
            The response, of the type that belongs to the request.

        Raises:
            CallTimeout: The time ran out.
            InvalidPayload: The CSMS's reply is invalid. The message may still count as delivered.
            OcppError: Why the message was set aside, if it was.
        """


@dataclass(frozen=True, slots=True)
class Sender:
    """A station, as its outbox sees it."""

    log: PeerLog
    ready: Callable[[], Awaitable[tuple[Caller, Version]]]
    """Waits until the station is connected and its BootNotification has been accepted."""
    monitor: Monitor | None


class OpenQueue(Protocol):
    """An outbox whose file is open, as its station sees it."""

    async def enqueue(self, request: Request, transaction: str | None) -> Ticket[Model]: ...

    async def deliver(self) -> None:
        """Runs until it is cancelled."""


class Queue(Protocol):
    """What a station needs of `ocppj.outbox.Outbox`, which it does not import."""

    attempts: int
    retry_interval: float

    def _open(self, sender: Sender) -> AbstractAsyncContextManager[OpenQueue]: ...


class StationState(Enum):
    """Where a `Station` is in connecting to its CSMS."""

    CLOSED = auto()
    """Outside the `async with` block."""
    CONNECTING = auto()
    """An attempt to connect is under way."""
    CONNECTED = auto()
    """The WebSocket is open."""
    WAITING = auto()
    """Backing off before the next attempt."""


class Station(anyio.AsyncContextManagerMixin):
    """A charging station: the client's side of OCPP.

    Inside `async with`, it keeps connecting to its CSMS, and backs off after each failure. Entering does not wait for
    the connection. It runs on asyncio and trio, and ignores proxy settings in the environment. In its handlers,
    `context.peer` still works after a reconnect, and tasks from `after_reply` go on running.

    Args:
        url: The CSMS's endpoint, such as `wss://csms.example/ocpp`. The identity is appended to it.
        identity: The station's name at the CSMS: at most 48 characters, with no colon.
        *handlers: Objects that inherit a station's handler protocols, such as `v16.ResetHandler`. An action with no
            handler is answered with `NotSupported`.
        versions: The versions to offer, most preferred first. None for those that have handlers, newest first.
        password: The password for HTTP Basic auth. A `str` is sent as UTF-8.
        tls: A client's context, such as `ocppj.security.client_tls` gives. None trusts the system's roots for `wss://`.
        backoff: The waits between attempts to connect. None for the defaults.
        ping_interval: Seconds of silence before the CSMS is pinged, or 0 for no pings.
        ping_timeout: Seconds of further silence before the connection is dropped.
        compression: Whether to offer permessage-deflate.
        tolerance: The deviations from the standard that are accepted from the CSMS.
        time_zone: The zone of a date-time that states none, under `Tolerance.TIMESTAMPS`.
        repair: Given the text of a frame that would be refused, returns the text to try in its place.
        middleware: Functions that wrap every incoming and outgoing call. The first is the outermost.
        observer: A function that sees every WebSocket message, valid or not, passwords included. It must not block.
        limits: The bounds on waits, queues and sizes. None for the defaults.
        signing: An `ocppj.signing.Signing`, to sign messages and verify signatures.
        outbox: An `ocppj.outbox.Outbox`: the file in which `enqueue` keeps messages until they are delivered.
        telemetry: An `ocppj.otel.Telemetry`, for traces and metrics.

    Raises:
        TypeError: A handler inherits no protocol or a CSMS's, or an argument is of the wrong kind.
        ValueError: The URL or the identity is not valid, two handlers serve one action, there is no version to offer,
            or a number is out of range.
    """

    def __init__(
        self,
        url: str,
        identity: str,
        *handlers: StationHandler,
        versions: Sequence[Version] | None = None,
        password: bytes | str | None = None,
        tls: ssl.SSLContext | None = None,
        backoff: Backoff | None = None,
        ping_interval: float = 30,
        ping_timeout: float = 30,
        compression: bool = True,
        tolerance: Tolerance = Tolerance.NONE,
        time_zone: tzinfo = UTC,
        repair: Callable[[str], str] | None = None,
        middleware: Sequence[Middleware] = (),
        observer: Observer | None = None,
        limits: Limits | None = None,
        signing: Signer | None = None,
        outbox: Queue | None = None,
        telemetry: Instrumentation | None = None,
    ) -> None:
        if fault := identity_fault(identity):
            raise ValueError(fault)
        base = endpoint_url(url, tls)
        self.identity = identity
        """The station's name at the CSMS."""
        self.password = password
        """The password for Basic auth. A change takes effect on the next connection."""
        self.backoff = backoff or Backoff()
        """The waits between attempts. A change takes effect on the next wait."""
        self._url = base._replace(path=f"{base.path}/{quote(identity, safe='')}").geturl()
        self._tls = tls
        self._compression = compression
        self._pings = Pings(ping_interval, ping_timeout)
        self._routes = signable(routes_of("station", handlers, versions), signing)
        self._monitor = monitor_of(telemetry)
        self._endpoint = Endpoint("station", limits or Limits(), tuple(middleware), observer, signing, self._monitor)
        self._read_options = ReadOptions(tolerance, time_zone, repair)
        self._record = StationRecord(identity)
        self._log = self._record.log
        self._dial: Dial = dial
        self._outbox = outbox
        self._queue: OpenQueue | None = None
        self._session: Session | None = None
        self._state = StationState.CLOSED
        self._failure: OcppError | None = None
        self._accepted = False
        self._waiting_offline = 0
        self._watchers: dict[anyio.Event, Callable[[], bool]] = {}

    @property
    def state(self) -> StationState:
        """Where the station is in connecting."""
        return self._state

    @property
    def last_failure(self) -> OcppError | None:
        """Why the last attempt failed or the last connection ended, or None if neither has happened."""
        return self._failure

    @property
    def version(self) -> Version | None:
        """The version of the connection, or None while there is none."""
        return self._session.channel.version if self._session else None

    @property
    def outbox(self) -> Queue | None:
        """The outbox that it was given, or None."""
        return self._outbox

    @property
    def ping_interval(self) -> float:
        """Seconds of silence before a ping, or 0 for no pings. A change takes effect at once."""
        return self._pings.interval

    @ping_interval.setter
    def ping_interval(self, seconds: float) -> None:
        self._pings.interval = Pings(seconds, self._pings.timeout).interval
        if self._pings.on_change is not None:
            self._pings.on_change()

    async def wait_for(self, *states: StationState, timeout: float | None = None) -> None:
        """Wait until the station is in, or passes through, one of these states.

        Args:
            *states: The states to wait for.
            timeout: Seconds to wait, or None for as long as it takes.

        Raises:
            TimeoutError: The time ran out.
        """
        with anyio.fail_after(timeout):
            await self._until(lambda: self._state in states)

    # Any: the version is the CSMS's choice, so it is checked when the call is made.
    async def call(
        self, request: FromStation[Any, R], *, timeout: float | None = None, message_id: str | None = None
    ) -> R:
        """Send a request to the CSMS and return its response.

        Offline, it waits for a connection within its timeout. It is never sent again; for that, use `enqueue`.

        Args:
            request: A request that a station may send, in the version of the connection.
            timeout: Seconds to wait for the response, including the wait for its turn. None for `Limits.call_timeout`.
            message_id: The id of the CALL, of at most 36 characters. None for a new one.

        Returns:
            The response, of the type that belongs to the request.

        Raises:
            CallError: The CSMS answered with a CALLERROR.
            CallTimeout: No reply came in time.
            ConnectionLost: The connection ended before the reply.
            InvalidPayload: The reply is invalid.
            NotConnected: No connection came in time, or it speaks another version (`WrongVersion`). Nothing was sent.
            QueueFull: Too many calls are waiting. Nothing was sent.
            TransferRefused: A vendor's message got another status than Accepted.
        """
        return await call_through(self._carry, "station", request, timeout, message_id)

    async def send(self, message: SentByStation[Any], *, timeout: float | None = None) -> None:
        """Send a message that is never answered, as a SEND of OCPP 2.1. It does not wait behind a call.

        Args:
            message: Such as a `v21.NotifyPeriodicEventStream`.
            timeout: Seconds to wait for a connection and for the socket. None for `Limits.call_timeout`.

        Raises:
            CallTimeout: The CSMS is not reading. The message may still arrive.
            ConnectionLost: The connection ended while it was being written.
            NotConnected: No connection came in time, or it speaks another version (`WrongVersion`). Nothing was sent.
        """
        await self._carry(request_from("station", message, answered=False), timeout, None)

    async def enqueue(self, request: FromStation[Any, R], *, transaction: str | None = None) -> Ticket[R]:
        """Put a request in the outbox, which delivers it in order once the station is accepted.

        It is on disk when this returns.

        Args:
            request: A request that a station may send.
            transaction: In 1.6, a name of your own that a StartTransaction and its later messages share. The id that
                the CSMS assigns is then filled in.

        Returns:
            A ticket, with which the response can be awaited.

        Raises:
            OutboxError: The file cannot be written.
            QueueFull: The outbox is full.
            RuntimeError: The station has no outbox, or is outside its `async with` block.
            ValueError: No transaction of that name is open.
            WrongVersion: The station does not offer the request's version.
        """
        checked = self._offered(request_from("station", request))
        if self._queue is None:
            raise RuntimeError("enqueue needs a Station with an outbox, inside its `async with` block")
        return cast(Ticket[R], await self._queue.enqueue(checked, transaction))

    @asynccontextmanager
    async def __asynccontextmanager__(self) -> AsyncIterator[Self]:
        async with AsyncExitStack() as stack:
            if self._outbox is not None:
                self._queue = await stack.enter_async_context(
                    self._outbox._open(Sender(self._log, self._ready, self._monitor))
                )
            stack.callback(self._close)
            tasks = await stack.enter_async_context(task_group())
            self._change(StationState.CONNECTING)
            tasks.start_soon(self._stay_connected, tasks)
            if self._queue is not None:
                tasks.start_soon(self._queue.deliver)
            yield self
            self._change(StationState.CLOSED)
            if self._session is not None:
                await self._session.finish(
                    NORMAL_CLOSURE, "the station is closing", self._endpoint.limits.close_timeout
                )

    def _close(self) -> None:
        self._queue, self._accepted = None, False
        self._change(StationState.CLOSED)
        if self._session is not None:  # it was cancelled before it began
            self._session.stop(NORMAL_CLOSURE, "the station is closing")

    async def _stay_connected(self, tasks: TaskGroup) -> None:
        attempt = 0
        while True:
            try:
                await self._connect(tasks)
                attempt = 0
            except OcppError as failure:
                if self._monitor is not None:
                    self._monitor.refused("station", classify(failure)[1])
                self._fail(failure)
            if self._state is StationState.CLOSED:
                return
            await anyio.sleep(self.backoff.delay(attempt))
            attempt += 1
            self._advance(StationState.CONNECTING)

    async def _connect(self, tasks: TaskGroup) -> None:
        """Returns when the connection has ended. Its handlers may still be running in `tasks`."""
        headers = {} if self.password is None else {"Authorization": basic_auth(self.identity, self.password)}
        offered, limits = list(self._routes), self._endpoint.limits
        destination = Destination(self._url, offered, headers, self._tls, self._compression, limits, self._pings)
        async with self._dial(destination) as (transport, subprotocol):
            if routes := self._routes.get(subprotocol or ""):
                channel = Channel(transport, self._endpoint, self._log, routes.version, self._read_options)
                self._session = Session(channel, routes, self._record, self._lost, link=self._carry, outliving=tasks)
                tasks.start_soon(self._session.run)
                self._log.info("connected with OCPP %s", routes.version.name)
                self._advance(StationState.CONNECTED)
                await self._until(lambda: self._session is None)
                return
        raise NotConnected(f"the CSMS agreed to none of {', '.join(offered)}")

    def _lost(self, _: Session, status: CloseStatus) -> None:
        self._session = None
        self._fail(ConnectionLost(status.reason))

    def _fail(self, failure: OcppError) -> None:
        if self._state is not StationState.CLOSED:
            self._failure = failure
            self._log.warning("%s", failure)
        self._advance(StationState.WAITING)

    async def _carry(self, request: Request, timeout: float | None, message_id: str | None, /) -> Model | None:
        self._offered(request)
        session, spent = self._session, 0.0
        if session is None:
            started = anyio.current_time()
            try:
                session = await self._connection(self._endpoint.limits.timeout(timeout))
            except OcppError as error:
                count_unsent(self._monitor, self.identity, request, error)
                raise
            spent = anyio.current_time() - started
        response = await session.caller.call(request, timeout, message_id, spent=spent)
        if request.action.name == BOOT:
            self._accepted = vars(response)["status"] == ACCEPTED
            self._change(self._state)
        return response

    def _offered(self, request: Request) -> Request:
        if request.version.subprotocol not in self._routes:
            raise WrongVersion(f"this station does not offer OCPP {request.version.name}")
        return request

    async def _connection(self, seconds: float) -> Session:
        if self._waiting_offline >= self._endpoint.limits.outgoing_calls:
            raise QueueFull(f"{self._waiting_offline} calls are already waiting for a connection")
        self._waiting_offline += 1
        try:
            with anyio.move_on_after(seconds):
                while self._session is None and self._state is not StationState.CLOSED:
                    await self._until(lambda: self._state in (StationState.CONNECTED, StationState.CLOSED))
        finally:
            self._waiting_offline -= 1
        if self._session is not None:
            return self._session
        if self._state is StationState.CLOSED:
            raise NotConnected("the station is not running: call it inside its `async with` block")
        cause = f": {self._failure}" if self._failure else ""
        raise NotConnected(f"no connection within {seconds:g} s{cause}") from self._failure

    async def _ready(self) -> tuple[Caller, Version]:
        while self._session is None or not self._accepted:
            await self._until(lambda: self._session is not None and self._accepted)
        return self._session.caller, self._session.channel.version

    async def _until(self, condition: Callable[[], bool]) -> None:
        if not condition():
            met = anyio.Event()
            self._watchers[met] = condition
            try:
                await met.wait()
            finally:
                del self._watchers[met]

    def _advance(self, state: StationState) -> None:
        self._change(self._state if self._state is StationState.CLOSED else state)

    def _change(self, state: StationState) -> None:
        self._state = state
        for met, condition in self._watchers.items():
            if condition():
                met.set()

    def __repr__(self) -> str:
        return f"<Station {self.identity!r}, {self._state.name.lower()}>"


def endpoint_url(url: str, tls: ssl.SSLContext | None) -> SplitResult:
    """A CSMS's URL, checked. The errors leave the URL out, since it may hold a password."""
    from ocppj.transports.client import check_url

    try:
        parts = urlsplit(url)
        is_valid = parts.scheme in ("ws", "wss") and parts.hostname and parts.port != 0 and url.isprintable()
    except ValueError:
        is_valid = False
    if not is_valid:
        raise ValueError("the URL must be of the form ws://host:port/path or wss://host:port/path")
    if parts.username is not None:
        raise ValueError(
            "the URL must not hold credentials: the user name is the identity, and the password an argument"
        )
    if tls is not None and not (isinstance(tls, ssl.SSLContext) and tls.protocol != ssl.PROTOCOL_TLS_SERVER):
        raise TypeError("tls takes a client's ssl.SSLContext, such as security.client_tls() gives")
    if tls is not None and parts.scheme == "ws":
        raise ValueError("a TLS context was given, but ws:// is not encrypted: use wss://")
    check_url(parts.geturl())
    return parts._replace(path=parts.path.rstrip("/"), fragment="")


def dial(destination: Destination) -> AbstractAsyncContextManager[tuple[WebSocket, str | None]]:
    from ocppj.transports import client  # httpx is slow to import, and a CSMS never needs it

    return client.dial(destination)
