-- Format 1 of the database. database.py brings an older file up to it.
-- Times are seconds since 1970 in UTC. Meter values are decimal text, which is never rounded.

CREATE TABLE IF NOT EXISTS stations (
    identity TEXT PRIMARY KEY,
    password_hash TEXT NOT NULL,  -- empty if the station must show a certificate
    tolerance INTEGER NOT NULL,
    time_zone TEXT NOT NULL,
    online INTEGER NOT NULL DEFAULT 0,
    last_seen REAL,
    version TEXT,
    vendor TEXT,
    model TEXT,
    firmware_version TEXT,
    organization TEXT,  -- the O of its certificate
    serial_number TEXT,  -- the CN of its certificate
    revision INTEGER NOT NULL DEFAULT 0,  -- counts the changes to the terms on which it is let in
    is_removed INTEGER NOT NULL DEFAULT 0  -- the row stays, for the sake of its transactions
);

CREATE TABLE IF NOT EXISTS id_tags (
    id_tag TEXT PRIMARY KEY COLLATE NOCASE,  -- OCPP ignores a tag's letter case
    is_blocked INTEGER NOT NULL DEFAULT 0,
    expires_at REAL
);

CREATE TABLE IF NOT EXISTS connectors (
    station TEXT NOT NULL REFERENCES stations,
    evse INTEGER NOT NULL,  -- in 1.6, the connectorId
    connector INTEGER NOT NULL,  -- in 1.6, always 1
    status TEXT NOT NULL,
    reported_at REAL,
    error_code TEXT,
    vendor_error_code TEXT,
    info TEXT,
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
    tag_status TEXT,  -- what the station was told about id_tag
    freed_at REAL,  -- when its place was seen to be free, while it had no stop
    closed_at REAL,  -- when an operator gave up waiting for its stop
    metered_wh TEXT,  -- this and the next are what `delivered` makes of its messages
    doubts TEXT NOT NULL DEFAULT '[]',
    is_stale INTEGER NOT NULL DEFAULT 0,  -- it is running, and those two lag behind its messages
    UNIQUE (station, origin, key)
);
CREATE INDEX IF NOT EXISTS transactions_by_station ON transactions (station);
CREATE INDEX IF NOT EXISTS transactions_by_stop ON transactions (stopped_at, station, evse);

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
-- A message that is of no transaction, and is no MeterValues, is an event.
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
CREATE INDEX IF NOT EXISTS events ON messages (transaction_id) WHERE kind != 'MeterValuesRequest';
CREATE INDEX IF NOT EXISTS events_by_station ON messages (station, transaction_id) WHERE kind != 'MeterValuesRequest';
