"""What the operator reads. Neither a password nor its hash leaves the database through here."""

import csv
import io
import json
import re
from collections import Counter, defaultdict
from contextlib import suppress
from datetime import UTC, datetime
from decimal import Decimal
from sqlite3 import Connection as Sql
from sqlite3 import Row

from ocppj import Tolerance
from ocppj.readings import Doubt
from ocppj.security import redact

from . import ledger
from .stations import judge

PLOTTED = 1000
"""How many of a transaction's newest power samples are reported."""
_STORED = ("id", "station", "evse", "id_tag", "tag_status", "started_at", "stopped_at", "closed_at")
_STORED_METERS = ("meter_start", "meter_stop", "metered_wh")
CSV_HEAD = ",".join([*_STORED, *_STORED_METERS, "energy_wh", "state", "doubts"]) + "\r\n"
_FORMULA = re.compile(r"""(?:^|(?<=[,;\t\r\n]))(?=[\s"]*[=+\-@\uff1d\uff0b\uff0d\uff20])""")
"""Where a formula could begin. A spreadsheet that expects another separator begins a cell in the middle of ours."""


def stations(sql: Sql, after: str, limit: int) -> list[dict[str, object]]:
    query = "SELECT * FROM stations WHERE identity > ? AND NOT is_removed ORDER BY identity LIMIT ?"
    return [_station(sql, row) for row in sql.execute(query, (after, limit)).fetchall()]


def tags(sql: Sql, after: str, limit: int) -> list[dict[str, object]]:
    query = "SELECT id_tag, expires_at, is_blocked FROM id_tags WHERE id_tag > ? ORDER BY id_tag LIMIT ?"
    return [
        {"id_tag": tag, "expires_at": expires_at, "blocked": bool(is_blocked), "status": judge(sql, tag)[0]}
        for tag, expires_at, is_blocked in sql.execute(query, (after, limit)).fetchall()
    ]


def events(sql: Sql, station: str, before: int, limit: int) -> list[dict[str, object]]:
    rows = sql.execute(
        f"""SELECT rowid AS id, station, received_at, kind, payload FROM messages
        WHERE {_of(station)} AND transaction_id IS NULL AND kind != 'MeterValuesRequest' AND rowid < ?
        ORDER BY rowid DESC LIMIT ?""",
        (station, before, limit),
    )
    return [
        dict(row, kind=row["kind"].removesuffix("Request"), payload=redact(json.loads(row["payload"]))) for row in rows
    ]


def transactions(sql: Sql, station: str, before: int, limit: int) -> list[dict[str, object]]:
    return [transaction(sql, row["id"]) for row in _newest(sql, station, before, limit)]


def transaction(sql: Sql, number: int) -> dict[str, object]:
    gaps = "SELECT max(seq_no) - min(seq_no) + 1 - count(DISTINCT seq_no) FROM messages WHERE transaction_id = ?"
    return _summary(sql, ledger.find(sql, number)) | {
        "missing_events": sql.execute(gaps, (number,)).fetchone()[0] or 0,
        "power": _power(sql, number),
    }


def totals(sql: Sql, station: str, since: float) -> dict[str, object]:
    query = f"SELECT * FROM transactions WHERE {_of(station)} AND (stopped_at >= ? OR stopped_at IS NULL)"
    states, energy = Counter[str](), Decimal()
    for row in sql.execute(query, (station, since)):
        states[state := _state(row)] += 1
        energy += Decimal(row["metered_wh"]) if state == "complete" else 0
    return {"states": states, "energy_wh": f"{energy.normalize():f}"}


def csv_lines(sql: Sql, station: str, before: int) -> tuple[str, int]:
    """The next transactions, and the `before` of those that follow, which is 0 at the end."""
    rows, text = _newest(sql, station, before, 100), io.StringIO()
    lines = ([_cell(*field) for field in _summary(sql, row).items()] for row in rows)
    csv.writer(text).writerows(lines)
    return text.getvalue(), rows[-1]["id"] if rows else 0


def _cell(name: str, value: object) -> object:
    if name.endswith("_at") and isinstance(value, float):
        with suppress(ValueError, OverflowError, OSError):  # a station's clock may show any time
            return datetime.fromtimestamp(value, UTC).isoformat()
    if isinstance(value, list):
        return "; ".join(value)
    return _FORMULA.sub("'", value) if isinstance(value, str) else value


