"""The outbox's file: its tables, the lock that keeps other processes out, and who has it open."""

import errno
import os
import sqlite3
import struct
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path, PurePath
from typing import Final, TypeVar
from urllib.parse import quote_from_bytes

from ocppj.model.errors import OcppError, QueueFull, quote

T = TypeVar("T")

NEEDS_OWN_LOCK: Final = sys.platform != "win32"
"""On Windows, SQLite's lock belongs to its handle."""

_F_OFD_SETLK: Final = 37
"""The same on every Linux. A Python that was built against old headers has no name for it."""

FORMAT: Final = 1
APPLICATION_ID: Final = int.from_bytes(b"OCPJ")
START, STOP = "StartTransaction", "StopTransaction"

_TABLES: Final = (
    "CREATE TABLE station (identity TEXT NOT NULL)",
    # A 1.6 transaction, under the application's name for it. A reused name passes to the newer transaction.
    "CREATE TABLE transactions (id INTEGER PRIMARY KEY AUTOINCREMENT, name TEXT UNIQUE, assigned_id TEXT)",
    """CREATE TABLE messages (
        position INTEGER PRIMARY KEY AUTOINCREMENT,
        message_id TEXT NOT NULL UNIQUE,
        version TEXT NOT NULL,
        action TEXT NOT NULL,
        payload TEXT NOT NULL,
        part_of INTEGER REFERENCES transactions,
        tries INTEGER NOT NULL DEFAULT 0,
        set_aside TEXT
    )""",
    "CREATE INDEX waiting ON messages (position) WHERE set_aside IS NULL",
    "CREATE INDEX parts ON messages (part_of)",
)
IN_USE: Final = "is in use by another process or station"
_CAUSES: Final = {
    sqlite3.SQLITE_BUSY: IN_USE,
    sqlite3.SQLITE_NOTADB: "is corrupt, or is not an outbox",
    sqlite3.SQLITE_CORRUPT: "is corrupt",
    sqlite3.SQLITE_FULL: "cannot grow: the disk is full",
    sqlite3.SQLITE_IOERR: "cannot be read or written: the disk may be full or failing",
    sqlite3.SQLITE_CANTOPEN: "cannot be opened: check that its folder exists and is writable",
    sqlite3.SQLITE_READONLY: "is read-only",
}


class OutboxError(OcppError):
    """An error that says why the outbox file cannot be used. What it held is still in it."""


@dataclass(frozen=True, slots=True)
class QueuedMessage:
    """A waiting message, with the id that the CSMS gave its transaction."""

    message_id: str
    version: str
    action: str
    payload: str = field(repr=False)
    tries: int
    part_of: int | None
    """The row of its transaction, if it was enqueued with one."""
    assigned_id: str | None
    """As text, because a JSON integer can be wider than SQLite's."""


@dataclass(frozen=True, slots=True)
class SetAside:
    """A message that the outbox keeps, but has stopped trying to deliver."""

    message_id: str
    """Its id on the wire, which `Outbox.requeue` takes."""
    version: str
    """The OCPP version that it was built for, such as "1.6"."""
    action: str
    """Its action, such as "StopTransaction"."""
    payload: str = field(repr=False)
    """The request as it was enqueued, in JSON."""
    reason: str
    """Why its last try failed."""


_held: set["FileLock"] = set()


class FileLock:
    """A lock that keeps other processes out of the file.

    SQLite's own POSIX lock belongs to the process, and goes when the process closes any descriptor of the file, as a
    backup does. This one belongs to a descriptor. It covers the same bytes, so it keeps out whatever uses SQLite's.
    """

    def __init__(self, path: Path, *, create: bool) -> None:
        """Raises `BlockingIOError` if another has it, and `OSError` if the file cannot be opened."""
        self._descriptor = os.open(path, os.O_RDWR | (os.O_CREAT if create else 0), 0o600)  # it holds id tokens
        try:
            _set(self._descriptor, is_locked=True)
        except OSError:
            os.close(self._descriptor)
            raise
        _held.add(self)

    def release(self) -> None:
        if self in _held:
            _held.discard(self)
            _set(self._descriptor, is_locked=False)  # closing is not enough while a child that is starting has a copy
            os.close(self._descriptor)


def _set(descriptor: int, *, is_locked: bool) -> None:
    import fcntl

    if sys.platform == "linux":
        whole_file = struct.pack("h62x", fcntl.F_WRLCK if is_locked else fcntl.F_UNLCK)  # a struct flock of zeros
        try:
            fcntl.fcntl(descriptor, _F_OFD_SETLK, whole_file)
        except OSError as error:
            if error.errno != errno.EINVAL:  # as from a kernel before 3.15
                raise
        else:
            return
    fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB if is_locked else fcntl.LOCK_UN)


