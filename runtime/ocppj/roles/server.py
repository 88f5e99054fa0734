"""The one way in, for the CSMS and the local controller, and for the built-in server and ASGI alike."""

import re
import ssl
from collections.abc import Awaitable, Callable, Iterable, Mapping
from contextlib import suppress
from contextvars import copy_context
from dataclasses import replace
from functools import partial
from http import HTTPStatus
from inspect import iscoroutinefunction
from typing import Final, Generic, Literal, Protocol, TypeAlias, TypeVar

import anyio
from anyio.abc import TaskStatus

from ocppj.model.errors import ConnectionLost, NotConnected, Unauthorized, UnknownStation, quote
from ocppj.model.version import Request
from ocppj.roles.admission import (
    HANDSHAKE_DEADLINE,
    Admission,
    Authenticate,
    Handshake,
    HandshakeDeadline,
    pings_for,
    read_handshake,
    read_identity,
    read_subprotocols,
)
from ocppj.session.hooks import Monitor, count_unsent
from ocppj.session.limits import Limits, unwinding
from ocppj.session.record import PeerLog, StationRecords
from ocppj.session.tasks import FAILURES, TaskSet, as_failure
from ocppj.session.transport import ABNORMAL_CLOSURE, GOING_AWAY, NORMAL_CLOSURE, PROTOCOL_ERROR, CloseStatus, WebSocket
from ocppj.transports.handshake import Address, BadRequest, Opening, Pings, Upgrade, show_address
from ocppj.transports.tls import Certificate

Prepare: TypeAlias = Callable[[Upgrade], Upgrade]
"""A function that mends a charger's request before it is checked.

It must not block, and it refuses a station by raising as `authenticate` does. The answer names the subprotocol as the
station spelt it, or names none if it is unclear which offer was renamed. A request whose first line is not HTTP/1.1,
such as one with a raw space in the path, is refused before it gets here.
"""
Engine: TypeAlias = Literal["websockets", "picows"]
"""The names that `serve` accepts for its one engine."""

SHUTTING_DOWN: Final = "the server is shutting down"
_REFUSALS: Final = {
    UnknownStation: (HTTPStatus.NOT_FOUND, "unknown_station"),
    Unauthorized: (HTTPStatus.UNAUTHORIZED, "unauthorized"),
    NotConnected: (HTTPStatus.SERVICE_UNAVAILABLE, "unavailable"),
}
_TOKEN: Final = re.compile(r"[\w!#$%&'*+.^`|~-]+", re.ASCII).fullmatch


class TrustedProxies(Protocol):
    """What a server needs of `ocppj.security.Proxies`, which it does not import."""

    def _client(self, peer: Address | None, headers: Mapping[str, str]) -> Address | None:
        """The station's address, or None if `peer` is not one of the proxies."""

    def _certificate(self, headers: Mapping[str, str]) -> Certificate | None: ...


