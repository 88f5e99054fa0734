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
from ocppj.roles.admission import Admission, Authenticate, read_options_for
from ocppj.roles.server import Attempt, Engine, Prepare, Server, TrustedProxies, log_disconnect
from ocppj.session.channel import Channel, Endpoint
from ocppj.session.hooks import Instrumentation, Middleware, Monitor, Observer, monitor_of
from ocppj.session.limits import Limits
from ocppj.session.record import Gate
from ocppj.session.routes import Routes, routes_of, signable
from ocppj.session.session import ConnectionHooks, Session
from ocppj.session.tasks import Work
from ocppj.session.transport import NORMAL_CLOSURE, CloseStatus, WebSocket
from ocppj.transports.asgi import AsgiApp
from ocppj.transports.handshake import Address, Pings, show_address
from ocppj.wire.codec import Signer


@dataclass(frozen=True, slots=True)
class LocalNode:
    """A CSMS, as its cluster sees it."""

    sessions: Mapping[str, Session]
    remember: Callable[[str, str], None]
    """Notes how another node answered a station's BootNotification."""
    limits: Limits
    monitor: Monitor | None


class Membership(Protocol):
    """A cluster, as its CSMS sees it."""

    def arrived(self, identity: str) -> Work:
        """Gives a wait that ends once other nodes can reach the station, or soon if the broker is down."""

    def departed(self, identity: str) -> None: ...

    def booted(self, identity: str, status: str) -> None: ...

    async def call(
        self, identity: str, request: Request, timeout: float | None, message_id: str | None
    ) -> Model | None:
        """Reach a station on this node or any other."""


class Cluster(Protocol):
    def _join(self, node: LocalNode) -> Membership: ...


class Connection:
    """A station's connection to this CSMS."""

    __slots__ = ("_session", "client", "connected_at", "identity", "version")

    def __init__(self, session: Session, client: tuple[str, int] | None) -> None:
        self.identity = session.channel.identity
        self.version = session.channel.version
        self.client = client
        """The address and port that it connects from."""
        self.connected_at = datetime.now(UTC)
        self._session = session

    # Any: the version is the station's choice, so it is checked when the call is made.
    async def call(
        self, request: FromCsms[Any, R], *, timeout: float | None = None, message_id: str | None = None
    ) -> R:
        """Like `Csms.call`, but on this connection and never on a later one."""
        return await call_through(self._session.caller.call, "csms", request, timeout, message_id)

    def close(self) -> None:
        """Close the connection. Running handlers may finish, and the station may connect again."""
        self._session.stop(NORMAL_CLOSURE, "closed by the CSMS")

    def __repr__(self) -> str:
        return f"<Connection {self.identity!r}, OCPP {self.version.name}>"


class Csms:
    """Serves the versions that it has handlers for, or those in `versions`."""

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
        """A live view of who is connected to this process, by identity."""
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
        """Listen until `shutdown`, or until cancelled. `task_group.start` gets the port."""
        await self._server.serve(host, port, tls, engine, compression, task_status)

    async def shutdown(self) -> None:
        """Take no more stations or calls, let handlers reply, close every connection, wait for `on_disconnect`, and
        end `serve`."""
        await self._server.shutdown()

    async def call(
        self, identity: str, request: FromCsms[Any, R], *, timeout: float | None = None, message_id: str | None = None
    ) -> R:
        """Send a request to a station and return its response."""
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
        takes_broken_text = Tolerance.FRAMING in read_options_for(attempt.admission, self._tolerance).tolerance
        transport = await attempt.accept(subprotocol, takes_broken_text)
        if transport is None:
            return None
        return self._run(transport, routes, handshake.identity, handshake.client, attempt.admission)

    async def _run(
        self, transport: WebSocket, routes: Routes, identity: str, client: Address | None, admission: Admission
    ) -> None:
        with self._server.records.borrowed(identity) as record:
            if admission.registration is not None:
                record.registration.change(str(admission.registration))
            options = read_options_for(admission, self._tolerance)
            channel = Channel(transport, self._endpoint, record.log, routes.version, options)
            gate = Gate(record.registration, admission.must_boot, self._booted)
            session = Session(channel, routes, record, partial(self._left, client), gate=gate)
            connection = self._connections[identity] = Connection(session, client)
            hooks = ConnectionHooks(
                self._member.arrived(identity) if self._member else None,
                partial(self._on_connect, connection) if self._on_connect else None,
                partial(self._on_disconnect, connection) if self._on_disconnect else None,
            )
            record.log.info("connected with OCPP %s (client %s)", routes.version.name, show_address(client))
            self._server.register(identity, session)
            await session.run(hooks)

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
        if identity not in self._connections:
            with self._server.records.borrowed(identity) as record:
                record.registration.change(status)
