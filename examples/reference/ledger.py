"""Stores transactions and events. Each function may be given the same message twice, and stores it once.

A station sends a message again until it has the reply, often under a new message id. So a message is known by what it
says. None is refused for not fitting what is stored, since the station would repeat it and then throw it away.

In 1.6, a start is known by its station, connector, time, meter and tag. In 2.x, a transaction is known by its station
and the id that the station gave it. An EVSE's number or a sequence number beyond 53 bits is stored as unknown, and only
the table `messages` keeps it.
"""

import hashlib
import json
import secrets
import time
from contextlib import suppress
from decimal import Decimal
from sqlite3 import Connection as Sql
from sqlite3 import Row

from ocppj import InvalidPayload, Model, Tolerance, v16, v21, v201
from ocppj.readings import Doubt, delivered, readings

LAST_ID = 2**63 - 1
_EXACT = range(-(2**53), 2**53)
"""JSON's integers have no limit. These are the ones that both SQLite and the operator's browser hold exactly."""


class UnknownTransaction(LookupError):
    """An id that no stored transaction has."""


# What stations send


def start_transaction(sql: Sql, station: str, request: v16.StartTransactionRequest, tag_status: str) -> int:
    """Returns the transaction's id, which is the same for a resend."""
    at = request.timestamp.timestamp()
    key = f"{request.connector_id} {at} {request.meter_start} {request.id_tag}"
    transaction = _find_or_add(sql, station, "StartTransaction", key)
    if _keep(sql, station, request, transaction):
        sql.execute(
            """UPDATE transactions SET evse = ?, id_tag = ?, tag_status = ?, started_at = ?, meter_start = ?
            WHERE id = ?""",
            (_or_unknown(request.connector_id), request.id_tag, tag_status, at, str(request.meter_start), transaction),
        )
        _take_place(sql, find(sql, transaction))
        settle(sql, transaction)
    return transaction


def meter_values(sql: Sql, station: str, request: v16.MeterValuesRequest | v21.MeterValuesRequest) -> None:
    """Without a usable id, they are of the transaction that was running in their place when they were taken."""
    if isinstance(request, v16.MeterValuesRequest):
        origin, evse = "StartTransaction", request.connector_id
        transaction = _started_here(sql, station, request.transaction_id)
    else:
        origin, evse, transaction = "TransactionEvent", request.evse_id, None
    at = max((reading.timestamp.timestamp() for reading in readings(request)), default=None)
    if transaction is None:
        transaction = sql.execute(
            """SELECT max(id) FROM transactions WHERE (station, origin, evse) = (?, ?, ?)
            AND stopped_at IS NULL AND closed_at IS NULL AND ? BETWEEN started_at AND coalesce(freed_at, 1e999)""",
            (station, origin, _or_unknown(evse), at),
        ).fetchone()[0]
    if _keep(sql, station, request, transaction, evse) and transaction is not None:
        _went_on(sql, transaction, at)


def stop_transaction(sql: Sql, station: str, request: v16.StopTransactionRequest) -> None:
    """A stop that has an unknown id, or that contradicts an earlier stop, gets a row of its own for a person to see.

    A station that never got its id sends -1 (1.6 errata, 3.18), so the id alone does not tell such stops apart.
    """
    if sql.execute("SELECT 1 FROM messages WHERE (station, digest) = (?, ?)", (station, _digest(request))).fetchone():
        return  # since its first try, its unknown id may have been given to another transaction
    at, meter = request.timestamp.timestamp(), str(request.meter_stop)
    transaction = _started_here(sql, station, request.transaction_id)
    if transaction is None or find(sql, transaction)["meter_stop"] not in (None, meter):
        transaction = _find_or_add(sql, station, "StopTransaction", f"{request.transaction_id} {at} {meter}")
    sql.execute(
        """UPDATE transactions SET stopped_at = ?, meter_stop = ?, id_tag = coalesce(id_tag, ?)
        WHERE id = ? AND stopped_at IS NULL""",
        (at, meter, request.id_tag, transaction),
    )
    _keep(sql, station, request, transaction)
    settle(sql, transaction)


