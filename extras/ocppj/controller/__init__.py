"""The local controller: a relay between stations and their CSMS that can also call the stations itself."""

import re
import ssl
from collections.abc import Awaitable, Callable, Sequence
from contextlib import AsyncExitStack
from dataclasses import replace
from functools import partial
from typing import Any, Final, cast
from urllib.parse import quote, unquote

import anyio
from anyio.abc import TaskGroup, TaskStatus

from ocppj.controller.relay import Relay, Watch, Watcher
from ocppj.model.errors import UnknownStation
from ocppj.model.tolerance import Tolerance
from ocppj.model.version import FromCsms, R, Version, request_from
from ocppj.roles.admission import Authenticate, Handshake, basic_auth, read_options_for
from ocppj.roles.server import Attempt, Engine, Prepare, Server, TrustedProxies, ask, log_disconnect
from ocppj.roles.station import dial, endpoint_url
from ocppj.session.channel import Channel, Endpoint
from ocppj.session.hooks import Instrumentation, Middleware, Observer, monitor_of
from ocppj.session.limits import Limits
from ocppj.session.record import PeerLog, StationRecord
from ocppj.session.transport import CloseStatus, WebSocket
from ocppj.transports.handshake import Address, Destination, Pings
from ocppj.wire.dialects import DIALECTS

_PLAIN: Final = "!$&'()*+,=:@|"
_IS_PLAIN: Final = re.compile(rf"(?:[A-Za-z0-9._~{_PLAIN}-]|%[0-9A-Fa-f]{{2}})+").fullmatch


