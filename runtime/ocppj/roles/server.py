"""The one way in, for the CSMS and the local controller, and for the built-in server and ASGI alike."""

import ssl
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from http import HTTPStatus
from typing import Generic, Literal, Protocol, TypeAlias, TypeVar

import anyio
from anyio.abc import TaskStatus

from ocppj.model.errors import ConnectionLost, NotConnected, Unauthorized, UnknownStation, quote
from ocppj.roles.admission import Admission, Authenticate, Handshake, pings_for, read_handshake, read_identity
from ocppj.roles.asking import ask
from ocppj.session.limits import Limits, unwinding
from ocppj.session.log import PeerLog
from ocppj.session.record import StationRecords
from ocppj.session.transport import GOING_AWAY, NORMAL, PROTOCOL_ERROR, WebSocket
from ocppj.transports.opening import Opening, Pings

Engine: TypeAlias = Literal["websockets", "picows"]

SHUTTING_DOWN = "the server is shutting down"


class LiveConnection(Protocol):
    """A CSMS's session, or a local controller's relay."""

    def stop(self, code: int, reason: str) -> None: ...

    async def finish(self, code: int, reason: str, seconds: float) -> None: ...


T = TypeVar("T", bound=LiveConnection)


@dataclass(slots=True)
class PendingHandshake:
    """A station that `authenticate` has let through, and whose handshake is still to be answered."""

    handshake: Handshake
    admission: Admission
    opening: Opening
    pings: Pings
    log: PeerLog

    async def accept(self, subprotocol: str | None) -> WebSocket:
        return await self.opening.accept(subprotocol, self.pings)

    async def close_unagreed(self) -> None:
        """With no common subprotocol, the handshake is finished and the socket closed at once (section 3.2)."""
        offered = quote(", ".join(self.handshake.subprotocols), 80)
        self.log.warning("refused: no common subprotocol in %s", offered, identity=self.handshake.identity)
        await (await self.accept(None)).close(PROTOCOL_ERROR, "no common subprotocol")

    async def refuse(self, error: Exception) -> None:
        await _refuse(self.opening, self.log, self.handshake.identity, error)


class Server(Generic[T]):
    """`enter` answers a handshake, and returns what to await for the life of its connection."""

    def __init__(
        self,
        authenticate: Authenticate,
        enter: Callable[[PendingHandshake], Awaitable[Awaitable[None] | None]],
        limits: Limits,
        pings: Pings,
    ) -> None:
        if not callable(authenticate):
            raise TypeError("authenticate must be an async function; an open server takes allow_anyone")
        self.connections: dict[str, T] = {}
        self.records = StationRecords(limits.remembered_stations)
        self._authenticate = authenticate
        self._enter = enter
        self._limits = limits
        self._pings = pings
        self.log = PeerLog("-")  # one allowance for all refusals: whoever is refused can choose any identity
        self._handled = 0
        self._closing = False
        self._emptied: anyio.Event | None = None
        self._listeners: dict[anyio.Event, Callable[[], None]] = {}

    async def serve(
        self,
        host: str,
        port: int,
        tls: ssl.SSLContext | None,
        engine: Engine | None,
        compression: bool,
        task_status: TaskStatus[int],
    ) -> None:
        from ocppj.transports.server.listener import listen  # a station or an ASGI app never loads it

        done = anyio.Event()
        self.open()
        self._listeners[done] = lambda: None  # a shutdown may come while it is still binding
        try:
            async with listen(self.handle, host, port, tls, self._limits, compression, engine) as listener:
                self._listeners[done] = listener.stop_accepting
                task_status.started(listener.port)
                await done.wait()
        finally:
            del self._listeners[done]

    def open(self) -> None:
        """Admit stations again after a shutdown."""
        self._closing = False

    async def handle(self, opening: Opening) -> None:
        self._handled += 1
        try:
            if life := await self._admit(opening):
                await life
        finally:
            self._handled -= 1
            if self._emptied is not None and not self._handled:
                self._emptied.set()
                self._emptied = None

    async def _admit(self, opening: Opening) -> Awaitable[None] | None:
        """Apart from `handle`, so that nothing of the handshake lives as long as the connection."""
        identity = None
        try:
            request = opening.take_request()
            identity = read_identity(request.target)
            handshake = read_handshake(identity, request)
            admission = await self._ask(handshake)
        except Exception as error:
            await _refuse(opening, self.log, identity, error)
            return None
        with suppress(ConnectionLost):
            return await self._enter(
                PendingHandshake(handshake, admission, opening, pings_for(admission, self._pings), self.log)
            )
        return None

    async def _ask(self, handshake: Handshake) -> Admission:
        admission = await ask("authenticate", partial(self._authenticate, handshake), self._limits.handshake_timeout)
        if not isinstance(admission, Admission):
            raise TypeError(f"authenticate returned a {type(admission).__name__}, not an Admission")
        if self._closing:
            raise NotConnected(SHUTTING_DOWN)
        if self.records.is_crowded(handshake.identity):
            raise NotConnected("too many of its earlier connections are still waiting for a handler")
        return admission

    def register(self, identity: str, connection: T) -> None:
        """The newest connection of an identity wins."""
        old = self.connections.get(identity)
        self.connections[identity] = connection
        if old is not None:
            old.stop(NORMAL, "replaced by a newer connection")
        if self._closing:  # it was admitted just before the shutdown began
            connection.stop(GOING_AWAY, SHUTTING_DOWN)

    def unregister(self, identity: str, connection: T) -> bool:
        """False if a newer connection has taken its place."""
        if self.connections.get(identity) is not connection:
            return False
        del self.connections[identity]
        return True

    def connection(self, identity: str) -> T:
        if identity not in self.connections:
            raise NotConnected(f"{quote(identity, 60)} is not connected")
        return self.connections[identity]

    async def shutdown(self) -> None:
        await anyio.lowlevel.checkpoint()  # a `serve` that was started just before this has not run yet
        self._closing = True
        for stop_accepting in self._listeners.values():
            stop_accepting()
        limits = self._limits
        try:
            with anyio.move_on_after(2 * (limits.grace + unwinding(limits)) + limits.close_timeout):
                async with anyio.create_task_group() as tasks:
                    for connection in self.connections.values():
                        tasks.start_soon(connection.finish, GOING_AWAY, SHUTTING_DOWN, limits.grace)
                if self._handled:
                    self._emptied = self._emptied or anyio.Event()
                    await self._emptied.wait()
        finally:
            for done in self._listeners:
                done.set()


async def _refuse(opening: Opening, log: PeerLog, identity: str | None, error: Exception) -> None:
    statuses = {
        UnknownStation: HTTPStatus.NOT_FOUND,
        Unauthorized: HTTPStatus.UNAUTHORIZED,
        NotConnected: HTTPStatus.SERVICE_UNAVAILABLE,
    }
    status = next((status for kind, status in statuses.items() if isinstance(error, kind)), None)
    if status is None:
        log.exception("refused, because admission failed", identity=identity)
    else:
        log.warning("refused with HTTP %d: %s", status, str(error) or status.phrase, identity=identity)
    await opening.refuse(status or HTTPStatus.INTERNAL_SERVER_ERROR)
