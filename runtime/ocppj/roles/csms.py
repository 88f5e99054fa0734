"""The central system."""

import ssl
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from types import MappingProxyType
from typing import Any, Protocol

import anyio
from anyio.abc import TaskStatus

from ocppj.model.base import Model
from ocppj.model.handlers import CsmsHandler, call_through
from ocppj.model.tolerance import Tolerance
from ocppj.model.version import FromCsms, R, Request, Version
from ocppj.roles.admission import Authenticate, read_options_for
from ocppj.roles.server import Attempt, Engine, Prepare, Server, TrustedProxies, log_disconnect
from ocppj.session.channel import Channel, Endpoint
from ocppj.session.hooks import Instrumentation, Middleware, Monitor, Observer, monitor_of
from ocppj.session.limits import Limits
from ocppj.session.record import Gate, StationRecord
from ocppj.session.routes import Routes, routes_of, signable
from ocppj.session.session import ConnectionHooks, Session
from ocppj.session.tasks import Work
from ocppj.session.transport import NORMAL_CLOSURE, CloseStatus
from ocppj.transports.asgi import AsgiApp
from ocppj.transports.handshake import Address, Pings, show_address
from ocppj.wire.codec import Signer


@dataclass(frozen=True, slots=True)
class LocalNode:
    """A CSMS, as its cluster sees it."""

    sessions: Mapping[str, Session]
    remember: Callable[[str, str], None]
    """Notes the newest answer to a station's BootNotification, which another node gave."""
    limits: Limits
    monitor: Monitor | None


class Membership(Protocol):
    """A cluster, as its CSMS sees it."""

    def arrived(self, identity: str) -> Work:
        """Gives a wait that ends once other nodes can reach the station, or soon if the broker is down."""

    def registered(self, identity: str) -> None:
        """The station was admitted with a registration, which counts as newer than any answer so far."""

    def departed(self, identity: str) -> None: ...

    def booted(self, identity: str, status: str) -> None: ...

    async def call(
        self, identity: str, request: Request, timeout: float | None, message_id: str | None
    ) -> Model | None:
        """Reach a station on this node or any other."""


class Cluster(Protocol):
    """What a CSMS needs of `ocppj.cluster.NatsCluster`, which it does not import."""

    def _join(self, node: LocalNode) -> Membership: ...


class Connection:
    """One WebSocket connection of a station to a `Csms`, as `Csms.connections` and the two hooks give it.

    Args:
        session: The runtime's own state. An application never makes a `Connection`.
        client: The address and port that the station connects from.
    """

    __slots__ = ("_session", "client", "connected_at", "identity", "version")

    def __init__(self, session: Session, client: tuple[str, int] | None) -> None:
        self.identity = session.channel.identity
        """The station's identity."""
        self.version = session.channel.version
        """The version that was agreed."""
        self.client = client
        """The address and port that it connects from."""
        self.connected_at = datetime.now(UTC)
        """When the handshake was answered."""
        self._session = session

    # Any: the version is the station's choice, so it is checked when the call is made.
    async def call(
        self, request: FromCsms[Any, R], *, timeout: float | None = None, message_id: str | None = None
    ) -> R:
        """Send a request on this connection, and never on a later one, and return its response.

        Args:
            request: A request that a CSMS may send, in this connection's version.
            timeout: Seconds to wait for the response, including the wait for its turn. None for `Limits.call_timeout`.
            message_id: The id of the CALL, of at most 36 characters. None for a new one.

        Returns:
            The response, of the type that belongs to the request.

        Raises:
            OcppError: As `Csms.call` does.
        """
        return await call_through(self._session.caller.call, "csms", request, timeout, message_id)

    def close(self) -> None:
        """Close the connection. Running handlers may finish, and the station may connect again."""
        self._session.stop(NORMAL_CLOSURE, "closed by the CSMS")

    def __repr__(self) -> str:
        return f"<Connection {self.identity!r}, OCPP {self.version.name}>"