class Attempt:
    """One client's attempt to connect: from its request to a `Handshake`, and then to a WebSocket or a refusal.

    However it fails, it logs once, with as much as it has learnt about the client.
    """

    handshake: Handshake
    """Set by `read`."""
    admission: Admission
    """Set once `authenticate` has let the station through."""

    def __init__(self, opening: Opening, pings: Pings, log: PeerLog, monitor: Monitor | None) -> None:
        self._opening = opening
        self._pings = pings
        self._log = log
        self._monitor = monitor
        self._client = opening.peer
        self._target = ""
        self._remark = ""
        self._as_sent: Mapping[str, str] = {}
        """The headers before `prepare`."""

    def read(self, prepare: Prepare | None, proxies: TrustedProxies | None) -> Handshake:
        upgrade, certificate = self._opening.read_request(), self._opening.certificate
        self._target, self._as_sent = upgrade.target, upgrade.headers
        if proxies is not None and (client := proxies._client(upgrade.client, upgrade.headers)):
            upgrade, self._client, certificate = replace(upgrade, client=client), client, None  # TLS shows the proxy's
            try:
                certificate = proxies._certificate(upgrade.headers)
            except ValueError as error:
                self._remark = f"; {error}"
        if prepare is not None:
            upgrade = _checked(prepare(replace(upgrade, headers=dict(upgrade.headers))))
            self._target, self._client = upgrade.target, upgrade.client
        self._opening.check(upgrade)
        self.handshake = read_handshake(upgrade, certificate)
        return self.handshake

    async def accept(self, subprotocol: str | None, takes_broken_text: bool = False) -> WebSocket | None:
        """None if the client has left."""
        pings = pings_for(self.admission, self._pings)
        try:
            return await self._opening.accept(subprotocol and self._spelling(subprotocol), pings, takes_broken_text)
        except ConnectionLost:
            self._count("incomplete")
            self._warn("not connected: it left before its handshake was answered")
            return None

    async def close_unagreed(self, served: Iterable[str]) -> None:
        """With no common subprotocol, the handshake is finished and the socket closed at once (section 3.2)."""
        offered = ", ".join(self.handshake.subprotocols)
        advice = f"it must offer one of {', '.join(served)}" if offered else "it needs a fallback_version"
        self._count("no_subprotocol")
        self._warn(f"refused: no common subprotocol in {quote(offered, 80)}: {advice}")
        with suppress(ConnectionLost):
            websocket = await self._opening.accept(None, Pings(0, 1), False)
            await websocket.close(PROTOCOL_ERROR, "no common subprotocol")

    async def refuse(self, error: Exception) -> None:
        status, cause = classify(error)
        if isinstance(error, BadRequest):
            self._target = error.target or self._target
        self._count(cause)
        if status is None:
            self._warn(f"not connected: {error}")
            return
        if cause == "error":
            client = show_address(self._client)
            self._log.exception("refused, because admission failed (client %s)", client, identity=self._identity())
        else:
            self._warn(f"refused with HTTP {status:d}: {str(error) or status.phrase}")
        await self._opening.refuse(status)

    def _count(self, cause: str) -> None:
        if self._monitor is not None:
            self._monitor.refused("csms", cause)

    def _warn(self, text: str) -> None:
        client = show_address(self._client)
        self._log.warning("%s%s (client %s)", text, self._remark, client, identity=self._identity())

    def _identity(self) -> str | None:
        with suppress(UnknownStation):
            return read_identity(self._target)
        return None

    def _spelling(self, subprotocol: str) -> str | None:
        """A client fails a handshake that names what it did not offer. So undo a renaming, or else name nothing."""
        sent, prepared = read_subprotocols(self._as_sent), self.handshake.subprotocols
        if subprotocol in sent:
            return subprotocol
        gone = [name for name in sent if name not in prepared]
        new = [name for name in prepared if name not in sent]
        alike = [name for name in gone if subprotocol in name.lower()]
        original = alike[0] if alike else gone[new.index(subprotocol)] if len(gone) == len(new) else ""
        return original if _TOKEN(original) else None


def classify(error: Exception) -> tuple[HTTPStatus | None, str]:
    """The HTTP status that refuses a connection for this error, if one can be sent, and the cause for a metric."""
    if isinstance(error, BadRequest):
        return error.status, "bad_request" if error.status else "incomplete"
    known = (outcome for kind, outcome in _REFUSALS.items() if isinstance(error, kind))
    return next(known, (HTTPStatus.INTERNAL_SERVER_ERROR, "error"))


def _checked(prepared: object) -> Upgrade:
    if not isinstance(prepared, Upgrade):
        raise TypeError(f"prepare returned a {type(prepared).__name__}, not an Upgrade")
    # A later spelling replaces an earlier one, as it is meant to in {**request.headers, "Connection": "Upgrade"}.
    headers = {name.lower(): value for name, value in prepared.headers.items()}
    return Upgrade(prepared.target, headers, prepared.client)


