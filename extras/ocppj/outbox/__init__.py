"""A station's durable queue, on SQLite: `Station(..., outbox=Outbox("outbox.db"))`."""

import math
import os
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from functools import partial
from pathlib import Path
from typing import TypeVar

import anyio

from ocppj.outbox.delivery import Delivery
from ocppj.outbox.store import Lease, OutboxError, SetAside, SharedStore, Store
from ocppj.roles.station import Sender, Ticket

__all__ = ["Outbox", "OutboxError", "SetAside", "Ticket"]

_T = TypeVar("_T")


class Outbox:
    """A station's queue of messages in a SQLite file, delivered in order and at least once.

    Give it to a `Station`, which opens the file, and fill it with `Station.enqueue`. Its own methods also work while
    no station has the file open, and may be called concurrently. The file's lock keeps other SQLite programs out too,
    and copying the file does not release it.

    Args:
        path: The file. The station creates it if need be, but not its folder.
        attempts: The tries that a message gets before it is set aside: TransactionMessageAttempts.
        retry_interval: Seconds to wait after a refusal, times the tries so far: TransactionMessageRetryInterval.
        size: With this many messages waiting, `enqueue` raises `QueueFull`.

    Raises:
        ValueError: `attempts` or `size` is under 1, or `retry_interval` is negative or not finite.
    """

    def __init__(
        self, path: str | os.PathLike[str], *, attempts: int = 3, retry_interval: float = 60, size: int = 1_000_000
    ) -> None:
        if attempts < 1 or size < 1 or not 0 <= retry_interval < math.inf:
            raise ValueError("attempts and size must be 1 or more, and retry_interval 0 or more")
        self.attempts = attempts
        """The tries that a message gets. It may be changed at any time."""
        self.retry_interval = retry_interval
        """Seconds to wait after a refusal, times the tries so far. It may be changed at any time."""
        self.size = size
        """The most messages that may be waiting. It may be changed at any time."""
        self._store = SharedStore(Path(path))
        self._delivery: Delivery | None = None

    async def waiting(self) -> int:
        """Count the messages that are still to be delivered.

        Returns:
            Their number, without those that are set aside.

        Raises:
            OutboxError: The file is missing, in use elsewhere, or cannot be used.
        """
        return await self._query(lambda store: store.waiting)

    async def set_aside(self) -> list[SetAside]:
        """List the messages that could not be delivered.

        Returns:
            Each with its reason, oldest first.

        Raises:
            OutboxError: The file is missing, in use elsewhere, or cannot be used.
        """
        return await self._query(Store.set_aside)

    async def requeue(self, message_id: str) -> None:
        """Give a message that was set aside its place in the order back, and all of its tries.

        Args:
            message_id: As in `SetAside.message_id`.

        Raises:
            KeyError: No message with this id is set aside.
            OutboxError: The file is missing, in use elsewhere, or cannot be used.
        """
        await self._query(lambda store: store.requeue(message_id))
        if self._delivery is not None:
            self._delivery.wake()

    async def transaction_id(self, transaction: str) -> int | None:
        """Look up the id that the CSMS gave an open 1.6 transaction.

        Args:
            transaction: Your name for it, as given to `Station.enqueue`.

        Returns:
            The id, or None if the CSMS has given none yet or no such transaction is open.

        Raises:
            OutboxError: The file is missing, in use elsewhere, or cannot be used.
        """
        return await self._query(lambda store: store.transaction_id(transaction))

    async def _query(self, work: Callable[[Store], _T]) -> _T:
        query = partial(self._store.query, work)
        return await (anyio.to_thread.run_sync(query) if self._delivery is None else self._delivery.on_disk(query))

    @asynccontextmanager
    async def _open(self, sender: Sender) -> AsyncIterator[Delivery]:
        lease = Lease(sender.log.identity)
        try:
            store = await anyio.to_thread.run_sync(self._store.open, lease)
            delivery = self._delivery = Delivery(store, sender, self)
            try:
                yield delivery
            finally:
                self._delivery = None
                delivery.close()
                with anyio.CancelScope(shield=True):
                    await delivery.on_disk(lambda: None)  # what was being enqueued gets to the disk first
        finally:
            lease.is_released = True
            with anyio.CancelScope(shield=True):
                await anyio.to_thread.run_sync(self._store.close_if_released)