def transaction_event(sql: Sql, station: str, request: v21.TransactionEventRequest, tag_status: str | None) -> None:
    """Each event fills in what it knows, so they may come in any order."""
    transaction = _find_or_add(sql, station, "TransactionEvent", request.transaction_info.transaction_id)
    if not _keep(sql, station, request, transaction):
        return
    before, at = find(sql, transaction), request.timestamp.timestamp()
    is_start = request.event_type is v21.TransactionEventEnum.STARTED
    is_end = request.event_type is v21.TransactionEventEnum.ENDED
    if request.id_token and (is_start or before["id_tag"] is None):
        driver = (request.id_token.id_token, tag_status, transaction)
        sql.execute("UPDATE transactions SET id_tag = ?, tag_status = ? WHERE id = ?", driver)
    evse = _or_unknown(request.evse.id) if request.evse else None
    sql.execute(
        """UPDATE transactions
        SET evse = coalesce(evse, ?), started_at = coalesce(started_at, ?), stopped_at = coalesce(stopped_at, ?)
        WHERE id = ?""",
        (evse, at if is_start else None, at if is_end else None, transaction),
    )
    if None in (before["evse"], before["started_at"]):
        _take_place(sql, find(sql, transaction))
    if is_start:
        settle(sql, transaction)
    else:
        _went_on(sql, transaction, at)


def event(sql: Sql, station: str, request: Model) -> None:
    """Store any other report. One that states no time cannot be told from the next of its kind, so each is kept."""
    is_dated = any(vars(request).get(name) for name in ("timestamp", "generated_at"))
    _keep(sql, station, request, None, salt="" if is_dated else secrets.token_hex())


# A transaction's energy


def settle(sql: Sql, transaction: int) -> Row:
    """Work out the energy from the stored messages, and return the row."""
    row = find(sql, transaction)
    query = "SELECT kind, payload FROM messages WHERE transaction_id = ? ORDER BY rowid"
    stored = sql.execute(query, (transaction,)).fetchall()
    if row["stopped_at"] is None:
        del stored[20:-200]  # the page asks every second, and the two ends give the energy so far
    energy = delivered(_read(row["origin"], *message) for message in stored)
    meters = [row["meter_start"], row["meter_stop"]]
    if row["origin"] == "TransactionEvent":
        ends = (energy.start_wh, energy.end_wh if energy.is_final else None)
        meters = [old if old and Decimal(old) == new else _text(new) for old, new in zip(meters, ends, strict=True)]
    sql.execute(
        """UPDATE transactions SET meter_start = ?, meter_stop = ?, metered_wh = ?, doubts = ?, is_stale = FALSE
        WHERE id = ?""",
        (*meters, _text(energy.wh), json.dumps(energy.doubts), transaction),
    )
    return find(sql, transaction)


def take_over_format_0(sql: Sql) -> None:
    """Format 0 had no energy in its rows. Where the message of a start or a stop has been deleted, the meters count."""
    ends = """SELECT count(DISTINCT coalesce(json_extract(payload, '$.eventType'), kind)) FROM messages
        WHERE transaction_id = ? AND kind != 'MeterValuesRequest'
        AND json_extract(payload, '$.eventType') IS NOT 'Updated'"""
    for row in sql.execute("SELECT * FROM transactions ORDER BY id").fetchall():
        _take_place(sql, row)
        is_metered = None not in (row["started_at"], row["stopped_at"], row["meter_start"], row["meter_stop"])
        if not is_metered or sql.execute(ends, (row["id"],)).fetchone()[0] == 2:
            settle(sql, row["id"])
            continue
        wh = Decimal(row["meter_stop"]) - Decimal(row["meter_start"])
        doubts = [Doubt.ID_REUSED] if row["is_reused"] else [Doubt.METER_WENT_BACK] if wh < 0 else []
        values = (_text(None if doubts else wh.normalize()), json.dumps(doubts), row["id"])
        sql.execute("UPDATE transactions SET metered_wh = ?, doubts = ? WHERE id = ?", values)


def _went_on(sql: Sql, transaction: int, at: float | None) -> None:
    """A message that is newer than the mark shows that the transaction was not over after all."""
    sql.execute("UPDATE transactions SET freed_at = NULL WHERE id = ? AND freed_at < ?", (transaction, at))
    sql.execute("UPDATE transactions SET is_stale = TRUE WHERE id = ?", (transaction,))
    if find(sql, transaction)["stopped_at"] is not None:
        settle(sql, transaction)


def _read(origin: str, kind: str, payload: str) -> Model:
    action = kind.removesuffix("Request")
    if origin == "TransactionEvent":
        with suppress(InvalidPayload):  # a valid message of 2.0.1 may break a bound that 2.1 has added
            return v21.VERSION.actions[action].request.from_json(payload, tolerance=Tolerance.ALL)
    version = v201.VERSION if origin == "TransactionEvent" else v16.VERSION
    return version.actions[action].request.from_json(payload, tolerance=Tolerance.ALL)


