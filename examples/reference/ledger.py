"""Stores transactions. Each function may be given the same message twice, and stores it once.

A station sends a message again until it has the reply, often under a new message id. So a message is known by what it
says. None is refused for not fitting what is stored, since the station would repeat it and then throw it away.
"""

import hashlib
import time

from ocppj import Model, v16, v21

from .database import Sql
from .meters import ENERGY, samples_of, totals

BEGIN, END = "Transaction.Begin", "Transaction.End"
_EXACT = range(-(2**53), 2**53)
"""JSON's integers have no limit. These are the ones that both SQLite and the operator's browser hold exactly."""


def start_transaction(sql: Sql, station: str, request: v16.StartTransactionRequest) -> int:
    """Returns the transaction's id, which is the same for a resend."""
    at = request.timestamp.timestamp()
    key = f"{request.connector_id} {at} {request.meter_start} {request.id_tag}"
    transaction = _find_or_add(sql, station, "StartTransaction", key)
    sql.execute(
        "UPDATE transactions SET evse = ?, id_tag = ?, started_at = ?, meter_start = ? WHERE id = ?",
        (_or_unknown(request.connector_id), request.id_tag, at, str(request.meter_start), transaction),
    )
    keep(sql, station, request, transaction)
    return transaction


def meter_values(sql: Sql, station: str, request: v16.MeterValuesRequest) -> None:
    keep(sql, station, request, _started_here(sql, station, request.transaction_id), request.connector_id)


def stop_transaction(sql: Sql, station: str, request: v16.StopTransactionRequest) -> None:
    """A stop that has an unknown id, or that contradicts an earlier stop, gets a row of its own for a person to see.

    A station that never got its id sends -1 (1.6 errata, 3.18), so the id alone does not tell such stops apart.
    """
    at, meter = request.timestamp.timestamp(), str(request.meter_stop)
    transaction = _started_here(sql, station, request.transaction_id)
    contradiction = "SELECT 1 FROM transactions WHERE id = ? AND meter_stop != ?"
    if transaction is None or sql.execute(contradiction, (transaction, meter)).fetchone():
        transaction = _find_or_add(sql, station, "StopTransaction", f"{request.transaction_id} {at} {meter}")
    sql.execute(
        """UPDATE transactions SET stopped_at = ?, meter_stop = ?, id_tag = coalesce(id_tag, ?)
        WHERE id = ? AND stopped_at IS NULL""",
        (at, meter, request.id_tag, transaction),
    )
    keep(sql, station, request, transaction)


def transaction_event(sql: Sql, station: str, request: v21.TransactionEventRequest) -> None:
    """Each event fills in what it knows, so they may come in any order."""
    transaction = _find_or_add(sql, station, "TransactionEvent", request.transaction_info.transaction_id)
    is_start = request.event_type is v21.TransactionEventEnum.STARTED
    is_end = request.event_type is v21.TransactionEventEnum.ENDED
    energy = totals(samples_of(request), ENERGY)
    marked = {total.context: str(total.value) for total in energy}
    others = [str(total.value) for total in energy if total.context not in (BEGIN, END)]
    sql.execute(
        """UPDATE transactions SET
            is_reused = is_reused
                OR coalesce(:at != CASE WHEN :is_start THEN started_at WHEN :is_end THEN stopped_at END, FALSE),
            evse = coalesce(evse, :evse),
            id_tag = CASE WHEN :is_start THEN coalesce(:id_tag, id_tag) ELSE coalesce(id_tag, :id_tag) END,
            started_at = coalesce(started_at, CASE WHEN :is_start THEN :at END),
            stopped_at = coalesce(stopped_at, CASE WHEN :is_end THEN :at END),
            meter_start = coalesce(:begin, meter_start, CASE WHEN :is_start THEN :first END),
            meter_stop = coalesce(meter_stop, :end, CASE WHEN :is_end THEN :last END)
        WHERE id = :id""",
        {
            "id": transaction,
            "is_start": is_start,
            "is_end": is_end,
            "at": request.timestamp.timestamp(),
            "evse": _or_unknown(request.evse.id) if request.evse else None,
            "id_tag": request.id_token.id_token if request.id_token else None,
            # The readings that are marked as the two ends count, whichever event has them.
            "begin": marked.get(BEGIN),
            "end": marked.get(END),
            "first": others[0] if others else None,
            "last": others[-1] if others else None,
        },
    )
    keep(sql, station, request, transaction)


def keep(sql: Sql, station: str, request: Model, transaction: int | None = None, evse: int = 0) -> None:
    """Store a message and its readings."""
    kind, payload = type(request).__name__, request.to_json()
    digest = hashlib.sha256(f"{kind} {payload}".encode()).digest()
    seq_no = _or_unknown(request.seq_no) if isinstance(request, v21.TransactionEventRequest) else None
    sql.execute(
        "INSERT INTO messages VALUES (?, ?, ?, ?, ?, ?, ?) ON CONFLICT DO NOTHING",
        (station, digest, kind, payload, time.time(), transaction, seq_no),
    )
    if transaction is None and evse not in _EXACT:  # the readings have no place, so only the message keeps them
        return
    sql.executemany(
        """INSERT INTO readings
            (transaction_id, station, evse, measurand, taken_at, phase, location, context, value, unit)
        VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT DO NOTHING""",
        [(transaction or 0, station, 0 if transaction else evse, *sample) for sample in samples_of(request)],
    )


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
