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
from ocppj.session.record import PeerLog
from ocppj.session.transport import CloseStatus, WebSocket
from ocppj.transports.handshake import Address, Destination, Pings
from ocppj.wire.dialects import DIALECTS

_PLAIN: Final = "!$&'()*+,=:@|"
_IS_PLAIN: Final = re.compile(rf"(?:[A-Za-z0-9._~{_PLAIN}-]|%[0-9A-Fa-f]{{2}})+").fullmatch


class LocalController:
    """Relays each station to the CSMS at `url`, in any version, or only in `versions`.

    `tls` and `compression` are for the connections to the CSMS; `serve` has its own. `credentials` gives the
    password to use for a station, in place of the one that it sent.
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
        """Listen for stations until `shutdown`, or until cancelled. `task_group.start` gets the port."""
        await self._server.serve(host, port, tls, engine, compression, task_status)

    async def shutdown(self) -> None:
        """Close both legs of every station, and end `serve`."""
        await self._server.shutdown()

    # Any: the version is the CSMS's choice, so it is checked when the call is made.
    async def call(self, identity: str, request: FromCsms[Any, R], *, timeout: float | None = None) -> R:
        """Send a request to a station and return its response. The CSMS sees neither."""
        checked = request_from("csms", request)
        return cast(R, checked.result(await self._server.connection(identity, checked).call(checked, timeout)))

    async def _enter(self, attempt: Attempt) -> None:
        """The CSMS is asked first, because its answer is the station's answer."""
        handshake = attempt.handshake
        offered = [name for name in handshake.subprotocols if name in self._versions]
        if handshake.subprotocols and not offered:
            await attempt.close_unagreed(self._versions)
            return
        async with anyio.create_task_group() as watching, AsyncExitStack() as stack:  # a watcher outlasts both legs
            try:
                upstream = await self._upstream(handshake, offered)
                csms, subprotocol = await stack.enter_async_context(dial(upstream))
            except Exception as error:
                await attempt.refuse(error)
                return
            with self._server.records.borrowed(handshake.identity) as record:
                if channel := await self._accept(attempt, subprotocol, record.log):
                    await self._relay(channel, handshake.client, csms, watching)

    async def _accept(self, attempt: Attempt, subprotocol: str | None, log: PeerLog) -> Channel | None:
        fallback = None if attempt.handshake.subprotocols else attempt.admission.fallback_version
        version = self._versions.get(subprotocol or (fallback.subprotocol if fallback else ""))
        if version is None:
            await attempt.close_unagreed(["the versions that the CSMS serves"])
            return None
        transport = await attempt.accept(subprotocol)
        options = read_options_for(attempt.admission, self._tolerance)
        return None if transport is None else Channel(transport, self._endpoint, log, version, options)

    async def _relay(self, channel: Channel, client: Address | None, csms: WebSocket, watching: TaskGroup) -> None:
        def on_end(relay: Relay, status: CloseStatus) -> None:
            log_disconnect(channel.log, status, client, has_heard=relay.has_heard)
            self._server.unregister(channel.identity, relay)

        watch = Watch(self._watcher, channel) if self._watcher else None
        relay = Relay(channel, csms, watch, on_end)
        channel.log.info("relaying OCPP %s", channel.version.name)
        self._server.register(channel.identity, relay)
        if watch is not None:
            watching.start_soon(watch.run)
        try:
            await relay.run()
        finally:
            if watch is not None:
                watch.end()
                watching.cancel_scope.deadline = anyio.current_time() + self._endpoint.limits.grace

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