class LiveConnection(Protocol):
    """A CSMS's session, or a local controller's relay."""

    def stop(self, code: int, reason: str) -> None: ...

    async def finish(self, code: int, reason: str, seconds: float) -> None: ...


T = TypeVar("T", bound=LiveConnection)


class Server(Generic[T]):
    """The admission of stations, and the list of those that are connected.

    A role gives it `enter`, which answers a handshake and returns what to await for the life of its connection.
    """

    def __init__(
        self,
        authenticate: Authenticate,
        enter: Callable[[Attempt], Awaitable[Awaitable[None] | None]],
        limits: Limits,
        pings: Pings,
        prepare: Prepare | None,
        proxies: TrustedProxies | None,
        monitor: Monitor | None,
    ) -> None:
        if not callable(authenticate):
            raise TypeError("authenticate must be an async function; an open server takes allow_anyone")
        if iscoroutinefunction(prepare):
            raise TypeError("prepare must be a plain function, not an async one")
        if proxies is not None and not hasattr(proxies, "_client"):
            raise TypeError('proxies takes a value such as security.Proxies(["10.0.0.0/8"])')
        self.connections: dict[str, T] = {}
        self.records = StationRecords(limits)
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
        from ocppj.transports.server import listen  # a station or an ASGI app never loads it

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
        attempt = Attempt(opening, self._pings, self._log, self._monitor)
        try:
            handshake = attempt.read(self._prepare, self._proxies)
            self._check_room(handshake.identity)
            attempt.admission = await self._ask(handshake, opening)
            self._check_room(handshake.identity)
        except Exception as error:
            await attempt.refuse(error)
            return None
        if handshake.identity not in self.connections:
            self._entering[handshake.identity] = attempt
        try:
            return await self._enter(attempt)
        finally:
            if self._entering.get(handshake.identity) is attempt:
                del self._entering[handshake.identity]

    async def _ask(self, handshake: Handshake, opening: Opening) -> Admission:
        seconds = self._limits.handshake_timeout
        token = HANDSHAKE_DEADLINE.set(HandshakeDeadline(anyio.current_time() + seconds, lambda: opening.has_left))
        try:
            admission = await ask("authenticate", partial(self._authenticate, handshake), seconds)
        finally:
            HANDSHAKE_DEADLINE.reset(token)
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
            old.stop(NORMAL_CLOSURE, "replaced by a newer connection")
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


def log_disconnect(log: PeerLog, status: CloseStatus, client: Address | None, *, has_heard: bool = True) -> None:
    """Links drop every day. It is a warning if a side broke the rules, or if the station never got going."""
    if status.code == ABNORMAL_CLOSURE and not has_heard:
        log.warning("disconnected before its first frame: %s (client %s)", status.reason, show_address(client))
    else:
        (log.warning if status.is_fault else log.info)(
            "disconnected: %s (client %s)", status.reason, show_address(client)
        )


Answer = TypeVar("Answer")


async def ask(name: str, hook: Callable[[], Awaitable[Answer]], seconds: float) -> Answer:
    """The hook's answer, or its error, or `NotConnected` if it takes too long.

    It runs in a task of its own. A server may cancel this one in asyncio's own way, and then a cancelled future that
    the hook had awaited would look the same. The context variables that the hook sets are set here too.
    """
    answers: list[Answer] = []
    failures: list[Exception] = []
    context = copy_context()

    async def run() -> None:
        nonlocal context
        try:
            answers.append(await hook())
        except FAILURES as error:
            failures.append(await as_failure(error))
        context = copy_context()

    async with TaskSet() as tasks:
        scope = tasks.start(run)
        scope.deadline = anyio.current_time() + seconds
        try:
            await tasks.idle.wait()
        finally:
            if not tasks.idle.is_set:
                scope.cancel()
    if failures:
        raise failures.pop()
    if not answers:
        raise NotConnected(f"{name} took over {seconds:g} s")
    for variable, value in context.items():
        variable.set(value)
    return answers[0]