def _of(station: str) -> str:
    """A condition on the first parameter, which an empty name always meets."""
    return "station = ?" if station else "? = ''"


def _newest(sql: Sql, station: str, before: int, limit: int) -> list[Row]:
    query = f"SELECT * FROM transactions WHERE {_of(station)} AND id < ? ORDER BY id DESC LIMIT ?"
    return sql.execute(query, (station, before, limit)).fetchall()


def _station(sql: Sql, row: Row) -> dict[str, object]:
    key = (row["identity"],)
    connectors = sql.execute("SELECT * FROM connectors WHERE station = ? ORDER BY evse, connector", key).fetchall()
    faults = [each for each in connectors if each["error_code"] or each["status"] == "Faulted"]
    unstopped = sql.execute("SELECT * FROM transactions WHERE station = ? AND stopped_at IS NULL AND evse", key)
    return _fields(row, "identity", "version", "vendor", "model", "firmware_version", "last_seen", "time_zone") | {
        "online": bool(row["online"]),
        "certificate": _fields(row, "organization", "serial_number") if row["serial_number"] else None,
        "tolerances": [kind.name for kind in Tolerance(row["tolerance"])],
        "connectors": [_fields(each, "evse", "connector", "status") for each in connectors],
        "faults": [_fields(each, "evse", "connector", "error_code", "vendor_error_code", "info") for each in faults],
        "busy_evses": sorted({each["evse"] for each in unstopped if _state(each) == "running"}),
    }


def _summary(sql: Sql, row: Row) -> dict[str, object]:
    """`energy_wh` is there only if it can be trusted. `metered_wh` is what the meter says, for a person to judge."""
    row = ledger.settle(sql, row["id"]) if row["is_stale"] else row
    state, doubts = _state(row), json.loads(row["doubts"])
    energy = row["metered_wh"] if state in ("complete", "running") and not doubts else None
    if state == "running" and not doubts and row["meter_start"] is not None:
        energy = energy or "0"  # its start is the newest reading
    return _fields(row, *_STORED, *_STORED_METERS) | {"energy_wh": energy, "state": state, "doubts": doubts}


def _state(row: Row) -> str:
    """Only a complete transaction can be billed."""
    doubts: list[str] = json.loads(row["doubts"])
    if row["stopped_at"] is not None:
        return doubts[0] if doubts else "complete" if row["meter_stop"] else Doubt.NO_READING
    if row["closed_at"] is not None:
        return "closed"
    if Doubt.ID_REUSED in doubts:
        return Doubt.ID_REUSED
    if row["started_at"] is None:
        return Doubt.NO_START
    return "running" if row["freed_at"] is None else "no stop"


def _power(sql: Sql, transaction: int) -> list[tuple[float, float]]:
    """Times and watts at the meter nearest to the car. Without a total, phases read within a second are added up."""
    rows = sql.execute(
        """SELECT taken_at, substr(phase, 1, 2), location, value FROM readings
        WHERE transaction_id = ? AND measurand = 'Power.Active.Import' AND unit IN ('W', '')
        AND phase IN ('', 'L1', 'L2', 'L3', 'L1-N', 'L2-N', 'L3-N') ORDER BY taken_at DESC, context LIMIT ?""",
        (transaction, PLOTTED),
    ).fetchall()
    meters: dict[str, list[tuple[float, dict[str, float]]]] = defaultdict(list)
    for at, phase, location, value in rows:
        moments = meters[location]
        if not moments or phase in moments[-1][1] or moments[-1][0] - at > 1:
            moments.append((at, {}))
        moments[-1][1][phase] = float(value)
    moments = meters["Outlet"] or meters["Cable"] or meters["Body"] or meters["Inlet"]
    found = [(at, phases.get("", sum(phases.values()))) for at, phases in reversed(moments)]
    is_cut = len(rows) == PLOTTED and len(found) > 1
    return found[1:] if is_cut else found  # the limit may have left out some phases of the oldest


def _fields(row: Row, *names: str) -> dict[str, object]:
    return {name: row[name] for name in names}
