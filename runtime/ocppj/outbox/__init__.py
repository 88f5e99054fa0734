"""A station's durable queue, on SQLite: `Station(..., outbox=Outbox("outbox.db"))`."""

import math
import os
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, closing
from functools import partial
from pathlib import Path
from typing import TypeVar

import anyio

from ocppj.outbox.delivery import Delivery
from ocppj.outbox.store import OutboxError, SetAside, Store
from ocppj.roles.queueing import Sender, Ticket

__all__ = ["Outbox", "OutboxError", "SetAside", "Ticket"]

_T = TypeVar("_T")


class Outbox:
    """The station opens the file, and creates it if need be. The methods also work while no station has it open.

    `attempts` and `retry_interval` are TransactionMessageAttempts and TransactionMessageRetryInterval, and may be
    changed at any time. With `size` messages waiting, `enqueue` raises `QueueFull`.
    """

    def __init__(
        self, path: str | os.PathLike[str], *, attempts: int = 3, retry_interval: float = 60, size: int = 1_000_000
    ) -> None:
        if attempts < 1 or size < 1 or not 0 <= retry_interval < math.inf:
            raise ValueError("attempts and size must be 1 or more, and retry_interval 0 or more")
        self.attempts = attempts
        self.retry_interval = retry_interval
        self.size = size
        self._path = Path(path)
        self._delivery: Delivery | None = None

    async def waiting(self) -> int:
        """How many messages are still to be delivered."""
        return await self._ask(lambda store: store.waiting)

    async def set_aside(self) -> list[SetAside]:
        """The messages that could not be delivered, oldest first."""
        return await self._ask(Store.set_aside)

    async def requeue(self, message_id: str) -> None:
        """Give a message that was set aside its place in the order back, and all of its tries."""
        await self._ask(lambda store: store.requeue(message_id))
        if self._delivery is not None:
            self._delivery.wake()

    async def transaction_id(self, transaction: str) -> int | None:
        """The id that the CSMS gave an open 1.6 transaction, or None if it has given none yet."""
        return await self._ask(lambda store: store.transaction_id(transaction))

    async def _ask(self, question: Callable[[Store], _T]) -> _T:
        if self._delivery is not None:
            return await self._delivery.on_disk(partial(question, self._delivery.store))

        def alone() -> _T:
            with closing(Store(self._path, None)) as store:
                return question(store)

        return await anyio.to_thread.run_sync(alone)

    @asynccontextmanager
    async def _open(self, sender: Sender) -> AsyncIterator[Delivery]:
        store = await anyio.to_thread.run_sync(Store, self._path, sender.log.identity)
        delivery = self._delivery = Delivery(store, sender, self)
        try:
            yield delivery
        finally:
            self._delivery = None
            delivery.close()
            with anyio.CancelScope(shield=True):
                await delivery.on_disk(store.close)