def _text(number: Decimal | None) -> str | None:
    return None if number is None else f"{number:f}"


# A transaction whose stop does not come, as after a power cut


def reported_free(sql: Sql, station: str, evse: int, at: float | None) -> None:
    """A connector is Available. With no time that can be trusted, that counts against any transaction there."""
    occupied = "SELECT 1 FROM connectors WHERE (station, evse, status) = (?, ?, 'Occupied')"
    if not sql.execute(occupied, (station, evse)).fetchone():  # an EVSE may charge through another connector
        _mark_freed(sql, station, evse, at)


def close(sql: Sql, transaction: int) -> None:
    sql.execute("UPDATE transactions SET closed_at = coalesce(closed_at, ?) WHERE id = ?", (time.time(), transaction))


def _take_place(sql: Sql, row: Row) -> None:
    """A start ends what ran there before. It may be over itself, since a status can overtake a station's queue."""
    if row["evse"] is not None and row["started_at"] is not None:
        place = (row["station"], row["evse"])
        _mark_freed(sql, *place, row["started_at"], before=row["id"])
        free = "SELECT max(reported_at) FROM connectors WHERE (station, evse, status) = (?, ?, 'Available')"
        if (at := sql.execute(free, place).fetchone()[0]) is not None:
            reported_free(sql, *place, at)


def _mark_freed(sql: Sql, station: str, evse: int, at: float | None, before: int = LAST_ID) -> None:
    sql.execute(
        """UPDATE transactions SET freed_at = ? WHERE (station, evse) = (?, ?)
        AND stopped_at IS NULL AND freed_at IS NULL AND started_at < coalesce(?, 1e999) AND id < ?""",
        (time.time() if at is None else at, station, evse, at, before),
    )


# Rows


def find(sql: Sql, transaction: int) -> Row:
    row: Row | None = sql.execute("SELECT * FROM transactions WHERE id = ?", (transaction,)).fetchone()
    if row is None:
        raise UnknownTransaction("there is no such transaction")
    return row


def _keep(sql: Sql, station: str, request: Model, transaction: int | None, evse: int = 0, salt: str = "") -> bool:
    """Store a message and its readings, and say whether it is new."""
    seq_no = _or_unknown(request.seq_no) if isinstance(request, v21.TransactionEventRequest) else None
    is_new = sql.execute(
        "INSERT INTO messages VALUES (?, ?, ?, ?, ?, ?, ?) ON CONFLICT DO NOTHING",
        (station, _digest(request, salt), type(request).__name__, request.to_json(), time.time(), transaction, seq_no),
    ).rowcount
    if is_new and (transaction or evse in _EXACT):  # readings that have no place are only in the message
        place = (transaction, station, 0) if transaction else (0, station, evse)
        sql.executemany(
            """INSERT INTO readings
                (transaction_id, station, evse, taken_at, measurand, phase, location, context, value, unit)
            VALUES (?, ?, ?, ?, ?, coalesce(?, ''), ?, ?, ?, coalesce(?, '')) ON CONFLICT DO NOTHING""",
            [
                (*place, r.timestamp.timestamp(), r.measurand, r.phase, r.location, r.context, str(r.value), r.unit)
                for r in readings(request)
                if r.value is not None and abs(r.value) < 10**15  # no meter could show more
            ],
        )
    return bool(is_new)


def _digest(request: Model, salt: str = "") -> bytes:
    return hashlib.sha256(f"{type(request).__name__} {request.to_json()}{salt}".encode()).digest()


def _or_unknown(number: int) -> int | None:
    return number if number in _EXACT else None


def _find_or_add(sql: Sql, station: str, origin: str, key: str) -> int:
    values = (station, origin, key)
    row = sql.execute("SELECT id FROM transactions WHERE (station, origin, key) = (?, ?, ?)", values).fetchone()
    add = "INSERT INTO transactions (station, origin, key) VALUES (?, ?, ?) RETURNING id"
    return int((row or sql.execute(add, values).fetchone())["id"])


def _started_here(sql: Sql, station: str, transaction_id: int | None) -> int | None:
    """The 1.6 id, if it was given to this station. No station can touch another's transaction."""
    query = "SELECT 1 FROM transactions WHERE id = ? AND station = ? AND origin = 'StartTransaction'"
    return transaction_id if sql.execute(query, (str(transaction_id), station)).fetchone() else None
