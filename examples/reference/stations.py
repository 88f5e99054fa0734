"""What is stored about stations and drivers' tags."""

import sqlite3
import time
from datetime import datetime

from ocppj import Tolerance

from .database import Sql

EVSES, CONNECTORS = range(129), range(9)
"""The numbers for which a status is kept, so that a faulty station cannot add rows without end."""


def register(sql: Sql, identity: str, password_hash: str, tolerance: Tolerance, time_zone: str) -> None:
    sql.execute(
        """INSERT INTO stations (identity, password_hash, tolerance, time_zone) VALUES (?, ?, ?, ?)
        ON CONFLICT DO UPDATE SET
            password_hash = excluded.password_hash, tolerance = excluded.tolerance, time_zone = excluded.time_zone""",
        (identity, password_hash, tolerance.value, time_zone),
    )


def find(sql: Sql, identity: str) -> sqlite3.Row | None:
    row: sqlite3.Row | None = sql.execute("SELECT * FROM stations WHERE identity = ?", (identity,)).fetchone()
    return row


def set_all_offline(sql: Sql) -> None:
    sql.execute("UPDATE stations SET online = 0")


def set_presence(sql: Sql, identity: str, version: str, online: bool) -> None:
    sql.execute("UPDATE stations SET online = ?, version = ? WHERE identity = ?", (online, version, identity))
    seen(sql, identity)


def seen(sql: Sql, identity: str) -> None:
    sql.execute("UPDATE stations SET last_seen = ? WHERE identity = ?", (time.time(), identity))


def booted(sql: Sql, identity: str, vendor: str, model: str) -> None:
    sql.execute("UPDATE stations SET vendor = ?, model = ? WHERE identity = ?", (vendor[:100], model[:100], identity))
    # A station's clock can go back when it restarts, and its next status must count all the same.
    sql.execute("UPDATE connectors SET reported_at = NULL WHERE station = ?", (identity,))


def set_status(sql: Sql, identity: str, evse: int, connector: int, status: str, at: datetime | None) -> None:
    """Keep the newest status. A time in the future counts as now, or it would block all that follow."""
    if evse in EVSES and connector in CONNECTORS:
        sql.execute(
            """INSERT INTO connectors VALUES (?, ?, ?, ?, ?)
            ON CONFLICT DO UPDATE SET status = excluded.status, reported_at = excluded.reported_at
            WHERE coalesce(excluded.reported_at >= reported_at, TRUE)""",
            (identity, evse, connector, status[:100], min(at.timestamp(), time.time()) if at else None),
        )


def allow_tag(sql: Sql, id_tag: str) -> None:
    sql.execute("INSERT INTO id_tags VALUES (?) ON CONFLICT DO NOTHING", (id_tag,))


def remove_tag(sql: Sql, id_tag: str) -> None:
    sql.execute("DELETE FROM id_tags WHERE id_tag = ?", (id_tag,))


def is_allowed(sql: Sql, id_tag: str) -> bool:
    return sql.execute("SELECT 1 FROM id_tags WHERE id_tag = ?", (id_tag,)).fetchone() is not None
