"""A connection to NATS that is made anew whenever it is lost.

nats-py can reconnect by itself, but then sends what it had buffered, and gives up for good after some errors.
"""

import ssl
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from itertools import cycle
from typing import Final

import anyio
from nats import errors as nats_errors
from nats.aio.client import Client

from ocppj.cluster.envelopes import MessageTooLarge
from ocppj.model.errors import CallTimeout, ConnectionLost, NotConnected, Unauthorized
from ocppj.session.log import PeerLog

RETRY_SECONDS: Final = 0.5
CONNECT_SECONDS: Final = 2
PING_SECONDS: Final = 5
"""A broker that leaves two pings unanswered is given up."""
ERRORS: Final = (nats_errors.Error, OSError)


@dataclass(frozen=True, slots=True)
class Access:
    urls: Sequence[str] = field(repr=False)
    user: str | None
    password: str | None = field(repr=False)
    token: str | None = field(repr=False)
    credentials_file: str | None
    tls: ssl.SSLContext | None


class Broker:
    def __init__(self, access: Access, log: PeerLog) -> None:
        self._access = access
        self._urls = cycle(access.urls)
        self._log = log
        self._client: Client | None = None
        self._trouble = "use the cluster inside its `async with` block"
        self._waits: set[anyio.CancelScope] = set()

    async def connect(self) -> None:
        """Try each URL once. Only wrong credentials raise, since waiting will not mend those."""
        for _ in self._access.urls:
            if self._client is None:
                await self._open(next(self._urls))

    async def stay_connected(self, serve: Callable[[Client], Awaitable[None]]) -> None:
        """Run `serve` on each connection in turn."""
        try:
            while True:
                if self._client is not None:
                    with self._until_lost(), suppress(*ERRORS):
                        await serve(self._client)
                    await self._close()
                    self._trouble = "the connection to it was lost"
                    self._log.warning("lost the connection to NATS")
                await anyio.sleep(RETRY_SECONDS)
                with suppress(Unauthorized):
                    await self.connect()
        finally:
            self._trouble = "the cluster is closed"
            await self._close()

    @property
    def is_connected(self) -> bool:
        return self._client is not None and self._client.is_connected

    async def request(self, subject: str, data: bytes, timeout: float, absent: str) -> bytes:
        client = self._client
        if client is None or not client.is_connected:
            raise NotConnected(f"NATS cannot be reached: {self._trouble}")
        if len(data) > client.max_payload:
            raise MessageTooLarge(
                f"the request was not sent: it is over NATS's max_payload of {client.max_payload} bytes"
            )
        with self._until_lost():
            try:
                with anyio.fail_after(timeout):  # nats-py's own timeout leaves out a send that blocks
                    return (await client.request(subject, data, timeout)).data
            except nats_errors.NoRespondersError:
                raise NotConnected(absent) from None
            except TimeoutError:
                raise CallTimeout(f"no reply within {timeout:g} s") from None
            except ERRORS:
                pass
        raise ConnectionLost("the connection to NATS was lost before the reply came")

    @contextmanager
    def _until_lost(self) -> Iterator[None]:
        with anyio.CancelScope() as scope:
            self._waits.add(scope)
            if not self.is_connected:
                scope.cancel()
            try:
                yield
            finally:
                self._waits.discard(scope)

    async def _open(self, url: str) -> None:
        access, client, failures = self._access, Client(), list[Exception]()

        async def on_error(error: Exception) -> None:
            failures[:] = [error]
            if client is self._client:
                self._log.warning("NATS reports: %s", error)

        async def on_closed() -> None:
            if client is self._client:
                self._cancel_waits()

        try:
            with anyio.fail_after(3 * CONNECT_SECONDS):
                await client.connect(
                    url,
                    user=access.user,
                    password=access.password,
                    token=access.token,
                    user_credentials=access.credentials_file,
                    tls=access.tls,
                    error_cb=on_error,
                    closed_cb=on_closed,
                    allow_reconnect=False,
                    max_reconnect_attempts=1,
                    reconnect_time_wait=0,
                    connect_timeout=CONNECT_SECONDS,
                    ping_interval=PING_SECONDS,
                    name="ocppj",
                )
            self._client = client
        except ERRORS as error:
            cause = (failures or [error])[0]
            self._trouble = str(cause) or type(cause).__name__
            self._log.warning("cannot connect to NATS: %s", self._trouble)
            if "authorization" in self._trouble.lower():
                raise Unauthorized("NATS refused the credentials") from None
        finally:
            if self._client is not client:
                await _close(client)

    def _cancel_waits(self) -> None:
        for scope in self._waits:
            scope.cancel()

    async def _close(self) -> None:
        client, self._client = self._client, None
        self._cancel_waits()
        if client is not None:
            await _close(client)


async def _close(client: Client) -> None:
    with anyio.move_on_after(CONNECT_SECONDS, shield=True), suppress(*ERRORS):
        await client.close()
