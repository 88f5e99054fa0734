"""Opening and closing one of nats-py's clients, and making up for what it leaves undone."""

import re
import ssl
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Final

import anyio
from nats import errors as nats_errors
from nats.aio.client import Client, RawCredentials
from nats.aio.subscription import Subscription
from nats.aio.transport import TcpTransport

CONNECT_SECONDS: Final = 2
ERRORS: Final = (nats_errors.Error, OSError)
_CREDENTIALS: Final = re.compile(r"BEGIN NATS USER JWT-+\s+([\w.=-]+)\s.*BEGIN USER NKEY SEED-+\s+(\w+)", re.DOTALL)


@dataclass(frozen=True, slots=True)
class Access:
    urls: Sequence[str] = field(repr=False)
    user: str | None
    password: str | None = field(repr=False)
    token: str | None = field(repr=False)
    credentials_file: str | None
    tls: ssl.SSLContext | None


async def connect(client: Client, url: str, access: Access, on_error: Callable[[Exception], Awaitable[None]]) -> None:
    credentials = None
    if access.credentials_file is not None:  # read each time, since it may have been renewed
        credentials = await anyio.to_thread.run_sync(_read_credentials, access.credentials_file)
    await client.connect(
        url,
        user=access.user,
        password=access.password,
        token=access.token,
        user_credentials=credentials,
        tls=access.tls,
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


async def close(client: Client) -> None:
    """If nats-py has data unsent, its own close fails or waits halfway, and leaves its tasks and its socket behind."""
    with anyio.move_on_after(CONNECT_SECONDS, shield=True), suppress(*ERRORS):
        await client.close()
    for subscription in client._subs.values():
        subscription._stop_processing()
    if isinstance(stream := client._transport, TcpTransport) and stream._io_writer is not None:
        stream._io_writer.transport.abort()


async def confirm(client: Client) -> None:
    """Returns once the broker has acted on all that was sent."""
    await client.flush()  # its PING overtakes the commands that nats-py has buffered,
    await client.flush()  # so only this one's PONG shows that the broker has them


async def retire(client: Client, subscription: Subscription) -> None:
    """Unsubscribe, and take the messages that are on their way. `drain` alone drops some, as its PING overtakes too."""
    await client._send_unsubscribe(subscription._id)
    await confirm(client)
    await subscription.drain()  # type: ignore[no-untyped-call]  # nats-py has no annotation here
