"""One `Outbox`'s access to its file, so that its own users take turns and never find the file in use."""

import threading
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from ocppj.outbox.store import IN_USE, OutboxError, Store

T = TypeVar("T")


@dataclass(eq=False)
class Lease:
    """A station's hold on the file. A thread outlives a task that asyncio cancels, so it is ended by a flag."""

    identity: str
    is_over: bool = False


class Keeper:
    """Every method blocks."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._lock = threading.Lock()
        self._leased: tuple[Lease, Store] | None = None

    def ask(self, question: Callable[[Store], T]) -> T:
        with self._lock:
            self._close_if_over()
            if self._leased is not None:
                return question(self._leased[1])
            with closing(Store(self._path, None)) as store:
                return question(store)

    def open(self, lease: Lease) -> Store:
        with self._lock:
            self._close_if_over()
            if self._leased is not None:
                raise OutboxError(f"{self._path} {IN_USE}")
            store = Store(self._path, lease.identity)
            self._leased = (lease, store)
            self._close_if_over()
            return store

    def tidy(self) -> None:
        with self._lock:
            self._close_if_over()

    def _close_if_over(self) -> None:
        if self._leased is not None and self._leased[0].is_over:
            self._leased[1].close()
            self._leased = None
