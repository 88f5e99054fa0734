"""What the operator reads. No password's hash leaves the database through here."""

import sqlite3
from decimal import Decimal

from ocppj import Tolerance

from .database import Sql
from .meters import ENERGY, POWER, Sample, Total, totals

PLOTTED = 1000
"""How many of a transaction's newest power samples are reported."""


def stations(sql: Sql, after: str, limit: int) -> list[dict[str, object]]:
    rows = sql.execute("SELECT * FROM stations WHERE identity > ? ORDER BY identity LIMIT ?", (after, limit))
    return [_station(sql, row) for row in rows.fetchall()]


def transactions(sql: Sql, before: int, limit: int) -> list[dict[str, object]]:
    rows = sql.execute("SELECT * FROM transactions WHERE id < ? ORDER BY id DESC LIMIT ?", (before, limit))
    return [_transaction(sql, row) for row in rows.fetchall()]


def find_transaction(sql: Sql, transaction: int) -> sqlite3.Row | None:
    row: sqlite3.Row | None = sql.execute("SELECT * FROM transactions WHERE id = ?", (transaction,)).fetchone()
    return row


def _station(sql: Sql, row: sqlite3.Row) -> dict[str, object]:
    query = "SELECT evse, connector, status FROM connectors WHERE station = ? ORDER BY evse, connector"
    return {name: row[name] for name in ("identity", "version", "vendor", "model", "last_seen", "time_zone")} | {
        "online": bool(row["online"]),
        "tolerances": [kind.name for kind in Tolerance(row["tolerance"])],
        "connectors": [dict(connector) for connector in sql.execute(query, (row["identity"],))],
    }


def _transaction(sql: Sql, row: sqlite3.Row) -> dict[str, object]:
    state, energy = _state(sql, row), None
    if state == "complete":
        energy = Decimal(row["meter_stop"]) - Decimal(row["meter_start"])
    elif state == "running" and row["meter_start"] is not None:
        so_far = _newest(sql, row["id"], ENERGY, 20)
        energy = so_far[-1].value - Decimal(row["meter_start"]) if so_far else Decimal()
    gaps = "SELECT max(seq_no) - min(seq_no) + 1 - count(DISTINCT seq_no) FROM messages WHERE transaction_id = ?"
    stored = ("id", "station", "evse", "id_tag", "started_at", "stopped_at", "meter_start", "meter_stop")
    return {name: row[name] for name in stored} | {
        "state": state,
        "energy_wh": None if energy is None else f"{energy.normalize():f}",
        "missing_events": sql.execute(gaps, (row["id"],)).fetchone()[0] or 0,
        "power": [(total.taken_at, float(total.value)) for total in _newest(sql, row["id"], POWER, PLOTTED)],
    }


def _state(sql: Sql, row: sqlite3.Row) -> str:
    """Only a complete transaction can be billed. Where something is missing, no energy is guessed."""
    if row["is_reused"]:
        return "id reused"
    if row["started_at"] is None:
        return "no start"
    if row["stopped_at"] is None:
        later = "SELECT 1 FROM transactions WHERE station = :station AND evse = :evse AND started_at > :started_at"
        return "no stop" if sql.execute(f"{later} AND id > :id", dict(row)).fetchone() else "running"
    if row["meter_start"] is None or row["meter_stop"] is None:
        return "no reading"
    return "complete" if Decimal(row["meter_stop"]) >= Decimal(row["meter_start"]) else "meter went back"


def _newest(sql: Sql, transaction: int, measurand: str, limit: int) -> list[Total]:
    rows = sql.execute(
        """SELECT measurand, taken_at, phase, location, context, value, unit FROM readings
        WHERE transaction_id = ? AND measurand = ? ORDER BY taken_at DESC LIMIT ?""",
        (transaction, measurand, limit),
    ).fetchall()
    found = totals((Sample(*row) for row in rows), measurand)
    is_cut = len(rows) == limit and len(found) > 1
    return found[1:] if is_cut else found  # the limit may have left out some phases of the oldest