class LocalController:
    """A local controller: a relay between the stations of a site and their CSMS.

    Each station gets a connection of its own to the CSMS, and frames pass unchanged. It can also `call` the stations.
    If a message that is too big or unreadable ends one of the two connections, the other gets the same close code.

    Args:
        url: The CSMS's endpoint, without an identity, such as `wss://csms.example/ocpp`. If the path that a station
            asks for lies under this one, that path is used. Otherwise the identity is appended. Characters that a
            server could misread, such as `#` and `;`, are escaped, so the path names the identity that was admitted.
        authenticate: Decides on each station before the CSMS is asked, as for a `Csms`.
        versions: The only versions to relay. None for 1.6, 2.0.1 and 2.1. A watcher needs them, for their models.
        watcher: Is shown each valid request that passes, and then its response, as a `Relayed`. It never holds up the
            relay, and has `Limits.grace` to catch up once a connection has ended. It sees each station's messages in
            order, across reconnects too. If it falls 1,024 frames or `Limits.message_size` bytes behind, it misses
            frames, and a warning is logged. Unanswered calls are kept for it up to that size too.
        credentials: Gives the password to use at the CSMS for a station, or None for none. Without it, the station's
            own Authorization header is passed on.
        tls: A client's context for the connections to the CSMS. None trusts the system's roots.
        compression: Whether to offer the CSMS permessage-deflate.
        tolerance: The deviations that are accepted in what the watcher is shown, and in replies to `call`.
        middleware: Functions that wrap the controller's own calls. The first is the outermost.
        observer: A function that sees every WebSocket message of the stations, valid or not, passwords included. It
            must not block.
        ping_interval: Seconds of silence before a peer is pinged, or 0 for no pings.
        ping_timeout: Seconds of further silence before it is dropped.
        limits: The bounds on waits, queues, sizes and rates. None for the defaults.
        prepare: A plain function that mends a charger's HTTP request before it is checked.
        proxies: An `ocppj.security.Proxies`: the load balancers that are believed about a station's address and
            certificate.
        telemetry: An `ocppj.otel.Telemetry`, for traces and metrics.

    Raises:
        TypeError: An argument is of the wrong kind.
        ValueError: The URL is not valid, a watcher has no `versions`, or a number is out of range.
    """

    def __init__(
        self,
        url: str,
        *,
        authenticate: Authenticate,
        versions: Sequence[Version] | None = None,
        watcher: Watcher | None = None,
        credentials: Callable[[Handshake], Awaitable[bytes | str | None]] | None = None,
        tls: ssl.SSLContext | None = None,
        compression: bool = True,
        tolerance: Tolerance = Tolerance.NONE,
        middleware: Sequence[Middleware] = (),
        observer: Observer | None = None,
        ping_interval: float = 60,
        ping_timeout: float = 30,
        limits: Limits | None = None,
        prepare: Prepare | None = None,
        proxies: TrustedProxies | None = None,
        telemetry: Instrumentation | None = None,
    ) -> None:
        if watcher is not None and not versions:
            raise ValueError("a watcher needs the models: pass versions=[v16.VERSION, ...]")
        self._url = endpoint_url(url, tls)
        self._versions = {each.subprotocol: each for each in versions or [Version(name, ()) for name in DIALECTS]}
        self._watcher = watcher
        self._credentials = credentials
        self._tls = tls
        self._compression = compression
        self._tolerance = tolerance
        self._pings = Pings(ping_interval, ping_timeout)
        limits, monitor = limits or Limits(), monitor_of(telemetry)
        self._endpoint = Endpoint("csms", limits, tuple(middleware), observer, None, monitor)
        self._server = Server[Relay](authenticate, self._enter, limits, self._pings, prepare, proxies, monitor)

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

        When cancelled, it cancels the relays at once. Python cannot interrupt a thread, so `serve` does not end while
        application code is waiting for one, or is inside a shielded cancel scope.

        Args:
            host: The address or name to listen on, such as `"0.0.0.0"`.
            port: The TCP port, or 0 for any free one.
            tls: A server's context, such as `ocppj.security.server_tls` gives. None for plain `ws://`.
            engine: Has no effect: `"websockets"` and `"picows"` both mean the one engine.
            compression: Whether to agree to permessage-deflate, as OCPP 2.x requires of a server.
            task_status: Given by `task_group.start`, which returns the port once the server is listening.

        Raises:
            OSError: The address cannot be bound.
            RuntimeError: The event loop is not asyncio's.
            TypeError: `tls` is not a server's context.
            ValueError: `engine` is another name.
        """
        await self._server.serve(host, port, tls, engine, compression, task_status)

    async def shutdown(self) -> None:
        """Close both legs of every station, and end `serve`."""
        await self._server.shutdown()

    # Any: the version is the CSMS's choice, so it is checked when the call is made.
    async def call(self, identity: str, request: FromCsms[Any, R], *, timeout: float | None = None) -> R:
        """Send a request to a station and return its response. The CSMS sees neither.

        The message id is `lc-` and a random UUID, by which even a late reply is kept from the CSMS. The call is never
        signed.

        Args:
            identity: The station.
            request: A request that a CSMS may send, in the version that the station speaks.
            timeout: Seconds to wait for the response, including the wait for its turn. None for `Limits.call_timeout`.

        Returns:
            The response, of the type that belongs to the request.

        Raises:
            OcppError: As `Csms.call` does.
        """
        checked = request_from("csms", request)
        return cast(R, checked.result(await self._server.connection(identity, checked).call(checked, timeout)))

    async def _enter(self, attempt: Attempt) -> None:
        """The CSMS is asked first, because its answer is the station's answer."""
        handshake = attempt.handshake
        offered = [name for name in handshake.subprotocols if name in self._versions]
        if handshake.subprotocols and not offered:
            await attempt.close_unagreed(self._versions)
            return
        with self._server.records.borrowed(handshake.identity) as record:
            async with anyio.create_task_group() as watching, AsyncExitStack() as stack:  # a watcher outlasts both legs
                try:
                    upstream = await self._upstream(handshake, offered)
                    csms, subprotocol = await stack.enter_async_context(dial(upstream))
                except Exception as error:
                    await attempt.refuse(error)
                    return
                if channel := await self._accept(attempt, subprotocol, record.log):
                    await self._relay(channel, record, handshake.client, csms, watching)

    async def _accept(self, attempt: Attempt, subprotocol: str | None, log: PeerLog) -> Channel | None:
        fallback = None if attempt.handshake.subprotocols else attempt.admission.fallback_version
        version = self._versions.get(subprotocol or (fallback.subprotocol if fallback else ""))
        if version is None:
            await attempt.close_unagreed(["the versions that the CSMS serves"])
            return None
        transport = await attempt.accept(subprotocol)
        options = read_options_for(attempt.admission, self._tolerance)
        return None if transport is None else Channel(transport, self._endpoint, log, version, options)

    async def _relay(
        self, channel: Channel, record: StationRecord, client: Address | None, csms: WebSocket, watching: TaskGroup
    ) -> None:
        def on_end(relay: Relay, status: CloseStatus) -> None:
            log_disconnect(channel.log, status, client, has_heard=relay.has_heard)
            self._server.unregister(channel.identity, relay)

        watch = Watch(self._watcher, channel, record) if self._watcher else None
        relay = Relay(channel, record.budget, csms, watch, on_end)
        channel.log.info("relaying OCPP %s", channel.version.name)
        self._server.register(channel.identity, relay)
        if watch is not None:
            watching.start_soon(watch.run)
        try:
            await relay.run()
        finally:
            if watch is not None:
                watch.end()

    async def _upstream(self, handshake: Handshake, offered: list[str]) -> Destination:
        limits = self._endpoint.limits
        authorization = handshake.headers.get("authorization")
        if self._credentials is not None:
            password = await ask("credentials", partial(self._credentials, handshake), limits.handshake_timeout)
            authorization = None if password is None else basic_auth(handshake.identity, password)
        headers = {} if authorization is None else {"Authorization": authorization}
        path = _upstream_path(self._url.path, handshake)
        query = quote(handshake.query, safe=_PLAIN + "%;/?[]") or self._url.query
        url = self._url._replace(path=path, query=query).geturl()
        return Destination(url, offered, headers, self._tls, self._compression, limits, replace(self._pings))


def _upstream_path(endpoint: str, handshake: Handshake) -> str:
    """The station's own path (section 6.2), as far as every server will read it as the identity that was checked.

    Servers and URL libraries give `#`, `;`, a backslash and a stray `%` meanings of their own.
    """
    if {".", ".."} & set(unquote(handshake.path).replace("\\", "/").split("/")):
        raise UnknownStation("the path has a dot segment")
    folder, _, last = handshake.path.rstrip("/").rpartition("/")
    segment = last if _IS_PLAIN(last) else quote(handshake.identity, safe="")
    if f"{folder}/".startswith(f"{endpoint}/") and all(map(_IS_PLAIN, folder[len(endpoint) :].split("/")[1:])):
        return f"{folder}/{segment}{'/' * handshake.path.endswith('/')}"
    return f"{endpoint}/{segment}"
