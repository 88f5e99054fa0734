"""The SQLite file: its format, and a thread that keeps it off the event loop."""

import os
import sqlite3
from collections.abc import Callable
from pathlib import Path
from sqlite3 import Connection as Sql
from typing import TypeVar, TypeVarTuple

import anyio

from . import ledger

Result = TypeVar("Result")
Arguments = TypeVarTuple("Arguments")

WAIT = 20
"""The seconds that work may wait for its turn. Then the station gets an error, and sends its message again."""
FORMAT = 1
"""The file's `user_version`. Raise it with each change to schema.sql, and add a step to `prepare`."""
ADDED_IN_1 = {
    "stations": [
        *("firmware_version TEXT", "organization TEXT", "serial_number TEXT"),
        *("revision INTEGER NOT NULL DEFAULT 0", "is_removed INTEGER NOT NULL DEFAULT 0"),
    ],
    "id_tags": ["is_blocked INTEGER NOT NULL DEFAULT 0", "expires_at REAL"],
    "connectors": ["error_code TEXT", "vendor_error_code TEXT", "info TEXT"],
    "transactions": [
        *("tag_status TEXT", "freed_at REAL", "closed_at REAL", "metered_wh TEXT"),
        *("doubts TEXT NOT NULL DEFAULT '[]'", "is_stale INTEGER NOT NULL DEFAULT 0"),
    ],
}


class Database:
    """One connection, which one worker thread at a time may use."""

    def __init__(self, path: Path) -> None:
        self._turn = anyio.CapacityLimiter(1)
        os.close(os.open(path, os.O_CREAT | os.O_RDWR, 0o600))  # SQLite gives its other two files the same mode
        self._sql = sqlite3.connect(path, timeout=5, isolation_level=None, check_same_thread=False)
        self._sql.row_factory = sqlite3.Row
        try:
            prepare(self._sql)
        except BaseException:
            self.close()
            raise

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


def prepare(sql: Sql) -> None:
    """Create the tables, or bring them up to date. If that fails or is cut short, the file stays as it was."""
    found = sql.execute("PRAGMA user_version").fetchone()[0]
    if found not in range(FORMAT + 1):
        raise sqlite3.DatabaseError(f"the database has format {found}, and this program knows none newer than {FORMAT}")
    # FULL puts each commit on the disk before the reply is sent, so a power cut loses nothing that was answered.
    sql.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA foreign_keys = ON;")
    if found == FORMAT:
        return
    steps = ["BEGIN IMMEDIATE"]
    if sql.execute("SELECT 1 FROM sqlite_master").fetchone():  # format 0, and not a new file
        steps += [f"ALTER TABLE {table} ADD {column}" for table, columns in ADDED_IN_1.items() for column in columns]
        steps += ["DROP INDEX IF EXISTS transactions_by_place"]
    steps += [Path(__file__).with_name("schema.sql").read_text("utf-8"), f"PRAGMA user_version = {FORMAT}"]
    with sql:
        sql.executescript(";".join(steps))
        ledger.take_over_format_0(sql)
