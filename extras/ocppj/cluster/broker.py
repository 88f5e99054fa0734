"""A connection to NATS that is made anew whenever it is lost, and where its requests get their replies.

nats-py can reconnect by itself, but then sends what it had buffered, and gives up for good after some errors. Nor does
it always report a loss, so the connection is watched from here. Every use of its private parts is in this file.
"""

import re
import ssl
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from itertools import count, cycle
from pathlib import Path
from typing import Final
from uuid import uuid4

import anyio
from nats import errors as nats_errors
from nats.aio.client import Client, RawCredentials
from nats.aio.msg import Msg
from nats.aio.subscription import Subscription
from nats.aio.transport import TcpTransport

from ocppj.cluster import envelopes
from ocppj.cluster.envelopes import SECOND_SUBJECT, MessageTooLarge
from ocppj.model.errors import ConnectionLost, NotConnected, Unauthorized, quote
from ocppj.session.record import PeerLog

RETRY_SECONDS: Final = 0.5
POLL_SECONDS: Final = 0.2
PING_SECONDS: Final = 5
PONG_SECONDS: Final = 10
"""A broker that leaves a ping unanswered for this long is given up."""
_HEADER_BYTES: Final = 256
"""Room for the second subject. The broker drops a client whose headers take a message over `max_payload`."""
_NO_RESPONDERS: Final = "503"
CONNECT_SECONDS: Final = 2
ERRORS: Final = (nats_errors.Error, OSError)
_CREDENTIALS: Final = re.compile(r"BEGIN NATS USER JWT-+\s+([\w.=-]+)\s.*BEGIN USER NKEY SEED-+\s+(\w+)", re.DOTALL)


@dataclass(frozen=True, slots=True)
class ConnectOptions:
    """Where the brokers are, and the credentials for them."""

    urls: Sequence[str] = field(repr=False)
    user: str | None
    password: str | None = field(repr=False)
    token: str | None = field(repr=False)
    credentials_file: str | None
    tls: ssl.SSLContext | None


@dataclass(slots=True)
class PendingReply:
    """A request's wait for its reply."""

    subject: str
    second_subject: str | None
    """On `_INBOX`, for a node that may publish only there."""
    arrived: anyio.Event = field(default_factory=anyio.Event)
    message: Msg | None = None


class Inbox:
    """The subjects on which one connection gets its replies, as far as the broker's permissions allow."""

    def __init__(self, client: Client, prefix: str) -> None:
        name = uuid4().hex
        self._client = client
        self._roots = [envelopes.reply_subject(prefix, name), f"_INBOX.{name}"]
        self._name = name
        self._denials: list[str] = []
        self._numbers = count()
        self._pending: dict[str, PendingReply] = {}
        self._may_reply_under_prefix = True

    def explains(self, error: Exception) -> bool:
        """Whether this is the broker's answer to one of the trials in `open`."""
        if is_ours := self._name in str(error):
            self._denials.append(str(error).lower())
        return is_ours

    async def open(self) -> None:
        """The broker does not say what is permitted, so this tries it."""
        ours, inbox = self._roots
        for root in self._roots:
            await self._client.subscribe(f"{root}.*", cb=self._on_message)
        await self._client.publish(f"{ours}.trial")
        await flush(self._client)
        self._may_reply_under_prefix = not self._is_denied("publish", ours)
        permitted = [root for root in self._roots if not self._is_denied("subscription", root)]
        self._roots = [inbox] if inbox in permitted and not self._may_reply_under_prefix else permitted

    @property
    def can_be_received(self) -> bool:
        return bool(self._roots)

    @contextmanager
    def expecting(self) -> Iterator[PendingReply]:
        token = str(next(self._numbers))
        first, *second = (f"{root}.{token}" for root in self._roots)
        pending = self._pending[token] = PendingReply(first, next(iter(second), None))
        try:
            yield pending
        finally:
            del self._pending[token]

    async def answer(self, request: Msg, data: bytes) -> None:
        """A user that may not publish under the prefix may still be allowed responses, so it tries both subjects."""
        second = (request.headers or {}).get(envelopes.SECOND_SUBJECT, "")
        try:
            await self._client.publish(request.reply, data)
            if second.startswith("_INBOX.") and not self._may_reply_under_prefix:
                await self._client.publish(second, data)
        except ERRORS:
            return  # the caller's timeout covers a broker that has gone

    def _is_denied(self, act: str, root: str) -> bool:
        return any(act in denial and root.lower() in denial for denial in self._denials)

    async def _on_message(self, message: Msg) -> None:
        if pending := self._pending.get(message.subject.rpartition(".")[2]):
            pending.message = pending.message or message
            pending.arrived.set()


