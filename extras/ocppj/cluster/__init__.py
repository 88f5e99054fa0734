"""Several CSMS processes as one, over NATS. Needs the extra `nats`, and asyncio."""

import os
import re
import ssl
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from functools import partial
from importlib.util import find_spec
from typing import Any, Self

import anyio

if find_spec("nats") is None:
    raise ImportError("ocppj.cluster needs ocppj's extra 'nats'")

from ocppj.cluster.broker import Broker, ConnectOptions
from ocppj.cluster.envelopes import MessageTooLarge
from ocppj.cluster.member import Member
from ocppj.model.handlers import call_through
from ocppj.model.version import FromCsms, R
from ocppj.roles.csms import LocalNode
from ocppj.session.hooks import Instrumentation, monitor_of
from ocppj.session.record import PeerLog
from ocppj.session.tasks import task_group

__all__ = ["MessageTooLarge", "NatsCluster"]


class NatsCluster(anyio.AsyncContextManagerMixin):
    """One process's part in a cluster of CSMS nodes that share a NATS broker.

    Inside `async with`, it keeps a connection to one of the brokers. Give it to one `Csms` as `cluster`, or to none in
    a process that only makes calls. If no broker can be reached, entering succeeds and it goes on trying.

    If a station connects to two nodes within one round trip to the broker, the wrong connection may be dropped. The
    station then connects again.

    Args:
        url: The broker, as `nats://host:port` or `tls://host:port`. Several are tried in turn. A broker that leaves
            a ping unanswered for 10 seconds is given up for the next.
        prefix: The start of every subject. Clusters with different prefixes can share a broker.
        user: The user name at the broker.
        password: That user's password.
        token: A token, for a broker that takes one instead.
        credentials_file: A NATS credentials file, with a user JWT and a seed. It is read anew for each connection.
        tls: A client's TLS context for the broker.
        telemetry: Measures the calls that go through the broker. The default is that of the `Csms`.

    Raises:
        ValueError: A URL or the prefix is malformed.
        Unauthorized: On entering, if the broker refuses the credentials.
    """

    def __init__(
        self,
        url: str | Sequence[str],
        *,
        prefix: str = "ocppj",
        user: str | None = None,
        password: str | None = None,
        token: str | None = None,
        credentials_file: str | os.PathLike[str] | None = None,
        tls: ssl.SSLContext | None = None,
        telemetry: Instrumentation | None = None,
    ) -> None:
        urls = [url] if isinstance(url, str) else list(url)
        if not urls or not all(re.match(r"(nats|tls)://.", each) for each in urls):
            raise ValueError("a NATS URL is nats://host:port or tls://host:port")
        if not re.fullmatch(r"[\w-]+(\.[\w-]+)*", prefix, re.ASCII):
            raise ValueError("a prefix is words of letters, digits, - and _, joined by dots")
        log = PeerLog("-")
        file = None if credentials_file is None else os.fspath(credentials_file)
        self._broker = Broker(ConnectOptions(urls, user, password, token, file, tls), prefix, log)
        self._member = Member(self._broker, prefix, log, monitor_of(telemetry))

    @property
    def is_connected(self) -> bool:
        """Whether the broker can be reached now: for a health check."""
        return self._broker.is_connected

    # Any: the version is the station's choice, so it is checked when the call is made.
    async def call(
        self, identity: str, request: FromCsms[Any, R], *, timeout: float | None = None, message_id: str | None = None
    ) -> R:
        """Send a request to a station on any node. It is sent at most once.

        The station's node never starts to send it after the timeout, but may still send it if the caller is cancelled.
        The nodes' wall clocks need not agree: a caller and a node compare their monotonic clocks, which costs one more
        round trip on their first call and once a minute after that. An error in that only makes the timeout shorter.

        Args:
            identity: The station's identity.
            request: A request that a CSMS may send, of the version that the station speaks.
            timeout: Seconds to wait for the response. The default is `Limits.call_timeout`.
            message_id: The id on the wire, of 1 to 36 characters. The default is a new UUID.

        Returns:
            The station's response.

        Raises:
            NotConnected: No node has the station, or the broker cannot be reached. Nothing was sent.
            WrongVersion: The station speaks another version. Nothing was sent.
            QueueFull: Too many calls are waiting for this station. Nothing was sent.
            CallError: The station answered with a CALLERROR.
            InvalidPayload: The station's reply is invalid.
            CallTimeout: No reply came in time, as when the station's node has died.
            ConnectionLost: The connection to the station or to the broker ended before the reply came.
            MessageTooLarge: The request or the response is over the broker's `max_payload`.
        """
        return await call_through(partial(self._member.call, identity), "csms", request, timeout, message_id)

    @asynccontextmanager
    async def __asynccontextmanager__(self) -> AsyncIterator[Self]:
        await self._broker.connect()
        async with task_group() as tasks:
            tasks.start_soon(self._broker.stay_connected, partial(self._member.serve, tasks))
            yield self

    def _join(self, node: LocalNode) -> Member:
        self._member.join(node)
        return self._member
