"""SQLite, kept off the event loop."""

import sqlite3
from collections.abc import Callable
from pathlib import Path
from typing import TypeAlias, TypeVar, TypeVarTuple

import anyio

Sql: TypeAlias = sqlite3.Connection
Result = TypeVar("Result")
Arguments = TypeVarTuple("Arguments")

WAIT = 20
"""The seconds that work may wait for its turn. Then the station gets an error, and sends its message again."""


class Database:
    """One connection, which one worker thread at a time may use."""

    def __init__(self, path: Path) -> None:
        self._turn = anyio.CapacityLimiter(1)
        self._sql = sqlite3.connect(path, timeout=5, isolation_level=None, check_same_thread=False)
        self._sql.row_factory = sqlite3.Row
        # FULL puts each commit on the disk before the reply is sent, so a power cut loses nothing that was answered.
        self._sql.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA foreign_keys = ON;")
        self._sql.executescript(Path(__file__).with_name("schema.sql").read_text("utf-8"))

    async def run(self, work: Callable[[Sql, *Arguments], Result], *arguments: *Arguments) -> Result:
        """Call `work` in a thread. All that it writes is committed before this returns, or none of it is."""

        def atomically() -> Result:
            with self._sql:
                self._sql.execute("BEGIN IMMEDIATE")
                return work(self._sql, *arguments)

        with anyio.fail_after(WAIT):
            return await anyio.to_thread.run_sync(atomically, limiter=self._turn)

    def close(self) -> None:
        self._sql.close()