def _leave_to_the_parent() -> None:
    """A forked child must not keep the lock alive after its parent is killed."""
    while _held:
        os.close(_held.pop()._descriptor)


if NEEDS_OWN_LOCK:
    os.register_at_fork(after_in_child=_leave_to_the_parent)


def file_uri(path: PurePath) -> str:
    """An absolute path as SQLite reads it. `as_uri` makes a UNC path's server the URI's host, which SQLite refuses."""
    text = quote_from_bytes(os.fsencode(path.as_posix()), safe="/:")
    return f"file://{text}" if text.startswith("/") else f"file:///{text}"


class Store:
    """An open outbox file. Every method blocks, and is one SQLite transaction that is on disk when it returns."""

    def __init__(self, path: Path, identity: str | None) -> None:
        """Without an identity the file must exist, and may be any station's."""
        self._path = path
        self._lock = threading.Lock()  # asyncio can cancel a task that waits for a thread, and leave the thread running
        with ExitStack() as undo:
            with self._explained():
                if NEEDS_OWN_LOCK:
                    undo.callback(self._take_file_lock(create=identity is not None).release)
                # Not nolock=1. With that, SQLite still looks for locks, takes ours for another writer's, and so does
                # not roll back the journal of a commit that was cut short.
                options = f"mode={'rw' if identity is None else 'rwc'}{'&vfs=unix-none' if NEEDS_OWN_LOCK else ''}"
                uri = f"{file_uri(path.absolute())}?{options}"
                self._db = sqlite3.connect(uri, uri=True, timeout=0, isolation_level=None, check_same_thread=False)
                undo.callback(self._db.close)
                # The lock is held until the file is closed. A rollback journal, unlike WAL, leaves all that was
                # committed in the one file, so a copy of it is whole.
                self._db.execute("PRAGMA locking_mode = EXCLUSIVE")
                self._db.execute("PRAGMA synchronous = EXTRA")
                self._db.execute("PRAGMA fullfsync = ON")
            with self._transaction() as db:
                self._prepare(db, identity)
                self.waiting: int = db.execute("SELECT count(*) FROM messages WHERE set_aside IS NULL").fetchone()[0]
            self._opened = undo.pop_all()

    def _take_file_lock(self, create: bool) -> FileLock:
        try:
            return FileLock(self._path, create=create)
        except BlockingIOError:
            raise OutboxError(f"{self._path} {IN_USE}") from None
        except OSError as error:
            is_read_only = error.errno in (errno.EACCES, errno.EROFS) and os.access(self._path, os.R_OK)
            code = sqlite3.SQLITE_READONLY if is_read_only else sqlite3.SQLITE_CANTOPEN
            raise OutboxError(f"{self._path} {_CAUSES[code]} ({error.strerror})") from error

    def _prepare(self, db: sqlite3.Connection, identity: str | None) -> None:
        application, found = (db.execute(f"PRAGMA {name}").fetchone()[0] for name in ("application_id", "user_version"))
        is_blank = not (application or found or db.execute("SELECT 1 FROM sqlite_master").fetchone())
        if is_blank and identity is not None:
            for statement in (*_TABLES, f"PRAGMA application_id = {APPLICATION_ID}", f"PRAGMA user_version = {FORMAT}"):
                db.execute(statement)
            db.execute("INSERT INTO station VALUES (?)", (identity,))
            return
        if application != APPLICATION_ID:
            raise OutboxError(f"{self._path} is not an outbox")
        if found != FORMAT:
            raise OutboxError(f"{self._path} has format {found}, and this ocppj reads format {FORMAT}: upgrade ocppj")
        owner = db.execute("SELECT identity FROM station").fetchone()
        if owner is None or db.execute("PRAGMA integrity_check(1)").fetchone()[0] != "ok":
            raise OutboxError(f"{self._path} is corrupt")
        if identity not in (None, owner[0]):
            raise OutboxError(f"{self._path} belongs to the station {quote(owner[0], 60)}, not to {identity!r}")

    def close(self) -> None:
        with self._lock:
            self._opened.close()

    def add(self, message_id: str, version: str, action: str, payload: str, transaction: str | None, size: int) -> None:
        with self._transaction(waiting=+1) as db:
            if self.waiting >= size:
                raise QueueFull(f"the outbox already holds {self.waiting} waiting messages")
            part_of = None if transaction is None else self._transaction_row(db, transaction, is_new=action == START)
            db.execute(
                "INSERT INTO messages (message_id, version, action, payload, part_of) VALUES (?, ?, ?, ?, ?)",
                (message_id, version, action, payload, part_of),
            )

    def _transaction_row(self, db: sqlite3.Connection, name: str, *, is_new: bool) -> int | None:
        row = db.execute("SELECT id FROM transactions WHERE name = ?", (name,)).fetchone()
        if is_new:
            if row is not None:
                self._retire(db, row[0], forget_name=True)
            return db.execute("INSERT INTO transactions (name) VALUES (?)", (name,)).lastrowid
        if row is None:
            raise ValueError(f"no transaction named {name!r} is open: enqueue its StartTransaction first")
        return int(row[0])

    def first(self) -> QueuedMessage | None:
        with self._transaction() as db:
            row = db.execute(
                "SELECT message_id, version, action, payload, tries, part_of, assigned_id FROM messages"
                " LEFT JOIN transactions ON part_of = id WHERE set_aside IS NULL ORDER BY position LIMIT 1"
            ).fetchone()
        return None if row is None else QueuedMessage(*row)

    def delivered(self, message: QueuedMessage, assigned_id: int | None) -> None:
        with self._transaction(waiting=-1) as db:
            db.execute("DELETE FROM messages WHERE message_id = ?", (message.message_id,))
            if assigned_id is not None:
                db.execute("UPDATE transactions SET assigned_id = ? WHERE id = ?", (str(assigned_id), message.part_of))
            if message.part_of is not None:
                self._retire(db, message.part_of, forget_name=message.action == STOP)

    def _retire(self, db: sqlite3.Connection, row: int, *, forget_name: bool) -> None:
        """A transaction goes when it has neither a name nor a message left."""
        if forget_name:
            db.execute("UPDATE transactions SET name = NULL WHERE id = ?", (row,))
        unused = "name IS NULL AND NOT EXISTS (SELECT 1 FROM messages WHERE part_of = transactions.id)"
        db.execute(f"DELETE FROM transactions WHERE id = ? AND {unused}", (row,))

    def tried(self, message: QueuedMessage) -> None:
        with self._transaction() as db:
            db.execute("UPDATE messages SET tries = tries + 1 WHERE message_id = ?", (message.message_id,))

    def put_aside(self, message: QueuedMessage, reason: str) -> None:
        with self._transaction(waiting=-1) as db:
            db.execute("UPDATE messages SET set_aside = ? WHERE message_id = ?", (reason, message.message_id))

    def set_aside(self) -> list[SetAside]:
        with self._transaction() as db:
            columns = "message_id, version, action, payload, set_aside"
            rows = db.execute(f"SELECT {columns} FROM messages WHERE set_aside IS NOT NULL ORDER BY position")
            return [SetAside(*row) for row in rows]

    def requeue(self, message_id: str) -> None:
        with self._transaction(waiting=+1) as db:
            update = "UPDATE messages SET set_aside = NULL, tries = 0 WHERE message_id = ? AND set_aside IS NOT NULL"
            if not db.execute(update, (message_id,)).rowcount:
                raise KeyError(f"no message with the id {message_id!r} is set aside")

    def transaction_id(self, name: str) -> int | None:
        with self._transaction() as db:
            row = db.execute("SELECT assigned_id FROM transactions WHERE name = ?", (name,)).fetchone()
        return None if row is None or row[0] is None else int(row[0])

    @contextmanager
    def _transaction(self, waiting: int = 0) -> Iterator[sqlite3.Connection]:
        """`waiting` is how the number of waiting messages changes if it commits."""
        with self._lock, self._explained():
            self._db.execute("BEGIN EXCLUSIVE")
            try:
                yield self._db
                self._db.execute("COMMIT")
            finally:
                if self._db.in_transaction:
                    self._db.execute("ROLLBACK")
            if waiting:
                self.waiting += waiting

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            cause = _CAUSES.get(getattr(error, "sqlite_errorcode", 0) & 0xFF, f"cannot be used: {error}")
            raise OutboxError(f"{self._path} {cause}") from error


@dataclass(eq=False)
class Lease:
    """A station's hold on the file. A thread outlives a task that asyncio cancels, so it is ended by a flag."""

    identity: str
    is_released: bool = False


class SharedStore:
    """One `Outbox`'s access to its file, so that its users take turns and never find it in use. Every method blocks."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._lock = threading.Lock()
        self._leased: tuple[Lease, Store] | None = None

    def query(self, work: Callable[[Store], T]) -> T:
        with self._lock:
            self._close_if_released()
            if self._leased is not None:
                return work(self._leased[1])
            with closing(Store(self._path, None)) as store:
                return work(store)

    def open(self, lease: Lease) -> Store:
        with self._lock:
            self._close_if_released()
            if self._leased is not None:
                raise OutboxError(f"{self._path} {IN_USE}")
            store = Store(self._path, lease.identity)
            self._leased = (lease, store)
            self._close_if_released()
            return store

    def close_if_released(self) -> None:
        with self._lock:
            self._close_if_released()

    def _close_if_released(self) -> None:
        if self._leased is not None and self._leased[0].is_released:
            self._leased[1].close()
            self._leased = None
