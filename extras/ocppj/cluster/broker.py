"""A connection to NATS that is made anew whenever it is lost.

nats-py can reconnect by itself, but then sends what it had buffered, and gives up for good after some errors. Nor does
it always report a loss, so the connection is watched from here.
"""

from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import cycle
from typing import Final

import anyio
from nats.aio.client import Client

from ocppj.cluster import client as clients
from ocppj.cluster.client import CONNECT_SECONDS, ERRORS, Access
from ocppj.cluster.envelopes import SECOND_SUBJECT, MessageTooLarge
from ocppj.cluster.replies import Replies
from ocppj.model.errors import ConnectionLost, NotConnected, Unauthorized
from ocppj.session.record import PeerLog

RETRY_SECONDS: Final = 0.5
LOOK_SECONDS: Final = 0.2
PING_SECONDS: Final = 5
SILENT_SECONDS: Final = 10
"""A broker that leaves a ping unanswered for this long is given up."""
_HEADER_BYTES: Final = 256
"""More than ours come to. The broker drops a client whose headers take it over `max_payload`."""
_NO_RESPONDERS: Final = "503"


@dataclass(frozen=True, slots=True)
class Link:
    """One connection."""

    client: Client
    replies: Replies


class Broker:
    def __init__(self, access: Access, prefix: str, log: PeerLog) -> None:
        self._access = access
        self._prefix = prefix
        self._urls = cycle(access.urls)
        self._log = log
        self._link: Link | None = None
        self._trouble = "use the cluster inside its `async with` block"
        self._waits: set[anyio.CancelScope] = set()

    async def connect(self) -> None:
        """Try each URL once. Only wrong credentials raise, since waiting will not mend those."""
        for _ in self._access.urls:
            if self._link is None:
                await self._open(next(self._urls))

    async def stay_connected(self, serve: Callable[[Link], Awaitable[None]]) -> None:
        """Run `serve` on each connection in turn."""
        try:
            while True:
                if self._link is not None:
                    await self._use(self._link, serve)
                    self._trouble = "the connection to it was lost"
                    self._log.warning("lost the connection to NATS")
                    await self._close()
                await anyio.sleep(RETRY_SECONDS)
                with suppress(Unauthorized):
                    await self.connect()
        finally:
            self._trouble = "the cluster is closed"
            await self._close()

    @property
    def is_connected(self) -> bool:
        return self._link is not None and self._link.client.is_connected

    async def request(self, subject: str, data: bytes, headers: dict[str, str], absent: str) -> bytes:
        """The caller bounds the wait."""
        link = self._link
        if link is None or not link.client.is_connected:
            raise NotConnected(f"NATS cannot be reached: {self._trouble}")
        if not link.replies.can_be_received:
            raise NotConnected(f"the NATS user may subscribe neither to {self._prefix}.> nor to _INBOX.>")
        if len(data) + _HEADER_BYTES + sum(map(len, headers.values())) > (most := link.client.max_payload):
            raise MessageTooLarge(f"the request was not sent: it is over NATS's max_payload of {most} bytes")
        with self._until_lost(), link.replies.expecting() as reply, suppress(*ERRORS):
            second = {} if reply.second_subject is None else {SECOND_SUBJECT: reply.second_subject}
            await link.client.publish(subject, data, reply.subject, headers | second)
            await reply.arrived.wait()
        if reply.message is None:
            raise ConnectionLost("the connection to NATS was lost before the reply came")
        if (reply.message.headers or {}).get("Status") == _NO_RESPONDERS:
            raise NotConnected(absent)
        return reply.message.data

    @contextmanager
    def _until_lost(self) -> Iterator[None]:
        with anyio.CancelScope() as scope:
            self._waits.add(scope)
            try:
                yield
            finally:
                self._waits.discard(scope)

    async def _use(self, link: Link, serve: Callable[[Link], Awaitable[None]]) -> None:
        """Returns at the first sign that the connection is of no more use."""

        async def run(work: Callable[[Link], Awaitable[None]]) -> None:
            with suppress(*ERRORS):
                await work(link)
            tasks.cancel_scope.cancel()

        async with anyio.create_task_group() as tasks:
            for work in (serve, _watch, _ping):
                tasks.start_soon(run, work)

    async def _open(self, url: str) -> None:
        client, failures = Client(), list[Exception]()
        link = Link(client, Replies(client, self._prefix))

        async def on_error(error: Exception) -> None:
            if link is self._link:
                self._log.warning("NATS reports: %s", error)
            elif not link.replies.explains(error):
                failures[:] = [error]

        try:
            with anyio.fail_after(3 * CONNECT_SECONDS):
                await clients.connect(client, url, self._access, on_error)
                await link.replies.open()
            self._link = link
        except Exception as error:  # a server that is not NATS, or is dying, makes nats-py raise all kinds
            cause = (failures or [error])[0]
            self._trouble = str(cause) or type(cause).__name__
            self._log.warning("cannot connect to NATS: %s", self._trouble)
            if "authorization" in self._trouble.lower():
                raise Unauthorized("NATS refused the credentials") from None
        finally:
            if self._link is not link:
                await clients.close(client)

    async def _close(self) -> None:
        link, self._link = self._link, None
        for scope in self._waits:
            scope.cancel()
        if link is not None:
            await clients.close(link.client)


async def _watch(link: Link) -> None:
    while link.client.is_connected:  # noqa: ASYNC110 - there is no event to rely on
        await anyio.sleep(LOOK_SECONDS)


async def _ping(link: Link) -> None:
    while True:
        await anyio.sleep(PING_SECONDS)
        with anyio.fail_after(SILENT_SECONDS):  # nats-py's own timeout leaves out a send that blocks
            await link.client.flush(SILENT_SECONDS)
