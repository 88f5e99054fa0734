-- Times are seconds since 1970 in UTC. Meter values are decimal text, which is never rounded.

CREATE TABLE IF NOT EXISTS stations (
    identity TEXT PRIMARY KEY,
    password_hash TEXT NOT NULL,
    tolerance INTEGER NOT NULL,
    time_zone TEXT NOT NULL,
    online INTEGER NOT NULL DEFAULT 0,
    last_seen REAL,
    version TEXT,
    vendor TEXT,
    model TEXT
);

CREATE TABLE IF NOT EXISTS id_tags (id_tag TEXT PRIMARY KEY COLLATE NOCASE);  -- OCPP ignores a tag's letter case

CREATE TABLE IF NOT EXISTS connectors (
    station TEXT NOT NULL REFERENCES stations,
    evse INTEGER NOT NULL,  -- in 1.6, the connectorId
    connector INTEGER NOT NULL,  -- in 1.6, always 1
    status TEXT NOT NULL,
    reported_at REAL,
    PRIMARY KEY (station, evse, connector)
);

CREATE TABLE IF NOT EXISTS transactions (
    id INTEGER PRIMARY KEY AUTOINCREMENT,  -- also 1.6's transactionId, so it is never used twice
    station TEXT NOT NULL REFERENCES stations,
    origin TEXT NOT NULL,  -- the action that made this row
    key TEXT NOT NULL,  -- what a resend of that message has in common with it; in 2.x, the transactionId
    evse INTEGER,
    id_tag TEXT,
    started_at REAL,
    meter_start TEXT,
    stopped_at REAL,
    meter_stop TEXT,
    is_reused INTEGER NOT NULL DEFAULT 0,  -- a 2.x station has started or ended it at two different times
    UNIQUE (station, origin, key)
);
CREATE INDEX IF NOT EXISTS transactions_by_place ON transactions (station, evse, started_at);

-- The columns have no NULL, because SQLite takes two NULLs as different and would store a resent reading twice.
CREATE TABLE IF NOT EXISTS readings (
    transaction_id INTEGER NOT NULL,  -- 0 outside a known transaction
    measurand TEXT NOT NULL,
    taken_at REAL NOT NULL,
    station TEXT NOT NULL REFERENCES stations,
    evse INTEGER NOT NULL,  -- 0 within a transaction, which has its own
    phase TEXT NOT NULL,
    location TEXT NOT NULL,
    context TEXT NOT NULL,
    value TEXT NOT NULL,
    unit TEXT NOT NULL,
    PRIMARY KEY (transaction_id, measurand, taken_at, station, evse, phase, location, context, value, unit)
) WITHOUT ROWID;

-- A station forgets a message once it is answered. This copy settles disputes, and keeps signed meter data.
CREATE TABLE IF NOT EXISTS messages (
    station TEXT NOT NULL REFERENCES stations,
    digest BLOB NOT NULL,
    kind TEXT NOT NULL,
    payload TEXT NOT NULL,
    received_at REAL NOT NULL,
    transaction_id INTEGER REFERENCES transactions,
    seq_no INTEGER,
    UNIQUE (station, digest)
);
CREATE INDEX IF NOT EXISTS messages_by_transaction ON messages (transaction_id, seq_no);