@dataclass(slots=True)
class BrokerConnection:
    """One connection to NATS, and the inbox for its replies."""

    client: Client
    inbox: Inbox
    _cause: Exception | None = None

    def cause_of_end(self) -> Exception | None:
        """The first error that ended it. nats-py calls nobody for a broker's -ERR, and keeps only the last error."""
        error = self.client.last_error
        if self._cause is None and "permissions violation" not in str(error):  # which leaves the connection open
            self._cause = error
        return self._cause


class Broker:
    """The cluster's way to NATS: one connection at a time, to whichever of the URLs answers."""

    def __init__(self, options: ConnectOptions, prefix: str, log: PeerLog) -> None:
        self._options = options
        self._prefix = prefix
        self._urls = cycle(options.urls)
        self._log = log
        self._connection: BrokerConnection | None = None
        self._failure = "use the cluster inside its `async with` block"
        self._waits: set[anyio.CancelScope] = set()

    async def connect(self) -> None:
        """Try each URL once. Only wrong credentials raise, since waiting will not mend those."""
        for _ in self._options.urls:
            if self._connection is None:
                await self._open(next(self._urls))

    async def stay_connected(self, serve: Callable[[BrokerConnection], Awaitable[None]]) -> None:
        """Run `serve` on each connection in turn."""
        try:
            while True:
                if self._connection is not None:
                    await self._use(self._connection, serve)
                    cause = self._connection.cause_of_end()
                    detail = f": {_describe(cause)}" if cause else ""
                    self._failure = f"the connection to it was lost{detail}"
                    self._log.warning("lost the connection to NATS%s", detail)
                    await self._close()
                await anyio.sleep(RETRY_SECONDS)
                with suppress(Unauthorized):
                    await self.connect()
        finally:
            self._failure = "the cluster is closed"
            await self._close()

    @property
    def is_connected(self) -> bool:
        return self._connection is not None and self._connection.client.is_connected

    async def request(self, subject: str, data: bytes, headers: dict[str, str], absent: str) -> bytes:
        """The caller bounds the wait."""
        connection = self._connection
        if connection is None or not connection.client.is_connected:
            raise NotConnected(f"NATS cannot be reached: {self._failure}")
        if not connection.inbox.can_be_received:
            raise NotConnected(f"the NATS user may subscribe neither to {self._prefix}.> nor to _INBOX.>")
        size = len(data) + _HEADER_BYTES + sum(len(f"{name}: {value}\r\n".encode()) for name, value in headers.items())
        if size > (most := connection.client.max_payload):
            raise MessageTooLarge(f"the request was not sent: it is over NATS's max_payload of {most} bytes")
        with self._until_lost(), connection.inbox.expecting() as reply, suppress(*ERRORS):
            second = {} if reply.second_subject is None else {SECOND_SUBJECT: reply.second_subject}
            await connection.client.publish(subject, data, reply.subject, headers | second)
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

    async def _use(self, connection: BrokerConnection, serve: Callable[[BrokerConnection], Awaitable[None]]) -> None:
        """Returns at the first sign that the connection is of no more use."""

        async def run(work: Callable[[BrokerConnection], Awaitable[None]]) -> None:
            with suppress(*ERRORS):
                await work(connection)
            tasks.cancel_scope.cancel()

        async with anyio.create_task_group() as tasks:
            for work in (serve, _watch, _ping):
                tasks.start_soon(run, work)

    async def _open(self, url: str) -> None:
        client, failures = Client(), list[Exception]()
        connection = BrokerConnection(client, Inbox(client, self._prefix))

        async def on_error(error: Exception) -> None:
            connection.cause_of_end()  # before this error takes its place
            if connection is self._connection:
                self._log.warning("NATS reports: %s", _describe(error))
            elif not connection.inbox.explains(error):
                failures[:] = [error]

        try:
            with anyio.fail_after(3 * CONNECT_SECONDS):
                await _connect(client, url, self._options, on_error)
                await connection.inbox.open()
            self._connection = connection
        except Exception as error:  # a server that is not NATS, or is dying, makes nats-py raise all kinds
            self._failure = _describe(connection.cause_of_end() or (failures or [error])[0])
            self._log.warning("cannot connect to NATS: %s", self._failure)
            if "authorization" in self._failure.lower():
                raise Unauthorized("NATS refused the credentials") from None
        finally:
            if self._connection is not connection:
                await _close_client(client)

    async def _close(self) -> None:
        connection, self._connection = self._connection, None
        for scope in self._waits:
            scope.cancel()
        if connection is not None:
            await _close_client(connection.client)


