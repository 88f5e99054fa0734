"""What is stored about stations and drivers' tags."""

import time
from datetime import UTC, datetime
from sqlite3 import Connection as Sql
from sqlite3 import Row
from typing import NamedTuple

from ocppj.security import redact

from . import ledger

EVSES, CONNECTORS = range(129), range(9)
"""The numbers for which a status is kept, so that a faulty station cannot add rows without end."""


class Status(NamedTuple):
    """What a station reports about a connector."""

    evse: int
    connector: int
    at: datetime | None
    status: str
    error_code: str | None = None
    vendor_error_code: str | None = None
    info: str | None = None


def register(
    sql: Sql, identity: str, password_hash: str, certificate: tuple[str, str] | None, tolerance: int, time_zone: str
) -> None:
    sql.execute(
        """INSERT INTO stations (identity, password_hash, organization, serial_number, tolerance, time_zone)
        VALUES (?, ?, ?, ?, ?, ?) ON CONFLICT DO UPDATE SET
            password_hash = excluded.password_hash, organization = excluded.organization,
            serial_number = excluded.serial_number, tolerance = excluded.tolerance, time_zone = excluded.time_zone,
            revision = revision + 1, is_removed = FALSE""",
        (identity, password_hash, *(certificate or (None, None)), tolerance, time_zone),
    )


def remove(sql: Sql, identity: str) -> None:
    sql.execute("UPDATE stations SET is_removed = TRUE, password_hash = '' WHERE identity = ?", (identity,))


def find(sql: Sql, identity: str) -> Row | None:
    row: Row | None = sql.execute("SELECT * FROM stations WHERE identity = ? AND NOT is_removed", [identity]).fetchone()
    return row


def set_all_offline(sql: Sql) -> None:
    sql.execute("UPDATE stations SET online = 0")


def set_presence(sql: Sql, identity: str, version: str, online: bool) -> None:
    sql.execute("UPDATE stations SET online = ?, version = ? WHERE identity = ?", (online, version, identity))
    seen(sql, identity)


def seen(sql: Sql, identity: str) -> None:
    sql.execute("UPDATE stations SET last_seen = ? WHERE identity = ?", (time.time(), identity))


def booted(sql: Sql, identity: str, vendor: str, model: str, firmware_version: str | None) -> None:
    names = _shortened(vendor, model, firmware_version)
    sql.execute(
        "UPDATE stations SET vendor = ?, model = ?, firmware_version = ? WHERE identity = ?", (*names, identity)
    )
    # A station's clock can go back when it restarts, and its next status must count all the same.
    sql.execute("UPDATE connectors SET reported_at = NULL WHERE station = ?", (identity,))


def set_status(sql: Sql, identity: str, report: Status) -> None:
    """Keep the newest status. A time in the future counts as now, or it would block all that follow."""
    if report.evse not in EVSES or report.connector not in CONNECTORS:
        return
    place, at = (identity, report.evse, report.connector), report.at.timestamp() if report.at else None
    capped = None if at is None else min(at, time.time())
    last = sql.execute(
        "SELECT reported_at FROM connectors WHERE (station, evse, connector) = (?, ?, ?)", place
    ).fetchone()
    if last and last[0] is not None and capped is not None and capped < last[0]:
        return
    texts = _shortened(report.status, report.error_code, report.vendor_error_code, report.info)
    sql.execute(
        """REPLACE INTO connectors (station, evse, connector, reported_at, status, error_code, vendor_error_code, info)
        VALUES (?, ?, ?, ?, ?, ?, ?, ?)""",
        (*place, capped, *texts),
    )
    if report.status == "Available":
        ledger.reported_free(sql, identity, report.evse, at)
        if last and last[0] is None:  # it has just booted, perhaps with a clock that is behind its transactions
            ledger.reported_free(sql, identity, report.evse, None)


def _shortened(*texts: str | None) -> list[str | None]:
    """A tolerance lets a text be of any length, and a fault's may have a URL with its password."""
    return [None if text is None else redact(str(text))[:100] for text in texts]


def put_tag(sql: Sql, id_tag: str, is_blocked: bool, expires_at: float | None) -> None:
    sql.execute("REPLACE INTO id_tags VALUES (?, ?, ?)", (id_tag, is_blocked, expires_at))


def remove_tag(sql: Sql, id_tag: str) -> None:
    sql.execute("DELETE FROM id_tags WHERE id_tag = ?", (id_tag,))


def judge(sql: Sql, id_tag: str) -> tuple[str, datetime | None]:
    """The tag's status, in the words of every version, and when it expires if it is accepted."""
    row = sql.execute("SELECT * FROM id_tags WHERE id_tag = ?", (id_tag,)).fetchone()
    if row is None or row["is_blocked"]:
        return "Blocked" if row else "Invalid", None
    expiry = None if row["expires_at"] is None else datetime.fromtimestamp(row["expires_at"], UTC)
    return ("Expired", None) if expiry and expiry <= datetime.now(UTC) else ("Accepted", expiry)