class Csms:
    """A central system: the backend that charging stations connect to.

    Run it with `serve`, or mount `asgi` in an ASGI app. If `on_connect`, `on_disconnect` or the observer fails, that is
    logged, and nothing else happens.

    Args:
        *handlers: Objects that inherit handler protocols, such as `v16.BootNotificationHandler`. An action with no
            handler is answered with `NotSupported`.
        authenticate: Decides on each station that wants to connect. It returns an `Admission`, or raises
            `UnknownStation` (HTTP 404), `Unauthorized` (401) or `NotConnected` (503). `allow_anyone` admits everyone.
        versions: The versions to serve, such as `[v16.VERSION]`. None for those that have handlers.
        tolerance: The deviations from the standard that are accepted, unless a station's `Admission` says otherwise.
        on_connect: Runs as a task for each connection. It starts before the first handler, and is cancelled when the
            connection ends.
        on_disconnect: Runs once for each connection, after its handlers, and is given the reason. The station's next
            connection waits for it, for `Limits.grace` at most.
        middleware: Functions that wrap every incoming and outgoing call. The first is the outermost.
        observer: A function that sees every WebSocket message, valid or not, passwords included. It must not block.
        ping_interval: Seconds of silence before a station is pinged, or 0 for no pings.
        ping_timeout: Seconds of further silence before it is dropped.
        limits: The bounds on waits, queues, sizes and rates. None for the defaults.
        signing: An `ocppj.signing.Signing`, to sign messages and verify signatures.
        cluster: An `ocppj.cluster.NatsCluster`, so that any process can call this one's stations.
        prepare: A plain function that mends a charger's HTTP request before it is checked.
        proxies: An `ocppj.security.Proxies`: the load balancers that are believed about a station's address and
            certificate.
        telemetry: An `ocppj.otel.Telemetry`, for traces and metrics.

    Raises:
        TypeError: A handler inherits no protocol or a station's, or an argument is of the wrong kind.
        ValueError: Two handlers serve one action, there is no version to serve, or a number is out of range.
    """

    def __init__(
        self,
        *handlers: CsmsHandler,
        authenticate: Authenticate,
        versions: Sequence[Version] | None = None,
        tolerance: Tolerance = Tolerance.NONE,
        on_connect: Callable[[Connection], Awaitable[object]] | None = None,
        on_disconnect: Callable[[Connection, str], Awaitable[object]] | None = None,
        middleware: Sequence[Middleware] = (),
        observer: Observer | None = None,
        ping_interval: float = 60,
        ping_timeout: float = 30,
        limits: Limits | None = None,
        signing: Signer | None = None,
        cluster: Cluster | None = None,
        prepare: Prepare | None = None,
        proxies: TrustedProxies | None = None,
        telemetry: Instrumentation | None = None,
    ) -> None:
        limits, monitor = limits or Limits(), monitor_of(telemetry)
        self._routes = signable(routes_of("csms", handlers, versions), signing)
        self._endpoint = Endpoint("csms", limits, tuple(middleware), observer, signing, monitor)
        self._tolerance = tolerance
        self._on_connect = on_connect
        self._on_disconnect = on_disconnect
        self._connections: dict[str, Connection] = {}
        self._server = Server[Session](
            authenticate, self._enter, limits, Pings(ping_interval, ping_timeout), prepare, proxies, monitor
        )
        self._member = (
            cluster._join(LocalNode(self._server.connections, self._remember, limits, monitor)) if cluster else None
        )
        self.asgi = AsgiApp(self._server, limits)
        """The same CSMS as an ASGI app."""

    @property
    def connections(self) -> Mapping[str, Connection]:
        """A live view of who is connected to this process, by identity. A new connection replaces the old at once."""
        return MappingProxyType(self._connections)

    async def serve(
        self,
        host: str,
        port: int,
        *,
        tls: ssl.SSLContext | None = None,
        engine: Engine | None = None,
        compression: bool = True,
        task_status: TaskStatus[int] = anyio.TASK_STATUS_IGNORED,
    ) -> None:
        """Run the built-in server until `shutdown`, or until cancelled. It needs asyncio.

        When cancelled, it cancels the handlers at once, and waits for `on_disconnect`. Python cannot interrupt a
        thread, so `serve` does not end while application code waits for one, or is inside a shielded cancel scope.

        Args:
            host: The address or name to listen on, such as `"0.0.0.0"`.
            port: The TCP port, or 0 for any free one.
            tls: A server's context, such as `ocppj.security.server_tls` gives. None for plain `ws://`.
            engine: Has no effect: `"websockets"` and `"picows"` both mean the one engine.
            compression: Whether to agree to permessage-deflate, as OCPP 2.x requires of a server. To keep a station's
                memory small, each message is compressed by itself, and only if it has 256 bytes or more.
            task_status: Given by `task_group.start`, which returns the port once the server is listening.

        Raises:
            OSError: The address cannot be bound.
            RuntimeError: The event loop is not asyncio's.
            TypeError: `tls` is not a server's context.
            ValueError: `engine` is another name.
        """
        await self._server.serve(host, port, tls, engine, compression, task_status)

    async def shutdown(self) -> None:
        """Stop gracefully: take no more stations or calls, let handlers reply, close every connection, and end `serve`.

        Handlers have `Limits.grace` to finish, and `on_disconnect` then has as long again. After that this returns,
        even if a handler is still stuck in a thread and so keeps `serve` from ending. Calls that arrive meanwhile get
        no answer, so that their stations send them again.
        """
        await self._server.shutdown()

    async def call(
        self, identity: str, request: FromCsms[Any, R], *, timeout: float | None = None, message_id: str | None = None
    ) -> R:
        """Send a request to a station and return its response.

        Once it is sent, later calls to the station wait for its reply or its timeout, even if its caller is cancelled.

        Args:
            identity: The station, on this process or on any node of the cluster.
            request: A request that a CSMS may send, in the version that the station speaks.
            timeout: Seconds to wait for the response, including the wait for its turn. None for `Limits.call_timeout`.
            message_id: The id of the CALL, of at most 36 characters. None for a new one.

        Returns:
            The response, of the type that belongs to the request.

        Raises:
            CallError: The station answered with a CALLERROR.
            CallTimeout: No reply came in time.
            ConnectionLost: The connection ended before the reply.
            InvalidPayload: The reply is invalid.
            NotConnected: The station is not connected, or speaks another version (`WrongVersion`). Nothing was sent.
            QueueFull: Too many calls to this station are waiting. Nothing was sent.
            TransferRefused: A vendor's message got another status than Accepted.
        """
        return await call_through(partial(self._carry, identity), "csms", request, timeout, message_id)

    async def _carry(
        self, identity: str, request: Request, timeout: float | None, message_id: str | None
    ) -> Model | None:
        if self._member is not None:
            return await self._member.call(identity, request, timeout, message_id)
        return await self._server.connection(identity, request).caller.call(request, timeout, message_id)

    async def _enter(self, attempt: Attempt) -> Awaitable[None] | None:
        handshake, routes = attempt.handshake, self._choose(attempt)
        if routes is None:
            await attempt.close_unagreed(self._routes)
            return None
        subprotocol = routes.version.subprotocol if handshake.subprotocols else None
        options = read_options_for(attempt.admission, self._tolerance)
        transport = await attempt.accept(subprotocol, Tolerance.FRAMING in options.tolerance)
        if transport is None:
            return None
        identity, client, admission = handshake.identity, handshake.client, attempt.admission
        record = self._server.records.borrow(identity)
        if admission.registration is not None:
            record.registration.change(str(admission.registration))
            if self._member is not None:
                self._member.registered(identity)
        channel = Channel(transport, self._endpoint, record.log, routes.version, options)
        gate = Gate(record.registration, admission.must_boot, self._booted)
        session = Session(channel, routes, record, partial(self._left, client), gate=gate)
        return self._run(Connection(session, client), session, record)

    async def _run(self, connection: Connection, session: Session, record: StationRecord) -> None:
        identity = connection.identity
        try:
            self._connections[identity] = connection
            hooks = ConnectionHooks(
                self._member.arrived(identity) if self._member else None,
                partial(self._on_connect, connection) if self._on_connect else None,
                partial(self._on_disconnect, connection) if self._on_disconnect else None,
            )
            record.log.info(
                "connected with OCPP %s (client %s)", connection.version.name, show_address(connection.client)
            )
            self._server.register(identity, session)
            await session.run(hooks)
        finally:
            self._server.records.release(record)

    def _choose(self, attempt: Attempt) -> Routes | None:
        fallback = attempt.admission.fallback_version
        offered = attempt.handshake.subprotocols or ((fallback.subprotocol,) if fallback else ())
        return next((self._routes[name] for name in offered if name in self._routes), None)

    def _left(self, client: Address | None, session: Session, status: CloseStatus) -> None:
        identity = session.channel.identity
        log_disconnect(session.channel.log, status, client, has_heard=session.has_heard)
        if self._server.unregister(identity, session):
            del self._connections[identity]
            if self._member is not None:
                self._member.departed(identity)

    def _booted(self, identity: str, status: str) -> None:
        if self._member is not None:
            self._member.booted(identity, status)

    def _remember(self, identity: str, status: str) -> None:
        with self._server.records.borrowed(identity) as record:
            record.registration.change(status)