def _describe(error: Exception) -> str:
    return quote(str(error), 300) if str(error) else type(error).__name__


async def _watch(connection: BrokerConnection) -> None:
    while connection.client.is_connected:  # noqa: ASYNC110 - there is no event to rely on
        await anyio.sleep(POLL_SECONDS)


async def _ping(connection: BrokerConnection) -> None:
    while True:
        await anyio.sleep(PING_SECONDS)
        with anyio.fail_after(PONG_SECONDS):  # nats-py's own timeout leaves out a send that blocks
            await connection.client.flush(PONG_SECONDS)


# Making up for what nats-py leaves undone


async def _connect(
    client: Client, url: str, options: ConnectOptions, on_error: Callable[[Exception], Awaitable[None]]
) -> None:
    credentials = None
    if options.credentials_file is not None:  # read each time, since it may have been renewed
        credentials = await anyio.to_thread.run_sync(_read_credentials, options.credentials_file)
    await client.connect(
        url,
        user=options.user,
        password=options.password,
        token=options.token,
        user_credentials=credentials,
        tls=options.tls,
        error_cb=on_error,
        allow_reconnect=False,
        max_reconnect_attempts=1,
        reconnect_time_wait=0,
        connect_timeout=CONNECT_SECONDS,
        name="ocppj",
    )


def _read_credentials(path: str) -> RawCredentials:
    """nats-py never returns from a file that has no JWT, and misreads one whose lines end in CR LF."""
    match = _CREDENTIALS.search(Path(path).read_text(errors="replace"))
    if match is None:
        raise ValueError(f"{path} is not a NATS credentials file: it needs a user JWT and a seed")
    return RawCredentials(f"BEGIN NATS USER JWT\n{match[1]}\nBEGIN USER NKEY SEED\n{match[2]}\n")


async def _close_client(client: Client) -> None:
    """If nats-py has data unsent, its own close fails or waits halfway, and leaves its tasks and its socket behind."""
    with anyio.move_on_after(CONNECT_SECONDS, shield=True), suppress(*ERRORS):
        await client.close()
    for subscription in client._subs.values():
        subscription._stop_processing()
    if isinstance(stream := client._transport, TcpTransport) and stream._io_writer is not None:
        stream._io_writer.transport.abort()


async def flush(client: Client) -> None:
    """Returns once the broker has acted on all that was sent."""
    await client.flush()  # its PING overtakes the commands that nats-py has buffered,
    await client.flush()  # so only this one's PONG shows that the broker has them


async def unsubscribe(client: Client, subscription: Subscription) -> None:
    """Unsubscribe, and take the messages that are on their way. `drain` alone drops some, as its PING overtakes too."""
    await client._send_unsubscribe(subscription._id)
    await flush(client)
    await subscription.drain()  # type: ignore[no-untyped-call]  # nats-py has no annotation here
