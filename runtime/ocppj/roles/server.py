"""The one way in, for the CSMS and the local controller, and for the built-in server and ASGI alike."""

import ssl
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from functools import partial
from inspect import iscoroutinefunction
from typing import Generic, Literal, Protocol, TypeAlias, TypeVar

import anyio
from anyio.abc import TaskStatus

from ocppj.model.errors import NotConnected, quote
from ocppj.model.version import Request
from ocppj.roles.admission import Admission, Authenticate, Handshake, pings_for
from ocppj.roles.asking import ask
from ocppj.roles.attempt import Attempt, Prepare
from ocppj.roles.hashing import PATIENCE, Patience
from ocppj.roles.proxies import Proxies
from ocppj.session.limits import Limits, unwinding
from ocppj.session.log import PeerLog
from ocppj.session.monitor import Monitor, count_unsent
from ocppj.session.record import StationRecords
from ocppj.session.transport import GOING_AWAY, LOST, NORMAL, Ending
from ocppj.transports.opening import Address, Opening, Pings, show_address

Engine: TypeAlias = Literal["websockets", "picows"]

SHUTTING_DOWN = "the server is shutting down"


class LiveConnection(Protocol):
    """A CSMS's session, or a local controller's relay."""

    def stop(self, code: int, reason: str) -> None: ...

    async def finish(self, code: int, reason: str, seconds: float) -> None: ...


T = TypeVar("T", bound=LiveConnection)


@dataclass(frozen=True, slots=True)
class Admitted:
    """A station that `authenticate` has let through, and whose handshake is still to be answered."""

    attempt: Attempt
    handshake: Handshake
    admission: Admission
    pings: Pings


class Server(Generic[T]):
    """`enter` answers a handshake, and returns what to await for the life of its connection."""

    def __init__(
        self,
        authenticate: Authenticate,
        enter: Callable[[Admitted], Awaitable[Awaitable[None] | None]],
        limits: Limits,
        pings: Pings,
        prepare: Prepare | None,
        proxies: Proxies | None,
        monitor: Monitor | None,
    ) -> None:
        if not callable(authenticate):
            raise TypeError("authenticate must be an async function; an open server takes allow_anyone")
        if iscoroutinefunction(prepare):
            raise TypeError("prepare must be a plain function, not an async one")
        if not isinstance(proxies, Proxies | None):
            raise TypeError('proxies takes a value such as security.Proxies(["10.0.0.0/8"])')
        self.connections: dict[str, T] = {}
        self.records = StationRecords(limits.remembered_stations)
        self._authenticate = authenticate
        self._enter = enter
        self._limits = limits
        self._pings = pings
        self._prepare = prepare
        self._proxies = proxies
        self._monitor = monitor
        self._log = PeerLog("-")  # one allowance for all refusals: whoever is refused can choose any identity
        self._entering: dict[str, Attempt] = {}
        """Stations that are admitted but not yet in `connections`. They count against `Limits.connections`."""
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

        if engine not in (None, "websockets", "picows"):
            raise ValueError(f"engine is 'websockets' or 'picows', not {engine!r}")
        done = anyio.Event()
        self.open()
        self._listeners[done] = lambda: None  # a shutdown may come while it is still binding
        try:
            async with listen(self.handle, host, port, tls, self._limits, compression) as listener:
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
        attempt = Attempt(opening, self._log, self._monitor)
        try:
            handshake = attempt.read(self._prepare, self._proxies)
            self._check_room(handshake.identity)
            admission = await self._ask(handshake, opening)
            self._check_room(handshake.identity)
        except Exception as error:
            await attempt.refuse(error)
            return None
        if handshake.identity not in self.connections:
            self._entering[handshake.identity] = attempt
        try:
            return await self._enter(Admitted(attempt, handshake, admission, pings_for(admission, self._pings)))
        finally:
            if self._entering.get(handshake.identity) is attempt:
                del self._entering[handshake.identity]

    async def _ask(self, handshake: Handshake, opening: Opening) -> Admission:
        seconds = self._limits.handshake_timeout
        token = PATIENCE.set(Patience(anyio.current_time() + seconds, lambda: opening.has_left))
        try:
            admission = await ask("authenticate", partial(self._authenticate, handshake), seconds)
        finally:
            PATIENCE.reset(token)
        if not isinstance(admission, Admission):
            raise TypeError(f"authenticate returned a {type(admission).__name__}, not an Admission")
        return admission

    def _check_room(self, identity: str) -> None:
        if self._closing:
            raise NotConnected(SHUTTING_DOWN)
        if self.records.is_crowded(identity):
            raise NotConnected("too many of its earlier connections are still waiting for a handler")
        limit, is_new = self._limits.connections, identity not in self.connections and identity not in self._entering
        if limit is not None and is_new and len(self.connections) + len(self._entering) >= limit:
            raise NotConnected(f"the server is full: Limits.connections is {limit}")

    def register(self, identity: str, connection: T) -> None:
        """The newest connection of an identity wins."""
        old = self.connections.get(identity)
        self.connections[identity] = connection
        self._entering.pop(identity, None)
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

    def connection(self, identity: str, request: Request) -> T:
        """The one to send this request on."""
        if identity not in self.connections:
            absence = NotConnected(f"{quote(identity, 60)} is not connected")
            count_unsent(self._monitor, identity, request, absence)
            raise absence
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


def log_ending(log: PeerLog, ending: Ending, client: Address | None, *, has_heard: bool = True) -> None:
    """Links drop every day. It is a warning if a side broke the rules, or if the station never got going."""
    if ending.code == LOST and not has_heard:
        log.warning("disconnected before its first frame: %s (client %s)", ending.reason, show_address(client))
    else:
        (log.warning if ending.is_fault else log.info)(
            "disconnected: %s (client %s)", ending.reason, show_address(client)
        )
